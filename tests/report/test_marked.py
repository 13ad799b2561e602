"""Named events in the report."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support.commands import invoke, refusal
from support.patient import patient, raw_of

from rtdssp.cli.scenes import scene_recording
from rtdssp.geometry.model import build_model
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Setup
from rtdssp.report.marked import Marked
from rtdssp.streams.model import Block


def measured(scene, cleaned, names=("spike",), size=97):
    recording = scene_recording("patient", scene)
    model = build_model(recording.info.names, scene.sensors, info=recording.info.measurement)
    shown = SimpleNamespace(layout=Layout(Setup(recording.info, model)), good=np.ones(len(cleaned), bool))
    marked, whole, cuts = (
        Marked(names),
        Block.join(list(recording.blocks())),
        range(size, cleaned.shape[1], size),
    )
    for blocks in zip(whole.split(cuts), Block(cleaned, whole.times).split(cuts), strict=True):
        marked.add(*blocks, shown)
    return marked, marked.finish()


def spike_field(scene):
    field = scene.signal[:, np.rint(np.array(scene.spikes) * scene.sfreq).astype(int)].mean(axis=1)
    return field / np.linalg.norm(field)


@pytest.mark.parametrize("lost", [0.0, 0.3])
def test_the_share_kept_is_the_true_one(lost):
    scene = patient("ctf151", seed=1)
    field, other = spike_field(scene), np.random.default_rng(0).standard_normal(151)
    other -= field * (field @ other)
    pattern = lost**0.5 * field + (1 - lost) ** 0.5 * other / np.linalg.norm(other)
    marked, told = measured(scene, scene.truth - np.outer(pattern, pattern @ scene.truth))
    np.testing.assert_allclose([event.time for event in marked.events], scene.spikes)
    assert np.median([event.kept or 0 for event in marked.events]) == pytest.approx(1 - lost, abs=0.06)
    assert bool(told) == bool(lost)


def test_an_event_that_is_removed_whole_is_not_called_kept():
    scene = patient("ctf151", seed=1)
    field = spike_field(scene)
    marked, told = measured(scene, scene.truth - np.outer(field, field @ scene.truth))
    assert all(event.is_worrying for event in marked.events) and "7 of the 7 marked events" in told[0]


def test_triggers_are_events_however_the_samples_are_cut():
    trigger = np.zeros(2400, int)
    trigger[[3, 500, 2398]], trigger[900] = 5, 2
    scene = replace(patient("ctf151", seed=1), trigger=trigger)
    for size in (7, 2400):
        marked, told = measured(scene, scene.truth, ["STI 014=5", "STI 014=9"], size)
        assert [round(200 * event.time) for event in marked.events] == [3, 500, 2398]
        assert 'cannot show "STI 014=9"' in told[0] and 'has "spike"' in told[0].replace('"STI 014=5", ', "")


@pytest.mark.slow
def test_the_command_shows_each_spike(tmp_path, read_page):
    raw = raw_of(patient("ctf151", seed=1)).crop(0, 6)
    raw.annotations.rename({"spike": "<b>spike"})
    raw.save(tmp_path / "in_raw.fif", verbose="error")
    files = "clean", "--offline", tmp_path / "in_raw.fif", tmp_path / "out_raw.fif"
    assert "Ask for one too" in refusal(*files, "--report-events", "<b>spike")
    invoke(*files, "--report", tmp_path / "page.html", "--report-events", "<b>spike")
    page = read_page(tmp_path / "page.html")
    shares = re.findall(r"<b>spike at [\d.]+ s\. About (\d+) % kept", page.text)
    assert len(shares) == page.html.count("The event before and after") == 4 and min(map(int, shares)) > 85

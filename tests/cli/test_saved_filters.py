"""A filter that passes between a file, Python and a live run."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from support.commands import invoke, refusal
from support.patient import assert_cleaned, patient, raw_of

import rtdssp
from rtdssp.cli.scenes import scene_recording
from rtdssp.recordings.playback import copy
from rtdssp.recordings.readers.memory import MemoryRecording
from rtdssp.recordings.sinks import whole_file


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("error"):
        raw_of(scene()).save("in_raw.fif")
        yield


def scene():
    return patient("neuromag306")


@pytest.mark.slow
@pytest.mark.usefixtures("unrendered")
def test_offline_saves_what_fit_gives_and_loads_it_as_apply_does():
    invoke("clean", "--offline", "in_raw.fif", "first_raw.fif", "--save-filter", "f.npz", "--bad", "MEG0113")
    raw = mne.io.read_raw("in_raw.fif")
    marked = raw.copy()
    marked.info["bads"] = raw.ch_names[:1]
    own, saved = rtdssp.fit(marked), rtdssp.read_filter("f.npz")
    np.testing.assert_allclose(saved.matrix, own.matrix, atol=1e-6)
    assert saved.data_rank == own.data_rank
    invoke(
        "clean", "--offline", "in_raw.fif", "second_raw.fif", "--load-filter", "f.npz", "--report", "a.html"
    )
    cleaned, expected = mne.io.read_raw("second_raw.fif"), saved.apply(raw)
    np.testing.assert_allclose(cleaned.get_data(), expected.get_data(), rtol=1e-6)
    assert_cleaned(cleaned.get_data(), scene(), slice(1, None))
    assert cleaned.info["bads"] == marked.info["bads"] and mne.compute_rank(cleaned, "info") == own.data_rank
    assert "Drop --rank" in refusal(
        "clean", "--offline", "in_raw.fif", "c.fif", "--load-filter", "f.npz", "--rank", 2
    )


def test_a_loaded_filter_that_does_not_suit_the_file_says_what_it_leaves():
    rtdssp.fit(raw_of(scene(), scene().truth)).save("f.npz")
    told = invoke("clean", "--offline", "in_raw.fif", "out_raw.fif", "--load-filter", "f.npz").stderr
    assert "INTERFERENCE MAY BE LEFT" in told


def test_a_filter_passes_to_a_stream_in_other_units_and_back(tmp_path):
    info, is_planar = scene_recording("patient", scene()).info, np.array(scene().sensors.types) == "grad"
    channels = tuple(
        replace(c, unit="fT/cm" if planar else "fT")
        for c, planar in zip(info.channels, is_planar, strict=True)
    )
    with whole_file(tmp_path / "in.xdf") as sink:
        copy(
            MemoryRecording(
                replace(info, channels=channels), scene().data * np.where(is_planar, 1e13, 1e15)[:, None]
            ),
            sink,
        )
    rtdssp.fit(raw_of(scene())).save("fitted.npz")
    invoke("clean", "in.xdf", "out_raw.fif", "--load-filter", "fitted.npz", "--save-filter", "live.npz")
    assert_cleaned(mne.io.read_raw("out_raw.fif").get_data(), scene(), times=slice(400))
    assert_cleaned(rtdssp.read_filter("live.npz").apply(raw_of(scene())).get_data(), scene())

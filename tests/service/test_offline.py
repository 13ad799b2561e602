"""``clean --offline``, and ``rtdssp.clean`` on a Raw, which gives the same samples."""

import json
import threading
import tracemalloc
from dataclasses import replace

import mne
import numpy as np
import pytest
from support.commands import invoke, refusal
from support.formats import sample_raw
from support.service import sample
from support.stimulation import PERIOD, TRIGGER, offline, stimulation

import rtdssp
from rtdssp.errors import UserError
from rtdssp.service.assembly import file_service
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.model import Block, Marker, Sink

EVERYWHERE = slice(None)


def saved(raw, folder):
    (path,) = raw.save(folder / "in_raw.fif", fmt="double", verbose="error")
    return path


def read(path):
    return mne.io.read_raw_fif(path, verbose="error")


def test_a_file_is_clean_from_its_first_sample(tmp_path):
    invoke("clean", "--offline", saved(sample_raw(), tmp_path), tmp_path / "out_raw.fif")
    out = read(tmp_path / "out_raw.fif")
    for columns in (slice(30), EVERYWHERE):
        sample().assert_cleaned(out.get_data(), columns)
    np.testing.assert_array_equal(out.get_data()[-1], sample().data[-1])
    assert not len(out.annotations)
    assert 0.95 < json.loads(out.info["description"])["kept"]["lowest"] <= 1


def test_segments_join_without_a_seam_whatever_the_blocks():
    long = sample(n_times=4000)
    cleaned, report = offline(long.info, long.blocks(1000), noncausal=True, window=0.6)
    for start in range(0, 4000, 100):
        long.assert_cleaned(cleaned, slice(start, start + 100))
    assert report.rank == len(report.reasons) == report.patterns.shape[1] >= 2 and report.kept > 0.95
    np.testing.assert_array_equal(offline(long.info, long.blocks(37), noncausal=True, window=0.6)[0], cleaned)


def test_python_and_the_command_agree_across_a_join_a_pause_a_bad_channel_and_a_bypass(tmp_path):
    first, second = sample_raw(), sample_raw()
    second[:151, :] = second.get_data()[:151] + np.random.default_rng(0).normal(0, 1e-9, (151, 1))
    second[:, 300:420] = 0
    raw = mne.concatenate_raws([first, second], verbose="error")
    raw.annotations.append(
        [2.5, 1, 1.5], [0.2, 0, 0], ["BAD_ACQ_SKIP", "rtdssp/bypass-on", "rtdssp/bypass-off"]
    )
    raw.info["bads"] = [raw.ch_names[7]]
    source, good = saved(raw, tmp_path), np.arange(152) != 7
    invoke("clean", "--offline", source, tmp_path / "out_raw.fif")
    with pytest.warns(UserWarning, match="bypassed"):
        ours = rtdssp.clean(read(source))
    theirs, original = read(tmp_path / "out_raw.fif"), raw.get_data()
    np.testing.assert_allclose(ours.get_data()[good], theirs.get_data()[good], rtol=1e-12, atol=1e-25)
    for result in (ours, theirs):
        data, notes = result.get_data(), result.annotations
        np.testing.assert_allclose(data[:, 600:900], original[:, 600:900], rtol=1e-12)
        assert not data[:, 1500:1620].any()
        (bypass,) = notes[notes.description == "BAD_rtdssp/uncleaned bypass"]
        assert (bypass["onset"], bypass["duration"]) == pytest.approx((1, 0.5), abs=1e-3)
        for start, stop in ((0, 600), (1200, 1500), (1620, 2400)):
            part, signal = (
                data[:151, start:stop][good[:151]],
                np.tile(sample().signal, 2)[good[:151], start:stop],
            )
            part = part - (part - signal).mean(axis=1, keepdims=True)
            assert np.linalg.norm(part - signal) < 0.3 * np.linalg.norm(signal)
            assert np.vdot(part, signal) > 0.95 * np.vdot(signal, signal)


def test_a_channel_has_no_say_for_as_long_as_it_was_marked_bad():
    long, name = sample(n_times=4000), sample().info.names[3]
    whole = replace(long.block(), markers=(Marker(100.5, f"rtdssp/mark-bad {name}"),))
    assert list(offline(long.info, whole.split([500]), noncausal=True, window=0.6)[1].bads) == [name]
    for taken_back, bads in ((101, []), (106.5, [name])):
        again = replace(whole, markers=(*whole.markers, Marker(taken_back, f"rtdssp/mark-good {name}")))
        cleaned, report = offline(long.info, again.split(range(100, 4000, 100)), noncausal=True, window=0.6)
        assert list(report.bads) == bads
        long.assert_cleaned(cleaned, EVERYWHERE)


class Repeated(Sink):
    """The sample recording again and again, and a sink that only counts."""

    def __init__(self, count, markers=(), after_block=lambda: None):
        self.info, self.n_times, self.n_written = sample().info, 1200 * count, 0
        self._markers, self._after_block = markers, after_block

    def blocks(self):
        for start in range(0, self.n_times, 1200):
            yield Block(sample().data.copy(), (start + np.arange(1200)) / 600, () if start else self._markers)
            self._after_block()

    def open(self, info):
        pass

    def write(self, block):
        self.n_written += len(block)

    def clean(self, stop=None, **settings):
        with file_service(self, self, FilterSettings.parse(settings), offline=True) as service:
            service.run(stop or threading.Event())
        return self.n_written


@pytest.mark.slow
@pytest.mark.parametrize("markers", [(), (Marker(3, "BAD_ACQ_SKIP", 1000),)], ids=["data", "a long pause"])
def test_memory_does_not_grow_with_the_file(markers):
    def most_held(count):
        held = []
        recording = Repeated(count, markers, lambda: held.append(tracemalloc.get_traced_memory()[0]))
        tracemalloc.start()
        try:
            assert recording.clean(window=1, rank=0) == recording.n_times
        finally:
            tracemalloc.stop()
        return max(held)

    Repeated(1).clean()
    assert most_held(18) < 1.2 * most_held(7)


@pytest.mark.parametrize("settings", [{}, {"events": "markers"}])
def test_a_stop_ends_the_reading_ahead(settings):
    stop = threading.Event()
    assert Repeated(10**6, after_block=stop.set).clean(stop, **settings) == 0


def test_every_trial_gets_the_final_filter():
    spine = stimulation()
    stream, report = offline(spine.info, spine.blocks(), noncausal=True, events=TRIGGER)
    (average,), (live,) = report.averages, offline(spine.info, spine.blocks(), events=TRIGGER)[1].averages
    np.testing.assert_array_equal(average.cleaned, live.cleaned)
    assert average.n_accepted == 12 and not report.signal_warning
    changes, given = (np.diff(data[:120].astype(float)) for data in (stream, spine.data))
    assert np.linalg.norm(changes - average.matrix @ given) < 1e-3 * np.linalg.norm(changes)
    spine.assert_cleaned(spine.mean_of(stream, slice(3)))
    np.testing.assert_allclose(stream[:120, 0], spine.data[:120, 0], atol=0.2 * spine.data[:120, 0].std())
    again = offline(spine.info, spine.blocks(37), noncausal=True, events=TRIGGER)[0]
    np.testing.assert_array_equal(again, stream)


def test_each_average_of_a_recording_cleans_its_own_trials(tmp_path):
    spine = stimulation((1,) * 24)
    source = spine.save(tmp_path / "in_raw.fif", [Marker(100 + 14 * PERIOD / 1e4, "rtdssp/reset-average")])
    flags = "--events", TRIGGER, "--save-average", tmp_path / "a-ave.fif"
    invoke("clean", "--offline", source, tmp_path / "out_raw.fif", *flags)
    out, (average, *_) = (
        read(tmp_path / "out_raw.fif"),
        mne.read_evokeds(tmp_path / "a-ave.fif", verbose="error"),
    )
    assert average.nave == 10 and not any(text.startswith("BAD") for text in out.annotations.description)
    for trials in (slice(14), slice(14, None)):
        spine.assert_cleaned(spine.mean_of(out.get_data(), trials))


def test_no_event_is_an_error_before_the_second_pass():
    recording = Repeated(1)
    with pytest.raises(UserError, match="no event came"):
        recording.clean(events="markers")
    assert recording.n_written == 0


@pytest.mark.parametrize(
    "flags",
    [("--method", "tsss"), ("--method", "anc")],
)
def test_what_only_the_live_filter_can_do_is_refused(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    error = refusal("clean", "--offline", saved(sample_raw(), tmp_path), "out_raw.fif", *flags)
    assert "--offline" in error and flags[0] in error
    assert [path.name for path in tmp_path.iterdir()] == ["in_raw.fif"]

"""The log, the files and the operator's replies tell one story of a measurement."""

import json
import re
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from itertools import chain, repeat

import mne
import numpy as np
import pytest
import pyxdf
from support.commands import invoke
from support.formats import sample_raw
from support.service import running, sample
from support.stimulation import PERIOD, TRIGGER, offline, stimulation
from support.streams import PATIENCE, Sender, new_address, wait_for

import rtdssp
from rtdssp.engine.health import RECOVERING
from rtdssp.engine.offline import OfflineDSSP
from rtdssp.engine.threaded import ThreadedDSSP
from rtdssp.service import loop
from rtdssp.service.budget import Budget, Pace
from rtdssp.service.history import History, Kind
from rtdssp.service.history_log import HistoryLog
from rtdssp.service.processor import Command
from rtdssp.service.warning_log import WarningLog
from rtdssp.streams.model import Block, Marker

NAMES = sample().info.names


def read(path):
    return mne.io.read_raw_fif(path, verbose="error")


class Operator:
    def __init__(self, service, source):
        self.service, self._source = service, source

    def __call__(self, action, **more):
        return self.service.command(Command(action, **more)).result(PATIENCE)

    @contextmanager
    def connected(self, info):
        with Sender(self._source, info) as self._sender:
            yield
        wait_for(lambda: self.service.status().state == "waiting")

    def send(self, *blocks):
        total = self.service.status().counts.samples_in + sum(map(len, blocks))
        self._sender.send(*blocks)
        wait_for(lambda: (c := self.service.status().counts).samples_out + c.samples_skipped == total)


@contextmanager
def operated(*outputs, **settings):
    source = new_address("zmq")
    with running(source, *outputs, **settings) as service:
        yield Operator(service, source)


def test_gaps_are_one_warning_that_gives_their_sum():
    history = HistoryLog(600.0).history
    with WarningLog() as warnings:
        for gap in (None, 700, 20, 300):
            history.take_in(replace(sample().block(0, 10), gap=gap))
    (warning,) = warnings.entries()
    assert "300 samples are missing, which makes 1020 in 3 gaps" in warning.text
    gaps = [(gap.start, round(gap.elapsed * 600)) for gap in history.of(Kind.GAP)]
    assert gaps == [(10, 10), (20, 720), (30, 750)]


def test_a_marker_that_comes_before_a_gap_and_its_sample_is_placed_on_that_sample():
    history = History(600.0)
    history.take_in(replace(sample().block(0, 300), markers=(Marker(101.5, "go"),)))
    history.take_in(replace(sample().block(600), gap=300))
    assert (history.markers["go"].first, history.markers["go"].elapsed) == (600, 1.5)


@pytest.mark.parametrize("suffix", [".fif", ".xdf"])
def test_the_fif_lists_as_bad_what_was_bad_for_long_or_is_still_marked(tmp_path, suffix):
    data, (flat, brief, late) = sample(n_times=2400).data.copy(), NAMES[3:6]
    data[3] = 0
    scene, path = replace(sample(n_times=2400), data=data), tmp_path / f"a_raw{suffix}"
    with operated(path) as operator, operator.connected(scene.info):
        operator.send(scene.block(0, 600))
        wait_for(lambda: flat in operator.service.status().filter.bads)
        operator.send(scene.block(600, 1900))
        operator("mark-bad", channel=brief)
        operator("mark-good", channel=brief)
        assert operator.service.status().filter.bads[brief] == RECOVERING
        operator("mark-bad", channel=late)
        operator.send(scene.block(1900))
    if suffix == ".xdf":
        invoke("clean", path, path := tmp_path / "b_raw.fif")
    assert read(path).info["bads"] == [flat, late]


def test_python_and_the_command_list_the_same_bad_channel_and_rank_0_none(tmp_path):
    raw = sample_raw()
    raw[7, :] = 0.0
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    invoke("clean", "--offline", tmp_path / "a_raw.fif", tmp_path / "b_raw.fif")
    invoke("clean", "--rank", 0, tmp_path / "a_raw.fif", tmp_path / "c_raw.fif")
    assert rtdssp.clean(raw).info["bads"] == read(tmp_path / "b_raw.fif").info["bads"] == [NAMES[7]]
    assert raw.info["bads"] == read(tmp_path / "c_raw.fif").info["bads"] == []


def test_a_changed_stream_keeps_bypass_and_bad_marks_and_its_file_is_named(tmp_path, caplog):
    caplog.set_level("INFO", "rtdssp")
    fewer = replace(sample().info, channels=sample().info.channels[1:])
    block = replace(sample().block(0, 300, epoch=200.0), data=sample().data[1:, :300])
    with operated(tmp_path / "a_raw.fif") as operator:
        with operator.connected(sample().info):
            operator.send(sample().block())
            operator("mark-bad", channel=NAMES[0]), operator("mark-bad", channel=NAMES[9])
            operator("bypass-on"), operator("freeze")
        with operator.connected(fewer):
            operator.send(block)
            state = operator.service.status().filter
            assert state.bypassed and list(state.bads) == [NAMES[9]] and not state.frozen
            wait_for(lambda: operator.service.status().recordings[0].n_in_file == 300)
            assert "2-a_raw.fif" in operator("note", text="here")
    second = read(tmp_path / "2-a_raw.fif")
    np.testing.assert_array_equal(second.get_data(), block.data)
    assert second.info["bads"] == [NAMES[9]] and "Freeze has ended" in caplog.text
    at_start = second.annotations.description[second.annotations.onset < 1e-3]
    assert {"rtdssp/bypass-on", f"rtdssp/mark-bad {NAMES[9]}", "BAD_rtdssp/uncleaned bypass"} <= set(at_start)
    assert f"recorded 300 samples to {tmp_path / '2-a_raw.fif'}" in caplog.messages


def test_a_note_that_no_file_takes_says_so_and_opens_the_next_recording(tmp_path):
    with operated(tmp_path / "a.xdf") as operator, operator.connected(sample().info):
        operator.send(sample().block(0, 100))
        operator("stop-recording")
        assert "NOTHING IS RECORDING" in operator("note", text="aura")
        assert operator("start-recording") == "Recording to run2-a.xdf."
        operator.send(sample().block(100, 200))
        operator("stop-recording"), operator("start-recording")
        operator.send(sample().block(200, 300))
    notes = [
        [text for (text,) in pyxdf.load_xdf(tmp_path / name)[0][1]["time_series"] if "aura" in text]
        for name in ("a.xdf", "run2-a.xdf", "run3-a.xdf")
    ]
    assert [len(found) for found in notes] == [0, 1, 0]
    assert re.fullmatch(r"rtdssp/note aura \(typed at \d\d:\d\d:\d\d\)", notes[1][0])


def test_notes_during_an_outage_have_their_own_times(tmp_path, monkeypatch):
    with operated(tmp_path / "a.xdf") as operator:
        with operator.connected(sample().info):
            operator.send(sample().block(0, 600))
        for seconds in (7.0, 31.0):
            monkeypatch.setattr(loop.Ledger, "silence", lambda ledger, seconds=seconds: seconds)
            operator("note", text="waiting")
    markers = pyxdf.load_xdf(tmp_path / "a.xdf")[0][1]
    notes = [k for k, (text,) in enumerate(markers["time_series"]) if "note" in text]
    assert markers["time_stamps"][notes] == pytest.approx([108.0, 132.0])
    assert datetime.strptime(markers["time_series"][notes[0]][0], "rtdssp/note waiting (typed at %H:%M:%S)")


def test_skipped_samples_are_marked_in_the_recording_with_the_way_to_clean_them(
    tmp_path, monkeypatch, caplog
):
    paces = chain([Pace.NORMAL] * 4 + [Pace.SKIP] * 2, repeat(Pace.NORMAL))
    monkeypatch.setattr(Budget, "pace", lambda *arguments: next(paces))
    path, raw = tmp_path / "a_raw.fif", tmp_path / "raw.xdf"
    with operated(path, record_raw=raw) as operator, operator.connected(sample().info):
        operator.send(*sample().blocks(150))
    (span,) = [a for a in read(path).annotations if a["description"] == "BAD_rtdssp/uncleaned skipped"]
    assert (span["onset"], span["duration"]) == pytest.approx((1.0, 0.5), abs=1e-3)
    assert "500 ms that the service had to skip is POORLY CLEANED" in caplog.text
    assert f"`rtdssp clean --offline {raw} again_raw.fif`" in caplog.text
    invoke("clean", "--offline", raw, tmp_path / "again_raw.fif")
    again = read(tmp_path / "again_raw.fif")
    assert not [text for text in again.annotations.description if text.startswith("BAD")]
    sample().assert_cleaned(again.get_data(), slice(600, 900))


@pytest.mark.parametrize("name", ["a.xdf", "a_raw.fif"])
def test_a_recording_that_is_deleted_is_made_again_whole(tmp_path, caplog, name):
    with (
        operated(new_address("zmq"), record_raw=tmp_path / name) as operator,
        operator.connected(sample().info),
    ):
        operator.send(sample().block(0, 500))
        wait_for(lambda: operator.service.status().recordings[0].n_written)
        (path,) = tmp_path.iterdir()
        path.unlink()
        operator.send(sample().block(500))
    assert caplog.text.count("was DELETED") == 1
    data = read(tmp_path / name).get_data() if "fif" in name else pyxdf.load_xdf(path)[0][0]["time_series"].T
    np.testing.assert_array_equal(data, sample().data)


def test_a_recording_whose_folder_is_deleted_counts_as_lost(tmp_path, caplog):
    (folder := tmp_path / "usb").mkdir()
    with operated(folder / "a.xdf") as operator, operator.connected(sample().info):
        operator.send(sample().block(0, 500))
        wait_for(lambda: operator.service.status().recordings[0].n_written)
        (folder / "a.xdf").unlink(), folder.rmdir()
        operator.send(sample().block(500))
        wait_for(lambda: "DELETED" in " ".join(operator.service.status().problems))
    assert "a.xdf is INCOMPLETE" in caplog.text


def test_a_reset_of_the_average_just_before_the_stop_is_no_fault_and_names_its_file(tmp_path, caplog):
    spine, settings = stimulation(), {"events": TRIGGER, "save_average": tmp_path / "a-ave.fif"}
    with operated(new_address("zmq"), **settings) as operator, operator.connected(spine.info):
        operator.send(Block.join(spine.blocks()).split([11 * PERIOD + 100])[0])  # within the last trial
        wait_for(lambda: [a.n_accepted for a in operator.service.status().filter.averages] == [11])
        replies = [operator(action) for action in ("save-average", "save-average", "reset-average")]
    for reply, name in zip(replies, ("saved-1", "saved-2", "discarded-1"), strict=True):
        assert str(path := tmp_path / f"{name}-a-ave.fif") in reply and path.exists()
    assert "--epoch" not in caplog.text


def test_a_reset_does_not_step_the_offsets_of_a_subtracted_filter():
    data = sample().data.copy()
    data[:151] += 1e-10 * np.random.default_rng(0).standard_normal((151, 1))
    data[:151, 300:] += 100 * sample().interference[:, 5:6]  # the output's offsets are not the input's
    block, settings = replace(sample().block(), data=data), {"method": "ssp", "artifact": "point:0,0.05,-0.3"}
    with_reset, without = (
        offline(sample().info, [replace(block, markers=markers)], **settings)[0]
        for markers in ((Marker(101.5, "rtdssp/reset"),), ())
    )
    np.testing.assert_allclose(with_reset, without, rtol=0, atol=1e-15)


@pytest.mark.slow
@pytest.mark.usefixtures("unrendered")
def test_a_files_record_and_annotations_do_not_depend_on_the_report(tmp_path):
    raw = sample_raw()
    raw[7, 500:] = 0.0
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    for name, flags in (("b", ()), ("c", ("--report", tmp_path / "r.html"))):
        invoke("clean", tmp_path / "a_raw.fif", tmp_path / f"{name}_raw.fif", "--threshold", 0.5, *flags)
    first, second = (read(tmp_path / f"{name}_raw.fif") for name in "bc")
    assert json.loads(first.info["description"]) == json.loads(second.info["description"])
    assert list(first.annotations) == list(second.annotations) and NAMES[7] in first.info["bads"]


@pytest.mark.parametrize("how", ["python", "offline", "live"])
def test_what_is_annotated_bad_teaches_nothing(tmp_path, monkeypatch, how):
    engine, method = (ThreadedDSSP, "process") if how == "live" else (OfflineDSSP, "push")
    taught, original = [], getattr(engine, method)

    def spy(self, chunk):
        taught.extend([self.teaching] * chunk.shape[1])
        return original(self, chunk)

    monkeypatch.setattr(engine, method, spy)
    texts = ["BAD_move", "bad blink", "BAD_rtdssp/uncleaned start", "badge"]
    raw = sample_raw().set_annotations(mne.Annotations([0.5, 0.7, 1.2, 1.5], 0.25, texts))
    if how == "python":
        rtdssp.clean(raw)
    else:
        raw.save(tmp_path / "a_raw.fif", verbose="error")
        invoke("clean", tmp_path / "a_raw.fif", tmp_path / "b_raw.fif", *["--offline"] * (how == "offline"))
    assert np.flatnonzero(np.logical_not(taught)).tolist() == list(range(300, 570))

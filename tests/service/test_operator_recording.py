"""Stopping and starting the recording, and notes."""

import json
from dataclasses import replace

import mne
import numpy as np
import pytest
import pyxdf
from support.service import running, sample
from support.stimulation import offline, stimulation
from support.streams import PATIENCE, Sender, new_address, wait_for

from rtdssp.errors import UserError
from rtdssp.recordings.readers import open_recording
from rtdssp.service.processor import Command

NOTE = '=1+1; <b>µ 発作: "x"</b> %s {time} 🙂'


def test_each_run_has_new_files_with_its_own_samples_and_nothing_is_overwritten(tmp_path):
    source, other = new_address("zmq"), tmp_path / "run2-raw.xdf"
    other.write_text("someone else's")
    with (
        running(source, tmp_path / "a_raw.fif", record_raw=tmp_path / "raw.xdf", overwrite=True) as service,
        Sender(source, sample().info) as sender,
    ):

        def step(start, stop, action, text=""):
            sender.send(sample().block(start, stop))
            wait_for(lambda: service.status().counts.samples_out == stop)
            service.command(Command(action, text=text)).result(PATIENCE)

        step(0, 500, "stop-recording")
        assert service.status().recordings == ()
        with pytest.raises(UserError, match="nothing is being recorded"):
            service.command(Command("stop-recording")).result(PATIENCE)
        step(500, 700, "start-recording")
        step(700, 1000, "note", NOTE)
        with pytest.raises(UserError, match="already"):
            step(1000, 1200, "start-recording")
    assert other.read_text() == "someone else's"
    assert [(r.n_written, r.incomplete) for r in service.status().recordings] == [(500, False)] * 4
    for prefix, samples, marker in (
        ("", range(500), "stop-recording"),
        ("run3-", range(700, 1200), f"note {NOTE}"),
    ):
        data, markers = pyxdf.load_xdf(tmp_path / f"{prefix}raw.xdf")[0]
        np.testing.assert_array_equal(data["time_series"].T, sample().data[:, samples])
        assert [f"rtdssp/{marker}"] in markers["time_series"]
        cleaned = mne.io.read_raw_fif(tmp_path / f"{prefix}a_raw.fif", verbose="error")
        np.testing.assert_array_equal(cleaned.get_data("count")[0], samples)
    (note,) = [a for a in cleaned.annotations if a["description"] == f"rtdssp/note {NOTE}"]
    assert note["onset"] - cleaned.first_time == pytest.approx(0.5, abs=1e-3)
    sample().assert_cleaned(np.pad(cleaned.get_data(), ((0, 0), (700, 0))), slice(700, 1200))


def test_a_run_that_begins_in_a_bypass_says_that_it_is_not_cleaned(tmp_path):
    source, (stays, returns) = new_address("zmq"), sample().info.names[:2]
    with running(source, tmp_path / "a.xdf") as service, Sender(source, sample().info) as sender:
        for stop, *commands in (
            (600, ("stop-recording",), ("mark-bad", stays), ("mark-bad", returns), ("bypass-on",)),
            (700, ("mark-good", returns), ("start-recording",)),
            (800,),
        ):
            sender.send(sample().block(service.status().counts.samples_out, stop))
            wait_for(lambda stop=stop: service.status().counts.samples_out == stop)
            for command in commands:
                service.command(Command(*command)).result(PATIENCE)
    data, markers = pyxdf.load_xdf(tmp_path / "run2-a.xdf", dejitter_timestamps=False)[0]
    texts = [text.removeprefix("rtdssp/") for (text,) in markers["time_series"][:4]]
    assert texts == [f"mark-bad {stays}", "bypass-on", "uncleaned bypass", "start-recording"]
    assert markers["time_stamps"][:4] == pytest.approx([data["time_stamps"][0]] * 4)


def test_each_run_counts_its_doubtful_stretches_from_its_own_first_sample(tmp_path):
    source, scene = new_address("zmq"), sample(n_times=2400)
    with running(source, tmp_path / "a_raw.fif") as service, Sender(source, scene.info) as sender:
        for stop, *actions in ((1200, "stop-recording", "start-recording"), (1500, "reset"), (2400,)):
            sender.send(scene.block(service.status().counts.samples_out, stop))
            wait_for(lambda stop=stop: service.status().counts.samples_out == stop)
            for action in actions:
                service.command(Command(action)).result(PATIENCE)
    for name, start in (("a", 0.0), ("run2-a", 0.5)):
        record = json.loads(mne.io.read_info(tmp_path / f"{name}_raw.fif", verbose="error")["description"])
        ((first, last),) = record["doubtful"]
        assert start <= first < start + 0.1 and start + 1 < last <= 2


def test_a_folder_that_has_gone_is_a_refusal_and_cleaning_goes_on(tmp_path):
    source, folder = new_address("zmq"), tmp_path / "usb"
    folder.mkdir()
    with running(source, folder / "a.xdf") as service, Sender(source, sample().info) as sender:
        service.command(Command("stop-recording")).result(PATIENCE)
        folder.rename(tmp_path / "unplugged")
        with pytest.raises(UserError, match="no folder"):
            service.command(Command("start-recording")).result(PATIENCE)
        sender.send(sample().block(0, 100))
        wait_for(lambda: service.status().counts.samples_out == 100)


def test_a_note_is_no_trial_live_or_in_the_recording(tmp_path):
    spine, source = stimulation(), new_address("zmq")
    first, *rest = spine.blocks()
    with (
        running(source, new_address("zmq"), record_raw=tmp_path / "raw.xdf", events="markers") as service,
        Sender(source, spine.info) as sender,
    ):
        sender.send(replace(first, markers=tuple(spine.markers)))
        wait_for(lambda: service.status().counts.samples_out)
        service.command(Command("note", text="1")).result(PATIENCE)
        sender.send(*rest)
        wait_for(lambda: service.status().counts.samples_out == spine.data.shape[1])
    recording = open_recording(tmp_path / "raw.xdf")
    assert "rtdssp/note 1" in [marker.text for block in recording.blocks() for marker in block.markers]
    for report in (service.status().filter, offline(recording.info, recording.blocks(), events="markers")[1]):
        assert [(average.name, average.n_accepted) for average in report.averages] == [("1", 12)]

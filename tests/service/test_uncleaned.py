"""Uncleaned data never passes for clean, and a raw recording is cleaned again as the operator had it."""

import json
import shutil
import struct
from dataclasses import replace

import mne
import numpy as np
import pytest
from support.cases import slow
from support.commands import invoke
from support.formats import sample_raw
from support.service import running, sample
from support.stimulation import PERIOD, TRIGGER, offline, stimulation
from support.streams import PATIENCE, Receiver, Sender, new_address, wait_for

from rtdssp.engine.saved import SavedFilter
from rtdssp.errors import UserError
from rtdssp.recordings.playback import _chunks
from rtdssp.recordings.readers import open_recording
from rtdssp.recordings.readers.joins import find_joins
from rtdssp.recordings.sinks import open_file_sink
from rtdssp.service.processor import Command
from rtdssp.service.recorder import Recorder
from rtdssp.streams.gaps import GapFinder
from rtdssp.streams.model import Marker

BAD = "BAD_rtdssp/uncleaned "


def read(path):
    return mne.io.read_raw_fif(path, verbose="error")


def spans(raw):
    """The reason, first sample and end of each uncleaned stretch."""
    sfreq = raw.info["sfreq"]
    return [
        (
            n["description"].removeprefix(BAD),
            round(n["onset"] * sfreq),
            round((n["onset"] + n["duration"]) * sfreq),
        )
        for n in raw.annotations
        if n["description"].startswith(BAD)
    ]


def cleaned(raw, folder, *flags):
    raw.save(folder / "in_raw.fif", overwrite=True, verbose="error")
    invoke("clean", folder / "in_raw.fif", folder / "out_raw.fif", "--overwrite", *flags)
    return read(folder / "out_raw.fif")


def n_averaged(service):
    return sum(average.n_accepted for average in service.status().filter.averages or ())


@pytest.mark.parametrize("method", ["dssp", "tsss"])
def test_the_start_is_marked_and_all_that_follows_is_clean(tmp_path, method):
    raw = cleaned(sample_raw(), tmp_path, "--method", method)
    ((reason, start, stop),) = spans(raw)
    assert (reason, start) == ("start", 0) and 0.1 < stop / 600 < 0.6
    data = raw.get_data()
    gain = 0.8 if method == "dssp" else 0.6  # some of these sources lie beyond the harmonics' sphere
    sample().assert_cleaned(data - data[:, stop:].mean(axis=1, keepdims=True), slice(stop, None), gain)


def test_no_start_is_marked_where_there_is_nothing_to_learn(tmp_path):
    cleaned(sample_raw(), tmp_path, "--save-filter", tmp_path / "a.npz")
    assert not spans(cleaned(sample_raw(), tmp_path, "--load-filter", tmp_path / "a.npz"))


def test_rank_0_gives_back_a_raw_recording_whatever_the_operator_did(tmp_path):
    raw = sample_raw()
    raw[5, 700:720], raw[9, 800:], raw[12, 900] = 1e-9, 0.0, np.nan
    actions = ["bypass-on", "bypass-off", f"mark-bad {raw.ch_names[3]}", "reset", "freeze"]
    raw.set_annotations(mne.Annotations(np.arange(1, 6) / 4, 0, [f"rtdssp/{action}" for action in actions]))
    result = cleaned(raw, tmp_path, "--rank", 0)
    np.testing.assert_array_equal(result.get_data(), read(tmp_path / "in_raw.fif").get_data())
    assert not spans(result)


def test_the_other_methods_mark_what_they_have_not_cleaned(tmp_path):
    assert spans(cleaned(sample_raw(), tmp_path, "--method", "anc")) == [("start", 0, 126)]
    spine = stimulation().save(tmp_path / "spine_raw.fif")
    for method, stop in (("dssp", 300), ("pcem", 12 * PERIOD)):
        invoke("clean", spine, tmp_path / f"{method}_raw.fif", "--events", TRIGGER, "--method", method)
        assert spans(read(tmp_path / f"{method}_raw.fif")) == [("start", 0, stop)]


@pytest.mark.parametrize("suffix", [".fif", *slow(".xdf")])
def test_a_bypass_and_a_reset_are_marked_and_cleaning_again_repeats_them(tmp_path, suffix):
    source, out, scene = new_address("zmq"), new_address("zmq"), sample(n_times=2400)
    live, again, raw = tmp_path / "live_raw.fif", tmp_path / "again_raw.fif", tmp_path / f"raw{suffix}"
    name = scene.info.names[3]
    steps = {
        600: "bypass-on",
        700: "bypass-off",
        800: "freeze",
        900: "resume",
        1000: "mark-bad",
        1203: "reset",
    }
    with (
        running(source, out, live, record_raw=raw) as service,
        Receiver(out) as receiver,
        Sender(source, replace(scene.info, waits=True)) as sender,
    ):
        for stop, action in {**steps, 2300: "bypass-on", 2400: "freeze"}.items():
            sender.send(*scene.blocks(7, receiver.n_times, stop))
            receiver.samples(stop)
            service.command(Command(action, name * (action == "mark-bad"))).result(PATIENCE)
    (_, _, ready), *others = spans(read(live))
    assert others == [("bypass", 600, 700), ("reset", 1203, 1203 + ready), ("bypass", 2300, 2400)]
    assert receiver.texts.count("rtdssp/uncleaned bypass") == 2
    invoke("clean", raw, again)
    # FIF rounds the sensors' places, from which the verdict is computed. The noise is 20 fT.
    tolerance = 5e-16 if suffix == ".fif" else 1e-17
    np.testing.assert_allclose(read(again).get_data(), read(live).get_data(), rtol=0, atol=tolerance)
    assert spans(read(again)) == spans(read(live))
    good = np.arange(151) != 3
    error = (read(again).get_data()[:151] - scene.signal)[good, 1800:2300]
    assert error.std(axis=1).mean() < 0.5 * scene.signal.std()


def test_a_live_stream_cannot_command_the_service_by_its_markers():
    source, out = new_address("zmq"), new_address("zmq")
    with (
        running(source, out),
        Receiver(out) as receiver,
        Sender(source, replace(sample().info, waits=True)) as sender,
    ):
        sender.send(replace(sample().block(), markers=(Marker(100.1, "rtdssp/bypass-on"),)))
        sample().assert_cleaned(receiver.samples(1200).data)


@pytest.mark.slow
def test_a_reset_saves_what_it_discards_and_cleaning_again_gives_the_same_average(tmp_path):
    spine, source, path = stimulation(), new_address("zmq"), tmp_path / "a-ave.fif"
    blocks, raw = spine.blocks(PERIOD), tmp_path / "raw.xdf"
    (tmp_path / "saved-1-a-ave.fif").write_text("keep")
    settings = {"events": TRIGGER, "save_average": path, "record_raw": raw, "overwrite": True}
    with running(source, tmp_path / "out.xdf", **settings) as service, Sender(source, spine.info) as sender:
        sender.send(*blocks[:3])
        wait_for(lambda: n_averaged(service) == 3)
        service.command(Command("save-average")).result(PATIENCE)
        sender.send(*blocks[3:8])
        wait_for(lambda: n_averaged(service) == 8)
        service.command(Command("reset-average")).result(PATIENCE)
        with pytest.raises(UserError, match="--save-filter"):
            service.command(Command("save-filter")).result(PATIENCE)
        sender.send(*blocks[8:])
        wait_for(lambda: n_averaged(service) == 4)
    invoke(
        "clean", raw, tmp_path / "b_raw.fif", "--events", TRIGGER, "--save-average", tmp_path / "b-ave.fif"
    )
    assert (tmp_path / "saved-1-a-ave.fif").read_text() == "keep"
    trials = {"saved-2-a": slice(3), "discarded-1-a": slice(8), "a": slice(8, 12), "b": slice(8, 12)}
    for name, held in trials.items():
        average, uncleaned = mne.read_evokeds(tmp_path / f"{name}-ave.fif", verbose="error")
        assert average.nave == len(range(12)[held])
        np.testing.assert_allclose(uncleaned.data, spine.mean_of(spine.data, held), rtol=1e-5, atol=1e-20)
        assert 0 < json.loads(average.info["description"])["kept"]["lowest"] <= 1.01
        spine.assert_cleaned(average.data, error=0.3, kept=0.6)


def test_a_discarded_average_that_cannot_be_written_is_kept_and_written_later(tmp_path, monkeypatch, caplog):
    def fail(*arguments):
        raise OSError(28, "No space left on device")

    spine, source = stimulation(), new_address("zmq")
    with (
        running(source, tmp_path / "out.xdf", events=TRIGGER, save_average=tmp_path / "a-ave.fif") as service,
        Sender(source, spine.info) as sender,
        monkeypatch.context() as patch,
    ):
        patch.setattr(mne, "write_evokeds", fail)
        sender.send(*spine.blocks())
        wait_for(lambda: n_averaged(service) == 12)
        service.command(Command("reset")).result(PATIENCE)
        wait_for(lambda: "NOT WRITTEN" in caplog.text)
    assert mne.read_evokeds(tmp_path / "discarded-1-a-ave.fif", 0, verbose="error").nave == 12


@pytest.mark.parametrize("is_set", [True, False])
def test_the_filter_is_saved_on_command_under_a_new_name(tmp_path, is_set):
    source, settings = new_address("zmq"), {"save_filter": tmp_path / "a.npz"} if is_set else {}
    with (
        running(source, tmp_path / "out.xdf", **settings) as service,
        Sender(source, sample().info) as sender,
    ):
        sender.send(sample().block())
        wait_for(lambda: service.status().counts.samples_out == 1200)
        with pytest.raises(UserError, match="--events"):
            service.command(Command("save-average")).result(PATIENCE)
        errors = [service.command(Command("save-filter")).exception(PATIENCE) for _ in range(2)]
    if is_set:
        for name in ("saved-1-a.npz", "saved-2-a.npz", "a.npz"):
            assert len(SavedFilter.read(tmp_path / name).patterns) >= 2
    else:
        assert all("--save-filter" in str(error) for error in errors)


def two_runs():
    """No interference, other offsets in each run, and a channel that holds still for a moment."""
    rng, raw = np.random.default_rng(0), sample_raw()
    data = raw.get_data()
    data[:151] -= sample().interference
    data[:151, :600] += 1e-10 * rng.standard_normal((151, 1))
    data[40, 900:940] = data[40, 900]
    runs = [mne.io.RawArray(half, raw.info, verbose="error") for half in np.split(data, 2, axis=1)]
    return mne.concatenate_raws(runs, verbose="error")


def test_a_join_restarts_the_offsets(tmp_path):
    raw = two_runs()
    result = cleaned(raw, tmp_path)
    before, after = raw.get_data()[:151, 600:], result.get_data()[:151, 600:]
    assert np.ptp(after[40]) < 1.5 * np.ptp(before[40])
    assert np.delete(after - before, 40, 0).std(axis=1).mean() < 0.1 * sample().signal.std()
    assert [text for text in result.annotations.description if "uncleaned" not in text] == list(
        raw.annotations.description
    )


def test_a_join_in_a_file_is_noted_with_its_time_and_is_no_warning(tmp_path):
    (source,) = two_runs().save(tmp_path / "a_raw.fif", verbose="error")
    log = invoke("clean", source, tmp_path / "b_raw.fif").stderr
    assert "a join at 1.00 s" in log and "a gap" not in log


def test_a_replay_shows_a_join_as_a_gap(tmp_path):
    two_runs().save(tmp_path / "a_raw.fif", verbose="error")
    finder, chunks = GapFinder(600.0, 0.025), _chunks(open_recording(tmp_path / "a_raw.fif"), loop=False)
    received = [piece for chunk in chunks for piece in finder.split(replace(chunk, gap=None))]
    assert [block.data[-1, 0] for block in received if block.gap is not None] == [600]


def test_the_trials_of_a_ctf_recording_are_joins(recordings):
    (path,) = recordings.glob("ctf/*.ds")
    assert [block.times[0] for block in open_recording(path).blocks() if block.gap is not None] == [
        1201 / 1200
    ]


def test_ctf_trials_are_joins_only_if_the_clock_or_the_sensors_step(tmp_path):
    (tmp_path / "a.res4").write_bytes(struct.pack(">1288xi", 300))
    raw = sample_raw().rename_channels({"count": "SCLK01"})
    raw[:151, 300:] = raw.get_data()[:151, 300:] + 1e-10
    raw[151, 900:] = raw.get_data()[151, 900:] + 50
    (tmp_path / "a.meg4").touch()
    raw.filenames = [tmp_path / "a.meg4"]
    assert find_joins(raw, []) == [300, 900]


def test_the_standard_deviation_in_a_ctf_average_is_not_filtered(recordings, tmp_path):
    (original,) = recordings.glob("ctf/*.ds")
    source = shutil.copytree(original, tmp_path / original.name, copy_function=shutil.copyfile)
    source.chmod(0o755)
    classes = {"Average": "+0", "Variance": "", "StdDev": "+1"}
    lines = "CLASSGROUPID:\n3\nNAME:\n{}\nCOMMENT:\n\nLIST OF TRIALS:\nTRIAL NUMBER\n   {}\n\n\n"
    (source / "ClassFile.cls").write_text("".join(lines.format(*pair) for pair in classes.items()))
    invoke("clean", source, tmp_path / "out_raw.fif", "--rank", 3)
    result, before = (
        read(tmp_path / "out_raw.fif"),
        mne.io.read_raw_ctf(source, verbose="error").get_data("mag"),
    )
    np.testing.assert_allclose(result.get_data("mag")[:, 1201:], before[:, 1201:], rtol=1e-6)
    assert not np.allclose(result.get_data("mag")[:, :1201], before[:, :1201], rtol=1e-4, atol=0)
    assert result.annotations.description[-1] == "BAD_rtdssp/no-field StdDev"


def test_a_bypass_that_begins_while_the_disk_fails_is_still_marked(tmp_path, monkeypatch):
    def fail(block):
        raise OSError(28, "No space left on device")

    sink = open_file_sink(tmp_path / "a_raw.fif")
    recorder, (first, lost, last) = Recorder(sink, "a_raw.fif"), sample().blocks(400)
    recorder.open(sample().info)
    recorder.write(first)
    wait_for(lambda: recorder.status().n_written)
    with monkeypatch.context() as patch:
        patch.setattr(sink, "write", fail)
        recorder.write(replace(lost, markers=(Marker(lost.times[9], "rtdssp/uncleaned bypass"),)))
        wait_for(lambda: recorder.status().n_lost)
    recorder.write(last)
    recorder.close()
    assert spans(read(tmp_path / "a_raw.fif")) == [("bypass", 400, 800)]


def test_noise_cancelling_does_not_learn_from_the_step_at_a_gap():
    first, second = sample().blocks(600)
    shifted = second.data + np.float32(1e-9) * np.random.default_rng(0).standard_normal((152, 1), np.float32)
    outputs = [
        offline(sample().info, [first, replace(second, data=data, gap=0)], method="anc")[0][:151, 850:950]
        for data in (second.data, shifted)
    ]
    assert (outputs[1] - outputs[0]).std(axis=1).max() < 0.1 * sample().signal.std()

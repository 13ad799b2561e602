"""The service as it is deployed: in a process of its own, among other programs."""

import json
import os
import shlex
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
import pyxdf
import zmq
from support.commands import RELAXED, Process, fresh_rtdssp, invoke, rtdssp
from support.service import running, sample
from support.stimulation import TRIGGER, stimulation
from support.streams import PATIENCE, Receiver, Sender, free_port, new_address, wait_for

from rtdssp import make_leadfield
from rtdssp.cli.console import on_signal
from rtdssp.recordings.readers import open_recording
from rtdssp.service.processor import Command

ROOT = Path(__file__).parents[2]


def through_processes(path, transport):
    """Replay a file through ``run``; return what a receiver of the input and one of the output got."""
    source, out, n_times = new_address(transport), new_address(transport), open_recording(path).n_times
    raw_path = path.with_name("raw.xdf")
    with (
        rtdssp("run", "--in", source, "--out", out, "--record-raw", raw_path, *RELAXED) as service,
        rtdssp("replay", path, "--out", source) as replay,
        Receiver(out) as receiver,
    ):
        service.expect(f"waiting for {source}")
        assert f"sent {n_times} samples" in replay.finish()
        service.expect("the source is gone")
        output = service.interrupt()
        wait_for(lambda: receiver.ends)
    assert f"{n_times} samples in, {n_times} out, 0 skipped; 0 gaps" in output
    assert all(word in output for word in (" Hz | rank ", "suppression", "delay"))
    received = receiver.samples(n_times)
    raw = pyxdf.load_xdf(raw_path, dejitter_timestamps=False)[0][0]
    np.testing.assert_array_equal(received.times, raw["time_stamps"])
    np.testing.assert_allclose(np.diff(received.times), 1 / receiver.infos[0].sfreq, atol=1e-8)
    return raw["time_series"].T, received.data


def test_replay_through_run_gives_what_clean_gives(sample_file, tmp_path):
    path = tmp_path / "a_raw.fif"
    path.write_bytes(sample_file.read_bytes())
    raw, live = through_processes(path, "zmq")
    np.testing.assert_array_equal(raw, sample().data)
    sample().assert_cleaned(live)
    invoke("clean", path, tmp_path / "clean.fif")
    offline = mne.io.read_raw_fif(tmp_path / "clean.fif", verbose="error").get_data()
    np.testing.assert_allclose(live, offline, rtol=1e-6, atol=1e-19)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "decibels", "transport"), [("neuromag/empty_room_raw.fif", 20, "lsl"), ("bti", 10, "zmq")]
)
def test_real_interference_goes_and_a_planted_source_stays(recordings, tmp_path, transport, name, decibels):
    recording = open_recording(recordings / name)
    info, data = recording.info.measurement, np.hstack([block.data for block in recording.blocks()])
    meg, mags = (mne.pick_types(info, meg=kind, ref_meg=False, exclude=()) for kind in (True, "mag"))
    leadfield = make_leadfield(info)
    in_mags = np.isin(meg, mags)
    # A source of middling depth and its better-seen orientation, 300 fT at its strongest magnetometer.
    pattern = leadfield[:, np.argsort(np.abs(leadfield[in_mags]).max(axis=0))[leadfield.shape[1] * 2 // 3]]
    planted = np.zeros_like(data)
    wave = np.sin(2 * np.pi * 23 * np.arange(data.shape[1]) / info["sfreq"])
    planted[meg] = np.outer(pattern * 300e-15 / np.abs(pattern[in_mags]).max(), wave)
    with mne.use_log_level("error"):
        mne.io.RawArray(data + planted, info).save(tmp_path / "planted_raw.fif", fmt="double")

    raw, live = through_processes(tmp_path / "planted_raw.fif", transport)
    np.testing.assert_allclose(raw, data + planted, rtol=1e-6, atol=0)
    others = np.setdiff1d(np.arange(len(data)), meg)
    np.testing.assert_array_equal(live[others], raw[others])

    invoke("clean", recordings / name, tmp_path / "clean.fif")
    plain = mne.io.read_raw_fif(tmp_path / "clean.fif", allow_maxshield="yes", verbose="error").get_data()
    half = np.ix_(mags, np.arange(data.shape[1] // 2, data.shape[1]))
    assert np.vdot((live - plain)[half], planted[half]) / np.vdot(planted[half], planted[half]) >= 0.85
    for before, after in ((data, plain), (raw, live)):
        assert 10 * np.log10(before[half].var(axis=1).sum() / after[half].var(axis=1).sum()) >= decibels


@pytest.mark.slow
def test_after_sigkill_the_recordings_hold_all_but_the_last_second(sample_file, tmp_path):
    source, out, paths = (
        new_address("zmq"),
        new_address("zmq"),
        [tmp_path / "clean.xdf", tmp_path / "raw.xdf"],
    )
    with (
        rtdssp(
            "run", "--in", source, "--out", out, "--out", paths[0], "--record-raw", paths[1], *RELAXED
        ) as service,
        rtdssp("replay", sample_file, "--out", source, "--loop"),
        Receiver(out) as receiver,
    ):
        service.expect("ready; waiting for")
        n_published = len(receiver.samples(1800))
        service.kill()
    cleaned, raw = (pyxdf.load_xdf(path)[0][0] for path in paths)
    for stream in (cleaned, raw):
        assert "footer" not in stream
        assert len(stream["time_stamps"]) >= n_published - 600
    np.testing.assert_array_equal(raw["time_series"][:1200].T, sample().data)
    sample().assert_cleaned(cleaned["time_series"][:1200].T)


@pytest.mark.slow
def test_the_shipped_unit_and_settings_run_and_stop_on_sigterm(tmp_path):
    (line,) = [
        line for line in (ROOT / "services/rtdssp.service").read_text().splitlines() if "ExecStart=" in line
    ]
    arguments = [word.replace("/etc/rtdssp", str(ROOT / "services")) for word in shlex.split(line)[1:]]
    source, ports = new_address("lsl"), ("--monitor", free_port(), "--metrics", free_port())
    with (
        fresh_rtdssp(*arguments, "--in", source, *ports, *RELAXED, cwd=tmp_path) as service,
        Sender(source, sample().info) as sender,
    ):
        service.expect("ready; waiting for")
        sender.send(*sample().blocks(100))
        service.expect('"samples_in": 1200')
        log = [
            json.loads(line) for line in service.finish(signal.SIGTERM).splitlines() if line.startswith("{")
        ]
    assert log[-1]["message"].startswith("stopped: 1200 samples in")
    cleaned, raw = (
        pyxdf.load_xdf(path)[0][0]["time_series"].T for path in sorted(tmp_path.glob("*-20*.xdf"))
    )
    np.testing.assert_array_equal(raw, sample().data)
    sample().assert_cleaned(cleaned)


@pytest.mark.slow
def test_ctrl_c_ends_a_service_that_has_no_source(tmp_path):
    with fresh_rtdssp("run", "--in", new_address("lsl"), "--out", tmp_path / "a.xdf") as service:
        service.expect("waiting for")
        service.interrupt()
    assert list(tmp_path.iterdir()) == []


def test_a_stalled_subscriber_does_not_keep_the_service_from_stopping():
    source, out = new_address("zmq"), new_address("zmq")
    with zmq.Context() as context, context.socket(zmq.SUB) as stalled:
        stalled.rcvhwm, stalled.rcvbuf, stalled.linger = 1, 4096, 0
        stalled.subscribe(b"")
        stalled.connect(out)
        with running(source, out) as service, Sender(source, replace(sample().info, waits=True)) as sender:
            sender.send(*(sample().block(epoch=100.0 + 2 * k) for k in range(10)))
            wait_for(lambda: service.status().counts.samples_out == 12_000)
    assert service.status().state == "stopped"


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="this system cannot suspend a process")
def test_a_frozen_lsl_subscriber_delays_neither_the_others_nor_the_end():
    source, out, n_sent = new_address("zmq"), new_address("lsl"), 0
    with (
        Process(ROOT / "tools/examples/lsl_receiver.py", out.removeprefix("lsl://")) as frozen,
        running(source, out) as service,
        Sender(source, replace(sample().info, waits=True)) as sender,
    ):
        sender.wait_for_subscriber()  # the service subscribes once its own subscriber has
        frozen.expect("152 channels")
        os.kill(frozen.pid, signal.SIGSTOP)
        with Receiver(out) as receiver:

            def send(n_times):
                nonlocal n_sent
                sender.send(sample().block(0, n_times, epoch=100 + n_sent / 600))
                n_sent += n_times

            wait_for(lambda: send(1) or receiver.n_times)
            n_before_joining = round((receiver.samples(1).times[0] - 100) * 600)
            service.command(Command("freeze")).result(PATIENCE)
            for _ in range(20):  # 15 MB, more than the sockets' buffers hold
                send(1200)
                wait_for(lambda: receiver.n_times >= n_sent - n_before_joining)
    np.testing.assert_allclose(np.diff(receiver.samples(24_000).times), 1 / 600)


def test_the_example_clients_work_against_the_service(tmp_path):
    source, zmq_out, lsl_out = new_address("zmq"), new_address("zmq"), new_address("lsl")
    np.save(tmp_path / "samples.npy", sample().data)
    (tmp_path / "names.txt").write_text("\n".join(sample().info.names))
    examples = ROOT / "tools/examples"
    with (
        Process(examples / "zmq_receiver.py", zmq_out) as zmq_receiver,
        Process(examples / "lsl_receiver.py", lsl_out.removeprefix("lsl://")) as lsl_receiver,
    ):
        with (
            running(source, zmq_out, lsl_out, tmp_path / "clean.xdf", sensors="ctf151"),
            Process(
                examples / "zmq_sender.py", source, "samples.npy", "names.txt", 600, cwd=tmp_path
            ) as sender,
        ):
            sender.finish()
            assert "1200 samples received, 0 lost" in zmq_receiver.finish()
        assert "152 channels at 600 Hz\n" in lsl_receiver.finish()
        assert "1200 samples received" in lsl_receiver.output
    sample().assert_cleaned(pyxdf.load_xdf(tmp_path / "clean.xdf")[0][0]["time_series"].T)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="this system has no SIGHUP")
def test_a_closed_terminal_stops_the_service_in_good_order(tmp_path):
    source, out, spine = new_address("zmq"), new_address("zmq"), stimulation()
    command = [sys.executable, "-m", "rtdssp", "run", "--in", source, "--out", out, *RELAXED]
    command += ["--events", TRIGGER, "--save-average", "a-ave.fif", "--record-raw", "raw.xdf"]
    terminal, line = os.openpty()
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    with (
        sighup(signal.SIG_DFL),
        subprocess.Popen(command, stdout=line, stderr=line, cwd=tmp_path, env=buffered) as service,
        ExitStack() as stack,
    ):
        stack.callback(service.kill)
        os.close(line)
        with os.fdopen(terminal, "rb") as screen:
            assert any(b"ready; waiting for" in text for text in screen)
            receiver = stack.enter_context(Receiver(out))
            stack.enter_context(Sender(source, replace(spine.info, waits=True))).send(*spine.blocks())
            receiver.samples(spine.data.shape[1])
        service.send_signal(signal.SIGHUP)
        assert service.wait(PATIENCE) == 0
    spine.assert_cleaned(mne.read_evokeds(tmp_path / "a-ave.fif", 0, verbose="error").data)
    assert "footer" in pyxdf.load_xdf(tmp_path / "raw.xdf")[0][0]


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="this system has no SIGHUP")
def test_under_nohup_a_closed_terminal_stops_nothing():
    stop = threading.Event()
    with sighup(signal.SIG_IGN), on_signal(stop.set):
        signal.raise_signal(signal.SIGHUP)
    assert not stop.is_set()


@contextmanager
def sighup(disposition):
    """Child processes inherit it, and the tests themselves may run under nohup."""
    previous = signal.signal(signal.SIGHUP, disposition)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, previous)


@contextmanager
def running_on_a_lost_disk(flag, path):
    source, out = new_address("zmq"), new_address("zmq")
    path.parent.mkdir()
    with rtdssp("run", "--in", source, "--out", out, flag, path, *RELAXED) as service:
        service.expect("ready; waiting for")
        path.parent.rmdir()
        yield service, source, out


def test_a_filter_that_could_not_be_saved_when_the_stream_changed_shows_in_the_exit_status(tmp_path):
    folder = tmp_path / "disk"
    with running_on_a_lost_disk("--save-filter", folder / "a.npz") as (service, source, out):
        with Receiver(out) as receiver:
            for total, sfreq in enumerate((600.0, 1200.0), start=1):
                with Sender(source, replace(sample().info, sfreq=sfreq, waits=True)) as sender:
                    sender.send(sample().block(0, 10))
                    receiver.samples(10 * total)
        folder.mkdir()
        assert "the filter is NOT SAVED" in service.finish(signal.SIGTERM, status=3)
    assert len(list(folder.iterdir())) == 1


def test_an_incomplete_recording_gives_a_status_that_systemd_does_not_restart(tmp_path):
    with running_on_a_lost_disk("--record-raw", tmp_path / "disk" / "raw.fif") as (service, source, out):
        with Receiver(out) as receiver, Sender(source, replace(sample().info, waits=True)) as sender:
            sender.send(sample().block(0, 10))
            receiver.samples(10)
        assert "raw.fif is INCOMPLETE" in service.finish(signal.SIGTERM, status=3)
    assert "RestartPreventExitStatus=3\n" in (ROOT / "services/rtdssp.service").read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process's files")
def test_a_disk_that_is_still_full_at_the_stop_gives_a_count_and_status_3(tmp_path):
    import resource

    source, out = new_address("zmq"), new_address("zmq")
    files = "--record-raw", tmp_path / "raw.fif", "--save-filter", tmp_path / "a.npz"
    with rtdssp("run", "--in", source, "--out", out, *files, *RELAXED) as service:
        service.expect("ready; waiting for")
        with Receiver(out) as receiver, Sender(source, replace(sample().info, waits=True)) as sender:
            sender.send(sample().block(0, 800))
            wait_for(lambda: sum(path.stat().st_size for path in tmp_path.iterdir()) > 800 * 152 * 4)
            resource.prlimit(service.pid, resource.RLIMIT_FSIZE, (100, 100))
            sender.send(sample().block(800))
            receiver.samples(1200)
        log = service.finish(signal.SIGINT, status=3)
    assert "400 of its 1200 samples were never recorded" in log and "the filter is NOT SAVED" in log
    assert "Nothing is lost" not in log


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "clean"])
def test_a_first_start_says_that_it_compiles(command, sample_file, tmp_path):
    words = ("--in", new_address("zmq"), "--out") if command == "run" else (sample_file,)
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with fresh_rtdssp(command, *words, tmp_path / "a.fif", env=empty_cache) as process:
        wait_for(lambda: "compiling the filter" in process.output)


@pytest.mark.slow
def test_a_later_start_does_not_say_that_it_compiles(sample_file, tmp_path):
    invoke("clean", sample_file, tmp_path / "first.fif")
    with fresh_rtdssp("clean", sample_file, tmp_path / "second.fif") as process:
        assert "compiling" not in process.finish()

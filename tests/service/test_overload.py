"""A slow filter or a failing disk costs counted samples, never the stream."""

import errno
import re
import threading
import time
from dataclasses import replace
from io import FileIO

import numpy as np
import pytest
import pyxdf
from support.cases import slow
from support.service import running, sample
from support.streams import PATIENCE, Receiver, Sender, counting_block, new_address, plain_info, wait_for

from rtdssp.recordings.xdf import XdfSink
from rtdssp.service.budget import Budget, Pace
from rtdssp.service.intake import Intake
from rtdssp.service.processors.streaming import StreamingFilter
from rtdssp.service.recorder import Recorder


def test_the_budget_hurries_first_and_skips_until_there_is_room():
    budget = Budget(0.05)
    paces = [budget.pace(waited, True, 5.0) for waited in (0.001, 0.03, 0.06, 0.03, 0.005)]
    assert paces == [Pace.NORMAL, Pace.HURRY, Pace.SKIP, Pace.SKIP, Pace.NORMAL]
    assert budget.pace(10.0, superseded=False, age=5.0) is Pace.HURRY
    assert [budget.pace(waited, True, age=0.1) for waited in (0.1, 0.3)] == [Pace.NORMAL, Pace.SKIP]


def test_under_overload_every_sample_is_published_or_reported_and_all_are_recorded(transport, tmp_path):
    source, out, data = new_address("zmq"), new_address(transport), sample(n_times=2400)
    with (
        running(
            source, out, tmp_path / "clean.xdf", record_raw=tmp_path / "raw.xdf", max_latency=0.05
        ) as service,
        Receiver(out) as receiver,
        Sender(source, replace(data.info, waits=True)) as sender,
    ):
        sender.send(data.block(0, 600))
        receiver.samples(1)
        service.observers.append(lambda raw, cleaned: time.sleep(0.08))  # longer than the budget
        sender.send(*data.blocks(12, 600))
        wait_for(lambda: any(len(block) and block.data[-1, -1] == 2399 for block in receiver.blocks))
        counts = service.status().counts

        def reported():
            return sum(map(int, re.findall(r"rtdssp/skipped (\d+)", " ".join(receiver.texts))))

        wait_for(lambda: reported() == counts.samples_skipped)
    assert counts.samples_skipped > 0
    assert counts.samples_in == 2400 == receiver.n_times + counts.samples_skipped
    assert service.status().counts.samples_out == receiver.n_times
    if transport == "zmq":
        assert sum(block.gap or 0 for block in receiver.blocks) == counts.samples_skipped
    raw, cleaned = (
        pyxdf.load_xdf(tmp_path / f"{name}.xdf")[0][0]["time_series"].T for name in ("raw", "clean")
    )
    np.testing.assert_array_equal(raw, data.data)
    np.testing.assert_array_equal(cleaned[-1], np.arange(2400))
    data.assert_cleaned(cleaned)


def test_a_service_in_a_hurry_postpones_refreshes_and_says_so(monkeypatch):
    monkeypatch.setattr(Budget, "pace", lambda *arguments: Pace.HURRY)
    source, out = new_address("zmq"), new_address("zmq")
    with (
        running(source, out) as service,
        Receiver(out) as receiver,
        Sender(source, replace(sample().info, waits=True)) as sender,
    ):
        sender.send(*sample().blocks(100))
        wait_for(lambda: any(text.startswith("rtdssp/postponed") for text in receiver.texts))
        assert len(receiver.samples(1200)) == 1200
    assert service.status().counts.postponed_refreshes > 0


def test_the_input_queue_is_bounded():
    class Endless:
        n_made = 0

        def events(self):
            yield plain_info()
            while True:
                self.n_made += 1
                yield counting_block(plain_info(), 1000 * self.n_made, 1000)

    intake = Intake(source := Endless(), 0.025, max_bytes=120_000)  # ten blocks
    wait_for(lambda: intake.take(1.0))
    for n_taken in range(50):
        wait_for(lambda n=n_taken: source.n_made >= n + 10)
        assert source.n_made <= n_taken + 11
        intake.take(1.0)
    intake.close()


def test_a_full_disk_is_loud_spares_the_stream_and_can_recover(tmp_path, monkeypatch, caplog):
    full = threading.Event()

    class SmallDisk(FileIO):
        def write(self, content):
            if full.is_set() and len(content) < 100:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content[:-50] if full.is_set() else content)

    monkeypatch.setattr("rtdssp.recordings.xdf.FileIO", SmallDisk)
    source, out = new_address("zmq"), new_address("zmq")
    with (
        running(source, out, record_raw=tmp_path / "raw.xdf") as service,
        Receiver(out) as receiver,
        Sender(source, replace(sample().info, waits=True)) as sender,
    ):
        sender.send(sample().block(0, 400))
        wait_for(lambda: service.status().recordings[0].n_written == 400)
        full.set()
        sender.send(sample().block(400, 800))
        wait_for(lambda: service.status().recordings[0].n_lost == 400)
        assert "No space left" in service.status().problems[-1]
        full.clear()
        sender.send(sample().block(800))
        sample().assert_cleaned(receiver.samples(1200).data)
    assert "NOT RECORDING" in caplog.text and "INCOMPLETE" in caplog.text
    (data, markers), _ = pyxdf.load_xdf(tmp_path / "raw.xdf")
    np.testing.assert_array_equal(data["time_series"][:, -1], np.r_[0:400, 800:1200])
    assert ["rtdssp/gap 400 samples, not recorded"] in markers["time_series"]


def test_a_hung_disk_holds_a_bounded_queue_and_never_the_caller(tmp_path):
    release = threading.Event()

    class HungDisk(XdfSink):
        def write(self, block):
            release.wait()
            super().write(block)

    recorder = Recorder(HungDisk(tmp_path / "a.xdf"), "a.xdf", max_bytes=100_000)
    recorder.open(plain_info())
    for start in range(0, 100_000, 1000):
        recorder.write(counting_block(plain_info(), start, 1000))
    assert recorder.status().problem
    release.set()
    recorder.close()
    status = recorder.status()
    assert status.n_lost > 80_000 and status.n_written + status.n_lost == 100_000
    assert len(pyxdf.load_xdf(tmp_path / "a.xdf")[0][0]["time_stamps"]) == status.n_written


@pytest.mark.parametrize("transport", ["zmq", *slow("lsl")])
def test_what_hardware_sends_while_the_filter_is_being_built_is_cleaned_and_recorded(
    transport, tmp_path, monkeypatch
):
    source, sent, build = new_address(transport), threading.Event(), StreamingFilter.__init__

    def slow_build(*arguments, **options):
        assert sent.wait(PATIENCE)
        build(*arguments, **options)

    monkeypatch.setattr(StreamingFilter, "__init__", slow_build)
    monkeypatch.setattr("rtdssp.service.budget._BACKLOG_TIME", PATIENCE)
    with (
        running(source, tmp_path / "clean.xdf", max_latency=0.05) as service,
        Sender(source, sample().info) as sender,
    ):
        sender.send(*sample().blocks(12))
        sent.set()
        wait_for(lambda: service.status().counts.samples_in == 1200)
    assert service.status().counts.samples_skipped == 0
    sample().assert_cleaned(pyxdf.load_xdf(tmp_path / "clean.xdf")[0][0]["time_series"].T)

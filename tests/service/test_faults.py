"""The service outlives whatever its source does, and says what happened."""

from dataclasses import replace

import numpy as np
import pytest
import pyxdf
from support.cases import slow
from support.service import running, sample, without_geometry
from support.stimulation import offline
from support.streams import Receiver, Sender, new_address, wait_for

from rtdssp.service import loop
from rtdssp.streams.model import Block


def state_becomes(service, state):
    wait_for(lambda: service.status().state == state)


def test_a_source_that_is_late_stalls_dies_and_returns(transport, monkeypatch):
    monkeypatch.setattr(loop, "_STALL", 0.2)
    source, out = new_address(transport), new_address("zmq")
    info = replace(sample().info, waits=True)
    with running(source, out) as service, Receiver(out) as receiver:
        assert service.status().state == "waiting"
        with Sender(source, info) as sender:
            sender.send(*sample().blocks(50, 0, 400))
            receiver.samples(400)
            state_becomes(service, "stalled")
            assert service.status().problems
            sender.send(*sample().blocks(50, 400, 800))
            receiver.samples(800)
        state_becomes(service, "waiting")
        learned = service.processor
        with Sender(source, info) as sender:
            sender.send(*sample().blocks(50, 900))
            received = receiver.samples(1100)
        assert service.processor is learned
    numbers = np.r_[0:800, 900:1200]
    np.testing.assert_array_equal(received.data[-1], numbers)
    np.testing.assert_array_equal(received.times, sample().block().times[numbers])
    sample().assert_cleaned(np.hstack([np.zeros((152, 100)), received.data]), slice(900, None))
    assert [block.gap for block in receiver.blocks if block.gap is not None] == [100]
    assert {"rtdssp/source-gone", "rtdssp/gap 100 samples"} <= set(receiver.texts)
    counts = service.status().counts
    assert (counts.gaps, counts.samples_missing, counts.connections) == (1, 100, 2)


@pytest.mark.parametrize("transport", ["zmq", *slow("lsl")])
def test_a_changed_source_is_never_spliced(transport, tmp_path, caplog):
    source, out = new_address(transport), new_address(transport)
    first = replace(sample().info, waits=True)
    faster = replace(first, sfreq=1200.0)
    with running(source, out, tmp_path / "clean.xdf", record_raw=tmp_path / "raw.xdf") as service:
        with Receiver(out) as receiver:
            for total, info in enumerate((first, faster), start=1):
                with Sender(source, info) as sender:
                    sender.send(Block(sample().data, 100 * total + np.arange(1200) / info.sfreq))
                    receiver.samples(1200 * total)
                state_becomes(service, "waiting")
        with Sender(source, without_geometry(first)) as sender:
            sender.send(sample().block(0, 50))
            wait_for(lambda: service.status().counts.samples_skipped == 50)
            assert service.status().state == "unusable"
    assert [info.sfreq for info in receiver.infos] == [600, 1200]
    assert "CHANGED" in caplog.text and "cannot be cleaned" in caplog.text
    sample().assert_cleaned(receiver.samples(2400).data[:, 1200:])
    for name, lengths in (("clean", [1200, 1200]), ("raw", [1200, 1200, 50])):
        streams, _ = pyxdf.load_xdf(tmp_path / f"{name}.xdf")
        assert [len(stream["time_stamps"]) for stream in streams[::2]] == lengths


@pytest.mark.parametrize("transport", ["zmq", *slow("lsl")])
def test_jitter_passes_and_gaps_and_clock_resets_are_reported(transport):
    source, out = new_address(transport), new_address("zmq")
    times = sample().block().times + np.repeat(np.random.default_rng(0).uniform(-0.005, 0.005, 60), 20)
    times[400:] += 1.0
    times[800:] -= 90.0
    with running(source, out) as service, Receiver(out) as receiver:
        with Sender(source, replace(sample().info, waits=True)) as sender:
            sender.send(*Block(sample().data, times).split(range(30, 1200, 30)))
            received = receiver.samples(1200)
        assert service.status().counts.gaps == 2
    np.testing.assert_array_equal(received.times, times)
    sample().assert_cleaned(received.data)
    markers = [marker for marker in receiver.markers if "uncleaned" not in marker.text]
    assert [(marker.text.split()[0], marker.time) for marker in markers[:2]] == [
        ("rtdssp/gap", times[400]),
        ("rtdssp/clock-reset", times[800]),
    ]


def test_unix_timestamps_get_a_warning(caplog):
    source = new_address("zmq")
    with running(source, new_address("zmq")), Sender(source, sample().info) as sender:
        sender.send(sample().block(0, 10, epoch=1.8e9))
        wait_for(lambda: "Unix time" in caplog.text)


def test_a_first_stream_without_geometry_is_an_error_and_spoils_no_file(tmp_path):
    source, path = new_address("zmq"), tmp_path / "old.xdf"
    path.write_text("keep")
    with (
        pytest.raises(ValueError, match="--sensors"),
        running(source, path, overwrite=True) as service,
        Sender(source, without_geometry(sample().info)) as sender,
    ):
        wait_for(lambda: sender.sink.tick() or service.status().state == "stopped")
    assert path.read_text() == "keep"


def test_each_streams_filter_is_saved_though_the_last_stream_is_unusable(tmp_path, caplog):
    caplog.set_level("INFO", "rtdssp")
    source, info = new_address("zmq"), sample().info
    with running(source, tmp_path / "clean.xdf", save_filter=tmp_path / "f.npz") as service:
        for total, sent in enumerate((info, replace(info, sfreq=1200.0), without_geometry(info)), start=1):
            with Sender(source, sent) as sender:
                sender.send(Block(sample().data, 100 * total + np.arange(1200) / sent.sfreq))
                wait_for(lambda total=total: service.status().counts.samples_in == 1200 * total)
            state_becomes(service, "waiting")
    assert sorted(path.name for path in tmp_path.glob("*.npz")) == ["2-f.npz", "f.npz"]
    for path in tmp_path.glob("*.npz"):
        assert caplog.messages.count(f"wrote {path}") == 1
        sample().assert_cleaned(offline(info, sample().blocks(100), load_filter=path)[0], slice(0, 100))

"""The stimulus-locked mode on real sockets."""

import json
import threading
import uuid
from contextlib import closing
from dataclasses import replace

import mne
import numpy as np
import pylsl
import pytest
import zmq
from support.cases import slow
from support.service import running, sample
from support.stimulation import LENGTH, TRIGGER, offline, stimulation
from support.streams import PATIENCE, Receiver, Sender, new_address, wait_for

from rtdssp.averaging.averager import Averager
from rtdssp.errors import UserError
from rtdssp.recordings.playback import replay
from rtdssp.recordings.readers import open_recording
from rtdssp.service.processor import Command
from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_sink
from rtdssp.streams.model import Block


def n_averaged(service):
    return sum(average.n_accepted for average in service.status().filter.averages or ())


@pytest.mark.parametrize("transport", ["zmq", *slow("lsl")])
def test_the_live_average_is_published_and_saved_and_equals_the_offline_one(transport, tmp_path):
    spine, source, out, published = stimulation(), *(new_address(t) for t in ("zmq", "zmq", transport))
    path, blocks = tmp_path / "a-ave.fif", spine.blocks(100)
    with (
        running(
            source, out, events=TRIGGER, band="0,4000", out_average=published, save_average=path
        ) as service,
        Receiver(out) as receiver,
        Receiver(published) as watcher,
        Sender(source, replace(spine.info, waits=True)) as sender,
    ):
        sender.wait_for_subscriber()
        watcher.wait_until_subscribed()
        sender.send(*blocks[:15])
        wait_for(lambda: n_averaged(service) == 6)
        sender.send(*blocks[15:])
        stream = receiver.samples(spine.data.shape[1]).data
        wait_for(lambda: any('"trials": 12' in text for text in watcher.texts))
        wait_for(
            lambda: watcher.n_times % LENGTH == 0 and Block.join(watcher.blocks).data[-2:, -1:].max() >= 12
        )
    (expected,) = offline(spine.info, spine.blocks(), events=TRIGGER, band="0,4000")[1].averages
    np.testing.assert_array_equal(service.status().filter.averages[0].cleaned, expected.cleaned)
    np.testing.assert_allclose(mne.read_evokeds(path, "1", verbose="error").data, expected.cleaned, 1e-6)
    spine.assert_cleaned(spine.mean_of(stream, slice(6, None)), error=0.2)

    last = Block.join(watcher.blocks).data[:, -LENGTH:]
    assert watcher.infos[0].names[120:] == ["latency", "condition", "trials", "snr"]
    np.testing.assert_allclose(last[:121], np.vstack([expected.cleaned, expected.times]), 1e-6)
    np.testing.assert_allclose(last[121:, 0], [1, 12, expected.snr], 1e-6)
    header = json.loads(watcher.texts[-1].removeprefix("rtdssp/average "))
    assert (header["name"], header["n"], header["rank"]) == ("1", LENGTH, expected.rank)


class MarkerSender:
    """As a stimulator's own program would send: plain pylsl numbers, or bare ZeroMQ messages."""

    def __init__(self, transport):
        self.address, self._outlet = new_address(transport), None
        if transport == "lsl":
            name = self.address.removeprefix("lsl://")
            self._outlet = pylsl.StreamOutlet(
                pylsl.StreamInfo(name, "Markers", 1, 0, "float32", uuid.uuid4().hex)
            )
        else:
            self._socket = zmq.Context.instance().socket(zmq.XPUB)
            self._socket.bind(self.address)

    def send(self, markers):
        assert (
            self._outlet.wait_for_consumers(PATIENCE) if self._outlet else self._socket.poll(1000 * PATIENCE)
        )
        for marker in markers:
            if self._outlet:
                self._outlet.push_sample([float(marker.text)], marker.time)
            else:
                header = {"v": 1, "run": "a", "time": marker.time, "text": marker.text}
                self._socket.send(f"mark {json.dumps(header)}\n".encode())

    def close(self):
        if not self._outlet:
            self._socket.close(0)


def test_a_marker_stream_may_be_early_or_late_and_is_recorded(transport, tmp_path):
    spine, source, raw = stimulation((1,) * 6), new_address("zmq"), tmp_path / "raw.xdf"
    with (
        closing(MarkerSender(transport)) as marks,
        running(source, new_address("zmq"), events=marks.address, record_raw=raw) as service,
        Sender(source, spine.info) as sender,
    ):
        sender.wait_for_subscriber()
        marks.send(spine.markers[:2])
        sender.send(*spine.blocks(100))
        wait_for(lambda: service.status().counts.samples_in == spine.data.shape[1])
        marks.send(spine.markers[2:])
        wait_for(lambda: n_averaged(service) == 6)
    (average,) = service.status().filter.averages
    assert average.name == "1"
    spine.assert_cleaned(average.cleaned)
    np.testing.assert_allclose(average.raw, spine.mean_of(spine.data), rtol=0, atol=1e-24)
    recording = open_recording(raw)
    (again,) = offline(recording.info, recording.blocks(), events="markers")[1].averages
    np.testing.assert_array_equal(again.cleaned, average.cleaned)


def test_samples_flow_while_an_average_is_being_cleaned_and_skipped_ones_are_averaged(monkeypatch):
    spine, source, go, update = stimulation(), new_address("zmq"), threading.Event(), Averager.update
    monkeypatch.setattr(Averager, "update", lambda self: go.wait(PATIENCE) and update(self))
    with (
        running(source, new_address("zmq"), events=TRIGGER, max_latency=0.01) as service,
        Sender(source, spine.info) as sender,
    ):
        first, *others = spine.blocks(100)
        sender.send(first)
        wait_for(lambda: service.status().counts.samples_out)  # what comes before that is never skipped
        service.observers.append(lambda raw, cleaned: go.wait(0.05))  # longer than the budget
        sender.send(*others)
        wait_for(lambda: service.status().counts.samples_in == spine.data.shape[1])
        assert n_averaged(service) == 0
        go.set()
    assert service.status().counts.samples_skipped > 0 and n_averaged(service) == 12


def test_the_operator_resets_the_average_and_a_changed_stream_does_not_lose_it(tmp_path):
    spine, source, name = stimulation(), new_address("zmq"), stimulation().info.names[4]
    blocks = spine.blocks(250)
    with (
        running(source, new_address("zmq"), events=TRIGGER, save_average=tmp_path / "a-ave.fif") as service,
        Sender(source, spine.info) as sender,
    ):
        sender.send(*blocks[:4])
        wait_for(lambda: n_averaged(service) == 4)
        assert '"1": 4 trials' in str(service.status())
        for command in (Command("reset-average"), Command("mark-bad", name)):
            service.command(command).result(PATIENCE)
        sender.send(*blocks[4:])
        wait_for(lambda: n_averaged(service) == 8)
        sender.sink.open(replace(spine.info, name="other"))
        sender.send(*blocks[:2])
        wait_for(lambda: n_averaged(service) == 2)
    first, second = (mne.read_evokeds(tmp_path / f"{n}a-ave.fif", "1", verbose="error") for n in ("", "2-"))
    assert (first.nave, first.info["bads"], second.nave) == (8, [name], 2)
    spine.assert_cleaned(first.data, np.arange(120) != 4)


def test_a_continuous_service_has_no_average_to_reset():
    source = new_address("zmq")
    with running(source, new_address("zmq")) as service, Sender(source, sample().info) as sender:
        sender.wait_for_subscriber()
        with pytest.raises(UserError, match="--events"):
            service.command(Command("reset-average")).result(PATIENCE)
    assert service.status().filter.averages is None


@pytest.mark.slow
@pytest.mark.parametrize(("tmin", "n_trials"), [(-0.03, 4), (-0.2, 3)])
def test_replayed_kit_triggers_give_the_epochs_that_mne_finds(recordings, tmp_path, tmin, n_trials):
    path, source = recordings / "kit/kit157_raw.fif", new_address("zmq")
    raw = mne.io.read_raw_fif(path, verbose="error")
    events = mne.find_events(raw, verbose="error")
    epochs = mne.Epochs(
        raw, events, None, tmin, 0.5, (None, -0.001), "meg", True, proj=False, verbose="error"
    )
    with (
        running(source, tmp_path / "a.xdf", events="STI 014", epoch=[tmin, 0.5]) as service,
        closing(open_sink(parse_address(source))) as sink,
    ):
        n_sent = replay(open_recording(path), [sink], threading.Event(), speed=10)
        wait_for(lambda: service.status().counts.samples_in == n_sent)
    (average,) = service.status().filter.averages
    assert (average.name, average.n_accepted, len(epochs)) == ("128", n_trials, n_trials)
    np.testing.assert_allclose(average.times, epochs.times)
    np.testing.assert_allclose(average.raw, epochs.get_data().mean(axis=0), rtol=0, atol=1e-24)

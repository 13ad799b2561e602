import os
from dataclasses import replace

import pylsl
import pytest
from support.cases import slow
from support.streams import Receiver, Sender, counting_block, new_address, plain_info, wait_for

from rtdssp.errors import UserError
from rtdssp.streams import lsl, lsl_hint
from rtdssp.streams.address import parse_address
from rtdssp.streams.lsl import LslSource
from rtdssp.streams.lsl_teardown import drop_subscribers
from rtdssp.streams.markers import WithMarkers
from rtdssp.streams.model import Block, Marker
from rtdssp.streams.xml import parse_xml


def first_event(n_channels, sfreq, channel_format, labels=()):
    name = new_address("lsl").removeprefix("lsl://")
    info = pylsl.StreamInfo(name, "MEG", n_channels, sfreq, channel_format, name)
    channels = info.desc().append_child("channels")
    for label in labels:
        channels.append_child("channel").append_child_value("label", label)
    outlet = pylsl.StreamOutlet(info, max_buffered=1)
    try:
        return next(event for event in LslSource(name).events() if event)
    finally:
        del outlet


@pytest.mark.parametrize(
    ("labels", "names"),
    [((), ["ch1", "ch2"]), (["only"], ["ch1", "ch2"]), (["", "b\x01"], ["ch1", "b\ufffd"])],
)
def test_absent_miscounted_and_unprintable_labels_are_handled(labels, names):
    assert first_event(2, 100, "float32", labels).names == names


@pytest.mark.parametrize(
    ("shape", "reason"),
    [((1, 0, "string"), "markers"), ((1, 10, "string"), "text"), ((5000, 10, "int8"), "1 to 4096")],
)
def test_unusable_streams_are_refused(shape, reason):
    with pytest.raises(UserError, match=reason):
        first_event(*shape)


@pytest.mark.parametrize(
    ("text", "reason"),
    [("<a>" * 100 + "</a>" * 100, "nested"), ("<!DOCTYPE a><a/>", "DOCTYPE"), ("<a>", "not valid")],
)
def test_unreasonable_xml_is_refused(text, reason):
    with pytest.raises(UserError, match=reason):
        parse_xml(text)


def test_another_hosts_times_are_put_on_our_clock_with_their_markers(monkeypatch):
    monkeypatch.setattr(pylsl.StreamInlet, "time_correction", lambda self, timeout: 5000.0)
    info, address = plain_info(), new_address("lsl")
    block = counting_block(info, 0, 10)
    with Sender(address, info) as sender, Receiver(address) as receiver:
        sender.send(Block(block.data, block.times, (Marker(block.times[4], "go"),)))
        times = receiver.samples(10).times
        (marker,) = wait_for(lambda: receiver.markers)
    assert times.tolist() == (block.times + 5000).tolist()
    assert marker.time == times[4]


@pytest.mark.skipif(os.name == "nt", reason="Windows does not list a process's sockets")
def test_subscribers_are_dropped_before_an_outlet_is_destroyed_and_get_no_extra_sample():
    info, address, other_address = plain_info(), new_address("lsl"), new_address("lsl")
    with (
        Sender(address, info) as sender,
        Sender(other_address, info) as other,
        Receiver(address) as receiver,
        Receiver(other_address) as bystander,
    ):
        sender.send(counting_block(info, 0, 5))
        other.wait_for_subscriber()
        receiver.samples(5)
        drop_subscribers(sender.sink._outlet)
        wait_for(lambda: receiver.ends)
        other.send(counting_block(info, 0, 5))
        assert len(bystander.samples(5)) == receiver.n_times == 5
        assert not bystander.ends


def test_marking_a_channel_bad_keeps_the_id_by_which_viewers_reconnect():
    address, info, ids = new_address("lsl"), plain_info(), set()
    for bad in (False, True):
        with Sender(address, replace(info, channels=(replace(info.channels[0], bad=bad),))) as sender:
            ids.add(sender.sink._outlet.get_info().source_id())
    assert len(ids) == 1


@pytest.mark.parametrize("role", ["markers", *slow("samples")])
def test_a_mistyped_name_gets_one_hint_and_is_still_waited_for(role, monkeypatch, caplog):
    monkeypatch.setattr(lsl_hint, "_DELAY", 0.0)
    live = new_address("lsl")
    typed = f"lsl://{live.removeprefix('lsl://').upper()}"
    seen = pylsl.ContinuousResolver()  # handed to the hint once it knows the stream, however long that takes
    monkeypatch.setattr(pylsl, "ContinuousResolver", lambda: seen)
    receiver = Receiver(typed if role == "samples" else new_address("zmq"))
    if role == "markers":
        receiver.source = WithMarkers(receiver.source, parse_address(typed))
    with Sender(live, plain_info()):
        wait_for(lambda: live in [f"lsl://{found.name()}" for found in seen.results()])
        with receiver:
            wait_for(lambda: f"Did you mean {live}?" in caplog.text)
            assert not receiver.infos
            if role == "samples":
                with Sender(typed, plain_info()):
                    wait_for(lambda: receiver.infos)
    assert caplog.text.count("In reach: ") == 1


def test_int64_where_pylsl_refuses_it(monkeypatch):
    monkeypatch.setattr(lsl, "_HAS_INT64", False)
    address, info = new_address("lsl"), plain_info(dtype="int64")
    with Sender(address, info) as sender, Receiver(address) as receiver:
        sender.send(counting_block(info, 2**50, 3, epoch=-(2**50) / 1000))
        received = receiver.samples(3).data
    assert received.dtype == "float64" and received[0].tolist() == [2**50, 2**50 + 1, 2**50 + 2]
    with pytest.raises(UserError, match="64-bit integers"):
        lsl.connect(pylsl.StreamInfo("wide", "MEG", 1, 100, "int64", "wide"))

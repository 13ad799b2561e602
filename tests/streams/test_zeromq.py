import os
import socket
import sys
import time
from contextlib import closing

import numpy as np
import pytest
import zmq
from support.streams import Receiver, Sender, counting_block, new_address, plain_info, wait_for

from rtdssp.errors import UserError
from rtdssp.streams import wire
from rtdssp.streams.address import parse_address
from rtdssp.streams.clock import now
from rtdssp.streams.curve import load_keys, make_keys
from rtdssp.streams.limits import MAX_MESSAGE_BYTES
from rtdssp.streams.markers import WithMarkers
from rtdssp.streams.model import Marker
from rtdssp.streams.zeromq import ZmqSink

INFO = plain_info()


class BareSender:
    """Sends whatever frames it is given."""

    def __init__(self, publisher):
        self.socket = publisher

    def greet(self, host=None):
        while (topic := self.socket.recv()) != b"\x01":
            if topic == b"\x01info":
                self.socket.send(wire.encode_info("r", INFO, host or socket.gethostname()))

    def data(self, start, n_times, epoch=100.0):
        block = counting_block(INFO, start, n_times, epoch)
        self.socket.send(wire.encode_data("r", start, block.data, block.times, block.times[-1]))


@pytest.fixture
def pair():
    address = new_address("zmq")
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher, Receiver(address) as receiver:
        publisher.linger, publisher.rcvtimeo, publisher.xpub_verbose = 0, 30_000, 1
        publisher.bind(address)
        yield BareSender(publisher), receiver


def test_malformed_messages_are_counted_and_dropped(pair):
    sender, receiver = pair
    sender.greet()
    sender.data(0, 2)
    for frames in ([b""], [b"\x80\x04junk"], [b"data {}\n"], [b"data", b"{}"]):
        sender.socket.send_multipart(frames)
    sender.data(2, 2)
    assert receiver.samples(4).data[0].tolist() == [0, 1, 2, 3]
    assert receiver.source.n_malformed == 4


def test_the_subscription_outlives_an_oversized_message(pair, caplog):
    sender, receiver = pair
    sender.greet()
    sender.data(0, 2)
    receiver.samples(2)
    sender.socket.send(bytes(MAX_MESSAGE_BYTES + 1))
    sender.greet()
    sender.data(2, 2)
    assert receiver.samples(4).data[0].tolist() == [0, 1, 2, 3]
    assert receiver.source.n_malformed == 1
    assert not receiver.ends and len(receiver.infos) == 1 and "over the limit of 32 MiB" in caplog.text


def test_the_index_reveals_one_lost_sample(pair):
    sender, receiver = pair
    sender.greet()
    sender.data(50, 2)
    sender.data(53, 2)
    receiver.samples(4)
    assert [block.gap for block in receiver.blocks] == [None, 1]


def test_another_hosts_times_are_put_on_our_clock_with_their_markers(pair):
    sender, receiver = pair
    sender.greet(host="elsewhere")
    before = now()
    sender.data(0, 10, epoch=1.7e9)
    sender.socket.send(wire.encode_marker("r", Marker(1.7e9 + 0.004, "go")))
    (marker,) = wait_for(lambda: receiver.markers)
    times = receiver.samples(10).times
    assert before <= times[-1] <= now()
    assert marker.time == pytest.approx(times[4], abs=1e-6)


def test_a_stalled_subscriber_costs_the_others_nothing():
    info, address = plain_info(64), new_address("zmq")
    with zmq.Context() as context, context.socket(zmq.SUB) as stalled, Sender(address, info) as sender:
        stalled.rcvhwm, stalled.linger = 1, 0
        stalled.subscribe(b"data")
        stalled.connect(address)
        sender.wait_for_subscriber()
        with Receiver(address) as receiver:
            wait_for(
                lambda: sender.sink.tick() or sender.send(counting_block(info, 0, 1)) or receiver.n_times
            )
            for start in range(1, 400_000, 40_000):  # 100 MB, more than the queues hold
                sender.send(counting_block(info, start, 40_000))
                wait_for(lambda last=start + 39_999: receiver.blocks[-1].data[0, -1] == last)
        assert all(block.gap is None for block in receiver.blocks)


def test_curve_admits_the_allowed_key_and_no_other(tmp_path, caplog):
    sender_key, friend, stranger = (
        make_keys(tmp_path / name, False) for name in ("sender", "friend", "stranger")
    )
    assert os.name == "nt" or friend[1].stat().st_mode & 0o077 == 0
    address = new_address("zmq")
    with (
        Sender(address, INFO, load_keys(sender_key[1], None, [friend[0]])) as sender,
        Receiver(address, load_keys(friend[1], sender_key[0], [])) as allowed,
        Receiver(address, load_keys(stranger[1], sender_key[0], [])) as refused,
        Receiver(address) as keyless,
    ):
        wait_for(lambda: "key is not allowed" in caplog.text and caplog.text.count("do the keys match") >= 2)
        sender.send(counting_block(INFO, 0, 5))
        np.testing.assert_array_equal(allowed.samples(5).data[0], np.arange(5))
    assert refused.events == keyless.events == []
    assert refused.source.n_malformed == 0


def test_keys_that_would_protect_nothing_are_refused(tmp_path):
    public, secret = make_keys(tmp_path / "a", False)
    with pytest.raises(UserError, match="protects nothing"):
        load_keys(secret, None, [])
    with pytest.raises(UserError, match="no secret key"):
        load_keys(public, public, [])
    with pytest.raises(UserError, match="--overwrite"):
        make_keys(tmp_path / "a", False)


@pytest.mark.skipif(not zmq.has("ipc"), reason="this system has no ipc://")
def test_ipc_works_and_takes_over_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # socket paths must be short
    (tmp_path / "notes").write_text("keep")
    with Sender("ipc://meg", INFO) as sender, Receiver("ipc://meg") as receiver:
        for endpoint in ("ipc://meg", "ipc://notes"):
            with pytest.raises(UserError, match="in use"):
                ZmqSink(endpoint)
        sender.send(counting_block(INFO, 0, 5))
        assert len(receiver.samples(5)) == 5
    assert (tmp_path / "notes").read_text() == "keep"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a connection's bytes")
def test_a_message_that_never_ends_is_cut_off():
    address, frame = new_address("zmq"), b"\x03" + (2**20).to_bytes(8, "big") + bytes(2**20)  # more follows
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
    ready = b"\x04\x19\x05READY\x0bSocket-Type\0\0\0\x03PUB"
    # A ZeroMQ socket would send nothing until the last frame, so this speaks the protocol itself.
    with (
        socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]))) as server,
        Receiver(address) as receiver,
    ):
        with server.accept()[0] as connection, pytest.raises(ConnectionError):
            connection.sendall(greeting + ready)
            for _ in range(1000):
                connection.sendall(frame)
                time.sleep(0.001)  # gigabit Ethernet is slower still
        wait_for(lambda: receiver.source.n_malformed)


def test_marker_stream_outlives_bad_messages():
    address = new_address("zmq")
    with zmq.Context() as context, closing(context.socket(zmq.XPUB)) as publisher:
        publisher.bind(address)
        publisher.rcvtimeo, publisher.xpub_verbose = 30_000, 1
        receiver = Receiver(new_address("zmq"))
        receiver.source = source = WithMarkers(receiver.source, parse_address(address))
        with receiver:
            publisher.recv()
            publisher.send_multipart([b"mark", wire.encode_end("r", 0)])
            publisher.send(b"mark" + bytes(MAX_MESSAGE_BYTES))
            while publisher.recv()[0] != 1:  # until it subscribes again
                pass
            publisher.send(b"mark {}\n")
            wait_for(lambda: source.n_malformed == 3)

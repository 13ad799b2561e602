"""Writing to a buffer that another program hosts."""

import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.buffer import PUT_DAT, PUT_HDR, Buffer, Reader
from support.streams import Receiver, Sender, counting_block, free_port, new_address, plain_info, wait_for

from rtdssp.errors import UserError
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_sink, open_source
from rtdssp.streams.model import Marker

INFO = plain_info(sfreq=1017.25001)  # which a header rounds


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.writer._RETRY", 0.01)
    monkeypatch.setattr("rtdssp.streams.fieldtrip.writer._LINGER", 0.5)
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._LONGEST_BLOCK", 0.1)


def writing_to(buffer):
    return Sender(buffer.address.replace("ft:", "ft+write:"), INFO)


def block(start, n_times):
    """It has one marker, which names its sample."""
    samples = counting_block(INFO, start, n_times)
    return replace(samples, markers=(Marker(samples.times[2], f"at/{start + 2}"),))


def held(buffer, n_times, n_events):
    """Return the number of each sample, and assert that each marker is on its own."""
    with Reader(buffer.address) as reader:
        wait_for(lambda: (header := reader.header()) and header[0][1:3] == (n_times, n_events))
        numbers = reader.samples(0, n_times - 1)[:, 0].tolist()
        assert all(
            numbers[at] == value for kind, value, at, _ in reader.events(0, n_events - 1) if kind == "at"
        )
    return numbers


def test_samples_events_and_gaps_arrive_and_closing_waits_for_the_last():
    with Buffer(free_port()) as buffer, Receiver(buffer.address) as receiver:
        with writing_to(buffer) as sender:
            sender.send(block(0, 10))
            receiver.samples(10)
            sender.send(replace(block(15, 200_000), gap=5))
        assert held(buffer, 200_010, 3) == [*range(10), *range(15, 200_015)]
        receiver.samples(200_010)
    assert receiver.infos[0].names == INFO.names and [b.gap for b in receiver.blocks if b.gap] == [5]


def test_a_connection_that_is_lost_before_the_answer_neither_loses_nor_repeats_samples():
    def cut_off_once(command, reply):
        if buffer.requests.count((PUT_DAT,)) == 2 and command == PUT_DAT:
            raise ConnectionError
        return reply

    with Buffer(free_port()) as buffer, writing_to(buffer) as sender:
        buffer.tamper = cut_off_once
        for k in range(3):
            sender.send(block(10 * k, 10))
            assert held(buffer, 10 * k + 10, k + 1) == list(range(10 * k + 10))
    assert buffer.requests.count((PUT_HDR,)) == 1


def test_a_buffer_that_is_restarted_gets_the_header_again_and_events_by_its_own_count(caplog):
    with Buffer(port := free_port()) as buffer:
        sender = writing_to(buffer)
        sender.send(block(0, 10))
        held(buffer, 10, 1)
    with sender:
        sender.send(block(10, 10))
        wait_for(lambda: "NOT WRITING" in caplog.text)
        with Buffer(port) as buffer:
            assert held(buffer, 10, 1) == list(range(10, 20))


def test_a_buffer_that_hangs_delays_no_write_and_is_told_what_it_missed(monkeypatch):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.ring._MOST_SAMPLES", 100)
    released = threading.Event()
    with Buffer(free_port()) as buffer, writing_to(buffer) as sender:
        buffer.tamper = lambda command, reply: reply if command != PUT_DAT or released.wait() else b""
        sender.send(block(0, 10))
        wait_for(lambda: (PUT_DAT,) in buffer.requests)
        sender.send(*(block(start, 10) for start in range(10, 1000, 10)))
        released.set()
        assert held(buffer, 60, 7) == [*range(10), *range(950, 1000)]
        with Reader(buffer.address) as reader:
            assert reader.events(1, 1) == [("rtdssp/missing", 940, 10, 0)]


def test_a_run_that_another_program_has_begun_is_not_overwritten(caplog):
    with Buffer(free_port()) as buffer, writing_to(buffer) as sender:
        sender.send(block(0, 10))
        held(buffer, 10, 1)
        with buffer.lock:
            buffer.put_header(5, 100.0, "f4")
            buffer.put_samples(np.ones((4, 5)))
        sender.send(block(10, 10))
        wait_for(lambda: "another program has put its own header" in caplog.text)
        with Reader(buffer.address) as reader:
            assert reader.header()[0][:2] == (5, 4)


def test_a_buffer_that_is_absent_or_read_only_is_explained(caplog):
    address = new_address("ft")
    writing = parse_address(address.replace("ft:", "ft+write:"))
    with pytest.raises(UserError, match=r"no buffer answers.*Start it first"):
        open_sink(writing)
    with pytest.raises(UserError, match=f"To read that buffer, use {address}"):
        open_source(writing)
    with closing(open_sink(parse_address(address))), Sender(str(writing), INFO):
        wait_for(lambda: "read-only" in caplog.text)


@pytest.mark.parametrize("host", ["localhost", "127.0.0.2", "127.1"])
def test_the_scanners_own_buffer_is_never_written_to(host):
    with pytest.raises(UserError, match="would overwrite the input"):
        RunSettings.parse({"in": "ft://1972", "out": f"ft+write://{host}"})

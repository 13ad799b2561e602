"""Reading a buffer through all that goes wrong with one."""

import struct
from itertools import pairwise

import numpy as np
import pytest
from support.buffer import GET_DAT, GET_EVT, GET_HDR, WAIT_DAT, Buffer, names_chunk
from support.streams import Receiver, free_port, wait_for

from rtdssp.errors import UserError
from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_source
from rtdssp.streams.fieldtrip.timeline import Timeline


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._LONGEST_BLOCK", 0.1)


@pytest.fixture
def buffer():
    with Buffer(free_port(), ring=1000) as made:
        made.put_header(3, 1000.0, "f4", {1: names_chunk("abc")})
        yield made


def counting(start, stop, n_channels=3):
    return np.repeat(np.arange(start, stop)[:, None], n_channels, axis=1)


def numbers(receiver, n_times):
    return receiver.samples(n_times).data[0].tolist()


def send(buffer, receiver, start, stop):
    expected = receiver.n_times + stop - start
    buffer.put_samples(counting(start, stop))
    wait_for(lambda: receiver.n_times >= expected)


def test_samples_are_evenly_timed_however_they_arrive_and_events_become_markers(buffer):
    with Receiver(buffer.address) as receiver:
        for start, stop in ((0, 1), (1, 400), (400, 410)):
            send(buffer, receiver, start, stop)
        buffer.put_event("UPPT001", np.array(3, "<i4"), 7)
        buffer.put_event("stimulus", np.array([2.0, 0.5]), 405, duration=20)
        buffer.put_event("note", "eyes über", 500)
        wait_for(lambda: len(receiver.markers) == 3)
        block = receiver.samples(410)
    assert receiver.infos[0].names == ["a", "b", "c"] and block.data[2].tolist() == list(range(410))
    np.testing.assert_allclose(np.diff(block.times), 0.001, rtol=1e-6)
    assert receiver.texts == ["UPPT001/3", "stimulus/2,0.5", "note/eyes über"]
    assert [m.time - block.times[0] for m in receiver.markers] == pytest.approx([0.007, 0.405, 0.5])
    assert receiver.markers[1].duration == 0.02


def test_it_waits_for_the_server_and_then_for_its_header_and_says_so_once(caplog):
    port = free_port()
    with Receiver(f"ft://{port}") as receiver:
        wait_for(lambda: "no buffer answers" in caplog.text)
        with Buffer(port) as buffer:
            wait_for(lambda: len(buffer.requests) > 2)
            with buffer.lock:  # however long the run is by now, it is known to be new
                buffer.put_header(3, 1.0, "f4")
                buffer.put_samples(counting(0, 50))
            assert numbers(receiver, 50) == list(range(50))
    assert caplog.text.count("no buffer answers") == caplog.text.count("no header yet") == 1


def test_what_an_old_run_has_left_in_the_buffer_is_not_read(buffer):
    buffer.put_header(3, 1000.0, "f4", first=60_000)
    buffer.put_samples(counting(0, 100))
    buffer.put_event("old", "patient", 60_050)
    with Receiver(buffer.address) as receiver:
        receiver.wait_until_subscribed()
        send(buffer, receiver, 100, 110)
    assert numbers(receiver, 10) == list(range(100, 110)) and not receiver.markers


@pytest.mark.parametrize("n_lost", [0, 1, 2345])
def test_an_overflow_loses_only_what_was_overwritten_and_is_counted_exactly(buffer, n_lost):
    with Receiver(buffer.address) as receiver:
        send(buffer, receiver, 0, 10)
        buffer.put_samples(counting(10, 1010 + n_lost))
        whole = receiver.samples(1010)
    assert whole.data[0].tolist() == [*range(10), *range(10 + n_lost, 1010 + n_lost)]
    assert [block.gap for block in receiver.blocks] == [None, n_lost or None] and not receiver.ends
    np.testing.assert_allclose(whole.times - whole.times[0], whole.data[0] / 1000, atol=1e-6)


def test_events_that_were_overwritten_are_counted(buffer):
    with Receiver(buffer.address) as receiver:
        send(buffer, receiver, 0, 10)
        with buffer.lock:
            for number in range(130):
                buffer.put_event("e", str(number), 5)
        wait_for(lambda: len(receiver.markers) == 101)
    assert receiver.texts == ["rtdssp/lost 30 events", *(f"e/{number}" for number in range(30, 130))]


@pytest.mark.parametrize("n_new", [5, 20, 300])
@pytest.mark.parametrize("names", ["abc", "xyz", "wxyz"])
def test_an_unannounced_header_begins_a_new_run_even_when_it_has_passed_the_old_count(buffer, names, n_new):
    with Receiver(buffer.address) as receiver:
        send(buffer, receiver, 0, 20)
        with buffer.lock:
            buffer.put_header(len(names), 1000.0, "f4", {1: names_chunk(names)})
            buffer.put_samples(counting(1000, 1000 + n_new, len(names)))
        wait_for(lambda: len(receiver.infos) == 2 or len(buffer.requests) > 8)
        buffer.put_samples(counting(1000 + n_new, 1400, len(names)))
        wait_for(lambda: receiver.n_times == 420)
    assert [info.names for info in receiver.infos] == [list("abc"), list(names)] and len(receiver.ends) == 1
    assert np.hstack([block.data[0] for block in receiver.blocks]).tolist() == [
        *range(20),
        *range(1000, 1400),
    ]
    assert (np.diff(np.hstack([block.times for block in receiver.blocks])) > 0).all()


def test_a_dropped_connection_loses_nothing_and_a_restarted_server_is_a_new_run():
    port = free_port()
    with Receiver(f"ft://localhost:{port}") as receiver:
        for first in (0, 100):
            with Buffer(port) as buffer:
                buffer.put_header(3, 1000.0, "f4")
                send(buffer, receiver, first, first + 50)
                buffer.drop_clients()
                send(buffer, receiver, first + 50, first + 100)
                assert len(receiver.ends) == first // 100
            wait_for(lambda: len(receiver.ends) == 1 + first // 100)  # noqa: B023
    assert numbers(receiver, 200) == list(range(200)) and len(receiver.infos) == 2


FAULTS = {
    "oversized": lambda reply: reply[:4] + struct.pack("<I", 2**32 - 1),
    "another protocol": lambda reply: b"HTTP/1.1 400 Bad Request\r\n\r\n",
    "short of its count": lambda reply: reply[:4] + struct.pack("<I", len(reply) - 12) + reply[8:-4],
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("command", [GET_DAT, WAIT_DAT, GET_EVT])
def test_a_malformed_reply_is_reported_and_costs_no_sample(buffer, caplog, fault, command):
    def tamper(asked, reply):
        return FAULTS[fault](reply) if asked == command and not receiver.source.n_malformed else reply

    with Receiver(buffer.address) as receiver:
        send(buffer, receiver, 0, 10)
        buffer.tamper = tamper
        buffer.put_event("e", "text", 5)
        send(buffer, receiver, 10, 20)
        wait_for(lambda: receiver.source.n_malformed)
        send(buffer, receiver, 20, 30)
    assert numbers(receiver, 30) == list(range(30)) and caplog.text.count("dropped a malformed reply") == 1


def test_a_server_that_never_answers_is_given_up(buffer, monkeypatch):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.client._PATIENCE", 0.3)
    with Receiver(buffer.address) as receiver:
        send(buffer, receiver, 0, 10)
        buffer.tamper = lambda command, reply: b""
        wait_for(lambda: receiver.ends)
        buffer.tamper = lambda command, reply: reply
        send(buffer, receiver, 10, 20)
    assert numbers(receiver, 20) == list(range(20))


def test_no_request_begins_where_the_reference_server_reads_out_of_bounds(buffer):
    def misplaced(first):
        return first - int(np.float32(first) / np.float32(600_000)) * 600_000 < 0

    assert misplaced(16_799_999)
    buffer.put_header(3, 1000.0, "f4", first=16_799_900)
    with Receiver(buffer.address) as receiver:
        receiver.wait_until_subscribed()
        for start, stop in ((0, 99), (99, 100), (100, 101), (101, 150)):
            send(buffer, receiver, start, stop)
    assert numbers(receiver, 150) == list(range(150))
    assert not any(misplaced(request[1]) for request in buffer.requests if request[0] == GET_DAT)


def test_no_request_begins_where_the_count_of_the_rings_turns_is_rounded_down(buffer):
    ring = 2**29 // (4 * 350)

    def misplaced(first):
        return not 0 <= first - int(np.float32(first) / np.float32(ring)) * ring <= ring

    assert misplaced(69_409_700) and 69_409_700 % ring == 1
    buffer.put_header(350, 1000.0, "f4", first=69_409_500)
    with Receiver(buffer.address) as receiver:
        receiver.wait_until_subscribed()
        for start, stop in pairwise([0, *range(195, 205), 250]):
            buffer.put_samples(counting(start, stop, 350))
            assert numbers(receiver, stop) == list(range(stop))
    assert not any(misplaced(request[1]) for request in buffer.requests if request[0] == GET_DAT)


def test_stated_gains_make_counts_physical(buffer):
    buffer.put_header(3, 1000.0, "i2", {3: np.array([1e-15, -2e-15, 1.0]).tobytes(), 99: b"unknown"})
    with Receiver(buffer.address) as receiver:
        send(buffer, receiver, 0, 10)
    assert receiver.samples(10).data[:, 5].tolist() == [5 * 1e-15, 5 * -2e-15, 5.0]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ((3, 1000.0, "i4", {1: names_chunk("abc")}), "integer counts and no gains"),
        ((3, 1000.0, "i4", {3: bytes(16)}), "gains are not one number for each"),
        ((3, 1000.0, "f4", {1: names_chunk("ab")}), "not one name for each of its 3"),
        ((3, 1000.0, "i4", {7: b"MEG42RS"}), "RES4 is damaged"),
        ((3, 1000.0, "f4", {8: b"\x64\0\0\0"}), "FIF header is damaged"),
        ((100_000, 1000.0, "f4"), "100000 channels"),
        ((3, 0.0, "f4"), "gives a sampling rate of 0"),
        ((3, -1.0, "f4"), "sampled at -1 Hz"),
    ],
)
def test_a_header_that_cannot_be_used_is_explained(buffer, header, message):
    buffer.put_header(*header)
    with pytest.raises(UserError, match=f"{buffer.address}: .*{message}"):
        next(open_source(parse_address(buffer.address)).events())


def test_a_bad_header_after_a_good_one_is_reported_once_and_outlived(buffer, caplog):
    with Receiver(buffer.address) as receiver:
        send(buffer, receiver, 0, 10)
        buffer.put_header(3, 1000.0, "i4")
        wait_for(lambda: "no gains" in caplog.text)
        n_asked = buffer.requests.count((GET_HDR,))
        wait_for(lambda: buffer.requests.count((GET_HDR,)) > n_asked)
        buffer.put_header(3, 1000.0, "f4")
        send(buffer, receiver, 10, 20)
    assert numbers(receiver, 20) == list(range(20)) and caplog.text.count("no gains") == 1


@pytest.mark.parametrize("drift", [-100e-6, 100e-6])
def test_timestamps_follow_a_drifting_clock_through_jitter_without_a_step(drift):
    delays = np.random.default_rng(0).exponential(0.005, 6000)
    timeline, times = Timeline(1000.0, 99, 0.099 + 0.02, 0, -np.inf), []
    for stop, delay in zip(range(100, 600_001, 100), delays, strict=True):
        timeline.observe(stop - 1, (stop - 1) / 1000 * (1 + drift) + delay)
        times.append(timeline.times(stop - 100, stop))
    times = np.hstack(times)
    assert abs(times[-1] - 599.999 * (1 + drift)) < 0.002
    np.testing.assert_allclose(np.diff(times), 0.001, rtol=6e-4)

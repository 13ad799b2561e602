"""ctf2ft drops a packet: the buffer's count closes up, and its events' numbers do not."""

import numpy as np
import pytest
from support.bridges import ctf2ft
from support.buffer import Buffer
from support.scanners import ctf_dataset
from support.streams import Receiver, free_port, wait_for

ONSETS = np.arange(50, 1200, 80)  # one in each packet, so a late event would land on the next pulse
DROPPED = (240, 720, 800)
ALL, TRIGGER, CLOCK = range(75), 0, 65


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._LONGEST_BLOCK", 0.1)


def bridge(folder, flags="RE", without=None):
    """The first sensor counts the samples, and every pulse has the same code."""
    dataset = ctf_dataset(folder, 1200, clock=True)
    counts = np.memmap(dataset / "simulated.meg4", ">i4", offset=8, shape=(len(ALL), 1200))
    counts[TRIGGER], counts[4] = np.isin(np.arange(1200) // 10, ONSETS // 10) * 3, np.arange(1200)
    counts.flush()
    return ctf2ft(dataset, 3, flags, [row for row in ALL if row != without])


def received(receiver, n_times):
    """Return the acquisition's number of each marker's sample, and of each gap's with its length."""
    whole = receiver.samples(n_times)
    sensor = whole.data[receiver.infos[0].names.index("MLC11")]
    numbers = np.rint(sensor / (sensor[1] - sensor[0])).astype(int)
    rows = [np.abs(whole.times - marker.time).argmin() for marker in receiver.markers]
    np.testing.assert_allclose(whole.times[rows], [marker.time for marker in receiver.markers], atol=1e-4)
    starts = np.cumsum([0, *map(len, receiver.blocks)])
    gaps = {numbers[k]: block.gap for k, block in zip(starts, receiver.blocks, strict=False) if block.gap}
    return numbers[rows].tolist(), gaps


def kept(first=0):
    return [onset for onset in ONSETS if onset >= first and onset // 80 * 80 not in DROPPED]


def send_in_step(run, buffer, receiver, first=0):
    for start in range(first, 1200, 80):
        expected = receiver.n_times + 80 * (start not in DROPPED)
        with buffer.lock:
            run.send(buffer, dropped=DROPPED, first=start, stop=start + 80)
        wait_for(lambda: receiver.n_times == expected)  # noqa: B023
    wait_for(lambda: len(receiver.markers) == len(kept(first)))


@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize(("flags", "without"), [("RE", None), ("RE", TRIGGER), ("REG", None)])
def test_the_clock_shows_each_gap_and_every_event_is_on_its_pulse(tmp_path, flags, without, at_once):
    run = bridge(tmp_path, flags, without)
    with Buffer(free_port()) as buffer, Receiver(buffer.address) as receiver:
        with buffer.lock:
            run.begin(buffer)
            if at_once:
                run.send(buffer, dropped=DROPPED)
        if not at_once:
            send_in_step(run, buffer, receiver)
        wait_for(lambda: len(receiver.markers) == len(kept()))
        onsets, gaps = received(receiver, 960)
    # In single precision the clock has steps of 2 ms.
    assert onsets == kept() and gaps == pytest.approx({320: 80, 880: 160}, abs=1 if "G" in flags else 0)


def test_without_the_clock_the_next_event_shows_the_loss(tmp_path):
    run = bridge(tmp_path, without=CLOCK)
    with Buffer(free_port()) as buffer, Receiver(buffer.address) as receiver:
        run.begin(buffer)
        send_in_step(run, buffer, receiver)
        assert received(receiver, 960) == (kept(), {320: 80, 880: 160})


def test_a_loss_before_we_joined_is_no_gap_and_shifts_no_event(tmp_path, monkeypatch):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._YOUNG", 0.1)
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._COIL_PATIENCE", 0.0)
    run = bridge(tmp_path)
    with Buffer(free_port()) as buffer:
        run.begin(buffer)
        run.send(buffer, dropped=DROPPED, stop=400)
        with Receiver(buffer.address) as receiver:
            receiver.wait_until_subscribed()
            send_in_step(run, buffer, receiver, first=400)
            assert received(receiver, 640) == (kept(400), {880: 160})


def test_another_programs_event_keeps_the_buffers_number(tmp_path):
    run = bridge(tmp_path, "R")
    with Buffer(free_port()) as buffer, Receiver(buffer.address) as receiver:
        run.begin(buffer)
        run.send(buffer, dropped=DROPPED)
        buffer.put_event("stimulus", "face", 400)
        wait_for(lambda: receiver.markers)
        assert received(receiver, 960)[0] == [480]

"""Markers among timestamps that jitter, in each place where a time becomes a sample."""

from contextlib import closing
from dataclasses import replace

import mne
import numpy as np
import pytest
from support.buffer import Reader
from support.streams import counting_block, new_address, plain_info

from rtdssp.averaging.epochs import LATENESS, Epocher, EpochWindow
from rtdssp.recordings.sinks import whole_file
from rtdssp.streams.address import parse_address
from rtdssp.streams.clock import ClockMap
from rtdssp.streams.endpoints import open_sink
from rtdssp.streams.fitted_clock import FittedClock
from rtdssp.streams.model import Marker

INFO, N_TIMES = plain_info(1), 80_000
#: A crystal that is 200 ppm slow, a pause of 2 s halfway, and each chunk of 20 ms stamped up to 8 ms off.
TRUE = 100 + np.arange(N_TIMES) * 1.0002e-3 + 2 * (np.arange(N_TIMES) >= 40_000)
STAMPS = TRUE + np.repeat(np.random.default_rng(0).uniform(-0.008, 0.008, N_TIMES // 20), 20)
EVENTS = np.r_[10_000:39_000:997, 50_000:79_000:997]


def blocks(size, stamps=TRUE):
    """The markers have their ``stamps``, and come with their samples."""
    for start in range(0, N_TIMES, size):
        markers = tuple(Marker(stamps[k], "go") for k in EVENTS if start <= k < start + size)
        yield replace(counting_block(INFO, start, size), times=STAMPS[start : start + size], markers=markers)


def in_fif(blocks, folder):
    with whole_file(folder / "out_raw.fif") as sink:
        sink.open(INFO)
        for block in blocks:
            sink.write(block)
    return 1000 * mne.read_annotations(folder / "out_raw.fif").onset


def in_trials(blocks, folder):
    epocher, trials = Epocher(EpochWindow.of(1000.0, (0.0, 0.1), None), 1, LATENESS), []
    for block in blocks:
        epocher.push(block.data, block.times, block.data[0, 0] == 40_000)
        for marker in block.markers:
            epocher.add_marker(marker.time, marker.text)
        trials += epocher.take()
    return [trial.data[0, 0] for trial in trials]


def in_buffer(blocks, folder):
    with closing(open_sink(parse_address(address := new_address("ft")))) as sink, Reader(address) as reader:
        sink.open(INFO)
        for block in blocks:
            sink.write(block)
        return [event[2] for event in reader.events()]


@pytest.mark.parametrize("size", [20, 500])
@pytest.mark.parametrize("placed", [in_fif, in_trials, in_buffer])
def test_markers_are_within_a_sample_although_stamps_are_eight_off(placed, size, tmp_path):
    np.testing.assert_allclose(placed(blocks(size), tmp_path), EVENTS, atol=1, rtol=0)


@pytest.mark.parametrize("placed", [in_fif, in_buffer])
def test_a_marker_made_from_a_samples_stamp_is_on_that_sample(placed, tmp_path):
    np.testing.assert_allclose(placed(blocks(500, STAMPS), tmp_path), EVENTS, atol=0.01, rtol=0)


def test_trials_do_not_depend_on_the_chunks(tmp_path):
    assert in_trials(blocks(8), tmp_path) == in_trials(blocks(1000), tmp_path)


def test_exact_stamps_are_not_fitted_even_if_they_glide_or_lose_a_few_samples():
    clock, gliding = FittedClock(40e3), ClockMap()
    numbers = np.delete(np.arange(400_100), slice(200_000, 200_100))
    for k, times in enumerate(np.split(numbers / 40e3, 1000)):
        gliding.target = 0.01 * (k // 7 % 2)
        clock.extend(gliding.apply(times, 40e3))
    assert clock.sample_at(6.0, ahead=True) is None

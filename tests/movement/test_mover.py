"""What is done to the samples themselves: the fade between corrections, and the tones' notch."""

import numpy as np
import pytest

from rtdssp.movement.mover import Mover
from rtdssp.movement.notch import Notch

N_CHANNELS, N_STEP = 20, 50
GOOD = np.ones(N_CHANNELS, bool)
TONES = (293.0, 307.0, 314.0, 321.0)


def through(mover, corrections, data, size=N_STEP):
    pieces = []
    for correction, step in zip(corrections, np.hsplit(data, len(corrections)), strict=True):
        mover.begin_step(correction, GOOD, forget=False)
        pieces += [mover.process(step[:, start : start + size]) for start in range(0, N_STEP, size)]
    return np.hstack(pieces)


def new_mover():
    return Mover(np.ones(N_CHANNELS), N_STEP, None)


def corrections(count):
    return list(0.1 * np.random.default_rng(0).standard_normal((count, N_CHANNELS, N_CHANNELS), np.float32))


def test_a_new_correction_fades_in_over_one_step():
    """The field is a tone at half the rate, so its size can be read at every sample and its mean is zero."""
    data = np.tile([1.0, -1.0], (N_CHANNELS, 2 * N_STEP))
    doubling = np.eye(N_CHANNELS, dtype=np.float32)
    gain = through(new_mover(), [None, None, doubling, doubling], data)[0] / data[0]
    assert (gain[: 2 * N_STEP] == 1).all()
    np.testing.assert_allclose(gain[2 * N_STEP : 3 * N_STEP], 1 + np.arange(1, N_STEP + 1) / N_STEP)
    np.testing.assert_allclose(gain[3 * N_STEP :], 2)


def test_skipped_samples_get_the_latest_correction_however_many_they_are():
    data, mover = np.tile([1.0, -1.0], (N_CHANNELS, 2 * N_STEP)), new_mover()
    through(mover, [None, None, None, np.eye(N_CHANNELS, dtype=np.float32)], data)
    np.testing.assert_allclose(mover.as_it_stands().process(data), 2 * data)


def test_offsets_are_not_moved():
    rng = np.random.default_rng(1)
    data, offsets = rng.standard_normal((N_CHANNELS, 6 * N_STEP)), 1e4 * rng.standard_normal((N_CHANNELS, 1))
    plain, shifted = (through(new_mover(), corrections(6), each) for each in (data, data + offsets))
    np.testing.assert_allclose(shifted - offsets, plain, atol=1e-6)
    assert (plain - data).std() > 0.1


@pytest.mark.parametrize("size", [1, 7])
def test_moved_and_notched_samples_do_not_depend_on_chunking(size):
    data = np.random.default_rng(1).standard_normal((N_CHANNELS, 4 * N_STEP)).astype(np.float32)
    data[3, 60:70], data[:, 110:120] = np.nan, 0
    whole, cut = (through(new_mover(), corrections(4), data, each) for each in (N_STEP, size))
    np.testing.assert_array_equal(cut, whole)
    notch = Notch(TONES, 1000.0)
    cut = np.hstack([notch.process(data[:, start : start + size]) for start in range(0, 4 * N_STEP, size)])
    np.testing.assert_array_equal(cut, Notch(TONES, 1000.0).process(data))


@pytest.mark.parametrize(
    "apply", [lambda x: through(new_mover(), corrections(4), x), lambda x: Notch(TONES, 1000.0).process(x)]
)
def test_a_dropout_and_a_nan_stay_where_they_are(apply):
    data = 100 + np.random.default_rng(1).standard_normal((N_CHANNELS, 4 * N_STEP))
    data[3, 60:70], data[:, 110:120] = np.nan, 0
    out = apply(data)
    np.testing.assert_array_equal(np.isnan(out), np.isnan(data))
    np.testing.assert_array_equal(out == 0, data == 0)
    assert np.nanmax(abs(out - data)) < 5


def test_the_notch_takes_the_tones_and_leaves_the_brains_rhythms_and_the_offsets():
    times = np.arange(1000) / 1000
    brain = 1e3 + np.sin(2 * np.pi * np.outer([3, 10, 40, 70], times))
    tones = 20 * np.sin(2 * np.pi * np.outer(TONES, times)).sum(axis=0)
    assert abs(Notch(TONES, 1000.0).process(brain + tones) - brain)[:, 400:].max() < 0.05
    assert abs(Notch(TONES, 1000.0).process(brain) - brain).max() < 0.1  # and it begins with no step

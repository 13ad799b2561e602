import tracemalloc

import numpy as np
from scipy.signal import welch

from rtdssp.report.summary import Statistics


def gathered(data, size):
    statistics = Statistics(len(data), data.shape[1], 100.0)
    for start in range(0, data.shape[1], size):
        statistics.add(data[:, start : start + size])
    return statistics


def test_statistics_in_pieces_equal_those_of_the_whole():
    data = 1e9 + np.random.default_rng(0).standard_normal((3, 2400))
    statistics = gathered(data, 37)
    centred = data - data.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(statistics.rms(), data.std(axis=1), rtol=1e-6)
    np.testing.assert_allclose(statistics.peaks(), np.abs(centred).reshape(3, 600, 4).max(axis=2), atol=1e-5)
    frequencies, density = welch(centred, 100.0, nperseg=200)
    np.testing.assert_allclose(statistics.spectrum()[0], frequencies[1:-1])
    np.testing.assert_allclose(statistics.spectrum()[1], np.sqrt(density[:, 1:-1]), rtol=1e-4)


def test_a_lost_sample_adds_no_step():
    data = np.full((1, 100), 5.0)
    data[0, 48:53] = np.nan
    assert gathered(data, 10).peaks().max() == 0


def test_memory_does_not_grow_with_the_recording():
    peaks = []
    for n_times in (2000, 2000, 40_000):
        data = np.ones((20, n_times))
        tracemalloc.start()
        gathered(data, 500)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]

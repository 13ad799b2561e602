"""Time courses of sources."""

import numpy as np
from numpy.random import Generator

from rtdssp.arrays import FloatArray


def _shaped_noise(rng: Generator, count: int, n_times: int, amplitude: FloatArray) -> FloatArray:
    """Return ``count`` Gaussian series of unit variance with the given ``rfft`` amplitude spectrum."""
    series = np.fft.irfft(np.fft.rfft(rng.standard_normal((count, n_times))) * amplitude, n_times)
    return series / max(series.std(), 1e-300)


def band_noise(rng: Generator, count: int, times: FloatArray, centre: float, width: float) -> FloatArray:
    """Return noise in a Gaussian band, in hertz."""
    n_times = 2 * len(times)  # twice the length, so that the end does not wrap to the start
    frequencies = np.fft.rfftfreq(n_times, times[1] - times[0])
    amplitude = 1e-9 + np.exp(-0.5 * ((frequencies - centre) / width) ** 2)
    return _shaped_noise(rng, count, n_times, amplitude)[:, : len(times)]


def pink_noise(rng: Generator, count: int, times: FloatArray) -> FloatArray:
    """Return noise whose power falls as 1/f between 0.5 and 80 Hz, and faster above."""
    frequencies = np.fft.rfftfreq(len(times), times[1] - times[0])
    amplitude = 1 / np.sqrt(np.maximum(frequencies, 0.5) * (1 + (frequencies / 80) ** 2))
    return _shaped_noise(rng, count, len(times), amplitude)


def cycles(rng: Generator, times: FloatArray, rate: float) -> FloatArray:
    """Return the running count of a body rhythm whose rate wanders by a tenth."""
    wander = 1 + 0.1 * band_noise(rng, 1, times, 0.0, 0.1)[0]
    return rng.random() + np.cumsum(rate * wander) * (times[1] - times[0])


def spike_wave(times: FloatArray) -> FloatArray:
    """Return an epileptic spike of height about 1 at time 0, with its slow wave."""
    return np.exp(-0.5 * (times / 0.012) ** 2) - 0.3 * np.exp(-0.5 * ((times - 0.12) / 0.05) ** 2)

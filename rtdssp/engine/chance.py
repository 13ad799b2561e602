"""Signal that goes with the interference because their time courses match by chance.

A pattern is fitted to its time course, so it takes along whatever signal matches that course. Over many
seconds that is next to nothing. Over the first moments of a new source it can be all of it, and no spatial
measure such as ``kept`` shows it.
"""

import numpy as np
from scipy.fft import dct, idct

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.refit import smoothed


def chance_losses(courses: FloatArray, period: float, seen: FloatArray | None = None) -> FloatArray:
    """Return, for each moment, the share of a brain's signal that a fit to ``courses`` is expected to take.

    ``courses`` (n_times, rank) are orthonormal over all the data that the patterns were fitted to. The brain
    has a 1/f spectrum in a band, whose geometric middle has a ``period`` of so many samples. A rhythm can
    lose more, so the spectrum that is ``seen`` in the cleaned data is tried too.
    """
    n_times, reach = len(courses), tuning.BRAIN_BAND**0.5
    frequencies = np.arange(n_times) * period / (2 * n_times) * reach  # over the band's lower edge
    in_band = (frequencies >= 1) & (frequencies <= tuning.BRAIN_BAND)
    transformed, losses = dct(courses, axis=0, norm="ortho"), np.zeros(n_times)
    for spectrum in [1 / np.maximum(frequencies, 1)] + ([] if seen is None else [seen]):
        weights = n_times * in_band * spectrum / (spectrum[in_band].sum() + TINY)
        matching = idct(weights[:, None] * transformed, axis=0, norm="ortho")
        losses = np.maximum(losses, smoothed((matching * courses).sum(axis=1), min(period, n_times)))
    return losses


def spectrum_of(signal: FloatArray) -> FloatArray:
    """Return the summed power of ``signal`` (n_times, n_courses) at each frequency of its cosine series."""
    return np.asarray((dct(signal, axis=0, norm="ortho") ** 2).sum(axis=1))


def typical_period(spectrum: FloatArray, noise: float) -> float:
    """Return the geometric mean of the periods that stand above ``noise`` in ``spectrum``, in samples.

    It stands in for the brain's where the sampling rate is not known.
    """
    periods, power = 2 * len(spectrum) / np.arange(1, len(spectrum)), np.maximum(spectrum[1:] - noise, 0)
    return float(np.exp(np.average(np.log(periods), weights=power + TINY)))

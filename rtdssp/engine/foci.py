"""Foci: signal components that one dipole explains, such as spikes and seizures."""

import numpy as np
from scipy.fft import dct

from rtdssp.arrays import TINY, BoolArray, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.background import Background
from rtdssp.engine.components import Components, complement
from rtdssp.kernels.subspace import jacobi_svd, orthonormal


def split_foci(
    signal: FloatArray, strong: Components, means: FloatArray, mean_time: float | None, background: Background
) -> tuple[FloatArray, FloatArray]:
    """Split the orthonormal mixtures ``signal`` into the foci and the rest, if there is interference.

    Each of the short ``means`` lasts ``mean_time`` seconds, if the sampling rate is known.
    """
    if not 0 < len(signal) < len(strong):
        return signal[:0], signal
    patterns = strong.patterns * background.subspace.healthy
    turns, amplitudes, _ = jacobi_svd(signal @ patterns)
    axes, is_focus = turns @ signal, amplitudes**2 > tuning.LEAST_FITTED * background.energy
    is_focus[is_focus] = background.subspace.dipole_leak(axes[is_focus] @ patterns, tuning.DIPOLE_FIT) > 0
    if is_focus.any() and mean_time and len(means) >= tuning.SETTLED:
        is_focus[is_focus] = ~_is_fast(means @ (axes[is_focus] @ strong.filters).T, mean_time)
    if not is_focus.any():
        return signal[:0], signal
    return _untangled(axes[is_focus], complement(signal), patterns, background), axes[~is_focus]


def _is_fast(courses: FloatArray, step: float) -> BoolArray:
    """Tell which time courses have too much of their unit variance above the band of spikes and seizures.

    On a sparse array, a dipole can explain a pattern of the mains or of a stimulator too. It can also explain
    one of breathing, but the brain's slow waves look the same, and a high-pass can still remove it later.
    """
    hertz = np.arange(len(courses)) / (2 * len(courses) * step)
    slow = dct(courses, axis=0, norm="ortho")[hertz <= tuning.FAST_CORNER]
    return np.asarray((slow**2).sum(axis=0) < tuning.SLOW_SHARE * len(courses))


def _untangled(
    foci: FloatArray, interference: FloatArray, patterns: FloatArray, background: Background
) -> FloatArray:
    """Return ``foci`` with the part of them that the sorting has left in weak ``interference``.

    The sorting takes the mixture with the least leak for the focus. That is off by about the focus's own
    outside amplitude over the interference's. Another guess is that the interference's patterns hold none of
    the focus's, which is off by about their amplitude over the focus's. Each guess is weighted by the
    inverse of its variance.
    """
    gram, outside = patterns @ patterns.T, background.subspace.outside.gram(patterns)
    energies = (foci @ gram * foci).sum(axis=1)
    leaked = np.maximum((foci @ outside * foci).sum(axis=1) - background.chance_outside, 0)
    shared = foci @ gram @ interference.T / energies[:, None]
    own = interference @ gram @ interference.T - (shared.T * energies) @ shared
    # Both sides are multiplied by the first guess's variance, which may be zero.
    first = (leaked * energies)[:, None, None] * np.eye(len(interference)) + TINY
    second = own @ interference @ outside @ interference.T
    shifts = np.linalg.pinv(first + second) @ first @ shared[..., None]
    return orthonormal(foci + shifts[..., 0] @ interference)

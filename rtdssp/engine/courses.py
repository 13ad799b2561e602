"""Removing gently, with all the data known: giving back the noise and signal that a fit takes along."""

from itertools import pairwise

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import uniform_filter1d

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.model import Model
from rtdssp.kernels.subspace import whitener

_REFITS = 3  # rounds of weighting: each finds more of the signal that the last fit took along
_LEAST_WEIGHT = 0.3  # of the signal's mean power: quieter moments and frequencies get no more weight
_N_BANDS = 16
_SURPRISE = 16.0  # times its expected energy, at which what the quiet filters read is a spike
_STRETCHES = 40  # a burst's power is smoothed over this fraction of the data
_BURST = 3.0  # interference is a burst if its power, while it is on, is this many times its mean


def smoothed(power: FloatArray, width: float) -> FloatArray:
    return np.maximum(uniform_filter1d(power, 2 * int(width / 2) + 1, axis=0), 0)


def refitted(removed: Components, samples: FloatArray, readers: FloatArray, model: Model) -> Components:
    """Return ``removed`` with patterns that are fitted at the moments and frequencies with little signal.

    Least squares takes with each time course whatever signal matches it by chance. In a second of data that
    can be most of a spike. ``readers`` are filters for the strongest signals.
    """
    removed = removed.principal()
    courses, read = np.hsplit(samples @ np.vstack([removed.filters, readers]).T, [len(removed)])
    width = len(samples) ** 0.5
    powers = smoothed(dct(courses, axis=0, norm="ortho") ** 2, width / 2) + TINY
    # Where a course is only its filter's noise, it says nothing about its pattern.
    trust = np.maximum(1 - tuning.SILENT * removed.filters**2 @ model.noise / powers, 0) + tuning.FLOOR
    mixing = removed.patterns @ readers.T
    for _ in range(_REFITS):
        signal = read - courses @ mixing
        in_time = np.sqrt(_weights(signal, width))
        by_frequency = _weights(dct(signal * in_time, axis=0, norm="ortho"), width / 4) * trust  # for rhythms
        weighted = in_time * idct(
            by_frequency * dct(courses * in_time, axis=0, norm="ortho"), axis=0, norm="ortho"
        )
        weighted -= weighted.mean(axis=0)
        fit = np.linalg.pinv(weighted.T @ courses)
        mixing = fit @ (weighted.T @ read)
    return Components(fit @ (weighted.T @ samples), removed.filters)


def _weights(signal: FloatArray, width: float) -> FloatArray:
    power = smoothed((signal**2).sum(axis=1, keepdims=True), width)
    return 1 / (power / (power.mean() + TINY) + _LEAST_WEIGHT)


def denoised(removed: Components, spared: FloatArray, samples: FloatArray, model: Model) -> FloatArray:
    """Return the time courses (n_times, rank) of ``removed``, with as little else as can be, band by band.

    Two things give the rest away. A quieter filter, less ours, reads the same noise and signal without any
    interference. And where a source has no power, as above a magnet's few hertz, the course is only that.
    """
    rank, n_times, weights = len(removed), len(samples), model.form.weights
    quiet = model.readers(removed.patterns, spared, tuning.QUIET).filters
    filters = np.vstack([removed.filters, quiet - removed.filters])
    courses = samples @ np.vstack([filters, removed.blind(model.spectrum_filters(removed))]).T
    spectra, powers = np.split(dct(courses, axis=0, norm="ortho"), [2 * rank], axis=1)
    powers = powers**2 / ((powers**2).mean(axis=0) + TINY)
    signal, noise = tuning.CAUTION * model.brain_in(filters), model.noise_in(filters)
    stages, expected = np.zeros((2, n_times, rank)), np.zeros((rank, rank))
    edges = np.unique(np.geomspace(min(tuning.SAMPLES_EACH * rank, n_times), n_times, _N_BANDS).astype(int))
    for band in (slice(*ends) for ends in pairwise([0, *edges[:-1], n_times])):
        background = signal * powers[band, :-1].mean() + noise * powers[band, -1].mean()
        root = whitener(background[rank:, rank:])
        shared = background[:rank, rank:] @ root.T
        stages[0, band] = spectra[band, rank:] @ (shared @ root).T
        rest, own = spectra[band, :rank] - stages[0, band], background[:rank, :rank] - shared @ shared.T
        root = whitener(own)
        seen, turns = np.linalg.eigh(root @ rest.T @ rest @ root.T / len(rest))
        stages[1, band] = rest @ (
            root.T @ (turns / np.maximum(seen - tuning.SILENT + 1, 1)) @ turns.T @ root @ own
        )
        expected += shared @ shared.T * len(rest) / n_times
    first, second = idct(stages, axis=1, norm="ortho")
    overlaps = (removed.patterns * weights) @ removed.patterns.T
    surprise = (first @ overlaps * first).sum(axis=1) / (_SURPRISE * np.vdot(overlaps, expected) + TINY)
    return courses[:, :rank] - first / (1 + smoothed(surprise, 3)[:, None] ** 4) - second


def burst_envelope(removed: Components, samples: FloatArray) -> FloatArray | None:
    """Return the interference's smoothed power, if it is a brief burst."""
    courses = from_rest(samples @ removed.filters.T)
    power = (courses @ (removed.patterns @ removed.patterns.T) * courses).sum(axis=1)
    envelope = smoothed(power, len(samples) / _STRETCHES)
    return envelope if envelope @ envelope > _BURST * envelope.mean() * envelope.sum() else None


def gated(removed: Components, samples: FloatArray, model: Model) -> tuple[Components, FloatArray]:
    """Return the same filter, and each component's gain over time: zero where it reads only background."""
    silences, turns = np.linalg.eigh(model.silence(removed.filters))
    removed = removed.mix(turns.T)
    power = smoothed(from_rest(samples @ removed.filters.T) ** 2, len(samples) / _STRETCHES)
    return removed, np.maximum(1 - 2 * silences / (power + TINY), 0)


def from_rest(courses: FloatArray) -> FloatArray:
    return courses - np.median(courses, axis=0)

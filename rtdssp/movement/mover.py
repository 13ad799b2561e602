"""Applying one correction after another to a stream of samples, with no step between them."""

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.kernels.jit import kernel
from rtdssp.movement import STEP

_MEMORY = 5.0  # seconds over which a channel's offset is averaged
_ALONE = 0.8  # of a sample's energy. No field in the head puts so much into one channel, but a fault does.
_NONE = np.zeros((0, 0), np.float32)


class Mover:
    """Call ``begin_step`` every ``n_step`` samples. How the samples between are cut changes no bit.

    A correction is a float32 matrix, or None. A SQUID's offset is no field, and a changing matrix would turn
    it into a large, slow wave. So only each channel's deviation from its running mean is moved.
    """

    def __init__(self, weights: FloatArray, n_step: int, first: np.ndarray | None) -> None:
        self._weights, self._n_step = weights, n_step
        self._old = self._new = _NONE if first is None else first
        self._levels: FloatArray | None = None  # at the step's start and at its end
        self._sum = np.zeros(len(weights))  # of this step's samples
        self._position = self._first = self._n_steps = 0
        self._good = np.ones(len(weights), bool)

    def begin_step(self, correction: np.ndarray | None, good: BoolArray, forget: bool) -> None:
        """Fade to ``correction``. With ``forget``, the offsets are taken from the last step alone."""
        self._old, self._new = self._new, _NONE if correction is None else correction
        if self._levels is not None and self._position > self._first:
            self._n_steps = 1 if forget else self._n_steps + 1
            share = np.where(good & self._good, max(1 / self._n_steps, STEP / _MEMORY), 1.0)
            level, mean = self._levels[1], self._sum / (self._position - self._first)
            later = level + share * (mean - level)
            self._levels = np.array([np.where(self._good, level, later), later])
        self._good, self._position = good, 0
        self.skip(0)

    def skip(self, n_times: int) -> None:
        self._position = self._first = self._position + n_times
        self._sum[:] = 0

    def mark_gap(self) -> None:
        """The offsets may be new."""
        self._levels, self._n_steps = None, 0
        self.skip(0)

    def process(self, chunk: np.ndarray) -> np.ndarray:
        """Return ``chunk`` (n_channels, n_times) at the destination. It must end within the step."""
        samples = np.array(chunk.T, float, order="C")
        if self._levels is None:
            self._levels = np.nan_to_num(samples[[0, 0]], posinf=0, neginf=0)
        matrices = self._old, self._new, self._old is not self._new
        _move(
            samples,
            self._position,
            self._n_step,
            self._levels,
            self._sum,
            self._weights,
            self._good,
            *matrices,
        )
        self._position += len(samples)
        return samples.astype(chunk.dtype, copy=False).T

    def as_it_stands(self) -> "Mover":
        """Return a copy for another thread, which keeps the latest correction and offsets for any length."""
        copy = Mover(self._weights, 1, self._new)
        copy._levels, copy._good = None if self._levels is None else self._levels[[1, 1]], self._good
        return copy


@kernel
def _move(
    samples: FloatArray,
    position: int,
    n_step: int,
    levels: FloatArray,
    total: FloatArray,
    weights: FloatArray,
    good: BoolArray,
    old: np.ndarray,
    new: np.ndarray,
    fades: bool,
) -> None:
    """Correct ``samples`` in place, and add them to ``total``. NaN and a dropout's zeros stay as they are."""
    n_times, n_channels = samples.shape
    deviations, is_live = np.zeros(samples.shape, np.float32), np.zeros(n_times, np.bool_)
    for t in range(n_times):
        share, energy, is_live[t] = (position + t + 1) / n_step, 0.0, samples[t].any()
        for c in range(n_channels):
            level = levels[0, c] + share * (levels[1, c] - levels[0, c])
            value = samples[t, c] if is_live[t] and np.isfinite(samples[t, c]) else level
            total[c] += value
            deviations[t, c] = (value - level) * weights[c] * good[c]
            energy += np.float64(deviations[t, c]) ** 2
        for c in range(n_channels):
            if np.float64(deviations[t, c]) ** 2 > _ALONE * energy:
                deviations[t, c] = 0
    for k in range(2 if fades else 1):
        matrix = old if k else new
        for c in range(len(matrix)):  # each row is fetched once for all the samples
            for t in range(n_times):
                change = np.float32(0)
                for other in range(n_channels):
                    change += matrix[c, other] * deviations[t, other]
                share = (position + t + 1) / n_step if fades else 1.0
                samples[t, c] += is_live[t] * (1 - share if k else share) * change / weights[c]

"""Applying one correction after another to a stream of samples, with no step between them."""

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.movement import STEP

_MEMORY = 5.0  # seconds over which a channel's offset is averaged
_ALONE = 0.8  # of a sample's energy. No field in the head puts so much into one channel, but a fault does.


class Mover:
    """Call ``begin_step`` every ``n_step`` samples. How the samples between are cut changes no bit.

    A SQUID's offset is no field, and a changing matrix would turn it into a large, slow wave. So only each
    channel's deviation from its running mean is moved.
    """

    def __init__(self, weights: FloatArray, n_step: int, first: FloatArray | None) -> None:
        self._weights, self._shares = weights, (np.arange(n_step)[:, None] + 1) / n_step
        self._old = self._new = first  # corrections; None is none
        self._levels: tuple[FloatArray, FloatArray] | None = None  # at the step's start and at its end
        self._seen = np.zeros((n_step, len(weights)))  # this step's samples
        self._position = self._first = self._n_steps = 0
        self._good = np.ones(len(weights), bool)

    def begin_step(self, correction: FloatArray | None, good: BoolArray, forget: bool) -> None:
        """Fade to ``correction``. With ``forget``, the offsets are taken from the last step alone."""
        self._old, self._new = self._new, correction
        if self._levels is not None and self._position > self._first:
            self._n_steps = 1 if forget else self._n_steps + 1
            share = np.where(good & self._good, max(1 / self._n_steps, STEP / _MEMORY), 1.0)
            level, mean = self._levels[1], self._seen[self._first : self._position].mean(axis=0)
            later = level + share * (mean - level)
            self._levels = np.where(self._good, level, later), later
        self._good, self._position, self._first = good, 0, 0

    def skip(self, n_times: int) -> None:
        self._position = self._first = self._position + n_times

    def mark_gap(self) -> None:
        """The offsets may be new."""
        self._levels, self._n_steps, self._first = None, 0, self._position

    def process(self, chunk: np.ndarray) -> np.ndarray:
        """Return ``chunk`` (n_channels, n_times) at the destination. It must end within the step."""
        here = slice(self._position, self._position + chunk.shape[1])
        samples, shares, self._position = chunk.T, self._shares[here], here.stop
        if self._levels is None:
            self._levels = (np.nan_to_num(samples[0].astype(float), posinf=0, neginf=0),) * 2
        levels = self._levels[0] + shares * (self._levels[1] - self._levels[0])
        measured = is_measured(samples)
        self._seen[here] = seen = np.where(measured, samples, levels)
        if self._old is self._new is None:
            return chunk
        deviations = self._weighted(seen - levels)
        change = _times(self._new, deviations)
        if self._old is not self._new:
            change = shares * change + (1 - shares) * _times(self._old, deviations)
        return (samples + change * measured / self._weights).astype(chunk.dtype, copy=False).T

    def as_it_stands(self) -> "Mover":
        """Return a copy whose ``held`` another thread may call."""
        copy = Mover(self._weights, 1, self._new)
        copy._levels, copy._good = self._levels, self._good
        return copy

    def held(self, chunk: np.ndarray) -> np.ndarray:
        """Move any number of samples with the latest correction and offsets."""
        if self._levels is None:
            return chunk
        deviations = self._weighted(np.where(is_measured(chunk.T), chunk.T - self._levels[1], 0))
        return (chunk.T + _times(self._new, deviations) / self._weights).astype(chunk.dtype).T

    def _weighted(self, deviations: FloatArray) -> FloatArray:
        weighted = np.ascontiguousarray(deviations * (self._weights * self._good))
        energies = weighted**2
        weighted[energies > _ALONE * energies.sum(axis=1, keepdims=True)] = 0
        return weighted


def is_measured(samples: np.ndarray) -> BoolArray:
    """In a dropout every channel is zero."""
    return np.isfinite(samples) & samples.any(axis=1, keepdims=True)


def _times(matrix: FloatArray | None, samples: FloatArray) -> FloatArray | float:
    """One product for each sample, since BLAS rounds a block's product by the block's length."""
    return 0.0 if matrix is None else (matrix @ samples.astype(matrix.dtype)[:, :, None])[:, :, 0]

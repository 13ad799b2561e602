"""Signal or interference? The judgement of strong components by how much of them lies outside."""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.subspace import jacobi_svd, product, whitener
from rtdssp.methods.background import Background
from rtdssp.methods.components import Components

_HEAD_MARGIN = 1.6  # on the worst source's leak, for a head that is out of place
_GAIN_ERRORS = (0.02, 0.15)  # the least and the most calibration error that is allowed for
_LEAK_MARGIN = 2.5  # on the leak seen in the ongoing brain activity
_CHANCE_MARGIN = 2.0
_STRAY = 0.55  # the share of that activity's whole leak that one component may gather
_HYSTERESIS = 0.3


class Judge:
    """Leaks and their limits come in pairs, for the wide and the narrow outside."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._outside = outside = background.subspace.outside
        self.geometric_leak = _HEAD_MARGIN * outside.worst_leak
        self.least_calibration_leak, self._most = (error**2 * outside.white_leak for error in _GAIN_ERRORS)
        self.usual_leak = np.zeros(2)
        self._chance = np.zeros(2)

    @property
    def calibration_leak(self) -> FloatArray:
        """The leak that this array's errors of gain and position may give any source."""
        return np.minimum(np.maximum(_LEAK_MARGIN * self.usual_leak, self.least_calibration_leak), self._most)

    def observe(self, responses: FloatArray, strong: Components, independent: float) -> None:
        """Measure the leak of the ongoing brain activity, as an upper bound.

        On real systems it is ten to a hundred times what the lead field predicts. ``responses`` is the
        product of the subspace's healthy ``broad_patterns`` with the covariance of ``independent`` samples.
        """
        background, subspace = self._background, self._background.subspace
        self._chance = background.outside_noise / independent
        filters = subspace.broad_patterns * subspace.healthy
        responses = (responses - (filters @ strong.patterns.T) @ strong.patterns) * subspace.healthy
        patterns = whitener(filters @ responses.T) @ (responses - filters * background.noise)
        outside = np.array([np.vdot(product(patterns, metric), patterns) for metric in self._outside.metrics])
        by_chance = self._chance * len(patterns)
        leak = (np.maximum(outside - by_chance, 0) + 0.15 * by_chance) / (
            np.vdot(patterns, patterns) + 1e-300
        )
        self.usual_leak = np.minimum(leak, self._most)

    def signal_in(self, strong: Components, removed: Components) -> FloatArray:
        """Return orthonormal mixtures of the strong time courses that sources can explain.

        ``removed`` is what was judged to be interference last time.
        """
        healthy = self._background.subspace.healthy
        signal = np.eye(len(strong))
        for level, metric in enumerate(self._outside.metrics):
            if not len(signal):
                break
            patterns = (signal @ strong.patterns) * healthy
            root = whitener(patterns @ patterns.T)
            stray = _STRAY * self.usual_leak[level] * self._background.signal * healthy.sum()
            excused = (_CHANCE_MARGIN * self._chance[level] + stray) * (root @ root.T)
            # The mixtures with the most and the least leak. The offset makes the matrix definite.
            offset = np.trace(excused)
            outside = root @ (product(patterns, metric) @ patterns.T) @ root.T
            turns, leaks, _ = jacobi_svd(outside - excused + offset * np.eye(len(root)))
            mixtures, leaks = turns @ root, leaks - offset
            kept = mixtures[leaks < self._limit(level, mixtures, mixtures @ patterns, leaks, removed)]
            signal = whitener(kept @ kept.T) @ kept @ signal
        return signal

    def _limit(
        self, level: int, mixtures: FloatArray, patterns: FloatArray, leaks: FloatArray, removed: Components
    ) -> FloatArray:
        """Return the leak up to which each mixture, whose pattern is of unit length, counts as signal.

        What is as small as the brain's own activity gets every margin. The larger a component, the less
        likely it is a brain and the more it spoils, so in the end it must look like one particular source.
        """
        energy = 1 / np.einsum("ij,ij->i", mixtures, mixtures)
        size = energy / self._background.rest
        least, most = self.least_calibration_leak[level], self.calibration_leak[level]
        worst, widest = self._outside.worst_leak[level], self.geometric_leak[level]
        geometry = np.full(len(size), widest)
        doubtful = np.flatnonzero((size > 0.5) & (leaks > 0.2 * worst) & (leaks < widest + most))
        if len(doubtful):
            overlaps = product(self._outside.leaky_sources[level], patterns[doubtful].T.copy())
            tight = np.clip(2 * (overlaps**2).max(axis=0), 0.3 * worst, widest)
            geometry[doubtful] *= (tight / widest) ** _ramp(size[doubtful], 0.5, 20)
        calibration = most * (least / most) ** _ramp(size, 10, 300)
        if level:  # the narrow outside has little room for error, which only a large component justifies
            geometry /= np.minimum(size, 1) ** 2
        # A verdict that flipped from one refresh to the next would be worse than either.
        removed_before = ((patterns @ removed.filters.T) ** 2).sum(axis=1) * energy
        return (geometry + calibration) * (1 - _HYSTERESIS * np.minimum(removed_before, 1))


def _ramp(size: FloatArray, start: float, end: float) -> FloatArray:
    """Rise from 0 to 1 between two sizes, on a logarithmic scale."""
    return np.clip(np.log(size / start) / np.log(end / start), 0, 1)

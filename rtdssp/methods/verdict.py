"""Signal or interference? The judgement of strong components by how much of them lies outside."""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.covariance import symmetric_product
from rtdssp.kernels.projection import HEAD_LEAK, LEAST_LEAK, MOST_LEAK, allowed_leak
from rtdssp.kernels.subspace import jacobi_svd, whitener
from rtdssp.methods.background import Background
from rtdssp.methods.components import Components

_GAIN_ERRORS = (0.02, 0.15)  # the least and the most calibration error that is allowed for
_TYPICAL_GAIN_ERROR = 0.04
_LEAK_MARGIN = 2.5  # on the leak seen in the ongoing brain activity
_BEYOND_BRAIN = 1500.0  # sustained energy over the brain's; a seizure stays under 400
_HYSTERESIS = 0.3


class Judge:
    """Leaks and their limits come in pairs, for the wide and the narrow outside."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._outside = outside = background.subspace.outside
        self.least_calibration_leak, self._most = (error**2 * outside.white_leak for error in _GAIN_ERRORS)
        self.usual_leak = np.zeros(2)
        self._chance = np.zeros(2)
        self._brain_is_seen = False
        self._strong_signal = 0.0  # the energy of the strong components that last were plainly signal

    @property
    def calibration_leak(self) -> FloatArray:
        """The leak that this array's errors of gain and position may give any source."""
        return np.minimum(np.maximum(_LEAK_MARGIN * self.usual_leak, self.least_calibration_leak), self._most)

    def expect_chance(self, independent: float) -> None:
        """Note the outside energy that noise gives a pattern fitted to so many ``independent`` samples."""
        self._chance = self._background.outside_noise / independent

    def observe(self, responses: FloatArray, strong: Components) -> None:
        """Measure the leak of the ongoing brain activity, as an upper bound.

        On real systems it is ten to a hundred times what the lead field predicts. ``responses`` is the
        product of the subspace's healthy ``broad_patterns`` with the covariance.
        """
        background, subspace = self._background, self._background.subspace
        filters = subspace.broad_patterns * subspace.healthy
        responses = (responses - (filters @ strong.patterns.T) @ strong.patterns) * subspace.healthy
        patterns = whitener(filters @ responses.T + background.level * np.eye(len(filters))) @ (
            responses - filters * background.noise
        )
        outside = np.array(
            [np.vdot(symmetric_product(patterns, metric), patterns) for metric in self._outside.metrics]
        )
        by_chance = self._chance * len(patterns)
        # The strong components' own filters leave noise along their patterns, which is no activity.
        span = strong.patterns * subspace.healthy
        span = whitener(span @ span.T) @ span
        activity = np.vdot(patterns, patterns)
        noise = len(patterns) * background.noise[subspace.healthy].mean()
        self._brain_is_seen = bool(
            activity - ((patterns @ span.T) ** 2).sum() > 2 * noise + 10 * by_chance[0]
        )
        # Where there is too little activity to tell, this tends to the leak of a typical array.
        doubt = 0.15 * by_chance + 1e-300
        energy = activity + doubt / (_TYPICAL_GAIN_ERROR**2 * self._outside.white_leak)
        leak = (np.maximum(outside - by_chance, 0) + doubt) / energy
        self.usual_leak = np.minimum(leak, self._most)

    def signal_in(self, strong: Components, removed: Components) -> FloatArray:
        """Return orthonormal mixtures of the strong time courses that sources can explain.

        ``removed`` is what was judged to be interference last time.
        """
        healthy = self._background.subspace.healthy
        signal, plain_signal = np.eye(len(strong)), 0.0
        for level, metric in enumerate(self._outside.metrics):
            if not len(signal):
                break
            patterns = (signal @ strong.patterns) * healthy
            root = whitener(patterns @ patterns.T)
            excused = self._excused(level) * (root @ root.T)
            # The mixtures with the most and the least leak. The offset makes the matrix definite.
            offset = np.trace(excused)
            outside = root @ (symmetric_product(patterns, metric) @ patterns.T) @ root.T
            turns, leaks, _ = jacobi_svd(outside - excused + offset * np.eye(len(root)))
            mixtures, leaks = turns @ root, leaks - offset
            if level == 0:
                plain = np.einsum("ij,jk,ik->i", turns, outside, turns) < self._outside.worst_leak[0] * 0.7
                plain_signal = float((1 / (mixtures[plain] ** 2).sum(axis=1)).sum())
            kept = mixtures[leaks < self._limit(level, mixtures, mixtures @ patterns, leaks, removed)]
            signal = whitener(kept @ kept.T) @ kept @ signal
        self._strong_signal = plain_signal
        if not len(signal):
            return signal
        patterns = strong.patterns * healthy
        gram = patterns @ patterns.T
        turns, energies, _ = jacobi_svd(signal @ gram @ signal.T)
        signal = turns @ signal
        if len(signal) < len(strong):
            signal = _unmixed(signal, energies, gram)
        was_removed = float((((signal[0] @ patterns) @ removed.filters.T) ** 2).sum())
        if self._is_beyond_any_brain(energies, was_removed):
            self._strong_signal = min(plain_signal, float(energies[1:].sum()))
            return signal[1:]
        return signal

    def _excused(self, level: int) -> float:
        """Return the outside energy that one mixture may gather from noise and from many sources' leaks."""
        usual, worst = self.usual_leak[level], self._outside.worst_leak[level]
        activity = self._background.signal * self._background.subspace.healthy.sum()
        # A leak beyond what the source space explains is the array's, and varies widely among sources.
        gathered = 0.55 * usual + 2 * max(usual - 0.3 * worst, 0)
        return float(2 * self._chance[level] + gathered * activity + 0.15 * worst * self._strong_signal)

    def _is_beyond_any_brain(self, energies: FloatArray, was_removed: float) -> bool:
        """Tell whether the largest component dwarfs the brain's other activity, as only a device can.

        It may lie inside the source space all the same. With no other activity there is nothing to go by.
        """
        has_others = len(energies) > 2 or self._brain_is_seen
        others = energies[1:].sum() + self._background.rest
        return bool(has_others and energies[0] > _BEYOND_BRAIN * others / (1 + min(was_removed, 1.0)))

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
        worst = self._outside.worst_leak[level]
        geometry = np.full(len(size), HEAD_LEAK * worst)
        # Only beside plain interference is it likely that mixing has cancelled an interferer's leak.
        wary = ((leaks > MOST_LEAK * worst + most) & (size > 0.1)).any() or len(removed) > 1
        for j in np.flatnonzero((leaks > LEAST_LEAK * worst / 2) & (leaks < MOST_LEAK * worst + most)):
            allowed = allowed_leak(self._outside.shallow_voxels, patterns[j], 1.0) / HEAD_LEAK
            geometry[j] *= allowed ** (1.0 if allowed > 1 else wary * _ramp(size[j], 0.15, 2))
        calibration = most * (least / most) ** _ramp(size, 10, 300)
        if level:  # the narrow outside has little room for error, which only a large component justifies
            geometry /= np.minimum(size, 1) ** 2
        # A verdict that flipped from one refresh to the next would be worse than either.
        removed_before = ((patterns @ removed.filters.T) ** 2).sum(axis=1) * energy
        return (geometry + calibration) * (1 - _HYSTERESIS * np.minimum(removed_before, 1))


def _unmixed(signal: FloatArray, sizes: FloatArray, gram: FloatArray) -> FloatArray:
    """Take the much weaker components out of each mixture, whose pattern has the energy in ``sizes``.

    The least leak is reached by cancelling a source's own leak with whatever is at hand. From a weak
    component that takes much of its time course, and what is then left to remove is mostly the source.
    """
    axes, energies, _ = jacobi_svd(gram)
    signal = (signal @ axes.T) * np.minimum(2 * energies / sizes[:, None], 1) @ axes
    return whitener(signal @ signal.T) @ signal


def _ramp(size: FloatArray, start: float, end: float) -> FloatArray:
    """Rise from 0 to 1 between two sizes, on a logarithmic scale."""
    return np.clip(np.log(size / start) / np.log(end / start), 0, 1)

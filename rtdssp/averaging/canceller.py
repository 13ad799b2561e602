"""Adaptive noise cancelling on a stream: the regression of ``rtdssp.anc``, from a fading covariance."""

from collections.abc import Sequence

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine.components import Components

_MOST_RATE = 1000.0  # a regression needs no more samples a second than this
_REFRESH_TIME = 0.2
_LEAST_STAGE = 16
_SAMPLES_PER_REFERENCE = 10  # with fewer, the references would fit the signal too


class Canceller:
    """Learns each sensor's share of the references: those rows, or else the strongest sensor.

    The rows are ``n_sensors`` sensors, then any other reference channels; ``scale`` gives them one unit.
    """

    def __init__(
        self, scale: FloatArray, n_sensors: int, references: Sequence[int], sfreq: float, window: float
    ) -> None:
        self._scale, self._n_sensors, self._references = scale, n_sensors, np.array(references, np.intp)
        self._stride = max(int(sfreq / _MOST_RATE), 1)
        length = max(round(_REFRESH_TIME * sfreq / self._stride), _LEAST_STAGE)
        self._stage = np.empty((length, len(scale)))
        self._fading = float(np.exp(-length * self._stride / sfreq / window))
        self._n_staged = self._n_samples = 0
        self.reset()

    def reset(self) -> None:
        self._weight = 0.0
        self._is_interrupted = False
        self._mean = np.zeros(len(self._scale))
        self._scatter = np.zeros((len(self._scale),) * 2)

    def interrupt(self) -> None:
        """Note a gap. Offsets may be new after it, and their step is nothing to learn from."""
        self._n_staged, self._is_interrupted = 0, True

    def learn(self, chunk: np.ndarray, good: BoolArray) -> list[tuple[int, Components]]:
        """Return each new filter, with the number of the first sample that it is for."""
        first = -self._n_samples % self._stride
        samples, number = chunk.T[first :: self._stride], self._n_samples + first
        self._n_samples += chunk.shape[1]
        filters = []
        while len(samples):
            count = min(len(samples), len(self._stage) - self._n_staged)
            self._stage[self._n_staged : self._n_staged + count] = samples[:count]
            samples, number = samples[count:], number + count * self._stride
            self._n_staged = (self._n_staged + count) % len(self._stage)
            if not self._n_staged:
                self._absorb()
                filters.append((number, self._regress(good)))
        return filters

    def _absorb(self) -> None:
        stage = np.where(np.isfinite(self._stage), self._stage, self._mean)
        mean, old = stage[0] + (stage - stage[0]).mean(axis=0), self._fading * self._weight
        self._weight = old + len(stage)
        if self._is_interrupted:
            self._mean, self._is_interrupted = mean.copy(), False
        rows = np.vstack([stage - mean, np.sqrt(old * len(stage) / self._weight) * (mean - self._mean)])
        self._scatter = self._fading * self._scatter + rows.T @ rows
        self._mean += (mean - self._mean) * (len(stage) / self._weight)

    def _regress(self, good: BoolArray) -> Components:
        sizes = np.sqrt(self._scatter.diagonal()) * good
        rows = self._references if len(self._references) else np.argmax(sizes * self._scale, keepdims=True)
        rows = rows[sizes[rows] > 0]
        if not 0 < _SAMPLES_PER_REFERENCE * len(rows) <= self._weight:
            return Components.none(len(sizes))
        filters = np.eye(len(sizes))[rows] / sizes[rows, None]
        cross = filters @ self._scatter
        patterns = np.linalg.pinv(cross @ filters.T, 1e-12, hermitian=True) @ cross
        patterns[:, self._n_sensors :] = 0
        return Components(patterns, filters)

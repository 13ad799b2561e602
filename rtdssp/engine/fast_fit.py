"""Patterns fitted mostly to a source's fast changes, where a brain is quietest.

A pattern's error is the chance correlation of its time course with the model. Weighting the slow and
the fast part of the data by the background's power in each is generalised least squares, in two bands.
"""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.model import Model
from rtdssp.engine.window import Memory
from rtdssp.kernels.covariance import high_pass
from rtdssp.kernels.layout import STAGE_LENGTH

_BIAS = 0.06  # of the background's amplitude: the error that a noisy time course may give a pattern
_LEAST_SLOW = 0.02  # weight of the slow samples in the fit, so that they always count


class FastFit:
    def __init__(self, model: Model, sfreq: float, window_length: int) -> None:
        n_channels = len(model.noise)
        self._model, self._window_length = model, window_length
        self._pole, self._low = float(np.exp(-2 * np.pi * tuning.FAST_CORNER / sfreq)), np.zeros(n_channels)
        self.memory = Memory(n_channels)
        # The latest fast samples wait for the next refresh's filters, since they may hold a new source.
        self._pending, self._n_pending = np.zeros((2 * STAGE_LENGTH, n_channels)), 0
        # Earlier ones are summed as seen through the last refresh's.
        self._known = Components.none(n_channels)
        self._responses, self._n_summed = self._known.patterns.copy(), 0
        self._fast_share = 1.0  # of the background's energy

    def add(self, samples: FloatArray) -> None:
        if self._n_pending + len(samples) > len(self._pending):
            self._sum_pending()
        start, self._n_pending = self._n_pending, self._n_pending + len(samples)
        high_pass(samples, 1 - self._pole, np.inf, self._low, self._pending[start : self._n_pending])

    def refitted(self, found: Components, strong: Components, n_samples: int, rate: float) -> Components:
        """Return ``found``, which stands on ``n_samples``, with patterns that heed the fast evidence.

        The background's spectrum moves ``rate`` of the way to what it is now.
        """
        model = self._model
        if model.n_seen and self._n_pending:
            rest = found.residual(self._pending[: self._n_pending][-tuning.N_RECENT :])
            share = min((rest**2).mean(axis=0) @ model.form.weights / (model.energy + model.signal), 1.0)
            self._fast_share += rate * (share - self._fast_share)
        self._remember()
        self._known, self._responses = found, np.zeros(found.patterns.shape)
        self._sum_pending()
        self._remember()
        rows = self._still_known(strong, n_samples)
        if not len(rows) or not len(found):
            return found
        courses, weight = found.filters @ rows.T, n_samples * self._slow_weight()
        gram = courses @ courses.T + weight * np.eye(len(found))
        patterns = np.linalg.solve(gram, courses @ rows + weight * found.patterns)
        return Components(np.where(model.healthy, patterns, found.patterns), found.filters)

    def _still_known(self, strong: Components, n_samples: int) -> FloatArray:
        """Return the remembered rows that ``strong`` explains. Any other would spoil its patterns."""
        rows, model = self.memory.factor, self._model
        rest = strong.residual(rows)
        energies, turns = np.linalg.eigh(rest * model.form.weights @ rest.T)
        rows = turns.T @ rows
        by_chance = model.energy + model.density * ((rows @ strong.filters.T) ** 2).sum(axis=1) / n_samples
        return np.asarray(rows[energies < tuning.PLAINLY * by_chance])

    def _sum_pending(self) -> None:
        fast = self._pending[: self._n_pending]
        self._responses += (fast.T @ (fast @ self._known.filters.T.copy())).T  # the fastest order
        self._n_summed, self._n_pending = self._n_summed + len(fast), 0

    def _remember(self) -> None:
        known, model, count = self._known, self._model, self._n_summed
        if count:
            # Noise in a time course shrinks its pattern, so a large component needs a cleaner one.
            sizes = np.sqrt(known.energies(model.form.weights) / (model.energy + TINY))
            noise = model.noise_in(known.filters).diagonal() * np.maximum(sizes / _BIAS, 1)
            self.memory.absorb(known.filters, self._responses, noise, count, count / self._window_length)
        self._responses[:] = self._n_summed = 0

    def _slow_weight(self) -> float:
        """Return the background's power in a hertz above the corner, over that in one below."""
        width = (1 + self._pole) / 2  # of the fast band, as a share of all frequencies
        slow_density = max(1 - self._fast_share, TINY**0.5) / (1 - width)
        return max(self._fast_share / width / slow_density, _LEAST_SLOW)

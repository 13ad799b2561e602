"""The estimator, which alone decides what is interference: strong components, and the verdict on them."""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components, principal_angles, track
from rtdssp.engine.model import Evidence, Model
from rtdssp.kernels.covariance import symmetric_product

_ABOVE_NOISE = 1.1  # times the largest value that noise gives by chance
_WORTH = 0.001  # of the background's energy: a smaller component is not worth its filter's noise


def verdict(patterns: FloatArray, model: Model, n_samples: int) -> tuple[FloatArray, FloatArray]:
    """Split the time courses of ``patterns`` into orthonormal mixtures: the interference, and the signal.

    The patterns were fitted to ``n_samples``, and so hold some noise and ongoing activity, which leak too.
    """
    form, largest = model.form, model.largest_source
    turns = np.linalg.eigh(form.excess(patterns, largest))[1].T[::-1]
    mixtures = turns @ patterns
    leaks, allowed = form.not_brain.energies(mixtures), form.allowed(mixtures, largest)
    values = leaks - allowed
    noise = (
        1.5 * (model.healthy.sum() ** 0.5 + len(patterns) ** 0.5) ** 2 * model.correlation_time * model.level
    )
    by_chance = (noise + tuning.BY_CHANCE * form.allowance.share * model.density) / n_samples
    # Sources whose fields nearly cancel leave a mixture with all their leak and little else.
    gathered = tuning.GATHERED * np.sort(leaks[values < 0])[:-1].sum()
    is_interference = values > tuning.LEAST_LEAK * model.level + by_chance + gathered
    # The allowance leaves out the source space's last twentieth, so a near miss may yet be one plain focus.
    doubtful = np.flatnonzero(is_interference & (leaks < tuning.NEAR_MISS * allowed))
    if len(doubtful):
        is_interference[doubtful] = model.subspace.likeness(mixtures[doubtful], form.weights) < tuning.FOCUS
    return turns[is_interference], turns[~is_interference]


class Estimator:
    """It follows the covariance's leading components over the background, one step of iteration at a time.

    ``rank`` is a number of components that the user insists on, or None.
    """

    def __init__(self, model: Model, rank: int | None) -> None:
        self._model, self._rank, self._rng = model, rank, np.random.default_rng(0)
        self._tracked = self.strong = self.removed = self.signal = Components.none(len(model.noise))
        #: The patterns of ``signal``, without the background's share.
        self.spared = self._tracked.patterns
        self._n_above = 0

    def start_from(self, patterns: FloatArray) -> None:
        self._tracked = self.removed = Components.through(patterns, self._model.background)
        self._n_above = len(patterns)

    def estimate(self, evidence: Evidence) -> Components:
        """Return the interference, and bring the model up to date."""
        model, start, n_before = self._model, self._start(evidence), len(self.strong)
        shrunk, weak = self._iterate(start, evidence)
        if len(self.strong) > n_before and len(self._tracked) == len(start):
            # After one step a newcomer's pattern still holds noise, which would pass for a leak.
            shrunk, weak = self._iterate(self._tracked.filters, evidence)
        model.measure(evidence, self.strong, self.removed)
        if not model.n_seen:
            return self.removed
        interference, signal = verdict(shrunk, model, evidence.n_samples)
        self.removed, self.signal = self.strong.mix(interference), self.strong.mix(signal)
        self.spared = signal @ shrunk
        model.signal = float(np.linalg.eigvalsh(self.spared * model.form.weights @ self.spared.T)[:-1].sum())
        if self._rank is not None:  # filled up with the strongest of the weak components
            filled = self.removed.join(weak)
            self.removed = filled.pick(np.arange(min(self._rank, len(filled))))
        return self.removed

    def angles(self, products: FloatArray) -> tuple[FloatArray, float]:
        """Return the paper's cosines within what is tracked, and where the cut falls. They decide nothing."""
        form, patterns = self._model.form, self._tracked.patterns
        outside = form.precision(tuning.PLAINLY * tuning.MOST_ACTIVITY)(patterns)
        cosines = principal_angles(products, patterns * form.weights - outside, outside)[0]
        steps = np.concatenate([[1.0], cosines, [0.0]])
        return cosines, float(steps[min(len(self.removed), len(steps) - 2) :][:2].mean())

    def _iterate(self, start: FloatArray, evidence: Evidence) -> tuple[FloatArray, Components]:
        """Return the strong components' patterns without the background's share, and the weak components."""
        model, memory, n_samples = self._model, evidence.memory, evidence.n_samples
        responses = (symmetric_product(start, evidence.products) + start @ memory.T @ memory) / n_samples
        values, self._tracked = track(start, responses, model.background)
        # Sample covariances of noise reach up to this many times its level (Marchenko and Pastur).
        edge = (1 + np.sqrt(model.healthy.sum() * model.correlation_time / n_samples)) ** 2
        # The weakest direction tracked is noise, and tells if the window's was louder than it is now.
        floor = values[-1] / edge if len(values) == len(start) > 2 else tuning.FLOOR * values.max(initial=0.0)
        if not model.n_seen:
            model.level = floor + TINY
        level = max(model.level, floor)
        above = values > _ABOVE_NOISE * level * edge
        # Removing a component takes with it whatever signal it matches by chance, so it must be worth more.
        worth = 3 * model.density / n_samples + _WORTH * model.energy
        is_strong = above & (self._tracked.energies(model.form.weights) > worth)
        rows = np.flatnonzero(is_strong)[: tuning.MAX_RANK]
        self.strong, self._n_above = self._tracked.pick(rows), int(above.sum())
        shrunk = self.strong.patterns * np.sqrt(1 - level / values[rows, None])
        return shrunk, self._tracked.pick(np.flatnonzero(~is_strong))

    def _start(self, evidence: Evidence) -> FloatArray:
        """Return the previous filters, widened for the hints and with spare directions."""
        healthy, hints, extra = self._model.healthy, evidence.hints, len(evidence.hints) + tuning.SPARE
        # A first estimate may have to find many at once.
        count = max(self._n_above, self._rank or 0) if self._model.n_seen else tuning.MAX_RANK
        wanted = min(count, tuning.MAX_RANK) + extra
        most = min(max(evidence.n_samples // tuning.SAMPLES_EACH, extra), int(healthy.sum()) // 2)
        wanted = max(1, min(wanted, most))
        kept = self._tracked.filters[: max(wanted - len(hints), 0)] * healthy
        missing = max(wanted - len(kept) - len(hints), 0)
        noise = self._rng.standard_normal((missing, len(healthy))) * np.sqrt(self._model.noise)
        return np.vstack([kept, self._model.background(np.vstack([hints, noise]))])

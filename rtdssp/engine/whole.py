"""The estimate for data that is all at hand, where later samples may inform earlier ones."""

import numpy as np
from scipy.linalg import eigh

from rtdssp.arrays import TINY, BoolArray, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.background import Background
from rtdssp.engine.chance import chance_losses, spectrum_of, typical_period
from rtdssp.engine.components import Components
from rtdssp.engine.findings import IN_BURST, MIXED, Findings
from rtdssp.engine.paper import PaperEstimator
from rtdssp.engine.refit import refitted
from rtdssp.engine.safeguard import Kept, worth_removing
from rtdssp.engine.untuned import UntunedEstimator
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import Options


class WholeEstimate:
    """The interference in scaled ``samples`` (n_times, n_channels), whose mean is zero.

    The live estimator is run on them all until it has settled. ``n_averaged`` is the number of trials that
    they are the mean of. A short mean has ``mean_length`` samples, and lasts ``mean_time`` if that is known.
    """

    def __init__(
        self,
        samples: FloatArray,
        subspace: SignalSubspace,
        options: Options,
        mean_length: int,
        n_averaged: int = 1,
        mean_time: float | None = None,
    ) -> None:
        self.background = background = Background(subspace, n_averaged)
        self.estimator = estimator = (
            PaperEstimator(background, options)
            if options.given
            else UntunedEstimator(background, options.rank, mean_time)
        )
        n_samples, nothing = len(samples), samples[:0]
        self._products = products = samples.T @ samples
        self.covariance, self._n_samples = products / n_samples, n_samples
        means = samples[: n_samples // mean_length * mean_length]
        means = means.reshape(-1, mean_length, samples.shape[1]).mean(axis=1)
        few, slow = (rows[:: max(1, len(rows) // tuning.N_LEVELS)] for rows in (samples, means))
        slow = slow * np.sqrt(mean_length)
        # Interference that is counted as background at first would raise the bar for itself in every round.
        largest = self.principal(self.covariance, min(tuning.SPARE, n_samples // tuning.LEAST_INTERVAL // 2))
        background.measure_levels(few, slow, largest, largest, 1.0)
        for _ in range(tuning.ROUNDS):
            if isinstance(estimator, PaperEstimator):
                removed = estimator.estimate(products, n_samples)
            else:
                removed = estimator.estimate(products, n_samples, nothing, nothing, means)
            background.measure_levels(few, slow, removed, estimator.strong, 1.0)
        self.removed = removed

    def principal(self, covariance: FloatArray, count: int) -> Components:
        """Return the ``count`` largest principal components, with each channel weighted by its noise."""
        weights, n = self.background.subspace.healthy / np.sqrt(self.background.noise), len(covariance)
        wanted = (max(n - count - 1, 0), n - 1)
        values, vectors = eigh(covariance * np.outer(weights, weights), subset_by_index=wanted)
        values, vectors = values[::-1][:count], vectors.T[::-1][:count]
        is_real = values > n * np.finfo(float).eps * values.max(initial=TINY)
        filters = vectors[is_real] / np.sqrt(values[is_real, None]) * weights
        return Components(filters @ covariance, filters)

    def leading(self) -> tuple[Components, float]:
        """Return the data's leading components (eq. 33), and the energy of the largest that is only noise."""
        background, independent = self.background, self._n_samples / self.background.correlation_time
        leading = self.principal(self.covariance, tuning.MAX_RANK)
        edge = tuning.ABOVE_NOISE * (1 + np.sqrt(len(self.covariance) / independent)) ** 2
        n_above = int((leading.energies(background.subspace.healthy / background.noise) > edge).sum())
        count = max(n_above, min(tuning.LEADING, int(independent / tuning.LEAST_INTERVAL)), len(self.removed))
        leading = leading.pick(np.arange(min(len(leading), count)))
        return leading, float(leading.energies(background.subspace.healthy)[n_above:].max(initial=0.0))

    def angles(self) -> tuple[FloatArray, float]:
        return self.estimator.angles(self._products)

    def guarded(self, removed: Components, duties: FloatArray | float = 1.0) -> tuple[Components, Findings]:
        """Pass ``removed`` through the safeguard, and say what the user must know of the result.

        ``duties`` is the share of the time for which each component of a burst is removed.
        """
        subspace, estimator = self.background.subspace, self.estimator
        is_untuned = isinstance(estimator, UntunedEstimator) and estimator.rank is None
        acting = Components(removed.patterns, removed.filters * np.reshape(duties, (-1, 1)))
        mixtures = np.eye(len(removed))
        if is_untuned:
            left = removed.residual(removed.residual(self.covariance).T).diagonal() @ subspace.healthy
            mixtures = worth_removing(acting, max(float(left), self.background.energy), subspace)
        was_cut_back = len(mixtures) < len(removed) or estimator.was_cut_back
        removed, kept = removed.mix(mixtures), Kept.by(acting.mix(mixtures), subspace, was_cut_back)
        found = Findings((removed.principal().patterns / subspace.scale).T, (), kept)
        if is_untuned:
            found = found.explained(
                estimator.predicted, self.background, IN_BURST if np.ndim(duties) else MIXED
            )
        return removed, found

    def doubtful(self, removed: Components, samples: FloatArray, sfreq: float | None) -> BoolArray:
        """Tell at which samples much of the signal may go with ``removed``, by chance."""
        if not len(removed):
            return np.zeros(len(samples), dtype=bool)
        period, background = tuning.BRAIN_PERIOD * (sfreq or np.inf), self.background
        readers = background.subspace.broad_patterns * background.subspace.healthy
        seen = spectrum_of(samples @ (readers - readers @ removed.patterns.T @ removed.filters).T)
        if 2 * period > len(samples):  # the rate is unknown, or these are no brain's rhythms but a nerve's
            period = typical_period(seen, float((readers**2 @ background.noise).sum()))
        courses = np.linalg.qr(samples @ removed.filters.T)[0]
        return chance_losses(courses, period, seen) > tuning.DOUBTFUL_WHOLE

    def refitted(self, removed: Components, samples: FloatArray) -> Components:
        """Return ``removed`` with patterns that take less of the signal along."""
        if not len(removed):
            return removed
        signals = self.principal(removed.residual(removed.residual(self.covariance).T), tuning.SPARE)
        readers = signals.patterns * self.background.subspace.healthy
        readers /= np.linalg.norm(readers, axis=1, keepdims=True)
        return refitted(removed, samples, readers, self.background.noise)

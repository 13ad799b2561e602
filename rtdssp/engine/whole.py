"""The estimate for data that is all at hand: an array, epochs, an average, or a segment of a file."""

import numpy as np
from scipy.fft import dct

from rtdssp.arrays import TINY, BoolArray, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components, track
from rtdssp.engine.courses import burst_envelope, refitted
from rtdssp.engine.doubts import BRAIN_PERIOD, DOUBTFUL, chance_losses
from rtdssp.engine.estimate import Estimator
from rtdssp.engine.findings import Findings, Kept, left_in
from rtdssp.engine.model import Evidence, Model
from rtdssp.engine.paper import estimator_for
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import LEAST_WINDOW, Options

_ROUNDS = 10  # steps of the estimator
_N_LEVELS = 400  # samples in which the background is measured
_MEAN_LENGTH = 16  # samples in a mean that shows slow noise
_TOGETHER = 0.2
_N_SUMS = 128  # in which what is left is measured


class WholeEstimate:
    """The interference in scaled ``samples`` (n_times, n_channels), whose mean is zero.

    The live estimator is run on them all until it has settled. Only the ``healthy`` channels have a say.
    ``n_averaged`` is the number of trials that the samples are the mean of.
    """

    def __init__(
        self,
        samples: FloatArray,
        subspace: SignalSubspace,
        options: Options,
        healthy: BoolArray,
        n_averaged: int = 1,
    ) -> None:
        self.model = model = Model(subspace, healthy, n_averaged)
        self.estimator, self._options = estimator_for(options, model), options
        length, nothing = int(np.clip(len(samples) // LEAST_WINDOW, 1, _MEAN_LENGTH)), samples[:0]
        blocks = samples[: len(samples) // length * length].reshape(-1, length, len(healthy))
        few, blocks = (rows[_spread(len(rows))] for rows in (samples, blocks))
        self.products = samples.T @ samples
        evidence = Evidence(
            self.products, len(samples), few, blocks.mean(axis=1), length, 1.0, nothing, nothing
        )
        for _ in range(_ROUNDS):
            model.renew(healthy)
            self.removed = self.estimator.estimate(evidence)
        if len(self.removed) and not options.given:
            if model.activity < 1 and options.rank is None:
                self.removed = self.removed.join(self._in_step_with_burst(samples))
            self.removed = refitted(self.removed, samples, self._loudest(), model)

    def findings(
        self, samples: FloatArray, courses: FloatArray, duties: FloatArray | float = 1.0
    ) -> Findings:
        """Describe the removal of these ``courses``, each of which is removed for a share of the time."""
        removed, subspace = self.removed, self.model.subspace
        acting = Components(removed.patterns, removed.filters * np.reshape(duties, (-1, 1)))
        left = left_in(
            _summed(samples) - _summed(courses - courses.mean(axis=0)) @ removed.patterns, self.model
        )
        found = Findings(
            (removed.principal().patterns / subspace.scale).T, (), Kept.by(acting, subspace), left
        )
        return found.explained(self.model) if self._options == Options() else found

    def doubtful(self, samples: FloatArray, sfreq: float | None) -> BoolArray:
        """Tell at which samples much of the signal may go with the interference, by chance."""
        removed, readers = self.removed, self.model.form.readers[: tuning.SPARE]
        if not len(removed):
            return np.zeros(len(samples), dtype=bool)
        filters = np.vstack([removed.filters, removed.blind(readers)])
        courses, signal = np.hsplit(samples @ filters.T, [len(removed)])
        seen, period = (dct(signal, axis=0, norm="ortho") ** 2).sum(axis=1), BRAIN_PERIOD * (sfreq or np.inf)
        if 2 * period > len(samples):  # the rate is unknown, or these are no brain's rhythms but a nerve's
            power = np.maximum(seen[1:] - np.trace(self.model.noise_in(readers)), 0) + TINY
            period = np.exp(np.average(np.log(2 * len(seen) / np.arange(1, len(seen))), weights=power))
        # The refit saves about half of what a plain fit would take.
        return chance_losses(np.linalg.qr(courses)[0], period, seen) > 2 * DOUBTFUL

    def completed(self, samples: FloatArray, is_missing: BoolArray) -> None:
        """Fill in the missing values of ``samples``, which are zero, from the other channels."""
        patterns = np.vstack([self.removed.patterns, self.estimator.spared]) / self.model.level**0.5
        precision = self.model.background.widened(patterns)
        for time in np.flatnonzero(is_missing.any(axis=1)):
            factor, weights = precision.factor[:, is_missing[time]], precision.weights[is_missing[time]]
            inner = np.diag(weights * (1 + tuning.FLOOR)) - factor.T @ factor
            samples[time, is_missing[time]] = np.linalg.solve(
                inner, precision.factor @ samples[time] @ factor
            )

    def _in_step_with_burst(self, samples: FloatArray) -> Components:
        """Return the spared components that come and go with a stimulus artifact, in data at rest around it.

        A limb's currents are so near a spine that some of their fields look like the cord's. Timing says
        nothing where a brain is active all the time.
        """
        assert isinstance(self.estimator, Estimator)
        others, envelope = self.estimator.signal.principal(), burst_envelope(self.removed, samples)
        if envelope is None:
            return others.pick(np.arange(0))
        weights = envelope * envelope.mean() / (envelope @ envelope)
        # 1 for a component with the burst's own envelope, and less for one that lasts longer or comes later
        together, steady = weights @ (samples @ others.filters.T) ** 2, weights.sum()
        return others.pick(np.flatnonzero(together > max(_TOGETHER, 2 * steady)))

    def _loudest(self) -> FloatArray:
        """Return filters of unit length for the cleaned data's strongest components."""
        weights, removed = self.model.form.weights, self.removed
        filters = self.model.form.readers[: 2 * tuning.SPARE]
        for _ in range(tuning.SPARE):
            responses = removed.residual(removed.blind(filters) @ self.products)
            filters = track(filters, responses, lambda rows: rows * weights)[1].filters
        return (
            filters[: tuning.SPARE]
            / np.sqrt(filters[: tuning.SPARE] ** 2 @ self.model.form.spreads**2 + TINY)[:, None]
        )


def _spread(count: int) -> np.ndarray:
    """Pick rows from all over, in step with no rhythm."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_N_LEVELS])


def _summed(rows: FloatArray) -> FloatArray:
    """Return a few sums with random signs. They have the rows' covariance, even that of a rare pulse."""
    length = -(-len(rows) // _N_SUMS)
    count = len(rows) // length
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, 1, length)) / np.sqrt(length)
    return np.asarray((signs @ rows[: count * length].reshape(count, length, rows.shape[1]))[:, 0])

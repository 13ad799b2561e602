"""The untuned estimate, in its order: strong components, the verdict, what they predict, the safeguard."""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.engine.background import Background
from rtdssp.engine.components import Components, complement
from rtdssp.engine.foci import split_foci
from rtdssp.engine.paper import principal_angles
from rtdssp.engine.predicted import predicted_among
from rtdssp.engine.safeguard import worth_removing
from rtdssp.engine.sorting import signal_mixtures
from rtdssp.engine.strong import StrongTracker
from rtdssp.kernels.covariance import symmetric_product


class UntunedEstimator:
    """``rank`` is a number of components that the user insists on, and ``mean_time`` a short mean's length.

    The second is in seconds. Either may be None.
    """

    def __init__(self, background: Background, rank: int | None, mean_time: float | None) -> None:
        self._background, self.rank, self._mean_time = background, rank, mean_time
        self._tracker = StrongTracker(background, rank or 0)
        self._found = self._tracker.strong
        #: The components that passed the verdict, and went because the others predict them.
        self.predicted = self._found
        self.was_cut_back = False

    @property
    def strong(self) -> Components:
        return self._tracker.strong

    def start_from(self, patterns: FloatArray) -> None:
        self._found = Components.through(patterns, self._background.precision)
        self._tracker.start_from(self._found)

    def estimate(
        self, products: FloatArray, n_samples: int, memory: FloatArray, hints: FloatArray, means: FloatArray
    ) -> Components:
        """Return the interference.

        ``products`` is summed over the window, and ``memory.T @ memory`` is remembered from before it.
        ``hints`` are patterns that the guard has caught, and ``means`` the input's latest short averages.
        """

        def times_covariance(rows: FloatArray) -> FloatArray:
            return (symmetric_product(rows, products) + (rows @ memory.T) @ memory) / n_samples

        background, strong = self._background, self._tracker.step(times_covariance, n_samples, hints)
        if not background.n_seen:
            return self._found
        background.measure_leak(times_covariance, strong, self._tracker.independent)
        signal = signal_mixtures(strong, np.vstack([self._found.patterns, hints]), means, background)
        if len(signal) and len(strong) - len(signal) > len(self._found) + len(hints):
            # More has failed than was known. Brain sources whose fields cancel inside can look like that,
            # so sort again with all that failed taken as known: such a mixture then passes.
            signal = signal_mixtures(strong, complement(signal) @ strong.patterns, means, background)
        # A focus stays whatever it keeps time with: a seizure's rhythm can match a machine's by chance.
        foci, others = split_foci(signal, strong, means, self._mean_time, background)
        failed = strong.mix(complement(np.vstack([foci, others]))) if len(others) else strong
        predicted = predicted_among(strong.mix(others), failed, means, background)
        self.predicted = strong.mix(predicted @ others)
        signal = np.vstack([foci, complement(predicted) @ others if len(predicted) else others])
        found = strong.mix(complement(signal)) if len(signal) else strong
        if self.rank is None:
            left = background.energy + strong.mix(signal).energies(background.subspace.healthy).sum()
            self._found = found.mix(worth_removing(found, left, background.subspace))
            self.was_cut_back = len(self._found) < len(found)
        else:  # filled up with the strongest of the weak components
            filled = found.join(self._tracker.weak)
            self._found = filled.pick(np.arange(min(self.rank, len(filled))))
        return self._found

    def angles(self, products: FloatArray) -> tuple[FloatArray, float]:
        """Return the paper's cosines within what is tracked, and where the cut falls. They decide nothing."""
        subspace = self._background.subspace
        outside = self._background.precision(self._tracker.tracked.patterns)
        cosines = principal_angles(
            products, outside @ subspace.root.T @ subspace.root * subspace.healthy, outside
        )[0]
        steps = np.concatenate([[1.0], cosines, [0.0]])
        return cosines, float(steps[min(len(self._found), len(steps) - 2) :][:2].mean())

"""DSSP with its dimensions and threshold taken from the data. ``docs/method.md`` gives the reasoning."""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.subspace import jacobi_svd, product, track, whitener
from rtdssp.methods.background import Background
from rtdssp.methods.components import Components
from rtdssp.methods.intersection import principal_angles

MAX_RANK = 32
_SPARE = 6  # tracked directions beyond the strong ones: they show the noise floor and catch new sources
_CHANCE_MARGIN = 2.0
_WORTH_CHANCE = 3.0
_WORTH_SHARE = 0.005
_STRAY = 0.5
_EDGE = 1.6
_TAIL = 1.25


class AdaptiveEstimator:
    """Tracks the components that stand above the background, and picks those that no source explains."""

    def __init__(self, background: Background, rank: int | None = None) -> None:
        self._background, self._rank = background, rank
        self._rng = np.random.default_rng(0)
        self.tracked = self.strong = Components.none(len(background.noise))
        self._n_above = self._n_found = 0
        self._covariance = np.zeros((0, 0))
        self._cosines: FloatArray | None = np.zeros(0)

    def estimate(
        self, covariance: FloatArray, n_samples: int, memory: FloatArray, hints: FloatArray
    ) -> Components:
        """Refresh from the window's sum of products, the rows of its remembered factor, and new patterns."""
        background = self._background
        start = self._start(hints, n_samples)
        responses = product(start, covariance) + (start @ memory.T) @ memory
        values, patterns, filters = track(start, responses / n_samples, background.precision)
        self.tracked = Components(patterns, filters)
        self._covariance, self._cosines, self._n_found = covariance, None, 0
        if not len(values):
            self.strong = self.tracked
            return self.tracked

        # Sample covariances of noise reach up to this many times its level (Marchenko and Pastur).
        edge = (1 + np.sqrt(background.noise_dimensions * background.correlation_time / n_samples)) ** 2
        # The window may hold louder noise than there is now.
        level = max(background.level * bool(background.n_seen), values[-1] / edge * (len(values) > 2))
        above = values > max(level * (1.1 + _EDGE * (edge - 1)), _TAIL * values[-1] * (len(values) > 2))
        self._n_above = int(above.sum())
        chance = background.density / n_samples
        worth = (
            np.einsum("ij,ij->i", patterns, patterns)
            > _WORTH_CHANCE * chance + _WORTH_SHARE * background.rest
        )
        chosen = np.flatnonzero(above & worth)[:MAX_RANK]
        self.strong = Components(patterns[chosen], filters[chosen])
        if not background.n_seen:
            return Components.none(patterns.shape[1])

        outside_chance = background.outside_density * level / background.level / n_samples
        mixture = self._interference(self.strong.patterns, values[chosen], outside_chance)
        found = Components(mixture @ self.strong.patterns, mixture @ self.strong.filters)
        self._n_found = len(found) if self._rank is None else self._rank
        if self._rank is None:
            return found
        # A rank that the user insists on is filled up with the strongest of the components left.
        left = np.flatnonzero(~(above & worth))
        rows = (found.patterns, patterns[left]), (found.filters, filters[left])
        return Components(*(np.vstack(pair)[: self._rank] for pair in rows))

    def start_from(self, patterns: FloatArray) -> None:
        self.tracked = Components.through(patterns, self._background.precision)
        self._n_above = len(patterns)

    @property
    def cosines(self) -> FloatArray:
        """The principal angles within what is tracked. They decide nothing here, so they wait to be asked."""
        if self._cosines is None:
            subspace, precision = self._background.subspace, self._background.precision
            patterns = self.tracked.patterns * subspace.healthy
            # A filter's response to a pattern splits into what the source space explains and the rest.
            outside = product(patterns, precision)
            inside = product(outside, subspace.gram) * subspace.healthy
            self._cosines = principal_angles(self._covariance, inside, outside)[0]
        return self._cosines

    @property
    def threshold(self) -> float:
        """The cosine midway between the last component removed and the first one kept."""
        steps = np.concatenate([[1.0], self.cosines, [0.0]])
        return float(steps[min(self._n_found, len(steps) - 2) :][:2].mean())

    def _start(self, hints: FloatArray, n_samples: int) -> FloatArray:
        """Return the previous filters, widened for hinted patterns and with spare directions."""
        precision = self._background.precision
        healthy = self._background.subspace.healthy
        wanted = min(max(self._n_above, self._rank or 0), MAX_RANK) + _SPARE + len(hints)
        wanted = max(1, min(wanted, max(n_samples // 4, len(hints) + _SPARE), int(healthy.sum()) // 2))
        kept = self.tracked.filters[: max(wanted - len(hints), 0)] * healthy
        missing = max(wanted - len(kept) - len(hints), 0)
        if not missing and not len(hints):
            return kept
        fresh = np.vstack([hints, self._rng.standard_normal((missing, len(precision)))])
        return np.vstack([kept, product(fresh, precision)])

    def _interference(self, patterns: FloatArray, values: FloatArray, chance: float) -> FloatArray:
        """Return orthonormal mixtures of the strong time courses that leave those of sources alone."""
        if not len(patterns):
            return np.zeros((0, 0))
        subspace = self._background.subspace
        root = whitener(patterns @ patterns.T)
        outside = product(patterns, subspace.outside) @ patterns.T
        # Each mixture below has a unit pattern. The chance term is split off because it is not definite.
        stray = _STRAY * subspace.worst_leak * self._background.signal * subspace.healthy.sum()
        shift = (_CHANCE_MARGIN * chance + stray) * (root @ root.T)
        offset = np.trace(shift)
        turns, leaks, _ = jacobi_svd(root @ outside @ root.T - shift + offset * np.eye(len(root)))
        mixtures, leaks = turns @ root, leaks - offset
        limit = np.full(len(leaks), subspace.brain_leak)

        # Far above everything else, a component gets no margin: it must look like one particular source.
        size = 1 / np.einsum("ij,ij->i", mixtures, mixtures) / self._background.rest
        doubtful = np.flatnonzero((leaks < limit) & (size > 1) & (leaks > 0.3 * subspace.worst_leak))
        if len(doubtful):
            best = (product(mixtures[doubtful] @ patterns, subspace.leaky_sources) ** 2).max(axis=1)
            tight = np.maximum(1.5 * best, 0.3 * subspace.worst_leak) + subspace.gain_leak
            weight = np.minimum(np.log(size[doubtful]) / np.log(300), 1)
            limit[doubtful] *= np.minimum(tight / limit[doubtful], 1) ** weight

        signal = mixtures[leaks < limit]
        if not len(signal):
            return np.eye(len(patterns))
        signal = whitener(signal @ signal.T) @ signal
        rest = np.eye(len(patterns)) - signal.T @ signal
        # Of the bases of what is left, take the one whose filters have uncorrelated noise.
        _, _, basis = jacobi_svd(rest / np.sqrt(values)[:, None])
        return np.ascontiguousarray(basis[: len(patterns) - len(signal)][::-1])

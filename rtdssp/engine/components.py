"""Components of the data: each has a field pattern, and a filter that reads its time course."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray, IntArray
from rtdssp.geometry.subspace import Precision
from rtdssp.kernels.covariance import symmetric_product
from rtdssp.kernels.subspace import diagonalise, jacobi_svd, white_patterns, whitener


@dataclass(frozen=True, eq=False)
class Components:
    """Interference as rows: a sample ``x`` holds ``(filters @ x) @ patterns`` of it.

    The time courses ``filters @ x`` have unit variance in the window that they were estimated from.
    """

    patterns: FloatArray  # (rank, n_channels)
    filters: FloatArray

    @classmethod
    def none(cls, n_channels: int) -> Self:
        return cls(np.zeros((0, n_channels)), np.zeros((0, n_channels)))

    @classmethod
    def through(cls, patterns: FloatArray, precision: Precision) -> Self:
        """Give ``patterns`` the filters that pass least of a background with this inverse covariance."""
        weighted = precision(patterns)
        root = whitener(weighted @ patterns.T)
        return cls(patterns, (root.T @ root) @ weighted)

    def __len__(self) -> int:
        return len(self.patterns)

    def pick(self, rows: IntArray) -> Self:
        return type(self)(self.patterns[rows], self.filters[rows])

    def mix(self, mixtures: FloatArray) -> Self:
        """Return the components whose time courses are these orthonormal mixtures of ours."""
        return type(self)(mixtures @ self.patterns, mixtures @ self.filters)

    def join(self, other: Self) -> Self:
        return type(self)(
            np.vstack([self.patterns, other.patterns]), np.vstack([self.filters, other.filters])
        )

    def principal(self) -> Self:
        """Return the same filter in components with orthogonal patterns, the largest first."""
        return self.mix(jacobi_svd(self.patterns)[0])

    def by_activity(self, recent: FloatArray, silence: FloatArray) -> tuple[Self, FloatArray]:
        """Return the same filter in components uncorrelated in ``recent`` samples, and in ``silence``.

        That is their covariance without interference, which is returned too. A source that is off then has a
        component to itself.
        """
        root = whitener(silence)
        if len(root) < len(self):
            return self, silence
        turns = jacobi_svd(root @ self.filters @ recent.T)[0] @ root
        turns /= np.linalg.norm(turns, axis=1, keepdims=True)
        patterns = np.asarray(np.linalg.solve(turns.T, self.patterns))
        return type(self)(patterns, turns @ self.filters), turns @ silence @ turns.T

    def energies(self, weights: BoolArray | FloatArray) -> FloatArray:
        return self.patterns**2 @ weights

    def rescaled(self, factors: FloatArray) -> Self:
        """Return the same components for data whose channels have been multiplied by ``factors``."""
        return type(self)(self.patterns * factors, self.filters / factors)

    def matrix(self) -> FloatArray:
        """Return the spatial filter that takes these components away."""
        return np.eye(self.patterns.shape[1]) - self.patterns.T @ self.filters

    def blind(self, filters: FloatArray) -> FloatArray:
        """Return filters that read of the input what these read of the residual."""
        return filters - (filters @ self.patterns.T) @ self.filters

    def residual(self, samples: FloatArray) -> FloatArray:
        """Return ``samples`` (n_times, n_channels) without these components."""
        return samples - (samples @ self.filters.T) @ self.patterns


def track(
    filters: FloatArray, responses: FloatArray, metric: Callable[[FloatArray], FloatArray]
) -> tuple[FloatArray, Components]:
    """Take one step of subspace iteration towards the leading solutions of ``metric @ C @ w = value * w``.

    ``responses`` is ``filters @ C``. Returns the values, and components whose filters start the next step.
    """
    patterns = white_patterns(filters, responses)
    values, patterns, filters = diagonalise(patterns, metric(patterns))
    return values, Components(patterns, filters)


def principal_angles(
    covariance: FloatArray, inside: FloatArray, outside: FloatArray
) -> tuple[FloatArray, Components]:
    """Return the cosines between two sets of filters' time courses, and the inside principal vectors."""
    responses = symmetric_product(inside, covariance)
    root = whitener(inside @ responses.T)
    other = whitener(outside @ symmetric_product(outside, covariance).T) @ outside
    _, cosines, turns = jacobi_svd(other @ responses.T @ root.T)
    count = min(len(root), len(other))
    mixture = turns[:count] @ root
    return np.minimum(cosines[:count], 1.0), Components(mixture @ responses, mixture @ inside)

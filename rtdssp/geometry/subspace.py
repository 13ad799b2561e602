"""The pseudo signal subspace: what the source space can produce at the sensors, and how cheaply."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.linalg.lapack import dpstrf

from rtdssp.arrays import TINY, FloatArray
from rtdssp.geometry.surroundings import surroundings_of

OUTER_LEVEL = (
    1e-4  # of the mean direction's power: a field that the outer places reach this weakly is not theirs
)
_RIM = 0.2  # its power over the source space's
_TYLER_ROUNDS = 4
_NEGLIGIBLE = 1e-7  # of a channel's power: a Gram matrix is factored down to this
UNHEARD = 0.02  # of the noise: weaker fields are left out, for speed
_N_PROBES = 500
_LIKENESS = 0.25  # share of a pattern that a place's field must explain
_GROUP_GAP = 2.5
_ROUNDING = 1e-13  # of the largest eigenvalue


@dataclass(frozen=True, eq=False)
class Precision:
    """The inverse of a covariance of noise plus sources, as ``diag(weights) - factor.T @ factor``.

    The factor has as many rows as the source space has independent fields, so that no work on a large array
    is cubic in its channels. Channels that are left out have zero weight. The factor is never copied
    together unless it is asked for: it is the ``narrower`` one's, and then ``rows`` with these ``shares``.
    """

    weights: FloatArray
    rows: FloatArray
    shares: FloatArray | float = 1.0
    narrower: "Precision | None" = None

    def widened(self, patterns: FloatArray) -> Self:
        """Return the inverse of the covariance plus ``patterns.T @ patterns``, by Woodbury's identity."""
        weighted = self(patterns)
        powers, turns = np.linalg.eigh(weighted @ patterns.T)
        shares = 1 / (1 + np.maximum(powers, _ROUNDING * powers.max(initial=0)))
        return type(self)(self.weights, turns.T @ weighted, shares, self)

    @cached_property
    def factor(self) -> FloatArray:
        own = self.rows * np.sqrt(np.reshape(self.shares, (-1, 1)))
        return np.vstack([self.narrower.factor, own]) if self.narrower else own

    @cached_property
    def diagonal(self) -> FloatArray:
        own = np.broadcast_to(self.shares, len(self.rows)) @ self.rows**2
        return np.maximum((self.narrower.diagonal if self.narrower else self.weights) - own, 0)

    def __call__(self, rows: FloatArray) -> FloatArray:
        """Return ``rows`` times the matrix."""
        own = (rows @ self.rows.T * self.shares) @ self.rows
        return (self.narrower(rows) if self.narrower else rows * self.weights) - own

    def energies(self, rows: FloatArray) -> FloatArray:
        """Return the diagonal of ``gram``."""
        own = ((rows @ self.rows.T) ** 2 * self.shares).sum(axis=1)
        return np.asarray((self.narrower.energies(rows) if self.narrower else rows**2 @ self.weights) - own)

    def gram(self, rows: FloatArray) -> FloatArray:
        """Return ``rows`` times the matrix times ``rows.T``."""
        inside = rows @ self.rows.T
        whole = self.narrower.gram(rows) if self.narrower else (rows * self.weights) @ rows.T
        return np.asarray(whole - (inside * self.shares) @ inside.T)


class SignalSubspace:
    """The fields of the source space and of its surroundings, with every kind of sensor on one scale.

    Each set of fields is kept as a *root*: its independent fields as rows, the strongest first, such that
    ``root.T @ root`` is the set's covariance. Their mean power in a channel is 1.
    """

    groups: list[np.ndarray]  # the channels of each kind
    scale: FloatArray

    def __init__(self, leadfield: FloatArray, like: "SignalSubspace | None" = None) -> None:
        around, leadfield = surroundings_of(leadfield), np.asarray(leadfield, float)
        self.groups, self.scale = (
            (like.groups, like.scale) if like else sensor_groups(np.linalg.norm(leadfield, axis=1))
        )
        factors = self.scale * np.sqrt(len(leadfield)) / np.linalg.norm(leadfield * self.scale[:, None])
        self._sources = leadfield * factors[:, None]
        self._around = around and around.on_rows(np.arange(len(factors)), factors)
        #: The field of each source point, (n_points, 3, n_channels).
        self.fields = _by_point(self._sources)
        self.point_energies = np.einsum("pac,pac->p", self.fields, self.fields).astype(float)

    def moved(self, leadfield: FloatArray) -> "SignalSubspace":
        """Return the subspace of a head that has moved, on the same scale. Any thread may do this work."""
        moved = SignalSubspace(leadfield, like=self)
        _ = moved.brain, moved.outer
        return moved

    @cached_property
    def gram(self) -> FloatArray:
        """Of the lead field alone, as the paper has it."""
        return self._sources @ self._sources.T

    @cached_property
    def brain(self) -> "Fields":
        """The source space and its faint rim. The probes are the stronger half: the rest is hardly seen."""
        columns = self._sources
        if around := self._around:
            weight = np.sqrt(_RIM * len(columns)) / (np.linalg.norm(around.rim) + TINY)
            columns = np.hstack([columns, weight * around.rim])
        lengths = np.linalg.norm(columns, axis=0)
        probes = columns[:, lengths >= np.median(lengths[lengths > 0])]
        return Fields.of(np.hstack([columns, around.remnants]) if around else columns, probes)

    @cached_property
    def outer(self) -> "Fields | None":
        """The fields of the outer places, if the sensors are known.

        Near places have far more detail than distant ones. So each is weighted until all are equally typical
        of the set, which is Tyler's estimator of scatter.
        """
        if self._around is None:
            return None
        columns, lengths = self._around.outer, (self._around.outer**2).sum(axis=0)
        for _ in range(_TYLER_ROUNDS):
            columns = columns / np.sqrt(lengths.reshape(-1, 3).sum(axis=1) + TINY).repeat(3)
            gram = columns @ columns.T
            lower = cholesky(gram + OUTER_LEVEL * np.trace(gram) / len(gram) * np.eye(len(gram)), lower=True)
            lengths = (solve_triangular(lower, columns, lower=True) ** 2).sum(axis=0)
        return Fields.of(columns, columns)

    def origins(self, patterns: FloatArray, weights: FloatArray) -> list[str | None]:
        """Name the outer place whose field is most like each pattern, or give None if no place's is."""
        if self._around is None:
            return [None] * len(patterns)
        shares = _explained(_by_point(self._around.outer), patterns, weights)
        return [self._around.origins[k.argmax()] if k.max() > _LIKENESS else None for k in shares]

    def likeness(self, patterns: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the largest share of each pattern that one point of the source space explains."""
        return np.asarray(_explained(self.fields, patterns, weights).max(axis=1))


@dataclass(frozen=True, eq=False)
class Fields:
    root: FloatArray  # (n_independent, n_channels)
    probes: FloatArray  # (n_probes, n_channels): a few of the fields themselves

    @classmethod
    def of(cls, columns: FloatArray, probes: FloatArray) -> Self:
        gram = columns @ columns.T
        factor, order, rank, _ = dpstrf(gram * len(gram) / np.trace(gram), tol=_NEGLIGIBLE)
        root = np.triu(factor[:rank])[:, np.argsort(order)]
        return cls(
            eigh(root @ root.T)[1].T[::-1] @ root, probes.T[:: -(-probes.shape[1] // _N_PROBES)].copy()
        )

    def heard(self, weights: FloatArray, level: float) -> FloatArray:
        """Return the root at ``level`` times the noise ``1 / weights``, less what is lost in that noise."""
        powers = self.root**2 @ weights
        factor = level * np.count_nonzero(weights) / (powers.sum() + TINY)
        return self.root[: max(int((factor * powers > UNHEARD).sum()), 1)] * np.sqrt(factor)


def _explained(fields: NDArray[np.float32], patterns: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the share (n_patterns, n_points) of each pattern that each point's three fields explain."""
    roots = np.sqrt(weights / weights.max(initial=TINY))
    fields, patterns = fields * roots.astype(np.float32), patterns * roots
    fields /= np.abs(fields).max(axis=(1, 2), keepdims=True) + np.finfo(np.float32).tiny
    units = (patterns / (np.linalg.norm(patterns, axis=1, keepdims=True) + TINY)).astype(np.float32)
    along = (fields.reshape(-1, len(roots)) @ units.T).reshape(len(fields), 3, len(units)).astype(float)
    grams = (fields @ fields.swapaxes(1, 2)).astype(float)
    grams += (1e-5 * np.trace(grams, axis1=1, axis2=2) + TINY)[:, None, None] * np.eye(3)
    return np.asarray((along * np.linalg.solve(grams, along)).sum(axis=1).T)


def _by_point(leadfield: FloatArray) -> NDArray[np.float32]:
    padded = np.pad(leadfield.T, ((0, -leadfield.shape[1] % 3), (0, 0)))
    return np.ascontiguousarray(padded, np.float32).reshape(-1, 3, len(leadfield))


def sensor_groups(sensitivity: FloatArray) -> tuple[list[np.ndarray], FloatArray]:
    """Tell kinds of sensor, and units, apart by the gaps between their sensitivities; scale each kind."""
    sensitivity = np.where(sensitivity > 0, sensitivity, np.median(sensitivity[sensitivity > 0]))
    order = np.argsort(sensitivity)
    ranked = sensitivity[order]
    groups = np.split(order, np.flatnonzero(ranked[1:] > _GROUP_GAP * ranked[:-1]) + 1)
    scale = np.empty(len(order))
    for group in groups:
        scale[group] = 1 / np.median(sensitivity[group])
    return groups, scale / np.median(scale)

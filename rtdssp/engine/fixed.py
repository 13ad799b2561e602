"""A saved filter as one matrix, for data that may lack some of its channels or have been through SSP."""

from typing import NamedTuple

import numpy as np

from rtdssp.arrays import TINY, BoolArray, FloatArray
from rtdssp.engine.components import Components
from rtdssp.engine.saved import SavedFilter
from rtdssp.geometry.subspace import Precision

_ROUNDING = 1e-10
_CHANNELS_EACH = 4  # for each component, without which channels are too few to be filtered by themselves


class Adapted(NamedTuple):
    removed: Components
    matrix: FloatArray  # the identity for channels that are not usable
    #: Orthonormal rows along which the output has nothing. Whoever whitens it must leave them out.
    projectors: FloatArray


class FixedFilter:
    """``saved`` is in SI units. ``is_planar`` tells which of its channels are planar gradiometers."""

    def __init__(self, saved: SavedFilter, is_planar: BoolArray) -> None:
        self._patterns, self._is_planar = saved.patterns, is_planar
        if saved.weights is None or saved.factor is None:
            self._background = Precision(1 / saved.noise, saved.patterns[:0])
        else:
            self._background = Precision(saved.weights, saved.factor)
        weighted = self._background(saved.patterns)
        self._filters = _reading(saved.patterns, weighted) if saved.filters is None else saved.filters

    def is_enough(self, usable: BoolArray) -> bool:
        return bool(usable.all() or usable.sum() > _CHANNELS_EACH * len(self._patterns))

    def adapted(self, usable: BoolArray, applied: FloatArray, as_ssp: bool = False) -> Adapted:
        """Return the filter for the ``usable`` channels, from which the ``applied`` rows are projected out.

        Each filter gives up those directions at the least cost in background. ``as_ssp`` then projects the
        patterns out too, as any program can do to its own lead field.
        """
        identity, applied = np.eye(len(usable)), orthonormal_rows(applied * usable)
        lost = np.vstack([identity[~usable], applied])
        patterns = self._patterns * usable
        patterns = patterns - patterns @ applied.T @ applied
        filters = _reading(self._patterns, self._blind(self._filters, lost) * usable)
        kinds = [usable & self._is_planar, usable & ~self._is_planar]
        if min(kind.sum() for kind in kinds) <= _CHANNELS_EACH * len(patterns):
            projectors = orthonormal_rows(patterns if as_ssp else filters)
        elif as_ssp:
            projectors = np.vstack([orthonormal_rows(patterns * kind) for kind in kinds])
        else:
            # The filters themselves would do, until someone picks one kind and projects again: the brain
            # cancels only between the kinds. So take what no brain makes of each kind's part.
            quiet = self._background(filters / (self._background.weights + TINY) * (filters != 0))
            parts = (self._blind(quiet, np.vstack([lost, identity[~kind]])) * kind for kind in kinds)
            projectors = np.vstack([orthonormal_rows(part) for part in parts])
        removed = Components(patterns, filters)
        matrix, gone = removed.matrix(), np.vstack([applied, projectors])
        return Adapted(removed, matrix - gone.T @ (gone @ matrix), projectors)

    def cleaned(
        self, data: FloatArray, matrix: FloatArray, usable: BoolArray, applied: FloatArray
    ) -> FloatArray:
        """Return ``matrix @ data``. A value that is not finite stays, and the others do without it."""
        is_finite = np.isfinite(data)
        values = np.where(is_finite, data, 0.0)
        cleaned, broken = matrix @ values, np.flatnonzero((~is_finite[usable]).any(axis=0))
        masks, which = np.unique(is_finite[:, broken].T & usable, axis=0, return_inverse=True)
        for number, mask in enumerate(masks):
            times = broken[which.ravel() == number]
            own = self.adapted(mask, applied).matrix if self.is_enough(mask) else np.eye(len(mask))
            cleaned[:, times] = own @ values[:, times]
        return np.where(is_finite & usable[:, None], cleaned, data)

    def _blind(self, filters: FloatArray, rows: FloatArray) -> FloatArray:
        """Return the nearest filters, by the background that they pass, that do not see ``rows``."""
        rows = rows[(sizes := rows**2 @ self._background.weights) > 0] / np.sqrt(sizes[sizes > 0, None])
        weighted = self._background(rows)
        inverse = np.linalg.pinv(weighted @ rows.T, _ROUNDING, hermitian=True)
        return np.asarray(filters - filters @ rows.T @ inverse @ weighted)


def _reading(patterns: FloatArray, filters: FloatArray) -> FloatArray:
    """Return the mixtures of ``filters`` that each read one of the ``patterns``."""
    sizes = np.linalg.norm(patterns, axis=1, keepdims=True) + TINY
    filters = orthonormal_rows(filters)
    return np.asarray(np.linalg.pinv(filters @ (patterns / sizes).T, _ROUNDING) @ filters / sizes)


def orthonormal_rows(rows: FloatArray) -> FloatArray:
    """Return a basis of ``rows``, with exact zeros where they all have."""
    used = rows.any(axis=0)
    _, values, axes = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY), False)
    return np.asarray(axes[values > _ROUNDING**0.5] * used)

"""The pseudo signal subspace: what the source space can produce at the sensors, and how cheaply."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpotrf, dpotri

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.kernels.covariance import mirror

# A direction is outside when the source space reaches it this weakly, relative to the mean direction. The
# wide outside is the more sensitive, and survives poor calibration; the narrow one is the more selective.
_OUTSIDE_LEVELS = (2e-3, 1e-4)
_N_BROAD = 6
_N_SHALLOW, _N_DEEP = 400, 1000
_BETWEEN, _COARSEST = 0.55, 0.3  # of the misfit between neighbouring voxels, and the most that counts
_GROUP_GAP = 2.5
_LEAST_CHANNELS = 8


@dataclass(frozen=True, eq=False)
class Outside:
    """Soft versions of the paper's ``I - P``, the wide one first.

    The leak of a unit pattern ``a``, which is its share outside, is ``a @ metrics[level] @ a``.
    """

    metrics: FloatArray  # (2, n_channels, n_channels), zero for channels that are left out
    diagonals: FloatArray
    white_leak: FloatArray  # that of sensor noise, and so of errors in the sensors' gains
    worst_leak: FloatArray  # that of the shallowest source
    # (n_voxels, 3, n_channels): orthogonal fields, first of those that leak most. They are a little longer
    # than 1, so that a dipole between the voxels still projects whole on the nearest.
    voxels: FloatArray

    @property
    def shallow_voxels(self) -> FloatArray:
        return self.voxels[:_N_SHALLOW]


class SignalSubspace:
    """A lead field's Gram matrix, with every kind of sensor on one scale."""

    def __init__(self, leadfield: FloatArray) -> None:
        self.groups, self.scale = sensor_groups(np.linalg.norm(leadfield, axis=1))
        scaled = np.ascontiguousarray(leadfield * self.scale[:, None])
        gram = scaled @ scaled.T
        self.gram = gram * (len(gram) / np.trace(gram))
        self.healthy = np.ones(len(gram), dtype=bool)
        self.broad_patterns = self.eigenvectors()[1][:_N_BROAD].copy()  # they hold most of a brain's field

        # Nearly radial sources in a sphere are silent, and their columns are rounding error.
        lengths = np.linalg.norm(scaled, axis=0)
        audible = lengths > 0.02 * lengths.max()
        sources = np.ascontiguousarray((scaled[:, audible] / lengths[audible]).T)
        metrics = self._metrics()
        leaks = np.array([np.einsum("ij,ij->i", sources @ metric, sources) for metric in metrics])
        # A few voxels at the array's edge may leak far more than the rest, and must not set the scale.
        worst = np.minimum(leaks.max(axis=1), 2.7 * np.quantile(leaks, 0.9, axis=1))
        columns = np.flatnonzero(audible)[np.argsort(-leaks[0])]
        ranked = list(dict.fromkeys((columns // 3).tolist()))
        chosen = ranked[:_N_SHALLOW] + ranked[_N_SHALLOW :: len(ranked) // (_N_SHALLOW + _N_DEEP) + 1]
        padded = np.pad(scaled.T, ((0, -scaled.shape[1] % 3), (0, 0)))
        _, sizes, fields = np.linalg.svd(padded.reshape(-1, 3, len(gram))[chosen], full_matrices=False)
        fields = np.ascontiguousarray(fields * (sizes > 0.02 * sizes[:, :1])[..., None])
        fields[:_N_SHALLOW] /= np.sqrt(_fit_between(fields[:_N_SHALLOW]))[:, None, None]
        diagonals = np.einsum("lii->li", metrics).copy()
        self.outside = Outside(metrics, diagonals, diagonals.mean(axis=1), worst, fields)

    @property
    def is_crowded(self) -> bool:
        """Whether so few sensors see the source space that nearly any field could come from it."""
        return (
            len(self.gram) < _LEAST_CHANNELS or self.outside.white_leak[0] < 2.5 * self.outside.worst_leak[0]
        )

    def warn_if_crowded(self) -> None:
        if self.is_crowded:
            warnings.warn(
                f"{len(self.gram)} sensors are too few to have an outside subspace for this source space, so "
                "little interference can be told from signal. Use more sensors or a smaller source space.",
                stacklevel=3,
            )

    def restrict(self, healthy: BoolArray) -> None:
        self.healthy = healthy.copy()
        self.outside.metrics[:] = self._metrics()
        self.outside.diagonals[:] = np.einsum("lii->li", self.outside.metrics)

    def precision(self, noise_to_signal: float, noise: FloatArray) -> FloatArray:
        """Return the inverse of ``gram / noise_to_signal + diag(noise)`` over the healthy channels."""
        model = self.gram / noise_to_signal
        left_out = np.flatnonzero(~self.healthy)
        model[left_out] = model[:, left_out] = 0
        model.flat[:: len(model) + 1] += noise
        inverse = dpotri(dpotrf(model.T, overwrite_a=True, clean=False)[0], overwrite_c=True)[0].T
        mirror(inverse)
        inverse[left_out, left_out] = 0
        return inverse

    def eigenvectors(self) -> tuple[FloatArray, FloatArray]:
        """Return the eigenvalues, largest first, and eigenvectors as rows (Sekihara 2016, eq. 10)."""
        values, vectors = eigh(self.gram[np.ix_(self.healthy, self.healthy)])
        rows = np.zeros((len(values), len(self.gram)))
        rows[:, self.healthy] = vectors.T[::-1]
        return values[::-1], rows

    def _metrics(self) -> FloatArray:
        return np.array([self.precision(level, np.ones(len(self.gram))) for level in _OUTSIDE_LEVELS])


def _fit_between(fields: FloatArray) -> FloatArray:
    """Return how well each voxel's orthonormal ``fields`` fit a dipole halfway to its three neighbours."""
    count, rows = len(fields), fields.reshape(-1, fields.shape[2])
    shared = ((rows @ rows.T) ** 2).reshape(count, 3, count, 3).sum(axis=(1, 3))
    nearest = np.sort(shared, axis=1)[:, -4:].mean(axis=1) / (shared.diagonal() + 1e-300)  # itself included
    return np.asarray(1 - _BETWEEN * np.minimum(4 / 3 * (1 - nearest), _COARSEST))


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

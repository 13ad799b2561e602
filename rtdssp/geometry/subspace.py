"""The pseudo signal subspace: what the source space can produce at the sensors, and how cheaply."""

import warnings

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dpotrf, dpotri

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.kernels.covariance import mirror
from rtdssp.kernels.subspace import product

# A direction is outside when the source space reaches it this weakly, relative to the mean direction.
# Lower would not help: gain errors of 1 % put as much of any source there.
_OUTSIDE_LEVEL = 1e-4
_GAIN_ERROR = 0.02
_N_LEAKY = 512
_GROUP_GAP = 2.5
_LEAST_CHANNELS = 8


class SignalSubspace:
    """A lead field's Gram matrix, with every kind of sensor on one scale.

    ``outside`` is a soft version of the paper's ``I - P``: ``a @ outside @ a / (a @ a)`` is the share of a
    pattern that lies outside. It is zero in the rows and columns of channels that are not ``healthy``.
    """

    def __init__(self, leadfield: FloatArray) -> None:
        self.groups, self.scale = _sensor_groups(np.linalg.norm(leadfield, axis=1))
        scaled = np.ascontiguousarray(leadfield * self.scale[:, None])
        gram = product(scaled, np.ascontiguousarray(scaled.T))
        self.gram = gram * (len(gram) / np.trace(gram))
        self.healthy = np.ones(len(gram), dtype=bool)
        self.outside = self.precision(_OUTSIDE_LEVEL, np.ones(len(gram)))
        # Nearly radial sources in a sphere are silent, and their columns are rounding error.
        lengths = np.linalg.norm(scaled, axis=0)
        audible = lengths > 0.02 * lengths.max()
        sources = np.ascontiguousarray((scaled[:, audible] / lengths[audible]).T)
        leaks = np.einsum("ij,ij->i", product(sources, self.outside), sources)
        worst = np.argsort(-leaks)[:_N_LEAKY]
        self.worst_leak = float(leaks[worst[0]])
        self.leaky_sources = np.ascontiguousarray((sources[worst] * np.sqrt(leaks[worst, None])).T)
        self._whole = float(np.trace(self.outside))

    @property
    def outside_share(self) -> float:
        """The share of white sensor noise, or of gain errors, that lies outside."""
        return self._whole / len(self.gram)

    @property
    def gain_leak(self) -> float:
        """The share of any source that the calibration errors of a real system put outside."""
        return _GAIN_ERROR**2 * self.outside_share

    @property
    def brain_leak(self) -> float:
        """The most that a real source puts outside, with a misplaced head and miscalibrated sensors."""
        return 2 * self.worst_leak + self.gain_leak

    def warn_if_crowded(self) -> None:
        """Warn when so few sensors see the source space that nearly any field could come from it."""
        if self.outside_share < 3 * self.worst_leak or len(self.gram) < _LEAST_CHANNELS:
            warnings.warn(
                f"{len(self.gram)} sensors are too few to have an outside subspace for this source space, so "
                "little or no interference can be told from signal. Use more sensors or a smaller source space.",
                stacklevel=3,
            )

    def restrict(self, healthy: BoolArray) -> None:
        self.healthy = healthy.copy()
        self.outside = self.precision(_OUTSIDE_LEVEL, np.ones(len(healthy)))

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


def _sensor_groups(sensitivity: FloatArray) -> tuple[list[np.ndarray], FloatArray]:
    """Tell kinds of sensor, and units, apart by the gaps between their sensitivities; scale each kind."""
    sensitivity = np.where(sensitivity > 0, sensitivity, np.median(sensitivity[sensitivity > 0]))
    order = np.argsort(sensitivity)
    ranked = sensitivity[order]
    groups = np.split(order, np.flatnonzero(ranked[1:] > _GROUP_GAP * ranked[:-1]) + 1)
    scale = np.empty(len(order))
    for group in groups:
        scale[group] = 1 / np.median(sensitivity[group])
    return groups, scale / np.median(scale)

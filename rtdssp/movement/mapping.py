"""The matrix that takes the brain's field from one pose of the head to another.

With ``F`` the fields of sources in the head at its present pose, and ``F₀`` theirs at the destination, a
sample ``y`` becomes ``y + (F₀ − F) F⁺ y``. What they cannot explain passes, so the data keeps its rank.

The sources are magnetic charges that sum to zero. Outside the head they can make any field that currents
inside do, whatever conducts them, with fine patterns as faint as a dipole's. They are far quicker to compute.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.geometry.projectors import projected
from rtdssp.geometry.sensors import Sensors

_N_SHALLOW, _DEEP_STRIDE = (
    400,
    8,
)  # the places nearest the sensors make the fine patterns. Few others will do.
_CLEARANCE = 0.022  # metres. No brain comes nearer to a sensor, though a template that is too large may.
_NOISE = 0.01  # of the fields' mean power. Less brings more of a far head back, and more noise with it.


class Mapping:
    """``points`` fill the brain at the ``destination``, in the device's frame.

    ``projector`` is from :func:`projector_of`. ``weights`` put the kinds of sensor on one scale.
    """

    def __init__(
        self, sensors: Sensors, points: FloatArray, destination: FloatArray, projector: FloatArray | None
    ) -> None:
        self._sensors, self._projector = sensors, projector
        points = points[np.argsort(KDTree(sensors.points).query(points)[0], kind="stable")]
        points = np.vstack([points[:_N_SHALLOW], points[_N_SHALLOW::_DEEP_STRIDE]])
        self._in_head = points @ destination[:3, :3].T + destination[:3, 3]
        self._target = self._fields(destination)[0]
        self.weights = kind_weights(sensors, self._target - self._target.mean(axis=1, keepdims=True))

    def correction(self, pose: FloatArray, good: BoolArray) -> tuple[FloatArray, float]:
        """Return ``(F₀ − F) F⁺`` for weighted samples, and by how much it multiplies the sensors' noise.

        Channels that are not ``good`` neither give nor get anything.
        """
        fields, is_clear = self._fields(pose)
        matrix = np.zeros((len(good), len(good)))
        if is_clear.sum() < 2 or not good.any():
            return matrix, np.inf
        now, target = (self.weights[good, None] * f[good][:, is_clear] for f in (fields, self._target))
        now, target = (f - f.mean(axis=1, keepdims=True) for f in (now, target))
        gram = now @ now.T
        gram[np.diag_indices_from(gram)] += _NOISE * gram.diagonal().mean()
        part = cho_solve(cho_factor(gram, check_finite=False), now @ (target - now).T, check_finite=False).T
        matrix[np.ix_(good, good)] = part
        return matrix, float(np.linalg.norm(part + np.eye(len(part))) / np.sqrt(len(part)))

    def _fields(self, pose: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return each charge's field, and whether it keeps clear of the sensors."""
        points, normals = self._sensors.points, self._sensors.normals
        charges = np.column_stack([(self._in_head - pose[:3, 3]) @ pose[:3, :3], np.ones(len(self._in_head))])
        squares = np.column_stack([-2 * points, (points**2).sum(axis=1)]) @ charges.T
        squares += (charges[:, :3] ** 2).sum(axis=1)
        is_clear = squares.min(axis=0) > _CLEARANCE**2
        np.maximum(squares, (_CLEARANCE / 2) ** 2, out=squares)
        squares *= np.sqrt(squares)
        along = np.column_stack([-normals, (points * normals).sum(axis=1)]) @ charges.T
        fields = self._sensors.weights @ np.divide(along, squares, out=along)
        return fields if self._projector is None else self._projector @ fields, is_clear


def projector_of(names: Sequence[str], measurement: Any) -> FloatArray | None:
    """Return what SSP or SSS has done to the data, as a matrix, or None if neither has been applied."""
    identity = np.eye(len(names))
    return None if (matrix := projected(identity, names, measurement)) is identity else matrix


def kind_weights(sensors: Sensors, fields: FloatArray) -> FloatArray:
    """Return a factor of at most 1 for each sensor, with which ``fields`` are as strong in every kind."""
    kinds = np.unique(sensors.types, return_inverse=True)[1]
    sizes = np.sqrt(np.bincount(kinds, (fields**2).sum(axis=1)) / np.bincount(kinds))
    return np.asarray(sizes.min() / sizes[kinds])

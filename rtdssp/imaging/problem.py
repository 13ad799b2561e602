"""What every reconstruction starts from: checked data, and the lead field as the cleaned data sees it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rtdssp.arrays import FloatArray, as_leadfield, as_matrix
from rtdssp.errors import UserError
from rtdssp.geometry.subspace import sensor_groups

_SILENT = (
    1e-8  # of a voxel's power: an orientation with less, such as the radial one in a sphere, is left out
)


@dataclass(frozen=True, eq=False)
class Problem:
    """Data and lead field with every kind of sensor on one scale.

    A voxel's three columns are turned to its principal orientations, strongest first, and have unit norm
    together. Orientations that the sensors cannot see are zero, and dropped if that holds for every voxel.
    """

    data: FloatArray  # (n_channels, n_times)
    fields: FloatArray  # (n_voxels, n_orientations, n_channels)
    orientations: FloatArray  # (n_voxels, 3, n_orientations)
    norms: FloatArray  # (n_voxels,), what each voxel's lead field was divided by
    scale: FloatArray  # (n_channels, 1), what each channel was multiplied by

    @classmethod
    def of(cls, data: ArrayLike, leadfield: ArrayLike, matrix: ArrayLike | None) -> Self:
        data = as_matrix(data, "data")
        leadfield = as_leadfield(leadfield, len(data))
        if leadfield.shape[1] % 3:
            raise UserError(
                f"the lead field has {leadfield.shape[1]} columns, which is not x, y and z for each voxel. "
                "Pass one with free orientations, in the shape (n_channels, 3 * n_voxels)."
            )
        scale = sensor_groups(np.linalg.norm(leadfield, axis=1))[1][:, None]
        if matrix is not None:
            leadfield = _as_filter(matrix, len(data)) @ leadfield
        fields = np.ascontiguousarray((leadfield * scale).T).reshape(-1, 3, len(data))
        powers, axes = np.linalg.eigh(fields @ fields.mT)
        powers, axes = powers[:, ::-1], axes[:, :, ::-1]
        total = powers.sum(axis=1)
        audible = powers > _SILENT * total[:, None] + _SILENT**2 * total.max()
        if not audible.any():
            raise UserError("matrix removes every source. Pass the filter that cleaned this data.")
        orientations = (axes * audible[:, None])[:, :, audible.any(axis=0)]
        norms = np.sqrt(np.where(audible.any(axis=1), total, np.inf))
        return cls(data * scale, orientations.mT @ fields / norms[:, None, None], orientations, norms, scale)

    @property
    def silent(self) -> FloatArray:
        """Ones on the diagonal for silent orientations, which keep each voxel's small system regular."""
        return np.eye(self.fields.shape[1]) * ~self.orientations.any(axis=1, keepdims=True)


def reachable(fields: FloatArray, floor: float) -> FloatArray:
    """Return orthonormal columns that span the fields, down to ``floor`` times the strongest power."""
    rows = fields.reshape(-1, fields.shape[-1])
    powers, basis = np.linalg.eigh(rows.T @ rows)
    return basis[:, powers > floor * powers[-1]]


def transformed(fields: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return ``fields @ matrix`` as one product, which is several times faster than one for each voxel."""
    return (fields.reshape(-1, fields.shape[-1]) @ matrix).reshape(*fields.shape[:2], -1)


def _as_filter(values: ArrayLike, n_channels: int) -> FloatArray:
    matrix = as_matrix(values, "matrix", "n_channels")
    if matrix.shape != (n_channels, n_channels):
        raise UserError(
            f"matrix has the shape {matrix.shape}, but the data has {n_channels} channels. "
            "Pass Result.matrix or StreamingDSSP.matrix of the filter that cleaned this data."
        )
    return matrix

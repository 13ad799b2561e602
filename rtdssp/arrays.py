"""Array types, and the checks that every public function makes on the arrays it is given."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtdssp.errors import UserError

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]

TINY = 1e-200  # added to a divisor that may be zero


def as_matrix(
    values: ArrayLike, name: str, columns: str = "n_times", n_channels: int | None = None
) -> FloatArray:
    """Return ``values`` as a finite, non-empty float64 array of shape (n_channels, ``columns``).

    ``n_channels`` is the count of the data that the array goes with.
    """
    if hasattr(values, "ch_names"):  # one of MNE's objects, which NumPy would take apart sample by sample
        raise UserError(
            f"{name} must be an array, not {type(values).__name__}. For MNE's objects use rtdssp.clean(inst) "
            "or rtdssp.fit(inst), which also take a Forward as forward=."
        )
    matrix = np.asarray(values)
    if matrix.dtype.kind not in "fiu":
        advice = " Clean it before the Hilbert or Fourier transform." * (matrix.dtype.kind == "c")
        raise UserError(f"{name} must hold real numbers, not {matrix.dtype}.{advice}")
    if matrix.ndim != 2 or matrix.size == 0:
        raise UserError(f"{name} must have the shape (n_channels, {columns}), not {matrix.shape}.")
    if n_channels not in (None, len(matrix)):
        raise UserError(
            f"the data has {n_channels} channels but the {name} has {len(matrix)}. "
            "Give both as (n_channels, ...), with the same channels in the same order."
        )
    broken = np.flatnonzero(~np.isfinite(matrix).all(axis=1))
    if broken.size:
        raise UserError(
            f"{name} has NaN or infinite values in {broken.size} channel(s), the first in row {broken[0]}. "
            "Drop those channels or samples."
        )
    return matrix.astype(np.float64, copy=False)


def as_leadfield(values: ArrayLike, n_channels: int | None = None) -> FloatArray:
    """Return a checked lead field, with ``n_channels`` rows if that is given. It keeps its class."""
    leadfield = as_matrix(values, "leadfield", "3 * n_voxels", n_channels)
    if not leadfield.any():
        raise UserError("the lead field is all zeros. Check the source space and its units (metres).")
    return np.asanyarray(values, float)

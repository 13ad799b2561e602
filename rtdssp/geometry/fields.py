"""Magnetic fields of dipoles at the sensors. Each function returns (n_channels, 3 * n_sources)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from rtdssp.arrays import FloatArray
from rtdssp.geometry.sensors import Sensors

_MU0_OVER_4PI = 1e-7
_PAIRS = 2**15  # of a coil's point and a source at a time, so that the temporaries stay in the cache


def biot_savart(sensors: Sensors, sources: ArrayLike) -> FloatArray:
    """Current dipoles in free space, in tesla per ampere-metre."""
    r, n = sensors.points, sensors.normals
    with_n, with_turn = _summing(sensors, n), _summing(sensors, np.cross(r, n))

    def field(r0: FloatArray) -> FloatArray:
        a = cdist(r, r0)
        falloff = 1 / (a * a * a)
        return with_turn(falloff) - np.cross(r0, with_n(falloff))

    return _in_batches(field, sensors, sources)


def sarvas(sensors: Sensors, sources: ArrayLike, origin: ArrayLike) -> FloatArray:
    """Current dipoles in a conducting sphere centred on ``origin`` (Sarvas 1987)."""
    centre = np.asarray(origin, dtype=float)
    r, n = sensors.points - centre, sensors.normals
    radius, outward = np.linalg.norm(r, axis=1, keepdims=True), (r * n).sum(axis=1, keepdims=True)
    with_n, with_r = _summing(sensors, n), _summing(sensors, r)

    def field(r0: FloatArray) -> FloatArray:
        r0 = r0 - centre
        a = cdist(r, r0)
        along = (radius**2 - r @ r0.T) / a
        f, shared = a * a * (radius + along), a + 2 * radius + along
        slope = (a * a / radius + a + shared) * outward - shared * (n @ r0.T)
        return np.cross(r0, with_n(1 / f) - with_r(slope / (f * f)))

    return _in_batches(field, sensors, sources)


def magnetic_dipole(sensors: Sensors, sources: ArrayLike) -> FloatArray:
    """Small magnets or current loops, in tesla per ampere-square-metre."""
    r, n = sensors.points, sensors.normals
    outward, with_n, with_r = (r * n).sum(axis=1, keepdims=True), _summing(sensors, n), _summing(sensors, r)

    def field(r0: FloatArray) -> FloatArray:
        a = cdist(r, r0)
        falloff = 1 / (a * a * a)
        along = 3 * (outward - n @ r0.T) * falloff / (a * a)
        return with_r(along) - (sensors.weights @ along)[..., None] * r0 - with_n(falloff)

    return _in_batches(field, sensors, sources)


def _summing(sensors: Sensors, vectors: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """Return the sum over each coil of ``vectors`` times numbers (n_points, n_sources), axes last."""
    sums = [csr_array(sensors.weights.multiply(part)) for part in vectors.T]
    return lambda numbers: np.stack([each @ numbers for each in sums], axis=-1)


def _in_batches(
    field: Callable[[FloatArray], FloatArray], sensors: Sensors, sources: ArrayLike
) -> FloatArray:
    positions, count = np.asarray(sources, dtype=float).reshape(-1, 3), max(_PAIRS // len(sensors.points), 32)
    batches = [field(positions[start : start + count]) for start in range(0, len(positions), count)]
    return _MU0_OVER_4PI * np.hstack(batches).reshape(len(batches[0]), -1)

"""Magnetic fields of dipoles at the sensors. Each function returns (n_channels, 3 * n_sources)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rtdssp.arrays import FloatArray
from rtdssp.geometry.sensors import Sensors

_MU0_OVER_4PI = 1e-7
_BATCH = 64  # sources at a time, to keep the (n_points, n_sources, 3) temporaries small


def biot_savart(sensors: Sensors, sources: ArrayLike) -> FloatArray:
    """Current dipoles in free space, in tesla per ampere-metre."""

    def field(r: FloatArray, n: FloatArray, r0: FloatArray) -> FloatArray:
        return np.cross(r - r0, n) / _length(r - r0) ** 3

    return _integrate(field, sensors, sources)


def sarvas(sensors: Sensors, sources: ArrayLike, origin: ArrayLike) -> FloatArray:
    """Current dipoles in a conducting sphere centred on ``origin`` (Sarvas 1987)."""
    centre = np.asarray(origin, dtype=float)

    def field(r: FloatArray, n: FloatArray, r0: FloatArray) -> FloatArray:
        r, r0 = r - centre, r0 - centre
        a, radius = _length(r - r0), _length(r)
        along = _dot(r - r0, r) / a
        f = a**2 * (radius + along)
        slope = (a**2 / radius + along + 2 * a + 2 * radius) * _dot(r, n)
        slope -= (a + 2 * radius + along) * _dot(r0, n)
        return np.cross(r0, f * n - slope * r) / f**2

    return _integrate(field, sensors, sources)


def magnetic_dipole(sensors: Sensors, sources: ArrayLike) -> FloatArray:
    """Small magnets or current loops, in tesla per ampere-square-metre."""

    def field(r: FloatArray, n: FloatArray, r0: FloatArray) -> FloatArray:
        distance = _length(r - r0)
        return 3 * _dot(r - r0, n) * (r - r0) / distance**5 - n / distance**3

    return _integrate(field, sensors, sources)


def _integrate(
    field: Callable[[FloatArray, FloatArray, FloatArray], FloatArray], sensors: Sensors, sources: ArrayLike
) -> FloatArray:
    positions = np.asarray(sources, dtype=float).reshape(-1, 3)
    r, n = sensors.points[:, None], sensors.normals[:, None]
    batches = (positions[None, start : start + _BATCH] for start in range(0, len(positions), _BATCH))
    return _MU0_OVER_4PI * np.hstack(
        [sensors.weights @ field(r, n, r0).reshape(len(r), -1) for r0 in batches]
    )


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("...i,...i", a, b)[..., None]


def _length(a: FloatArray) -> FloatArray:
    return np.sqrt(_dot(a, a))

"""Idealised helmets of the kinds for which MNE ships no geometry."""

from functools import cache

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.geometry.sensors import Sensors, make_locs

_KIT_GRADIOMETER = 6001


@cache
def kit_like() -> Sensors:
    """Return 157 axial gradiometers on a dewar's helmet."""
    positions, normals = helmet(157, (0.117, 0.13, 0.13))
    names = [f"AG{number:03d}" for number in range(1, len(positions) + 1)]
    return Sensors.from_coils(names, [_KIT_GRADIOMETER] * len(names), make_locs(positions, normals))


@cache
def opm_like() -> Sensors:
    """Return 64 sensors on the scalp, each reading the radial field and one tangential component."""
    positions, normals = helmet(64, (0.095, 0.107, 0.1))
    axes = make_locs(positions, normals).reshape(-1, 4, 3)[:, [3, 1]].reshape(-1, 3)
    names = [f"OPM{number:02d}{axis}" for number in range(1, len(positions) + 1) for axis in "ZX"]
    return Sensors.from_points(names, np.repeat(positions, 2, axis=0), axes)


def helmet(count: int, radii: tuple[float, float, float]) -> tuple[FloatArray, FloatArray]:
    """Return positions and normals on an ellipsoid whose sides run straight down, as a head must get in."""
    directions = helmet_directions(count)
    level = directions * (1, 1, 0) / np.linalg.norm(directions[:, :2], axis=1, keepdims=True)
    low = directions[:, 2:] < 0
    shape = np.where(low, level + directions * (0, 0, 1), directions)
    return shape * radii, np.where(low, level, directions) / radii


def helmet_directions(count: int) -> FloatArray:
    """Spread directions evenly over a helmet that reaches down to the ears and leaves the face free."""
    for total in range(count, 4 * count):
        z = 1 - 2 * (np.arange(total) + 0.5) / total
        angle = np.pi * (3 - np.sqrt(5)) * np.arange(total)
        x, y = np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle)
        covered = (z > -0.5) & ~((y > 0.6) & (z < 0.0))
        if covered.sum() >= count:
            break
    return np.column_stack([x, y, z])[covered][:count]

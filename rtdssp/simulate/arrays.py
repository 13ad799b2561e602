"""Idealised helmets of the kinds for which MNE ships no geometry."""

from functools import cache

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.geometry.sensors import Sensors, make_locs

_KIT_GRADIOMETER = 6001


@cache
def kit_like() -> Sensors:
    """Return 157 axial gradiometers on a helmet of 12.5 cm radius."""
    directions = helmet_directions(157)
    names = [f"AG{number:03d}" for number in range(1, len(directions) + 1)]
    return Sensors.from_coils(
        names, [_KIT_GRADIOMETER] * len(names), make_locs(0.125 * directions, directions)
    )


@cache
def opm_like() -> Sensors:
    """Return 64 sensors on the scalp, each reading the radial field and one tangential component."""
    directions = helmet_directions(64)
    axes = make_locs(directions, directions).reshape(-1, 4, 3)[:, [3, 1]].reshape(-1, 3)
    names = [f"OPM{number:02d}{axis}" for number in range(1, len(directions) + 1) for axis in "ZX"]
    return Sensors.from_points(names, np.repeat(0.1 * directions, 2, axis=0), axes)


def helmet_directions(count: int) -> FloatArray:
    """Spread directions evenly over a helmet that reaches down to the ears and leaves the face free."""
    for total in range(count, 4 * count):
        z = 1 - 2 * (np.arange(total) + 0.5) / total
        angle = np.pi * (3 - np.sqrt(5)) * np.arange(total)
        x, y = np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle)
        covered = (z > -0.42) & ~((y > 0.55) & (z < 0.1))
        if covered.sum() >= count:
            break
    return np.column_stack([x, y, z])[covered][:count]

"""Coil shapes, as integration points, from the definitions that MNE ships."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from rtdssp.arrays import FloatArray

NO_COIL = 0  # MNE defines no such coil
_POINT_MAGNETOMETER = 2000
PLANAR_GRADIOMETER = 3012
_AXIAL_GRADIOMETERS = {0.05: 5001, 0.0574: 7501}  # by baseline
_NORMAL_ACCURACY = 1
_PLANAR_CLASS = 3


def coil_for_baseline(baseline: float) -> int:
    """Return MNE's number for a magnetometer or axial gradiometer, and never a coil of another baseline."""
    known = {0.0: _POINT_MAGNETOMETER, **_AXIAL_GRADIOMETERS}
    return next((number for length, number in known.items() if abs(length - baseline) < 1e-3), NO_COIL)


@cache
def coil_definitions() -> dict[int, tuple[bool, FloatArray]]:
    """Map MNE's coil numbers to (is planar gradiometer, rows of weight, position and normal).

    The file is read without importing MNE, which would delay the service's start.
    """
    spec = find_spec("mne")
    assert spec is not None and spec.origin is not None
    text = (Path(spec.origin).parent / "data" / "coil_def.dat").read_text(encoding="utf-8")
    lines = (line.split() for line in text.splitlines() if line.strip() and not line.startswith("#"))
    definitions = {}
    for header in lines:
        coil_class, number, accuracy, n_points = map(int, header[:4])
        points = np.array([next(lines) for _ in range(n_points)], dtype=float)
        if accuracy == _NORMAL_ACCURACY:
            definitions[number] = (coil_class == _PLANAR_CLASS, points)
    return definitions

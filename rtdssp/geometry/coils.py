"""Coil shapes, as integration points, from the definitions that MNE ships."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from rtdssp.arrays import FloatArray

POINT_MAGNETOMETER = 2000
_NORMAL_ACCURACY = 1
_PLANAR_CLASS = 3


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

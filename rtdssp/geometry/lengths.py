"""Units of length: as a file states them, or as the size of the thing leaves no doubt."""

import re
from pathlib import Path

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError

_METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
_SPANS = (0.02, 1.0)  # from a patch of sensors or cortex to a whole spine
_LEAST_PITCH = 0.004  # no array packs its sensors more closely


def stated_scale(unit: str, path: Path) -> float:
    """Return the metres in one ``unit``."""
    symbol = re.sub(r"met(er|re)s?$", "m", unit.strip().lower())
    symbol = symbol.replace("milli", "m").replace("centi", "c").replace("deci", "d")
    if symbol not in _METRES:
        raise UserError(f'{path} gives lengths in "{unit}". Use m, cm or mm.')
    return _METRES[symbol]


def inferred_scale(points: FloatArray, path: Path, way_out: str, are_sensors: bool) -> float:
    """Return the metres in one unit of ``points``, if only one unit gives them a possible size."""
    if np.abs(points).max() < 1:
        return 1.0
    span = float(np.ptp(points, axis=0).max())
    least = _SPANS[0]
    if are_sensors:
        least = max(least, _LEAST_PITCH * len(np.unique(points, axis=0)) ** 0.5)
    units = [unit for unit in ("m", "cm", "mm") if least <= span * _METRES[unit] <= _SPANS[1]]
    if len(units) != 1:
        doubt = f"could be {' or '.join(units)}" if units else "suits none of m, cm and mm"
        raise UserError(f"{path} gives no unit of length, and its span of {span:.3g} {doubt}. {way_out}")
    return _METRES[units[0]]

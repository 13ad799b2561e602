"""Units as streams spell them: ``fT``, ``femtotesla``, ``-15``, ``fT/cm``, ``µV``."""

import math
import re
from collections.abc import Iterable

import numpy as np

from rtdssp.arrays import FloatArray

#: How each kind of sensor is shown to people: the unit, and the factor to it from SI.
SHOWN_UNITS = {"mag": ("fT", 1e15), "grad": ("fT/cm", 1e13)}

_SYMBOLS = {"": 0, "k": 3, "c": -2, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9, "p": -12, "f": -15}
_WORDS = {"kilo": 3, "centi": -2, "milli": -3, "micro": -6, "nano": -9, "pico": -12, "femto": -15}
_POWERS = _SYMBOLS | _WORDS
_PREFIX = "|".join(_POWERS)
_SPELLED = re.compile(rf"({_PREFIX})(?:t|teslas?|v|volts?)(?:(?:/|per)({_PREFIX})(?:m|meters?|metres?))?")
_POWER_OF_TEN = re.compile(r"[+-]?[0-9]{1,2}(?:\.0*)?")


def si_factor(unit: str) -> float | None:
    """Return the SI value (T, T/m or V) of one ``unit``, or None if it is not known.

    A bare integer is a power of ten, as mne-lsl writes it.
    """
    text = "".join(unit.lower().split())
    if _POWER_OF_TEN.fullmatch(text):
        return 10.0 ** float(text)
    if match := _SPELLED.fullmatch(text):
        return 10.0 ** (_POWERS[match[1]] - _POWERS[match[2] or ""])
    return None


def to_si(units: Iterable[str]) -> FloatArray:
    """Return the factor of each unit. Values in a unit that is not known stay as they are."""
    return np.array([si_factor(unit) or 1.0 for unit in units])


def is_magnetic(unit: str) -> bool:
    """Tell whether ``unit`` is spelled as a field or a field gradient."""
    text = "".join(unit.lower().split())
    return _SPELLED.fullmatch(text) is not None and "v" not in text


def as_power(unit: str) -> str:
    """Return a known unit as a power of ten, the only spelling that mne-lsl reads correctly."""
    factor = si_factor(unit)
    return unit if factor is None else str(round(math.log10(factor)))

"""Stretches of time: each a start and a stop in seconds, in order and apart."""

import numpy as np

from rtdssp.arrays import BoolArray

Stretches = tuple[tuple[float, float], ...]
_MOST = 100  # that are kept apart, which bounds a record's length


def stretches_of(flags: BoolArray, first: float, step: float) -> Stretches:
    """Return where ``flags`` are set. They begin at the time ``first``, and each lasts ``step`` seconds."""
    edges = first + step * np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return tuple((start, stop) for start, stop in edges.reshape(-1, 2).tolist())


def joined(stretches: Stretches, start: float, stop: float) -> Stretches:
    """Return ``stretches`` with one more. If they are too many, the nearest two become one."""
    touched = [s for s in stretches if s[0] <= stop and s[1] >= start] + [(start, stop)]
    apart = [s for s in stretches if s[0] > stop or s[1] < start]
    found = sorted([*apart, (min(s[0] for s in touched), max(s[1] for s in touched))])
    if len(found) > _MOST:
        k = min(range(1, len(found)), key=lambda k: found[k][0] - found[k - 1][1])
        found[k - 1 : k + 1] = [(found[k - 1][0], found[k][1])]
    return tuple(found)


def within(stretches: Stretches, start: float, stop: float) -> Stretches:
    """Return the parts of ``stretches`` between two times, counted from the first."""
    inside = [(max(a, start), min(b, stop)) for a, b in stretches]
    return tuple((a - start, b - start) for a, b in inside if a < b)


def listed(stretches: Stretches) -> str:
    """Name the first few, as in "at 0.00 to 2.10 s and 7.00 to 8.34 s"."""
    names = [f"{a:.2f} to {b:.2f} s" for a, b in stretches[:3]]
    if more := stretches[3:]:
        names.append(f"for {sum(b - a for a, b in more):.1f} s more, later")
    return "at " + ", ".join(names[:-1]) + " and " * (len(names) > 1) + names[-1]

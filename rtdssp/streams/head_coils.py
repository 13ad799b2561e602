"""CTF's three head coils, at the nasion and the ears: the channels that place them, and their geometry."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray

#: MNE's device frame is CTF's dewar frame, turned by 45 degrees and lowered by 19 cm.
DEWAR_TO_DEVICE = np.array(
    [[0.5**0.5, -(0.5**0.5), 0, 0], [0.5**0.5, 0.5**0.5, 0, 0], [0, 0, 1, 0.19], [0, 0, 0, 1]]
)


def coil_rows(names: Sequence[str]) -> list[int] | None:
    """Return the channels with x, y and z of the nasion, the left ear and the right, if all are there."""
    rows = {name[:7]: row for row, name in enumerate(names)}
    wanted = [f"HLC00{coil}{axis}" for coil in "123" for axis in "123"]
    return [rows[name] for name in wanted] if all(name in rows for name in wanted) else None


def fiducials(measurement: Any) -> FloatArray | None:
    """Return the nasion, the left ear and the right ear of an ``mne.Info``, in its head frame."""
    points = (measurement["dig"] or ()) if measurement is not None else ()
    cardinal = {point["ident"]: point["r"] for point in points if point["kind"] == 1}
    return np.array([cardinal[ident] for ident in (2, 1, 3)], float) if cardinal.keys() >= {1, 2, 3} else None


def coil_shape(coils: FloatArray) -> FloatArray:
    """Return the coils in CTF's head frame: from midway between the ears, x points to the nasion."""
    nasion, left, right = coils
    forward, side = nasion - (left + right) / 2, (left - right) / 2
    length = np.linalg.norm(forward)
    along, across = side @ forward / length, np.linalg.norm(np.cross(side, forward)) / length
    return np.array([[length, 0.0, 0.0], [along, across, 0.0], [-along, -across, 0.0]])


def fit_a_head(coils: FloatArray) -> bool:
    """Tell whether three places in metres could be on a head. Until a fit the channels hold zeros."""
    if not (np.abs(coils) < 1).all():
        return False
    nasion, left, right = coils
    sides = np.linalg.norm([left - right, nasion - left, nasion - right], axis=1)
    area = np.linalg.norm(np.cross(left - nasion, right - nasion)) / 2
    return bool(sides.min() > 0.04 and sides.max() < 0.25 and area > 5e-4)


def rigid_fit(points: FloatArray, targets: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the 4 by 4 rotation and shift that best takes ``points`` to ``targets``, and each one's miss."""
    centre, target_centre = points.mean(axis=0), targets.mean(axis=0)
    left, _, right = np.linalg.svd((targets - target_centre).T @ (points - centre))
    left[:, 2] *= np.linalg.det(left @ right)  # no mirror image
    transform = np.eye(4)
    transform[:3, :3] = rotation = left @ right
    transform[:3, 3] = shift = target_centre - rotation @ centre
    return transform, np.linalg.norm(points @ rotation.T + shift - targets, axis=1)

"""Where the brain is: an inner skull, placed in the device's frame by a recording's head position."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.errors import UserError
from rtdssp.files.vendor import reading_with_mne

_ENLARGED = 1.08  # people's skulls differ from the template, and heads move
_SIZES = (0.55, 1.15)  # a newborn's head and a large adult's, over the template's
_SCALP_ERROR = 0.005  # metres: a digitised point further from the scalp counts for less
_LEAST_SCALP_POINTS = 20
_MOST_SCALP_POINTS = 300
_PRIOR_WEIGHT = 1.0  # the fiducials count like this many scalp points
_CARDINAL, _INNER_SKULL, _HEAD_FRAME = 1, 1, 4  # FIF's numbers


@dataclass(frozen=True, eq=False)
class Skull:
    """The vertices of an inner skull, in metres in the device's frame."""

    vertices: FloatArray

    @property
    def centre(self) -> FloatArray:
        """The centre of the sphere that fits it best."""
        return sphere_through(self.vertices)[0]

    def contains(self, points: FloatArray) -> BoolArray:
        """Tell which points are inside. Every ray from a skull's centre leaves it once."""
        (directions, radii), (wanted, distances) = (_polar(p - self.centre) for p in (self.vertices, points))
        return np.asarray(distances <= radii[KDTree(directions).query(wanted)[1]])


def sphere_through(points: FloatArray) -> tuple[FloatArray, int]:
    """Return the centre of the sphere nearest to ``points``, and the fit's rank, which is 4 unless flat."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=1e-6)
    return solution[:3], int(rank)


def head_to_device(info: Any) -> FloatArray | None:
    """Return the 4 × 4 transform of an ``mne.Info``, or None if the head's position was not measured."""
    transform = info["dev_head_t"] if info else None
    if transform is None or not np.isfinite(transform["trans"]).all():
        return None
    # Readers that find no position leave the identity.
    return None if np.allclose(transform["trans"], np.eye(4)) else np.linalg.inv(transform["trans"])


def template_skull(info: Any) -> Skull | None:
    """Return MNE's average inner skull, sized and placed for this head; None without a head position."""
    if (to_device := head_to_device(info)) is None:
        return None
    skull, scalp, fiducials = _template()
    dig = [point for point in info["dig"] or () if point["coord_frame"] == _HEAD_FRAME]
    dig = [point for point in dig if np.isfinite(point["r"]).all()]
    own = np.array([point["r"] for point in dig if point["kind"] == _CARDINAL], float)
    size = np.linalg.norm(own) / np.linalg.norm(fiducials) if len(own) == len(fiducials) else 1.0
    size, shift = _fit_scalp(
        scalp, np.array([point["r"] for point in dig], float).reshape(-1, 3), float(np.clip(size, *_SIZES))
    )
    middle = skull.mean(axis=0)
    return Skull(_moved(to_device, size * (middle + _ENLARGED * (skull - middle)) + shift))


def subject_skull(path: Path, trans: Path | None, info: Any) -> Skull:
    """Return the inner skull in a BEM file. ``trans`` is the coregistration, for a surface in MRI's frame."""
    import mne

    with reading_with_mne(path, "a -bem.fif or -bem-sol.fif file made by MNE"):
        surface = mne.read_bem_surfaces(path, s_id=_INNER_SKULL)
    if (to_device := head_to_device(info)) is None:
        raise UserError(
            f"the data has no head position, so the skull in {path} cannot be placed. Drop --source-space."
        )
    vertices = surface["rr"]
    if surface["coord_frame"] != _HEAD_FRAME:
        trans = trans or _trans_beside(path)
        with reading_with_mne(trans, "a -trans.fif file made by MNE's coregistration"):
            transform = mne.read_trans(trans)
        matrix = transform["trans"]
        vertices = _moved(matrix if transform["to"] == _HEAD_FRAME else np.linalg.inv(matrix), vertices)
    return Skull(_moved(to_device, vertices))


def _trans_beside(path: Path) -> Path:
    found = list(path.parent.glob("*-trans.fif"))
    if len(found) != 1:
        raise UserError(
            f"the skull in {path} needs its coregistration, and {len(found)} -trans.fif files lie beside it. "
            "Name it: --source-space bem:SUBJECT-bem.fif,SUBJECT-trans.fif."
        )
    return found[0]


@cache
def _template() -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the inner skull, the scalp and the fiducials of fsaverage, in its head frame."""
    import mne

    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    with _mne_silenced():
        to_head = np.linalg.inv(mne.read_trans(folder / "fsaverage-trans.fif")["trans"])
        skull, scalp = (
            mne.read_bem_surfaces(folder / f"fsaverage-{name}.fif")[0]["rr"]
            for name in ("inner_skull-bem", "head")
        )
        fiducials = [point["r"] for point in mne.io.read_fiducials(folder / "fsaverage-fiducials.fif")[0]]
    return _moved(to_head, skull), _moved(to_head, scalp), _moved(to_head, np.array(fiducials))


def _fit_scalp(scalp: FloatArray, points: FloatArray, size: float) -> tuple[float, FloatArray]:
    """Return the size and shift that lay the template's scalp on the digitised points above the ears.

    Labs place the fiducials a centimetre or two apart, so they only give the start.
    """
    points = points[points[:, 2] > 2 * _SCALP_ERROR]
    if len(points) < _LEAST_SCALP_POINTS:
        return size, np.zeros(3)
    points = points[:: -(-len(points) // _MOST_SCALP_POINTS)]
    centre = sphere_through(scalp[scalp[:, 2] > 0])[0]
    directions, radii = _polar(scalp - centre)
    tree, radius = KDTree(directions), float(np.median(radii))

    def misfits(guess: FloatArray) -> FloatArray:
        wanted, distances = _polar((points - guess[1:]) / guess[0] - centre)
        drift = _PRIOR_WEIGHT * np.append((guess[0] - size) * radius, guess[1:])
        return np.append(distances - radii[tree.query(wanted)[1]], drift)

    fit = least_squares(misfits, [size, 0, 0, 0], loss="cauchy", f_scale=_SCALP_ERROR, x_scale="jac").x
    return float(np.clip(fit[0], *_SIZES)), fit[1:]


def _polar(vectors: FloatArray) -> tuple[FloatArray, FloatArray]:
    lengths = np.linalg.norm(vectors, axis=1)
    return vectors / np.maximum(lengths, np.finfo(float).tiny)[:, None], lengths


def _moved(transform: FloatArray, points: FloatArray) -> FloatArray:
    return np.asarray(points @ transform[:3, :3].T + transform[:3, 3])


@contextmanager
def _mne_silenced() -> Iterator[None]:
    """MNE's log level will not do: a thread that reads the recording may restore it at any moment."""

    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    logging.getLogger("mne").addFilter(is_error)
    try:
        yield
    finally:
        logging.getLogger("mne").removeFilter(is_error)

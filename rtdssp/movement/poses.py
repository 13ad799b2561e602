"""Poses: how far apart two are, and reading them as users give them."""

from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.files.fif_tags import is_fif
from rtdssp.files.table import Table
from rtdssp.files.vendor import read_info, reading_with_mne
from rtdssp.geometry.head import head_to_device

#: MNE's limits on a fit: its goodness, and the metres by which a coil may miss its place on the head.
LEAST_GOODNESS, MOST_ERROR = 0.98, 0.005
# The nasion, both ears and the crown of an adult, in the head frame. The origin alone would miss a nod.
_LANDMARKS = np.array([[0.0, 0.1, 0.0], [-0.075, 0.0, 0.0], [0.075, 0.0, 0.0], [0.0, 0.0, 0.13]])
_FURTHEST = 0.5  # metres from the device's origin to the head's
_COLUMNS = "ten columns: the time, q1 to q6, the goodness of fit, the error and the velocity"


def distance(pose: FloatArray, other: FloatArray) -> float:
    """Return the metres between the two places of the landmark that has moved most."""
    first, second = ((_LANDMARKS - p[:3, 3]) @ p[:3, :3] for p in (pose, other))
    return float(np.linalg.norm(first - second, axis=1).max())


def pose_in(measurement: Any) -> FloatArray | None:
    """Return the pose of an ``mne.Info``, if it was measured."""
    return (
        None if head_to_device(measurement) is None else np.array(measurement["dev_head_t"]["trans"], float)
    )


def pose_of(row: FloatArray) -> FloatArray:
    """Return the pose in a row of a ``.pos`` file."""
    from scipy.spatial.transform import Rotation

    pose, scalar = np.eye(4), max(0.0, 1 - float(row[1:4] @ row[1:4])) ** 0.5
    pose[:3, :3], pose[:3, 3] = Rotation.from_quat([*row[1:4], scalar]).as_matrix(), row[4:7]
    return pose


def read_positions(source: Any) -> FloatArray:
    """Return the rows of a ``.pos`` file or of an array. A bad fit keeps its time, and the rest is NaN."""
    name = "head_pos"
    if isinstance(source, str | Path):
        name, table = str(source), Table(Path(source).expanduser())
        source = table.numbers(range(10), missing=True) if table.width == 10 else ()
    try:
        rows = np.array(source, float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 10 or not len(rows):
        raise UserError(
            f"{name} is no list of head positions. As from MaxFilter or MNE, it needs {_COLUMNS}."
        )
    if not (np.isfinite(rows[:, 0]).all() and (np.diff(rows[:, 0]) >= 0).all()):
        raise UserError(f"the times in {name} do not rise. Give the positions of one recording, in order.")
    if (np.linalg.norm(rows[:, 1:4], axis=1) > 1.001).any() or (abs(rows[:, 4:7]) > _FURTHEST).any():
        raise UserError(
            f"{name} places no head in a helmet. Give q1 to q3 as a quaternion, q4 to q6 in metres."
        )
    is_bad = ~np.isfinite(rows[:, :9]).all(axis=1) | ~rows[:, 1:7].any(axis=1) | (rows[:, 8] > MOST_ERROR)
    if rows[:, 7].any():  # a path that was made by hand states no goodness
        is_bad |= rows[:, 7] < LEAST_GOODNESS
    if is_bad.all():
        raise UserError(
            f"no position in {name} is a good fit, with a goodness of {LEAST_GOODNESS} and an error under "
            f"{1e3 * MOST_ERROR:g} mm. Fit the head coils again, on the raw recording."
        )
    rows[is_bad, 1:] = np.nan
    return rows


def read_destination(source: Any) -> FloatArray:
    """Take a recording, a ``-trans.fif`` file, an ``mne.Transform``, or a translation in metres."""
    import mne

    name = "destination"
    if isinstance(source, str | Path):
        name, path = str(source), Path(source).expanduser()
        if not path.exists():
            raise UserError(f"{path} does not exist.")
        with reading_with_mne(path):
            is_transform = is_fif(path) and path.name.endswith(("trans.fif", "trans.fif.gz"))
            source = mne.read_trans(path) if is_transform else read_info(path)["dev_head_t"]
    elif not isinstance(source, mne.Transform):
        if np.shape(source) != (3,) or np.asarray(source).dtype.kind not in "iuf":
            raise UserError("destination must be a path, an mne.Transform, or three numbers in metres.")
        source = mne.Transform("meg", "head", mne.transforms.translation(*source))
    frames = source and (source.from_str, source.to_str)
    if frames == ("head", "MEG device"):
        source = mne.transforms.invert_transform(source)
    elif frames != ("MEG device", "head"):
        source = None
    if (pose := pose_in({"dev_head_t": source})) is None:
        raise UserError(f"{name} gives no head position in the helmet. Name a recording that has one.")
    return pose

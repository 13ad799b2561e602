"""The real skull in each of the table's arrays, with the fields of its cortex."""

import copy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import Transform, apply_trans, translation
from scipy.spatial import KDTree

from rtdssp.geometry.sensors import Sensors, make_locs
from rtdssp.simulate.arrays import helmet
from scenes.anatomy import Subject, recording
from scenes.entries import sensor_info

SFREQ = 300.0
ARRAYS = ("Neuromag", "CTF", "KIT", "child", "triaxial OPM", "single-axis OPM")
_CHILD = 0.88  # a six-year-old's head, over the subject's
_KIT_GRADIOMETER = 6001
_ON_SCALP, _GIVE = 0.019, 0.008  # metres from the inner skull to a worn sensor, and the play of its holder


@dataclass(frozen=True, eq=False)
class Seat:
    info: mne.Info  # of the sensors alone
    subject: Subject
    size: float  # of the head, over the subject's
    sensors: Sensors  # in the head's frame
    cortex: np.ndarray  # the fields of 300 places, one to a column
    shallow: np.ndarray  # and of 200 that lie 11 mm under the skull, its base included
    is_worn: bool


@cache
def seat(data: Path, array: str) -> Seat:
    subject, size, is_worn = Subject(data), _CHILD if array == "child" else 1.0, "OPM" in array
    subject = _scaled(subject, size)
    if array == "child" or is_worn:
        info = _made_to_measure(subject, array)
    else:
        info = recording(data, array).info
        info = mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=False, exclude=()))
    with info._unlock():
        info.update(sfreq=SFREQ, lowpass=SFREQ / 2, highpass=0.0, bads=[], projs=[], comps=[])
    info = subject.seated(info, is_worn)[0]
    for point in info["dig"]:
        point["r"] = size * point["r"]
    rng, sensors, to_head = np.random.default_rng(0), Sensors.from_info(info), info["dev_head_t"]
    places = np.vstack([subject.cortex(rng, 300), subject.under_skull(rng, 200, 0.011)])
    cortex, shallow = np.split(subject.fields(info, places, rng), [300], axis=1)
    points, normals = apply_trans(to_head, sensors.points), apply_trans(to_head, sensors.normals, move=False)
    return Seat(
        info, subject, size, replace(sensors, points=points, normals=normals), cortex, shallow, is_worn
    )


def _scaled(subject: Subject, size: float) -> Subject:
    """A boundary element solution does not depend on the head's size."""
    subject = copy.deepcopy(subject)
    subject.bem["surfs"][0]["rr"] *= size
    subject.bem["surfs"][0]["tri_area"] *= size**2
    subject.trans["trans"][:3, 3] *= size
    subject.skull, subject.centre = size * subject.skull, size * subject.centre
    return subject


def _made_to_measure(subject: Subject, array: str) -> mne.Info:
    """Return a helmet or a cap that fits this skull, about the skull's centre."""
    gap, skull = 0.031 if array == "child" else _ON_SCALP, subject.skull - subject.centre
    count = {"child": 125, "triaxial OPM": 64, "single-axis OPM": 96}[array]
    places, normals = helmet(count, tuple(np.ptp(skull, axis=0) / 2 + gap))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    if array == "child":
        names = [f"AG{number:03d}" for number in range(count)]
        sensors = Sensors.from_coils(names, [_KIT_GRADIOMETER] * count, make_locs(places, normals))
    else:
        places += normals * np.maximum(gap - KDTree(skull).query(places)[0], -_GIVE)[:, None]
        axes = make_locs(places, normals).reshape(-1, 4, 3)[:, 1 if array == "triaxial OPM" else 3 :]
        names = [f"OPM{number:03d}" for number in range(axes.size // 3)]
        sensors = Sensors.from_points(names, np.repeat(places, axes.shape[1], axis=0), axes.reshape(-1, 3))
    info = sensor_info(sensors, SFREQ)
    info["dev_head_t"] = Transform("meg", "head", translation(*subject.centre))
    return info

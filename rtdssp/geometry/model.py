"""From channel names and geometry to the lead field of the channels to clean."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import TINY, FloatArray, IntArray
from rtdssp.errors import UserError
from rtdssp.geometry import source_space as spaces
from rtdssp.geometry.fields import biot_savart, magnetic_dipole, sarvas
from rtdssp.geometry.forward import Forward, read_forward
from rtdssp.geometry.head import subject_skull
from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.names import match_names
from rtdssp.geometry.projectors import maxwell_filtered, projected, ssp_applied
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.surroundings import Surroundings, outer_places, rim_spaces, with_surroundings
from rtdssp.geometry.tables import read_points
from rtdssp.memory_cap import require_memory

_MOST_POINTS = 1500  # of a user's source space, from which its rim is found
_REMNANT = 0.5


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """The channels that are cleaned, and what the source space looks like to them."""

    picks: IntArray  # into the stream's channels
    names: tuple[str, ...]
    leadfield: FloatArray  # (len(picks), 3 * n_voxels), in SI units, with its surroundings if they are known
    points: FloatArray | None
    sensors: Sensors | None
    source_space: str = ""  # in words


def build_model(
    channel_names: Sequence[str],
    sensors: Sensors | None,
    source_space: str | Path | None = None,
    forward: Path | Forward | None = None,
    info: Any = None,
) -> ForwardModel:
    """Match the channels to ``forward`` if there is one, or else to ``sensors``.

    ``info`` is the data's own ``mne.Info``, if it has one: its head position, compensation and projectors.
    """
    if forward is not None:
        if source_space is not None:
            raise UserError("a forward solution has its own source space. Drop --source-space or --forward.")
        given = forward if isinstance(forward, Forward) else read_forward(forward)
        if not given.names:
            given = given.named(*([sensors.names] if sensors else []), channel_names)
        picks, rows = match_names(channel_names, given.names)
        names = tuple(channel_names[pick] for pick in picks)
        require_memory(len(picks))
        leadfield = projected(given.leadfield[rows], names, info)
        if known := _sensors_of(names, sensors):
            leadfield = surrounded(leadfield, known.compensated(info), names, info, given.points)
        return ForwardModel(picks, names, leadfield, given.points, known, "that of your lead field")
    if sensors is None:
        raise UserError(
            "the data gives no sensor positions, and DSSP needs them. Pass a recording from the same system "
            "(--sensors empty_room.fif) or a built-in array (--sensors ctf275)."
        )
    picks, rows = match_names(channel_names, sensors.names)
    # The whole array places the head, also when the stream carries only a part of it.
    space = parse_source_space(source_space, sensors, info)
    require_memory(len(picks), space.points.size)
    picked = sensors.pick(rows).compensated(info)
    names = tuple(channel_names[pick] for pick in picks)
    leadfield, around = _fields(picked, space, names, info, sensors)
    leadfield = with_surroundings(leadfield, around)
    description = space.description or f"the one that you gave ({source_space})"
    return ForwardModel(picks, names, leadfield, space.points, picked, description)


def leadfield_after(
    move: FloatArray, model: ForwardModel, array: Sensors, space: spaces.SourceSpace, info: Any
) -> FloatArray:
    """Return ``model``'s lead field once its ``space`` has moved. ``info`` has the new head position."""
    assert model.sensors is not None
    moved = spaces.carried(array, space, move)
    return with_surroundings(*_fields(model.sensors, moved, model.names, info, array))


def with_sensors(leadfield: FloatArray, sensors: Any, names: Sequence[str] | None = None) -> FloatArray:
    """Give surroundings to a caller's lead field, whose rows are ``names``, or else the (good) sensors."""
    if sensors is None:
        return leadfield
    info = None if isinstance(sensors, str | Path) else sensors
    if info is not None and not (isinstance(info, dict) and "chs" in info):
        raise UserError(f"sensors must be a name, a path or an mne.Info, not {type(sensors).__name__}.")
    array = load_sensors(sensors) if info is None else Sensors.from_info(info)
    if names is None:
        good = [name for name in array.names if name not in (info["bads"] if info else ())]
        names = array.names if len(array.names) == len(leadfield) else good
    if len(names) != len(leadfield) or not (known := _sensors_of(names, array)):
        raise UserError(
            f"the {len(array.names)} sensors are not the lead field's {len(leadfield)} channels. "
            "Give the same channels in the same order, as with mne.pick_info."
        )
    return surrounded(leadfield, known.compensated(info), names, info)


def surrounded(
    leadfield: FloatArray, sensors: Sensors, names: Sequence[str], info: Any, points: FloatArray | None = None
) -> FloatArray:
    """Give surroundings to a lead field that the user computed, with each kind of sensor in any unit."""
    space = spaces.fitted(sensors, info)
    if points is not None:
        space = spaces.SourceSpace(points[:: -(-len(points) // _MOST_POINTS)], space.origin)
    ours, around = _fields(sensors, space, names, info, sensors)
    ratios = np.linalg.norm(leadfield, axis=1) / np.maximum(np.linalg.norm(ours, axis=1), TINY)
    kinds, factors = np.array(sensors.types), np.empty(len(ratios))
    first = np.median(ratios[kinds == kinds[0]])
    for kind in set(kinds):
        # Two source spaces weigh the kinds a little differently, and units differ by powers of ten.
        decades = np.log10(np.median(ratios[kinds == kind]) / first)
        factors[kinds == kind] = first * 10 ** (
            round(decades) if abs(decades - round(decades)) < 0.15 else decades
        )
    return with_surroundings(np.asarray(leadfield), around.on_rows(np.arange(len(ratios)), factors))


def _fields(
    sensors: Sensors, space: spaces.SourceSpace, names: Sequence[str], info: Any, array: Sensors
) -> tuple[FloatArray, Surroundings]:
    """Return the lead field and its surroundings as the data holds them, for a part of ``array``."""
    places, origins = outer_places(array, space, info)
    parts = [part for part in (space, *rim_spaces(array, space)) if len(part.points)]
    plain = np.hstack([leadfield_of(sensors, part) for part in parts])
    outer = (biot_savart if space.origin is None else magnetic_dipole)(sensors, places)
    whole = maxwell_filtered(np.hstack([plain, outer]), names, info)
    seen, ends = ssp_applied(whole, names, info), [3 * len(space.points), plain.shape[1]]
    # A projector may have been applied with other channels than are good now, and has then left some of this,
    # and some of the outer fields.
    remnants = (whole - seen)[:, : ends[0]] * _REMNANT
    leadfield, rim_fields, outer = np.split(seen, ends, axis=1)
    outer[:, ::2] = whole[:, ends[1] :: 2]
    around = Surroundings(rim_fields, outer, origins, remnants if remnants.any() else remnants[:, :0])
    return np.ascontiguousarray(leadfield), around


def leadfield_of(sensors: Sensors, space: spaces.SourceSpace) -> FloatArray:
    if space.origin is None:
        return biot_savart(sensors, space.points)
    return sarvas(sensors, space.points, space.origin)


def parse_source_space(text: str | Path | None, sensors: Sensors, info: Any = None) -> spaces.SourceSpace:
    """Return the source space that a ``--source-space`` setting describes."""
    if text is None:
        return spaces.fitted(sensors, info)
    kind, _, numbers = (part.strip() for part in str(text).lower().partition(":"))
    if kind == "helmet":
        return spaces.helmet(sensors)
    if kind == "box":
        return spaces.box(sensors, _limits(numbers, "box:x0,x1,y0,y1,z0,z1"))
    if kind == "plane":
        limits = _limits(numbers, "plane:x0,x1,y0,y1,z")
        return spaces.box(sensors, [*limits, limits[-1]])
    if kind == "bem":
        return _subjects_brain(sensors, info, *bem_files(text)[:2])
    path = Path(text).expanduser()
    if not path.is_file():
        raise UserError(
            f'the source space "{text}" is not helmet, box:..., plane:..., a BEM file or a file of points.'
        )
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return _subjects_brain(sensors, info, path)
    return spaces.from_points(sensors, read_points(path))


def bem_files(text: str | Path) -> list[Path]:
    """Return the files that a source space of the form ``bem:SURFACE,TRANS`` names."""
    return [Path(name.strip()).expanduser() for name in str(text).partition(":")[2].rsplit(",", 1)]


def _subjects_brain(sensors: Sensors, info: Any, path: Path, trans: Path | None = None) -> spaces.SourceSpace:
    skull = subject_skull(path, trans, info)
    if not spaces.is_in_helmet(sensors, skull):
        raise UserError(
            f"the skull in {path} does not lie in the helmet. Check the coregistration and the head "
            "position, or drop --source-space."
        )
    return spaces.brain(sensors, skull)


def _limits(text: str, form: str) -> list[float]:
    try:
        limits = [float(number) for number in text.split(",")]
    except ValueError:
        limits = []
    if len(limits) != form.count(",") + 1 or not np.isfinite(limits).all():
        raise UserError(f'the source space "{text}" must have the form {form}, in metres.')
    return limits


def _sensors_of(names: Sequence[str], sensors: Sensors | None) -> Sensors | None:
    """Return the sensors of ``names``, or None unless all are known."""
    if sensors is None:
        return None
    try:
        picks, rows = match_names(names, sensors.names)
    except UserError:
        return None
    return sensors.pick(rows) if len(picks) == len(names) else None

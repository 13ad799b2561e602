"""Sensors and source points from text tables."""

import logging
import re
from pathlib import Path

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.files import variables
from rtdssp.files.damage import require_content
from rtdssp.files.table import Table
from rtdssp.geometry.lengths import inferred_scale, stated_scale
from rtdssp.geometry.names import match_names, require_distinct
from rtdssp.geometry.sensors import Sensors

log = logging.getLogger(__name__)

_NAME = ("name", "label", "channel", "chname", "channelname", "sensor", "sensorname", "ch", "id")
_POSITION = ("{}", "p{}", "pos{}", "position{}", "{}pos")
_ORIENTATION = ("o{}", "n{}", "ori{}", "orientation{}", "normal{}", "dir{}", "e{}", "{}ori")
_SUFFIXES = ("", "m", "cm", "mm")
_SUMMARIES = ("total", "sum", "mean", "average")  # a spreadsheet's last row
_STATE_UNIT = 'State it in the header, as in "x (mm)".'
_COLUMNS = "Head the columns name, x, y, z, ox, oy, oz and, for gradiometers, baseline."


def read_sensor_table(path: Path) -> Sensors:
    """Read a table of sensors, or either file of a FIL pair, ``*positions.tsv`` and ``*channels.tsv``."""
    positions = _sibling(path, "channels", "positions") or path
    sensors = _read_sensors(Table(positions))
    if channels := _sibling(positions, "positions", "channels"):
        table = Table(channels)
        name, kind = table.column(*_NAME), table.column("type")
        if name is not None and kind is not None:
            listed = [row.cells[name] for row in table if "REF" not in row.cells[kind].upper()]
            return sensors.pick(match_names(listed, sensors.names)[1])
    return sensors


def read_points(path: Path) -> FloatArray:
    """Return the (n_points, 3) points of a table or a saved array, in metres."""
    require_content(path)
    if path.suffix.lower() in variables.SUFFIXES:
        points, beside = variables.find_matrix(
            path, variables.read_variables(path), ("pos", "points", "rr"), 'Call the points "pos".'
        )
        if points.ndim != 2 or 3 not in points.shape:
            raise UserError(f"{path} must hold points in the shape (n_points, 3), not {points.shape}.")
        points = np.array(points if points.shape[1] == 3 else points.T, float)
        unit = variables.strings(variables.lookup(beside, "unit", "units"))
        scale, way_out = stated_scale(unit[0], path) if unit else None, "Save the points in metres."
    else:
        table = Table(path)
        columns = _triple(table, _POSITION) or [k for k in range(table.width) if table.numeric[k]]
        if len(columns) != 3:
            raise UserError(f"{path} has {len(columns)} columns of numbers. Head three of them x, y and z.")
        points, scale, way_out = table.numbers(columns), _stated(table, columns), _STATE_UNIT
    if not np.isfinite(points).all():
        raise UserError(f"{path}: point {np.isfinite(points).all(axis=1).argmin() + 1} is NaN. Remove it.")
    return points * (scale or inferred_scale(points, path, way_out, are_sensors=False))


def _sibling(path: Path, this: str, other: str) -> Path | None:
    sibling = path.with_stem(re.sub(f"{this}$", other, path.stem))
    return sibling if sibling != path and sibling.is_file() else None


def _read_sensors(table: Table) -> Sensors:
    path = table.path
    name, position, orientation, baseline = _sensor_columns(table)
    names, values = np.array(table.texts(name)), table.numbers([*position, *orientation], missing=True)
    placed = ~np.isnan(values).all(axis=1)  # triggers and spare channels are often listed too
    usable = np.isfinite(values).all(axis=1) & values[:, 3:].any(axis=1) & (names != "")
    for row, fine in zip(table, usable | ~placed, strict=True):
        if not fine:
            raise UserError(
                f"{path}, line {row.line}: a sensor needs a name, a position and an orientation that is not "
                "zero. Complete the line or remove it."
            )
    placed &= ~np.isin(np.char.lower(names), _SUMMARIES)
    if not placed.any():
        raise UserError(f"{path} gives no sensor a position. {_COLUMNS}")
    if not placed.all():
        log.warning('%s: %d rows place no sensor, such as "%s"', path, (~placed).sum(), names[~placed][0])
    require_distinct(names[placed].tolist(), f"{path}: sensors")
    points = values[placed, :3]
    scale = _stated(table, position) or inferred_scale(points, path, _STATE_UNIT, are_sensors=True)
    baselines = np.zeros(len(points))
    if baseline is not None:
        baselines = np.nan_to_num(table.numbers([baseline], missing=True)[placed, 0])
        baselines *= _heading_scale(table, baseline) or scale
        if (odd := baselines[(baselines != 0) & ((baselines < 0.005) | (baselines > 0.3))]).size:
            raise UserError(
                f"{path} has a baseline of {odd[0]:g} m; it must be from 5 mm to 0.3 m, or 0 for a "
                'magnetometer. State its unit in the header, as in "baseline (mm)".'
            )
    return Sensors.from_points(names[placed].tolist(), points * scale, values[placed, 3:], baselines)


def _sensor_columns(table: Table) -> tuple[int, list[int], list[int], int | None]:
    if table.headings is None:
        if table.width not in (7, 8) or table.numeric[0]:
            raise UserError(f"{table.path} has no header. {_COLUMNS}")
        return 0, [1, 2, 3], [4, 5, 6], 7 if table.width == 8 else None
    name, position, orientation = (
        table.column(*_NAME),
        _triple(table, _POSITION),
        _triple(table, _ORIENTATION),
    )
    if name is None or not position or not orientation:
        lacking = "names" if name is None else "orientations" if position else "positions"
        found = ", ".join(heading.name for heading in table.headings[:8])
        raise UserError(f"{table.path} has no {lacking} among its columns ({found}). {_COLUMNS}")
    baseline = _length_column(table, "baseline")
    if baseline is None and (close := [h.name for h in table.headings if h.key.startswith("bas")]):
        raise UserError(f'{table.path} has a column "{close[0]}". If it is the baseline, call it "baseline".')
    return name, position, orientation, baseline


def _length_column(table: Table, key: str) -> int | None:
    return table.column(*(key + suffix for suffix in _SUFFIXES))


def _triple(table: Table, forms: tuple[str, ...]) -> list[int]:
    for form in forms:
        columns = [k for axis in "xyz" if (k := _length_column(table, form.format(axis))) is not None]
        if len(columns) == 3:
            return columns
    return []


def _heading_scale(table: Table, column: int) -> float | None:
    if table.headings is None:
        return None
    heading = table.headings[column]
    suffix = re.search(r"(?:[xyz]|pos|baseline)([cm]?m)$", heading.key)
    unit = heading.unit or (suffix[1] if suffix else "")
    return stated_scale(unit, table.path) if unit else None


def _stated(table: Table, columns: list[int]) -> float | None:
    """Return the scale that the headings of ``columns`` give, or else a column of units of length."""
    scales = {scale for column in columns if (scale := _heading_scale(table, column))}
    if not scales and (column := table.column("unit", "units")) is not None:
        units = {unit.lower() for unit in table.texts(column)} & set(_SUFFIXES[1:])  # it may be the field's
        scales = {stated_scale(unit, table.path) for unit in units}
    if len(scales) > 1:
        raise UserError(f"{table.path} mixes units of length. Give every coordinate in the same one.")
    return next(iter(scales), None)

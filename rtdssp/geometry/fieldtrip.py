"""Sensors from a FieldTrip ``grad`` structure."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.files.damage import reading
from rtdssp.files.variables import Variables, lookup, read_variables, strings, structures
from rtdssp.geometry.coils import NO_COIL, PLANAR_GRADIOMETER, coil_for_baseline
from rtdssp.geometry.lengths import inferred_scale, stated_scale
from rtdssp.geometry.names import require_distinct
from rtdssp.geometry.sensors import Sensors, make_locs

_UNSCALED = ("t", "t/m", "v", "unknown")


def read_grad(path: Path) -> Sensors:
    """Read the outermost ``grad`` of a MAT file, whatever its name, also from inside a data structure."""
    found = {name: grad for name, grad in structures(read_variables(path)) if is_grad(grad)}
    if not found:
        raise UserError(
            f"{path} holds no FieldTrip grad structure (label, coilpos, coilori, tra). "
            "Save one, or describe the sensors in a table."
        )
    outermost = [name for name in found if name.count(".") == min(name.count(".") for name in found)]
    if len(outermost) > 1:
        raise UserError(f"{path} holds several sensor arrays ({', '.join(outermost)}). Save one by itself.")
    return sensors_of_grad(found[outermost[0]], path)


def is_grad(structure: Variables) -> bool:
    return "label" in structure and lookup(structure, "coilori", "ori") is not None


def sensors_of_grad(grad: Variables, path: Path) -> Sensors:
    """Return the sensors, without references. Their coils stay wherever ``tra`` balances a sensor."""
    with reading(path, "a complete FieldTrip grad structure"):
        names = strings(grad["label"]) or []
        points = np.array(lookup(grad, "coilpos", "pnt"), float).reshape(-1, 3)
        normals = np.array(lookup(grad, "coilori", "ori"), float).reshape(points.shape)
        weights = csr_array(grad["tra"] if "tra" in grad else eye_array(len(points)), dtype=float).toarray()
        if weights.shape != (len(names), len(points)):
            raise ValueError(f"tra is {weights.shape} for {len(names)} labels and {len(points)} coils")
        kinds, units = (_per_channel(grad, field, len(names)) for field in ("chantype", "chanunit"))
        rows = [k for k, kind in enumerate(kinds) if "ref" not in kind and weights[k].any()]
        used = weights[rows].any(axis=0)
        names, weights = [names[k] for k in rows], weights[rows][:, used]
        points, normals = points[used], normals[used]
        if not rows or not all(np.isfinite(part).all() for part in (points, normals, weights)):
            raise ValueError("it has no sensors, or coils without a position")
    require_distinct(names, f"{path}: sensors")
    unit = strings(grad.get("unit"))
    points *= (
        stated_scale(unit[0], path)
        if unit
        else inferred_scale(points[weights.argmax(axis=1)], path, "Set grad.unit.", are_sensors=True)
    )
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    for row, k in zip(weights, rows, strict=True):
        if units[k] not in _UNSCALED:  # FieldTrip folds a unit such as fT/cm into tra
            gain = np.linalg.norm(row @ points) if "/" in units[k] else row[row > 0].sum()
            row /= 10.0 ** np.round(np.log10(gain))
    coils = [_describe(row, points, normals, "/" in units[k]) for row, k in zip(weights, rows, strict=True)]
    coil_types, locs = zip(*coils, strict=True)
    return Sensors(tuple(names), np.array(coil_types), np.array(locs), points, normals, csr_array(weights))


def _per_channel(grad: Variables, field: str, n_channels: int) -> list[str]:
    values = strings(grad.get(field)) or []
    return [value.lower() for value in values] if len(values) == n_channels else ["unknown"] * n_channels


def _describe(weights: FloatArray, points: FloatArray, normals: FloatArray, planar: bool) -> tuple[int, Any]:
    """Return the coil type and twelve numbers that come closest to a channel, for MNE and for plots."""
    own = np.abs(weights) > 0.5 * np.abs(weights).max()  # the rest balance it
    normal = normals[np.argmax(np.abs(weights))]
    signs = np.sign(weights[own] * (normals[own] @ normal))
    if signs[0] < 0 and not planar:  # the first coil is the pick-up coil
        normal, signs = -normal, -signs
    front, back = points[own][signs > 0], points[own][signs < 0]
    if not len(front) or not len(back):
        return coil_for_baseline(0.0), make_locs([points[own].mean(axis=0)], [normal])[0]
    step = back.mean(axis=0) - front.mean(axis=0)
    length = float(np.linalg.norm(step))
    if planar:
        x = -step / length
        return PLANAR_GRADIOMETER, np.concatenate([points[own].mean(axis=0), x, np.cross(normal, x), normal])
    coil = coil_for_baseline(length) if step @ normal > 0.95 * length else NO_COIL
    return coil, make_locs([front.mean(axis=0)], [normal])[0]

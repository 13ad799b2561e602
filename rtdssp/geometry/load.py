"""Sensors from a built-in name, a geometry file or a recording that MNE opens."""

from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.files import table, vendor
from rtdssp.files.damage import require_content
from rtdssp.geometry.builtin import BUILTIN_ARRAYS, builtin_sensors
from rtdssp.geometry.fieldtrip import read_grad
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.tables import read_sensor_table


def load_sensors(source: str | Path) -> Sensors:
    if str(source).lower() in BUILTIN_ARRAYS:
        return builtin_sensors(str(source).lower())
    path = Path(source).expanduser()
    if not path.exists():
        raise UserError(f'"{source}" is neither a file nor a built-in array ({", ".join(BUILTIN_ARRAYS)}).')
    require_content(path)
    suffix = path.suffix.lower()
    if suffix in table.SUFFIXES:
        return read_sensor_table(path)
    if suffix == ".mat":
        return read_grad(path)
    if suffix in (".npy", ".npz"):
        raise UserError(f"{path} cannot describe sensors. Pass a table, or a lead field with --forward.")
    return Sensors.from_info(vendor.read_info(path))

"""Sensors from whatever ``--sensors`` names."""

from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.geometry.builtin import BUILTIN_ARRAYS, builtin_sensors
from rtdssp.geometry.sensors import Sensors


def load_sensors(source: str | Path) -> Sensors:
    """Return a built-in array, or the sensors of a recording."""
    if str(source).lower() in BUILTIN_ARRAYS:
        return builtin_sensors(str(source).lower())
    path = Path(source)
    if not path.exists():
        raise UserError(f'"{source}" is neither a file nor a built-in array ({", ".join(BUILTIN_ARRAYS)}).')
    import mne

    try:
        if path.name.lower().endswith((".fif", ".fif.gz")):
            info = mne.io.read_info(path, verbose="error")
        else:
            info = mne.io.read_raw(path, verbose="error").info
    except Exception as error:  # MNE's readers raise every kind of error on a damaged file
        raise UserError(
            f'cannot read sensors from "{path}" ({error}). Pass a recording that MNE opens.'
        ) from error
    return Sensors.from_info(info)

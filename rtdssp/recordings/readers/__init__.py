"""Recordings on disk. Each reader is a ``Recording``; ``open_recording`` picks one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rtdssp.errors import UserError
from rtdssp.files import table, variables, vendor
from rtdssp.files.damage import require_content
from rtdssp.geometry.sensors import Sensors
from rtdssp.recordings.readers.mne_raw import MneRecording
from rtdssp.recordings.readers.plain import Hints, plain_recording
from rtdssp.recordings.readers.saved_arrays import read_saved_array
from rtdssp.recordings.readers.sensors import placed
from rtdssp.recordings.readers.text_table import read_text_table
from rtdssp.recordings.readers.trials import TrialsRecording
from rtdssp.recordings.readers.xdf import XdfRecording
from rtdssp.streams.given_unit import with_unit
from rtdssp.streams.model import Recording


def open_recording(
    path: Path,
    stream: str | None = None,
    sensors: Sensors | None = None,
    hints: Hints | None = None,
    amend: Callable[[Any], None] | None = None,
) -> Recording:
    """Open a file or folder by its type.

    ``stream`` chooses a stream of an XDF file or an array of an NPZ or MAT file. Channels that match
    ``sensors`` are described as those. ``hints`` say what a plain array does not. ``amend`` is for a
    vendor's continuous recording, and gets its ``mne.io.Raw``.
    """
    require_content(path)
    suffix, hints = path.suffix.lower(), hints or Hints()
    if stream is not None and suffix not in (".xdf", ".npz", ".mat"):
        raise UserError(f"--stream chooses a part of an XDF, NPZ or MAT file, and {path} is none of these.")
    if suffix in variables.SUFFIXES:
        return plain_recording(path, read_saved_array(path, stream, hints), sensors, hints)
    if suffix in table.SUFFIXES:
        return plain_recording(path, read_text_table(path, hints), sensors, hints)
    recording: Recording
    if suffix == ".xdf":
        recording = XdfRecording(path, stream)
    elif not amend and (trials := vendor.read_trials(path)):
        recording = TrialsRecording(path, trials)
    else:
        recording = MneRecording(path, amend)
    if hints.channels_in or (hints.unit and suffix != ".xdf"):
        raise UserError(f"{path} describes its own channels. Drop --unit and --channels-in.")
    hints.rate(path, recording.info.sfreq)
    if sensors is not None:
        recording.info = placed(recording.info, sensors)
    if suffix == ".xdf":
        recording.info = with_unit(recording.info, hints.unit)
    return recording

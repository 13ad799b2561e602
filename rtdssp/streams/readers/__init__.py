"""Recordings on disk. Each reader is a ``Recording``; ``open_recording`` picks one."""

from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.streams.model import Recording
from rtdssp.streams.readers.mne_raw import MneRecording
from rtdssp.streams.readers.xdf import XdfRecording


def open_recording(path: Path, stream: str | None = None) -> Recording:
    """Open a file or folder by its type. ``stream`` chooses among the streams of an XDF file."""
    if not path.exists():
        raise UserError(f"{path} does not exist.")
    if path.is_file() and path.stat().st_size == 0:
        raise UserError(f"{path} is empty.")
    if path.suffix.lower() == ".xdf":
        return XdfRecording(path, stream)
    if stream is not None:
        raise UserError(f"--stream chooses a stream of an XDF file, and {path} is not one.")
    return MneRecording(path)

"""``--anonymize``: a stream's description without what tells who was measured, by whom, where or when."""

import json
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rtdssp.streams.fieldtrip import neuromag, res4
from rtdssp.streams.fieldtrip.protocol import Chunk
from rtdssp.streams.measurement import PERSONAL, with_entries
from rtdssp.streams.model import Event, Source, StreamInfo

NAME = "anonymous"
DATE = datetime(2000, 1, 1, tzinfo=UTC)  # as MNE has it

_NAMING_FILES = ("sensors", "forward", "source-space", "artifact", "load-filter", "head-pos", "destination")


def anonymous(info: StreamInfo) -> StreamInfo:
    """A stream's name is often its file's. FIF chunks are left out, so a buffer makes them anew."""
    chunks: dict[int, bytes] = {}
    if Chunk.RES4 in info.chunks:
        chunks[Chunk.RES4] = res4.anonymous(info.chunks[Chunk.RES4], DATE)
    measurement = None if info.measurement is None else anonymous_measurement(info.measurement)
    return replace(
        info, name=NAME, measurement=measurement, chunks=chunks, history=anonymous_history(info.history)
    )


def anonymous_measurement(measurement: Any) -> Any:
    """Return a copy of an ``mne.Info``."""
    import mne

    # Without a date MNE blanks all the others, where it would shift them and keep the patient's age.
    blank = mne.io.anonymize_info(with_entries(measurement, meas_date=None), verbose="error")
    return with_entries(blank, meas_date=DATE, **{key: None for key in PERSONAL if key in blank})


def anonymous_history(history: str) -> str:
    """Return the record of a cleaning without the paths in its settings, which may name the patient."""
    try:
        record = json.loads(history)
        settings = {
            name: NAME if name in _NAMING_FILES and _is_path(value) else value
            for name, value in record["settings"].items()
        }
    except (ValueError, TypeError, KeyError, AttributeError):  # no record, or none of ours
        return history and "{}"
    return json.dumps(record | {"settings": settings})


def identifies(chunks: Mapping[int, bytes]) -> bool:
    """Tell whether a scanner's header holds a name, a number or notes that someone has typed."""
    if Chunk.RES4 in chunks and res4.identifies(chunks[Chunk.RES4]):
        return True
    return Chunk.FIF_HEADER in chunks and neuromag.identifies(chunks[Chunk.FIF_HEADER])


def _is_path(value: object) -> bool:
    if not isinstance(value, str) or value.lower().startswith(("box:", "plane:", "point:", "code:")):
        return False
    return any(sign in value for sign in "./\\") or Path(value).exists()


class Anonymous:
    """A live source, each of whose descriptions goes through ``anonymous``."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def n_malformed(self) -> int:
        return self._source.n_malformed

    def events(self) -> Generator[Event | None, None, None]:
        with closing(self._source.events()) as events:
            for event in events:
                yield anonymous(event) if isinstance(event, StreamInfo) else event

"""Writing FIF."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.files.fif_tags import save_in_parts
from rtdssp.files.paths import check_writable, numbered, staged
from rtdssp.files.systems import command_line
from rtdssp.recordings.fif_annotations import MarkerLog
from rtdssp.recordings.fif_calibration import calibration_kept, choose_format, round_calibration
from rtdssp.recordings.fif_info import measurement_info
from rtdssp.recordings.spools import UNFINISHED, Cursor, LastingSpool, ScratchSpool, Spool
from rtdssp.streams.model import Block, Sink, StreamInfo
from rtdssp.streams.sensors import is_sensor
from rtdssp.streams.units import to_si

log = logging.getLogger(__name__)


class FifSink(Sink):
    """A FIF file that appears, complete, on ``close``. A further ``open`` begins ``2-NAME``, and so on.

    The samples of a ``live`` stream cannot be had again, so they stay on disk until their file is written.
    """

    def __init__(self, path: Path, overwrite: bool = False, live: bool = False) -> None:
        check_writable(path, overwrite)
        self._path, self._paths = path, numbered(path, overwrite)
        self._overwrite, self._live = overwrite, live
        # All are written at the end: that takes long, and the next stream's samples would not wait.
        self._streams: list[_Stream] = []
        self._current: _Stream | None = None
        for leftover in sorted(path.parent.glob(f"*{UNFINISHED}")) if live else ():
            log.warning(
                "%s is of a run that has not finished. If that was killed, `rtdssp clean` reads the file",
                leftover,
            )

    def open(self, info: StreamInfo) -> None:
        path, self._current = next(self._paths), None
        self.later_file = path if path != self._path else None
        spool = LastingSpool(path) if self._live else ScratchSpool(path.parent, info)
        self._current = _Stream(path, info, spool)
        self._streams.append(self._current)
        if isinstance(spool, LastingSpool):
            log.info("%s is written at the end. Until then %s", path, self._current.way_back())
            spool.open(info)

    def write(self, block: Block) -> None:
        if self._current is None:
            raise OSError("the file could not be started")
        self._current.spool.write(block)
        self._current.markers.add(block)

    def tick(self) -> None:
        if self._current is not None:
            self._current.spool.tick()

    def amend(self, history: str) -> None:
        if self._current is not None:
            self._current.info = replace(self._current.info, history=history)
            self._current.spool.amend(history)

    def close(self) -> None:
        problems, self._current = [], None
        while self._streams:
            stream = self._streams[0]
            try:
                stream.save(self._overwrite)
            except Exception as error:  # MNE raises every kind of error on what it cannot write
                if not self._live and isinstance(error, UserError | OSError):
                    raise
                cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
                cause = cause if isinstance(error, UserError) else f"cannot write {stream.path}: {cause}"
                if not self._live:
                    raise UserError(f"{cause.rstrip('.')}. Write an .xdf file instead.") from error
                problems.append(f"{cause.rstrip('.')}. What was recorded is safe: {stream.way_back()}")
            else:
                stream.spool.abort()
            del self._streams[0]
        if problems:
            raise UserError("; ".join(problems))

    def abort(self) -> None:
        streams, self._streams, self._current = self._streams, [], None
        for stream in streams:
            stream.spool.close() if self._live else stream.spool.abort()


class _Stream:
    """What one file is made from."""

    def __init__(self, path: Path, info: StreamInfo, spool: Spool) -> None:
        self.path, self.info, self.spool = path, info, spool
        self.markers = MarkerLog(info.sfreq)

    def way_back(self) -> str:
        assert isinstance(self.spool, LastingSpool)
        command = ["rtdssp", "clean", str(self.spool.path), str(self.path)]
        if not self.info.history:  # a raw recording is to stay raw
            command += ["--rank", "0"] + ["--sensors", "SENSORS"] * (
                not any(map(is_sensor, self.info.channels))
            )
        return f"its samples are in {self.spool.path}, and `{command_line(command)}` makes the file from that"

    def save(self, overwrite: bool) -> None:
        self.spool.close()
        if not self.markers.n_times:
            return
        import mne

        with mne.use_log_level("error"), staged(self.path, overwrite) as path:
            info, factors = measurement_info(self.info), to_si(c.unit for c in self.info.channels)[:, None]
            round_calibration(info)
            # Single precision is ample for a sensor. Any other channel may hold codes, and must stay exact.
            exact = np.flatnonzero(~np.isin(info.get_channel_types(), ("mag", "grad")))
            chunks = (chunk[exact] * factors[exact] for chunk in self.spool.chunks())
            precision = choose_format(info, exact, chunks, self.info.is_double)
            with calibration_kept([info], path.parent, is_raw=True):
                raw = self._as_raw(info, factors)
                self.markers.annotate(raw)
                buffer = _buffer_seconds(raw, self.info.buffer_seconds)
                save_in_parts(raw, path, fmt=precision, buffer_size_sec=buffer)

    def _as_raw(self, info: Any, factors: np.ndarray) -> Any:
        import mne

        cursor, first_samp = Cursor(self.spool), self.info.first_samp

        class SpooledRaw(mne.io.BaseRaw):
            def _read_segment_file(
                self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
            ) -> None:
                data[:] = (cursor.read(start - first_samp, stop - first_samp) * factors)[idx]

        last_samp = first_samp + self.markers.n_times - 1
        return SpooledRaw(info, first_samps=[first_samp], last_samps=[last_samp], buffer_size_sec=1.0)


def _buffer_seconds(raw: Any, wanted: float) -> float:
    """MNE leaves out a pause that fills whole buffers, and annotates it a second time on reading."""
    notes, sfreq = raw.annotations, raw.info["sfreq"]
    pauses = [text.lower().startswith("bad_acq_skip") for text in notes.description]
    ends = np.rint((notes.onset[pauses] + notes.duration[pauses] - raw.first_time) * sfreq)
    edges = np.concatenate([np.rint((notes.onset[pauses] - raw.first_time) * sfreq), ends])
    length = max(round(wanted * sfreq), 1)
    edges = edges[(edges > 0) & (edges < raw.n_times)]
    while len(edges) and not (edges % length).any():
        length += 1
    return (length - 0.5) / sfreq  # MNE rounds up

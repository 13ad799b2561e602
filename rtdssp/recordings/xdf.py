"""Writing XDF: append-only, so that whatever reached the disk before a crash can be read."""

import errno
import logging
import os
import shutil
import struct
from contextlib import suppress
from enum import IntEnum
from io import FileIO
from pathlib import Path
from xml.etree import ElementTree as ET

import numpy as np

from rtdssp.files.paths import check_writable
from rtdssp.files.systems import sync
from rtdssp.streams import description
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block, Marker, Sink, StreamInfo
from rtdssp.streams.xml import add

log = logging.getLogger(__name__)

MAGIC = b"XDF:"
BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_SYNC_INTERVAL = 0.25
_OFFSET_INTERVAL = 5.0


class Tag(IntEnum):
    FILE_HEADER = 1
    STREAM_HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    STREAM_FOOTER = 6


def _length(number: int) -> bytes:
    return struct.pack("<BI", 4, number)


def _chunk_head(tag: Tag, n_bytes: int) -> bytes:
    return _length(n_bytes + 2) + struct.pack("<H", tag)


def _chunk(tag: Tag, content: bytes, stream: int | None = None) -> bytes:
    if stream is not None:
        content = struct.pack("<I", stream) + content
    return _chunk_head(tag, len(content)) + content


def _xml(more: ET.Element | None = None, **fields: object) -> bytes:
    root = ET.Element("info")
    for tag, value in fields.items():
        add(root, tag, value)
    if more is not None:
        root.append(more)
    return b'<?xml version="1.0"?>' + ET.tostring(root, encoding="unicode").encode()


def _samples_chunk(stream: int, block: Block) -> np.ndarray:
    """Return the chunk as bytes in an array. NumPy fills it without the GIL, which the live path needs."""
    samples = np.ascontiguousarray(block.data.T, block.data.dtype.newbyteorder("<")).view(np.uint8)
    n_times, width = len(block), 9 + samples.shape[1]
    head = _chunk_head(Tag.SAMPLES, 9 + n_times * width) + struct.pack("<I", stream) + _length(n_times)
    chunk = np.empty(len(head) + n_times * width, np.uint8)
    chunk[: len(head)] = np.frombuffer(head, np.uint8)
    rows = chunk[len(head) :].reshape(n_times, width)
    rows[:, 0] = 8  # the length of the timestamp
    rows[:, 1:9] = np.ascontiguousarray(block.times, "<f8")[:, None].view(np.uint8)
    rows[:, 9:] = samples
    return chunk


def _marker_chunk(stream: int, marker: Marker) -> bytes:
    text = marker.text.encode(errors="replace")
    sample = struct.pack("<Bd", 8, marker.time) + _length(len(text)) + text
    return _chunk(Tag.SAMPLES, _length(1) + sample, stream)


def _copy(source: FileIO, path: Path) -> FileIO:
    """Return a new file with the same content, or leave none. Both are left at their ends."""
    copy, size = FileIO(path, "x+"), source.tell()
    try:
        if shutil.disk_usage(path).free < size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        source.seek(0)
        with open(copy.fileno(), "wb", closefd=False) as buffered:
            shutil.copyfileobj(source, buffered)
    except OSError:
        copy.close()
        path.unlink()
        raise
    finally:
        source.seek(size)
    return copy


class XdfSink(Sink):
    """An XDF file with a data stream and a marker stream for each ``open``.

    A write that fails raises ``OSError`` and leaves the file whole, so writing can go on later. A file
    that is deleted meanwhile is made again, with all that it held.
    """

    def __init__(self, path: Path, overwrite: bool = False) -> None:
        check_writable(path, overwrite)
        self._path = path
        self._overwrite = overwrite
        self._file: FileIO | None = None
        self._size, self._has_moved = 0, False
        # Headers and footers that must be on disk before any further sample.
        self._pending = MAGIC + _chunk(Tag.FILE_HEADER, _xml(version="1.0"))
        self._stream = -1  # odd for data; the next number is its marker stream
        self._n_times = self._n_markers = 0
        self._first = self._last = 0.0
        self._final_history = ""
        self._synced = self._offset_written = -np.inf

    def open(self, info: StreamInfo) -> None:
        self._pending += self._footers()
        self._stream += 2
        self._final_history = ""
        self._n_times = self._n_markers = 0
        self._offset_written = -np.inf
        marker_name = f"{info.name}-markers"
        data = _xml(
            description.describe(info, marker_name, in_file=True),
            name=info.name,
            type="MEG",
            channel_count=len(info.channels),
            nominal_srate=repr(info.sfreq),
            channel_format=description.channel_format(info.dtype),
        )
        markers = _xml(
            name=marker_name, type="Markers", channel_count=1, nominal_srate=0, channel_format="string"
        )
        self._pending += _chunk(Tag.STREAM_HEADER, data, self._stream)
        self._pending += _chunk(Tag.STREAM_HEADER, markers, self._stream + 1)
        self._append()

    def write(self, block: Block) -> None:
        chunks: list[bytes | np.ndarray] = [_marker_chunk(self._stream + 1, m) for m in block.markers]
        if len(block):
            chunks.append(_samples_chunk(self._stream, block))
            if now() - self._offset_written > _OFFSET_INTERVAL:
                # Timestamps are on this host's clock already. Readers expect to be told so.
                offset = struct.pack("<dd", block.times[0], 0.0)
                chunks += [_chunk(Tag.CLOCK_OFFSET, offset, self._stream + k) for k in (0, 1)]
                chunks.append(_chunk(Tag.BOUNDARY, BOUNDARY))
                self._offset_written = now()
        self._append(*chunks)
        if len(block):
            self._first = self._first if self._n_times else float(block.times[0])
            self._last = float(block.times[-1])
        self._n_times += len(block)
        self._n_markers += len(block.markers)

    def amend(self, history: str) -> None:
        self._final_history = history

    def tick(self) -> None:
        if self._file is not None and now() - self._synced > _SYNC_INTERVAL:
            self._synced = now()
            sync(self._file.fileno())

    def close(self) -> None:
        if self._file is None or self._file.closed:
            return
        try:
            self._append(self._footers())
            sync(self._file.fileno())
        finally:
            self._file.close()

    def abort(self) -> None:
        if self._file is not None:
            self._file.close()
            self._path.unlink(missing_ok=True)

    def _footers(self) -> bytes:
        if self._stream < 0:
            return b""
        ours = None
        if self._final_history:
            add(ours := ET.Element("rtdssp"), "settings", self._final_history)
        span = {"first_timestamp": self._first, "last_timestamp": self._last}
        data, markers = (
            _xml(ours, **span, sample_count=self._n_times),
            _xml(None, **span, sample_count=self._n_markers),
        )
        return _chunk(Tag.STREAM_FOOTER, data, self._stream) + _chunk(
            Tag.STREAM_FOOTER, markers, self._stream + 1
        )

    def _restore(self, old: FileIO) -> None:
        """The samples are still to be had while the file is open."""
        topic = {"topic": f"recording {self._path}"}
        try:
            self._file = _copy(old, self._path)
        except OSError as error:
            if not os.fstat(old.fileno()).st_nlink:
                raise OSError(
                    error.errno, f"it was DELETED, and cannot be made again ({error.strerror})"
                ) from None
            if not self._has_moved:
                log.warning(
                    "%s has been moved, and the recording goes on in its new place", self._path, extra=topic
                )
            self._has_moved = True
        else:
            old.close()
            text = "%s was DELETED or moved during the recording. It is made again, with all that it held"
            log.warning(text, self._path, extra=topic)

    def _append(self, *chunks: bytes | np.ndarray) -> None:
        if self._file is None:
            self._file = FileIO(self._path, "w+" if self._overwrite else "x+")
        elif not os.path.lexists(self._path):
            self._restore(self._file)
        size = self._size
        try:
            for chunk in (self._pending, *chunks):
                view = chunk.data if isinstance(chunk, np.ndarray) else memoryview(chunk)
                size += len(view)
                while view:
                    view = view[self._file.write(view) :]
        except OSError:
            with suppress(OSError):  # the first error is the one to report
                self._file.seek(self._size)
                self._file.truncate()
            raise
        self._size, self._pending = size, b""

"""``run --report``: the loop's thread only queues references, and another thread does the sums."""

import logging
import threading
from collections import deque
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Self

from rtdssp.errors import UserError
from rtdssp.files.paths import check_writable, numbered, staged
from rtdssp.report.summary import Summary
from rtdssp.service.head.track import HeadTrack
from rtdssp.service.loop import Service
from rtdssp.service.processors.base import Processor
from rtdssp.service.warning_log import WarningLog
from rtdssp.streams.model import Block

log = logging.getLogger(__name__)

_INTERVAL = 0.25
_MAX_BYTES = 64 * 2**20
_BATCH_BYTES = 2**21
_MOST_STREAMS = 8  # each has a report of its own, and the shortest gives way


@dataclass(frozen=True, eq=False)
class _Stream:
    summary: Summary
    track: HeadTrack
    began: datetime


class LiveReport:
    """Enter it before the service and leave it after, so that it hears of recordings that fail to close."""

    def __init__(self, path: Path, overwrite: bool, warnings: WarningLog) -> None:
        check_writable(path, overwrite)
        self._path, self._overwrite, self._warnings = path, overwrite, warnings
        self._service: Service | None = None
        self._queue: deque[tuple[Processor, HeadTrack, int, Block, Block]] = deque()
        self._bytes_in = self._bytes_out = 0  # each has one writer
        self._streams: list[_Stream] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="report", daemon=True)

    def watch(self, service: Service) -> None:
        self._service = service
        service.observers.append(self._observe)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._service is None:
            return
        self._closing.set()
        self._thread.join()
        streams = [stream for stream in self._streams if stream.summary.n_seen]
        if not streams:
            log.warning("no sample was cleaned, so there is no report")
        paths = numbered(self._path, self._overwrite)
        for stream in streams:
            path = next(path for path in paths if self._overwrite or not path.exists())
            try:
                self._write(path, stream, self._service.head.limit)
            except UserError as problem:
                log.error("the report is NOT SAVED: %s", problem)
                self._service.failed_to_save = True

    def _observe(self, raw: Block, cleaned: Block) -> None:
        service = self._service
        if service and service.processor and len(raw) and self._bytes_in - self._bytes_out <= _MAX_BYTES:
            self._bytes_in += raw.nbytes + cleaned.nbytes
            start = service.history.n_times - len(raw)
            self._queue.append((service.processor, service.head.track, start, raw, cleaned))

    def _work(self) -> None:
        closing = False
        try:
            while not closing:
                closing = self._closing.wait(_INTERVAL)
                self._drain()
        except Exception as error:  # noqa: BLE001 (a report must not end a measurement, nor end in silence)
            log.error("the report's figures end here, but cleaning goes on: %r", error)

    def _drain(self) -> None:
        batch: list[tuple[Block, Block]] = []
        first = following = n_bytes = 0

        def flush() -> None:
            if batch:
                summary = self._streams[-1].summary
                raw, cleaned = (Block.join(side) for side in zip(*batch, strict=True))
                summary.add(first, raw, cleaned, summary.history.state)
                batch.clear()

        for _ in range(len(self._queue)):
            processor, track, start, raw, cleaned = self._queue.popleft()
            self._bytes_out += raw.nbytes + cleaned.nbytes
            is_new = not self._streams or processor.history is not self._streams[-1].summary.history
            if is_new or not batch or start != following or cleaned.gap is not None or n_bytes > _BATCH_BYTES:
                flush()
                first, n_bytes = start, 0
            if is_new:
                self._begin(processor, track)
            batch.append((raw, cleaned))
            following, n_bytes = start + len(raw), n_bytes + raw.nbytes
        flush()

    def _begin(self, processor: Processor, track: HeadTrack) -> None:
        if len(self._streams) == _MOST_STREAMS:
            self._streams.remove(shortest := min(self._streams, key=lambda stream: stream.summary.duration))
            log.warning(
                "the stream keeps changing, so that of %s gets no report", f"{shortest.began:%H:%M:%S}"
            )
        self._streams.append(
            _Stream(Summary(processor.info, processor.model, processor.history), track, datetime.now())
        )

    def _write(self, path: Path, stream: _Stream, head_limit: float) -> None:
        from rtdssp.report.page import write_report

        summary = stream.summary
        log.info("writing the report")
        summary.finish(summary.history.state, stream.track, head_limit)
        facts = [f"cleaned live from {stream.began:%H:%M:%S on %Y-%m-%d}"]
        with staged(path, self._overwrite) as place:
            write_report(place, summary, summary.info.name, facts, self._warnings.entries(summary.history))
        log.info("wrote %s", path)

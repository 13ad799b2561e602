"""Writing a file off the hot path, so that no disk can delay or stop the live stream."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from rtdssp.service.processor import Transform
from rtdssp.streams.clock import now
from rtdssp.streams.gaps import GAP
from rtdssp.streams.model import Block, Marker, Sink, StreamInfo

log = logging.getLogger(__name__)

_MAX_BYTES = 96 * 2**20  # five seconds of 120 channels at 40 kHz
_INTERVAL = 0.1
_BATCH_BYTES = 2**19
_COMPLAINT_INTERVAL = 5.0
_MOST_MARKERS = 1000


@dataclass(frozen=True)
class RecordingStatus:
    path: str  # as the settings give it
    n_written: int
    n_lost: int
    problem: str  # empty while samples are reaching the disk
    file: str = ""  # that is being written: a stream that has changed may go to another than ``path``
    n_in_file: int = 0

    @property
    def incomplete(self) -> bool:
        return bool(self.n_lost or self.problem)


class Recorder:
    """A file sink behind a bounded queue. What cannot be written is counted, and marked in the file."""

    def __init__(self, sink: Sink, path: str, max_bytes: int = _MAX_BYTES) -> None:
        self._sink = sink
        self._path = path
        self._max_bytes = max_bytes
        self._queue: deque[tuple[StreamInfo | Block | str, Transform | None, int]] = deque()
        self._files = {path: 0}  # the samples in each
        self._file = path
        self._closing = threading.Event()
        self._problem = ""
        self._complained = -_COMPLAINT_INTERVAL
        # Each counter has one writer: the loop's thread for these three, ours for the rest.
        self._bytes_in = self._n_refused = self._refused_run = 0
        self._bytes_out = self._n_written = self._n_failed = self._failed_run = 0
        # Of lost blocks. Without them, a bypass that began meanwhile would pass for clean.
        self._refused_markers: deque[Marker] = deque(maxlen=_MOST_MARKERS)
        self._failed_markers: deque[Marker] = deque(maxlen=_MOST_MARKERS)
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def open(self, info: StreamInfo) -> None:
        self._queue.append((info, None, 0))

    def amend(self, history: str) -> None:
        self._queue.append((history, None, 0))

    def write(self, block: Block, transform: Transform | None = None) -> None:
        """Queue a block, and a transform that the recorder's thread is to apply first. Never waits."""
        if self._bytes_in - self._bytes_out > self._max_bytes:
            self._n_refused += len(block)
            self._refused_run += len(block)
            self._refused_markers += _ours(block)
            self._complain("the disk does not keep up")
            return
        if len(block):
            block, self._refused_run = _after_loss(block, self._refused_run, self._refused_markers), 0
            self._refused_markers.clear()
        size = block.nbytes
        self._bytes_in += size
        self._queue.append((block, transform, size))

    def status(self) -> RecordingStatus:
        n_lost, file = self._n_refused + self._n_failed, self._file
        return RecordingStatus(self._path, self._n_written, n_lost, self._problem, file, self._files[file])

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        self._thread.join()
        status = self.status()
        if status.incomplete:
            lost = f"{status.n_lost} of its {status.n_written + status.n_lost} samples were never recorded"
            reasons = "; ".join(filter(None, [lost * bool(status.n_lost), status.problem]))
            log.error("%s is INCOMPLETE: %s", ", ".join(self._files), reasons, extra=self._topic)
            return
        for file, n_written in self._files.items():
            if n_written:
                log.info("recorded %d samples to %s", n_written, file)

    @property
    def _topic(self) -> dict[str, str]:
        return {"topic": f"recording {self._path}"}

    def _work(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_INTERVAL)
            self._drain()
            self._attempt(self._sink.tick)
        try:
            self._sink.close()
        except Exception as error:  # noqa: BLE001 (close reports it)
            self._problem = _cause(error)

    def _drain(self) -> None:
        batch: list[Block] = []
        n_bytes = 0
        for _ in range(len(self._queue)):
            item, transform, size = self._queue.popleft()
            if not isinstance(item, Block) or item.gap is not None or n_bytes > _BATCH_BYTES:
                self._write(batch)
                batch, n_bytes = [], 0
            if isinstance(item, StreamInfo):
                self._attempt(self._sink.open, item)
                self._files.setdefault(file := str(self._sink.later_file or self._path), 0)
                self._file = file
            elif isinstance(item, str):
                self._attempt(self._sink.amend, item)
            else:
                batch.append(transform(item) if transform and len(item) else item)
            n_bytes += size
            self._bytes_out += size
        self._write(batch)

    def _write(self, batch: list[Block]) -> None:
        if not batch:
            return
        block = Block.join(batch)
        labelled = _after_loss(block, self._failed_run, self._failed_markers) if len(block) else block
        if not self._attempt(self._sink.write, labelled):
            self._failed_markers += _ours(block)
            self._n_failed += len(block)
            self._failed_run += len(block)
        elif len(block):
            self._files[self._file] += len(block)
            self._n_written += len(block)
            self._failed_run = 0
            self._failed_markers.clear()
            if self._problem and not self._refused_run:
                log.warning(
                    "%s is being written again; %d samples are missing",
                    self._file,
                    self.status().n_lost,
                    extra={"resolves": f"recording {self._path}"},
                )
                self._problem = ""

    def _attempt(self, action: Callable[..., None], *arguments: object) -> bool:
        try:
            action(*arguments)
        except Exception as error:  # noqa: BLE001 (whatever a writer raises, it must be reported)
            self._complain(_cause(error))
            return False
        return True

    def _complain(self, problem: str) -> None:
        self._problem = problem
        if now() - self._complained > _COMPLAINT_INTERVAL:
            self._complained = now()
            log.error(
                "NOT RECORDING to %s: %s. The live stream goes on",
                self._file,
                problem,
                extra=self._topic,
            )


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _ours(block: Block) -> list[Marker]:
    return [m for m in block.markers if m.text.startswith("rtdssp/") and not m.text.startswith(GAP)]


def _after_loss(block: Block, n_lost: int, missed: Collection[Marker]) -> Block:
    if missed:
        block = replace(block, markers=(*missed, *block.markers))
    if not n_lost:
        return block
    marker = Marker(float(block.times[0]), f"{GAP} {n_lost} samples, not recorded")
    return replace(block, markers=(*block.markers, marker), gap=(block.gap or 0) + n_lost)

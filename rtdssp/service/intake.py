"""The thread that keeps a source drained and notes when each block arrived."""

import threading
from collections import deque
from contextlib import closing
from typing import NamedTuple

from rtdssp.streams.clock import now
from rtdssp.streams.gaps import GapFinder
from rtdssp.streams.model import Block, Event, Source, StreamInfo

_MERGE = 0.02  # seconds of waiting samples that are handed over as one block
_DRAIN = 0.25  # seconds for which a busy source is still read after a stop


class Arrival(NamedTuple):
    event: Event
    time: float
    #: Newer samples are waiting behind this block.
    superseded: bool = False


class Intake:
    """A bounded queue of a source's events, with gaps labelled.

    When the queue is full the thread waits. A live source's own buffer then overflows, which shows as
    a gap.
    """

    def __init__(self, source: Source, gap_tolerance: float, max_bytes: int) -> None:
        self._source = source
        self._gap_tolerance = gap_tolerance
        self._max_bytes = max_bytes
        self._queue: deque[Arrival] = deque()
        self._n_bytes = 0
        self._changed = threading.Condition(threading.Lock())
        self._proceed = threading.Event()
        self._merge = 1
        self._stop_at = float("inf")
        self._abandoned = self._done = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._read, name="intake", daemon=True)
        self._thread.start()

    @property
    def finished(self) -> bool:
        return self._done and not self._queue and self._error is None

    def wait(self, timeout: float) -> None:
        """Return when there is something to take, or after ``timeout``."""
        with self._changed:
            if not self._queue and not self._done:
                self._changed.wait(timeout)

    def take(self, timeout: float) -> Arrival | None:
        """Return the next event, or raise what the source raised."""
        if not self._queue:
            self.wait(timeout)
        with self._changed:
            if not self._queue:
                if self._error is not None:
                    raise self._error
                return None
            first = self._queue.popleft()
            if not isinstance(first.event, Block):
                return first
            blocks, n_times = [first.event], len(first.event)
            while self._queue and isinstance(block := self._queue[0].event, Block):
                if len(block) and (block.gap is not None or n_times + len(block) > self._merge):
                    break
                blocks.append(block)
                n_times += len(block)
                self._queue.popleft()
            superseded = bool(self._queue) and isinstance(self._queue[0].event, Block)
            self._n_bytes -= sum(block.nbytes for block in blocks)
            self._changed.notify()
        return Arrival(Block.join(blocks), first.time, superseded)

    def proceed(self) -> None:
        """Start a replay, which waits until the caller is ready for the stream that it has described."""
        self._proceed.set()

    def stop(self) -> None:
        """Finish with what has arrived."""
        self._stop_at = min(self._stop_at, now() + _DRAIN)

    def close(self) -> None:
        with self._changed:
            self._abandoned = True
            self._changed.notify_all()
        self._proceed.set()
        self._thread.join(5.0)

    def _read(self) -> None:
        try:
            self._pump()
        except Exception as error:  # noqa: BLE001 (take raises it in the loop's thread)
            self._error = error
        finally:
            with self._changed:
                self._done = True
                self._changed.notify_all()

    def _pump(self) -> None:
        info: StreamInfo | None = None
        with closing(self._source.events()) as events:
            for event in events:
                arrived = now()
                if isinstance(event, StreamInfo):
                    if event != info:
                        info, gaps = event, GapFinder(event.sfreq, self._gap_tolerance)
                        self._merge = round(_MERGE * event.sfreq)
                    gaps.interrupt()
                    self._proceed.clear()
                    self._put(event, arrived)
                    # Hardware does not wait, so what it sends while the filter is being built must be queued.
                    if event.waits and not self._abandoned:
                        self._proceed.wait()
                elif isinstance(event, Block):
                    for block in gaps.split(event):
                        self._put(block, arrived)
                elif event is not None:
                    self._put(event, arrived)
                stopping = self._stop_at < float("inf")
                if self._abandoned or (stopping and (not isinstance(event, Block) or now() > self._stop_at)):
                    return

    def _put(self, event: Event, arrived: float) -> None:
        with self._changed:
            while self._n_bytes > self._max_bytes and not self._abandoned:
                self._changed.wait()
            self._queue.append(Arrival(event, arrived))
            self._n_bytes += event.nbytes if isinstance(event, Block) else 0
            self._changed.notify()

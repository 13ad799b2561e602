"""When averages are cleaned: at fixed trial counts for a file, and in a thread of its own when live."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from rtdssp.averaging.average_stream import AverageStream
from rtdssp.averaging.averager import Averager, AverageUpdate
from rtdssp.averaging.feed import Complaints, TrialFeed
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block

log = logging.getLogger(__name__)

_GROWTH = 1.1  # of the trial count between two cleanings of a file; the noise has then fallen by 5 %
_POLL = 0.02
_MAX_BYTES = 128 * 2**20


class Averaging:
    """Works in the caller's thread, so that the updates, and where they fall, depend on the samples alone."""

    def __init__(self, feed: TrialFeed, averager: Averager, complaints: Complaints) -> None:
        self.feed, self.averager = feed, averager
        self.latest = AverageUpdate()
        self._complaints = complaints
        self._due = 1.0
        self.has_finished = False

    def take_in(self, block: Block) -> list[tuple[int, AverageUpdate]]:
        """Return the new updates, each with the number of the first sample that it is for."""
        updates = []
        for trial in self.feed.push(block):
            self.averager.add(trial)
            if self.averager.n_accepted >= self._due:
                self._due = _GROWTH * max(self.averager.n_accepted, 1)
                self.latest = self.averager.update()
                updates.append((trial.stop, self.latest))
        return updates

    def then(self, action: Callable[[], None]) -> None:
        """Act on the averager, after the blocks that have been taken in."""
        action()
        self._due = 1.0

    def finish(self) -> None:
        """Make ``latest`` hold every trial."""
        if self.has_finished:
            return
        for trial in self.feed.finder.finish():
            self.averager.add(trial)
        if self.averager.stale:
            self.latest = self.averager.update()
        self._complaints.flush()
        self.has_finished = True


class LiveAveraging(Averaging):
    """``take_in`` only queues. Every trial is averaged, but of the cleanings only the latest is done."""

    def __init__(
        self, feed: TrialFeed, averager: Averager, complaints: Complaints, stream: AverageStream
    ) -> None:
        super().__init__(feed, averager, complaints)
        self._stream = stream
        self._queue: deque[Block | Callable[[], None]] = deque()
        self._handed_over = self.latest
        self._bytes_in = self._bytes_out = 0  # each has one writer
        self._dropped = False
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="averaging", daemon=True)
        self._thread.start()

    def take_in(self, block: Block) -> list[tuple[int, AverageUpdate]]:
        if self._bytes_in - self._bytes_out > _MAX_BYTES:
            if not self._dropped and self._error is None:
                log.warning("averaging does not keep up, so trials are being missed")
            self._dropped = True
        else:
            if self._dropped and len(block):
                block, self._dropped = replace(block, gap=0), False
            self._bytes_in += block.nbytes
            self._queue.append(block)
        previous, self._handed_over = self._handed_over, self.latest
        return [] if self._handed_over is previous else [(0, self._handed_over)]

    def then(self, action: Callable[[], None]) -> None:
        self._queue.append(action)

    def finish(self) -> None:
        self._closing.set()
        self._thread.join()
        if self._error is not None:
            raise self._error

    def _work(self) -> None:
        try:
            rested = 0.0
            while not self._closing.wait(_POLL):
                self._drain()
                self._stream.tick()
                if self.averager.stale and (started := now()) >= rested:
                    self.latest = self.averager.update()
                    self._stream.publish(self.latest.averages)
                    rested = 2 * now() - started  # half of the time is left to the samples
            self._drain()
            super().finish()
            self._stream.publish(self.latest.averages)
        except Exception as error:  # noqa: BLE001 (finish raises it; the recording must go on until then)
            log.error("AVERAGING HAS STOPPED: %s. The stream goes on with the last filter", error)
            self._error = error

    def _drain(self) -> None:
        for _ in range(len(self._queue)):
            if isinstance(item := self._queue.popleft(), Block):
                for trial in self.feed.push(item):
                    self.averager.add(trial)
                self._bytes_out += item.nbytes
            else:
                item()

"""All that the monitor does in the service's process: keep references, and hand them on later."""

from collections import deque
from collections.abc import Iterator
from dataclasses import fields, replace

from rtdssp.averaging.averager import ARTIFACT_ONLY, Average
from rtdssp.monitor.messages import Averages, Evoked, Heartbeat, News, Samples, Setup
from rtdssp.service.loop import Service
from rtdssp.service.processors.base import Processor
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block, Marker

_MAX_BYTES = 32 * 2**20
_HEARTBEAT_INTERVAL = 0.5
_MOST_MISSED = 1000  # markers


class Tap:
    """``observe`` is for the loop's thread, and the rest for one other. A full queue drops samples."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self._queue: deque[tuple[Processor, Samples, int]] = deque()
        self._bytes_in = self._bytes_out = 0  # each has one writer
        self._n_dropped = 0
        self._missed: deque[Marker] = deque(maxlen=_MOST_MISSED)  # ours, of the blocks that were dropped
        self.start_over()

    def start_over(self) -> None:
        """Describe everything afresh, for a monitor that has just started."""
        self._described: Processor | None = None
        self._averages: tuple[Average, ...] | None = None
        self._heartbeat_due = 0.0

    def observe(self, raw: Block, cleaned: Block) -> None:
        processor, time = self.service.processor, now()
        if processor is None:
            return
        if self._bytes_in - self._bytes_out > _MAX_BYTES:
            self._n_dropped += len(raw) + (cleaned.gap or 0)
            self._missed += (marker for marker in cleaned.markers if marker.text.startswith("rtdssp/"))
            return
        gap, start = None, 0.0
        if len(raw):
            gap = self._n_dropped + (cleaned.gap or 0) if self._n_dropped else cleaned.gap
            self._n_dropped, start = 0, float(raw.times[0])
        size = raw.nbytes + cleaned.nbytes
        self._bytes_in += size
        markers = (*self._missed, *cleaned.markers)
        self._missed.clear()
        self._queue.append((processor, Samples(raw.data, cleaned.data, gap, time, start, markers), size))

    def news(self, urgent: bool = False) -> Iterator[News]:
        """Yield what is waiting, and then the status if that is due or ``urgent``."""
        # Taken first, so that the monitor has every sample that the status counts.
        time = now()
        status = self.service.status() if urgent or time >= self._heartbeat_due else None
        for _ in range(len(self._queue)):
            processor, message, size = self._queue.popleft()
            self._bytes_out += size
            if processor is not self._described:
                self._described, self._averages = processor, None
                yield Setup(replace(processor.info, measurement=None, chunks={}), processor.model)
            yield message
        if status is not None:
            self._heartbeat_due = time + _HEARTBEAT_INTERVAL
            averages = status.filter.averages
            current = self.service.processor is self._described
            if current and averages is not None and averages is not self._averages:
                self._averages = averages
                yield Averages(tuple(map(_evoked, sorted(averages, key=lambda a: a.name == ARTIFACT_ONLY))))
            status = replace(status, stream=None, filter=replace(status.filter, averages=None))
            yield Heartbeat(status, time, self.service.can_record)


def _evoked(average: Average) -> Evoked:
    return Evoked(*(getattr(average, field.name) for field in fields(Evoked)))

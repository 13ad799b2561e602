"""The newest samples and events of one run, for one writer and any number of readers."""

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtdssp.streams.fieldtrip.protocol import BufferEvent, Header

_MOST_BYTES = 64 * 2**20
_MOST_SAMPLES = 600_000
_MOST_EVENTS = 2000


class Ring:
    """Readers copy without the lock and then check that nothing was overwritten, so none delays a write."""

    def __init__(self, header: Header, changed: threading.Condition) -> None:
        self._header, self._changed = header, changed
        capacity = min(_MOST_SAMPLES, _MOST_BYTES // (header.n_channels * header.dtype.itemsize))
        self._samples = np.empty((capacity, header.n_channels), header.dtype)
        self._events: deque[BufferEvent] = deque(maxlen=_MOST_EVENTS)
        self._claimed = 0  # the count of samples once the write in progress is done
        #: Of samples and of events, since the start of the run.
        self.counts = 0, 0

    @property
    def header(self) -> Header:
        n_samples, n_events = self.counts
        return replace(self._header, n_samples=n_samples, n_events=n_events)

    @property
    def oldest(self) -> int:
        return max(0, self._claimed - len(self._samples))

    def append(self, samples: np.ndarray, events: Sequence[BufferEvent]) -> None:
        """Add samples, (n_times, n_channels), and events. A reader sees both or neither."""
        n_samples, n_events = self.counts
        self._claimed = n_samples + len(samples)
        kept = samples[-len(self._samples) :]
        start = (self._claimed - len(kept)) % len(self._samples)
        before_end = min(len(kept), len(self._samples) - start)
        self._samples[start : start + before_end] = kept[:before_end]
        if before_end < len(kept):
            self._samples[: len(kept) - before_end] = kept[before_end:]
        with self._changed:
            self._events.extend(events)
            self.counts = self._claimed, n_events + len(events)
            self._changed.notify_all()

    def samples(self, start: int, stop: int) -> bytes | None:
        """Return the bytes of the samples from ``start`` up to ``stop``, or None unless all are held."""
        if not self.oldest <= start < stop <= self.counts[0]:
            return None
        first = start % len(self._samples)
        last = first + stop - start
        content = self._samples[first:last].tobytes()
        if last > len(self._samples):
            content += self._samples[: last - len(self._samples)].tobytes()
        return content if start >= self.oldest else None

    def events_from(self, start: int) -> list[tuple[int, BufferEvent]]:
        """Return the events from number ``start`` that are still held, each with its number."""
        with self._changed:
            n_events, oldest = self.counts[1], self.counts[1] - len(self._events)
            return [(k, self._events[k - oldest]) for k in range(max(start, oldest), n_events)]

    def events(self, span: tuple[int, int] | None) -> list[BufferEvent]:
        """Return the events from the first of ``span`` up to the second, or none unless all are held."""
        with self._changed:
            held, n_events = list(self._events), self.counts[1]
        oldest = n_events - len(held)
        start, stop = span or (oldest, n_events)
        return held[start - oldest : stop - oldest] if oldest <= start < stop <= n_events else []

"""A reader's place in one run of a buffer: fetching what is new, and noticing what is gone."""

import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rtdssp.streams.fieldtrip.client import Client
from rtdssp.streams.fieldtrip.ctf_losses import CtfLosses
from rtdssp.streams.fieldtrip.events import MISSING, marker_text
from rtdssp.streams.fieldtrip.header import Description
from rtdssp.streams.fieldtrip.protocol import BufferEvent, Header, MalformedError
from rtdssp.streams.fieldtrip.timeline import Timeline
from rtdssp.streams.model import Block, Marker

log = logging.getLogger(__name__)

_MOST_BYTES = 16 * 2**20  # in one request: over a second of any scanner, so that its blocks stay whole
_MOST_EVENTS = 1000
_HELD_EVENTS = 100  # by the reference server


class NewRunError(Exception):
    """The buffer no longer holds the run that was being read."""


class Cursor:
    """It outlives a connection, so that what the buffer still holds is never lost.

    A buffer does not announce a new run. So each request begins with the last sample already read, and if
    that has changed, the run is another.
    """

    def __init__(self, header: Header, description: Description, start: int, first_event: int) -> None:
        self.header, self.description = header, description
        self.next_sample, self.next_event = start, first_event
        self.timeline: Timeline | None = None
        self._last: bytes | None = None
        self._losses = description.ctf and CtfLosses(description.ctf, header.sfreq, from_start=not start)
        # Both are kept until they are passed on, in case the connection fails meanwhile.
        self._events: list[tuple[int, BufferEvent]] = []  # each with the count of samples when it was read
        self._n_overwritten = 0

    @property
    def has_markers(self) -> bool:
        return bool(self._events or self._n_overwritten)

    def blocks(self, client: Client, n_samples: int) -> Iterator[Block]:
        """Yield the next of the buffer's ``n_samples``, with the markers in the first block."""
        assert self.timeline is not None
        found = self._fetch(client, n_samples) if n_samples > self.next_sample else None
        if found is None:
            if markers := self._markers(self.next_sample, n_samples):
                yield Block.of_markers(self.description.info, markers)
            return
        start, samples = found
        stop = start + len(samples)
        if self._losses:
            self._losses.scan(start, samples, continues=start == self.next_sample)
        markers = self._markers(start, stop)
        gaps = self.timeline.gaps(start, stop)
        if start > self.next_sample and self._last is not None:
            skipped = self.timeline.gaps(self.next_sample, start + 1)
            gaps[start] = start - self.next_sample + sum(skipped.values())
        self.next_sample, self._last = stop, samples[-1].tobytes()
        data = self.description.calibrated(samples).T
        for first, end in pairwise(sorted({start, stop, *gaps})):
            times = self.timeline.times(first, end)
            yield Block(data[:, first - start : end - start], times, markers, gaps.get(first))
            markers = ()

    def read_events(self, client: Client, n_samples: int, n_events: int) -> None:
        """Fetch the next of the buffer's ``n_events``, which ``blocks`` passes on."""
        assert self.timeline is not None
        if n_events < self.next_event:  # someone has flushed them
            self.next_event = 0
        start, events = self.next_event, None
        try:
            while start < n_events and not (
                events := client.events(start, min(n_events, start + _MOST_EVENTS))
            ):
                start = max(n_events - _HELD_EVENTS, start + (n_events - start + 7) // 8)
        except MalformedError:
            self.next_event = n_events  # or they would stand in the samples' way for ever
            raise
        if n_lost := start - self.next_event:
            log.warning("%d events were overwritten in the buffer before they were read", n_lost)
            self._n_overwritten += n_lost
        self.next_event = min(n_events, start + _MOST_EVENTS)
        for event in events or ():
            if event.type == MISSING and str(event.value).isdecimal() and len(str(event.value)) <= 10:
                self.timeline.add_gap(event.sample, int(event.value))
            else:
                self._events.append((n_samples, event))

    def _markers(self, start: int, stop: int) -> tuple[Marker, ...]:
        """Return the markers that go with the samples from ``start`` up to ``stop``, which may be none."""
        assert self.timeline is not None
        # ctf2ft's events wait until their pulses have been read.
        n_due = sum(count <= stop for count, _ in self._events) if self._losses else len(self._events)
        events, self._events = [event for _, event in self._events[:n_due]], self._events[n_due:]
        samples = [self._losses.place(event, start) if self._losses else event.sample for event in events]
        for sample, n_lost in self._losses.take_gaps(stop) if self._losses else ():
            self.timeline.add_gap(sample, n_lost)
        markers = [
            Marker(self.timeline.time(sample), marker_text(event), event.duration / self.header.sfreq)
            for sample, event in zip(samples, events, strict=True)
        ]
        if n_lost := self._n_overwritten:
            markers.insert(0, Marker(self.timeline.time(self.next_sample), f"rtdssp/lost {n_lost} events"))
            self._n_overwritten = 0
        return tuple(markers)

    def _fetch(self, client: Client, n_samples: int) -> tuple[int, np.ndarray] | None:
        """Return the next samples that the buffer still holds, and the number of the first."""
        start = self.next_sample
        if self._last is not None and (samples := self._read(client, start - 1, n_samples)) is not None:
            if samples[0].tobytes() != self._last:
                raise NewRunError
            return start, samples[1:]
        margin = 0
        while True:
            header = client.header()  # the only other sign of a new run
            if header is None or header != self.header or header.n_samples < n_samples:
                raise NewRunError
            if start >= n_samples:
                return None
            if (samples := self._read(client, start, n_samples)) is not None:
                return start, samples
            n_samples = header.n_samples
            # A writer goes on overwriting while we search, so give way further at each failure.
            start = min(self._oldest(client, start, n_samples) + margin, max(n_samples - 1, start + 1))
            if (samples := self._read(client, start, n_samples)) is not None:
                return start, samples
            margin = 4 * margin + max(1, round(0.05 * self.header.sfreq))
            if start >= n_samples - 1:
                return None

    def _oldest(self, client: Client, gone: int, n_samples: int) -> int:
        """Return the first sample after ``gone`` that is held, by bisection: a buffer does not say."""
        held = n_samples - 1
        while held - gone > 1:
            middle = (gone + held) // 2
            gone, held = (middle, held) if self._read(client, middle, middle + 1) is None else (gone, middle)
        return held

    def _read(self, client: Client, start: int, stop: int) -> np.ndarray | None:
        samples = read_safely(client, self.header, start, stop)
        if samples is not None and (samples.shape[1], samples.dtype) != (
            self.header.n_channels,
            self.header.dtype,
        ):
            raise NewRunError
        return samples


def read_safely(client: Client, header: Header, start: int, stop: int) -> np.ndarray | None:
    """Return the first of these samples that fit one request, which begins where it cannot harm the server.

    The reference server counts the turns of its ring in single precision. Past 2^24 samples the count can be
    rounded up just before a turn, and past 2^26 down just after one. It then reads out of bounds.
    """
    sample_bytes = header.n_channels * header.dtype.itemsize
    ring = 600_000 if header.n_channels <= 256 else 2**29 // sample_bytes
    rounding = start >> 21  # several times the largest error
    into_danger = (start + rounding) % ring
    lead = into_danger + rounding if start >= 2**24 - 8 and into_danger <= 2 * rounding else 0
    samples = client.samples(start - lead, min(stop, start + _MOST_BYTES // sample_bytes))
    return None if samples is None else samples[lead:]

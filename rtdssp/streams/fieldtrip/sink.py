"""A FieldTrip buffer as an output.

The header follows what ``ft_read_header`` requires. MNE Scan has not been tried, and reads no RES4.
"""

import logging
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rtdssp.streams.address import Address
from rtdssp.streams.anonymous import identifies
from rtdssp.streams.fieldtrip.events import LARGEST, MISSING, marker_event
from rtdssp.streams.fieldtrip.header import make_header
from rtdssp.streams.fieldtrip.protocol import BufferEvent, Chunk, Header
from rtdssp.streams.fieldtrip.res4 import short_name
from rtdssp.streams.fieldtrip.server import Server
from rtdssp.streams.fieldtrip.writer import Writer
from rtdssp.streams.fitted_clock import FittedClock
from rtdssp.streams.model import Block, Marker, Sink, StreamInfo
from rtdssp.streams.units import to_si

log = logging.getLogger(__name__)

_MOST_WAITING = 2000
_JITTER = 0.025  # seconds by which a recording's timestamps may step without a gap


def about_the_patient(address: Address, chunks: Mapping[int, bytes]) -> str | None:
    """Return a warning if an output would give the patient's details to the network. Only a buffer can."""
    if not (address.is_open_buffer and identifies(chunks)):
        return None
    return (
        f"{address} gives the scanner's header, with the patient's details, to anyone who can reach it. "
        "Add --anonymize"
    )


class FieldTripSink(Sink):
    """Serves single-precision samples in SI units, which is all that the buffer's readers expect."""

    def __init__(self, address: Address) -> None:
        assert address.host_port is not None
        self._address = address
        self._server = Writer(*address.host_port) if address.writes else Server(*address.host_port)
        self._anchor: tuple[int, float] | None = None  # a sample's number and its time
        self._next_time: float | None = None
        self._markers: deque[Marker] = deque(maxlen=_MOST_WAITING)
        if address.is_open_buffer:
            log.warning("anyone who can reach %s can read it: a buffer has no authentication", address)

    def open(self, info: StreamInfo) -> None:
        self._markers.clear()
        self._info, self._header = info, self._make_header(info)
        if caution := about_the_patient(self._address, self._header.chunks):
            log.warning("%s", caution)
        factors = to_si(channel.unit for channel in info.channels)
        self._factors = None if (factors == 1).all() else factors
        self._begin()

    def write(self, block: Block) -> None:
        if self._ring.counts[0] + len(block) > LARGEST:  # events could not be numbered: 15 hours at 40 kHz
            self._begin()
        self._markers.extend(block.markers)
        if not len(block):
            # A marker that is ahead of its sample waits for it: a gap may yet come, and change its number.
            if self._next_time is not None and all(marker.time < self._next_time for marker in self._markers):
                self.end()
            return
        number, n_missing = self._ring.counts[0], self._missing_before(block)
        events = [] if n_missing is None else [BufferEvent(MISSING, min(n_missing, LARGEST), number)]
        self._anchor = number, float(block.times[0])
        self._clock.extend(block.times, n_missing is not None)
        self._next_time = float(block.times[-1]) + 1 / self._info.sfreq
        samples = self._values(block.data.T)
        self._ring.append(samples, events + self._marker_events() + self._triggers(samples, number))

    def end(self) -> None:
        if self._markers:
            self._ring.append(np.empty((0, len(self._info.channels))), self._marker_events())

    def has_subscriber(self) -> bool:
        return self._server.has_reader

    def close(self) -> None:
        self.end()
        self._server.close()

    def _begin(self) -> None:
        self._ring = self._server.begin(self._header)
        self._anchor = self._next_time = None
        self._clock = FittedClock(self._info.sfreq)

    def _marker_events(self) -> list[BufferEvent]:
        sfreq, events = self._info.sfreq, []
        while self._markers:
            marker = self._markers.popleft()
            if (sample := self._clock.sample_at(marker.time, ahead=True)) is None:
                sample = self._anchor[0] + (marker.time - self._anchor[1]) * sfreq if self._anchor else 0
            events.append(marker_event(marker.text, sample, marker.duration * sfreq))
        return events

    def _missing_before(self, block: Block) -> int | None:
        """The service labels its gaps. In a recording that is replayed they show only in the timestamps."""
        if self._next_time is None:
            return None
        step = float(block.times[0]) - self._next_time
        if block.gap or not self._info.waits or step <= max(_JITTER, 0.5 / self._info.sfreq):
            return block.gap
        return round(step * self._info.sfreq)

    def _make_header(self, info: StreamInfo) -> Header:
        return make_header(info)

    def _values(self, samples: np.ndarray) -> np.ndarray:
        return samples if self._factors is None else samples * self._factors

    def _triggers(self, samples: np.ndarray, first: int) -> list[BufferEvent]:
        return []


class CtfBridge(FieldTripSink):
    """Serves a CTF dataset as ctf2ft does: its RES4, integer counts, and an event for each trigger."""

    def __init__(self, address: Address, res4: bytes) -> None:
        super().__init__(address)
        self._res4 = res4

    def _make_header(self, info: StreamInfo) -> Header:
        self._gains = np.array([ch["cal"] * ch["range"] for ch in info.measurement["chs"]])
        self._trigger_rows = [row for row, channel in enumerate(info.channels) if channel.type == "stim"]
        self._levels = np.zeros((1, len(self._trigger_rows)), np.int32)
        return make_header(replace(info, chunks={Chunk.RES4: self._res4}), "<i4")

    def _values(self, samples: np.ndarray) -> np.ndarray:
        return np.rint(samples / self._gains).astype(np.int32)

    def _triggers(self, samples: np.ndarray, first: int) -> list[BufferEvent]:
        levels = np.vstack([self._levels, samples[:, self._trigger_rows]])
        self._levels = levels[-1:]
        names = [short_name(self._info.channels[row].name) for row in self._trigger_rows]
        onsets = np.argwhere((levels[1:] != levels[:-1]) & (levels[1:] > 0)).tolist()
        return [BufferEvent(names[k], int(levels[step + 1, k]), first + step) for step, k in onsets]

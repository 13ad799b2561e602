"""The last minute and more of every channel, raw and cleaned, and the markers in it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import BoolArray, IntArray
from rtdssp.streams.model import Marker

SECONDS = 75.0
_BYTES = 192 * 2**20  # for the newest samples as they came, and as much again for the older, averaged ones
_CHUNK = 0.25  # seconds
_MOST_MARKERS = 10_000
_LONGEST_MARKER = 240  # characters: a whole note


@dataclass(frozen=True, eq=False)
class Past:
    """The history as it stood. Later samples do not change it, so any thread may read it."""

    chunks: dict[int, np.ndarray]  # (raw cleaned, samples or their averages, channels), by number
    size: int  # of a chunk, in samples
    start: int  # samples are numbered from the stream's first, the missing ones included
    stop: int
    unbroken: int  # from this sample on, none is missing or averaged
    markers: tuple[tuple[float, str], ...]  # each at its sample

    def read(self, start: int, stop: int, rows: IntArray) -> np.ndarray:
        """Return (raw cleaned, samples, rows), with NaN for what is missing or forgotten."""
        samples = np.full((2, stop - start, len(rows)), np.nan, np.float32)
        for number in self._numbers(start, stop):
            chunk, origin = self.chunks[number], number * self.size
            first, last = max(start, origin), min(stop, self.stop, origin + self.size)
            step = self.size // chunk.shape[1]
            part = chunk[:, (first - origin) // step : -((origin - last) // step)].take(rows, axis=2)
            if step > 1:
                part = part.repeat(step, axis=1)[:, (first - origin) % step :]
            samples[:, first - start : last - start] = part[:, : last - first]
        return samples

    def n_averaged(self, start: int, stop: int) -> int:
        """Return how many samples make one value, at most, in this stretch."""
        return max((self.size // self.chunks[n].shape[1] for n in self._numbers(start, stop)), default=1)

    def _numbers(self, start: int, stop: int) -> list[int]:
        start, stop = max(start, self.start), min(stop, self.stop)
        numbers = range(start // self.size, -(-stop // self.size)) if start < stop else ()
        return [number for number in numbers if number in self.chunks]


class History:
    """Where all of it would not fit, older samples are averaged in groups. A trigger keeps its greatest."""

    def __init__(self, sfreq: float, is_trigger: BoolArray) -> None:
        self._sfreq, self._is_trigger = sfreq, is_trigger
        sample_bytes = 2 * 4 * len(is_trigger)
        self._step = math.ceil(SECONDS * sfreq * sample_bytes / _BYTES)
        self._size = self._step * math.ceil(_CHUNK * sfreq / self._step)
        self._n_whole = max(_BYTES // (self._size * sample_bytes), 1)
        self._length = math.ceil(SECONDS * sfreq)
        self._chunks: dict[int, np.ndarray] = {}
        self._whole: deque[int] = deque()
        self._markers: deque[tuple[float, str]] = deque(maxlen=_MOST_MARKERS)
        self._early: deque[Marker] = deque(maxlen=_MOST_MARKERS)  # those that came before any sample
        self._count = self._unbroken = 0
        self._anchor: tuple[int, float] | None = None  # a recent sample, and its timestamp

    def add(self, raw: np.ndarray, cleaned: np.ndarray, time: float) -> None:
        """Take (channels, samples) of each, of which the first has the timestamp ``time``."""
        self._anchor, done = (self._count, time), 0
        while done < raw.shape[1]:
            number, at = divmod(self._count, self._size)
            chunk = self._chunks[number] if number in self._chunks else self._begin(number)
            n_times = min(self._size - at, raw.shape[1] - done)
            with np.errstate(over="ignore"):
                for kind, data in enumerate((raw, cleaned)):
                    chunk[kind, at : at + n_times] = data[:, done : done + n_times].T
            done, self._count = done + n_times, self._count + n_times

    def skip(self, n_times: int) -> None:
        """Leave a break as long as this many samples, and never an invisible one."""
        self._count += min(max(n_times, 1), self._length)
        self._unbroken = self._count

    def mark(self, markers: Sequence[Marker]) -> None:
        self._early.extend(markers)
        while self._early and self._anchor:
            marker, (sample, time) = self._early.popleft(), self._anchor
            if math.isfinite(at := sample + (marker.time - time) * self._sfreq):
                self._markers.append((float(at), marker.text[:_LONGEST_MARKER]))

    def past(self) -> Past:
        start = max(self._count - self._length, 0)
        while self._markers and self._markers[0][0] < start - self._length:
            self._markers.popleft()
        return Past(
            dict(self._chunks),
            self._size,
            start,
            self._count,
            max(self._unbroken, start),
            tuple(self._markers),
        )

    def _begin(self, number: int) -> np.ndarray:
        if self._step > 1:
            if len(self._whole) == self._n_whole and (oldest := self._whole.popleft()) in self._chunks:
                self._chunks[oldest] = self._averaged(self._chunks[oldest])
                self._unbroken = max(self._unbroken, (oldest + 1) * self._size)
            self._whole.append(number)
        while (
            self._chunks
            and ((first := next(iter(self._chunks))) + 1) * self._size <= self._count - self._length
        ):
            del self._chunks[first]
        self._chunks[number] = np.full((2, self._size, len(self._is_trigger)), np.nan, np.float32)
        return self._chunks[number]

    def _averaged(self, chunk: np.ndarray) -> np.ndarray:
        groups = chunk.reshape(2, -1, self._step, chunk.shape[2])
        with np.errstate(invalid="ignore", over="ignore"):
            means = groups.mean(axis=2)
        means[:, :, self._is_trigger] = groups[..., self._is_trigger].max(axis=2)
        return means

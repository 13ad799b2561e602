"""What a report needs to know of a recording, gathered in memory that does not grow with its length."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import FloatArray, IntArray
from rtdssp.streams.model import Block, Recording, StreamInfo
from rtdssp.streams.units import SHOWN_UNITS, si_factor, to_si

_N_BINS = 600
_LONGEST_SEGMENT = 4096
_STEP = 0.05  # seconds between readings of the rank, at best


class Statistics:
    """Each channel's envelope, variance and spectrum, on one side of the filter."""

    def __init__(self, n_channels: int, n_times: int, sfreq: float) -> None:
        self._n_times, self._sfreq = n_times, sfreq
        self._low = np.full((n_channels, min(_N_BINS, n_times)), np.inf)
        self._high = -self._low
        self._last = np.zeros(n_channels)
        self._mean, self._squares = np.zeros(n_channels), np.zeros(n_channels)
        length = min(_LONGEST_SEGMENT, 2 * round(sfreq), max(n_times // 4, min(n_times, 256)))
        self._taper = np.hanning(max(length, 4) + 1)[:-1]
        self._waiting = np.empty((n_channels, 0))
        self._power = np.zeros((n_channels, len(self._taper) // 2 + 1))
        self._count = self._n_segments = 0

    def add(self, data: FloatArray) -> None:
        n_new = data.shape[1]
        if not n_new:
            return
        finite = np.isfinite(data)
        if not finite.all():  # hold the last good value, so that a lost sample adds no step
            latest = np.maximum.accumulate(np.where(finite, np.arange(1, n_new + 1), 0), axis=1)
            data = np.take_along_axis(np.column_stack([self._last, data]), latest, axis=1)
        self._last = data[:, -1].copy()

        bins, starts = np.unique(self.bins(n_new), return_index=True)
        self._low[:, bins] = np.minimum(self._low[:, bins], np.minimum.reduceat(data, starts, axis=1))
        self._high[:, bins] = np.maximum(self._high[:, bins], np.maximum.reduceat(data, starts, axis=1))

        # Chan's update: offsets can be a million times the signal.
        shift, total = data.mean(axis=1) - self._mean, self._count + n_new
        self._squares += n_new * data.var(axis=1) + shift**2 * self._count * n_new / total
        self._mean += shift * n_new / total
        self._count = total

        self._waiting, length = np.hstack([self._waiting, data]), len(self._taper)
        while self._waiting.shape[1] >= length:
            segment = self._waiting[:, :length]
            self._power += np.abs(np.fft.rfft((segment - segment.mean(axis=1)[:, None]) * self._taper)) ** 2
            self._n_segments += 1
            self._waiting = self._waiting[:, length // 2 :]

    def bins(self, n_new: int) -> IntArray:
        """Return the time bin of each of the next samples."""
        n_bins = self._low.shape[1]
        return np.minimum((self._count + np.arange(n_new)) * n_bins // self._n_times, n_bins - 1)

    def rms(self) -> FloatArray:
        """About each channel's mean."""
        return np.sqrt(self._squares / max(self._count, 1))

    def envelope(self) -> tuple[FloatArray, FloatArray]:
        """The least and greatest value in each time bin, about each channel's mean."""
        return self._low - self._mean[:, None], self._high - self._mean[:, None]

    def peaks(self) -> FloatArray:
        low, high = self.envelope()
        return np.maximum(-low, high)

    def spectrum(self) -> tuple[FloatArray, FloatArray]:
        """Frequencies, and each channel's amplitude per root hertz by Welch's method."""
        density = 2 * self._power / (max(self._n_segments, 1) * self._sfreq * (self._taper**2).sum())
        frequencies = np.fft.rfftfreq(len(self._taper), 1 / self._sfreq).astype(float)
        return frequencies[1:-1], np.sqrt(density[:, 1:-1])


@dataclass(frozen=True, eq=False)
class Group:
    """Sensors that share a unit. ``rows`` leaves out those that were ever bad."""

    title: str
    unit: str
    rows: IntArray


class Summary:
    """Call ``begin`` once, then ``add`` with each block before and after cleaning."""

    def __init__(self, n_times: int) -> None:
        self.n_times = n_times
        self.bads: dict[str, tuple[str, float]] = {}  # the reason, and the time it was first given
        self.ranks = np.zeros(min(_N_BINS, n_times), int)
        self.names: list[str] = []
        self._n_seen = 0

    def begin(self, info: StreamInfo, picks: IntArray) -> None:
        channels = [info.channels[pick] for pick in picks]
        self.info, self._picks = info, picks
        self.names = [channel.name for channel in channels]
        self._planar = np.array([channel.type == "grad" for channel in channels])
        self._has_units = all(si_factor(channel.unit) for channel in channels)
        shown = [SHOWN_UNITS["grad" if planar else "mag"][1] for planar in self._planar]
        to_femtotesla = to_si(channel.unit for channel in channels) * shown
        self._scale = (to_femtotesla if self._has_units else np.ones(len(picks)))[:, None]
        self.before = Statistics(len(picks), self.n_times, info.sfreq)
        self.after = Statistics(len(picks), self.n_times, info.sfreq)

    def add(self, raw: Block, cleaned: Block, rank: int, bads: Mapping[str, str]) -> None:
        for name, reason in bads.items():
            self.bads.setdefault(name, (reason, self._n_seen / self.info.sfreq))
        bins = self.after.bins(len(cleaned))
        self.ranks[bins] = np.maximum(self.ranks[bins], rank)
        self.before.add(raw.data[self._picks] * self._scale)
        self.after.add(cleaned.data[self._picks] * self._scale)
        self._n_seen += len(raw)

    @property
    def duration(self) -> float:
        return self.n_times / self.info.sfreq

    @property
    def times(self) -> FloatArray:
        """The middle of each time bin, from the first sample."""
        return (np.arange(len(self.ranks)) + 0.5) * self.duration / len(self.ranks)

    def groups(self) -> list[Group]:
        good = np.array([name not in self.bads for name in self.names])
        good |= not good.any()
        kinds = (
            ("Magnetometers" if self._planar.any() else "Sensors", "mag", ~self._planar),
            ("Planar gradiometers", "grad", self._planar),
        )
        return [
            Group(title, SHOWN_UNITS[kind][0] if self._has_units else "units", np.flatnonzero(members & good))
            for title, kind, members in kinds
            if (members & good).any()
        ]


class FinelyCut:
    """A recording in blocks so short that the filter's rank can be followed. Cleaning is the same."""

    def __init__(self, recording: Recording) -> None:
        self.info, self.n_times = recording.info, recording.n_times
        self._recording = recording

    def blocks(self) -> Iterator[Block]:
        size = max(round(_STEP * self.info.sfreq), self.n_times // _N_BINS, 1)
        for block in self._recording.blocks():
            yield from block.split(range(size, len(block), size))

"""Samples that are in memory already, or mapped into it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtdssp.streams.model import Block, Marker, StreamInfo

_VALUES_PER_BLOCK = 2**18


def block_length(n_channels: int) -> int:
    return max(1, _VALUES_PER_BLOCK // n_channels)


@dataclass(frozen=True)
class Annotation(Marker):
    """A marker with what only a FIF file can keep: the channels that it is about, and MNE's extras."""

    rows: tuple[int, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict, hash=False)


class MemoryRecording:
    """``data`` is ``(n_channels, n_times)``, and is converted to ``info.dtype`` a block at a time."""

    def __init__(self, info: StreamInfo, data: np.ndarray, markers: Sequence[Marker] = ()) -> None:
        self.info = info
        self.n_times = data.shape[1]
        self._data, self._markers = data, markers

    def blocks(self) -> Iterator[Block]:
        size = block_length(len(self._data))
        for start in range(0, self.n_times, size):
            samples = np.ascontiguousarray(self._data[:, start : start + size].T, self.info.dtype)
            markers = tuple(m for m in self._markers if start <= m.time * self.info.sfreq < start + size)
            yield Block(samples.T, (start + np.arange(len(samples))) / self.info.sfreq, markers)


@dataclass(frozen=True, eq=False)
class Segment:
    """A trial or an average. ``label`` becomes a marker at its time 0, ``onset`` seconds after its start."""

    data: np.ndarray
    continues: bool = False
    label: str = ""
    onset: float = 0.0
    extras: Mapping[str, Any] = field(default_factory=dict)
    n_averaged: int = 0  # trials, if it is an average

    def markers(self, start: float, sfreq: float) -> tuple[Marker, ...]:
        """If time 0 is outside the segment, the marker is on the nearest sample and tells its time."""
        if not self.label:
            return ()
        onset = float(np.clip(self.onset, 0, (self.data.shape[1] - 1) / sfreq))
        is_outside = abs(onset - self.onset) * sfreq > 0.5
        text = f"{self.label} at {onset - self.onset:.6g} s" if is_outside else self.label
        return (
            Annotation(start + onset, text, extras=self.extras)
            if self.extras
            else Marker(start + onset, text),
        )


class SegmentedRecording:
    """Segments end to end, with a gap before each that does not continue the last."""

    def __init__(self, info: StreamInfo, segments: Sequence[Segment]) -> None:
        self.info = info
        self.n_times = sum(segment.data.shape[1] for segment in segments)
        self.segments = segments

    def blocks(self) -> Iterator[Block]:
        n_before = 0
        for segment in self.segments:
            start = n_before / self.info.sfreq
            markers = segment.markers(start, self.info.sfreq)
            gap = 0 if n_before and not segment.continues else None
            for block in MemoryRecording(self.info, segment.data).blocks():
                yield replace(block, times=start + block.times, markers=markers, gap=gap)
                markers, gap = (), None
            n_before += segment.data.shape[1]

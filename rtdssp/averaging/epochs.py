"""Cutting a stream into trials about its events."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.streams.fitted_clock import FittedClock

#: Seconds by which a marker may follow the end of its epoch.
LATENESS = 2.0

CUT_BY_GAP = "a gap cuts its epoch"
IN_BAD_SPAN = "its epoch touches a stretch that is marked BAD"
CUT_BY_START = "its epoch begins before the data"
CUT_BY_END = "its epoch ends after the data"
TOO_LATE = f"its marker came over {LATENESS:g} s late, or is not on the samples' clock"
TOO_EARLY = "its marker is far ahead of the samples, so it is not on their clock"

_SPINAL_RATE = 10_000.0  # only nerve and spinal responses are sampled this fast
_SPINAL_EPOCH, _CORTICAL_EPOCH = (-0.005, 0.015), (-0.2, 0.5)
_LEAST_SAMPLES = 16
_MOST_VALUES = 2**23
_MOST_SPANS = 10_000
_AHEAD = 30.0  # seconds
_JITTER = 0.025  # a marker further than this from every sample fell in a gap


@dataclass(frozen=True)
class EpochWindow:
    """The samples of an epoch, ``first`` to ``last`` inclusive, counted from its event."""

    sfreq: float
    first: int
    last: int
    baseline: range  # positions within the epoch; empty for no correction

    @classmethod
    def of(
        cls, sfreq: float, epoch: tuple[float, float] | None, baseline: tuple[float, float] | None
    ) -> Self:
        """Convert from seconds. The baseline leaves out its end, and by default is all before the event."""
        epoch = epoch or (_SPINAL_EPOCH if sfreq >= _SPINAL_RATE else _CORTICAL_EPOCH)
        first, last = (round(time * sfreq) for time in epoch)
        if last - first + 1 < _LEAST_SAMPLES or last <= 0:
            raise UserError(
                f"an epoch must end after its event and hold at least {_LEAST_SAMPLES} samples, and "
                f"{epoch[0]:g} to {epoch[1]:g} s at {sfreq:g} Hz does not. Give a longer --epoch."
            )
        start, stop = (round(time * sfreq) for time in baseline) if baseline else (first, max(first, 0))
        if baseline and baseline[0] < baseline[1] and not first <= start < stop <= last:
            raise UserError(
                f"the baseline must hold at least one sample and lie within the epoch, {epoch[0]:g} to "
                f"{epoch[1]:g} s. Change --baseline or --epoch."
            )
        return cls(sfreq, first, last, range(start - first, stop - first))

    def __len__(self) -> int:
        return self.last - self.first + 1

    @property
    def n_before(self) -> int:
        return max(-self.first, 0)

    @property
    def times(self) -> FloatArray:
        return np.arange(self.first, self.last + 1) / self.sfreq

    def corrected(self, epoch: FloatArray) -> FloatArray:
        """Return ``epoch`` less each channel's mean over the baseline."""
        if not self.baseline:
            return epoch
        with np.errstate(invalid="ignore"):  # infinite samples are judged later
            return epoch - epoch[:, self.baseline.start : self.baseline.stop].mean(axis=1, keepdims=True)


class Trial(NamedTuple):
    condition: str
    stop: int  # the number of the first sample after the epoch
    data: FloatArray | None  # baseline-corrected; None if the epoch could not be cut out
    fault: str = ""
    overlaps: bool = False  # it shares samples with the epoch before it


class _Chunk(NamedTuple):
    start: int
    data: np.ndarray
    times: np.ndarray


class Epocher:
    """``push`` samples, add their events, then ``take`` the trials that are complete.

    Chunks are kept by reference, so nobody may write to them afterwards. Markers need a ``lateness``.
    """

    def __init__(self, window: EpochWindow, n_channels: int, lateness: float = 0.0) -> None:
        if len(window) * n_channels > _MOST_VALUES:
            raise UserError(
                f"an epoch of {len(window) / window.sfreq:g} s is too long for {n_channels} channels at "
                f"{window.sfreq:g} Hz. Keep --epoch under {_MOST_VALUES / n_channels / window.sfreq:.2g} s; "
                "a bare number is in seconds."
            )
        self.n_samples = 0
        self._window = window
        self._n_kept = max(window.last, len(window)) + 1 + round(lateness * window.sfreq)
        self._chunks: deque[_Chunk] = deque()
        self._clock = FittedClock(window.sfreq) if lateness else None
        self._gaps: deque[int] = deque()  # the first sample after each
        self._bad_spans: list[tuple[float, float]] = []
        self._markers: list[tuple[float, str]] = []
        self._events: list[tuple[int, str]] = []
        self._recent: deque[tuple[int, str]] = deque(maxlen=16)

    def push(self, data: np.ndarray, times: np.ndarray, after_gap: bool = False) -> None:
        if after_gap:
            self._gaps.append(self.n_samples)
            if (
                self._chunks and times[0] < self._chunks[-1].times[-1]
            ):  # they were on the clock before its reset
                self._bad_spans = []
        self._chunks.append(_Chunk(self.n_samples, data, times))
        self.n_samples += len(times)
        if self._clock:
            self._clock.extend(times, after_gap)

    def add_event(self, sample: int, condition: str) -> None:
        self._events.append((sample, condition))

    def add_marker(self, time: float, condition: str) -> None:
        """Add an event at the sample nearest to ``time``, which may have passed or be yet to come."""
        self._markers.append((time, condition))

    def add_bad_span(self, start: float, end: float) -> None:
        """Leave out the trials, of those not yet taken, that overlap these times."""
        oldest = min(self._chunks[0].times[0], self._chunks[-1].times[0]) if self._chunks else -np.inf
        self._bad_spans = [span for span in self._bad_spans[-_MOST_SPANS:] if span[1] >= oldest]
        self._bad_spans.append((start, end))

    def take(self) -> list[Trial]:
        if not self._chunks:
            return []
        trials = self._place_markers()
        due = sorted(event for event in self._events if event[0] + self._window.last < self.n_samples)
        self._events = [event for event in self._events if event[0] + self._window.last >= self.n_samples]
        for event in due:
            if event not in self._recent:  # a marker can arrive both with the samples and on its own stream
                trials.append(self._cut(*event))
                self._recent.append(event)
        while len(self._chunks) > 1 and self._chunks[1].start <= self.n_samples - self._n_kept:
            self._chunks.popleft()
        while self._gaps and self._gaps[0] < self._chunks[0].start:
            self._gaps.popleft()
        return trials

    def abandon(self) -> list[Trial]:
        """Give up the trials that still wait for samples."""
        conditions = [condition for _, condition in (*self._events, *self._markers)]
        self._events, self._markers = [], []
        return [Trial(condition, self.n_samples, None, CUT_BY_END) for condition in conditions]

    def _place_markers(self) -> list[Trial]:
        """Turn markers into events, and return those that have no sample as failed trials."""
        markers, self._markers, failed = self._markers, [], []
        oldest, period = self._chunks[0], 1 / self._window.sfreq
        for time, condition in markers:
            ahead = time - self._chunks[-1].times[-1]
            if 0 < ahead <= _AHEAD:
                self._markers.append((time, condition))
                continue
            # From the newest, since after a clock reset an older chunk can cover the same times.
            chunk = min(reversed(self._chunks), key=lambda c: max(c.times[0] - time, time - c.times[-1], 0))
            distances = np.abs(chunk.times - time)
            if ahead > 0:
                fault = TOO_EARLY
            elif chunk is oldest and time < oldest.times[0] - period / 2:
                fault = TOO_LATE if oldest.start else CUT_BY_START
            elif distances.min() > _JITTER + period:
                fault = CUT_BY_GAP
            else:
                fitted = self._clock.sample_at(time) if self._clock else None
                nearest = chunk.start + int(distances.argmin())
                self.add_event(nearest if fitted is None else round(fitted), condition)
                continue
            failed.append(Trial(condition, self.n_samples, None, fault))
        return failed

    def _cut(self, sample: int, condition: str) -> Trial:
        window = self._window
        start, stop = sample + window.first, sample + window.last + 1
        if start < self._chunks[0].start:
            return Trial(condition, stop, None, CUT_BY_START if start < 0 else TOO_LATE)
        if any(min(start, sample) < gap < stop for gap in self._gaps):
            return Trial(condition, stop, None, CUT_BY_GAP)
        if self._bad_spans:
            # As in MNE, a span does not cover the sample at its end.
            margin = 0.5 / window.sfreq
            after, before = self._time_of(start) + margin, self._time_of(stop - 1) + margin
            if any(begins < before and ends > after for begins, ends in self._bad_spans):
                return Trial(condition, stop, None, IN_BAD_SPAN)
        # One layout whatever the chunks', so that sums over it round the same way live and from a file.
        epoch = np.empty((len(self._chunks[0].data), len(window)))
        for chunk in reversed(self._chunks):
            first, last = max(start, chunk.start), min(stop, chunk.start + len(chunk.times))
            if first < last:
                epoch[:, first - start : last - start] = chunk.data[
                    :, first - chunk.start : last - chunk.start
                ]
            if chunk.start <= start:
                break
        overlaps = any(abs(sample - other) < len(window) for other, _ in self._recent)
        return Trial(condition, stop, window.corrected(epoch), overlaps=overlaps)

    def _time_of(self, sample: int) -> float:
        chunk = next(chunk for chunk in reversed(self._chunks) if chunk.start <= sample)
        return float(chunk.times[sample - chunk.start])

"""From a stream's markers to a FIF file's annotations. FIF has no timestamps, so gaps close up."""

import logging
import math
from array import array
from bisect import bisect
from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rtdssp.recordings.fif_text import storable_texts
from rtdssp.recordings.readers.joins import is_join, is_skip
from rtdssp.recordings.readers.memory import Annotation
from rtdssp.streams import spans
from rtdssp.streams.fitted_clock import REACH, FittedClock
from rtdssp.streams.gaps import CLOCK_RESET, GAP
from rtdssp.streams.model import Block, Marker

log = logging.getLogger(__name__)

_JITTER = 0.025  # seconds; a larger jump in the timestamps is a gap
_BAD = (GAP, CLOCK_RESET, spans.UNCLEANED)
_NO_EVENTS = ("rtdssp/", "bad", "edge")  # these lose nothing by moving to the edge of a gap


def description_of(marker: Marker) -> str:
    """Return a marker's text as an annotation. MNE drops the epochs that span one which begins with BAD."""
    return "BAD_" * marker.text.startswith(_BAD) + marker.text


class _Timeline:
    """The sample at any time, between two resets of the clock."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        # The first and last sample of each piece.
        self.times, self._samples = array("d"), array("d")
        self._gaps: set[int] = set()  # the places in those lists that follow a gap

    def extend(self, first: int, times: np.ndarray, after_gap: bool) -> None:
        if after_gap:
            self._gaps.add(len(self.times))
        start = max([float(times[0]), *self.times[-1:]])  # jitter can step back
        self.times.extend((start, max(start, float(times[-1]))))
        self._samples.extend((first, first + len(times) - 1))

    def locate(self, time: float) -> tuple[float, bool]:
        """Return the position in samples, and False if there is no sample there and this is the next."""
        k, times, samples = bisect(self.times, time), self.times, self._samples
        if k and k < len(times) and k not in self._gaps:
            share = (time - times[k - 1]) / (times[k] - times[k - 1])
            return samples[k - 1] + share * (samples[k] - samples[k - 1]), True
        if k < len(times) and (times[k] - time) * self._sfreq <= 0.5:
            return samples[k], True
        if not k:
            return samples[0], False
        late = (time - times[k - 1]) * self._sfreq
        return samples[k - 1] + min(late, 1.0), late < 1.01


class _Placed(NamedTuple):
    start: float  # in samples
    stop: float
    marker: Marker


class MarkerLog:
    """Gathers the markers of one stream. They are placed at its end, as each may come early or late."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._timelines = [_Timeline(sfreq)]
        self._markers: list[tuple[int, Marker]] = []  # each with the timeline during which it came
        self._clock = FittedClock(sfreq)
        self._unfitted: list[int] = []  # the markers that wait for the stamps after them
        self._fitted: dict[int, float] = {}  # the sample of each marker among stamps that jitter
        self.n_times = 0

    def add(self, block: Block) -> None:
        limit = _JITTER + 1 / self._sfreq
        jumps = (np.flatnonzero(np.abs(np.diff(block.times)) > limit) + 1).tolist()
        for start, stop in pairwise([0, *jumps, len(block)] if len(block) else []):
            times, known = block.times[start:stop], self._timelines[-1].times
            step = times[0] - known[-1] if known else 0.0
            if step < -limit:
                self._fit_markers(math.inf)
                self._timelines.append(_Timeline(self._sfreq))
            after_gap = step > limit or (bool(block.gap) and not start)
            self._timelines[-1].extend(self.n_times, times, after_gap)
            self._clock.extend(times, after_gap)
            self.n_times += len(times)
        self._unfitted += range(len(self._markers), len(self._markers) + len(block.markers))
        self._markers += [(len(self._timelines) - 1, marker) for marker in block.markers]
        if len(block):
            self._fit_markers(float(block.times[-1]) - REACH)

    def _fit_markers(self, until: float) -> None:
        """Place the markers before ``until`` by the fitted clock, which holds only the recent stamps."""
        times = {number: self._markers[number][1].time for number in self._unfitted}
        self._unfitted = [number for number, time in times.items() if time >= until]
        for number in (number for number, time in times.items() if time < until):
            sample = self._clock.sample_at(times[number], ahead=True)
            if sample is not None and 0 <= sample < self.n_times:
                self._fitted[number] = sample

    def annotate(self, raw: Any) -> None:
        """Add the markers to an ``mne.io.Raw`` of the same samples."""
        if not (placed := _without_repeated_joins(self._with_spans_joined(self._placed()))):
            return
        texts = [description_of(p.marker) for p in placed]
        details = [p.marker if isinstance(p.marker, Annotation) else Annotation(0.0, "") for p in placed]
        raw.annotations.append(  # `set_annotations` would round the times to microseconds
            [raw.first_time + p.start / self._sfreq for p in placed],
            [(p.stop - p.start) / self._sfreq for p in placed],
            [" "] if texts == [""] else storable_texts(texts),  # MNE cannot read a file with no text at all
            [tuple(raw.ch_names[row] for row in detail.rows) for detail in details],
            extras=[dict(detail.extras) for detail in details],
        )

    def _placed(self) -> list[_Placed]:
        placed, lost = [], []
        self._fit_markers(math.inf)
        for number, (arrival, marker) in enumerate(self._markers):
            order = sorted(range(len(self._timelines)), key=lambda k: abs(k - arrival))
            timelines = [self._timelines[k] for k in order] if math.isfinite(marker.time) else []
            timeline = next((t for t in timelines if t.locate(marker.time)[1]), self._timelines[arrival])
            start, has_sample = timeline.locate(marker.time) if timelines else (0.0, False)
            stop = (
                max(start, timeline.locate(marker.time + marker.duration)[0])
                if marker.duration > 0
                else start
            )
            if number in self._fitted:
                length, start, has_sample = stop - start, self._fitted[number], True
                stop = min(start + length, self.n_times)
            if timelines and (has_sample or stop > start or marker.text.lower().startswith(_NO_EVENTS)):
                placed.append(_Placed(start, stop, marker))
            else:
                lost.append(marker.text)
        if lost:
            log.warning(
                '%d of the markers, such as "%.40s", have no samples at their time, and are left out of the '
                "FIF file",
                len(lost),
                lost[0],
            )
        return placed

    def _with_spans_joined(self, placed: list[_Placed]) -> list[_Placed]:
        """Make one annotation of each uncleaned stretch. One that was never closed lasts to the end."""
        joined: list[_Placed] = []
        unclosed: dict[str, list[int]] = defaultdict(list)
        for item in placed:
            if reason := spans.ended_by(item.marker):
                if unclosed[reason]:
                    k = unclosed[reason].pop()
                    joined[k] = joined[k]._replace(stop=max(item.start, joined[k].start))
            elif reason := spans.begun_by(item.marker):
                unclosed[reason].append(len(joined))
                joined.append(_Placed(item.start, self.n_times, item.marker))
            else:
                joined.append(item)
        return joined


def _without_repeated_joins(placed: list[_Placed]) -> list[_Placed]:
    """A join or a gap that the input marks already is found again in cleaning, and needs no second marker."""
    marked = {round(at) for p in placed if is_join(p.marker) or is_skip(p.marker) for at in (p.start, p.stop)}
    seen, kept = {(f"{GAP} 0 samples", at) for at in marked}, []
    for item in placed:
        if (key := (item.marker.text, round(item.start))) not in seen:
            kept.append(item)
        if item.marker.text.startswith((GAP, CLOCK_RESET)):
            seen.add(key)
    return kept

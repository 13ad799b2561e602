"""What happened to one stream, by sample. The log, the monitor, the report and the recordings all read it.

Samples are numbered as a FIF file of the whole stream holds them: skipped ones count, and gaps close up.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from rtdssp.arrays import BoolArray
from rtdssp.engine.findings import in_doubt
from rtdssp.engine.stretches import Stretches, joined, listed
from rtdssp.service.processor import Report
from rtdssp.service.warning_log import Warnings, wording
from rtdssp.streams import spans
from rtdssp.streams.model import Block, Marker

NOTE = "rtdssp/note "
_MOST_TEXTS, _LONGEST_TEXT, _MOST_EARLY = 200, 1000, 1000  # of the source's markers
_SOON = 1.0  # seconds after a start, within which its doubtful stretch begins


class Kind(Enum):
    """Each with what its ``subject`` is. The first three last for a while."""

    SPAN = auto()  # one of the reasons of ``streams.spans``
    BAD = auto()  # a channel
    SIGNAL = auto()  # the wording of a warning that signal is lost
    GAP = auto()
    ACTION = auto()  # an operator's command, or what the source did
    NOTE = auto()  # its text
    CAUTION = auto()  # its text
    DOUBT = auto()  # a sentence about the doubtful stretches, once the stream has ended
    LEARNING = auto()  # the times at which new interference was being learned, likewise
    WORST = auto()  # the warning about what is left as it was at its worst, likewise
    FILE = auto()  # its path


@dataclass(eq=False, slots=True)
class Entry:
    kind: Kind
    subject: str
    detail: str
    start: int
    stop: int | None  # None while it lasts
    elapsed: float  # seconds from the stream's first sample, gaps included
    n_missing: int = 0  # of a gap
    clock: float = field(default_factory=time.time)


@dataclass
class Occurrence:
    """A text of the source's markers."""

    first: int
    elapsed: float
    count: int = 0


class History:
    """No queue lies on the way here, so load drops nothing. The loop's thread writes, and any thread reads.

    ``tell`` is called with each entry when it is made, and again when a lasting one ends.
    """

    def __init__(self, sfreq: float, tell: Callable[[Entry], None] = lambda entry: None) -> None:
        self.sfreq, self._tell = sfreq, tell
        self.n_times = self._n_missing = self._followed = 0
        #: The timestamp that the next sample is due to have.
        self.next_time: float | None = None
        self.entries: list[Entry] = []
        #: What was logged while this was the service's stream.
        self.warnings = Warnings()
        self.markers: dict[str, Occurrence] = {}
        self.n_unlisted_markers = 0
        #: Where signal may have gone with new interference, in seconds.
        self.doubtful: Stretches = ()
        #: The samples at which the filter began to learn from nothing.
        self.starts: list[int] = []
        #: The seconds for which a doubt is only the filter's learning.
        self.learning_time = 0.0
        #: The latest share of the signal kept, and the lowest of a settled filter.
        self.kept: float | None = None
        self.lowest_kept = 1.0
        #: The most interference that a settled filter has left. NaN if none has told.
        self.most_left = math.nan
        #: What the filter last said of itself.
        self.state = Report()
        self._lasting: dict[Kind, dict[str, Entry]] = defaultdict(dict)
        self._stretches: dict[tuple[Kind, str], list[Entry]] = defaultdict(list)
        self._early: list[Marker] = []
        self._due: list[Marker] = []
        self._worst_left = ""

    def take_in(self, block: Block) -> None:
        """Count a raw block, whether or not it is cleaned."""
        for marker in block.markers:
            if known := self.markers.get(marker.text):
                known.count += 1
            else:
                self._early.append(marker)
        if len(block):
            if block.gap is not None:
                self._enter(Entry(Kind.GAP, "", "", self.n_times, self.n_times, self._now(), block.gap))
                self._n_missing += block.gap
            self.n_times += len(block)
            self.next_time = float(block.times[-1]) + 1 / self.sfreq
        if self._early and (len(block) or len(self._early) > _MOST_EARLY):
            self._place_markers(len(block) if block.gap is not None else self.n_times)

    def finish(self) -> None:
        """Place the markers that came after the last sample, and sum up the doubts."""
        self._place_markers(self.n_times, every=True)
        self.add(Kind.WORST, self._worst_left)
        brief, others = self.later_doubts()
        self.add(Kind.LEARNING, listed(brief) if brief else None)
        self.add(Kind.DOUBT, in_doubt(listed(others)) if others else None)

    def add(self, kind: Kind, subject: str | None, detail: str = "", late: float = 0.0) -> None:
        """Note an instant, ``late`` seconds after the next sample was due. No subject is no news."""
        if subject:
            self._enter(Entry(kind, subject, detail, self.n_times, self.n_times, self._now() + late))

    def set(self, kind: Kind, subject: str, holds: bool, detail: str = "", back: int = 0) -> None:
        """Say whether something lasting holds, from ``back`` samples before the next."""
        lasting, sample = self._lasting[kind], self.n_times - back
        if holds == (subject in lasting):
            return
        if holds:
            entry = lasting[subject] = Entry(kind, subject, detail, sample, None, self._now(back))
            self._stretches[kind, subject].append(entry)
            self._enter(entry)
        else:
            entry = lasting.pop(subject)
            entry.stop = max(sample, entry.start)
            self._tell(entry)
        if kind is Kind.SPAN and self.next_time is not None:
            edge = spans.beginning if holds else spans.ending
            self._due.append(edge(subject, self.next_time - back / self.sfreq))

    def follow(self, report: Report, is_sudden: bool = False) -> None:
        """Take over what a filter says of itself. Unless it ``is_sudden``, news dates from the last look."""
        back, self._followed = (self.n_times - self._followed) * (not is_sudden), self.n_times
        is_lowest = round(report.kept, 4) < self.lowest_kept
        self.state, self.kept = report, round(report.kept, 4)
        if report.signal_warning or not report.learning:
            self.lowest_kept = min(self.lowest_kept, self.kept)
        warnings = {wording(report.signal_warning): report.signal_warning} if report.signal_warning else {}
        for kind, holding in ((Kind.BAD, report.bads), (Kind.SIGNAL, warnings)):
            for subject in sorted(holding.keys() - self._lasting[kind].keys()):
                self.set(kind, subject, True, holding[subject], back)
            for subject in sorted(self._lasting[kind].keys() - holding.keys()):
                self.set(kind, subject, False)
        for subject, warning in warnings.items() if is_lowest else ():
            self._lasting[Kind.SIGNAL][subject].detail = warning
        is_left = bool(report.left_warning)
        self.set(Kind.SPAN, spans.LEFT, is_left, report.left_warning, back * is_left)
        if (is_left or not report.learning) and np.fmax(self.most_left, report.left) == report.left:
            self.most_left, self._worst_left = report.left, report.left_warning

    def doubt(self, start: float, stop: float) -> None:
        self.doubtful = joined(self.doubtful, start, stop)

    def take_markers(self) -> tuple[Marker, ...]:
        """Return the ends of spans that the cleaned outputs have yet to get."""
        due, self._due = tuple(self._due), []
        return due

    def of(self, kind: Kind, subject: str | None = None) -> list[Entry]:
        return [e for e in self.entries.copy() if e.kind is kind and subject in (None, e.subject)]

    def lasting(self, kind: Kind) -> dict[str, Entry]:
        return self._lasting[kind].copy()

    def length(self, entry: Entry, since: int = 0) -> int:
        """Return the samples that an entry has covered, from the one numbered ``since``."""
        return max((self.n_times if entry.stop is None else entry.stop) - max(entry.start, since), 0)

    def seconds(self, kind: Kind, subject: str) -> float:
        return sum(map(self.length, self._stretches.get((kind, subject), []).copy())) / self.sfreq

    def covers(self, kind: Kind, subject: str, start: int, stop: int) -> BoolArray:
        """Tell for each sample from ``start`` to ``stop`` whether this held."""
        covered = np.zeros(stop - start, bool)
        for entry in reversed(self._stretches.get((kind, subject), [])):
            end = stop if entry.stop is None else entry.stop
            if end <= start:
                break
            covered[max(entry.start - start, 0) : end - start] = True
        return covered

    def is_first_doubt(self, stretch: tuple[float, float]) -> bool:
        """Tell whether a doubtful stretch is only that with which every live filter begins."""
        (first, last), starts = stretch, [sample / self.sfreq - 1e-6 for sample in self.starts]
        began = any(start <= first < start + _SOON for start in starts)
        return began and last - max(start for start in starts if start <= last) <= self.learning_time

    def later_doubts(self) -> tuple[Stretches, Stretches]:
        """Return the others: those in which a live filter learned new interference, and those to warn of."""
        later = [stretch for stretch in self.doubtful if not self.is_first_doubt(stretch)]
        brief = tuple((start, stop) for start, stop in later if stop - start <= self.learning_time)
        return brief, tuple(stretch for stretch in later if stretch not in brief)

    def worst_warnings(self) -> list[str]:
        """Return the last word of each kind about lost signal, and the worst about what is left."""
        of_signal = {entry.subject: entry.detail for entry in self.of(Kind.SIGNAL)}
        return list(filter(None, [*of_signal.values(), self._worst_left]))

    def _now(self, back: int = 0) -> float:
        return (self.n_times - back + self._n_missing) / self.sfreq

    def _enter(self, entry: Entry) -> None:
        self.entries.append(entry)
        self._tell(entry)

    def _place_markers(self, reach: int, every: bool = False) -> None:
        """A marker may come before its sample, and a gap between the two. None goes back beyond ``reach``."""
        waiting, self._early = self._early, []
        for marker in waiting:
            back = 0.0 if self.next_time is None else (self.next_time - marker.time) * self.sfreq
            if back < 0.5 and not every and len(waiting) <= _MOST_EARLY:
                self._early.append(marker)
                continue
            back, text = round(min(max(back, 0), reach)) if math.isfinite(back) else 0, marker.text
            text = text[:_LONGEST_TEXT]
            room = _MOST_TEXTS * (2 if text.startswith(NOTE) else 1)  # no flood of events crowds out a note
            if text in self.markers or len(self.markers) < room:
                self.markers.setdefault(text, Occurrence(self.n_times - back, self._now(back))).count += 1
            else:
                self.n_unlisted_markers += 1

"""All that the monitor knows, kept up to date from the service's news."""

import uuid
from collections import deque
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from rtdssp.arrays import BoolArray
from rtdssp.monitor.alerts import alerts
from rtdssp.monitor.averages import at_their_peaks, removal_from
from rtdssp.monitor.history import History, Past
from rtdssp.monitor.kept import SourceMap, knows_kept
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Averages, Evoked, Heartbeat, News, Samples, Setup, Warnings
from rtdssp.monitor.spectra import spectra
from rtdssp.monitor.traces import Traces
from rtdssp.service.processor import Report
from rtdssp.service.status import Status
from rtdssp.service.warning_log import LoggedWarning
from rtdssp.streams.clock import now

_HISTORY = 600  # heartbeats: five minutes
_MOST_HELD = 2  # paused pages whose past is kept; each can double the memory
_HELD_FOR = 150.0  # seconds since such a page last asked; a hidden one asks once a minute
_MOST_WARNINGS = 2  # in each status. The page asks for the rest when they are wanted.


class Stream:
    """What belongs to one stream, and is forgotten with it."""

    def __init__(self, setup: Setup) -> None:
        self.id = uuid.uuid4().hex
        self.layout = layout = Layout(setup)
        self.history = History(setup.info.sfreq, layout.is_trigger)
        self.traces = Traces(setup.info.sfreq, layout.row_factors, layout.is_trigger)
        self.averages: tuple[Evoked, ...] | None = None
        self._held: dict[int, tuple[Past, float]] = {}

    @cached_property
    def sources(self) -> SourceMap:
        return SourceMap(self.layout)

    def add(self, samples: Samples) -> None:
        if samples.gap is not None:
            self.history.skip(samples.gap)
        if samples.raw.shape[1]:
            raw, cleaned = (
                data.T.take(self.layout.rows, axis=1).T for data in (samples.raw, samples.cleaned)
            )
            self.history.add(raw, cleaned, samples.start)
        self.history.mark(samples.markers)

    def held(self, stop: int) -> Past:
        """Return the past of a page that paused at this sample. It stays for as long as the page asks."""
        past = self._held.pop(stop)[0] if stop in self._held else self.history.past()
        self._held[stop] = replace(past, stop=min(stop, past.stop)), now()
        self.release()
        return self._held[stop][0]

    def release(self) -> None:
        recent = list(self._held.items())[-_MOST_HELD:]
        self._held = {stop: held for stop, held in recent if now() - held[1] < _HELD_FOR}

    def average(self, name: str) -> Evoked | None:
        """Return the condition of that name, or else the first, if it has a trial."""
        begun = [average for average in self.averages or () if average.n_accepted]
        return min(begun, key=lambda a: a.name != name, default=None)


class Board:
    def __init__(self) -> None:
        self.stream: Stream | None = None
        self.warnings: tuple[LoggedWarning, ...] = ()
        self._status: Status | None = None
        self._can_record = False
        self._status_time = self._samples_time = now()
        self._history: deque[tuple[float, ...]] = deque(maxlen=_HISTORY)

    def take(self, news: News) -> None:
        match news:
            case Setup():
                self.stream = Stream(news)
            case Heartbeat(status, time, can_record):
                self._status, self._status_time, self._can_record = status, time, can_record
                shown = (status.filter.rank, status.filter.suppression_db)
                self._history.append((time, *(shown if status.state == "running" else (np.nan, np.nan))))
                if self.stream:
                    self.stream.release()
            case Warnings(entries):
                self.warnings = entries
            case Samples() if self.stream:
                if news.raw.shape[1]:
                    self._samples_time = news.time
                self.stream.add(news)
            case Averages(conditions) if self.stream:
                n_sensors = len(self.stream.layout.factors)  # a report can outlive its stream by a moment
                self.stream.averages = tuple(c for c in conditions if len(c.raw) == n_sensors)

    def good(self, stream: Stream) -> BoolArray:
        return stream.layout.good(self._report.bads)

    def summary(self, condition: str = "") -> dict[str, object]:
        status, stream, time = self._status, self.stream, now()
        found = alerts(status, time - self._status_time, self._status_time - self._samples_time)
        waiting = [w for w in self.warnings if w.is_open]
        in_banner = {alert.topic for alert in found if alert.topic}
        unshown = sorted((w for w in waiting if w.topic not in in_banner), key=_urgency)
        summary: dict[str, object] = {
            "alerts": [a._asdict() for a in found],
            "stream": stream and stream.id,
            "warnings": {
                "first": [asdict(warning) for warning in unshown[:_MOST_WARNINGS]],
                "unshown": len(unshown),
                "open": len(waiting),
            },
        }
        if status is None:
            return summary
        report, conditions = status.filter, None
        if stream and stream.averages is not None:
            conditions = [
                {
                    "name": a.name,
                    "accepted": a.n_accepted,
                    "rejected": a.n_rejected,
                    "snr": a.snr,
                    "kept": a.kept,
                }
                for a in stream.averages
            ]
        return summary | {
            "rate": status.rate,
            "counts": asdict(status.counts),
            "latency": {"median": status.latency_median, "p99": status.latency_p99, "budget": status.budget},
            "recordings": [asdict(recording) for recording in status.recordings],
            "can_record": self._can_record,
            "rank": report.rank,
            "removal": stream and self._removal(stream, condition),
            "suppression": report.suppression_db,
            "kept": report.kept if knows_kept(report) else None,
            "signal_warning": report.signal_warning,
            "left": report.left,
            "is_left": bool(report.left_warning),
            "in_doubt": report.in_doubt,
            "learning": report.learning,
            "at_risk": any(alert.topic == "signal" and alert.level == "alarm" for alert in found),
            "head": {"distance": status.head_distance, "limit": status.head_limit},
            "compensated": report.compensated,
            "bads": list(report.bads.items()),
            "frozen": report.frozen,
            "bypassed": report.bypassed,
            "conditions": conditions,
        }

    def analysis(self, stream: Stream, condition: str) -> dict[str, object]:
        layout, kept = stream.layout, self._report.kept_by_point
        rows = layout.main[self.good(stream)[layout.main]]
        history = np.reshape(self._history, (-1, 3)) - (now(), 0, 0)
        points = layout.model.points
        placed = kept is not None and points is not None and len(kept) == len(points)
        return {
            "spectra": spectra(stream.history.past(), layout.info.sfreq, rows, layout.factors[rows]),
            "history": history.T,
            "rank": self._report.rank,
            "removal": self._removal(stream, condition),
            "kept": stream.sources.view(np.asarray(kept)) if placed else None,
        }

    @property
    def _report(self) -> Report:
        return self._status.filter if self._status else Report()

    def _removal(self, stream: Stream, condition: str) -> dict[str, object] | None:
        """Maps and reasons come from the report that gives the rank, so that the three agree."""
        report, layout = self._report, stream.layout
        patterns, average = report.patterns, stream.average(condition)
        if patterns is None and average:
            patterns = removal_from(average, layout)
        if patterns is None or len(patterns) != len(layout.factors):
            return None
        if average:
            patterns = at_their_peaks(patterns, average, layout)
        return {
            "cosines": np.zeros(0) if report.cosines is None else report.cosines,
            "threshold": report.threshold,
            "patterns": (patterns.T * layout.factors)[:, layout.main],
            "reasons": report.reasons,
        }


def _urgency(warning: LoggedWarning) -> tuple[bool, bool, float]:
    """Errors come first, then the oldest, so that no flood of gaps or channels pushes the others off."""
    return not warning.is_error, warning.topic.startswith("channel "), warning.first

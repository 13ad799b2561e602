"""All that the monitor knows, kept up to date from the service's news."""

import uuid
from collections import deque
from dataclasses import asdict

import numpy as np

from rtdssp.arrays import BoolArray
from rtdssp.monitor.alerts import alerts
from rtdssp.monitor.averages import removal_from
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Averages, Evoked, Heartbeat, News, Removal, Samples, Setup
from rtdssp.monitor.spectra import Spectra
from rtdssp.monitor.traces import Traces
from rtdssp.service.status import Status
from rtdssp.streams.clock import now

_HISTORY = 600  # heartbeats: five minutes


class Stream:
    """What belongs to one stream, and is forgotten with it."""

    def __init__(self, setup: Setup) -> None:
        self.id = uuid.uuid4().hex
        self.layout = Layout(setup)
        self.traces = Traces(len(setup.model.picks), setup.info.sfreq)
        self.spectra = Spectra(setup.info.sfreq)
        self.removal: Removal | None = None
        self.averages: tuple[Evoked, ...] | None = None

    def add(self, samples: Samples) -> None:
        if samples.gap is not None:
            self.traces.skip(samples.gap)
            self.spectra.clear()
        picks = self.layout.model.picks
        raw, cleaned = (data.T.take(picks, axis=1).T for data in (samples.raw, samples.cleaned))
        self.traces.add(raw, cleaned)
        self.spectra.add(raw, cleaned)

    def average(self, name: str) -> Evoked | None:
        """Return the condition of that name, or else the first, if it has a trial."""
        begun = [average for average in self.averages or () if average.n_accepted]
        return min(begun, key=lambda a: a.name != name, default=None)


class Board:
    def __init__(self) -> None:
        self.stream: Stream | None = None
        self._status: Status | None = None
        self._status_time = self._samples_time = now()
        self._history: deque[tuple[float, ...]] = deque(maxlen=_HISTORY)

    def take(self, news: News) -> None:
        match news:
            case Setup():
                self.stream = Stream(news)
            case Heartbeat(status, time):
                self._status, self._status_time = status, time
                shown = (status.filter.rank, status.filter.suppression_db)
                self._history.append((time, *(shown if status.state == "running" else (np.nan, np.nan))))
            case Samples() if self.stream:
                self._samples_time = news.time
                self.stream.add(news)
            case Removal() if self.stream:
                self.stream.removal = news
            case Averages(conditions) if self.stream:
                n_sensors = len(self.stream.layout.factors)  # a report can outlive its stream by a moment
                self.stream.averages = tuple(c for c in conditions if len(c.raw) == n_sensors)

    def good(self, stream: Stream) -> BoolArray:
        return stream.layout.good(self._status.filter.bads if self._status else ())

    def summary(self) -> dict[str, object]:
        status, stream, time = self._status, self.stream, now()
        found = alerts(status, time - self._status_time, self._status_time - self._samples_time)
        summary: dict[str, object] = {"alerts": [a._asdict() for a in found], "stream": stream and stream.id}
        if status is None:
            return summary
        report, conditions = status.filter, None
        if stream and stream.averages is not None:
            conditions = [
                {"name": a.name, "accepted": a.n_accepted, "rejected": a.n_rejected, "snr": a.snr}
                for a in stream.averages
            ]
        return summary | {
            "rate": status.rate,
            "counts": asdict(status.counts),
            "latency": {"median": status.latency_median, "p99": status.latency_p99, "budget": status.budget},
            "recordings": [asdict(recording) for recording in status.recordings],
            "rank": report.rank,
            "suppression": report.suppression_db,
            "bads": list(report.bads.items()),
            "frozen": report.frozen,
            "bypassed": report.bypassed,
            "conditions": conditions,
        }

    def analysis(self, stream: Stream, condition: str) -> dict[str, object]:
        layout, removal = stream.layout, stream.removal
        if average := stream.average(condition):
            removal = removal_from(average, layout)
        rows = layout.main[self.good(stream)[layout.main]]
        history = np.reshape(self._history, (-1, 3)) - (now(), 0, 0)
        return {
            "spectra": stream.spectra.view(rows, layout.factors[rows]),
            "history": history.T,
            "removal": removal
            and {
                "cosines": removal.cosines,
                "threshold": removal.threshold,
                "patterns": (removal.patterns.T * layout.factors)[:, layout.main],
            },
        }

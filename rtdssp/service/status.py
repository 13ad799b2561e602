"""What the service has done, as one snapshot for the status line, the metrics and the health check."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from rtdssp.service.head import HEAD_LIMIT
from rtdssp.service.processor import Report
from rtdssp.service.recorder import RecordingStatus
from rtdssp.streams.clock import now
from rtdssp.streams.model import StreamInfo

if TYPE_CHECKING:  # the monitor's process reads a status, and starts sooner without it
    from rtdssp.service.head.tracker import HeadTracker

State = Literal["waiting", "running", "stalled", "unusable", "stopped"]

_RECENT = 2048  # blocks
_MOST_SHOWN = 2  # conditions that fit on a line


@dataclass
class Counts:
    """Totals since the start. Samples in always equal samples out plus samples skipped."""

    samples_in: int = 0
    samples_out: int = 0
    samples_skipped: int = 0
    samples_missing: int = 0  # never arrived
    gaps: int = 0
    late_blocks: int = 0  # published, but over the budget
    postponed_refreshes: int = 0
    connections: int = 0
    malformed_messages: int = 0


@dataclass(frozen=True)
class Status:
    state: State
    stream: StreamInfo | None
    counts: Counts
    filter: Report
    recordings: tuple[RecordingStatus, ...]
    rate: float  # samples a second, as they arrive
    latency_median: float  # seconds from arrival to publication, over recent blocks
    latency_p99: float
    budget: float
    #: Metres that the head is from where it was at the start; None while its position is not known.
    head_distance: float | None = None
    head_limit: float = HEAD_LIMIT

    @property
    def head_moved(self) -> bool:
        return self.head_distance is not None and self.head_distance > self.head_limit

    @property
    def problems(self) -> list[str]:
        """Return why the service is not healthy; nothing if it is."""
        failed = [f"NOT RECORDING to {r.file or r.path}: {r.problem}" for r in self.recordings if r.problem]
        return failed if self.state == "running" else [f"the source is {self.state}", *failed]

    def __str__(self) -> str:
        kept, head = f"kept {100 * self.filter.kept:.0f} %", f"{1e3 * (self.head_distance or 0):.1f} mm"
        # Warnings come first, since a terminal shows only the start of a long line.
        parts = [f"SIGNAL AT RISK, {kept}"] * bool(self.filter.signal_warning)
        left = f"{self.filter.left:.1f}" * math.isfinite(self.filter.left)
        parts += [f"INTERFERENCE LEFT, {left} times" if left else "NOT CLEANED"] * bool(
            self.filter.left_warning
        )
        head += ", compensated" * self.filter.compensated
        parts += [f"HEAD MOVED {head}"] * self.head_moved
        parts += ["still learning"] * self.filter.learning
        parts += [f"{self.rate:.0f} Hz", f"rank {self.filter.rank}"]
        in_doubt = self.filter.in_doubt and not self.filter.learning
        parts += [kept + ", in doubt" * in_doubt] * (not self.filter.signal_warning)
        parts += [f"left {left}"] * bool(left and not self.filter.left_warning)
        parts += [
            self._progress(),
            f"delay {1e3 * self.latency_median:.1f} ms (99 %: {1e3 * self.latency_p99:.1f})",
        ]
        parts += [f"head {head}"] * (self.head_distance is not None and not self.head_moved)
        extras = {
            "gaps": self.counts.gaps,
            "skipped": self.counts.samples_skipped,
            "bad": len(self.filter.bads),
        }
        parts += [f"{name} {count}" for name, count in extras.items() if count]
        parts += [f"NO EVENT for {self.filter.silence:.0f} s"] * bool(self.filter.silence)
        parts += ["BYPASSED"] * self.filter.bypassed + ["frozen"] * self.filter.frozen
        warnings = filter(
            None, (self.filter.signal_warning, self.filter.left_warning, self.filter.head_warning)
        )
        return " | ".join([*parts, *self.problems, *warnings])

    def _progress(self) -> str:
        averages = self.filter.averages
        if averages is None:
            return f"suppression {self.filter.suppression_db:.1f} dB"
        if len(averages) <= _MOST_SHOWN:
            return " | ".join(map(str, averages)) or "no trial yet"
        accepted, rejected = sum(a.n_accepted for a in averages), sum(a.n_rejected for a in averages)
        return f"{len(averages)} conditions: {accepted} trials, {rejected} rejected"


class Ledger:
    """Written by the loop, cheaply; the statistics are left to whichever thread asks for a snapshot."""

    def __init__(self, budget: float) -> None:
        self.counts = Counts()
        self.state: State = "waiting"
        self.stream: StreamInfo | None = None
        self.report = Report()
        self.last_arrival = now()
        self._budget = budget
        self._recent: deque[tuple[float, int, float]] = deque(maxlen=_RECENT)

    def published(self, n_times: int, arrived: float) -> None:
        latency = now() - arrived
        self.counts.samples_out += n_times
        self.counts.late_blocks += latency > self._budget
        self._recent.append((arrived, self.counts.samples_in, latency))

    def silence(self) -> float:
        """Return for how long no sample has come, beyond the time that a slow stream needs for one."""
        return now() - self.last_arrival - (1 / self.stream.sfreq if self.stream else 0.0)

    def snapshot(self, recordings: tuple[RecordingStatus, ...], head: "HeadTracker | None" = None) -> Status:
        recent = np.array(self._recent.copy()).reshape(-1, 3)
        arrivals, totals, latencies = recent[recent[:, 0] > self.last_arrival - 5.0].T
        span = arrivals[-1] - arrivals[0] if len(arrivals) else 0.0
        rate = (totals[-1] - totals[0]) / span if span and self.state == "running" else 0.0
        median, p99 = np.percentile(latencies, (50, 99)) if len(latencies) else (0.0, 0.0)
        counts = replace(self.counts)
        return Status(
            self.state,
            self.stream,
            counts,
            self.report,
            recordings,
            float(rate),
            float(median),
            float(p99),
            self._budget,
            *((head.track.distance, head.limit) if head else ()),
        )

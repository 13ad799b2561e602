"""Keeping an eye on what a filter removes, keeps and leaves, beside the samples' path."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from rtdssp.averaging.cost import signal_warning
from rtdssp.engine.findings import Findings
from rtdssp.service.processor import Report
from rtdssp.service.processors.filter import Filter
from rtdssp.streams.clock import now

_INTERVAL = 0.25  # seconds between two looks
_HOLD = 2.0  # seconds of live data for which a warning outlasts its cause, so that it can be read


class SignalWatch:
    """Looks at a live filter a few times a second, in another thread. A recording's, on demand."""

    def __init__(self, filter: Filter, method: str, sfreq: float, live: bool) -> None:
        #: Samples since the start or a reset.
        self.n_learned: float = 0
        self._filter, self._method, self._sfreq, self._hold = filter, method, sfreq, live * _HOLD * sfreq
        self._findings: Findings | None = None
        # What was last found with a warning of lost signal, and of what is left, and until when that holds.
        self._held: list[tuple[Findings | None, float]] = [(None, 0.0)] * 2
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="signal") if live else None
        self._pending: tuple[Future[Findings | None], bool] | None = None
        self._is_stale, self._looked = False, now()

    @property
    def is_settled(self) -> bool:
        """Whether the filter has learned enough for a warning to mean something."""
        return self._filter.is_settled(self.n_learned / self._sfreq)

    def count(self, n_times: int) -> None:
        self.n_learned, self._is_stale = self.n_learned + n_times, True

    def keep_up(self) -> None:
        """Take a look if one is due. This never waits, so its result may come with a later call."""
        if not self._filter.is_slow_to_describe:
            self.look()
            return
        if self._pending is not None and self._pending[0].done():
            (future, is_settled), self._pending = self._pending, None
            self._take(future.result(), is_settled)
        if self._thread and self._is_stale and not self._pending and now() - self._looked >= _INTERVAL:
            self._is_stale, self._looked = False, now()
            self._pending = self._thread.submit(self._filter.describe()), self.is_settled

    def look(self) -> None:
        """Take a look now, and wait for it."""
        self._is_stale, self._pending = False, None
        self._take(self._filter.describe()(), self.is_settled)

    def start_afresh(self) -> None:
        """The filter has been changed, so nothing that was said of the old one holds."""
        self._held = [(None, 0.0)] * 2

    def added_to(self, state: Report) -> Report:
        if (findings := self._findings) is None:
            return state
        if state.kept_by_point is None:
            state = replace(state, kept=findings.kept.median, kept_by_point=findings.kept.by_point)
        (lossy, _), (leaky, _) = self._held
        return replace(
            state,
            patterns=findings.patterns,
            reasons=findings.reasons,
            signal_warning=signal_warning(lossy.kept, self._method) if lossy else "",
            left=(leaky or findings).left,
            left_warning=leaky.warning_of_left if leaky else "",
        )

    def _take(self, findings: Findings | None, is_settled: bool) -> None:
        self._findings, warnings = findings, ("", "")
        if findings and is_settled:
            warnings = signal_warning(findings.kept, self._method), findings.warning_of_left
        for k, warning in enumerate(warnings):
            if warning or self.n_learned >= self._held[k][1]:
                self._held[k] = (findings, self.n_learned + self._hold) if warning else (None, 0.0)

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
        self._warnings = [("", 0.0)] * 2  # of lost signal and of what is left, each with the end of its hold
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
        self._warnings = [("", 0.0)] * 2

    def added_to(self, state: Report) -> Report:
        if (findings := self._findings) is None:
            return state
        if state.kept_by_point is None:
            state = replace(state, kept=findings.kept.median, kept_by_point=findings.kept.by_point)
        (of_signal, _), (of_left, _) = self._warnings
        state = replace(state, patterns=findings.patterns, reasons=findings.reasons, left=findings.left)
        return replace(state, signal_warning=of_signal, left_warning=of_left)

    def _take(self, findings: Findings | None, is_settled: bool) -> None:
        self._findings, texts = findings, ("", "")
        if findings and is_settled:
            texts = signal_warning(findings.kept, self._method), findings.warning_of_left
        for k, text in enumerate(texts):
            if text or self.n_learned >= self._warnings[k][1]:
                self._warnings[k] = text, self.n_learned + self._hold * bool(text)

"""Watching a recording being cleaned, for its report or its row in a batch's table."""

from collections.abc import Sequence
from pathlib import Path

from rtdssp.report.summary import Summary
from rtdssp.service.processors.base import Processor
from rtdssp.service.warning_log import LoggedWarning
from rtdssp.streams.model import Block


class Observer:
    """The report shows the named ``events``. Without ``figures`` only the headline numbers are gathered."""

    def __init__(self, n_times: int, start_up: float, figures: bool, events: Sequence[str] = ()) -> None:
        self.summary: Summary | None = None
        self._about, self._marked = (n_times, start_up, figures), None
        if events:
            from rtdssp.report.marked import Marked  # Matplotlib is slow to import

            self._marked = Marked(events)

    def add(self, processor: Processor, raw: Block, cleaned: Block) -> None:
        if self.summary is None:
            self.summary = Summary(processor.info, processor.model, processor.history, *self._about)
        self.summary.add(self.summary.n_seen, raw, cleaned, processor.report())
        if self._marked:
            self._marked.add(raw, cleaned, self.summary)

    def cautions(self) -> list[str]:
        """Return what must be said of the events, after the last block."""
        return self._marked.finish() if self._marked else []

    def write(self, path: Path, title: str, facts: Sequence[str], warnings: Sequence[LoggedWarning]) -> None:
        from rtdssp.report.page import write_report

        if self.summary is not None:
            write_report(path, self.summary, title, facts, warnings, self._marked)

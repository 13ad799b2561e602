"""The progress bars of ``rtdssp clean``."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from tqdm import tqdm

from rtdssp.cli.console import log, printable


@contextmanager
def sample_bar() -> Iterator[Callable[[int, int], None]]:
    """Yield a function to tell the samples done and their total. Only a terminal gets this bar."""
    bars: list[tqdm] = []

    def show(n_done: int, n_times: int) -> None:
        if not bars:
            bars.append(tqdm(total=n_times, unit=" samples", unit_scale=True, delay=0.5, disable=None))
        bars[0].update(n_done - bars[0].n)
        if n_done == n_times:
            bars[0].close()

    try:
        yield show
    finally:
        for bar in bars:
            bar.close()


class FileBar(logging.Handler):
    """One bar for many files. It shows the log's latest line, since the table will hold the warnings."""

    def __init__(self, n_files: int) -> None:
        super().__init__()
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed}<{remaining} {desc}{postfix}"
        self._shares: list[float] = []  # of each file that has been started
        self._on_terminal = sys.stderr.isatty()
        interval = 0.5 if self._on_terminal else 30.0  # seconds; a log file keeps every state of the bar
        self._bar = tqdm(total=n_files, bar_format=layout, miniters=0, smoothing=0, mininterval=interval)

    def __enter__(self) -> Self:
        log.addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        log.removeHandler(self)
        self._bar.desc = self._bar.postfix = ""
        self._bar.close()

    @contextmanager
    def of_file(self, name: str) -> Iterator[Callable[[int, int], None]]:
        """Yield a function to tell the samples done in this file, and their total. Several may be open."""
        bar, number = self._bar, len(self._shares)
        self._shares.append(0.0)
        bar.postfix = ""
        bar.set_description_str(f"{number + 1} of {bar.total}: {printable(name)}")

        def show(n_done: int, n_times: int) -> None:
            bar.postfix, self._shares[number] = "", n_done / max(n_times, 1)
            bar.update(sum(self._shares) - bar.n)

        yield show
        self._shares[number] = 1.0
        bar.n = sum(self._shares)

    def emit(self, record: logging.LogRecord) -> None:
        self._bar.set_postfix_str(printable(record.getMessage())[:80], refresh=self._on_terminal)

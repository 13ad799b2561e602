"""Explaining the wait of a first start."""

from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

from rtdssp.cli.console import log


class _Notice(event.Listener):
    _given = False

    def on_start(self, _: event.Event) -> None:
        if not self._given:
            self._given = True
            log.info("compiling the filter, which takes up to a minute on the first start")

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def compile_notice() -> Iterator[None]:
    """Log one line if a kernel has to be compiled, and none if all come from the cache."""
    with event.install_listener("numba:compile", _Notice()):
        yield

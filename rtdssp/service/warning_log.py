"""Every warning and error of the log, collected for the monitor and the report.

A warning about a state that can end names its topic, and so does the line that says it has ended::

    log.warning("the source has stalled", extra={"topic": "source"})
    log.info("samples are arriving again", extra={"resolves": "source"})

Warnings that differ only in their figures count as one, and so do those with the same ``same_as``. One that
``is_update`` is not counted again. The line that begins a stream gives its ``history``, which gets a copy of
the warnings from then on.
"""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rtdssp.service.history import History

log = logging.getLogger(__name__)

_MOST = 1000  # warnings that differ; beyond that the oldest is forgotten, an open one last
_LONGEST = 2000  # characters; names from the network can be of any length
_REPEATS = re.compile(r" \(and \d+ more like it\)$")
_NAME_OR_FIGURE = re.compile(r'("[^"]*")|(?<![^\s(])[-+]?\d+(?:\.\d+)?(?=[.,;:)%]?(?:\s|$))')


@dataclass(frozen=True)
class LoggedWarning:
    """A warning, and its repeats with other figures."""

    number: int  # of its latest occurrence, counted over all warnings
    first_number: int
    text: str  # of its latest occurrence. It may hold anything that came from a file or a stream.
    is_error: bool
    first: float  # Unix time
    last: float
    count: int = 1
    topic: str = ""
    resolved: bool = False
    acknowledged: bool = False
    sample: int = 0  # of its stream, at its first occurrence

    @property
    def is_open(self) -> bool:
        return not (self.resolved or self.acknowledged)


def wording(text: str) -> str:
    """Return a sentence without its figures. Those in names, paths and addresses stay."""
    return _NAME_OR_FIGURE.sub(lambda match: match[1] or "#", _REPEATS.sub("", text))


@contextmanager
def warnings_logged() -> Iterator[None]:
    """Put what the library warns of in the log, once each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        log.warning("%s", " ".join(message.split()))


class Warnings:
    """Warnings with their repeats merged, in the order of their latest occurrence."""

    def __init__(self) -> None:
        self.merged: dict[tuple[str, str], LoggedWarning] = {}
        self.number = 0

    def take(self, record: logging.LogRecord, sample: int = 0) -> None:
        if resolved := getattr(record, "resolves", ""):
            topics = (resolved,) if isinstance(resolved, str) else resolved
            for key, entry in self.merged.items():
                if entry.topic in topics:
                    self.merged[key] = replace(entry, resolved=True)
        if record.levelno < logging.WARNING:
            return
        text, topic, time = record.getMessage()[:_LONGEST], getattr(record, "topic", ""), record.created
        self.number += 1
        is_error = record.levelno >= logging.ERROR
        entry = LoggedWarning(
            self.number, self.number, text, is_error, time, time, topic=topic, sample=sample
        )
        if old := self.merged.pop(key := (topic, getattr(record, "same_as", "") or wording(text)), None):
            count = old.count + (not hasattr(record, "is_update"))
            entry = replace(
                entry, first_number=old.first_number, first=old.first, count=count, sample=old.sample
            )
        elif len(self.merged) >= _MOST:
            del self.merged[min(self.merged, key=lambda other: self.merged[other].is_open)]
        self.merged[key] = entry


class WarningLog(logging.Handler):
    """Collects from entry to exit. Any thread may read it, also afterwards."""

    def __init__(self) -> None:
        super().__init__()
        self._logger = logging.getLogger("rtdssp")
        self._all = Warnings()
        self._history: History | None = None

    def __enter__(self) -> Self:
        self._outer_level = self._logger.level
        self._logger.setLevel(min(self._logger.getEffectiveLevel(), logging.INFO))  # to hear what is resolved
        self._logger.addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        self._logger.removeHandler(self)
        self._logger.setLevel(self._outer_level)

    def entries(self, history: "History | None" = None) -> tuple[LoggedWarning, ...]:
        """Return all warnings, or those of one stream and of the recordings, which streams share."""
        assert self.lock
        with self.lock:
            if history is None:
                return tuple(self._all.merged.values())
            shared = {
                key: entry for key, entry in self._all.merged.items() if key[0].startswith("recording ")
            }
            return tuple((shared | history.warnings.merged).values())

    def acknowledge(self, first: int, last: int) -> None:
        """Close the warnings numbered from ``first`` to ``last``. One that comes again is open again."""
        assert self.lock
        with self.lock:
            for key, entry in self._all.merged.items():
                if first <= entry.number <= last:
                    self._all.merged[key] = replace(entry, acknowledged=True)

    def emit(self, record: logging.LogRecord) -> None:
        history = getattr(record, "history", self._history)
        if history is not None and self._history is None:
            history.warnings.merged |= self._all.merged  # those of the service's start
        self._history = history
        self._all.take(record)
        if history is not None:
            history.warnings.take(record, history.n_times)

"""The terminal's side of a command: the log, the status line and Ctrl-C."""

import ctypes
import json
import logging
import os
import queue
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from logging.handlers import QueueHandler
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtdssp.service.status import Status

log = logging.getLogger("rtdssp")
_CLOSE_EVENT, _SHUTDOWN_EVENT = 2, 6  # of a Windows console
_GRACE = 30.0  # seconds; Windows allows less


def printable(text: str) -> str:
    """Escape what a terminal would act on: stream and channel names come from the network."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _DroppingHandler(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self.queue.put_nowait(record)


@contextmanager
def logging_to_stderr(log_format: str = "text") -> Iterator[None]:
    """Log from a thread of its own, so that a paused terminal or a full pipe cannot hold up samples."""
    records: queue.Queue[logging.LogRecord | None] = queue.Queue(maxsize=1000)
    render = _as_json if log_format == "json" else _TextLog().render

    def write() -> None:
        while (record := records.get()) is not None:
            with suppress(OSError):
                sys.stderr.write(render(record))
                sys.stderr.flush()
        try:
            sys.stderr.flush()
        except OSError:  # the terminal has closed, and Python would fail the exit for what it cannot flush
            with Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), sys.stderr.fileno())

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    handler, level = _DroppingHandler(records), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        with suppress(queue.Full):
            records.put(None, timeout=1.0)
        writer.join(1.0)


class _TextLog:
    """On a terminal the status line is rewritten in place."""

    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._shown = 0

    def render(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        line = f"{datetime.fromtimestamp(record.created):%H:%M:%S} {level}{printable(record.getMessage())}"
        if not self._in_place:
            return f"{line}\n"
        erase, self._shown = f"\r{' ' * self._shown}\r", 0
        if not hasattr(record, "status"):
            return f"{erase}{line}\n"
        line = line[: shutil.get_terminal_size().columns - 1]
        self._shown = len(line)
        return erase + line


def _as_json(record: logging.LogRecord) -> str:
    entry: dict[str, object] = {
        "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
        "level": record.levelname.lower(),
        "message": record.getMessage(),
    }
    if (status := getattr(record, "status", None)) is not None:
        entry |= {"state": status.state, **asdict(status.counts)}
    return json.dumps(entry) + "\n"


@contextmanager
def status_line(status: Callable[[], "Status"]) -> Iterator[None]:
    """Log the status while samples flow: each second on a terminal, less often elsewhere."""
    done = threading.Event()

    def report() -> None:
        interval = 0.5
        while not done.wait(interval):
            latest = status()
            if flowing := latest.state != "waiting" and latest.counts.samples_in > 0:
                log.info("%s", latest, extra={"status": latest})
            interval = 0.5 if not flowing else 1.0 if sys.stderr.isatty() else 5.0

    thread = threading.Thread(target=report, name="status", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def on_signal(stop: Callable[[], None]) -> Iterator[None]:
    """Call ``stop`` on SIGINT, SIGTERM or SIGHUP, and on Windows on Ctrl-Break or a closing console.

    A second Ctrl-C ends the process at once.
    """

    def handle(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
        stop()

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    if hasattr(signal, "SIGBREAK"):
        numbers.append(signal.SIGBREAK)
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        if sys.platform == "win32":
            # Added last, so Windows calls it before the C library's handler, which returns at once.
            with on_console_close(stop, ctypes.windll.kernel32):
                yield
        else:
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def on_console_close(stop: Callable[[], None], kernel32: Any) -> Iterator[None]:
    """A Windows console that is closed sends no signal that Python could handle in time.

    Windows ends the process when the handler returns, so that waits for the files to be closed.
    """
    closing = threading.Event()

    @getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(ctypes.c_int, ctypes.c_ulong)
    def handle(event: int) -> bool:
        if event not in (_CLOSE_EVENT, _SHUTDOWN_EVENT):
            return False  # Ctrl-C and Ctrl-Break go on to become signals
        closing.set()
        stop()
        threading.Event().wait(_GRACE)
        return True

    kernel32.SetConsoleCtrlHandler(handle, True)
    try:
        yield
    finally:
        if not closing.is_set():  # removing a handler waits for it to return
            kernel32.SetConsoleCtrlHandler(handle, False)

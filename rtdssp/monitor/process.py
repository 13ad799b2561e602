"""Starting, feeding and stopping the monitor's process, from the service's."""

import logging
import os
import socket
import subprocess
import sys
import threading
from collections import deque
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import partial
from typing import IO, Any, Self

from rtdssp.errors import UserError
from rtdssp.monitor.messages import Acknowledgement, Order, Outcome, Warnings, received, send
from rtdssp.monitor.tap import Tap
from rtdssp.service.loop import Service
from rtdssp.service.warning_log import WarningLog

log = logging.getLogger(__name__)

_INTERVAL = 0.04
_RESTART_DELAY = 1.0
_MOST_RESTARTS = 5
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Monitor:
    """Serves the page from entry to exit. Only its own threads ever wait for the other process.

    Port 0 takes any free port. Give ``warnings`` to show also those that were logged before entry.
    """

    def __init__(self, host: str, port: int, token: str = "", warnings: WarningLog | None = None) -> None:
        self._host, self._port, self._token = host, port, token
        self._warnings, self._own_warnings = warnings or WarningLog(), warnings is None
        self._stack = ExitStack()
        self._tap: Tap | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._supervise, name="monitor", daemon=True)

    @property
    def url(self) -> str:
        host = socket.gethostname() if self._host in ("*", "0.0.0.0") else self._host
        return f"http://{host}:{self._port}/"

    @property
    def pid(self) -> int:
        return self._child.pid

    def watch(self, service: Service) -> None:
        """Show this service. Until then the page says that it is starting."""
        self._tap = Tap(service)
        service.observers.append(self._tap.observe)

    def __enter__(self) -> Self:
        self._start()
        if self._own_warnings:
            self._stack.enter_context(self._warnings)
        self._thread.start()
        log.info("monitor: %s", self.url)
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        while self._thread.is_alive():
            self._child.kill()  # it holds nothing to save, and this frees a blocked write
            self._thread.join(_INTERVAL)
        self._stack.close()

    def _start(self) -> None:
        # In a process group of its own, Ctrl-C does not reach it.
        apart: dict[str, Any] = {"process_group": 0}
        if sys.platform == "win32":
            flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.BELOW_NORMAL_PRIORITY_CLASS
            apart = {"creationflags": flags}
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "rtdssp.monitor"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(_ONE_THREAD, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)},
            **apart,
        )
        assert self._child.stdin and self._child.stdout
        self._to_child, self._from_child = self._child.stdin, self._child.stdout
        _widen(self._to_child)
        with suppress(OSError):
            send(self._to_child, (self._host, self._port, self._token))
            self._to_child.flush()
        answer = next(received(self._from_child), "its process did not start")
        if isinstance(answer, str):
            self._stop()
            raise UserError(
                f"cannot serve the monitor on {self._host}:{self._port}: {answer}. "
                "Give --monitor a free port of this host."
            )
        self._port = answer

    def _stop(self) -> None:
        self._child.kill()
        self._child.wait()
        for pipe in (self._to_child, self._from_child):
            with suppress(OSError):
                pipe.close()

    def _supervise(self) -> None:
        for restarts_left in range(_MOST_RESTARTS, -1, -1):
            self._feed()
            if self._closing.wait(_RESTART_DELAY):
                return
            if not restarts_left:
                log.error("the monitor keeps ending, and is given up. Cleaning goes on")
                return
            log.warning("the monitor has ended, and is started again. Cleaning goes on")
            try:
                self._start()
            except (UserError, OSError) as error:
                log.error("there is no monitor any more, but cleaning goes on: %s", error)
                return

    def _feed(self) -> None:
        """Return when the process has ended, or is to."""
        outcomes: deque[Outcome] = deque()
        listener = threading.Thread(
            target=self._take_orders, args=(self._from_child, outcomes), name="monitor-orders", daemon=True
        )
        listener.start()
        if self._tap:
            self._tap.start_over()
        told = Warnings(())
        with suppress(OSError):
            while not self._closing.wait(_INTERVAL) and listener.is_alive():
                # An outcome follows the status that shows it.
                due = [outcomes.popleft() for _ in range(len(outcomes))]
                for news in self._tap.news(urgent=bool(due)) if self._tap else ():
                    send(self._to_child, news)
                if (warnings := Warnings(self._warnings.entries())) != told:
                    send(self._to_child, told := warnings)
                for outcome in due:
                    send(self._to_child, outcome)
                self._to_child.flush()
        self._child.kill()
        listener.join()
        self._stop()

    def _take_orders(self, pipe: IO[bytes], outcomes: deque[Outcome]) -> None:
        def report(order: Order, future: Future[str]) -> None:
            refusal = "the service has stopped." if future.cancelled() else str(future.exception() or "")
            outcomes.append(Outcome(order.number, refusal, "" if refusal else future.result()))

        for order in received(pipe):
            if isinstance(order.command, Acknowledgement):
                self._warnings.acknowledge(order.command.first, order.command.last)
                outcomes.append(Outcome(order.number, ""))
            elif self._tap is None:
                outcomes.append(Outcome(order.number, "the service is still starting."))
            else:
                self._tap.service.command(order.command).add_done_callback(partial(report, order))


def _widen(pipe: IO[bytes]) -> None:
    """Where the system allows it, let a whole block through without a switch of process."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)

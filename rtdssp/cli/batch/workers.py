"""Cleaning several inputs at once, each in a process of its own."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

from rtdssp.cli.batch.ledger import Result, result_of, stamp
from rtdssp.cli.clean_file import Job, Progress, clean_file
from rtdssp.errors import UserError
from rtdssp.files.inputs import protecting
from rtdssp.memory_cap import room

_WORTH_A_PROCESS = 3e7  # bytes of a typical input: a smaller one is cleaned sooner than a process starts
_MEMORY = 1.5e9  # bytes for each process
_POLL = 0.1  # s

Clean = Callable[[Job, Progress], Result]


def count_for(jobs: Sequence[Job]) -> int:
    """Return how many of these to clean at once."""
    size = 0
    for job in jobs:
        with suppress(OSError):  # it will fail by itself
            size += stamp(job)[0]
    if size <= _WORTH_A_PROCESS * len(jobs):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(int(min(cores, len(jobs), room()[0] / _MEMORY)), 1)


def share_out(
    queues: Sequence[Callable[[Clean], None]], count: int, stop: threading.Event, protected: list[Path]
) -> None:
    """Call each of ``queues`` with the function that cleans, ``count`` of them at a time.

    Only that function runs side by side, so the callers may share the ledger and the progress bar.
    """
    turn = threading.Lock()

    def apart(job: Job, progress: Progress) -> Result:
        turn.release()
        try:
            with _process(job, protected) as pipe:
                return _followed(pipe, stop, progress)
        finally:
            turn.acquire()

    def run(queue: Callable[[Clean], None]) -> None:
        with turn:
            queue(apart)

    if count == 1:
        for queue in queues:
            queue(lambda job, progress: result_of(job, clean_file(job, stop, progress)))
        return
    with ThreadPoolExecutor(count) as threads:
        list(threads.map(run, queues))


@contextmanager
def _process(job: Job, protected: list[Path]) -> Iterator[Connection]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(job, protected, theirs))
    with ours:
        with theirs:
            process.start()
        yield ours
    process.join()


def _followed(pipe: Connection, stop: threading.Event, progress: Progress) -> Result:
    is_told = False
    try:
        while True:
            if stop.is_set() and not is_told:
                is_told = True
                with suppress(OSError):  # its result may be waiting
                    pipe.send(None)
            if pipe.poll(_POLL):
                if isinstance(message := pipe.recv(), Result):
                    return message
                progress(*message)
    except (EOFError, OSError):
        cause = "interrupted" if stop.is_set() else "its process was killed, perhaps for want of memory"
        raise UserError(f"{cause}, so the output was not written.") from None


def _work(job: Job, protected: list[Path], pipe: Connection) -> None:
    """It stops, and leaves no part of a file, when it is told to or the command has gone."""
    stop = threading.Event()

    def listen() -> None:
        with suppress(EOFError, OSError):
            pipe.recv()
        stop.set()

    def tell(message: object) -> None:
        with suppress(OSError):
            pipe.send(message)

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):  # the whole group gets them, and the command decides
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    threading.Thread(target=listen, daemon=True).start()
    try:
        with protecting(protected):
            tell(result_of(job, clean_file(job, stop, lambda *counts: tell(counts))))
    except Exception as error:  # noqa: BLE001 (it is the input's failure, and goes into the table)
        tell(Result.of_failure(job, error))

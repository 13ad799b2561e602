"""The ``rtdssp`` command, in this process or in one of its own."""

import multiprocessing.forkserver
import os
import signal
import subprocess
import sys
import threading
from functools import cache
from unittest.mock import patch

from click.testing import CliRunner

from rtdssp.cli import main
from support.streams import PATIENCE, wait_for

RELAXED = ("--max-latency", "600s")  # so that a busy test machine skips nothing


def invoke(*arguments):
    """Run a command that is expected to succeed."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def refusal(*arguments):
    """Return the one error line of a command that is expected to fail."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    errors = [line for line in result.stderr.splitlines() if line.startswith("error: ")]
    assert result.exit_code != 0 and len(errors) == 1, result.output
    return errors[0]


class Process:
    """``python ARGUMENTS``, killed on the way out if it is still there."""

    def __init__(self, *arguments, **options):
        command = [sys.executable, *map(str, arguments)]
        self._child = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
        )
        self._follow(self._child.stdout)

    def _follow(self, lines):
        def read():
            with lines:
                for line in lines:
                    self.output += line

        self.pid, self.output = self._child.pid, ""
        self._reader = threading.Thread(target=read)
        self._reader.start()

    def _wait(self, timeout=None):
        return self._child.wait(timeout)

    def expect(self, text):
        wait_for(lambda: text in self.output or not self._reader.is_alive(), 3 * PATIENCE)  # may compile
        assert text in self.output, self.output

    def finish(self, number=None, status=0):
        """Wait for an orderly exit, after a signal if one is given, and return the output."""
        if number is not None:
            os.kill(self.pid, number)
        assert self._wait(3 * PATIENCE) == status, self.output
        self._reader.join()
        assert "Traceback" not in self.output, self.output
        return self.output

    def interrupt(self):
        return self.finish(signal.SIGINT)

    def kill(self):
        self._child.kill()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()
        self._wait()
        self._reader.join()


@cache
def _forks():
    multiprocessing.set_forkserver_preload(["support.warm"])
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path), OPENBLAS_NUM_THREADS="1"):
        multiprocessing.forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")


def _serve(arguments, pipe, cwd):
    os.dup2(pipe.fileno(), 1)
    os.dup2(pipe.fileno(), 2)
    os.chdir(cwd)
    main(arguments, prog_name="rtdssp")


class _Fork(Process):
    def __init__(self, arguments, cwd):
        reading, writing = multiprocessing.Pipe(duplex=False)
        with reading, writing:
            self._child = _forks().Process(target=_serve, args=(list(map(str, arguments)), writing, cwd))
            self._child.start()
            self._follow(os.fdopen(os.dup(reading.fileno())))

    def _wait(self, timeout=None):
        self._child.join(timeout)
        return self._child.exitcode


def rtdssp(*arguments, cwd="."):
    """The command in a process of its own, forked from one that has its imports and kernels loaded."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return fresh_rtdssp(*arguments, cwd=cwd)
    return _Fork(arguments, cwd)


def fresh_rtdssp(*arguments, **options):
    """The command in a new interpreter, which costs seconds: for tests of how it starts or exits."""
    return Process("-m", "rtdssp", *arguments, **options)

"""The ``rtdssp`` command, in this process or in one of its own."""

import signal
import subprocess
import sys
import threading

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
        self.popen = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
        )
        self.output = ""
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        with self.popen.stdout as lines:
            for line in lines:
                self.output += line

    def expect(self, text):
        wait_for(lambda: text in self.output or not self._reader.is_alive(), 3 * PATIENCE)  # may compile
        assert text in self.output, self.output

    def finish(self, number=None, status=0):
        """Wait for an orderly exit, after a signal if one is given, and return the output."""
        if number is not None:
            self.popen.send_signal(number)
        code = self.popen.wait(3 * PATIENCE)
        self._reader.join()
        assert code == status and "Traceback" not in self.output, self.output
        return self.output

    def interrupt(self):
        return self.finish(signal.SIGINT)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.popen.kill()
        self.popen.wait()
        self._reader.join()


def rtdssp(*arguments, **options):
    return Process("-m", "rtdssp", *arguments, **options)

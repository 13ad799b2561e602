"""Windows' ways to stop a command, played on any system."""

import signal
import threading
from types import SimpleNamespace

import pytest
from support.streams import PATIENCE

from rtdssp.cli import console
from rtdssp.cli.console import on_signal


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs a signal to stand in")
def test_ctrl_break_stops(monkeypatch):
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR1, raising=False)
    stopped = threading.Event()
    with on_signal(stopped.set):
        signal.raise_signal(signal.SIGBREAK)
        assert stopped.wait(PATIENCE)


def test_closing_console_stops_and_holds_the_process_alive(monkeypatch):
    monkeypatch.setattr(console, "_GRACE", 1.0)
    calls, stopped = [], threading.Event()
    with console.on_console_close(
        stopped.set, SimpleNamespace(SetConsoleCtrlHandler=lambda *a: calls.append(a))
    ):
        ((handler, _),) = calls
        assert not handler(0) and not stopped.is_set()  # Ctrl-C is left to the signal handler
        system = threading.Thread(target=handler, args=(2,))
        system.start()
        assert stopped.wait(PATIENCE)
    assert system.is_alive() and len(calls) == 1
    system.join()

"""The monitor's process comes and goes with the command, and can do the service no harm."""

import os
import signal
import socket
import sys

import psutil
import pytest
from support.commands import fresh_rtdssp, refusal
from support.service import sample
from support.streams import Sender, free_port, new_address, wait_for

from rtdssp.monitor import tap

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_frozen_or_killed_monitor_costs_no_sample_and_comes_back(watched, monkeypatch):
    monkeypatch.setattr(tap, "_MAX_BYTES", 2**20)
    with watched() as rig, Sender(rig.source, sample().info) as sender:
        first = psutil.Process(rig.monitor.pid)
        first.suspend()
        for turn in range(6):  # several times what the pipe and the queue hold
            sender.send(sample().block(epoch=100 + 2 * turn))
            wait_for(lambda turn=turn: rig.service.status().counts.samples_out == 1200 * (turn + 1))
        assert rig.service.observers[0].__self__._n_dropped > 0
        first.kill()
        wait_for(lambda: rig.monitor.pid != first.pid)
        sender.send(sample().block(epoch=112))

        def described():
            try:
                return rig.ask("/api/status")["stream"]
            except ConnectionError:
                return None

        wait_for(described)
        wait_for(lambda: rig.service.status().counts.samples_out == 7 * 1200)
        second = psutil.Process(rig.monitor.pid)
        assert second.nice() > psutil.Process().nice()
        second.suspend()  # nor can that hold up the way out
    assert has_ended(second)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_the_monitor_ends_with_the_command(ending):
    port, addresses = free_port(), ("--in", new_address("zmq"), "--out", new_address("zmq"))
    with fresh_rtdssp("run", *addresses, "--method", "anc", "--monitor", port, process_group=0) as run:
        run.expect(f"monitor: http://127.0.0.1:{port}/")
        (monitor,) = psutil.Process(run.pid).children()
        if ending == "kill":
            run.kill()
        else:
            run.expect("ready; waiting for")
            os.killpg(run.pid, signal.SIGINT)
            assert "warning" not in run.finish()
        wait_for(lambda: has_ended(monitor))


def test_a_port_in_use_is_explained_before_any_file_is_made(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        error = refusal("run", "--in", new_address("zmq"), "--out", tmp_path / "a.xdf", "--monitor", port)
    assert f"127.0.0.1:{port}" in error and "in use" in error and "--monitor" in error
    assert not list(tmp_path.iterdir())

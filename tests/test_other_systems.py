"""What Windows and macOS do differently, stood in for on Linux. rtdssp has not been run on either."""

import errno
import fcntl
import gc
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
from support.streams import counting_block, free_port, plain_info

from rtdssp.errors import UserError
from rtdssp.files.locks import locked
from rtdssp.files.paths import staged
from rtdssp.recordings.sinks import open_file_sink, whole_file
from rtdssp.service.assembly import tune_interpreter
from rtdssp.service.preflight.outputs import check_ports
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.address import parse_address
from rtdssp.streams.curve import make_keys
from rtdssp.streams.endpoints import open_sink

INFO = plain_info()


@pytest.fixture
def pretend(monkeypatch):
    """Only the module that is named sees the other system."""

    def pretend(platform, module, **more):
        monkeypatch.setattr(f"rtdssp.{module}.sys", SimpleNamespace(platform=platform, **more))

    return pretend


@pytest.mark.parametrize(("platform", "microseconds"), [("win32", 1000), ("linux", 50)])
def test_the_switch_interval_is_a_whole_millisecond_on_windows(pretend, monkeypatch, platform, microseconds):
    intervals = []
    monkeypatch.setattr(gc, "freeze", lambda: None)
    pretend(platform, "service.assembly", setswitchinterval=intervals.append)
    tune_interpreter()
    assert [int(1e6 * interval) for interval in intervals] == [microseconds]


@pytest.mark.parametrize("parts", [["a.fif"], ["a-1.fif", "a.fif"]])
def test_a_result_that_cannot_replace_an_open_file_is_kept(tmp_path, monkeypatch, parts):
    def replace(source, target, replace=Path.replace):
        if target == old:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    (old := tmp_path / "a.fif").write_text("old")
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(UserError, match=r"kept as .*new-1-a\.fif\. Close"), staged(old, True) as place:
        for name in parts:
            place.with_name(name).write_text(name)
    kept = tmp_path / "new-1-a.fif"
    assert sorted(tmp_path.iterdir()) == [old, kept] and old.read_text() == "old"
    assert [path.read_text() for path in sorted(kept.glob("*")) or [kept]] == parts


def test_the_recovery_command_has_the_quotes_of_cmd(pretend, tmp_path, monkeypatch, caplog):
    pretend("win32", "files.systems")
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "rtdssp")
    sink = open_file_sink(Path("R&D's_raw.fif"))
    sink.open(INFO)
    sink.abort()
    assert """`rtdssp clean "R&D's_raw-unfinished.xdf" "R&D's_raw.fif" --rank 0""" in caplog.text


@pytest.mark.parametrize("status", [0, 5])
def test_a_secret_key_is_written_only_once_windows_keeps_it_from_others(
    pretend, tmp_path, monkeypatch, status
):
    calls = []

    def run(command, **_):
        calls.append((Path(command[0]).name, *command[1:], secret.read_text()))
        return SimpleNamespace(returncode=status)

    pretend("win32", "files.systems")
    monkeypatch.setattr(subprocess, "run", run)
    secret = tmp_path / "a.key_secret"
    if status:
        with pytest.raises(UserError, match="from other users"):
            make_keys(tmp_path / "a", False)
        assert not list(tmp_path.iterdir())
    else:
        assert "secret-key" in make_keys(tmp_path / "a", False)[1].read_text()
    assert calls == [("icacls.exe", str(secret), "/inheritance:r", "/grant:r", "*S-1-3-4:F", "")]


def test_a_lock_on_windows_has_one_holder_and_leaves_no_file(pretend, tmp_path, monkeypatch):
    def locking(descriptor, mode, n_bytes):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "Permission denied") from None

    pretend("win32", "files.locks")
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(LK_NBLCK=2, locking=locking))
    with locked(tmp_path / "lock") as first, locked(tmp_path / "lock") as second:
        assert first and not second
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_an_output_does_not_stand_in_front_of_the_scanners_buffer(pretend, monkeypatch, platform):
    pretend(platform, "streams.listening")
    monkeypatch.setattr(socket, "create_server", partial(socket.create_server, reuse_port=True))
    address = f"ft://{(port := free_port())}"
    with socket.create_server(("127.0.0.1", port)):
        with pytest.raises(UserError, match="already in use"):
            open_sink(parse_address(address))
        assert check_ports(RunSettings.parse({"in": "lsl://MEG", "out": address})).grade == "FAILED"
    open_sink(parse_address(address)).close()


@pytest.mark.parametrize("is_known", [True, False])
def test_macos_flushes_the_drives_cache_where_the_disk_can(pretend, tmp_path, monkeypatch, is_known):
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if not is_known:
            raise OSError(errno.ENOTSUP, "Operation not supported")

    pretend("darwin", "files.systems")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    with whole_file(tmp_path / "a.xdf") as sink:  # synced as it closes, and before it gets its name
        sink.open(INFO)
        sink.write(counting_block(INFO, 0, 10))
    assert calls == ([51] if is_known else [51, "fsync"]) * 2

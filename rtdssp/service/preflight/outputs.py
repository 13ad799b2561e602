"""Whether the outputs can be had: files, ports and room on the disk."""

import os
import shutil
import socket
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from rtdssp.errors import UserError
from rtdssp.files.paths import check_writable
from rtdssp.service.preflight.verdict import Verdict
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.address import Address
from rtdssp.streams.fieldtrip.sink import about_the_patient
from rtdssp.streams.fieldtrip.writer import connect
from rtdssp.streams.listening import cause_of, listen
from rtdssp.streams.model import StreamInfo
from rtdssp.streams.zeromq import refuse_takeover

_HOUR = 3600.0
_TOO_SHORT = 60.0  # seconds of room, with which no session can be recorded
_FIF_COPIES = 3  # the samples wait in a temporary file, and the FIF file is made beside that


def check_files(settings: RunSettings) -> Verdict:
    paths = settings.files_written()
    try:
        for path in paths:
            check_writable(path, settings.overwrite)
        for path in _recordings(settings):
            if not (path.name.lower().endswith(".xdf") or path.name.endswith((".fif", ".fif.gz"))):
                raise UserError(f"cannot tell which format to write to {path}. End its name in .fif or .xdf.")
    except UserError as error:
        return Verdict("output files", "FAILED", str(error))
    if replaced := [str(path) for path in paths if path.exists()]:
        return Verdict("output files", "WARNING", f"--overwrite will replace {', '.join(replaced)}")
    listed = ", ".join(map(str, paths))
    return Verdict("output files", "ok", f"{listed} can be written" if paths else "none; nothing is recorded")


def check_ports(settings: RunSettings) -> Verdict:
    addresses = [out for out in (*settings.out, *settings.out_average) if out.kind != "file"]
    places = [(str(address), address.host_port) for address in addresses if not address.writes]
    places += [("the monitor", settings.monitor), ("the metrics", settings.metrics)]
    with ExitStack() as held:  # all at once, so that two outputs on one port show
        for name, (host, port) in ((name, place) for name, place in places if place):
            try:
                held.enter_context(listen(host, port))
            except (OSError, TypeError) as error:
                return Verdict(
                    "ports", "FAILED", f"{name} cannot have {host}:{port}: {cause_of(error)}. Choose another."
                )
    for address in addresses:
        if problem := _problem_of(address):
            return problem
    names = [*map(str, addresses), *(f"{name} on {place[1]}" for name, place in places[-2:] if place)]
    return Verdict("ports", "ok", f"free for {', '.join(names)}" if names else "none is needed")


def _problem_of(address: Address) -> Verdict | None:
    """Look at an output that takes no port of this machine."""
    try:
        if address.writes and address.host_port:
            with closing(connect(*address.host_port)) as buffer:
                if (counts := buffer.wait(0, 0, 0)) and counts[0]:
                    return Verdict("ports", "WARNING", f"{address} holds samples, which `run` will replace")
        elif address.kind == "lsl":
            from rtdssp.streams.lsl import resolve

            if resolve(address.target, 1.0):
                return Verdict("ports", "WARNING", f"{address} exists already. Is another service running?")
        elif address.target.startswith("ipc://"):
            path = Path(address.target.removeprefix("ipc://"))
            if not hasattr(socket, "AF_UNIX") or not os.access(path.parent, os.W_OK):
                raise UserError(f"cannot publish on {address}: no socket can be made there. Choose another.")
            refuse_takeover(address.target)
    except UserError as error:
        return Verdict("ports", "FAILED", str(error))
    return None


def check_privacy(settings: RunSettings, info: StreamInfo) -> Iterator[Verdict]:
    if cautions := [caution for out in settings.out if (caution := about_the_patient(out, info.chunks))]:
        yield Verdict("privacy", "WARNING", f"{cautions[0]}.")


def check_disk(settings: RunSettings, info: StreamInfo) -> Iterator[Verdict]:
    """Judge each disk by all the recordings that go to it."""
    needs: dict[int, float] = defaultdict(float)
    folders: dict[int, Path] = {}
    for path in (path for path in _recordings(settings) if path.parent.is_dir()):
        dtype = (
            np.dtype(info.dtype) if path == settings.record_raw else np.result_type(info.dtype, np.float32)
        )
        copies = 1 if path.suffix.lower() == ".xdf" else _FIF_COPIES
        disk = path.parent.stat().st_dev
        needs[disk] += copies * info.sfreq * (len(info.channels) * dtype.itemsize + 9)  # 9 for the timestamp
        folders.setdefault(disk, path.parent.resolve())
    if not needs:
        yield Verdict("disk space", "ok", "none is needed")
    for disk, rate in needs.items():
        free = shutil.disk_usage(folders[disk]).free
        text = f"an hour takes {rate * _HOUR / 1e9:.1f} GB, and {folders[disk]} has {free / 1e9:.1f} GB free"
        if free >= rate * _HOUR:
            yield Verdict("disk space", "ok", text)
        else:
            text += f": enough for {free / rate / 60:.0f} min. Make room, or record elsewhere."
            yield Verdict("disk space", "FAILED" if free < rate * _TOO_SHORT else "WARNING", text)


def _recordings(settings: RunSettings) -> list[Path]:
    cleaned = [Path(out.target) for out in settings.out if out.kind == "file"]
    return cleaned + ([settings.record_raw] if settings.record_raw else [])

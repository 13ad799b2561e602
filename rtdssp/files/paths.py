"""Naming and writing output files so that nothing that exists is lost."""

import itertools
import logging
import os
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.files.inputs import input_holding
from rtdssp.files.locks import locked
from rtdssp.files.systems import sync

log = logging.getLogger(__name__)

_STAGE = ".rtdssp-"  # then 12 hexadecimal digits, of which the first four stand for the host
_HOST = f"{zlib.crc32(socket.gethostname().encode()) & 0xFFFF:04x}"
_ABANDONED = 24 * 3600  # seconds


def check_writable(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give a file name.")
    if source := input_holding(path):
        part = "is an input" if path == source else f"is a part of the input {source}"
        raise UserError(f"{path} {part}, which is never replaced. Give the output another name.")
    if path.exists() and not overwrite:
        raise UserError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
    if not path.parent.is_dir():
        raise UserError(f"cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise UserError(f"cannot write {path}: the folder is read-only. Choose another.")


def numbered(path: Path, overwrite: bool) -> Iterator[Path]:
    """Name the file of each stream in turn: ``NAME``, ``2-NAME`` and so on, passing over those to be kept."""
    yield path
    names = (path.with_name(f"{number}-{path.name}") for number in itertools.count(2))
    yield from (name for name in names if not name.exists() or (overwrite and not input_holding(name)))


def unused(path: Path, label: str, taken: Container[Path] = ()) -> Path:
    """Return ``LABEL-1-NAME`` beside ``path``, or the first higher number that no file has."""
    names = (path.with_name(f"{label}-{number}-{path.name}") for number in itertools.count(1))
    return next(name for name in names if name not in taken and not os.path.lexists(name))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the system, such as a full disk, as one to write ``path``."""
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def staged(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a place to write ``path``. It and its parts are kept if the block ends without an error."""
    check_writable(path, overwrite)
    # Not `mkdtemp`: on Windows, files that leave its folder keep rights for their owner alone.
    folder = path.with_name(f"{_STAGE}{_HOST}{secrets.token_hex(4)}")
    _remove_abandoned(path.parent)
    with writing(path), locked(_lock_of(folder)):
        folder.mkdir()
        try:
            yield folder / path.name
            _move_parts(folder, path, overwrite)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _lock_of(stage: Path) -> Path:
    return stage.with_name(f"{stage.name}.lock")


def _remove_abandoned(folder: Path) -> None:
    """Delete the partial files of processes that were killed. Another host's lock may not show here."""
    for stage in folder.glob(_STAGE + "[0-9a-f]" * 12):
        with suppress(OSError):
            if stage.name.startswith(_STAGE + _HOST) or time.time() - stage.stat().st_mtime > _ABANDONED:
                with locked(_lock_of(stage)) as is_abandoned:
                    if is_abandoned:
                        shutil.rmtree(stage)


def _move_parts(folder: Path, path: Path, overwrite: bool) -> None:
    """Over 2 GB a FIF file has several parts. The first, which names the next, is moved last."""
    parts = sorted(folder.iterdir(), key=lambda part: (part.name == path.name, "_split-01_" in part.name))
    for part in parts:
        check_writable(path.with_name(part.name), overwrite)
        with part.open("r+b") as file:  # whatever it replaces, or was made from, may be deleted next
            sync(file.fileno())
    for number, part in enumerate(parts):
        try:
            part.replace(path.with_name(part.name))
        except PermissionError as error:  # on Windows, no file that a program has open can be replaced
            for moved in parts[:number]:
                path.with_name(moved.name).replace(moved)
            # Parts name each other, so several keep their names, in a folder.
            kept = (part if len(parts) == 1 else folder).rename(unused(path, "new"))
            raise UserError(
                f"cannot replace {path.with_name(part.name)}: {error.strerror}. The new result is kept as "
                f"{kept}. Close any program that has the old file open, and put the new one in its place."
            ) from error
    if len(parts) > 1:
        log.info("%s is split into %d files, of which %s is the first", path, len(parts), parts[-1].name)
        if overwrite and folder / path.name not in parts:  # an older file must not pass for this one
            path.unlink(missing_ok=True)

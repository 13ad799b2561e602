"""Locks between processes, which the system releases when their holder is killed."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HELD = (errno.EAGAIN, errno.EACCES)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Yield whether the lock is ours, without waiting. Its file is there for as long as it is held.

    On a file system that has no locks, everyone gets it.
    """
    while True:
        with path.open("ab") as file:
            if not _take(file.fileno()):
                yield False
                return
            if not _is_at(path, file.fileno()):  # its last holder has deleted it since we opened it
                continue
            try:
                yield True
            finally:
                if (
                    sys.platform == "win32"
                ):  # an open file cannot be deleted, which protects the next holder's
                    file.close()
                with suppress(OSError):
                    path.unlink()
            return


def _take(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _HELD
    return True


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False

"""What differs between Linux, macOS and Windows in handling a file."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rtdssp.errors import UserError

_OWNER_RIGHTS = "*S-1-3-4"  # Windows' name for whoever owns a file, in every language


def sync(descriptor: int) -> None:
    """Return when a file's content would survive a power cut."""
    if sys.platform == "darwin":  # its fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):  # a network's disk may not know this one
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def write_secret(path: Path, text: str) -> None:
    """Write a new file that only its owner can read."""
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        if sys.platform != "win32" or _restrict_on_windows(path):
            file.write(text)
            return
    path.unlink()
    raise UserError(f"cannot keep {path} from other users. Choose a folder on an NTFS disk.")


def _restrict_on_windows(path: Path) -> bool:
    """There a file has the rights of its folder, whatever its mode."""
    program = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "icacls.exe")
    command = [str(program), str(path.absolute()), "/inheritance:r", "/grant:r", f"{_OWNER_RIGHTS}:F"]
    try:
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except OSError:
        return False


def command_line(words: Sequence[str]) -> str:
    """Return a command with paths in it, to be pasted into this system's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    # cmd.exe knows only double quotes, and no path there can hold one.
    return " ".join(word if re.fullmatch(r"[\w./:\\-]+", word) else f'"{word}"' for word in words)

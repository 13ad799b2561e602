"""How much more memory this process may take, so that an array that is too large is refused at the start.

Linux kills a process that passes a cap, with no message. Other systems swap, or raise ``MemoryError``.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from rtdssp.errors import UserError

_MATRICES = 30  # of n_channels squared, which the filter holds at its peak
_ROOT = Path("/")
# For each version of cgroups: its folder, its files for the cap and the use, and the cache that can be freed.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "(?:in)?active_file"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_(?:in)?active_file",
    ),
}


def require_memory(n_channels: int, n_columns: int = 0) -> None:
    """Raise unless the filter fits, beside a lead field of ``n_columns`` that is yet to be made."""
    needed = 8 * n_channels * (_MATRICES * n_channels + n_columns)
    left, cap = room()
    if needed > left:
        fewer = "channels or source points" if n_columns > _MATRICES * n_channels else "channels"
        raise UserError(
            f"cleaning {n_channels} channels takes about {needed / 1e6:,.0f} MB of memory, and only "
            f"{max(left, 0) / 1e6:,.0f} MB is left {cap}. Allow more memory, or use fewer {fewer}."
        )


def room() -> tuple[float, str]:
    """Return the bytes that are left, and the cap that sets them."""
    return min(_caps(), default=(math.inf, ""))


def _caps() -> Iterator[tuple[float, str]]:
    """Yield the bytes left under each cap that there is, and its name."""
    if available := _numbers("proc/meminfo", r"MemAvailable:\s+"):
        yield 1024 * sum(available + _numbers("proc/meminfo", r"SwapFree:\s+")), "on this machine"
    for limit, use, flag in (("address space", "VmSize", "-v"), ("data size", "VmData", "-d")):
        for cap in _numbers("proc/self/limits", rf"Max {limit}\s+"):
            yield cap - 1024 * sum(_numbers("proc/self/status", rf"{use}:\s+")), f"under `ulimit {flag}`"
    for controller, group in re.findall(r"(?m)^\d+:(memory|):/(.*)$", _text("proc/self/cgroup")):
        mount, cap_file, use_file, cache = _CGROUPS[controller]
        for level in (PurePosixPath(group), *PurePosixPath(group).parents):  # a parent's cap binds too
            folder = f"{mount}/{level}"
            for cap in _numbers(f"{folder}/{cap_file}"):
                used = sum(_numbers(f"{folder}/{use_file}")) - sum(
                    _numbers(f"{folder}/memory.stat", f"{cache} ")
                )
                yield cap - used, "under the cap of this container, job or service"


def _numbers(path: str, label: str = "") -> list[int]:
    return [int(digits) for digits in re.findall(rf"(?m)^{label}(\d+)", _text(path))]


def _text(path: str) -> str:
    try:
        return (_ROOT / path).read_text(errors="replace")
    except OSError:
        return ""

"""The compiler options of every kernel.

Numba's cache misses changes to a callee in another file, so no kernel calls one outside its own file.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that assume finite numbers stay off: kernels look for NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, and cache it on disk if any cache folder is writable."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inline_kernel(function: Function) -> Function:
    """Compile ``function`` into its callers, where a call for every sample would cost more than it does."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))

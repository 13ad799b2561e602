"""Real-time dual signal subspace projection for MEG and magnetospinography.

The names in ``__all__`` are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import Any

# Resolved on first use, so that ``rtdssp --help`` loads neither Numba nor MNE.
_HOMES = {
    "StreamingDSSP": "rtdssp.filters.streaming",
    "dssp": "rtdssp.methods.dssp",
    "make_leadfield": "rtdssp.geometry.model",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtdssp' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__

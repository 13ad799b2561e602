"""Real-time dual signal subspace projection for MEG and magnetospinography.

The names in ``__all__``, and ``__version__``, are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import Any

# Resolved on first use, so that ``rtdssp --help`` loads neither Numba nor MNE.
_HOMES = {
    "Filter": "rtdssp.interop.filter",
    "StreamingDSSP": "rtdssp.engine.streaming",
    "anc": "rtdssp.methods.anc",
    "beamformer": "rtdssp.imaging.beamformer",
    "champagne": "rtdssp.imaging.champagne",
    "clean": "rtdssp.interop.instances",
    "csp": "rtdssp.methods.csp",
    "dssp": "rtdssp.engine.dssp",
    "etdm": "rtdssp.methods.etdm",
    "fit": "rtdssp.interop.fit",
    "make_callback": "rtdssp.interop.callback",
    "make_leadfield": "rtdssp.interop.leadfield",
    "pcem": "rtdssp.methods.pcem",
    "ppce": "rtdssp.methods.ppce",
    "read_filter": "rtdssp.interop.filter",
    "rens": "rtdssp.imaging.rens",
    "source_points": "rtdssp.interop.leadfield",
    "ssp": "rtdssp.methods.ssp",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("rtdssp")
    if name not in _HOMES:
        raise AttributeError(f"module 'rtdssp' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""The SSP projectors that a recording has been through already."""

from collections.abc import Sequence
from typing import Any

from rtdssp.arrays import FloatArray


def applied_projectors(info: Any, names: Sequence[str]) -> list[Any]:
    """Return the active projectors on any of ``names``. ``info`` is an ``mne.Info``, or None for a stream."""
    projs = info["projs"] if info else []
    return [proj for proj in projs if proj["active"] and not set(names).isdisjoint(proj["data"]["col_names"])]


def projected(fields: FloatArray, names: Sequence[str], info: Any, bads: Sequence[str] = ()) -> FloatArray:
    """Return ``fields`` (len(names), n_columns), in SI units, as the data would hold them.

    Otherwise what a projector has left of the signal would seem to come from outside the source space.
    Bad channels, those of ``info`` and ``bads``, take no part.
    """
    left_out = {*bads, *(info["bads"] if info else ())}
    good = {name: row for row, name in enumerate(names) if name not in left_out}
    if not (applied := [proj.copy() for proj in applied_projectors(info, list(good))]):
        return fields
    import mne

    for proj in applied:
        proj["active"] = False
    rows, result = list(good.values()), fields.copy()
    with mne.use_log_level("error"):
        carrier = mne.EvokedArray(fields[rows], mne.create_info(list(good), 1.0, "mag"))
        result[rows] = carrier.add_proj(applied).apply_proj().data
    return result

"""The SSP projectors and the SSS that a recording has been through already."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
    return ssp_applied(maxwell_filtered(fields, names, info), names, info, bads)


def ssp_applied(fields: FloatArray, names: Sequence[str], info: Any, bads: Sequence[str] = ()) -> FloatArray:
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


def maxwell_filtered(fields: FloatArray, names: Sequence[str], info: Any) -> FloatArray:
    """Return ``fields`` as the SSS in the history of ``info`` would leave them, or as they are without one.

    SSS cuts off a shallow source's finest pattern, and what is left no longer looks like a source.
    """
    records = [entry.get("max_info", {}).get("sss_info") for entry in info["proc_history"]] if info else []
    sss = next((record for record in records if record and record.get("in_order")), None)
    if sss is None:
        return fields
    import mne

    plain = info.copy()
    plain["proc_history"].clear()
    plain["bads"] = []
    present = [plain["ch_names"][k] for k in mne.pick_types(plain, meg=True, ref_meg=False)]
    in_head = sss["frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD
    n_terms = (sss["in_order"] + 1) ** 2 + (sss["out_order"] + 1) ** 2 - 2
    # Without most of the array, or the head position, the expansion cannot be repeated.
    if set(present) != set(names) or len(names) < 2 * n_terms or (in_head and plain["dev_head_t"] is None):
        return fields
    basis, inverse, _, n_inside = mne.preprocessing.compute_maxwell_basis(
        mne.pick_info(plain, [plain["ch_names"].index(name) for name in names], verbose="error"),
        origin=sss["origin"],
        int_order=sss["in_order"],
        ext_order=sss["out_order"],
        coord_frame="head" if in_head else "meg",
        verbose="error",
    )
    return np.asarray(basis[:, :n_inside] @ (inverse[:n_inside] @ fields))

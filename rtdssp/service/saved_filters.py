"""What a saved filter is told of its recording, and what it asks of the next one."""

import json
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine.components import Components
from rtdssp.engine.fixed import FixedFilter
from rtdssp.engine.saved import SavedFilter
from rtdssp.errors import UserError
from rtdssp.geometry.model import ForwardModel
from rtdssp.geometry.names import match_names
from rtdssp.geometry.projectors import applied_projectors
from rtdssp.geometry.sensors import COIL_MASK, MEG_KIND, Sensors
from rtdssp.streams.model import StreamInfo
from rtdssp.streams.units import si_factor, to_si

#: Begins the description of each projector that a filter adds.
PROJECTOR = "rtdssp"
_FEWER = 0.9  # of its channels, under which a filter is no longer the one that was judged


def units_of(info: StreamInfo, model: ForwardModel) -> FloatArray | None:
    """Return the factors that take the sensors to SI, if the stream tells."""
    units = [info.channels[pick].unit for pick in model.picks]
    return to_si(units) if all(map(si_factor, units)) else None


def described(saved: SavedFilter, info: StreamInfo, model: ForwardModel, bads: Sequence[str]) -> SavedFilter:
    """Add the units, the geometry, the channels that are marked bad and the record in ``info.history``."""
    about = {"bads": list(bads), "record": json.loads(info.history)}
    if info.measurement is not None:
        about |= {"grade": grade_of(info.measurement), "sss": is_after_sss(info.measurement)}
    saved = replace(saved, to_si=units_of(info, model), about=about)
    if model.points is not None and saved.kept is not None and len(model.points) == len(saved.kept):
        saved = replace(saved, points=model.points)
    if model.sensors is None:
        return saved
    return replace(saved, coil_types=model.sensors.coil_types, locs=model.sensors.locs)


def sensors_of(saved: SavedFilter) -> Sensors | None:
    if saved.coil_types is None or saved.locs is None:
        return None
    return Sensors.from_coils(saved.names, saved.coil_types, saved.locs)


def _is_planar(saved: SavedFilter) -> BoolArray:
    sensors = sensors_of(saved)
    return np.array(sensors.types) == "grad" if sensors else np.zeros(len(saved.names), bool)


def grade_of(measurement: Any) -> int:
    """Return CTF's compensation grade. The ``mne.Info`` may be the partial one of a forward solution."""
    coils = (int(ch["coil_type"]) for ch in measurement["chs"] if ch["kind"] == MEG_KIND)
    return max(coils, default=0) // (COIL_MASK + 1)


def is_after_sss(measurement: Any) -> bool:
    entries = measurement.get("proc_history") or ()
    return any((entry.get("max_info", {}).get("sss_info") or {}).get("in_order") for entry in entries)


class Placed:
    """A saved filter on the channels called ``names``, which are in SI units. ``projs`` are MNE's."""

    def __init__(
        self,
        saved: SavedFilter,
        names: Sequence[str],
        bads: Collection[str],
        projs: Sequence[Any],
        as_ssp: bool = False,
    ) -> None:
        if any(proj["desc"].startswith(PROJECTOR) for proj in projs):
            raise UserError("this has been through a filter already. Apply the filter to the original.")
        picks, rows = match_names(names, saved.names)
        was_bad = np.isin(np.array(saved.names)[rows], saved.about.get("bads", []))
        is_good = np.array([names[pick] not in bads for pick in picks])
        #: The channels that are cleaned, and those that are not because the filter had them as bad.
        self.picks, self.new_bads = (
            picks[is_good & ~was_bad],
            [names[k] for k in picks[is_good & was_bad].tolist()],
        )
        self._rows, own_names = rows[is_good & ~was_bad], [names[pick] for pick in self.picks.tolist()]
        self._usable = np.isin(np.arange(len(saved.names)), self._rows)
        self._filter = FixedFilter(saved.in_units(np.ones(len(saved.names))), _is_planar(saved))
        n_known = len(saved.names) - len(saved.about.get("bads", []))
        share = f"only {len(self.picks)} of the filter's {n_known} channels are there and good"
        if not self._filter.is_enough(self._usable):
            raise UserError(f"{share}. Apply the filter before you pick channels.")
        is_thinned = len(self.picks) < _FEWER * n_known and len(saved.patterns)
        self.caution = (
            f"{share}, so it removes more signal. Apply it before you pick channels" if is_thinned else None
        )
        self._applied = self._spread(applied_rows(projs, own_names).T).T
        self._adapted = removed, matrix, projectors = self._filter.adapted(
            self._usable, self._applied, as_ssp
        )
        self.removed = Components(removed.patterns[:, self._rows], removed.filters[:, self._rows])
        self.matrix, self.projs = (
            matrix[np.ix_(self._rows, self._rows)],
            as_projs(projectors[:, self._rows], own_names),
        )

    def cleaned(self, data: FloatArray) -> FloatArray:
        """``data`` has a row for each of ``picks``."""
        whole = self._filter.cleaned(self._spread(data), self._adapted.matrix, self._usable, self._applied)
        return whole[self._rows]

    def _spread(self, data: FloatArray) -> FloatArray:
        whole = np.zeros((len(self._usable), data.shape[1]), np.result_type(data, float))
        whole[self._rows] = data
        return whole


def check_alike(saved: SavedFilter, measurement: Any, is_data: bool = True) -> None:
    """Refuse a recording in which the interference has other patterns than those that were learned."""
    if (own := saved.about.get("grade")) not in (None, grade := grade_of(measurement)):
        raise UserError(
            f"the filter was fitted at the compensation grade {own}, and this has the grade {grade}. "
            "Give both the same grade (apply_gradient_compensation)."
        )
    if is_data and saved.about.get("sss") not in (None, is_after_sss(measurement)):
        raise UserError(
            "only one of this recording and the filter's has been through MaxFilter's SSS. "
            "Treat both alike, or fit a filter to this one."
        )


def applied_rows(projs: Sequence[Any], names: Sequence[str]) -> FloatArray:
    """Return the vectors of the active projectors, over ``names``."""
    rows = [np.zeros((0, len(names)))]
    for proj in applied_projectors({"projs": projs}, names):
        known = {name: column for column, name in enumerate(proj["data"]["col_names"])}
        padded = np.pad(np.asarray(proj["data"]["data"], float), ((0, 0), (0, 1)))
        rows.append(padded[:, [known.get(name, -1) for name in names]])
    return np.vstack(rows)


def as_projs(rows: FloatArray, names: Sequence[str]) -> list[Any]:
    """Return an active ``mne.Projection`` for each row, on the channels that it uses."""
    import mne

    projs = []
    for number, row in enumerate(rows, 1):
        used = np.flatnonzero(row)
        data = {
            "nrow": 1,
            "ncol": len(used),
            "row_names": None,
            "col_names": [names[k] for k in used.tolist()],
        }
        projs.append(
            mne.Projection(
                data=data | {"data": row[None, used]}, desc=f"{PROJECTOR}-{number:02}", active=True
            )
        )
    return projs


def too_plain(saved: SavedFilter) -> str | None:
    """Return the warning for a file that has only what a live filter starts from."""
    if saved.filters is not None or not len(saved.patterns):
        return None
    return (
        "SIGNAL MAY BE LOST: this filter is from an earlier rtdssp, and has only the removed patterns. "
        "As a fixed filter it removes more signal than it did live. Save it again, or fit a new one"
    )

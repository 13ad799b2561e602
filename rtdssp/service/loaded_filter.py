"""``--offline --load-filter``: a saved filter is applied as it is, and judged on each stretch."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtdssp.engine.components import Components
from rtdssp.engine.findings import Findings, Kept
from rtdssp.engine.fitting import Fit
from rtdssp.engine.health import MARKED
from rtdssp.engine.offline import Piece
from rtdssp.engine.saved import SavedFilter
from rtdssp.engine.stretches import Stretches
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import Options
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.saved_filters import Placed, check_alike, too_plain
from rtdssp.streams.measurement import with_entries

log = logging.getLogger(__name__)

_VALUES = 2**22  # at most, in a stretch


class LoadedFilter:
    """Stands in for ``OfflineDSSP``. It adds its projectors and bad channels to the output's description."""

    doubtful: Stretches = ()
    teaching = True

    def __init__(self, path: Path, rows: SensorRows, window: float) -> None:
        self._saved, self._rows, measurement = SavedFilter.read(path), rows, rows.info.measurement
        self._saved.for_channels(rows.names)  # refuses a filter that lacks any
        self._projs = list(measurement["projs"]) if measurement else []
        placed = Placed(self._saved, rows.names, rows.bad_at_start, self._projs)
        for caution in filter(None, (too_plain(self._saved), placed.caution)):
            log.warning("%s", caution)
        if measurement:
            check_alike(self._saved, measurement)
            measurement = with_entries(measurement, projs=self._projs + placed.projs)
        channels = tuple(replace(c, bad=c.bad or c.name in placed.new_bads) for c in rows.info.channels)
        rows.info = replace(rows.info, channels=channels, measurement=measurement)
        self.marked = set(range(len(rows.names))) - set(placed.picks.tolist())
        self._subspace = SignalSubspace(rows.leadfield)
        self._length = max(min(round(window * rows.info.sfreq), _VALUES // len(rows.names)), 1)
        self._waiting: list[np.ndarray] = []
        self._usable: list[np.ndarray] = []
        self._gaps: list[int] = []
        self.n_cut = self._n_waiting = 0

    def push(self, chunk: np.ndarray) -> list[Piece]:
        self._waiting.append(np.array(chunk, float))
        self._usable.append(np.full(chunk.shape[1], self.teaching))
        self._n_waiting += chunk.shape[1]
        return self.finish() if self._n_waiting >= self._length else []

    def mark_gap(self) -> None:
        self._gaps += [self._n_waiting] * bool(self._n_waiting)

    def finish(self) -> list[Piece]:
        if not self._n_waiting:
            return []
        data, names, to_si = np.hstack(self._waiting), self._rows.names, self._rows.to_si
        placed = Placed(self._saved, names, [names[row] for row in self.marked], self._projs)
        spread = np.eye(len(names))[placed.picks]
        removed = Components(placed.removed.patterns @ spread, placed.removed.filters @ spread).rescaled(
            1 / to_si
        )
        own = Fit(
            data, self._gaps, self.marked, self._subspace, Options(), teaching=np.concatenate(self._usable)
        )
        if own.is_possible:
            findings = own.findings(removed)
        else:
            findings = Findings(
                removed.patterns.T, (), Kept.by(removed.rescaled(self._subspace.scale), self._subspace)
            )
        factors = to_si[placed.picks, None]
        data[placed.picks] = placed.cleaned(data[placed.picks] * factors) / factors
        self.n_cut += self._n_waiting
        self._waiting, self._usable, self._gaps, self._n_waiting = [], [], [], 0
        return [Piece([data], findings, dict.fromkeys(self.marked, MARKED))]

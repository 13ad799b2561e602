"""The streaming engine as a processor's filter, for DSSP and for tSSS."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.averaging.cost import findings_of
from rtdssp.engine.doubts import LASTING
from rtdssp.engine.findings import Findings
from rtdssp.engine.health import MARKED
from rtdssp.engine.paper import PaperEstimator
from rtdssp.engine.saved import SavedFilter
from rtdssp.engine.stretches import Stretches
from rtdssp.engine.threaded import ThreadedDSSP
from rtdssp.errors import UserError
from rtdssp.files.paths import unused
from rtdssp.geometry.harmonics import CORRELATION, N_COURSES, harmonic_basis
from rtdssp.geometry.projectors import projected
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.service.history import History, Kind
from rtdssp.service.processor import Command, Report
from rtdssp.service.processors.filter import ChunkFilter, Description, Filter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.saved_filters import described, units_of
from rtdssp.service.settings.fields import FilterSettings


class _Engine(ThreadedDSSP):
    def load_for(self, path: Path, rows: SensorRows) -> None:
        saved, units = SavedFilter.read(path).for_channels(rows.names), units_of(rows.info, rows.model)
        self._start_from(saved if units is None else saved.in_units(units))

    def save_of(self, path: Path, rows: SensorRows, overwrite: bool) -> None:
        marked = [str(name) for name, reason in self.bads.items() if reason == MARKED]
        described(self._saved(), rows.info, rows.model, marked).write(path, overwrite)

    def last_angles(self) -> tuple[FloatArray | None, float | None]:
        """Return ``cosines`` and ``threshold`` if they decide, without waiting for the learner."""
        estimator = self._learner.estimator
        return (
            (estimator.cosines, estimator.threshold)
            if isinstance(estimator, PaperEstimator)
            else (None, None)
        )


class StreamingFilter(Filter):
    """``paths`` name the file of each stream's filter in turn."""

    is_slow_to_describe, learning_time = True, LASTING

    def __init__(
        self, rows: SensorRows, history: History, settings: FilterSettings, paths: Iterator[Path]
    ) -> None:
        self._rows, self._history, self._settings, self._paths = rows, history, settings, paths
        model, info, self._sources = rows.model, rows.info, None
        inside, n_signal, threshold = rows.leadfield, settings.n_signal, settings.threshold
        n_in, n_out = settings.n_in, settings.n_out
        if settings.method == "tsss":
            if model.sensors is None:
                raise UserError("tsss needs the sensors' positions. Give them with --sensors.")
            # tSSS knows only its harmonics, and what it keeps of those says nothing of the sources.
            self._sources = SignalSubspace(inside)
            inside = projected(harmonic_basis(model.sensors), model.names, info.measurement)
            inside, n_signal, threshold = (
                inside / rows.to_si[:, None],
                inside.shape[1],
                threshold or CORRELATION,
            )
            n_in, n_out = (given or max(N_COURSES, settings.rank or 0) for given in (n_in, n_out))
        options = n_signal, n_in, n_out, threshold, settings.rank
        self.engine = _Engine(inside, info.sfreq, settings.window, *options, ch_names=model.names)
        if settings.load_filter:
            self.engine.load_for(settings.load_filter, rows)
        for name in rows.bad_at_start:
            self.engine.mark_bad(name)
        self._last = np.zeros((len(model.picks), 1)), np.zeros((len(model.picks), 1))

    def prepare(self, after_gap: bool, hurry: bool, adapt: bool) -> None:
        if after_gap:
            self.engine.mark_gap()
        self.engine.hurry, self.engine.teaching = hurry, adapt

    def clean(self, chunk: np.ndarray) -> np.ndarray:
        self._last = chunk, self.engine.process(chunk)
        return self._last[1]

    def as_it_stands(self) -> ChunkFilter:
        # The filter is its matrix plus a constant, which keeps each channel's offset: continue from the
        # last sample cleaned.
        matrix = self.engine.matrix
        before, after = (np.nan_to_num(chunk[:, -1:], posinf=0, neginf=0) for chunk in self._last)

        def project(chunk: np.ndarray) -> np.ndarray:
            finite = np.isfinite(chunk)
            cleaned = after + matrix @ np.where(finite, chunk - before, 0)
            return np.where(finite, cleaned, chunk).astype(chunk.dtype)

        return project

    def moved(self, leadfield: np.ndarray) -> Callable[[], None]:
        return partial(self.engine.follow, self.engine.subspace.moved(leadfield))

    def is_ready(self) -> bool:
        return self.engine.is_ready

    def doubts(self) -> Stretches:
        return self.engine.doubts

    def state(self) -> Report:
        engine, (cosines, threshold) = self.engine, self.engine.last_angles()
        bads = {str(name): reason for name, reason in engine.bads.items()}
        state = Report(engine.rank, bads=bads, frozen=engine.frozen, n_postponed=engine.n_postponed)
        return replace(state, cosines=cosines, threshold=threshold)

    def describe(self) -> Description:
        describe, sources = self.engine.findings(), self._sources
        if sources is None:
            return describe
        removal = self.engine.removal

        def of_sources() -> Findings:
            found, kept = describe(), findings_of(removal, sources, "tsss").kept
            return replace(found, kept=replace(kept, doubt=found.kept.doubt))

        return of_sources

    def obey(self, command: Command) -> Path | None:
        match command.action:
            case "freeze" | "resume" | "reset":
                getattr(self.engine, command.action)()
            case "mark-bad" | "mark-good":
                getattr(self.engine, command.action.replace("-", "_"))(command.channel)
            case "save-filter" if not self._settings.save_filter:
                raise UserError(
                    "there is nowhere to save the filter. Start the service with --save-filter FILE."
                )
            case "save-filter" if not self.engine.is_ready:
                raise UserError("the filter has not learned anything yet. Save it once samples have come.")
            case "save-filter" if self._settings.save_filter:
                return self._write(unused(self._settings.save_filter, "saved"))
            case _:
                return super().obey(command)
        return None

    def save(self) -> None:
        if self._settings.save_filter:
            self._write(next(self._paths), self._settings.overwrite)

    def _write(self, path: Path, overwrite: bool = False) -> Path:
        self.engine.save_of(path, self._rows, overwrite)
        self._history.add(Kind.FILE, str(path))
        return path

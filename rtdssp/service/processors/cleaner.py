"""The streaming filter as a processor, for DSSP and for tSSS."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.averaging.cost import findings_of
from rtdssp.engine.findings import Findings
from rtdssp.engine.paper import PaperEstimator
from rtdssp.engine.stretches import Stretches
from rtdssp.engine.threaded import ThreadedDSSP
from rtdssp.errors import UserError
from rtdssp.files.paths import unused
from rtdssp.geometry.harmonics import CORRELATION, N_COURSES, harmonic_basis
from rtdssp.geometry.projectors import projected
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.service.processor import Report
from rtdssp.service.processors.base import ChunkFilter, SensorProcessor, warnings_logged
from rtdssp.service.processors.signal_watch import Description
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.model import Block, StreamInfo

log = logging.getLogger(__name__)


class _Filter(ThreadedDSSP):
    def last_angles(self) -> tuple[FloatArray | None, float | None]:
        """Return ``cosines`` and ``threshold`` if they decide, without waiting for the learner."""
        estimator = self._learner.estimator
        return (
            (estimator.cosines, estimator.threshold)
            if isinstance(estimator, PaperEstimator)
            else (None, None)
        )


class Cleaner(SensorProcessor):
    """``paths`` name the file of each stream's filter in turn."""

    filter: _Filter

    def __init__(
        self,
        info: StreamInfo,
        settings: FilterSettings,
        sensors: Sensors | None,
        paths: Iterator[Path],
        live: bool,
    ) -> None:
        super().__init__(info, settings, sensors, live)
        self._paths, self._to_save = paths, "the filter" if live else None
        model = self.model
        inside, n_signal, threshold = model.leadfield, settings.n_signal, settings.threshold
        n_in, n_out = settings.n_in, settings.n_out
        if settings.method == "tsss":
            if model.sensors is None:
                raise UserError("tsss needs the sensors' positions. Give them with --sensors.")
            inside = projected(harmonic_basis(model.sensors), model.names, info.measurement)
            n_signal, threshold = inside.shape[1], threshold or CORRELATION
            n_in, n_out = (given or max(N_COURSES, settings.rank or 0) for given in (n_in, n_out))
        with warnings_logged():
            self.filter = _Filter(
                inside / self._to_si[:, None],
                info.sfreq,
                settings.window,
                n_signal,
                n_in,
                n_out,
                threshold,
                settings.rank,
                ch_names=model.names,
            )
        # tSSS knows only its harmonics, and what it keeps of those says nothing of the sources.
        is_tsss = settings.method == "tsss"
        self._sources = SignalSubspace(model.leadfield / self._to_si[:, None]) if is_tsss else None
        if settings.load_filter:
            self.filter.load(settings.load_filter)
        for name in self._bad_at_start:
            self.filter.mark_bad(name)
        self._last = np.zeros((len(model.picks), 1)), np.zeros((len(model.picks), 1))

    def finish(self) -> None:
        super().finish()
        if self._settings.save_filter:
            path = next(self._paths)
            self.filter.save(path, overwrite=self._settings.overwrite)
            log.info("wrote %s", path)

    def _save_filter(self) -> None:
        if not self._settings.save_filter:
            raise UserError("there is nowhere to save the filter. Start the service with --save-filter FILE.")
        if not self.filter.is_ready:
            raise UserError("the filter has not learned anything yet. Save it once samples have come.")
        path = unused(self._settings.save_filter, "saved")
        self.filter.save(path)
        log.info("wrote %s", path)

    def _is_ready(self) -> bool:
        return self.filter.is_ready

    def _describe(self) -> Description:
        describe, sources = self.filter.findings(), self._sources
        if sources is None:
            return describe
        removal = self.filter.removal

        def of_sources() -> Findings:
            found, kept = describe(), findings_of(removal, sources, "tsss").kept
            return replace(found, kept=replace(kept, doubt=found.kept.doubt))

        return of_sources

    def _doubtful(self) -> Stretches:
        return self.filter.doubts

    def _prepare(self, block: Block, hurry: bool) -> None:
        if block.gap is not None:
            self.filter.mark_gap()
        self.filter.hurry = hurry

    def _clean(self, chunk: np.ndarray) -> np.ndarray:
        cleaned = self.filter.process(chunk)
        self._last = chunk, cleaned
        return cleaned

    def _as_it_stands(self) -> ChunkFilter:
        # The filter is its matrix plus a constant, which keeps each channel's offset: continue from the
        # last sample cleaned.
        matrix = self.filter.matrix
        before, after = (np.nan_to_num(chunk[:, -1:], posinf=0, neginf=0) for chunk in self._last)

        def project(chunk: np.ndarray) -> np.ndarray:
            finite = np.isfinite(chunk)
            cleaned = after + matrix @ np.where(finite, chunk - before, 0)
            return np.where(finite, cleaned, chunk).astype(chunk.dtype)

        return project

    def _state(self) -> Report:
        cosines, threshold = self.filter.last_angles()
        return Report(
            self.filter.rank,
            bads={str(name): reason for name, reason in self.filter.bads.items()},
            frozen=self.filter.frozen,
            n_postponed=self.filter.n_postponed,
            cosines=cosines,
            threshold=threshold,
            learning=not (self._is_settled() or self.filter.frozen or self._settings.rank == 0),
        )

    def _freeze(self, frozen: bool) -> None:
        (self.filter.freeze if frozen else self.filter.resume)()

    def _reset(self) -> None:
        self.filter.reset()

    def _mark(self, name: str, bad: bool) -> None:
        (self.filter.mark_bad if bad else self.filter.mark_good)(name)

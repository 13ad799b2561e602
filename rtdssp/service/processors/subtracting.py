"""Filters that subtract what is found outside the streaming engine: SSP and noise cancelling."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.averaging.canceller import Canceller
from rtdssp.averaging.cost import findings_of
from rtdssp.averaging.evoked_method import EvokedMethod
from rtdssp.averaging.subtractor import Subtractor, removed_by
from rtdssp.engine.components import Components
from rtdssp.engine.health import MARKED
from rtdssp.errors import UserError
from rtdssp.geometry.projectors import projected
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import Options
from rtdssp.service.artifact import KnownArtifact
from rtdssp.service.processor import Command, Report
from rtdssp.service.processors.filter import ChunkFilter, Description, Filter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.settings.fields import FilterSettings

log = logging.getLogger(__name__)

_PLANAR_SCALE = 0.04  # metres: the noise of a magnetometer over that of a planar gradiometer


class SubtractingFilter(Filter):
    def __init__(self, rows: SensorRows, settings: FilterSettings) -> None:
        self._rows, self._settings, self._frozen = rows, settings, False
        self._subtractor = Subtractor(len(rows.names), rows.info.sfreq)
        self._marked = np.isin(rows.names, rows.bad_at_start)
        self._scale = np.ones(len(rows.names))
        self._scale[: len(rows.to_si)] = rows.to_si
        if rows.model.sensors is not None:
            self._scale[np.flatnonzero(np.array(rows.model.sensors.types) == "grad")] *= _PLANAR_SCALE

    def clean(self, chunk: np.ndarray) -> np.ndarray:
        return self._subtractor.process(chunk)

    def as_it_stands(self) -> ChunkFilter:
        return self._subtractor.snapshot()

    def state(self) -> Report:
        bads = {self._rows.names[row]: MARKED for row in np.flatnonzero(self._marked)}
        return Report(len(self._subtractor.removal), bads=bads, frozen=self._frozen)

    def obey(self, command: Command) -> Path | None:
        if command.action in ("freeze", "resume", "reset"):
            self._frozen = command.action == "freeze"
            if command.action == "reset":
                self._subtractor.reset()
        elif command.channel:
            marked = self._marked.copy()  # another thread may hold the old one
            marked[self._rows.names.index(command.channel)] = command.action == "mark-bad"
            self._marked = marked
        else:
            return super().obey(command)
        return None

    def _method(self, n_before: int = 0) -> EvokedMethod:
        s, rows = self._settings, self._rows
        options = Options(s.n_signal, s.n_in, s.n_out, s.threshold, s.rank)
        return EvokedMethod(
            s.method, self._scale, rows.leadfield, options, n_before, rows.references, rows.info.sfreq
        )

    def _in_our_units(self, artifact: KnownArtifact) -> FloatArray:
        rows = self._rows
        fields = artifact.fields(rows.model, rows.info.sfreq, ~self._marked)
        fields = projected(fields, rows.model.names, rows.info.measurement, rows.bad_at_start)
        return fields / rows.to_si[:, None]


class ProjectingFilter(SubtractingFilter):
    """SSP on a continuous stream. The patterns are known beforehand, so nothing is learned."""

    def __init__(self, rows: SensorRows, settings: FilterSettings, artifact: KnownArtifact) -> None:
        super().__init__(rows, settings)
        method = self._method()
        removal = removed_by(
            method.clean(method.leadfield, ~self._marked, self._in_our_units(artifact)).matrix
        )
        if not len(removal) and settings.rank is None:
            raise UserError(
                f"nothing in {settings.artifact} stands above its noise. If it holds a stimulus artifact, "
                "add --events so that it is averaged first; or else give --rank."
            )
        self._patterns, self._sources = removal.patterns.T.copy(), SignalSubspace(method.leadfield)
        self._project()
        kept = 100 * self._findings.kept.median
        log.info("removing %d patterns, which keeps %.0f %% of a typical source's field", len(removal), kept)

    def describe(self) -> Description:
        findings = self._findings
        return lambda: findings

    def is_settled(self, seconds: float) -> bool:
        return True

    def state(self) -> Report:
        # The subtractor takes the patterns up only with its next sample.
        return replace(super().state(), rank=self._patterns.shape[1])

    def obey(self, command: Command) -> None:
        if command.action == "mark-good" and (name := command.channel) in self._rows.bad_at_start:
            raise UserError(f'the patterns were found without "{name}". Start again to take it back.')
        super().obey(command)
        if command.channel or command.action == "reset":
            self._project()

    def _project(self) -> None:
        """Fit the patterns to the channels that are good now."""
        weights = self._scale * ~self._marked
        removal = Components(self._patterns.T, np.linalg.pinv(self._patterns * weights[:, None]) * weights)
        self._subtractor.install(removal)
        self._findings = findings_of(removal, self._sources, "ssp")


class CancellingFilter(SubtractingFilter):
    """Adaptive noise cancelling on a continuous stream."""

    is_slow_to_describe = True

    def __init__(self, rows: SensorRows, settings: FilterSettings) -> None:
        super().__init__(rows, settings)
        n_sensors = len(rows.model.picks)
        self._canceller = Canceller(self._scale, n_sensors, rows.references, rows.info.sfreq, settings.window)
        self._sources = SignalSubspace(rows.leadfield)

    def prepare(self, after_gap: bool, hurry: bool, adapt: bool) -> None:
        if after_gap:
            self._canceller.interrupt()

    def clean(self, chunk: np.ndarray) -> np.ndarray:
        for sample, removal in self._canceller.learn(chunk, ~self._marked):
            if not self._frozen:
                self._subtractor.install(removal, sample)
        return super().clean(chunk)

    def describe(self) -> Description:
        return partial(findings_of, self._subtractor.removal, self._sources, "anc")

    def is_ready(self) -> bool:
        return len(self._subtractor.removal) > 0

    def obey(self, command: Command) -> None:
        super().obey(command)
        if command.action == "reset":
            self._canceller.reset()

"""Processors that subtract a spatial filter found outside the streaming engine: SSP and noise cancelling."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.averaging.cost import findings_of
from rtdssp.averaging.evoked_method import EvokedMethod
from rtdssp.averaging.subtractor import Subtractor, removed_by
from rtdssp.engine.components import Components
from rtdssp.engine.health import MARKED
from rtdssp.errors import UserError
from rtdssp.geometry.projectors import projected
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import Options
from rtdssp.service.processor import Report
from rtdssp.service.processors.artifact import KnownArtifact
from rtdssp.service.processors.base import ChunkFilter, SensorProcessor
from rtdssp.service.processors.canceller import Canceller
from rtdssp.service.processors.signal_watch import Description
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.model import Block, StreamInfo

log = logging.getLogger(__name__)

_PLANAR_SCALE = 0.04  # metres: the noise of a magnetometer over that of a planar gradiometer


class SubtractingProcessor(SensorProcessor):
    def __init__(
        self, info: StreamInfo, settings: FilterSettings, sensors: Sensors | None, live: bool
    ) -> None:
        super().__init__(info, settings, sensors, live)
        self._subtractor = Subtractor(len(self._names), info.sfreq)
        self._marked = np.isin(self._names, self._bad_at_start)
        self._frozen = False
        self._scale = np.ones(len(self._names))
        self._scale[: len(self._to_si)] = self._to_si
        if self.model.sensors is not None:
            self._scale[np.flatnonzero(np.array(self.model.sensors.types) == "grad")] *= _PLANAR_SCALE

    def _method(self, n_before: int = 0) -> EvokedMethod:
        s = self._settings
        options = Options(s.n_signal, s.n_in, s.n_out, s.threshold, s.rank)
        leadfield = self.model.leadfield / self._to_si[:, None]
        return EvokedMethod(
            s.method, self._scale, leadfield, options, n_before, self._references, self.info.sfreq
        )

    def _in_our_units(self, artifact: KnownArtifact) -> FloatArray:
        fields = artifact.fields(self.model, self.info.sfreq, ~self._marked)
        return (
            projected(fields, self.model.names, self.info.measurement, self._bad_at_start)
            / self._to_si[:, None]
        )

    def _is_ready(self) -> bool:
        return self._subtractor.has_filter

    def _clean(self, chunk: np.ndarray) -> np.ndarray:
        return self._subtractor.process(chunk)

    def _as_it_stands(self) -> ChunkFilter:
        return self._subtractor.snapshot()

    def _state(self) -> Report:
        bads = {self._names[row]: MARKED for row in np.flatnonzero(self._marked)}
        return Report(len(self._subtractor.removal), bads=bads, frozen=self._frozen)

    def _freeze(self, frozen: bool) -> None:
        self._frozen = frozen

    def _reset(self) -> None:
        self._subtractor.reset()
        self._frozen = False

    def _mark(self, name: str, bad: bool) -> None:
        marked = self._marked.copy()  # another thread may hold the old one
        marked[self._names.index(name)] = bad
        self._marked = marked


class ProjectingProcessor(SubtractingProcessor):
    """SSP on a continuous stream. The patterns are known beforehand, so nothing is learned."""

    def __init__(
        self,
        info: StreamInfo,
        settings: FilterSettings,
        sensors: Sensors | None,
        artifact: KnownArtifact,
        live: bool,
    ) -> None:
        super().__init__(info, settings, sensors, live)
        fields = self._in_our_units(artifact)
        method = self._method()
        result = method.clean(method.leadfield, ~self._marked, fields)
        removal = removed_by(result.matrix)
        if not len(removal) and settings.rank is None:
            raise UserError(
                f"nothing in {settings.artifact} stands above its noise. If it holds a stimulus artifact, "
                "add --events so that it is averaged first; or else give --rank."
            )
        self._patterns, self._sources = removal.patterns.T.copy(), SignalSubspace(method.leadfield)
        self._project()
        kept = 100 * self.report().kept
        log.info("removing %d patterns, which keeps %.0f %% of a typical source's field", len(removal), kept)

    def _project(self) -> None:
        """Fit the patterns to the channels that are good now."""
        weights = self._scale * ~self._marked
        filters = np.linalg.pinv(self._patterns * weights[:, None]) * weights
        removal = Components(self._patterns.T, filters)
        self._subtractor.install(removal)
        self._findings = findings_of(removal, self._sources, "ssp")
        self._watch.start_afresh()

    def _describe(self) -> Description:
        findings = self._findings
        return lambda: findings

    def _is_settled(self) -> bool:
        return True

    def _is_ready(self) -> bool:
        return True

    def _state(self) -> Report:
        # The subtractor takes the patterns up only with its next sample.
        return replace(super()._state(), rank=self._patterns.shape[1])

    def _reset(self) -> None:
        super()._reset()
        self._project()

    def _mark(self, name: str, bad: bool) -> None:
        if not bad and name in self._bad_at_start:
            raise UserError(f'the patterns were found without "{name}". Start again to take it back.')
        super()._mark(name, bad)
        self._project()


class CancellingProcessor(SubtractingProcessor):
    """Adaptive noise cancelling on a continuous stream."""

    def __init__(
        self, info: StreamInfo, settings: FilterSettings, sensors: Sensors | None, live: bool
    ) -> None:
        super().__init__(info, settings, sensors, live)
        self._canceller = Canceller(
            self._scale, len(self.model.picks), self._references, info.sfreq, settings.window
        )
        self._sources = SignalSubspace(self.model.leadfield / self._to_si[:, None])

    def _describe(self) -> Description:
        return partial(findings_of, self._subtractor.removal, self._sources, "anc")

    def _prepare(self, block: Block, hurry: bool) -> None:
        if block.gap is not None:
            self._canceller.interrupt()

    def _is_ready(self) -> bool:
        return len(self._subtractor.removal) > 0

    def _clean(self, chunk: np.ndarray) -> np.ndarray:
        for sample, removal in self._canceller.learn(chunk, ~self._marked):
            if not self._frozen:
                self._subtractor.install(removal, sample)
        return super()._clean(chunk)

    def _reset(self) -> None:
        super()._reset()
        self._canceller.reset()

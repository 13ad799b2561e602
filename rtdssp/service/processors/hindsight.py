"""The processors of ``--offline``, which see what comes after a sample before they clean it."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtdssp.averaging.averager import Lesson
from rtdssp.engine.offline import OfflineDSSP
from rtdssp.engine.stretches import Stretches
from rtdssp.errors import UserError
from rtdssp.geometry.sensors import Sensors
from rtdssp.methods.options import Options
from rtdssp.service.processor import Command, Reader, Report
from rtdssp.service.processors.artifact import KnownArtifact
from rtdssp.service.processors.base import SensorProcessor, warnings_logged
from rtdssp.service.processors.cues import Cues
from rtdssp.service.processors.look_ahead import LookAhead
from rtdssp.service.processors.signal_watch import Description
from rtdssp.service.processors.stimulus import LEAST_TRIALS, StimulusProcessor
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.model import Block, StreamInfo

log = logging.getLogger(__name__)

_NOT_LEARNING = "with --offline the filter is fitted to the samples on both sides of each moment."
_LEVEL_TIME = 1.0  # seconds at the start in which the channels' offsets are measured


class OfflineCleaner(SensorProcessor):
    """DSSP on a continuous recording."""

    def __init__(self, info: StreamInfo, settings: FilterSettings, sensors: Sensors | None) -> None:
        super().__init__(info, settings, sensors, live=False)
        options = Options(settings.n_signal, settings.n_in, settings.n_out, settings.threshold, settings.rank)
        leadfield = self.model.leadfield / self._to_si[:, None]
        bads = [self._names.index(name) for name in self._bad_at_start]
        with warnings_logged():
            self._engine = OfflineDSSP(leadfield, info.sfreq, settings.window, options, bads)
        self._ahead = LookAhead(self._engine, self._rows, self._names, info.sfreq)

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        return self._ahead.delayed(read())

    def _is_ready(self) -> bool:
        return True

    def _is_settled(self) -> bool:
        return True

    def _clean(self, chunk: np.ndarray) -> np.ndarray:
        piece, cleaned = self._ahead.piece, self._ahead.take(chunk.shape[1])
        if self._ahead.piece is not piece:
            self._watch.start_afresh()
        return cleaned.astype(chunk.dtype, copy=False)

    def _describe(self) -> Description:
        findings = self._ahead.piece.findings if self._ahead.piece else None
        return lambda: findings

    def _doubtful(self) -> Stretches:
        return self._engine.doubtful

    def _state(self) -> Report:
        if (piece := self._ahead.piece) is None:
            return Report()
        bads = {self._names[row]: reason for row, reason in sorted(piece.bads.items())}
        return Report(piece.findings.patterns.shape[1], bads=bads)

    def _freeze(self, frozen: bool) -> None:
        raise UserError(_NOT_LEARNING)

    def _reset(self) -> None:
        raise UserError(_NOT_LEARNING)

    def _mark(self, name: str, bad: bool) -> None:
        """The look ahead has done it."""


class OfflineStimulusProcessor(StimulusProcessor):
    """Averages the whole recording first, and then cleans all of it with the final average's filter.

    Where the operator began a new average, what came before is cleaned with the old one's last filter.
    """

    def __init__(
        self,
        info: StreamInfo,
        settings: FilterSettings,
        sensors: Sensors | None,
        artifact: KnownArtifact | None,
        paths: Iterator[Path],
    ) -> None:
        super().__init__(info, settings, sensors, artifact, None, paths)
        self._lessons: list[tuple[int, Lesson]] = []  # each with the number of its first sample
        self._start = self._n_cleaned = 0

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        log.info("reading the file twice: first for the average, then to clean it")
        cues, n_times, n_levels = Cues(self.info.sfreq), 0, round(_LEVEL_TIME * self.info.sfreq)
        for block in read():
            for commands, piece, is_skip in cues.cut(block):
                self._obey_ahead(commands, n_times)
                self._averaging.take_in(piece)
                if not is_skip:
                    if n_times < n_levels:
                        self._subtractor.process(piece.data[self._rows, : n_levels - n_times])
                    n_times += len(piece)
        self._obey_ahead(cues.remaining(), n_times)
        self._averaging.finish()
        self._check_average()
        self._lessons.append((self._start, self._averaging.latest))
        self._subtractor.rewind()
        for start, lesson in self._lessons:
            if lesson.removal is not None:
                self._subtractor.install(lesson.removal, start)
        yield from read()

    def obey(self, command: Command) -> None:
        if command.channel:
            self._named(command.channel)  # so that the log tells of a name that is unknown
        elif command.action not in ("reset", "reset-average"):  # these were obeyed in the first pass
            super().obey(command)

    def _obey_ahead(self, commands: list[Command], sample: int) -> None:
        for command in commands:
            if command.action in ("reset", "reset-average"):
                lesson = self._averager.peek()
                if lesson.removal is not None and self._averager.n_accepted >= LEAST_TRIALS:
                    self._lessons.append((self._start, lesson))
                    self._start = sample
                self._reset_average()
            elif command.channel:
                with suppress(UserError):
                    self._mark(self._named(command.channel), command.action == "mark-bad")

    def _average(self, block: Block) -> None:
        """The first pass has done it."""

    def _clean(self, chunk: np.ndarray) -> np.ndarray:
        self._n_cleaned += chunk.shape[1]
        return super()._clean(chunk)

    def _lesson_in_force(self) -> Lesson:
        begun = [lesson for start, lesson in self._lessons if start <= self._n_cleaned]
        return begun[-1] if begun else Lesson()

    def _is_ready(self) -> bool:
        return self._lesson_in_force().removal is not None

    def _freeze(self, frozen: bool) -> None:
        raise UserError("with --offline every trial gets the final average's filter.")

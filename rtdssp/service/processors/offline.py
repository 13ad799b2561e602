"""The filters of ``--offline``, which see what comes after a sample before they clean it."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtdssp.averaging.averager import AverageUpdate
from rtdssp.engine.offline import OfflineDSSP, Piece
from rtdssp.engine.stretches import Stretches
from rtdssp.errors import UserError
from rtdssp.methods.options import Options
from rtdssp.service.cues import Cues
from rtdssp.service.loaded_filter import LoadedFilter
from rtdssp.service.processor import Command, Reader, Report
from rtdssp.service.processors.filter import Description, Filter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.processors.stimulus import LEAST_TRIALS, StimulusFilter
from rtdssp.streams.model import Block

log = logging.getLogger(__name__)

_LONGEST_SKIP = 10.0  # seconds of a pause that are held; after that, what came before it is finished
_LEVEL_TIME = 1.0  # seconds at the start in which the channels' offsets are measured


class OfflineFilter(Filter):
    """DSSP on a continuous recording. Blocks are held back until the samples after them have been seen."""

    def __init__(self, rows: SensorRows, window: float, options: Options, saved: Path | None = None) -> None:
        bads = [rows.names.index(name) for name in rows.bad_at_start]
        self._rows = rows
        self._engine = (
            LoadedFilter(saved, rows, window)
            if saved
            else OfflineDSSP(rows.leadfield, rows.info.sfreq, window, options, bads)
        )
        self._pieces: deque[Piece] = deque()
        self._piece: Piece | None = None  # that the last sample was taken from
        self._position = self._n_pushed = self._n_cleaned = 0
        self._good_from: dict[int, int] = {}  # the sample at which the operator took a channel back

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        held: deque[tuple[Block, int]] = deque()
        cues, engine, n_skipped = Cues(self._rows.info.sfreq), self._engine, 0
        for block in read():
            for commands, part, is_skip, adapt, _ in cues.cut(block):
                for command in commands:
                    self._mark_ahead(command)
                if is_skip:
                    n_skipped += len(part)
                    if n_skipped > _LONGEST_SKIP * self._rows.info.sfreq:
                        self._keep(engine.finish())
                elif len(part):
                    if part.gap is not None or n_skipped:
                        engine.mark_gap()
                    self._n_pushed, n_skipped, engine.teaching = self._n_pushed + len(part), 0, adapt
                    self._keep(engine.push(part.data[self._rows.index]))
            held.append((block, self._n_pushed))
            while held and held[0][1] <= self._n_cleaned:
                yield held.popleft()[0]
        self._keep(engine.finish())
        while held:
            yield held.popleft()[0]

    def clean(self, chunk: np.ndarray) -> np.ndarray:
        parts, n_times = [], chunk.shape[1]
        while n_times:
            if self._piece is None or self._position == self._piece.cleaned.shape[1]:
                self._piece, self._position = self._pieces.popleft(), 0
            parts.append(self._piece.cleaned.T[self._position : self._position + n_times])
            self._position += len(parts[-1])
            n_times -= len(parts[-1])
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).T.astype(chunk.dtype, copy=False)

    def moved(self, leadfield: np.ndarray) -> Callable[[], None]:
        assert isinstance(self._engine, OfflineDSSP)
        return partial(self._engine.follow, self._engine.subspace.moved(leadfield))

    def is_settled(self, seconds: float) -> bool:
        return True

    def doubts(self) -> Stretches:
        return self._engine.doubtful

    def describe(self) -> Description:
        findings = self._piece.findings if self._piece else None
        return lambda: findings

    def state(self) -> Report:
        if (piece := self._piece) is None:
            return Report()
        bads = {self._rows.names[row]: reason for row, reason in sorted(piece.bads.items())}
        return Report(piece.findings.patterns.shape[1], bads=bads)

    def obey(self, command: Command) -> Path | None:
        if command.action in ("freeze", "resume", "reset"):
            raise UserError(
                "with --offline the filter is fitted to the samples on both sides of each moment."
            )
        return None if command.channel else super().obey(command)

    def _mark_ahead(self, command: Command) -> None:
        """A channel has no say in any segment during which it was marked bad."""
        with suppress(UserError):  # it is not one of ours
            if command.action == "mark-bad":
                self._engine.marked.add(row := self._rows.names.index(self._rows.named(command.channel)))
                self._good_from.pop(row, None)
            elif command.action == "mark-good":
                self._good_from[self._rows.names.index(self._rows.named(command.channel))] = self._n_pushed
                self._keep([])

    def _keep(self, pieces: list[Piece]) -> None:
        pieces = [replace(piece, blocks=[block]) for piece in pieces for block in piece.blocks]
        self._pieces += pieces
        self._n_cleaned += sum(piece.cleaned.shape[1] for piece in pieces)
        for row in [row for row, sample in self._good_from.items() if sample <= self._engine.n_cut]:
            self._engine.marked.discard(row)
            del self._good_from[row]


class OfflineStimulusFilter(StimulusFilter):
    """Averages the whole recording first, and then cleans all of it with the final average's filter.

    Where the operator began a new average, what came before is cleaned with the old one's last filter.
    """

    _updates: tuple[tuple[int, AverageUpdate], ...] = ()  # each with the number of its first sample
    _start = _n_cleaned = 0

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        log.info("reading the file twice: first for the average, then to clean it")
        sfreq = self._rows.info.sfreq
        cues, n_times, n_levels = Cues(sfreq), 0, round(_LEVEL_TIME * sfreq)
        for block in read():
            for commands, piece, is_skip, _, _ in cues.cut(block):
                self._obey_ahead(commands, n_times)
                self._averaging.take_in(piece)
                if not is_skip:
                    if n_times < n_levels:
                        self._subtractor.process(piece.data[self._rows.index, : n_levels - n_times])
                    n_times += len(piece)
        self._obey_ahead(cues.remaining(), n_times)
        self._averaging.finish()
        self._check_average()
        if self._averaging.latest.removal is not None or not self._updates:
            self._updates += ((self._start, self._averaging.latest),)
        self._subtractor.rewind()
        for start, update in self._updates:
            if update.removal is not None:
                self._subtractor.install(update.removal, start)
        yield from read()

    def take_in(self, block: Block) -> None:
        """The first pass has done it."""

    def clean(self, chunk: np.ndarray) -> np.ndarray:
        self._n_cleaned += chunk.shape[1]
        return super().clean(chunk)

    def is_ready(self) -> bool:
        return self._update_in_force().removal is not None

    def obey(self, command: Command) -> None:
        """Marks and resets were obeyed in the first pass."""
        if command.action in ("freeze", "resume"):
            raise UserError("with --offline every trial gets the final average's filter.")

    def _obey_ahead(self, commands: list[Command], sample: int) -> None:
        for command in commands:
            if command.action in ("reset", "reset-average"):
                update = self._averager.peek()
                if update.removal is not None and self._averager.n_accepted >= LEAST_TRIALS:
                    self._updates += ((self._start, update),)
                    self._start = sample
                self._discard()
            elif command.channel:
                with suppress(UserError):
                    super().obey(replace(command, channel=self._rows.named(command.channel)))

    def _update_in_force(self) -> AverageUpdate:
        begun = [update for start, update in self._updates if start <= self._n_cleaned]
        return begun[-1] if begun else AverageUpdate()

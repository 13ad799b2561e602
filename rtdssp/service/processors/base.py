"""Block in, block out: a method's filter on a stream's sensors, with the stream's history kept."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtdssp.engine.stretches import Stretches
from rtdssp.errors import UserError
from rtdssp.service.cautions import CoilWatch
from rtdssp.service.cues import Cues
from rtdssp.service.head.compensator import Compensator
from rtdssp.service.history import History, Kind
from rtdssp.service.history_log import REPEATED
from rtdssp.service.processor import Command, Reader, Report, Transform
from rtdssp.service.processors.filter import Filter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.processors.signal_watch import SignalWatch
from rtdssp.service.processors.suppression import SuppressionMeter
from rtdssp.service.record import record_of
from rtdssp.streams import spans
from rtdssp.streams.model import Block

log = logging.getLogger(__name__)

_STEP = 0.01  # seconds between two looks at a filter that is not ready
_REVIEW = 1.0  # seconds of a recording between two looks at its filter


class Processor:
    """It is made for one stream, and is used from the loop's thread alone.

    A recording, which is not ``live``, has the operator's actions repeated as its markers tell of them, and
    a history that does not depend on the blocks' lengths. Unless it ``cleans``, all passes as it is.
    """

    def __init__(
        self,
        rows: SensorRows,
        filter: Filter,
        history: History,
        method: str,
        live: bool,
        cleans: bool = True,
        compensator: Compensator | None = None,
    ) -> None:
        self.compensator = compensator
        self.filter, self.history, self.model, self.live = filter, history, rows.model, live
        self.info = replace((compensator or rows).info, history=record_of(rows.info.history, history))
        self._rows, self._cleans, sfreq = rows, cleans, rows.info.sfreq
        self._cues = Cues(sfreq, _REVIEW)
        self._meter = SuppressionMeter(len(rows.model.picks), sfreq)
        self._watch = SignalWatch(filter, method, sfreq, live)
        self._coils = CoilWatch(rows.info, rows.model.picks)
        self._bypassed = self._in_doubt = self._has_finished = False
        self._learning: str | None = None  # why the filter is not ready
        self._doubts: Stretches = ()
        self._step = self._to_look = max(round(_STEP * sfreq), 1)
        self._n_filtered, history.learning_time = 0, filter.learning_time
        self._review()

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        """For ``--offline``: yield a recording's blocks, each once it can be processed."""
        return self.filter.look_ahead(self.compensator.look_ahead(read) if self.compensator else read)

    def take_in(self, block: Block) -> None:
        """See a block before it is processed, or skipped. A recording's are seen as they are processed."""
        if self.live:
            self._take_in(block)

    def process(self, block: Block, hurry: bool) -> Block:
        """Return the same samples, transformed, in ``info.dtype``. In a hurry, put off what can wait."""
        if self.live:
            return self._marked(self._process(block, hurry, adapt=True))
        pieces = []
        for piece in self._cues.cut(block):
            self._repeat(piece.commands)
            self._take_in(piece.block)
            passes = piece.is_skip or not len(piece.block)
            if passes and self.compensator:
                self.compensator.skip(len(piece.block))
            pieces.append(
                self._rows.unchanged(piece.block)
                if passes
                else self._process(piece.block, hurry, piece.adapt)
            )
            if piece.ends_interval:
                self._review()
        return self._marked(Block.join(pieces))

    def skip(self, block: Block) -> Block:
        """Return a block that there is no time to clean, with the marker that says so."""
        self.history.set(Kind.SPAN, spans.SKIPPED, self._cleans, back=len(block))
        if self.compensator:
            self.compensator.skip(len(block))
        return self._marked(block)

    def snapshot(self) -> Transform:
        """Return the present transform, for another thread to apply to blocks that are skipped."""
        if self._bypassed:
            return self._rows.unchanged
        clean = self.filter.as_it_stands()
        if self.compensator:
            clean = self.compensator.as_it_stands(clean)
        return lambda block: self._rows.apply(clean, block)

    def catch_up(self) -> None:
        """Do the work that the last block did not have to wait for."""
        self.history.add(Kind.CAUTION, self._coils.caution())
        if self.filter.is_slow_to_describe:
            self._watch.keep_up()

    def obey(self, command: Command) -> Path | None:
        """Carry out a command and return the file that it writes, or raise ``UserError``."""
        if command.action in ("bypass-on", "bypass-off"):
            self._bypassed = command.action == "bypass-on"
            return None
        if command.action in ("mark-bad", "mark-good"):
            command = replace(command, channel=self._rows.named(command.channel))
        written = self.filter.obey(command)
        if command.action == "reset":
            self._watch.n_learned = 0
            self._begin_learning(spans.RESET, 0)
        if command.action == "reset" or command.channel:
            self._watch.start_afresh()
            self._review(is_sudden=True)
        return written

    def report(self) -> Report:
        self._watch.keep_up()
        state, doubtful = self._watch.added_to(self.filter.state()), self.history.doubtful
        if self._bypassed or not self._cleans:  # all is left then, as the user has asked
            state = replace(state, left=math.nan, left_warning="")
        is_first_doubt = self._in_doubt and self.history.is_first_doubt(doubtful[-1])
        return replace(
            state,
            suppression_db=0.0 if self._bypassed else self._meter.decibels(),
            bypassed=self._bypassed,
            learning=self._cleans and not state.frozen and (is_first_doubt or not self._watch.is_settled),
            in_doubt=self._in_doubt,
            compensated=self.compensator is not None and not self._bypassed,
            head_warning=self.compensator.warning if self.compensator else "",
        )

    def record(self, first: int = 0) -> str:
        """Return ``info.history`` with what is known only now, for a file that begins at this sample."""
        return record_of(self._rows.info.history, self.history, first, with_bads=self._cleans)

    def finish(self) -> None:
        """Complete the history, once, and save whatever is to be kept. Raises ``UserError`` if that fails."""
        if not self._has_finished:
            self._has_finished = True
            self._repeat(self._cues.remaining())
            self.filter.finish()
            self._watch.n_learned = math.inf  # the filter of a very short recording is judged at its end
            self._watch.start_afresh()
            self._review()
            self.history.finish()
            if self.compensator:
                self.compensator.finish()
            self.filter.save()

    def _take_in(self, block: Block) -> None:
        self.history.take_in(block)
        self.filter.take_in(block)
        if self.compensator:
            self.compensator.take_in(block)
        elif self._cleans:  # compensated data needs no head positions fitted to it
            self._coils.take_in(block)

    def _process(self, block: Block, hurry: bool, adapt: bool) -> Block:
        if not len(block):
            return block
        self._watch.count(len(block))
        self.filter.prepare(block.gap is not None, hurry, adapt)
        if self.compensator:
            self.compensator.hurry = hurry
        if not self._cleans:  # no stretch is less clean than the rest
            return self._cleaned(block)
        if not self._n_filtered:
            self._begin_learning(spans.START, len(block))
        for reason, holds in ((spans.SKIPPED, False), (spans.BYPASS, self._bypassed)):
            self.history.set(Kind.SPAN, reason, holds, back=len(block))
        cleaned = self._cleaned(block) if self._learning is None else self._in_steps(block)
        self._follow_doubts(len(block))
        return cleaned

    def _begin_learning(self, reason: str, back: int) -> None:
        if not self.filter.is_ready():
            self._learning, self._to_look = self._learning or reason, self._step
            self.history.starts.append(self.history.n_times - back)

    def _in_steps(self, rest: Block) -> Block:
        """Clean while the filter is not ready, so that its span ends where it does however blocks are cut."""
        pieces = []
        while len(rest) and self._learning is not None:
            is_ready = not self._to_look and self.filter.is_ready()
            self.history.set(Kind.SPAN, self._learning, not is_ready, back=len(rest))
            if is_ready:
                self._learning = None
            else:
                self._to_look = self._to_look or self._step
                piece, rest = rest.split([min(self._to_look, len(rest))])
                self._to_look -= len(piece)
                pieces.append(self._cleaned(piece))
        return Block.join([*pieces, self._cleaned(rest)] if len(rest) else pieces)

    def _cleaned(self, block: Block) -> Block:
        def measured(chunk: np.ndarray) -> np.ndarray:
            cleaned, n_sensors = self.filter.clean(chunk), len(self.model.picks)
            self._meter.update(chunk[:n_sensors], cleaned[:n_sensors])
            return cleaned

        # While bypassed the filter goes on learning, so that it is ready when it is wanted again.
        clean = partial(self.compensator.process, clean=measured) if self.compensator else measured
        cleaned = self._rows.apply(clean, block)
        return self._rows.unchanged(block) if self._bypassed else cleaned

    def _marked(self, block: Block) -> Block:
        due = self.history.take_markers()
        return replace(block, markers=(*block.markers, *due)) if due else block

    def _follow_doubts(self, n_times: int) -> None:
        """Bring the filter's doubtful stretches to the stream's clock. Its own stands still during a skip."""
        sfreq, followed = self.info.sfreq, self._n_filtered
        self._n_filtered, self._in_doubt = followed + n_times, False
        now, skipped = self._n_filtered / sfreq, (self.history.n_times - self._n_filtered) / sfreq
        known, self._doubts = self._doubts, self.filter.doubts()
        for start, stop in reversed(self._doubts):
            if stop <= followed / sfreq and (start, stop) in known:
                break
            if start < now:
                self.history.doubt(start + skipped, min(stop, now) + skipped)
                self._in_doubt |= stop >= now

    def _review(self, is_sudden: bool = False) -> None:
        self._watch.look()
        self.history.follow(self.report(), is_sudden)

    def _repeat(self, commands: list[Command]) -> None:
        for command in commands:
            try:
                self.obey(command)
            except UserError as error:
                log.info('the operator\'s "%s" does not apply: %s', command, error)
            else:
                self.history.add(Kind.ACTION, str(command), REPEATED)

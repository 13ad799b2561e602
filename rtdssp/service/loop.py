"""The path of a sample, from the source through the processor to the outputs."""

import logging
import math
import queue
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from datetime import datetime

from rtdssp.errors import UserError
from rtdssp.recordings.playback import await_subscribers
from rtdssp.service.budget import Budget, Pace
from rtdssp.service.head.tracker import HeadTracker
from rtdssp.service.history import NOTE, History, Kind
from rtdssp.service.history_log import HistoryLog
from rtdssp.service.intake import Arrival, Intake
from rtdssp.service.operator_state import OperatorState
from rtdssp.service.outputs import Outputs
from rtdssp.service.processor import Command, Report
from rtdssp.service.processors.base import Processor
from rtdssp.service.processors.selection import MakeProcessor
from rtdssp.service.status import Ledger, Status
from rtdssp.streams import spans
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block, End, Marker, Source, StreamInfo

log = logging.getLogger(__name__)

#: Called in the loop's thread with each raw block and its cleaned one, so it must return at once.
#: Blocks that hold markers alone come too.
Observer = Callable[[Block, Block], None]

_TICK = 0.02
_DELIVERY = 0.002  # after a block is published, the cores are left to the threads that deliver it
_REVIEW_INTERVAL = 0.5
_STALL = 2.0
_SUBSCRIBER_GRACE = 5.0
_LIVE_QUEUE_BYTES = 64 * 2**20
_FILE_QUEUE_BYTES = 4 * 2**20
_UNIX_TIME = 1e9  # no steady clock has run for thirty years
_FOUND = "source", "search"  # the topics of the warnings that it is gone, or cannot be found
_LONGEST_NOTE = 200
_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")  # control characters, and halves of a pair


class Service:
    """Runs in the caller's thread. ``command`` and ``status`` may be called from any other.

    With an infinite ``max_latency`` nothing is ever postponed or skipped, and the output depends on
    the samples alone: that is how files are cleaned.
    """

    def __init__(
        self,
        source: Source,
        make_processor: MakeProcessor,
        outputs: Outputs,
        gap_tolerance: float,
        max_latency: float = math.inf,
        head: HeadTracker | None = None,
    ) -> None:
        self.observers: list[Observer] = []
        self.processor: Processor | None = None
        #: Of the present stream, or of the last.
        self.history = History(1.0)
        self.failed_to_save = False
        self.head = head or HeadTracker()
        self._source = source
        self._make_processor = make_processor
        self._outputs = outputs
        self._gap_tolerance = gap_tolerance
        self._budget, self._live = Budget(max_latency), math.isfinite(max_latency)
        self._ledger = Ledger(max_latency)
        self._commands: queue.Queue[tuple[Command, Future[str]]] = queue.Queue(maxsize=256)
        self._operator = OperatorState()
        self._carried: list[str] = []  # markers that wait for a new stream's first sample
        self._ticked = self._reviewed = 0.0

    def run(self, stop: threading.Event) -> None:
        """Return when the source runs out or, once ``stop`` is set, when what had arrived is written."""
        try:
            self._follow(stop)
            if self.processor is not None and not self._live and not stop.is_set():
                self.processor.finish()
            self.head.finish()
        finally:
            self._close_processor()
            self._ledger.state = "stopped"
            while not self._commands.empty():
                self._commands.get()[1].cancel()

    def _follow(self, stop: threading.Event) -> None:
        n_bytes = _LIVE_QUEUE_BYTES if self._live else _FILE_QUEUE_BYTES
        intake = Intake(self._source, self._gap_tolerance, n_bytes)
        with closing(intake):
            while not intake.finished:
                match arrival := intake.take(_TICK):
                    case Arrival(Block() as block):
                        self._pass_on(block, arrival.time, arrival.superseded)
                        if self.processor is not None:
                            intake.wait(_DELIVERY)
                            self.processor.catch_up()
                    case Arrival(StreamInfo() as info):
                        self._begin(info, stop)
                        if info.waits:
                            intake.proceed()
                    case Arrival(End(reason)):
                        self._end(reason)
                if now() - self._ticked > _TICK:
                    self._tick()
                    if stop.is_set():
                        intake.stop()

    def _pass_on(self, raw: Block, arrived: float, superseded: bool) -> None:
        started = now()
        arrived = self._budget.counts_from(arrived, superseded)
        self._count_in(raw, arrived)
        self.head.take_in(raw)
        pace = self._budget.pace(started - arrived, superseded, self.history.n_times / self.history.sfreq)
        (self.processor or self.history).take_in(raw)
        if self.processor is None:
            self._ledger.counts.samples_skipped += len(raw)
            self._outputs.record(raw, None)
        elif pace is Pace.SKIP:
            self._ledger.counts.samples_skipped += len(raw)
            self._outputs.skip(raw, marked := self.processor.skip(raw), self.processor.snapshot)
            if marked.markers:
                self._show(alone := Block(raw.data[:, :0], raw.times[:0], marked.markers), alone)
        else:
            cleaned = self.processor.process(self._outputs.resume(raw), hurry=pace is Pace.HURRY)
            self._outputs.publish(cleaned)
            self._ledger.published(len(raw), arrived)
            self._outputs.record(raw, cleaned)
            self._show(raw, cleaned)
            self._budget.spent(now() - started)

    def _show(self, raw: Block, cleaned: Block) -> None:
        for observer in self.observers:
            observer(raw, cleaned)

    def command(self, command: Command) -> Future[str]:
        """Queue an operator's action. The future holds what there is to say of it, or a ``UserError``."""
        future: Future[str] = Future()
        if self._ledger.state == "stopped":
            future.set_exception(UserError("the service has stopped."))
            return future
        try:
            self._commands.put_nowait((command, future))
        except queue.Full:
            future.set_exception(UserError("too many commands are waiting."))
        return future

    def status(self) -> Status:
        return self._ledger.snapshot(self._outputs.recordings(), self.head)

    @property
    def can_record(self) -> bool:
        return self._outputs.has_files

    def _count_in(self, block: Block, arrived: float) -> None:
        if not len(block):
            return
        ledger = self._ledger
        if self.history.next_time is None:
            if block.times[0] > _UNIX_TIME:
                log.warning("the timestamps look like Unix time, so they will not line up with LSL's clock")
            self._announce(*self._carried, time=float(block.times[0]))
        ledger.counts.samples_in += len(block)
        ledger.last_arrival = arrived
        if ledger.state == "stalled":
            log.info("samples are arriving again", extra={"resolves": "source"})
            ledger.state = "running"
        if block.gap is not None:
            ledger.counts.gaps += 1
            ledger.counts.samples_missing += block.gap

    def _begin(self, info: StreamInfo, stop: threading.Event) -> None:
        ledger = self._ledger
        if info == ledger.stream:
            log.info("stream %s is back, unchanged", info, extra={"resolves": _FOUND})
        else:
            self._open(info)
        ledger.stream = info
        ledger.counts.connections += 1
        if info.waits and self.processor is not None:
            # Nothing is lost by holding back a replay, and our subscribers then get its first sample too.
            log.info("the source is a replay: giving subscribers up to %g s to connect", _SUBSCRIBER_GRACE)
            await_subscribers(self._outputs.sinks, stop, _SUBSCRIBER_GRACE)
        ledger.last_arrival = now()
        ledger.state = "running" if self.processor is not None else "unusable"

    def _open(self, info: StreamInfo) -> None:
        previous, was_frozen = self._ledger.stream, self._ledger.report.frozen
        if previous is not None:
            self._act("stream-changed")
        self._close_processor()
        over = [
            *_FOUND,
            "signal",
            "left",
            spans.HEAD_LOST,
            spans.HEAD_FAR,
            *(f"channel {name}" for name in self._ledger.report.bads),
        ]
        self.processor, self.history = None, HistoryLog(info.sfreq, self._live).history
        self._ledger.report, about = Report(), {"resolves": over, "history": self.history}
        if previous is None:
            log.info("found stream %s", info, extra=about)
        else:
            text = "the stream has CHANGED from %s to %s: starting a new filter and new outputs"
            log.warning(text, previous, info, extra=about)
        try:
            self.processor = self._make_processor(info, self.history)
        except UserError as error:
            if previous is None:
                raise
            log.error("the new stream cannot be cleaned and is not published: %s", error)
        if was_frozen:
            log.warning("Freeze has ended, since the new stream's filter has yet to learn")
        self._carry_over()
        self.head.begin(info, self.processor.compensator if self.processor else None)
        self._outputs.open(info, self.processor.info if self.processor else None)
        self._review()
        if not info.waits:
            self._budget.forgive_backlog()

    def _carry_over(self) -> None:
        """A bypass and the operator's bad channels hold for a new stream too."""
        self._carried = []
        for command in self._operator.commands if self.processor else ():
            with suppress(UserError):  # that channel has gone
                self._carry_out(command)
                log.info('the operator\'s "%s" holds for the new stream', command)
                self.history.add(Kind.ACTION, str(command))
                self._carried.append(f"rtdssp/{command}")

    def _close_processor(self) -> None:
        """A live stream cannot be measured again, so its filter is saved however it ends."""
        if (processor := self.processor) is None:
            return
        try:
            if self._live:
                processor.finish()
        except UserError as error:  # the next stream is still to be cleaned
            log.error("%s is NOT SAVED: %s", processor.filter.product, error)
            self.failed_to_save = True
        self._review()
        if markers := self.history.take_markers():
            self._outputs.publish(last := Block.of_markers(processor.info, markers))
            self._outputs.record(None, last)
        self._outputs.conclude(self.history, processor.record)

    def _end(self, reason: str) -> None:
        if self._ledger.state != "waiting":
            log.warning(
                "the source is gone (%s); waiting for it to return", reason, extra={"topic": "source"}
            )
            self._act("source-gone")
        self._ledger.state = "waiting"
        for sink in self._outputs.sinks:
            sink.end()

    def _tick(self) -> None:
        self._ticked = now()
        for sink in self._outputs.sinks:
            sink.tick()
        while not self._commands.empty():
            self._obey(*self._commands.get())
        if self._ticked - self._reviewed > _REVIEW_INTERVAL:
            self._review()

    def _obey(self, command: Command, future: Future[str]) -> None:
        if not future.set_running_or_notify_cancel():
            return
        try:
            outcome = self._note(command.text) if command.action == "note" else self._carry_out(command)
        except UserError as error:
            future.set_exception(error)
            return
        log.info("operator: %s", command)
        self._operator.see(command)
        if command.action != "note":
            self._act(str(command))
        self._review()
        if command.action == "stop-recording":  # only now, so that the files hold its marker
            self._outputs.conclude(self.history, self.processor.record if self.processor else None)
            self._outputs.stop_recording()
        future.set_result(outcome)

    def _carry_out(self, command: Command) -> str:
        """Return what the operator is to be told."""
        if command.action == "start-recording":
            self._outputs.start_recording(self.history.n_times)
            time, lasting = self._marker_time(), self.history.lasting(Kind.SPAN)
            carried = [Marker(time, text) for text in self._operator.for_a_recording()]
            self._outputs.begin_with(carried, [spans.beginning(reason, time) for reason in lasting])
            return f"Recording to {self._outputs.names()}."
        if command.action == "stop-recording":
            if not self._outputs.recordings():
                raise UserError("nothing is being recorded.")
            return f"Completing {self._outputs.names()}."
        if self.processor is None:
            raise UserError("there is no stream to act on yet.")
        written = self.processor.obey(command)
        return f"Saving {self.processor.filter.product} as {written}." if written else ""

    def _note(self, text: str) -> str:
        """Where no sample or no file marks the moment, the note itself says when it was typed."""
        if self._ledger.stream is None:
            raise UserError("there is no stream to act on yet.")
        if not text.strip() or len(text) > _LONGEST_NOTE or _UNWRITABLE.search(text):
            raise UserError(f"a note is one line of text, of at most {_LONGEST_NOTE} characters.")
        timed = f"{NOTE}{text} (typed at {datetime.now():%H:%M:%S})"
        is_outage = self._ledger.state in ("waiting", "stalled") and self.history.next_time is not None
        late = self._ledger.silence() if is_outage else 0.0
        self.history.add(Kind.NOTE, text, late=late)
        # With its prefix, no note is taken for a stimulus.
        self._announce(timed if is_outage else f"{NOTE}{text}", time=self._marker_time() + late)
        if self._outputs.recordings():
            return f"Noted in {self._outputs.names()}: {text}"
        if not self._outputs.has_files:
            return f"Noted in the log, but NO FILE is being recorded: {text}"
        self._operator.notes.append(timed)
        return f"Noted in the log. NOTHING IS RECORDING, so it goes into the next recording: {text}"

    def _review(self) -> None:
        """Take the processor's report, and tell of whatever has changed."""
        ledger, self._reviewed = self._ledger, now()
        ledger.counts.malformed_messages = self._source.n_malformed
        if ledger.state == "running" and ledger.silence() > _STALL and self._live:
            log.warning("the source has stalled: no sample for %.0f s", _STALL, extra={"topic": "source"})
            ledger.state = "stalled"
        if self.processor is None:
            return
        old, new = ledger.report, self.processor.report()
        ledger.report = new
        if self._live:  # the processor follows a recording itself, whatever the computer's speed
            self.history.follow(new)
        if (postponed := new.n_postponed - old.n_postponed) > 0:
            ledger.counts.postponed_refreshes += postponed
            log.warning("falling behind: refreshes of the filter are postponed (%d more)", postponed)
            self._announce(f"rtdssp/postponed {postponed} refreshes")

    def _marker_time(self) -> float:
        return now() if self.history.next_time is None else self.history.next_time

    def _act(self, action: str) -> None:
        self.history.add(Kind.ACTION, action)
        self._announce(f"rtdssp/{action}")

    def _announce(self, *texts: str, time: float | None = None) -> None:
        """Write markers to every output, by default at the time of the next sample."""
        if self._ledger.stream is None or not texts:
            return
        markers = [Marker(self._marker_time() if time is None else time, text) for text in texts]
        cleaned = None
        if self.processor is not None:
            cleaned = Block.of_markers(self.processor.info, markers)
            self._outputs.publish(cleaned)
        self._outputs.record(raw := Block.of_markers(self._ledger.stream, markers), cleaned)
        if cleaned is not None:
            self._show(raw, cleaned)

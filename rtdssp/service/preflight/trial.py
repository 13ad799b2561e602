"""A few seconds of the real stream through the real filter, with nothing published or saved."""

import time
from contextlib import closing
from dataclasses import dataclass, field

from numba.core import event as numba_event

from rtdssp.errors import UserError
from rtdssp.service.head.tracker import HeadTracker
from rtdssp.service.history_log import HistoryLog
from rtdssp.service.intake import Intake
from rtdssp.service.processors.base import Processor
from rtdssp.service.processors.selection import MakeProcessor
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block, Source, StreamInfo

_QUEUE_BYTES = 64 * 2**20
_SILENCE = 3.0


@dataclass
class Trial:
    info: StreamInfo | None = None
    processor: Processor | None = None
    #: Why there is no processor for the stream.
    refusal: str = ""
    blocks: list[Block] = field(default_factory=list)
    #: For each block, the seconds that cleaning took: by the clock, and of the processor's time.
    elapsed: list[float] = field(default_factory=list)
    computed: list[float] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return sum(map(len, self.blocks)) / self.info.sfreq if self.info else 0.0


class _Compiling(numba_event.Listener):
    """On first use, reading a scanner's header compiles parts of MNE. That wait is not the sender's fault."""

    depth = 0

    def on_start(self, _: numba_event.Event) -> None:
        self.depth += 1

    def on_end(self, _: numba_event.Event) -> None:
        self.depth = max(self.depth - 1, 0)


def listen(
    source: Source,
    make_processor: MakeProcessor,
    head: HeadTracker,
    gap_tolerance: float,
    seconds: float,
    patience: float,
) -> Trial:
    """Clean ``seconds`` of the stream, or what there is of it, after waiting up to ``patience`` for it."""
    trial, deadline, n_times = Trial(), now() + patience, 0
    compiling = _Compiling()
    with (
        numba_event.install_listener("numba:compile", compiling),
        closing(Intake(source, gap_tolerance, _QUEUE_BYTES)) as intake,
    ):
        while now() < deadline and not (trial.info and n_times >= seconds * trial.info.sfreq):
            arrival = intake.take(0.05)
            if compiling.depth:
                deadline = max(deadline, now() + patience)
            event = arrival.event if arrival else None
            if isinstance(event, StreamInfo):
                if event != trial.info:
                    trial, n_times = Trial(event), 0
                    try:
                        trial.processor = make_processor(event, HistoryLog(event.sfreq).history)
                    except UserError as error:
                        trial.refusal = str(error)
                    head.begin(event, trial.processor.compensator if trial.processor else None)
                    deadline = now() + _SILENCE
                intake.proceed()
            elif isinstance(event, Block):
                head.take_in(event)
                _clean(trial, event)
                if len(event):
                    n_times, deadline = n_times + len(event), now() + _SILENCE
    if trial.processor and trial.processor.compensator:
        trial.processor.compensator.close()
    return trial


def _clean(trial: Trial, block: Block) -> None:
    """Do as the loop does. The processor is never finished or closed, which is when it would save."""
    started, computing = now(), time.thread_time()
    if trial.processor is not None:
        trial.processor.take_in(block)
        trial.processor.process(block, hurry=False)
        trial.processor.catch_up()
    if len(block):
        trial.blocks.append(block)
        trial.elapsed.append(now() - started)
        trial.computed.append(time.thread_time() - computing)

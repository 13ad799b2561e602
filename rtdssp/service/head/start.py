"""Fitting the head's first position ourselves, where a header has none or may hold that of the last run."""

import logging
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.movement import STEP
from rtdssp.movement.poses import distance, pose_in, pose_of
from rtdssp.service.head.plan import Plan
from rtdssp.service.head.track import HeadTrack
from rtdssp.streams.head_coils import coil_rows
from rtdssp.streams.model import Block, Event, Source, StreamInfo
from rtdssp.streams.placed import with_pose

log = logging.getLogger(__name__)

_LONGEST_WAIT = 1.2  # seconds of a live stream's samples


def about_header(stated: FloatArray | None, first: FloatArray, limit: float) -> str | None:
    """Return what must be said if the first position that is measured is not the one ``stated``."""
    if stated is None or (apart := distance(stated, first)) <= limit:
        return None
    return (
        f"the header's head position is {1e3 * apart:.0f} mm from the first one measured: "
        "it is that of another run, or the head has moved since"
    )


class _Search:
    """Looks through a stream's first samples, a step at a time, so that their blocks do not matter."""

    def __init__(self, info: StreamInfo, plan: Plan) -> None:
        self._track, self._sfreq, self.seconds = HeadTrack(), info.sfreq, 0.0
        self.locator = None
        if plan.positions is None and not plan.stream:
            with suppress(UserError):  # whoever follows the head says why it cannot
                self.locator = plan.locator(info, self._track)

    def first_in(self, block: Block) -> FloatArray | None:
        size = max(round(STEP * self._sfreq), 1)
        for piece in block.split(range(size, len(block), size)):
            if self.locator and self._track.first is None and len(piece):
                self.locator.take_in(piece, self.seconds)
                self.seconds += len(piece) / self._sfreq
        return self._track.first


def with_start(info: StreamInfo, blocks: Iterable[Block], plan: Plan) -> StreamInfo:
    """Give a recording that has no head position the first one that was given, or that its samples hold."""
    if pose_in(info.measurement) is not None:
        return info
    if plan.positions is not None:
        return with_pose(info, pose_of(plan.positions[np.isfinite(plan.positions[:, 1])][0]))
    if (search := _Search(info, plan)).locator:
        for block in blocks:
            if (first := search.first_in(block)) is not None:
                return with_pose(info, first)
    return info


class WithStart:
    """A live source whose descriptions wait for a first fit. CTF's headers and a replay's are up to date."""

    def __init__(self, source: Source, plan: Plan) -> None:
        self._source, self._plan = source, plan

    @property
    def n_malformed(self) -> int:
        return self._source.n_malformed

    def events(self) -> Generator[Event | None, None, None]:
        known: tuple[StreamInfo, StreamInfo] | None = None  # a stream that returns keeps its position
        with closing(self._source.events()) as events:
            for event in events:
                held: list[Event] = []
                if isinstance(event, StreamInfo):
                    if known is None or known[0] != event:
                        known = event, (yield from self._placed(event, events, held))
                    pose = pose_in(known[1].measurement)
                    event = event if pose is None else with_pose(event, pose)
                yield event
                yield from held

    def _placed(
        self, info: StreamInfo, events: Iterator[Event | None], held: list[Event]
    ) -> Generator[None, None, StreamInfo]:
        if self._plan.positions is not None:
            return with_start(info, (), self._plan)
        stated = pose_in(info.measurement)
        if stated is not None and (info.waits or coil_rows(info.names)):
            return info
        search = _Search(info, self._plan)
        while search.locator and search.seconds < _LONGEST_WAIT:
            if (event := next(events)) is None:
                yield None
                continue
            held.append(event)
            if not isinstance(event, Block):
                break
            if (first := search.first_in(event)) is not None:
                if caution := about_header(stated, first, self._plan.limit):
                    log.warning("%s. The outputs have the measured one", caution)
                return with_pose(info, first) if caution or stated is None else info
        return info

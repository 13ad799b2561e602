"""Following the head of a live stream, off the path of the samples, and warning when it moves."""

import logging
import threading
from collections import deque

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.movement.poses import pose_in
from rtdssp.service.head.compensator import Compensator
from rtdssp.service.head.start import about_header
from rtdssp.service.head.track import HeadTrack
from rtdssp.service.head.tracker import HeadTracker
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.model import Block, StreamInfo

log = logging.getLogger(__name__)

_INTERVAL = 0.1
_MOST_WAITING = 2000  # blocks
_RETURN = 0.8  # of the limit, within which a head is back; so one at the limit does not fill the log


class LiveHeadTracker(HeadTracker):
    """The loop only queues its blocks. Nothing that goes wrong here stops the cleaning."""

    _is_live = True

    def __init__(self, settings: RunSettings, last_fit: bool = False) -> None:
        """With ``last_fit``, the end of a stream waits for its last positions even if no file needs them."""
        super().__init__(settings)
        self.failed_to_save = False
        self._wants_last_fit = last_fit or bool(settings.save_head_pos or settings.report)
        self._stream = settings.head_stream
        self._queue: deque[tuple[StreamInfo, HeadTrack, str] | tuple[Block, int]] = deque()
        self._n_queued = 0
        self._state, self._is_compensated = "unknown", False
        self._stated: FloatArray | None = None  # the header's position, until it has been checked
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="head", daemon=True)
        self._thread.start()

    def begin(self, info: StreamInfo, compensator: Compensator | None = None) -> None:
        self.track, self._n_queued = compensator.track if compensator else HeadTrack(), 0
        self._queue.append((info, self.track, compensator.means if compensator else ""))

    def take_in(self, block: Block) -> None:
        if len(self._queue) < _MOST_WAITING and (self._locator or self._queue or not self._n_queued):
            self._queue.append((block, self._n_queued))
        self._n_queued += len(block)

    def finish(self) -> None:
        self._closing.set()
        self._thread.join()

    def close(self) -> None:
        self.finish()

    def _work(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_INTERVAL)
            while self._queue:
                match self._queue[0]:  # removed only when done: while it is there, blocks are queued
                    case StreamInfo() as info, HeadTrack() as track, str(means):
                        self._end_stream()
                        self._open(info, track, means)
                        self._is_compensated = bool(means)
                        self._stated = None if means else pose_in(info.measurement)
                    case Block() as block, int(number):
                        self._locate(block, number)
                        self.n_times = number + len(block)
                self._queue.popleft()
            if self._locator:
                self._attempt(self._locator.poll)
            self._tell()
        self._end_stream()

    def _choose(self) -> None:
        if self._stream:
            from rtdssp.service.head.position_stream import StreamLocator

            self._locator = StreamLocator(self._stream.target, self._track)
        else:
            super()._choose()
        if self._locator:
            log.info("the head is followed by %s", self._locator.means)

    def _give_up(self, cause: str) -> None:
        log.warning("the head cannot be followed: %s", cause, extra={"topic": "head"})

    def _tell(self) -> None:
        distance, before = self._track.distance, self._state
        if self._stated is not None and self._track.first is not None:
            if caution := about_header(self._stated, self._track.first, self.limit):
                log.warning(
                    "%s. The outputs have the header's. To correct that, add --compensate-movement", caution
                )
            self._stated = None
        if distance is None:
            self._state = "lost" if len(self._track) else "unknown"
        else:
            self._state = "moved" if distance > self.limit * (_RETURN if before == "moved" else 1) else "near"
        millimetres = 1e3 * (distance or 0)
        if self._state == before:
            return
        if self._state == "moved":
            log.warning(
                "the HEAD HAS MOVED %.1f mm from where it started: %s",
                millimetres,
                "that is compensated" if self._is_compensated else "ask the patient to move back",
                extra={"topic": "head"},
            )
        elif self._state == "lost" and not self._is_compensated:  # the compensator says what it does then
            log.warning("the head's position is no longer known. Are its coils on?", extra={"topic": "head"})
        elif self._state == "near":
            log.info("the head is %.1f mm from where it started", millimetres, extra={"resolves": "head"})

    def _end_stream(self) -> None:
        if self._wants_last_fit:  # it can take seconds
            super().finish()
        super().close()
        try:
            if self.n_times:
                self.save()
        except UserError as error:
            log.error("%s", error)
            self.failed_to_save |= len(self._track) > 0

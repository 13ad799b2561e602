"""Markers from a stream of their own, merged into a source of samples."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import replace

import zmq

from rtdssp.errors import UserError
from rtdssp.streams import liblsl, wire
from rtdssp.streams.address import Address
from rtdssp.streams.model import Block, Event, Marker, Source, StreamInfo
from rtdssp.streams.zeromq import OVERSIZED, connect_input, only_frame, subscriber

log = logging.getLogger(__name__)

_POLL = 0.02
_MOST_WAITING = 10_000


class WithMarkers:
    """A source whose blocks also carry the markers of ``address``, which may come and go at any time."""

    def __init__(self, source: Source, address: Address) -> None:
        if address.kind == "lsl":
            liblsl.require()
        self._source, self._address = source, address
        self._waiting: deque[Marker] = deque(maxlen=_MOST_WAITING)
        self._n_malformed = 0
        self._error: UserError | None = None

    @property
    def n_malformed(self) -> int:
        return self._source.n_malformed + self._n_malformed

    def events(self) -> Generator[Event | None, None, None]:
        stop = threading.Event()
        follow = self._follow_lsl if self._address.kind == "lsl" else self._follow_zmq
        thread = threading.Thread(target=self._listen, args=(follow, stop), name="markers", daemon=True)
        thread.start()
        info: StreamInfo | None = None
        try:
            with closing(self._source.events()) as events:
                for event in events:
                    if self._error is not None:
                        raise self._error
                    if isinstance(event, StreamInfo):
                        info = event
                    markers = tuple(self._waiting.popleft() for _ in range(len(self._waiting)))
                    if not markers or info is None:
                        yield event
                    elif isinstance(event, Block):
                        yield replace(event, markers=event.markers + markers)
                    elif isinstance(event, StreamInfo):
                        yield from (event, Block.of_markers(info, markers))
                    else:
                        yield from (Block.of_markers(info, markers), event)
        finally:
            stop.set()
            thread.join()

    def _listen(self, follow: Callable[[threading.Event], None], stop: threading.Event) -> None:
        try:
            follow(stop)
        except UserError as error:
            self._error = error

    def _follow_lsl(self, stop: threading.Event) -> None:
        from rtdssp.streams.lsl import LostError, LslMarkers, LslTimeoutError, resolve
        from rtdssp.streams.lsl_hint import NameHint

        has_connected, hint = False, NameHint(self._address.target, "markers")
        while not stop.wait(_POLL):
            for found in resolve(self._address.target, 0.6)[:1]:
                hint.close()
                try:
                    with suppress(LostError, LslTimeoutError):
                        inlet = LslMarkers(found)
                        has_connected = True
                        log.info("receiving markers from %s", self._address, extra={"resolves": "markers"})
                        while not inlet.lost and not stop.is_set():
                            self._waiting.extend(inlet.pull(_POLL))
                except UserError as error:
                    if not has_connected:
                        raise
                    log.error("%s", error)
                    stop.wait(10.0)
                if not stop.is_set():
                    log.warning(
                        "the marker stream %s is gone; waiting for it to return",
                        self._address,
                        extra={"topic": "markers"},
                    )
                    stop.wait(0.6)  # an outlet still answers while it closes
            hint.missed()

    def _follow_zmq(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with subscriber(self._address.target) as (sub, link):
                sub.subscribe(b"mark")
                connect_input(sub, self._address.target)
                while not (stop.is_set() or link.abandoned):
                    if sub.poll(round(1000 * _POLL)):
                        link.heard()
                        self._take(sub)
                    else:
                        link.update()
            if link.abandoned and link.was_admitted:
                self._count_malformed(OVERSIZED)

    def _take(self, sub: zmq.Socket) -> None:
        try:
            message = wire.decode(only_frame(sub, sub.recv(copy=False)))
        except wire.MalformedError as error:
            self._count_malformed(f"dropped a malformed marker: {error}")
            return
        assert isinstance(message, wire.MarkerMessage)
        self._waiting.append(Marker(message.time, message.text, message.duration))

    def _count_malformed(self, text: str) -> None:
        self._n_malformed += 1
        if self._n_malformed.bit_count() == 1:  # ever less often
            log.warning("%s: %s (%d so far)", self._address, text, self._n_malformed)

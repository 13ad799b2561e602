"""A FieldTrip buffer as an input: connecting, following each run in turn, and connecting again."""

import logging
import math
import time
from collections.abc import Generator, Iterator
from contextlib import closing

from rtdssp.errors import UserError
from rtdssp.streams.clock import now
from rtdssp.streams.fieldtrip.client import Client
from rtdssp.streams.fieldtrip.cursor import Cursor, NewRunError, read_safely
from rtdssp.streams.fieldtrip.header import Description, describe
from rtdssp.streams.fieldtrip.protocol import NEVER, Header, MalformedError
from rtdssp.streams.fieldtrip.timeline import Timeline
from rtdssp.streams.model import End, Event

log = logging.getLogger(__name__)

_POLL = 0.05
_RETRY = 0.1
_YOUNG = 10.0  # seconds; a run that is older when we first connect is joined at its newest sample
_LONGEST_BLOCK = 1.2  # seconds between two writes of any bridge
_HEADER_INTERVAL = 1.5  # of silence, after which the header is compared with the one that we know
_COIL_PATIENCE = 3.0

Events = Iterator[Event | None]


class FieldTripSource:
    """The buffer at ``host`` and ``port``, which need not be there yet."""

    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._address = f"ft://{host}:{port}"
        self._cursor: Cursor | None = None
        self._known: tuple[Header, Description] | None = None  # of the last run
        self._refused: Header | None = None
        self._is_first = True  # the header that we find may be a stale one, of the last patient
        self._announced = self._worked = False
        self._next_time = -math.inf
        self._complaint = ""
        self.n_malformed = 0

    def events(self) -> Generator[Event | None, None, None]:
        while True:
            self._worked, reason, pause = False, "the connection was lost", _RETRY
            try:
                with closing(Client(self._host, self._port)) as client:
                    yield from self._listen(client)
            except MalformedError as error:
                self.n_malformed += 1
                reason, pause = "its replies are malformed", 10 * _RETRY
                self._complain(f"dropped a malformed reply ({error}). Is that a FieldTrip buffer's port?")
            except (OSError, UnicodeError) as error:  # the second is a host's name that cannot be one
                if self._known is None:
                    cause = getattr(error, "strerror", None) or error
                    self._complain(f"no buffer answers ({cause}). Start the scanner's bridge; waiting for it")
            if not self._worked:  # otherwise try again at once, and nobody need know
                yield from self._end(reason)
                yield from _idle(pause)

    def _listen(self, client: Client) -> Events:
        while True:
            header = client.header()
            cursor = self._cursor
            if cursor and (
                header is None or header != cursor.header or header.n_samples < cursor.next_sample
            ):
                yield from self._leave("its header is gone" if header is None else "a new run has begun")
            if header is None:
                self._is_first = False
                self._complain("the buffer has no header yet. Start the acquisition; waiting for it")
                yield from _idle(_RETRY)
                continue
            if self._cursor is None and header != self._refused:
                yield from self._join(client, header)
            if self._cursor is None:
                yield from _idle(10 * _RETRY)
                continue
            if not self._announced:
                self._announced = True
                yield self._cursor.description.stream(header.n_samples)
            try:
                yield from self._follow(client, self._cursor)
            except NewRunError:
                yield from self._leave("a new run has begun")
                yield from _idle(_POLL)

    def _join(self, client: Client, header: Header) -> Events:
        """Set the cursor, unless the header cannot be used."""
        late = self._is_first and header.n_samples > _YOUNG * header.sfreq
        start, first_event = (header.n_samples, header.n_events) if late else (0, 0)
        if self._known and self._known[0] == header:
            description = self._known[1]
        else:
            try:
                description = describe(f"{self._host}:{self._port}", header)
                if description.lacks_coils:
                    description = yield from _with_coils(client, header, description, start)
            except UserError as error:
                if self._known is None:
                    raise UserError(f"{self._address}: {error}") from None
                self._refused = header
                log.error("%s: %s", self._address, error, extra={"topic": "search"})
                return
        self._known, self._is_first, self._refused = (header, description), False, None
        self._cursor = Cursor(header, description, start, first_event)

    def _follow(self, client: Client, cursor: Cursor) -> Events:
        """Yield blocks until it is time to look at the header again."""
        # Only a block that is seen to arrive tells the time, so first let one come after those that are held.
        untimed = cursor.timeline is None and not cursor.description.info.waits
        held = client.wait(NEVER, NEVER, 0) if untimed else None
        heard = now()
        while now() - heard < _HEADER_INTERVAL:
            asked = now()
            threshold = held[0] if held and asked - heard < _LONGEST_BLOCK else cursor.next_sample
            counts = client.wait(threshold, cursor.next_event if cursor.timeline else NEVER, _POLL)
            arrived = now()
            if counts is None:
                yield from _idle(_POLL / 5)
                return
            n_samples, n_events = counts
            if n_samples < threshold:
                raise NewRunError
            if n_samples > threshold:
                cursor.timeline = cursor.timeline or Timeline(
                    cursor.header.sfreq, n_samples - 1, arrived, cursor.next_sample, self._next_time
                )
                held = None
            block = None
            has_news = n_samples > threshold or n_events != cursor.next_event or cursor.has_markers
            if cursor.timeline and has_news:
                cursor.read_events(client, n_samples, n_events)
                if n_samples > threshold:
                    cursor.timeline.observe(n_samples - 1, arrived)
                for block in cursor.blocks(client, n_samples):
                    self._worked = True
                    if len(block):
                        heard, self._next_time = arrived, block.times[-1] + 1 / cursor.header.sfreq
                    yield block
            elif n_samples == cursor.next_sample:
                self._worked = arrived - asked > _POLL / 2 or self._worked
            if block is None:
                if arrived - asked < _POLL / 2:  # some servers do not wait
                    time.sleep(0.002)
                yield None

    def _leave(self, reason: str) -> Events:
        self._cursor = None
        yield from self._end(reason)

    def _end(self, reason: str) -> Events:
        if self._announced:
            self._announced, self._complaint = False, ""
            yield End(reason)

    def _complain(self, text: str) -> None:
        if text != self._complaint:
            self._complaint = text
            log.warning("%s: %s", self._address, text, extra={"topic": "search"})


def _idle(seconds: float) -> Iterator[None]:
    for _ in range(math.ceil(seconds / _POLL)):
        yield None
        time.sleep(min(seconds, _POLL))


def _with_coils(
    client: Client, header: Header, description: Description, start: int
) -> Generator[None, None, Description]:
    """Complete a CTF header from the first sample that places the head coils, if one comes soon."""
    deadline, number = now() + _COIL_PATIENCE, start
    while now() < deadline:
        samples = read_safely(client, header, number, number + 1)
        if samples is not None and (samples.shape[1], samples.dtype) == (header.n_channels, header.dtype):
            if (coils := description.coils_in(samples)) is not None:
                return describe(description.info.name, header, coils)
            yield from _idle(_POLL)
        counts = client.wait(number, NEVER, _POLL)
        if counts is None or samples is None:
            yield from _idle(_POLL / 5)
        number = max(0, counts[0] - 1) if counts else 0
    log.warning(
        "no sample has placed the head coils within %g s, so the recording will have no fiducials. Start the "
        "continuous head localisation with the acquisition",
        _COIL_PATIENCE,
    )
    return description

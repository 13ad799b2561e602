"""ZeroMQ, in and out. Outputs bind and inputs connect."""

import errno
import logging
import os
import socket
import uuid
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import zmq

from rtdssp.errors import UserError
from rtdssp.streams import wire
from rtdssp.streams.address import LOOPBACK, Address
from rtdssp.streams.clock import ClockMap, OneWayOffset, now
from rtdssp.streams.curve import Keys
from rtdssp.streams.limits import MAX_MESSAGE_BYTES
from rtdssp.streams.listening import refuse_shadowing
from rtdssp.streams.model import Block, End, Event, Marker, Sink, StreamInfo
from rtdssp.streams.zeromq_link import Link

log = logging.getLogger(__name__)

# A stalled subscriber can hold _QUEUE messages of _PAYLOAD bytes: 64 MiB.
_QUEUE = 256
_PAYLOAD = 256 * 1024
_POLL_MS = 50
_LINGER_MS = 1000
_INFO_INTERVAL = 1.0
_COMPLAINT_INTERVAL = 5.0
_LONGEST_SUBSCRIPTION = 2**16  # a subscriber has nothing else to send
OVERSIZED = (
    f"dropped a message that is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB, or is not ZeroMQ's. That "
    "closes the connection, and what is sent until it is open again is lost. Send shorter messages"
)


def make_socket(context: zmq.Context, kind: int, endpoint: str) -> zmq.Socket:
    if endpoint.startswith("ipc://") and not zmq.has("ipc"):
        raise UserError(f"{endpoint} cannot be used: this system has no ipc://. Use tcp://127.0.0.1:PORT.")
    made = context.socket(kind)
    made.hwm = _QUEUE
    made.maxmsgsize = MAX_MESSAGE_BYTES
    # TCP's keep-alive finds a dead host. ZMTP heartbeats would too, but can abort libzmq 4.3.5.
    made.tcp_keepalive, made.tcp_keepalive_idle = 1, 2
    made.tcp_keepalive_intvl, made.tcp_keepalive_cnt = 1, 3
    return made


@contextmanager
def subscriber(endpoint: str) -> Iterator[tuple[zmq.Socket, Link]]:
    """Yield a socket that is yet to be connected, and the state of its connection."""
    with (
        zmq.Context() as context,
        make_socket(context, zmq.SUB, endpoint) as sub,
        sub.get_monitor_socket() as monitor,
    ):
        sub.linger = monitor.linger = 0
        try:
            yield sub, Link(monitor)
        finally:
            sub.disable_monitor()


def only_frame(sub: zmq.Socket, first: zmq.Frame) -> memoryview:
    """Return the content of a message that begins with ``first``. One of several frames is thrown away."""
    if not first.more:
        return first.buffer
    while sub.recv(copy=False).more:
        pass
    raise wire.MalformedError("a message is one frame, not several")


def connect_input(sub: zmq.Socket, endpoint: str) -> None:
    try:
        sub.connect(endpoint)
    except zmq.ZMQError as error:
        raise UserError(
            f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}. "
            "An input needs the sender's own address."
        ) from None


@dataclass
class _Run:
    """What a subscriber knows about the run that it is following."""

    id: str
    info: StreamInfo
    remote: bool
    next_index: int | None = None
    ended: bool = False
    clock: ClockMap = field(default_factory=ClockMap)
    offset: OneWayOffset = field(default_factory=OneWayOffset)

    def block(self, message: wire.DataMessage) -> Block:
        header = message.header
        data, times = message.arrays(self.info)
        if self.remote:
            self.clock.target = self.offset.update(header.sent or float(times[-1]), now())
            if self.next_index is None:
                self.clock.offset = self.clock.target
            times = self.clock.apply(times, self.info.sfreq)
        gap = (
            None if self.next_index in (None, header.index) else max(0, header.index - (self.next_index or 0))
        )
        self.next_index = header.index + header.n
        return Block(data, times, gap=gap)


class ZmqSource:
    """A subscription to a sender of our wire format."""

    def __init__(self, endpoint: str, keys: Keys | None = None) -> None:
        self._endpoint = endpoint
        self._keys = keys
        self._run: _Run | None = None
        self._info_frame = b""
        self._complained = -_COMPLAINT_INTERVAL
        self.n_malformed = 0

    def events(self) -> Generator[Event | None, None, None]:
        while True:
            with subscriber(self._endpoint) as (sub, link):
                yield from self._listen(sub, link)

    def _listen(self, sub: zmq.Socket, link: Link) -> Iterator[Event | None]:
        """Yield events until the connection is given up, as it is after an oversized message."""
        sub.rcvtimeo = _POLL_MS
        if self._keys:
            self._keys.secure_input(sub)
        # A replay starts when someone subscribes to its data, so at first ask for the description only.
        subscribed = self._run is not None
        sub.subscribe(b"" if subscribed else b"info")
        connect_input(sub, self._endpoint)
        while not link.abandoned:
            try:
                frame = sub.recv(copy=False)
            except zmq.Again:
                # Only now, with the queue empty, is a lost connection news.
                link.update()
                if link.refused:
                    self._complain("the handshake failed. Is it a ZeroMQ publisher, and do the keys match?")
                if link.down:
                    yield from self._end("the connection was lost")
                    if self._run is not None and self._run.info.waits:
                        self._run, self._info_frame = None, b""
                        return  # start afresh, so that the next replay also waits until we are ready
                yield None
                continue
            link.heard()
            try:
                events = self._interpret(only_frame(sub, frame))
            except wire.MalformedError as error:
                self.n_malformed += 1
                self._complain(f"dropped a malformed message ({self.n_malformed} so far): {error}")
                events = []
            yield from events
            if not events:
                yield None
            if not subscribed and self._run is not None:
                sub.subscribe(b"")
                subscribed = True
        if link.was_admitted:
            self.n_malformed += 1
            self._complain(OVERSIZED)
        else:
            self._complain("the sender has refused the connection; trying again")

    def _interpret(self, frame: memoryview) -> list[Event]:
        run = self._run
        if frame[:4] == b"info" and bytes(frame) == self._info_frame:
            return []  # a repeat, and parsing hundreds of channels would hold up the samples behind it
        message = wire.decode(frame)
        if isinstance(message, wire.InfoMessage):
            self._info_frame = bytes(frame)
            if run and (run.id, run.info) == (message.run, message.info):
                return []
            ended = self._end("a new run has begun")
            self._run = _Run(message.run, message.info, message.host not in (None, socket.gethostname()))
            # If we are subscribed already, the sender has nothing to wait for.
            return [*ended, replace(message.info, waits=False) if run else message.info]
        if run is None or message.run != run.id:
            return []  # we joined between two descriptions
        if isinstance(message, wire.EndMessage):
            if None not in (message.index, run.next_index) and message.index != run.next_index:
                return self._end(
                    f"it ended at sample {message.index}, but only {run.next_index} were reached"
                )
            return self._end("it has ended")
        if isinstance(message, wire.MarkerMessage):
            marker = Marker(message.time + run.clock.offset, message.text, message.duration)
            return [Block.of_markers(run.info, [marker])]
        block = run.block(message)
        resumed, run.ended = run.ended, False
        return [replace(run.info, waits=False), block] if resumed else [block]

    def _end(self, reason: str) -> list[Event]:
        if self._run is None or self._run.ended:
            return []
        self._run.ended = True
        return [End(reason)]

    def _complain(self, text: str) -> None:
        if now() - self._complained > _COMPLAINT_INTERVAL:
            self._complained = now()
            log.warning("%s: %s", self._endpoint, text)


class ZmqSink(Sink):
    """A publisher. A slow subscriber loses messages, sees that in the index, and delays nobody."""

    def __init__(self, endpoint: str, keys: Keys | None = None) -> None:
        refuse_takeover(endpoint)
        self._context: zmq.Context = zmq.Context()
        self._socket = make_socket(self._context, zmq.XPUB, endpoint)
        self._socket.maxmsgsize = _LONGEST_SUBSCRIPTION
        self._socket.xpub_verbose = 1  # report every subscription, so that each newcomer is greeted
        self._authenticator = keys.secure_output(self._socket) if keys else None
        self._run = ""
        self._info_frame = b""
        self._info_sent = 0.0
        self._index = 0
        self._flowing = False
        self._topics: set[bytes] = set()
        try:
            if place := Address("zmq", endpoint).host_port:
                with suppress(socket.gaierror):  # libzmq also takes an interface's name
                    refuse_shadowing(*place)
            self._socket.bind(endpoint)
        except (zmq.ZMQError, OSError) as error:
            self.close()
            way_out = "Choose another port, or stop the program that holds it"
            if error.errno not in (zmq.EADDRINUSE, errno.EADDRINUSE):
                way_out = "An output needs an address of this machine, such as tcp://127.0.0.1:5555"
            raise UserError(
                f"cannot publish on {endpoint}: {zmq.strerror(error.errno or 0)}. {way_out}."
            ) from None
        if self._authenticator is None and not endpoint.startswith(("ipc://", f"tcp://{LOOPBACK}:")):
            log.warning("anyone who can reach %s can read it. --key and --allow-key restrict that", endpoint)

    def open(self, info: StreamInfo) -> None:
        self.end()
        self._run, self._index = uuid.uuid4().hex, 0
        self._info_frame = wire.encode_info(self._run, info, socket.gethostname())
        self._send_info()

    def write(self, block: Block) -> None:
        for marker in block.markers:
            self._socket.send(wire.encode_marker(self._run, marker))
        self._index += block.gap or 0
        step = max(1, _PAYLOAD // (block.data.shape[0] * block.data.itemsize + 8))
        for start in range(0, len(block), step):
            data, times = block.data[:, start : start + step], block.times[start : start + step]
            self._socket.send(wire.encode_data(self._run, self._index, data, times, now()), copy=False)
            self._index += len(times)
            self._flowing = True

    def tick(self) -> None:
        newcomer = False
        while self._socket.get(zmq.EVENTS) == zmq.POLLIN | zmq.POLLOUT:
            message = self._socket.recv()
            newcomer |= message[:1] == b"\x01"
            if b"data".startswith(topic := message[1:]):
                (self._topics.add if message[:1] == b"\x01" else self._topics.discard)(topic)
        if self._info_frame and (newcomer or now() - self._info_sent > _INFO_INTERVAL):
            self._send_info()

    def has_subscriber(self) -> bool:
        return bool(self._topics)

    def end(self) -> None:
        if self._flowing:
            self._socket.send(wire.encode_end(self._run, self._index))
            self._flowing = False

    def close(self) -> None:
        if self._socket.closed:
            return
        self.end()
        self._socket.close(linger=_LINGER_MS)
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()

    def _send_info(self) -> None:
        self._socket.send(self._info_frame, copy=False)
        self._info_sent = now()


def refuse_takeover(endpoint: str) -> None:
    """Binding an ipc:// path deletes whatever is there, be it a live publisher or a document."""
    path = Path(endpoint.removeprefix("ipc://"))
    if not endpoint.startswith("ipc://") or not zmq.has("ipc") or not os.path.lexists(path):
        return
    with socket.socket(socket.AF_UNIX) as client:
        if not path.is_socket() or client.connect_ex(str(path)) == 0:
            raise UserError(f"cannot publish on {endpoint}: the path is in use. Choose another.")

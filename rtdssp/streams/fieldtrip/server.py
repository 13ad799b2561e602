"""A buffer that clients can only read. Each client has a thread, so a slow one holds up nobody else."""

import logging
import select
import socket
import struct
import threading
from collections import deque
from contextlib import suppress

import numpy as np

from rtdssp.errors import UserError
from rtdssp.streams.clock import now
from rtdssp.streams.fieldtrip import protocol
from rtdssp.streams.fieldtrip.protocol import NEVER, Command, Header
from rtdssp.streams.fieldtrip.ring import Ring
from rtdssp.streams.limits import MAX_MESSAGE_BYTES
from rtdssp.streams.listening import cause_of, listen

log = logging.getLogger(__name__)

_MOST_CLIENTS = 32
_PIECE = 2**20  # bytes of samples that are copied and sent at a time
_TICK = 0.1
_PATIENCE = 10.0  # for the rest of a request, and for a client to take a piece of its reply
_LINGER = 2.0
_POLLS, _POLLING_SPAN = 3, 5.0  # so many requests for the header in so many seconds are a wait for samples
_ORDERS = {struct.pack(f"{order}H", protocol.VERSION): order for order in "<>"}
_WRITES = {
    **dict.fromkeys((Command.PUT_HDR, Command.PUT_DAT, Command.PUT_EVT), Command.PUT_ERR),
    **dict.fromkeys((Command.FLUSH_HDR, Command.FLUSH_DAT, Command.FLUSH_EVT), Command.FLUSH_ERR),
    **dict.fromkeys((Command.QUIET_PUT_HDR, Command.QUIET_PUT_DAT, Command.QUIET_PUT_EVT)),
}
_READS = {Command.GET_HDR: (0,), Command.GET_DAT: (0, 8), Command.GET_EVT: (0, 8), Command.WAIT_DAT: (12,)}


class Server:
    def __init__(self, host: str, port: int) -> None:
        try:
            self._listener = listen(host, port)
        except (OSError, TypeError) as error:
            raise UserError(
                f"cannot serve a buffer on ft://{host}:{port}: {cause_of(error)}. Give a free port of this "
                "machine; the scanner's own buffer usually has 1972. To write to a buffer that is running, "
                "use ft+write://."
            ) from None
        self._listener.settimeout(_TICK)
        self.ring: Ring | None = None
        self.changed = threading.Condition(threading.Lock())
        self.closing = False
        #: A client has asked for samples since the run began.
        self.has_reader = False
        self.header_requests: deque[float] = deque(maxlen=_POLLS)
        self._sessions: list[_Session] = []
        self._acceptor = threading.Thread(target=self._accept, name="buffer", daemon=True)
        self._acceptor.start()

    def begin(self, header: Header) -> Ring:
        """Start a new run, as a bridge's new header does."""
        ring = Ring(header, self.changed)
        with self.changed:
            self.ring, self.has_reader = ring, False
            self.changed.notify_all()
        return ring

    def let_readers_finish(self) -> None:
        """Wait briefly for clients to fetch the last samples and events, which go with the ring."""
        deadline = now() + _LINGER
        while now() < deadline and any(session.is_behind() for session in self._sessions):
            with self.changed:
                self.changed.wait(_TICK / 10)

    def close(self) -> None:
        self.let_readers_finish()
        with self.changed:
            self.closing = True
            self.changed.notify_all()
        self._acceptor.join()
        self._listener.close()
        for session in self._sessions:
            session.end()

    def _accept(self) -> None:
        n_refused = 0
        while not self.closing:
            try:
                link, _ = self._listener.accept()
            except TimeoutError:
                continue
            except OSError:  # such as a lack of file descriptors, which would make this loop spin
                with self.changed:
                    self.changed.wait_for(lambda: self.closing, _TICK)
                continue
            sessions = [session for session in self._sessions if session.is_alive()]
            if len(sessions) < _MOST_CLIENTS:
                self._sessions = [*sessions, _Session(self, link)]
                continue
            link.close()
            n_refused += 1
            if n_refused.bit_count() == 1:  # ever less often
                log.warning("the buffer has %d clients, and has refused %d more", _MOST_CLIENTS, n_refused)


class _Session(threading.Thread):
    """One client's requests. Any that the protocol does not define ends the connection."""

    def __init__(self, server: Server, link: socket.socket) -> None:
        super().__init__(name="buffer client", daemon=True)
        self._server, self._link = server, link
        self._order = "<"
        self._reading: Ring | None = None
        self._caught_up: tuple[int, int] | None = None  # the counts that it has shown to know of
        self.start()

    def is_behind(self) -> bool:
        ring = self._server.ring
        return (
            self.is_alive() and ring is not None and self._reading is ring and self._caught_up != ring.counts
        )

    def end(self) -> None:
        with suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)
        self.join()

    def run(self) -> None:
        with self._link as link, suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            link.settimeout(_PATIENCE)
            while not self._server.closing and self._serve_one():
                pass

    def _serve_one(self) -> bool:
        try:
            request = self._link.recv(protocol.PREFIX_SIZE)
        except TimeoutError as error:
            return error.errno is None  # a client may be idle for as long as it likes, but not dead
        request += protocol.receive(self._link, protocol.PREFIX_SIZE - len(request))
        if (order := _ORDERS.get(request[:2])) is None:
            return False
        self._order = order
        _, command, size = struct.unpack(order + protocol.PREFIX, request)
        if command in _WRITES and size <= MAX_MESSAGE_BYTES:
            for start in range(0, size, _PIECE):
                protocol.receive(self._link, min(_PIECE, size - start))
            if refusal := _WRITES[command]:
                self._reply(refusal)
            return True
        if size not in _READS.get(command, ()):
            return False
        self._answer(command, struct.unpack(f"{order}{size // 4}I", protocol.receive(self._link, size)))
        return True

    def _answer(self, command: int, numbers: tuple[int, ...]) -> None:
        server, ring = self._server, self._server.ring
        if ring is None:
            return self._reply(Command.WAIT_ERR if command == Command.WAIT_DAT else Command.GET_ERR)
        if command == Command.GET_HDR:
            times = server.header_requests
            times.append(now())
            server.has_reader |= len(times) == _POLLS and times[-1] - times[0] < _POLLING_SPAN
            return self._reply(Command.GET_OK, protocol.encode_header(ring.header, self._order))
        server.has_reader, self._reading = True, ring
        if command == Command.WAIT_DAT:
            return self._wait(ring, *numbers)
        if command == Command.GET_DAT:
            return self._send_samples(ring, numbers)
        events = ring.events((numbers[0], numbers[1] + 1) if numbers else None)
        self._reply(
            Command.GET_OK if events else Command.GET_ERR, protocol.encode_events(events, self._order)
        )

    def _wait(self, ring: Ring, n_samples: int, n_events: int, milliseconds: int) -> None:
        server, deadline = self._server, now() + milliseconds / 1000

        def has_news() -> bool:
            counts = ring.counts
            if counts[0] > n_samples or counts[1] > n_events or server.ring is not ring or server.closing:
                return True
            self._caught_up = counts if milliseconds else self._caught_up
            return False

        while True:
            with server.changed:
                if server.changed.wait_for(has_news, min(deadline - now(), 10 * _TICK)) or now() >= deadline:
                    break
            if select.select([self._link], [], [], 0)[0] and not self._link.recv(1, socket.MSG_PEEK):
                raise ConnectionError("the client has gone")
        self._reply(Command.WAIT_OK, struct.pack(f"{self._order}II", *(server.ring or ring).counts))

    def _send_samples(self, ring: Ring, numbers: tuple[int, ...]) -> None:
        header = ring.header
        first, last = numbers or (ring.oldest, NEVER)
        stop = header.n_samples if last == NEVER else last + 1
        step = max(1, _PIECE // (header.n_channels * header.dtype.itemsize))
        if not first < stop <= header.n_samples:
            return self._reply(Command.GET_ERR)
        opening = (
            protocol.data_reply_start(stop - first, header, self._order) if first >= ring.oldest else b""
        )
        for start in range(first, stop, step):
            piece = ring.samples(start, min(stop, start + step))
            if piece is None and start == first:
                return self._reply(Command.GET_ERR)
            if piece is None:
                raise ConnectionError("the client is so slow that its reply has been overwritten")
            if self._order == ">":
                piece = np.frombuffer(piece, header.dtype).byteswap().tobytes()
            self._link.sendall(opening + piece)
            opening = b""

    def _reply(self, command: Command, payload: bytes = b"") -> None:
        self._link.sendall(protocol.message(command, payload, self._order))

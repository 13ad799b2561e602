"""One connection to a buffer, with the questions that a reader asks of it and what a writer puts there."""

import socket
import struct

import numpy as np

from rtdssp.streams.fieldtrip import protocol
from rtdssp.streams.fieldtrip.protocol import BufferEvent, Command, Header, MalformedError
from rtdssp.streams.limits import MAX_MESSAGE_BYTES

_PATIENCE = 2.0  # seconds without a byte of an awaited reply, after which the server's host is taken for dead
_ANSWERS = {  # by the high byte of a command
    1: (Command.PUT_OK, Command.PUT_ERR),
    2: (Command.GET_OK, Command.GET_ERR),
    4: (Command.WAIT_OK, Command.WAIT_ERR),
}


class Client:
    """A question returns None if the server declines it.

    It raises ``OSError`` or ``MalformedError`` otherwise, and the connection is then of no more use.
    """

    def __init__(self, host: str, port: int) -> None:
        self._link = socket.create_connection((host, port), _PATIENCE)
        self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._link.getsockname() == self._link.getpeername():
            self.close()  # retrying a free local port ends in this, and would keep the server from binding it
            raise ConnectionRefusedError("nothing listens there")

    def header(self) -> Header | None:
        reply = self._ask(Command.GET_HDR)
        return None if reply is None else protocol.decode_header(reply)

    def wait(self, n_samples: int, n_events: int, seconds: float) -> tuple[int, int] | None:
        """Return the counts of samples and events, once either passes that given or after ``seconds``."""
        reply = self._ask(Command.WAIT_DAT, n_samples, n_events, round(1000 * seconds))
        if reply is not None and len(reply) != 8:
            raise MalformedError(f"the counts of samples and events come as {len(reply)} bytes")
        return None if reply is None else struct.unpack("<II", reply)

    def samples(self, start: int, stop: int) -> np.ndarray | None:
        """Return the samples from ``start`` up to ``stop``, (n_times, n_channels)."""
        reply = self._ask(Command.GET_DAT, start, stop - 1)
        samples = None if reply is None else protocol.decode_data(reply)
        if samples is not None and len(samples) != stop - start:
            raise MalformedError(f"{len(samples)} samples came when {stop - start} were asked for")
        return samples

    def events(self, start: int, stop: int) -> list[BufferEvent] | None:
        reply = self._ask(Command.GET_EVT, start, stop - 1)
        return None if reply is None else protocol.decode_events(reply)

    def put_header(self, header: Header) -> None:
        self._put(Command.PUT_HDR, protocol.encode_header(header, "<"))

    def put_samples(self, header: Header, values: bytes) -> None:
        self._put(Command.PUT_DAT, protocol.encode_data(header, values))

    def put_events(self, events: list[BufferEvent]) -> None:
        self._put(Command.PUT_EVT, protocol.encode_events(events, "<"))

    def close(self) -> None:
        self._link.close()

    def _ask(self, command: Command, *numbers: int) -> memoryview | None:
        return self._request(command, struct.pack(f"<{len(numbers)}I", *numbers))

    def _put(self, command: Command, payload: bytes) -> None:
        if self._request(command, payload) is None:
            raise ConnectionError("it refuses what is written, so it is read-only or another program uses it")

    def _request(self, command: Command, payload: bytes) -> memoryview | None:
        self._link.sendall(protocol.message(command, payload))
        prefix = protocol.receive(self._link, protocol.PREFIX_SIZE)
        version, answer, size = struct.unpack("<" + protocol.PREFIX, prefix)
        granted, declined = _ANSWERS[command >> 8]
        if version != protocol.VERSION or answer not in (granted, declined):
            raise MalformedError("the reply is not that of a FieldTrip buffer")
        if size > MAX_MESSAGE_BYTES:
            raise MalformedError(
                f"a reply of {size} bytes is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB"
            )
        reply = protocol.receive(self._link, size)
        return reply if answer == granted else None

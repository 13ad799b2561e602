"""A FieldTrip buffer that behaves as the reference server does, and a client. Neither uses rtdssp."""

import socket
import struct
import threading
from contextlib import suppress

import numpy as np

TYPES = {"u1": 1, "u2": 2, "i2": 6, "i4": 7, "f4": 9, "f8": 10}
GET_HDR, GET_DAT, GET_EVT, GET_OK, GET_ERR, WAIT_DAT, WAIT_OK = (
    0x201,
    0x202,
    0x203,
    0x204,
    0x205,
    0x402,
    0x404,
)
PUT_HDR, PUT_DAT, PUT_EVT = 0x101, 0x102, 0x103
NEVER = 0xFFFFFFFF


def read_exactly(link, size):
    content = bytearray()
    while len(content) < size:
        if not (piece := link.recv(size - len(content))):
            raise ConnectionError
        content += piece
    return bytes(content)


def names_chunk(names):
    return b"".join(name.encode() + b"\0" for name in names)


def chunks_of(content, order):
    chunks = {}
    while content:
        kind, size = struct.unpack_from(f"{order}II", content)
        chunks[kind], content = content[8 : 8 + size], content[8 + size :]
    return chunks


class Buffer:
    """The test writes to it directly. ``tamper(command, reply)`` may return other bytes to send."""

    def __init__(self, port, ring=600_000):
        self.address, self.ring = f"ft://127.0.0.1:{port}", ring
        self.tamper = lambda command, reply: reply
        self.requests = []
        self.lock = threading.Condition()
        self._header, self._samples, self._events, self._first = None, None, [], 0
        self._listener = socket.create_server(("127.0.0.1", port))
        self._listener.settimeout(0.02)
        self._links, self._threads, self._closing = [], [], False
        self._acceptor = threading.Thread(target=self._accept)

    def put_header(self, n_channels, sfreq, dtype, chunks=(), first=0):
        """``first`` samples are taken to have been written and overwritten already."""
        with self.lock:
            self._header = n_channels, sfreq, TYPES[dtype], dict(chunks)
            self._samples, self._events, self._first = np.empty((0, n_channels), f"<{dtype}"), [], first

    def put_samples(self, samples):
        with self.lock:
            held = np.concatenate([self._samples, samples.astype(self._samples.dtype)])
            self._first += max(0, len(held) - self.ring)
            self._samples = held[-self.ring :]
            self.lock.notify_all()

    def put_event(self, name, value, sample, duration=0):
        if isinstance(value, str):
            kind, count, content = 0, len(value.encode()), value.encode()
        else:
            kind, count, content = TYPES[value.dtype.str[1:]], value.size, value.tobytes()
        size = len(name) + len(content)
        with self.lock:  # as in the reference server, this wakes nobody
            fields = struct.pack("<IIIIiiiI", 0, len(name), kind, count, sample, 0, duration, size)
            self._events.append(fields + name.encode() + content)

    def drop_clients(self):
        for link in list(self._links):  # not those that come back meanwhile
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        self._acceptor.start()
        return self

    def __exit__(self, *error):
        self._closing = True
        self._acceptor.join()
        self._listener.close()
        self.drop_clients()
        for thread in self._threads:
            thread.join()

    def _accept(self):
        while not self._closing:
            with suppress(TimeoutError):
                self._links.append(self._listener.accept()[0])
                self._threads.append(threading.Thread(target=self._serve, args=(self._links[-1],)))
                self._threads[-1].start()

    def _serve(self, link):
        with link, suppress(OSError):
            while True:
                _, command, size = struct.unpack("<HHI", read_exactly(link, 8))
                content, is_write = read_exactly(link, size), command < GET_HDR
                numbers = () if is_write else struct.unpack(f"<{size // 4}I", content)
                self.requests.append((command, *numbers))
                with self.lock:
                    if is_write:
                        payload = self._take(command, content)
                    else:
                        payload = self._answer(command, numbers) if self._header else None
                code = (command & 0xFF00) + (5 if payload is None else 4)
                reply = self.tamper(
                    command, struct.pack("<HHI", 1, code, len(payload or b"")) + (payload or b"")
                )
                if len(reply) > 4096:  # in two writes, with Nagle's algorithm on
                    link.sendall(reply[:8])
                    reply = reply[8:]
                link.sendall(reply)

    def _take(self, command, content):
        dtypes = {number: name for name, number in TYPES.items()}
        if command == PUT_HDR:
            n_channels, _, _, sfreq, kind, _ = struct.unpack_from("<IIIfII", content)
            self.put_header(n_channels, sfreq, dtypes[kind], chunks_of(content[24:], "<"))
        elif self._header is None:
            return None
        elif command == PUT_DAT:
            n_channels, n_times, kind, size = struct.unpack_from("<IIII", content)
            if (n_channels, kind, size) != (self._header[0], self._header[2], len(content) - 16):
                return None
            self.put_samples(np.frombuffer(content[16:], "<" + dtypes[kind]).reshape(n_times, n_channels))
        while command == PUT_EVT and content:
            size = 32 + struct.unpack_from("<I", content, 28)[0]
            self._events.append(content[:size])
            content = content[size:]
        return b""

    def _counts(self):
        return self._first + len(self._samples), len(self._events)

    def _answer(self, command, numbers):
        n_channels, sfreq, kind, chunks = self._header
        if command == GET_HDR:
            content = b"".join(
                struct.pack("<II", number, len(part)) + part for number, part in chunks.items()
            )
            return struct.pack("<IIIfII", n_channels, *self._counts(), sfreq, kind, len(content)) + content
        if command == WAIT_DAT:
            self.lock.wait_for(lambda: any(np.greater(self._counts(), numbers[:2])), numbers[2] / 1000)
            return struct.pack("<II", *self._counts())
        first, last = numbers
        assert first <= last, "the reference server does not check this"
        if command == GET_EVT:
            held = len(self._events) - 100 <= first and last < len(self._events)
            return b"".join(self._events[first : last + 1]) if held else None
        if first < self._first or last >= self._counts()[0]:
            return None
        values = self._samples[first - self._first : last + 1 - self._first]
        return struct.pack("<IIII", n_channels, len(values), kind, values.nbytes) + values.tobytes()


class Reader:
    """A client that uses the byte order ``order``."""

    def __init__(self, address, order="<"):
        self.link = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 30)
        self.order = order

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.link.close()

    def send(self, command, *numbers, payload=b""):
        payload += struct.pack(f"{self.order}{len(numbers)}I", *numbers)
        self.link.sendall(struct.pack(f"{self.order}HHI", 1, command, len(payload)) + payload)

    def reply(self):
        version, code, size = struct.unpack(f"{self.order}HHI", read_exactly(self.link, 8))
        assert version == 1
        return code, read_exactly(self.link, size)

    def ask(self, command, *numbers, payload=b""):
        self.send(command, *numbers, payload=payload)
        return self.reply()

    def header(self):
        """Return the channels, samples, events, rate and type, and the chunks; or None."""
        code, payload = self.ask(GET_HDR)
        if code != GET_OK:
            return None
        return struct.unpack_from(f"{self.order}IIIfI", payload), chunks_of(payload[24:], self.order)

    def wait(self, n_samples, n_events=NEVER, milliseconds=30_000):
        code, payload = self.ask(WAIT_DAT, n_samples, n_events, milliseconds)
        assert code == WAIT_OK
        return struct.unpack(f"{self.order}II", payload)

    def samples(self, *span):
        code, payload = self.ask(GET_DAT, *span)
        if code != GET_OK:
            return None
        n_channels, n_times, kind, _ = struct.unpack_from(f"{self.order}IIII", payload)
        dtype = self.order + {number: name for name, number in TYPES.items()}[kind]
        return np.frombuffer(payload[16:], dtype).reshape(n_times, n_channels)

    def events(self, *span):
        """Return the type, value, sample and duration of each."""
        events, rest = [], self.ask(GET_EVT, *span)[1]
        while rest:
            _, length, kind, _, sample, _, duration, size = struct.unpack_from(f"{self.order}IIIIiiiI", rest)
            name, value, rest = rest[32 : 32 + length], rest[32 + length : 32 + size], rest[32 + size :]
            value = struct.unpack(f"{self.order}i", value)[0] if kind == 7 else value.decode()
            events.append((name.decode(), value, sample, duration))
        return events

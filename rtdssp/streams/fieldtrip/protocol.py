"""The messages of the FieldTrip buffer, version 1, as bytes and back.

We always ask in little-endian order. A server answers in its client's, so encoders take an ``order``.
"""

import socket
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

VERSION = 1
PREFIX = "HHI"  # version, command, bytes that follow
PREFIX_SIZE = 8
NEVER = 0xFFFFFFFF  # as a threshold it is never passed; as a last sample it means the newest

_HEADER = "IIIfII"  # channels, samples, events, rate, type, bytes of chunks
_CHUNK = "II"  # kind, bytes
_DATA = "IIII"  # channels, samples, type, bytes
_EVENT = "IIIIiiiI"  # the type's type and count, the value's, sample, offset, duration, bytes
_TYPES = ("u1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")  # by number; 0 is text
_TEXT, _INT32 = 0, 7
_MOST_CHUNKS = 256
_LONGEST_TEXT = 4096  # values in an event's type or value


class Command(IntEnum):
    PUT_HDR, PUT_DAT, PUT_EVT, PUT_OK, PUT_ERR = range(0x101, 0x106)
    GET_HDR, GET_DAT, GET_EVT, GET_OK, GET_ERR = range(0x201, 0x206)
    FLUSH_HDR, FLUSH_DAT, FLUSH_EVT, FLUSH_OK, FLUSH_ERR = range(0x301, 0x306)
    WAIT_DAT, WAIT_OK, WAIT_ERR = 0x402, 0x404, 0x405
    QUIET_PUT_HDR, QUIET_PUT_DAT, QUIET_PUT_EVT = range(0x501, 0x504)


class Chunk(IntEnum):
    NAMES, GAINS, NOTES = 1, 3, 4
    RES4, FIF_HEADER, FIF_ISOTRAK, FIF_HPI_RESULT = range(7, 11)


class MalformedError(ValueError):
    """Bytes that are not what the protocol says."""


@dataclass(frozen=True)
class Header:
    """What a buffer says of its run. Two are equal if they differ only in how far the run has come."""

    n_channels: int
    sfreq: float
    dtype: np.dtype
    chunks: Mapping[int, bytes] = field(default_factory=dict, repr=False)
    n_samples: int = field(default=0, compare=False)
    n_events: int = field(default=0, compare=False)


@dataclass(frozen=True)
class BufferEvent:
    type: str
    value: str | int
    sample: int
    duration: int = 0  # samples


def receive(link: socket.socket, size: int) -> memoryview:
    """Return exactly ``size`` bytes, however they come, or raise ``OSError``."""
    whole = rest = np.empty(size, np.uint8).data
    while rest:
        if hasattr(socket, "TCP_QUICKACK"):
            # The reference server sends a reply in two parts, and holds the second back for 44 ms unless
            # the first is acknowledged at once. Linux forgets this option, so it is set for every read.
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        if not (n_read := link.recv_into(rest)):
            raise ConnectionError("the other end closed the connection")
        rest = rest[n_read:]
    return whole


def message(command: Command, payload: bytes = b"", order: str = "<") -> bytes:
    return struct.pack(order + PREFIX, VERSION, command, len(payload)) + payload


def encode_header(header: Header, order: str) -> bytes:
    chunks = b"".join(
        struct.pack(order + _CHUNK, kind, len(content)) + content for kind, content in header.chunks.items()
    )
    counts = header.n_channels, header.n_samples, header.n_events
    return struct.pack(order + _HEADER, *counts, header.sfreq, _number(header.dtype), len(chunks)) + chunks


def decode_header(payload: memoryview) -> Header:
    (n_channels, n_samples, n_events, sfreq, number, size), rest = _take(_HEADER, payload, "the header")
    if size != len(rest):
        raise MalformedError(f"the header announces {size} bytes of chunks and has {len(rest)}")
    if not np.isfinite(sfreq):
        raise MalformedError(f"the header's sampling rate is {sfreq}")
    chunks: dict[int, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        if not rest:
            return Header(n_channels, sfreq, _dtype(number), chunks, n_samples, n_events)
        (kind, size), rest = _take(_CHUNK, rest, "a chunk of the header")
        if size > len(rest):
            raise MalformedError(f"a chunk of the header announces {size} bytes and has {len(rest)}")
        chunks[kind], rest = bytes(rest[:size]), rest[size:]
    raise MalformedError(f"the header has {_MOST_CHUNKS} chunks or more")


def data_reply_start(n_times: int, header: Header, order: str) -> bytes:
    """Return all of a reply to GET_DAT but its values."""
    size = n_times * header.n_channels * header.dtype.itemsize
    shape = struct.pack(order + _DATA, header.n_channels, n_times, _number(header.dtype), size)
    return struct.pack(order + PREFIX, VERSION, Command.GET_OK, len(shape) + size) + shape


def encode_data(header: Header, values: bytes) -> bytes:
    n_times = len(values) // (header.n_channels * header.dtype.itemsize)
    return data_reply_start(n_times, header, "<")[PREFIX_SIZE:] + values


def decode_data(payload: memoryview) -> np.ndarray:
    """Return the samples, (n_times, n_channels), without a copy."""
    (n_channels, n_times, number, size), rest = _take(_DATA, payload, "a block of samples")
    dtype = _dtype(number)
    if not size or not size == len(rest) == n_times * n_channels * dtype.itemsize:
        raise MalformedError(f"{n_times} samples of {n_channels} channels come as {len(rest)} bytes")
    return np.frombuffer(rest, dtype).reshape(n_times, n_channels)


def encode_events(events: Iterable[BufferEvent], order: str) -> bytes:
    parts = []
    for event in events:
        name = _encoded(event.type)
        if isinstance(event.value, str):
            value = _encoded(event.value)
            shape = _TEXT, len(name), _TEXT, len(value)
        else:
            value, shape = struct.pack(order + "i", event.value), (_TEXT, len(name), _INT32, 1)
        size = len(name) + len(value)
        parts += [struct.pack(order + _EVENT, *shape, event.sample, 0, event.duration, size), name, value]
    return b"".join(parts)


def decode_events(payload: memoryview) -> list[BufferEvent]:
    """Return the events. Numbers in a type or value become text, with commas between them."""
    events = []
    while payload:
        (*shape, sample, _, duration, size), payload = _take(_EVENT, payload, "an event")
        if size > len(payload):
            raise MalformedError(f"an event announces {size} bytes and has {len(payload)}")
        name, rest = _text(shape[0], shape[1], payload[:size])
        value, _ = _text(shape[2], shape[3], rest)
        events.append(BufferEvent(name, value, sample, max(0, duration)))
        payload = payload[size:]
    return events


def _take(layout: str, payload: memoryview, what: str) -> tuple[tuple, memoryview]:
    size = struct.calcsize("<" + layout)
    if len(payload) < size:
        raise MalformedError(f"{what} is cut short")
    return struct.unpack_from("<" + layout, payload), payload[size:]


def _dtype(number: int) -> np.dtype:
    if number >= len(_TYPES):
        raise MalformedError(f"there is no data type {number}")
    return np.dtype("<" + _TYPES[number])


def _number(dtype: np.dtype) -> int:
    return _TYPES.index(dtype.str[1:], 1)


def _encoded(text: str) -> bytes:
    return text[:_LONGEST_TEXT].encode(errors="replace")


def _text(number: int, count: int, content: memoryview) -> tuple[str, memoryview]:
    dtype = _dtype(number)
    if count * dtype.itemsize > len(content):
        raise MalformedError("an event is shorter than its type and value")
    values = np.frombuffer(content, dtype, min(count, _LONGEST_TEXT))
    if number == _TEXT:
        text = values.tobytes().rstrip(b"\0").decode(errors="replace")
    else:  # MATLAB sends the code 3 as a double
        text = ",".join(str(value).removesuffix(".0") for value in values)
    return text, content[count * dtype.itemsize :]

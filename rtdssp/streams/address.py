"""Addresses as users type them: ``lsl://NAME``, ``ft://`` or ``tcp://HOST:PORT``, ``ipc://PATH``, a file."""

import re
import socket
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from rtdssp.errors import UserError

LOOPBACK = "127.0.0.1"
_BUFFER_PORT = 1972
_FORMS = (
    "Use lsl://NAME, ft://HOST:PORT, tcp://HOST:PORT, ipc://PATH or, for an output, "
    "ft+write://HOST:PORT or a file ending in .xdf or .fif."
)


@dataclass(frozen=True)
class Address:
    kind: Literal["lsl", "zmq", "ft", "file"]
    target: str  # the stream's name, the ZeroMQ endpoint, the buffer's HOST:PORT or the path
    writes: bool = False  # to a buffer that another program hosts

    def __str__(self) -> str:
        scheme = self.kind + "+write" * self.writes
        return f"{scheme}://{self.target}" if self.kind in ("lsl", "ft") else self.target

    @property
    def is_open_buffer(self) -> bool:
        """As an output, other machines can read it. FieldTrip's own server listens on every interface."""
        return self.kind == "ft" and (self.writes or not self.target.startswith(f"{LOOPBACK}:"))

    @property
    def host_port(self) -> tuple[str, int] | None:
        """Where a TCP address is; None for any other."""
        if self.kind == "ft" or (self.kind == "zmq" and self.target.startswith("tcp://")):
            return parse_host_port(self.target.removeprefix("tcp://"))
        return None


def parse_address(text: str) -> Address:
    scheme, separator, rest = text.strip().partition("://")
    if not separator:
        if scheme.lower().endswith((".xdf", ".fif", ".fif.gz")):
            return Address("file", scheme)
        raise UserError(f'"{text}" is not an address. {_FORMS}')
    if not rest or not rest.isprintable():
        raise UserError(f"{text!r} needs a printable name after ://. {_FORMS}")
    match scheme.lower():
        case "lsl":
            return Address("lsl", rest)
        case "ipc":
            return Address("zmq", f"ipc://{rest}")
        case "ft" | "buffer" | "ft+write":  # the second is FieldTrip's own spelling
            place = rest.strip().removesuffix("/")
            has_port = ":" in place or place.isdecimal()
            host, port = parse_host_port(place if has_port else f"{place}:{_BUFFER_PORT}")
            return Address("ft", f"{host}:{port}", writes=scheme.lower() == "ft+write")
        case "tcp":
            host, port = parse_host_port(rest)
            return Address("zmq", f"tcp://{host}:{port}")
    raise UserError(f'"{text}" names an unknown transport. {_FORMS}')


def parse_host_port(text: str) -> tuple[str, int]:
    """Parse ``[HOST:]PORT``. The host is loopback unless given."""
    match = re.fullmatch(r"(?:([\w.*-]*):)?([0-9]{1,5})", text.strip())
    if not match or not 1 <= int(match[2]) <= 65535:
        raise UserError(f'"{text}" is not [HOST:]PORT with a port from 1 to 65535, such as 127.0.0.1:5555.')
    host = match[1] or LOOPBACK
    return LOOPBACK if host.lower() == "localhost" else host, int(match[2])


def is_same_port(first: Address, second: Address) -> bool:
    """Tell whether two TCP addresses lead to one port, under whatever names of its host."""
    if not (first.host_port and second.host_port) or first.host_port[1] != second.host_port[1]:
        return False
    return _machine(first.host_port[0]) == _machine(second.host_port[0])


def _machine(host: str) -> str:
    try:
        number = socket.gethostbyname(host)
    except (OSError, UnicodeError):
        return host.lower()
    with suppress(OSError), socket.socket() as unused:
        unused.bind((number, 0))  # only an address of this machine can be bound
        return LOOPBACK
    return number


def require_zmq(flag: str, role: str, addresses: Iterable[Address]) -> None:
    """Refuse a key that would protect nothing, and so give a false sense of safety."""
    if not any(address.kind == "zmq" for address in addresses):
        raise UserError(
            f"{flag} needs a ZeroMQ {role}: LSL has no authentication, nor has a FieldTrip buffer. "
            "Use tcp://, or drop the key."
        )

"""Taking a TCP port without hiding a program that has it already."""

import errno
import os
import socket
import sys

from rtdssp.streams.address import LOOPBACK

_PATIENCE = 0.25  # seconds; a program of this machine accepts at once, and Windows is slow to refuse


def listen(host: str, port: int) -> socket.socket:
    """Return a listening socket, or raise ``OSError``. The host ``*`` means every interface."""
    refuse_shadowing(host, port)
    return _bound(host, port)


def refuse_shadowing(host: str, port: int) -> None:
    """Raise ``OSError`` if a program of this machine answers there.

    Linux refuses such a port by itself. macOS and Windows let a socket on one interface stand in front of
    one on all of them, such as the scanner's buffer, whose clients would then get our samples.
    """
    if sys.platform == "linux" or not port:
        return
    _bound(host, port).close()  # raises unless the host is this machine
    with socket.socket() as probe:
        probe.settimeout(_PATIENCE)
        if probe.connect_ex((LOOPBACK if host in ("*", "0.0.0.0") else host, port)) == 0:
            raise OSError(errno.EADDRINUSE, os.strerror(errno.EADDRINUSE))


def cause_of(error: Exception) -> str:
    """Say why an address cannot be had. A host's name that cannot be one raises ``TypeError``."""
    return os.strerror(number) if (number := getattr(error, "errno", 0) or 0) > 0 else "no such host"


def _bound(host: str, port: int) -> socket.socket:
    return socket.create_server(("" if host == "*" else host, port))

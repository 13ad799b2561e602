"""A way round a crash in liblsl 1.18.

Destroying an outlet frees its pool of samples without waiting for the threads that serve subscribers. One
that still holds a backlog, because its subscriber is frozen, then writes to freed memory. liblsl has no
call that drops subscribers, so their connections are found among this process's sockets. Windows
does not list those, so there a frozen subscriber can still crash the service as it stops.
"""

import os
import re
import socket
import stat
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pylsl

from rtdssp.streams.clock import now

_DESCRIPTORS = Path("/dev/fd")  # Linux and macOS; on Windows the outlet is destroyed as it is
_PATIENCE = 1.0
_RELEASE_TIME = 0.05


def drop_subscribers(outlet: pylsl.StreamOutlet) -> None:
    """Disconnect the subscribers of a numeric outlet, and wait until their queues are gone."""
    if not _DESCRIPTORS.is_dir():
        return
    ports = {int(port) for port in re.findall(r"<v[46]data_port>(\d+)<", outlet.get_info().as_xml())}
    if not sum(_cut(int(entry.name), ports) for entry in _DESCRIPTORS.iterdir()):
        return
    # An idle thread notices only when it has something to send. Nobody can receive this any more.
    outlet.push_chunk(np.zeros((1, outlet.channel_count)))
    deadline = now() + _PATIENCE
    while outlet.have_consumers() and now() < deadline:
        time.sleep(0.005)
    time.sleep(_RELEASE_TIME)  # a queue stops counting as a consumer just before it lets go of its samples


def _cut(descriptor: int, ports: set[int]) -> bool:
    """Shut ``descriptor`` down if it is a TCP connection that was accepted on one of ``ports``."""
    with suppress(OSError):  # closed meanwhile, or listening and so without a peer
        if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            return False
        with socket.socket(fileno=os.dup(descriptor)) as connection:
            is_tcp = (
                connection.family in (socket.AF_INET, socket.AF_INET6)
                and connection.type == socket.SOCK_STREAM
            )
            if is_tcp and connection.getsockname()[1] in ports and connection.getpeername():
                connection.shutdown(socket.SHUT_RDWR)
                return True
    return False

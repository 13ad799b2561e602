"""Senders and receivers on real sockets."""

import atexit
import itertools
import socket
import threading
import time
import uuid
from contextlib import closing, suppress
from functools import cache

import numpy as np

from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_sink, open_source
from rtdssp.streams.model import Block, Channel, End, StreamInfo

PATIENCE = 30.0  # only a failing test waits this long

_N_PORTS = 400
_RANGES = (*range(10_000, 16_000, _N_PORTS), *range(17_000, 32_000, _N_PORTS))  # LSL's ports lie between


@cache
def _own_ports():
    """A port that the system picks is free for anyone until the service binds it, seconds later.

    So each process, also of another run, counts through a range of its own, and holds that by its first port.
    """
    holder = socket.socket()
    atexit.register(holder.close)
    for first in _RANGES:
        with suppress(OSError):
            holder.bind(("127.0.0.1", first))
            return itertools.cycle(range(first + 1, first + _N_PORTS))
    raise OSError("every range of ports is taken")


def free_port():
    for port in _own_ports():
        with suppress(OSError), socket.socket() as unused:
            unused.bind(("127.0.0.1", port))
            return port


def wait_for(condition, timeout=PATIENCE):
    """Return the first true value of ``condition()``."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return value


def new_address(transport):
    if transport == "lsl":
        return f"lsl://test-{uuid.uuid4().hex}"
    return f"{'ft' if transport == 'ft' else 'tcp'}://127.0.0.1:{free_port()}"


def plain_info(n_channels=3, sfreq=1000.0, dtype="float32"):
    return StreamInfo("plain", sfreq, tuple(Channel(f"c{k}", "misc", "0") for k in range(n_channels)), dtype)


def counting_block(info, start, n_times, epoch=100.0):
    """Return samples that hold their own number, so that a loss or a repeat shows exactly."""
    numbers = np.arange(start, start + n_times)
    data = np.repeat(numbers[:, None], len(info.channels), axis=1).astype(info.dtype)
    return Block(data.T, epoch + numbers / info.sfreq)


class Sender:
    """A sink that is open, and that waits for its subscriber before it sends."""

    def __init__(self, address, info, keys=None):
        self.sink = open_sink(parse_address(address), keys)
        self.sink.open(info)

    def wait_for_subscriber(self):
        wait_for(lambda: self.sink.tick() or self.sink.has_subscriber())

    def send(self, *blocks):
        self.wait_for_subscriber()
        for block in blocks:
            self.sink.write(block)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.sink.close()


class Receiver:
    """Collects a source's events in a thread."""

    def __init__(self, address, keys=None):
        self.source = open_source(parse_address(address), keys)
        self.events = []
        self._subscribed = False
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._collect)

    def _collect(self):
        with closing(self.source.events()) as events:
            for event in events:
                # A source subscribes between its description and whatever it yields next.
                self._subscribed = bool(self.events) and not isinstance(event, StreamInfo | End)
                if event is not None:
                    self.events.append(event)
                if self._stop.is_set():
                    return

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()

    def _all(self, kind):
        return [event for event in list(self.events) if isinstance(event, kind)]

    infos = property(lambda self: self._all(StreamInfo))
    ends = property(lambda self: self._all(End))
    blocks = property(lambda self: self._all(Block))
    n_times = property(lambda self: sum(map(len, self.blocks)))
    markers = property(lambda self: [marker for block in self.blocks for marker in block.markers])
    texts = property(lambda self: [marker.text for marker in self.markers])

    def wait_until_subscribed(self):
        wait_for(lambda: self._subscribed)

    def samples(self, n_times):
        """Wait for ``n_times`` samples, and return all that came as one block."""
        wait_for(lambda: self.n_times >= n_times)
        return Block.join(self.blocks)

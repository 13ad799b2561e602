"""What libzmq does not tell a subscriber through its messages: the state of the connection."""

import os
import socket
import struct
import sys
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from rtdssp.streams.clock import now
from rtdssp.streams.limits import MAX_MESSAGE_BYTES

_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH,
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL,
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL,
)
_RETRY_WITHIN = 0.09  # seconds, with room for a busy machine
_BYTES_RECEIVED = struct.Struct("128xQ")  # tcpi_bytes_received, in Linux's struct tcp_info


class Link:
    """The state of a connecting socket, from its monitor's events."""

    def __init__(self, monitor: zmq.Socket) -> None:
        self._monitor = monitor
        self._disconnected_at: float | None = None
        self._descriptor: int | None = None
        self._received_at_rest: int | None = None
        self.down = self.refused = self.was_admitted = self.abandoned = False

    def heard(self) -> None:
        """Note that a message has come."""
        self._received_at_rest = None

    def update(self) -> None:
        """Call this whenever no message is waiting."""
        self.refused = False
        while self._monitor.poll(0):
            message = recv_monitor_message(self._monitor)
            event = message["event"]
            self.refused |= event in _REFUSALS
            self._disconnected_at = now() if event == zmq.EVENT_DISCONNECTED else None
            if event == zmq.EVENT_CONNECTED:
                self._descriptor, self._received_at_rest = int(message["value"]), None
            elif event == zmq.EVENT_DISCONNECTED:
                self._descriptor = None
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self.down = True
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.down, self.was_admitted = False, True
        # After an ordinary disconnection libzmq announces its retry at once. After an oversized message,
        # when the sender is still there, it never tries again.
        given_up = self._disconnected_at is not None and now() - self._disconnected_at > _RETRY_WITHIN
        self.abandoned = given_up or self._is_flooded()

    def _is_flooded(self) -> bool:
        """libzmq limits a frame, but holds any number of them until the last of their message has come."""
        if (received := _bytes_received(self._descriptor)) is None:
            return False
        if self._received_at_rest is None:
            self._received_at_rest = received
        return received - self._received_at_rest > 2 * MAX_MESSAGE_BYTES


def _bytes_received(descriptor: int | None) -> int | None:
    """Return what a TCP connection has taken in so far, where the system counts it."""
    if sys.platform == "linux" and descriptor is not None:
        with suppress(OSError, struct.error), socket.socket(fileno=os.dup(descriptor)) as connection:
            counters = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
            return _BYTES_RECEIVED.unpack(counters)[0]
    return None

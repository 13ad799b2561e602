"""From an address to the source or sink behind it. LSL is imported only if used: liblsl may be missing."""

from rtdssp.errors import UserError
from rtdssp.streams.address import Address, parse_host_port
from rtdssp.streams.curve import Keys
from rtdssp.streams.fieldtrip.sink import CtfBridge, FieldTripSink
from rtdssp.streams.fieldtrip.source import FieldTripSource
from rtdssp.streams.model import Sink, Source
from rtdssp.streams.zeromq import ZmqSink, ZmqSource


def open_source(address: Address, keys: Keys | None = None) -> Source:
    match address.kind:
        case "lsl":
            from rtdssp.streams.lsl import LslSource

            return LslSource(address.target)
        case "zmq":
            return ZmqSource(address.target, keys)
        case "ft":
            host, port = parse_host_port(address.target)
            if address.writes:
                raise UserError(f"{address} is an output. To read that buffer, use ft://{address.target}.")
            if host == "*":
                raise UserError(f"cannot connect to {address}. An input needs the buffer's own address.")
            return FieldTripSource(host, port)
    raise UserError(
        f"{address} is a file, not a live stream. Clean it with `rtdssp clean`, "
        "or make it a stream with `rtdssp replay`."
    )


def open_sink(address: Address, keys: Keys | None = None, res4: bytes | None = None) -> Sink:
    """With ``res4``, the header of the CTF dataset that is to be sent, a buffer serves it as CTF's does."""
    match address.kind:
        case "lsl":
            from rtdssp.streams.lsl import LslSink

            return LslSink(address.target)
        case "zmq":
            return ZmqSink(address.target, keys)
        case "ft":
            return CtfBridge(address, res4) if res4 else FieldTripSink(address)
    raise UserError(f"{address} is a file, not a live stream. Use lsl://NAME or tcp://127.0.0.1:PORT.")

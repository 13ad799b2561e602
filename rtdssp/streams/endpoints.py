"""From an address to the source or sink behind it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.streams.address import Address
from rtdssp.streams.curve import Keys
from rtdssp.streams.fif import FifSink
from rtdssp.streams.lsl import LslSink, LslSource
from rtdssp.streams.model import Sink, Source
from rtdssp.streams.paths import staged, writing
from rtdssp.streams.xdf import XdfSink
from rtdssp.streams.zeromq import ZmqSink, ZmqSource


def open_source(address: Address, keys: Keys | None = None) -> Source:
    if address.kind == "file":
        raise UserError(
            f"{address} is a file, not a live stream. Clean it with `rtdssp clean`, "
            "or make it a stream with `rtdssp replay`."
        )
    return LslSource(address.target) if address.kind == "lsl" else ZmqSource(address.target, keys)


def open_sink(address: Address, keys: Keys | None = None) -> Sink:
    if address.kind == "file":
        raise UserError(f"{address} is a file, not a live stream. Use lsl://NAME or tcp://127.0.0.1:PORT.")
    return LslSink(address.target) if address.kind == "lsl" else ZmqSink(address.target, keys)


@contextmanager
def whole_file(path: Path, overwrite: bool = False) -> Iterator[Sink]:
    """Yield a sink whose file appears, or replaces the old one, only if the block ends without an error."""
    # An XDF sink writes in place, as a live recording must. A FIF sink stages its file itself.
    with staged(path, overwrite) if _is_xdf(path) else writing(path) as place:
        sink = open_file_sink(place or path, overwrite)
        try:
            yield sink
            sink.close()
        except BaseException:
            sink.abort()
            raise


def open_file_sink(path: Path, overwrite: bool = False) -> Sink:
    if _is_xdf(path):
        return XdfSink(path, overwrite)
    if path.name.endswith((".fif", ".fif.gz")):
        return FifSink(path, overwrite)
    raise UserError(f"cannot tell which format to write to {path}. End its name in .fif, .fif.gz or .xdf.")


def _is_xdf(path: Path) -> bool:
    return path.name.lower().endswith(".xdf")

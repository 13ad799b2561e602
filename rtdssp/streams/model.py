"""What flows from a source to a sink, and the interfaces of both."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from rtdssp.streams.limits import check_shape

DTYPES = ("int8", "int16", "int32", "int64", "float32", "float64")


@dataclass(frozen=True)
class Channel:
    """One channel. ``type`` and ``unit`` are kept as the source spelled them."""

    name: str
    type: str = ""
    unit: str = ""
    kind: int | None = None  # MNE's channel kind
    coil_type: int | None = None  # MNE's coil number
    loc: tuple[float, ...] | None = None  # MNE's twelve numbers, in metres, in the device frame
    bad: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class StreamInfo:
    """The description of a regularly sampled stream. Two are equal when one may continue the other."""

    name: str
    sfreq: float
    channels: tuple[Channel, ...]
    dtype: str = "float32"
    #: The source holds its first sample until someone subscribes, as a replay does.
    waits: bool = field(default=False, compare=False)
    #: How the samples were cleaned, as JSON; empty for raw data. Written to files only.
    history: str = field(default="", compare=False)
    #: The source's ``mne.Info``, if it has one, with an entry in ``chs`` for each channel. Never changed.
    measurement: Any = field(default=None, compare=False, repr=False)
    #: The number of a file's first sample, for a FIF output to keep.
    first_samp: int = field(default=0, compare=False)
    #: How a FIF file stored its samples, for a FIF output to keep.
    is_double: bool = field(default=False, compare=False)
    buffer_seconds: float = field(default=1.0, compare=False)
    #: A scanner's own header, as the chunks of a FieldTrip buffer by kind, for a buffer output to pass on.
    chunks: Mapping[int, bytes] = field(default_factory=dict, compare=False, repr=False)
    #: What of ``measurement`` takes part in equality.
    conditions: tuple[object, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_shape(self.name, len(self.channels), self.sfreq)
        object.__setattr__(self, "conditions", _conditions(self.measurement))

    @property
    def names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    def __str__(self) -> str:
        return f'"{self.name}" ({len(self.channels)} channels at {self.sfreq:g} Hz)'


def _conditions(measurement: Any) -> tuple[object, ...]:
    """Return what must not change within a recording: the head, its position and the applied projectors."""
    if measurement is None:
        return ()
    head = measurement["dev_head_t"]
    placed = head is not None and not np.array_equal(head["trans"], np.eye(4))
    matrices = [head["trans"]] if placed else []
    matrices += [[point["r"] for point in measurement["dig"]]] if measurement["dig"] else []
    matrices += [proj["data"]["data"] for proj in measurement["projs"] if proj["active"]]
    with np.errstate(over="ignore"):
        return tuple(np.asarray(matrix, np.float32).tobytes() for matrix in matrices)  # as FIF stores them


@dataclass(frozen=True)
class Marker:
    """An event or annotation, on the same clock as the samples."""

    time: float
    text: str
    duration: float = 0.0


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples and the markers that came with them. It may hold markers alone.

    Threads share blocks, so nobody writes to their arrays.
    """

    data: np.ndarray  # (n_channels, n_times); the transpose of a C-contiguous array is never copied
    times: np.ndarray  # (n_times,) acquisition times on this host's clock
    markers: tuple[Marker, ...] = ()
    #: None if the block continues the last one. Otherwise the samples missing before it (0 if unknown).
    gap: int | None = None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def nbytes(self) -> int:
        """What the block costs in a queue. Its Python objects outweigh a single sample."""
        return self.data.nbytes + sum(len(marker.text) for marker in self.markers) + 600

    @classmethod
    def of_markers(cls, info: StreamInfo, markers: Sequence[Marker]) -> "Block":
        return cls(np.empty((len(info.channels), 0), info.dtype), np.empty(0), tuple(markers))

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        """Concatenate blocks of which only the first may follow a gap."""
        if len(blocks) == 1:
            return blocks[0]
        return cls(
            np.concatenate([block.data.T for block in blocks]).T,
            np.concatenate([block.times for block in blocks]),
            tuple(marker for block in blocks for marker in block.markers),
            blocks[0].gap,
        )

    def split(self, starts: Sequence[int]) -> list["Block"]:
        """Cut before each sample in ``starts``. The first piece keeps the markers and the gap."""
        edges = [0, *starts, len(self)]
        pieces = [Block(self.data[:, a:b], self.times[a:b]) for a, b in pairwise(edges)]
        return [replace(pieces[0], markers=self.markers, gap=self.gap), *pieces[1:]]


@dataclass(frozen=True)
class End:
    """The source has gone. It may come back, with a new ``StreamInfo``."""

    reason: str


Event = StreamInfo | Block | End


class Source(Protocol):
    """Where samples come from. A live source reconnects by itself and never runs out."""

    @property
    def n_malformed(self) -> int:
        """Messages dropped so far."""

    def events(self) -> Generator[Event | None, None, None]:
        """Yield a ``StreamInfo``, its blocks and an ``End``, any number of times, and None while idle.

        The source subscribes only when asked for the event after a ``StreamInfo``, so the caller can
        get ready first.
        """


class Sink:
    """Where samples go. The constructor claims the address, so that a mistake shows at once."""

    #: Where the open stream goes, if a sink of files has had to begin another than the one that it was given.
    later_file: Path | None = None

    def open(self, info: StreamInfo) -> None:
        """Begin a stream. A second call ends the first stream and begins a distinct one."""
        raise NotImplementedError

    def write(self, block: Block) -> None:
        raise NotImplementedError

    def amend(self, history: str) -> None:
        """Replace the open stream's ``history`` with one that also holds what is known only at its end."""

    def tick(self) -> None:
        """Do housekeeping. Called several times a second, whether or not samples flow."""

    def has_subscriber(self) -> bool:
        return True

    def end(self) -> None:
        """Tell subscribers that the source has gone. More blocks may follow if it returns."""

    def close(self) -> None:
        raise NotImplementedError

    def abort(self) -> None:
        """Close after a failure, leaving nothing that could pass for a complete result."""
        self.close()


class Recording(Protocol):
    """A file's samples, read lazily."""

    info: StreamInfo
    n_times: int

    def blocks(self) -> Iterator[Block]:
        """Yield all samples and markers from the start, in blocks of at most a few megabytes."""

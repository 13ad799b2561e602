"""What passes between the service and the monitor's process, which it started and so trusts.

Nothing here imports a filter, which would take the monitor seconds.
"""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.geometry.model import ForwardModel
from rtdssp.service.processor import Command
from rtdssp.service.status import Status
from rtdssp.streams.model import StreamInfo


@dataclass(frozen=True, eq=False)
class Setup:
    """A new stream. It comes before its samples."""

    info: StreamInfo
    model: ForwardModel


@dataclass(frozen=True, eq=False)
class Samples:
    """One block, with all of the stream's channels."""

    raw: np.ndarray
    cleaned: np.ndarray
    gap: int | None  # as in ``Block``, with what the monitor itself missed
    time: float  # of its publication


@dataclass(frozen=True, eq=False)
class Removal:
    """What the filter removes, and why."""

    cosines: FloatArray
    threshold: float | None
    patterns: FloatArray  # (n_channels, rank), in the stream's units


@dataclass(frozen=True, eq=False)
class Heartbeat:
    status: Status  # without its stream and its averages, which are large and seldom change
    time: float


@dataclass(frozen=True, eq=False)
class Evoked:
    """What is shown of an ``Average``."""

    name: str
    times: FloatArray
    raw: FloatArray
    cleaned: FloatArray
    n_accepted: int
    n_rejected: int
    snr: float
    snr_history: tuple[tuple[int, float], ...]
    matrix: FloatArray
    cosines: FloatArray
    rank: int


@dataclass(frozen=True, eq=False)
class Averages:
    conditions: tuple[Evoked, ...]


@dataclass(frozen=True)
class Order:
    number: int
    command: Command


@dataclass(frozen=True)
class Outcome:
    number: int
    refusal: str  # empty if the order was carried out


News = Setup | Samples | Removal | Heartbeat | Averages


def send(pipe: IO[bytes], message: object) -> None:
    # Protocol 5 hands a large array to the pipe as it lies, and the write releases the GIL.
    pickle.dump(message, pipe, protocol=5)


def received(pipe: IO[bytes]) -> Iterator[Any]:
    """Yield messages until the other process has gone."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)

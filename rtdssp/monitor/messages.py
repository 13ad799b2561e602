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
from rtdssp.service.warning_log import LoggedWarning
from rtdssp.streams.model import Marker, StreamInfo


@dataclass(frozen=True, eq=False)
class Setup:
    """A new stream. It comes before its samples."""

    info: StreamInfo
    model: ForwardModel


@dataclass(frozen=True, eq=False)
class Samples:
    """One block, with all of the stream's channels. It may hold markers alone."""

    raw: np.ndarray
    cleaned: np.ndarray
    gap: int | None  # as in ``Block``, with what the monitor itself missed
    time: float  # of its publication
    start: float  # the timestamp of its first sample
    markers: tuple[Marker, ...]


@dataclass(frozen=True, eq=False)
class Heartbeat:
    status: Status  # without its stream and its averages, which are large and seldom change
    time: float
    can_record: bool


@dataclass(frozen=True)
class Warnings:
    entries: tuple[LoggedWarning, ...]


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
    kept: float = 1.0


@dataclass(frozen=True, eq=False)
class Averages:
    conditions: tuple[Evoked, ...]


@dataclass(frozen=True)
class Acknowledgement:
    """The operator has seen the warnings with these numbers, and those between."""

    first: int
    last: int


@dataclass(frozen=True)
class Order:
    number: int
    command: Command | Acknowledgement


@dataclass(frozen=True)
class Outcome:
    number: int
    refusal: str  # empty if the order was carried out
    done: str = ""  # what there is to say if it was, such as the file that it wrote


News = Setup | Samples | Heartbeat | Warnings | Averages


def send(pipe: IO[bytes], message: object) -> None:
    # Protocol 5 hands a large array to the pipe as it lies, and the write releases the GIL.
    pickle.dump(message, pipe, protocol=5)


def received(pipe: IO[bytes]) -> Iterator[Any]:
    """Yield messages until the other process has gone."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)

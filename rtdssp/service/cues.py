"""What a recording's markers ask of its cleaning: the operator's actions, and stretches with no data."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtdssp.recordings.readers.joins import is_skip
from rtdssp.service.processor import Command
from rtdssp.streams.model import Block, Marker

# Saving is not repeated: it changes no sample, and the live run has written those files.
_ACTIONS = ("bypass-on", "bypass-off", "freeze", "resume", "reset", "reset-average", "mark-bad", "mark-good")
_BAD = re.compile(r"bad(?![^_ ])(?!_rtdssp/)", re.IGNORECASE)  # our own say only that it was not cleaned


def command_of(marker: Marker) -> Command | None:
    """Return the action that the service announced with this marker, if it is one to repeat."""
    owner, _, text = marker.text.partition("/")
    action, _, channel = text.partition(" ")
    return Command(action, channel) if owner == "rtdssp" and action in _ACTIONS else None


class Piece(NamedTuple):
    commands: list[Command]  # to obey first
    block: Block
    is_skip: bool  # its values are no fields, and pass as they are
    adapt: bool  # false under an annotation that calls it bad
    ends_interval: bool


class Cues:
    """Cuts a recording's blocks wherever a marker changes how the next sample is treated.

    They are also cut after every ``interval``, in seconds.
    """

    def __init__(self, sfreq: float, interval: float = 1e9) -> None:
        self._half_period, self._interval = 0.5 / sfreq, max(round(interval * sfreq), 1)
        #: A command, or the changes in the numbers of skips and of bad spans that cover the next sample.
        self._waiting: list[tuple[float, Command | tuple[int, int]]] = []
        self._n_skips = self._n_bad = self._n_times = 0
        self._last_time = -np.inf

    def cut(self, block: Block) -> Iterator[Piece]:
        overdue = []
        if len(block):
            if block.gap is not None and block.times[0] < self._last_time:  # their time may never come now
                overdue = self.remaining()
            self._last_time = float(block.times[-1])
        self._read(block.markers)
        commands, rest = overdue, block
        while self._waiting and (due := rest.times >= self._waiting[0][0] - self._half_period).any():
            if position := int(due.argmax()):
                piece, rest = rest.split([position])
                yield from self._pieces(commands, piece)
                commands = []
            if isinstance(cue := self._waiting.pop(0)[1], Command):
                commands.append(cue)
            else:
                self._n_skips, self._n_bad = self._n_skips + cue[0], self._n_bad + cue[1]
        yield from self._pieces(commands, rest)

    def remaining(self) -> list[Command]:
        """Return the actions that came after the last sample so far."""
        waiting, self._waiting, self._n_skips, self._n_bad = self._waiting, [], 0, 0
        return [cue for _, cue in waiting if isinstance(cue, Command)]

    def _pieces(self, commands: list[Command], block: Block) -> Iterator[Piece]:
        for part in block.split(
            range(self._interval - self._n_times % self._interval, len(block), self._interval)
        ):
            self._n_times += len(part)
            ends = len(part) > 0 and not self._n_times % self._interval
            yield Piece(commands, part, self._n_skips > 0, not self._n_bad, ends)
            commands = []

    def _read(self, markers: tuple[Marker, ...]) -> None:
        for marker in markers:
            if command := command_of(marker):
                self._waiting.append((marker.time, command))
            elif marker.duration > 0 and ((skips := int(is_skip(marker))) or _BAD.match(marker.text)):
                self._waiting += [(marker.time, (skips, 1)), (marker.time + marker.duration, (-skips, -1))]
        self._waiting.sort(key=lambda cue: cue[0])

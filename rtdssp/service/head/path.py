"""The head's positions where they are known beforehand: from a ``.pos`` file, or from a first pass."""

from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.movement import STEP
from rtdssp.movement.poses import pose_of
from rtdssp.service.head.locator import Locator
from rtdssp.service.head.track import HeadTrack
from rtdssp.streams.model import Block, StreamInfo

_ROUNDING = 0.001  # seconds, in a file
_SOON = 1.0  # seconds from the first sample, within which the first position counts as the start's
_USUAL_PAUSE, _SILENCE = (
    1.5,
    3.0,
)  # seconds. MaxFilter and MNE fit every second, and write nothing if they fail.


class PathLocator(Locator):
    """``rows`` are as from ``read_positions``. Each holds until the next."""

    means = "the positions that were given"

    def __init__(self, rows: FloatArray, info: StreamInfo, track: HeadTrack) -> None:
        start, pauses = info.first_samp / info.sfreq, np.diff(rows[:, 0])
        if rows[0, 0] < start - _ROUNDING:
            raise UserError(
                f"the head positions begin at {rows[0, 0]:g} s, before the recording's first sample at "
                f"{start:g} s. Give this recording's own positions, with times that include raw.first_time."
            )
        self._rows, self._track, self._sfreq, self._n_added = rows, track, info.sfreq, 0
        self._times = np.append(start if rows[0, 0] < start + _SOON else rows[0, 0], rows[1:, 0])
        self._patience = _SILENCE if len(pauses) > 2 and np.median(pauses) < _USUAL_PAUSE else np.inf

    @classmethod
    def found_by(
        cls, locator: Locator, found: HeadTrack, blocks: Iterable[Block], info: StreamInfo, track: HeadTrack
    ) -> Self | None:
        """Read a whole recording with a ``locator`` that writes to ``found``. None if it finds no head."""
        n_times, n_step, losses = info.first_samp, max(round(STEP * info.sfreq), 1), []
        for block in blocks:
            for piece in block.split(range(n_step, len(block), n_step)):
                was_known = found.pose is not None
                locator.take_in(piece, n_times / info.sfreq)
                n_times += len(piece)
                if was_known and found.pose is None:
                    losses.append((len(found), n_times / info.sfreq))
        if not len(rows := found.positions()):
            return None
        for place, time in reversed(losses):
            rows = np.insert(rows, place, [min([time, *rows[place : place + 1, 0]]), *[np.nan] * 9], axis=0)
        path = cls(rows, info, track)
        path.means, path._patience = locator.means, np.inf
        return path

    def take_in(self, block: Block, time: float) -> None:
        stop = int(np.searchsorted(self._times, time + len(block) / self._sfreq))
        for row in self._rows[self._n_added : stop]:
            if np.isfinite(row[1]):
                self._track.add(row[0], pose_of(row), row[7], row[8])
        self._n_added = stop
        if self.pose_at(time + (len(block) - 1) / self._sfreq) is None:
            self._track.lose()

    def poses(self) -> Iterator[FloatArray]:
        return (pose_of(row) for row in self._rows if np.isfinite(row[1]))

    def pose_at(self, time: float) -> FloatArray | None:
        latest = int(np.searchsorted(self._times, time, side="right")) - 1
        if latest < 0 or np.isnan(self._rows[latest, 1]) or time - self._times[latest] > self._patience:
            return None
        return pose_of(self._rows[latest])

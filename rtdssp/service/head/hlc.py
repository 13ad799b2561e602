"""The head's position from CTF's HLC channels, in which the acquisition writes where it finds three coils."""

import math

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.movement.poses import MOST_ERROR
from rtdssp.service.head.locator import Locator
from rtdssp.service.head.track import SPACING, HeadTrack
from rtdssp.streams.head_coils import DEWAR_TO_DEVICE, fiducials, fit_a_head, rigid_fit
from rtdssp.streams.model import Block, StreamInfo
from rtdssp.streams.units import to_si


class HlcLocator(Locator):
    means = "its HLC channels"

    def __init__(self, info: StreamInfo, rows: list[int], track: HeadTrack) -> None:
        self._rows, self._track, self._sfreq = rows, track, info.sfreq
        self._to_si = to_si(info.channels[row].unit for row in rows)
        self._fiducials = fiducials(info.measurement)
        self._on_head: FloatArray | None = None
        self._held = np.full((len(rows), 1), np.inf)  # the values of the last fit
        self._due = -math.inf

    def take_in(self, block: Block, time: float) -> None:
        values, start = block.data[self._rows], 0
        # The channels hold their values between fits. Filtered ones change with every sample.
        while True:
            start = max(start, math.ceil(max(0.0, self._due - time) * self._sfreq))
            changed = np.flatnonzero((values[:, start:] != self._held).any(axis=0))
            if not len(changed):
                return
            start += int(changed[0])
            self._held = values[:, start : start + 1]
            moment = time + start / self._sfreq
            self._locate(moment, (self._held[:, 0] * self._to_si).reshape(3, 3))
            self._due = moment + 2 * SPACING

    def _locate(self, time: float, in_dewar: FloatArray) -> None:
        if not fit_a_head(in_dewar):
            return self._track.lose()
        coils = in_dewar @ DEWAR_TO_DEVICE[:3, :3].T + DEWAR_TO_DEVICE[:3, 3]
        if self._on_head is None:
            known = self._fiducials
            agree = known is not None and fit_a_head(known) and rigid_fit(coils, known)[1].max() < MOST_ERROR
            self._on_head = known if known is not None and agree else _in_own_frame(coils)
        transform, errors = rigid_fit(coils, self._on_head)
        if errors.max() > MOST_ERROR:  # a coil has come off
            return self._track.lose()
        spread = np.square(self._on_head - self._on_head.mean(axis=0)).sum()
        self._track.add(time, transform, 1 - errors @ errors / spread, errors.mean())


def _in_own_frame(coils: FloatArray) -> FloatArray:
    """Return the coils in MNE's head frame: x runs through the ears, and y through the nasion."""
    nasion, left, right = coils
    x = (right - left) / np.linalg.norm(right - left)
    origin = left + (nasion - left) @ x * x
    y = (nasion - origin) / np.linalg.norm(nasion - origin)
    return (coils - origin) @ np.array([x, y, np.cross(x, y)]).T

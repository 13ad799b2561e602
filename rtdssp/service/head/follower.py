"""Keeping the filter's source space where the head is, so that a brain that has moved is no interference."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.model import leadfield_after, parse_source_space
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.source_space import SourceSpace
from rtdssp.movement.poses import distance, pose_in
from rtdssp.service.processors.filter import Filter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.streams.placed import with_pose

log = logging.getLogger(__name__)

_FAR = 0.006  # metres. The source space's rim allows for more.
_BUILDING = 2.0  # seconds that a new lead field is given, of which it needs some tenths


def is_done(work: Future[Any], patience: float | None) -> bool:
    return bool(wait([work], patience).done)


class Follower:
    """The lead field is built in another thread, and takes effect at a time fixed in advance.

    The source points keep their order, so the maps of the signal kept hold throughout.
    """

    def __init__(
        self, rows: SensorRows, filter: Filter, array: Sensors, space: SourceSpace, seat: FloatArray
    ) -> None:
        self._rows, self._filter, self._array, self._space = rows, filter, array, space
        self._first_seat, self._seat, self._due = seat, seat, 0.0
        self._thread = ThreadPoolExecutor(1, "source space")
        self._building: Future[Callable[[], None]] | None = None

    @classmethod
    def of(cls, rows: SensorRows, filter: Filter, array: Sensors | None, space: str | None) -> Self | None:
        """Only the template brain and a subject's skull belong to the head. Other spaces are the device's."""
        text, seat = (space or "bem:").strip().lower(), pose_in(rows.info.measurement)
        if (
            array is None
            or seat is None
            or not (text.startswith("bem:") or text.endswith((".fif", ".fif.gz")))
        ):
            return None
        brain = parse_source_space(space, array, rows.info.measurement)
        return cls(rows, filter, array, brain, seat) if brain.is_placed and brain.origin is not None else None

    def step(self, seconds: float, pose: FloatArray | None, patience: float | None) -> None:
        """Call it between samples. A lead field that is later than ``patience`` is taken once it is ready."""
        if self._building and seconds >= self._due:
            if is_done(self._building, patience if self._due else 0):
                self._building.result()()
                self._building = None
            self._due = 0.0
        if not self._building and self._has_left(pose):
            self._building, self._due = self._thread.submit(self._build, pose), seconds + _BUILDING

    def step_at_once(self, seconds: float, pose: FloatArray | None) -> None:
        """For ``--offline``, where the samples can wait."""
        if seconds >= self._due and self._has_left(pose):
            self._build(pose)()
            self._due = seconds + _BUILDING

    def _has_left(self, pose: FloatArray | None) -> bool:
        return pose is not None and distance(pose, self._seat) > _FAR

    def _build(self, pose: Any) -> Callable[[], None]:
        rows, self._seat = self._rows, pose
        move, measurement = np.linalg.solve(pose, self._first_seat), with_pose(rows.info, pose).measurement
        try:
            leadfield = leadfield_after(move, rows.model, self._array, self._space, measurement)
        except UserError as error:
            log.warning("the source space stays where it was: %s", error)
            return lambda: None
        return self._filter.moved(leadfield / rows.to_si[:, None])

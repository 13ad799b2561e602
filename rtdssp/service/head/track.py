"""The head's positions over one stream, and how far each is from the first."""

import threading
from array import array

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.movement import poses

SPACING = 0.005  # seconds; MNE wants times to differ, and its file keeps milliseconds
_MOST_POSITIONS = 1_000_000  # a day of CTF's ten a second. Beyond that, every other one so far is dropped.
_WIDTH = 11  # a position and its distance


class HeadTrack:
    """Written by one thread and read by any.

    A position is a row of MNE's ``.pos`` format: the time in seconds, the quaternion (3) and translation (3)
    from the device frame to the head frame, the goodness of fit, its error in metres, and the speed in m/s.
    """

    def __init__(self) -> None:
        #: Metres by which the landmark that has moved most is from its first place; None while not known.
        self.distance: float | None = None
        #: The first transform from the device's frame to the head's, and the present one if it is known.
        self.first: FloatArray | None = None
        self.pose: FloatArray | None = None
        self._values = array("d")
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._values) // _WIDTH

    def add(self, time: float, device_to_head: FloatArray, goodness: float = 1.0, error: float = 0.0) -> None:
        """Note where the head is, as a 4 by 4 transform."""
        from scipy.spatial.transform import Rotation

        rotation, shift = device_to_head[:3, :3], device_to_head[:3, 3]
        if self.first is None:
            self.first = device_to_head
        self.pose = device_to_head
        self.distance = distance = poses.distance(device_to_head, self.first)
        speed = 0.0
        if last := self._values[-_WIDTH:]:
            if time - last[0] < SPACING:
                return
            speed = float(np.linalg.norm(shift - last[4:7])) / (time - last[0])
        quaternion = Rotation.from_matrix(rotation).as_quat(canonical=True)[:3]
        with self._lock:
            if len(self) >= _MOST_POSITIONS:
                self._values = array("d", np.array(self._values).reshape(-1, _WIDTH)[::2].tobytes())
            self._values.extend((time, *quaternion, *shift, goodness, error, speed, distance))

    def lose(self) -> None:
        """Note that the head cannot be found now."""
        self.distance = self.pose = None

    def positions(self) -> FloatArray:
        """Return every position so far, (n, 10)."""
        return self._table()[:, :-1]

    def distances(self) -> tuple[FloatArray, FloatArray]:
        """Return the time of every position so far, and its ``distance``."""
        table = self._table()
        return table[:, 0], table[:, -1]

    def _table(self) -> FloatArray:
        with self._lock:
            return np.array(self._values).reshape(-1, _WIDTH)

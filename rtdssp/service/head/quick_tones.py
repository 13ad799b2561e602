"""The head's position from its HPI tones, twenty times a second and soon enough to compensate by."""

from collections.abc import Collection, Sequence
from itertools import permutations

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.sensors import Sensors
from rtdssp.movement import STEP
from rtdssp.movement.coils import CoilFit
from rtdssp.movement.mapping import projector_of
from rtdssp.movement.poses import MOST_ERROR, pose_in
from rtdssp.service.head.locator import Locator
from rtdssp.service.head.track import HeadTrack
from rtdssp.streams.head_coils import rigid_fit
from rtdssp.streams.model import Block, StreamInfo
from rtdssp.streams.units import to_si

_HPI, _HEAD_FRAME = 2, 4  # FIF's numbers
_MOST_COILS = 6  # every order of them is tried
_UPRIGHT = 0.002  # metres of misfit that weigh like a turn by 40°: coils placed evenly also fit back to front


class QuickToneLocator(Locator):
    """It needs the digitised coils, in any order, but no earlier fit. Times are of a window's middle."""

    means = "its HPI tones"

    def __init__(
        self, info: StreamInfo, frequencies: Sequence[float], bads: Collection[int], track: HeadTrack
    ) -> None:
        whole = info.measurement
        points = (whole["dig"] or ()) if whole else ()
        coils = [p["r"] for p in points if (p["kind"], p["coord_frame"]) == (_HPI, _HEAD_FRAME)]
        if not 3 <= len(coils) <= _MOST_COILS or not np.isfinite(coils).all():
            raise UserError(
                f"the data has {len(coils)} digitised head coils, and its tones place a head only with 3 to "
                f"{_MOST_COILS}. Load the digitisation before the acquisition starts, or give --head-pos."
            )
        if max(frequencies) > (highest := min(whole["lowpass"], info.sfreq / 2)):
            raise UserError(
                f"the HPI tone at {max(frequencies):g} Hz is above the data's {highest:g} Hz. Check "
                "--hpi-freqs, or fit the positions before filtering and give them with --head-pos."
            )
        sensors = Sensors.from_info(whole)
        self._rows = [whole["ch_names"].index(name) for name in sensors.names]
        self._good = ~np.isin(self._rows, list(bads))
        self._to_si = to_si(info.channels[row].unit for row in self._rows)[:, None]
        projector = projector_of(sensors.names, whole)
        self._fit = CoilFit(sensors, frequencies, whole["line_freq"], info.sfreq, projector)
        self._digitised, self._expected = np.array(coils, float), pose_in(whole)
        self._on_head = np.full((len(frequencies), 3), np.nan)
        self._track, self._sfreq, self._n_step = track, info.sfreq, max(round(STEP * info.sfreq), 1)
        self._held, self._n_times = np.empty((len(self._rows), 0)), 0

    def take_in(self, block: Block, time: float) -> None:
        length, n_held = self._fit.n_window, self._held.shape[1]
        samples = np.hstack([self._held, block.data[self._rows] * self._to_si])
        for end in range(self._n_step - self._n_times % self._n_step, len(block) + 1, self._n_step):
            if n_held + end >= length:
                window = np.ascontiguousarray(samples[:, n_held + end - length : n_held + end])
                self._locate(time + (end - length / 2) / self._sfreq, *self._fit.fit(window, self._good))
        self._held, self._n_times = samples[:, -length:], self._n_times + len(block)

    def _locate(self, time: float, places: FloatArray, goodness: FloatArray) -> None:
        is_found = np.isfinite(places[:, 0])
        targets = self._on_head if len(self._track) else self._matched(places, np.flatnonzero(is_found))
        used = np.flatnonzero(is_found & np.isfinite(targets[:, 0]))
        while len(used) >= 3:
            pose, errors = rigid_fit(places[used], targets[used])
            if errors.max() < MOST_ERROR:
                # Each coil keeps the place at which it is first seen. With the digitiser's errors, the head
                # would seem to jump whenever a coil dropped out.
                is_new = is_found & np.isnan(self._on_head[:, 0])
                self._on_head[is_new] = places[is_new] @ pose[:3, :3].T + pose[:3, 3]
                return self._track.add(time, pose, goodness[used].mean(), errors.mean())
            used = np.delete(used, errors.argmax())  # it has come off
        self._track.lose()

    def _matched(self, places: FloatArray, found: np.ndarray) -> FloatArray:
        """Return the digitised point of each coil that is found."""
        expected = np.eye(4) if self._expected is None else self._expected

        def misfit(order: tuple[int, ...]) -> float:
            pose, errors = rigid_fit(places[found], self._digitised[list(order)])
            return errors.mean() + _UPRIGHT * float(np.linalg.norm((pose - expected)[:3, :3]))

        targets, found = np.full_like(places, np.nan), found[: len(self._digitised)]
        if len(found) >= 3:
            order = min(permutations(range(len(self._digitised)), len(found)), key=misfit)
            targets[found] = self._digitised[list(order)]
        return targets

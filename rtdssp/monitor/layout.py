"""How a stream's channels are shown: their kinds and units, and sensors and sources on a flat map."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rtdssp.arrays import BoolArray, FloatArray, IntArray
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.source_space import fit_plane, fit_sphere
from rtdssp.monitor.messages import Setup
from rtdssp.monitor.regions import regions
from rtdssp.streams.model import Channel
from rtdssp.streams.sensors import is_meg
from rtdssp.streams.units import SHOWN_UNITS, si_factor, to_si

# Many streams give no types, and CTF systems call every electrode EEG.
_BY_NAME = {"ecg": "E[CK]G", "eog": "[HV]?EOG", "stim": r"STI[ _]?\d|STIM|UPPT|TRIG|Status"}
_ELECTRODES = ("ecg", "eog", "emg", "eeg")
_SUMS = ("STI014", "STI101", "UPPT001")  # trigger channels that hold all the lines of their system
_MOST_OF_A_KIND = 2


class Layout:
    def __init__(self, setup: Setup) -> None:
        self.info, self.model = setup.info, setup.model
        sensors, channels = self.model.sensors, [self.info.channels[pick] for pick in self.model.picks]
        kinds = (
            sensors.types if sensors else ["grad" if c.type.lower() == "grad" else "mag" for c in channels]
        )
        self.to_si = to_si(channel.unit for channel in channels)
        shown = [
            SHOWN_UNITS[kind] if si_factor(channel.unit) else (channel.unit or "units", 1.0)
            for kind, channel in zip(kinds, channels, strict=True)
        ]
        self.units = [unit for unit, _ in shown]
        #: From the stream's units to those.
        self.factors = self.to_si * [factor for _, factor in shown]
        #: Spectra, maps and averages show one kind of sensor: magnetometers, if there are any.
        self.main = np.flatnonzero(np.array(kinds) == ("mag" if "mag" in kinds else "grad"))
        self._centre = sphere[0] if sensors and (sphere := fit_sphere(sensors)) else None
        #: Rows: to the right on the map, up on it, and towards the viewer.
        self.axes = _axes(sensors, self._centre) if sensors else np.eye(3)
        self.is_helmet = self._centre is not None

        rest = np.setdiff1d(np.arange(len(self.info.channels)), self.model.picks)
        self._other_channels = [self.info.channels[k] for k in rest]
        self._others = [_described(channel) for channel in self._other_channels]
        #: The stream's channel in each row of the traces: the cleaned sensors, and then all the others.
        self.rows = np.concatenate([self.model.picks, rest])
        self.row_factors = np.append(self.factors, [other.factor for other in self._others])
        self.is_trigger = np.array([False] * len(channels) + [other.kind == "stim" for other in self._others])

    def good(self, bads: Collection[str]) -> BoolArray:
        return np.array([name not in bads for name in self.model.names])

    def description(self) -> dict[str, object]:
        names, places = [channel.name for channel in self._other_channels], self._places()
        beside = _shown_at_first(names, [other.kind for other in self._others])
        return {
            "name": self.info.name,
            "sfreq": self.info.sfreq,
            "channels": self.model.names,
            "units": self.units,
            "main": self.main.tolist(),
            "mapped": self._mapped().tolist(),
            "helmet": self.is_helmet,
            "places": places,
            "regions": list(self.regions().items()),
            "others": [
                {"name": channel.name, "kind": other.kind, "unit": other.unit, "bad": channel.bad}
                for channel, other in zip(self._other_channels, self._others, strict=True)
            ],
            "beside": [len(self.factors) + k for k in beside],
        }

    def regions(self) -> dict[str, list[int]]:
        return regions(self.model.names, self._places(), self.is_helmet)

    def source_cells(self, points: FloatArray, axes: tuple[int, int] = (0, 1)) -> tuple[IntArray, FloatArray]:
        """Return each voxel's cell, and the cells' places. Voxels behind each other share one."""
        flat = points @ self.axes[list(axes)].T
        grid = np.round((flat - flat.min(axis=0)) / spacing_of(points))
        cells = np.unique(grid, axis=0, return_inverse=True)[1].ravel()
        return cells, np.array([np.bincount(cells, axis) / np.bincount(cells) for axis in flat.T])

    def _mapped(self) -> IntArray:
        """Return which of ``main`` a map shows: of vector sensors, the component that faces outwards."""
        sensors, every = self.model.sensors, np.arange(len(self.main))
        if sensors is None:
            return every
        outwards = self.axes[2] if self._centre is None else sensors.positions[self.main] - self._centre
        facing = np.abs((sensors.orientations[self.main] * outwards).sum(axis=1))
        chosen = every[facing > 0.5 * np.linalg.norm(outwards, axis=-1)]
        return chosen if len(chosen) >= len(every) / 4 else every

    def _places(self) -> FloatArray | None:
        if self.model.sensors is None:
            return None
        if self._centre is None:
            return self.axes[:2] @ self.model.sensors.positions.T
        x, y, z = self.axes @ (self.model.sensors.positions - self._centre).T
        polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        return polar * np.array([np.cos(azimuth), np.sin(azimuth)])


def spacing_of(points: FloatArray) -> float:
    """Return the usual distance between neighbouring source points, or a centimetre if they have none."""
    spacing = float(np.median(KDTree(points).query(points, 2)[0][:, 1]))
    return spacing if 0 < spacing < np.inf else 0.01


def _axes(sensors: Sensors, centre: FloatArray | None) -> FloatArray:
    """Look at the array from outside, with the device's x axis to the right where that is possible."""
    if centre is None:
        _, normal = fit_plane(sensors)
    else:
        # A helmet reaches further down at the back, so its own axis is nearer "up" than its middle is.
        middle = sensors.positions.mean(axis=0) - centre
        axis = np.abs(middle).argmax()
        normal = np.copysign(np.eye(3)[axis], middle[axis])
    right = np.eye(3)[int(abs(normal[0]) > 0.9)]
    right = right - (right @ normal) * normal
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(normal, right), normal])


class Other(NamedTuple):
    """A channel that is not cleaned."""

    kind: str  # "meg" for a sensor that is not cleaned, "stim", "ecg", "eog", or what the stream says
    unit: str
    factor: float


def _described(channel: Channel) -> Other:
    kind, si = channel.type.lower(), si_factor(channel.unit)
    if is_meg(channel):
        unit, factor = SHOWN_UNITS["grad" if kind == "grad" else "mag"]
        return Other("meg", unit, factor * si) if si else Other("meg", channel.unit or "units", 1.0)
    if kind not in _BY_NAME:
        kind = next((k for k, start in _BY_NAME.items() if re.match(start, channel.name, re.I)), kind)
    if si and kind in _ELECTRODES:
        return Other(kind, "µV", 1e6 * si)
    if si and kind == "ref_meg":
        return Other(kind, "fT", 1e15 * si)
    return Other(kind, "", 1.0)


def _shown_at_first(names: list[str], kinds: list[str]) -> list[int]:
    """Return which go beside the sensors until the operator chooses: ECG, EOG and the main trigger."""
    found = {kind: [k for k, other in enumerate(kinds) if other == kind] for kind in _BY_NAME}
    found["stim"] = [k for k in found["stim"] if names[k].replace(" ", "").startswith(_SUMS)] or found["stim"]
    return [k for group in found.values() for k in group[:_MOST_OF_A_KIND]]

"""A simulated head in a helmet, and its brain's activity."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.fields import sarvas
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.source_space import fit_sphere
from rtdssp.simulate.waveforms import band_noise, pink_noise, spike_wave

_GRADIOMETER_BASE = 0.0168


@dataclass(frozen=True, eq=False)
class Head:
    sensors: Sensors
    centre: FloatArray
    radius: float  # of the cortex

    @classmethod
    def inside(cls, sensors: Sensors, shift: ArrayLike = (0, 0, 0)) -> Self:
        """Seat a head in the helmet, ``shift`` metres from where the filter assumes it."""
        sphere = fit_sphere(sensors)
        if sphere is None:
            raise UserError("a simulated head needs a helmet-shaped array.")
        return cls(sensors, sphere[0] + np.asarray(shift), min(0.075, sphere[1] - 0.025))

    @property
    def to_tesla(self) -> FloatArray:
        return to_tesla(self.sensors)

    def rms(self, data: FloatArray) -> float:
        """Return the size of the fluctuations over all channels, in tesla."""
        return float(np.sqrt((data * self.to_tesla).var(axis=1).mean()))

    def cortex(self, rng: Generator, count: int) -> FloatArray:
        """Return random places in the upper shell of the brain, at least 2 cm from any sensor."""
        directions = random_directions(rng, 10 * count + 50)
        points = self.centre + directions * self.radius * rng.uniform(0.65, 1, (len(directions), 1))
        clear = KDTree(self.sensors.points).query(points)[0] > 0.02
        return points[clear & (directions[:, 2] > -0.25)][:count]

    def patterns(self, rng: Generator, points: FloatArray) -> FloatArray:
        """Return the fields (n_channels, n_points) of tangential unit dipoles."""
        moments = np.cross(points - self.centre, random_directions(rng, len(points)))
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        fields = sarvas(self.sensors, points, self.centre).reshape(-1, len(points), 3)
        return np.einsum("cpk,pk->cp", fields, moments)

    def background(self, rng: Generator, times: FloatArray) -> FloatArray:
        """Return 1/f activity from 300 dipoles, and alpha from six, at 6 and 24 nAm each."""
        pink = self.patterns(rng, self.cortex(rng, 300)) @ pink_noise(rng, 300, times)
        alpha = self.patterns(rng, self.cortex(rng, 6)) @ band_noise(rng, 6, times, 10.0, 1.0)
        return 6e-9 * pink + 24e-9 * alpha

    def spikes(self, rng: Generator, times: FloatArray, moments: FloatArray, size: float) -> FloatArray:
        """Return a spike at each of ``moments``, from two foci, whose peak has an RMS of ``size`` tesla."""
        foci = self.patterns(rng, self.cortex(rng, 2))
        foci *= size / np.sqrt(((foci * self.to_tesla) ** 2).mean(axis=0))
        return foci[:, np.arange(len(moments)) % 2] @ spike_wave(times - moments[:, None])


def to_tesla(sensors: Sensors) -> FloatArray:
    """Return a column of the factors that make planar gradiometers comparable with magnetometers."""
    return np.where(np.array(sensors.types) == "grad", _GRADIOMETER_BASE, 1.0)[:, None]


def random_directions(rng: Generator, count: int) -> FloatArray:
    vectors = rng.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

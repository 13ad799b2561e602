"""A simulated recording, kept in its parts."""

from dataclasses import dataclass

from rtdssp.arrays import FloatArray, IntArray
from rtdssp.geometry.sensors import Sensors


@dataclass(frozen=True, eq=False)
class Scene:
    """Arrays are (n_channels, n_times), in tesla (tesla per metre for planar gradiometers)."""

    sensors: Sensors
    sfreq: float
    signal: FloatArray
    noise: FloatArray
    interference: FloatArray
    trigger: IntArray | None = None
    spikes: tuple[float, ...] = ()  # the times at which a reader has marked one
    head_origin: FloatArray | None = None  # of the head's frame, whose axes are the device's

    @property
    def truth(self) -> FloatArray:
        """What a perfect filter would return."""
        return self.signal + self.noise

    @property
    def data(self) -> FloatArray:
        return self.truth + self.interference

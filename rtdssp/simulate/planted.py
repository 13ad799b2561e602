"""Known sources and a moving magnet, planted in a real recording."""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import Head
from rtdssp.simulate.interference import implant
from rtdssp.simulate.scene import Scene

_FREQUENCIES = np.array([[7.3], [17.0], [23.7]])
_PEAK = 300e-15


def plant(recording: FloatArray, sensors: Sensors, sfreq: float, seed: int) -> Scene:
    """Add three rhythmic sources of 300 fT and an implant 100 times their size, to a recording as noise."""
    rng, head = np.random.default_rng(seed), Head.inside(sensors)
    times = np.arange(recording.shape[1]) / sfreq
    patterns = head.patterns(rng, head.cortex(rng, len(_FREQUENCIES)))
    patterns *= _PEAK / np.abs(patterns[np.array(sensors.types) == "mag"]).max(axis=0)
    signal = patterns @ np.sin(2 * np.pi * (_FREQUENCIES * times + rng.random(_FREQUENCIES.shape)))
    magnet = implant(head, rng, times)
    return Scene(sensors, sfreq, signal, recording, magnet * (100 * head.rms(signal) / head.rms(magnet)))

"""Whole-head MEG scenes: a brain, sensor noise and one kind of interference."""

from collections.abc import Sequence

import numpy as np

from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import Head, random_directions
from rtdssp.simulate.interference import INTERFERERS
from rtdssp.simulate.scene import Scene


def meg_scene(
    interferer: str | None,
    sensors: Sensors | None = None,
    *,
    sfreq: float = 600.0,
    seconds: float = 30.0,
    ratio: float = 100.0,
    noise_density: float = 5e-15,
    imperfect: bool = False,
    spikes: Sequence[float] = (),
    seed: int = 0,
) -> Scene:
    """Simulate a recording whose interference is ``ratio`` times the brain's signal, in RMS.

    ``noise_density`` is in T/√Hz. ``imperfect`` adds what no lead field knows of: gain errors of 1 %,
    noise that differs between sensors by 25 %, and a head 1 cm out of place. ``spikes`` are the times of
    epileptic spikes 20 times the background.
    """
    sensors = sensors or builtin_sensors("ctf275")
    rng = np.random.default_rng(seed)
    times = np.arange(max(round(seconds * sfreq), 2)) / sfreq
    head = Head.inside(sensors, 0.01 * imperfect * random_directions(rng, 1)[0])
    gains, noisiness = 1 + imperfect * rng.standard_normal((2, len(sensors.names), 1)) * [[[0.01]], [[0.25]]]
    signal = gains * head.background(rng, times)
    level = noise_density * np.sqrt(sfreq / 2) * np.exp(noisiness - 1) / head.to_tesla
    noise = level * rng.standard_normal(signal.shape)
    interference = np.zeros_like(signal)
    if interferer is not None:
        interference = gains * INTERFERERS[interferer](head, rng, times)
    if interference.any():
        interference *= ratio * head.rms(signal) / head.rms(interference)
    if len(spikes):
        signal += gains * head.spikes(rng, times, np.asarray(spikes), 20 * head.rms(signal))
    return Scene(sensors, sfreq, signal, noise, interference)

"""A patient with epilepsy, a vagus nerve stimulator and a metal crown."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import Head
from rtdssp.simulate.interference import dental
from rtdssp.simulate.meg import meg_scene
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.waveforms import spike_wave

#: In the head's frame. The centre of the conducting sphere is where MNE assumes it.
CENTRE, FOCUS = np.array([0, 0, 0.04]), np.array([-0.055, 0.015, 0.055])
_MOMENT = 300e-9
_TOOTH = 30.0  # times the brain's background, in RMS; the stimulator is 100 times it
_INTERVAL = 1.5  # seconds from spike to spike


def patient_scene(
    sensors: Sensors | None = None,
    *,
    sfreq: float = 600.0,
    seconds: float = 30.0,
    focus: ArrayLike = FOCUS,
    seed: int = 0,
) -> Scene:
    """Simulate spikes from one ``focus``, marked at their peaks."""
    sensors = sensors or builtin_sensors("neuromag306")
    scene = meg_scene("vns", sensors, sfreq=sfreq, seconds=seconds, seed=seed)
    head, rng = Head.inside(sensors), np.random.default_rng([seed, 2])
    times, origin = np.arange(scene.signal.shape[1]) / sfreq, head.centre - CENTRE
    peaks = np.arange(1.0, seconds - 0.7, _INTERVAL)
    peaks = np.round((peaks + rng.uniform(-0.2, 0.2, len(peaks))) * sfreq) / sfreq
    course = sum((spike_wave(times - peak) for peak in peaks), np.zeros_like(times))
    tooth = dental(head, rng, times)
    return replace(
        scene,
        signal=scene.signal + _MOMENT * head.patterns(rng, np.array([origin + focus])) * course,
        interference=scene.interference + tooth * _TOOTH * head.rms(scene.signal) / head.rms(tooth),
        spikes=tuple(peaks.tolist()),
        head_origin=origin,
    )

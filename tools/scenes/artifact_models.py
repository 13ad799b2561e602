"""Stimulus artifacts from causes that ``rtdssp.simulate`` leaves out, to test the filter on unseen ones.

Each model returns an average over trials, (n_channels, n_times), on an arbitrary scale. Places are in metres,
with y along the spine towards the head and z out of the back. The cord passes through the origin.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter, sosfilt

from rtdssp.arrays import FloatArray
from rtdssp.geometry.fields import biot_savart, magnetic_dipole
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import random_directions
from rtdssp.simulate.msg import TIMES
from rtdssp.simulate.stimulus_artifacts import PASSBAND, SFREQ

_ELECTRODES = np.array([0.25, -0.3, -0.03])
_WIDTH = 0.2e-3  # of the stimulus


def eddy(sensors: Sensors, rng: Generator) -> FloatArray:
    """The cable's loop induces currents in six metal parts around the array, with L/R from 0.1 to 8 ms."""
    decays = np.geomspace(0.1e-3, 8e-3, 6) * rng.uniform(0.8, 1.25, 6)
    directions = random_directions(rng, len(decays))
    directions[:, 2] = np.abs(directions[:, 2])  # on the sensors' side, and not in the patient
    reach = np.linalg.norm(sensors.positions - sensors.positions.mean(axis=0), axis=1).max()
    places = sensors.positions.mean(axis=0) + directions * (reach + rng.uniform(0.05, 0.3, (len(decays), 1)))
    patterns = _unit(_fields(magnetic_dipole, sensors, np.vstack([_ELECTRODES, places]), rng))
    # By Lenz's law, each current opposes a step in the stimulus, and then decays.
    induced = _lagged(_pulse(), decays) - _pulse()
    return _recorded(patterns @ np.vstack([0.3 * _pulse(), induced]), rng)


def recovery(sensors: Sensors, rng: Generator) -> FloatArray:
    """The pulse overloads most amplifiers. Each recovers with a time constant of its own, 1 ms ± 35 %."""
    drive = _fields(magnetic_dipole, sensors, _ELECTRODES[None], rng)
    drive = drive / drive.std() + 0.3 * rng.standard_normal(drive.shape)  # the rest is capacitive pickup
    limits = 0.5 * np.median(np.abs(drive)) * rng.lognormal(0, 0.1, drive.shape)
    passed = np.clip(drive, -limits, limits)
    decays = 1e-3 * rng.lognormal(0, 0.35, len(drive))
    return _recorded(passed * _pulse() + (drive - passed) * _lagged(_pulse(), decays), rng)


def volume(sensors: Sensors, rng: Generator) -> FloatArray:
    """Part of the stimulus returns through the trunk under the array, 5 to 11 cm beside the cord.

    Each stretch of its path charges the tissue and discharges, more slowly the further it is along.
    """
    along = np.linspace(0, 1, 12)[:, None]
    bend, ground = np.array([(0.06, -0.12, -0.04), (0.08, 0.1, -0.04)]) + rng.uniform(-0.015, 0.015, (2, 3))
    path = (1 - along) ** 2 * _ELECTRODES + 2 * along * (1 - along) * bend + along**2 * ground
    fields = biot_savart(sensors, (path[1:] + path[:-1]) / 2).reshape(len(sensors.names), -1, 3)
    patterns = np.einsum("cpk,pk->cp", fields, np.diff(path, axis=0))
    decays = np.geomspace(0.1e-3, rng.uniform(1.5e-3, 3e-3), len(path) - 1)
    return _recorded(patterns @ _lagged(_pulse(), decays), rng)


def drift(sensors: Sensors, rng: Generator) -> FloatArray:
    """The electrodes discharge after each pulse, and that changes over the run.

    The gel dries, which triples the time constant. The limb sinks by 3 cm and turns, and the trigger jitters.
    """
    moment, turn, sink = random_directions(rng, 3)
    first, stages = rng.uniform(0.6e-3, 1.2e-3), []
    for progress in np.linspace(0, 1, 40):
        pulse = _pulse(delay=rng.integers(3) / SFREQ)
        current = pulse - _lagged(pulse, np.array([first * 3**progress]))[0]  # through a capacitor
        pattern = biot_savart(sensors, _ELECTRODES + 0.03 * progress * sink) @ (
            moment + 0.5 * progress * turn
        )
        stages.append(np.outer(pattern, current))
    return _recorded(np.mean(stages, axis=0), rng)


MODELS = {model.__name__: model for model in (eddy, recovery, volume, drift)}


def _pulse(delay: float = 0.0) -> FloatArray:
    since = np.round((TIMES - delay) * SFREQ)
    return ((since >= 0) & (since < round(_WIDTH * SFREQ))).astype(float)


def _lagged(drive: FloatArray, decays: FloatArray) -> FloatArray:
    """Return ``drive`` after a first-order lag, one row for each time constant."""
    return np.array([lfilter([1 - pole], [1, -pole], drive) for pole in np.exp(-1 / (SFREQ * decays))])


def _fields(source: Callable, sensors: Sensors, places: FloatArray, rng: Generator) -> FloatArray:
    fields = source(sensors, places).reshape(-1, len(places), 3)
    return np.einsum("cpk,pk->cp", fields, random_directions(rng, len(places)))


def _unit(patterns: FloatArray) -> FloatArray:
    return patterns / np.linalg.norm(patterns, axis=0)


def _recorded(field: FloatArray, rng: Generator) -> FloatArray:
    """Return ``field`` after the analogue filter, with errors of 1 % in the channels' gains."""
    return rng.normal(1, 0.01, (len(field), 1)) * sosfilt(PASSBAND, field)

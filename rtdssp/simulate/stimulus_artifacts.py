"""Models of the artifact of an electrical stimulus at the elbow, as a spinal array records it.

No recording of one is public, so each model mixes the two causes that Sekihara 2016 suspects:
currents in the body, and the response of the electronics.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, sosfilt

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.fields import biot_savart
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import random_directions

SFREQ = 40_000.0
_BAND = (100.0, 5000.0)  # of the analogue filter
PASSBAND = butter(2, _BAND, "bandpass", fs=SFREQ, output="sos")

# Each model's stray pickup of the currents, its share of amplitude from resonances in the electronics,
# and the range of its ringing in hertz.
ARTIFACTS = {
    "mixed": (0.2, 0.05, (300.0, 1500.0)),
    "elbow": (0.0, 0.0, (300.0, 1500.0)),
    "electronics": (0.2, 0.8, (300.0, 1500.0)),
    "ringing": (0.2, 0.3, (800.0, 3000.0)),
}

# The elbow, the shoulder, and the way back through the trunk to the ground electrode.
_PLACES = np.array([(0.25, -0.3, -0.03), (0.17, -0.07, -0.02), (-0.06, -0.22, -0.03)])
_PULSE = 0.3e-3
_DECAYS = (0.5e-3, 2.0e-3)  # the slowest is down to 1 % after 10 ms
_N_CURRENTS = len(_PLACES)
_N_RESONANCES = 2
_TOLERANCE = 0.01  # between the channels' time constants and resonances


def stimulus_artifact(
    name: str, sensors: Sensors, times: FloatArray, seed: int, electrode_shift: float = 0.0
) -> FloatArray:
    """Return one of ``ARTIFACTS`` on an arbitrary scale, for a stimulus at time 0.

    ``electrode_shift`` moves the currents by that many metres and leaves their time courses alone.
    """
    if name not in ARTIFACTS:
        raise UserError(f'there is no artifact model "{name}". Choose one of: {", ".join(ARTIFACTS)}.')
    pickup, share, ringing = ARTIFACTS[name]
    rng = np.random.default_rng([seed, list(ARTIFACTS).index(name)])
    body = _body_currents(sensors, rng, times, ringing, pickup, electrode_shift)
    electronics = _electronics(len(body), rng, times, ringing)
    return np.sqrt(1 - share**2) * body / np.linalg.norm(body) + share * electronics / np.linalg.norm(
        electronics
    )


def _body_currents(
    sensors: Sensors,
    rng: Generator,
    times: FloatArray,
    ringing: tuple[float, float],
    pickup: float,
    shift: float,
) -> FloatArray:
    """The pulse at the elbow, and slower currents through the body, with each channel's stray pickup."""
    places = _PLACES + 0.015 * rng.standard_normal((_N_CURRENTS, 3))
    fields = biot_savart(sensors, places + np.array([shift, 0, 0])).reshape(-1, _N_CURRENTS, 3)
    patterns = np.einsum("cpk,pk->cp", fields, random_directions(rng, _N_CURRENTS))
    decays = np.geomspace(*_DECAYS, _N_CURRENTS) * rng.uniform(0.85, 1.0, _N_CURRENTS)
    frequencies = np.geomspace(*ringing[::-1], _N_CURRENTS) * rng.uniform(0.7, 1.3, _N_CURRENTS)
    courses = _ring_down(times, decays, frequencies)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    patterns /= np.linalg.norm(patterns, axis=0)
    return (patterns + pickup * rng.standard_normal(patterns.shape) / np.sqrt(len(patterns))) @ courses


def _electronics(
    n_channels: int, rng: Generator, times: FloatArray, ringing: tuple[float, float]
) -> FloatArray:
    """Resonances that every channel picks up with its own gain, and tunes a little differently."""
    total = np.zeros((n_channels, len(times)))
    for _ in range(_N_RESONANCES):
        typical = np.exp([[rng.uniform(*np.log(_DECAYS))], [rng.uniform(*np.log(ringing))]])
        decays, frequencies = typical * (1 + _TOLERANCE * rng.standard_normal((2, n_channels)))
        part = rng.standard_normal((n_channels, 1)) * _ring_down(times, decays, frequencies)
        total += part / np.linalg.norm(part)
    return total


def _ring_down(times: FloatArray, decays: FloatArray, frequencies: FloatArray) -> FloatArray:
    """Return the band-passed response of damped resonators to the stimulus pulse, one to a row."""
    since = np.maximum(times, 0)
    impulse = (
        (times >= 0) * np.exp(-since / decays[:, None]) * np.cos(2 * np.pi * frequencies[:, None] * since)
    )
    charge = np.cumsum(impulse, axis=1)
    width = round(_PULSE * SFREQ)
    return sosfilt(PASSBAND, charge - np.pad(charge, ((0, 0), (width, 0)))[:, :-width])

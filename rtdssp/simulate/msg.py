"""Magnetospinography scenes: a nerve volley under ``msg120``, a stimulus artifact and sensor noise."""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy.signal import sosfilt

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.fields import biot_savart
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.stimulus_artifacts import PASSBAND, SFREQ, stimulus_artifact

TIMES = np.arange(-200, 600) / SFREQ  # of an epoch: 5 ms before the stimulus to 15 ms after it
SOURCE_PLANE = "plane:-0.08,0.08,-0.06,0.06,0"  # Sekihara 2016, section 3.1: 825 voxels
_NOISE_DENSITY = 4e-15  # T/√Hz

_SPEED = 60.0
_START = -0.3  # the leading dipole's y at the stimulus
_MOMENT = 5e-9
# Relative to the leading dipole: itself, the trailing one, and two volume currents that flow in between.
_OFFSETS = np.array([(0, 0, 0), (0, -0.03, 0), (-0.015, -0.015, 0), (0.015, -0.015, 0)])
_DIRECTIONS = np.array([(0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0)], dtype=float)
_SIZE_SPREAD = 0.2  # of the artifact, from trial to trial
_ELECTRODE_SHIFT = 0.02  # Watanabe 2013: off the nerve, for the artifact-only run
_SETTLING = 2000  # samples that the noise's filter runs before they are used
_LONGEST = 30.0


def nerve_dipoles(time: float) -> tuple[FloatArray, FloatArray]:
    """Return the positions and unit directions, each (4, 3), of the dipoles, leading one first."""
    return _OFFSETS + np.array([0, _START + _SPEED * time, 0]), _DIRECTIONS.copy()


def msg_average(
    n_trials: int = 2000,
    artifact: str = "mixed",
    *,
    ratio: float = 12.0,
    noise_density: float = _NOISE_DENSITY,
    seed: int = 0,
) -> Scene:
    """Return the average of ``n_trials`` over ``TIMES``, without simulating the trials.

    The artifact, one of ``stimulus_artifacts.ARTIFACTS``, is ``ratio`` times the response in Frobenius norm.
    Its shape depends on ``seed`` and not on ``n_trials``.
    """
    rng = np.random.default_rng([seed, 1, _checked(n_trials)])
    size = 1 + _SIZE_SPREAD * rng.standard_normal() / np.sqrt(n_trials)
    noise = _sensor_noise(rng, len(TIMES), noise_density / np.sqrt(n_trials), np.float64)
    interference = size * _artifact(artifact, ratio, seed)
    return Scene(builtin_sensors("msg120"), SFREQ, _response().copy(), noise, interference)


def artifact_average(
    n_trials: int = 2000,
    artifact: str = "mixed",
    *,
    extra: float = 0.0,
    ratio: float = 12.0,
    noise_density: float = _NOISE_DENSITY,
    seed: int = 0,
) -> Scene:
    """Return the artifact-only run that goes with ``msg_average`` of the same ``artifact`` and ``seed``.

    The electrode is 2 cm off the nerve, so there is no response and the artifact's field differs a little.
    ``extra`` adds a component that the other run lacks, that many times the response: a twitch in the neck.
    """
    rng = np.random.default_rng([seed, 2, _checked(n_trials)])
    sensors = builtin_sensors("msg120")
    noise = _sensor_noise(rng, len(TIMES), noise_density / np.sqrt(n_trials), np.float64)
    since = (TIMES - 0.011) / 0.001
    twitch = np.outer(biot_savart(sensors, (0.01, 0.0, 0.0))[:, 1], since * np.exp(-0.5 * since**2))
    twitch *= extra * np.linalg.norm(_response()) / np.linalg.norm(twitch)
    interference = _artifact(artifact, ratio, seed, _ELECTRODE_SHIFT) + twitch
    return Scene(sensors, SFREQ, np.zeros_like(noise), noise, interference)


def msg_scene(
    artifact: str = "mixed",
    *,
    seconds: float = 10.0,
    rate: float = 40.0,
    ratio: float = 12.0,
    noise_density: float = _NOISE_DENSITY / 3,
    seed: int = 0,
) -> Scene:
    """Simulate a continuous recording, in float32, whose trigger is 1 for 1 ms from each stimulus.

    A clinic stimulates at 4 Hz for eight minutes. The defaults are for a demonstration: at ten times that
    rate and a third of the noise, 5.6 s of this scene average to what 2,000 real trials do.
    """
    if not 0 < seconds <= _LONGEST:
        raise UserError(
            f"a spinal scene takes 58 MB of memory a second, so it lasts up to {_LONGEST:g} s, "
            f"not {seconds:g}. Ask for less, and use `rtdssp replay --loop` for a longer stream."
        )
    if not 0 < rate <= SFREQ / len(TIMES):
        raise UserError(f"rate must be above 0 and at most {SFREQ / len(TIMES):g} Hz, not {rate!r}.")
    rng = np.random.default_rng([seed, 3])
    n_times, before = round(seconds * SFREQ), int((TIMES < 0).sum())
    noise = _sensor_noise(rng, n_times, noise_density, np.float32)
    signal, interference = np.zeros_like(noise), np.zeros_like(noise)
    trigger: np.ndarray = np.zeros(n_times, np.int16)  # stacked under float32, wider integers give float64
    response, shape = _response(), _artifact(artifact, ratio, seed)
    for start in np.arange(0, n_times - len(TIMES) + 1, SFREQ / rate).astype(int):
        signal[:, start : start + len(TIMES)] = response
        interference[:, start : start + len(TIMES)] = (1 + _SIZE_SPREAD * rng.standard_normal()) * shape
        trigger[start + before : start + before + round(0.001 * SFREQ)] = 1
    return Scene(builtin_sensors("msg120"), SFREQ, signal, noise, interference, trigger)


@cache
def _response() -> FloatArray:
    sensors = builtin_sensors("msg120")
    places = np.array([nerve_dipoles(time)[0] for time in TIMES])
    fields = biot_savart(sensors, places).reshape(-1, *places.shape)
    onset = np.clip(TIMES / 0.001, 0, 1)
    return _MOMENT * np.einsum("ctpk,pk->ct", fields, _DIRECTIONS) * onset


def _artifact(name: str, ratio: float, seed: int, electrode_shift: float = 0.0) -> FloatArray:
    shape = stimulus_artifact(name, builtin_sensors("msg120"), TIMES, seed, electrode_shift)
    return shape * (ratio * np.linalg.norm(_response()) / np.linalg.norm(shape))


def _sensor_noise(rng: Generator, n_times: int, density: float, dtype: type) -> np.ndarray:
    """Return white noise after the analogue filter, made a channel at a time to spare memory."""
    noise: np.ndarray = np.empty((len(_response()), n_times), dtype)
    for row in noise:
        white = rng.standard_normal(_SETTLING + n_times)
        row[:] = density * np.sqrt(SFREQ / 2) * sosfilt(PASSBAND, white)[_SETTLING:]
    return noise


def _checked(n_trials: int) -> int:
    if not isinstance(n_trials, int | np.integer) or n_trials < 1:
        raise UserError(f"n_trials must be a whole number of at least 1, not {n_trials!r}.")
    return int(n_trials)

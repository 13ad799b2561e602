"""Scenes in which things come together: an imperfect array, several sources, and epileptic activity.

Places are metres in the head's frame: x to the right, y to the front and z up, from between the ears.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from rtdssp.simulate.head import Head, random_directions
from rtdssp.simulate.interference import distant, implant, pulse_train
from rtdssp.simulate.motion import HeadPath, travelling_magnet
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.waveforms import band_noise, pink_noise, spike_wave
from scenes.seats import ARRAYS, SFREQ, Seat, seat

SIZES = (3, 30, 300)  # of the interference over the ongoing activity, in RMS
ACTIVITIES = ("ongoing", "spikes", "focal seizure", "widespread seizure")
GAIN_ERRORS = (0.003, 0.01, 0.03)
CHEST, NECK, _TOOTH = np.array([(-0.08, 0.04, -0.27), (-0.035, 0.02, -0.13), (-0.025, 0.065, -0.055)])
_PIVOT = np.array([0.0, -0.01, -0.07])  # about which the head turns
_ONSET = 9.0  # seconds, of a seizure


class Case(NamedTuple):
    array: str
    interference: str
    size: float
    activity: str
    gain_error: float
    seed: int
    seconds: float = 20.0

    def __str__(self) -> str:
        return f"{self.array}, {self.size:g} times, {self.activity}, {self.gain_error:.1%} (seed {self.seed})"


class Built(NamedTuple):
    info: mne.Info
    scene: Scene
    event: np.ndarray | None  # the epileptic part of the signal


def cases(seed: int) -> list[Case]:
    """Every kind of interference twice on every array that it can reach. All else rotates with the seed."""
    rng = np.random.default_rng(seed)
    pairs = [
        (array, kind)
        for kind, array in itertools.product(SOURCES, ARRAYS)
        if kind != ("moving head" if "OPM" in array else "swaying array")
    ] * 2
    sizes, activities, errors = (
        rng.permutation(len(pairs)) % len(choices) for choices in (SIZES, ACTIVITIES, GAIN_ERRORS)
    )
    mixed = [
        Case(*pair, SIZES[sizes[k]], ACTIVITIES[activities[k]], GAIN_ERRORS[errors[k]], 1000 * seed + k)
        for k, pair in enumerate(pairs)
    ]
    alone = [
        Case(array, "none", 0, activity, GAIN_ERRORS[(k + k // 3 + seed) % 3], 1000 * seed + 500 + k)
        for k, (array, activity) in enumerate(itertools.product(ARRAYS, ACTIVITIES[1:]))
    ]
    return mixed + alone


def build(data: Path, case: Case) -> Built:
    place, rng = seat(data, case.array), np.random.default_rng(case.seed)
    times, head = np.arange(round(case.seconds * SFREQ)) / SFREQ, head_of(place)
    gains, levels = imperfections(place, rng, case.gain_error)
    brain, noise = ongoing(place, rng, times), levels * rng.standard_normal((len(gains), len(times)))
    field = np.zeros_like(brain)
    if case.size:
        field = SOURCES[case.interference](place, rng, times)
        field *= case.size * head.rms(brain) / head.rms(field)
    event = None if case.activity == "ongoing" else gains * _epileptic(place, rng, times, case.activity)
    signal = gains * brain + (0 if event is None else event)
    return Built(place.info, Scene(place.sensors, SFREQ, signal, noise, gains * field), event)


def head_of(place: Seat) -> Head:
    return Head(place.sensors, place.subject.centre, 0.075 * place.size)


def imperfections(place: Seat, rng: Generator, gain_error: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's gain, and its noise, which differs between channels by 30 %."""
    shape, density = (len(place.cortex), 1), 15e-15 if place.is_worn else 4e-15
    levels = density * np.sqrt(SFREQ / 2) * rng.lognormal(0, 0.3, shape) / head_of(place).to_tesla
    return rng.normal(1, gain_error, shape), levels


def ongoing(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    activity = 6e-9 * pink_noise(rng, place.cortex.shape[1], times)
    activity[:6] += 24e-9 * band_noise(rng, 6, times, 10.0, 1.0)
    return place.cortex @ activity


def _epileptic(place: Seat, rng: Generator, times: np.ndarray, activity: str) -> np.ndarray:
    """Foci are drawn from the three quarters that the array sees best: the rest cannot be scored."""
    strengths = np.linalg.norm(place.shallow * head_of(place).to_tesla, axis=0)
    foci = rng.permutation(place.shallow.T[strengths > np.quantile(strengths, 0.25)]).T
    if activity == "spikes":
        moments = np.arange(2.0, times[-1] - 0.5, 1.5) + rng.uniform(-0.4, 0.4)
        return 6e-7 * foci[:, np.arange(len(moments)) % 2] @ spike_wave(times - moments[:, None])
    rhythm = np.sin(2 * np.pi * rng.uniform(3, 9) * times) * np.clip(times - _ONSET, 0, 1)
    return np.outer(
        5e-7 * foci[:, 0] if activity == "focal seizure" else 2e-7 * foci[:, :14].sum(axis=1), rhythm
    )


def _magnet(place: Seat, rng: Generator, where: np.ndarray, shifts: np.ndarray, turn: float) -> np.ndarray:
    """Return the field, at an RMS of 1, of a magnet that shifts, and rocks by ``turn`` radians."""
    times = np.arange(len(shifts)) / SFREQ
    moments = random_directions(rng, 1) + turn * band_noise(rng, 3, times, 2.0, 2.0).T
    return _unit(place, travelling_magnet(place.sensors, where + shifts, moments))


def _unit(place: Seat, field: np.ndarray) -> np.ndarray:
    return (field - field[:, :1]) / head_of(place).rms(field)


def _tooth(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    where = place.size * _TOOTH * (rng.choice([-1, 1]), 1, 1)
    return _magnet(place, rng, where, 5e-4 * band_noise(rng, 3, times, 2.0, 2.0).T, 0.01)


def _stimulator(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    case, lead = (_unit(place, source(head_of(place), rng, times)) for source in (implant, pulse_train))
    return case + lead / 2


def _two_implants(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    return _stimulator(place, rng, times) + _tooth(place, rng, times) / 2


def _three_implants(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    clip = _magnet(place, rng, place.size * NECK, 2e-4 * band_noise(rng, 3, times, 2.0, 2.0).T, 0.01)
    return _two_implants(place, rng, times) + clip / 3


def _chewing(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    """The jaw opens by 5 mm at 1.4 Hz, for 2.5 s in every 6."""
    phase = (times + rng.uniform(2.5, 5)) % 6
    opening = np.sin(np.pi * 1.4 * times) ** 2 * np.sin(np.pi * np.minimum(phase / 2.5, 1)) ** 2
    shifts = opening[:, None] * (np.array([0, -0.002, -0.005]) + 5e-4 * band_noise(rng, 3, times, 0, 2.0).T)
    return _magnet(place, rng, place.size * _TOOTH, shifts, 0.0)


def _near_metal(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    """Metal 3 cm under the skull's base, or in the face, and no nearer than that to a sensor."""
    subject = place.subject
    places = subject.skull + 0.03 * subject.normals
    is_clear = (KDTree(subject.skull).query(places)[0] > 0.028) & (subject.normals[:, 2] < -0.3)
    is_clear &= KDTree(place.sensors.points).query(places)[0] > 0.03
    return _magnet(
        place, rng, rng.choice(places[is_clear]), 3e-4 * band_noise(rng, 3, times, 2.0, 2.0).T, 0.01
    )


def _distant(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    return distant(head_of(place), rng, times)


def _wires(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    """A tenth of the channels picks up the mains, and another tenth a switching supply."""
    shape = (len(place.cortex), 2)
    patterns = rng.standard_normal(shape) * (rng.random(shape) < 0.1) / head_of(place).to_tesla
    return patterns @ np.vstack([np.sin(2 * np.pi * 50 * times), band_noise(rng, 1, times, 30.0, 30.0)])


def _moving_head(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    """A tooth in a head that turns by 3° every few seconds. The part ``motion`` moves the brain too."""
    turns = Rotation.from_rotvec(HeadPath.restless(times[-1], 3.0, rng.integers(2**31)).at(times).turns)
    places = _PIVOT + turns.apply(place.size * _TOOTH - _PIVOT)
    return _unit(place, travelling_magnet(place.sensors, places, turns.apply(random_directions(rng, 1))))


def _swaying_array(place: Seat, rng: Generator, times: np.ndarray) -> np.ndarray:
    """The room's remnant field, as of a magnet 2 m away, seen from a head that sways by 2°."""
    turns = Rotation.from_rotvec(np.radians(2) / np.sqrt(3) * band_noise(rng, 3, times, 0.0, 0.6).T)
    where, moment = random_directions(rng, 2)
    return _unit(place, travelling_magnet(place.sensors, turns.apply(2 * where), turns.apply(moment)))


SOURCES: dict[str, Callable[[Seat, Generator, np.ndarray], np.ndarray]] = {
    "stimulator": _stimulator,
    "two implants": _two_implants,
    "three implants": _three_implants,
    "chewing": _chewing,
    "near metal": _near_metal,
    "distant": _distant,
    "wires": _wires,
    "moving head": _moving_head,
    "swaying array": _swaying_array,
}


def with_parts(scene: Scene, change: Callable[[np.ndarray], np.ndarray]) -> Scene:
    return replace(
        scene, **{part: change(getattr(scene, part)) for part in ("signal", "noise", "interference")}
    )

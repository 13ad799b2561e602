"""Scenes in which the patient moves: metal in a head under a fixed helmet, and a worn array that turns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from rtdssp.arrays import FloatArray
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import Head, random_directions
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.waveforms import band_noise, pink_noise

# Places in metres, with x to the right, y to the front and z up.
_CENTRE = np.array([0.0, 0.0, 0.04])  # of the brain, in MNE's head frame
_MOLAR = np.array([0.025, 0.07, -0.11])  # from the centre of the brain
_NECK = np.array([0.0, -0.02, -0.11])  # from the centre of the brain: the head turns about this point

_POSE_STEP = 0.004  # metres that the cortex travels between two poses at which its field is computed
_BATCH = 64  # samples at a time, to keep the (n_points, n_samples) temporaries small


@dataclass(frozen=True, eq=False)
class HeadPath:
    """A head's poses in the device's frame, relative to its pose at time 0."""

    times: FloatArray  # (n_poses,), in seconds
    turns: FloatArray  # (n_poses, 3): rotation vectors about the centre of the brain, in radians
    shifts: FloatArray  # (n_poses, 3): of that centre, in metres

    @classmethod
    def from_positions(cls, positions: FloatArray) -> Self:
        """Take measured head positions, as ``mne.chpi.read_head_pos`` returns them."""
        times, vector, translation = positions[:, 0], positions[:, 1:4], positions[:, 4:7]
        scalar = np.sqrt(1 - (vector**2).sum(axis=1))
        to_device = Rotation.from_quat(np.column_stack([vector, scalar])).inv()
        centres = to_device.apply(_CENTRE - translation)
        return cls(times - times[0], (to_device * to_device[0].inv()).as_rotvec(), centres - centres[0])

    @classmethod
    def restless(cls, seconds: float = 16.0, degrees: float = 6.0, seed: int = 0) -> Self:
        """Simulate a head that rests for 1 to 3 s, turns about the neck within a second, and rests again.

        Each new pose is ``degrees`` from the first, in RMS.
        """
        rng = np.random.default_rng([seed, 4])
        count = int(seconds) + 1
        durations = rng.uniform((1.0, 0.4), (3.0, 1.0), (count, 2))
        times = np.concatenate([[0.0], np.cumsum(durations)])
        poses = np.vstack([np.zeros(3), rng.normal(0, np.radians(degrees) / np.sqrt(3), (count, 3))])
        turns = np.repeat(poses, 2, axis=0)[:-1]
        turns[1:] += rng.normal(0, np.radians(0.03), turns[1:].shape)  # no head is quite still
        whole = cls(times, turns, _NECK - Rotation.from_rotvec(turns).apply(_NECK))
        return whole.at(np.linspace(0, seconds, 20 * count))

    def at(self, times: FloatArray) -> Self:
        """Return the poses at ``times``, on a smooth curve that does not overshoot the known ones."""
        turns, shifts = (PchipInterpolator(self.times, known)(times) for known in (self.turns, self.shifts))
        return type(self)(times, turns, shifts)


def moving_head_scene(
    sensors: Sensors,
    path: HeadPath | None = None,
    *,
    sfreq: float = 600.0,
    ratio: float = 30.0,
    noise_density: float = 5e-15,
    seed: int = 0,
) -> Scene:
    """Simulate a brain and a magnet in the jaw, which both follow ``path`` for as long as it lasts.

    The magnet's field changes by ``ratio`` times the brain's signal, in RMS. The sensors are zeroed at the
    first sample. ``noise_density`` is in T/√Hz. Without a path, the head is ``HeadPath.restless``.
    """
    rng = np.random.default_rng([seed, 5])
    path = path or HeadPath.restless(seed=seed)
    path = path.at(np.arange(round(path.times[-1] * sfreq)) / sfreq)
    head = Head.inside(sensors)
    turns = Rotation.from_rotvec(path.turns)
    places, moments = head.centre + path.shifts + turns.apply(_MOLAR), turns.apply(random_directions(rng, 1))
    magnet = travelling_magnet(sensors, places, moments)
    magnet -= magnet[:, :1].copy()
    signal = _moving_brain(head, path, rng)
    noise = noise_density * np.sqrt(sfreq / 2) / head.to_tesla * rng.standard_normal(signal.shape)
    if head.rms(magnet) > 0:
        magnet *= ratio * head.rms(signal) / head.rms(magnet)
    return Scene(sensors, sfreq, signal, noise, magnet)


def worn_array_scene(
    sensors: Sensors,
    degrees: float,
    *,
    sfreq: float = 600.0,
    seconds: float = 20.0,
    field: float = 1e-9,
    gradient: float = 1e-9,
    calibration: float = 0.02,
    noise_density: float = 15e-15,
    seed: int = 0,
) -> Scene:
    """Simulate magnetometers on a head that sways about the neck by ``degrees``, in RMS, mostly below 1 Hz.

    The room's remnant field is ``field`` tesla at the head and changes by ``gradient`` tesla per metre,
    in RMS over directions. The sensors are zeroed at the first sample. Each channel's gain is wrong by the
    share ``calibration``, and its axis by as many radians, both in RMS. The scene's ``sensors`` are the
    nominal ones, so no method knows those errors.
    """
    rng = np.random.default_rng([seed, 6])
    times = np.arange(round(seconds * sfreq)) / sfreq
    head = replace(Head.inside(sensors), sensors=_miscalibrated(sensors, calibration, rng))
    signal = head.background(rng, times)
    noise = noise_density * np.sqrt(sfreq / 2) * rng.standard_normal(signal.shape)

    sway = (band_noise(rng, 3, times, 0.0, 0.5) + 0.05 * band_noise(rng, 3, times, 3.0, 3.0)).T
    sway -= sway.mean(axis=0)
    turns = Rotation.from_rotvec(sway * np.radians(degrees) / np.sqrt(sway.var(axis=0).sum())).as_matrix()
    slopes = rng.standard_normal((3, 3))
    slopes = slopes + slopes.T - 2 / 3 * np.trace(slopes) * np.eye(3)  # no curl and no divergence
    slopes *= gradient * np.sqrt(3) / np.linalg.norm(slopes)
    at_neck = field * random_directions(rng, 1)[0] + slopes @ _NECK

    # Seen from the head, the field at the neck and its gradient turn the other way.
    worn = head.sensors
    levers = worn.normals[:, :, None] * (worn.points - head.centre - _NECK)[:, None, :]
    seen_slopes = turns.transpose(0, 2, 1) @ slopes @ turns
    readings = (worn.weights @ worn.normals) @ (at_neck @ turns).T
    readings += (worn.weights @ levers.reshape(-1, 9)) @ seen_slopes.reshape(-1, 9).T
    return Scene(sensors, sfreq, signal, noise, readings - readings[:, :1])


def _miscalibrated(sensors: Sensors, error: float, rng: Generator) -> Sensors:
    n_channels = len(sensors.names)
    channel = sensors.weights.tocsc().indices  # of each integration point
    tilts = Rotation.from_rotvec(rng.normal(0, error / np.sqrt(2), (n_channels, 3))[channel])
    gains = rng.normal(1, error, (n_channels, 1))[channel]
    return replace(sensors, normals=gains * tilts.apply(sensors.normals))


def travelling_magnet(sensors: Sensors, places: FloatArray, moments: FloatArray) -> FloatArray:
    """Return, on an arbitrary scale, the field of a magnet with a place and a moment for each sample."""
    points, normals, parts = sensors.points, sensors.normals, []
    for start in range(0, len(places), _BATCH):
        place, moment = places[start : start + _BATCH], moments[start : start + _BATCH]
        squared = (points**2).sum(axis=1)[:, None] - 2 * points @ place.T + (place**2).sum(axis=1)
        along_normal = (points * normals).sum(axis=1)[:, None] - normals @ place.T
        along_moment = points @ moment.T - (place * moment).sum(axis=1)
        field = (3 * along_normal * along_moment / squared - normals @ moment.T) / squared / np.sqrt(squared)
        parts.append(sensors.weights @ field)
    return np.hstack(parts)


def _moving_brain(head: Head, path: HeadPath, rng: Generator) -> FloatArray:
    """Return activity like ``Head.background``, with fields blended between poses along the path."""
    pink, alpha = pink_noise(rng, 300, path.times), band_noise(rng, 6, path.times, 10.0, 1.0)
    courses = np.vstack([6e-9 * pink, 24e-9 * alpha])
    points, orientation_seed = head.cortex(rng, len(courses)), rng.integers(2**32)
    steps = np.linalg.norm(np.diff(path.shifts, axis=0), axis=1)
    steps += head.radius * np.linalg.norm(np.diff(path.turns, axis=0), axis=1)
    travel = np.concatenate([[0.0], np.cumsum(steps)])
    poses = np.unique(travel // _POSE_STEP, return_index=True)[1]
    poses = np.union1d(poses, [np.searchsorted(travel, travel[-1])])

    signal = np.zeros((len(head.sensors.names), len(travel)))
    for pose in poses:
        # A moved head under fixed sensors gives the field of a fixed head under sensors moved the other way.
        back, sensors = Rotation.from_rotvec(-path.turns[pose]), head.sensors
        places = head.centre + back.apply(sensors.points - head.centre - path.shifts[pose])
        moved = replace(head, sensors=replace(sensors, points=places, normals=back.apply(sensors.normals)))
        patterns = moved.patterns(np.random.default_rng(orientation_seed), points)
        share = np.interp(travel, travel[poses], poses == pose)
        near = share > 0
        signal[:, near] += patterns @ (courses[:, near] * share[near])
    return signal

"""Simulated spinal averages on the paper's array and on a real one, with every model of the artifact."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from pymatreader import read_mat
from scipy.interpolate import make_interp_spline
from scipy.linalg import eigh
from scipy.signal import sosfilt

from rtdssp import dssp, make_leadfield
from rtdssp.arrays import FloatArray
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.fields import biot_savart
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.msg import SOURCE_PLANE, TIMES, msg_average, nerve_dipoles
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS, PASSBAND, SFREQ, stimulus_artifact
from scenes.artifact_models import MODELS
from scenes.entries import sensor_info

SPINE_FILE = "spine/all_geometries_v2.mat"
REAL_ARRAYS = {"spine250": "coils_1axis", "spine750": "coils_3axis"}
ALL_ARTIFACTS = (*ARTIFACTS, *MODELS)
TRIALS = (200, 2000, 20_000)
# The settings that are tried: ζ and the threshold, with μ = ν = 20. A cord has more fields than a neck.
N_SIGNAL = {"msg120": (12, 16, 20, 26, 32, 38, 46)} | dict.fromkeys(
    REAL_ARRAYS, (20, 28, 38, 50, 70, 100, 140)
)
THRESHOLDS, N_COURSES = (0.8, 0.9, 0.95, 0.99, 0.999), 20

# As in ``msg_average``: artifact over response, T/√Hz, and ampere-metres.
_RATIO, _NOISE_DENSITY, _MOMENT = 12.0, 4e-15, 5e-9
# The file has y out of the back and z towards the head. This turns them into the artifact models' axes.
_AXES = np.array([(-1, 0, 0), (0, 0, 1), (0, 1, 0)])
_ORIGIN = 10  # the point of the cord, counted from below, that is 10 cm from its end


@dataclass(frozen=True, eq=False)
class SpinalArray:
    name: str
    sensors: Sensors
    response: FloatArray
    leadfield: FloatArray

    def average(self, artifact: str, n_trials: int, seed: int) -> Scene:
        if self.name == "msg120" and artifact in ARTIFACTS:
            return msg_average(n_trials, artifact, seed=seed)
        if artifact in ARTIFACTS:
            shape = stimulus_artifact(artifact, self.sensors, TIMES, seed)
        else:
            shape = MODELS[artifact](self.sensors, np.random.default_rng([seed, *artifact.encode()]))
        shape *= _RATIO * np.linalg.norm(self.response) / np.linalg.norm(shape)
        # The first half lets the filter settle.
        white = np.random.default_rng([seed, n_trials]).standard_normal((len(shape), 2 * len(TIMES)))
        noise = _NOISE_DENSITY * np.sqrt(SFREQ / 2 / n_trials) * sosfilt(PASSBAND, white)[:, len(TIMES) :]
        return Scene(self.sensors, SFREQ, self.response, noise, shape)


@cache
def spinal_array(name: str, data: Path | None) -> SpinalArray:
    """Return ``msg120``, or one of ``REAL_ARRAYS`` with the points of its cord as the source space."""
    if name == "msg120":
        return SpinalArray(
            name, builtin_sensors(name), msg_average().signal, make_leadfield(name, SOURCE_PLANE)
        )
    content = read_mat(data / SPINE_FILE)
    cord = content["sources_cent"]["p"] @ _AXES.T
    cord = cord[np.argsort(cord[:, 1])]
    origin, coils = cord[_ORIGIN], content[REAL_ARRAYS[name]]
    names = [f"OPM{number:03d}" for number in range(len(coils["p"]))]
    sensors = Sensors.from_points(names, coils["p"] @ _AXES.T - origin, coils["n"] @ _AXES.T)
    with TemporaryDirectory() as folder:
        points = Path(folder) / "cord.npy"
        np.save(points, content["sources_disk"]["p"] @ _AXES.T - origin)
        leadfield = make_leadfield(sensor_info(sensors, SFREQ), points)
    return SpinalArray(name, sensors, _volley(sensors, cord - origin), leadfield)


def _volley(sensors: Sensors, cord: FloatArray) -> FloatArray:
    """Return the volley of ``msg_average``, which here follows the cord and fades at its top."""
    places = np.array([nerve_dipoles(time)[0] for time in TIMES])
    height = places[..., 1]
    curve, on_cord = make_interp_spline(cord[:, 1], cord), np.clip(height, cord[0, 1], cord[-1, 1])
    places += curve(on_cord) * (1, 0, 1)
    tangents = curve.derivative()(on_cord)
    tangents /= np.linalg.norm(tangents, axis=-1, keepdims=True)
    straight = nerve_dipoles(0.0)[1]
    directions = straight * (1, 0, 1) + straight[:, [1]] * tangents
    fields = biot_savart(sensors, places).reshape(-1, *places.shape)
    envelope = np.clip(TIMES / 0.001, 0, 1) * np.clip((cord[-1, 1] - height[:, 0]) / 0.05, 0, 1)
    return _MOMENT * np.einsum("ctpk,tpk->ct", fields, directions) * envelope


def error(cleaned: FloatArray, scene: Scene) -> float:
    return float(np.linalg.norm(cleaned - scene.truth) / np.linalg.norm(scene.truth))


def gain(cleaned: FloatArray, scene: Scene) -> float:
    """Fit the response and the artifact together, so that an artifact left in does not count as a loss."""
    parts = np.column_stack([scene.signal.ravel(), scene.interference.ravel()])
    return float(np.linalg.lstsq(parts, (cleaned - scene.noise).ravel())[0][0])


def ratio_and_gain(array: SpinalArray, scene: Scene) -> tuple[float, float]:
    cleaned = dssp(scene.data, array.leadfield).cleaned
    return error(cleaned, scene) / least_error(array, scene), gain(cleaned, scene)


def least_error(array: SpinalArray, scene: Scene) -> float:
    """Search by Sekihara 2016, eq. 40. Unlike calls of ``dssp``, the thresholds share one decomposition."""
    data, errors = scene.data, []
    turned = _signal_basis(array) @ data
    for n_signal in N_SIGNAL[array.name]:
        inside, outside = _time_courses(turned[:n_signal]), _time_courses(turned[n_signal:])
        turns, cosines, _ = np.linalg.svd(inside @ outside.T, full_matrices=False)
        for threshold in THRESHOLDS:
            common = turns.T[cosines >= threshold] @ inside
            errors.append(error(data - data @ common.T @ common, scene))
    return min(errors)


@cache
def _signal_basis(array: SpinalArray) -> FloatArray:
    return eigh(array.leadfield @ array.leadfield.T)[1].T[::-1]


def _time_courses(data: FloatArray) -> FloatArray:
    count = min(N_COURSES, len(data))
    courses = eigh(data @ data.T, subset_by_index=(len(data) - count, len(data) - 1))[1].T @ data
    return courses / np.linalg.norm(courses, axis=1, keepdims=True)

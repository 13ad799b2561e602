"""What the spinal experiments of Sekihara 2016 and Watanabe 2013 share."""

import numpy as np

import rtdssp
from rtdssp.arrays import FloatArray
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.model import parse_source_space
from rtdssp.simulate.msg import SOURCE_PLANE, TIMES
from rtdssp.simulate.scene import Scene

LATENCY = 0.005
SAMPLE = int(np.abs(TIMES - LATENCY).argmin())
SENSORS = builtin_sensors("msg120")
VOXELS = parse_source_space(SOURCE_PLANE, SENSORS).points
LEADFIELD = rtdssp.make_leadfield("msg120", SOURCE_PLANE)
REG = {2000: 1e-3, 20_000: 1e-4}  # by the number of trials: in proportion to the noise's power


def image(data: FloatArray, n_trials: int, matrix: FloatArray | None = None) -> FloatArray:
    return rtdssp.rens(data[:, [SAMPLE]], LEADFIELD, matrix=matrix, reg=REG[n_trials])


def error(cleaned: FloatArray, scene: Scene) -> float:
    """Return the distance from the artifact-free average, over the size of the response."""
    return float(np.linalg.norm(cleaned - scene.truth) / np.linalg.norm(scene.signal))

"""MEG scenes with a few sources at known places, for judging source images."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import butter, sosfiltfilt

from rtdssp.arrays import FloatArray, IntArray
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.fields import sarvas
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.source_space import grid
from rtdssp.simulate.head import Head
from rtdssp.simulate.meg import meg_scene
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.waveforms import band_noise, spike_wave

# Sekihara 2016, section 3.2, in its own frame: the head's centre is 4 cm above the origin.
THREE_SOURCES = np.array([(0, -0.02, 0.103), (0, 0.025, 0.103), (0, 0.01, 0.073)])
INTERFERER_A, INTERFERER_B = (-0.01, -0.01, -0.06), (-0.01, -0.01, 0.05)
_CENTRE = np.array([0, 0, 0.04])
_BOX = (-0.045, 0.045, -0.05, 0.05, 0.05, 0.13)
_SFREQ = 600.0
_SPIKE_MOMENT = 300e-9


def box_voxels(spacing: float = 0.005) -> FloatArray:
    """Return the paper's source space, in its frame."""
    return grid(_BOX, spacing)


def midplane_voxels() -> FloatArray:
    """Return the voxels at x = 0, where the sources are."""
    voxels = box_voxels()
    return voxels[np.abs(voxels[:, 0]) < 1e-9]


def box_leadfield(points: ArrayLike) -> FloatArray:
    """Return the lead field at ``ctf275`` of points in the paper's frame, inside its conducting sphere."""
    head = _head()
    return sarvas(head.sensors, np.asarray(points) - _CENTRE + head.centre, head.centre)


def three_source_scene(
    interferer: ArrayLike = INTERFERER_A, *, n_times: int = 1200, ratio: float = 100.0, seed: int = 0
) -> Scene:
    """Simulate three rhythmic sources, noise a tenth their size, and one interferer ``ratio`` times it.

    The paper gives no orientations, time courses or noise level. Here the sources point along x, and each
    gives a field of the same size.
    """
    rng = np.random.default_rng(seed)
    times = np.arange(n_times) / _SFREQ
    patterns = box_leadfield(THREE_SOURCES)[:, ::3]
    patterns *= 20e-9 * np.linalg.norm(patterns[:, 0]) / np.linalg.norm(patterns, axis=0)
    signal = patterns @ np.vstack([band_noise(rng, 1, times, centre, 3.0) for centre in (9, 15, 22)])
    noise = 0.1 * signal.std() * rng.standard_normal(signal.shape)
    pattern = box_leadfield(interferer) @ np.array([[0.8], [0.6], [0.0]])
    interference = pattern @ band_noise(rng, 1, times, 12.0, 10.0)
    interference -= interference.mean(axis=1, keepdims=True)
    interference *= ratio * np.linalg.norm(signal) / np.linalg.norm(interference)
    return Scene(_head().sensors, _SFREQ, signal, noise, interference)


@dataclass(frozen=True, eq=False)
class Spikes:
    """A recording with epileptic spikes in its signal."""

    scene: Scene
    peaks: IntArray  # samples
    places: FloatArray  # (n_spikes, 3), in the device's frame


def spike_scene(n_spikes: int, *, seconds: float = 12.0, ratio: float = 100.0, seed: int = 0) -> Spikes:
    """Add spikes of 300 nAm from random places to a stimulator's scene, the last 2 s before its end."""
    head = _head()
    scene = meg_scene("vns", head.sensors, sfreq=_SFREQ, seconds=seconds, ratio=ratio, seed=seed)
    rng = np.random.default_rng([seed, 1])
    n_times = scene.signal.shape[1]
    # The margins hold a baseline, and keep the band-pass filter's edges away.
    peaks = (_SFREQ * np.linspace(seconds - 2, 2, n_spikes)[::-1]).astype(np.intp)
    places = head.cortex(rng, n_spikes)
    courses = spike_wave((np.arange(n_times) - peaks[:, None]) / _SFREQ)
    signal = scene.signal + _SPIKE_MOMENT * head.patterns(rng, places) @ courses
    return Spikes(replace(scene, signal=signal), peaks, places)


def clinical_band(data: FloatArray) -> FloatArray:
    """Return a spike scene's samples between 1 and 70 Hz, as Cai 2019 reads them after cleaning."""
    return sosfiltfilt(butter(2, (1, 70), "bandpass", fs=_SFREQ, output="sos"), data)


def cut_spike(data: FloatArray, peak: int) -> tuple[FloatArray, FloatArray]:
    """Return the 300 ms about a spike, and the second before them."""
    half = round(0.15 * _SFREQ)
    return data[:, peak - half : peak + half], data[:, peak - half - round(_SFREQ) : peak - half]


def brain_grid(sensors: Sensors, spacing: float = 0.008) -> tuple[FloatArray, FloatArray]:
    """Return voxels that fill the simulated brain, without its silent middle, and their lead field."""
    head = Head.inside(sensors)
    count = int(head.radius / spacing) + 1
    offsets = spacing * (np.indices([2 * count + 1] * 3).reshape(3, -1).T - count)
    distance = np.linalg.norm(offsets, axis=1) / head.radius
    keep = (distance > 0.4) & (distance < 1.05) & (offsets[:, 2] > -0.35 * head.radius)
    points = head.centre + offsets[keep]
    return points, sarvas(sensors, points, head.centre)


def _head() -> Head:
    return Head.inside(builtin_sensors("ctf275"))

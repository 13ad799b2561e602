"""Measures of cleaning and of source images against a known truth, and the baselines for comparison."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from rtdssp.arrays import FloatArray
from rtdssp.engine.dssp import dssp
from rtdssp.geometry.subspace import sensor_groups
from rtdssp.simulate.head import to_tesla
from rtdssp.simulate.msg import nerve_dipoles
from rtdssp.simulate.scene import Scene


def fluctuation(data: FloatArray, scene: Scene, after: float) -> FloatArray:
    """Return ``data`` from ``after`` seconds on, without channel means, every sensor in tesla."""
    late = data[:, round(after * scene.sfreq) :]
    return (late - late.mean(axis=1, keepdims=True)) * to_tesla(scene.sensors)


def error_and_gain(cleaned: FloatArray, scene: Scene, after: float = 5.0) -> tuple[float, float]:
    """Return ‖cleaned − truth‖ / ‖truth‖, and the share of the signal's amplitude that is kept."""
    error, truth, signal = (
        fluctuation(x, scene, after) for x in (cleaned - scene.truth, scene.truth, scene.signal)
    )
    gain = 1 + np.vdot(error, signal) / np.vdot(signal, signal)
    return float(np.linalg.norm(error) / np.linalg.norm(truth)), float(gain)


def paper_options(leadfield: FloatArray) -> tuple[int, int, int, float]:
    """Return ζ at 1e-3 of the largest eigenvalue, μ = ν = 20 and a threshold of 0.99."""
    strengths = np.linalg.eigvalsh(leadfield @ leadfield.T)
    return min(int((strengths > 1e-3 * strengths[-1]).sum()), len(leadfield) - 1), 20, 20, 0.99


def paper_dssp(data: FloatArray, leadfield: FloatArray) -> FloatArray:
    """Clean offline with ``paper_options``, every kind of sensor on one scale."""
    scale = sensor_groups(np.linalg.norm(leadfield, axis=1))[1][:, None]
    scaled = leadfield * scale
    mean = data.mean(axis=1, keepdims=True)
    return dssp((data - mean) * scale, scaled, *paper_options(scaled)).cleaned / scale + mean


def best_linear(scene: Scene) -> FloatArray:
    """Clean with the Wiener filter of the true covariances, which no fixed spatial filter can beat."""
    truth, interference = (fluctuation(part, scene, 0.0) for part in (scene.truth, scene.interference))
    wanted = truth @ truth.T
    cleaned = wanted @ np.linalg.solve(wanted + interference @ interference.T, truth + interference)
    return cleaned / to_tesla(scene.sensors)


def planted_scores(clean: Callable[[FloatArray], FloatArray], scene: Scene) -> tuple[float, float]:
    """Return the gain of planted sources, and what planted interference leaves, over the second half.

    A real recording has interference of its own, so each is the difference that planting it makes.
    """
    half = scene.signal.shape[1] / scene.sfreq / 2
    cleaned = clean(scene.data)
    kept, left, signal = (
        fluctuation(x, scene, half)
        for x in (cleaned - clean(scene.data - scene.signal), cleaned - clean(scene.truth), scene.signal)
    )
    return float(np.vdot(kept, signal) / np.vdot(signal, signal)), float(
        np.linalg.norm(left) / np.linalg.norm(signal)
    )


def intensity(sources: FloatArray) -> FloatArray:
    """Return each voxel's size over all orientations and samples of (n_voxels, 3, n_times)."""
    return np.linalg.norm(sources, axis=(1, 2))


def image_correlation(sources: FloatArray, other: FloatArray) -> float:
    return float(np.corrcoef(intensity(sources), intensity(other))[0, 1])


def peak_errors(sources: FloatArray, voxels: FloatArray, places: FloatArray) -> FloatArray:
    """Return the distance from each place to the nearest of the image's ``len(places)`` highest peaks."""
    image, tree = intensity(sources), KDTree(voxels)
    spacing = tree.query(voxels[0], 2)[0][1]
    neighbours = tree.query_ball_point(voxels, 1.8 * spacing)
    peaks = [voxel for voxel in np.argsort(-image) if image[voxel] >= image[neighbours[voxel]].max()]
    return KDTree(voxels[peaks[: len(places)]]).query(places)[0]


def count_nerve_dipoles(sources: FloatArray, voxels: FloatArray, time: float) -> int:
    """Count the volley's dipoles that a one-sample image shows.

    One counts if, within 1 cm of it, the current reaches half the image's peak and flows within 25° of it.
    """
    image, count = intensity(sources), 0
    for place, direction in zip(*nerve_dipoles(time), strict=True):
        near = np.linalg.norm(voxels - place, axis=1) < 0.0101
        aligned = sources[:, :, 0] @ direction > np.cos(np.radians(25)) * image
        count += bool((near & aligned & (image > image.max() / 2)).any())
    return count


def spike_error(sources: FloatArray, voxels: FloatArray, place: FloatArray) -> float:
    """Return the distance from ``place`` to the strongest voxel at the middle sample, the spike's peak."""
    at_peak = sources[:, :, [sources.shape[2] // 2]]
    return float(np.linalg.norm(voxels[intensity(at_peak).argmax()] - place))

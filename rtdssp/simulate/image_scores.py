"""How well a source image shows the sources that were simulated."""

import numpy as np
from scipy.spatial import KDTree

from rtdssp.arrays import FloatArray
from rtdssp.simulate.msg import nerve_dipoles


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

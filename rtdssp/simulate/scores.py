"""Measures of cleaning against a known truth, and the baselines that it is compared with."""

from collections.abc import Callable

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.engine.dssp import dssp
from rtdssp.geometry.subspace import sensor_groups
from rtdssp.simulate.head import to_tesla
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

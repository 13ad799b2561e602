"""Watanabe 2013: CSP against SSP, and the direction of the leading dipole (figure 7).

This is the scene of ``sekihara_spinal.py``, with four models of the artifact drawn three times each. In the
artifact-only run the currents move by 2 cm, and its extra component is a twitch at 11 ms, four times the
response. The direction is that of the RENS current at the leading dipole.
"""

from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np

import rtdssp
from papers import figures as draw
from papers.page import claims, spread, table
from papers.spinal import LATENCY, VOXELS, error, image
from rtdssp.arrays import FloatArray
from rtdssp.simulate.msg import artifact_average, msg_average, nerve_dipoles
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS

FREE, RAW, CSP, SSP = "Artifact-free", "Not cleaned", "CSP", "SSP"
N_TRIALS = 2000
EXTRA = 4.0


def run(figures: Path) -> dict[str, str]:
    errors, angles, without = defaultdict(list), defaultdict(list), defaultdict(list)
    for artifact, seed in product(ARTIFACTS, range(3)):
        scene = msg_average(N_TRIALS, artifact, seed=seed)
        plain, extra = (
            artifact_average(N_TRIALS, artifact, extra=size, seed=seed).data for size in (0, EXTRA)
        )
        images = {}
        for name, data in ((FREE, scene.truth), (RAW, scene.data)):
            images[name] = image(data, N_TRIALS)
            errors[name].append(error(data, scene))
            without[name].append(error(data, scene))
        for name, method in ((CSP, rtdssp.csp), (SSP, rtdssp.ssp)):
            result = method(scene.data, extra)
            images[name] = image(result.cleaned, N_TRIALS, result.matrix)
            errors[name].append(error(result.cleaned, scene))
            without[name].append(error(method(scene.data, plain).cleaned, scene))
        for name, sources in images.items():
            angles[name].append(_angle(sources, images[FREE]))
        if (artifact, seed) == ("mixed", 1):
            _draw(images, figures / "watanabe-direction.png")

    wins = int(np.less(errors[CSP], errors[SSP]).sum())
    rows = [(name, spread(without[name]), spread(errors[name]), spread(angles[name], 0)) for name in errors]
    return {
        "watanabe-claims": claims(
            (
                "CSP restores the direction of the leading dipole",
                f"{spread(angles[RAW], 0)}° off before, {spread(angles[CSP], 0)}° after; under 10° counts",
                np.less(angles[CSP], 10),
            ),
            (
                "CSP, unlike SSP, copes with an extra component in the artifact-only run",
                f"its error is lower than SSP's in {wins} of {len(errors[CSP])} averages",
                wins == len(errors[CSP]),
            ),
        ),
        "watanabe": table(
            ["Cleaning", "Error", "Error with the extra component", "Direction error (°)"], rows
        ),
    }


def _leading(sources: FloatArray) -> FloatArray:
    """Return the unit current within the plane, at the voxel where the leading dipole is."""
    current = sources[np.linalg.norm(VOXELS - nerve_dipoles(LATENCY)[0][0], axis=1).argmin(), :2, 0]
    return current / np.linalg.norm(current)


def _angle(sources: FloatArray, other: FloatArray) -> float:
    return float(np.degrees(np.arccos(np.clip(_leading(sources) @ _leading(other), -1, 1))))


def _draw(images: dict[str, FloatArray], path: Path) -> None:
    figure, axes = draw.panels(1, 4, 2.3, sharey=True)
    for panel, (name, sources) in zip(axes, images.items(), strict=True):
        draw.source_image(panel, sources, VOXELS[:, :2], f"{name}: {_angle(sources, images[FREE]):.0f}°")
        place = 100 * nerve_dipoles(LATENCY)[0][0, :2]
        panel.arrow(*place, *2.2 * _leading(sources), width=0.35, facecolor="white", edgecolor="black")
        panel.set_xlabel("x (cm)")
    axes[0].set_ylabel("y (cm)")
    draw.save(figure, path)

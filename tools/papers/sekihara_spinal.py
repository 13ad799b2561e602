"""Sekihara 2016: the spinal simulation (figures 2 to 5 and 18), and the projector's cut-off (figure 20).

Four dipoles travel at 60 m/s, 7 cm below msg120, under five draws of an artifact 12 times the response.
Sensor noise is 4 fT/√Hz from 100 to 5,000 Hz, and ζ is 20. The paper's setting is μ = ν = 20 with a threshold
of 0.99. Too large an r removes the response's own time courses.

RENS images at 5 ms are correlated with the artifact-free image. A source is shown if, within 1 cm of it, the
current reaches half the peak and flows within 25° of the true direction. The figures are of 20,000 trials.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np

import rtdssp
from papers import figures as draw
from papers.page import Claim, claims, spread, table
from papers.spinal import LATENCY, LEADFIELD, REG, SAMPLE, SENSORS, VOXELS, error, image
from rtdssp.arrays import FloatArray
from rtdssp.geometry.fields import biot_savart
from rtdssp.methods.result import Result, unchanged
from rtdssp.simulate.msg import TIMES, msg_average
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.scores import count_nerve_dipoles, image_correlation

FREE, RAW = "Artifact-free", "Not cleaned"
PAPER, WIDE, OVER, DEFAULT = "Paper's setting", "μ = ν = 40", "r = 12", "Default"
SEEDS = range(5)


def run(figures: Path) -> dict[str, str]:
    scores: dict[tuple[int, str], list[tuple[float, ...]]] = defaultdict(list)
    for n_trials in REG:
        for seed in SEEDS:
            scene = msg_average(n_trials, seed=seed)
            results = _clean(scene)
            images = {name: image(each.cleaned, n_trials, each.matrix) for name, each in results.items()}
            for name, result in results.items():
                likeness = image_correlation(images[name], images[FREE])
                shown = count_nerve_dipoles(images[name], VOXELS, LATENCY)
                scores[n_trials, name].append((result.rank, error(result.cleaned, scene), likeness, shown))
            if n_trials == 20_000 and seed == 1:
                _draw_cleaning(results, figures / "sekihara-spinal.png")
                _draw_images(images, figures / "sekihara-rens.png")
    ranks, errors, likenesses, counts = (
        {key: np.array(rows)[:, column] for key, rows in scores.items()} for column in range(4)
    )

    def images_well(claim: str, name: str) -> Claim:
        ours = "; ".join(
            f"{n:,} trials: correlation {spread(likenesses[n, name])}, {spread(counts[n, name], 0)} sources"
            for n in REG
        )
        return claim, ours, [(likenesses[n, name] >= 0.9) & (counts[n, name] == 4) for n in REG]

    rows = [
        (
            f"{key[0]:,}",
            key[1],
            spread(ranks[key], 0),
            spread(errors[key]),
            spread(likenesses[key]),
            spread(counts[key], 0),
        )
        for key in scores
    ]
    return {
        "sekihara-spinal-claims": claims(
            (
                "Six cosines are near 1",
                f"{spread(ranks[2000, PAPER], 0)} reach 0.99; our artifact has three large components",
                np.median(ranks[2000, PAPER]) == 6,
            ),
            (
                "An artifact 12 times the response ends up smaller than it",
                f"error {spread(errors[2000, PAPER])} at 2,000 trials",
                errors[2000, PAPER] < 1,
            ),
            images_well("The cleaned RENS image is like the artifact-free one, with four sources", PAPER),
            images_well("The same holds with μ = ν = 40", WIDE),
            images_well("The same holds with r = 12", OVER),
            _cut_off(figures / "sekihara-cut-off.png"),
        ),
        "sekihara-spinal": table(
            ["Trials", "Cleaning", "r", "Error", "Image correlation", "Sources shown"], rows
        ),
    }


def _clean(scene: Scene) -> dict[str, Result]:
    return {
        FREE: unchanged(scene.truth),
        RAW: unchanged(scene.data),
        PAPER: rtdssp.dssp(scene.data, LEADFIELD, 20, 20, 20, 0.99),
        WIDE: rtdssp.dssp(scene.data, LEADFIELD, 20, 40, 40, 0.99),
        OVER: rtdssp.dssp(scene.data, LEADFIELD, 20, 20, 20, 0.99, rank=12),
        DEFAULT: rtdssp.dssp(scene.data, LEADFIELD),
    }


def _draw_cleaning(results: dict[str, Result], path: Path) -> None:
    figure, axes = draw.panels(4, 4, 7.6, height_ratios=[1.5, 1, 1, 1])
    figure.set_layout_engine("constrained", hspace=0.06)
    across, up = (100 * np.unique(column) for column in SENSORS.positions[:, :2].T)
    limit = 1e15 * np.abs(results[FREE].cleaned[:, SAMPLE]).max()
    for column, name in zip(axes.T, (FREE, RAW, PAPER, DEFAULT), strict=True):
        data = results[name].cleaned
        draw.traces(column[0], 1e3 * TIMES, data, name)
        column[0].set(xlabel="Latency (ms)", xlim=(-1, 12))
        if name != RAW:
            column[0].set_ylim(-1.5 * limit, 1.5 * limit)
        maps = 1e15 * data[:, SAMPLE].reshape(len(up), len(across), 3).transpose(2, 0, 1)
        for panel, field, axis in zip(column[1:], maps, "xyz", strict=True):
            levels = np.linspace(-1.5 * limit, 1.5 * limit, 16)
            filled = panel.contourf(across, up, field, levels, cmap="RdBu_r", extend="both")
            panel.set(title=f"$B_{axis}$ at 5 ms", aspect="equal", xticks=[], yticks=[], frame_on=False)
    axes[0, 0].set_ylabel("Field (fT)")
    figure.colorbar(
        filled, ax=axes[1:], location="bottom", shrink=0.4, label="Field (fT)", ticks=[-40, -20, 0, 20, 40]
    )
    draw.save(figure, path)
    figure, panel = draw.panels(1, 1, 2.4)
    for name, marker in ((PAPER, "o"), (WIDE, "s")):
        panel.plot(np.arange(1, 21), results[name].cosines[:20], marker + "-", markersize=4, label=name)
    panel.axhline(0.99, color=draw.GREY, linestyle=":", label="Threshold, 0.99")
    panel.set(xlabel="Order", ylabel="cos θ", xticks=range(1, 21))
    panel.legend()
    draw.save(figure, path.with_name("sekihara-cosines.png"))


def _draw_images(images: dict[str, FloatArray], path: Path) -> None:
    figure, axes = draw.panels(2, 3, 5.3, sharex=True, sharey=True)
    for panel, (name, sources) in zip(axes.flat, images.items(), strict=True):
        draw.current_map(panel, sources, VOXELS, name)
    figure.supxlabel("x (cm)", fontsize=9)
    figure.supylabel("y (cm)", fontsize=9)
    draw.save(figure, path)


def _cut_off(path: Path) -> Claim:
    """Measure the share of a source's power, over its three orientations, that the projector passes."""
    distances = np.arange(51)  # centimetres
    fields = biot_savart(SENSORS, np.outer(distances, (0, 0.01, 0)))
    powers = (np.linalg.eigh(LEADFIELD @ LEADFIELD.T)[1].T[::-1] @ fields).reshape(-1, len(distances), 3) ** 2
    passed = 100 * powers.sum(axis=2).cumsum(axis=0) / powers.sum(axis=(0, 2))
    figure, panel = draw.panels(1, 1, 2.6)
    panel.axvspan(0, 6, color="0.92", label="Source space")
    for n_signal, style in ((12, "-"), (16, "--"), (20, "-."), (32, ":")):
        panel.plot(distances, passed[n_signal - 1], style, label=f"ζ = {n_signal}")
    panel.set(xlabel="Source's distance along y (cm)", ylabel="Power passed (%)", xlim=(0, 50))
    figure.legend(loc="outside right center")
    draw.save(figure, path)
    lost = {n_signal: 100 - passed[n_signal - 1, 10:] for n_signal in (12, 16, 20)}
    ours = ", ".join(f"{loss.min():.0f} to {loss.max():.0f} % at ζ = {zeta}" for zeta, loss in lost.items())
    agrees = any(5 <= np.median(loss) <= 20 and loss.max() < 25 for loss in lost.values())
    return "The projector takes only 5 to 20 % off a source 10 to 50 cm away", ours, agrees

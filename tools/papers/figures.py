"""The look that the figures share."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

from rtdssp.arrays import FloatArray
from rtdssp.simulate.scores import intensity

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#666666"

matplotlib.rcParams.update(
    {
        "font.size": 9,
        "axes.titlesize": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE]),
        "legend.frameon": False,
    }
)


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def traces(axes: Axes, times: FloatArray, data: FloatArray, title: str) -> None:
    """Draw every channel over the others, in femtotesla."""
    axes.plot(times, 1e15 * data.T, color=BLUE, linewidth=0.4, alpha=0.5)
    axes.set_title(title)
    axes.margins(x=0)


def source_image(axes: Axes, sources: FloatArray, points: FloatArray, title: str) -> None:
    """Draw the intensity, on a scale of its own, over a grid of ``points`` (n_voxels, 2) in metres."""
    across, up = (100 * np.unique(column) for column in points.T)
    axes.pcolormesh(across, up, intensity(sources).reshape(len(across), len(up)).T, cmap="viridis", vmin=0)
    axes.set(title=title, aspect="equal")


def current_map(axes: Axes, sources: FloatArray, voxels: FloatArray, title: str) -> None:
    """Draw a one-sample spinal image, with arrows where the current is strong."""
    source_image(axes, sources, voxels[:, :2], title)
    size = intensity(sources)
    shown = (size > 0.4 * size.max()) & (np.round(voxels[:, :2] / 0.005) % 2 == (0, 1)).all(axis=1)
    arrows = sources[shown, :2, 0].T / size.max()
    style: dict[str, Any] = {"color": "white", "edgecolor": "black", "linewidth": 0.4, "width": 0.012}
    axes.quiver(*100 * voxels[shown, :2].T, *arrows, pivot="middle", scale=13, headwidth=3, **style)

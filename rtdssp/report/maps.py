"""Maps of a field over the sensors, and of a quantity over the source space."""

from itertools import combinations
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Polygon
from scipy.interpolate import CloughTocher2DInterpolator
from scipy.spatial import ConvexHull, KDTree, QhullError

from rtdssp.arrays import BoolArray, FloatArray, IntArray
from rtdssp.monitor.layout import Layout
from rtdssp.report.drawing import INK, REMOVED

_PIXELS = 120
_VIEWS = {(0, 1): "From above", (0, 2): "From behind", (1, 2): "From the right"}
_DIRECTIONS = ("Left to right", "Back to front", "Bottom to top")


class Shown(Protocol):
    """The sensors that are drawn, as a ``Summary`` knows them."""

    @property
    def layout(self) -> Layout: ...

    @property
    def good(self) -> BoolArray: ...


def mapped_rows(sensors: Shown) -> IntArray:
    """Return the sensors that a field map shows: good ones of one kind."""
    layout = sensors.layout
    rows = layout.main[np.asarray(layout.description()["mapped"], int)]
    rows = rows[sensors.good[rows]]
    return rows if len(rows) else np.flatnonzero(sensors.good)


def strongest_sensor(sensors: Shown, pattern: FloatArray) -> int:
    rows = mapped_rows(sensors)
    return int(rows[np.abs(pattern[rows]).argmax()])


def field_map(ax: Axes, sensors: Shown, values: FloatArray) -> ScalarMappable | None:
    """Draw one value for each cleaned channel. Without places, draw them in order."""
    rows, places = mapped_rows(sensors), sensors.layout.description()["places"]
    values = values[rows]
    ax.set_axis_off()
    if places is None:
        ax.vlines(rows, 0, values, color=REMOVED, linewidth=0.6)
        return None
    if sensors.layout.units[rows[0]].endswith("/cm"):  # a planar gradiometer's sign is that of its coil
        values = np.abs(values)
    points, shared = np.unique(np.asarray(places).T[rows].round(4), axis=0, return_inverse=True)
    values = np.bincount(shared.ravel(), values) / np.bincount(shared.ravel())
    limit = np.abs(values).max() or 1.0
    ax.set_aspect("equal")
    try:
        outline = Polygon(points[ConvexHull(points).vertices], fill=False, color="#b8bfc6", clip_on=False)
    except QhullError:  # too few sensors, or all in a row
        return ax.scatter(points[:, 0], points[:, 1], c=values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    x, y = np.linspace(points.min(axis=0), points.max(axis=0), _PIXELS).T
    image = CloughTocher2DInterpolator(points, values)(*np.meshgrid(x, y))
    extent = x[0], x[-1], y[0], y[-1]
    shown = ax.imshow(
        image, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent, interpolation="bilinear"
    )
    shown.set_clip_path(ax.add_patch(outline))
    if sensors.layout.is_helmet:
        _mark_head(ax, points)
    ax.plot(*points.T, ".", color=INK, markersize=0.7, alpha=0.6, clip_on=False)
    return shown


def _mark_head(ax: Axes, points: FloatArray) -> None:
    """Draw a nose above a helmet's map, and name its sides."""
    (left, back), (right, front) = points.min(axis=0), points.max(axis=0)
    middle, step = (left + right) / 2, 0.06 * (right - left)
    ax.plot(middle + step * np.array([-1, 0, 1]), front + step * np.array([0.2, 1.3, 0.2]), color=INK, lw=0.9)
    for letter, x in (("L", left - step), ("R", right + step)):
        ax.text(x, (back + front) / 2, letter, ha="center", va="center")
    ax.set(xlim=(left - 2 * step, right + 2 * step), ylim=(back, front + 1.5 * step))


def upright(sensors: Shown, vectors: FloatArray) -> FloatArray:
    """Turn a helmet's points or currents to right, front and up, as the monitor does."""
    return vectors @ sensors.layout.axes.T if sensors.layout.is_helmet else vectors


def name_view(ax: Axes, sensors: Shown, view: tuple[int, ...]) -> None:
    """Label a map of points that are ``upright``."""
    across, up = view
    if sensors.layout.is_helmet:
        ax.set_title(_VIEWS[across, up])
    names = _DIRECTIONS if sensors.layout.is_helmet else "xyz"
    ax.set(xlabel=f"{names[across]} (mm)", ylabel=f"{names[up]} (mm)")


def views(points: FloatArray) -> list[tuple[int, ...]]:
    """Return the pairs of axes in which to show points: one for a plane, three for a volume."""
    sizes, axes = np.linalg.eigh((points - points.mean(axis=0)).T @ (points - points.mean(axis=0)))
    if sizes[0] > 1e-3 * sizes[1]:
        return list(combinations(range(3), 2))
    return [tuple(axis for axis in range(3) if axis != np.abs(axes[:, 0]).argmax())]


def kept_views(figure: Figure | SubFigure, sensors: Shown, points: FloatArray, kept: FloatArray) -> None:
    points = upright(sensors, points)
    axes = figure.subplots(1, len(views(points)), squeeze=False)[0]
    lowest = min(50.0, 10 * np.floor(10 * kept.min()))
    for ax, view in zip(axes, views(points), strict=True):
        image, _ = source_map(ax, points, 100 * kept, view, "RdYlBu", 100.0, lowest)
        name_view(ax, sensors, view)
    figure.colorbar(image, ax=axes, label="Kept (%)", aspect=16)


def source_map(
    ax: Axes,
    points: FloatArray,
    values: FloatArray,
    view: tuple[int, ...],
    cmap: str,
    low: float,
    high: float,
) -> tuple[ScalarMappable, IntArray]:
    """Draw the value farthest towards ``high`` on each line of sight. Return which points those are, too."""
    distances = KDTree(points).query(points, 2)[0][:, 1]
    spacing = 1e3 * float(np.median(distances)) if len(points) > 1 and distances.all() else 5.0
    flat = 1e3 * points[:, view]
    order = np.argsort(values * np.sign(low - high), kind="stable")
    _, first = np.unique(np.round((flat - flat.min(axis=0)) / spacing)[order], axis=0, return_index=True)
    shown = order[first]
    x, y = np.linspace(flat.min(axis=0) - spacing, flat.max(axis=0) + spacing, 2 * _PIXELS).T
    pixels = np.stack(np.meshgrid(x, y), axis=-1)
    away, nearest = KDTree(flat[shown]).query(pixels, p=np.inf)
    image = np.where(away < 0.7 * spacing, values[shown][nearest], np.nan)
    extent = x[0], x[-1], y[0], y[-1]
    drawn = ax.imshow(image, cmap, vmin=min(low, high), vmax=max(low, high), origin="lower", extent=extent)
    ax.grid(False)
    return drawn, shown

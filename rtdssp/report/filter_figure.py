"""A saved filter on one figure: the maps of what it removes, and the signal that it keeps."""

from typing import NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from rtdssp.arrays import BoolArray
from rtdssp.engine.saved import SavedFilter
from rtdssp.geometry.model import ForwardModel
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Setup
from rtdssp.report import drawing, maps
from rtdssp.report.findings import field, percent
from rtdssp.report.removed import MOST_COMPONENTS
from rtdssp.service.saved_filters import sensors_of
from rtdssp.streams.model import Channel, StreamInfo

_COLUMNS, _ROW, _KEPT = 6, 1.8, 3.1  # maps in a row; inches for a row, and for the signal kept


class _Shown(NamedTuple):
    layout: Layout
    good: BoolArray


def filter_figure(saved: SavedFilter) -> Figure:
    """Return a figure of pyplot's, so that a notebook shows it."""
    names, unit = tuple(saved.names), "" if saved.to_si is None else "0"
    saved = saved.in_units(np.ones(len(names)))
    info = StreamInfo("filter", 1.0, tuple(Channel(name, unit=unit) for name in names))
    model = ForwardModel(
        np.arange(len(names)), names, np.zeros((len(names), 0)), saved.points, sensors_of(saved)
    )
    layout = Layout(Setup(info, model))
    shown = _Shown(layout, layout.good(saved.about.get("bads", [])))
    _, sizes, axes = np.linalg.svd(saved.patterns * layout.factors * shown.good, full_matrices=False)
    patterns = (sizes[:, None] * axes)[:MOST_COMPONENTS]
    n_rows = -(-len(patterns) // _COLUMNS)
    heights = 0.4 + _ROW * n_rows, 0.4 if saved.points is None else _KEPT
    with drawing.styled():
        figure = pyplot.figure(figsize=(drawing.WIDTH, sum(heights)), layout="constrained")
        grid = figure.add_gridspec(2, height_ratios=heights)
        above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        above.suptitle(
            "What is removed: each component's map, and its RMS where that is largest"
            if n_rows
            else "Nothing is removed"
        )
        for number, pattern in enumerate(patterns, 1):
            ax, row = above.add_subplot(n_rows, _COLUMNS, number), maps.strongest_sensor(shown, pattern)
            maps.field_map(ax, shown, pattern * np.sign(pattern[row]))
            ax.set_title(f"{number}: {field(abs(pattern[row]), layout.units[row])}", loc="center")
        if saved.kept is not None:
            typical, least = percent(float(np.median(saved.kept))), percent(saved.kept.min())
            below.suptitle(
                f"Signal kept: {typical} of a typical source's field, and {least} at the worst place"
            )
            if saved.points is not None:
                maps.kept_views(below, shown, saved.points, saved.kept)
    return figure

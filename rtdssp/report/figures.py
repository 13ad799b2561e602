"""The figures of a continuous recording."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rtdssp.arrays import FloatArray, IntArray
from rtdssp.report import drawing, maps
from rtdssp.report.drawing import AFTER, ALERT, BEFORE, REMOVED, RULE, WIDTH, grid, positive
from rtdssp.report.findings import fitting_unit, low_pass, outliers, shown_kind
from rtdssp.report.summary import Summary
from rtdssp.service.history import Kind
from rtdssp.streams import spans

_N_TRACES = 4
_MOST_LABELS = 5
_ALIKE = 2.5  # traces whose peaks differ by no more share a scale, as in the monitor
_GREY, _AMBER, _ROSE = "#eceef0", "#fbe3b5", "#f9d6d5"


def traces(summary: Summary) -> Figure:
    """The whole recording, scaled to its settled part."""
    rows, sides = _shown_rows(summary), (summary.before, summary.after)
    figure, axes, factors = _trace_grid(summary, rows, np.array([s.moments.peaks()[rows] for s in sides]))
    for column, factor, side, colour in zip(axes.T, factors, sides, (BEFORE, AFTER), strict=True):
        times = side.envelope.starts / summary.info.sfreq
        for ax, row in zip(column, rows, strict=True):
            low, high = (
                factor * (edge[row] - side.moments.mean[row])
                for edge in (side.envelope.low, side.envelope.high)
            )
            ax.fill_between(times, low, high, color=colour, linewidth=0.6)
            _shade_unsettled(ax, summary)
        drawing.time_axis(column[-1], summary.duration)
    return figure


def close_up(summary: Summary) -> Figure:
    rows, (samples, data) = _shown_rows(summary), summary.excerpt.best()
    sides = np.array(np.split(data - data.mean(axis=1, keepdims=True), 2))[:, rows]
    figure, axes, factors = _trace_grid(summary, rows, np.abs(sides).max(axis=2))
    for column, factor, side, colour in zip(axes.T, factors, sides, (BEFORE, AFTER), strict=True):
        for ax, trace in zip(column, side, strict=True):
            ax.plot(samples / summary.info.sfreq, factor * trace, color=colour, linewidth=0.7)
        column[-1].set_xlabel("Time (s)")
    return figure


def over_time(summary: Summary) -> Figure:
    group, course, tracked = summary.groups()[0], summary.course, bool(len(summary.head_times))
    times = course.starts / summary.info.sfreq
    measured = summary.kept() is not None
    ratios = (2, 1, 1, 1)[: 2 + measured + tracked]
    figure, axes = grid(len(ratios), 1, 0.5 + 0.95 * sum(ratios), height_ratios=ratios)
    field, rank = axes[:2, 0]
    factor, unit = fitting_unit(summary.before.moments.peaks()[group.rows], group.unit)
    for side, colour in ((summary.before, BEFORE), (summary.after, AFTER)):
        mean = side.moments.mean[:, None]
        peaks = np.maximum(side.envelope.high - mean, mean - side.envelope.low)[group.rows].max(axis=0)
        field.plot(times, positive(factor * peaks), color=colour, linewidth=1)
    _shade_spans(field, summary, spans.LEFT, _ROSE)
    drawing.log_axis(field, f"Peak field ({drawing.label(unit)})")
    edges = np.append(times, summary.duration)
    rank.stairs(np.nan_to_num(course.high[0]), edges, fill=True, color="#9aa6b1")
    rank.set(ylabel="Components", ylim=(0, np.nanmax(course.high[0]) + 1))
    rank.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    if measured:
        axes[2, 0].stairs(100 * course.low[1], edges, baseline=None, color=AFTER, linewidth=1.3)
        for start, stop in summary.history.doubtful:
            axes[2, 0].axvspan(start, stop, color=_AMBER, linewidth=0, zorder=0.5)
        axes[2, 0].set(ylabel="Kept (%)", ylim=(np.fmin.reduce(100 * course.low[1], initial=82.0) - 2, 102))
    if tracked:
        _head(axes[-1, 0], summary)
    for ax in axes[:, 0]:
        _shade_unsettled(ax, summary)
    drawing.time_axis(axes[-1, 0], summary.duration)
    figure.align_ylabels()
    return figure


def head_movement(summary: Summary) -> Figure:
    figure, axes = grid(1, 1, 2.0)
    _head(axes[0, 0], summary)
    drawing.time_axis(axes[0, 0], summary.duration)
    return figure


def component(summary: Summary, pattern: FloatArray) -> Figure:
    """Its map, then its field at the sensor that sees it best: throughout, and in the traces' close-up."""
    figure, (whole, close), row = component_frame(summary, pattern, (0.23, 0.4), (0.69, 0.295))
    sfreq, weights = summary.info.sfreq, pattern * pattern[row]
    starts, low, high = summary.removed.samples.envelope(weights)
    factor, unit = fitting_unit(np.fmax(high, -low), summary.layout.units[row])
    whole.fill_between(starts / sfreq, factor * low, factor * high, color=REMOVED, linewidth=0.6)
    whole.set_ylabel(drawing.label(unit))
    drawing.time_axis(whole, summary.duration)
    _shade_unsettled(whole, summary)
    samples, data = summary.excerpt.best()
    close.plot(samples / sfreq, factor * weights @ np.subtract(*np.split(data, 2)), color=REMOVED, lw=0.7)
    close.set_xlabel("Close-up (s)")
    close.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
    return figure


def component_frame(
    summary: Summary, pattern: FloatArray, *spans: tuple[float, float]
) -> tuple[Figure, list[Axes], int]:
    """Return a figure with a map, axes of these left edges and widths, and the map's strongest sensor."""
    figure = Figure((WIDTH, 1.5))  # placed by hand, since a layout engine takes longer than the drawing
    maps.field_map(figure.add_axes((0.005, 0.03, 0.14, 0.94)), summary, pattern)
    axes = [figure.add_axes((left, 0.3, width, 0.65)) for left, width in spans]
    for ax in axes:
        drawing.few_ticks(ax)
    return figure, axes, maps.strongest_sensor(summary, pattern)


def kept_map(summary: Summary, points: FloatArray, kept: FloatArray) -> Figure:
    figure = Figure((WIDTH, 2.9), layout="compressed")
    maps.kept_views(figure, summary, points, kept)
    return figure


def spectra(summary: Summary) -> Figure:
    groups, corner = summary.groups(), low_pass(summary)
    figure, axes = grid(1, len(groups), 3.3)
    for ax, group in zip(axes[0], groups, strict=True):
        floor, top = np.inf, 0.0
        for side, colour in ((summary.before, BEFORE), (summary.after, AFTER)):
            frequencies, amplitudes = side.spectrum.amplitudes()
            low, median, high = positive(np.percentile(amplitudes[group.rows], (5, 50, 95), axis=0))
            ax.fill_between(frequencies, low, high, color=colour, alpha=0.16, linewidth=0)
            ax.plot(frequencies, median, color=colour)
            floor = np.fmin.reduce(low[frequencies <= (corner or np.inf)], initial=floor)
            top = np.fmax.reduce(high, initial=top)
        limits = frequencies[0], summary.info.sfreq / 2
        ax.set(xscale="log", xlim=limits, xlabel="Frequency (Hz)", title=group.title * (len(groups) > 1))
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(FuncFormatter(drawing.tick))
        ax.xaxis.set_minor_locator(NullLocator())
        if corner:
            ax.axvspan(corner, limits[1], color=_GREY, linewidth=0, zorder=0)
            if floor < top:  # the fall beyond the corner would take most of the axis
                ax.set_ylim(floor / 2, 1.5 * top)
        drawing.log_axis(ax, f"{drawing.label(group.unit)}/√Hz")
    return figure


def channel_power(summary: Summary) -> Figure:
    groups, outlying = summary.groups(), outliers(summary)
    figure, axes = grid(1, len(groups), 3.0)
    before, after = (positive(side.moments.rms()) for side in (summary.before, summary.after))
    for ax, group in zip(axes[0], groups, strict=True):
        rows = group.rows
        ax.vlines(rows + 1, after[rows], before[rows], color=RULE, linewidth=0.8)
        ax.plot(rows + 1, before[rows], "^", color=BEFORE, markersize=3.2)
        ax.plot(rows + 1, after[rows], "o", color=AFTER, markersize=2.4)
        for place, row in enumerate(row for row in outlying if row in rows):
            ax.plot(row + 1, after[row], "o", color=ALERT, fillstyle="none", markersize=8)
            if place < _MOST_LABELS:
                side = -1 if row > len(after) / 2 else 1
                style = {"color": ALERT, "va": "center", "ha": "left" if side > 0 else "right"}
                name = drawing.label(summary.model.names[row])
                ax.annotate(name, (row + 1, after[row]), (7 * side, 0), textcoords="offset points", **style)
        ax.set(xlabel="Sensor, in the data's order", title=group.title * (len(groups) > 1), xmargin=0.01)
        ax.grid(False, axis="x")
        drawing.log_axis(ax, f"RMS ({drawing.label(group.unit)})")
    return figure


def _shown_rows(summary: Summary) -> IntArray:
    """Return sensors from the most disturbed to the median one."""
    rows = summary.groups()[0].rows
    ranked = rows[np.argsort(-summary.before.moments.rms()[rows])]
    return ranked[np.unique(np.linspace(0, len(ranked) // 2, _N_TRACES).astype(int))]


def _trace_grid(
    summary: Summary, rows: IntArray, peaks: FloatArray
) -> tuple[Figure, np.ndarray, list[float]]:
    """Return axes scaled to ``peaks``, (2 sides, n_rows), and the factor to each side's unit."""
    figure, axes = grid(len(rows), 2, 0.8 * len(rows) + 0.7)
    alike = peaks.max(axis=0) <= _ALIKE * peaks.min(axis=0)
    limits, factors, kind = np.where(alike, peaks.max(axis=0), peaks), [], shown_kind(summary)
    for column, title, own in zip(axes.T, ("Before", "After"), limits, strict=True):
        factor, unit = fitting_unit(limits if alike.any() else own, summary.layout.units[rows[0]])
        factors.append(factor)
        column[0].set_title(f"{title}{f': {kind}' * bool(kind)} ({drawing.label(unit)})")
        for ax, limit in zip(column, own, strict=True):
            ax.set_ylim(np.array([-1.1, 1.1]) * (factor * limit or 1.0))
            drawing.few_ticks(ax)
    for ax, row in zip(axes[:, 0], rows, strict=True):
        ax.set_ylabel(drawing.label(summary.model.names[row]), rotation=0, ha="right", va="center")
    figure.align_ylabels()
    return figure, axes, factors


def _shade_unsettled(ax: Axes, summary: Summary) -> None:
    edges = np.append(summary.course.starts / summary.info.sfreq, summary.duration)
    changes = np.flatnonzero(np.diff(np.nan_to_num(summary.course.high[2], nan=1), prepend=0, append=0))
    for start, stop in edges[changes].reshape(-1, 2):
        ax.axvspan(start, stop, color=_GREY, linewidth=0, zorder=0)


def _shade_spans(ax: Axes, summary: Summary, reason: str, colour: str) -> None:
    for span in summary.history.of(Kind.SPAN, reason):
        edges = np.array([span.start, span.start + summary.history.length(span)]) / summary.info.sfreq
        ax.axvspan(*edges, color=colour, linewidth=0, zorder=0.5)


def _head(ax: Axes, summary: Summary) -> None:
    limit, distances = 1e3 * summary.head_limit, 1e3 * summary.head_distances
    marker = "." if len(distances) < 50 else ""
    ax.plot(summary.head_times, distances, color=REMOVED, marker=marker, drawstyle="steps-post")
    for reason, colour in ((spans.HEAD_LOST, _ROSE), (spans.HEAD_FAR, _AMBER)):
        _shade_spans(ax, summary, reason, colour)
    ax.axhline(limit, color=ALERT, linestyle="--", linewidth=0.9)
    ax.set(ylabel="Head (mm)", ylim=(0, 1.15 * max(limit, distances.max())))

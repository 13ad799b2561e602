"""The report's figures, as SVG. Before and after differ in lightness as well as in hue."""

from collections.abc import Callable
from io import StringIO

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rtdssp.arrays import FloatArray
from rtdssp.report.summary import Summary

BEFORE, AFTER = "#e69f00", "#00609c"  # after Okabe and Ito
_INK, _RULE = "#4a5560", "#e4e7ea"
_WIDTH = 10.0
_N_TRACES = 4
_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # a channel's name may hold a dollar sign
    "font.family": "sans-serif",
    "font.sans-serif": ["Helvetica Neue", "Segoe UI", "Arial", "DejaVu Sans"],
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#b8bfc6",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": _RULE,
    "lines.linewidth": 1.3,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), _INK),
}


def as_svg(draw: Callable[[Summary], Figure], summary: Summary) -> str:
    text = StringIO()
    with matplotlib.style.context(["default", _STYLE]):
        draw(summary).savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()


def traces(summary: Summary) -> Figure:
    """The channels from the most disturbed to the median one, before and after, each on its own scale."""
    group = summary.groups()[0]
    ranked = group.rows[np.argsort(-summary.before.rms()[group.rows])]
    rows = ranked[np.unique(np.linspace(0, len(ranked) // 2, _N_TRACES).astype(int))]
    figure, axes = _grid(len(rows), 2, 1.05 * len(rows) + 0.7)
    sides = (("Before", summary.before, BEFORE), ("After", summary.after, AFTER))
    for column, (title, side, colour) in zip(axes.T, sides, strict=True):
        low, high = side.envelope()
        for ax, row in zip(column, rows, strict=True):
            ax.fill_between(summary.times, low[row], high[row], color=colour, linewidth=0.6)
            ax.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))
            ax.yaxis.set_major_formatter(FuncFormatter(_tick))
            ax.grid(False)
        column[0].set_title(f"{title} ({group.unit})")
        column[-1].set_xlabel("Time (s)")
    for ax, row in zip(axes[:, 0], rows, strict=True):
        name = "".join(c if c.isprintable() else "?" for c in summary.names[row][:20])
        ax.set_ylabel(name, rotation=0, ha="right", va="center")
    figure.align_ylabels()
    return figure


def over_time(summary: Summary) -> Figure:
    group = summary.groups()[0]
    figure, axes = _grid(2, 1, 4.0, height_ratios=(2, 1))
    field, rank = axes[:, 0]
    for side, colour in ((summary.before, BEFORE), (summary.after, AFTER)):
        field.plot(summary.times, _positive(side.peaks()[group.rows].max(axis=0)), color=colour)
    _log_axis(field, f"Peak field ({group.unit})")
    rank.stairs(
        summary.ranks, np.linspace(0, summary.duration, len(summary.ranks) + 1), fill=True, color="#9aa6b1"
    )
    rank.set(xlabel="Time (s)", ylabel="Rank", ylim=(0, summary.ranks.max() + 1))
    rank.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    figure.align_ylabels()
    return figure


def spectra(summary: Summary) -> Figure:
    groups = summary.groups()
    figure, axes = _grid(1, len(groups), 3.3)
    for ax, group in zip(axes[0], groups, strict=True):
        for side, colour in ((summary.before, BEFORE), (summary.after, AFTER)):
            frequencies, amplitudes = side.spectrum()
            low, median, high = _positive(np.percentile(amplitudes[group.rows], (5, 50, 95), axis=0))
            ax.fill_between(frequencies, low, high, color=colour, alpha=0.16, linewidth=0)
            ax.plot(frequencies, median, color=colour)
        ax.set(
            xscale="log",
            xlim=(frequencies[0], summary.info.sfreq / 2),
            xlabel="Frequency (Hz)",
            title=group.title,
        )
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(FuncFormatter(_tick))
        ax.xaxis.set_minor_locator(NullLocator())
        _log_axis(ax, f"{group.unit}/√Hz")
    return figure


def channel_power(summary: Summary) -> Figure:
    groups = summary.groups()
    figure, axes = _grid(1, len(groups), 3.0)
    for ax, group in zip(axes[0], groups, strict=True):
        before, after = (_positive(side.rms()[group.rows]) for side in (summary.before, summary.after))
        ax.vlines(group.rows + 1, after, before, color=_RULE, linewidth=0.8)
        ax.plot(group.rows + 1, before, "^", color=BEFORE, markersize=3.2)
        ax.plot(group.rows + 1, after, "o", color=AFTER, markersize=2.4)
        ax.set(xlabel="Sensor, in the file's order", title=group.title, xmargin=0.01)
        ax.grid(False, axis="x")
        _log_axis(ax, f"RMS ({group.unit})")
    return figure


def _grid(n_rows: int, n_columns: int, height: float, **more: tuple[int, ...]) -> tuple[Figure, np.ndarray]:
    figure = Figure((_WIDTH, height), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, sharex="col", squeeze=False, gridspec_kw=more)


def _log_axis(ax: Axes, label: str) -> None:
    ax.set_ylabel(label)
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):  # every channel is flat
        return
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(_tick))
    ax.yaxis.set_minor_locator(NullLocator())


def _positive(values: FloatArray) -> FloatArray:
    return np.where(values > 0, values, np.nan)


def _tick(value: float, _: object) -> str:
    return (f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:g}").replace("-", "−")

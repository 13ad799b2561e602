"""What the figures share. Before and after differ in lightness as well as in hue."""

import warnings
from base64 import b64encode
from collections.abc import Callable
from contextlib import AbstractContextManager
from io import BytesIO
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rtdssp.arrays import FloatArray

BEFORE, AFTER, REMOVED, ALERT = "#e69f00", "#00609c", "#55616c", "#b3261e"  # after Okabe and Ito
INK, RULE = "#4a5560", "#e4e7ea"
WIDTH = 11.0
_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # a channel's name may hold a dollar sign
    "font.family": "sans-serif",
    "font.sans-serif": ["Helvetica Neue", "Segoe UI", "Arial", "DejaVu Sans"],
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#b8bfc6",
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": RULE,
    "lines.linewidth": 1.3,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


def styled() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])


def picture(draw: Callable[..., Figure], *arguments: Any) -> str:
    """Return the figure of ``draw(*arguments)`` as an SVG image's address. No script runs in an image."""
    content = BytesIO()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        draw(*arguments).savefig(content, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{b64encode(content.getvalue()).decode()}"


def grid(n_rows: int, n_columns: int, height: float, **more: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, sharex="col", squeeze=False, gridspec_kw=more)


def label(text: str) -> str:
    """Return a user's text, short and without the characters that XML forbids."""
    return "".join(c if c.isprintable() else "?" for c in text[:20])


def time_axis(ax: Axes, duration: float) -> None:
    """Show the whole recording on an axis whose values are seconds."""
    unit, seconds = ("min", 60) if duration > 600 else ("s", 1)
    ticks = np.asarray(MaxNLocator(7, steps=(1, 2, 5, 10)).tick_values(0, duration / seconds))
    ax.set_xticks(ticks * seconds, [tick(value) for value in ticks])
    ax.set(xlim=(0, duration), xlabel=f"Time ({unit})")


def few_ticks(ax: Axes) -> None:
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
    ax.yaxis.set_major_formatter(FuncFormatter(tick))
    ax.grid(False)


def log_axis(ax: Axes, name: str) -> None:
    ax.set_ylabel(name)
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):  # every channel is flat
        return
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    ax.yaxis.set_major_formatter(FuncFormatter(tick))
    ax.yaxis.set_minor_locator(NullLocator())


def positive(values: FloatArray) -> FloatArray:
    return np.where(values > 0, values, np.nan)


def tick(value: float, _: object = None) -> str:
    return (f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:zg}").replace("-", "−")

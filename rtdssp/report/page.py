"""The report as one HTML file that loads nothing and runs nothing."""

import json
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from rtdssp.report import figures
from rtdssp.report.summary import Summary
from rtdssp.text import duration

_SECTIONS = (
    (
        "Traces",
        "Channels from the most disturbed to the median one, about their means. Each has its own scale.",
        figures.traces,
    ),
    (
        "Peak field and rank",
        "The largest excursion of any good sensor from its mean, and the number of components being removed.",
        figures.over_time,
    ),
    ("Spectra", "The median good sensor, and the band that holds 90 % of them.", figures.spectra),
    ("Channel power", "Each good sensor, before (triangles) and after (dots).", figures.channel_power),
)


def render(summary: Summary, source: Path, output: Path, history: str) -> str:
    """Return the page. ``history`` is the JSON record of the settings."""
    record = json.loads(history)
    facts = (
        f"{duration(summary.duration)} at {summary.info.sfreq:g} Hz · {len(summary.names)} of "
        f"{len(summary.info.channels)} channels cleaned · written to {output.name}"
    )
    bads = [(name, reason, f"{time:.1f} s") for name, (reason, time) in summary.bads.items()]
    settings = [
        (name, _shown(value)) for name, value in record["settings"].items() if value not in (None, [])
    ]
    return Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(source.resolve().name),
        facts=escape(facts),
        before=figures.BEFORE,
        after=figures.AFTER,
        tiles="".join(
            f"<div><dt>{escape(label)}</dt><dd>{escape(value)}</dd></div>"
            for label, value in _headlines(summary)
        ),
        figures="".join(
            f'<section><h2>{title}</h2><p>{caption}</p><img alt="{title}" src="data:image/svg+xml;base64,'
            f'{b64encode(figures.as_svg(draw, summary).encode()).decode()}"></section>'
            for title, caption, draw in _SECTIONS
        ),
        bads=_table(("Channel", "Reason", "From"), bads) if bads else "<p>None.</p>",
        settings=_table(("Setting", "Value"), settings),
        program=escape(record["cleaned_by"]),
    )


def _headlines(summary: Summary) -> list[tuple[str, str]]:
    group = summary.groups()[0]
    sides = (summary.before, summary.after)
    before, after = (side.rms()[np.concatenate([g.rows for g in summary.groups()])] for side in sides)
    live = (before > 0) & (after > 0)
    decibels = 20 * np.median(np.log10(before[live] / after[live])) if live.any() else 0.0
    peaks = (_field(side.peaks()[group.rows].max(), group.unit) for side in sides)
    return [
        ("Power removed, median sensor", f"{decibels:z.1f} dB"),
        ("Peak field", " → ".join(peaks)),
        ("Rank, median (highest)", f"{np.median(summary.ranks):.0f} ({summary.ranks.max()})"),
        ("Bad channels", str(len(summary.bads))),
    ]


def _field(value: float, unit: str) -> str:
    for prefix in "pnµ":
        if value >= 999.5 and unit[1] == "T":
            value, unit = value / 1000, prefix + unit[1:]
    return f"{value:.3g} {unit}"


def _shown(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"

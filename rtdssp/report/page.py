"""The content of a report: which figures it has, and the words and tables about them."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.averaging.averager import Average
from rtdssp.report import drawing, figures, findings, history_tables, maps, opening, response
from rtdssp.report.findings import field, percent
from rtdssp.report.history_tables import length
from rtdssp.report.html import write_page
from rtdssp.report.marked import Marked
from rtdssp.report.removed import MOST_COMPONENTS, Component, Removed, principal_components
from rtdssp.report.summary import Summary
from rtdssp.service.history import Kind
from rtdssp.service.warning_log import LoggedWarning, wording
from rtdssp.streams import spans
from rtdssp.text import duration

log = logging.getLogger(__name__)

_MOST_AVERAGES = 12
_ONLY_WITH_EVENTS = {"reject"}
_UNITS = {"window": "s", "gap-tolerance": "s", "epoch": "s", "baseline": "s", "band": "Hz"}
#: Why a method removes a component, where the filter gives no reason of its own.
_REASONS = {
    "dssp": "shares its time course with a field that the brain cannot produce",
    "tsss": "shares its time course with a field from outside the head",
    "csp": "shares its time course with the artifact alone",
    "ssp": "has the field of the given artifact",
    "anc": "follows the reference channels",
}


def write_report(
    path: Path,
    summary: Summary,
    title: str,
    facts: Sequence[str],
    warnings: Sequence[LoggedWarning],
    marked: Marked | None = None,
) -> None:
    """Write the page. ``facts`` follow the length and rate under its title."""
    settings = json.loads(summary.info.history)["settings"]
    usual_reason = _REASONS.get(settings["method"], f"{settings['method']} takes it for interference")
    averages, locked = findings.responses(summary), summary.state.averages is not None
    in_doubt = sum(stop - start for start, stop in summary.history.doubtful)
    hidden = {"window"} if locked else _ONLY_WITH_EVENTS
    shown_warnings, removed = list(_warnings(summary, warnings)), _components(summary, usual_reason)
    shown_averages = [_average(summary, average, usual_reason) for average in averages[:_MOST_AVERAGES]]
    strongest = (shown_averages[0]["components"] if shown_averages else removed)[:1]
    write_page(
        path,
        "report.html",
        title=title,
        facts=[f"{length(summary.duration)} at {summary.info.sfreq:g} Hz", *facts],
        before=drawing.BEFORE,
        after=drawing.AFTER,
        headlines=findings.headlines(summary),
        opening=opening.of(summary, strongest[0]["reasons"] if strongest else [], warnings),
        warnings=shown_warnings,
        pictures={name: _picture(*drawn) for name, drawn in _figures(summary).items()},
        unsettled=_unsettled(summary),
        doubtful=duration(in_doubt) if in_doubt else "",
        is_left=summary.warned()[1],
        marked=marked.content() if marked and marked.events else None,
        kind=findings.shown_kind(summary),
        low_pass=findings.low_pass(summary),
        source_space=summary.model.source_space,
        tracked=bool(len(summary.head_times)),
        compensated=summary.compensated,
        head_doubts=bool(findings.movement_doubts(summary)),
        averaged_here=any(average.snr_history for average in summary.state.averages or ()),
        conditions=[_condition(average) for average in summary.state.averages or ()],
        averages=shown_averages,
        n_undrawn=len(averages[_MOST_AVERAGES:]),
        removed=removed,
        most_components=MOST_COMPONENTS,
        kept=_kept(summary),
        channels=list(_channels(summary)),
        uncleaned=findings.uncleaned(summary),
        events=history_tables.events(summary.history, summary.live),
        markers=history_tables.markers(summary.history),
        n_unlisted=summary.history.n_unlisted_markers,
        settings=[
            (name, _shown(value, _UNITS.get(name, "")))
            for name, value in settings.items()
            if value not in (None, []) and name not in hidden
        ],
    )


def _figures(summary: Summary) -> dict[str, tuple[Any, ...]]:
    drawn: dict[str, tuple[Any, ...]] = {}
    if summary.after.moments.count:
        drawn["channels"] = figures.channel_power, summary
        if summary.state.averages is None:
            drawn |= {draw.__name__: (draw, summary) for draw in (figures.traces, figures.close_up)}
            drawn["over_time"] = figures.over_time, summary
    if summary.after.spectrum.n_segments:
        drawn["spectra"] = figures.spectra, summary
    if len(summary.head_times) and "over_time" not in drawn:
        drawn["head"] = figures.head_movement, summary
    if (kept := summary.kept()) and (points := _points_of(summary, kept[1])) is not None:
        drawn["kept"] = figures.kept_map, summary, points, kept[1]
    return drawn


def _picture(draw: Callable[..., Any], *arguments: Any) -> str:
    """Data too strange to draw must not cost the user the cleaned file, or the rest of the report."""
    try:
        return drawing.picture(draw, *arguments)
    except (ValueError, ArithmeticError) as error:
        log.warning("the report lacks a figure (%s): %s", draw.__name__.replace("_", " "), error)
        return ""


def _warnings(summary: Summary, logged: Sequence[LoggedWarning]) -> Iterator[dict[str, Any]]:
    """Errors come first, and what has ended last. One about the signal is given at its worst."""
    worst = {wording(text): text for text in summary.history.worst_warnings()}
    for entry in sorted(logged, key=lambda entry: (not entry.is_error, entry.resolved, entry.first)):
        details = [f"{entry.count} times"] * (entry.count > 1) + ["ended"] * entry.resolved
        if summary.live:
            at = length(entry.sample / summary.info.sfreq)
            details.insert(0, f"at {at}, {datetime.fromtimestamp(entry.first):%H:%M:%S}")
        detail = f"({', '.join(details)})" * bool(details)
        yield {
            "text": _sentence(worst.get(wording(entry.text), entry.text)),
            "detail": detail,
            "is_error": entry.is_error,
        }
    for text in findings.cautions(summary, [entry.text for entry in logged]):
        yield {"text": _sentence(text), "detail": "", "is_error": False}


def _unsettled(summary: Summary) -> str:
    again = " and as long after a reset" * bool(summary.history.of(Kind.SPAN, spans.RESET))
    start_up = (
        f"the first {duration(summary.n_start_up / summary.info.sfreq)}{again}, while the filter learns"
    )
    parts = [start_up] * bool(summary.n_start_up)
    parts += ["times when it is bypassed"] * bool(summary.history.of(Kind.SPAN, spans.BYPASS))
    parts += ["times that are not drawn"] * (summary.n_seen < summary.history.n_times)
    return f"Numbers and scales leave out what is grey: {', and '.join(parts)}." * bool(parts)


def _condition(average: Average) -> tuple[object, ...]:
    ours = (average.n_rejected, f"{average.snr:.1f}") if average.snr_history else ()
    return average.name, average.n_accepted, average.rank, *ours


def _average(summary: Summary, average: Average, reason: str) -> dict[str, Any]:
    shown, points = response.Response.of(summary, average), summary.model.points
    facts = [f"{average.n_accepted:,} trial{'s' * (average.n_accepted != 1)}"]
    if average.snr_history:
        facts += [f"{average.n_rejected:,} rejected", f"SNR {average.snr:.1f}"]
    facts += [f"{average.n_overlapping:,} overlapping"] * bool(average.n_overlapping)
    removed = shown.raw - shown.cleaned
    components = principal_components(removed @ removed.T, average.rank)
    explained = Removed(len(removed))
    summary.attribute(explained, removed)
    components = explained.with_reasons(components)
    content = {
        "name": average.name,
        "facts": ", ".join(facts),
        "latency": shown.latency,
        "method": shown.method,
        "above_noise": shown.above_noise,
        "waveforms": _picture(response.waveforms, summary, shown),
        "fields": _picture(response.fields_and_snr, summary, shown),
        "strongest": "",
        "components": _described(summary, components, reason, response.component, shown),
    }
    if shown.currents is not None and shown.currents.any() and points is not None:
        peak = int(np.linalg.norm(shown.currents, axis=1).argmax())
        content |= {"strongest": _coordinates(points[peak]), "region": opening.place(summary, peak)}
        content["current"] = _picture(response.current, summary, points, shown.currents)
    return content


def _components(summary: Summary, usual_reason: str) -> list[dict[str, Any]]:
    if summary.state.averages is not None or not summary.after.moments.count:
        return []
    power_left = float(np.sum(summary.after.moments.rms()[summary.good] ** 2))
    found = summary.removed.components(summary.good, int(findings.ranks(summary).max()), power_left)
    return _described(summary, found, usual_reason, figures.component)


def _described(
    summary: Summary, components: list[Component], usual_reason: str, draw: Callable[..., Any], *more: Any
) -> list[dict[str, Any]]:
    return [
        {
            "number": number,
            "share": percent(each.share) if each.share >= 0.01 else f"Under {percent(0.01)}",
            "sensor": summary.model.names[maps.strongest_sensor(summary, each.pattern)],
            "reasons": [reason.rstrip(".") for reason in each.reasons or [usual_reason]],
            "picture": _picture(draw, summary, *more, each.pattern),
        }
        for number, each in enumerate(components, 1)
    ]


def _kept(summary: Summary) -> dict[str, Any] | None:
    if (kept := summary.kept()) is None:
        return None
    (median, by_point), content = kept, {"lowest": "", "place": "", "deep": False, "over_time": ""}
    if by_point is not None:
        content["lowest"] = percent(by_point.min())
        if (points := _points_of(summary, by_point)) is not None:
            content |= {
                "place": opening.place(summary, int(by_point.argmin())),
                "deep": len(maps.views(points)) > 1,
            }
    if summary.state.averages is None:
        content["over_time"] = percent(findings.lowest_over_time(summary))
    return content | {"median": percent(median)}


def _points_of(summary: Summary, values: FloatArray | None) -> FloatArray | None:
    points = summary.model.points
    return points if points is not None and values is not None and len(points) == len(values) else None


def _channels(summary: Summary) -> Iterator[tuple[str, str, str]]:
    yield from history_tables.bad_channels(summary.history)
    rms = summary.after.moments.rms()
    for row, ratio in findings.outliers(summary).items():
        size = field(rms[row], summary.layout.units[row])
        yield summary.model.names[row], "outlying", f"{size} RMS after cleaning, {ratio:.1f} times the median"


def _sentence(text: str) -> str:
    """A first word that may be a name keeps its case."""
    start = text[:1].upper() if text.partition(" ")[0].isalpha() else text[:1]
    return f"{start}{text[1:].rstrip('.')}."


def _coordinates(point: FloatArray) -> str:
    return f"({', '.join(drawing.tick(round(1e3 * value)) for value in point)})"


def _shown(value: object, unit: str) -> str:
    parts = value if isinstance(value, list) else [value]
    return ", ".join(f"{p:g} {unit}" if unit and isinstance(p, int | float) else str(p) for p in parts)

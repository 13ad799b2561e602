"""The numbers and names that a reader is told, from a summary."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdssp.arrays import FloatArray, IntArray
from rtdssp.averaging.averager import ARTIFACT_ONLY, Average
from rtdssp.report.summary import Summary
from rtdssp.service.history import Kind
from rtdssp.service.warning_log import wording
from rtdssp.streams import spans
from rtdssp.streams.sensors import is_meg
from rtdssp.text import duration

_OUTLYING_RATIO, _OUTLYING_DEVIATIONS = 3.0, 4.0  # an outlier exceeds both


class Headline(NamedTuple):
    label: str
    value: str
    detail: str = ""
    worrying: bool = False


def suppression_db(summary: Summary, rows: IntArray | slice = slice(None)) -> float:
    """Return the median good sensor's power before over after: in the averages, if there are any."""
    if averages := responses(summary):
        before = np.hstack([average.raw for average in averages]).std(axis=1)
        after = np.hstack([average.cleaned for average in averages]).std(axis=1)
    else:
        before, after = summary.before.moments.rms(), summary.after.moments.rms()
    before, after = before[rows], after[rows]
    live = summary.good[rows] & (before > 0) & (after > 0)
    return float(20 * np.median(np.log10(before[live] / after[live]))) if live.any() else 0.0


def responses(summary: Summary) -> list[Average]:
    """Return the averages that hold a response, beginning with that of most trials."""
    averages = [a for a in summary.state.averages or () if a.n_accepted and a.name != ARTIFACT_ONLY]
    return sorted(averages, key=lambda average: -average.n_accepted)


def ranks(summary: Summary) -> FloatArray:
    """Return the number of components in each time bin that holds settled samples."""
    return summary.course.high[0, summary.course.low[2] == 0]


def lowest_over_time(summary: Summary) -> float:
    """Return the least that the median source point kept at any settled moment."""
    return float(np.fmin.reduce(summary.course.low[1, summary.course.low[2] == 0]))


def shown_kind(summary: Summary) -> str:
    """Name the sensors that traces and peaks show, if the array has another kind too."""
    is_mixed = len(summary.layout.main) < len(summary.good)
    return summary.groups()[0].title.lower() * is_mixed


def low_pass(summary: Summary) -> float | None:
    """Return the corner of the recording's low-pass filter, if it states one within its spectrum."""
    corner = summary.info.measurement["lowpass"] if summary.info.measurement is not None else None
    frequencies, _ = summary.after.spectrum.amplitudes()
    return float(corner) if corner and frequencies[0] < corner < frequencies[-1] else None


def outliers(summary: Summary) -> dict[int, float]:
    """Return the good sensors that stay far above their kind after cleaning, and by what factor."""
    rms = summary.after.moments.rms()
    found: dict[int, float] = {}
    for group in summary.groups():
        if len(rows := group.rows[rms[group.rows] > 0]):
            logs = np.log(rms[rows]) - np.median(np.log(rms[rows]))
            deviation = 1.4826 * np.median(np.abs(logs))
            far = logs > max(np.log(_OUTLYING_RATIO), _OUTLYING_DEVIATIONS * deviation)
            found |= dict(zip(rows[far].tolist(), np.exp(logs[far]).tolist(), strict=True))
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def uncleaned(summary: Summary) -> list[str]:
    """Return the MEG channels that passed through as they were."""
    known = {*summary.model.names, *summary.bads}
    return [c.name for c in summary.info.channels if is_meg(c) and c.name not in known]


def cautions(summary: Summary, logged: Sequence[str]) -> list[str]:
    """Return what must be said beside the log's warnings."""
    history, told = summary.history, set(map(wording, logged))
    found = [warning for warning in history.worst_warnings() if wording(warning) not in told]
    if bypassed := history.seconds(Kind.SPAN, spans.BYPASS):
        found.append(f"the filter was bypassed for {duration(bypassed)}, in which the output is raw data")
    if skipped := history.seconds(Kind.SPAN, spans.SKIPPED):
        found.append(
            f"the live outputs skipped {duration(skipped)} to keep the latency budget, and so do the numbers "
            "and figures here"
        )
    if n_unseen := history.n_times - summary.n_seen - round(skipped * history.sfreq):
        unseen = duration(n_unseen / history.sfreq)
        found.append(f"the computer was too busy to draw {unseen} of the data here. No output lacks that")
    if not summary.after.moments.count and not responses(summary):
        found.append("the measurement ended before the filter had settled, so there is nothing to measure")
    return found


def movement_doubts(summary: Summary) -> list[str]:
    return [
        text.format(duration(seconds))
        for reason, text in (
            (spans.HEAD_LOST, "the head's position was not known for {}"),
            (spans.HEAD_FAR, "compensating for the head's movement added much noise for {}"),
        )
        if (seconds := summary.history.seconds(Kind.SPAN, reason))
    ]


def headlines(summary: Summary) -> list[Headline]:
    found = []
    if averages := responses(summary):
        found += _of_averages(summary, averages)
    elif summary.after.moments.count:
        found += _of_stream(summary)
    if found and not np.isnan(left := summary.left()):
        detail = "times the ongoing activity" + ", at most" * (not averages)
        shown = (
            (f"{left:.1f}", detail) if np.isfinite(left) else ("Not cleaned", "for some or all of the time")
        )
        found.append(Headline("Interference left", *shown, summary.warned()[1]))
    n_bad, n_outlying, n_uncleaned = len(summary.bads), len(outliers(summary)), len(uncleaned(summary))
    detail = f"{n_bad} bad, {n_outlying} outlying" + f", {n_uncleaned} not cleaned" * bool(n_uncleaned)
    n_cleaned = len(summary.model.picks)
    found.append(
        Headline("Sensors cleaned", f"{n_cleaned} of {n_cleaned + n_uncleaned}", detail, n_uncleaned > 0)
    )
    if len(summary.head_distances):
        farthest, limit = summary.head_distances.max(), summary.head_limit
        detail, is_amiss = f"the limit is {1e3 * limit:g} mm", farthest > limit
        if summary.compensated:
            is_amiss = bool(movement_doubts(summary))
            detail = "compensated" + ", with the warnings below" * is_amiss
        found.append(Headline("Head movement", f"{1e3 * farthest:.1f} mm", detail, is_amiss))
    return found


def _of_stream(summary: Summary) -> list[Headline]:
    group = summary.groups()[0]
    peaks = (side.moments.peaks()[group.rows].max() for side in (summary.before, summary.after))
    counts, which = ranks(summary), shown_kind(summary) or "before → after"
    return [
        _suppression(summary),
        Headline("Peak field", " → ".join(field(peak, group.unit) for peak in peaks), which),
        _kept(summary, f"lowest over time {percent(lowest_over_time(summary))}"),
        Headline("Components", f"{np.median(counts):.0f}", f"at most {counts.max():.0f} at a time"),
    ]


def _suppression(summary: Summary) -> Headline:
    """Distant interference is far stronger on magnetometers, so a median over both kinds suits neither."""
    figures = [f"{suppression_db(summary, group.rows):z.1f} dB" for group in summary.groups()]
    detail = "median magnetometer / gradiometer" if len(figures) > 1 else "at the median sensor"
    return Headline("Suppression", " / ".join(figures), detail)


def _of_averages(summary: Summary, averages: list[Average]) -> list[Headline]:
    first, group = averages[0], summary.groups()[0]
    factors = summary.layout.factors[group.rows, None]
    peaks = (np.abs(side[group.rows] * factors).max() for side in (first.raw, first.cleaned))
    which = f'of "{first.name}"' if len(averages) > 1 else "of the average"
    n_rejected = sum(a.n_rejected for a in summary.state.averages or () if a.name != ARTIFACT_ONLY)
    ours = bool(first.snr_history)  # averages from a file tell neither their rejections nor their noise
    where = f"{which}, {kind}" if (kind := shown_kind(summary)) else which
    found = [
        Headline("Trials", f"{sum(a.n_accepted for a in averages):,}", f"{n_rejected:,} rejected" * ours),
        Headline("Peak field", " → ".join(field(peak, group.unit) for peak in peaks), where),
    ]
    found += [Headline("SNR", f"{first.snr:.1f}", which)] * ours
    kept = _kept(summary, "of a typical source")
    if ours and (in_average := kept_in_average(summary)) != kept.value:
        kept = kept._replace(
            value=in_average or "not measured", detail=f"{kept.value} in the continuous output"
        )
    return [*found, kept]


def kept_in_average(summary: Summary) -> str:
    """Return the least that an average keeps, or nothing if its method cannot tell."""
    least = np.min([average.kept for average in responses(summary)])
    return "" if np.isnan(least) else percent(least)


def _kept(summary: Summary, detail: str) -> Headline:
    """``detail`` serves where the worst place is not known."""
    if (kept := summary.kept()) is None:
        return Headline("Signal kept", "not measured")
    if kept[1] is not None:
        detail = f"{percent(kept[1].min())} at the worst place"
    return Headline("Signal kept", percent(kept[0]), detail, bool(summary.warned()[0]))


def percent(share: float) -> str:
    return f"{100 * share:.0f}\xa0%"


def field(value: float, unit: str) -> str:
    factor, unit = fitting_unit(value, unit, 999.5)
    return f"{value * factor:.3g} {unit}"


def fitting_unit(values: float | FloatArray, unit: str, limit: float = 2000.0) -> tuple[float, str]:
    """Return the factor to a multiple of ``unit`` in which ``values`` stay under ``limit``, and its name."""
    largest, factor = np.fmax.reduce(np.abs(values), axis=None, initial=0.0), 1.0
    for prefix in "pnµ" if unit.startswith("fT") else "":
        if largest * factor >= limit:
            factor, unit = factor / 1000, prefix + unit[1:]
    return factor, unit

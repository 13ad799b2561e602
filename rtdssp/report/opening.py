"""The sentences with which a report opens: what was removed, what is kept, and whether it can be read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.engine.stretches import Stretches, stretches_of
from rtdssp.monitor.kept import SourceMap
from rtdssp.report import findings
from rtdssp.report.findings import field, percent
from rtdssp.report.history_tables import length
from rtdssp.report.summary import Summary
from rtdssp.service.history import Kind
from rtdssp.service.warning_log import LoggedWarning
from rtdssp.streams import spans

_LITTLE = 1.25  # the factor by which cleaning lowers no sensor's peak or RMS, where there is little to remove
_PRESENT = 1.5  # the factor by which it lowers the largest field while interference is present
_N_STEPS, _LEAST_STEP = 100, 0.5  # in which that is looked for, and their least length in seconds
_THROUGHOUT = 0.9  # of the time
_MOST_LISTED = 3  # stretches
_ORIGIN = "seems to come from"
_UNCLEAN = {
    spans.START: "at the start",
    spans.RESET: "after a reset",
    spans.BYPASS: "during a bypass",
    spans.SKIPPED: "while the computer fell behind",
}


class Opening(NamedTuple):
    removed: str
    kept: str
    verdict: str
    worrying: bool


def of(summary: Summary, reasons: Sequence[str], warnings: Sequence[LoggedWarning]) -> Opening:
    """``reasons`` are those for which the strongest component was removed."""
    if not summary.after.moments.count and not findings.responses(summary):
        return Opening(
            "", "", "The measurement was too short to tell whether the result is fit to read.", True
        )
    return Opening(_removed(summary, reasons), _kept(summary), *_verdict(summary, warnings))


def place(summary: Summary, point: int) -> str:
    """Say in words where a source point is."""
    name = SourceMap(summary.layout).name(point)
    return f"at the {name} of the brain" if summary.layout.is_helmet else f"under the {name} of the array"


def _removed(summary: Summary, reasons: Sequence[str]) -> str:
    group, factors = summary.groups()[0], summary.layout.factors[:, None]
    if averages := findings.responses(summary):
        raw, cleaned = averages[0].raw * factors, averages[0].cleaned * factors
        peaks, sizes = (
            np.array([measure(raw, axis=1), measure(cleaned, axis=1)]) for measure in (_peak, np.std)
        )
        latency = averages[0].times[np.abs(raw - cleaned)[group.rows].max(axis=0).argmax()]
        when = f"from the average around {1e3 * latency:z.3g} ms"
    else:
        sides = summary.before.moments, summary.after.moments
        peaks, sizes = np.array([side.peaks() for side in sides]), np.array([side.rms() for side in sides])
        when = _when(summary)
    if all((before <= _LITTLE * after)[summary.good].all() for before, after in (peaks, sizes)):
        little = "Little was removed" if summary.warned()[1] else "There was little to remove"
        return f"{little}: cleaning lowered no sensor's field by more than a fifth."
    row = int(group.rows[(sizes[0] ** 2 - sizes[1] ** 2)[group.rows].argmax()])
    regions = summary.layout.regions() if summary.model.sensors else {}
    region = next((f"the {name.lower()} sensors" for name, rows in regions.items() if row in rows), "")
    origin = next((f"; it {reason}" for reason in reasons if reason.startswith(_ORIGIN)), "")
    before, after = (field(side[group.rows].max(), group.unit) for side in peaks)
    return (
        f"Interference was removed {when}, chiefly at {region or summary.model.names[row]}, which took the "
        f"largest field from {before} to {after}{origin}."
    )


def _peak(data: FloatArray, axis: int) -> FloatArray:
    return np.abs(data).max(axis=axis)


def _when(summary: Summary) -> str:
    rows, starts = summary.groups()[0].rows, summary.course.starts / summary.info.sfreq
    step = max(summary.duration / _N_STEPS, _LEAST_STEP)
    numbers, firsts = np.unique(starts // step, return_index=True)
    is_settled = summary.course.high[2] == 0
    before, after = (
        np.fmax.reduce(
            np.fmax.reduceat(np.where(is_settled, side.envelope.high[rows], np.nan), firsts, axis=1)
            - np.fmin.reduceat(np.where(is_settled, side.envelope.low[rows], np.nan), firsts, axis=1)
        )
        for side in (summary.before, summary.after)
    )
    is_known, is_present = np.isfinite(before), before > _PRESENT * after
    share = is_present.sum() / max(is_known.sum(), 1)
    if share >= _THROUGHOUT or not share:
        return "throughout" if share else "in small amounts"
    stretches = stretches_of(is_present, numbers[0] * step, step)
    if len(stretches) > _MOST_LISTED:
        return f"on and off, for {percent(share)} of the time"
    return _listed(tuple((start, min(stop, summary.duration)) for start, stop in stretches))


def _listed(stretches: Stretches) -> str:
    named = [f"from {length(start)} to {length(stop)}" for start, stop in stretches[:_MOST_LISTED]]
    return _and(named + [f"{len(stretches) - _MOST_LISTED} more times"] * (len(stretches) > _MOST_LISTED))


def _and(parts: Sequence[str]) -> str:
    return ", ".join(parts[:-1]) + " and " * (len(parts) > 1) + parts[-1]


def _kept(summary: Summary) -> str:
    if (kept := summary.kept()) is None:
        return "This method cannot tell how much of the signal it keeps."
    (typical, by_point), points = kept, summary.model.points
    subject, averages = f"A typical {'brain ' * summary.layout.is_helmet}signal", findings.responses(summary)
    text, link = f"{subject} keeps {percent(typical)} of its size", "and"
    if (
        averages
        and averages[0].snr_history
        and (share := findings.kept_in_average(summary)) != percent(typical)
    ):
        lead = f"{subject} keeps {share} of its size in the average"
        if not share:
            lead = f"This method cannot tell for the average, but {subject.lower()} keeps"
        text, link = f"{lead}{' and' * bool(share)} {percent(typical)} in the continuous output", "where"
    if by_point is None or percent(by_point.min()) == percent(typical):
        return f"{text}."
    is_placed = points is not None and len(points) == len(by_point)
    where = place(summary, int(by_point.argmin())) if is_placed else "at the worst place"
    return f"{text}, {link} one {where} keeps least, {percent(by_point.min())}."


def _left(summary: Summary) -> str:
    history, left = summary.history, summary.left()
    entries = history.of(Kind.SPAN, spans.LEFT)
    if findings.responses(summary):
        when = "in the average"
    elif history.seconds(Kind.SPAN, spans.LEFT) >= _THROUGHOUT * summary.duration:
        when = "throughout"
    else:
        when = _listed(
            tuple((e.start / history.sfreq, (e.start + history.length(e)) / history.sfreq) for e in entries)
        )
    if left == np.inf:
        return f"nothing could be cleaned, or interference is left, {when}"
    return f"interference of up to {left:.1f} times the ongoing activity may be left {when}"


def _verdict(summary: Summary, warnings: Sequence[LoggedWarning]) -> tuple[str, bool]:
    history, (of_signal, is_left) = summary.history, summary.warned()
    if any(text.startswith("SIGNAL") for text in of_signal):
        return (
            "Do not read the result without the raw data beside it: the filter has removed signal too.",
            True,
        )
    doubts = [_left(summary)] if is_left else []
    learning, later = history.later_doubts()
    if later:
        doubts.append(f"some signal may have gone with the interference {_listed(later)}")
    elif of_signal:
        doubts.append("some signal may have gone with the interference")
    if n_uncleaned := len(findings.uncleaned(summary)):
        doubts.append(f"{n_uncleaned} of the sensors {'are' if n_uncleaned > 1 else 'is'} not cleaned")
    if summary.compensated:
        doubts += findings.movement_doubts(summary)
    elif len(summary.head_distances) and summary.head_distances.max() > summary.head_limit:
        doubts.append(f"the head moved by {1e3 * summary.head_distances.max():.0f} mm")
    if any(warning.is_error for warning in warnings):
        doubts.append("there was an error, which is given below")
    unclean = [
        f"{length(seconds)} {words}"
        for reason, words in _UNCLEAN.items()
        if (seconds := history.seconds(Kind.SPAN, reason))
    ]
    remarks = [f"the filter was not cleaning for {_and(unclean)}"] if unclean else []
    if learning:
        who = "it" if remarks else "the filter"
        remarks.append(
            f"{who} was learning new interference {_listed(learning)}, so compare that with the raw data"
        )
    if doubts:
        return f"Read the result with care: {'; '.join(doubts + remarks)}.", True
    if findings.responses(summary):
        return "The average is fit to read.", False
    return f"The result is fit to read{', but ' * bool(remarks)}{', and '.join(remarks)}.", False

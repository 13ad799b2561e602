"""A stream's history in plain words, as the rows of a report's tables."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from rtdssp.service.cues import command_of
from rtdssp.service.history import NOTE, Entry, History, Kind
from rtdssp.service.record import mostly_bad
from rtdssp.streams import spans
from rtdssp.streams.gaps import CLOCK_RESET, GAP
from rtdssp.streams.model import Marker
from rtdssp.text import duration

_MOST_ALIKE = 30  # gaps, skips or faults that are listed. Every note and action is.
_SPANS = {
    spans.START: "Not cleaned for {}, while the filter first learns",
    spans.RESET: "Not cleaned for {}, while the filter learns again",
    spans.BYPASS: "Not cleaned for {}, during the bypass",
    spans.LEFT: "Interference may be left for {}",
    spans.HEAD_LOST: "The head's position is not known for {}, so the last good one is held",
    spans.HEAD_FAR: "The head is far from the destination for {}, so compensation adds noise",
    spans.SKIPPED: "The computer fell behind: live outputs lack {}, which recordings hold poorly cleaned",
}
_ACTIONS = {
    "bypass-on": "The operator switched Bypass on",
    "bypass-off": "The operator switched Bypass off",
    "freeze": "The operator froze the filter",
    "resume": "The operator let the filter learn again",
    "reset": "The operator reset the filter",
    "reset-average": "The operator reset the average",
    "mark-bad": "The operator marked {} bad",
    "mark-good": "The operator marked {} good",
    "save-filter": "The operator saved the filter",
    "save-average": "The operator saved the average",
    "start-recording": "The operator started a recording",
    "stop-recording": "The operator stopped the recording",
    "source-gone": "The source went away",
    "stream-changed": "The source came back with another stream, which has a report of its own",
    "postponed": "The computer fell behind, and the filter put off {}",
    "skipped": "The computer fell behind, and {} were skipped",
    "lost": "The scanner's buffer lost {}",
    "no-field": "Not cleaned, since it holds no field but the {}",
}


class Events(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    n_unlisted: int


def events(history: History, live: bool) -> Events:
    """Return what happened, in order. Times are a FIF file's and, where they differ, an XDF file's."""
    found, n_alike, sfreq = [], Counter[tuple[Kind, str]](), history.sfreq
    for entry in history.entries:
        n_alike[key := (entry.kind, entry.subject if entry.kind is Kind.SPAN else "")] += 1
        is_many = entry.kind in (Kind.SPAN, Kind.GAP, Kind.BAD) and n_alike[key] > _MOST_ALIKE
        if not is_many and (text := _told(entry, history)):
            found.append(
                (entry.start, entry.elapsed, f"{datetime.fromtimestamp(entry.clock):%H:%M:%S}", text)
            )
    for text, marker in history.markers.items():
        if text.startswith(NOTE):
            again = f" ({marker.count} times)" * (marker.count > 1)
            found.append((marker.first, marker.elapsed, "", f"Note: {text.removeprefix(NOTE)}{again}"))
    shown = [True, any(abs(start / sfreq - elapsed) >= 0.05 for start, elapsed, *_ in found), live, True]
    rows = [
        [length(start / sfreq), length(elapsed), *rest]
        for start, elapsed, *rest in sorted(found, key=lambda row: row[0])
    ]
    headings = ["Time", "With gaps", "Clock", "What happened"]
    headings, *rows = (
        [cell for cell, is_shown in zip(row, shown, strict=True) if is_shown] for row in (headings, *rows)
    )
    many = (count for (kind, _), count in n_alike.items() if kind in (Kind.SPAN, Kind.GAP, Kind.BAD))
    return Events(headings, rows, sum(max(count - _MOST_ALIKE, 0) for count in many))


def markers(history: History) -> list[tuple[str, str, int]]:
    """Return the input's own markers, less those that ``events`` tells of."""
    rows = []
    for text, marker in history.markers.items():
        plain = text.removeprefix("BAD_")
        if not (plain.startswith((NOTE, GAP, CLOCK_RESET)) or command_of(Marker(0.0, text))):
            ours = plain.startswith("rtdssp/") and _action(plain.removeprefix("rtdssp/"))
            rows.append((length(marker.first / history.sfreq), ours or text, marker.count))
    return rows


def bad_channels(history: History) -> Iterator[tuple[str, str, str]]:
    """Yield each channel that was ever left out, why, and when."""
    entries: dict[str, list[Entry]] = {}
    for entry in history.of(Kind.BAD):
        entries.setdefault(entry.subject, []).append(entry)
    listed = mostly_bad(history)
    for name, (first, *later) in entries.items():
        seconds, start = history.seconds(Kind.BAD, name), length(first.start / history.sfreq)
        if later:
            when = f"{1 + len(later)} times from {start} on, for {length(seconds)} in all"
        elif first.stop is None:
            when = f"from {start} to the end" if first.start else "throughout"
        else:
            when = f"from {start} to {length(first.stop / history.sfreq)}"
        listing = ", and listed as bad in a FIF output" * (name in listed)
        yield name, f"bad: {first.detail}", f"left out of the filter {when}{listing}"


def length(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min {rest} s"
    return f"{minutes} min {rest} s" if minutes >= 2 else duration(seconds) if seconds else "0 s"


def _told(entry: Entry, history: History) -> str:
    lasted = length(history.length(entry) / history.sfreq)
    match entry.kind:
        case Kind.SPAN:
            return _SPANS[entry.subject].format(lasted)
        case Kind.BAD if entry.start:
            return f"{entry.subject} is left out of the filter for {lasted}: {entry.detail}"
        case Kind.GAP if entry.n_missing:
            gap = length(entry.n_missing / history.sfreq)
            return f"A gap of {gap}: {entry.n_missing:,} samples never arrived"
        case Kind.GAP:
            return "The data does not continue here: a join, or a jump of the clock"
        case Kind.ACTION:
            return _action(entry.subject) or entry.subject
        case Kind.NOTE:
            return f"Note: {entry.subject}"
        case Kind.FILE:
            return f"The recording in {entry.subject} ends" if entry.detail else f"Saved {entry.subject}"
    return ""


def _action(text: str) -> str:
    action, _, rest = text.partition(" ")
    return _ACTIONS.get(action, "").format(rest)

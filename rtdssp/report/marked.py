"""Events that the user names, such as marked spikes: each before and after, and how much of it was kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import median_abs_deviation

from rtdssp.arrays import TINY, FloatArray
from rtdssp.averaging.triggers import TriggerReader
from rtdssp.report import drawing, maps
from rtdssp.report.findings import fitting_unit, percent
from rtdssp.report.removed import MOST_COMPONENTS
from rtdssp.streams.model import Block

_BEFORE, _AFTER = 0.25, 0.5  # seconds that are shown about a mark
_EARLY, _LATE = 0.05, 0.15  # seconds about a mark in which its peak is sought
_FASTEST = 5000.0  # hertz; above it these times shrink, since the signal is a nerve's
_NEGLIGIBLE = 0.01  # of the peak: a removed component that is smaller cannot matter
_BACKGROUND = 3.0  # seconds before a mark, against which it must stand out
_FOCAL = 0.5  # share of a peak's power that one source must explain
_STANDS_OUT = 4.0  # times that source's usual size in the background
_LOW = 0.8  # share kept under which an event is pointed out
_N_TRACES, _MOST_DRAWN, _MOST_MEASURED = 8, 48, 1000


@dataclass(frozen=True, eq=False)
class Event:
    name: str
    time: float  # seconds from the first sample
    kept: float | None  # None if no source stands out after cleaning
    times: FloatArray  # about the mark
    peak: int  # among those
    traces: FloatArray  # (before and after, a few sensors, n_times)
    fields: FloatArray  # (before and after, n_channels) at the peak

    @property
    def is_worrying(self) -> bool:
        return self.kept is None or self.kept < _LOW


class Marked:
    """Call ``add`` with each block before and after cleaning. Only a few seconds of them is held.

    Each of ``names`` is an annotation's text, a trigger channel, or ``CHANNEL=CODE``.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names, self.events, self.n_found = list(dict.fromkeys(names)), list[Event](), 0
        self._held: list[FloatArray] = []  # (2, n_channels, n_times) each
        self._first = self._n_times = 0
        self._waiting: list[tuple[int, str]] = []
        self._seen: dict[str, None] = {}  # names that are found, and a few other texts

    def add(self, raw: Block, cleaned: Block, shown: maps.Shown) -> None:
        if not (self.names and len(raw)):
            return
        if not self._n_times:
            self._begin(shown)
        layout, start = self._shown.layout, self._n_times
        found = [(round((m.time - raw.times[0]) * self._sfreq), m.text) for m in raw.markers]
        for name, row, code, reader in self._triggers:
            found += [(p.position, name) for p in reader.read(raw.data[row]) if code in ("", p.code, p.word)]
        self._seen |= {text: None for _, text in found if text in self.names or len(self._seen) < _N_TRACES}
        self._waiting += [(start + position, text) for position, text in found if text in self.names]
        self._held.append(
            np.array([b.data[layout.model.picks] * layout.factors[:, None] for b in (raw, cleaned)])
        )
        self._n_times += len(raw)
        self._measure(self._n_times - round(_AFTER * self._rate))
        while self._n_times - self._first - self._held[0].shape[2] > (_BACKGROUND + _AFTER) * self._rate:
            self._first += self._held.pop(0).shape[2]

    def finish(self) -> list[str]:
        """Measure the last events, and return what the user must be told."""
        self._measure(self._n_times)
        others = ", ".join(f'"{text}"' for text in self._seen)
        told = [
            f'the report cannot show "{name}", since there is no such annotation or trigger'
            + f". The recording has {others}" * bool(others)
            for name in self.names
            if name not in self._seen
        ]
        if count := sum(event.is_worrying for event in self.events):
            told.append(
                f"{count} of the {len(self.events)} marked events kept under {percent(_LOW)}, or show no "
                "single source after cleaning. Look at them in the report"
            )
        return told

    def content(self) -> dict[str, Any]:
        """Return the report's section. The events that need a look are drawn first."""
        shares = [event.kept for event in self.events if event.kept is not None]
        order = sorted(self.events, key=lambda event: (not event.is_worrying, event.time))
        return {
            "count": self.n_found,
            "n_measured": len(self.events),
            "kept": [percent(float(f(shares))) for f in (np.median, min)] if shares else [],
            "events": [
                {
                    "name": event.name,
                    "time": f"{event.time:.3f} s",
                    "kept": "" if event.kept is None else percent(event.kept),
                    "worrying": event.is_worrying,
                    "picture": number < _MOST_DRAWN and drawing.picture(_figure, self._shown, event),
                }
                for number, event in enumerate(order)
            ],
        }

    def _begin(self, shown: maps.Shown) -> None:
        self._shown, info = shown, shown.layout.info
        self._sfreq, self._rate = info.sfreq, min(info.sfreq, _FASTEST)
        self._triggers = [
            (name, info.names.index(channel), code, TriggerReader(info.sfreq))
            for name in self.names
            for channel, code in [(name, ""), name.rpartition("=")[::2]]
            if channel in info.names
        ]

    def _measure(self, until: int) -> None:
        due = sorted(mark for mark in self._waiting if mark[0] < until)
        self._waiting = [mark for mark in self._waiting if mark[0] >= until]
        self.n_found += len(due)
        if due := due[: _MOST_MEASURED - len(self.events)]:
            held = np.concatenate(self._held, axis=2)
            self.events += [self._event(name, max(sample, self._first), held) for sample, name in due]

    def _event(self, name: str, sample: int, held: FloatArray) -> Event:
        before, early, late, after = (round(time * self._rate) for time in (_BEFORE, _EARLY, _LATE, _AFTER))
        steps = np.arange(max(sample - before, self._first), min(sample + after + 1, self._n_times)) - sample
        sides = held[:, :, steps + sample - self._first]
        good = self._shown.good & np.isfinite(sides).all(axis=(0, 2))
        sides = np.nan_to_num(sides, posinf=0, neginf=0)
        sides -= np.median(sides, axis=2, keepdims=True)
        scaled = sides * (self._scale * good)[:, None]
        peak = int(np.where((steps >= -early) & (steps <= late), (scaled[1] ** 2).sum(axis=0), -1).argmax())
        stop = steps[-1] + 1 + sample - self._first
        usual = held[1, :, max(stop - round((_BACKGROUND + _AFTER) * self._rate), 0) : stop]
        usual = np.nan_to_num(usual, posinf=0, neginf=0) * (self._scale * good)[:, None]
        kept = _share_kept(scaled[1, :, peak], usual, scaled[0] - scaled[1], self._fields * good)
        rows = maps.mapped_rows(self._shown)
        rows = rows[np.argsort(-np.abs(sides[1, rows, peak]))[:_N_TRACES]]
        times = steps / self._sfreq
        return Event(name, sample / self._sfreq, kept, times, peak, sides[:, rows], sides[:, :, peak].copy())

    @cached_property
    def _scale(self) -> FloatArray:
        """From the units shown to one scale for all kinds of sensor."""
        layout = self._shown.layout
        sizes = np.linalg.norm(layout.model.leadfield, axis=1) * layout.factors / layout.to_si
        units = np.array(layout.units)
        return 1 / np.array([np.median(sizes[units == unit]) for unit in units])

    @cached_property
    def _fields(self) -> FloatArray:
        layout = self._shown.layout
        fields = np.asarray(layout.model.leadfield).T * (self._scale * layout.factors / layout.to_si)
        return fields.reshape(-1, 1 if len(fields) % 3 else 3, fields.shape[1])


def _share_kept(peak: FloatArray, usual: FloatArray, removed: FloatArray, fields: FloatArray) -> float | None:
    """Return the share of a source's field that is in the cleaned ``peak``, or None if none stands out.

    Cleaning changes a field only along the patterns that are ``removed`` (n_channels, n_times). The rest is
    as it was, and tells which of the ``fields`` (n_points, 3, n_channels) was there, and how strongly.
    """
    patterns, sizes, _ = np.linalg.svd(removed, full_matrices=False)
    patterns = patterns[:, sizes > _NEGLIGIBLE * np.linalg.norm(peak)][:, :MOST_COMPONENTS]
    rest = peak - patterns @ (patterns.T @ peak)
    rests = (flat := fields.reshape(-1, len(peak))) - flat @ patterns @ patterns.T
    rests = rests.reshape(fields.shape)
    along = (rests @ rest)[:, :, None]
    moments = np.linalg.pinv(rests @ rests.swapaxes(1, 2), 1e-4, hermitian=True) @ along
    explained = (along * moments).sum(axis=(1, 2))
    best = explained.argmax()
    source, seen = moments[best, :, 0] @ fields[best], moments[best, :, 0] @ rests[best]
    spread = median_abs_deviation(seen @ usual, scale="normal")
    if explained[best] <= max(_FOCAL * (rest @ rest), _STANDS_OUT * spread):
        return None
    return float(np.clip(peak @ source / (source @ source + TINY), 0, 1))


def _figure(shown: maps.Shown, event: Event) -> Figure:
    figure, unit = Figure((drawing.WIDTH, 1.6)), shown.layout.units[maps.mapped_rows(shown)[0]]
    sides = zip((0, 0.5), (drawing.BEFORE, drawing.AFTER), event.traces, event.fields, strict=True)
    for left, colour, traces, field in sides:
        ax, (factor, own_unit) = figure.add_axes((left + 0.06, 0.29, 0.28, 0.67)), fitting_unit(traces, unit)
        ax.plot(1e3 * event.times, factor * traces.T, color=colour, linewidth=0.6)
        ax.axvline(1e3 * event.times[event.peak], color=drawing.INK, linestyle="--", linewidth=0.7)
        ax.set(xlabel="From the mark (ms)", ylabel=drawing.label(own_unit))
        drawing.few_ticks(ax)
        maps.field_map(figure.add_axes((left + 0.35, 0.03, 0.14, 0.94)), shown, field)
    return figure

"""From samples and their events to trials: conditions, band-pass and epochs."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.averaging.epochs import LATENESS, Epocher, EpochWindow, Trial
from rtdssp.averaging.triggers import Pulse, TriggerReader
from rtdssp.errors import UserError

#: Takes a topic, which stays the same while a problem lasts, and a sentence for the operator.
Complain = Callable[[str, str], None]

_MAX_CONDITIONS = 16
_PATIENCE = 10.0  # seconds without an event
_ORDER = 2  # of the band-pass, at each edge. A steeper filter would ring for longer after the artifact.


class BandPass:
    """A Butterworth filter from ``low`` to ``high`` hertz. With ``low`` 0 it is a low-pass."""

    def __init__(self, low: float, high: float, sfreq: float) -> None:
        from scipy.signal import butter, sosfilt  # takes a second, which a run without a band is spared

        if high >= sfreq / 2:
            raise UserError(
                f"band ends at {high:g} Hz, but data sampled at {sfreq:g} Hz ends at {sfreq / 2:g} Hz. "
                "Give a lower upper edge."
            )
        edges, kind = ((low, high), "bandpass") if low else (high, "lowpass")
        self._sections, self._filter = butter(_ORDER, edges, kind, fs=sfreq, output="sos"), sosfilt
        self._state: FloatArray | None = None

    def interrupt(self) -> None:
        """Start afresh with the next chunk."""
        self._state = None

    def process(self, chunk: np.ndarray) -> FloatArray:
        """Return ``chunk`` filtered. A sample that is not finite comes out as NaN, and spoils no other."""
        if self._state is None:
            # Starting from the first sample keeps a channel's offset from ringing through the first trials.
            self._offset = np.nan_to_num(chunk[:, :1].astype(np.float64), posinf=0, neginf=0)
            self._state = np.zeros((len(self._sections), len(chunk), 2))
        centred = chunk - self._offset
        broken = ~np.isfinite(centred)
        centred[broken] = 0
        filtered, self._state = self._filter(self._sections, centred, zi=self._state)
        filtered[broken] = np.nan
        return filtered


@dataclass(frozen=True)
class TrialPlan:
    """How trials are found. Without a ``trigger`` channel, the events are markers."""

    window: EpochWindow
    trigger: str | None = None
    above: float | None = None
    below: float | None = None
    band: tuple[float, float] | None = None
    #: Condition by event code. Other codes are ignored unless ``open_ended``, when each is its own.
    conditions: Mapping[str, str] = field(default_factory=dict)
    open_ended: bool = True


def plain_code(text: str) -> str:
    """Return an event code in one spelling: a float marker stream sends 3 as ``3.0``."""
    match = re.fullmatch(r"\s*(-?[0-9]+)\.0*\s*", text)
    return match[1] if match else text.strip()


class TrialFinder:
    def __init__(self, plan: TrialPlan, n_channels: int, complain: Complain) -> None:
        sfreq = plan.window.sfreq
        self._plan, self._complain = plan, complain
        self._epocher = Epocher(plan.window, n_channels, 0.0 if plan.trigger else LATENESS)
        self._reader = TriggerReader(sfreq, plan.above, plan.below, plan.window.last)
        self._band = BandPass(*plan.band, sfreq) if plan.band else None
        self._conditions = dict(plan.conditions)
        self._ignored: set[str] = set()
        self._last_event = 0

    @property
    def silence(self) -> float:
        """Seconds of data since the last event, or 0 while that is too short to worry about."""
        seconds = (self._epocher.n_samples - self._last_event) / self._plan.window.sfreq
        return seconds if seconds >= _PATIENCE else 0.0

    def push(
        self,
        data: np.ndarray,
        times: np.ndarray,
        trigger: np.ndarray | None,
        markers: Iterable[tuple[float, str]],
        after_gap: bool,
        bad_spans: Iterable[tuple[float, float]] = (),
    ) -> list[Trial]:
        """Return the trials that these samples, or these markers, complete."""
        epocher, start, was_silent = self._epocher, self._epocher.n_samples, self.silence
        if after_gap:
            self._add_pulses(self._reader.interrupt(), start)
            if self._band:
                self._band.interrupt()
        if len(times):
            epocher.push(self._band.process(data) if self._band else data, times, after_gap)
        for span in bad_spans:
            epocher.add_bad_span(*span)
        if trigger is None:
            for time, code in markers:
                if condition := self._condition(plain_code(code)):
                    epocher.add_marker(time, condition)
        else:
            self._add_pulses(self._reader.read(trigger), start)
            if self._reader.looks_analogue:
                self._complain(
                    "analogue",
                    f'"{self._plan.trigger}" holds fractions, so it is not a digital trigger. '
                    "Give a level with --trigger-above or --trigger-below",
                )
        if self.silence and not was_silent:
            self._complain("silence", f"no event for {_PATIENCE:g} s. {self.hint()}")
        return epocher.take()

    def finish(self) -> list[Trial]:
        self._add_pulses(self._reader.interrupt(), self._epocher.n_samples)
        return self._epocher.abandon()

    def hint(self) -> str:
        """Return where to look when no event comes."""
        if self._ignored:
            return f"These codes came, but are no --condition: {', '.join(sorted(self._ignored))}"
        if self._plan.trigger is None:
            return "Check the stimulator, and that it sends markers"
        return f'Check the stimulator and "{self._plan.trigger}"; an analogue trigger needs --trigger-above'

    def _add_pulses(self, pulses: list[Pulse], start: int) -> None:
        for position, code, word in pulses:
            if condition := self._condition(word if word in self._plan.conditions else code):
                self._epocher.add_event(start + position, condition)

    def _condition(self, code: str) -> str | None:
        if code not in self._conditions and self._plan.open_ended:
            if len(self._conditions) < _MAX_CONDITIONS:
                self._conditions[code] = code
            else:
                self._complain(
                    "codes",
                    f'there are over {_MAX_CONDITIONS} event codes, so "{code}" is not averaged. '
                    "Choose or merge them with --condition",
                )
        if code not in self._conditions:
            if len(self._ignored) < _MAX_CONDITIONS:
                self._ignored.add(code)
            return None
        self._last_event = self._epocher.n_samples
        return self._conditions[code]

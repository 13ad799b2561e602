"""The packets that ctf2ft drops without a mark, and where its events then belong.

The buffer's count closes up over a loss, but a trigger's event keeps the acquisition's number. The clock
channel shows each loss, and the trigger channel each event's true sample. Without the clock, a
loss shows only at the next trigger. Without both, there is only a warning once samples are 1 s late.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtdssp.streams.fieldtrip.protocol import BufferEvent

_MOST_REMEMBERED = 1000
_DECIMATION = 1  # samples by which the bridge's own decimation parts an event from its pulse


@dataclass(frozen=True)
class CtfRows:
    """Where the buffer has the channels that show a loss."""

    clock: int | None
    tick: float  # seconds in one count of the clock
    #: By the name in their events. None for a trigger channel that the bridge does not send.
    triggers: Mapping[str, int | None]


class _Pulse(NamedTuple):
    sample: int
    channel: str
    value: str


class CtfLosses:
    """``scan`` each stretch of samples, and then ``place`` the events that were written after it."""

    def __init__(self, rows: CtfRows, sfreq: float, from_start: bool) -> None:
        self._rows, self._sfreq = rows, sfreq
        self._recent: np.ndarray | None = None  # the last two samples
        self._pulses: deque[_Pulse] = deque(maxlen=_MOST_REMEMBERED)  # whose events have not come
        self._samples, self._totals = [-1], [0]  # where the clock jumped, and all that it has lost by then
        self._unexplained = 0  # what the events' numbers are ahead by, beyond that
        self._is_calibrated = from_start  # otherwise the first event also shows what was lost before we came
        self._slack = float(_DECIMATION)
        self._gaps: dict[int, int] = {}

    def scan(self, start: int, samples: np.ndarray, continues: bool) -> None:
        """Take the buffer's samples from number ``start``, (n_times, n_channels)."""
        before = self._recent if continues and self._recent is not None else samples[:0]
        first, self._recent = start - len(before), np.concatenate([before, samples[-2:]])[-2:]

        def channel(row: int) -> np.ndarray:
            return np.concatenate([before[:, row], samples[:, row]])

        if self._rows.clock is not None:
            self._scan_clock(first, channel(self._rows.clock))
        pulses = []
        for name, row in self._rows.triggers.items():
            if row is not None:
                values = channel(row)
                for k in (np.flatnonzero((values[1:] != values[:-1]) & (values[1:] > 0)) + 1).tolist():
                    pulses += [_Pulse(first + k, name, f"{values[k]:.0f}")] * (first + k >= start)
        self._pulses += sorted(pulses)

    def place(self, event: BufferEvent, unsent: int) -> int:
        """Return the buffer's number of an event's sample. Samples from ``unsent`` can still get a gap."""
        if event.type not in self._rows.triggers:  # another program's, which knows only the buffer's count
            return event.sample
        excesses = {
            pulse: event.sample - pulse.sample - self._lost_before(pulse.sample) - self._unexplained
            for pulse in self._pulses
            if (pulse.channel, pulse.value) == (event.type, str(event.value))
            and pulse.sample <= event.sample + _DECIMATION
        }
        if not excesses:
            return self._by_the_clock(event.sample - self._unexplained)
        # Events come in their pulses' order, so after a loss that the clock has not shown it is the oldest.
        pulse = next(
            (p for p, excess in excesses.items() if abs(excess) <= self._slack), next(iter(excesses))
        )
        if excesses[pulse] > self._slack + _DECIMATION and self._is_calibrated:
            self._gaps[unsent] = self._gaps.get(unsent, 0) + excesses[pulse]
        self._unexplained += excesses[pulse]
        self._is_calibrated = True
        self._pulses.remove(pulse)
        while self._pulses and self._pulses[0].sample < pulse.sample:
            self._pulses.popleft()
        return pulse.sample

    def take_gaps(self, stop: int) -> list[tuple[int, int]]:
        """Return each sample up to ``stop`` that follows a newly found loss, and how many were lost."""
        return [(sample, self._gaps.pop(sample)) for sample in sorted(self._gaps) if sample < stop]

    def _scan_clock(self, first: int, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            return
        # With the flag G the clock is in seconds, which single precision rounds to milliseconds.
        is_float = values.dtype.kind == "f"
        resolution = max(self._rows.tick, float(np.spacing(np.abs(values).max())) if is_float else 0.0)
        doubt = 0.5 + resolution * self._sfreq
        excess = np.diff(values.astype(float)) * (1.0 if is_float else self._rows.tick) * self._sfreq - 1
        # Only a clock that was running can jump: it is 0 where nothing is recorded.
        jumps = (excess[1:] > doubt) & (np.abs(excess[:-1]) <= doubt) & (values[1:-1] != 0)
        for k in (np.flatnonzero(jumps) + 1).tolist():
            self._gaps[first + k + 1] = n_lost = round(min(excess[k], 2.0**31))
            self._samples = [*self._samples[-_MOST_REMEMBERED:], first + k + 1]
            self._totals = [*self._totals[-_MOST_REMEMBERED:], self._totals[-1] + n_lost]
            self._slack = _DECIMATION + doubt

    def _lost_before(self, sample: int) -> int:
        return self._totals[max(0, bisect_right(self._samples, sample) - 1)]

    def _by_the_clock(self, acquired: int) -> int:
        numbers = [sample + total for sample, total in zip(self._samples, self._totals, strict=True)]
        return acquired - self._totals[max(0, bisect_right(numbers, acquired) - 1)]

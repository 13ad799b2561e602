"""The sample at a marker's time, where the samples' timestamps jitter."""

import numpy as np

#: Seconds to either side of a marker through which the line is fitted. A crystal's rate holds for longer.
REACH = 10.0

_KEPT = 3 * REACH
_NEAR = 0.1  # seconds, more than any jitter
_JUMP = 0.025  # seconds; a larger step is a gap, even where nobody has labelled it
_POINTS_PER_SECOND = 200  # that are fitted: a sender stamps fewer chunks than that, or jitters little
_SMOOTH = 50e-6  # seconds; a clock that glides towards another bends by less between two points
_FEWEST_BENDS = 9  # fewer are a few lost samples among exact stamps, which a line would smear


class FittedClock:
    """Many senders stamp a chunk when they get it, milliseconds early or late. A line evens that out.

    With simulated jitter of up to 8 ms on chunks of 20 ms, a FIF file's markers were within 1 ms.
    """

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._stamps = np.empty(0)  # of the samples from `_first` up to `n_samples`, and then spare room
        self._first = self.n_samples = 0
        self._starts = [0]  # of the stretches between gaps

    def extend(self, times: np.ndarray, after_gap: bool = False) -> None:
        n_held = self.n_samples - self._first
        steps = np.diff(times, prepend=self._stamps[n_held - 1] if n_held else times[0])
        breaks = np.abs(steps - 1 / self._sfreq) > _JUMP + 1 / self._sfreq
        breaks[0] |= after_gap
        self._starts += (self.n_samples + np.flatnonzero(breaks)).tolist()
        if n_held + len(times) > len(self._stamps):
            kept = self._stamps[max(0, n_held - round(_KEPT * self._sfreq)) : n_held]
            n_held, self._first = len(kept), self.n_samples - len(kept)
            self._stamps = np.concatenate([kept, np.empty(n_held // 2 + len(times))])
            self._starts = [self._first, *(start for start in self._starts if start > self._first)]
        self._stamps[n_held : n_held + len(times)] = times
        self.n_samples += len(times)

    def sample_at(self, time: float, ahead: bool = False) -> float | None:
        """Return the position of ``time`` in samples. None if the stamps there are exact, or not held.

        Only with ``ahead`` do later samples count, and the answer then depends on how many have come.
        """
        stop = self.n_samples
        for start in reversed(
            self._starts
        ):  # after a reset of the clock, an older stretch has the same times
            stamps = self._stamps[start - self._first : stop - self._first]
            if len(stamps) and stamps[0] <= time and (time <= stamps[-1] or stop == self.n_samples):
                position = self._position(stamps, time, ahead)
                return None if position is None else start + position
            stop = start
        return None

    def _position(self, stamps: np.ndarray, time: float, ahead: bool) -> float | None:
        period, near, reach = 1 / self._sfreq, round(_NEAR * self._sfreq) + 1, round(REACH * self._sfreq)
        first = max(0, int(np.searchsorted(stamps, time)) - near)
        around = stamps[first : first + 2 * near] - time
        reached = first + int(np.argmax(around >= 0)) if around.max() >= 0 else len(stamps) - 1
        last = min(reached + reach, len(stamps) - 1) if ahead else reached
        stride = max(1, round(self._sfreq / _POINTS_PER_SECOND))
        numbers = np.arange(last, max(0, reached - reach) - 1, -stride)
        offsets = stamps[numbers] - time
        if np.count_nonzero(np.abs(np.diff(offsets, 2)) > max(_SMOOTH, period / 4)) < _FEWEST_BENDS:
            return None
        # Whoever made a marker's time from a sample's stamp, as the service does, meant that sample.
        for later in (0, 1):
            if len(same := np.flatnonzero(np.abs(around + later * period) < 1e-5 * period)):
                return float(first + same[0] + later)
        slope, offset = np.polyfit(numbers - reached, offsets, 1)
        return float(reached - offset / slope) if slope > period / 2 else None

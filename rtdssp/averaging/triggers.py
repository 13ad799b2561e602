"""Events from a trigger channel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtdssp.arrays import IntArray

_REST = 0.002  # seconds that an analogue trigger must be off before it counts again; shorter is chatter
_SKEW = 0.0002  # seconds by which one line of a port may switch after another, and at least one sample
_ROUNDING = 1e-3  # what a calibration factor in float32 leaves on a whole number
_LARGEST_NEGATED = 255  # a lower value is no code with a minus sign, but a word whose top line is on
_LARGEST_WORD = 2.0**62


class Pulse(NamedTuple):
    #: From the first of the values that were just read. It is negative if the code took time to be known.
    position: int
    #: Without the lines that were on already.
    code: str
    #: The channel's whole value, which is the code that ``mne.find_events`` gives.
    word: str


@dataclass
class _Step:
    """A step up whose code is not yet known."""

    onset: int
    before: int
    word: int
    changed: int  # the sample of its last change


class TriggerReader:
    """Finds each step up of a digital channel, as ``mne.find_events`` does, or each crossing of a level.

    A digital channel is a word with one bit for each line. A pulse is reported at most ``patience`` samples
    after its onset, and nothing depends on how the values are cut up. An analogue pulse's code is ``"1"``.

    A code holds the lines that came on: 256, 259, 256 gives 3, and so do -32768, -32765, -32768 and 0, -3, 0.
    Two pulses overlap if one ends before the other: 0, 256, 259, 256, 0 gives 256 and 3. Going straight to a
    higher code is a new event, so 0, 1, 1, 3, 3, 0 gives 1 and 3. Going to a lower one is none.
    """

    def __init__(
        self, sfreq: float, above: float | None = None, below: float | None = None, patience: int = 100
    ) -> None:
        self._sign, self._level = (-1, below) if below is not None else (1, above)
        self._rest, self._skew = (max(round(seconds * sfreq), 1) for seconds in (_REST, _SKEW))
        self._patience = patience
        self._n_read = 0
        self._held = -1  # the lines that have never been off
        self._step: _Step | None = None
        #: No level was given, yet the last chunk held fractions. Such chunks give no events.
        self.looks_analogue = False
        self.interrupt()

    def interrupt(self) -> list[Pulse]:
        """Note a gap or the end, and return the pulse that was still being watched.

        A trigger that is on after a gap began at an unknown time, so it is no event.
        """
        self._previous: int | None = None
        self._last_on: int | None = None  # relative to the next chunk
        return self._ended()

    def read(self, values: np.ndarray) -> list[Pulse]:
        if not len(values):
            return []
        values = np.asarray(values, np.float64)
        pulses = self._steps(values) if self._level is None else self._crossings(values, self._level)
        self._n_read += len(values)
        return pulses

    def _steps(self, values: np.ndarray) -> list[Pulse]:
        values = np.where(np.abs(values) < _LARGEST_WORD, values, 0.0)
        self.looks_analogue = bool((np.abs(values - np.rint(values)) > _ROUNDING).any())
        if self.looks_analogue:
            return self.interrupt()
        words, pulses = _unsigned(np.rint(values).astype(np.int64)), []
        before = np.append(words[0] if self._previous is None else self._previous, words[:-1])
        self._held &= int(before[0])
        for k in np.flatnonzero(words != before).tolist():
            pulses += self._changed(self._n_read + k, int(before[k]), int(words[k]))
        self._previous = int(words[-1])
        return pulses + self._if_known(self._n_read + len(words))

    def _changed(self, sample: int, before: int, word: int) -> list[Pulse]:
        pulses = self._if_known(sample)
        if step := self._step:
            new, old = step.word & ~step.before, step.before & ~self._held
            if sample - step.changed <= self._skew and (word > step.word or word & new == new):
                step.word, step.changed = word, sample
            else:  # of two pulses that overlap, one ends before the other
                pulses += self._ended(
                    overlapped=self._may_overlap(step) and bool(word & new) != bool(word & old)
                )
        self._held &= word
        if self._step is None and word > before:
            self._step = _Step(sample, before, word, sample)
        return pulses

    def _may_overlap(self, step: _Step) -> bool:
        """Tell whether an earlier pulse's lines have stayed on. The new code may also just include them."""
        return bool(step.before & ~self._held) and step.word & step.before == step.before

    def _if_known(self, sample: int) -> list[Pulse]:
        """End the step, if the values before ``sample`` have settled its code or had their time to."""
        if (step := self._step) is None:
            return []
        is_known = sample - step.changed > self._skew and not self._may_overlap(step)
        return self._ended() if is_known or sample - step.onset > self._patience else []

    def _ended(self, overlapped: bool = False) -> list[Pulse]:
        step, self._step = self._step, None
        if step is None:
            return []
        code = step.word & ~(step.before if overlapped else self._held)
        return [Pulse(step.onset - self._n_read, str(code), str(step.word))]

    def _crossings(self, values: np.ndarray, level: float) -> list[Pulse]:
        on = np.flatnonzero(self._sign * values > self._sign * level)
        last = self._last_on
        if last is None:
            last = -1 if 0 in on[:1] else -self._rest - 1
        self._last_on = (int(on[-1]) if len(on) else last) - len(values)
        return [Pulse(k, "1", "1") for k in on[np.diff(on, prepend=last) > self._rest].tolist()]


def _unsigned(values: IntArray) -> IntArray:
    """Undo the sign that a word of 16 or 32 bits gets from its top line, as MNE's ``uint_cast`` does."""
    words = values & np.where(values >= -(2**15), 2**16 - 1, 2**32 - 1)
    return np.where(values >= -_LARGEST_NEGATED, np.abs(values), words)

"""Doubtful stretches: where signal may have gone with interference that it matched by chance.

A pattern is fitted by regression on its time course. If that course is brief, or has lasted only a few of
the brain's own waves, the fit takes much of what the brain did at the same time. No test of the patterns
shows that, but the time courses tell how much to expect.
"""

import numpy as np
from scipy.fft import dct, idct

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.courses import smoothed
from rtdssp.engine.stretches import Stretches, joined

BRAIN_PERIOD = 0.16  # s: the geometric middle of a brain's band, which is then 1 Hz to 40 Hz
_BRAIN_BAND = 40.0  # its upper edge over its lower
DOUBTFUL = 0.1  # the expected share of the signal that goes, from which a stretch is doubtful
LASTING = 10.0  # s after which a live stretch is warned of: a start or a new source takes about five


def chance_losses(courses: FloatArray, period: float, seen: FloatArray | None = None) -> FloatArray:
    """Return, for each moment, the share of a brain's signal that a fit to ``courses`` is expected to take.

    ``courses`` (n_times, rank) are orthonormal over all the data that the patterns were fitted to. The brain
    has a 1/f spectrum in a band, whose geometric middle has a ``period`` of so many samples. A rhythm can
    lose more, so the spectrum that is ``seen`` in the cleaned data is tried too.
    """
    n_times = len(courses)
    frequencies = np.arange(n_times) * period / (2 * n_times) * _BRAIN_BAND**0.5  # over the band's lower edge
    in_band = (frequencies >= 1) & (frequencies <= _BRAIN_BAND)
    transformed, losses = dct(courses, axis=0, norm="ortho"), np.zeros(n_times)
    for spectrum in [1 / np.maximum(frequencies, 1)] + ([] if seen is None else [seen]):
        weights = n_times * in_band * spectrum / (spectrum[in_band].sum() + TINY)
        matching = idct(weights[:, None] * transformed, axis=0, norm="ortho")
        losses = np.maximum(losses, smoothed((matching * courses).sum(axis=1), min(period, n_times)))
    return losses


class Doubts:
    """Times are seconds from the first sample that the filter was given. A reset changes nothing here."""

    def __init__(self, sfreq: float) -> None:
        #: The last of them may reach into the future.
        self.stretches: Stretches = ()
        self.n_given, self._sfreq, self._refreshed_at = 0, sfreq, 0.0

    @property
    def now(self) -> float:
        return self.n_given / self._sfreq

    @property
    def lasting(self) -> str:
        """Words for a stretch that has gone on for too long, or nothing."""
        start, stop = self.stretches[-1] if self.stretches else (self.now, self.now)
        is_lasting = start + LASTING < self.now < stop
        return f"for more than {LASTING:g} s now" * is_lasting

    def note_onset(self) -> None:
        """The guard has taken the last sample for a pattern, with all the signal in it."""
        self._add(self.now - 1 / self._sfreq, self.now)

    def begin_refresh(self) -> None:
        self._refreshed_at = self.now

    def end_refresh(self, found: Stretches) -> None:
        """``found`` is counted from the refresh's beginning."""
        for start, stop in found:
            self._add(self._refreshed_at + start, self._refreshed_at + stop)

    def _add(self, start: float, stop: float) -> None:
        self.stretches = joined(self.stretches, max(start, 0.0), stop + tuning.DOUBT_TIME)

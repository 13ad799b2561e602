"""The live filter's doubtful stretches: where signal may have gone with interference that was new."""

from rtdssp.engine import tuning
from rtdssp.engine.stretches import Stretches, joined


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
        is_lasting = start + tuning.LASTING_DOUBT < self.now < stop
        return f"for more than {tuning.LASTING_DOUBT:g} s now" * is_lasting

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

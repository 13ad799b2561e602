"""A filter's doubtful stretches, on the stream's clock. The filter's own stands still during a skip."""

from rtdssp.engine.stretches import Stretches, joined
from rtdssp.engine.tuning import DOUBT_TIME


class DoubtfulStretches:
    """Times are seconds from the stream's first sample, with gaps closed up as in a FIF file."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self.stretches: Stretches = ()
        self._n_times = self._n_filtered = 0
        self._followed = 0.0  # the filter's own time, up to which its stretches are taken over
        #: Whether the latest sample lies in one.
        self.is_open = False

    def take_in(self, n_times: int) -> None:
        self._n_times += n_times

    def follow(self, n_times: int, own: Stretches) -> None:
        """The filter has cleaned the last ``n_times`` samples, and ``own`` are the stretches on its clock."""
        self._n_filtered += n_times
        now, skipped = self._n_filtered / self._sfreq, (self._n_times - self._n_filtered) / self._sfreq
        self.is_open = False
        for start, stop in reversed(own):
            if stop < self._followed - DOUBT_TIME:  # a refresh may find one that is just over
                break
            if start < now:
                self.stretches = joined(self.stretches, start + skipped, min(stop, now) + skipped)
                self.is_open |= stop >= now
        self._followed = now

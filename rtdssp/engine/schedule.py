"""When the live filter refreshes. Everything is counted in samples, so chunking and timing change nothing."""

from rtdssp.engine import tuning

_SHORTEST, _LONGEST = 0.025, 1.0  # s between refreshes: enough to see a pattern, and what sets their cost
_START = 1.0  # s in which the learner gets no extra time: the service lets samples wait, so more are cleaned
_GROWTH = 0.25  # of the time since the last change: each refresh then has a quarter more evidence
_LAG = 0.02  # s from a refresh's data to its effect: two blocks of a live stream, to compute it in
_LAG_PER_PAIR = 1e-7  # s for each pair of channels, where that is longer,
_LAG_EACH = 0.002  # and for each component that is removed


class Schedule:
    """Intervals are short after the start and after each change in the interference, and then grow.

    Each ends in a refresh, which takes effect ``lag`` samples into the next.
    """

    def __init__(self, sfreq: float, window: float, n_channels: int) -> None:
        self._sfreq, self._least_lag = sfreq, max(_LAG, _LAG_PER_PAIR * n_channels**2)
        self.lag = self.samples(self._least_lag)
        self._longest = self.samples(min(_LONGEST, 2 * window / tuning.WINDOW_BLOCKS))
        self.start = self._changed = 0  # the sample counts at the interval's start, and at the last change
        self._busy_until = 0
        self.end = max(self._shortest, 2 * tuning.LEAST_INTERVAL)

    @property
    def _shortest(self) -> int:
        return max(self.samples(_SHORTEST), tuning.LEAST_INTERVAL, self.lag + 1)

    def samples(self, seconds: float) -> int:
        return max(round(seconds * self._sfreq), 1)

    def note_change(self, now: int, is_sudden: bool) -> None:
        """Cut the interval short. After a sudden change, it first gathers a little evidence."""
        self.end = min(self.end, max(max(self.start, now * is_sudden) + self._shortest, self._busy_until))
        self._changed = now

    def put_off(self, now: int) -> None:
        """Leave the learner time to weigh the channels anew, which takes as long as two refreshes."""
        self._busy_until = (now + 2 * self.lag) * (now > self.samples(_START))
        self.end = max(self.end, self._busy_until)

    def advance(self, now: int, rank: int) -> None:
        self.lag = self.samples(max(self._least_lag, _LAG_EACH * rank * (now > self.samples(_START))))
        growing = round(_GROWTH * (now - self._changed))
        self.start, self.end = now, now + max(min(growing, self._longest), self._shortest)

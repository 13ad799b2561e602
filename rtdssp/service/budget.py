"""The latency budget: when to hurry, and when to skip."""

from enum import Enum

from rtdssp.streams.clock import now

# A new filter refreshes every few blocks. Putting that off would only leave more samples uncleaned.
_START_TIME, _START_ALLOWANCE = 1.0, 0.15
_BACKLOG_TIME = 2.0


class Pace(Enum):
    NORMAL = "normal"
    HURRY = "hurry"  # postpone refreshes of the filter
    SKIP = "skip"  # leave the block out of the live outputs


class Budget:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._cost = 0.0
        self._skipping = False
        self._forgiven_until = 0.0

    def forgive_backlog(self) -> None:
        """Clean what has queued up while the filter was being built, and skip none of it."""
        self._forgiven_until = now() + _BACKLOG_TIME

    def counts_from(self, arrived: float, superseded: bool) -> float:
        """Return the time from which a block's wait counts."""
        if not self._forgiven_until:
            return arrived
        time = now()
        if not superseded or time > self._forgiven_until:
            self._forgiven_until = 0.0
        return time

    def pace(self, waited: float, superseded: bool, age: float) -> Pace:
        """Decide on a block that arrived ``waited`` seconds ago, ``age`` seconds of data into its stream.

        The newest block is never skipped, so something is always published. Once skipping, go on until
        there is room to spare: one long gap is less harm than many short ones.
        """
        waited -= _START_ALLOWANCE * (age < _START_TIME)
        limit = self.seconds / 4 if self._skipping else self.seconds - min(self._cost, self.seconds / 2)
        self._skipping = superseded and waited > limit
        if self._skipping:
            return Pace.SKIP
        return Pace.HURRY if waited > self.seconds / 4 else Pace.NORMAL

    def spent(self, seconds: float) -> None:
        """Note how long the last block took, as the estimate for the next."""
        self._cost = seconds

"""Which channels and samples may teach the filter.

A value is unusable if it is not finite, stuck, or clipped. A sample with several such values teaches nothing,
and a channel that often has them is left out. Noise needs no rule: the model weighs each channel by its own.
"""

from collections.abc import Sequence, Set

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.model import Model
from rtdssp.kernels.layout import MOST_CLIPPED

NOT_FINITE, FLAT, SATURATED, NOISY, JUMPED, MARKED, RECOVERING = (
    "not finite", "flat", "saturated", "noisy", "jumped", "marked bad", "recovering",
)  # fmt: skip
_DEAD = (NOT_FINITE, FLAT, SATURATED)
_OFTEN = 0.005  # of the samples


def constant(value: float) -> str:
    """Return the fault of a channel that stays at ``value``."""
    return SATURATED if value else FLAT


def is_dropout(samples: FloatArray, is_finite: BoolArray) -> BoolArray:
    """Tell which ``samples`` are zero in all channels, or not finite in most."""
    found, suspects = np.zeros(len(samples), bool), ~is_finite.all(axis=1) | (samples[:, 0] == 0)
    found[suspects] = (2 * is_finite[suspects].sum(axis=1) < samples.shape[1]) | ~samples[suspects].any(
        axis=1
    )
    return found


class Health:
    """A stream's channels that are left out of the estimate, and why."""

    def __init__(self, n_channels: int) -> None:
        self._channels = np.arange(n_channels)
        self.faults: dict[int, str] = {}
        # Recovering channels, and the sample count at which the window will hold only their good samples.
        self.recovering: dict[int, int] = {}
        self.marked: set[int] = set()
        self._jumped: set[int] = set()  # of the recovering: a jump is over at once, and must still be seen

    @property
    def reasons(self) -> dict[int, str]:
        return (
            {k: JUMPED if k in self._jumped else RECOVERING for k in self.recovering}
            | self.faults
            | dict.fromkeys(self.marked, MARKED)
        )

    @property
    def healthy(self) -> BoolArray:
        """The channels that have a say in the filter."""
        return ~np.isin(self._channels, list(self.reasons))

    @property
    def working(self) -> BoolArray:
        """The channels whose samples enter the window, so that they are cleaned."""
        return ~np.isin(self._channels, [k for k, fault in self.faults.items() if fault != NOISY])

    @property
    def dead(self) -> list[int]:
        """The channels that carry no field, from which nothing is subtracted."""
        return [channel for channel, fault in self.faults.items() if fault in _DEAD]

    def forget(self) -> None:
        """Drop all that was found; the marks stay."""
        self.faults, self.recovering = {}, {}

    def review(self, recent: FloatArray, noisy: list[int], now: int, until: int) -> list[int]:
        """Judge the channels by their ``recent`` samples. Return those whose offsets may be new.

        A channel whose fault has ended has no say ``until`` the window holds only its good samples.
        """
        latest, was_working = recent[-tuning.N_RECENT :], self.working
        is_alive = np.isfinite(latest).all(axis=0) & ((latest[1:] == latest[:-1]).mean(axis=0) < 0.5)
        ended = [k for k, fault in self.faults.items() if (k not in noisy if fault == NOISY else is_alive[k])]
        recovered = [k for k, time in self.recovering.items() if time <= now and was_working[k]]
        self.recovering = {k: time for k, time in self.recovering.items() if time > now}
        self._jumped = {k for k in ended if self.faults[k] == JUMPED} | self._jumped & self.recovering.keys()
        self.recovering |= dict.fromkeys(ended, until)
        self.faults = {k: fault for k, fault in self.faults.items() if k not in ended}
        self.faults |= {k: NOISY for k in noisy if was_working[k]}
        flat = np.flatnonzero((recent == recent[-1]).all(axis=0)).tolist()
        if 2 * len(flat) < len(self._channels):
            self.faults |= {k: constant(recent[-1, k]) for k in flat if self.faults.get(k) not in _DEAD}
        return recovered + [channel for channel in ended if not was_working[channel]]


class Screened:
    """Scaled ``data`` (n_times, n_channels) that is all at hand, which this overwrites.

    At each of ``gaps`` the channels' offsets may change. Only where ``teaching`` is set may a sample teach.
    """

    def __init__(
        self, data: FloatArray, gaps: Sequence[int], marked: Set[int], teaching: BoolArray | None = None
    ) -> None:
        n_channels = data.shape[1]
        #: The values that are to be cleaned. The others pass as they are.
        self.is_measured = np.isfinite(data)
        #: The samples that are no dropout.
        self.is_kept = ~is_dropout(data, self.is_measured)
        self.is_measured[~self.is_kept] = False
        self.samples = samples = data if self.is_kept.all() else data[self.is_kept]
        is_unusable = self._unusable(samples)
        spoiled = np.flatnonzero(is_unusable.any(axis=1))  # usually few, so only these are counted in
        is_dead = 2 * is_unusable[spoiled].sum(axis=0) > len(samples)
        #: Of the kept samples, those that the channels' faults leave fit to learn from.
        self.teaches = np.ones(len(samples), dtype=bool)
        self.teaches[spoiled] = (is_unusable[spoiled] & ~is_dead).sum(axis=1) <= MOST_CLIPPED
        if 2 * self.teaches.sum() < len(samples):  # no burst, but the same channels for long
            self.teaches[:] = True
        self.teaches &= True if teaching is None else teaching[self.is_kept]
        spoiled = spoiled[self.teaches[spoiled]]
        self._faulty = np.flatnonzero(is_unusable[spoiled].sum(axis=0) > _OFTEN * self.teaches.sum())
        values = [samples[spoiled[is_unusable[spoiled, k].argmax()], k] for k in self._faulty]
        self.bads = {
            int(k): constant(value) if np.isfinite(value) else NOT_FINITE
            for k, value in zip(self._faulty, values, strict=True)
        } | dict.fromkeys(marked, MARKED)
        self.healthy = ~np.isin(np.arange(n_channels), list(self.bads))
        self._own, self._is_usable = samples[:, self._faulty], ~is_unusable[:, self._faulty]
        is_unusable[:, self._faulty] = True
        #: Values of healthy channels that are to be filled in, and the samples that teach and have none.
        self.is_missing = is_unusable & self.healthy
        self.is_whole = self.teaches & ~self.is_missing.any(axis=1)

        unusable = np.flatnonzero(is_unusable)
        np.put(samples, unusable, 0.0)
        starts = np.unique(np.cumsum(self.is_kept)[np.array(gaps, int) - 1])
        self._starts = starts[(starts > 0) & (starts < len(samples))]
        self.means = []
        for run, is_whole in zip(*(np.split(x, self._starts) for x in (samples, self.is_whole)), strict=True):
            weights = (is_whole if is_whole.any() else ~is_whole) * 1.0
            self.means.append(weights @ run / max(weights.sum(), 1))
            run -= self.means[-1]
        np.put(samples, unusable, 0.0)

    def rows(self, chosen: BoolArray) -> FloatArray:
        return self.samples if chosen.all() else self.samples[chosen]

    def at_all_times(
        self, removed: Components, courses: FloatArray, model: Model
    ) -> tuple[Components, FloatArray]:
        """Return ``removed`` with the left-out channels' shares, and its courses across gaps and dropouts."""
        patterns = removed.patterns.copy()
        for channel, own, is_usable in zip(self._faulty, self._own.T, self._is_usable.T, strict=True):
            rows = is_usable & self.teaches
            if rows.sum() > tuning.SETTLED * len(removed) > 0:
                patterns[:, channel] = np.linalg.lstsq(courses[rows] - courses[rows].mean(axis=0), own[rows])[
                    0
                ]
        for start, step in zip(self._starts, np.diff(self.means, axis=0), strict=True):
            # Interference went on during the gap. But if the offsets are new, nothing can tell it from them.
            if removed.residual(step) ** 2 @ model.form.weights < tuning.NEW_OFFSETS * model.energy:
                courses[start:] += removed.filters @ step
        return Components(patterns, removed.filters), courses[np.maximum(np.cumsum(self.is_kept) - 1, 0)]

    def _unusable(self, samples: FloatArray) -> BoolArray:
        is_unusable, repeats = ~self.is_measured[self.is_kept], samples[1:] == samples[:-1]
        # Coarse steps repeat values in every channel, so only a long run, or one at a rail, is looked into.
        # Coarse steps repeat values in every channel, so only a long run, or one at a rail, is looked into.
        length, rails = tuning.SETTLED // 2, np.full((2, samples.shape[1]), np.nan)
        runs = repeats[: len(repeats) // length * length].reshape(-1, length, samples.shape[1]).all(axis=1)
        repeating = np.flatnonzero(repeats.any(axis=0))
        for some in np.split(repeating, range(length, len(repeating), length)):  # which bounds the memory
            own = samples.take(some, axis=1)
            for row, extreme in enumerate((np.fmin, np.fmax)):
                rail = extreme.reduce(own, initial=np.nan)
                rails[row, some] = np.where(
                    ((own[1:] == rail) & (own[:-1] == rail)).any(axis=0), rail, np.nan
                )
        suspects = np.flatnonzero(runs.any(axis=0) | ~np.isnan(rails).all(axis=0))
        stuck = np.zeros((len(samples), len(suspects)), dtype=bool)
        for column, channel in enumerate(suspects):
            long = minimum_filter1d(np.append(False, repeats[:, channel]), tuning.SETTLED + 1)
            stuck[:, column] = maximum_filter1d(long, tuning.SETTLED + 3)
            is_unusable[:, channel] |= stuck[:, column] | np.isin(samples[:, channel], rails[:, channel])
        if 2 * (2 * is_unusable[:, suspects].sum(axis=0) > len(samples)).sum() > samples.shape[1]:  # no noise
            return ~np.isfinite(samples)
        self.is_measured[np.ix_(self.is_kept, suspects)] &= ~stuck
        return is_unusable

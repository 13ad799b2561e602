"""Each condition's running average, cleaned, and the filter that the averages give."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.averaging.cost import BY_TIME, with_worst
from rtdssp.averaging.epochs import EpochWindow, Trial
from rtdssp.averaging.evoked_method import EACH_TRIAL, EvokedMethod
from rtdssp.averaging.running_average import RunningAverage
from rtdssp.averaging.subtractor import removed_by
from rtdssp.averaging.trials import Complain
from rtdssp.engine.components import Components
from rtdssp.engine.findings import Findings, Kept
from rtdssp.engine.health import MARKED
from rtdssp.errors import UserError
from rtdssp.methods.result import Result, unchanged

#: The condition that holds the artifact-only trials, when they come with the others.
ARTIFACT_ONLY = "artifact-only"

_LONGEST_HISTORY = 512


@dataclass(frozen=True, eq=False)
class Average:
    """One condition as it stands. Arrays are read-only, of the cleaned channels, in the stream's units."""

    name: str
    times: FloatArray  # seconds from the event
    raw: FloatArray  # (n_channels, n_times)
    cleaned: FloatArray
    n_accepted: int
    n_rejected: int  # outliers, and epochs that could not be cut out
    n_overlapping: int  # shared samples with the epoch before; they are not rejected for that
    snr_history: tuple[tuple[int, float], ...]  # trials accepted, and the SNR then
    matrix: FloatArray
    cosines: FloatArray
    rank: int
    #: The mean of the trials' further rows: the references that CTF's compensation needs.
    carried: FloatArray | None = None
    #: As ``Result.kept``; NaN where that cannot be told.
    kept: float = 1.0

    def __post_init__(self) -> None:
        for array in (self.times, self.raw, self.cleaned, self.matrix, self.cosines):
            array.flags.writeable = False

    @property
    def snr(self) -> float:
        """The RMS of what repeats from trial to trial over that of the noise, after the event."""
        return self.snr_history[-1][1] if self.snr_history else 0.0

    def __str__(self) -> str:
        extras = {"rejected": self.n_rejected, "overlapping": self.n_overlapping}
        counts = "".join(f", {count} {name}" for name, count in extras.items() if count)
        return f'"{self.name}": {self.n_accepted} trials{counts}, SNR {self.snr:.1f}'


@dataclass(frozen=True, eq=False)
class AverageUpdate:
    """The averages, and the filter for the continuous stream if they give one."""

    averages: tuple[Average, ...] = ()
    removal: Components | None = None
    bads: dict[str, str] = field(default_factory=dict)
    #: Of that filter, but what is kept is the least of it and of any average's. None until a trial is in.
    findings: Findings | None = None
    cosines: FloatArray | None = None
    #: What the continuous stream keeps. It is filtered all the time, and an average only during its artifact.
    streamed: Kept | None = None


@dataclass
class _Condition:
    running: RunningAverage
    n_lost: int = 0
    n_overlapping: int = 0
    history: list[tuple[int, float]] = field(default_factory=list)
    average: Average | None = None  # None while it is out of date
    result: Result | None = None  # over all rows, references included
    findings: Findings | None = None


class Averager:
    """``add`` is cheap and ``update`` is not. An update depends on the trials, and on no earlier update."""

    def __init__(
        self,
        window: EpochWindow,
        names: Sequence[str],
        method: EvokedMethod,
        reject: float,
        artifact: FloatArray | None,
        complain: Complain,
    ) -> None:
        self._window, self._names, self._method = window, names, method
        self._reject, self._artifact, self._complain = reject, artifact, complain
        self._each_trial = method.name in EACH_TRIAL
        self._marked = np.zeros(len(names), bool)
        self._good = ~self._marked
        self.reset()

    def reset(self) -> None:
        self._conditions: dict[str, _Condition] = {}
        #: There is something that the last update does not hold.
        self.stale = True

    def mark(self, marked: BoolArray) -> None:
        """Say which channels the operator has marked bad."""
        self._marked, self.stale = marked, True

    @property
    def n_accepted(self) -> int:
        return sum(len(condition.running.raw) for condition in self._conditions.values())

    def add(self, trial: Trial) -> None:
        if trial.condition not in self._conditions:
            shape = len(self._names), len(self._window)
            clean = self._clean_trial if self._each_trial else None
            self._conditions[trial.condition] = _Condition(RunningAverage(shape, self._reject, clean))
        condition = self._conditions[trial.condition]
        self.stale = True
        for outdated in self._conditions.values() if trial.condition == ARTIFACT_ONLY else [condition]:
            outdated.average = None
        if trial.data is None:
            condition.n_lost += 1
            self._complain(trial.fault, f'a trial of "{trial.condition}" is left out: {trial.fault}')
            return
        if trial.overlaps:
            condition.n_overlapping += 1
            self._complain(
                "overlap",
                "epochs overlap, so the average holds parts of neighbouring trials. "
                "Shorten --epoch, or stimulate less often",
            )
        if (channel := condition.running.add(trial.data, self._marked)) is not None:
            self._complain(
                "outlier",
                f'a trial of "{trial.condition}" is left out: it is an outlier on "{self._names[channel]}"',
            )

    def peek(self) -> AverageUpdate:
        """Return an update, and leave the next one due as it was."""
        stale, update = self.stale, self.update()
        self.stale = stale
        return update

    def update(self) -> AverageUpdate:
        reasons = {k: why for c in self._conditions.values() for k, why in c.running.faults.items()}
        reasons |= dict.fromkeys(np.flatnonzero(self._marked).tolist(), MARKED)
        good = ~np.isin(np.arange(len(self._names)), list(reasons))
        artifact = self._artifact
        if (alone := self._conditions.get(ARTIFACT_ONLY)) and len(alone.running.raw):
            artifact = alone.running.raw.mean()
        averages = []
        for name, condition in sorted(self._conditions.items()):
            if condition.average is None or not np.array_equal(good, self._good):
                condition.average = self._average(name, condition, good, artifact)
            averages.append(condition.average)
        self._good, self.stale = good, False
        bads = {self._names[row]: why for row, why in sorted(reasons.items())}
        return self._with_filter(AverageUpdate(tuple(averages), None, bads), artifact)

    def _average(
        self, name: str, condition: _Condition, good: BoolArray, artifact: FloatArray | None
    ) -> Average:
        running, n_sensors = condition.running, len(self._method.leadfield)
        raw, count, noise = running.raw.mean(), len(running.raw), running.cleaned.noise()
        if not count or name == ARTIFACT_ONLY:
            result = unchanged(raw)
        elif self._each_trial:
            result = Result(running.cleaned.mean(), np.zeros(0), 1, running.matrix_sum / count)
        else:
            result = self._attempt([raw], good, artifact, count)
            noise = result.matrix @ noise
        # Some methods keep each channel's mean over the epoch, of which the artifact is a part.
        cleaned = self._window.corrected(result.cleaned)
        weights = (self._method.scale * good)[:n_sensors, None]
        after = np.s_[:n_sensors, self._window.n_before :]
        history = [entry for entry in condition.history if entry[0] < count]
        condition.history = history[::2] if len(history) >= _LONGEST_HISTORY else history
        condition.history.append((count, _snr(weights * cleaned[after], weights * noise[after])))
        condition.result = result
        condition.findings = self._method.findings(result) if count else None
        kept = condition.findings.kept.median if condition.findings else 1.0
        return Average(
            name,
            self._window.times,
            raw[:n_sensors],
            cleaned[:n_sensors],
            count,
            running.n_rejected + condition.n_lost,
            condition.n_overlapping,
            tuple(condition.history),
            result.matrix[:n_sensors, :n_sensors],
            result.cosines.copy(),
            result.rank,
            running.carried,
            np.nan if self._method.name == BY_TIME and result.rank else kept,
        )

    def _with_filter(self, update: AverageUpdate, artifact: FloatArray | None) -> AverageUpdate:
        """Add the one filter that serves every condition."""
        conditions = sorted(self._conditions.items())
        used = [c for name, c in conditions if name != ARTIFACT_ONLY and c.running.raw]
        each = [c.findings for _, c in conditions if c.findings is not None]
        if not used:
            return replace(update, findings=each[0] if each else None)
        result, findings = used[0].result, used[0].findings
        assert result is not None and findings is not None
        if len(used) > 1 and not self._each_trial:
            # Weighted so that the noise is the same throughout.
            means = [c.running.raw.mean() * np.sqrt(len(c.running.raw)) for c in used]
            result = self._attempt(means, self._good, artifact, max(len(c.running.raw) for c in used))
            findings = self._method.findings(result)
        update = replace(update, findings=with_worst(findings, each), cosines=result.cosines)
        if self._each_trial:
            return update
        removal = removed_by(result.matrix)
        return replace(update, removal=removal, streamed=self._method.kept_by(removal))

    def _clean_trial(self, epoch: FloatArray, good: BoolArray) -> Result:
        return self._attempt([epoch], good, None, 1)

    def _attempt(
        self, parts: list[FloatArray], good: BoolArray, artifact: FloatArray | None, n_averaged: int
    ) -> Result:
        """A method that cannot work on these trials may on later ones, so it must not end the measurement."""
        try:
            return self._method.clean_together(parts, good, artifact, n_averaged)
        except (UserError, np.linalg.LinAlgError) as error:
            self._complain("method", f"the average is NOT CLEANED: {error}")
            return unchanged(np.hstack(parts))


def _snr(average: FloatArray, noise: FloatArray) -> float:
    noise_power = float(np.sum(noise**2))
    return float(np.sqrt(max(np.sum(average**2) / noise_power - 1, 0))) if noise_power else 0.0

"""DSSP on a live stream: the samples' path in ``projector``, and beside it the ``learner``."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rtdssp.arrays import FloatArray, as_leadfield
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.doubts import LASTING, Doubts
from rtdssp.engine.findings import Findings, Kept, left_in
from rtdssp.engine.form import Allowance, warn_of_margin
from rtdssp.engine.health import NOISY, NOT_FINITE, Health
from rtdssp.engine.learner import Learner, Update
from rtdssp.engine.model import Model, even_form
from rtdssp.engine.projector import Projector
from rtdssp.engine.saved import SavedFilter
from rtdssp.engine.schedule import Schedule
from rtdssp.engine.stretches import within
from rtdssp.errors import UserError
from rtdssp.geometry.model import with_sensors
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.kernels import projection
from rtdssp.memory_cap import require_memory
from rtdssp.methods.options import LEAST_WINDOW, Options, check_window

Result = TypeVar("Result")
_READY_TIME = 0.3  # s after the start by which the first refreshes have settled


class StreamingDSSP:
    """Remove interference from each sample as it arrives, from what the past has shown.

    Use a filter from one thread at a time. While ``hurry`` is set to True, refreshes are put off and counted
    in ``n_postponed``. If it removes much of the signal, ``process`` warns once.

    Parameters
    ----------
    leadfield : array, shape (n_channels, 3 * n_voxels)
        Fields of the source space. Its overall scale is free, but channels must stand in the same ratio
        to each other as in the data.
    sfreq : float
        Sampling rate in Hz.
    window : float
        Seconds over which the interference is estimated.
    n_signal, n_in, n_out, threshold, rank : int or float, optional
        As for :func:`rtdssp.dssp`. Any of the first four selects the paper's method, which has neither an
        onset guard nor a memory.
    ch_names : sequence of str, optional
        Names for ``bads``, ``mark_bad`` and saved filters. Without them, channels are known by index.
    sensors : str, Path or mne.Info, optional
        As for :func:`rtdssp.dssp`.
    """

    def __init__(
        self,
        leadfield: ArrayLike,
        sfreq: float,
        window: float = 10.0,
        n_signal: int | None = None,
        n_in: int | None = None,
        n_out: int | None = None,
        threshold: float | None = None,
        rank: int | None = None,
        *,
        ch_names: Sequence[str] | None = None,
        sensors: Any = None,
    ) -> None:
        leadfield = as_leadfield(leadfield)
        n_channels = len(leadfield)
        require_memory(n_channels)
        self._options = Options(n_signal, n_in, n_out, threshold, rank)
        self._options.check(n_channels)
        check_window(window, sfreq)
        if ch_names is not None and len(ch_names) != n_channels:
            raise UserError(f"there are {len(ch_names)} ch_names for a lead field of {n_channels} channels.")
        self._names: list[str | int] = list(range(n_channels) if ch_names is None else ch_names)
        self._sfreq, self._window = float(sfreq), window
        self._learning_rate = (
            self._sfreq
            if self._options.given
            else min(self._sfreq, max(tuning.LEARNING_RATE, LEAST_WINDOW / window))
        )
        self._subspace = SignalSubspace(with_sensors(leadfield, sensors, ch_names))
        if n_signal is None:
            warn_of_margin(even_form(self._subspace))
        self._health = Health(n_channels)
        self.hurry, self._teaching = False, True
        self.n_postponed = 0
        self._doubts = Doubts(self._sfreq)
        self._forget()
        warm_up()

    def __repr__(self) -> str:
        size = f"{len(self._names)} channels at {self._sfreq:g} Hz"
        return f"<StreamingDSSP | {size}, rank {self.rank}, kept {self.kept:.2f}{', frozen' * self._frozen}>"

    def process(self, chunk: ArrayLike) -> np.ndarray:
        """Return ``chunk`` (n_channels, n_times) cleaned. Float32 stays float32; all else gives float64."""
        chunk = np.asarray(chunk)
        if chunk.ndim != 2 or len(chunk) != len(self._names) or chunk.dtype.kind not in "fiu":
            raise UserError(
                f"a chunk must hold real numbers in the shape ({len(self._names)} channels, n_times), "
                f"not {chunk.dtype} in {chunk.shape}."
            )
        samples = np.array(chunk.T, np.float32 if chunk.dtype == np.float32 else np.float64, order="C")
        position, first = 0, self._doubts.n_given
        while True:
            position, reason = self._projector.run(samples, position, self._teaching)
            self._doubts.n_given = first + position
            if reason == projection.DONE:
                break
            self._attend(reason, samples, position)
        if self._doubts.now >= self._next_look:
            self._warn_of_loss()
        return samples.T

    @property
    def rank(self) -> int:
        """The number of components being removed now; remembered sources that are off do not count."""
        return len(self._projector.active_patterns())

    @property
    def patterns(self) -> FloatArray:
        """The field of each of those components at its usual size, shape (n_channels, rank)."""
        return (self._projector.active_patterns() / self._subspace.scale).T

    @property
    def matrix(self) -> FloatArray:
        """The current spatial filter, shape (n_channels, n_channels): use ``matrix @ leadfield``."""
        return self._projector.installed().rescaled(1 / self._subspace.scale).matrix()

    @property
    def kept(self) -> float:
        """The share of the source space's field that passes ``matrix``, as the median over source points."""
        return Kept.by(self._projector.installed(), self._subspace).median

    @property
    def left(self) -> float:
        """The interference that seems to remain just now, over the ongoing activity's amplitude."""
        return left_in(self._projector.recent(cleaned=True), self._projector.model)

    @property
    def doubtful(self) -> list[tuple[float, float]]:
        """Where signal may have gone with interference that was too new to be told from it.

        Each stretch is a start and a stop, in seconds from the first sample given. It can be a second late.
        """
        return list(within(self._doubts.stretches, 0.0, self._doubts.now))

    @property
    def cosines(self) -> FloatArray:
        """Cosines of the principal angles between the inside and outside time courses, largest first."""
        return self._angles()[0]

    @property
    def threshold(self) -> float:
        """The cosine at which the cut falls."""
        return self._angles()[1]

    @property
    def bads(self) -> dict[str | int, str]:
        """The channels that are left out of the estimate, each with its reason."""
        return {self._names[channel]: reason for channel, reason in sorted(self._health.reasons.items())}

    @property
    def frozen(self) -> bool:
        """Whether learning has been stopped by ``freeze``."""
        return self._frozen

    def mark_bad(self, name: str | int) -> None:
        """Keep a channel out of the estimate until ``mark_good``."""
        self._health.marked.add(self._index(name))
        self._apply_health()

    def mark_good(self, name: str | int) -> None:
        """Undo ``mark_bad``. A running filter takes the channel back once it agrees with the others."""
        channel = self._index(name)
        if channel in self._health.marked:
            is_first = not self._health.healthy.any()
            self._health.marked.remove(channel)
            if is_first:  # there are no others to agree with
                self._forget()
            elif self._projector.n_samples:
                self._health.recovering[channel] = self._window_passed()
            self._apply_health()

    def mark_gap(self) -> None:
        """Say that samples are missing before the next chunk, so that the step is not taken for a source."""
        self._projector.mark_gap()

    def freeze(self) -> None:
        """Stop learning: from now on the output is ``matrix`` times the input, plus a constant."""
        self._frozen = True
        self._replace(self._settled().removed)
        self._projector.begin_interval(self._schedule.end - self._projector.n_samples)

    def resume(self) -> None:
        """Learn again after ``freeze``."""
        self._frozen = False
        self._replace(self._settled().removed)
        self._schedule.note_change(self._projector.n_samples, is_sudden=True)
        self._plan_pause()

    def reset(self) -> None:
        """Forget everything learned, and learn afresh. Channels marked bad stay so."""
        self._forget()

    def _forget(self) -> None:
        n_channels, options = len(self._names), self._options
        self._wait()
        self._health.forget()
        model = Model(self._subspace, self._health.healthy)
        self._learner = Learner(model, options, self._sfreq, self._learning_rate, self._window)
        max_rank = n_channels if options.given else max(tuning.MAX_RANK, options.rank or 0)
        self._projector = Projector(self._subspace.scale, self._sfreq, self._learning_rate, max_rank)
        self._projector.set_health(self._health)
        self._schedule = Schedule(self._sfreq, self._window, n_channels)
        self._projector.begin_interval(self._schedule.end)
        self._frozen = self._is_loaded = False
        self._next_look = self._doubts.now + 2 * tuning.DOUBT_TIME
        self._pending: Future[Update] | None = None
        self._replace(Components.none(n_channels))
        self._plan_pause()

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write what has been learned to ``path``, for ``load`` or :func:`rtdssp.read_filter`."""
        self._saved().write(Path(path), overwrite)

    def load(self, path: str | Path) -> None:
        """Start again from a saved filter, so that known interference is removed from the first sample."""
        self._start_from(SavedFilter.read(Path(path)).for_channels([str(name) for name in self._names]))

    def _saved(self) -> SavedFilter:
        self._wait()
        learner = self._learner
        seconds = max(learner.window.n_samples, 1) / self._learning_rate
        return SavedFilter.of([str(name) for name in self._names], learner.removed, learner.model, seconds)

    def _start_from(self, saved: SavedFilter) -> None:
        self._forget()
        scale, self._is_loaded = self._subspace.scale, True
        patterns = np.ascontiguousarray(saved.patterns[: tuning.MAX_RANK] * scale)
        self._replace(self._learner.start_from(patterns, saved.noise * scale**2, saved.seconds))

    def _index(self, name: str | int) -> int:
        if self._names.count(name) != 1:
            raise UserError(f"{name!r} is not the name of exactly one of the channels that are cleaned.")
        return self._names.index(name)

    def _angles(self) -> tuple[FloatArray, float]:
        self._wait()
        return self._learner.estimator.angles(self._learner.window.total())

    def _attend(self, reason: int, samples: np.ndarray, position: int) -> None:
        """Do what the kernel has stopped for, and whatever else is due at this sample."""
        projector, schedule, now = self._projector, self._schedule, self._projector.n_samples
        if reason == projection.ONSET:
            self._doubts.note_onset()
        if reason == projection.RESTART:
            projector.restart()
            if now and projector.centred_since == now:
                schedule.note_change(now, is_sudden=True)
        elif reason in (projection.ONSET, projection.STALE):
            schedule.note_change(now, is_sudden=reason == projection.ONSET)
        elif reason == projection.NOT_FINITE:
            self._health.faults |= dict.fromkeys(projector.not_finite(samples[position]), NOT_FINITE)
            self._apply_health()
        elif reason == projection.FAULT:
            found, model = projector.take_faults(), self._settled().model
            self._health.faults |= found
            is_noisy = np.isin(np.arange(len(self._names)), [k for k in found if found[k] == NOISY])
            model.noise = model.noise * np.where(is_noisy, tuning.LARGEST_STEP * tuning.TOO_NOISY, 1)
            self._apply_health()
        if self._pending is not None and now >= schedule.start + schedule.lag:
            self._check_health()
        if now >= schedule.end:
            self._end_interval(now)
        elif projector.stage_is_full:
            self._hand_over()
        self._plan_pause()

    def _findings(self) -> Callable[[], Findings]:
        """Return a function that describes the present filter. It may be called later, in any thread."""
        projector, doubt = self._projector, self._doubts.lasting
        installed, patterns, model = projector.installed(), projector.active_patterns(), projector.model
        cleaned = projector.recent(cleaned=True)

        def describe() -> Findings:
            kept = replace(Kept.by(installed, self._subspace), doubt=doubt)
            found = Findings((patterns / self._subspace.scale).T, (), kept, left_in(cleaned, model))
            return found.explained(model) if self._options == Options() else found

        return describe

    def _warn_of_loss(self) -> None:
        """Look at the filter ever less often, and warn once."""
        self._next_look = self._doubts.now + min(self._doubts.now, LASTING)
        found = self._findings()()
        if warning := found.kept.warning or found.warning_of_left:
            self._next_look = np.inf
            warnings.warn(warning, stacklevel=3)

    def _plan_pause(self) -> None:
        schedule = self._schedule
        self._projector.pause_at(schedule.end if self._pending is None else schedule.start + schedule.lag)

    def _hand_over(self) -> None:
        staged = self._projector.take_staged()
        if not self._frozen:
            self._learn(self._learner.add, staged)

    def _end_interval(self, now: int) -> None:
        projector, schedule = self._projector, self._schedule
        # At first the output's offset follows the input's mean; later that would let slow interference in.
        weight = (now - schedule.start) / min(
            max(now - projector.centred_since, 1), self._window * self._sfreq
        )
        projector.move_centre(
            min(weight, 1.0), hold=self._frozen or self._is_ready or projector.centred_since < 0
        )
        self._hand_over()
        if self.hurry:
            self.n_postponed += 1
        elif (
            not self._frozen and self._health.healthy.sum() > 1 and len(recent := projector.centred_recent())
        ):
            evidence = (
                projector.guard_patterns(),
                recent,
                projector.count_new_recent(),
                projector.take_band_samples(),
            )
            self._doubts.begin_refresh()
            self._pending = self._learn(self._learner.refresh, *evidence)
        schedule.advance(now, projector.n_components)
        projector.begin_interval(schedule.end - now)

    @property
    def _is_ready(self) -> bool:
        return self._is_loaded or self._projector.n_samples >= self._schedule.samples(_READY_TIME)

    def _learn(self, task: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Run one of the learner's tasks."""
        future: Future[Result] = Future()
        future.set_result(task(*arguments))
        return future

    def _wait(self) -> None:
        """Return when the learner has no task left."""

    def _settled(self) -> Learner:
        """Install any refresh that is under way, and return the learner at rest."""
        self._end_refresh()
        self._wait()
        return self._learner

    def _end_refresh(self) -> None:
        if self._pending is not None:
            self._install(update := self._pending.result())
            self._pending = None
            if update.has_drifted:
                self._reweigh()

    def _install(self, update: Update) -> None:
        self._projector.install(update)
        self._doubts.end_refresh(update.doubtful)

    def _replace(self, removed: Components, allowance: Allowance | None = None) -> None:
        recent = self._projector.centred_recent()
        self._install(self._learner.update_for(removed, recent, self._frozen, allowance))

    def _reweigh(self) -> None:
        self._learn(self._learner.reweigh)
        self._schedule.put_off(self._projector.n_samples)

    def _window_passed(self) -> int:
        """Return the sample count at which the window will hold nothing of today's."""
        return self._projector.n_samples + self._schedule.samples(
            self._window * (1 + 2 / tuning.WINDOW_BLOCKS)
        )

    def _check_health(self) -> None:
        self._end_refresh()  # what the learner has yet to take in changes nothing that is read here
        learner, projector, before = self._learner, self._projector, self._health.reasons
        if len(recent := projector.recent()) >= tuning.N_RECENT:
            noisy = learner.model.too_noisy()
            for channel in self._health.review(recent, noisy, projector.n_samples, self._window_passed()):
                projector.recentre(channel, learner.removed)
        if self._health.reasons != before:
            self._apply_health()

    def _apply_health(self) -> None:
        healthy, caught = self._health.healthy, self._projector.guard_patterns()
        self._projector.set_health(self._health)
        if not np.array_equal(healthy, self._projector.model.healthy):
            patterns = np.vstack([self._settled().removed.patterns, caught])[: self._projector.max_rank]
            old = self._projector.allowance  # a new one would hold the samples up
            stand_in = old._replace(only_brain=old.only_brain * healthy)
            self._replace(self._learner.restrict(healthy, patterns), stand_in)
            self._reweigh()


_warmed = False


def warm_up() -> None:
    """Compile or load every kernel now, so that the first samples do not wait for it."""
    global _warmed
    if _warmed:
        return
    _warmed, size = True, LEAST_WINDOW
    rng = np.random.default_rng(0)
    stream = StreamingDSSP(rng.standard_normal((size, 3)), sfreq=size, window=1.0)
    data = rng.standard_normal((size, 3 * size)) + size * rng.standard_normal(
        (size, 1)
    ) * rng.standard_normal(3 * size)
    stream._next_look = np.inf
    stream.process(data)

"""The slow half of the live filter: all that it learns from the samples that have passed."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from rtdssp.arrays import TINY, BoolArray, FloatArray, IntArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.denoiser import Denoiser, Design
from rtdssp.engine.doubts import BRAIN_PERIOD, DOUBTFUL, chance_losses
from rtdssp.engine.estimate import Estimator
from rtdssp.engine.fast_fit import FastFit
from rtdssp.engine.form import Allowance
from rtdssp.engine.model import Evidence, Model
from rtdssp.engine.paper import estimator_for
from rtdssp.engine.stretches import Stretches, stretches_of
from rtdssp.engine.window import Memory, SlidingCovariance
from rtdssp.kernels.covariance import add_means, high_pass, symmetric_product
from rtdssp.kernels.layout import MOST_SPLIT
from rtdssp.kernels.subspace import whitener
from rtdssp.methods.options import Options

_MEAN_TIME, _N_MEANS = 0.012, 768  # s in a mean that shows slow changes, and how many are kept


@dataclass(frozen=True, eq=False)
class Update:
    """A new filter with all that the samples' path needs, so that installing it is only copying."""

    removed: Components
    model: Model  # a snapshot
    allowance: Allowance  # for the guard
    is_adaptive: bool  # if not, the filter is a plain matrix
    n_samples: int  # that the patterns were fitted to
    to_quiet: FloatArray  # each filter's quiet version, less itself
    silence: FloatArray  # the power that the background gives each time course
    power: FloatArray  # of each time course, lately
    outside_basis: FloatArray  # spans the parts of the patterns that no brain makes
    design: Design
    usual: tuple[float, float] | None  # a cleaned sample's energy, and the most of it that noise puts outside
    doubtful: Stretches = ()  # since the last refresh, in seconds from this one's last sample
    has_drifted: bool = False  # the channels are to be weighed anew


class Learner:
    """It shares nothing with the samples' path, so it can run in another thread.

    It sees ``rate`` of the stream's ``sfreq`` samples a second.
    """

    def __init__(self, model: Model, options: Options, sfreq: float, rate: float, window: float) -> None:
        n_channels, window_length = len(model.noise), round(window * rate)
        self.model, self.estimator = model, estimator_for(options, model)
        self.window, self.memory = SlidingCovariance(n_channels, window_length), Memory(n_channels)
        self.removed, self._denoiser = Components.none(n_channels), Denoiser(model, sfreq)
        self._means, self._mean_length = np.zeros((_N_MEANS, n_channels)), max(round(_MEAN_TIME * rate), 1)
        self._fast_fit = FastFit(model, rate, window_length)
        self._options, self._rate, self._window_length = options, rate, window_length
        self._trend = np.zeros(n_channels)
        self._n_samples = self._n_measured = 0  # in all, and at the last refresh

    def add(self, samples: FloatArray) -> None:
        """Take in samples (n_times, n_channels), which this overwrites."""
        add_means(self._means, self._mean_length, self._n_samples, samples)
        high_pass(samples, self._trend_rate(), float(self._n_samples), self._trend, samples)
        self._n_samples += len(samples)
        if not self._options.given:
            self._fast_fit.add(samples)
        while len(samples):
            room = self.window.room
            self.window.add(samples[:room])
            samples = samples[room:]
            if not self.window.room:
                self._slide()

    def refresh(self, hints: FloatArray, recent: FloatArray, n_new: int, bands: FloatArray) -> Update:
        """Bring the filter and the model up to date with the window.

        ``hints`` are patterns that the guard has caught, and ``bands`` the denoiser's samples. Of the
        ``recent`` samples, the last ``n_new`` have come since the last refresh.
        """
        elapsed, self._n_measured = self._n_samples - self._n_measured, self._n_samples
        count = self._n_samples // self._mean_length
        means = np.arange(max(count - _N_MEANS + 1, 0), count) % _N_MEANS  # their rows, oldest first
        latest = means[-max(elapsed // self._mean_length, 2) :]
        evidence = Evidence(
            self.window.total(), self.window.n_samples, recent[len(recent) - min(n_new, len(recent)) :],
            self._means[latest[:: max(-(-len(latest) // tuning.N_RECENT), 1)]], self._mean_length,
            elapsed / self._rate / tuning.BACKGROUND_TIME, self.memory.factor, hints,
        )  # fmt: skip
        self._denoiser.add(bands)
        found = self.estimator.estimate(evidence)
        if isinstance(self.estimator, Estimator):
            found = self._fast_fit.refitted(
                found,
                self.estimator.strong,
                evidence.n_samples,
                min(max(evidence.rate, elapsed / self._n_samples), 1),
            )
        update = self.update_for(found, recent, is_frozen=False)
        has_drifted = self.model.new_weights(self._tolerance) is not None
        return replace(update, doubtful=self._doubtful(means, elapsed), has_drifted=has_drifted)

    def update_for(
        self, removed: Components, recent: FloatArray, is_frozen: bool, allowance: Allowance | None = None
    ) -> Update:
        """Return the update that installs ``removed``. ``recent`` holds a few of the latest samples.

        An ``allowance`` stands in for the form's own, where there is no time to compute that.
        """
        model, spared, self.removed = self.model, self.estimator.spared, removed
        is_adaptive = not (is_frozen or self._options.given or self._options.rank is not None)
        if not self._options.given:
            removed = model.readers(removed.patterns, spared, tuning.STRICT)
        silence = model.silence(removed.filters)
        if is_adaptive and len(removed) > 1 and len(recent):
            removed, silence = removed.by_activity(recent, silence)
        quiet = model.readers(removed.patterns, spared, tuning.QUIET) if is_adaptive else removed
        power = ((recent @ removed.filters.T) ** 2).mean(axis=0) if len(recent) else np.ones(len(removed))
        outside = model.form.not_brain(removed.patterns)
        basis, usual = whitener(outside @ removed.patterns.T) @ outside, None
        if model.n_seen and len(recent) >= tuning.LEAST_INTERVAL:
            cleaned = removed.residual(recent)
            energies = model.form.not_brain.energies(cleaned) - ((cleaned @ basis.T) ** 2).sum(axis=1)
            low, middle, high = np.sort(energies)[[len(recent) // 6, len(recent) // 2, -1 - len(recent) // 6]]
            limit = max(1.15 * middle + 2 * (high - low), tuning.FLOOR * model.energy)  # four deviations up
            usual = float(np.sort(cleaned**2 @ model.form.weights)[len(recent) // 2]), limit
        n_samples, to_quiet = self.window.n_samples or self._window_length, quiet.filters - removed.filters
        split = np.arange(min(len(removed), MOST_SPLIT) * is_adaptive)
        design = self._denoiser.design(removed.pick(split), to_quiet[split])
        return Update(
            removed, copy(model), allowance or model.form.allowance, is_adaptive, n_samples,
            to_quiet, silence.diagonal(), power, basis, design, usual,
        )  # fmt: skip

    def reweigh(self) -> None:
        """Follow the channels' noise. This can take longer than a refresh, so it comes after one."""
        self.model.renew(self.model.healthy, self._tolerance)
        _ = self.model.form.allowance

    @property
    def _tolerance(self) -> float:
        """Once they have settled, the levels wander by chance about as much as the usual tolerance."""
        return 1.7 if self._n_measured > self._window_length else 1.0

    def start_from(self, patterns: FloatArray, noise: FloatArray, seconds: float) -> Components:
        """Assume interference and noise that were learned from so many ``seconds``."""
        self.model.assume(noise)
        self.memory.start_from(patterns * np.sqrt(seconds * self._rate))
        self.estimator.start_from(patterns)
        return Components.through(patterns, self.model.form.precision(tuning.LEAST_STRICT))

    def restrict(self, healthy: BoolArray, patterns: FloatArray) -> Components:
        """Learn from these channels alone, and return filters for ``patterns`` that use no others."""
        self.model.renew(healthy)
        return self.model.readers(patterns, self.estimator.spared, tuning.STRICT)

    def _trend_rate(self) -> float:
        """Return how far the trend that is taken from the samples follows each one."""
        if self._options.given:  # the paper subtracts the window's mean, and this trend is as old on average
            return float(-np.expm1(-2 / self._window_length))
        one_wave = self._rate / max(min(self._n_samples, self._window_length), 1)
        return float(
            -np.expm1(-2 * np.pi * np.clip(one_wave, tuning.SLOWEST, tuning.TREND_CORNER) / self._rate)
        )

    def _doubtful(self, means: IntArray, n_new: int) -> Stretches:
        """Return where, in the last ``n_new`` samples, the fit has taken too much signal along."""
        n_fitted, step = self.window.n_samples / self._mean_length, self._mean_length / self._rate
        if not (len(self.removed) and len(means)):
            return ()
        courses = (self._means @ self.removed.filters.T)[means[-int(n_fitted + 1) :]] / np.sqrt(n_fitted)
        losses = chance_losses(courses, BRAIN_PERIOD / step)[-(n_new // self._mean_length + 1) :]
        return stretches_of(losses > DOUBTFUL, -len(losses) * step, step)

    def _slide(self) -> None:
        """Move the window on, and remember the interference in the block that leaves it."""
        if not self._options.given:
            filters = self.removed.filters
            responses, count = self.window.times_oldest(filters)
            if count:
                noise = self.model.silence(filters).diagonal() + TINY
                self.memory.absorb(filters, responses, noise, count, count / self._window_length)
                self._correct_memory(noise)
        self.window.close_block()

    def _correct_memory(self, silence: FloatArray) -> None:
        """Give the left-out channels the shares that the window shows, since their past may be faulty."""
        removed, left_out = self.removed, ~self.model.healthy
        if left_out.any():
            seen = symmetric_product(removed.filters, self.window.total()) / self.window.n_samples
            trust = np.diag(tuning.PLAINLY * silence)  # a source that is off keeps the share that it has
            shares = np.linalg.solve(
                seen @ removed.filters.T + trust, (seen + trust @ removed.patterns)[:, left_out]
            )
            for memory in (self.memory, self._fast_fit.memory):
                memory.rewrite(left_out, removed.filters.T @ shares)

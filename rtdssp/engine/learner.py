"""The slow half of the live filter: all that it learns from the samples that have passed."""

from dataclasses import replace

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.background import Background
from rtdssp.engine.chance import chance_losses
from rtdssp.engine.components import Components
from rtdssp.engine.denoiser import Denoiser
from rtdssp.engine.fast_fit import FastFit
from rtdssp.engine.health import NOISY, Health, recovered_shares, refit
from rtdssp.engine.memory import Memory
from rtdssp.engine.paper import PaperEstimator
from rtdssp.engine.stretches import Stretches, stretches_of
from rtdssp.engine.untuned import UntunedEstimator
from rtdssp.engine.update import Update, prepare
from rtdssp.engine.window import SlidingCovariance
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.kernels.covariance import add_means, high_pass, symmetric_product
from rtdssp.methods.options import Options


class Learner:
    """It shares nothing with the samples' path, so it can run in another thread.

    It sees ``learning_rate`` of the stream's ``sfreq`` samples a second.
    """

    def __init__(
        self, subspace: SignalSubspace, options: Options, sfreq: float, learning_rate: float, window: float
    ) -> None:
        n_channels, window_length = len(subspace.gram), round(window * learning_rate)
        self.background = background = Background(subspace)
        self._means = np.zeros((tuning.N_MEANS, n_channels))
        self._mean_length = max(round(tuning.MEAN_TIME * learning_rate), 1)
        self.estimator = (
            PaperEstimator(background, options)
            if options.given
            else UntunedEstimator(background, options.rank, self._mean_length / learning_rate)
        )
        self.window, self.memory = SlidingCovariance(n_channels, window_length), Memory(n_channels)
        self._fast_fit = FastFit(background, learning_rate, window_length)
        self._denoiser = Denoiser(background, sfreq)
        self.removed = Components.none(n_channels)
        self._options, self._rate, self._window_length = options, learning_rate, window_length
        # The paper's method takes the covariance about the window's mean. This trend is as old on average.
        trend_time = window / 2 if options.given else 1 / (2 * np.pi * tuning.TREND_CORNER)
        self._trend, self._trend_rate = np.zeros(n_channels), -np.expm1(-1 / (trend_time * learning_rate))
        self._n_samples = self._n_measured = 0  # in all, and at the last refresh

    def add(self, samples: FloatArray) -> None:
        """Take in samples (n_times, n_channels), which this overwrites."""
        add_means(self._means, self._mean_length, self._n_samples, samples)
        high_pass(samples, self._trend_rate, float(self._n_samples), self._trend, samples)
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
        """Bring the filter and the background up to date with the window.

        ``hints`` are patterns that the guard has caught, and ``bands`` the denoiser's samples. Of the
        ``recent`` samples, the last ``n_new`` have come since the last refresh.
        """
        estimator, products, n_samples = self.estimator, self.window.total(), self.window.n_samples
        elapsed, self._n_measured = self._n_samples - self._n_measured, self._n_samples
        rate, means = elapsed / self._rate / tuning.BACKGROUND_TIME, self._latest_means()
        if isinstance(estimator, PaperEstimator):
            found = estimator.estimate(products, n_samples)
        else:
            found = estimator.estimate(products, n_samples, self.memory.factor, hints, means)
            found = self._fast_fit.refitted(found, n_samples, min(max(rate, elapsed / self._n_samples), 1))
        if n_new > 1 and len(means) > 1:
            latest = means[-max(elapsed // self._mean_length, 2) :]
            latest = latest[:: -(-len(latest) // tuning.N_RECENT)]
            slow = (latest - latest.mean(axis=0)) * np.sqrt(
                self._mean_length * len(latest) / (len(latest) - 1)
            )
            self.background.measure_levels(recent[-n_new:], slow, found, estimator.strong, rate)
        self._denoiser.add(bands)
        update = self.update_for(found, recent, is_frozen=False)
        return replace(update, doubtful=self._doubtful(means, elapsed))

    def update_for(self, removed: Components, recent: FloatArray, is_frozen: bool) -> Update:
        """Return the update that installs ``removed``."""
        is_adaptive = not (is_frozen or self._options.given or self._options.rank is not None)
        n_samples = self.window.n_samples or self._window_length
        self.removed = removed
        return prepare(removed, recent, self.background, self._denoiser, n_samples, is_adaptive)

    def start_from(self, patterns: FloatArray, noise: FloatArray, seconds: float) -> Components:
        """Assume interference and noise that were learned from so many ``seconds``."""
        self.background.assume(noise)
        self.memory.start_from(patterns * np.sqrt(seconds * self._rate))
        self.estimator.start_from(patterns)
        return Components.through(patterns, self.background.precision)

    def restrict(self, healthy: BoolArray, patterns: FloatArray) -> Components:
        """Learn from these channels alone, and return filters for ``patterns`` that use no others."""
        self.background.restrict(healthy)
        return Components.through(patterns, self.background.precision)

    def readmit(self, channel: int, recent: FloatArray, health: Health, now: int, until: int) -> bool:
        """Take a left-out channel one step back if ``recent`` samples agree; tell whether it took one."""
        removed, background = self.removed, self.background
        shares = recovered_shares(channel, recent, removed, background)
        if shares is None:
            health.recovering.pop(channel, None)
            health.faults.setdefault(channel, NOISY)
            return False
        if health.faults.pop(channel, None):
            health.recovering[channel] = until
            self._rewrite(channel, shares, in_window=True)
            return True
        if now < health.recovering[channel]:
            return False
        del health.recovering[channel]
        responses = symmetric_product(removed.filters, self.window.total()) / self.window.n_samples
        gram, noise = responses @ removed.filters.T, background.noise_of(removed)
        self._rewrite(
            channel, refit(removed.patterns[:, channel], gram, responses[:, channel], noise), in_window=False
        )
        background.noise[channel] = tuning.LARGEST_STEP * background.typical_noise[channel]
        return True

    def _rewrite(self, channel: int, shares: FloatArray, in_window: bool) -> None:
        """Give a channel these shares of the removed components: now, in memory, perhaps in the window."""
        self.removed.patterns[:, channel], weights = shares, shares @ self.removed.filters
        self._means[:, channel], self._trend[channel] = self._means @ weights, self._trend @ weights
        self.memory.rewrite(channel, weights)
        self._fast_fit.rewrite(channel, weights)
        if in_window:
            self.window.rewrite(channel, weights)

    def _doubtful(self, means: FloatArray, n_new: int) -> Stretches:
        """Return where, in the last ``n_new`` samples, the fit has taken too much signal along."""
        n_fitted, step = self.window.n_samples / self._mean_length, self._mean_length / self._rate
        if not (len(self.removed) and len(means)):
            return ()
        courses = means[-int(n_fitted + 1) :] @ self.removed.filters.T / np.sqrt(n_fitted)
        losses = chance_losses(courses, tuning.BRAIN_PERIOD / step)[-(n_new // self._mean_length + 1) :]
        return stretches_of(losses > tuning.DOUBTFUL_LIVE, -len(losses) * step, step)

    def _latest_means(self) -> FloatArray:
        count = self._n_samples // self._mean_length
        rows = np.arange(max(count - len(self._means) + 1, 0), count)
        return self._means.take(rows, axis=0, mode="wrap")

    def _slide(self) -> None:
        """Move the window on, and remember the interference in the block that leaves it."""
        if not self._options.given:
            filters, noise = self.removed.filters, self.background.noise_of(self.removed)
            responses, count = self.window.times_oldest(filters)
            if count:
                self.memory.absorb(filters, responses, noise, count, count / self._window_length)
        self.window.close_block()

"""The background, as the data shows it: each sensor's noise, and the brain's ongoing activity."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np

from rtdssp.arrays import TINY, BoolArray, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.form import Form
from rtdssp.geometry.subspace import Precision, SignalSubspace
from rtdssp.kernels.covariance import symmetric_product
from rtdssp.kernels.subspace import orthonormal

_N_AXES = 24  # of the brain's, along which its activity is measured
_QUIETEST = 0.2  # of its kind's noise: no channel is trusted more
_NOISE_RANGE = 1e4  # by which a channel's weight may exceed the median's, which keeps the inverses exact
_EVEN_FLOOR = 100.0  # times the median channel's power: without noise, weaker channels all weigh the same
_DRIFT = 0.15  # mean change of log noise at which the channels are weighed anew
_MOST_FAULTY = 0.1  # of the channels at once: more than that is interference that has yet to be learned

_even_forms: WeakKeyDictionary[SignalSubspace, Form] = WeakKeyDictionary()


def even_form(subspace: SignalSubspace) -> Form:
    """Return the form of an array whose channels are all good and equally noisy."""
    if subspace not in _even_forms:
        _even_forms[subspace] = Form(proxy(subspace), np.ones(len(subspace.scale)))
    return _even_forms[subspace]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a driver gives the estimator. Samples are rows, on the subspace's scale."""

    products: FloatArray  # summed over ``n_samples`` whose mean is zero
    n_samples: int
    samples: FloatArray  # a few of the latest, in which the background is measured
    means: FloatArray  # a few means of ``mean_length`` consecutive samples, which show slow noise
    mean_length: int
    rate: float  # how far the background's levels move towards what is measured
    memory: FloatArray  # ``memory.T @ memory`` is remembered from before the products
    hints: FloatArray  # patterns that may be new


class Model:
    """Levels are variances of scaled samples. Energies are sums over the channels, with the form's weights.

    No array of it is changed in place, so a shallow copy is a snapshot.
    """

    def __init__(self, subspace: SignalSubspace, healthy: BoolArray, n_averaged: int = 1) -> None:
        self.subspace, self.healthy, self._n_averaged = subspace, healthy, n_averaged
        self.form = even_form(subspace) if healthy.all() else Form(subspace, healthy.astype(float))
        self.noise = self._typical = np.ones(len(healthy))  # of each channel, and the median of its kind
        self.level = 1.0  # the median channel's noise
        self.activity = 1.0  # the brain's power in a channel, over that
        self.energy = 0.0  # of a sample without any strong component
        self.density = 0.0  # the same for white noise that is as strong at low frequencies
        self.signal = 0.0  # energy of the strong components that are signal, but for the largest
        self.correlation_time = 1.0  # the samples that count as one independent sample of noise
        self.n_seen = 0

    @property
    def background(self) -> Precision:
        return self.form.precision(tuning.CAUTION * self.activity)

    @property
    def largest_source(self) -> float:
        """The most energy that a brain is taken to have. Without ongoing activity, size says nothing.

        Averaging shrinks the background and not the response, so an averaged spike can dwarf it.
        """
        ongoing = self.energy + self.signal
        is_seen = ongoing > 2 * self.noise @ self.form.weights and self.n_seen >= tuning.SETTLED
        return tuning.LARGEST_SOURCE * self._n_averaged * ongoing if is_seen else np.inf

    def readers(self, patterns: FloatArray, spared: FloatArray, caution: float) -> Components:
        """Give ``patterns`` the filters that pass least of the background and of the ``spared`` patterns."""
        activity = max(caution * self.activity, tuning.LEAST_STRICT * (caution >= tuning.STRICT))
        return Components.through(patterns, self.form.precision(activity).widened(spared / self.level**0.5))

    def spectrum_filters(self, removed: Components) -> FloatArray:
        """Return filters for cleaned samples: two that read the brain, and one that reads the noise.

        They are blind to the removed patterns, or they would read the noise that removing them adds.
        """
        form, roots = self.form, np.sqrt(self.form.weights)
        basis, brain = (
            orthonormal(removed.patterns * roots),
            form.readers[[0, -1 % min(len(form.readers), 2)]] * form.spreads,
        )
        noise = form.not_brain(np.random.default_rng(0).standard_normal((1, len(roots))) * form.spreads)
        return np.vstack([(brain - brain @ basis.T @ basis) * roots, removed.blind(noise)])

    def noise_in(self, filters: FloatArray) -> FloatArray:
        """Return the covariance that the sensors' noise gives the time courses of ``filters``."""
        return (filters * self.noise) @ filters.T

    def brain_in(self, filters: FloatArray) -> FloatArray:
        """Return the same for the ongoing activity, as an imperfect array sees it."""
        rows = self.form.through_brain(filters)
        mean = (
            float(self.energy + self.signal - self.noise @ self.form.weights) / self.level / len(self.noise)
        )
        return max(self.activity, mean) * (
            self.level * rows @ rows.T + tuning.GAIN_ERROR**2 * self.noise_in(filters)
        )

    def silence(self, filters: FloatArray) -> FloatArray:
        """Return the same for the whole background: what the filters read while no interference is on."""
        return self.noise_in(filters) + self.brain_in(filters)

    def too_noisy(self) -> list[int]:
        limit = tuning.TOO_NOISY * self._typical + tuning.PLAINLY * self.activity * self.level
        noisy = np.flatnonzero(self.noise > limit).tolist()
        return noisy if len(noisy) < _MOST_FAULTY * len(limit) and 2 * self.n_seen >= tuning.SETTLED else []

    def assume(self, noise: FloatArray) -> None:
        """Start from channel variances that are already known."""
        self._set_noise(noise)
        self.n_seen, self.energy = tuning.N_RECENT, self.level * len(noise)
        self.renew(self.healthy)

    def renew(self, healthy: BoolArray, tolerance: float = 1.0) -> None:
        """Weigh these channels by their noise, unless the form's weights are near enough."""
        self.healthy = healthy
        if (weights := self.new_weights(tolerance)) is not None:
            self.form = Form(self.subspace, weights)

    def new_weights(self, tolerance: float) -> FloatArray | None:
        trust = self.n_seen / (self.n_seen + tuning.N_RECENT)  # thin evidence leaves each near its kind
        shape = (
            np.maximum(1 + trust * (self.noise / self._typical - 1), _QUIETEST) * self._typical / self.level
        )
        weights = np.where(self.healthy, np.minimum(1 / shape, _NOISE_RANGE), 0.0)
        drift = np.abs(np.log((weights + TINY) / (self.form.weights + TINY)))
        return weights if drift.mean() > tolerance * _DRIFT or drift.max() > tolerance * np.log(3) else None

    def follow(self, subspace: SignalSubspace) -> None:
        """Take the source space of a head that has moved."""
        self.subspace, self.form = subspace, Form(subspace, self.form.weights)

    def measure(self, evidence: Evidence, strong: Components, removed: Components) -> None:
        """Move towards the levels in ``evidence``, in which the ``strong`` components stand out."""
        count, form, healthy = len(evidence.samples), self.form, self.healthy
        if min(count, len(evidence.means)) < 2:
            return
        self.n_seen += count
        rate = min(1.0, max(evidence.rate, 1.5 * count / self.n_seen))  # the first measurements are poorest
        rows = np.vstack([_centred(evidence.samples), _centred(evidence.means) * evidence.mean_length**0.5])
        powers = (rows[:count] ** 2).mean(axis=0)
        floors = tuning.FLOOR * np.maximum(powers, _EVEN_FLOOR * _median(powers[healthy])) + TINY
        background = self.background
        errors = np.split(self._unpredicted(rows, background, strong.patterns) ** 2, [count])
        own, slow = (_variances(part, healthy) + floors for part in errors)
        ratio = _median((slow / own)[healthy])
        own *= np.maximum(background.diagonal / (form.weights + TINY), 0.5)  # the rest is the brain's
        # The strong components were fitted to these very samples, and have taken some of the noise.
        own /= max(1 - len(strong) * self.correlation_time / evidence.n_samples, 1 / 3)
        energies = strong.residual(rows) ** 2 @ form.weights + floors @ form.weights
        # At first neither the noise nor the interference is known, so no power can be put down to a brain.
        brain = self._brain_power(evidence, removed) if self.n_seen > count else 0.0
        least = brain / tuning.MOST_ACTIVITY + _median(floors[healthy])
        seen = np.array([energies[:count].mean(), energies[count:].mean(), np.maximum(ratio, 1)])
        known = np.array([self.energy, self.density, self.correlation_time])
        self.energy, self.density, self.correlation_time = _follow(known, seen, rate).tolist()
        # A channel that alone grows loud is followed at once.
        rise = (own + least) / self.noise
        rise = np.minimum(
            rise / np.maximum(_median(rise[healthy]), 1) / tuning.LARGEST_STEP, tuning.LARGEST_STEP
        )
        self._set_noise(
            np.maximum(_follow(self.noise, own + least, rate), self.noise * rise * (rise > 1) * (rate < 1))
        )
        least = float(self.noise @ form.weights) / 2  # the first few samples may fit the components exactly
        self.energy, self.density = max(self.energy, least), max(self.density, least)
        self.activity = max(brain / self.level, 1 / tuning.MOST_ACTIVITY)

    def _unpredicted(self, rows: FloatArray, background: Precision, patterns: FloatArray) -> FloatArray:
        """Return what the other channels cannot predict of each one, given the brain and these patterns."""
        patterns, left_out = patterns / self.level**0.5, ~self.healthy
        precision = background.widened(patterns)
        weighted = precision(rows)
        errors = weighted / (precision.diagonal + tuning.FLOOR * precision.weights + TINY)
        if left_out.any():
            root = self.subspace.brain.heard(precision.weights, tuning.CAUTION * self.activity)
            root = np.vstack([root, patterns])
            errors[:, left_out] = rows[:, left_out] - weighted @ root.T @ root[:, left_out]
        return np.asarray(errors)

    def _brain_power(self, evidence: Evidence, removed: Components) -> float:
        """Take the median over the brain's strongest directions, which a few large sources do not move."""
        count = max(min(_N_AXES, self.healthy.sum() // 4, evidence.n_samples // tuning.SAMPLES_EACH), 1)
        readers = self.form.readers[:count] / np.sqrt(self.form.powers[:count, None])
        readers = removed.blind(readers)
        seen = symmetric_product(readers, evidence.products) @ readers.T / evidence.n_samples
        return max(float(_median(np.linalg.eigvalsh(seen - self.noise_in(readers)))), 0.0)

    def _set_noise(self, noise: FloatArray) -> None:
        healthy = self.healthy if self.healthy.any() else ~self.healthy
        self.noise, self.level, self._typical = noise, float(_median(noise[healthy])), np.empty(len(noise))
        for group in self.subspace.groups:
            members = group[healthy[group]]
            self._typical[group] = _median(noise[members]) if len(members) > 2 else self.level


def _median(values: np.ndarray) -> Any:
    """Along the last axis, in a fifth of NumPy's time."""
    ranked, count = np.sort(values), values.shape[-1]
    return (ranked[..., count // 2] + ranked[..., (count - 1) // 2]) / 2


def _centred(rows: FloatArray) -> FloatArray:
    return np.asarray((rows - rows.mean(axis=0)) * np.sqrt(len(rows) / (len(rows) - 1)))


def _variances(squares: FloatArray, healthy: BoolArray) -> FloatArray:
    """Average over time, with less weight for moments at which most channels are loud."""
    loudness = _median(squares[:, healthy]) + TINY
    weights = np.minimum(3 * _median(loudness) / loudness, 1)
    return np.asarray(weights @ squares / len(squares))


def _follow(old: FloatArray, new: FloatArray, rate: float) -> FloatArray:
    """Average levels that one burst, or one source not yet learned, may raise a million times."""
    if rate >= 1:
        return new
    step = tuning.LARGEST_STEP
    return np.minimum((1 - rate) * old + rate * np.minimum(new, step * old), step * new)

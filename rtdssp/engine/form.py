"""What an array can tell of a field: how much of it no brain makes, and how much only a brain makes."""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.geometry.subspace import OUTER_LEVEL, UNHEARD, Fields, Precision, SignalSubspace

_LEAST_CHANNELS = 20  # fewer have no outside to speak of, whatever the ratios say


class Allowance(NamedTuple):
    """A source may leak ``|only_brain @ field|²``, but no more than ``share`` of its energy."""

    only_brain: FloatArray
    share: float
    margin: float  # how much more the outer fields leak than a source may


class Form:
    """The verdict's two sides, for channels whose ``weights`` are the inverse of their relative noise."""

    def __init__(self, subspace: SignalSubspace, weights: FloatArray) -> None:
        self.subspace, self.weights, self._roots = subspace, weights, np.sqrt(weights)
        #: Each channel's relative noise as an amplitude, or 0 if it has no say.
        self.spreads = (weights > 0) / (self._roots + TINY)
        #: The brain's principal directions, strongest first: their powers, and filters that read them.
        self.powers, axes = self._principal(subspace.brain, tuning.PLAINLY * tuning.MOST_ACTIVITY)
        self.readers = axes * self._roots
        self.not_brain = self.precision(1 / tuning.NOT_BRAIN)

    def precision(self, activity: float) -> Precision:
        """Return the inverse covariance of the noise, plus a brain that has ``activity`` times its power."""
        powers = self.powers * activity
        powers = powers[: max(int((powers > UNHEARD).sum()), 1)]
        return Precision(self.weights, self.readers[: len(powers)], powers / (1 + powers))

    def through_brain(self, filters: FloatArray) -> FloatArray:
        """Return rows whose products are the covariance that a brain of unit power gives these filters."""
        return np.asarray(filters * self.spreads**2 @ self.readers.T * np.sqrt(self.powers))

    @cached_property
    def allowance(self) -> Allowance:
        brain, outer, rng = self.subspace.brain, self.subspace.outer, np.random.default_rng(0)
        only_brain = self.precision(1 / tuning.TYPICAL).factor
        others = [rng.standard_normal((100, len(self.weights))) * self.spreads]  # pick-up on wires
        if outer is not None:
            powers, axes = self._principal(outer, 1 / OUTER_LEVEL)
            shares = 1 - (1 + powers / OUTER_LEVEL) ** -0.5
            only_brain = only_brain - (only_brain * self.spreads @ axes.T * shares) @ axes * self._roots
            others.append(outer.probes)

        def leaks(fields: FloatArray) -> tuple[FloatArray, FloatArray]:
            fields = fields * (1 + tuning.GAIN_ERROR * rng.standard_normal(fields.shape))
            leak, own = self.not_brain.energies(fields), ((fields @ only_brain.T) ** 2).sum(axis=1)
            return leak / (own + TINY), leak / (fields**2 @ self.weights + TINY)

        most, share = np.percentile(leaks(brain.probes), tuning.SPARED, axis=1) + TINY
        margin = min(np.percentile(leaks(fields)[0], 100 - tuning.SPARED) for fields in others) / most
        # Where there is room between the two, the cut moves a little way towards the interference.
        room = max(margin, 1) ** 0.3 if outer is not None else 1.0
        return Allowance(
            np.sqrt(room * most) * only_brain,
            float(room * max(tuning.LEAK_MARGIN * share, tuning.LEAST_SHARE)),
            float(margin),
        )

    def excess(self, patterns: FloatArray, largest: float) -> FloatArray:
        """Return ``A Ω Aᵀ``: what mixtures of ``patterns`` leak, beyond what a source may.

        No source is allowed more than one of the ``largest`` energy.
        """
        only_brain, share, _ = self.allowance
        own, whole = patterns @ only_brain.T, (patterns * self.weights) @ patterns.T
        energies, turns = np.linalg.eigh(whole)
        energies = np.maximum(energies, 0)
        ceiling = turns * np.sqrt(share * energies / (1 + energies / largest))
        # The parallel sum of two matrices is a soft form of the lesser, for every mixture at once.
        basis = np.linalg.qr(np.hstack([own, ceiling]).T)[0][own.shape[1] :]
        allowed = ceiling @ (np.eye(len(patterns)) - basis @ basis.T) @ ceiling.T
        return np.asarray(self.not_brain.gram(patterns) - allowed)

    def allowed(self, patterns: FloatArray, largest: float) -> FloatArray:
        """Return what a source may leak, for each of these patterns by itself."""
        only_brain, share, _ = self.allowance
        own, energies = ((patterns @ only_brain.T) ** 2).sum(axis=1) + TINY, patterns**2 @ self.weights + TINY
        return np.asarray(1 / (1 / own + (1 / energies + 1 / largest) / share))

    def _principal(self, fields: Fields, level: float) -> tuple[FloatArray, FloatArray]:
        """Return the eigenvalues, of mean 1, and eigenvectors that are heard at ``level`` times the noise."""
        root = fields.heard(self.weights, level) * self._roots
        powers, turns = eigh(root @ root.T, driver="evd", check_finite=False)
        powers, turns = np.maximum(powers[::-1], UNHEARD / 2), turns.T[::-1]
        return powers / level, (turns / np.sqrt(powers)[:, None]) @ root


def margin_in_words(form: Form) -> tuple[str, bool]:
    """Say how well an array tells interference from signal, and whether that is too poorly to trust."""
    margin, count = form.allowance.margin, len(form.weights)
    if margin < tuning.LOW_MARGIN or count < _LEAST_CHANNELS:
        return (
            f"these {count} sensors are too few, or too near the sources, to tell interference from signal "
            f"well (their margin is {margin:.2g}). The filter favours the signal, so interference may be "
            "left. Compare with the raw data"
        ), True
    if form.subspace.outer is None:
        return "the array's margin is not known without the sensors' positions", False
    return (
        f"the array's margin is {margin:.2g} (under {tuning.LOW_MARGIN:g} would be too low to trust)",
        False,
    )


def warn_of_margin(form: Form) -> None:
    words, is_low = margin_in_words(form)
    if is_low:
        warnings.warn(words, stacklevel=3)

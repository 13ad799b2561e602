"""Removing gently, live: a causal Wiener filter for what the strict filters read besides interference.

It has the same two clues as ``courses.denoised``. Its features are frequency bands: those of every strict
filter's reading, and then those of each quiet filter less the strict one.
"""

from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.model import Model
from rtdssp.kernels import layout as at
from rtdssp.kernels.subspace import whitener

BAND_RATE = 1000  # samples a second from which the bands' statistics are taken
_BAND_MEMORY = 6.0  # s: they cover one to two such spans
_SAME_SOURCES = 0.3  # the most by which old and new components may differ, for them to carry over
_STEPS = 0.003  # of the background: what a change of filters leaves in the bands
_TOLERATED_LOSS = 0.013  # of a broad signal's amplitude, beyond which noise is accepted to keep it
_PRICE_OF_SIGNAL = 3000.0  # to save a further 1 %, up to 30 % of the background's energy may be added
_SURPRISE = (16.0, 8.0)  # times its expected energy, at which each stage stands aside


def band_edges(sfreq: float) -> FloatArray:
    """Return the lower edges of the bands in hertz, from a quarter of the sampling rate down."""
    lowest = min(3.0, sfreq / 4 / at.BANDS)
    return np.append(np.geomspace(sfreq / 4, lowest, at.BANDS - 1), min(tuning.TREND_CORNER, lowest / 2))


@dataclass(frozen=True, eq=False)
class Design:
    """What ``kernels.bands`` needs for a set of components."""

    weights: FloatArray  # (n_stages, count, n_features)
    overlaps: FloatArray  # (count, count): the patterns' products
    limits: FloatArray  # on each stage's energy
    spectrum_filters: FloatArray  # read the brain's and the noise's spectrum in the cleaned samples
    from_previous: FloatArray | None  # mixes the previous time courses into these; None for a fresh start


class Denoiser:
    """Statistics are kept for two generations, each twice as long as the last.

    If they faded instead, the bands' response to a large onset would pass for its spectrum for a minute.
    """

    _products: FloatArray

    def __init__(self, model: Model, sfreq: float) -> None:
        self._model, self._rate = model, min(sfreq, BAND_RATE)
        self._edges = band_edges(sfreq)
        self._widths = np.append(1, -np.expm1(-2 * np.pi * self._edges[:-1] / sfreq))
        self._known = Components.none(len(model.noise))
        self._forget()

    def add(self, rows: FloatArray) -> None:
        """Take in samples of the bands, as the latest design's components gave them."""
        if not len(rows):
            return
        young, old = self._counts
        if young >= max(min(2 * old, _BAND_MEMORY * self._rate), self._least_count):
            for sums in (self._products, self._spectra, self._counts):
                sums[1], sums[0] = sums[0], 0
        spectra = rows[:, : at.FIRST_BAND].reshape(len(rows), at.SPECTRA, at.BANDS).swapaxes(0, 1)
        bands = rows[:, at.FIRST_BAND :]
        self._spectra[0] += spectra.swapaxes(1, 2) @ spectra
        self._products[0] += bands.T @ bands
        self._counts[0] += len(rows)

    def design(self, known: Components, to_quiet: FloatArray) -> Design:
        """Carry the statistics over to new components, unless they hold a new source, and fit the weights."""
        model, old, count = self._model, self._known, len(known)
        self._known, forth = known, known.filters @ old.patterns.T
        mismatch = forth @ (old.filters @ known.patterns.T) - np.eye(count)
        continues = 0 < count <= len(old) and np.abs(mismatch).max() < _SAME_SOURCES
        if continues:
            self._products = turned(forth, turned(forth, self._products).swapaxes(1, 2))
        else:
            self._forget()
        overlaps = (known.patterns * model.form.weights) @ known.patterns.T
        if self._counts.sum() >= self._least_count:
            weights, energies = self._weights(np.vstack([known.filters, to_quiet]), overlaps)
        else:  # until the spectra are known, the quiet filters rule in the fast bands
            weights = np.zeros((at.STAGES, count, 2 * count * at.BANDS))
            shares = 1 / (1 + (tuning.FAST_CORNER / self._edges) ** 2)
            weights[at.FROM_QUIET, :, count * at.BANDS :] = _by_band(-np.eye(count), shares[None])
            energies = np.full(at.STAGES, np.vdot(overlaps, model.noise_in(to_quiet)))
        limits = _SURPRISE * energies + TINY
        return Design(weights, overlaps, limits, model.spectrum_filters(known), forth if continues else None)

    @property
    def _least_count(self) -> float:
        return max(self._rate / 2, 3 * len(self._known) * at.BANDS)

    def _weights(self, filters: FloatArray, overlaps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the weights (n_stages, rank, n_features) of both stages, and the energy of each."""
        model, spectra, seen = (
            self._model,
            self._spectra.sum(axis=0),
            self._products.sum(axis=0) / self._counts.sum(),
        )
        brain, white = (x / (x.sum() + TINY) for x in (spectra[: at.NOISE].sum(axis=0), spectra[at.NOISE]))
        signal, noise = model.brain_in(filters), model.noise_in(filters)
        steps = _by_band(_STEPS * (signal + noise), np.diag(self._widths))
        signal, noise, half, rank = (
            _by_band(signal, brain),
            _by_band(noise, white),
            len(seen) // 2,
            len(overlaps),
        )
        # The share of a broad signal that is lost by removing each feature
        along, read = (
            model.form.through_brain(x) for x in (self._known.patterns * model.form.weights, filters)
        )
        losses = _by_band(along @ read.T / model.healthy.sum(), brain.sum(axis=0)[None])

        unexplained, own = _given_quiet(signal + noise, steps)
        root = whitener(own)
        powers, turns = np.linalg.eigh(
            root @ (unexplained @ seen @ unexplained.T + steps[:half, :half]) @ root.T
        )
        modes = turns.T @ root @ own
        sources = (modes.T * np.maximum(powers - tuning.SILENT, 0)) @ modes

        reading = np.repeat(np.eye(rank, 2 * rank), half // rank, axis=1)  # a course is the sum of its bands
        stages, least = np.zeros((2, *reading.shape)), np.inf
        # The least error comes with the signal taken at its true size. Taking it for larger keeps more of it.
        for caution in 3.0 ** np.arange(5):
            if caution > 1:
                unexplained, own = _given_quiet(caution * signal + noise, steps)
            root = whitener(own + sources)
            first, passed = reading[:, :half] @ unexplained, reading[:, :half] @ own @ root.T @ root
            left = first - passed @ unexplained
            excess_loss = max(np.vdot(left, losses) - _TOLERATED_LOSS, 0)
            error = np.vdot(overlaps, left @ (signal + noise) @ left.T + passed @ sources @ passed.T)
            if (
                not (cost := error / (model.energy + model.signal) + _PRICE_OF_SIGNAL * excess_loss**2)
                < least
            ):
                break
            stages, least = np.array([reading - first, first - left]), cost
            if not excess_loss:
                break
        return stages, ((overlaps @ stages) * (stages @ (signal + noise))).sum(axis=(1, 2))

    def _forget(self) -> None:
        width = 2 * len(self._known) * at.BANDS
        self._products = np.zeros((2, width, width))  # young, old
        self._counts: FloatArray = np.zeros(2)
        self._spectra: FloatArray = np.zeros((2, at.SPECTRA, at.BANDS, at.BANDS))


def turned(turn: FloatArray, rows: FloatArray) -> FloatArray:
    """Mix the components by ``turn`` in ``rows`` (..., n_features, n_columns)."""
    *stack, _, n_columns = rows.shape
    return (turn @ rows.reshape(*stack, 2, turn.shape[1], -1)).reshape(*stack, -1, n_columns)


def _by_band(components: FloatArray, bands: FloatArray) -> FloatArray:
    """Return the Kronecker product, in a fifth of NumPy's time."""
    (n_rows, n_columns), (height, width) = components.shape, bands.shape
    return (components[:, None, :, None] * bands[:, None, :]).reshape(n_rows * height, n_columns * width)


def _given_quiet(covariance: FloatArray, steps: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return weights that take from the readings what the quiet filters tell, and what then varies."""
    half = len(covariance) // 2
    root = whitener(covariance[half:, half:] + steps[half:, half:])
    shared = covariance[:half, half:] @ root.T
    return np.hstack([np.eye(half), -shared @ root]), covariance[:half, :half] - shared @ shared.T

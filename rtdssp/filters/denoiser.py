"""A causal Wiener filter for the components' time courses.

A spatial filter reads noise and some signal along with a source. Where the source has no power, as between
the harmonics of the mains or above a magnet's few hertz, all that it reads is those, and can be given back.
"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels import layout as at
from rtdssp.kernels.subspace import whitener
from rtdssp.methods.background import Background
from rtdssp.methods.components import Components

_BAND_EDGE, _LOWEST_EDGE = 3.0, 0.3  # Hz: of the evenly spaced bands, and of the one below them
_MOST_SUMMED = 2000.0  # samples a second
_MEMORY_TIME, _LEAST_TIME = 5.0, 0.5
_BACKGROUND = 2.5  # times the model's power: up to here, chance and the model's errors explain it
_EXCESS_LIMIT = 8.0  # times the expected energy
_KINKS = 0.003
_GAIN_ERROR = 0.01
_FIRST = at.WITNESSES * at.BANDS


class Denoiser:
    """Owns the buffers of ``kernels.bands``, and designs the weights that it applies."""

    def __init__(self, state: np.void, sfreq: float, n_channels: int) -> None:
        self._state, self._rate = state, min(sfreq, _MOST_SUMMED)
        most, width = at.MOST_SPLIT, at.MOST_SPLIT * at.BANDS
        self._lows, self._weights = np.zeros((at.WITNESSES + most, at.BANDS)), np.zeros((most, width))
        self._overlaps, self._products = np.zeros((most, most)), np.zeros((_FIRST + width, width))
        self._bands = np.zeros(_FIRST + width)
        self.buffers = self._lows, self._bands, self._weights, self._overlaps, self._products
        edges = np.geomspace(sfreq / 4, min(_BAND_EDGE, sfreq / 30), at.BANDS - 1)
        edges = np.append(edges, min(_LOWEST_EDGE, sfreq / 300))
        state["band_rates"] = -np.expm1(-2 * np.pi * edges / sfreq)
        state["summed_share"], state["excess_limit"] = self._rate / sfreq, 1.0
        self._known = Components.none(n_channels)
        self._quiet, self._n_summed = self._known.filters, 0.0

    def given_back(self) -> FloatArray:
        """Return the field that the present weights would give back to the latest sample."""
        count = len(self._known)
        excess = self._weights[:count, : count * at.BANDS] @ self._bands[_FIRST:][: count * at.BANDS]
        return np.asarray(self._state["excess_trust"] * excess @ self._known.patterns)

    def shift(self, offsets: FloatArray) -> None:
        """Note that ``offsets`` are taken from the samples from now on."""
        self._lows[at.WITNESSES :][: len(self._known)] -= (self._known.filters @ offsets)[:, None]

    def rebase(self, known: Components, quiet: FloatArray, readings: FloatArray, healthy: FloatArray) -> None:
        """Carry what has been learned over to new components, or start afresh if they hold a new source.

        Their own filters read slow changes, and the ``quiet`` ones fast. ``readings`` are the latest.
        """
        old, count = self._known, min(len(known), at.MOST_SPLIT)
        new = self._known = known.pick(np.arange(count))
        self._quiet, self._state["n_split"] = quiet[:count], count
        self._overlaps[:count, :count] = (new.patterns * healthy) @ new.patterns.T
        forth, back = new.filters @ old.patterns.T, old.filters @ new.patterns.T
        if not 0 < count <= len(old) or np.abs(forth @ back - np.eye(count)).max() > 0.3:
            self._products[:] = self._weights[:] = self._n_summed = self._state["n_summed"] = 0
            self._state["bands_are_stale"] = 1
            return
        turn = _by_band(forth, np.eye(at.BANDS))
        width, old_width = turn.shape
        bands, products = self._bands[_FIRST:], self._products[_FIRST:]
        bands[:width] = turn @ bands[:old_width]
        above = bands[:width].reshape(count, at.BANDS).cumsum(axis=1)
        self._lows[at.WITNESSES :][:count] = readings[:count, None] - above
        products[:width, :width] = turn @ products[:old_width, :old_width] @ turn.T
        if count == len(old):
            undo = _by_band(np.asarray(np.linalg.inv(forth)), np.eye(at.BANDS))
            self._weights[:count, :width] = forth @ self._weights[:count, :width] @ undo
        else:
            self._weights[:] = 0

    def design(self, background: Background) -> None:
        """Fit the weights to the readings' recent spectra."""
        count, n_new = len(self._known), int(self._state["n_summed"])
        width, kept = count * at.BANDS, np.exp(-n_new / (self._rate * _MEMORY_TIME))
        self._n_summed, self._state["n_summed"] = kept * (self._n_summed + n_new), 0
        self._products[: _FIRST + width] *= kept
        if not count or self._n_summed < max(_LEAST_TIME * self._rate, 3 * width):
            return
        model = self._background_model(background)
        root = whitener(model)
        seen = self._products[_FIRST:][:width, :width] / self._n_summed
        # A change of filters leaves a kink in the readings, which bands without any background would magnify.
        variances = model.reshape(count, at.BANDS, count, at.BANDS).sum(axis=(1, 3))
        seen += _by_band(_KINKS * variances, np.diag(np.append(1, self._state["band_rates"][:-1])))
        powers, turns = np.linalg.eigh(root @ seen @ root.T)
        modes = turns.T @ root  # uncorrelated, and of unit power where there is background alone
        in_readings = (modes @ model).reshape(len(modes), count, at.BANDS).sum(axis=2).T
        excess = in_readings / (1 + np.maximum(powers - _BACKGROUND, 0))
        self._weights[:count, :width] = excess @ modes
        expected = np.vdot(self._overlaps[:count, :count], excess @ in_readings.T)
        self._state["excess_limit"] = _EXCESS_LIMIT * expected + 1e-300

    def _background_model(self, background: Background) -> FloatArray:
        """Return the covariance that signal and noise give the bands. The witnesses show their spectra."""
        spectra = self._products[:_FIRST, : at.BANDS].reshape(at.WITNESSES, at.BANDS, at.BANDS)
        brain = spectra[at.BRAIN] + spectra[at.OTHER_BRAIN]
        fast, slow = spectra[[at.FAST_NOISE, at.SLOW_NOISE]] / (spectra[at.FAST_NOISE :].sum() + 1e-300)
        filters, quiet = self._known.filters, self._quiet
        leak = (filters @ background.subspace.gram + _GAIN_ERROR**2 * filters) @ filters.T
        return (
            _by_band(background.signal * leak, brain / (brain.sum() + 1e-300))
            + _by_band((quiet * background.noise) @ quiet.T, fast)
            + _by_band((filters * background.noise) @ filters.T, slow)
        )


def _by_band(components: FloatArray, bands: FloatArray) -> FloatArray:
    """Return the Kronecker product, in a fifth of NumPy's time."""
    return (components[:, None, :, None] * bands[:, None, :]).reshape(len(components) * at.BANDS, -1)

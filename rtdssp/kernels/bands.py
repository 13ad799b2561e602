"""Each component's reading in a few frequency bands, which tell how much of it is noise and signal.

A band is the difference between two stages in a chain of one-pole low-passes, so it ignores offsets.
``lows`` holds the stages, a row for each course, and ``bands`` all their bands in one row. Indices into it
are unsigned, or Numba would test each for counting from the end, and take three times as long.
"""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.kernels import layout as at
from rtdssp.kernels.jit import inline_kernel

_MARGIN = 1.5  # times what was given back, which does not count as the brain's activity


@inline_kernel
def find_excess(
    states: np.ndarray,
    components: FloatArray,
    lows: FloatArray,
    bands: FloatArray,
    weights: FloatArray,
    overlaps: FloatArray,
) -> None:
    """Estimate what each reading holds besides interference. ``overlaps`` are the patterns' products."""
    state = states[0]
    count = 0 if state.bands_are_stale else state.n_split
    for j in range(count):
        _split(states, components[at.READING, j], lows, bands, at.SPECTRA + j)
        _split(states, components[at.DIFFERENCE, j], lows, bands, at.SPECTRA + count + j)
    activity = (state.last_energy - _MARGIN * state.last_excess) / (state.usual_energy + TINY)
    trust, width = 1.0, count * at.BANDS
    for stage in range(at.STAGES):
        start = np.uintp(width if stage == at.FROM_QUIET else 0)
        for j in range(count):
            excess = 0.0
            for band in range(start, np.uintp(2 * width)):
                excess += weights[stage, j, band] * bands[np.uintp(at.FIRST_BAND) + band]
            components[at.PART, j] = excess
        energy = 0.0
        for j in range(count):
            for other in range(count):
                energy += components[at.PART, j] * overlaps[j, other] * components[at.PART, other]
        # More than the background could cause means a spike, or that the source is doing something new.
        surprise = energy / state.excess_limit[stage]
        surprise /= np.sqrt(max(1.0, activity)) if stage == at.FROM_READINGS else 1.0
        trust = state.excess_trust[stage] = trust / (1 + (surprise * surprise) ** 2)
        state.last_excess = energy * trust**2  # the readings' stage, which may give back interference
        for j in range(count):
            components[at.EXCESS, j] += trust * components[at.PART, j]


@inline_kernel
def follow_bands(
    states: np.ndarray,
    channels: FloatArray,
    components: FloatArray,
    lows: FloatArray,
    bands: FloatArray,
    band_samples: FloatArray,
) -> None:
    """Move the chains on by this sample, and keep its bands for the next design."""
    state = states[0]
    is_stale = state.bands_are_stale
    state.bands_are_stale = 0
    n_rows = at.SPECTRA + 2 * state.n_split
    for row in range(n_rows):
        value, j = 0.0, row - at.SPECTRA
        if j >= state.n_split:
            value = components[at.DIFFERENCE, j - state.n_split]
        elif j >= 0:
            value = components[at.READING, j]
        else:
            for i in range(channels.shape[1]):
                value += channels[at.SPECTRUM + row, i] * channels[at.CLEANED, i]
        if is_stale:
            for band in range(at.BANDS):
                lows[row, band] = value
        if is_stale or row < at.SPECTRA:
            _split(states, value, lows, bands, row)
        for band in range(at.BANDS):
            value -= bands[np.uintp(row * at.BANDS + band)]
            lows[row, band] = value
    if state.phase < state.band_share and state.n_band_samples < len(band_samples) and not is_stale:
        row, state.n_band_samples = state.n_band_samples, state.n_band_samples + 1
        for band in range(n_rows * at.BANDS):
            band_samples[row, band] = bands[band]


@inline_kernel
def _split(states: np.ndarray, value: float, lows: FloatArray, bands: FloatArray, row: int) -> None:
    for band in range(at.BANDS):
        step = (1 - states[0].band_rates[band]) * (value - lows[row, band])
        bands[np.uintp(row * at.BANDS + band)] = step
        value -= step

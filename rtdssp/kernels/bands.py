"""Each component's reading in a few frequency bands, which tell how much of it is noise and signal.

A band is the difference between two stages in a chain of one-pole low-passes, so it ignores offsets.
``lows`` holds the stages, a row for each course, and ``bands`` all their bands in one row.
"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels import layout as at
from rtdssp.kernels.jit import inline_kernel

_FIRST = at.WITNESSES * at.BANDS
_GOLDEN = (5**0.5 - 1) / 2  # samples picked by its multiples keep step with no rhythm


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
    count = 0 if state.restart or state.bands_are_stale else state.n_split
    for j in range(count):
        _split(states, components[at.READING, j], lows, bands, at.WITNESSES + j)
    for j in range(count):
        excess = 0.0
        for band in range(count * at.BANDS):
            excess += weights[j, band] * bands[_FIRST + band]
        components[at.EXCESS, j] = excess
    energy = 0.0
    for j in range(count):
        for other in range(count):
            energy += components[at.EXCESS, j] * overlaps[j, other] * components[at.EXCESS, other]
    # More than the background could cause means that the source is doing something new.
    activity = (state.last_energy - 1.5 * state.last_excess) / (state.watches[at.USUAL_ENERGY, 0] + 1e-300)
    surprise = energy / (state.excess_limit * np.sqrt(max(1.0, activity)))
    state.excess_trust = 1 / (1 + surprise * surprise)
    state.last_excess = energy * state.excess_trust**2
    for j in range(count):
        components[at.EXCESS, j] *= state.excess_trust


@inline_kernel
def follow_bands(
    states: np.ndarray,
    channels: FloatArray,
    components: FloatArray,
    lows: FloatArray,
    bands: FloatArray,
    products: FloatArray,
) -> None:
    """Move the chains on by this sample, and sum the products of the bands."""
    state = states[0]
    is_stale = state.restart or state.bands_are_stale
    state.bands_are_stale = 0
    for row in range(at.WITNESSES + state.n_split):
        value = 0.0
        if row >= at.WITNESSES:
            value = components[at.READING, row - at.WITNESSES]
        elif row == at.SLOW_NOISE:
            value = state.slow_noise
        else:
            for i in range(channels.shape[1]):
                value += channels[at.WITNESS + row, i] * channels[at.RESIDUAL, i]
        if row == at.FAST_NOISE:  # split as the strict and the quiet filters share it
            state.slow_noise += (1.0 if is_stale else state.leak_rate) * (value - state.slow_noise)
            value -= state.slow_noise
        if is_stale:
            for band in range(at.BANDS):
                lows[row, band] = value
        if is_stale or row < at.WITNESSES:
            _split(states, value, lows, bands, row)
        for band in range(at.BANDS):
            value -= bands[row * at.BANDS + band]
            lows[row, band] = value
    state.phase += _GOLDEN - (state.phase >= 1 - _GOLDEN)
    if state.phase < state.summed_share and not is_stale:
        state.n_summed += 1
        for start in range(0, _FIRST, at.BANDS):
            _add_products(products, bands, start, at.BANDS)
        _add_products(products, bands, _FIRST, state.n_split * at.BANDS)


@inline_kernel
def _split(states: np.ndarray, value: float, lows: FloatArray, bands: FloatArray, row: int) -> None:
    for band in range(at.BANDS):
        step = (1 - states[0].band_rates[band]) * (value - lows[row, band])
        bands[row * at.BANDS + band] = step
        value -= step


@inline_kernel
def _add_products(products: FloatArray, bands: FloatArray, start: int, count: int) -> None:
    for row in range(start, start + count):
        factor = bands[row]
        for column in range(count):
            products[row, column] += factor * bands[start + column]

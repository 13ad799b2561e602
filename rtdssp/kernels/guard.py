"""Watching the cleaned samples: for a new source, a faulty channel, or a filter that no longer fits."""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.kernels import layout as at
from rtdssp.kernels.jit import inline_kernel, kernel
from rtdssp.kernels.subspace import dot

SIGNAL, MENDED, NEW_SOURCE = range(3)
_CROSSTALK = 1e-4  # of a faulty channel's outside energy, which may show beyond that channel
_STALE = 1.3  # times the usual outside energy of a 40 ms mean: the filter no longer fits
_STUCK_RUN = 6  # repeats of one value, and as many times those that a channel's coarse steps have caused


@kernel
def guard(
    states: np.ndarray,
    channels: FloatArray,
    vectors: FloatArray,
    components: FloatArray,
    inside: FloatArray,
    only_brain: FloatArray,
    energy: float,
) -> int:
    """Tell whether a large cleaned sample is signal, one channel's fault or a new source, and act on it."""
    state, n, cleaned = states[0], channels.shape[1], channels[at.CLEANED]
    outside = _outside(states, channels, vectors, inside, cleaned)
    own = TINY
    for j in range(len(only_brain)):
        own += dot(only_brain[j], cleaned) ** 2
    # This is ``Form.excess`` for one pattern.
    if outside - state.outside_limit < 1 / (
        1 / own + (1 / energy + 1 / state.largest_source) / state.leak_share
    ):
        return SIGNAL

    explained, channel = 0.0, 0
    for i in range(n):
        gain = channels[at.OUTSIDE_GAIN, i]
        if gain > _CROSSTALK**2 and channels[at.OUTSIDE, i] ** 2 > explained * gain:
            explained, channel = channels[at.OUTSIDE, i] ** 2 / gain, i
    if state.settled and outside - explained < min(
        2 * state.outside_limit + _CROSSTALK * outside, 2 * explained
    ):
        error = channels[at.OUTSIDE, channel] / channels[at.OUTSIDE_GAIN, channel]
        # Mending must leave an ordinary sample, or else the other channels show the same source.
        ordinary = min((2 * state.usual_energy + energy) / 3, state.open_gate + _CROSSTALK * energy)
        if _energy_if_mended(states, channels, vectors, channel, error) < ordinary:
            channels[at.CENTRED, channel] -= error
            channels[at.HITS, channel] += 1
            channels[at.ERRORS, channel] += error
            channels[at.ERROR_SIZES, channel] += abs(error)
            return MENDED

    if not (state.adaptive and state.n_guards < at.GUARD_SLOTS):
        return SIGNAL
    slot = state.rank + state.n_guards
    for i in range(n):
        vectors[at.PATTERN, slot, i] = cleaned[i] * channels[at.WORKING, i]
        vectors[at.STRICT, slot, i] = channels[at.OUTSIDE, i] / outside
        vectors[at.KNOWN_OUTSIDE, slot, i] = channels[at.OUTSIDE, i] / np.sqrt(outside)
        channels[at.OUTSIDE_GAIN, i] -= channels[at.OUTSIDE, i] ** 2 / outside
    components[at.EVIDENCE, slot] = components[at.GAIN, slot] = 1.0
    components[at.POWER, slot] = 1.0  # for the guard's slots, the peak
    state.n_guards += 1
    return NEW_SOURCE


@kernel
def is_stale(states: np.ndarray, channels: FloatArray, vectors: FloatArray, inside: FloatArray) -> bool:
    """Tell whether the latest mean of the cleaned samples has more outside energy than is usual."""
    state = states[0]
    outside = _outside(states, channels, vectors, inside, channels[at.SUM_CHECKED])
    channels[at.SUM_CHECKED, :], state.to_check = 0.0, state.check_length
    # Levels are followed as logarithms, with their scatter: the means of slow noise vary widely.
    level = np.log(outside + state.leak_share * state.usual_energy * state.check_length + TINY)
    change, state.n_checks = level - state.usual_outside, state.n_checks + 1
    limit, rate = np.log(_STALE) + 3 * state.outside_scatter, max(state.check_rate, 1 / state.n_checks)
    if state.n_checks > 2:
        change = min(change, 2 * limit)
        state.outside_scatter += rate * (min(abs(change), limit / 2) - state.outside_scatter)
    state.usual_outside += change * (rate if change > -limit else 1.0)
    return state.n_checks > 2 and change > limit


@inline_kernel
def count_stuck(channels: FloatArray) -> float:
    """Follow each channel's repeats, and count those that have newly stuck.

    The filters hide most of the error of a channel that they lean on, so ``guard`` may not see it.
    """
    count = 0.0
    for i in range(channels.shape[1]):  # products stand for branches, so that it vectorises
        repeats = (channels[at.LATEST, i] == channels[at.PREVIOUS, i]) * 1.0
        run, longest = abs(channels[at.RUN, i]), channels[at.LONGEST_RUN, i]
        longest = max(longest, run - repeats * run)
        run = repeats * (channels[at.UNSCALE, i] != 0) * (run + 1)
        is_stuck = (run >= _STUCK_RUN * (1 + longest)) * 1.0
        count += is_stuck
        channels[at.RUN, i], channels[at.LONGEST_RUN, i] = run - 2 * is_stuck * run, longest
        channels[at.PREVIOUS, i] = channels[at.LATEST, i]
    return count


@kernel
def _energy_if_mended(
    states: np.ndarray, channels: FloatArray, vectors: FloatArray, channel: int, error: float
) -> float:
    """Return the cleaned sample's energy without this error in one channel, which the filters have spread."""
    state, spread = states[0], channels[at.SCRATCH]
    for i in range(len(spread)):
        spread[i] = error if i == channel else 0.0
    for j in range(state.rank + state.n_guards):
        course = (
            error * vectors[at.STRICT, j, channel] if j < state.rank else dot(vectors[at.STRICT, j], spread)
        )
        for i in range(len(spread)):
            spread[i] -= course * vectors[at.PATTERN, j, i]
    energy = 0.0
    for i in range(len(spread)):
        energy += (channels[at.CLEANED, i] - spread[i]) ** 2 * channels[at.WEIGHT, i]
    return energy


@kernel
def _outside(
    states: np.ndarray, channels: FloatArray, vectors: FloatArray, inside: FloatArray, field: FloatArray
) -> float:
    """Fill OUTSIDE with the part of ``field`` beyond the source space and the patterns; return its energy."""
    out = channels[at.OUTSIDE]
    for i in range(len(field)):
        out[i] = field[i] * channels[at.WEIGHT, i]
    for basis in (inside, vectors[at.KNOWN_OUTSIDE, : states[0].rank + states[0].n_guards]):
        for j in range(len(basis)):
            overlap = dot(basis[j], field)
            for i in range(len(field)):
                out[i] -= overlap * basis[j, i]
    return dot(out, field)

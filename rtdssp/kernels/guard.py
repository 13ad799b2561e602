"""The onset guard: is a large sample signal, one channel's fault, or a new source?"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels import layout as at
from rtdssp.kernels.jit import inline_kernel, kernel
from rtdssp.kernels.subspace import dot

# In units of the worst leak in the source space: what activity from many places leaks, what a small source
# may leak from a head that is out of place, and what anything may leak that is plainly a dipole.
SPREAD_LEAK, HEAD_LEAK, DIPOLE_LEAK = 0.15, 1.0, 2.5
# In units of the usual energy. A pattern taken from one sample holds that sample's signal too, so the
# guard leaves smaller things to the next refresh.
LARGE = 3.5
BEYOND_BRAIN = 1000.0  # spikes and seizures stay under 400
STUCK_RUN = 6  # repeats of one value, and as many times those that a channel's coarse steps have caused

INNOCENT, MENDED, NEW_SOURCE = range(3)


@kernel
def guard(
    states: np.ndarray,
    channels: FloatArray,
    vectors: FloatArray,
    components: FloatArray,
    metrics: FloatArray,
    voxels: FloatArray,
    watch: int,
    energy: float,
) -> int:
    """Judge a large residual by its part outside both the source space and the known patterns."""
    state, n = states[0], channels.shape[1]
    slot, residual = state.rank + state.n_guards, channels[at.SMOOTH if watch else at.RESIDUAL]
    usual, limit = state.watches[at.USUAL_ENERGY, watch], state.watches[at.OUTSIDE_LIMIT, watch]
    wide = _outside(metrics[0], vectors[at.KNOWN_WIDE], slot, residual, channels[at.WIDE])
    # In the thick of a huge onset, whatever else is large belongs to it.
    in_onset = state.alert > 0 and wide > 0.6 * limit
    if not (in_onset or wide > limit + 0.03 * state.worst_leak[0] * energy):
        return INNOCENT
    narrow = _outside(metrics[1], vectors[at.KNOWN_NARROW], slot, residual, channels[at.NARROW])
    for i in range(n):
        channels[at.SPREAD, i] = residual[i] * channels[at.HEALTHY, i]
    level = 0
    while not in_onset:
        excess = narrow - limit * state.narrow_share if level else wide - limit
        if _is_foreign(states, level, voxels, channels[at.SPREAD], excess, energy, usual):
            break
        level += 1
        if level == 2:
            return INNOCENT

    explained, culprit = 0.0, 0
    for i in range(n):
        gain = channels[at.WIDE_GAIN, i]
        if gain > 1e-9 and channels[at.WIDE, i] ** 2 > explained * gain:
            explained, culprit = channels[at.WIDE, i] ** 2 / gain, i
    error = channels[at.WIDE, culprit] / channels[at.WIDE_GAIN, culprit]
    alone = wide - explained < 2 * limit + 1e-4 * wide and explained > wide / 3
    if state.wary > 0:  # what is still unknown of a new source may show in one channel on the rim
        alone = alone and explained > 20 * limit
    if (
        alone
        and state.settled
        and _energy_if_mended(states, channels, vectors, residual, culprit, error)
        < usual + 0.4 * (energy - usual)
    ):
        channels[at.CENTRED, culprit] -= error
        channels[at.HITS, culprit] += 1
        channels[at.ERRORS, culprit] += error
        channels[at.ERROR_SIZES, culprit] += abs(error)
        return MENDED
    if not (state.adaptive and state.n_guards < at.GUARD_SLOTS and narrow > 0):
        return INNOCENT
    for i in range(n):
        vectors[at.PATTERN, slot, i] = residual[i] * channels[at.BELIEVED, i]
        vectors[at.STRICT, slot, i] = channels[at.WIDE + level, i] / (narrow if level else wide)
        vectors[at.KNOWN_WIDE, slot, i] = channels[at.WIDE, i] / np.sqrt(wide)
        vectors[at.KNOWN_NARROW, slot, i] = channels[at.NARROW, i] / np.sqrt(narrow)
        channels[at.WIDE_GAIN, i] -= channels[at.WIDE, i] ** 2 / wide
    components[at.EVIDENCE, slot], components[at.GAIN, slot] = 1 / state.smooth_rate if watch else 1.0, 1.0
    components[at.POWER, slot] = 1.0  # for the guard's slots, the peak
    # A step that is fading out may be this very source, if a refresh has just let it go.
    fading = dot(vectors[at.STRICT, slot], channels[at.FADE])
    for i in range(n):
        channels[at.FADE, i] -= fading * vectors[at.PATTERN, slot, i]
    state.n_guards += 1
    state.wary = state.wary_length
    return NEW_SOURCE


@inline_kernel
def count_stuck(channels: FloatArray) -> float:
    """Follow each channel's repeats, and count those that have newly stuck.

    The filters hide most of the error of a channel that they lean on, so ``guard`` may not see it.
    """
    count = 0.0
    for i in range(channels.shape[1]):
        run, repeats = channels[at.RUN, i], channels[at.LATEST, i] == channels[at.PREVIOUS, i]
        is_live = channels[at.UNSCALE, i] != 0
        longest = max(channels[at.LONGEST_RUN, i], 0.0 if repeats else run)
        run = run + 1 if repeats and is_live else 0.0
        count += 1.0 if run >= STUCK_RUN * (1 + longest) else 0.0
        channels[at.RUN, i], channels[at.LONGEST_RUN, i] = run, longest
        channels[at.PREVIOUS, i] = channels[at.LATEST, i]
    return count


@kernel
def _energy_if_mended(
    states: np.ndarray,
    channels: FloatArray,
    vectors: FloatArray,
    residual: FloatArray,
    channel: int,
    error: float,
) -> float:
    """Return the residual's energy without this error in one channel, which the filters have spread."""
    state, spread = states[0], channels[at.SPREAD]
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
        energy += (residual[i] - spread[i]) ** 2 * channels[at.HEALTHY, i]
    return energy


@kernel
def _outside(
    metric: FloatArray, known: FloatArray, count: int, residual: FloatArray, out: FloatArray
) -> float:
    """Weight ``residual`` by the metric less the known patterns, into ``out``; return its energy there."""
    for k in range(len(residual)):
        out[k] = dot(metric[k], residual)
    for j in range(count):
        overlap = dot(known[j], residual)
        for i in range(len(residual)):
            out[i] -= overlap * known[j, i]
    return dot(out, residual)


@inline_kernel
def _is_foreign(
    states: np.ndarray,
    level: int,
    voxels: FloatArray,
    residual: FloatArray,
    outside: float,
    energy: float,
    usual: float,
) -> bool:
    """Tell whether ``outside`` is more than a source could put there. A huge sample gets narrow margins."""
    state = states[0]
    huge = energy > BEYOND_BRAIN * usual
    if state.brain_is_seen and energy > 2.5 * BEYOND_BRAIN * usual:
        return outside > 0
    calibration = state.least_calibration_leak if huge else state.calibration_leak
    leak = (outside / energy - calibration[level]) / state.worst_leak[level]
    allowed = HEAD_LEAK
    if state.brain_is_seen and energy > 10 * usual:
        allowed = SPREAD_LEAK * (1 if huge else 2.5)
    if not allowed < leak < DIPOLE_LEAK:
        return leak >= DIPOLE_LEAK
    best = 0.0
    for voxel in range(len(voxels)):
        explained = 0.0
        for axis in range(voxels.shape[1]):
            explained += dot(voxels[voxel, axis], residual) ** 2
        best = max(best, explained)
    # The background's part of this sample, which no dipole explains, may well be twice the usual.
    return leak > allowed * (DIPOLE_LEAK / allowed) ** dipolarity(best / (energy - 2 * usual))


@kernel
def dipolarity(fit: float) -> float:
    """Rise from 0 to 1 with the share that a dipole explains; one between the voxels still fits to 0.9."""
    return min(max((fit - 0.86) / 0.1, 0.0), 1.0)

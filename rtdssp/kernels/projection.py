"""The work done on every sample: project it, guard against onsets, and stage it for the learner.

Samples are rows. All sums run in sample order over buffers that outlive the call, so the result does not
depend on how the input was cut into chunks. Nothing here allocates. Loops are kept short, with their
scalars in locals, because LLVM stops vectorising when it cannot rule out that arrays overlap.
"""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.kernels import layout as at
from rtdssp.kernels.bands import find_excess, follow_bands
from rtdssp.kernels.guard import MENDED, SIGNAL, count_stuck, guard, is_stale
from rtdssp.kernels.jit import inline_kernel, kernel

DONE, PAUSE, RESTART, NOT_FINITE, FAULT, ONSET, STALE = range(7)  # why ``project`` returned
_GOLDEN = (5**0.5 - 1) / 2  # samples picked by its multiples keep step with no rhythm
_CATCHES = 3  # the most that the guard does for one sample, and the most missing values that are bridged
_LONGEST_CLIPPING = 3  # s, after which it is the channels that are at fault
_GROSS = 1000.0  # times the usual energy: no source starts so in one channel
_MISFIT = 2.5  # times the usual energy: beyond it, patterns are refitted sample by sample
_SPIKE = 10.0  # times the usual energy: a larger sample counts for less in that
_GATE_STEP = 1.2  # times a spike's energy, to which the gate rises: it bounds the work that a long one causes


@kernel
def project(
    singles: np.ndarray,
    doubles: np.ndarray,
    start: int,
    states: np.ndarray,
    channels: FloatArray,
    vectors: FloatArray,
    components: FloatArray,
    inside: FloatArray,
    only_brain: FloatArray,
    staged: FloatArray,
    recent: FloatArray,
    lows: FloatArray,
    bands: FloatArray,
    weights: FloatArray,
    overlaps: FloatArray,
    band_samples: FloatArray,
) -> tuple[int, int]:
    """Clean the samples from ``start`` on, in place. Return the next sample's index and the reason to stop.

    They are in single or in double precision, and the other array is empty: one signature compiles sooner.
    It pauses when ``state.due`` samples have been cleaned, or the stage is full.
    """
    state, n = states[0], channels.shape[1]
    ceiling, fade_rate, n_working = state.ceiling, state.fade_rate, 0.0
    for i in range(n):
        n_working += channels[at.WORKING, i]
    for t in range(start, len(singles) + len(doubles)):
        if len(singles):
            for i in range(n):
                channels[at.SAMPLE, i] = singles[t, i]
        else:
            for i in range(n):
                channels[at.SAMPLE, i] = doubles[t, i]
        broken, zeros, repeats = 0.0, 0.0, 0.0
        for i in range(n):
            value, weight = channels[at.SAMPLE, i] * channels[at.SCALE, i], channels[at.WORKING, i]
            broken += 0.0 if abs(value) < ceiling else weight
            zeros += weight if value == 0 else 0.0
            repeats += weight if value == channels[at.LATEST, i] else 0.0
            channels[at.LATEST, i] = value
        # Most channels missing is a dropout, unless it lasts and the rest go on.
        state.n_dropped = state.n_dropped + 1 if 2 * broken > n_working else 0
        if 0 < state.n_dropped < state.second or max(broken, zeros) == n_working:
            continue
        if broken > 0 and not _bridged(states, channels, broken):
            channels[at.LATEST, :] = np.nan
            return t, NOT_FINITE
        if state.restart:
            return t, RESTART
        is_new = repeats < n_working  # a source that holds its last sample teaches nothing
        is_clipped = _is_clipped(states, channels)
        for i in range(n):
            centred = channels[at.LATEST, i] - channels[at.CENTRE, i]
            channels[at.CENTRED, i] = centred if channels[at.WORKING, i] > 0 else 0.0

        reason, guards = DONE, state.n_guards
        for attempt in range(_CATCHES + 1):
            _read(states, channels, vectors, components)
            find_excess(states, components, lows, bands, weights, overlaps)
            energy = _subtract(states, channels, vectors, components)
            if attempt == _CATCHES or energy <= state.open_gate:
                break
            found = guard(states, channels, vectors, components, inside, only_brain, energy)
            if found == SIGNAL:
                state.open_gate = _GATE_STEP * energy
                break
            # A slight error gets more time: metal beside one sensor starts so, until others show it.
            hits = at.FAULT_HITS if energy > _GROSS * state.usual_energy else state.slight_hits
            if found == MENDED and _most_hits(channels) >= hits and not is_clipped:
                reason = FAULT
        state.last_energy = energy
        state.open_gate += state.gate_rate * (at.GATE * state.usual_energy - state.open_gate)
        if reason == DONE and state.n_guards > guards == 0:
            reason = ONSET
        if is_new:
            state.phase += _GOLDEN - (state.phase >= 1 - _GOLDEN)
            if state.n_split:
                follow_bands(states, channels, components, lows, bands, band_samples)
            if state.adaptive:
                _adapt(states, channels, vectors, components, energy)

        if n_working < n or state.n_clipped:
            _bound(channels)
        for i in range(n):
            fade = channels[at.FADE, i]
            channels[at.FADE, i] = fade * fade_rate if abs(fade) > TINY else 0.0
        for i in range(n):
            removed = (
                channels[at.CENTRED, i]
                - channels[at.CLEANED, i]
                + channels[at.HELD, i]
                + channels[at.FADE, i]
            )
            channels[at.SAMPLE, i] -= removed * channels[at.UNSCALE, i]
        if len(singles):
            for i in range(n):
                singles[t, i] = channels[at.SAMPLE, i]
        else:
            for i in range(n):
                doubles[t, i] = channels[at.SAMPLE, i]
        if n_working < n:  # a channel that is left out has read 0; the window gets its share of interference
            for i in range(n):
                if channels[at.WORKING, i] == 0:
                    channels[at.CENTRED, i], channels[at.CLEANED, i] = -channels[at.CLEANED, i], 0.0
        state.n_samples += is_new
        if is_new and state.phase < state.learning_share and state.teaching and not is_clipped:
            _stage(states, channels, staged, recent)
            if count_stuck(channels) and 10 * repeats < n_working and state.settled:
                reason = FAULT
            if state.to_check <= 0 and is_stale(states, channels, vectors, inside):
                reason = reason or STALE
        if reason != DONE or state.n_samples >= state.due or state.n_staged == len(staged):
            return t + 1, reason or PAUSE
    return len(singles) + len(doubles), DONE


@inline_kernel
def _most_hits(channels: FloatArray) -> float:
    most = 0.0
    for i in range(channels.shape[1]):
        most = max(most, channels[at.HITS, i])
    return most


@kernel
def _bridged(states: np.ndarray, channels: FloatArray, count: float) -> bool:
    """Put each channel's last value in place of a missing one, if they are few. The guard mends the rest."""
    state = states[0]
    for i in range(channels.shape[1]):
        if channels[at.WORKING, i] > 0 and not abs(channels[at.LATEST, i]) < state.ceiling:
            if count > _CATCHES or state.restart or channels[at.HITS, i] + 1 >= at.FAULT_HITS:
                return False
            channels[at.LATEST, i] = channels[at.CENTRED, i] + channels[at.CENTRE, i]
            channels[at.HITS, i] += 1
    return True


@inline_kernel
def _is_clipped(states: np.ndarray, channels: FloatArray) -> bool:
    """Tell whether several channels stand exactly at the largest or the least value that they have had."""
    state, count = states[0], 0.0
    for i in range(channels.shape[1]):
        value, top, bottom = channels[at.LATEST, i], channels[at.TOP, i], channels[at.BOTTOM, i]
        count += (value == top) != (value == bottom)
        channels[at.TOP, i] = value if value > top else top
        channels[at.BOTTOM, i] = value if value < bottom else bottom
    state.n_clipped = state.n_clipped + 1 if count > at.MOST_CLIPPED else 0
    return 0 < state.n_clipped < _LONGEST_CLIPPING * state.second


@inline_kernel
def _read(states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray) -> None:
    """Read each component in the centred sample."""
    state, n = states[0], channels.shape[1]
    for j in range(state.rank):
        strict, difference = 0.0, 0.0
        for i in range(n):
            strict += vectors[at.STRICT, j, i] * channels[at.CENTRED, i]
            difference += vectors[at.TO_QUIET, j, i] * channels[at.CENTRED, i]
        components[at.READING, j], components[at.DIFFERENCE, j] = strict, difference
        components[at.EXCESS, j] = 0.0


@inline_kernel
def _subtract(states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray) -> float:
    """Fill CLEANED, and return its energy."""
    state, n = states[0], channels.shape[1]
    for i in range(n):
        channels[at.CLEANED, i] = channels[at.CENTRED, i]
    for j in range(state.rank):
        course, gain = components[at.READING, j] - components[at.EXCESS, j], 1.0
        if state.adaptive:  # a source that is off would only bring the noise of its filter
            power = max(components[at.POWER, j], (course / 2) ** 2)
            gain = max(0.0, 1 - components[at.SILENCE, j] / (power + TINY))
        components[at.COURSE, j], components[at.GAIN, j] = course, gain
        amount = gain * course
        for i in range(n):
            channels[at.CLEANED, i] -= amount * vectors[at.PATTERN, j, i]
    for j in range(state.rank, state.rank + state.n_guards):
        course = 0.0
        for i in range(n):
            course += vectors[at.STRICT, j, i] * channels[at.CLEANED, i]
        for i in range(n):
            channels[at.CLEANED, i] -= course * vectors[at.PATTERN, j, i]
        components[at.COURSE, j] = course
        components[at.POWER, j] = max(components[at.POWER, j], course * course)
    energy = 0.0
    for i in range(n):
        energy += channels[at.CLEANED, i] * channels[at.CLEANED, i] * channels[at.WEIGHT, i]
    return energy


@inline_kernel
def _adapt(
    states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray, energy: float
) -> None:
    """Follow each component's power, and refit a pattern whose source has outgrown what it was fitted to."""
    state, n = states[0], channels.shape[1]
    misfit = energy > _MISFIT * state.usual_energy
    weight = min(1.0, _SPIKE * state.usual_energy / (energy + TINY))  # it may be a spike
    for j in range(state.rank + state.n_guards):
        course = components[at.COURSE, j]
        if j < state.rank:
            components[at.POWER, j] += state.power_rate * (course * course - components[at.POWER, j])
        if misfit and (j >= state.rank or abs(course) > 3):  # its variance in the window is 1
            weighted = course * (weight if j < state.rank else 1.0)
            components[at.EVIDENCE, j] += weighted * course
            step = weighted / (components[at.EVIDENCE, j] + TINY)
            for i in range(n):
                change = step * channels[at.CLEANED, i] * channels[at.WORKING, i]
                vectors[at.PATTERN, j, i] += change
                channels[at.CLEANED, i] -= course * change


@inline_kernel
def _bound(channels: FloatArray) -> None:
    """Hold what is taken from any channel near the largest value that one has.

    No sample corrects the share of a channel that is left out, and filters magnify the errors of clipping.
    """
    limit = 0.0
    for i in range(channels.shape[1]):
        limit = max(limit, 3 * abs(channels[at.CENTRED, i]))
    for i in range(channels.shape[1]):
        for row in (at.CLEANED, at.FADE):
            channels[row, i] = min(max(channels[row, i], -limit), limit)


@inline_kernel
def _stage(states: np.ndarray, channels: FloatArray, staged: FloatArray, recent: FloatArray) -> None:
    """Queue the sample for the learner, and keep a few in which noise and health are measured."""
    state, n, row = states[0], channels.shape[1], states[0].n_staged
    for i in range(n):
        staged[row, i] = channels[at.CENTRED, i] + channels[at.TRAVEL, i]
    for i in range(n):
        channels[at.SUM_CENTRED, i] += channels[at.CENTRED, i]
    for i in range(n):
        channels[at.SUM_CLEANED, i] += channels[at.CLEANED, i]
    for i in range(n):
        channels[at.SUM_CHECKED, i] += channels[at.CLEANED, i]
    state.n_staged += 1
    state.n_summed += 1
    state.to_check -= 1
    state.to_recent -= 1
    if state.to_recent <= 0:
        state.to_recent, row = state.recent_stride, state.n_recent % at.RECENT_LENGTH
        for i in range(n):
            is_mended = channels[at.HITS, i] * channels[at.WORKING, i] > 0
            recent[0, row, i] = (
                channels[at.CENTRED, i] + channels[at.CENTRE, i] if is_mended else channels[at.LATEST, i]
            )
            recent[1, row, i] = channels[at.CLEANED, i]
        state.n_recent += 1

"""The work done on every sample: project, guard against onsets, and stage it for the covariance.

Samples are rows. All sums run in sample order over buffers that outlive the call, so the result does not
depend on how the input was cut into chunks. Nothing here allocates. Loops are kept short, with their
scalars in locals, because LLVM stops vectorising when it cannot rule out that arrays overlap.
"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels import layout as at
from rtdssp.kernels.bands import find_excess, follow_bands
from rtdssp.kernels.guard import BEYOND_BRAIN, INNOCENT, LARGE, MENDED, count_stuck, guard
from rtdssp.kernels.jit import inline_kernel, kernel
from rtdssp.kernels.subspace import dot

_MISFIT, _LARGEST_MISFIT = 2.5, 10.0  # times the usual energy; what is larger may be a spike, and weighs less
_GAIN_ERROR = 0.01
_MOST_SHARE = 4.0
_MOST_TAKEN = 0.25  # of a spike's energy; a larger correction means that it was no spike

DONE, PAUSE, NOT_FINITE, FAULT, ONSET = range(5)  # why ``project`` returned
FIRST_SAMPLE, AFTER_GAP = 1, 2  # values of ``restart``


@kernel
def project(
    samples: np.ndarray,
    out: np.ndarray,
    start: int,
    states: np.ndarray,
    channels: FloatArray,
    vectors: FloatArray,
    components: FloatArray,
    metrics: FloatArray,
    voxels: FloatArray,
    staged: FloatArray,
    probes: FloatArray,
    means: FloatArray,
    averages: FloatArray,
    lows: FloatArray,
    bands: FloatArray,
    weights: FloatArray,
    overlaps: FloatArray,
    kept: FloatArray,
) -> tuple[int, int]:
    """Clean ``samples[start:]`` into ``out``. Return the next sample's index and the reason to stop.

    It pauses when ``state.due`` samples of the interval have been staged, or the stage is full.
    """
    state, n = states[0], samples.shape[1]
    ceiling, fade_rate, believed = state.ceiling, state.fade_rate, 0.0
    for i in range(n):
        believed += channels[at.BELIEVED, i]
    for t in range(start, len(samples)):
        broken, zeros, repeats = 0.0, 0.0, 0.0
        for i in range(n):
            value, weight = samples[t, i] * channels[at.SCALE, i], channels[at.BELIEVED, i]
            broken += 0.0 if abs(value) < ceiling else weight
            zeros += weight if value == 0 else 0.0
            repeats += weight if value == channels[at.LATEST, i] else 0.0
            channels[at.LATEST, i] = value
        # Most channels missing is a dropout, unless it lasts and the rest go on.
        state.n_dropped = state.n_dropped + 1 if 2 * broken > believed else 0
        if 0 < state.n_dropped < state.longest_dropout or max(broken, zeros) == believed:
            for i in range(n):
                out[t, i] = samples[t, i]
            continue
        if broken > 0:
            channels[at.LATEST, :] = np.nan
            return t, NOT_FINITE
        if state.restart == FIRST_SAMPLE:
            for i in range(n):
                channels[at.CENTRE, i] = channels[at.LATEST, i] if channels[at.BELIEVED, i] > 0 else 0.0
        for i in range(n):
            centred = channels[at.LATEST, i] - channels[at.CENTRE, i]
            channels[at.CENTRED, i] = centred if channels[at.BELIEVED, i] > 0 else 0.0

        reason, guards = DONE, state.n_guards
        smooth_rate = 0.0 if state.restart else state.smooth_rate
        for attempt in range(4):
            _read(states, channels, vectors, components)
            find_excess(states, components, lows, bands, weights, overlaps)
            energy = _subtract(states, channels, vectors, components)
            watch, watched = 0, energy
            if attempt == 3 or energy <= state.watches[at.GATE, 0]:
                watch, watched = 1, _smooth(channels, smooth_rate)
            if state.restart or attempt == 3 or watched <= state.watches[at.GATE, watch]:
                break
            verdict = guard(states, channels, vectors, components, metrics, voxels, watch, watched)
            if verdict == INNOCENT:
                state.watches[at.GATE, watch] = 1.2 * watched  # bounds the work that a long spike can cause
                break
            channels[at.SMOOTH, :] = 0.0
            if verdict == MENDED and channels[at.HITS].max() >= at.FAULT_HITS:
                reason = FAULT
        for watch in range(2):
            resting = LARGE * state.watches[at.USUAL_ENERGY, watch]
            state.watches[at.GATE, watch] += state.gate_rate * (resting - state.watches[at.GATE, watch])
        state.alert, state.wary = max(state.alert - 1, 0), max(state.wary - 1, 0)
        if reason == DONE and state.n_guards > guards == 0:
            reason = ONSET
        learn = repeats < believed  # a source that holds its last sample teaches nothing
        state.last_energy = energy
        if state.n_split and learn:
            follow_bands(states, channels, components, lows, bands, kept)
        if state.adaptive and learn and not state.restart:
            _adapt(states, channels, vectors, components, energy)
            if energy > LARGE * state.watches[at.USUAL_ENERGY, 0] and state.n_guards == 0:
                _spare_spike(states, channels, vectors, energy)
                if energy > state.peak_energy:
                    state.peak_energy = energy
                    for i in range(n):
                        channels[at.PEAK, i] = channels[at.RESIDUAL, i]

        if believed < n:
            _bound_left_out(channels)
        for i in range(n):
            fade = channels[at.FADE, i]
            channels[at.FADE, i] = fade * fade_rate if abs(fade) > 1e-100 else 0.0
        for i in range(n):
            removed = (
                channels[at.CENTRED, i]
                - channels[at.RESIDUAL, i]
                + channels[at.HELD, i]
                + channels[at.FADE, i]
            )
            out[t, i] = samples[t, i] - removed * channels[at.UNSCALE, i]
        if believed < n:  # a channel that is left out has read 0; the window gets its share of interference
            for i in range(n):
                if channels[at.BELIEVED, i] == 0:
                    channels[at.CENTRED, i], channels[at.RESIDUAL, i] = -channels[at.RESIDUAL, i], 0.0
        if learn:
            _stage(states, channels, staged, probes, means, averages)
            if count_stuck(channels) and 10 * repeats < believed and state.settled:
                reason = FAULT
            if reason == DONE and (state.n_samples >= state.due or state.n_staged == len(staged)):
                reason = PAUSE
        if reason != DONE:
            return t + 1, reason
    return len(samples), DONE


@inline_kernel
def _read(states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray) -> None:
    """Read each component in the centred sample."""
    state, n = states[0], channels.shape[1]
    for j in range(state.rank):
        strict, contrast = 0.0, 0.0
        for i in range(n):
            strict += vectors[at.STRICT, j, i] * channels[at.CENTRED, i]
            contrast += vectors[at.CONTRAST, j, i] * channels[at.CENTRED, i]
        components[at.READING, j], components[at.CONTRASTED, j] = strict, contrast
        components[at.EXCESS, j] = 0.0


@inline_kernel
def _subtract(states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray) -> float:
    """Fill the residual of the centred sample, and return its energy."""
    state, n = states[0], channels.shape[1]
    for i in range(n):
        channels[at.RESIDUAL, i] = channels[at.CENTRED, i]
    for j in range(state.rank):
        course, gain = components[at.READING, j] - components[at.EXCESS, j], 1.0
        if state.adaptive:  # a source that is off would only bring the noise of its filter
            power = max(components[at.POWER, j], course * course / 4)
            gain = max(0.0, 1 - components[at.SILENCE, j] / (power + 1e-300))
        components[at.COURSE, j], components[at.GAIN, j] = course, gain
        amount = gain * course
        for i in range(n):
            channels[at.RESIDUAL, i] -= amount * vectors[at.PATTERN, j, i]
    for j in range(state.rank, state.rank + state.n_guards):
        course, size = 0.0, 0.0
        for i in range(n):
            course += vectors[at.STRICT, j, i] * channels[at.RESIDUAL, i]
            size += vectors[at.PATTERN, j, i] * vectors[at.PATTERN, j, i] * channels[at.HEALTHY, i]
        for i in range(n):
            channels[at.RESIDUAL, i] -= course * vectors[at.PATTERN, j, i]
        components[at.COURSE, j], components[at.POWER, j] = (
            course,
            max(components[at.POWER, j], course * course),
        )
        if course * course * size > BEYOND_BRAIN * state.watches[at.USUAL_ENERGY, 0]:
            state.alert = state.alert_length
    energy = 0.0
    for i in range(n):
        energy += channels[at.RESIDUAL, i] * channels[at.RESIDUAL, i] * channels[at.HEALTHY, i]
    return energy


@inline_kernel
def _smooth(channels: FloatArray, rate: float) -> float:
    energy = 0.0
    for i in range(channels.shape[1]):
        smooth = channels[at.SMOOTH, i]
        smooth += rate * (channels[at.RESIDUAL, i] * channels[at.BELIEVED, i] - smooth)
        channels[at.SMOOTH, i] = smooth
        energy += smooth * smooth * channels[at.HEALTHY, i]
    return energy


@inline_kernel
def _adapt(
    states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray, energy: float
) -> None:
    """Follow each component's power, and refit a pattern whose source has outgrown what it was fitted to."""
    state, n = states[0], channels.shape[1]
    usual = state.watches[at.USUAL_ENERGY, 0]
    misfit, weight = energy > _MISFIT * usual, min(1.0, _LARGEST_MISFIT * usual / (energy + 1e-300))
    for j in range(state.rank + state.n_guards):
        course = components[at.COURSE, j]
        if j < state.rank:
            components[at.POWER, j] += state.power_rate * (course * course - components[at.POWER, j])
        if misfit and (j >= state.rank or course * course > 10):  # its variance in the window is 1
            weighted = course * (weight if j < state.rank else 1.0)
            components[at.EVIDENCE, j] += weighted * course
            step = weighted / (components[at.EVIDENCE, j] + 1e-300)
            for i in range(n):
                change = step * channels[at.RESIDUAL, i] * channels[at.BELIEVED, i]
                vectors[at.PATTERN, j, i] += change
                channels[at.RESIDUAL, i] -= course * change


@inline_kernel
def _bound_left_out(channels: FloatArray) -> None:
    """Hold what is taken from a left-out channel near the others' largest value.

    The window gets it in place of the channel, so no sample corrects it, and it could run away.
    """
    limit = 0.0
    for i in range(channels.shape[1]):
        limit = max(limit, _MOST_SHARE * abs(channels[at.CENTRED, i]))
    for i in range(channels.shape[1]):
        if channels[at.BELIEVED, i] == 0:
            for row in (at.RESIDUAL, at.FADE):
                channels[row, i] = min(max(channels[row, i], -limit), limit)


@inline_kernel
def _stage(
    states: np.ndarray,
    channels: FloatArray,
    staged: FloatArray,
    probes: FloatArray,
    means: FloatArray,
    averages: FloatArray,
) -> None:
    """Queue the sample for the covariance, and keep the subsamples from which noise and health are judged."""
    state, n = states[0], channels.shape[1]
    if state.restart:  # offsets may be new: what the patterns do not explain is taken for one
        for i in range(n):
            channels[at.CENTRE, i] += channels[at.RESIDUAL, i]
            channels[at.CENTRED, i] -= channels[at.RESIDUAL, i]
            channels[at.RESIDUAL, i] = 0.0
            channels[at.TREND, i] = channels[at.CENTRED, i]
        state.restart = state.age = 0
    state.age += 1
    rate = max(state.trend_rate, 1 / state.age)  # a plain mean at first, or one sample's noise would ring
    row = state.n_staged
    for i in range(n):
        value = channels[at.CENTRED, i] - channels[at.TREND, i]
        staged[row, i] = value
        channels[at.TREND, i] += rate * value
    for i in range(n):
        channels[at.SUM_STAGED, i] += staged[row, i]
    for i in range(n):
        channels[at.SUM_CENTRED, i] += channels[at.CENTRED, i]
    for i in range(n):
        channels[at.SUM_RESIDUAL, i] += channels[at.RESIDUAL, i]
    for i in range(n):
        channels[at.SUM_AVERAGED, i] += channels[at.CENTRED, i] + channels[at.TRAVEL, i]
    state.n_staged += 1
    state.n_samples += 1
    state.to_probe -= 1
    state.to_mean -= 1
    if state.to_probe <= 0:
        state.to_probe = state.probe_stride
        row = state.n_probes % len(probes)
        for i in range(n):
            mended = channels[at.CENTRED, i] + channels[at.CENTRE, i]
            probes[row, i] = (
                mended if channels[at.HITS, i] * channels[at.BELIEVED, i] > 0 else channels[at.LATEST, i]
            )
        state.n_probes += 1
    if state.to_mean == 0:
        state.to_mean = state.mean_length
        row = state.n_means % len(means)
        for i in range(n):
            means[row, i] = channels[at.SUM_STAGED, i] / state.mean_length
            channels[at.SUM_STAGED, i] = 0.0
        state.n_means += 1
    state.to_average -= 1
    if state.to_average <= 0:
        state.to_average = state.average_length
        row = state.n_averages % len(averages)
        for i in range(n):
            averages[row, i] = channels[at.SUM_AVERAGED, i] / state.average_length
            channels[at.SUM_AVERAGED, i] = 0.0
        state.n_averages += 1


@kernel
def _spare_spike(states: np.ndarray, channels: FloatArray, vectors: FloatArray, energy: float) -> None:
    """Give a large signal back what the filters took of it, as far as the safe but noisy ones can tell."""
    state, residual, taken = states[0], channels[at.RESIDUAL], channels[at.SPREAD]
    taken[:] = 0.0
    for j in range(state.rank):
        course = -dot(vectors[at.SAFE, j], residual)
        for i in range(len(taken)):
            taken[i] += course * vectors[at.PATTERN, j, i]
    doubt, size, along = state.safe_noise, 0.0, 0.0
    for i in range(len(taken)):
        size += taken[i] * taken[i] * channels[at.HEALTHY, i]
        along += taken[i] * residual[i] * channels[at.HEALTHY, i]
        doubt += channels[at.SAFE_GAIN, i] * (_GAIN_ERROR * residual[i]) ** 2
    if doubt < size < _MOST_TAKEN * energy and along > 0:
        for i in range(len(taken)):
            residual[i] += (1 - doubt / size) * taken[i]

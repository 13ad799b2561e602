"""The work done on every sample: project, guard against onsets, and stage it for the covariance.

Samples are rows. All sums run in sample order over buffers that outlive the call, so the result does not
depend on how the input was cut into chunks. Nothing here allocates.
"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.jit import kernel

GUARD_SLOTS = 8
FAULT_HITS = 4  # samples that a channel may spoil between refreshes before it is left out

# Rows of ``channels`` (n_rows, n_channels). Past the first two, values are in scaled units.
(
    SCALE,
    UNSCALE,  # 1 / SCALE, or 0 for a channel that passes through
    HEALTHY,  # 1 or 0
    CENTRE,  # slow mean of the input
    HELD,  # what was removed from that mean
    FADE,  # the step left by the last refresh, on its way to zero
    TREND,  # state of the high-pass before the covariance
    PREVIOUS,
    CENTRED,
    RESIDUAL,
    OUTSIDE,
    OUTSIDE_GAIN,  # the diagonal of the guard's metric
    HITS,  # how often the guard mended the channel since the last refresh
    SIGNS,  # the sum of the signs of those errors
    SUM_CENTRED,
    SUM_RESIDUAL,
    SUM_STAGED,
) = range(17)
CHANNEL_ROWS = 17

# Planes of ``vectors`` (n_planes, n_slots, n_channels). The guard's patterns follow the estimated ones.
PATTERN, STRICT, QUIET, KNOWN = range(4)
VECTOR_PLANES = 4

# Rows of ``components`` (n_rows, n_slots)
NOISE, EVIDENCE, POWER, LEAK, NEXT_LEAK, USUAL_LEAK, COURSE, GAIN = range(8)
COMPONENT_ROWS = 8

STATE = np.dtype(
    [(name, np.int64) for name in (
        "rank", "n_guards", "max_guards", "adaptive", "restart", "age", "n_samples", "n_staged",
        "probe_stride", "n_probes", "mean_length", "n_means",
    )]
    + [(name, np.float64) for name in (
        "trend_rate", "leak_rate", "power_rate", "fade_rate", "gate_rate", "ceiling",
        "energy", "gate", "outside_limit", "brain_leak", "tolerance",
    )]
)  # fmt: skip

# Why ``project`` returned
DONE, NOT_FINITE, FAULT, ONSET = range(4)
_INNOCENT, _MENDED, _NEW_SOURCE = range(3)
FIRST_SAMPLE, AFTER_GAP = 1, 2  # values of ``restart``


@kernel
def project(
    samples: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
    states: np.ndarray,
    channels: FloatArray,
    vectors: FloatArray,
    components: FloatArray,
    metric: FloatArray,
    staged: FloatArray,
    probes: FloatArray,
    means: FloatArray,
) -> tuple[int, int]:
    """Clean ``samples[start:stop]`` into ``out``. Return the next sample's index and the reason to stop."""
    state, n = states[0], samples.shape[1]
    for t in range(start, stop):
        healthy, broken, zeros, repeats = 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            value, weight = samples[t, i] * channels[SCALE, i], channels[HEALTHY, i]
            healthy += weight
            broken += 0.0 if abs(value) < state.ceiling else weight
            zeros += weight if value == 0 else 0.0
            repeats += weight if value == channels[PREVIOUS, i] else 0.0
            channels[PREVIOUS, i] = value
        if 2 * broken > healthy or zeros == healthy:
            for i in range(n):
                out[t, i] = samples[t, i]
            continue
        if broken > 0:
            channels[PREVIOUS, :] = np.nan
            return t, NOT_FINITE
        if state.restart == FIRST_SAMPLE:
            for i in range(n):
                channels[CENTRE, i] = channels[PREVIOUS, i] if channels[HEALTHY, i] > 0 else 0.0
        for i in range(n):
            centred = channels[PREVIOUS, i] - channels[CENTRE, i]
            channels[CENTRED, i] = centred if channels[HEALTHY, i] > 0 else 0.0

        reason, learn = DONE, repeats < healthy  # a source that holds its last sample teaches nothing
        energy = _subtract(states, channels, vectors, components)
        state.gate += state.gate_rate * (1.5 * state.energy - state.gate)
        for _ in range(3):
            if energy <= state.gate or state.restart:
                break
            verdict = _guard(states, channels, vectors, components, metric, energy)
            if verdict == _INNOCENT:
                state.gate = 1.2 * energy  # bounds the work that a long burst of signal can cause
                break
            if verdict == _NEW_SOURCE and state.n_guards == 1:
                reason = ONSET
            if verdict == _MENDED and channels[HITS].max() >= FAULT_HITS:
                reason = FAULT
            energy = _subtract(states, channels, vectors, components)
        if state.adaptive and learn and not state.restart:
            _adapt(states, channels, vectors, components)

        for i in range(n):
            # A channel that is left out reads 0 so far; from here on it reads its share of the interference.
            removed = channels[CENTRED, i] - channels[RESIDUAL, i]
            channels[RESIDUAL, i] *= channels[HEALTHY, i]
            channels[CENTRED, i] = removed + channels[RESIDUAL, i]
            channels[FADE, i] *= state.fade_rate if abs(channels[FADE, i]) > 1e-100 else 0.0
            out[t, i] = (
                samples[t, i] - (removed + channels[HELD, i] + channels[FADE, i]) * channels[UNSCALE, i]
            )
        if learn:
            _stage(states, channels, staged, probes, means)
        if reason != DONE:
            return t + 1, reason
    return stop, DONE


@kernel
def _subtract(states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray) -> float:
    """Fill the residual of the centred sample, and return its energy."""
    state, n = states[0], channels.shape[1]
    for i in range(n):
        channels[RESIDUAL, i] = channels[CENTRED, i]
    for j in range(state.rank):
        strict, quiet = 0.0, 0.0
        for i in range(n):
            strict += vectors[STRICT, j, i] * channels[CENTRED, i]
            quiet += vectors[QUIET, j, i] * channels[CENTRED, i]
        course, gain, noise = strict, 1.0, components[NOISE, j]
        if state.adaptive:
            # Both filters pass the interference whole. They differ by the signal that leaks into the quiet
            # one, which is slow, and by the strict one's noise, which is not: smoothing keeps the first.
            change = quiet - strict - components[LEAK, j]
            rate = max(state.leak_rate, 1 - 6 * noise / (change * change + 1e-300))
            leak = components[NEXT_LEAK, j] = components[LEAK, j] + rate * change
            # A leak of the usual size costs less than the noise of mending it. A spike's is mended whole.
            unusual = (leak * leak / components[USUAL_LEAK, j]) ** 2
            course = quiet - leak * (1 - state.tolerance / (1 + unusual / 36))
            # A source that is off would only bring the noise of its filter.
            power = max(components[POWER, j], course * course / 4)
            gain = max(0.0, 1 - noise * (0.3 + state.leak_rate) / (power + 1e-300))
        components[COURSE, j], components[GAIN, j] = course, gain
        amount = gain * course
        for i in range(n):
            channels[RESIDUAL, i] -= amount * vectors[PATTERN, j, i]
    for j in range(state.rank, state.rank + state.n_guards):
        course = 0.0
        for i in range(n):
            course += vectors[STRICT, j, i] * channels[RESIDUAL, i]
        components[COURSE, j] = course
        for i in range(n):
            channels[RESIDUAL, i] -= course * vectors[PATTERN, j, i]
    energy = 0.0
    for i in range(n):
        energy += channels[RESIDUAL, i] ** 2 * channels[HEALTHY, i]
    return energy


@kernel
def _guard(
    states: np.ndarray,
    channels: FloatArray,
    vectors: FloatArray,
    components: FloatArray,
    metric: FloatArray,
    energy: float,
) -> int:
    """Judge a large residual by its part outside both the source space and the known patterns."""
    state, n = states[0], channels.shape[1]
    slot = state.rank + state.n_guards
    for k in range(n):
        total = 0.0
        for i in range(n):
            total += metric[k, i] * channels[RESIDUAL, i]
        channels[OUTSIDE, k] = total
    for j in range(slot):
        total = 0.0
        for i in range(n):
            total += vectors[KNOWN, j, i] * channels[RESIDUAL, i]
        for i in range(n):
            channels[OUTSIDE, i] -= total * vectors[KNOWN, j, i]
    outside, explained, culprit = 0.0, 0.0, 0
    for i in range(n):
        outside += channels[OUTSIDE, i] * channels[RESIDUAL, i]
        if (
            channels[OUTSIDE_GAIN, i] > 1e-9
            and channels[OUTSIDE, i] ** 2 > explained * channels[OUTSIDE_GAIN, i]
        ):
            explained, culprit = channels[OUTSIDE, i] ** 2 / channels[OUTSIDE_GAIN, i], i
    if not outside > state.outside_limit + state.brain_leak * energy:
        return _INNOCENT

    error = channels[OUTSIDE, culprit] / channels[OUTSIDE_GAIN, culprit]
    alone = outside - explained < 2 * state.outside_limit + 1e-9 * outside and explained > outside / 3
    if alone and error * (2 * channels[RESIDUAL, culprit] - error) > 0.6 * (energy - state.energy):
        channels[CENTRED, culprit] -= error
        channels[HITS, culprit] += 1
        channels[SIGNS, culprit] += np.sign(error)
        return _MENDED
    if state.n_guards >= state.max_guards:
        return _INNOCENT
    for i in range(n):
        vectors[PATTERN, slot, i] = channels[RESIDUAL, i] * channels[HEALTHY, i]
        vectors[STRICT, slot, i] = channels[OUTSIDE, i] / outside
        vectors[KNOWN, slot, i] = channels[OUTSIDE, i] / np.sqrt(outside)
        channels[OUTSIDE_GAIN, i] -= vectors[KNOWN, slot, i] ** 2
    components[EVIDENCE, slot], components[GAIN, slot] = 0.0, 1.0
    state.n_guards += 1
    return _NEW_SOURCE


@kernel
def _adapt(states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray) -> None:
    """Follow each component's power, and refit a pattern whose source has outgrown what it was fitted to."""
    state, n = states[0], channels.shape[1]
    for j in range(state.rank + state.n_guards):
        course = components[COURSE, j]
        if j < state.rank:
            components[LEAK, j] = components[NEXT_LEAK, j]
            components[POWER, j] += state.power_rate * (course * course - components[POWER, j])
        if j >= state.rank or course * course > 25:  # estimated courses have unit variance in the window
            components[EVIDENCE, j] += course * course
            step = course / (components[EVIDENCE, j] + 1e-300)
            for i in range(n):
                change = step * channels[RESIDUAL, i] * channels[HEALTHY, i]
                vectors[PATTERN, j, i] += change
                channels[RESIDUAL, i] -= course * change


@kernel
def _stage(
    states: np.ndarray, channels: FloatArray, staged: FloatArray, probes: FloatArray, means: FloatArray
) -> None:
    """Queue the sample for the covariance, and keep the subsamples from which noise and health are judged."""
    state, n = states[0], channels.shape[1]
    if state.restart:  # offsets may be new: what the patterns do not explain is taken for one
        for i in range(n):
            channels[CENTRE, i] += channels[RESIDUAL, i]
            channels[CENTRED, i] -= channels[RESIDUAL, i]
            channels[RESIDUAL, i] = 0.0
            channels[TREND, i] = channels[CENTRED, i]
        state.restart = state.age = 0
    state.age += 1
    rate = max(state.trend_rate, 1 / state.age)  # a plain mean at first, or one sample's noise would ring
    row = state.n_staged
    for i in range(n):
        value = channels[CENTRED, i] - channels[TREND, i]
        staged[row, i] = value
        channels[TREND, i] += rate * value
        channels[SUM_STAGED, i] += value
    for i in range(n):
        channels[SUM_CENTRED, i] += channels[CENTRED, i]
        channels[SUM_RESIDUAL, i] += channels[RESIDUAL, i]
    state.n_staged += 1
    state.n_samples += 1
    if state.n_samples % state.probe_stride == 0:
        row = state.n_probes % len(probes)
        for i in range(n):
            mended = channels[CENTRED, i] + channels[CENTRE, i]
            probes[row, i] = mended if channels[HITS, i] * channels[HEALTHY, i] > 0 else channels[PREVIOUS, i]
        state.n_probes += 1
    if state.n_samples % state.mean_length == 0:
        row = state.n_means % len(means)
        for i in range(n):
            means[row, i] = channels[SUM_STAGED, i] / state.mean_length
            channels[SUM_STAGED, i] = 0.0
        state.n_means += 1

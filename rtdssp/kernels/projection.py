"""The work done on every sample: project, guard against onsets, and stage it for the covariance.

Samples are rows. All sums run in sample order over buffers that outlive the call, so the result does not
depend on how the input was cut into chunks. Nothing here allocates.
"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.jit import kernel

GUARD_SLOTS = 16
FAULT_HITS = 4  # samples that a channel may spoil between refreshes before it is left out

# Rows of ``channels`` (n_rows, n_channels). Past the first two, values are in scaled units.
(
    SCALE,
    UNSCALE,  # 1 / SCALE, or 0 for a channel that passes through
    HEALTHY,  # 1 for a channel whose samples are believed, else 0
    TRUSTED,  # the same without the channels on probation
    CENTRE,  # slow mean of the input
    HELD,  # what was removed from that mean
    FADE,  # the step left by the last refresh, on its way to zero
    TREND,  # state of the high-pass before the covariance
    PREVIOUS,
    CENTRED,
    RESIDUAL,
    SMOOTH,  # the residual over the last few milliseconds, in which a slow onset shows sooner
    OUTSIDE,  # the residual through the wide outside metric,
    NARROW,  # and through the narrow one
    OUTSIDE_GAIN,  # the diagonal of the guard's metric
    HITS,  # how often the guard mended the channel since the last refresh
    SIGNS,  # the sum of the signs of those errors
    SUM_CENTRED,
    SUM_RESIDUAL,
    SUM_STAGED,
) = range(20)
CHANNEL_ROWS = 20

# Planes of ``vectors`` (n_planes, n_slots, n_channels). The guard's patterns follow the estimated ones.
# KNOWN and the plane after it span the patterns in each outside metric.
PATTERN, STRICT, QUIET, KNOWN = range(4)
VECTOR_PLANES = 5

# Rows of ``components`` (n_rows, n_slots)
NOISE, EVIDENCE, POWER, LEAK, NEXT_LEAK, USUAL_LEAK, COURSE, GAIN = range(8)
COMPONENT_ROWS = 8

# Rows of ``watches``: the guard's levels for RESIDUAL and for SMOOTH
USUAL_ENERGY, GATE, OUTSIDE_LIMIT = range(3)

STATE = np.dtype(
    [(name, np.int64) for name in (
        "rank", "n_guards", "max_guards", "adaptive", "settled", "restart", "age", "alert", "alert_length",
        "n_samples", "n_staged", "probe_stride", "n_probes", "mean_length", "n_means",
    )]
    + [(name, np.float64) for name in (
        "trend_rate", "leak_rate", "power_rate", "smooth_rate", "fade_rate", "gate_rate", "ceiling",
        "worth", "refit", "tolerance", "narrow_share",
    )]
    + [(name, np.float64, (2,)) for name in (
        "worst_leak", "calibration_leak", "least_calibration_leak",
    )]
    + [("watches", np.float64, (3, 2))]
)  # fmt: skip
# In units of the worst leak in the source space. A head that is out of place leaks more than that.
LEAST_LEAK, HEAD_LEAK, MOST_LEAK = 0.55, 1.6, 3.0
_HUGE = 1000.0  # times the usual energy: well beyond any spike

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
    metrics: FloatArray,
    voxels: FloatArray,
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
        guards, energy = state.n_guards, _subtract(states, channels, vectors, components)
        for _ in range(3):
            verdict = _INNOCENT
            if energy > state.watches[GATE, 0] and not state.restart:
                verdict = _guard(states, channels, vectors, components, metrics, voxels, 0, energy)
            if verdict == _INNOCENT:
                break
            if verdict == _MENDED and channels[HITS].max() >= FAULT_HITS:
                reason = FAULT
            energy = _subtract(states, channels, vectors, components)
        smooth = 0.0
        for i in range(n):
            residual = channels[RESIDUAL, i] * channels[HEALTHY, i] * (state.restart == 0)
            channels[SMOOTH, i] += state.smooth_rate * (residual - channels[SMOOTH, i])
            smooth += channels[SMOOTH, i] ** 2 * channels[TRUSTED, i]
        if smooth > state.watches[GATE, 1]:
            verdict = _guard(states, channels, vectors, components, metrics, voxels, 1, smooth)
            if verdict != _INNOCENT:
                energy = _subtract(states, channels, vectors, components)
            if verdict == _MENDED and channels[HITS].max() >= FAULT_HITS:
                reason = FAULT
        for watch in range(2):
            resting = 1.5 * state.watches[USUAL_ENERGY, watch]
            state.watches[GATE, watch] += state.gate_rate * (resting - state.watches[GATE, watch])
        state.alert = max(state.alert - 1, 0)
        if reason == DONE and state.n_guards > guards == 0:
            reason = ONSET
        if state.adaptive and learn and not state.restart:
            _adapt(states, channels, vectors, components, energy)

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
        components[COURSE, j], size = course, 0.0
        for i in range(n):
            channels[RESIDUAL, i] -= course * vectors[PATTERN, j, i]
            size += vectors[PATTERN, j, i] ** 2
        if course * course * size > _HUGE * state.watches[USUAL_ENERGY, 0]:
            state.alert = state.alert_length
    energy = 0.0
    for i in range(n):
        energy += channels[RESIDUAL, i] ** 2 * channels[TRUSTED, i]
    return energy


@kernel
def _guard(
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
    slot, residual = state.rank + state.n_guards, channels[SMOOTH if watch else RESIDUAL]
    usual, limit = state.watches[USUAL_ENERGY, watch], state.watches[OUTSIDE_LIMIT, watch]
    wide = _outside(metrics[0], vectors[KNOWN, :slot], residual, channels[OUTSIDE])
    narrow, level = 0.0, 0
    # In the thick of a huge onset, whatever else is large belongs to it.
    foreign = state.alert > 0 and energy > 4 * usual and wide > 0.6 * limit
    if foreign or wide > limit + 0.3 * state.worst_leak[0] * energy:
        narrow = _outside(metrics[1], vectors[KNOWN + 1, :slot], residual, channels[NARROW])
        foreign = foreign or _is_foreign(states, 0, voxels, residual, wide - limit, energy, usual)
        if not foreign:
            excess, level = narrow - limit * state.narrow_share, 1
            foreign = _is_foreign(states, 1, voxels, residual, excess, energy, usual)

    if foreign:
        explained, culprit = 0.0, 0
        for i in range(n):
            gain = channels[OUTSIDE_GAIN, i]
            if gain > 1e-9 and channels[OUTSIDE, i] ** 2 > explained * gain:
                explained, culprit = channels[OUTSIDE, i] ** 2 / gain, i
        error = channels[OUTSIDE, culprit] / channels[OUTSIDE_GAIN, culprit]
        alone = wide - explained < 2 * limit + 1e-9 * wide and explained > wide / 3
        if alone and state.settled and error * (2 * residual[culprit] - error) > 0.6 * (energy - usual):
            channels[CENTRED, culprit] -= error
            channels[HITS, culprit] += 1
            channels[SIGNS, culprit] += np.sign(error)
            return _MENDED
        # A pattern taken from one sample holds that sample's signal too, so it must be worth that.
        if state.n_guards < state.max_guards and narrow > 0 and energy > state.worth * usual:
            for i in range(n):
                vectors[PATTERN, slot, i] = residual[i] * channels[HEALTHY, i]
                vectors[STRICT, slot, i] = channels[OUTSIDE + level, i] / (narrow if level else wide)
                vectors[KNOWN, slot, i] = channels[OUTSIDE, i] / np.sqrt(wide)
                vectors[KNOWN + 1, slot, i] = channels[NARROW, i] / np.sqrt(narrow)
                channels[OUTSIDE_GAIN, i] -= vectors[KNOWN, slot, i] ** 2
                channels[SMOOTH, i] = 0.0
            components[EVIDENCE, slot], components[GAIN, slot] = 1 / state.smooth_rate if watch else 1.0, 1.0
            state.n_guards += 1
            return _NEW_SOURCE
    state.watches[GATE, watch] = 1.2 * energy  # bounds the work that a long burst of signal can cause
    return _INNOCENT


@kernel
def _outside(metric: FloatArray, known: FloatArray, residual: FloatArray, out: FloatArray) -> float:
    """Weight ``residual`` by the metric less the known patterns, into ``out``, and return its energy there."""
    n = len(residual)
    for k in range(n):
        total = 0.0
        for i in range(n):
            total += metric[k, i] * residual[i]
        out[k] = total
    for j in range(len(known)):
        total = 0.0
        for i in range(n):
            total += known[j, i] * residual[i]
        for i in range(n):
            out[i] -= total * known[j, i]
    total = 0.0
    for i in range(n):
        total += out[i] * residual[i]
    return total


@kernel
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
    huge = energy > _HUGE * usual
    leak = outside / energy - (state.least_calibration_leak[level] if huge else state.calibration_leak[level])
    leak /= state.worst_leak[level]
    if not LEAST_LEAK < leak < MOST_LEAK:
        return leak >= MOST_LEAK
    fit = best_fit(voxels, residual) / max(energy - usual, energy / 2)
    return leak > (allowed_leak(fit) if energy > 10 * usual else max(allowed_leak(fit), HEAD_LEAK))


@kernel
def best_fit(voxels: FloatArray, pattern: FloatArray) -> float:
    """Return the most of a pattern's energy that a dipole in one of ``voxels`` explains."""
    best = 0.0
    for voxel in range(len(voxels)):
        explained = 0.0
        for axis in range(voxels.shape[1]):
            overlap = 0.0
            for i in range(len(pattern)):
                overlap += voxels[voxel, axis, i] * pattern[i]
            explained += overlap * overlap
        best = max(best, explained)
    return best


@kernel
def allowed_leak(fit: float) -> float:
    """Return the leak that a large source may have. Only a shallow dipole leaks much, and it fits well."""
    return LEAST_LEAK * (MOST_LEAK / LEAST_LEAK) ** min(max((fit - 0.87) / 0.09, 0.0), 1.0)


@kernel
def _adapt(
    states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray, energy: float
) -> None:
    """Follow each component's power, and refit a pattern whose source has outgrown what it was fitted to."""
    state, n = states[0], channels.shape[1]
    misfit = energy > state.refit * state.watches[USUAL_ENERGY, 0]
    for j in range(state.rank + state.n_guards):
        course = components[COURSE, j]
        if j < state.rank:
            components[LEAK, j] = components[NEXT_LEAK, j]
            components[POWER, j] += state.power_rate * (course * course - components[POWER, j])
        if misfit and (j >= state.rank or course * course > 10):  # its variance in the window is 1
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

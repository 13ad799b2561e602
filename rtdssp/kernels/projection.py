"""The work done on every sample: project, guard against onsets, and stage it for the covariance.

Samples are rows. All sums run in sample order over buffers that outlive the call, so the result does not
depend on how the input was cut into chunks. Nothing here allocates. Loops are kept short, with their
scalars in locals, because LLVM stops vectorising when it cannot rule out that arrays overlap.
"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.jit import inline_kernel, kernel

GUARD_SLOTS = 16
FAULT_HITS = 4  # samples that a channel may spoil between refreshes before it is left out

# Rows of ``channels`` (n_rows, n_channels). Past the first two, values are in scaled units.
(
    SCALE,
    UNSCALE,  # 1 / SCALE, or 0 for a channel that passes through
    BELIEVED,  # 1 for a channel whose samples enter the window, else 0
    HEALTHY,  # the same without the channels on probation
    CENTRE,  # slow mean of the input
    HELD,  # what was removed from that mean
    FADE,  # the step left by the last refresh, on its way to zero
    TREND,  # state of the high-pass before the covariance
    LATEST,
    CENTRED,
    RESIDUAL,
    SMOOTH,  # the residual over the last few milliseconds, in which a slow onset shows sooner
    WIDE,  # the residual through the wide outside metric,
    NARROW,  # and through the narrow one
    WIDE_GAIN,  # the diagonal of the first
    SAFE_GAIN,  # the energy that the safe filters add for a unit error in the channel
    SPREAD,  # scratch space
    HITS,  # how often the guard mended the channel in this interval
    ERRORS,  # the sum of what it took away,
    ERROR_SIZES,  # and of its magnitudes
    SUM_CENTRED,
    SUM_RESIDUAL,
    SUM_STAGED,
    CHANNEL_ROWS,
) = range(24)

# Planes of ``vectors`` (n_planes, n_slots, n_channels). The guard's slots follow the estimated components.
# QUIET filters pass the least noise and SAFE ones the least signal. The last two planes span the
# patterns in each outside metric.
PATTERN, STRICT, QUIET, SAFE, KNOWN_WIDE, KNOWN_NARROW, VECTOR_PLANES = range(7)

# Rows of ``components`` (n_rows, n_slots)
NOISE, EVIDENCE, POWER, LEAK, NEXT_LEAK, USUAL_LEAK, COURSE, GAIN, COMPONENT_ROWS = range(9)

# Rows of ``watches``, whose columns are the guard's levels for RESIDUAL and for SMOOTH
USUAL_ENERGY, GATE, OUTSIDE_LIMIT = range(3)

STATE = np.dtype(
    [(name, np.int64) for name in (
        "rank", "n_guards", "adaptive", "settled", "brain_is_seen", "restart", "age", "alert", "alert_length",
        "n_dropped", "longest_dropout",
        "n_samples", "due", "n_staged",
        "probe_stride", "to_probe", "n_probes", "mean_length", "to_mean", "n_means",
    )]
    + [(name, np.float64) for name in (
        "trend_rate", "leak_rate", "power_rate", "smooth_rate", "fade_rate", "gate_rate", "ceiling",
        "tolerance", "narrow_share", "safe_noise",
    )]
    + [(name, np.float64, (2,)) for name in ("worst_leak", "calibration_leak", "least_calibration_leak")]
    + [("watches", np.float64, (3, 2))]
)  # fmt: skip

# In units of the worst leak in the source space: what activity from many places leaks, what a small source
# may leak from a head that is out of place, and what anything may leak that is plainly a dipole.
SPREAD_LEAK, HEAD_LEAK, DIPOLE_LEAK = 0.15, 1.0, 2.5
# In units of the usual energy. A pattern taken from one sample holds that sample's signal too, so the
# guard leaves smaller things to the next refresh.
LARGE, _MISFIT = 3.5, 2.5
BEYOND_BRAIN = 1000.0  # spikes and seizures stay under 400
_GAIN_ERROR = 0.01
_MOST_TAKEN = 0.25  # of a spike's energy; a larger correction means that it was no spike

DONE, PAUSE, NOT_FINITE, FAULT, ONSET = range(5)  # why ``project`` returned
_INNOCENT, _MENDED, _NEW_SOURCE = range(3)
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
) -> tuple[int, int]:
    """Clean ``samples[start:]`` into ``out``. Return the next sample's index and the reason to stop.

    It pauses when ``state.due`` samples of the interval have been staged, or the stage is full.
    """
    state, n = states[0], samples.shape[1]
    ceiling, fade_rate, believed = state.ceiling, state.fade_rate, 0.0
    for i in range(n):
        believed += channels[BELIEVED, i]
    for t in range(start, len(samples)):
        broken, zeros, repeats = 0.0, 0.0, 0.0
        for i in range(n):
            value, weight = samples[t, i] * channels[SCALE, i], channels[BELIEVED, i]
            broken += 0.0 if abs(value) < ceiling else weight
            zeros += weight if value == 0 else 0.0
            repeats += weight if value == channels[LATEST, i] else 0.0
            channels[LATEST, i] = value
        # Most channels missing is a dropout, unless it lasts and the rest go on.
        state.n_dropped = state.n_dropped + 1 if 2 * broken > believed else 0
        if 0 < state.n_dropped < state.longest_dropout or max(broken, zeros) == believed:
            for i in range(n):
                out[t, i] = samples[t, i]
            continue
        if broken > 0:
            channels[LATEST, :] = np.nan
            return t, NOT_FINITE
        if state.restart == FIRST_SAMPLE:
            for i in range(n):
                channels[CENTRE, i] = channels[LATEST, i] if channels[BELIEVED, i] > 0 else 0.0
        for i in range(n):
            centred = channels[LATEST, i] - channels[CENTRE, i]
            channels[CENTRED, i] = centred if channels[BELIEVED, i] > 0 else 0.0

        reason, guards = DONE, state.n_guards
        smooth_rate = 0.0 if state.restart else state.smooth_rate
        for attempt in range(4):
            energy = _subtract(states, channels, vectors, components)
            watch, watched = 0, energy
            if attempt == 3 or energy <= state.watches[GATE, 0]:
                watch, watched = 1, _smooth(channels, smooth_rate)
            if state.restart or attempt == 3 or watched <= state.watches[GATE, watch]:
                break
            verdict = _guard(states, channels, vectors, components, metrics, voxels, watch, watched)
            if verdict == _INNOCENT:
                state.watches[GATE, watch] = 1.2 * watched  # bounds the work that a long spike can cause
                break
            channels[SMOOTH, :] = 0.0
            if verdict == _MENDED and channels[HITS].max() >= FAULT_HITS:
                reason = FAULT
        for watch in range(2):
            resting = LARGE * state.watches[USUAL_ENERGY, watch]
            state.watches[GATE, watch] += state.gate_rate * (resting - state.watches[GATE, watch])
        state.alert = max(state.alert - 1, 0)
        if reason == DONE and state.n_guards > guards == 0:
            reason = ONSET
        learn = repeats < believed  # a source that holds its last sample teaches nothing
        if state.adaptive and learn and not state.restart:
            _adapt(states, channels, vectors, components, energy)
            if energy > LARGE * state.watches[USUAL_ENERGY, 0] and state.n_guards == 0:
                _spare_spike(states, channels, vectors, energy)

        for i in range(n):
            fade = channels[FADE, i]
            channels[FADE, i] = fade * fade_rate if abs(fade) > 1e-100 else 0.0
        for i in range(n):
            removed = channels[CENTRED, i] - channels[RESIDUAL, i] + channels[HELD, i] + channels[FADE, i]
            out[t, i] = samples[t, i] - removed * channels[UNSCALE, i]
        if believed < n:  # a channel that is left out has read 0; the window gets its share of interference
            for i in range(n):
                if channels[BELIEVED, i] == 0:
                    channels[CENTRED, i], channels[RESIDUAL, i] = -channels[RESIDUAL, i], 0.0
        if learn:
            _stage(states, channels, staged, probes, means)
            if reason == DONE and (state.n_samples >= state.due or state.n_staged == len(staged)):
                reason = PAUSE
        if reason != DONE:
            return t + 1, reason
    return len(samples), DONE


@inline_kernel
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
            unusual = leak * leak / (6 * components[USUAL_LEAK, j])
            course = quiet - leak * (1 - state.tolerance / (1 + unusual * unusual))
            # A source that is off would only bring the noise of its filter.
            power = max(components[POWER, j], course * course / 4)
            gain = max(0.0, 1 - noise * (0.3 + state.leak_rate) / (power + 1e-300))
        components[COURSE, j], components[GAIN, j] = course, gain
        amount = gain * course
        for i in range(n):
            channels[RESIDUAL, i] -= amount * vectors[PATTERN, j, i]
    for j in range(state.rank, state.rank + state.n_guards):
        course, size = 0.0, 0.0
        for i in range(n):
            course += vectors[STRICT, j, i] * channels[RESIDUAL, i]
            size += vectors[PATTERN, j, i] * vectors[PATTERN, j, i] * channels[HEALTHY, i]
        for i in range(n):
            channels[RESIDUAL, i] -= course * vectors[PATTERN, j, i]
        components[COURSE, j], components[POWER, j] = course, max(components[POWER, j], course * course)
        if course * course * size > BEYOND_BRAIN * state.watches[USUAL_ENERGY, 0]:
            state.alert = state.alert_length
    energy = 0.0
    for i in range(n):
        energy += channels[RESIDUAL, i] * channels[RESIDUAL, i] * channels[HEALTHY, i]
    return energy


@inline_kernel
def _smooth(channels: FloatArray, rate: float) -> float:
    energy = 0.0
    for i in range(channels.shape[1]):
        smooth = channels[SMOOTH, i]
        smooth += rate * (channels[RESIDUAL, i] * channels[BELIEVED, i] - smooth)
        channels[SMOOTH, i] = smooth
        energy += smooth * smooth * channels[HEALTHY, i]
    return energy


@inline_kernel
def _adapt(
    states: np.ndarray, channels: FloatArray, vectors: FloatArray, components: FloatArray, energy: float
) -> None:
    """Follow each component's power, and refit a pattern whose source has outgrown what it was fitted to."""
    state, n = states[0], channels.shape[1]
    misfit = energy > _MISFIT * state.watches[USUAL_ENERGY, 0]
    for j in range(state.rank + state.n_guards):
        course = components[COURSE, j]
        if j < state.rank:
            components[LEAK, j] = components[NEXT_LEAK, j]
            components[POWER, j] += state.power_rate * (course * course - components[POWER, j])
        if misfit and (j >= state.rank or course * course > 10):  # its variance in the window is 1
            components[EVIDENCE, j] += course * course
            step = course / (components[EVIDENCE, j] + 1e-300)
            for i in range(n):
                change = step * channels[RESIDUAL, i] * channels[BELIEVED, i]
                vectors[PATTERN, j, i] += change
                channels[RESIDUAL, i] -= course * change


@inline_kernel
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
    for i in range(n):
        channels[SUM_STAGED, i] += staged[row, i]
    for i in range(n):
        channels[SUM_CENTRED, i] += channels[CENTRED, i]
    for i in range(n):
        channels[SUM_RESIDUAL, i] += channels[RESIDUAL, i]
    state.n_staged += 1
    state.n_samples += 1
    state.to_probe -= 1
    state.to_mean -= 1
    if state.to_probe <= 0:
        state.to_probe = state.probe_stride
        row = state.n_probes % len(probes)
        for i in range(n):
            mended = channels[CENTRED, i] + channels[CENTRE, i]
            probes[row, i] = mended if channels[HITS, i] * channels[BELIEVED, i] > 0 else channels[LATEST, i]
        state.n_probes += 1
    if state.to_mean == 0:
        state.to_mean = state.mean_length
        row = state.n_means % len(means)
        for i in range(n):
            means[row, i] = channels[SUM_STAGED, i] / state.mean_length
            channels[SUM_STAGED, i] = 0.0
        state.n_means += 1


@kernel
def _spare_spike(states: np.ndarray, channels: FloatArray, vectors: FloatArray, energy: float) -> None:
    """Give a large signal back what the filters took of it, as far as the safe but noisy ones can tell."""
    state, residual, taken = states[0], channels[RESIDUAL], channels[SPREAD]
    taken[:] = 0.0
    for j in range(state.rank):
        course = -_dot(vectors[SAFE, j], residual)
        for i in range(len(taken)):
            taken[i] += course * vectors[PATTERN, j, i]
    doubt, size, along = state.safe_noise, 0.0, 0.0
    for i in range(len(taken)):
        size += taken[i] * taken[i] * channels[HEALTHY, i]
        along += taken[i] * residual[i] * channels[HEALTHY, i]
        doubt += channels[SAFE_GAIN, i] * (_GAIN_ERROR * residual[i]) ** 2
    if doubt < size < _MOST_TAKEN * energy and along > 0:
        for i in range(len(taken)):
            residual[i] += (1 - doubt / size) * taken[i]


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
    wide = _outside(metrics[0], vectors[KNOWN_WIDE], slot, residual, channels[WIDE])
    # In the thick of a huge onset, whatever else is large belongs to it.
    in_onset = state.alert > 0 and wide > 0.6 * limit
    if not (in_onset or wide > limit + 0.03 * state.worst_leak[0] * energy):
        return _INNOCENT
    narrow = _outside(metrics[1], vectors[KNOWN_NARROW], slot, residual, channels[NARROW])
    for i in range(n):
        channels[SPREAD, i] = residual[i] * channels[HEALTHY, i]
    level = 0
    while not in_onset:
        excess = narrow - limit * state.narrow_share if level else wide - limit
        if _is_foreign(states, level, voxels, channels[SPREAD], excess, energy, usual):
            break
        level += 1
        if level == 2:
            return _INNOCENT

    explained, culprit = 0.0, 0
    for i in range(n):
        gain = channels[WIDE_GAIN, i]
        if gain > 1e-9 and channels[WIDE, i] ** 2 > explained * gain:
            explained, culprit = channels[WIDE, i] ** 2 / gain, i
    error = channels[WIDE, culprit] / channels[WIDE_GAIN, culprit]
    alone = wide - explained < 2 * limit + 1e-4 * wide and explained > wide / 3
    if (
        alone
        and state.settled
        and _energy_if_mended(states, channels, vectors, residual, culprit, error)
        < usual + 0.4 * (energy - usual)
    ):
        channels[CENTRED, culprit] -= error
        channels[HITS, culprit] += 1
        channels[ERRORS, culprit] += error
        channels[ERROR_SIZES, culprit] += abs(error)
        return _MENDED
    if not (state.adaptive and state.n_guards < GUARD_SLOTS and narrow > 0):
        return _INNOCENT
    for i in range(n):
        vectors[PATTERN, slot, i] = residual[i] * channels[BELIEVED, i]
        vectors[STRICT, slot, i] = channels[WIDE + level, i] / (narrow if level else wide)
        vectors[KNOWN_WIDE, slot, i] = channels[WIDE, i] / np.sqrt(wide)
        vectors[KNOWN_NARROW, slot, i] = channels[NARROW, i] / np.sqrt(narrow)
        channels[WIDE_GAIN, i] -= channels[WIDE, i] ** 2 / wide
    components[EVIDENCE, slot], components[GAIN, slot] = 1 / state.smooth_rate if watch else 1.0, 1.0
    components[POWER, slot] = 1.0  # for the guard's slots, the peak
    state.n_guards += 1
    return _NEW_SOURCE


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
    state, spread = states[0], channels[SPREAD]
    for i in range(len(spread)):
        spread[i] = error if i == channel else 0.0
    for j in range(state.rank + state.n_guards):
        course = error * vectors[STRICT, j, channel] if j < state.rank else _dot(vectors[STRICT, j], spread)
        for i in range(len(spread)):
            spread[i] -= course * vectors[PATTERN, j, i]
    energy = 0.0
    for i in range(len(spread)):
        energy += (residual[i] - spread[i]) ** 2 * channels[HEALTHY, i]
    return energy


@inline_kernel
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _outside(
    metric: FloatArray, known: FloatArray, count: int, residual: FloatArray, out: FloatArray
) -> float:
    """Weight ``residual`` by the metric less the known patterns, into ``out``; return its energy there."""
    for k in range(len(residual)):
        out[k] = _dot(metric[k], residual)
    for j in range(count):
        overlap = _dot(known[j], residual)
        for i in range(len(residual)):
            out[i] -= overlap * known[j, i]
    return _dot(out, residual)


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
            explained += _dot(voxels[voxel, axis], residual) ** 2
        best = max(best, explained)
    return leak > allowed * (DIPOLE_LEAK / allowed) ** dipolarity(best / (energy - usual))


@kernel
def dipolarity(fit: float) -> float:
    """Rise from 0 to 1 with the share that a dipole explains; one between the voxels still fits to 0.9."""
    return min(max((fit - 0.86) / 0.1, 0.0), 1.0)

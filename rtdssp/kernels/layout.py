"""Where the per-sample kernels keep what, in the buffers that outlive a call."""

import numpy as np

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
    WITNESS,  # three filters for the residual: two broad ones that read a brain,
    _,
    _,  # and an outside one that reads noise
    TRAVEL,  # how far the centre has followed the input
    SUM_AVERAGED,
    PREVIOUS,  # the last sample that was learned from,
    RUN,  # how often in a row the channel has repeated it,
    LONGEST_RUN,  # and the most that it has done so and then moved on
    PEAK,  # the largest residual that the guard has let pass
    SPREAD,  # scratch space
    HITS,  # how often the guard mended the channel in this interval
    ERRORS,  # the sum of what it took away,
    ERROR_SIZES,  # and of its magnitudes
    SUM_CENTRED,
    SUM_RESIDUAL,
    SUM_STAGED,
    CHANNEL_ROWS,
) = range(33)

# Planes of ``vectors`` (n_planes, n_slots, n_channels). The guard's slots follow the estimated components.
# STRICT plus CONTRAST is a filter that passes less noise, and SAFE ones pass the least signal. The last two
# planes span the patterns in each outside metric.
PATTERN, STRICT, CONTRAST, SAFE, KNOWN_WIDE, KNOWN_NARROW, VECTOR_PLANES = range(7)

# Rows of ``components`` (n_rows, n_slots)
(
    SILENCE,  # the power of a course whose source is off
    EVIDENCE,  # the sum of squares of the course that the pattern was fitted to
    POWER,
    READING,  # of the strict filter,
    CONTRASTED,  # and of its contrast
    EXCESS,  # what the reading holds besides interference
    PART,  # scratch space for one stage of it
    COURSE,  # the reading less the excess
    GAIN,  # the share of the course that is removed
    COMPONENT_ROWS,
) = range(10)

# The courses that are split into bands: what the witnesses read, then each READING, then each CONTRASTED
BRAIN, OTHER_BRAIN, OUTSIDE, WITNESSES = range(4)
BANDS, MOST_SPLIT = 8, 12
FIRST_BAND = WITNESSES * BANDS  # of the components, after the witnesses'
# The excess is estimated in two stages: from the contrasts, and what the readings add to that
FROM_CONTRASTS, FROM_READINGS, STAGES = range(3)

# Rows of ``watches``, whose columns are the guard's levels for RESIDUAL and for SMOOTH
USUAL_ENERGY, GATE, OUTSIDE_LIMIT = range(3)

STATE = np.dtype(
    [(name, np.int64) for name in (
        "rank", "n_guards", "adaptive", "settled", "brain_is_seen", "restart", "age", "alert", "alert_length",
        "wary", "wary_length", "n_dropped", "longest_dropout",
        "n_samples", "due", "n_staged",
        "probe_stride", "to_probe", "n_probes", "mean_length", "to_mean", "n_means",
        "average_length", "to_average", "n_averages",
        "n_split", "n_kept", "bands_are_stale",
    )]
    + [(name, np.float64) for name in (
        "trend_rate", "power_rate", "smooth_rate", "fade_rate", "gate_rate", "ceiling",
        "narrow_share", "safe_noise", "peak_energy", "last_energy", "last_excess", "kept_share", "phase",
    )]
    + [(name, np.float64, (2,)) for name in ("worst_leak", "calibration_leak", "least_calibration_leak")]
    + [(name, np.float64, (STAGES,)) for name in ("excess_limit", "excess_trust")]
    + [("watches", np.float64, (3, 2)), ("band_rates", np.float64, (BANDS,))]
)  # fmt: skip

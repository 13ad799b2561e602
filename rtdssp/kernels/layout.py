"""Where the per-sample kernels keep what, in the buffers that outlive a call, and their shared numbers."""

import numpy as np

GUARD_SLOTS = 16  # patterns that the guard can hold until the next refresh
STAGE_LENGTH = 256  # samples that go to the learner at a time
RECENT_LENGTH = 96  # samples kept from the last four intervals, before cleaning and after
GATE = 3.5  # times the usual energy: the guard examines larger samples, since a pattern from one holds brain
FAULT_HITS = 4  # samples that a channel may spoil between refreshes before it is left out
MOST_CLIPPED = 2  # channels: a sample with more teaches nothing

# Rows of ``channels`` (n_rows, n_channels). Past the first three, values are in scaled units.
(
    SAMPLE,  # as it came, and then as it leaves
    SCALE,
    UNSCALE,  # 1 / SCALE, or 0 for a channel that passes through
    WORKING,  # 1 for a channel whose samples enter the window, else 0
    WEIGHT,  # the inverse of its relative noise; 0 for a channel that has no say in the filter
    CENTRE,  # slow mean of the input
    TRAVEL,  # how far it has followed the input
    HELD,  # what was removed from that mean
    FADE,  # the step left by the last refresh, on its way to zero
    LATEST,  # the scaled sample,
    CENTRED,  # the same less the centre,
    CLEANED,  # and less the interference
    OUTSIDE,  # the part of that which no brain and no known pattern makes,
    OUTSIDE_GAIN,  # and that part's energy for a unit error in each channel
    SPECTRUM,  # three filters for the cleaned samples: two broad ones that read a brain,
    _,
    _,  # and one that reads noise
    TOP,  # the largest value so far,
    BOTTOM,  # and the least
    PREVIOUS,  # the last sample that was learned from,
    RUN,  # how often in a row the channel has repeated it (negative once it is stuck),
    LONGEST_RUN,  # and the most that it has done so and then moved on
    SUM_CHECKED,  # of the cleaned samples since the last check
    SCRATCH,
    HITS,  # how often the channel was mended in this interval,
    ERRORS,  # the sum of what that took away,
    ERROR_SIZES,  # and of its magnitudes
    SUM_CENTRED,
    SUM_CLEANED,
    CHANNEL_ROWS,
) = range(30)

# Planes of ``vectors`` (n_planes, n_slots, n_channels). The guard's slots follow the estimated components.
# STRICT plus TO_QUIET is the quiet filter. KNOWN_OUTSIDE spans the patterns' parts that no brain makes.
PATTERN, STRICT, TO_QUIET, KNOWN_OUTSIDE, VECTOR_PLANES = range(5)

# Rows of ``components`` (n_rows, n_slots)
(
    SILENCE,  # the power of a course whose source is off
    EVIDENCE,  # the sum of squares of the course that the pattern was fitted to
    POWER,
    READING,  # of the strict filter,
    DIFFERENCE,  # and of the quiet one less that
    EXCESS,  # what the reading holds besides interference
    PART,  # scratch space for one stage of it
    COURSE,  # the reading less the excess
    GAIN,  # the share of the course that is removed
    COMPONENT_ROWS,
) = range(10)

# The courses that are split into bands: those of the SPECTRUM filters, each READING, then each DIFFERENCE
NOISE, SPECTRA = 2, 3
BANDS, MOST_SPLIT = 8, 12
FIRST_BAND = SPECTRA * BANDS  # of the components
# The excess is estimated in two stages: from the differences, and what the readings add to that
FROM_QUIET, FROM_READINGS, STAGES = range(3)

STATE = np.dtype(
    [(name, np.int64) for name in (
        "rank", "n_guards", "adaptive", "settled", "teaching", "restart", "n_dropped", "n_clipped", "second",
        "n_samples", "due", "n_staged", "n_summed", "recent_stride", "to_recent", "n_recent",
        "check_length", "to_check", "n_checks", "n_split", "n_band_samples", "bands_are_stale",
    )]
    + [(name, np.float64) for name in (
        "power_rate", "fade_rate", "gate_rate", "check_rate", "learning_share", "phase", "ceiling",
        "usual_energy", "open_gate", "outside_limit", "usual_outside", "outside_scatter", "leak_share",
        "largest_source", "slight_hits", "band_share", "last_energy", "last_excess",
    )]
    + [(name, np.float64, (STAGES,)) for name in ("excess_limit", "excess_trust")]
    + [("band_rates", np.float64, (BANDS,))]
)  # fmt: skip

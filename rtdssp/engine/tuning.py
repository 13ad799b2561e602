"""The verdict's numbers, and those that several parts share. ``docs/how-it-works.md`` has the equations."""

# --- The verdict ---
NOT_BRAIN = 0.01  # ε, of the mean direction's power: the source space is not taken to reach weaker ones
TYPICAL = 0.3  # τ, the same: stronger directions are those of any brain
GAIN_ERROR = 0.03  # of the worst array that is provided for
SPARED = 95  # percentile of the source space's fields that sets what a source may leak
LEAK_MARGIN = 2.0  # times that, for a field that has much that only a brain makes
LEAST_SHARE = 0.02  # of its energy may any source leak: no lead field is better than that
LARGEST_SOURCE = 1000.0  # times the ongoing activity's energy: a larger one is allowed no more leak
LEAST_LEAK = 0.3  # of one channel's noise: interference that leaks less is left
BY_CHANCE = 10.0  # times what a source may leak: for the ongoing activity that a pattern holds by chance
GATHERED = 0.15  # of what several sources leak together, which one mixture of them can gather
NEAR_MISS, FOCUS = 4.0, 0.98  # a focus may leak so many times more, if one dipole explains so much of it
LOW_MARGIN = 0.1  # under which an array is warned of

# --- The background: sensor noise and the brain's ongoing activity ---
CAUTION = 1.5  # the activity is taken for this much stronger, since it is neither even nor steady
STRICT = 60.0  # the same for the live filters, which must spare a focus that they have not yet seen,
QUIET = 0.5  # and for those that add least noise
PLAINLY = 10.0  # times the background's power: a channel or a time course with more stands plainly above it
LEAST_STRICT = 50.0  # times the noise: the activity that strict filters assume in an empty room
MOST_ACTIVITY = 300.0  # times the noise: a lead field is no better than that, however quiet the sensors
SILENT = 2.5  # times the background's power: up to here a time course holds no interference
FLOOR = 1e-11  # of the data's energy: data without noise still needs a positive level
LARGEST_STEP = 10.0  # the most that one measurement may differ from a level: bursts must not set it
SETTLED = 64  # samples in which noise has been measured, before channels are judged by it
TOO_NOISY = 100.0  # variance over that of its kind; anything less is only given less weight

# --- Strong components ---
MAX_RANK = 32  # components: several implants on a moving head need about twenty
SPARE = 6  # directions tracked beyond the strong ones: they show the noise floor and catch new sources
SAMPLES_EACH = 4  # samples needed for each direction tracked: with as few as directions, anything fits

# --- Live ---
LEARNING_RATE = 2500.0  # samples a second that are learned from: more add cost and no accuracy
LEAST_INTERVAL = 8  # samples between refreshes, at low sampling rates
TREND_CORNER = 0.3  # Hz: below it a brain's waves and the sensors' drift blur the patterns,
SLOWEST = 0.1  # and this once the window holds such a wave, so that a wandering magnet's drift is learned
FAST_CORNER = 20.0  # Hz: above it a brain is quiet, so chance correlations are small
WINDOW_BLOCKS = 10  # the window slides in this many steps
BACKGROUND_TIME = 2.0  # s over which the background's levels are averaged
N_RECENT = 24  # samples in which they are measured at each refresh
DOUBT_TIME = 1.0  # s for which a doubtful stretch outlasts its cause
NEW_OFFSETS = 1000.0  # times the usual energy: a step at a gap that is this large after cleaning is no field

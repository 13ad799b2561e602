"""Every tuned number of the untuned filter, with its unit and its reason.

*Size* is a component's energy while it is on, over the background's. *Leak* is a pattern's share outside the
signal subspace, and the *worst leak* is that of the source space's shallowest points. The few numbers that
define the outside are in ``geometry.subspace``.
"""

# --- When the filter learns ---
SHORTEST_INTERVAL = 0.025  # s between refreshes after a change: enough samples to see a pattern
LONGEST_INTERVAL = 1.0  # s between refreshes in calm, which sets their cost
INTERVAL_GROWTH = 0.25  # of the time since the last change: each refresh then has a quarter more evidence
LEAST_INTERVAL = 8  # samples, at low sampling rates
LAG = 0.02  # s from a refresh's data to its effect: two blocks of a live stream, to compute it in
LAG_PER_PAIR = 1e-7  # s for each pair of channels, where that is longer: large arrays take longer
LEARNING_RATE = 2500.0  # samples a second that are learned from: more add cost and no accuracy
READY_TIME = 0.3  # s after the start by which the first refreshes have settled
WINDOW_BLOCKS = 10  # the window slides in this many steps
MEMORY = 33.0  # windows: interference is kept for one to two such spans, longer than a stimulator rests
TREND_CORNER = 0.3  # Hz: below it brain and sensor drift are strongest, and blur the patterns
MEAN_TIME = 0.012  # s in a short mean, which sheds white noise and still holds the mains
N_MEANS = 768  # short means kept, about nine seconds: two breaths

# --- The background: sensor noise and the brain's ongoing activity ---
BACKGROUND_TIME = 2.0  # s over which its levels are averaged
N_RECENT = 24  # samples in which they are measured at each refresh
SETTLED = 64  # such samples, before channels are judged by their noise
LARGEST_STEP = 10.0  # the most that one measurement may differ from a level: bursts must not set it
HASTE = 1.5  # times a plain mean's weight for the newest of the first measurements, which are the poorest
FLOOR = 1e-11  # of the data's energy: data without noise still needs a positive level
MOST_ACTIVITY = 4.0  # times the background's energy: a seizure must not make the filters noisier than this
CAUTION = 10.0  # the strict filters take the signal for this much stronger, so that a focus stays out of them
QUIET = 25.0  # the quiet filters take it for this much weaker than the strict ones do
NOISE_TO_SIGNAL = (1e-5, 0.02)  # bounds on that ratio: what a lead field is good to, and an empty room
DRIFT = 0.15  # mean change of log noise at which the filters' weights are recomputed
QUIETEST = 0.2  # of its kind's noise: no channel is trusted more
NOISE_RANGE = 1e4  # by which a channel's weight may exceed the median's, which keeps the inverse exact
ONE_CHANNEL = (0.85, 0.98)  # share of a component in one channel: probably, and surely, that channel's noise
GAIN_ERRORS = (0.02, 0.04, 0.15)  # the least, the typical and the largest calibration error of an array
LEAK_MARGIN = 2.5  # a source may leak this many times what the ongoing activity is seen to
LEAK_DOUBT = 0.15  # of what noise adds to that leak, which is the error of subtracting it

# --- Strong components ---
MAX_RANK = 32  # components: a clipping stimulator on a moving head needs about twenty
SPARE = 6  # directions tracked beyond the strong ones: they show the noise floor and catch new sources
SAMPLES_EACH = 4  # samples needed for each direction tracked: with as few as directions, anything fits
ABOVE_NOISE = 1.25  # times the largest value that noise gives by chance
WORTH_SHARE = 0.005  # of the background's energy: a smaller component is not worth its filter's noise

# --- The verdict ---
DIPOLE_LEAK = 8.0  # times a fitted dipole's own leak: a focus can lie nearer to a sensor than any point
DIPOLE_FIT = 0.88  # share of a pattern that one dipole explains: nine in ten real sources reach it
SOURCE_LEAK = 0.5  # worst leaks that any activity may leak: 99 in 100 sums of real sources stay below it
LARGE = 30.0  # a seizure's size, at which a component may leak just what a source could
BEYOND_BRAIN = 1000.0  # size at which it may leak nothing: spikes and seizures stay under 400
GATHERED = (0.2, 0.8)  # of the brain's energy times the worst and the calibration leak: chance outside energy
KNOWN_SHARE = 0.3  # of a time course that the known interference must read, for it to count as known
FEW = 6  # components: interference has few large ones, so the smaller ones count as the brain's
PREDICTED = 0.6  # share of a time course's variance that the interference must predict
LEAST_FITTED = 0.3  # size under which a pattern is too noisy to tell whether it is a dipole's
SLOW_SHARE = 2 / 3  # of a focus's variance must lie under FAST_CORNER
SILENT = 0.003  # of a time course's variance: with less in the short means, it is not called predicted
BRIEF = 25.0  # nor is one whose peak power is this many times its mean: a spike's is about 100
N_PREDICTORS = 3  # the largest interference components, from which it is predicted
RIDGE = 0.02  # of a predictor's variance: keeps the fit from digging out a brain's faint trace
STEP_RIDGE = 0.2  # the same for its steps, where an onset's few large ones would be overfitted
LAGS = (1, 4, 16)  # short means, earlier and later: enough to shift the phase of the mains and of a breath
FOLDS = 4  # parts of the data, each of which is predicted from the others

# --- The safeguard ---
PRICE_OF_LOSS = 10.0  # to lose a share x of the source space, the energy must fall by exp(10 x²)
LOW_KEPT = 0.8  # `kept` under which the user is warned

# --- Signal that matches the interference by chance ---
BRAIN_PERIOD = 0.16  # s: the geometric middle of a brain's band, which is then 1 Hz to 40 Hz
BRAIN_BAND = 40.0  # its upper edge over its lower
DOUBTFUL_LIVE = 0.1  # the expected share of the signal that goes, from which a stretch is doubtful
DOUBTFUL_WHOLE = 2 * DOUBTFUL_LIVE  # the same with all data at hand, where the refit saves about half of it
DOUBT_TIME = 1.0  # s for which a live stretch outlasts its cause: the sorting needs new evidence too
LASTING_DOUBT = 10.0  # s after which it is warned of: a start or a new source takes about five
MOST_STRETCHES = 100  # that are kept apart, which bounds a record's length

# --- Patterns from fast changes ---
FAST_CORNER = 20.0  # Hz: above it a brain is quiet, so chance correlations are small
FAST_BIAS = 0.06  # of the background's amplitude: the error that a noisy time course may give a pattern
LEAST_SLOW_WEIGHT = 0.02  # of the slow samples in the fit, so that they always count

# --- Giving back noise and signal ---
BAND_EDGE = 3.0  # Hz: the lowest of the bands' evenly spaced edges
TOP_EDGE = 0.25  # of the sampling rate: the highest, above which anti-aliasing leaves little
SAME_SOURCES = 0.3  # the most by which old and new components may differ, for their statistics to carry over
BAND_RATE = 1000  # samples a second from which the bands' statistics are taken
BAND_MEMORY = 6.0  # s: they cover one to two such spans
BAND_MARGIN = 2.5  # times the model's power: up to here a band holds no interference
TOLERATED_LOSS = 0.013  # of a broad signal's amplitude, beyond which noise is accepted to keep it
PRICE_OF_SIGNAL = 3000.0  # to save a further 1 %, up to 30 % of the background's energy may be added
N_CAUTIONS = 5  # designs tried, each for a signal three times as strong as the last
SURPRISE = (16.0, 8.0)  # times its expected energy, at which each stage stands aside
EXCESS_MARGIN = 1.5  # times what was given back, which does not count as the brain's activity
KINKS = 0.003  # of the background: what a change of filters leaves in the bands

# --- The samples' path ---
POWER_TIME = 0.03  # s over which a component's power is followed, so that it fades while its source is off
SILENCE = 0.3  # of its filter's noise: the power at which it has faded out
NOISE_CORNER = 30.0  # Hz: below it a time course keeps its filter's noise, which counts as silence too
FADE_TIME = 0.01  # s over which the step from one filter to the next is hidden
GATE = 3.5  # times the usual energy: the guard examines larger samples, since a pattern from one holds brain
GATE_TIME = 0.05  # s over which the gate falls again after a spike has passed
GATE_STEP = 1.2  # times a spike's energy, to which the gate rises: it bounds the work that a long one causes
OUTSIDE_MARGIN = 1.15  # times its median, plus four deviations: the outside energy that noise may give
TAIL = 6  # one sample in six lies more than a deviation above the median, and one below
PEAK_FACTOR = 2.5  # a source's peak energy over its mean
MISFIT = 2.5  # times the usual energy: beyond it, patterns are refitted sample by sample
CHECK_TIME = 0.04  # s in each mean of the cleaned samples that is checked for interference
STALE = 1.3  # times the usual outside energy of such a mean: the filter no longer fits
DROPOUT_TIME = 1.0  # s for which most channels may be missing before the rest go on without them

# --- Channel health ---
FAULT_HITS = 4  # samples that a channel may spoil between refreshes before it is left out
ONE_SIDED = 0.95  # share of a channel's errors that have one sign, if it has jumped
CEILING = 1e12  # times the usual amplitude: a larger number is no measurement
MOST_FAULTY = 0.1  # of the channels at once: more than that is interference that has yet to be learned
CROSSTALK = 1e-4  # of a faulty channel's outside energy, which may show beyond that channel
STUCK_RUN = 6  # repeats of one value, and as many times those that a channel's coarse steps have caused
TOO_NOISY = 100.0  # variance over that of its kind; anything less is only given less weight
QUIET_AGAIN = 36.0  # the same, at which it may come back

# --- Whole arrays and files ---
ROUNDS = 10  # steps of subspace iteration
N_LEVELS = 600  # samples in which the background is measured
MEAN_LENGTH = 16  # samples in a short mean, where the sampling rate is not known
LEAST_MEANS = 32  # short means in any array, to measure slow noise in
LEADING = 20  # of the data's time courses, in which an average's artifact is written: the paper's μ
REFITS = 3  # rounds of weighting: each finds more of the signal that the last fit took along
LEAST_WEIGHT = 0.05  # of the signal's mean power: quieter moments and frequencies get no more weight
FINE = 4  # frequencies are weighted this many times more finely than moments, since rhythms are narrow
N_BANDS = 16  # in which a segment's noise is given back
LEAST_BAND = 4  # values for each component in the narrowest of them
HIND_CAUTION = 3.0  # the signal is taken for this much stronger there
SEGMENT_WINDOWS = 3  # windows in each of a file's overlapping segments
SEGMENT_VALUES = 2**24  # at most, which bounds the memory
OVERLAPS = 6  # a segment is this many times as long as its fade into the next

# --- A stimulus artifact in an average ---
STRETCHES = 40  # power is smoothed over this fraction of the data
REST_SHARE = 0.15  # of the data that must be at rest: an epoch's baseline is longer
BURST = 3.0  # interference is a burst if its power, while it is on, is this many times its mean
PLAIN_LEAK = 30.0  # times a source's: a response that travels in from beyond the source space leaks less
BURST_SHARE = 0.015  # of the burst's energy: a large component, which is twice a typical response
TOGETHER = (0.15, 0.25)  # least score for coming and going with the burst: of a large, of a small component

# --- The paper's method, where only some of its settings are given ---
MOST_COURSES = 40  # μ and ν: twice the paper's
SUPPORT = 10  # independent samples for each time course, so that chance cosines stay low
ABOVE_FLOOR = 4.0  # times the weakest tracked power, for an outside time course to be more than noise
THRESHOLDS = (0.7, 0.99)  # the least cut on the cosines, and the paper's
LEAST_NOISE = 0.01  # of the signal's power, assumed in choosing ζ, so that an outside remains

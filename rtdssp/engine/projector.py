"""The fast half of the live filter: the per-sample kernel's buffers, and how they change between samples.

No other file of the engine knows their layout.
"""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.denoiser import BAND_RATE, band_edges, turned
from rtdssp.engine.health import JUMPED, NOISY, Health, constant
from rtdssp.engine.learner import Update
from rtdssp.kernels import layout as at
from rtdssp.kernels.projection import project

_POWER_TIME = 0.03  # s over which a component's power is followed, so that it fades while its source is off
_FADE_TIME = 0.01  # s over which the step from one filter to the next is hidden
_GATE_TIME = 0.05  # s over which the gate falls again after a spike has passed
_CHECK_TIME = 0.04  # s in each mean of the cleaned samples that is checked for interference
_SILENCE = 0.3  # of its filter's noise: the power at which a component has faded out
_NOISE_CORNER = 30.0  # Hz: below it a time course keeps its filter's noise, which counts as silence too
_ONE_SIDED = 0.95  # share of a channel's errors that have one sign, if it has jumped
_CEILING = 1e12  # times the usual amplitude: a larger number is no measurement
_NO_SINGLES, _NO_DOUBLES = np.empty((0, 0), np.float32), np.empty((0, 0))


class Projector:
    """It needs an update to be installed before it runs."""

    def __init__(self, scale: FloatArray, sfreq: float, learning_rate: float, max_rank: int) -> None:
        n, slots, self.max_rank = len(scale), max_rank + at.GUARD_SLOTS, max_rank
        self._is_on = np.zeros(0, dtype=bool)
        self._states = np.zeros(1, dtype=at.STATE)
        self._state = state = self._states[0]
        self._channels = np.zeros((at.CHANNEL_ROWS, n))
        self._vectors = np.zeros((at.VECTOR_PLANES, slots, n))
        self._components = np.zeros((at.COMPONENT_ROWS, slots))
        self._stage, self._recent = np.empty((at.STAGE_LENGTH, n)), np.zeros((2, at.RECENT_LENGTH, n))
        width = 2 * at.MOST_SPLIT * at.BANDS
        self._lows = np.zeros((at.SPECTRA + 2 * at.MOST_SPLIT, at.BANDS))
        self._bands, self._band_samples = (
            np.zeros(at.FIRST_BAND + width),
            np.zeros((BAND_RATE, at.FIRST_BAND + width)),
        )
        self._weights = np.zeros((at.STAGES, at.MOST_SPLIT, width))
        self._overlaps = np.zeros((at.MOST_SPLIT, at.MOST_SPLIT))
        self._channels[[at.LATEST, at.TOP, at.BOTTOM]] = [[np.nan], [-np.inf], [np.inf]]
        self._channels[at.SCALE] = scale
        self._n_taken = 0  # of the recent samples
        self.centred_since = 0  # the sample count at which the offsets last changed

        def rate(seconds: float) -> float:
            return float(-np.expm1(-1 / (seconds * sfreq)))

        state["power_rate"] = rate(max(_POWER_TIME, tuning.LEAST_INTERVAL / sfreq))
        state["fade_rate"], state["gate_rate"] = 1 - rate(_FADE_TIME), rate(_GATE_TIME)
        self._slow_share = rate(1 / (2 * np.pi * _NOISE_CORNER))  # of white noise, after denoising
        state["band_rates"] = [rate(1 / (2 * np.pi * edge)) for edge in band_edges(sfreq)]
        state["learning_share"], state["band_share"] = learning_rate / sfreq, min(BAND_RATE / sfreq, 1)
        state["check_length"] = state["to_check"] = max(round(_CHECK_TIME * learning_rate), 2)
        state["slight_hits"] = max(_CHECK_TIME * sfreq, at.FAULT_HITS)
        state["check_rate"], state["second"] = _CHECK_TIME / tuning.BACKGROUND_TIME, sfreq
        state["ceiling"], state["restart"] = np.finfo(np.float32).max, 1
        state["usual_energy"] = state["open_gate"] = 1 / TINY  # the guard sleeps until the levels are known

    def run(self, samples: np.ndarray, start: int, teaching: bool) -> tuple[int, int]:
        """Clean ``samples[start:]`` in place. Return the next sample's index and the reason to stop."""
        self._state["teaching"] = teaching
        singles, doubles = (samples, _NO_DOUBLES) if samples.itemsize == 4 else (_NO_SINGLES, samples)
        return project(
            singles, doubles, start, self._states, self._channels, self._vectors, self._components,
            self.model.form.not_brain.factor, self.allowance.only_brain, self._stage, self._recent,
            self._lows, self._bands, self._weights, self._overlaps, self._band_samples,
        )  # fmt: skip

    def continue_from(self, earlier: "Projector", age: int) -> None:
        """Take over the offsets, as if they had been followed for ``age`` samples."""
        if earlier.n_samples:
            rows = [at.CENTRE, at.HELD, at.CENTRED, at.CLEANED]
            self._channels[rows] = earlier._channels[rows]
            self._state["restart"], self.centred_since = earlier._state["restart"], -age

    @property
    def n_samples(self) -> int:
        """The number of samples that have been cleaned."""
        return int(self._state["n_samples"])

    @property
    def n_components(self) -> int:
        """The number of components in ``installed``, the guard's included."""
        return int(self._state["rank"] + self._state["n_guards"])

    @property
    def stage_is_full(self) -> bool:
        return bool(self._state["n_staged"] == len(self._stage))

    def pause_at(self, n_samples: int) -> None:
        self._state["due"] = n_samples

    def begin_interval(self, length: int) -> None:
        learned = round(length * self._state["learning_share"])
        self._state["recent_stride"], self._state["n_summed"] = max(learned // tuning.N_RECENT, 1), 0
        self._channels[at.HITS :] = 0

    def take_staged(self) -> FloatArray:
        """Return the samples that wait to be learned from."""
        staged, self._stage = self._stage[: self._state["n_staged"]], np.empty_like(self._stage)
        self._state["n_staged"] = 0
        return staged

    def take_band_samples(self) -> FloatArray:
        count, self._state["n_band_samples"] = int(self._state["n_band_samples"]), 0
        return self._band_samples[:count, : at.FIRST_BAND + 2 * self._state["n_split"] * at.BANDS].copy()

    def count_new_recent(self) -> int:
        """Return how many of the recent samples have come since the last call."""
        before, self._n_taken = self._n_taken, int(self._state["n_recent"])
        return self._n_taken - before

    def recent(self, count: int = at.RECENT_LENGTH, cleaned: bool = False) -> FloatArray:
        """Return samples from the last intervals, oldest first: of the input, or centred and cleaned."""
        total = int(self._state["n_recent"])
        return self._recent[int(cleaned)].take(np.arange(max(total - count, 0), total), axis=0, mode="wrap")

    def centred_recent(self) -> FloatArray:
        centred = self.recent(tuning.N_RECENT) - self._channels[at.CENTRE]
        return np.where((self._channels[at.WORKING] > 0) & np.isfinite(centred), centred, 0.0)

    def mark_gap(self) -> None:
        self._state["restart"] = 1

    def restart(self) -> None:
        """Take the step to the latest sample into the centre, so that it does not look like a source."""
        channels, removed = self._channels, self.installed()
        step = np.where(
            channels[at.WORKING] > 0, channels[at.LATEST] - channels[at.CENTRE] - channels[at.CENTRED], 0
        )
        rest, state = removed.residual(step), self._state
        size = rest**2 @ channels[at.WEIGHT] / state["usual_energy"] if self.n_samples else np.inf
        channels[at.LATEST], state["restart"] = np.nan, 0
        if size < 2 * at.GATE:  # any two samples may differ this much
            return
        channels[at.CENTRE] += step
        self._recent[0] += step
        # Interference went on during the gap. But if the offsets are new, nothing can tell it from them.
        if size < tuning.NEW_OFFSETS:
            channels[at.HELD] += step - rest
        # The centre now holds the background of two samples, which must not pass for a source.
        self.centred_since, state["open_gate"] = self.n_samples, tuning.LARGEST_STEP * state["open_gate"]

    def move_centre(self, weight: float, hold: bool) -> None:
        """Move the centre ``weight`` of the way to this interval's mean; ``hold`` keeps the output still."""
        channels, weight = self._channels, weight / max(self._state["n_summed"], 1)
        shift, cleaned_shift = weight * channels[at.SUM_CENTRED], weight * channels[at.SUM_CLEANED]
        channels[at.CENTRE] += shift
        channels[at.TRAVEL] += shift
        channels[at.CENTRED] -= shift
        channels[at.CLEANED] -= cleaned_shift
        channels[at.HELD if hold else at.FADE] += shift - cleaned_shift
        self._lows[at.SPECTRA :][: 2 * self._state["n_split"]] -= (self._split_filters() @ shift)[:, None]

    def recentre(self, channel: int, removed: Components) -> None:
        """Give a channel that comes back the offset that it has now."""
        shares = self.centred_recent() @ (removed.patterns[:, channel] @ removed.filters)
        own = self._channels[:, channel]
        shift = np.median(self.recent(len(shares))[:, channel] - shares) - own[at.CENTRE]
        own[at.CENTRE] += shift
        own[[at.TRAVEL, at.CENTRED, at.CLEANED]] += own[at.WORKING] * shift * np.array([1, -1, -1])

    def set_health(self, health: Health) -> None:
        self._channels[at.WORKING], self._channels[at.UNSCALE] = health.working, 1 / self._channels[at.SCALE]
        self._channels[at.UNSCALE, health.dead] = 0

    def not_finite(self, sample: np.ndarray) -> list[int]:
        return np.flatnonzero(~(np.abs(sample * self._channels[at.SCALE]) < self._state["ceiling"])).tolist()

    def take_faults(self) -> dict[int, str]:
        """Return the channels that are stuck, or that the guard has mended too often, and forget both."""
        hits, errors, sizes = self._channels[at.HITS : at.ERROR_SIZES + 1]
        channels = np.flatnonzero(hits >= at.FAULT_HITS).tolist()
        found = {k: JUMPED if abs(errors[k]) > _ONE_SIDED * sizes[k] else NOISY for k in channels}
        hits[channels] = errors[channels] = sizes[channels] = 0
        for channel in np.flatnonzero(self._channels[at.RUN] < 0).tolist():
            found[channel], self._channels[at.RUN, channel] = constant(self._channels[at.LATEST, channel]), 0
        return found

    def guard_patterns(self) -> FloatArray:
        """Return what the guard has caught, each at its peak."""
        slots = slice(self._state["rank"], self._state["rank"] + self._state["n_guards"])
        return self._vectors[at.PATTERN, slots] * np.sqrt(self._components[at.POWER, slots, None])

    def active_patterns(self) -> FloatArray:
        """Return the patterns that were on when they were installed, and the guard's."""
        return np.vstack([self._vectors[at.PATTERN, : len(self._is_on)][self._is_on], self.guard_patterns()])

    def installed(self) -> Components:
        """Return the spatial filter that the last sample met."""
        rank, count = self._state["rank"], self.n_components
        patterns = self._vectors[at.PATTERN, :count].copy()
        filters = self._vectors[at.STRICT, :count] * self._components[at.GAIN, :count, None]
        for slot in range(rank, count):  # each of the guard's reads what the earlier ones have left
            filters[slot] -= filters[slot] @ patterns[:slot].T @ filters[:slot]
        return Components(patterns * (self._channels[at.UNSCALE] != 0), filters)

    def install(self, update: Update) -> None:
        """Make ``update`` the filter, in place of the last one and of the guard's, without a step."""
        state, channels, removed, self.model = self._state, self._channels, update.removed, update.model
        vectors, components = self._vectors[:, : len(removed)], self._components[:, : len(removed)]
        state["rank"], state["n_guards"], state["adaptive"] = len(removed), 0, update.is_adaptive
        vectors[:] = 0
        vectors[: at.KNOWN_OUTSIDE] = removed.patterns, removed.filters, update.to_quiet
        vectors[at.KNOWN_OUTSIDE, : len(update.outside_basis)] = update.outside_basis
        form, noise = update.model.form, removed.filters**2 @ update.model.noise
        channels[at.WEIGHT] = form.weights
        channels[at.OUTSIDE_GAIN] = form.not_brain.diagonal - (update.outside_basis**2).sum(axis=0)
        components[at.SILENCE], components[at.POWER], components[at.GAIN] = (
            (_SILENCE + self._slow_share) * noise,
            self._slow_share * update.power,
            1.0,
        )
        components[at.EVIDENCE] = update.n_samples / state["learning_share"]
        self._is_on = (update.power > tuning.PLAINLY * update.silence) | (
            not update.is_adaptive or not self.n_samples
        )
        sample = channels[at.CENTRED] * channels[at.WORKING]
        courses, excess = removed.filters @ sample, self._install_bands(update, sample)
        courses[: len(excess)] -= excess
        cleaned = channels[at.CENTRED] - courses @ removed.patterns
        # A large step is a source that the guard held, or has missed. Fading that out would only prolong it.
        step = cleaned - channels[at.CLEANED]
        channels[at.FADE] += step / max(step**2 @ form.weights / (at.GATE * state["usual_energy"] + TINY), 1)
        channels[at.CLEANED] = cleaned
        self.allowance = update.allowance
        state["leak_share"], state["largest_source"] = self.allowance.share, update.model.largest_source
        if update.usual:
            state["usual_energy"], state["outside_limit"] = update.usual
            state["open_gate"], state["settled"] = (
                at.GATE * update.usual[0],
                update.model.n_seen >= tuning.SETTLED,
            )
            state["ceiling"] = (
                _CEILING * (np.sqrt(update.usual[0]) + np.abs(channels[at.CENTRE]).max()) + TINY
            )

    def _install_bands(self, update: Update, sample: FloatArray) -> FloatArray:
        """Carry the bands over to the new time courses. Return what they would give back of ``sample``."""
        state, design, bands = self._state, update.design, self._bands[at.FIRST_BAND :]
        count, width = design.weights.shape[1:]
        before, state["n_split"], state["n_band_samples"] = 2 * state["n_split"] * at.BANDS, count, 0
        self._weights[:, :count, :width], self._overlaps[:count, :count] = design.weights, design.overlaps
        self._channels[at.SPECTRUM :][: at.SPECTRA], state["excess_limit"] = (
            design.spectrum_filters,
            design.limits,
        )
        if design.from_previous is None:
            state["bands_are_stale"], state["excess_trust"] = 1, 0.0
            return np.zeros(0)
        bands[:width] = turned(design.from_previous, bands[:before, None])[:, 0]
        above = bands[:width].reshape(-1, at.BANDS).cumsum(axis=1)
        self._lows[at.SPECTRA :][: 2 * count] = (self._split_filters() @ sample)[:, None] - above
        return np.asarray(state["excess_trust"] @ (design.weights @ bands[:width]))

    def _split_filters(self) -> FloatArray:
        return self._vectors[at.STRICT : at.TO_QUIET + 1, : self._state["n_split"]].reshape(
            -1, len(self._recent.T)
        )

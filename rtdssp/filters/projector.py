"""The buffers of the per-sample kernel, and the few ways in which they change between samples."""

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.filters.health import JUMPED, NOISY, Health
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.kernels import projection as k
from rtdssp.kernels.subspace import product, whitener
from rtdssp.methods.background import Background
from rtdssp.methods.components import Components
from rtdssp.methods.verdict import Judge

STAGE_LENGTH = 256
_PROBES = 128
_MEANS = 32
_SIGNAL_BAND = 50.0  # Hz: below this the strict filters rule, above it the quiet ones
_TREND_CORNER = 0.3  # Hz: brain and sensor noise are strongest below it, and blur the patterns
_TOLERATED_LOSS = 0.007
_POWER_TIME = 0.03
_FADE_TIME = 0.01
_GATE_TIME = 0.05
_SMOOTH_TIME = 0.003
_ALERT_TIME = 0.1


class Projector:
    def __init__(
        self, subspace: SignalSubspace, sfreq: float, max_rank: int, trend_time: float | None
    ) -> None:
        """``trend_time`` is the time constant of the mean taken from the covariance; None for the default."""
        scale = subspace.scale
        n, slots = len(scale), max_rank + k.GUARD_SLOTS
        self.max_rank = max_rank
        self._states = np.zeros(1, dtype=k.STATE)
        self.state = state = self._states[0]
        self._channels = np.zeros((k.CHANNEL_ROWS, n))
        self._vectors = np.zeros((k.VECTOR_PLANES, slots, n))
        self._components = np.zeros((k.COMPONENT_ROWS, slots))
        self._outside = subspace.outside
        self._staged = np.zeros((STAGE_LENGTH, n))
        self._probes, self._means = np.zeros((_PROBES, n)), np.zeros((_MEANS, n))
        self._channels[k.SCALE], self._channels[k.UNSCALE] = scale, 1 / scale
        self._channels[k.HEALTHY], self._channels[k.PREVIOUS] = 1.0, np.nan

        def rate(seconds: float) -> float:
            return -np.expm1(-1 / (seconds * sfreq))

        state["trend_rate"] = rate(trend_time or 1 / (2 * np.pi * _TREND_CORNER))
        state["leak_rate"] = rate(1 / (2 * np.pi * _SIGNAL_BAND))
        state["power_rate"] = min(rate(_POWER_TIME), 0.1)
        state["fade_rate"] = 1 - rate(_FADE_TIME)
        state["gate_rate"] = rate(_GATE_TIME)
        state["smooth_rate"] = min(rate(_SMOOTH_TIME), 0.4)
        state["worth"], state["refit"] = _WORTH, _REFIT
        state["alert_length"] = _ALERT_TIME * sfreq
        state["ceiling"], state["watches"] = 1e60, 1e290  # the guard sleeps until the levels are known
        state["restart"], state["probe_stride"], state["mean_length"] = k.FIRST_SAMPLE, 1, 1

    def run(self, samples: np.ndarray, out: np.ndarray, start: int, stop: int) -> tuple[int, int]:
        return k.project(
            samples, out, start, stop, self._states, self._channels, self._vectors, self._components,
            self._outside.metrics, self._outside.shallow_voxels, self._staged, self._probes, self._means,
        )  # fmt: skip

    def take_staged(self) -> FloatArray:
        count, self.state["n_staged"] = self.state["n_staged"], 0
        return self._staged[:count]

    def probes(self, count: int = _PROBES) -> FloatArray:
        """Return the latest subsampled input, oldest first."""
        last = int(self.state["n_probes"])
        return self._probes.take(np.arange(last - min(count, last, _PROBES), last), axis=0, mode="wrap")

    def centred_probes(self, count: int) -> FloatArray:
        centred = self.probes(count) - self._channels[k.CENTRE]
        return np.where((self._channels[k.HEALTHY] > 0) & np.isfinite(centred), centred, 0.0)

    def means(self) -> FloatArray:
        return self._means[: self.state["n_means"]]

    def begin_interval(self, probe_stride: int, mean_length: int) -> None:
        self.state["probe_stride"], self.state["mean_length"] = probe_stride, mean_length
        self.state["n_samples"] = self.state["n_means"] = 0
        self._channels[k.HITS :] = 0

    def move_centre(self, weight: float, hold: bool) -> None:
        """Move the centre ``weight`` of the way to this interval's mean; ``hold`` keeps the output as it is."""
        channels, weight = self._channels, weight / self.state["n_samples"]
        shift = weight * channels[k.SUM_CENTRED]
        channels[k.CENTRE] += shift
        channels[k.TREND] -= shift
        channels[k.CENTRED] -= shift
        channels[k.RESIDUAL] -= weight * channels[k.SUM_RESIDUAL]
        channels[k.HELD if hold else k.FADE] += shift - weight * channels[k.SUM_RESIDUAL]

    def recentre(self, channel: int, probes: FloatArray, known: Components) -> None:
        """Give a channel that comes back the offset that it has now."""
        courses = self.centred_probes(len(probes)) @ known.filters.T
        self._channels[k.CENTRE, channel] = np.mean(probes[:, channel] - courses @ known.patterns[:, channel])
        self._channels[k.TREND, channel] = (
            self._channels[k.TREND] @ known.filters.T @ known.patterns[:, channel]
        )

    def set_health(self, health: Health) -> None:
        self._channels[k.HEALTHY], self._channels[k.TRUSTED] = health.believed, health.healthy
        self._channels[k.UNSCALE] = 1 / self._channels[k.SCALE]
        self._channels[k.UNSCALE, health.dead] = 0

    def not_finite(self, sample: np.ndarray) -> list[int]:
        return np.flatnonzero(~(np.abs(sample * self._channels[k.SCALE]) < self.state["ceiling"])).tolist()

    def culprits(self) -> dict[int, str]:
        """Return the channels that the guard has had to mend too often, and forget that it had to."""
        hits, signs = self._channels[k.HITS], self._channels[k.SIGNS]
        channels = np.flatnonzero(hits >= k.FAULT_HITS).tolist()
        found = {channel: JUMPED if abs(signs[channel]) == hits[channel] else NOISY for channel in channels}
        hits[channels] = signs[channels] = 0
        return found

    def guard_patterns(self) -> FloatArray:
        rank = self.state["rank"]
        return self._vectors[k.PATTERN, rank : rank + self.state["n_guards"]].copy()

    def noise(self) -> FloatArray:
        """Return the variance that sensor noise gives each component's time course."""
        return self._components[k.NOISE, : self.state["rank"]]

    def matrix(self) -> FloatArray:
        """Return the spatial filter that the last sample met, for scaled samples."""
        rank, gains = self.state["rank"], self._components[k.GAIN]
        patterns, filters = self._vectors[k.PATTERN], self._vectors[k.STRICT]
        matrix = np.eye(patterns.shape[1]) - (patterns[:rank].T * gains[:rank]) @ filters[:rank]
        for slot in range(rank, rank + self.state["n_guards"]):
            matrix -= np.outer(patterns[slot], filters[slot] @ matrix)
        dead = self._channels[k.UNSCALE] == 0
        matrix[dead] = np.eye(len(matrix))[dead]
        return matrix

    def install(
        self, known: Components, background: Background, judge: Judge, n_window: int, adaptive: bool
    ) -> BoolArray:
        """Make ``known`` the filter, without a step in the output. Return which components are active."""
        state, channels, rank = self.state, self._channels, len(known)
        vectors, components = self._vectors[:, :rank], self._components[:, :rank]
        state["rank"], state["n_guards"], state["adaptive"] = rank, 0, adaptive
        state["max_guards"] = k.GUARD_SLOTS * adaptive
        quiet = Components.through(known.patterns, background.quiet_precision) if adaptive else known
        vectors[k.PATTERN], vectors[k.STRICT], vectors[k.QUIET] = known.patterns, known.filters, quiet.filters
        vectors[k.KNOWN :] = 0
        for level, metric in enumerate(self._outside.metrics):
            weighted = product(known.patterns, metric)
            root = whitener(weighted @ known.patterns.T)
            vectors[k.KNOWN + level, : len(root)] = root @ weighted
        channels[k.OUTSIDE_GAIN] = self._outside.metrics[0].diagonal() - (vectors[k.KNOWN] ** 2).sum(axis=0)

        recent = self.centred_probes(32)
        courses = recent @ known.filters.T
        components[k.NOISE] = known.filters**2 @ background.noise + 1e-200
        components[k.EVIDENCE], components[k.GAIN] = n_window, 1.0
        components[k.POWER] = (courses[-8:] ** 2).sum(axis=0) / 8 * state["leak_rate"]
        last = channels[k.CENTRED] * channels[k.HEALTHY]
        components[k.LEAK] = (quiet.filters - known.filters) @ last
        # The share of a broad signal that the quiet filters would take, and the variance that it leaks.
        shared = product(quiet.filters - known.filters, background.subspace.gram)
        lost = float(np.vdot(shared, known.patterns)) / len(last)
        state["tolerance"] = _TOLERATED_LOSS / max(lost, _TOLERATED_LOSS)
        leaked = np.einsum("ij,ij->i", shared, quiet.filters - known.filters) * background.signal
        components[k.USUAL_LEAK] = leaked + state["leak_rate"] * components[k.NOISE] / 2
        # The step is judged without the sample's own noise, which the two filters treat differently.
        removed = channels[k.CENTRED] - channels[k.RESIDUAL]
        channels[k.RESIDUAL] = channels[k.CENTRED] - (known.filters @ last) @ known.patterns
        step = removed - (channels[k.CENTRED] - channels[k.RESIDUAL])
        channels[k.FADE] += step
        if len(recent) >= 8 and background.n_seen:
            self._arm_guard(recent - courses @ known.patterns, background, judge)
        return ((courses**2).sum(axis=0) >= 1.5 * len(recent) * components[k.NOISE]) | (not adaptive)

    def _arm_guard(self, residuals: FloatArray, background: Background, judge: Judge) -> None:
        state, residuals = self.state, residuals * self._channels[k.TRUSTED]
        outside = np.einsum("ij,ij->i", product(residuals, self._outside.metrics[0]), residuals)
        outside -= ((residuals @ self._vectors[k.KNOWN, : state["rank"]].T) ** 2).sum(axis=1)
        low, middle, high = np.sort(outside)[np.array([1, 3, 5]) * len(outside) // 6]
        limit = max(1.15 * middle + _SIGMAS * (high - low), 1e-12 * background.rest)
        energy = np.sort(np.einsum("ij,ij->i", residuals, residuals))[len(residuals) // 2]
        # Smoothing lowers the sensor noise in both, but not what drifts, which the probes' mean shows.
        rate = state["smooth_rate"]
        lowered = 1 - min(1.0, background.correlation_time * rate / (2 - rate))
        noise = background.noise * self._channels[k.TRUSTED]
        white = min(0.9 * background.outside_noise[0], 0.95 * middle)
        smooth_limit = limit * (1 - lowered * white / (middle + 1e-300))
        smooth_energy = max(energy - lowered * noise.sum(), 0.1 * energy)
        watches = state["watches"]
        watches[k.USUAL_ENERGY], watches[k.OUTSIDE_LIMIT] = (energy, smooth_energy), (limit, smooth_limit)
        watches[k.GATE] = 1.5 * watches[k.USUAL_ENERGY]
        state["settled"] = (
            background.n_seen >= 64
        )  # sooner, what is not yet learned may pass for a bad channel
        state["narrow_share"] = 1.2 * self._outside.white_leak[1] / self._outside.white_leak[0]
        state["worst_leak"] = self._outside.worst_leak
        state["calibration_leak"] = judge.calibration_leak
        state["least_calibration_leak"] = judge.least_calibration_leak
        state["ceiling"] = (
            1e12 * np.sqrt(energy + background.rest) + 1e3 * np.abs(self._channels[k.CENTRE]).max()
        )


_SIGMAS = 2.2
_WORTH = 4.0
_REFIT = 2.5

"""The paper's estimator, which tracks principal angles. It serves when any of the paper's options is set."""

import numpy as np
from scipy.linalg import eigh

from rtdssp.arrays import FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components, principal_angles, track
from rtdssp.engine.estimate import Estimator, verdict
from rtdssp.engine.model import Evidence, Model
from rtdssp.kernels.covariance import symmetric_product
from rtdssp.methods.options import Options, count_common

# For the settings that are not given
_MOST_COURSES = 40  # μ and ν: twice the paper's
_SUPPORT = 10  # independent samples for each time course, so that chance cosines stay low
_ABOVE_FLOOR = 4.0  # times the weakest tracked power, for an outside time course to be more than noise
_THRESHOLDS = (0.7, 0.99)  # the least cut on the cosines, and the paper's
_NOISE_TO_SIGNAL = (0.01, 0.02)  # assumed in choosing ζ: so that an outside remains, and in an empty room


def estimator_for(options: Options, model: Model) -> "Estimator | PaperEstimator":
    return PaperEstimator(model, options) if options.given else Estimator(model, options.rank)


class PaperEstimator:
    """Tracks the leading inside and outside time courses, and intersects them (eq. 31 to 39)."""

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options, self._rng = model, options, np.random.default_rng(0)
        self._split: tuple[object, int] | None = None
        self.spared = np.zeros((0, len(model.noise)))
        self._filters = [self.spared] * 2
        self.cosines = np.zeros(0)
        self.threshold = options.threshold or 1.0

    def estimate(self, evidence: Evidence) -> Components:
        """Return the interference, and bring the model up to date."""
        options, model, n_samples = self._options, self._model, evidence.n_samples
        self._split_sensor_space()
        covariance = evidence.products / n_samples
        independent = n_samples / model.correlation_time
        supported = max(int(min(independent / _SUPPORT, _MOST_COURSES)), options.rank or 1)
        # With fewer samples than dimensions any two spans intersect, so the first refreshes use fewer.
        n_in, n_out = (
            min(n or supported, max(n_samples // tuning.SAMPLES_EACH, 1))
            for n in (options.n_in, options.n_out)
        )
        inside, _ = self._leading(0, covariance, n_in)
        outside, values = self._leading(1, covariance, n_out)
        if options.n_out is None and len(values):  # the last direction tracked shows the noise floor
            outside = outside[: max(int((values > _ABOVE_FLOOR * values[-1]).sum()), options.rank or 1)]
        self.cosines, common = principal_angles(covariance, inside, outside)
        if options.threshold is None:
            by_chance = (np.sqrt(len(inside)) + np.sqrt(len(outside))) / np.sqrt(independent)
            self.threshold = float(np.clip(3 * by_chance, *_THRESHOLDS))
        common = common.pick(np.arange(count_common(self.cosines, self.threshold, options.rank)))
        model.measure(evidence, common, common)
        if options.threshold is not None or options.rank is not None:
            return common
        # A threshold this low also lets in strong sources, through the little of them that leaks outside.
        interference = verdict(common.patterns, model, n_samples)[0]
        return common.mix(interference if model.n_seen else interference[:0])

    def angles(self, products: FloatArray) -> tuple[FloatArray, float]:
        """Return the cosines of the last estimate, and the least that was removed."""
        return self.cosines, self.threshold

    def start_from(self, patterns: FloatArray) -> None:
        self._filters, self._split = [patterns, patterns], None

    def _split_sensor_space(self) -> None:
        """Keep the projectors onto the inside and the outside (eq. 11) in step with the channels and ζ."""
        model, healthy = self._model, (self._model.subspace, self._model.healthy.tobytes())
        if self._split is None or self._split[0] != healthy:
            strengths, vectors = eigh(model.subspace.gram[np.ix_(model.healthy, model.healthy)])
            self._strengths, self._basis = strengths[::-1], np.zeros((len(strengths), len(model.healthy)))
            self._basis[:, model.healthy] = vectors.T[::-1]
        # Unless it is given, ζ is the smallest whose leak of signal stays well under the noise.
        noise = np.clip(1 / (tuning.PLAINLY * model.activity), *_NOISE_TO_SIGNAL)
        n_signal = self._options.n_signal or int((self._strengths > noise / 3).sum())
        n_signal = int(np.clip(n_signal, 1, max(len(self._basis) - 1, 1)))
        if self._split != (healthy, n_signal):
            self._split = healthy, n_signal
            parts = np.split(self._basis, [n_signal])
            self._projectors = [part.T @ part for part in parts]
            self._sizes = [len(part) for part in parts]
            self._filters = [
                symmetric_product(*pair) for pair in zip(self._filters, self._projectors, strict=True)
            ]

    def _leading(self, side: int, covariance: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
        projector = self._projectors[side]
        wanted = min(count + tuning.SPARE, self._sizes[side])
        filters = self._filters[side][:wanted]
        if len(filters) < wanted:
            fresh = self._rng.standard_normal((wanted - len(filters), len(projector)))
            filters = np.vstack([filters, symmetric_product(fresh, projector)])
        values, tracked = track(
            filters, symmetric_product(filters, covariance), lambda rows: rows @ projector
        )
        self._filters[side] = tracked.filters
        return self._filters[side][:count], values

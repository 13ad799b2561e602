"""The untuned estimate for data that is all at hand, where later samples may inform earlier ones."""

import numpy as np
from scipy.linalg import eigh, null_space
from scipy.ndimage import uniform_filter1d

from rtdssp.arrays import FloatArray
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.kernels.subspace import orthonormal
from rtdssp.methods.adaptive import AdaptiveEstimator
from rtdssp.methods.background import Background
from rtdssp.methods.components import Components
from rtdssp.methods.intersection import Options, PaperEstimator

_ROUNDS = 10
_PROBES = 600
_LONGEST_LAG = 8
_LEAST_LEADING = 20  # the paper's μ
_BURST = 3.0  # interference is a burst if its power, where it is on, is this many times its mean
_PLAIN_LEAK = 30.0  # times the worst source's
_STRETCHES = 40  # power is smoothed over this fraction of the data


def estimate_whole(
    data: FloatArray, subspace: SignalSubspace, options: Options
) -> tuple[Components, FloatArray, FloatArray]:
    """Return the interference in scaled ``data`` (n_times, n_channels), its time courses, and the cosines."""
    mean = data.mean(axis=0)
    samples = data - mean
    background = Background(subspace)
    estimator = (
        PaperEstimator(background, options) if options.given else AdaptiveEstimator(background, options.rank)
    )
    products, nothing = samples.T @ samples, np.zeros((0, len(mean)))
    length = max(1, min(16, len(samples) // 32))
    means = samples[: len(samples) // length * length].reshape(-1, length, len(mean)).mean(axis=1)
    probes, means = (rows[:: max(1, len(rows) // _PROBES)] for rows in (samples, means))
    run = samples[:: min(max(len(samples) // _PROBES, 1), _LONGEST_LAG)][:_PROBES]
    for _ in range(_ROUNDS):
        known = estimator.estimate(products, len(samples), nothing, nothing, run)
        background.observe(probes, means, length, known, estimator.strong, 1.0)

    burst = False
    if len(known) and not options.given:
        # Written in the data's leading time courses (eq. 33), the estimate sheds the noise of the outside.
        leading, n_above = _leading(products / len(samples), len(samples), len(known), background)
        known = _within(leading, known)
        envelope = _smoothed(((_from_rest(samples @ known.filters.T) @ known.patterns) ** 2).sum(axis=1))
        burst = bool(envelope @ envelope > _BURST * envelope.mean() * envelope.sum())
        if burst and options.rank is None:
            known = _within(leading, _by_timing(samples, envelope, known, leading, n_above, background))

    courses = samples @ known.filters.T
    if burst:  # at rest the sources are off, and would only bring the noise of their filters
        known = known.mix(eigh((known.filters * background.noise) @ known.filters.T)[1].T)
        courses = _from_rest(samples @ known.filters.T)
        noise = known.filters**2 @ background.noise
        courses *= np.maximum(1 - 2 * noise / (_smoothed(courses**2) + 1e-300), 0)
    else:  # the mean is the interference's if its patterns explain it, and otherwise the sensors' offsets
        left, outside = known.residual(mean), subspace.outside.metrics[0]
        if left @ outside @ left < 0.1 * (mean @ outside @ mean):
            courses += known.filters @ mean
    return known, courses, estimator.cosines


def _leading(
    covariance: FloatArray, n_samples: int, least: int, background: Background
) -> tuple[Components, int]:
    """Return the principal components, and how many of them stand above the noise."""
    deviation = np.sqrt(background.noise)
    values, vectors = eigh(covariance / np.outer(deviation, deviation))
    values, vectors = values[::-1], vectors.T[::-1]
    independent = n_samples / background.correlation_time
    n_above = int((values > 1.2 * (1 + np.sqrt(len(values) / independent)) ** 2).sum())
    wanted = max(n_above, min(_LEAST_LEADING, int(independent / 8)), least)
    count = min(wanted, int((values > 1e-14 * values[0]).sum()))
    sizes = np.sqrt(values[:count, None])
    return Components(vectors[:count] * sizes * deviation, vectors[:count] / sizes / deviation), n_above


def _within(leading: Components, known: Components) -> Components:
    mixtures = known.filters @ leading.patterns.T
    return leading.mix(orthonormal(mixtures))


def _by_timing(
    samples: FloatArray,
    envelope: FloatArray,
    known: Components,
    leading: Components,
    n_above: int,
    background: Background,
) -> Components:
    """Keep what is plainly outside, and judge the rest by whether it comes and goes with the burst.

    Some mixture of a stimulus artifact's patterns may well look like a source, and a response that travels
    in from beyond the source space looks in part like interference.
    """
    outside = background.subspace.outside
    metric = outside.metrics[0] / outside.worst_leak[0]
    leaks, mixtures = eigh(known.patterns @ metric @ known.patterns.T, known.patterns @ known.patterns.T)
    plain = known.mix(np.linalg.qr(mixtures[:, leaks > _PLAIN_LEAK])[0].T)
    others = leading.mix(
        null_space(plain.filters @ leading.patterns.T).T if len(plain) else np.eye(len(leading))
    )
    energies, turns = np.linalg.eigh(others.patterns @ others.patterns.T)
    above = energies > 1.5 * (leading.patterns[n_above:] ** 2).sum(axis=1).max(initial=0.0)
    others, energies = others.mix(turns.T[above]), energies[above]
    leaks = ((others.patterns @ metric) * others.patterns).sum(axis=1) / energies
    together = envelope @ (samples @ others.filters.T) ** 2 * envelope.mean() / (envelope @ envelope)
    large = energies > 0.015 * envelope.mean()
    added = ((together > np.where(large, 0.25, 0.5)) & (leaks > 0.25)) | (large & (leaks > 3))
    if not added.any():
        return plain
    # A response that is still under the noise needs less protection than the noise of giving it.
    is_clear = energies[~added].sum() > background.noise.sum()
    precision = background.precision if is_clear else background.quiet_precision
    return Components.through(plain.join(others.pick(np.flatnonzero(added))).patterns, precision)


def _from_rest(courses: FloatArray) -> FloatArray:
    return courses - np.median(courses, axis=0)


def _smoothed(power: FloatArray) -> FloatArray:
    return np.maximum(uniform_filter1d(power, max(1, len(power) // _STRETCHES), axis=0), 0)

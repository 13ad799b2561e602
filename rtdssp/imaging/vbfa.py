"""A noise covariance from a short baseline, by variational Bayesian factor analysis."""

import numpy as np

from rtdssp.arrays import FloatArray

_MOST_FACTORS = 40
_SAMPLES_PER_FACTOR = 4
_ROUNDS = 30
_LEAST_NOISE = 1e-8  # of the mean variance, so that a flat channel leaves the result invertible


def vbfa_covariance(baseline: FloatArray) -> FloatArray:
    """Return the covariance of ``baseline`` (n_channels, n_times) as shared factors plus channel noise.

    The model is ``y = A u + e`` with unit factors ``u`` and a noise variance for each channel. Each column of
    ``A`` has a Gaussian prior whose precision is learned, which switches off the factors that are not needed.
    Unlike the sample covariance, the result has full rank however few samples there are.
    """
    n_channels, n_times = baseline.shape
    centred = baseline - baseline.mean(axis=1, keepdims=True)
    unit = np.mean(centred**2)
    scatter = centred @ centred.T / unit
    n_factors = max(min(_MOST_FACTORS, n_channels // 2, n_times // _SAMPLES_PER_FACTOR), 1)
    powers, axes = np.linalg.eigh(scatter / n_times)
    mixing = axes[:, -n_factors:] * np.sqrt(np.maximum(powers[-n_factors:], _LEAST_NOISE))
    noise = np.full(n_channels, max(powers[: max(n_channels - n_factors, 1)].mean(), _LEAST_NOISE))
    spread = np.zeros((n_factors, n_factors))  # the posterior covariance of a row of A, over its noise
    for _ in range(_ROUNDS):
        weighted = mixing / noise[:, None]
        information = mixing.T @ weighted + n_channels * spread
        relevance = n_channels / information.diagonal()
        uncertainty = np.linalg.inv(information + np.eye(n_factors))
        to_factors = weighted @ uncertainty
        cross = scatter @ to_factors
        factor_scatter = to_factors.T @ cross + n_times * uncertainty
        spread = np.linalg.inv(factor_scatter + np.diag(relevance))
        mixing = cross @ spread
        noise = np.maximum((scatter.diagonal() - (mixing * cross).sum(axis=1)) / n_times, _LEAST_NOISE)
    shared = mixing @ factor_scatter @ mixing.T / n_times
    return unit * (shared + np.diag(noise * (1 + np.trace(factor_scatter @ spread) / n_times)))

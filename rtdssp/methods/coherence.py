"""Interference that looks like signal, found by its keeping time with interference that does not.

Several sources outside the head can add up to a field that the source space explains. Such a mixture is
uncorrelated with the other mixtures at the same instant, but their earlier and later samples predict it.
They do not predict a brain.
"""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.subspace import jacobi_svd, whitener

LEAST_PROBES = 48
_LAGS = 2
# The courses have unit variance. This keeps the fit from digging out a brain's faint trace in them.
_RIDGE = 0.03
_SILENCE = 0.1
_UNEXPLAINED = 0.4


def followers(candidates: FloatArray, leaders: FloatArray, earlier: FloatArray) -> FloatArray:
    """Return the mixtures of ``candidates`` (n_times, n_courses) that ``leaders`` predict, as rows.

    ``earlier`` holds the last answer, which stands while those mixtures are silent.
    """
    count = len(leaders) - 2 * _LAGS
    lagged = np.hstack([leaders[lag : lag + count] for lag in range(2 * _LAGS + 1)])
    both = np.hstack([candidates[_LAGS:-_LAGS], lagged])
    n = candidates.shape[1]
    silence, doubt = _SILENCE * np.eye(n), _SILENCE * (np.eye(n) - earlier.T @ earlier)
    missed, total = _prediction(both, n)
    root = whitener(total + silence)
    turns, shares, _ = jacobi_svd(root @ (missed + doubt) @ root.T)
    mixtures = turns[shares < _UNEXPLAINED] @ root
    if not len(mixtures):
        return mixtures
    # Slow courses match by chance over a few seconds. Their steps do not.
    mixtures /= np.linalg.norm(mixtures, axis=1, keepdims=True)
    missed, total = _prediction(np.diff(both, axis=0), n)
    excess = mixtures @ (missed + doubt - _UNEXPLAINED * (total + silence)) * mixtures
    return mixtures[excess.sum(axis=1) < 0]


def _prediction(columns: FloatArray, n: int) -> tuple[FloatArray, FloatArray]:
    """Predict the first ``n`` columns from the rest, each half of the rows by a fit to the other half.

    Returns the covariance of the errors, and that of the columns themselves.
    """
    halves = [half - half.mean(axis=0) for half in np.array_split(columns, 2)]
    first, second = (half.T @ half / len(half) for half in halves)
    missed, ridge = np.zeros((n, n)), _RIDGE * np.eye(len(first) - n)
    for taught, tested in ((first, second), (second, first)):
        root = whitener(taught[n:, n:] + ridge)
        error = np.hstack([np.eye(n), -taught[:n, n:] @ root.T @ root])
        missed += error @ tested @ error.T / 2
    return missed, (first + second)[:n, :n] / 2

"""Interference that looks like signal, found by its keeping time with interference that does not.

Several sources outside the head can add up to a field that the source space explains. Such a mixture is
uncorrelated with the other mixtures at the same instant, but their earlier and later samples predict it.
They do not predict a brain.
"""

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.kernels.subspace import whitener

LEAST_PROBES = 48
_LAGS = 2
# The courses have unit variance. This keeps the fit from digging out a brain's faint trace in them.
_RIDGE = 0.03
_SILENCE = 0.1
_UNEXPLAINED = 0.4


def followers(candidates: FloatArray, leaders: FloatArray, earlier: BoolArray) -> BoolArray:
    """Tell which of ``candidates`` (n_times, n_courses) the ``leaders`` predict.

    ``earlier`` is the last answer, which stands while a course is silent. Candidates are not mixed: any
    share of one that happens to be silent would pass with the rest, and be removed with it.
    """
    count = len(leaders) - 2 * _LAGS
    lagged = np.hstack([leaders[lag : lag + count] for lag in range(2 * _LAGS + 1)])
    own = candidates[_LAGS:-_LAGS]
    follows = np.ones(len(earlier), dtype=bool)
    # Slow courses match by chance over a few seconds. Their steps do not.
    for targets, sources in ((own, lagged), (np.diff(own, axis=0), np.diff(lagged, axis=0))):
        missed, total = _prediction(targets, sources)
        follows &= missed + _SILENCE * ~earlier < _UNEXPLAINED * (total + _SILENCE)
        if not follows.any():
            break
    return follows


def _prediction(targets: FloatArray, sources: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Predict each half by a fit to the other half. Return the errors' and the targets' variances."""
    first, second = (
        [half - half.mean(axis=0) for half in pair]
        for pair in zip(np.array_split(targets, 2), np.array_split(sources, 2), strict=True)
    )
    missed = total = np.zeros(targets.shape[1])
    for (taught, by), (tested, given) in ((first, second), (second, first)):
        root = whitener(by.T @ by + _RIDGE * len(by) * np.eye(by.shape[1]))
        missed = missed + ((tested - given @ (root.T @ root @ by.T @ taught)) ** 2).sum(axis=0)
        total = total + (tested**2).sum(axis=0)
    return missed / len(targets), total / len(targets)

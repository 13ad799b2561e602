"""Interference that looks like signal, found because the other interference predicts its time course.

Several sources outside the head can add up to a field that the source space explains, and a moving magnet has
weak components that are products of its strong ones. So the predictors are the largest interference
components a little earlier and later, and their products.
"""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.background import Background
from rtdssp.engine.components import Components
from rtdssp.kernels.subspace import jacobi_svd, orthonormal, whitener


def predicted_among(
    passed: Components, failed: Components, means: FloatArray, background: Background
) -> FloatArray:
    """Return orthonormal mixtures of what has ``passed`` the verdict that are predicted by what has not."""
    nothing = np.zeros((0, len(passed)))
    if not (len(passed) and len(failed)) or len(means) < tuning.SETTLED:
        return nothing
    turns, amplitudes, _ = jacobi_svd(failed.patterns * background.subspace.healthy)
    # A weak component's filter passes some of any large source, and would predict it from that.
    n_large = min(int((amplitudes**2 > background.energy).sum()), tuning.N_PREDICTORS)
    if not n_large:
        return nothing
    courses = means @ np.vstack([turns[:n_large] @ failed.filters, passed.filters]).T
    return predicted_mixtures(courses[:, n_large:], courses[:, :n_large])


def predicted_mixtures(courses: FloatArray, interference: FloatArray) -> FloatArray:
    """Return orthonormal mixtures of ``courses`` (n_times, n_courses) that ``interference`` predicts."""
    interference = interference - interference.mean(axis=0)
    lags = [lag for lag in tuning.LAGS if lag * tuning.LAGS[-1] < len(courses)]
    count, reach = len(courses) - 2 * lags[-1], lags[-1]
    lagged, now = (
        [interference[reach + lag :][:count] for lag in (0, *lags, *np.negative(lags))],
        interference[reach:-reach],
    )
    predictors, targets = np.hstack([*lagged, now * now[:, :1], now[:, 1:2] ** 2]), courses[reach:-reach]
    missed, total = _prediction_errors(predictors, targets, tuning.RIDGE)
    # Find the best predicted mixtures. One with almost no variance must not count as predicted.
    root = whitener(total)
    turns, left, _ = jacobi_svd(root @ (missed + tuning.SILENT * count * np.eye(len(total))) @ root.T)
    mixtures = turns[left < 1 - tuning.PREDICTED] @ root
    if not len(mixtures):
        return mixtures
    # Slow courses match by chance over a few seconds. Their steps do not.
    step = tuning.LAGS[1]
    by, steps = (x[step:] - x[:-step] for x in (predictors, targets @ mixtures.T))
    missed, total = _prediction_errors(by / (by.std(axis=0) + TINY), steps, tuning.STEP_RIDGE)
    is_predicted = missed.diagonal() < (1 - tuning.PREDICTED / 3) * total.diagonal()
    # A spike may match anything by chance. Unlike an onset, it is brief and over.
    powers = steps**2
    is_spike = powers.max(axis=0) > tuning.BRIEF * np.maximum(
        powers.mean(axis=0), powers[-reach:].mean(axis=0)
    )
    return orthonormal(mixtures[is_predicted & ~is_spike])


def _prediction_errors(
    predictors: FloatArray, targets: FloatArray, ridge: float
) -> tuple[FloatArray, FloatArray]:
    """Predict each part by a fit to the other parts. Return the errors' and the targets' sums of products."""
    count, rows = predictors.shape[1], np.hstack([predictors, targets])
    # The parts take turns, so that each holds some of a source that has just come on.
    run = min(tuning.LAGS[-1], len(rows) // tuning.FOLDS)
    rows = rows[len(rows) % (run * tuning.FOLDS) :]
    parts = (rows - rows.mean(axis=0)).reshape(-1, tuning.FOLDS, run, rows.shape[1]).swapaxes(0, 1)
    parts = parts.reshape(tuning.FOLDS, -1, rows.shape[1])
    products = parts.swapaxes(1, 2) @ parts
    others = products.sum(axis=0) - products
    weights = np.linalg.solve(
        others[:, :count, :count] + ridge * len(targets) * np.eye(count), others[:, :count, count:]
    )
    errors = (parts[..., count:] - parts[..., :count] @ weights).reshape(-1, targets.shape[1])
    return errors.T @ errors, products.sum(axis=0)[count:, count:].copy()

"""Dual signal subspace projection of a whole array (Sekihara 2016)."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh, svd

from rtdssp.arrays import FloatArray, as_leadfield, as_matrix
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.courses import burst_envelope, from_rest, gated
from rtdssp.engine.findings import Findings, Kept
from rtdssp.engine.form import warn_of_margin
from rtdssp.engine.health import Screened
from rtdssp.engine.model import even_form
from rtdssp.engine.whole import WholeEstimate
from rtdssp.errors import UserError
from rtdssp.geometry.model import with_sensors
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import Options, count_common
from rtdssp.methods.result import Result


def dssp(
    data: ArrayLike,
    leadfield: ArrayLike | None = None,
    n_signal: int | None = None,
    n_in: int | None = None,
    n_out: int | None = None,
    threshold: float | None = None,
    rank: int | None = None,
    *,
    sensors: Any = None,
) -> Result:
    """Remove the time courses that are common to the inside and the outside of the signal subspace.

    With ``n_signal``, ``n_in``, ``n_out`` and ``threshold`` given, the result is exactly the paper's eq. 40,
    with no centring or scaling. Whatever is left out is chosen from the data.

    Parameters
    ----------
    data : array, shape (n_channels, n_times)
        In any unit, if its channels stand in the same ratio to each other as the lead field's.
    leadfield : array, shape (n_channels, 3 * n_voxels)
        The fields of the source space, as from :func:`rtdssp.make_leadfield`.
    n_signal : int, optional
        ζ, the dimension of the pseudo signal subspace.
    n_in, n_out : int, optional
        μ and ν, the numbers of time courses taken from inside and outside it.
    threshold : float, optional
        The least cosine that counts as common.
    rank : int, optional
        r, the number of components to remove. It overrides ``threshold``.
    sensors : str, Path or mne.Info, optional
        Where the channels are, which tells what interference looks like. A lead field from
        :func:`rtdssp.make_leadfield` knows that already. With neither, more interference is left.

    Returns
    -------
    result : Result
    """
    data = as_matrix(data, "data")
    if leadfield is None:
        raise UserError("dssp needs the array's lead field, as from rtdssp.make_leadfield(info).")
    options = Options(n_signal, n_in, n_out, threshold, rank)
    subspace = SignalSubspace(with_sensors(as_leadfield(leadfield, len(data)), sensors))
    result, findings = cleaned_whole(data, subspace, options)
    for warning in filter(None, (findings.kept.warning, findings.warning_of_left)):
        warnings.warn(warning, stacklevel=2)
    return result


def cleaned_whole(
    data: FloatArray,
    subspace: SignalSubspace,
    options: Options,
    n_averaged: int = 1,
    sfreq: float | None = None,
) -> tuple[Result, Findings]:
    """Return what ``dssp`` does to a mean of ``n_averaged`` trials, and what the user is shown."""
    samples = np.array(data.T, order="C")
    removed, courses, cosines, findings = interference_in(samples, subspace, options, n_averaged, sfreq)
    cleaned = np.matmul(removed.patterns.T, courses.T, out=samples.reshape(data.shape))
    np.subtract(data, cleaned, out=cleaned)
    return Result(
        cleaned, cosines, len(removed), removed.matrix(), findings.kept.median, findings.left
    ), findings


def interference_in(
    samples: FloatArray, subspace: SignalSubspace, options: Options, n_averaged: int, sfreq: float | None
) -> tuple[Components, FloatArray, FloatArray, Findings]:
    """Return the components, their time courses (n_times, rank), the cosines, and what the user is shown.

    The ``samples`` (n_times, n_channels) are overwritten.
    """
    n_times, n_channels = samples.shape
    options.check(n_channels)
    if options.n_signal is None:
        warn_of_margin(even_form(subspace))
    if None not in (options.n_signal, options.n_in, options.n_out, options.threshold):
        removed, courses, cosines = _as_in_the_paper(samples.T, subspace, options)
        kept = Kept.by(removed.rescaled(subspace.scale), subspace)
        return removed, courses, cosines, Findings(removed.patterns.T, (), kept, np.nan)
    samples *= subspace.scale
    screened = Screened(samples, (), frozenset())
    samples, whole = screened.samples, screened.rows(screened.is_whole)
    if screened.healthy.sum() < 2 or not whole.any():
        nothing = Components.none(n_channels)
        findings = Findings(nothing.patterns.T, (), Kept.by(nothing, subspace))
        return nothing, np.zeros((n_times, 0)), np.zeros(0), findings
    estimate = WholeEstimate(whole, subspace, options, screened.healthy, n_averaged)
    estimate.completed(samples, screened.is_missing)
    removed, model, duties = estimate.removed, estimate.model, np.ones(len(estimate.removed))
    if is_burst := not options.given and burst_envelope(removed, samples) is not None:
        removed, gains = gated(removed, samples, model)
        estimate.removed = removed
        courses = from_rest(samples @ removed.filters.T) * gains
        # Beside an active brain, the cost counts in full, however brief the interference.
        duties = gains.mean(axis=0) if model.activity < 1 else duties
    else:
        # The mean is the interference's if its patterns explain it, and otherwise the sensors' offsets.
        mean = screened.means[0]
        left, before = model.form.not_brain.energies(np.array([removed.residual(mean), mean]))
        courses = samples @ removed.filters.T + (removed.filters @ mean) * (
            tuning.LARGEST_STEP * left < before
        )
    findings = estimate.findings(screened.rows(screened.teaches), courses[screened.teaches], duties)
    # Around a stimulus artifact there is no ongoing activity for it to match, and the response comes later.
    is_at_rest = is_burst and model.activity < 1
    if not (options.given or is_at_rest) and (count := estimate.doubtful(whole, sfreq).sum()):
        findings = replace(
            findings, kept=replace(findings.kept, doubt=f"in {count} of the {n_times} samples")
        )
    removed, courses = screened.at_all_times(removed, courses, model)
    cosines = estimate.estimator.angles(estimate.products)[0]
    return removed.rescaled(1 / subspace.scale), courses * screened.is_kept[:, None], cosines, findings


def _as_in_the_paper(
    data: FloatArray, subspace: SignalSubspace, options: Options
) -> tuple[Components, FloatArray, FloatArray]:
    """Return the components of eq. 40, their time courses (n_times, rank), and the cosines."""
    assert options.n_in is not None and options.n_out is not None and options.threshold is not None
    basis = eigh(subspace.gram / np.outer(subspace.scale, subspace.scale))[1].T[::-1]
    inside, filters = _time_courses(data, basis[: options.n_signal], options.n_in)
    outside, _ = _time_courses(data, basis[options.n_signal :], options.n_out)
    turns, cosines, _ = np.linalg.svd(inside @ outside.T, full_matrices=False)
    common = turns.T[: count_common(cosines, options.threshold, options.rank)] * np.sqrt(data.shape[1])
    courses = (common @ inside).T
    return Components(courses.T @ data.T / len(courses), common @ filters), courses, np.minimum(cosines, 1.0)


def _time_courses(data: FloatArray, basis: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Return the leading right singular vectors of the data within ``basis``, and their spatial filters."""
    right, values, left = (part.T for part in svd((basis @ data).T, full_matrices=False))  # tall is faster
    count = min(count, int((values > len(data) * np.finfo(float).eps * np.linalg.norm(data)).sum()))
    return right[:count], (left[:, :count] / values[:count]).T @ basis

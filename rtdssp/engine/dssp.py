"""Dual signal subspace projection of a whole array (Sekihara 2016)."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh, svd

from rtdssp.arrays import FloatArray, as_leadfield, as_matrix
from rtdssp.engine import burst, tuning
from rtdssp.engine.components import Components
from rtdssp.engine.findings import Findings
from rtdssp.engine.safeguard import Kept
from rtdssp.engine.whole import WholeEstimate
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import Options, count_common
from rtdssp.methods.result import Result


def dssp(
    data: ArrayLike,
    leadfield: ArrayLike,
    n_signal: int | None = None,
    n_in: int | None = None,
    n_out: int | None = None,
    threshold: float | None = None,
    rank: int | None = None,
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

    Returns
    -------
    result : Result
    """
    data = as_matrix(data, "data")
    options = Options(n_signal, n_in, n_out, threshold, rank)
    result, findings = cleaned_whole(data, SignalSubspace(as_leadfield(leadfield, len(data))), options)
    if findings.kept.warning:
        warnings.warn(findings.kept.warning, stacklevel=2)
    return result


def cleaned_whole(
    data: FloatArray,
    subspace: SignalSubspace,
    options: Options,
    n_averaged: int = 1,
    sfreq: float | None = None,
) -> tuple[Result, Findings]:
    """Return what ``dssp`` does to a mean of ``n_averaged`` trials, and what the user is shown."""
    options.check(len(data))
    if options.n_signal is None:
        subspace.warn_if_crowded()
    if None not in (options.n_signal, options.n_in, options.n_out, options.threshold):
        removed, courses, cosines = _as_in_the_paper(data, subspace, options)
        findings = Findings(removed.patterns.T, (), Kept.by(removed.rescaled(subspace.scale), subspace))
    elif np.ptp(data, axis=1).any():
        removed, courses, cosines, findings = _from_the_data(data, subspace, options, n_averaged, sfreq)
    else:
        removed, courses, cosines = Components.none(len(data)), data[:0].T, np.zeros(0)
        findings = Findings(removed.patterns.T, (), Kept.by(removed, subspace))
    cleaned = data - removed.patterns.T @ courses.T
    return Result(cleaned, cosines, len(removed), removed.matrix(), findings.kept.median), findings


def _from_the_data(
    data: FloatArray, subspace: SignalSubspace, options: Options, n_averaged: int, sfreq: float | None
) -> tuple[Components, FloatArray, FloatArray, Findings]:
    samples = np.ascontiguousarray(data.T * subspace.scale)
    mean = samples.mean(axis=0)
    samples -= mean
    mean_length = int(np.clip(len(samples) // tuning.LEAST_MEANS, 1, tuning.MEAN_LENGTH))
    estimate = WholeEstimate(samples, subspace, options, mean_length, n_averaged)
    removed, background, envelope = estimate.removed, estimate.background, None
    is_at_rest = False
    if len(removed) and not options.given:
        envelope = burst.burst_envelope(samples, removed)
        is_at_rest = envelope is not None and burst.comes_to_rest(samples, background)
        if envelope is not None and is_at_rest and options.rank is None:
            removed = burst.artifact_in(samples, envelope, estimate)
        removed = estimate.refitted(removed, samples)
    if envelope is not None:
        removed, gains = burst.gated(samples, removed, background, is_at_rest)
        # Beside an active brain, the cost counts in full, however brief the interference.
        removed, findings = estimate.guarded(removed, gains.mean(axis=0) if is_at_rest else 1.0)
        if len(removed) < gains.shape[1]:
            removed, gains = burst.gated(samples, removed, background, is_at_rest)
        courses = burst.from_rest(samples @ removed.filters.T) * gains
    else:
        removed, findings = estimate.guarded(removed)
        courses = samples @ removed.filters.T
        # The mean is the interference's if its patterns explain it, and otherwise the sensors' offsets.
        left, whole = subspace.outside.gram(np.array([removed.residual(mean), mean])).diagonal()
        courses += (removed.filters @ mean) * (tuning.LARGEST_STEP * left < whole)
    # Around a stimulus artifact there is no ongoing activity for it to match, and the response comes later.
    if not (options.given or is_at_rest) and (count := estimate.doubtful(removed, samples, sfreq).sum()):
        kept = replace(findings.kept, doubt=f"in {count} of the {len(samples)} samples")
        findings = replace(findings, kept=kept)
    return removed.rescaled(1 / subspace.scale), courses, estimate.angles()[0], findings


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

"""Champagne, the sparse Bayesian reconstruction that Cai 2019 localises spikes with."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh, inv

from rtdssp.arrays import FloatArray, as_matrix
from rtdssp.errors import UserError
from rtdssp.imaging.mne_objects import Inputs
from rtdssp.imaging.problem import Problem, reachable, transformed

LEAST_BASELINE = 50
_MOST_ROUNDS = 100
_TOLERANCE = 1e-2
_NEGLIGIBLE = 1e-4  # a direction that the whitened sources reach this weakly holds only noise
_PRUNE = 1e-3  # of the strongest voxel's power at the sensors

# Of the factor analysis
_MOST_FACTORS = 40
_SAMPLES_PER_FACTOR = 4
_FACTOR_ROUNDS = 30
_LEAST_NOISE = 1e-8  # of the mean variance, so that a flat channel leaves the result invertible


def champagne(data: Any, leadfield: Any, baseline: Any, *, matrix: ArrayLike | None = None) -> Any:
    """Explain what ``data`` holds beyond the background of ``baseline`` with as few voxels as possible.

    The noise covariance comes from ``baseline``, by variational Bayesian factor analysis. A short baseline
    shows only some of the brain's patterns, so a diffuse term from the lead field is added, at the level
    that best predicts the baseline's last third from the rest.

    Parameters
    ----------
    data : array, shape (n_channels, n_times), or mne.Evoked, mne.Epochs or mne.io.Raw
        The event, such as 300 ms about a spike. The baseline's channel means are taken off it.
    leadfield : array, shape (n_channels, 3 * n_voxels), or mne.Forward
        As it was before cleaning, in the data's unit per A·m.
    baseline : array, shape (n_channels, n_baseline), or an MNE object like ``data``
        At least 50 samples without the event, cleaned like ``data``. Cai 2019 takes the second before it.
    matrix : array, shape (n_channels, n_channels), optional
        The spatial filter that cleaned both: ``Result.matrix`` or ``StreamingDSSP.matrix``.

    Returns
    -------
    sources : array, shape (n_voxels, 3, n_times)
        Moments, in A·m for data and a lead field in SI units. Most voxels are exactly zero.
        With an ``mne.Forward`` it is a vector source estimate, and for epochs a list with one for each.
    """
    inputs = Inputs(data, leadfield, matrix)
    problem = Problem.of(inputs.data, inputs.leadfield, inputs.matrix)
    quiet = _as_baseline(inputs.samples(baseline, "baseline"), len(problem.data)) * problem.scale
    powers, axes = np.linalg.eigh(_noise_covariance(quiet, problem))
    whitener = axes / np.sqrt(powers)
    fields = transformed(problem.fields, whitener)
    basis = reachable(fields, _NEGLIGIBLE)
    fields = transformed(fields, basis)
    samples = (whitener @ basis).T @ (problem.data - quiet.mean(axis=1, keepdims=True))

    sources = np.zeros((len(fields), 3, samples.shape[1]))
    if samples.any():
        active, variances = _learn_variances(fields, samples)
        steered = _steered(fields[active], variances)
        moments = transformed(steered, samples) * (variances / problem.norms[active])[:, None, None]
        sources[active] = problem.orientations[active] @ moments
    return inputs.result(sources)


def _noise_covariance(baseline: FloatArray, problem: Problem) -> FloatArray:
    """Return VBFA's covariance, plus what the baseline was too short to show.

    Brain rhythms are slow, so a second holds few independent samples and misses many of their patterns,
    which would then become sources. They are modelled as equal activity in every voxel. Its level, and a
    factor on VBFA's part, are those that best predict the baseline's last third from the rest.
    """
    known, new = np.hsplit(baseline, [2 * baseline.shape[1] // 3])
    if not np.ptp(known, axis=1).any():
        return vbfa_covariance(baseline)
    sizes = np.where(np.isfinite(problem.norms), problem.norms, 0)
    rows = (problem.fields * sizes[:, None, None]).reshape(-1, len(baseline))
    gram = rows.T @ rows
    strengths, filters = eigh(gram, vbfa_covariance(known))
    seen = np.mean((filters.T @ (new - known.mean(axis=1, keepdims=True))) ** 2, axis=1)
    levels = np.geomspace(1e-2, 1e6, 50) / strengths[-1]
    shapes = 1 + np.outer(levels, np.maximum(strengths, 0))
    factors = np.maximum((seen / shapes).mean(axis=1), 1)
    models = factors[:, None] * shapes
    best = (np.log(models) + seen / models).sum(axis=1).argmin()
    return factors[best] * (vbfa_covariance(baseline) + levels[best] * gram)


def _learn_variances(fields: FloatArray, samples: FloatArray) -> tuple[np.ndarray, FloatArray]:
    """Return the voxels that survive and their variances, which maximise the evidence of whitened samples."""
    root = np.linalg.qr(samples.T).R.T / np.sqrt(samples.shape[1])  # of the samples' covariance
    strengths = np.einsum("voc,voc->v", fields, fields)
    active = np.flatnonzero(strengths)
    variances = np.full(len(active), np.sum(root**2) / strengths.sum())
    for _ in range(_MOST_ROUNDS):
        own = fields[active]
        steered = _steered(own, variances)
        seen = transformed(steered, root)
        # MacKay's update: the power that a voxel's filter passes, over what the model expects it to.
        growth = np.einsum("vot,vot->v", seen, seen) / np.einsum("voc,voc->v", steered, own)
        power = variances * growth * strengths[active]
        change = np.abs(power - variances * strengths[active]).sum()
        keep = power >= _PRUNE * power.max()
        active, variances = active[keep], (variances * growth)[keep]
        if change < _TOLERANCE * max(power.sum(), 1.0):
            break
    return active, variances


def _steered(fields: FloatArray, variances: FloatArray) -> FloatArray:
    """Return each voxel's Lᵀ Σ⁻¹, where Σ is the model's covariance of whitened data."""
    weighted = (fields * np.sqrt(variances)[:, None, None]).reshape(-1, fields.shape[-1])
    return transformed(fields, inv(weighted.T @ weighted + np.eye(fields.shape[-1])))


def _as_baseline(values: ArrayLike, n_channels: int) -> FloatArray:
    baseline = as_matrix(values, "baseline", n_channels=n_channels)
    if baseline.shape[1] < LEAST_BASELINE:
        raise UserError(
            f"a baseline of {baseline.shape[1]} samples is too short for a noise estimate, which needs "
            f"{LEAST_BASELINE}. Pass about a second from before the event."
        )
    if not np.ptp(baseline, axis=1).any():
        raise UserError("the baseline is constant, so it shows no noise. Pass recorded samples.")
    return baseline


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
    for _ in range(_FACTOR_ROUNDS):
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

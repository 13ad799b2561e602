"""What the page shows of a stimulus-locked average."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray, IntArray
from rtdssp.errors import UserError
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Evoked

if TYPE_CHECKING:
    from rtdssp.averaging.averager import Average

_REG = 1e-3  # suits the noise of real averages
_CLEAR = 2.5  # times the noise's amplitude. Brain noise has few degrees of freedom, and seldom gets there.
_ABOVE_BASELINE = 1.2  # times the greatest amplitude before the stimulus


def waveforms(average: Evoked, layout: Layout, good: BoolArray) -> dict[str, object]:
    main, factors = layout.main, layout.factors[layout.main, None]
    ratios, stands_out = above_noise(average, main[good[main]])
    return {
        "times": average.times,
        "raw": average.raw[main] * factors,
        "cleaned": average.cleaned[main] * factors,
        "snr": np.reshape(average.snr_history, (-1, 2)).T,
        "ratios": ratios,
        "stands_out": stands_out,
    }


def above_noise(average: "Evoked | Average", rows: IntArray) -> tuple[FloatArray, BoolArray]:
    """Return the cleaned field's RMS over that of the noise at each latency, and where that is a response.

    The noise is what the SNR implies, or what there is before the stimulus if that is more.
    """
    power = (np.nan_to_num(average.cleaned[rows], posinf=0, neginf=0) ** 2).sum(axis=0)
    after = average.times >= 0
    before = power[~after] if (~after).any() else np.zeros(1)
    noise = max(power[after].mean() / (1 + average.snr**2) if after.any() else 0.0, before.mean())
    ratios = np.sqrt(power / noise) if noise else np.zeros_like(power)
    repeats = average.snr > 0  # one trial, or trials with nothing in common, show no response
    return ratios, repeats & after & (ratios >= _CLEAR) & (power > _ABOVE_BASELINE**2 * before.max())


@lru_cache(maxsize=2)
def removal_from(average: Evoked, layout: Layout) -> FloatArray:
    """Return the principal patterns of what cleaning took from the average, of any size."""
    factors = layout.factors[:, None]
    removed = np.nan_to_num(average.raw - average.cleaned, posinf=0, neginf=0) * factors
    patterns = np.linalg.svd(removed, full_matrices=False)[0][:, : average.rank]
    # The sign is arbitrary, and would otherwise flip from one trial to the next.
    return (
        patterns * np.sign(patterns[np.abs(patterns).argmax(axis=0), np.arange(patterns.shape[1])]) / factors
    )


def at_their_peaks(patterns: FloatArray, average: Evoked, layout: Layout) -> FloatArray:
    """Return each pattern at the size that it has at its peak in what was removed."""
    factors = layout.factors[:, None]
    removed, patterns = (
        np.nan_to_num(x, posinf=0, neginf=0) for x in (average.raw - average.cleaned, patterns)
    )
    courses = np.linalg.pinv(patterns * factors) @ (removed * factors)
    return patterns * np.abs(courses).max(axis=1)


def current_map(average: Evoked, layout: Layout, good: BoolArray, sample: int) -> dict[str, object]:
    """Return the RENS image at one latency; of a volume, the strongest voxel on each line of sight."""
    from rtdssp.imaging.rens import rens  # slow to import, and not needed in continuous mode

    model, to_si = layout.model, layout.to_si[good]
    if model.points is None:
        raise UserError("The lead field gives no source positions.")
    data = average.cleaned[good, sample] * to_si
    matrix = average.matrix[np.ix_(good, good)] * to_si[:, None] / to_si
    currents = rens(data[:, None], model.leadfield[good], matrix=matrix, reg=_REG)[:, :, 0]
    strengths = np.linalg.norm(currents, axis=1)
    cells, places = layout.source_cells(model.points)
    order = np.lexsort((-strengths, cells))
    strongest = order[np.unique(cells[order], return_index=True)[1]]
    peak = strengths.max() or 1.0
    return {
        "places": places,
        "strengths": strengths[strongest] / peak,
        "arrows": layout.axes[:2] @ currents[strongest].T / peak,
        "latency": float(average.times[sample]),
        "stands_out": bool(above_noise(average, layout.main[good[layout.main]])[1][sample]),
    }

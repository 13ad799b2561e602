"""What the page shows of a stimulus-locked average."""

import numpy as np

from rtdssp.arrays import BoolArray
from rtdssp.errors import UserError
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Evoked, Removal

_REG = 1e-3  # suits the noise of real averages


def waveforms(average: Evoked, layout: Layout) -> dict[str, object]:
    main, factors = layout.main, layout.factors[layout.main, None]
    return {
        "times": average.times,
        "raw": average.raw[main] * factors,
        "cleaned": average.cleaned[main] * factors,
        "snr": np.reshape(average.snr_history, (-1, 2)).T,
    }


def removal_from(average: Evoked, layout: Layout) -> Removal:
    """Return the principal patterns of what cleaning took from the average, each at its RMS size."""
    factors = layout.factors[:, None]
    removed = np.nan_to_num(average.raw - average.cleaned, posinf=0, neginf=0) * factors
    patterns, sizes, _ = np.linalg.svd(removed, full_matrices=False)
    # The sign is arbitrary, and would otherwise flip from one trial to the next.
    patterns *= np.sign(patterns[np.abs(patterns).argmax(axis=0), np.arange(len(sizes))])
    patterns = (patterns * sizes)[:, : average.rank] / np.sqrt(len(average.times))
    return Removal(average.cosines, None, patterns / factors)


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
    }

"""Extended temporal decorrelation, alone or with PPCE (Kim 2002, eq. 3 to 7)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.methods.pcem import as_epoch, first_pattern
from rtdssp.methods.ppce import baseline_of
from rtdssp.methods.result import Result
from rtdssp.methods.ssp import count_distinct, project_out


def etdm(data: ArrayLike, n_baseline: int | None = None, lag: int | None = None) -> Result:
    """Remove the dominant rhythm from one epoch, telling it from the response by its autocorrelation.

    Parameters
    ----------
    data : array, shape (n_channels, n_times)
        One epoch, with all channels in one unit.
    n_baseline : int, optional
        The number of samples before the stimulus. With it the rhythm's pattern and size come from those
        alone, which is PPCE with ETDM (eq. 7). Without it they come from the whole epoch (eq. 6).
    lag : int, optional
        ΔT in samples. By default half a period of the rhythm, where it is least like a transient.

    Returns
    -------
    result : Result
    """
    data = as_epoch(data)
    n_times = data.shape[1]
    if lag is not None and not (isinstance(lag, int | np.integer) and 1 <= lag <= n_times // 2):
        raise UserError(
            f"lag must be a whole number of samples from 1 to {n_times // 2}, not {lag!r}. "
            "Leave it out to have it chosen from the data."
        )
    quiet = data if n_baseline is None else baseline_of(data, n_baseline)
    pattern = first_pattern(quiet)
    if not pattern.size:
        return project_out(data, pattern)
    weights = _rhythm_filter(data - data.mean(axis=1, keepdims=True), lag)
    # The paper scales by σ₁, which holds some of the response. A fit over the baseline holds none.
    quiet = quiet - quiet.mean(axis=1, keepdims=True)
    size = np.linalg.lstsq((weights @ quiet)[:, None], pattern[:, 0] @ quiet)[0]
    removal = pattern * size * weights
    return Result(data - removal @ data, np.zeros(0), 1, np.eye(len(data)) - removal)


def _rhythm_filter(centred: FloatArray, lag: int | None) -> FloatArray:
    """Return the channel weights of the decorrelated source that is most like the first component."""
    patterns, values, courses = np.linalg.svd(centred, full_matrices=False)
    count = max(count_distinct(values), 1)  # whitened noise would only blur the sources
    courses = courses[:count]
    lag = lag or _half_period(courses[0])
    early, late = courses[:, :-lag], courses[:, lag:]
    # Eq. 5. Dividing by the covariance of the same samples keeps the epoch's ends from mixing the sources.
    sources = eigh(early @ late.T + late @ early.T, early @ early.T + late @ late.T)[1]
    sources /= np.linalg.norm(sources, axis=0)
    return patterns[:, :count] / values[:count] @ sources[:, np.abs(sources[0]).argmax()]


def _half_period(course: FloatArray) -> int:
    from scipy.signal import correlate  # takes a second, which other methods are spared

    autocorrelation = correlate(course, course)[len(course) :]
    return 1 + int(autocorrelation[: max(len(course) // 4, 1)].argmin())

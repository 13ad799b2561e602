"""What every cleaning method returns."""

from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A cleaned array and its diagnostics.

    Attributes
    ----------
    cleaned : array, shape (n_channels, n_times)
        In the data's unit.
    cosines : array, shape (n_angles,)
        Cosines of the principal angles, largest first. Empty for a method that has none.
    rank : int
        The number of components removed.
    matrix : array, shape (n_channels, n_channels)
        The spatial filter that does the same to this data, up to a constant in each channel. Source
        analysis uses ``matrix @ leadfield``. For a stimulus artifact it holds while the artifact lasts.
    kept : float
        The share of the source space's field that passes the filter, as the median over source points. NaN
        for a method that is given no lead field.
    left : float
        The interference that seems to remain in ``cleaned``, over the ongoing activity's amplitude. NaN for
        a method that does not estimate it, such as the paper's with all four of its settings.
    """

    cleaned: FloatArray
    cosines: FloatArray
    rank: int
    matrix: FloatArray
    kept: float = float("nan")
    left: float = float("nan")

    def __repr__(self) -> str:
        (n_channels, n_times), known = self.cleaned.shape, {"kept": self.kept, "left": self.left}
        figures = "".join(f", {name} {value:.2f}" for name, value in known.items() if not np.isnan(value))
        return f"<Result | {n_channels} channels, {n_times} samples, rank {self.rank}{figures}>"


def unchanged(data: FloatArray) -> Result:
    """Return the result of removing nothing."""
    return Result(data, np.zeros(0), 0, np.eye(len(data)))

"""What a filter costs the source space, and the last step of every untuned path: cutting that cost back."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.geometry.subspace import SignalSubspace

CUT_BACK = "the filter was cut back, since it would have removed too much signal: some interference is left"
FOCUS_REMOVED = (
    "SIGNAL MAY BE LOST: a removed component looks like a focal source, and went for its size alone. "
    "Compare with the raw data. If that is an average, clean it as an mne.Evoked whose nave is set"
)


@dataclass(frozen=True, eq=False)
class Kept:
    """The share of each source point's field that passes a filter."""

    by_point: FloatArray
    was_cut_back: bool = False
    holds_focus: bool = False  # in what is removed; the median over all points does not show one
    doubt: str = ""  # says when more may be lost by chance, such as "in 40 of the 600 samples"

    @classmethod
    def by(cls, removed: Components, subspace: SignalSubspace, was_cut_back: bool = False) -> "Kept":
        fields = subspace.fields.reshape(-1, len(subspace.healthy))
        if not len(removed):
            return cls(np.ones(len(subspace.fields)), was_cut_back)
        rows = np.vstack([removed.patterns * subspace.healthy, removed.filters])
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + TINY  # single precision has a short range
        along, read = np.split(((rows / lengths).astype(np.float32) @ fields.T) * lengths, 2)
        lost = (along * read).sum(axis=0).reshape(-1, 3).sum(axis=1)
        return cls(np.clip(1 - lost / (subspace.point_energies + TINY), 0, 1), was_cut_back)

    @property
    def median(self) -> float:
        return float(np.median(self.by_point))

    @property
    def warning(self) -> str:
        """What the user must be told, or nothing."""
        if self.median < tuning.LOW_KEPT:
            return (
                f"SIGNAL IS LOST: the filter keeps only {self.median:.0%} of a typical source's field. "
                "Check the sensors' geometry, and leave any of rank, n_signal and threshold to the data"
            )
        if self.holds_focus:
            return FOCUS_REMOVED
        if self.doubt:
            return in_doubt(self.doubt)
        return CUT_BACK if self.was_cut_back else ""


def in_doubt(when: str) -> str:
    return (
        f"signal may be partly lost {when}: the interference is too new or too brief to be told from signal "
        "that matches it by chance. Compare with the raw data"
    )


def worth_removing(removed: Components, left: float, subspace: SignalSubspace) -> FloatArray:
    """Return the orthonormal mixtures of ``removed`` that are worth their cost to the source space.

    ``left`` is the energy that remains of a sample without ``removed``. The best filter has the least
    ``log(energy left) + price * (share of the source space lost)²``.
    """
    if not len(removed):
        return np.eye(0)
    patterns = removed.patterns * subspace.healthy
    along, read = np.split(np.vstack([patterns, removed.filters]) @ subspace.root.T, 2)
    losses = along @ read.T / subspace.healthy.sum()
    gram = patterns @ patterns.T
    gram += np.finfo(float).eps * len(gram) * np.trace(gram) * np.eye(len(gram))
    # Time courses in the order of their loss over their energy, the cheapest first.
    mixtures = np.linalg.qr(gram @ eigh((losses + losses.T) / 2, gram, check_finite=False)[1])[0].T
    lost = np.append(0, np.cumsum((mixtures @ losses * mixtures).sum(axis=1)))
    staying = np.append(np.cumsum((mixtures @ gram * mixtures).sum(axis=1)[::-1])[::-1], 0)
    count = int(np.argmin(np.log(left + staying + TINY) + tuning.PRICE_OF_LOSS * np.maximum(lost, 0) ** 2))
    return np.eye(count) if count == len(removed) else mixtures[:count]

"""What the user is shown of a filter: what it removes, what that costs, and what is left."""

from dataclasses import dataclass, replace

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.components import Components
from rtdssp.engine.model import Model
from rtdssp.geometry.subspace import SignalSubspace

LOW_KEPT = 0.8  # ``kept`` under which the user is warned
MUCH_LEFT = 1.0  # ``left`` over which the user is warned
_SUSPICION = 0.2  # of what the verdict allows a source: activity that leaks more may be interference
FOCUS_REMOVED = (
    "SIGNAL MAY BE LOST: a removed component looks like a focal source, and went for its size alone. "
    "Compare with the raw data. If that is an average, clean it as an mne.Evoked whose nave is set"
)


@dataclass(frozen=True, eq=False)
class Kept:
    """The share of each source point's field that passes a filter."""

    by_point: FloatArray
    holds_focus: bool = False  # in what is removed; the median over all points does not show one
    doubt: str = ""  # says when more may be lost by chance, such as "in 40 of the 600 samples"

    @classmethod
    def by(cls, removed: Components, subspace: SignalSubspace) -> "Kept":
        if not len(removed):
            return cls(np.ones(len(subspace.fields)))
        fields = subspace.fields.reshape(-1, len(subspace.scale))
        rows = np.vstack([removed.patterns * removed.filters.any(axis=0), removed.filters])
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + TINY  # single precision has a short range
        along, read = np.split(((rows / lengths).astype(np.float32) @ fields.T) * lengths, 2)
        lost = (along * read).sum(axis=0).reshape(-1, 3).sum(axis=1)
        return cls(np.clip(1 - lost / (subspace.point_energies + TINY), 0, 1))

    @property
    def median(self) -> float:
        return float(np.median(self.by_point))

    @property
    def warning(self) -> str:
        """What the user must be told, or nothing."""
        if self.median < LOW_KEPT:
            return (
                f"SIGNAL IS LOST: the filter keeps only {self.median:.0%} of a typical source's field. "
                "Check the sensors' geometry, and leave any of rank, n_signal and threshold to the data"
            )
        return FOCUS_REMOVED if self.holds_focus else self.doubt and in_doubt(self.doubt)


def in_doubt(when: str) -> str:
    return (
        f"signal may be partly lost {when}: the interference is too new or too brief to be told from signal "
        "that matches it by chance. Compare with the raw data"
    )


@dataclass(frozen=True, eq=False)
class Findings:
    patterns: FloatArray  # (n_channels, rank): each removed component's field at its usual size
    reasons: tuple[str, ...]  # where each seems to come from; empty where the user's settings decide
    kept: Kept
    #: The interference that remains, over the ongoing activity's amplitude. Infinite if nothing could teach.
    left: float = 0.0

    @property
    def warning_of_left(self) -> str:
        if self.left == np.inf:
            return "NOT CLEANED: too few channels or samples are good enough to learn the interference from"
        return (self.left > MUCH_LEFT) * (
            f"INTERFERENCE MAY BE LEFT: activity of {self.left:.1f} times the ongoing amplitude remains, "
            "which looks only partly like a brain's. Compare with the raw data"
        )

    def explained(self, model: Model) -> "Findings":
        """Add what only the verdict can tell: each component's origin, and whether a focus has gone."""
        form, patterns = model.form, self.patterns.T * model.subspace.scale
        is_focus = form.not_brain.energies(patterns) < form.allowed(patterns, np.inf)
        is_large = patterns**2 @ form.weights > model.largest_source / tuning.LARGEST_STEP
        reasons = tuple(
            f"seems to come from {origin}" if origin
            else "looks like a focal source" if focus
            else "seems to come from the wiring or the sensors" if model.subspace.outer
            else "has a field that the source space cannot make"
            for origin, focus in zip(model.subspace.origins(patterns, form.weights), is_focus, strict=True)
        )  # fmt: skip
        return replace(self, reasons=reasons, kept=replace(self.kept, holds_focus=any(is_focus & is_large)))


def left_in(cleaned: FloatArray, model: Model) -> float:
    """Return ``Findings.left`` for a few samples of the output.

    Their own leading components are judged, and more severely than the verdict may, which must spare signal.
    """
    if len(cleaned) < tuning.N_RECENT or not model.energy:
        return 0.0
    rows = (cleaned - cleaned.mean(axis=0)) / np.sqrt(len(cleaned))
    values, turns = np.linalg.eigh(model.background.gram(rows))
    noise = model.level * (1 + np.sqrt(model.healthy.sum() / len(rows))) ** 2
    patterns = turns.T[values > 2 * noise][-tuning.MAX_RANK :] @ rows
    patterns = np.linalg.eigh(model.form.excess(patterns, model.largest_source))[1].T @ patterns
    allowed = model.form.allowed(patterns, model.largest_source)
    is_suspect = model.form.not_brain.energies(patterns) > _SUSPICION * allowed + noise
    energies = patterns**2 @ model.form.weights
    ongoing = model.energy + np.sort(energies[~is_suspect])[:-1].sum()
    return float(np.sqrt(energies[is_suspect].sum() / ongoing))

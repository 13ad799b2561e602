"""What a spatial filter costs the source space, whichever method has found it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtdssp.arrays import TINY
from rtdssp.engine.components import Components
from rtdssp.engine.findings import Findings, Kept
from rtdssp.geometry.subspace import SignalSubspace

#: This method takes what keeps time with the artifact, wherever it is from. What its matrix would do to
#: other sources says nothing of what the average has lost.
BY_TIME = "csp"
_REASONS = {
    "ssp": "has the field of the known artifact",
    "csp": "keeps time with the artifact-only trials",
    "anc": "follows a reference channel",
}
_ADVICE = {
    "ssp": "The artifact's field resembles a source's: try a lower --rank, or --method dssp",
    "anc": "The references see the sources too: choose others with --reference, or use --method dssp",
}


def findings_of(removal: Components, subspace: SignalSubspace, method: str) -> Findings:
    """``removal`` is in the data's units. Channels after the sensors are references, blind to sources."""
    n_sensors = len(subspace.scale)
    own = Components(removal.patterns[:, :n_sensors], removal.filters[:, :n_sensors])
    reasons = (_REASONS[method],) * len(own) if method in _REASONS else ()
    scaled = own.rescaled(subspace.scale)
    # `Kept.by` takes a channel that no filter reads for a bad one, but a reference changes all the others.
    scaled = Components(scaled.patterns, np.where(scaled.filters == 0, TINY, scaled.filters))
    return Findings(own.patterns.T, reasons, Kept.by(scaled, subspace), math.nan)


def worst_of(kepts: Sequence[Kept]) -> Kept:
    """Return what is kept by the costliest of several filters. A caution about any of them holds."""
    worst = min(kepts, key=lambda kept: kept.median)
    return replace(
        worst,
        holds_focus=any(kept.holds_focus for kept in kepts),
        doubt=next((kept.doubt for kept in kepts if kept.doubt), ""),
    )


def with_worst(findings: Findings, others: Sequence[Findings]) -> Findings:
    """Return ``findings`` with the least that any of these filters keeps, and the most that any leaves."""
    every = [findings, *others]
    left = float(np.fmax.reduce([found.left for found in every]))
    return replace(findings, kept=worst_of([found.kept for found in every]), left=left)


def signal_warning(kept: Kept, method: str) -> str:
    """Return ``kept.warning``, with advice that fits the method."""
    if method == BY_TIME:
        return ""
    if method in ("dssp", "tsss") or not kept.warning:
        return kept.warning
    advice = _ADVICE.get(method, "Try --method dssp, which spares the source space")
    return f"SIGNAL IS LOST: {method} keeps only {kept.median:.0%} of a typical source's field. {advice}"

"""Estimating one filter for samples from all over a recording, and judging such a filter on a stretch."""

from collections.abc import Sequence, Set
from dataclasses import replace

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine.components import Components
from rtdssp.engine.findings import Findings
from rtdssp.engine.health import NOISY, Screened
from rtdssp.engine.saved import SavedFilter
from rtdssp.engine.whole import WholeEstimate
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import LEAST_WINDOW, Options


class Fit:
    """The interference in ``data`` (n_channels, n_times), unless too little of it may teach."""

    def __init__(
        self,
        data: FloatArray,
        gaps: Sequence[int],
        marked: Set[int],
        subspace: SignalSubspace,
        options: Options,
        n_averaged: int = 1,
        teaching: BoolArray | None = None,
    ) -> None:
        self._screened = screened = Screened(
            np.ascontiguousarray(data.T) * subspace.scale, gaps, marked, teaching
        )
        self._samples, self._scale = screened.rows(screened.is_whole), subspace.scale
        self.is_possible = bool(
            len(self._samples) >= LEAST_WINDOW and screened.healthy.sum() >= 2 and self._samples.any()
        )
        if self.is_possible:
            self._estimate = WholeEstimate(self._samples, subspace, options, screened.healthy, n_averaged)
            self._own = self._estimate.removed

    @property
    def bads(self) -> dict[int, str]:
        return dict.fromkeys(self._estimate.model.too_noisy(), NOISY) | self._screened.bads

    def findings(self, other: Components | None = None) -> Findings:
        """Describe these samples' filter, or what an ``other`` one, in the data's units, does to them."""
        self._estimate.removed = removed = self._own if other is None else other.rescaled(self._scale)
        found = self._estimate.findings(self._samples, self._samples @ removed.filters.T)
        # Only the samples that a component was found in can tell whether it is too large to be a source.
        return found if other is None else replace(found, kept=replace(found.kept, holds_focus=False))

    def saved(self, names: list[str], seconds: float) -> SavedFilter:
        screened, model = self._screened, self._estimate.model
        removed, _ = screened.at_all_times(self._own, screened.samples @ self._own.filters.T, model)
        return SavedFilter.of(names, removed, model, seconds)

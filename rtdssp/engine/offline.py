"""Cleaning a recording with hindsight: overlapping segments are cleaned whole, and faded into each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine.courses import denoised
from rtdssp.engine.findings import Findings, Kept
from rtdssp.engine.form import warn_of_margin
from rtdssp.engine.health import NOISY, Screened
from rtdssp.engine.model import even_form
from rtdssp.engine.stretches import Stretches, joined, stretches_of
from rtdssp.engine.whole import WholeEstimate
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.memory_cap import require_memory
from rtdssp.methods.options import LEAST_WINDOW, Options, check_window

_SEGMENT_WINDOWS = 3  # windows in a segment
_SEGMENT_VALUES = 2**24  # at most, which bounds the memory
_OVERLAPS = 6  # a segment is this many times as long as its fade into the next


@dataclass(frozen=True, eq=False)
class Piece:
    """Cleaned samples (n_channels, n_times), and the filter that cleaned them."""

    cleaned: FloatArray
    findings: Findings
    bads: dict[int, str]  # the channels that had no say in it, and why


class OfflineDSSP:
    """Samples go in as they are read and come out later, in order, so memory does not grow with them."""

    def __init__(
        self, leadfield: FloatArray, sfreq: float, window: float, options: Options, bads: Sequence[int] = ()
    ) -> None:
        n_channels = len(leadfield)
        require_memory(n_channels)
        options.check(n_channels)
        check_window(window, sfreq)
        self._subspace, self._options, self._sfreq = SignalSubspace(leadfield), options, sfreq
        if options.n_signal is None:
            warn_of_margin(even_form(self._subspace))
        #: The channels that have no say in the segments still to come.
        self.marked = set(bads)
        #: While this is False, the samples that are pushed are cleaned but teach nothing.
        self.teaching = True
        #: Where signal may have gone with brief interference, in seconds from the first sample pushed.
        self.doubtful: Stretches = ()
        self._n_done = 0
        self._seats = [(0, self._subspace)]  # the head's places, each from a sample on
        length = min(round(_SEGMENT_WINDOWS * window * sfreq), _SEGMENT_VALUES // n_channels)
        self._length, self._overlap = length, length // _OVERLAPS
        self._waiting: list[np.ndarray] = []  # (n_times, n_channels) each
        self._may_teach: list[BoolArray] = []
        self._n_returned = self._n_waiting = 0  # of them: one that has come out already, and the others
        self._steps: list[int] = []  # where in the others the offsets may change
        self._removed = np.zeros((0, n_channels))  # from their start, by the last segment

    def push(self, chunk: np.ndarray) -> list[Piece]:
        """Take in ``chunk`` (n_channels, n_times), and return whatever is finished."""
        self._waiting.append(np.array(chunk.T, order="C"))
        self._may_teach.append(np.full(chunk.shape[1], self.teaching))
        self._n_waiting += chunk.shape[1]
        pieces = []
        while self._n_waiting >= self._length * 3 // 2:  # so that the last segment is not short
            pieces.append(self._clean(self._length, self._overlap))
        return pieces

    def mark_gap(self) -> None:
        """Say that samples are missing before the next chunk, or that another run begins there."""
        if self._n_waiting:
            self._steps.append(self._n_waiting)

    @property
    def subspace(self) -> SignalSubspace:
        return self._subspace

    def follow(self, moved: SignalSubspace) -> None:
        """Say that the samples pushed from now on are of a head at ``subspace.moved(leadfield)``."""
        self._seats.append((self._n_done + self._n_waiting, moved))

    def finish(self) -> list[Piece]:
        """Return the rest."""
        return [self._clean(self._n_waiting, 0)] if self._n_waiting else []

    def _clean(self, length: int, overlap: int) -> Piece:
        waiting, first = np.concatenate(self._waiting), self._n_returned
        data, done = waiting[: first + length], first + length - overlap
        steps = [first + step for step in self._steps]
        while len(self._seats) > 1 and self._seats[1][0] <= self._n_done + length // 2:
            del self._seats[0]
        self._subspace = self._seats[0][1]  # where the head was in the segment's middle
        may_teach, gaps = np.concatenate(self._may_teach), [step for step in steps if step < len(data)]
        screened = Screened(data * self._subspace.scale, gaps, self.marked, may_teach[: len(data)])
        removed, is_doubtful, findings = self._interference(screened)
        for stretch in stretches_of(is_doubtful[first:], self._n_done / self._sfreq, 1 / self._sfreq):
            self.doubtful = joined(self.doubtful, *stretch)
        self._n_done += done - first
        if (shared := np.flatnonzero(screened.is_kept[: len(self._removed)])).size:
            # A segment knows the interference up to a constant in each run, which the last one has chosen.
            for run in np.split(shared, np.searchsorted(shared, steps)):
                if run.size:
                    removed[run[0] :] += (self._removed[run] - removed[run]).mean(axis=0)
            share = np.sin(np.linspace(0, np.pi / 2, len(shared)))[:, None] ** 2
            removed[shared] += (1 - share) * (self._removed[shared] - removed[shared])

        # The last measured sample stays, so that two segments share one even if a dropout fills their fade.
        last = np.flatnonzero(screened.is_kept[:done])[-1:]
        self._waiting, self._removed = (
            [waiting[last], waiting[done:].copy()],
            removed[np.r_[last, done : len(data)]],
        )
        self._may_teach = [may_teach[last], may_teach[done:]]
        self._n_returned, self._n_waiting = len(last), len(waiting) - done
        self._steps = [max(step - done, 0) for step in steps if step > last.max(initial=0)]

        new = np.s_[first:done]
        cleaned = np.subtract(
            data[new], removed[new], out=np.array(data[new], float), where=screened.is_measured[new]
        )
        return Piece(cleaned.T, findings, screened.bads)

    def _interference(self, screened: Screened) -> tuple[FloatArray, BoolArray, Findings]:
        """Return a segment's interference (n_times, n_channels) in the data's units, and where in doubt."""
        subspace, samples, healthy = self._subspace, screened.samples, screened.healthy
        is_doubtful, whole = np.zeros_like(screened.is_kept), screened.rows(screened.is_whole)
        if (is_too_little := len(whole) < LEAST_WINDOW or healthy.sum() < 2) or (whole == whole[0]).all():
            left = np.inf if is_too_little and len(samples) else 0.0
            findings = Findings(np.zeros((len(healthy), 0)), (), Kept(np.ones(len(subspace.fields))), left)
            return np.zeros(screened.is_measured.shape), is_doubtful, findings
        estimate = WholeEstimate(whole, subspace, self._options, healthy)
        estimate.completed(samples, screened.is_missing)
        removed, model, good = estimate.removed, estimate.model, screened.rows(screened.teaches)
        courses = samples @ removed.filters.T
        if len(removed) and self._options == Options():
            courses[screened.teaches] = denoised(removed, estimate.estimator.spared, good, model)
        findings = estimate.findings(good, courses[screened.teaches])
        screened.bads = dict.fromkeys(model.too_noisy(), NOISY) | screened.bads
        is_doubtful[np.flatnonzero(screened.is_kept)[screened.teaches]] = estimate.doubtful(good, self._sfreq)
        removed, courses = screened.at_all_times(removed, courses, model)
        return courses @ (removed.patterns / subspace.scale), is_doubtful, findings

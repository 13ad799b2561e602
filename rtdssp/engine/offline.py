"""Cleaning a recording offline: overlapping segments are cleaned whole, and faded into each other."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine.courses import denoised
from rtdssp.engine.findings import Findings, Kept
from rtdssp.engine.form import warn_of_margin
from rtdssp.engine.health import NOISY, Screened, is_dropout
from rtdssp.engine.model import even_form
from rtdssp.engine.stretches import Stretches, joined, stretches_of
from rtdssp.engine.whole import WholeEstimate
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.memory_cap import require_memory
from rtdssp.methods.options import LEAST_WINDOW, Options, check_window

_SEGMENT_WINDOWS = 3  # windows in a segment
_SEGMENT_VALUES = 2**24  # at most, which bounds the memory
_OVERLAPS = 6  # a segment is this many times as long as its fade into the next
_AT_ONCE = 2  # segments that are worked on
_BLOCK_VALUES = 2**18  # in a block of samples, so that it stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Piece:
    """Cleaned samples, and the filter that cleaned them."""

    blocks: list[FloatArray]  # (n_channels, n_times) each
    findings: Findings
    bads: dict[int, str]  # the channels that had no say in it, and why

    @property
    def cleaned(self) -> FloatArray:
        return self.blocks[0] if len(self.blocks) == 1 else np.hstack(self.blocks)


class _Segment(NamedTuple):
    blocks: list[np.ndarray]  # (n_times, n_channels) each
    first: int  # the samples before this one have come out already,
    done: int  # and those from this one on belong to the next segment too
    last: list[int]  # the last one before that which is no dropout
    steps: list[int]  # where the offsets may change


class _Found(NamedTuple):
    """A segment's interference is ``courses @ patterns``, in the data's units."""

    courses: FloatArray
    patterns: FloatArray
    is_kept: BoolArray
    is_measured: BoolArray
    is_doubtful: BoolArray
    findings: Findings
    bads: dict[int, str]


class OfflineDSSP:
    """Samples go in as they are read and come out later, in order, so memory does not grow with them.

    Segments are estimated in threads. Each stands on its own samples, so timing changes nothing.
    """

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
        #: The samples that have gone into a segment for the last time, and those that have come out.
        self.n_cut = self._n_done = 0
        self._seats = [(0, self._subspace)]  # the head's places, each from a sample on
        length = min(round(_SEGMENT_WINDOWS * window * sfreq), _SEGMENT_VALUES // n_channels)
        # Spectra take ten times as long at a length with a large prime factor.
        self._length, self._overlap = next_fast_len(length, real=True), length // _OVERLAPS
        self._waiting: list[np.ndarray] = []  # (n_times, n_channels) each
        self._room = 0  # in the last of them
        self._may_teach: list[BoolArray] = []
        self._n_returned = self._n_waiting = 0  # of them: one that has come out already, and the others
        self._steps: list[int] = []  # where in the others the offsets may change
        self._removed = np.zeros((0, n_channels))  # from a segment's start, by the one before it
        self._threads = ThreadPoolExecutor(_AT_ONCE, thread_name_prefix="segment")
        self._under_way: deque[tuple[_Segment, Future[_Found]]] = deque()

    def push(self, chunk: np.ndarray) -> list[Piece]:
        """Take in ``chunk`` (n_channels, n_times), and return whatever is finished."""
        rest, pieces = chunk.T, list[Piece]()
        while len(rest):  # into blocks of one size, or rounding would depend on the chunks
            if not self._room:
                self._room = max(_BLOCK_VALUES // len(chunk), 1)
                self._waiting.append(np.empty((self._room, len(chunk))))
            count = min(self._room, len(rest))
            self._waiting[-1][-self._room :][:count] = rest[:count]
            rest, self._room = rest[count:], self._room - count
        self._may_teach.append(np.full(chunk.shape[1], self.teaching))
        self._n_waiting += chunk.shape[1]
        while self._n_waiting >= self._length * 3 // 2:  # so that the last segment is not short
            self._cut(self._length - self._n_returned, self._overlap)
            pieces += self._pieces(_AT_ONCE - 1)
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
        self._seats.append((self.n_cut + self._n_waiting, moved))

    def finish(self) -> list[Piece]:
        """Return the rest."""
        if self._n_waiting:
            self._cut(self._n_waiting, 0)
        return list(self._pieces(0))

    def _cut(self, length: int, overlap: int) -> None:
        """Start on the next segment."""
        first, waiting, may_teach = self._n_returned, self._waiting, np.concatenate(self._may_teach)
        end, done, steps = first + length, first + length - overlap, [first + step for step in self._steps]
        while len(self._seats) > 1 and self._seats[1][0] <= self.n_cut + length // 2:
            del self._seats[0]
        self._subspace = self._seats[0][1]  # where the head was in the segment's middle
        # The last measured sample stays, so that two segments share one even if a dropout fills their fade.
        last, kept = [], []
        for start, block in reversed(list(_between(waiting, 0, done))):
            if (rows := np.flatnonzero(~is_dropout(block, np.isfinite(block)))[-1:]).size:
                last, kept = [start + int(rows[0])], [block[rows]]
                break
        blocks = [block for _, block in _between(waiting, 0, end)]
        gaps, marked = [step for step in steps if step < end], frozenset(self.marked)
        found = self._threads.submit(self._find, blocks, self._subspace, gaps, marked, may_teach[:end])
        self._under_way.append((_Segment(blocks, first, done, last, steps), found))
        self._waiting = kept + [block for _, block in _between(waiting, done, len(may_teach) + self._room)]
        self._may_teach, self.n_cut = [may_teach[last], may_teach[done:]], self.n_cut + done - first
        self._n_returned, self._n_waiting = len(last), len(may_teach) - done
        self._steps = [max(step - done, 0) for step in steps if step > max(last, default=0)]

    def _find(
        self,
        blocks: list[np.ndarray],
        subspace: SignalSubspace,
        gaps: list[int],
        marked: frozenset[int],
        may_teach: BoolArray,
    ) -> _Found:
        data = np.empty((len(may_teach), len(subspace.scale)))
        for start, block in _between(blocks, 0, len(data)):
            np.multiply(block, subspace.scale, out=data[start : start + len(block)])
        screened = Screened(data, gaps, marked, may_teach)
        samples, healthy, whole = screened.samples, screened.healthy, screened.rows(screened.is_whole)
        is_doubtful, masks = np.zeros_like(screened.is_kept), (screened.is_kept, screened.is_measured)
        is_too_little = len(whole) < LEAST_WINDOW or healthy.sum() < 2
        if is_too_little or all((row == whole[0]).all() for row in whole):
            left = np.inf if is_too_little and len(samples) else 0.0
            findings = Findings(np.zeros((len(healthy), 0)), (), Kept(np.ones(len(subspace.fields))), left)
            return _Found(
                np.zeros((len(data), 0)), findings.patterns.T, *masks, is_doubtful, findings, screened.bads
            )
        estimate = WholeEstimate(whole, subspace, self._options, healthy)
        estimate.completed(samples, screened.is_missing)
        removed, model, good = estimate.removed, estimate.model, screened.rows(screened.teaches)
        is_doubtful[np.flatnonzero(screened.is_kept)[screened.teaches]] = estimate.doubtful(good, self._sfreq)
        is_plain = ~screened.teaches | (not len(removed) or self._options != Options())
        courses = np.empty((len(samples), len(removed)))
        courses[is_plain] = screened.rows(is_plain) @ removed.filters.T
        if not is_plain.all():
            courses[screened.teaches] = denoised(removed, estimate.estimator.spared, good, model)
        findings = estimate.findings(good, courses[screened.teaches])
        bads = dict.fromkeys(model.too_noisy(), NOISY) | screened.bads
        removed, courses = screened.at_all_times(removed, courses, model)
        return _Found(courses, removed.patterns / subspace.scale, *masks, is_doubtful, findings, bads)

    def _pieces(self, n_left: int) -> Iterator[Piece]:
        """Clean the segments under way, but for the last ``n_left``. It overwrites their blocks."""
        while len(self._under_way) > n_left:
            (blocks, first, done, last, steps), future = self._under_way.popleft()
            found, step = future.result(), 1 / self._sfreq
            for stretch in stretches_of(found.is_doubtful[first:], self._n_done * step, step):
                self.doubtful = joined(self.doubtful, *stretch)
            self._n_done += done - first
            courses, patterns, fade = _continued(found, self._removed, steps)
            rows = np.array([*last, *range(done, len(courses))], int)
            self._removed = courses[rows] @ patterns
            self._removed[rows < len(fade)] += fade[rows[rows < len(fade)]]
            for start, block in _between(blocks, first, done):
                span = np.s_[start : start + len(block)]
                removed, is_measured = courses[span] @ patterns, found.is_measured[span]
                removed[: len(fade[span])] += fade[span]
                np.subtract(block, removed, out=block, where=is_measured.all() or is_measured)
            yield Piece([block.T for _, block in _between(blocks, first, done)], found.findings, found.bads)


def _continued(
    found: _Found, before: FloatArray, steps: list[int]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return courses and patterns that go on from what was removed ``before``, and the fade to add."""
    courses, patterns, shared = found.courses, found.patterns, np.flatnonzero(found.is_kept[: len(before)])
    before = before[: len(courses)]
    fade, share = before - courses[: len(before)] @ patterns, np.zeros((len(before), 1))
    # A segment knows the interference up to a constant in each run, which the last one has chosen.
    for run in filter(len, np.split(shared, np.searchsorted(shared, steps))):
        offset = fade[run].mean(axis=0)
        fade[run[0] :] -= offset
        courses = np.column_stack([courses, np.arange(len(courses)) >= run[0]])
        patterns = np.vstack([patterns, offset])
    share[shared, 0] = np.cos(np.linspace(0, np.pi / 2, len(shared))) ** 2
    return courses, patterns, fade * share


def _between(blocks: list[np.ndarray], start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield these samples of consecutive ``blocks``, each part with the number of its first sample."""
    position = 0
    for block in blocks:
        if len(part := block[max(start - position, 0) : max(stop - position, 0)]):
            yield max(start, position), part
        position += len(block)

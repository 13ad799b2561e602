"""What a report needs to know of one stream, gathered in memory that does not grow with its length."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray, IntArray
from rtdssp.geometry.model import ForwardModel
from rtdssp.monitor.kept import knows_kept
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Setup
from rtdssp.report.removed import Removed
from rtdssp.report.statistics import Envelope, Excerpt, Hold, Moments, Spectrum
from rtdssp.service.head.track import HeadTrack
from rtdssp.service.history import History, Kind
from rtdssp.service.processor import Report
from rtdssp.streams import spans
from rtdssp.streams.model import Block, Recording, StreamInfo

START_UP = 1.0  # seconds, of which a live filter needs about a third to learn
_STEP, _N_READINGS = 0.05, 600  # the state of a file's filter is read every so many seconds, or times
_EXCERPT, _LONGEST_EXCERPT = 2.0, 2048  # seconds, and samples


@dataclass(frozen=True, eq=False)
class Group:
    """Sensors that share a unit. ``rows`` leaves out those that were ever bad."""

    title: str
    unit: str
    rows: IntArray


class Side:
    """The samples before cleaning, or after. Only ``envelope`` takes in those that are not settled."""

    def __init__(self, n_channels: int, sfreq: float, n_settled: int | None) -> None:
        self.hold, self.envelope = Hold(), Envelope(n_channels)
        self.moments, self.spectrum = Moments(n_channels), Spectrum(n_channels, sfreq, n_settled)


class Summary:
    """Call ``add`` with each block before and after cleaning, then ``finish``. Fields are in fT and fT/cm.

    What happened when is read from ``history``, so a block that is missed leaves only a hole in the figures.
    Samples are settled unless bypassed, or within ``start_up`` seconds of the start or of a reset.
    ``n_times`` is None for a live stream. Without ``figures`` only the headline numbers are gathered.
    """

    def __init__(
        self,
        info: StreamInfo,
        model: ForwardModel,
        history: History,
        n_times: int | None = None,
        start_up: float = START_UP,
        figures: bool = True,
    ) -> None:
        self.info, self.model, self.layout = info, model, Layout(Setup(info, model))
        self.history, self.live = history, n_times is None
        self.n_start_up = round(start_up * info.sfreq)
        if n_times is not None:
            self.n_start_up = min(self.n_start_up, n_times // 2)
        n_channels, n_settled = len(model.picks), n_times and n_times - self.n_start_up
        self.before, self.after = (Side(n_channels, info.sfreq, n_settled) for _ in range(2))
        length = max(min(round(_EXCERPT * info.sfreq), _LONGEST_EXCERPT), 2)
        self.excerpt = Excerpt(2 * n_channels, length, n_channels)  # the rows before, then those after
        self.removed = Removed(n_channels)
        self.course = Envelope(3)  # the rank, the share kept (NaN where unknown), and 1 where not settled
        self.state = Report()
        self.n_seen, self.compensated = 0, False
        self.head_times, self.head_distances, self.head_limit = np.zeros(0), np.zeros(0), np.inf
        self._figures, self._next_settled = figures, -1
        self._n_kept, self._kept_sum, self._kept_by_point_sum = 0, 0.0, np.zeros(1)

    def add(self, start: int, raw: Block, cleaned: Block, state: Report) -> None:
        """``start`` is the number of the first sample, and ``state`` the filter's, soon after the block."""
        if not len(raw):
            return
        self.n_seen, self.state = self.n_seen + len(raw), state
        self.compensated |= state.compensated
        before, after = (
            side.hold(block.data[self.model.picks] * self.layout.factors[:, None])
            for side, block in ((self.before, raw), (self.after, cleaned))
        )
        unsettled = self.history.covers(Kind.SPAN, spans.BYPASS, start, start + len(raw))
        for first in (0, *self.history.starts):
            unsettled[max(first - start, 0) : max(first + self.n_start_up - start, 0)] = True
        kept = state.kept if knows_kept(state) else np.nan
        self.course.add(start, np.array(np.broadcast_arrays(state.rank, kept, unsettled)))
        if self._figures:
            self.before.envelope.add(start, before)
            self.after.envelope.add(start, after)
        for a, b in np.flatnonzero(np.diff(~unsettled, prepend=False, append=False)).reshape(-1, 2).tolist():
            self._add_settled(start + a, before[:, a:b], after[:, a:b], cleaned.gap is None)

    def finish(self, state: Report, head: HeadTrack | None = None, head_limit: float = np.inf) -> None:
        """Take the last state, with the final averages, and the head's track."""
        self.state = state
        if head is not None:
            times, self.head_distances = head.distances()
            self.head_times, self.head_limit = times - self.info.first_samp / self.info.sfreq, head_limit

    @property
    def duration(self) -> float:
        return self.history.n_times / self.info.sfreq

    @property
    def bads(self) -> list[str]:
        """The sensors that were ever left out."""
        return list(dict.fromkeys(entry.subject for entry in self.history.of(Kind.BAD)))

    @property
    def good(self) -> BoolArray:
        """The sensors that were never bad, or all if there is none."""
        good = self.layout.good(self.bads)
        return good | (not good.any())

    def groups(self) -> list[Group]:
        """Return the kinds of sensor, beginning with the one that the maps show."""
        main = np.isin(np.arange(len(self.good)), self.layout.main)
        kinds = (("Sensors" if main.all() else "Magnetometers", main), ("Planar gradiometers", ~main))
        found = [(title, np.flatnonzero(members & self.good)) for title, members in kinds]
        return [Group(title, self.layout.units[rows[0]], rows) for title, rows in found if len(rows)]

    def kept(self) -> tuple[float, FloatArray | None] | None:
        """Return the share of the signal that passed, and the same by source point; None if not measured.

        Both are means over the settled samples. An average has one filter, which is the last.
        """
        if self.state.averages is not None:
            return (self.state.kept, self.state.kept_by_point) if knows_kept(self.state) else None
        only_while_idle = len(self._kept_by_point_sum) == 1 and self._n_kept < self.after.moments.count
        if not self._n_kept or only_while_idle:
            return None
        by_point = self._kept_by_point_sum / self._n_kept
        return self._kept_sum / self._n_kept, by_point if len(by_point) > 1 else None

    def left(self) -> float:
        """Return the most interference that a settled filter left, or an average's last; NaN if not known."""
        return self.history.most_left if self.state.averages is None else self.state.left

    def warned(self) -> tuple[list[str], bool]:
        """Return the warnings about the signal that hold for the result, and whether interference is left.

        An average is judged by its last filter.
        """
        if self.state.averages is not None:
            return list(filter(None, [self.state.signal_warning])), bool(self.state.left_warning)
        history = self.history
        return [entry.detail for entry in history.of(Kind.SIGNAL)], bool(history.of(Kind.SPAN, spans.LEFT))

    def attribute(self, gathered: Removed, removed: FloatArray) -> None:
        """Tell ``gathered`` the present filter's reasons for removing these samples, if it gives any."""
        patterns, reasons = self.state.patterns, self.state.reasons
        if patterns is not None and reasons and patterns.shape[1] == len(reasons):
            gathered.attribute(removed, patterns * self.layout.factors[:, None], reasons)

    def _add_settled(self, start: int, before: FloatArray, after: FloatArray, continues: bool) -> None:
        state, n_new = self.state, before.shape[1]
        self.before.moments.add(before)
        self.after.moments.add(after)
        if knows_kept(state):
            by_point = 1.0 if state.kept_by_point is None else state.kept_by_point
            self._kept_by_point_sum = self._kept_by_point_sum + n_new * by_point
            self._n_kept, self._kept_sum = self._n_kept + n_new, self._kept_sum + n_new * state.kept
        if not self._figures:
            return
        continues, self._next_settled = continues and start == self._next_settled, start + n_new
        self.before.spectrum.add(before, continues)
        self.after.spectrum.add(after, continues)
        if state.averages is not None:
            return
        self.excerpt.add(start, np.vstack([before, after]))
        removed = (before - after) * self.layout.good(state.bads)[:, None]
        self.removed.add(start, removed)
        self.attribute(self.removed, removed)


class FinelyCut:
    """A recording in blocks so short that the filter's state can be followed. Cleaning is the same."""

    def __init__(self, recording: Recording) -> None:
        self.info, self.n_times = recording.info, recording.n_times
        self._recording = recording

    def blocks(self) -> Iterator[Block]:
        size = max(round(_STEP * self.info.sfreq), self.n_times // _N_READINGS, 1)
        for block in self._recording.blocks():
            yield from block.split(range(size, len(block), size))

"""Movement compensation of one stream: cleaned samples, as if the head had stayed at the destination.

Time goes in steps. At the start of each, another thread gets the raw samples so far, finds the head in them,
and computes its correction. The next step fades to that. So no sample waits for a later one, and the output
does not depend on the blocks' lengths.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry import source_space as spaces
from rtdssp.geometry.head import template_skull
from rtdssp.movement import STEP
from rtdssp.movement.mapping import Mapping, projector_of
from rtdssp.movement.mover import Mover
from rtdssp.movement.notch import Notch
from rtdssp.movement.poses import distance, pose_in
from rtdssp.service.cautions import is_compensated
from rtdssp.service.head.follower import Follower, is_done
from rtdssp.service.head.locator import Locator
from rtdssp.service.head.path import PathLocator
from rtdssp.service.head.plan import Plan
from rtdssp.service.head.start import about_header
from rtdssp.service.head.track import HeadTrack
from rtdssp.service.history import History, Kind
from rtdssp.service.processor import Reader
from rtdssp.service.processors.filter import ChunkFilter, Filter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.streams import spans
from rtdssp.streams.model import Block
from rtdssp.streams.placed import with_pose
from rtdssp.text import duration

log = logging.getLogger(__name__)

_STILL = 0.0005  # metres. Fits scatter by less, and it changes a field by about 1 %.
_LOST_AFTER = 0.5  # seconds. The fit fails for a moment in every quick move.
_NOISY, _QUIET = 1.5, 1.4  # times the sensors' noise, at which the warning begins and ends
_CENTRE = np.array([0.0, 0.0, 0.04])  # of an adult's brain, in the head's frame
_MOST_WAITING = 4000  # blocks
_LOST = "the head's position is not known, so the last good one is held. Are its coils on?"
_WAYS = (
    "Give them with --head-pos FILE.pos, or record with continuous head localisation. "
    "If the header does not list the HPI tones, name them with --hpi-freqs."
)


def compile_movement() -> None:
    """Compile or load the kernels now, so that the first samples do not wait for it."""
    Mover(np.ones(1), 1, None).process(Notch([1.0], 10.0).process(np.ones((1, 1))))


class _Correction(NamedTuple):
    pose: FloatArray
    good: BoolArray
    matrix: FloatArray | None = None
    noise: float = 1.0


class Compensator:
    """``info`` describes the output. Unless ``follower`` is None, the filter's source space moves too."""

    def __init__(
        self, rows: SensorRows, filter: Filter, history: History, plan: Plan, follower: Follower | None
    ) -> None:
        self._rows, self._filter, self._history, self._plan = rows, filter, history, plan
        info, sensors, self._follower = rows.info, rows.model.sensors, follower
        if is_compensated(info.measurement):
            raise UserError("this data is compensated for movement already. Clean the raw recording instead.")
        if sensors is None or (helmet := spaces.fit_sphere(sensors)) is None:
            raise UserError("movement is compensated only in a whole helmet whose sensors' places are known.")
        self._stated = start = pose_in(info.measurement)
        destination = start if plan.destination is None else plan.destination
        if destination is None:
            destination = np.block([[np.eye(3), (_CENTRE - helmet[0])[:, None]], [np.eye(4)[3]]])
            text = "no head position is known yet, so the destination is the middle of the helmet"
            history.add(Kind.CAUTION, f"{text}. To choose it, give --destination")
        self._destination, self.info = destination, with_pose(info, destination)
        skull = template_skull(self.info.measurement)
        if plan.destination is not None and not (skull and spaces.is_in_helmet(sensors, skull)):
            raise UserError(
                "at that destination a head does not fit in this helmet. Use a run of this system."
            )
        points = spaces.fitted(sensors, self.info.measurement).points
        projector = projector_of(rows.model.names, info.measurement)
        self._mapping = Mapping(sensors.compensated(info.measurement), points, self._destination, projector)
        self.track = HeadTrack()
        if (locator := plan.locator(info, self.track)) is None:
            raise UserError(f"there are no head positions to compensate by. {_WAYS}")
        self._locator, self._n_step = locator, max(round(STEP * info.sfreq), 1)
        self._raw: deque[tuple[int, Block]] = deque(
            maxlen=_MOST_WAITING
        )  # each with its first sample's number
        self._n_in = self._n_out = self._n_lost = 0
        self._thread = ThreadPoolExecutor(1, "movement")
        self._work: Future[tuple[FloatArray | None, _Correction]] | None = None
        self._is_late, self._is_offline, self._worst = False, False, (1.0, 0.0)
        self._tones = [tone for tone in plan.tones(info) if plan.notches and tone < info.sfreq / 2]
        self._notch: Notch | None = None
        #: While the service is behind, no sample waits for a position.
        self.hurry = False
        self._begin(self._destination if start is None else start)

    @property
    def means(self) -> str:
        return self._locator.means

    @property
    def warning(self) -> str:
        """What the operator must know now, as a sentence; empty if all is well."""
        lasting = self._history.lasting(Kind.SPAN)
        return _LOST if spans.HEAD_LOST in lasting else self._too_far() * (spans.HEAD_FAR in lasting)

    def look_ahead(self, read: Reader) -> Reader:
        """For ``--offline``: find every position first, and return a reader for the filter.

        It moves the source space as it goes. If the head ever moves, its blocks lack the coils' tones.
        """
        info, self._is_offline = self._rows.info, True
        path: Locator | None = self._locator
        if not isinstance(path, PathLocator):
            log.info("reading the file twice: first to follow the head, then to clean it")
            scout = self._plan.locator(info, found := HeadTrack())
            path = scout and PathLocator.found_by(scout, found, read(), info, self.track)
            if not isinstance(path, PathLocator):
                raise self._never_found()
            self._locator = path
            self._begin(self._now.pose)
        pose_at = path.pose_at
        notches = self._tones and any(distance(pose, self._destination) >= _STILL for pose in path.poses())

        def following() -> Iterator[Block]:
            n_times, size = 0, math.ceil(info.sfreq)
            notch = Notch(self._tones, info.sfreq) if notches else None
            for block in read():
                if notch and len(block):
                    if block.gap is not None:
                        notch.mark_gap()
                    block = self._rows.apply(notch.process, block)
                for piece in block.split(range(-n_times % size or size, len(block), size)):
                    if self._follower and not n_times % size:
                        self._follower.step_at_once(n_times / info.sfreq, pose_at(self._time(n_times)))
                    n_times += len(piece)
                    yield piece

        return following

    def take_in(self, block: Block) -> None:
        """See a raw block, before it is processed or skipped."""
        if len(block):
            self._raw.append((self._n_in, block))
            self._n_in += len(block)
            if block.gap is not None:
                self._mover.mark_gap()
                if self._notch:
                    self._notch.mark_gap()

    def process(self, chunk: np.ndarray, clean: ChunkFilter) -> np.ndarray:
        """Clean and then move. Moving first would smear the field of metal over the brain's."""
        pieces, n_sensors = [], len(self._mapping.weights)
        for start, stop in self._steps(chunk.shape[1], wait=not self.hurry):
            piece = chunk[:, start:stop]
            cleaned = clean(self._notch.process(piece) if self._notch else piece)
            moved = self._mover.process(cleaned[:n_sensors])
            pieces.append(moved if n_sensors == len(chunk) else np.vstack([moved, cleaned[n_sensors:]]))
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def skip(self, n_times: int) -> None:
        if self._notch and n_times:
            self._notch.mark_gap()
        for start, stop in self._steps(n_times, wait=self._plan.patience is None):
            self._mover.skip(stop - start)

    def as_it_stands(self, clean: ChunkFilter) -> ChunkFilter:
        mover, n_sensors = self._mover.as_it_stands(), len(self._mapping.weights)
        return lambda chunk: np.vstack([mover.process((done := clean(chunk))[:n_sensors]), done[n_sensors:]])

    def finish(self) -> None:
        """Sum up in the history. A file in which the head was never found is refused."""
        self.close()
        if not len(self.track) and self._plan.patience is None:
            raise self._never_found()
        if lost := self._history.seconds(Kind.SPAN, spans.HEAD_LOST):
            text = (
                f"the head's position was not known for {duration(lost)}, in which the last good one is held"
            )
            self._history.add(Kind.CAUTION, text)
        if far := self._history.seconds(Kind.SPAN, spans.HEAD_FAR):
            noise, apart = self._worst
            self._history.add(
                Kind.CAUTION,
                f"for {duration(far)} the head was so far from the destination, up to {1e3 * apart:.0f} mm, "
                f"that compensation multiplied the sensors' noise by up to {noise:.1f}",
            )

    def close(self) -> None:
        self._thread.shutdown()
        self._locator.close()

    def _begin(self, pose: FloatArray) -> None:
        known = self._locator.pose_at(self._time(0)) if isinstance(self._locator, PathLocator) else None
        self._now = _Correction(self._destination, self._good())
        self._now = self._corrected(pose if known is None else known, self._now.good)
        self._mover = Mover(self._mapping.weights * self._rows.to_si, self._n_step, self._now.matrix)

    def _steps(self, n_times: int, wait: bool = True) -> Iterator[tuple[int, int]]:
        """Cut the next samples where steps begin, and begin those."""
        start = 0
        while start < n_times:
            if not (done := self._n_out % self._n_step):
                self._step(self._plan.patience if wait else 0)
            stop = min(start + self._n_step - done, n_times)
            yield start, stop
            self._n_out, start = self._n_out + stop - start, stop

    def _step(self, patience: float | None) -> None:
        """Work that is later than ``patience`` is taken once it is ready, and delays no more samples."""
        good, pose = self._good(), None
        self._is_late = bool(self._work and not is_done(self._work, 0 if self._is_late else patience))
        if self._work and not self._is_late:
            pose, self._now = self._work.result()
            self._note(pose)
        if not self._is_late:
            self._work = self._thread.submit(self._find, self._n_out, good)
        if self._tones and self._now.matrix is not None and not (self._notch or self._is_offline):
            self._notch = Notch(self._tones, self.info.sfreq)
        self._mover.begin_step(self._now.matrix, good, forget=not self._filter.is_ready())
        if self._follower and not self._is_offline:
            self._follower.step(self._n_out / self.info.sfreq, pose, patience)

    def _find(self, n_times: int, good: BoolArray) -> tuple[FloatArray | None, _Correction]:
        """In the other thread: see the samples before ``n_times``, and prepare the step after this one."""
        while self._raw and self._raw[0][0] < n_times:
            start, block = self._raw.popleft()
            if start + len(block) > n_times:
                block, rest = block.split([n_times - start])
                self._raw.appendleft((n_times, rest))
            self._locator.take_in(block, self._time(start))
        self._locator.poll()
        pose = self.track.pose
        if isinstance(self._locator, PathLocator):  # that step's fade is centred on the change
            pose = self._locator.pose_at(self._time(n_times + 2 * self._n_step))
        return pose, self._corrected(self._now.pose if pose is None else pose, good)

    def _corrected(self, pose: FloatArray, good: BoolArray) -> _Correction:
        if distance(pose, self._now.pose) < _STILL and (good == self._now.good).all():
            return self._now
        if distance(pose, self._destination) < _STILL:
            return _Correction(self._destination, good)
        matrix, noise = self._mapping.correction(pose, good)
        return _Correction(pose, good, matrix.astype(np.float32), noise)

    def _note(self, pose: FloatArray | None) -> None:
        history, noise, back = self._history, self._now.noise, self._history.n_times - self._n_out
        if pose is not None and self._stated is not None:
            history.add(Kind.CAUTION, about_header(self._stated, pose, self._plan.limit))
            self._stated = None
        self._n_lost = self._n_lost + self._n_step if pose is None else 0
        is_lost = self._n_lost >= _LOST_AFTER * self.info.sfreq
        history.set(Kind.SPAN, spans.HEAD_LOST, is_lost, _LOST, back + self._n_lost)
        if noise > _NOISY or noise < _QUIET:
            history.set(Kind.SPAN, spans.HEAD_FAR, noise > _NOISY, self._too_far() * (noise > _NOISY), back)
        if noise > self._worst[0]:
            self._worst = noise, distance(self._now.pose, self._destination)

    def _too_far(self) -> str:
        apart = distance(self._now.pose, self._destination)
        return (
            f"the head is {1e3 * apart:.0f} mm from the destination, so "
            f"compensation multiplies the sensors' noise by {self._now.noise:.1f}"
        )

    def _never_found(self) -> UserError:
        if self._plan.positions is not None:
            end = self._time(self._n_in)
            return UserError(
                f"no good head position lies within the recording, which ends at {end:g} s. "
                "Give this recording's own positions."
            )
        return UserError(f"no head position was found by {self.means}. {_WAYS}")

    def _good(self) -> BoolArray:
        bads = {*self._filter.state().bads}
        return np.array([name not in bads for name in self._rows.model.names])

    def _time(self, sample: int) -> float:
        return (self._rows.info.first_samp + sample) / self.info.sfreq

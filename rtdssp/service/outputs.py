"""Everything that the service writes to, and the accounting of samples that live outputs skip."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from rtdssp.service.processor import Transform
from rtdssp.service.recorder import Recorder, RecordingStatus
from rtdssp.streams.model import Block, Marker, Sink, StreamInfo

log = logging.getLogger(__name__)

_SKIPPED = "rtdssp/skipped"


class Outputs:
    """``sinks`` are written in the loop's thread. ``recorders`` get cleaned samples, ``raw`` the input."""

    def __init__(
        self, sinks: Sequence[Sink], recorders: Sequence[Recorder] = (), raw: Recorder | None = None
    ) -> None:
        self.sinks = sinks
        self._recorders = recorders
        self._raw = [raw] if raw else []
        self._transform: Transform | None = None
        self._n_skipped = self._n_missing = 0

    def open(self, raw: StreamInfo, cleaned: StreamInfo | None) -> None:
        """Begin a stream. One that cannot be cleaned is still recorded raw."""
        for recorder in self._raw:
            recorder.open(raw)
        if cleaned is not None:
            for sink in self.sinks:
                sink.open(cleaned)
            for recorder in self._recorders:
                recorder.open(cleaned)

    def resume(self, block: Block) -> Block:
        """Return ``block``, labelled as following a gap if the blocks before it were skipped."""
        if not self._n_skipped or not len(block):
            return block
        log.warning("over the latency budget: the live outputs skipped %d samples", self._n_skipped)
        marker = Marker(float(block.times[0]), f"{_SKIPPED} {self._n_skipped} samples")
        gap = (block.gap or 0) + self._n_missing + self._n_skipped
        self._n_skipped = self._n_missing = 0
        self._transform = None
        return replace(block, markers=(*block.markers, marker), gap=gap)

    def publish(self, block: Block) -> None:
        for sink in self.sinks:
            sink.write(block)

    def record(self, raw: Block, cleaned: Block | None) -> None:
        for recorder in self._raw:
            recorder.write(raw)
        if cleaned is not None:
            for recorder in self._recorders:
                recorder.write(cleaned)

    def skip(self, block: Block, snapshot: Callable[[], Transform]) -> None:
        """Leave samples out of the live outputs. Recorders clean them with the filter as it stands."""
        self._n_skipped += len(block)
        self._n_missing += block.gap or 0
        if block.markers:
            self.publish(Block(block.data[:, :0], block.times[:0], block.markers))
        self.record(block, None)
        for recorder in self._recorders:
            self._transform = self._transform or snapshot()
            recorder.write(block, self._transform)

    def recordings(self) -> tuple[RecordingStatus, ...]:
        return tuple(recorder.status() for recorder in (*self._recorders, *self._raw))

"""The service for ``--offline``: the processor reads the recording ahead of the samples' path."""

import threading
from collections.abc import Iterator
from contextlib import suppress

from rtdssp.recordings.playback import RecordingSource
from rtdssp.service.head.tracker import HeadTracker
from rtdssp.service.loop import Service
from rtdssp.service.outputs import Outputs
from rtdssp.service.processors.selection import MakeProcessor
from rtdssp.streams.clock import now
from rtdssp.streams.gaps import GapFinder
from rtdssp.streams.model import Block, Recording


class _StoppedError(Exception):
    """Leaves the processor's reading at once, so that it does not take the stop for the recording's end."""


class OfflineService(Service):
    def __init__(
        self,
        recording: Recording,
        make_processor: MakeProcessor,
        outputs: Outputs,
        gap_tolerance: float,
        head: HeadTracker,
    ) -> None:
        super().__init__(RecordingSource(recording), make_processor, outputs, gap_tolerance, head=head)
        self._recording = recording

    def _follow(self, stop: threading.Event) -> None:
        self._begin(self._recording.info, stop)
        assert self.processor is not None
        with suppress(_StoppedError):
            for block in self.processor.look_ahead(lambda: self._read(stop)):
                if stop.is_set():
                    return
                self._pass_on(block, now(), superseded=False)
                self.processor.catch_up()
                self._tick()

    def _read(self, stop: threading.Event) -> Iterator[Block]:
        gaps = GapFinder(self._recording.info.sfreq, self._gap_tolerance)
        for block in self._recording.blocks():
            if stop.is_set():
                raise _StoppedError
            yield from gaps.split(block)

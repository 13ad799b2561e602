"""Everything that the service writes to, and the accounting of samples that live outputs skip."""

import itertools
import logging
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.recordings.sinks import open_file_sink
from rtdssp.service.processor import Transform
from rtdssp.service.processors.record import begun_later
from rtdssp.service.recorder import Recorder, RecordingStatus
from rtdssp.service.standing import Standing
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block, Marker, Sink, StreamInfo

log = logging.getLogger(__name__)

_SKIPPED = "rtdssp/skipped"
_WARNING_INTERVAL = 5.0  # seconds; a busy machine skips many times in each


class Outputs:
    """``sinks`` are written in the loop's thread. ``recorders`` get cleaned samples, ``raw`` the input.

    A recording that is stopped and started again goes on in ``run2-NAME``, ``run3-NAME`` and so on.
    """

    def __init__(
        self, sinks: Sequence[Sink], recorders: Sequence[Recorder] = (), raw: Recorder | None = None
    ) -> None:
        self.sinks = sinks
        self._recorders = recorders
        self._raw = [raw] if raw else []
        self._paths = [Path(recording.path) for recording in self.recordings()]
        self._n_cleaned = len(recorders)
        self._runs = itertools.count(2)
        self._stopped: list[tuple[Recorder, threading.Thread]] = []  # each with the thread that closes it
        self._stream: tuple[StreamInfo, StreamInfo | None] | None = None
        self._standing_raw, self._standing_cleaned = Standing(), Standing()
        self._transform: Transform | None = None
        self._n_skipped = self._n_missing = self._n_skipped_in_all = 0
        self._warned = -math.inf
        self._n_times, self._recorded_from = 0, 0.0  # of this stream: its samples, and seconds into it

    def open(self, raw: StreamInfo, cleaned: StreamInfo | None) -> None:
        """Begin a stream. One that cannot be cleaned is still recorded raw."""
        self._stream, self._n_times, self._recorded_from = (raw, cleaned), 0, 0.0
        self._standing_raw, self._standing_cleaned = Standing(), Standing()
        self._open_recorders(raw, cleaned)
        if cleaned is not None:
            for sink in self.sinks:
                sink.open(cleaned)

    def resume(self, block: Block) -> Block:
        """Return ``block``, labelled as following a gap if the blocks before it were skipped."""
        if not self._n_skipped or not len(block):
            return block
        self._n_skipped_in_all += self._n_skipped
        if now() - self._warned > _WARNING_INTERVAL:
            self._warned = now()
            text = "over the latency budget: the live outputs have skipped %d samples so far"
            log.warning(text, self._n_skipped_in_all)
        marker = Marker(float(block.times[0]), f"{_SKIPPED} {self._n_skipped} samples")
        gap = (block.gap or 0) + self._n_missing + self._n_skipped
        self._n_skipped = self._n_missing = 0
        self._transform = None
        return replace(block, markers=(*block.markers, marker), gap=gap)

    def publish(self, block: Block) -> None:
        for sink in self.sinks:
            sink.write(block)

    def record(self, raw: Block, cleaned: Block | None) -> None:
        self._n_times += len(raw)
        self._standing_raw.see(raw.markers)
        for recorder in self._raw:
            recorder.write(raw)
        if cleaned is not None:
            self._standing_cleaned.see(cleaned.markers)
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

    def amend(self, history: str) -> None:
        """Give the cleaned outputs their final record."""
        for sink in self.sinks:
            sink.amend(history)
        for recorder in self._recorders:
            recorder.amend(begun_later(history, self._recorded_from) if self._recorded_from else history)

    def recordings(self) -> tuple[RecordingStatus, ...]:
        """Return the files being written or, after ``close``, all that were."""
        return tuple(recorder.status() for recorder in (*self._recorders, *self._raw))

    @property
    def has_files(self) -> bool:
        return bool(self._paths)

    def start_recording(self, time: float) -> None:
        """``time`` is that of the next sample."""
        if not self._paths:
            raise UserError(
                "the settings name no file. Start the service with --out FILE or --record-raw FILE."
            )
        if self.recordings():
            raise UserError("the recording is running already.")
        named = ([path.with_name(f"run{run}-{path.name}") for path in self._paths] for run in self._runs)
        try:
            paths = next(paths for paths in named if not any(path.exists() for path in paths))
            sinks = [open_file_sink(path) for path in paths]
        except OSError as error:
            raise UserError(f"cannot write {error.filename}: {error.strerror}.") from None
        recorders = [Recorder(sink, str(path)) for sink, path in zip(sinks, paths, strict=True)]
        self._recorders, self._raw = recorders[: self._n_cleaned], recorders[self._n_cleaned :]
        if self._stream:
            self._open_recorders(*self._stream)
            raw, cleaned = self._stream
            self._recorded_from = self._n_times / raw.sfreq
            self.record(
                Block.of_markers(raw, self._standing_raw.at(time)),
                Block.of_markers(cleaned, self._standing_cleaned.at(time)) if cleaned else None,
            )
        log.info("recording to %s", ", ".join(map(str, paths)))

    def stop_recording(self) -> None:
        """Have the files completed in the background: a long FIF file takes a while."""
        recorders, self._recorders, self._raw = (*self._recorders, *self._raw), [], []
        for recorder in recorders:
            thread = threading.Thread(target=recorder.close, name="recorder-closing")
            thread.start()
            self._stopped.append((recorder, thread))

    def close(self) -> None:
        """Return when every file is complete."""
        self.stop_recording()
        for _, thread in self._stopped:
            thread.join()
        self._recorders, self._stopped = [recorder for recorder, _ in self._stopped], []

    def _open_recorders(self, raw: StreamInfo, cleaned: StreamInfo | None) -> None:
        for recorder in self._raw:
            recorder.open(raw)
        if cleaned is not None:
            for recorder in self._recorders:
                recorder.open(cleaned)

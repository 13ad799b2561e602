"""Everything that the service writes to, and the accounting of samples that live outputs skip."""

import itertools
import logging
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.files.systems import command_line
from rtdssp.recordings.sinks import open_file_sink
from rtdssp.service.history import History, Kind
from rtdssp.service.processor import Transform
from rtdssp.service.recorder import Recorder, RecordingStatus
from rtdssp.streams import spans
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block, Marker, Sink, StreamInfo
from rtdssp.text import duration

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
        self._transform: Transform | None = None
        self._n_skipped = self._n_missing = self._n_skipped_in_all = 0
        self._warned = -math.inf
        self._recorded_from = 0  # the sample of this stream at which the recordings began

    def open(self, raw: StreamInfo, cleaned: StreamInfo | None) -> None:
        """Begin a stream. One that cannot be cleaned is still recorded raw."""
        self._stream, self._recorded_from = (raw, cleaned), 0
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

    def record(self, raw: Block | None, cleaned: Block | None) -> None:
        for recorders, block in ((self._raw, raw), (self._recorders, cleaned)):
            if block is not None:
                for recorder in recorders:
                    recorder.write(block)

    def skip(self, raw: Block, marked: Block, snapshot: Callable[[], Transform]) -> None:
        """Leave samples out of the live outputs. Recorders clean ``marked`` with the filter as it stands."""
        self._n_skipped += len(raw)
        self._n_missing += raw.gap or 0
        if marked.markers:
            self.publish(Block(raw.data[:, :0], raw.times[:0], marked.markers))
        self.record(raw, None)
        for recorder in self._recorders:
            self._transform = self._transform or snapshot()
            recorder.write(marked, self._transform)

    def conclude(self, history: History, record: Callable[[int], str] | None) -> None:
        """End a stream's part in the recordings. ``record`` gives that of a file from a sample on."""
        for recording in self.recordings():
            history.add(Kind.FILE, recording.file, "recording")
        if record is None:
            return
        for sink in self.sinks:
            sink.amend(record(0))
        for recorder in self._recorders:
            recorder.amend(record(self._recorded_from))
        n_skipped = sum(history.length(e, self._recorded_from) for e in history.of(Kind.SPAN, spans.SKIPPED))
        if n_skipped and self._recorders:
            again = "There is no raw recording to clean again: next time, give --record-raw"
            if self._raw:
                command = ["rtdssp", "clean", "--offline", self._raw[0].status().file, "again_raw.fif"]
                again = f"To clean it properly, run `{command_line(command)}` with this run's settings"
            log.warning(
                'in %s, the %s that the service had to skip is POORLY CLEANED, and marked "%s". %s',
                ", ".join(recorder.status().file for recorder in self._recorders),
                duration(n_skipped / history.sfreq),
                spans.beginning(spans.SKIPPED, 0).text,
                again,
            )

    def names(self) -> str:
        return ", ".join(Path(recording.file).name for recording in self.recordings())

    def recordings(self) -> tuple[RecordingStatus, ...]:
        """Return the files being written or, after ``close``, all that were."""
        return tuple(recorder.status() for recorder in (*self._recorders, *self._raw))

    @property
    def has_files(self) -> bool:
        return bool(self._paths)

    def start_recording(self, sample: int) -> None:
        """``sample`` is the number of the stream's next."""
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
        self._recorded_from = sample
        log.info("recording to %s", ", ".join(map(str, paths)))

    def begin_with(self, markers: list[Marker], of_cleaned: list[Marker]) -> None:
        """Give new recordings the markers from before their start that still hold."""
        if self._stream:
            raw, cleaned = self._stream
            marked = Block.of_markers(cleaned, markers + of_cleaned) if cleaned else None
            self.record(Block.of_markers(raw, markers), marked)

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

"""Putting a service together from its settings, for a live stream or for a file."""

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits

from rtdssp.errors import UserError
from rtdssp.files.inputs import protecting
from rtdssp.recordings.playback import RecordingSource
from rtdssp.recordings.readers.sensors import resolve_sensors
from rtdssp.recordings.sinks import open_file_sink
from rtdssp.service.head.live import LiveHeadTracker
from rtdssp.service.head.plan import Plan
from rtdssp.service.head.start import WithStart, with_start
from rtdssp.service.head.tracker import HeadTracker
from rtdssp.service.loop import Service
from rtdssp.service.metrics import serve_metrics
from rtdssp.service.offline import OfflineService
from rtdssp.service.outputs import Outputs
from rtdssp.service.processors.selection import prepare_processor
from rtdssp.service.recorder import Recorder
from rtdssp.service.settings.fields import FilterSettings, RunSettings
from rtdssp.streams.anonymous import Anonymous
from rtdssp.streams.curve import Keys, load_keys
from rtdssp.streams.endpoints import open_sink, open_source
from rtdssp.streams.given_unit import WithUnit
from rtdssp.streams.markers import WithMarkers
from rtdssp.streams.model import Recording, Sink, Source


def live_source(settings: RunSettings, keys: Keys | None) -> Source:
    source = open_source(settings.source, keys)
    if settings.marker_stream:
        source = WithMarkers(source, settings.marker_stream)
    source = WithUnit(source, settings.unit, resolve_sensors(settings.sensors) if settings.sensors else None)
    if settings.compensate_movement or settings.hpi_freqs:
        source = WithStart(source, Plan.of(settings))
    return Anonymous(source) if settings.anonymize else source


@contextmanager
def live_service(settings: RunSettings) -> Iterator[Service]:
    """Claim every address and file, warm the filter, and close it all on the way out."""
    keys = load_keys(settings.key, settings.sender_key, settings.allow_key)
    source = live_source(settings, keys)
    with ExitStack() as stack:
        stack.enter_context(protecting(settings.files_read()))

        def recorder(path: Path) -> Recorder:
            made = Recorder(open_file_sink(path, settings.overwrite), str(path))
            stack.callback(made.close)
            return made

        sinks = []
        for address in (out for out in settings.out if out.kind != "file"):
            sinks.append(open_sink(address, keys))
            stack.callback(sinks[-1].close)
        average_sinks = [stack.enter_context(closing(open_sink(out, keys))) for out in settings.out_average]
        # Made last, so closed first: no file waits on a subscriber or on a transport's shutdown.
        raw = recorder(settings.record_raw) if settings.record_raw else None
        recorders = [recorder(Path(out.target)) for out in settings.out if out.kind == "file"]
        outputs = Outputs(sinks, recorders, raw)
        stack.callback(outputs.close)  # the operator may have started recordings that only it knows
        make_processor = prepare_processor(settings, average_sinks)
        head = stack.enter_context(closing(LiveHeadTracker(settings)))
        service = Service(source, make_processor, outputs, settings.gap_tolerance, settings.max_latency, head)
        if settings.metrics:
            stack.enter_context(serve_metrics(*settings.metrics, service.status))
        stack.enter_context(threadpool_limits(1))
        yield service
    service.failed_to_save |= head.failed_to_save


@contextmanager
def file_service(
    recording: Recording, sink: Sink, settings: FilterSettings, offline: bool = False
) -> Iterator[Service]:
    """The same loop and filter with no latency budget, or ``offline`` those that know later samples too.

    The caller closes ``sink``.
    """
    if settings.marker_stream:
        raise UserError(
            f"{settings.events} is a live stream. For the markers in a file, use --events markers."
        )
    make_processor = prepare_processor(settings, offline=offline)
    if settings.compensate_movement:
        recording.info = with_start(recording.info, recording.blocks(), Plan.of(settings))
    outputs, tolerance = Outputs([sink]), settings.gap_tolerance
    with threadpool_limits(1), closing(HeadTracker(settings)) as head:
        if offline:
            yield OfflineService(recording, make_processor, outputs, tolerance, head)
        else:
            yield Service(RecordingSource(recording), make_processor, outputs, tolerance, head=head)
        if head.n_times == recording.n_times:  # it was not interrupted
            head.save()


def tune_interpreter() -> None:
    """Trade throughput for latency in the whole process. Call it once everything is imported."""
    # By default another thread can hold the loop up for 5 ms. Windows waits in whole milliseconds, and with
    # less than one a waiting thread spins.
    sys.setswitchinterval(0.001 if sys.platform == "win32" else 5e-5)
    gc.collect()
    gc.freeze()  # a full collection over Numba's and MNE's objects takes longer than the budget

"""Putting a service together from its settings, for a live stream or for a file."""

import gc
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits

from rtdssp.service.cleaner import prepare_cleaner
from rtdssp.service.loop import Service
from rtdssp.service.metrics import serve_metrics
from rtdssp.service.outputs import Outputs
from rtdssp.service.recorder import Recorder
from rtdssp.service.settings import FilterSettings, RunSettings
from rtdssp.streams.curve import load_keys
from rtdssp.streams.endpoints import open_file_sink, open_sink, open_source
from rtdssp.streams.model import Recording, Sink
from rtdssp.streams.playback import RecordingSource


@contextmanager
def live_service(settings: RunSettings) -> Iterator[Service]:
    """Claim every address and file, warm the filter, and close it all on the way out."""
    keys = load_keys(settings.key, settings.sender_key, settings.allow_key)
    source = open_source(settings.source, keys)
    with ExitStack() as stack:

        def recorder(path: Path) -> Recorder:
            made = Recorder(open_file_sink(path, settings.overwrite), str(path))
            stack.callback(made.close)
            return made

        sinks = []
        for address in (out for out in settings.out if out.kind != "file"):
            sinks.append(open_sink(address, keys))
            stack.callback(sinks[-1].close)
        # Made last, so closed first: no file waits on a subscriber or on a transport's shutdown.
        raw = recorder(settings.record_raw) if settings.record_raw else None
        recorders = [recorder(Path(out.target)) for out in settings.out if out.kind == "file"]
        outputs = Outputs(sinks, recorders, raw)
        service = Service(
            source, prepare_cleaner(settings), outputs, settings.gap_tolerance, settings.max_latency
        )
        if settings.metrics:
            stack.enter_context(serve_metrics(*settings.metrics, service.status))
        stack.enter_context(threadpool_limits(1))
        yield service


@contextmanager
def file_service(recording: Recording, sink: Sink, settings: FilterSettings) -> Iterator[Service]:
    """The same loop and filter with no latency budget. The caller closes ``sink``."""
    make_cleaner = prepare_cleaner(settings)
    with threadpool_limits(1):
        yield Service(RecordingSource(recording), make_cleaner, Outputs([sink]), settings.gap_tolerance)


def tune_interpreter() -> None:
    """Trade throughput for latency in the whole process. Call it once everything is imported."""
    sys.setswitchinterval(0.0005)  # by default another thread can hold the loop up for 5 ms
    gc.collect()
    gc.freeze()  # a full collection over Numba's and MNE's objects takes longer than the budget

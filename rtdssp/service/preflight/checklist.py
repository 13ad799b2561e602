"""Every check, in the order in which each becomes possible."""

from collections.abc import Iterator
from contextlib import closing

from threadpoolctl import threadpool_limits

from rtdssp.errors import UserError
from rtdssp.files.inputs import protecting
from rtdssp.service.assembly import live_source
from rtdssp.service.head.live import LiveHeadTracker
from rtdssp.service.preflight import outputs, stream
from rtdssp.service.preflight.trial import Trial, listen
from rtdssp.service.preflight.verdict import Verdict
from rtdssp.service.processors.selection import prepare_processor
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.curve import load_keys

_NEED_SAMPLES = ("geometry", "units", "bad channels", "block size", "headroom", "disk space")


def verdicts(settings: RunSettings, seconds: float, patience: float) -> Iterator[Verdict]:
    """Listen to ``seconds`` of the stream, after waiting up to ``patience`` for it."""
    given = set()
    for verdict in _verdicts(settings, seconds, patience):
        given.add(verdict.topic)
        yield verdict
    yield from (Verdict(topic, "skipped", "see what failed") for topic in _NEED_SAMPLES if topic not in given)


def _verdicts(settings: RunSettings, seconds: float, patience: float) -> Iterator[Verdict]:
    with protecting(settings.files_read()):
        files = outputs.check_files(settings)
    yield files
    yield outputs.check_ports(settings)
    unsaved = settings.model_copy(update=dict.fromkeys(("save_filter", "save_average", "save_head_pos")))
    try:
        make_processor = prepare_processor(unsaved, [])
    except UserError as error:
        yield Verdict("filter", "FAILED", str(error))
        return
    yield Verdict("filter", "ok", f"{settings.method} is compiled and ready")
    with threadpool_limits(1), closing(LiveHeadTracker(unsaved, last_fit=True)) as head:
        try:
            source = live_source(settings, load_keys(settings.key, settings.sender_key, settings.allow_key))
            trial = listen(source, make_processor, head, settings.gap_tolerance, seconds, patience)
        except UserError as error:
            yield Verdict("stream", "FAILED", str(error))
            return
    yield _connection(trial, settings, patience)
    if trial.info is None:
        return
    if processor := trial.processor:
        yield stream.check_geometry(processor)
    else:
        yield Verdict("geometry", "FAILED", trial.refusal)
    if processor and trial.blocks:
        yield from (stream.check_units(trial, processor), stream.check_channels(processor))
        yield from (stream.check_signal(processor), stream.check_headroom(trial))
        yield from [stream.check_events(processor, settings)] if settings.events else ()
    if trial.blocks:
        yield from (stream.check_block_size(trial, settings), stream.check_head(head, settings))
    yield from outputs.check_privacy(settings, trial.info)
    yield from outputs.check_disk(settings, trial.info)


def _connection(trial: Trial, settings: RunSettings, patience: float) -> Verdict:
    if trial.info is None:
        text = (
            f"{settings.source} gave no stream within {patience:g} s. Start the acquisition and its sender."
        )
        return Verdict("stream", "FAILED", text)
    if not trial.blocks:
        return Verdict("stream", "FAILED", f"{trial.info} sends no samples. Start the acquisition.")
    text = f"{trial.info}, heard for {trial.seconds:.1f} s"
    if n_gaps := sum(block.gap is not None for block in trial.blocks):
        # Only LSL has no sample counter, and can take jitter for a gap.
        doubt = ". If none is real, raise --gap-tolerance." * (settings.source.kind == "lsl")
        return Verdict("stream", "WARNING", f"{text}, with {n_gaps} gap{'s' * (n_gaps > 1)}{doubt}")
    return Verdict("stream", "ok", text)

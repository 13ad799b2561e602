"""Cleaning one file, with its report."""

import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rtdssp.cli.console import log
from rtdssp.cli.options import open_input
from rtdssp.errors import UserError
from rtdssp.files.inputs import protecting
from rtdssp.files.paths import staged
from rtdssp.interop.bids.derivative import Derivative, parts_of
from rtdssp.recordings.playback import copy
from rtdssp.recordings.readers.trials import TrialsRecording, as_written
from rtdssp.recordings.sinks import whole_file
from rtdssp.report.observer import Observer
from rtdssp.report.summary import START_UP, FinelyCut, Summary
from rtdssp.service.assembly import file_service
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.service.warning_log import LoggedWarning, WarningLog
from rtdssp.streams.model import Block, Recording, Sink
from rtdssp.text import duration

#: Told the samples done so far, and how many there are.
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    report: Path | None
    settings: FilterSettings
    reading: Mapping[str, Any]
    offline: bool = False
    measured: bool = False  # give a summary even without a report
    bids: Derivative | None = None
    report_events: tuple[str, ...] = ()

    @property
    def origin(self) -> Path:
        """The input's full path. In a dataset a link is known by its own name."""
        return self.source.absolute() if self.bids else self.source.resolve()

    @property
    def outputs(self) -> list[Path]:
        """The output, or the parts that it has been split into."""
        return parts_of(self.output) if self.bids else [self.output]

    @property
    def written(self) -> list[Path]:
        further = [self.report, *self.settings.files_written(), *(self.bids.written if self.bids else ())]
        return [path for path in (*self.outputs, *further) if path]


@dataclass(frozen=True)
class Outcome:
    summary: Summary | None  # None unless it was asked for, and for a file that was only converted
    warnings: tuple[LoggedWarning, ...]
    streamed: bool  # through the service's loop


def check_paths(job: Job) -> None:
    written = [path.resolve() for path in job.written]
    if len(set(written) - {job.source.resolve()} - job.settings.files_read()) < len(written):
        raise UserError("the inputs and each output must be different files. Give the output another name.")


def clean_file(job: Job, stop: threading.Event, progress: Progress) -> Outcome:
    """Write the output, and then the report. A failure is a ``UserError``, and leaves no part of a file."""
    check_paths(job)
    source, output, settings = job.source, job.output, job.settings
    streamed = False
    with WarningLog() as warnings, ExitStack() as stack:
        stack.enter_context(protecting([source, *settings.files_read()]))
        # The report's file is claimed first, so that a mistake in its name shows before the work.
        page = stack.enter_context(staged(job.report, settings.overwrite)) if job.report else None
        with ExitStack() as outputs:
            sink = outputs.enter_context(whole_file(output, settings.overwrite))
            amend = job.bids.source.amend if job.bids else None
            recording = open_input(source, settings.sensors, job.reading, settings.anonymize, amend)
            recording = as_written(recording, source, output)
            start_up = 0.0 if job.offline else START_UP
            observer = Observer(recording.n_times, start_up, job.report is not None, job.report_events)
            if recording.info.history:
                _convert(job, recording, sink, stop)
            elif isinstance(recording, TrialsRecording):
                observer.summary = _clean_trials(job, recording, outputs)
            else:
                _filter(job, recording, sink, stop, progress, observer)
                streamed = True
            if stop.is_set():
                raise UserError(f"interrupted, so {output} was not written.")
        log.info("wrote %s (%s)", output, duration(recording.n_times / recording.info.sfreq))
        if page:  # only now, since the output may warn as it closes
            log.info("writing the report")
            mode = "cleaned offline" if job.offline or not streamed else "cleaned as if live"
            facts = [mode, f"written to {output.name}"]
            title = output.name if settings.anonymize else job.origin.name
            observer.write(page, title, facts, warnings.entries())
    if job.report:
        log.info("wrote %s", job.report)
    return Outcome(observer.summary, warnings.entries(), streamed)


def _convert(job: Job, recording: Recording, sink: Sink, stop: threading.Event) -> None:
    flags = {name.replace("_", "-") for name in job.settings.model_fields_set} - {"overwrite", "anonymize"}
    if ignored := sorted(flags | ({"report"} if job.report else set())):
        raise UserError(
            f"{job.source} is cleaned already, so --{ignored[0]} cannot apply. "
            "Drop it to convert the file, or clean the raw recording."
        )
    log.info("%s is cleaned already: converting it as it is", job.source)
    copy(recording, sink, stop)


def _clean_trials(job: Job, recording: TrialsRecording, outputs: ExitStack) -> Summary | None:
    from rtdssp.interop.trial_files import cleaned_trial_file
    from rtdssp.report.trials import summarize_trials

    if job.report_events:
        raise UserError("--report-events is for continuous data. The report shows each average. Drop it.")
    settings = _with_own_grad(job.settings, job.source, recording)
    model, results = outputs.enter_context(cleaned_trial_file(recording, job.output, settings))
    if not (job.report or job.measured):
        return None
    info = replace(recording.info, history=settings.history())
    return summarize_trials(info, model, recording.instances, results)


def _with_own_grad(settings: FilterSettings, source: Path, recording: Recording) -> FilterSettings:
    """A stream's description cannot hold the ``tra`` of a FieldTrip file, so read the sensors from it."""
    has_grad = source.suffix.lower() == ".mat" and any(channel.loc for channel in recording.info.channels)
    return settings.model_copy(update={"sensors": settings.sensors or str(source)}) if has_grad else settings


def _filter(
    job: Job, recording: Recording, sink: Sink, stop: threading.Event, progress: Progress, observer: Observer
) -> None:
    settings, n_done = _with_own_grad(job.settings, job.source, recording), 0
    with file_service(
        FinelyCut(recording) if job.report else recording, sink, settings, job.offline
    ) as service:

        def observe(raw: Block, cleaned: Block) -> None:
            nonlocal n_done
            progress(n_done := n_done + len(raw), recording.n_times)
            if (job.report or job.measured) and service.processor:
                observer.add(service.processor, raw, cleaned)

        service.observers.append(observe)
        service.run(stop)
        if job.offline and settings.save_filter and service.processor and not stop.is_set():
            from rtdssp.interop.fitting import save_fitted

            save_fitted(recording, service.processor.info, service.processor.model, settings, stop)
    if observer.summary is not None:
        observer.summary.finish(service.status().filter, service.head.track, service.head.limit)
    for caution in observer.cautions():
        log.warning("%s", caution)

"""Cleaning many inputs into a folder. A file that fails stops no other."""

import threading
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from rtdssp.cli.batch import ledger, names, table, workers
from rtdssp.cli.batch.ledger import Ledger, Result
from rtdssp.cli.clean_file import Job, Progress
from rtdssp.cli.progress import FileBar
from rtdssp.errors import UserError
from rtdssp.files.inputs import protecting
from rtdssp.files.locks import locked
from rtdssp.files.paths import check_writable, writing
from rtdssp.interop.bids.dataset import BidsRecording, find_recordings, is_dataset
from rtdssp.interop.bids.derivative import EXTRAS, Derivative, describe

_LOCK = ".rtdssp-batch.lock"


def clean_into_folder(sources: Sequence[Path], common: Job, stop: threading.Event) -> None:
    """``common`` has the folder as its output, and the page of the summary as its report."""
    folder = common.output
    recordings = find_recordings(sources[0]) if is_dataset(sources) else []
    _make_folder(folder)
    with ExitStack() as stack:
        with writing(folder):
            is_ours = stack.enter_context(locked(folder / _LOCK))
        if not is_ours:
            raise UserError(
                f"another rtdssp is cleaning into {folder}. Wait for it, or choose another folder."
            )
        done = Ledger.read(folder)
        jobs, skipped = (
            (_dataset_jobs(recordings, common), {}) if recordings else _jobs(sources, common, done)
        )
        _clean_all(jobs, skipped, common, done, stop)


def _jobs(sources: Sequence[Path], common: Job, done: Ledger) -> tuple[list[Job], dict[Path, str]]:
    """Return a job for each input, and why some inputs are not to be cleaned."""
    sources = list({source.resolve(): source for source in sources}.values())
    skipped = {part: f"it is a part of {first}." for part, first in names.later_parts(sources).items()}
    skipped |= {source: "it was written by this command." for source in sources if _is_ours(source, common)}
    earlier = {name: entry.result.source for name, entry in done.outputs.items()}
    outputs = names.output_names(sources, earlier)
    return [
        _job(common, source, common.output / outputs[source], common.output) for source in sources
    ], skipped


def _dataset_jobs(recordings: Sequence[BidsRecording], common: Job) -> list[Job]:
    folder, anonymize = common.output, common.settings.anonymize
    describe(recordings[0].root, folder, anonymize)
    places = [Derivative(recording, folder, anonymize) for recording in recordings]
    return [
        replace(_job(common, place.source.path, place.output, folder / EXTRAS), bids=place)
        for place in places
    ]


def _clean_all(
    jobs: Sequence[Job], skipped: dict[Path, str], common: Job, done: Ledger, stop: threading.Event
) -> None:
    folder, index = common.output, common.report
    wanted = [job for job in jobs if job.source not in skipped]
    protected = [*(job.source for job in wanted), *common.settings.files_read()]
    results = {job.output: Result(source=str(job.origin), status="not started") for job in jobs}
    with protecting(protected):
        known = (folder / ledger.NAME).exists()
        check_writable(folder / table.NAME, common.settings.overwrite or known)
        if index:
            check_writable(index, common.settings.overwrite or str(index.resolve()) in done.indexes)
            done.indexes = sorted({*done.indexes, str(index.resolve())})
        done.write(folder)
        with FileBar(len(wanted)) as bar:

            def clean_in_turn(queue: list[Job], clean: workers.Clean) -> None:
                for job in queue:
                    if not stop.is_set():
                        with bar.of_file(job.source.name) as progress:
                            results[job.output] = _attempt(job, folder, done, clean, progress)

            # A dataset's folder is made and taken away by its recordings, so those go one after another.
            queues: dict[Path, list[Job]] = {}
            for job in wanted:
                queues.setdefault(job.output.parent if job.bids else job.output, []).append(job)
            count = min(workers.count_for(wanted), max(len(queues), 1))
            workers.share_out(
                [partial(clean_in_turn, own) for own in queues.values()], count, stop, protected
            )
        rows = [(job, results[job.output]) for job in jobs]
        for job, result in rows:
            if job.source in skipped:
                result.status, result.warnings = "skipped", [skipped[job.source]]
        click.echo("\n".join(table.terminal_lines(rows)))
        failed = {job.output.name: result for job, result in rows if result.status == "failed"}
        table.write_csv(folder, {name: entry.result for name, entry in done.outputs.items()} | failed)
        if index:
            table.write_index(index, folder, rows)
    click.echo(
        f"\n{table.tally(rows)}. The table is in {folder / table.NAME}" + f" and {index}" * bool(index)
    )
    if failed or any(result.status == "not started" for _, result in rows):
        cause = "interrupted" if stop.is_set() else f"{len(failed)} of the {len(rows)} inputs failed"
        raise UserError(f"{cause}. The same command again cleans only what is not done.")


def _make_folder(folder: Path) -> None:
    """A forgotten folder leaves the last input in its place."""
    if folder.is_file() or folder.suffix.lower() in (".fif", ".gz", ".xdf", ".ds"):
        raise UserError(f"{folder} is no folder for the outputs. After the inputs, name one.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def _is_ours(source: Path, common: Job) -> bool:
    """A wildcard finds the last run's outputs too, if they are beside the inputs."""
    ours = source.name.startswith(names.PREFIX) or source.name in (ledger.NAME, table.NAME, _LOCK)
    return ours and source.resolve().parent == common.output.resolve()


def _job(common: Job, source: Path, output: Path, beside: Path) -> Job:
    """Each further file that the settings ask for is written for every input, in the folder ``beside``."""
    stem, further = names.stem(output), common.settings.files_written()
    paths = {name: beside / f"{stem}-{value.name}" for name, value in common.settings if value in further}
    report = beside / f"{output.name}.html" if common.report else None
    settings = common.settings.model_copy(update=paths)
    return replace(common, source=source, output=output, report=report, settings=settings, measured=True)


def _attempt(job: Job, folder: Path, done: Ledger, clean: workers.Clean, progress: Progress) -> Result:
    try:
        if not job.settings.overwrite and (earlier := done.done(job)):
            if all(path.exists() for path in job.written):
                return earlier
            # A report or an average is missing. The output that is replaced is the one that comes again.
            job = replace(job, settings=job.settings.model_copy(update={"overwrite": True}))
        stamp = ledger.stamp(job)
        with job.bids.completed(job.written, job.settings.overwrite) if job.bids else nullcontext():
            if (result := clean(job, progress)).status == "failed":
                raise UserError(result.warnings[0])
        done.enter(job, result, stamp)
        done.write(folder)
    except Exception as error:  # noqa: BLE001 (whatever one file does to a reader, the others are to be cleaned)
        return Result.of_failure(job, error)
    return result

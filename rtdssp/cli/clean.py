"""``rtdssp clean``: the filter, run over files."""

import os
import threading
from pathlib import Path
from typing import Any

import click

from rtdssp.cli.console import log, logging_to_stderr, on_signal
from rtdssp.cli.options import file_options, given, setting_options
from rtdssp.errors import UserError
from rtdssp.service.settings.fields import FilterSettings

_OFFLINE_EXISTS = (
    "cleaned as in a live measurement; --offline also uses later samples, and cleans a file better"
)


@click.command("clean")
@click.argument("sources", metavar="INPUT...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.argument("output", type=click.Path())
@click.option(
    "--offline", is_flag=True, help="Clean each sample with what comes after it too. Best for files."
)
@click.option(
    "--report",
    metavar="FILE.html",
    type=click.Path(path_type=Path),
    help="Write a quality report. With a folder this is the table, and leads to a report for each input.",
)
@click.option(
    "--report-events",
    metavar="NAME",
    multiple=True,
    help="Show these events before and after in the report: an annotation's text, a trigger channel, "
    "or CHANNEL=CODE. Repeatable.",
)
@file_options
@setting_options(FilterSettings)
def command(
    sources: tuple[Path, ...],
    output: str,
    offline: bool,
    report: Path | None,
    report_events: tuple[str, ...],
    reading: dict[str, Any],
    **flags: Any,
) -> None:
    """Clean a recording into a .fif or .xdf file, or many recordings into a folder.

    Without --offline the samples are exactly those that `run` would have given.
    Into a folder, an input that fails stops no other, and a second run skips what is done.
    If INPUT is the root of a BIDS dataset, its MEG recordings are cleaned into the derivative OUTPUT.

    A FIF file of averages or epochs stays one. An XDF file that rtdssp has cleaned already is only converted.
    """
    from rtdssp.cli.clean_file import Job, clean_file
    from rtdssp.cli.compiling import compile_notice
    from rtdssp.cli.progress import sample_bar
    from rtdssp.interop.bids.dataset import is_dataset
    from rtdssp.report.html import check_page

    settings = FilterSettings.parse(given(flags))
    check_page(report, report_events)
    if not is_dataset(sources):
        _refuse_plain_folders(sources)
    job = Job(sources[0], Path(output), report, settings, reading, offline, report_events=report_events)
    stop = threading.Event()
    with compile_notice(), on_signal(stop.set):
        is_many = len(sources) > 1 or is_dataset(sources)
        if is_many or _names_a_folder(output) or (offline and not job.output.suffix):
            from rtdssp.cli.batch.folder import clean_into_folder

            if settings.head_pos and is_many:
                raise UserError("--head-pos holds the positions of one recording. Clean each by itself.")
            if not offline:
                click.echo(_OFFLINE_EXISTS, err=True)
            clean_into_folder(sources, job, stop)
            return
        with logging_to_stderr(), sample_bar() as progress:
            if clean_file(job, stop, progress).streamed and not offline:
                log.info(_OFFLINE_EXISTS)


def _refuse_plain_folders(sources: tuple[Path, ...]) -> None:
    """A folder that a wildcard finds among recordings fails by itself, and stops no other input."""
    from rtdssp.files.vendor import is_plain_folder

    if all(map(is_plain_folder, sources)):
        raise UserError(
            f"{sources[0]} is a folder, but no CTF (.ds) or 4D recording, and no BIDS dataset. "
            f"To clean the recordings in it, list them: {sources[0] / '*'}"
        )


def _names_a_folder(output: str) -> bool:
    return Path(output).is_dir() or output.endswith(("/", os.sep))

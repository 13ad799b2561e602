"""``rtdssp clean``: the live filter, run over a file."""

import threading
from pathlib import Path
from typing import Any

import click

from rtdssp.cli.console import log, logging_to_stderr, on_signal
from rtdssp.cli.options import given, setting_options, stream_option
from rtdssp.errors import UserError
from rtdssp.service.settings import FilterSettings


@click.command("clean")
@click.argument("source", metavar="INPUT", type=click.Path(path_type=Path))
@click.argument("output", type=click.Path(path_type=Path))
@stream_option
@setting_options(FilterSettings)
def command(source: Path, output: Path, stream: str | None, **flags: Any) -> None:
    """Clean a recording, exactly as `run` would have, into a .fif or .xdf file.

    An XDF file that rtdssp has cleaned already is only converted.
    """
    from tqdm import tqdm

    from rtdssp.service.assembly import file_service
    from rtdssp.streams.endpoints import whole_file
    from rtdssp.streams.playback import copy
    from rtdssp.streams.readers import open_recording

    settings = FilterSettings.parse(given(flags))
    paths = [path.resolve() for path in (source, output, *settings.files_written())]
    if len(set(paths)) < len(paths):
        raise UserError("the input and each output must be different files. Give the output another name.")
    stop = threading.Event()
    with logging_to_stderr():
        with on_signal(stop.set), whole_file(output, settings.overwrite) as sink:
            recording = open_recording(source, stream)
            if recording.info.history:
                if ignored := sorted(given(flags).keys() - {"overwrite"}):
                    raise UserError(
                        f"{source} is cleaned already, so --{ignored[0]} cannot apply. "
                        "Drop it to convert the file, or clean the raw recording."
                    )
                log.info("%s is cleaned already: converting it as it is", source)
                copy(recording, sink)
            else:
                with (
                    file_service(recording, sink, settings) as service,
                    tqdm(total=recording.n_times, unit=" samples", unit_scale=True, delay=0.5) as progress,
                ):
                    service.observers.append(lambda raw, cleaned: progress.update(len(raw)))
                    service.run(stop)
            if stop.is_set():
                raise UserError(f"interrupted, so {output} was not written.")
        log.info("wrote %s (%.1f s)", output, recording.n_times / recording.info.sfreq)

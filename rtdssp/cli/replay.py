"""``rtdssp replay``: a recording, sent as the hardware would have sent it."""

import math
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click

from rtdssp.cli.console import log, logging_to_stderr, on_signal
from rtdssp.cli.options import file_options, open_input, setting_options
from rtdssp.errors import UserError
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.address import parse_address, require_zmq


@click.command("replay")
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--out",
    required=True,
    multiple=True,
    metavar="ADDRESS",
    help="lsl://NAME, ft://[HOST:]PORT, ft+write://HOST:PORT, tcp://HOST:PORT or ipc://PATH. Repeatable.",
)
@click.option("--speed", default=1.0, show_default=True, metavar="X", help="A multiple of true speed.")
@click.option("--loop", is_flag=True, help="Start again at the end, until stopped.")
@file_options
@setting_options(RunSettings, "sensors", "anonymize", "key", "allow_key")
def command(
    file: Path,
    out: tuple[str, ...],
    speed: float,
    loop: bool,
    reading: dict[str, Any],
    sensors: str | None,
    anonymize: bool | None,
    key: str | None,
    allow_key: tuple[str, ...],
) -> None:
    """Play a recording as a live stream, once every output has a subscriber."""
    from rtdssp.recordings.playback import replay
    from rtdssp.streams.anonymous import DATE
    from rtdssp.streams.curve import load_keys
    from rtdssp.streams.endpoints import open_sink
    from rtdssp.streams.fieldtrip.res4 import anonymous

    if not 0 < speed < math.inf:
        raise UserError(f"--speed must be a positive number, not {speed:g}.")
    addresses = list(dict.fromkeys(map(parse_address, out)))
    if allow_key:
        require_zmq("--allow-key", "output", addresses)
    stop = threading.Event()
    with logging_to_stderr(), on_signal(stop.set), ExitStack() as stack:
        keys = load_keys(Path(key) if key else None, None, [Path(path) for path in allow_key])
        recording = open_input(file, sensors, reading, bool(anonymize))
        res4 = None if sensors else _res4_of(file)
        res4 = anonymous(res4, DATE) if res4 and anonymize else res4
        sinks = [stack.enter_context(closing(open_sink(address, keys, res4))) for address in addresses]
        log.info("%s: waiting for a subscriber on %s", recording.info, ", ".join(map(str, addresses)))
        log.info("sent %d samples", replay(recording, sinks, stop, speed, loop))


def _res4_of(file: Path) -> bytes | None:
    """Return the header of a CTF dataset, which is named by its folder or by a file in it."""
    folder = file.resolve().parent if file.suffix.lower() in (".meg4", ".res4") else file.resolve()
    try:
        return (folder / f"{folder.stem}.res4").read_bytes() if folder.suffix.lower() == ".ds" else None
    except OSError:
        return None  # the dataset's reader has found it under another name

"""Flags generated from the settings classes, so that a flag and its TOML key cannot drift apart."""

from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_origin

import click

from rtdssp.service.settings.fields import FilterSettings

if TYPE_CHECKING:
    from rtdssp.streams.model import Recording

_FILE_OPTIONS: dict[str, dict[str, Any]] = {
    "stream": {
        "metavar": "NAME|NUMBER",
        "help": "Which stream of an XDF file, or array of an NPZ or MAT file.",
    },
    "sfreq": {
        "metavar": "HZ",
        "type": float,
        "help": "The sampling rate of a table or array that gives none.",
    },
    "unit": {
        "metavar": "UNIT",
        "help": "The sensors' unit, such as fT, in a table, array or XDF file that gives none.",
    },
    "channels_in": {
        "type": click.Choice(["rows", "columns"], case_sensitive=False),
        "help": "Where a bare array has its channels, if that is in doubt.",
    },
}


def file_options(function: Callable) -> Callable:
    """Add the flags that say how to read a recording. The command gets them as one mapping, ``reading``."""

    @wraps(function)
    def gathered(**flags: Any) -> Any:
        reading = {name: flags.pop(name) for name in _FILE_OPTIONS}
        return function(reading=reading, **flags)

    command: Callable = gathered
    for name, details in reversed(_FILE_OPTIONS.items()):
        command = click.option(f"--{name.replace('_', '-')}", **details)(command)
    return command


def open_input(
    path: Path,
    sensors: str | None,
    reading: Mapping[str, Any],
    anonymize: bool,
    amend: Callable[[Any], None] | None = None,
) -> "Recording":
    from rtdssp.recordings.readers import open_recording
    from rtdssp.recordings.readers.plain import Hints
    from rtdssp.recordings.readers.sensors import resolve_sensors
    from rtdssp.streams.anonymous import anonymous

    hints = Hints(reading["sfreq"], reading["unit"], reading["channels_in"])
    recording = open_recording(
        path, reading["stream"], resolve_sensors(sensors) if sensors else None, hints, amend
    )
    if anonymize:
        recording.info = anonymous(recording.info)
    return recording


def setting_options(settings: type[FilterSettings], *only: str) -> Callable[[Callable], Callable]:
    """Add a flag for each field of ``settings``, or for those named. Values stay text for it to parse."""

    def decorate(function: Callable) -> Callable:
        fields = [field for name, field in settings.model_fields.items() if not only or name in only]
        fields.sort(key=lambda field: not field.is_required())
        for field in reversed(fields):
            default = f"  [default: {field.default}]" if not field.is_required() and field.default else ""
            function = click.option(
                f"--{field.alias}",
                str(field.alias).replace("-", "_"),
                metavar=field.title or None,
                help=f"{field.description}{default}",
                is_flag=field.annotation is bool or None,
                multiple=get_origin(field.annotation) is tuple,
                default=None,
            )(function)
        return function

    return decorate


def given(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags that were on the command line, by setting name."""
    return {name.replace("_", "-"): value for name, value in flags.items() if value not in (None, (), False)}

"""Flags generated from the settings classes, so that a flag and its TOML key cannot drift apart."""

from collections.abc import Callable, Mapping
from typing import Any, get_origin

import click

from rtdssp.service.settings import FilterSettings

stream_option = click.option("--stream", metavar="NAME|NUMBER", help="Which stream of an XDF file to read.")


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

"""Rewrite the generated parts of the manual from the source: commands, settings, functions and metrics."""

import argparse
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import click
from docstring_parser import DocstringStyle, parse
from papers.page import refreshed, table
from pydantic.fields import FieldInfo

import rtdssp
from rtdssp.cli import main as cli
from rtdssp.methods.result import Result
from rtdssp.service import metrics
from rtdssp.service.processor import Report
from rtdssp.service.settings import modes
from rtdssp.service.settings.fields import FilterSettings, RunSettings
from rtdssp.service.status import Counts, Status

DOCS = Path(__file__).resolve().parents[2] / "docs"
SETTINGS = {field.alias: field for field in RunSettings.model_fields.values()}
TOPICS = {
    "Cleaning with DSSP": ("clean", "dssp", "StreamingDSSP", "make_callback"),
    "A fixed filter": ("fit", "read_filter", "Filter"),
    "Geometry": ("make_leadfield", "source_points"),
    "Other methods": ("csp", "ssp", "anc", "pcem", "ppce", "etdm"),
    "Imaging": ("rens", "beamformer", "champagne"),
}
UNITS = {"SECONDS": " s", "DISTANCE": " m"}


def markdown(text: str | None) -> str:
    """Return a docstring's or a help's text on one line, with its code and cross-references in Markdown."""
    text = " ".join((text or "").split()).replace("``", "`")
    text = re.sub(r":\w+:`(?:rtdssp\.)?(\w+)`", lambda name: f"[`{name[1]}`](#{name[1].lower()})", text)
    parts = text.split("`")
    parts[::2] = (
        re.sub(r"(?<![\w-])--[a-z-]+|\w+://[^\s,]*\w", r"`\g<0>`", part).replace("*", r"\*")
        for part in parts[::2]
    )
    return "`".join(parts)


def paragraphs(text: str | None) -> list[str]:
    return [markdown(part) for part in inspect.cleandoc(text or "").split("\n\n") if part]


def forms(metavar: str | None) -> str:
    """A bar would end a table's cell."""
    return " or ".join(f"`{form}`" for form in metavar.split("|")) if metavar else "no value"


def settings_table(names: Iterable[str]) -> str:
    rows = (
        (f"`{name}`", forms(field.title), default_of(field), markdown(field.description) + scope_of(name))
        for name, field in SETTINGS.items()
        if name in names
    )
    return table(["Setting", "Value", "Default", "Meaning"], rows)


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if isinstance(field.default, float):
        return f"{field.default:g}{UNITS.get(field.title, '')}"
    return "off" if field.default is False else f"`{field.default}`" if field.default else ""


def scope_of(name: str) -> str:
    methods = ", ".join(f"`{method}`" for method in modes._METHODS_OF.get(name, ()))
    return f" Methods: {methods}." * bool(methods) + " Not with `events`." * (name in modes._CONTINUOUS_ONLY)


def settings() -> str:
    shared = {field.alias for field in FilterSettings.model_fields.values()}
    locked = shared & {"events", *modes._LOCKED_ONLY}
    groups = {
        "Inputs and outputs (`run` and `check`)": SETTINGS.keys() - shared,
        "Geometry and filter (also `clean`)": shared - locked,
        "Averaging (also `clean`)": locked,
    }
    return "\n\n".join(f"## {title}\n\n{settings_table(names)}" for title, names in groups.items())


def commands() -> Iterator[str]:
    for name, command in cli.commands.items():
        context = click.Context(command)
        yield f"## {name}\n\n`rtdssp {name} {' '.join(command.collect_usage_pieces(context))}`"
        yield from paragraphs(command.help) + paragraphs(command.epilog)
        options = [option for option in command.params if isinstance(option, click.Option)]
        if has_settings := any(option.name == "method" for option in options):
            options = [
                o for o in options if o.opts[0][2:] not in SETTINGS or is_own(o, SETTINGS[o.opts[0][2:]])
            ]
        if options:
            yield table(["Flag", "Value", "Default", "Meaning"], (flag_row(o, context) for o in options))
        if has_settings:
            yield "[Settings](settings.md) lists its " + ("other flags." if options else "flags.")


def is_own(option: click.Option, namesake: FieldInfo) -> bool:
    return not option.help.startswith(namesake.description)


def flag_row(option: click.Option, context: click.Context) -> tuple[str, ...]:
    value = None if option.is_flag else option.metavar or option.make_metavar(context).strip("[]")
    text, _, default = option.get_help_record(context)[1].partition("  [")
    default = re.sub(r"^default: |; x>=0|\]$", "", default)
    return f"`{option.opts[0]}`", forms(value), default, markdown(text)


def call(name: str, function: Callable) -> str:
    """Return a signature without annotations or ``self``."""
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return f"`{name}{inspect.Signature([parameter for parameter in bare if parameter.name != 'self'])}`"


def documented(name: str, thing: Callable) -> Iterator[str]:
    """Describe a function or class. A parameter that its docstring leaves out is an error."""
    text, parameters = parse(thing.__doc__, DocstringStyle.NUMPYDOC), inspect.signature(thing).parameters
    yield f"### {name}"
    if thing is rtdssp.Filter:  # users do not make one themselves
        yield markdown(thing.__doc__)
        return
    if thing is not Result:
        yield call(f"rtdssp.{name}", thing)
    yield from paragraphs(f"{text.short_description}\n\n{text.long_description or ''}")
    rows, missing = [], set(parameters)
    for entry in text.params:
        names = entry.arg_name.split(", ")
        missing -= {name.lstrip("*") for name in names if entry.description}
        found = [parameters[name.lstrip("*")] for name in names]
        defaults = dict.fromkeys(f"`{p.default!r}`" for p in found if p.default is not p.empty)
        cells = markdown(entry.type_name), ", ".join(defaults), markdown(entry.description)
        rows.append((", ".join(f"`{name}`" for name in names), *cells))
    if missing:
        raise LookupError(f"the docstring of {name} does not describe {', '.join(sorted(missing))}.")
    if thing is Result:
        yield table(["Attribute", "Type and shape", "Meaning"], (row[:2] + row[3:] for row in rows))
    else:
        yield table(["Parameter", "Type and shape", "Default", "Meaning"], rows)
    if text.returns:
        kind = markdown(text.returns.type_name).replace("Result", "[`Result`](#result)")
        yield f"**Returns** {kind}. {markdown(text.returns.description)}".strip()


def members(kind: type) -> str:
    rows = (
        (f"`{name}`" if isinstance(member, property) else call(name, member), markdown(member.__doc__))
        for name, member in vars(kind).items()
        if not name.startswith("_")
    )
    return table(["Member", "Meaning"], rows)


def functions() -> Iterator[str]:
    if stray := set(rtdssp.__all__).symmetric_difference(sum(TOPICS.values(), ())):
        raise LookupError(f"TOPICS and rtdssp.__all__ differ in {', '.join(sorted(stray))}.")
    for title, names in TOPICS.items():
        yield f"## {title}"
        for name in names:
            yield from documented(name, thing := getattr(rtdssp, name))
            if inspect.isclass(thing):
                yield members(thing)
    yield "## What the methods return"
    yield from documented("Result", Result)


def metrics_table() -> str:
    status = Status("running", None, Counts(), Report(averages=()), (), 0.0, 0.0, 0.0, 0.0, head_distance=0.0)
    rows = (
        (f"`{family.name}{'_total' * (family.type == 'counter')}`", family.type, family.documentation)
        for family in metrics._StatusCollector(lambda: status).collect()
    )
    return table(["Name", "Kind", "Meaning"], rows)


def pages() -> dict[Path, str]:
    """Return each page as it should be."""
    parts = {
        "commands": "\n\n".join(commands()),
        "settings": settings(),
        "api": "\n\n".join(functions()),
        "metrics": metrics_table(),
    }
    paths = {DOCS / f"{name}.md": text for name, text in parts.items()}
    return {path: refreshed(path.read_text("utf-8"), {"generated": text}) for path, text in paths.items()}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()

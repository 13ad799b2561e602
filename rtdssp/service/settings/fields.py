"""Every setting, declared once. Each field is both a flag and a TOML key; its title is the flag's metavar."""

import json
from collections.abc import Mapping
from difflib import get_close_matches
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from rtdssp.errors import UserError
from rtdssp.service.head import HEAD_LIMIT
from rtdssp.service.settings.modes import METHODS, Method, check_mode
from rtdssp.service.settings.types import (
    Artifact,
    AverageFile,
    Band,
    Baseline,
    Condition,
    Count,
    Events,
    Factor,
    File,
    Frequencies,
    HeadLimit,
    HeadStream,
    Listen,
    LiveOutput,
    NewFile,
    Number,
    Output,
    PageFile,
    Seconds,
    ShortSeconds,
    Span,
    Unit,
    as_list,
    is_loopback,
    lower,
    not_bool,
    source_space_files,
    split_condition,
)
from rtdssp.streams.address import Address, is_same_port, parse_address, require_zmq

_HISTORY_VERSION = 1
_NO_PART_IN_CLEANING = {
    "overwrite",
    "anonymize",
    "save_filter",
    "save_average",
    "save_head_pos",
    "head_limit",
}


def _setting(default: Any, metavar: str, text: str, **more: Any) -> Any:
    return Field(default, title=metavar, description=text, **more)


class FilterSettings(BaseModel):
    """What ``clean`` and ``run`` share."""

    model_config = ConfigDict(
        alias_generator=lambda name: name.replace("_", "-"), extra="forbid", frozen=True, allow_inf_nan=False
    )

    sensors: str | None = _setting(
        None,
        "FILE|NAME",
        "Geometry: a recording, a geometry file, or ctf275, ctf151, neuromag306 or msg120. "
        "Not needed if the data describes its sensors.",
    )
    forward: File | None = _setting(None, "FILE", "A forward solution to use as the lead field.")
    source_space: str | None = _setting(
        None,
        "SPACE",
        "Where the signal comes from: helmet, the subject's inner skull as NAME-bem.fif or "
        "bem:NAME-bem.fif,NAME-trans.fif, or, in metres in the device frame, box:x0,x1,y0,y1,z0,z1, "
        "plane:x0,x1,y0,y1,z or a file of points. Fitted to the head or the array if not given.",
    )
    bad: Annotated[tuple[str, ...], BeforeValidator(as_list)] = _setting(
        (),
        "CHANNEL",
        "A channel that must not influence the others. It is marked bad in the outputs. Repeatable.",
    )
    method: Annotated[Method, BeforeValidator(lower)] = _setting(
        "dssp", "NAME", f"One of {', '.join(METHODS)}."
    )
    window: Seconds = _setting(10.0, "SECONDS", "The stretch of data that the filter learns from.")
    n_signal: Count | None = _setting(
        None, "N", "Dimension of the signal subspace (the paper's zeta). Chosen from the data if not given."
    )
    n_in: Count | None = _setting(
        None, "N", "Components kept inside the signal subspace (mu). Chosen from the data if not given."
    )
    n_out: Count | None = _setting(
        None, "N", "Components kept outside it (nu). Chosen from the data if not given."
    )
    threshold: Annotated[float, BeforeValidator(not_bool), Field(gt=0, le=1)] | None = _setting(
        None,
        "COSINE",
        "Remove components whose inside and outside correlate at least this much. "
        "Chosen from the data if not given.",
    )
    rank: Annotated[int, BeforeValidator(not_bool), Field(ge=0)] | None = _setting(
        None, "N", "Remove exactly this many components. Chosen from the data if not given."
    )
    load_filter: File | None = _setting(
        None, "FILE", "Start from a saved filter. With --offline, apply it as it is."
    )
    save_filter: NewFile | None = _setting(
        None,
        "FILE",
        "Write the filter to this file at the end. With --offline it is fitted to the whole input.",
    )
    artifact: Artifact | None = _setting(
        None,
        "FILE|code:N|point:x,y,z",
        "For csp and ssp, the interference alone: a recording, the event code of artifact-only trials, or "
        "its position (metres, device frame).",
    )
    reference: Annotated[tuple[str, ...], BeforeValidator(as_list)] = _setting(
        (), "CHANNEL", "For anc, a channel with only interference. Repeatable. The strongest if not given."
    )
    events: Events | None = _setting(
        None,
        "CHANNEL|markers|ADDRESS",
        "Average trials about these events, and clean the average: a trigger channel, the markers that come "
        "with the data, or a marker stream.",
    )
    trigger_above: Number | None = _setting(
        None, "LEVEL", "An analogue trigger is on above this level, in the channel's unit."
    )
    trigger_below: Number | None = _setting(
        None, "LEVEL", "An analogue trigger is on below this level, in the channel's unit."
    )
    condition: Annotated[tuple[Condition, ...], BeforeValidator(as_list)] = _setting(
        (),
        "[NAME=]CODE",
        "An event code to average. Repeatable. Codes of one name are averaged together. "
        "Each code by itself if not given.",
    )
    epoch: Span | None = _setting(
        None,
        "START,END",
        "A trial's times about its event, in seconds. -5ms,15ms from 10 kHz up, or else -0.2,0.5.",
    )
    baseline: Baseline | None = _setting(
        None,
        "START,END|off",
        "The times whose mean is subtracted, in seconds and without END. All before the event if not given.",
    )
    band: Band | None = _setting(
        None, "LOW,HIGH", "A causal band-pass for the trials, in hertz. 0,HIGH is a low-pass."
    )
    reject: Factor = _setting(
        4.0, "FACTOR|off", "Leave out a trial in which a channel is this many times its usual size."
    )
    save_average: AverageFile | None = _setting(
        None, "FILE", "Write the averages to this -ave.fif at the end."
    )
    compensate_movement: bool = _setting(
        False, "", "After cleaning, give the data as if the head had stayed at one position."
    )
    head_pos: File | None = _setting(
        None, "FILE", "The .pos file to compensate by. HLC channels or HPI tones if not given."
    )
    destination: File | None = _setting(
        None, "FILE", "A recording whose head position to compensate to. The input's own if not given."
    )
    hpi_freqs: Frequencies | None = _setting(
        None, "F1,F2,...", "The head coils' frequencies in hertz, if the header does not give them."
    )
    save_head_pos: NewFile | None = _setting(
        None, "FILE", "Write the head's positions, from HLC channels or HPI tones, to this .pos file."
    )
    head_limit: HeadLimit = _setting(
        HEAD_LIMIT, "DISTANCE", "Warn when the head is this far from where it started: metres, or as in 5mm."
    )
    gap_tolerance: ShortSeconds = _setting(0.025, "SECONDS", "A larger jump in the timestamps is a gap.")
    anonymize: bool = _setting(
        False, "", "Leave the patient's and the operator's details, and the date, out of every output."
    )
    overwrite: bool = _setting(False, "", "Replace output files that exist.")

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate values keyed by setting name (``max-latency``), or raise one ``UserError``."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            # A misspelt key also makes the right one missing, and is the better clue.
            first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it must").rstrip(".")
        if not first["loc"]:
            raise UserError(f"{reason}.")
        name = str(first["loc"][0])
        if first["type"] == "extra_forbidden":
            close = get_close_matches(name, [str(field.alias) for field in cls.model_fields.values()], 1)
            hint = f'Did you mean "{close[0]}"?' if close else "`rtdssp run --help` lists the settings."
            raise UserError(f'there is no setting "{name}". {hint}')
        if first["type"] == "missing":
            raise UserError(f"--{name} is required, as a flag or in the settings file.")
        if isinstance(first.get("ctx", {}).get("error"), UserError):
            raise UserError(f"{name}: {reason}.")
        raise UserError(f"{name} cannot be {first['input']!r}: {reason}.")

    def history(self) -> str:
        """Return the record of how data was cleaned, for the files that hold it."""
        names = set(FilterSettings.model_fields) - _NO_PART_IN_CLEANING
        settings = self.model_dump(mode="json", by_alias=True, include=names)
        history = json.dumps(
            {"version": _HISTORY_VERSION, "cleaned_by": f"rtdssp {version('rtdssp')}", "settings": settings}
        )
        if not self.anonymize:
            return history
        from rtdssp.streams.anonymous import anonymous_history  # `rtdssp --help` does not wait for NumPy

        return anonymous_history(history)

    def files_read(self) -> set[Path]:
        """Return the inputs that no output may replace. Only a newer filter may replace a loaded one."""
        geometry = self.sensors, self.forward, *source_space_files(self.source_space)
        paths = [*geometry, self.head_pos, self.destination, self.artifact and self.artifact.path]
        saved = self.save_filter and self.save_filter.resolve()
        if self.load_filter and self.load_filter.resolve() != saved:
            paths.append(self.load_filter)
        return {Path(path).expanduser().resolve() for path in paths if path}

    def files_written(self) -> list[Path]:
        return [path for path in (self.save_filter, self.save_average, self.save_head_pos) if path]

    @property
    def marker_stream(self) -> Address | None:
        return parse_address(self.events) if self.events and "://" in self.events else None

    @property
    def trigger_channel(self) -> str | None:
        return None if self.marker_stream or self.events == "markers" else self.events

    @property
    def conditions(self) -> list[tuple[str, str]]:
        """Each name and event code."""
        return [split_condition(text) for text in self.condition]

    @model_validator(mode="after")
    def _check_mode(self) -> Self:
        given = {
            name.replace("_", "-") for name in self.model_fields_set if getattr(self, name) not in (None, ())
        }
        if not self.compensate_movement:
            given.discard("compensate-movement")
        check_mode(self.method, given, self.artifact)
        if levels := sorted(given & {"trigger-above", "trigger-below"}):
            if len(levels) > 1:
                raise ValueError("a trigger is on either above or below its level. Keep one of the two")
            if self.trigger_channel is None:
                raise ValueError(
                    f"--{levels[0]} is for a trigger channel, and the events are markers. Drop it"
                )
        codes = [code for _, code in self.conditions] + ([self.artifact.code] if self.artifact else [])
        if twice := [code for code in codes if codes.count(code) > 1]:
            raise ValueError(f"the event code {twice[0]} is given twice. Give each code one meaning")
        return self


class RunSettings(FilterSettings):
    """The settings of the live service."""

    source: Annotated[Address, PlainValidator(lambda value: parse_address(str(value)))] = _setting(
        ...,
        "ADDRESS",
        "The stream to clean: lsl://NAME, ft://HOST:PORT, tcp://HOST:PORT or ipc://PATH.",
        alias="in",
    )
    out: Annotated[tuple[Output, ...], BeforeValidator(as_list)] = _setting(
        ...,
        "ADDRESS",
        "Where cleaned data goes: an address as for --in, ft+write://HOST:PORT for a buffer that is "
        "running, or a .xdf or .fif file. Repeatable.",
        min_length=1,
    )
    unit: Unit | None = _setting(None, "UNIT", "The sensors' unit, such as fT, if the stream gives none.")
    record_raw: NewFile | None = _setting(
        None, "FILE", "Also record the input, uncleaned, to a .xdf or .fif file."
    )
    report: PageFile | None = _setting(None, "FILE.html", "Write a quality report of the run at the end.")
    out_average: Annotated[tuple[LiveOutput, ...], BeforeValidator(as_list)] = _setting(
        (), "ADDRESS", "Publish the cleaned average here as it grows. Repeatable."
    )
    head_stream: HeadStream | None = _setting(
        None, "lsl://NAME", "Take the head's position from this stream of neuromag2lsl."
    )
    max_latency: ShortSeconds = _setting(
        0.05, "SECONDS", "The budget from a block's arrival to its publication. Live outputs skip to keep it."
    )
    key: File | None = _setting(None, "FILE", "This host's .key_secret file, for ZeroMQ with CURVE.")
    sender_key: File | None = _setting(None, "FILE", "The public .key of the ZeroMQ input's sender.")
    allow_key: Annotated[tuple[File, ...], BeforeValidator(as_list)] = _setting(
        (), "FILE", "The public .key of a subscriber that ZeroMQ outputs admit. Repeatable."
    )
    monitor: Listen | None = _setting(None, "[HOST:]PORT", "Serve the live monitor, a web page, here.")
    monitor_token: File | None = _setting(
        None, "FILE", "A file with the token that the monitor asks for. Required beyond loopback."
    )
    metrics: Listen | None = _setting(None, "[HOST:]PORT", "Serve /metrics (Prometheus) and /health here.")
    log_format: Annotated[Literal["text", "json"], BeforeValidator(lower)] = _setting(
        "text", "text|json", "The format of the log on stderr."
    )

    def files_read(self) -> set[Path]:
        secrets = (self.key, self.sender_key, *self.allow_key, self.monitor_token)
        return super().files_read() | {path.resolve() for path in secrets if path}

    def files_written(self) -> list[Path]:
        recordings = [Path(address.target) for address in self.out if address.kind == "file"]
        return (
            super().files_written() + recordings + [path for path in (self.record_raw, self.report) if path]
        )

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        targets = [address for address in (*self.out, *self.out_average) if address.kind != "file"]
        for address in (self.source, self.marker_stream):
            if address in (*self.out, *targets):
                raise ValueError(f"{address} is both the input and an output. Give the output another name")
        for address in targets:
            if address.writes and is_same_port(address, self.source):
                raise ValueError(f"{address} would overwrite the input. Write to another buffer")
        if self.marker_stream and (self.marker_stream == self.source or self.marker_stream.kind == "ft"):
            raise ValueError("for the markers that come with the samples, write --events markers")
        if (place := self.source.host_port) and is_loopback(place[0]):
            for address in targets:
                if address.host_port in (("*", place[1]), ("0.0.0.0", place[1])):
                    raise ValueError(f"{address} has the port of the input. Give the output another")
        used = [*map(str, targets), *(str(path.resolve()) for path in self.files_written())]
        if twice := [name for name in used if used.count(name) > 1]:
            raise ValueError(f"{twice[0]} is given for two outputs. Give each its own")
        if both := self.files_read() & {path.resolve() for path in self.files_written()}:
            raise ValueError(f"{min(both)} is both an input and an output. Give the output another name")
        if self.sender_key:
            require_zmq("--sender-key", "input", [self.source])
        if self.allow_key:
            require_zmq("--allow-key", "output", targets)
        return self

    @model_validator(mode="after")
    def _check_monitor(self) -> Self:
        if self.monitor_token and not self.monitor:
            raise ValueError("--monitor-token protects the monitor. Add --monitor PORT, or drop it")
        if self.monitor and not self.monitor_token and not is_loopback(self.monitor[0]):
            raise ValueError(
                f"a monitor on {self.monitor[0]} lets the network see the data and bypass the filter. "
                "Give it a token with --monitor-token FILE, or give only a port to stay on loopback"
            )
        if self.monitor and self.monitor == self.metrics:
            raise ValueError("--monitor and --metrics have the same port. Give each its own")
        return self

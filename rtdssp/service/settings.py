"""Every setting, declared once. Each field is both a flag and a TOML key; its title is the flag's metavar."""

import json
import re
from collections.abc import Mapping
from datetime import datetime
from difflib import get_close_matches
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from rtdssp.errors import UserError
from rtdssp.streams.address import Address, parse_address, parse_host_port

HISTORY_VERSION = 1


def _seconds(value: Any) -> Any:
    """Accept ``0.05``, ``"0.05 s"`` and ``"50 ms"``."""
    if isinstance(value, bool):
        raise ValueError("it must be a time, such as 0.05 or 50ms")
    if isinstance(value, str) and (match := re.fullmatch(r"\s*([0-9]*\.?[0-9]+)\s*(m?)s\s*", value.lower())):
        return float(match[1]) / (1000 if match[2] else 1)
    return value


def _short_seconds(value: Any) -> Any:
    if re.fullmatch(r"[1-9][0-9]+(\.[0-9]*)?", str(value).strip()):
        raise ValueError(f"a bare number is in seconds. Write {value}ms, or {value}s if you mean that")
    return _seconds(value)


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _with_time(name: object) -> str:
    return str(name).replace("{time}", f"{datetime.now():%Y%m%d-%H%M%S}")


def _output(value: Any) -> Address:
    address = parse_address(str(value))
    return (
        Address("file", str(Path(_with_time(address.target)).expanduser()))
        if address.kind == "file"
        else address
    )


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=3600)]
ShortSeconds = Annotated[float, BeforeValidator(_short_seconds), Field(gt=0, le=3600)]
Count = Annotated[int, BeforeValidator(_not_bool), Field(ge=1)]
File = Annotated[Path, AfterValidator(Path.expanduser)]
NewFile = Annotated[File, AfterValidator(lambda path: Path(_with_time(path)))]
Listen = Annotated[tuple[str, int], PlainValidator(lambda value: parse_host_port(str(value)))]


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
        "Where the signal comes from: helmet, box:x0,x1,y0,y1,z0,z1, plane:x0,x1,y0,y1,z or a file of points "
        "(metres, device frame). Fitted to the array if not given.",
    )
    bad: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = _setting(
        (), "CHANNEL", "A channel that must not influence the others. Repeatable."
    )
    window: Seconds = _setting(10.0, "SECONDS", "The stretch of data that the filter learns from.")
    n_signal: Count | None = _setting(None, "N", "Dimension of the signal subspace (the paper's zeta).")
    n_in: Count | None = _setting(None, "N", "Components kept inside the signal subspace (mu).")
    n_out: Count | None = _setting(None, "N", "Components kept outside it (nu).")
    threshold: Annotated[float, BeforeValidator(_not_bool), Field(gt=0, le=1)] | None = _setting(
        None, "COSINE", "Remove components whose inside and outside correlate at least this much."
    )
    rank: Annotated[int, BeforeValidator(_not_bool), Field(ge=0)] | None = _setting(
        None, "N", "Remove exactly this many components."
    )
    load_filter: File | None = _setting(None, "FILE", "Start from a filter written by --save-filter.")
    save_filter: NewFile | None = _setting(None, "FILE", "Write the filter to this file at the end.")
    gap_tolerance: ShortSeconds = _setting(0.025, "SECONDS", "A larger jump in the timestamps is a gap.")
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
        names = set(FilterSettings.model_fields) - {"overwrite", "save_filter"}
        settings = self.model_dump(mode="json", by_alias=True, include=names)
        return json.dumps(
            {"version": HISTORY_VERSION, "cleaned_by": f"rtdssp {version('rtdssp')}", "settings": settings}
        )

    def files_written(self) -> list[Path]:
        return [self.save_filter] if self.save_filter else []


class RunSettings(FilterSettings):
    """The settings of the live service."""

    source: Annotated[Address, PlainValidator(lambda value: parse_address(str(value)))] = _setting(
        ..., "ADDRESS", "The stream to clean: lsl://NAME, tcp://HOST:PORT or ipc://PATH.", alias="in"
    )
    out: Annotated[tuple[Annotated[Address, PlainValidator(_output)], ...], BeforeValidator(_as_list)] = (
        _setting(
            ...,
            "ADDRESS",
            "Where cleaned data goes: an address as for --in, or a .xdf or .fif file. Repeatable.",
            min_length=1,
        )
    )
    record_raw: NewFile | None = _setting(
        None, "FILE", "Also record the input, uncleaned, to a .xdf or .fif file."
    )
    max_latency: ShortSeconds = _setting(
        0.05, "SECONDS", "The budget from a block's arrival to its publication. Live outputs skip to keep it."
    )
    key: File | None = _setting(None, "FILE", "This host's .key_secret file, for ZeroMQ with CURVE.")
    sender_key: File | None = _setting(None, "FILE", "The public .key of the ZeroMQ input's sender.")
    allow_key: Annotated[tuple[File, ...], BeforeValidator(_as_list)] = _setting(
        (), "FILE", "The public .key of a subscriber that ZeroMQ outputs admit. Repeatable."
    )
    metrics: Listen | None = _setting(None, "[HOST:]PORT", "Serve /metrics (Prometheus) and /health here.")
    log_format: Annotated[Literal["text", "json"], BeforeValidator(_lower)] = _setting(
        "text", "text|json", "The format of the log on stderr."
    )

    def files_written(self) -> list[Path]:
        recordings = [Path(address.target) for address in self.out if address.kind == "file"]
        return super().files_written() + recordings + ([self.record_raw] if self.record_raw else [])

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        if self.source in self.out:
            raise ValueError(f"{self.source} is both the input and an output. Give the output another name")
        targets = [address for address in self.out if address.kind != "file"]
        used = [*map(str, targets), *(str(path.resolve()) for path in self.files_written())]
        if twice := [name for name in used if used.count(name) > 1]:
            raise ValueError(f"{twice[0]} is given for two outputs. Give each its own")
        # Keys that protect nothing would give a false sense of safety.
        if self.sender_key and self.source.kind != "zmq":
            raise ValueError("--sender-key needs a ZeroMQ input: LSL has no authentication")
        if self.allow_key and not any(address.kind == "zmq" for address in targets):
            raise ValueError("--allow-key needs a ZeroMQ output: LSL has no authentication")
        return self

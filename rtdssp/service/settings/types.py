"""How the values of settings are spelled, on the command line and in TOML."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator

from rtdssp.streams.address import Address, parse_address, parse_host_port

_LOWEST_TONE = 10.0  # hertz; a lower number is the decimal of 293,5


def _seconds(value: Any) -> Any:
    """Accept ``0.05``, ``"0.05 s"`` and ``"50 ms"``."""
    if isinstance(value, bool):
        raise ValueError("it must be a time, such as 0.05 or 50ms")
    if isinstance(value, str) and (
        match := re.fullmatch(r"\s*([+-]?[0-9]*\.?[0-9]+)\s*(m?)s\s*", value.lower())
    ):
        return float(match[1]) / (1000 if match[2] else 1)
    return value


def _short_seconds(value: Any) -> Any:
    if re.fullmatch(r"[1-9][0-9]+(\.[0-9]*)?", str(value).strip()):
        raise ValueError(f"a bare number is in seconds. Write {value}ms, or {value}s if you mean that")
    return _seconds(value)


def _head_limit(value: Any) -> float:
    """Accept ``0.005``, ``"5mm"`` and ``"0.5 cm"``."""
    match = re.fullmatch(r"(.*?[0-9.])\s*(mm|cm|m)?", str(value).strip().lower())
    form = "a distance, such as 5mm"
    (number,) = _numbers([match[1] if match else value], 1, form)
    metres = number / {"mm": 1000, "cm": 100}.get(match[2] if match else "", 1)
    if metres > 0.1 and not (match and match[2]):
        raise ValueError(f"a bare number is in metres. Write {value}mm if you mean that")
    if metres <= 0:
        raise ValueError(f"it must be {form}")
    return metres


def not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def is_loopback(host: str) -> bool:
    """Tell whether ``host`` means this machine, whatever a name server says."""
    try:
        return host.lower() == "localhost" or ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def source_space_files(text: str | None) -> list[Path]:
    """Return the files that ``--source-space`` may read. A skull's coregistration may just lie beside it."""
    if text is None:
        return []
    from rtdssp.geometry.model import bem_files  # it needs NumPy, which `rtdssp --help` does not wait for

    is_bem = lower(text.partition(":")[0]) == "bem"
    paths = [path for path in (bem_files(text) if is_bem else [Path(text).expanduser()]) if path.name]
    if len(paths) == 1 and paths[0].name.lower().endswith((".fif", ".fif.gz")):
        paths += paths[0].parent.glob("*-trans.fif")
    return paths


def _with_time(name: object) -> str:
    return str(name).replace("{time}", f"{datetime.now():%Y%m%d-%H%M%S}")


def _output(value: Any) -> Address:
    address = parse_address(str(value))
    return (
        Address("file", str(Path(_with_time(address.target)).expanduser()))
        if address.kind == "file"
        else address
    )


def _live_address(value: Any) -> Address:
    address = parse_address(str(value))
    if address.kind == "file":
        raise ValueError("it must be a live stream. For a file, use --save-average")
    return address


def _lsl_address(value: Any) -> Address:
    address = parse_address(str(value))
    if address.kind != "lsl":
        raise ValueError("it must be an LSL stream, as in lsl://HeadPosition")
    return address


def _unit(value: Any) -> str:
    from rtdssp.streams.units import si_factor  # it needs NumPy, which `rtdssp --help` does not wait for

    if si_factor(str(value)) is None:
        raise ValueError("it is not understood. Use T, nT, pT, fT or a power of ten")
    return str(value)


def _parts(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else str(value).split(",")


def _numbers(parts: list[Any], count: int, form: str) -> tuple[float, ...]:
    try:
        numbers = tuple(float(not_bool(part)) for part in parts)
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not all(abs(number) < 1e9 for number in numbers):
        raise ValueError(f"it must be {form}")
    return numbers


def _rising(parts: list[Any], form: str) -> tuple[float, float]:
    first, second = _numbers(parts, 2, form)
    if first >= second:
        raise ValueError(f"it must be {form}, with the lower first")
    return first, second


def _span(value: Any) -> tuple[float, float]:
    return _rising([_seconds(part) for part in _parts(value)], "two times, such as -5ms,15ms or -0.2,0.5")


def _is_off(value: Any) -> bool:
    return value is False or lower(value) in ("off", "none")


def _band(value: Any) -> tuple[float, float]:
    band = _rising(_parts(value), "two frequencies in hertz, such as 100,5000")
    if band[0] < 0:
        raise ValueError("a frequency cannot be negative. For a low-pass, begin at 0")
    return band


def _frequencies(value: Any) -> tuple[float, ...]:
    """Accept commas, semicolons or spaces between them, and ``Hz``."""
    parts = (
        value
        if isinstance(value, list | tuple)
        else re.findall(r"[^,;\s]+", re.sub("(?i)hz", " ", str(value)))
    )
    form = "three to six different frequencies in hertz, such as 293,307,314,321"
    frequencies = _numbers(list(parts), len(set(map(str, parts))), form)
    if not 3 <= len(set(frequencies)) == len(frequencies) <= 6 or min(frequencies) < _LOWEST_TONE:
        raise ValueError(f"it must be {form}")
    return frequencies


def _factor(value: Any) -> float:
    if _is_off(value):
        return math.inf
    (factor,) = _numbers([value], 1, "a number or off")
    if factor <= 1:
        raise ValueError("it is a multiple of a channel's usual size, so it must be above 1, or off")
    return factor


def split_condition(value: Any) -> tuple[str, str]:
    """Return the name and the event code of ``NAME=CODE``, or of a code that is its own name."""
    name, equals, code = (part.strip() for part in str(value).partition("="))
    if not name or (equals and not code):
        raise ValueError("it must be an event code, or NAME=CODE such as left=1")
    return name, code or name


def _condition(value: Any) -> str:
    split_condition(value)
    return str(value)


def _events(value: str) -> str:
    if "://" in value:
        return str(parse_address(value))
    if not value.strip():
        raise ValueError("it must be a trigger channel's name, markers, or a marker stream's address")
    return value


AVERAGE_ENDINGS = ("-ave.fif", "_ave.fif", "-ave.fif.gz", "_ave.fif.gz")


def _average_name(path: Path) -> Path:
    if not path.name.endswith(AVERAGE_ENDINGS):
        raise ValueError("its name must end in -ave.fif, as MNE expects")
    return path


def _page_name(path: Path) -> Path:
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError("the report is a web page, so its name must end in .html")
    return path


@dataclass(frozen=True)
class ArtifactSource:
    """Where the artifact alone is to be found. One of ``path``, ``code`` and ``point`` is set."""

    text: str
    path: Path | None = None
    code: str = ""
    point: tuple[float, ...] = ()

    def __str__(self) -> str:
        return self.text


def _artifact(value: Any) -> ArtifactSource:
    text = str(value)
    kind, _, rest = text.partition(":")
    if lower(kind) == "point":
        return ArtifactSource(text, point=_numbers(_parts(rest), 3, "point:x,y,z, in metres"))
    if lower(kind) != "code":
        return ArtifactSource(text, path=Path(text).expanduser())
    if not rest.strip():
        raise ValueError("it must name the event code, as in code:2")
    return ArtifactSource(text, code=rest.strip())


Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=3600)]
ShortSeconds = Annotated[float, BeforeValidator(_short_seconds), Field(gt=0, le=3600)]
Number = Annotated[float, BeforeValidator(not_bool)]
Count = Annotated[int, BeforeValidator(not_bool), Field(ge=1)]
File = Annotated[Path, AfterValidator(Path.expanduser)]
NewFile = Annotated[File, AfterValidator(lambda path: Path(_with_time(path)))]
AverageFile = Annotated[NewFile, AfterValidator(_average_name)]
PageFile = Annotated[NewFile, AfterValidator(_page_name)]
Listen = Annotated[tuple[str, int], PlainValidator(lambda value: parse_host_port(str(value)))]
Output = Annotated[Address, PlainValidator(_output)]
LiveOutput = Annotated[Address, PlainValidator(_live_address)]
HeadStream = Annotated[Address, PlainValidator(_lsl_address)]
HeadLimit = Annotated[float, PlainValidator(_head_limit)]
Frequencies = Annotated[tuple[float, ...], BeforeValidator(_frequencies)]
Unit = Annotated[str, PlainValidator(_unit)]
Events = Annotated[str, AfterValidator(_events)]
Condition = Annotated[str, BeforeValidator(_condition)]
Span = Annotated[tuple[float, float], BeforeValidator(_span)]
#: Off is a span with nothing in it.
Baseline = Annotated[tuple[float, float], BeforeValidator(lambda v: (0.0, 0.0) if _is_off(v) else _span(v))]
Band = Annotated[tuple[float, float], BeforeValidator(_band)]
Factor = Annotated[float, PlainValidator(_factor), PlainSerializer(lambda v: "off" if math.isinf(v) else v)]
Artifact = Annotated[ArtifactSource, PlainValidator(_artifact), PlainSerializer(str)]

"""FIL's OPM recordings: bare samples in ``_meg.bin``, and side files that people edit by hand.

MNE reads the side files only as FIL's software writes them. So they are read here, and MNE is given
tidy copies from which to build the measurement description.
"""

import json
import logging
import math
import re
import unicodedata
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.files.table import Table
from rtdssp.text import plain_spaces, read_text

log = logging.getLogger(__name__)

_SAMPLE = np.dtype(">f4")
_SENSORS = ("MEGMAG", "MEGREFMAG")
_TYPES = {"MEG": "MEGMAG", "MAG": "MEGMAG", "MEGREF": "MEGREFMAG", "TRIGGER": "TRIG"}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_UNITS = {prefix + base: factor for prefix, factor in _PREFIXES.items() for base in "tv"}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_PLACE = ("Px", "Py", "Pz", "Ox", "Oy", "Oz")
# A string, which stays, or what editors allow and JSON does not: a comment, or a comma after the last item.
_EXTRAS = (re.compile(r'("(?:[^"\\\n]|\\.)*")|//.*'), re.compile(r'("(?:[^"\\\n]|\\.)*")|,(?=\s*[}\]])'))


def read_fil(path: Path) -> Any:
    """Return an ``mne.io.Raw`` that is not loaded."""
    import mne

    if not path.stem.endswith("_meg"):
        raise UserError(f"{path} is neither FIL's NAME_meg.bin, nor an Artemis file with its .txt beside it.")
    names = ("channels.tsv", "meg.json", "positions.tsv", "coordsystem.json")
    listing, settings, positions, frames = (path.with_name(path.stem[:-3] + name) for name in names)
    channels = _read_channels(listing)
    n_times, n_spare = divmod(path.stat().st_size, len(channels) * _SAMPLE.itemsize)
    if n_spare or not n_times:
        raise UserError(
            f"{path} is truncated, or does not hold the {len(channels)} channels of {listing.name}."
        )
    places, metres = _read_places(positions, channels) if positions.is_file() else ({}, None)
    frame = _read_json(frames) if frames.is_file() else {}
    metres = metres or _METRES.get(_key(str(frame.get("megcoordinateunits"))))

    copies = {"channels.tsv": _tsv(("name", "type", "units", "status"), channels)}
    copies["meg.json"] = json.dumps(_read_settings(settings))
    if places:
        copies["positions.tsv"] = _tsv(("name", *_PLACE), [[name, *row] for name, row in places.items()])
    if fiducials := _fiducials(frames, frame):
        copies["coordsystem.json"] = json.dumps({"HeadCoilCoordinates": fiducials})
    with TemporaryDirectory() as folder:
        for name, text in copies.items():
            Path(folder, f"a_{name}").write_text(text, "utf-8")
        Path(folder, "a_meg.bin").write_bytes(bytes(len(channels) * _SAMPLE.itemsize))
        info = mne.io.read_raw_fil(Path(folder, "a_meg.bin")).info
    for ch, (name, _, unit, _) in zip(info["chs"], channels, strict=True):
        ch["cal"] = _UNITS.get(unit, 1.0)  # MNE knows few spellings, and multiplies millivolts by 1,000
        if metres and name in places:  # MNE guesses the unit from the array's size
            ch["loc"][:3] = metres * np.array(places[name][:3])
    return _as_raw(path, info, n_times)


def _as_raw(path: Path, info: Any, n_times: int) -> Any:
    import mne

    width, factors = info["nchan"], np.array([[ch["cal"]] for ch in info["chs"]])

    class FilRaw(mne.io.BaseRaw):
        def _read_segment_file(
            self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
        ) -> None:
            values = np.fromfile(
                path, _SAMPLE, (stop - start) * width, offset=start * width * _SAMPLE.itemsize
            )
            data[:] = (values.reshape(stop - start, width).T * factors)[idx]

    return FilRaw(info, last_samps=[n_times - 1], filenames=[path], orig_format="single")


def _tsv(headings: tuple[str, ...], rows: list[list[Any]]) -> str:
    return "".join("\t".join(map(str, row)) + "\n" for row in (headings, *rows))


def _column(table: Table, *keys: str) -> int:
    if (column := table.column(*map(_key, keys))) is None:
        raise UserError(f'{table.path} has no column "{keys[0]}". Add it, or mend the header.')
    return column


def _read_channels(path: Path) -> list[list[str]]:
    """Return the name, type, unit and status of each channel."""
    table = Table(path)
    columns = [_column(table, *keys) for keys in (("name", "label"), ("type",), ("units", "unit"))]
    status, channels = table.column("status"), []
    doubts: dict[str, str] = {}  # the first of each kind
    for row in table:
        name, kind, unit = (row.cells[column] for column in columns)
        kind, state = _key(kind).upper(), "" if status is None else _key(row.cells[status])
        kind, where = _TYPES.get(kind, kind), f"{path}, line {row.line}"
        if not (name and kind) or "\t" in name:
            raise UserError(f"{where}: a channel needs a name and a type. Complete the line or remove it.")
        if kind in _SENSORS and not (unit.lower() in _UNITS and unit[-1] in "tT"):
            doubts.setdefault(
                "unit", f'{where}: "{unit}" is not fT, pT, nT or T, so the values may be misscaled'
            )
        if state not in ("good", "bad", "na", ""):
            doubts.setdefault("status", f"{where}: a status that is neither good nor bad is taken as good")
        channels.append(
            [
                name,
                kind,
                unit.lower() if unit.lower() in _UNITS else "n/a",
                "bad" if state == "bad" else "good",
            ]
        )
    for doubt in doubts.values():
        log.warning("%s", doubt)
    if (commonest := Counter(name for name, *_ in channels).most_common(1)[0])[1] > 1:
        raise UserError(f'{path} lists "{commonest[0]}" twice. Give each channel a name of its own.')
    return channels


def _read_places(path: Path, channels: list[list[str]]) -> tuple[dict[str, list[float]], float | None]:
    """Return each placed channel's position and orientation, and the metres in a unit, if that is stated."""
    table = Table(path)
    columns = [_column(table, heading, heading.removeprefix("P")) for heading in _PLACE]
    label, kinds = _column(table, "name", "label"), {name: kind for name, kind, *_ in channels}
    alike = {re.sub(r"[\s_]", "", name).casefold(): name for name in kinds}
    places: dict[str, list[float]] = {}
    for row, values in zip(table, table.numbers(columns, missing=True), strict=True):
        where, spelled = f"{path}, line {row.line}", row.cells[label]
        name = spelled if spelled in kinds else alike.get(re.sub(r"[\s_]", "", spelled).casefold())
        if np.isnan(values).all():
            continue
        if name is None:
            log.warning('%s: "%s" is not among the channels, and is left out', where, spelled)
            continue
        if not (np.isfinite(values).all() and values[3:].any()):
            raise UserError(
                f'{where}: "{name}" needs a position and an orientation that is not zero. '
                "Complete the line or remove it."
            )
        if places.setdefault(name, values.tolist()) != values.tolist():
            raise UserError(f'{where}: "{name}" is placed a second time. Keep one line.')
        if kinds[name] not in _SENSORS and "REF" not in kinds[name]:
            log.warning('%s places "%s", but its type is not MEGMAG, so it is NOT CLEANED', where, name)
    assert table.headings is not None
    units = {table.headings[column].unit.lower() for column in columns[:3]} - {""}
    if len(units) > 1 or units - _METRES.keys():
        raise UserError(f"{path} gives positions in {' and '.join(sorted(units))}. Use one of m, cm and mm.")
    return places, _METRES[units.pop()] if units else None


def _read_settings(path: Path) -> dict[str, float | None]:
    entries = _read_json(path)
    sfreq, mains = (_hertz(entries.get(name)) for name in ("samplingfrequency", "powerlinefrequency"))
    if sfreq is None:
        raise UserError(f'{path} needs the sampling rate in hertz, as in "SamplingFrequency": 1000.5.')
    return {"SamplingFrequency": sfreq, "PowerLineFrequency": mains}


def _hertz(value: object) -> float | None:
    try:
        number = float(str(value).lower().removesuffix("hz"))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def _fiducials(path: Path, frame: dict[str, Any]) -> dict[str, list[float]]:
    if (coils := frame.get("headcoilcoordinates")) in (None, "n/a", {}):
        return {}
    try:
        named = {name[:3]: point for name, point in coils.items()}
        points = np.array([named[name] for name in ("nas", "lpa", "rpa")], float)
        if points.shape == (3, 3) and np.isfinite(points).all() and np.cross(*np.diff(points, axis=0)).any():
            return dict(zip(("nas", "lpa", "rpa"), points.tolist(), strict=True))
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise UserError(f'{path}: "HeadCoilCoordinates" needs three numbers for each of nas, lpa and rpa.')


def _key(name: str) -> str:
    """Return a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).lower()


def _read_json(path: Path) -> dict[str, Any]:
    """Return the object in a file, with every name at every level as its ``_key``."""

    def by_key(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for name, value in pairs:
            if entries.setdefault(_key(name) or name, value) not in (value,):
                raise UserError(f'{path} gives "{name}" two values. Keep one.')
        return entries

    text = plain_spaces(read_text(path))
    for extra in _EXTRAS:
        text = extra.sub(r"\1", text)
    try:
        entries = json.loads(text, object_pairs_hook=by_key, strict=False)
    except json.JSONDecodeError as error:
        line = text.split("\n")[error.lineno - 1].strip()[:80]
        raise UserError(f"{path}, line {error.lineno} is not valid JSON ({error.msg}): {line!a}.") from None
    except RecursionError:
        entries = None
    if not isinstance(entries, dict):
        raise UserError(f'{path} must hold one JSON object, as in {{"name": 1}}.')
    return entries

"""BIDS's names, tables and JSON files. The specification fixes their form, so nothing is guessed."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rtdssp.errors import UserError
from rtdssp.files.damage import require_content
from rtdssp.files.paths import staged
from rtdssp.text import plain_spaces, read_text

NONE = "n/a"
DESCRIPTION = "dataset_description.json"
Row = dict[str, str]

_STANDARD = ("name", "type", "units", "status", "onset", "duration", "trial_type", "value", "sample")


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_]+)(?=_)", path.name))


def applying(root: Path, recording: Path, ending: str) -> list[Path]:
    """Return the files that ``recording`` inherits from, the most specific last."""
    own, folders = entities(recording).items(), recording.relative_to(root).parents
    return [
        path
        for folder in reversed(folders)
        for path in sorted((root / folder).glob(f"*{ending}"), key=lambda path: len(entities(path)))
        if re.fullmatch(rf"([a-z]+-[^_]+_)*{ending}", path.name) and entities(path).items() <= own
    ]


def read_rows(path: Path, *required: str) -> list[Row]:
    """Return a TSV file's rows. An empty cell becomes ``n/a``."""
    reader = csv.reader(io.StringIO(_text(path)), delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, [_trimmed(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise UserError(f"{path}, line {reader.line_num} is not a row of a table ({error}).") from None
    (_, first), *lines = [(number, cells) for number, cells in lines if any(cells)] or [(0, [])]
    # Otherwise a column called "Status" would mark no channel bad, in silence.
    headings = [
        name if (name := re.sub(r"[\s-]", "_", cell.lower())) in _STANDARD else cell for cell in first
    ]
    if missing := [name for name in required if name not in headings]:
        raise UserError(
            f'{path} has no column "{missing[0]}". BIDS wants the headings in the first line, between tabs.'
        )
    if twice := [name for name in headings if name and headings.count(name) > 1]:
        raise UserError(f'{path} has two columns called "{twice[0]}". Keep one.')
    rows = []
    for number, cells in lines:
        if len(cells) < len(required) or any(cells[len(headings) :]):
            raise UserError(f"{path}, line {number} has {len(cells)} values for {len(headings)} columns.")
        cells += [""] * len(headings)
        rows.append({name: cell or NONE for name, cell in zip(headings, cells, strict=False) if name})
    return rows


def write_rows(path: Path, rows: Sequence[Mapping[str, str]], first: Sequence[str], overwrite: bool) -> None:
    """``first`` are the columns that BIDS wants at the start."""
    columns = dict.fromkeys([*first, *(name for row in rows for name in row)])
    with staged(path, overwrite) as place, place.open("w", encoding="utf-8", newline="") as file:
        for cells in ({name: name for name in columns}, *rows):
            # Not `csv`: MNE-BIDS knows no quoting, and would take the quotation marks for text.
            file.write("\t".join(re.sub(r"[\t\r\n]", " ", cells.get(name, NONE)) for name in columns) + "\n")


def read_fields(*paths: Path) -> dict[str, Any]:
    """Return the fields of JSON files, of which a later one overrides an earlier."""
    fields: dict[str, Any] = {}
    for path in paths:
        try:
            fields |= json.loads(_text(path)).items()
        except (json.JSONDecodeError, AttributeError, RecursionError) as error:
            line = f", at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise UserError(f"{path} is not a valid JSON object{line}. Mend it.") from None
    return fields


def write_fields(path: Path, fields: Mapping[str, Any], overwrite: bool) -> None:
    with staged(path, overwrite) as place:
        place.write_text(json.dumps(fields, indent=2) + "\n", "ascii")


def require_fetched(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise UserError(f"{path} is a link to nothing. In a DataLad dataset, fetch it with `datalad get`.")
    require_content(path)


def _trimmed(cell: str) -> str:
    """Spaces of any kind go from the ends. Within a word, one without width may be part of its spelling."""
    shown = [index for index, letter in enumerate(cell) if plain_spaces(letter).strip()]
    return cell[shown[0] : shown[-1] + 1] if shown else ""


def _text(path: Path) -> str:
    require_fetched(path)
    return read_text(path)

"""A CTF dataset, whose side files people edit. MNE reads them only as CTF's own programs write them."""

import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rtdssp.errors import UserError
from rtdssp.text import plain_spaces, read_text

log = logging.getLogger(__name__)

_BAD_CHANNELS = "BadChannels"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

Lines = list[tuple[int, str]]  # each with its number in the file


def read_ctf(folder: Path) -> Any:
    """Return the ``mne.io.Raw``. MNE sees tidy copies of the side files, beside links to the samples."""
    import mne

    folder = folder if (folder / f"{folder.stem}.res4").exists() else folder.resolve()  # a link may rename it
    tidy = {side.name: tidied(side, _lines(side)) for side in folder.iterdir() if (tidied := _tidier(side))}
    with TemporaryDirectory(prefix="rtdssp-") as temporary:
        (view := Path(temporary, folder.name)).mkdir()
        try:
            for part in (*folder.glob("*meg4"), *folder.glob("*.res4")):
                _link(view / part.name, part.absolute())
        except OSError:  # Windows may allow neither kind of link
            return mne.io.read_raw_ctf(folder)
        for name, lines in tidy.items():
            if lines:
                (view / name).write_text("".join(f"{line}\n" for line in lines), errors="replace")
        raw = mne.io.read_raw_ctf(view)
        by_target = {part.resolve(): part.absolute() for part in folder.glob("*meg4")}
        raw.filenames = [by_target.get(name, folder.absolute() / name.name) for name in raw.filenames]
    if (listed := folder / _BAD_CHANNELS).is_file():
        raw.info["bads"] = list(dict.fromkeys([*raw.info["bads"], *_bad_channels(listed, raw.ch_names)]))
    return raw


def _link(link: Path, target: Path) -> None:
    try:
        link.symlink_to(target)
    except OSError:
        link.hardlink_to(target)


def _lines(path: Path) -> Lines:
    """Return what is neither blank nor a comment. A marker's name may look like one."""
    lines: Lines = []
    for number, line in enumerate(map(str.strip, plain_spaces(read_text(path)).split("\n")), 1):
        is_name = bool(lines) and lines[-1][1] == "NAME:"
        if line.strip(",; \t") and (is_name or not line.startswith(("#", "%"))):
            lines.append((number, line))
    return lines


def _tidier(path: Path) -> Callable[[Path, Lines], list[str]] | None:
    if path.name.startswith(".") or not path.is_file():  # macOS leaves binary ._NAME files on other disks
        return None
    if path.stem == path.parent.stem and path.suffix in (".hc", ".eeg"):
        return _head_coils if path.suffix == ".hc" else _electrodes
    by_name = {"bad.segments": _segments, "MarkerFile.mrk": _markers}
    return _head_shape if path.suffix == ".pos" else by_name.get(path.name)


def _bad_channels(path: Path, names: list[str]) -> Iterator[str]:
    known = {text.upper(): name for name in names for text in (name.partition("-")[0], name)}
    for number, line in _lines(path):
        for word in re.findall(r"""[^\s,;"']+""", line.partition("#")[0]):
            if name := known.get(word.upper()):
                yield name
            else:
                log.warning('%s, line %d: there is no channel "%s" to mark as bad', path, number, word)


def _segments(path: Path, lines: Lines) -> list[str]:
    return [_numbers(path, *line, 3, "a trial's number, a start and an end") for line in lines]


def _head_coils(path: Path, lines: Lines) -> list[str]:
    """A heading, and then a line for each of x, y and z."""
    tidy = []
    for number, line in lines:
        axis, equals, value = (part.strip(" \t;,") for part in line.partition("="))
        is_value = bool(equals) and axis.lower() in ("x", "y", "z")
        tidy.append(
            f"{axis.lower()} = {_numbers(path, number, value.replace(',', '.'), 1, 'one number')}"
            if is_value
            else line
        )
    return tidy


def _electrodes(path: Path, lines: Lines) -> list[str]:
    tidy = []
    for number, line in lines:
        cells, expected = _cells(line), "a number, a name, and x, y and z"
        index, place = _numbers(path, number, line, 4, expected, cells[:1] + cells[2:][-3:]).split(" ", 1)
        tidy.append(f"{index} {'_'.join(cells[1:-3])} {place}")
    return tidy


def _head_shape(path: Path, lines: Lines) -> list[str]:
    """A point has a number, a name or both, and then x, y and z. MNE passes over other lines."""
    rows = [(number, line, cells) for number, line in lines if len(cells := _cells(line)) in (4, 5)]
    return [f"{cells[0]} {_numbers(path, k, line, 3, 'a point', cells[-3:])}" for k, line, cells in rows]


def _markers(path: Path, lines: Lines) -> list[str]:
    """The lists count, and not the counts above them, which whoever adds or deletes a line forgets.

    MNE would drop the markers beyond a count, and search for ever for a heading that is missing.
    """
    lists: dict[str, list[str]] = {}
    heading, name = "", None
    for number, line in lines:
        if heading == "NAME:":
            heading, name = "", line
            lists.setdefault(name, [])
        elif line.endswith(":"):
            heading = " ".join(line.upper().split())
        elif heading == "LIST OF SAMPLES:" and name is not None and not line.upper().startswith("TRIAL"):
            lists[name].append(_numbers(path, number, line, 2, "a trial's number and a time"))
    if lines and not any(line.upper().startswith("NUMBER OF MARKERS") for _, line in lines):
        raise UserError(f'{path} has no heading "NUMBER OF MARKERS:". Restore the file, or move it away.')
    lists = {name: samples for name, samples in lists.items() if samples}
    tidy = ["NUMBER OF MARKERS:", str(len(lists))] if lists else []
    for name, samples in lists.items():
        tidy += [
            "NAME:",
            name,
            "NUMBER OF SAMPLES:",
            str(len(samples)),
            "LIST OF SAMPLES:",
            "TRIAL",
            *samples,
        ]
    return tidy


def _cells(line: str) -> list[str]:
    """No number here is large, so a comma within one is its point, unless only commas part the cells."""
    content = line.partition("#")[0].replace("−", "-").replace('"', "").strip(" \t;,")
    cells = re.split(r"[\s;]+|,\s+", content)
    return [cell.replace(",", ".") for cell in (cells if len(cells) > 1 else content.split(",")) if cell]


def _numbers(
    path: Path, number: int, line: str, count: int, expected: str, cells: list[str] | None = None
) -> str:
    """Return the numbers in a line, or in these ``cells`` of it, with blanks between them."""
    cells = _cells(line) if cells is None else cells
    if len(cells) != count or not all(re.fullmatch(_NUMBER, cell) for cell in cells):
        raise UserError(f'{path}, line {number}: "{line[:60]}" is not {expected}. Mend or delete that line.')
    return " ".join(re.sub(r"(?<=\d)\.0*$", "", cell) for cell in cells)

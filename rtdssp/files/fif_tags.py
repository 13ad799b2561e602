"""The little of the FIF format that MNE gives no way to: a file's other parts, and its channels' range.

A file is a chain of tags: four big-endian integers (kind, type, size, next), then ``size`` bytes.
"""

import gzip
import math
import re
import shutil
import struct
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

_HEAD = struct.Struct(">iiii")
_FILE_ID, _BLOCK_START, _BLOCK_END, _FILE_NAME, _FILE_NUMBER = 100, 104, 105, 118, 117
_RATE, _CHANNEL, _RANGE, _CAL = 201, 203, 253, 254
_MEASUREMENT_INFO = struct.pack(">i", 101)
_RANGE_IN_CHANNEL = 12  # bytes; cal follows it
_LONGEST_NAME = 4096
_SHORTEST = 128  # bytes, within which the first block begins


def is_fif(path: Path) -> bool:
    return path.name.lower().endswith((".fif", ".fif.gz"))


def require_fif_start(path: Path) -> None:
    """Raise unless the file begins with its identifier and one more tag, as MNE takes for granted."""
    with _open(path) as file:
        kinds = [kind for kind, _ in islice(_tags(file), 2)]
    if kinds[:1] != [_FILE_ID]:
        raise ValueError("it is not a FIF file, despite its name")
    if len(kinds) < 2:
        raise ValueError("it is truncated")


def require_whole_fif(path: Path) -> None:
    """Raise if the file ends within a block, or if its sampling rate cannot be one. This reads every tag."""
    blocks: list[bytes] = []
    with _open(path) as file:
        for kind, _ in _tags(file):
            if kind == _BLOCK_START:
                blocks.append(file.read(4))
            elif kind == _BLOCK_END:
                del blocks[-1:]
            elif kind == _RATE and blocks[-1:] == [_MEASUREMENT_INFO] and len(content := file.read(4)) == 4:
                (rate,) = struct.unpack(">f", content)
                if not 0 < rate < math.inf:
                    raise ValueError(f"its header gives a sampling rate of {rate:g}")
        if blocks or file.tell() < _SHORTEST:
            raise ValueError("it is truncated")


def save_in_parts(instance: Any, path: Path, **options: Any) -> None:
    """Have MNE save a ``Raw`` or ``Epochs``. Parts of over 2 GB follow BIDS if the name does."""
    if not re.fullmatch(r"sub-[^_]+(_[a-zA-Z]+-[^_]+)*_[a-zA-Z]+\.fif", path.name):
        instance.save(path, **options)
        return
    whole = path.with_name(re.sub(r"_split-\d+(?=_)", "", path.name))  # MNE would add a second number
    instance.save(whole, split_naming="bids", **options)
    if whole.exists():
        whole.replace(path)


def neighbours(path: Path) -> set[Path]:
    """Return the parts before and after this one, if it is a part of a split file."""
    found = set()
    with _open(path) as file:
        for kind, size in _tags(file):
            if kind == _FILE_NAME and size < _LONGEST_NAME:
                found.add(path.parent / re.split(r"[/\\]", file.read(size).decode("latin-1"))[-1])
            elif kind == _FILE_NUMBER:
                (number,) = struct.unpack(">i", file.read(4))
                suffix = f"-{number}" * bool(number)
                found.add(path.with_name(re.sub(r"(-\d+)?(?=\.fif)", suffix, path.name, count=1)))
    return found


def restore_calibration(path: Path, calibrations: Sequence[tuple[float, float]]) -> None:
    """Give each channel this ``range`` and ``cal``. MNE writes every range as 1."""
    changes: list[tuple[int, bytes]] = []
    seen = dict.fromkeys((_CHANNEL, _RANGE, _CAL), 0)
    with _open(path) as file:
        for kind, _ in _tags(file):
            if kind in seen:  # with a long name, a channel is described a second time, tag by tag
                pair = struct.pack(">ff", *calibrations[seen[kind]])
                seen[kind] += 1
                content = {_CHANNEL: pair, _RANGE: pair[:4], _CAL: pair[4:]}[kind]
                changes.append((file.tell() + _RANGE_IN_CHANNEL * (kind == _CHANNEL), content))
            elif kind == _BLOCK_END and file.read(4) == _MEASUREMENT_INFO:
                break
        length = file.tell()
        file.seek(0)
        header = bytearray(file.read(length))
        for position, content in changes:
            header[position : position + len(content)] = content
        if is_packed := isinstance(file, gzip.GzipFile):
            copy = path.with_name(f"{path.name}.new")
            with gzip.open(copy, "wb", compresslevel=2) as packed:
                packed.write(header)
                shutil.copyfileobj(file, packed)
    if is_packed:
        copy.replace(path)
    else:
        with path.open("r+b") as plain:
            plain.write(header)


def _open(path: Path) -> Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _tags(file: Any) -> Iterator[tuple[int, int]]:
    """Yield the kind and size of each tag, with the file at its content."""
    position = 0
    while len(head := file.read(_HEAD.size)) == _HEAD.size:
        kind, _, size, following = _HEAD.unpack(head)
        if size < 0:
            return
        yield kind, size
        if following < 0 or 0 < following <= position:
            return
        position = following or position + _HEAD.size + size
        file.seek(position)

"""Which inputs are recordings of their own, and what their outputs are called."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rtdssp.files.inputs import input_holding, protecting

PREFIX = "clean-"
_KEPT_ENDING = re.compile(r"\.(fif|fif\.gz|xdf)$", re.IGNORECASE)


def later_parts(sources: Sequence[Path]) -> dict[Path, Path]:
    """Return the inputs that are read with another, as the rest of a split FIF file is, and that other."""
    parts: dict[Path, Path] = {}
    firsts: dict[Path, list[Path]] = {}
    for source in sorted(sources, key=lambda path: (len(path.name), path.name)):
        if ".fif" in source.suffixes:
            beside = firsts.setdefault(source.parent.resolve(), [])  # each part may be a link to elsewhere
            # Parts differ in their numbers alone, and opening every pair of files would be slow.
            with protecting(other for other in beside if _unnumbered(other) == _unnumbered(source)):
                if first := input_holding(source):
                    parts[source] = first
                else:
                    beside.append(source)
    return parts


def output_names(sources: Sequence[Path], earlier: Mapping[str, str]) -> dict[Path, str]:
    """Name each output after its input, and after the input's folders where that is not enough.

    ``earlier`` has the input of each output of earlier runs. Those keep their names.
    """
    known = {source: name for name, source in earlier.items()}
    taken = {name.casefold() for name in earlier}
    wanted = Counter(name.casefold() for source in sources for name in set(_candidates(source)))
    names = {}
    for source in sources:
        own = (name for name in _candidates(source) if wanted[name.casefold()] == 1)
        numbered = (f"{PREFIX}{number}-{_base(source)}" for number in itertools.count(1))
        free = (name for name in itertools.chain(own, numbered) if name.casefold() not in taken)
        names[source] = known.get(str(source.resolve())) or next(free)
        taken.add(names[source].casefold())
    return names


def stem(output: Path) -> str:
    return _KEPT_ENDING.sub("", output.name)


def _candidates(source: Path) -> Iterator[str]:
    folders = source.absolute().parent.parts[1:]
    for depth in range(min(len(folders), 4) + 1):
        yield PREFIX + "-".join([*folders[len(folders) - depth :], _base(source)])


def _base(source: Path) -> str:
    name = source.name if source.name not in ("", "..") else source.resolve().name
    if ending := _KEPT_ENDING.search(name):
        return name[: ending.start()] + ending[0].lower()
    return re.sub(r"\.\w{1,5}$", "", name) + "_raw.fif"


def _unnumbered(path: Path) -> str:
    return re.sub(r"[-\d]", "", path.name)

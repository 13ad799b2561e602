"""The variables of NPY, NPZ and MAT files, as one dictionary. Pickles are never loaded."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.files.damage import reading

SUFFIXES = (".npy", ".npz", ".mat")
NAME_KEYS = ("ch_names", "channel_names", "names", "label", "labels", "channels")

Variables = Mapping[str, Any]


def read_variables(path: Path) -> Variables:
    """Return a file's variables. MATLAB structures are dictionaries; an NPY file is mapped, as ``data``."""
    if path.suffix.lower() == ".mat":
        from pymatreader import read_mat

        with reading(path, "a complete MATLAB file"), warnings.catch_warnings(action="ignore"):
            return {name: value for name, value in read_mat(path).items() if not name.startswith(("__", "#"))}
    with reading(path, "a complete NumPy file"):
        try:
            if path.suffix.lower() == ".npy":
                return {"data": np.lib.format.open_memmap(path, mode="r")}
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return dict(archive)
        except ValueError as error:
            if "object" not in str(error).lower():
                raise
            raise UserError(
                f"{path} holds pickled Python objects, which are not safe to load. "
                "Save arrays of numbers, and names as np.array(names, dtype=str)."
            ) from None


def structures(variables: Variables, prefix: str = "") -> Iterator[tuple[str, Variables]]:
    """Yield the file's top level and then each structure in it, with its dotted name."""
    yield prefix.rstrip("."), variables
    for name, value in variables.items():
        if isinstance(value, Mapping) and name != "cfg":  # FieldTrip's history holds stale copies
            yield from structures(value, f"{prefix}{name}.")


def lookup(variables: Variables, *names: str) -> Any:
    """Return the first of ``names`` that is there in any letter case, or None."""
    folded = {name.lower(): value for name, value in variables.items()}
    return next((folded[name] for name in names if name in folded), None)


def strings(value: Any) -> list[str] | None:
    """Return a string, a cell array of strings or a character matrix as a list; None for anything else."""
    items = np.asarray(value, dtype=object).ravel()
    if not len(items) or not all(isinstance(item, str | bytes) for item in items):
        return None
    return [
        (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip() for item in items
    ]


def is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and value.size > 0


def find_matrix(
    path: Path, variables: Variables, usual: tuple[str, ...], way_out: str, wanted: str | None = None
) -> tuple[np.ndarray, Variables]:
    """Return the array called ``wanted``, or with a ``usual`` name, or the only one; and its neighbours."""
    found = {
        f"{prefix}.{name}".lstrip("."): (value, structure)
        for prefix, structure in structures(variables)
        for name, value in structure.items()
        if is_numeric(value) and value.ndim >= 2 and min(value.shape) > (len(structure) > 1)
    }
    if not found:
        raise UserError(f"{path} holds no two-dimensional array of real numbers. Save the values as one.")
    if wanted is not None:
        chosen = [name for name in found if name == wanted]
    else:
        chosen = [name for name in found if name.lower().rpartition(".")[2] in usual] or list(found)
    if len(chosen) != 1:
        listing = "; ".join(f"{name}: {' × '.join(map(str, found[name][0].shape))}" for name in found)
        problem = "several arrays" if chosen else f'no array "{wanted}"'
        raise UserError(f"{path} holds {problem} ({listing}). {way_out}")
    return found[chosen[0]]

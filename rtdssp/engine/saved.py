"""The file that holds a learned filter. ``docs/outputs.md`` describes the format."""

import json
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from rtdssp.arrays import FloatArray, IntArray
from rtdssp.engine.components import Components
from rtdssp.engine.findings import Kept
from rtdssp.engine.model import Model
from rtdssp.errors import UserError
from rtdssp.geometry.names import match_names

_FORMAT, _VERSION = "rtdssp-filter", 1
_SHAPES: dict[str, tuple[str | int, ...]] = {
    **dict.fromkeys(("patterns", "filters"), ("rank", "channels")),
    **dict.fromkeys(("noise", "weights", "to_si", "coil_types"), ("channels",)),
    "factor": ("fields", "channels"),
    "kept": ("points",),
    "locs": ("channels", 12),
    "points": ("points", 3),
}


@dataclass(frozen=True, eq=False)
class SavedFilter:
    """Values are in the units of the data that they were learned from. A live filter needs the first four."""

    names: list[str]
    patterns: FloatArray  # (rank, n_channels), for time courses of unit variance
    noise: FloatArray  # each channel's variance
    seconds: float  # of data behind the patterns
    filters: FloatArray | None = None  # that read the patterns' time courses
    weights: FloatArray | None = None  # with ``factor``, the background's ``Precision``
    factor: FloatArray | None = None
    kept: FloatArray | None = None  # at each source point
    to_si: FloatArray | None = None
    coil_types: IntArray | None = None
    locs: FloatArray | None = None
    points: FloatArray | None = None
    about: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, names: list[str], removed: Components, model: Model, seconds: float) -> Self:
        """``removed`` is on the scale of the model's subspace."""
        scale, background = model.subspace.scale, model.background
        return cls(
            *(names, removed.patterns / scale, model.noise / scale**2, seconds, removed.filters * scale),
            *(background.weights * scale**2, background.factor * scale),
            kept=Kept.by(removed, model.subspace).by_point,
        )

    def write(self, path: Path, overwrite: bool) -> None:
        if path.exists() and not overwrite:
            raise UserError(f'"{path}" exists. Choose another name, or allow it to be overwritten.')
        partial = path.with_name(f".{path.name}.partial")
        arrays = {name: value for name, value in vars(self).items() if value is not None}
        arrays["about"] = json.dumps(self.about)
        try:
            with partial.open("wb") as file:
                np.savez(file, format=_FORMAT, version=_VERSION, **arrays)
            partial.replace(path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise UserError(f'cannot write the filter to "{path}": {error.strerror}.') from error

    @classmethod
    def read(cls, path: Path) -> Self:
        advice = "Pass a file written by --save-filter, Filter.save or StreamingDSSP.save."
        try:
            with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                kind, version = str(file["format"]), int(file["version"])
                if kind == _FORMAT and version == _VERSION:
                    optional = {name: file[name] for name in _SHAPES if name in file}
                    about = dict(json.loads(str(file["about"]))) if "about" in file else {}
                    saved = cls(
                        file["names"].tolist(), seconds=float(file["seconds"]), about=about, **optional
                    )
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise UserError(f'cannot read a filter from "{path}" ({error}). {advice}') from error
        if kind != _FORMAT:
            raise UserError(f'"{path}" is not a saved filter. {advice}')
        if version != _VERSION:
            raise UserError(
                f'"{path}" has format version {version}; this rtdssp reads {_VERSION}. Upgrade it.'
            )
        if not saved._is_sound():
            raise UserError(f'"{path}" is damaged: its arrays do not describe a filter. {advice}')
        return saved

    def for_channels(self, names: list[str]) -> Self:
        """Return what a live filter starts from, in the order of ``names``, all of which it must cover."""
        picks, rows = match_names(names, self.names)
        if len(picks) < len(names):
            missing = next(name for index, name in enumerate(names) if index not in picks)
            raise UserError(
                f'the saved filter lacks {len(names) - len(picks)} of these channels, such as "{missing}". '
                "Load a filter learned on the same array, or start without one."
            )
        to_si = None if self.to_si is None else self.to_si[rows]
        return type(self)(names, self.patterns[:, rows], self.noise[rows], self.seconds, to_si=to_si)

    def in_units(self, to_si: FloatArray) -> Self:
        """Return the filter for data that these factors take to SI. Unknown units are taken to be those."""
        factors = 1.0 if self.to_si is None else self.to_si / to_si
        powers = {"patterns": 1, "noise": 2, "filters": -1, "weights": -2, "factor": -1}
        arrays = {
            name: a * factors**k for name, k in powers.items() if (a := getattr(self, name)) is not None
        }
        return replace(self, to_si=to_si, **arrays)

    def _is_sound(self) -> bool:
        if not isinstance(self.names, list) or (self.weights is None) != (self.factor is None):
            return False
        sizes: dict[str | int, int] = {"channels": len(self.names), 3: 3, 12: 12}
        for name, shape in _SHAPES.items():
            if (array := getattr(self, name)) is not None and not (
                array.ndim == len(shape)
                and all(
                    sizes.setdefault(axis, size) == size
                    for axis, size in zip(shape, array.shape, strict=True)
                )
                and array.dtype.kind in "fiu"
                and np.isfinite(array).all()
            ):
                return False
        return bool((self.noise > 0).all() and (self.to_si is None or (self.to_si > 0).all()))

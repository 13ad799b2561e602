"""Lead fields that the user computed: MNE forward solutions, FieldTrip lead fields and plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.files import variables
from rtdssp.files.damage import reading, require_content
from rtdssp.files.vendor import reading_with_mne

_USUAL_NAMES = ("leadfield", "lead_field", "lf", "gain", "l", "f", "g")


@dataclass(frozen=True, eq=False)
class Forward:
    names: tuple[str, ...]  # empty if the file gives none
    leadfield: FloatArray  # as it was saved, until there are names
    points: FloatArray | None  # in the device's frame

    @classmethod
    def from_mne(cls, forward: Any) -> Self:
        """Take the MEG rows of an ``mne.Forward``."""
        import mne

        if not len(mne.pick_types(forward["info"], meg=True, ref_meg=False, exclude=())):
            raise UserError("the forward solution has no MEG channels. Compute it with meg=True.")
        with mne.use_log_level("error"):
            forward = mne.pick_types_forward(forward, meg=True, ref_meg=False)
        points = forward["source_rr"]
        if forward["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_MRI:
            points = mne.transforms.apply_trans(forward["mri_head_t"], points)
        to_device = mne.transforms.invert_transform(forward["info"]["dev_head_t"])
        points = mne.transforms.apply_trans(to_device, points)
        return cls(tuple(forward["sol"]["row_names"]), forward["sol"]["data"].astype(float), points)

    def named(self, *orders: Sequence[str]) -> Self:
        """Name the channels after the first of ``orders`` that is as long as an axis, and put it first."""
        shape = self.leadfield.shape
        for names in orders:
            if len(names) in shape:
                rows = np.moveaxis(self.leadfield, shape.index(len(names)), 0).reshape(len(names), -1)
                return replace(self, names=tuple(names), leadfield=rows)
        counts = " or ".join(dict.fromkeys(str(len(names)) for names in orders))
        raise UserError(
            f"the lead field has the shape {shape}, which does not fit {counts} channels. Give it a row for "
            "each sensor, in order, or save it in an NPZ or MAT file with the rows' names as ch_names."
        )


def read_forward(path: Path) -> Forward:
    require_content(path)
    if path.suffix.lower() not in variables.SUFFIXES:
        import mne

        with reading_with_mne(path, "a -fwd.fif file made by MNE, or a lead field as NPY, NPZ or MAT"):
            return Forward.from_mne(mne.read_forward_solution(path))
    content = variables.read_variables(path)
    grids = [grid for _, grid in variables.structures(content) if isinstance(grid.get("leadfield"), list)]
    if grids:  # FieldTrip: a matrix for each voxel, empty outside the brain
        with reading(path, "a complete FieldTrip lead field"):
            beside = grids[0]
            values = np.hstack([np.c_[cell] for cell in beside["leadfield"] if np.size(cell) > 1])
    else:
        values, beside = variables.find_matrix(
            path, content, _USUAL_NAMES, 'Call the lead field "leadfield".'
        )
    if not np.isfinite(values).all():
        raise UserError(f"the lead field in {path} has NaN or infinite values. Remove those voxels or rows.")
    forward = Forward((), np.array(values, float), None)
    names = variables.strings(variables.lookup(beside, *variables.NAME_KEYS))
    return forward.named(names) if names else forward

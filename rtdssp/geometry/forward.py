"""Lead fields that the user computed."""

from dataclasses import dataclass
from pathlib import Path

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError


@dataclass(frozen=True, eq=False)
class Forward:
    names: tuple[str, ...]
    leadfield: FloatArray
    points: FloatArray | None  # in the device's frame


def read_forward(path: Path) -> Forward:
    """Read the MEG rows of an MNE forward solution."""
    import mne

    try:
        forward = mne.read_forward_solution(path, verbose="error")
        forward = mne.pick_types_forward(forward, meg=True, ref_meg=False)
    except Exception as error:  # MNE's readers raise every kind of error on a damaged file
        raise UserError(
            f'cannot read a MEG forward solution from "{path}" ({error}). Pass a -fwd.fif file made by MNE.'
        ) from error
    to_device = mne.transforms.invert_transform(forward["info"]["dev_head_t"])
    points = mne.transforms.apply_trans(to_device, forward["source_rr"])
    return Forward(tuple(forward["sol"]["row_names"]), forward["sol"]["data"].astype(float), points)

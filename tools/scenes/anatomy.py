"""A real inner skull in real helmets, with fields from MNE's boundary element model."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform
from scipy.spatial import KDTree

RECORDINGS = {
    "Neuromag": "neuromag/sample_audvis_raw.fif",
    "Neuromag, empty room": "neuromag/empty_room_raw.fif",
    "CTF": "ctf/testdata_ctf_short_discontinuous.ds",
    "CTF, short": "ctf/test_ctf_comp_raw.fif",
    "4D": "bti",
    "KIT": "kit/kit157_raw.fif",
    "KIT, raw format": "kit/test.sqd",
    "OPM": "opm/cerca_opm_noise_raw.fif",
}
#: Directions from the skull's centre in the head's frame, and depths under the skull in metres.
REGIONS = {
    "frontal": ((0.2, 1, -0.1), 0.01),
    "temporal": ((-1, 0.3, -0.45), 0.01),
    "cerebellar": ((0.4, -0.7, -0.8), 0.01),
    "parietal": ((0.4, -0.3, 1), 0.01),
    "deep": ((1, 0, -0.8), 0.035),
}
# From the inner skull to the nearest sensor, for a head that touches the helmet: bone, scalp and housing
_CLEARANCES = {"dewar": 0.027, "worn": 0.016}


@cache
def recording(data: Path, name: str) -> mne.io.BaseRaw:
    """Return a recording's MEG channels and references."""
    path = data / RECORDINGS[name]
    if name == "4D":
        raw = mne.io.read_raw_bti(path / "e,rfhp1.0Hz,COH", path / "config", path / "hs_file")
    else:
        raw = mne.io.read_raw(path, **({"allow_maxshield": "yes"} if "room" in name else {}))
    return raw.load_data().pick(mne.pick_types(raw.info, meg=True, ref_meg=name[:3] == "CTF", exclude=()))


class Subject:
    """The public sample subject, whose head frame is that of ``sample_audvis_raw.fif``."""

    def __init__(self, data: Path) -> None:
        self.bem = mne.read_bem_solution(data / "anatomy/sample-1280-bem-sol.fif")
        self.trans = mne.read_trans(data / "anatomy/sample-trans.fif")
        self.dig = recording(data, "Neuromag").get_montage()
        to_head, surface = invert_transform(self.trans), self.bem["surfs"][0]
        self.skull = apply_trans(to_head, surface["rr"])
        self.normals = apply_trans(to_head, surface["nn"], move=False)
        self.centre = (self.skull.min(axis=0) + self.skull.max(axis=0)) / 2

    def seated(self, info: mne.Info, worn: bool) -> tuple[mne.Info, bool]:
        """Return ``info`` with this head in the helmet, and whether the recording had a head position."""
        info, clearance = info.copy(), _CLEARANCES["worn" if worn else "dewar"]
        known = info["dev_head_t"] is not None and not np.allclose(info["dev_head_t"]["trans"], np.eye(4))
        places = np.array([info["chs"][k]["loc"][:3] for k in mne.pick_types(info, meg=True, ref_meg=False)])
        pose = info["dev_head_t"]["trans"].copy() if known else np.eye(4)
        if not known:
            pose[:2, 3] = (self.centre - (places.min(axis=0) + places.max(axis=0)) / 2)[:2]
            pose[2, 3] = self.skull[:, 2].max() + clearance - places[:, 2].max()
        for _ in range(100):  # ease the head away from any sensor that it touches
            moved = apply_trans(pose, places)
            distances, nearest = KDTree(self.skull).query(moved)
            if distances.min() > clearance:
                break
            pose[:3, 3] += 0.0005 * self.normals[nearest[distances.argmin()]]
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", pose)
        with info._unlock():
            info["dig"] = [point for point in self.dig.dig if point["kind"] != 3]  # all but the electrodes
        return info, known

    def under_skull(self, rng: np.random.Generator, count: int, depth: float = 0.01) -> np.ndarray:
        """Return random places ``depth`` under the inner skull, its base included."""
        vertices = rng.choice(len(self.skull), count, replace=count > len(self.skull))
        return self.skull[vertices] - depth * self.normals[vertices]

    def in_region(self, rng: np.random.Generator, name: str) -> np.ndarray:
        direction, depth = REGIONS[name]
        rays = self.skull - self.centre
        aim = np.array(direction) + 0.15 * rng.standard_normal(3)
        vertex = np.argmax(rays @ aim / np.linalg.norm(rays, axis=1))
        return self.skull[vertex] - depth * self.normals[vertex]

    def cortex(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return random places from 8 mm under the skull to about 3 cm."""
        places = self.under_skull(rng, count, 0.008)
        return self.centre + (places - self.centre) * rng.uniform(0.7, 1, (count, 1))

    def fields(self, info: mne.Info, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the fields (n_sensors, n_places) of unit dipoles, each along the skull at random."""
        points = apply_trans(self.trans, places)
        space = mne.setup_volume_source_space(
            pos={"rr": points, "nn": np.tile([0, 0, 1.0], (len(points), 1))}
        )
        forward = mne.make_forward_solution(info, self.trans, space, self.bem, eeg=False, mindist=0)
        assert forward["nsource"] == len(places), "a source lies outside the skull"
        moments = np.cross(places - self.centre, rng.standard_normal(places.shape))
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        return np.einsum("cpk,pk->cp", forward["sol"]["data"].reshape(-1, len(places), 3), moments)


def subject_averages(data: Path, state: str) -> list[mne.Evoked]:
    """Return the subject's four real averages: as recorded, with their projectors applied, or after SSS."""
    averages = mne.read_evokeds(data / "neuromag/test-ave.fif.gz", proj=state == "projectors")
    averages = [average.pick("meg") for average in averages]
    if state != "SSS":
        return averages
    filtered = (
        mne.preprocessing.maxwell_filter(mne.io.RawArray(a.data, a.info).del_proj(), origin=(0, 0.01, 0.05))
        for a in averages
    )
    return [
        mne.EvokedArray(raw.get_data(), raw.info, a.tmin, a.comment, a.nave)
        for raw, a in zip(filtered, averages, strict=True)
    ]

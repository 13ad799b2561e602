"""The sensor arrays that are known by name."""

from functools import cache

import numpy as np

from rtdssp.geometry.sensors import Sensors

_MNE_NAMES = {"ctf275": "ctf275", "ctf151": "ctf151", "neuromag306": "neuromag"}
BUILTIN_ARRAYS = (*_MNE_NAMES, "msg120")


@cache
def builtin_sensors(name: str) -> Sensors:
    """Return one of ``BUILTIN_ARRAYS``."""
    if name == "msg120":
        return _msg120()
    from mne.channels import read_meg_canonical_info

    return Sensors.from_info(read_meg_canonical_info(_MNE_NAMES[name], verbose="error"))


def _msg120() -> Sensors:
    """Sekihara 2016, section 3.1: 8 × 5 vector sensors over 14 × 9 cm, 7 cm above the plane z = 0."""
    sites = [(x, y, 0.07) for y in np.linspace(-0.045, 0.045, 5) for x in np.linspace(-0.07, 0.07, 8)]
    names = [f"MSG{site:02d}{axis}" for site in range(1, len(sites) + 1) for axis in "XYZ"]
    return Sensors.from_points(names, np.repeat(sites, 3, axis=0), np.tile(np.eye(3), (len(sites), 1)))

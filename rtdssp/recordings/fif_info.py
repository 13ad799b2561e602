"""A stream's description as the ``mne.Info`` of a FIF file."""

import json
from typing import Any

import numpy as np

from rtdssp.geometry.sensors import MEG_KIND, has_position
from rtdssp.recordings.fif_text import storable_names, storable_texts
from rtdssp.streams.measurement import from_channels
from rtdssp.streams.model import StreamInfo
from rtdssp.streams.units import to_si


def measurement_info(info: StreamInfo) -> Any:
    """Return a new ``mne.Info`` with the stream's sensors, bad channels and history."""
    import mne
    from mne.io.constants import FIFF

    measurement = (info.measurement or from_channels(info)).copy()
    _place_sensors(measurement, info)
    for ch, factor in zip(measurement["chs"], to_si(c.unit for c in info.channels), strict=True):
        if factor != 1:  # the samples are converted to SI units
            ch["unit_mul"] = FIFF.FIFF_UNITM_NONE
    names = list(measurement["ch_names"])
    if (stored := storable_names(names)) != names:
        mne.rename_channels(measurement, dict(zip(names, stored, strict=True)), verbose="error")
    found = _bad_in_record(info.history)
    bads = [name for name, c in zip(stored, info.channels, strict=True) if c.bad or c.name in found]
    measurement["bads"] = list(
        dict.fromkeys([*(name for name in measurement["bads"] if name in bads), *bads])
    )
    add_history(measurement, info.history)
    return measurement


def add_history(measurement: Any, history: str) -> None:
    """Make the record of a cleaning the last line of the description."""
    if description := "\n".join(filter(None, (measurement["description"], history))):
        measurement["description"] = storable_texts([description])[0]


def _bad_in_record(history: str) -> list[Any]:
    """Return the channels that proved bad during the cleaning. The record may come from any file."""
    try:
        return list(json.loads(history)["bads"])
    except (ValueError, LookupError, TypeError, RecursionError):
        return []


def _place_sensors(measurement: Any, info: StreamInfo) -> None:
    """Describe the sensors that only ``--sensors`` placed. A file's own positions suit its head position."""
    from mne.io.constants import FIFF

    for ch, channel in zip(measurement["chs"], info.channels, strict=True):
        if channel.kind != MEG_KIND or channel.loc is None or channel.coil_type is None:
            continue
        if info.measurement is None or ch["kind"] != MEG_KIND or not has_position(ch["loc"]):
            planar = channel.type == "grad" or ch["unit"] == FIFF.FIFF_UNIT_T_M
            ch.update(
                kind=FIFF.FIFFV_MEG_CH,
                coil_type=channel.coil_type,
                loc=np.array(channel.loc),
                coord_frame=FIFF.FIFFV_COORD_DEVICE,
                unit=FIFF.FIFF_UNIT_T_M if planar else FIFF.FIFF_UNIT_T,
            )

"""A stream's ``mne.Info`` as text that any transport can carry: MNE's own JSON, compressed, in base64."""

import base64
import json
import logging
import zlib
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.streams.limits import MAX_MEASUREMENT_BYTES, MAX_MEASUREMENT_OBJECTS
from rtdssp.streams.model import StreamInfo
from rtdssp.streams.sensors import described_sensors, is_sensor

log = logging.getLogger(__name__)

#: What names a person or a folder. Files keep it. A live stream, which anyone may read, does not.
PERSONAL = (
    *("subject_info", "experimenter", "description", "proj_name", "proj_id"),
    *("meas_file", "mri_file", "working_dir", "command_line"),
)
_SPARSE = "decoupler"  # the cross-talk matrix of a MEGIN system, which MNE's JSON would turn into prose
_TYPE_ALIASES = {"meg": "mag", "trigger": "stim", "trig": "stim", "marker": "stim", "markers": "stim"}


def from_channels(info: StreamInfo) -> Any:
    """Return an ``mne.Info`` with what a stream's channels say. MNE numbers names that are repeated."""
    import mne

    known = mne.io.get_channel_type_constants(include_defaults=True)
    try:
        sensors = described_sensors(info)
    except UserError:  # a coil that MNE does not define: its type as the stream gives it will do
        sensors = None
    sensor_types = dict(zip(sensors.names, sensors.types, strict=True)) if sensors else {}
    spelled = [_TYPE_ALIASES.get(c.type.lower(), c.type.lower()) for c in info.channels]
    types = [
        sensor_types.get(name) or (kind if kind in known else "misc")
        for name, kind in zip(info.names, spelled, strict=True)
    ]
    with mne.use_log_level("error"):
        measurement = mne.create_info(info.names, info.sfreq, types)
    for ch, channel in zip(measurement["chs"], info.channels, strict=True):
        if channel.loc is not None:
            ch["loc"] = np.array(channel.loc)
        if channel.coil_type is not None and (is_sensor(channel) or channel.type == "ref_meg"):
            ch["coil_type"] = channel.coil_type
    measurement["bads"] = [n for n, c in zip(measurement["ch_names"], info.channels, strict=True) if c.bad]
    return measurement


def with_entries(measurement: Any, **entries: Any) -> Any:
    """Return an ``mne.Info`` with other values, also for entries that MNE does not let a user assign."""
    import mne

    return mne.Info({**measurement, **entries}).copy()


def encode(measurement: Any, personal: bool = False) -> str:
    """Return the text for an ``mne.Info``. ``personal`` keeps the patient's and the operator's details."""
    measurement = measurement.copy()
    measurement.pop("temp", None)
    for fit in measurement["hpi_meas"]:
        for coil in fit["hpi_coils"]:
            coil.pop("epoch", None)  # megabytes of the samples behind the first fit, which MNE never uses
    for proj in measurement["projs"]:
        proj["active"] = bool(proj["active"])  # MNE's JSON would make text of NumPy's own bool
    for owner in _owners_of_sparse(measurement):
        owner[_SPARSE] = owner[_SPARSE].toarray()
    entries = measurement.to_json_dict()
    if not personal:
        entries.update({key: None for key in PERSONAL if key in entries})
        for step in entries["proc_history"]:
            step.pop("experimenter", None)
    text = json.dumps(entries, separators=(",", ":"))
    return base64.b64encode(zlib.compress(text.encode(), 3)).decode()


def decode(text: str, info: StreamInfo) -> Any:
    """Return the ``mne.Info`` of the stream ``info``. One that is unusable gives a warning and None."""
    import mne
    from scipy.sparse import csc_array

    try:
        with mne.use_log_level("error"):
            measurement = mne.Info.from_json_dict({k: v for k, v in _unpack(text).items() if _is_entry(k)})
            for owner in _owners_of_sparse(measurement):
                owner[_SPARSE] = csc_array(owner[_SPARSE])
            return checked(measurement, info)
    except Exception as error:  # noqa: BLE001 (MNE raises every kind of error on entries of the wrong shape)
        warn_of_damage(info, error)
        return None


def warn_of_damage(info: StreamInfo, error: Exception) -> None:
    log.warning(
        'the measurement description of stream "%s" is damaged (%.200s), so its head position, projectors '
        "and compensation are not known",
        info.name,
        f"no {error}" if isinstance(error, KeyError) else error,
    )


def warn_of_size(info: StreamInfo) -> None:
    log.warning(
        'the measurement description of "%s" is too large to pass on, so those who read the output will not '
        "know its head position, projectors and compensation",
        info.name,
    )


def checked(measurement: Any, info: StreamInfo) -> Any:
    """Return ``measurement`` if the filter and the writers can rely on it, or raise."""
    import mne

    blank = mne.create_info(1, info.sfreq)
    measurement = with_entries(blank, **{**measurement, "sfreq": info.sfreq})
    if not len(measurement.get_channel_types()) == measurement["nchan"] == len(info.channels):
        raise ValueError(f"it has {len(measurement['chs'])} channels, not {len(info.channels)}")
    mne.pick_info(measurement, np.arange(len(info.channels)))  # runs MNE's own checks
    _require_numbers("a filter", [measurement["highpass"], measurement["lowpass"]], (2,))
    for ch in measurement["chs"]:
        _require_numbers("a calibration", [ch["cal"], ch["range"]], (2,))
    for name in ("dev_head_t", "ctf_head_t", "dev_ctf_t"):
        if measurement[name] is not None:
            _require_numbers(name, measurement[name]["trans"], (4, 4))
    for point in measurement["dig"] or ():
        _require_numbers("a digitised point", np.isnan(point["r"]), (3,))  # MNE allows NaN here
    for entries, keys in (
        (measurement["chs"], ("kind", "coil_type", "coord_frame")),
        (measurement["dig"] or (), ("kind", "ident", "coord_frame")),
        (measurement["projs"], ("kind", "active")),
    ):
        if not all(isinstance(entry[key], int) for entry in entries for key in keys):
            raise ValueError(f"one of {', '.join(keys)} is not an integer")
    if not all(isinstance(coil, dict) for fit in measurement["hpi_meas"] for coil in fit["hpi_coils"]):
        raise ValueError("a head coil is not described")
    for entry in (*measurement["projs"], *measurement["comps"]):
        matrix = entry["data"]
        if not all(isinstance(name, str) for name in (*matrix["col_names"], *(matrix["row_names"] or ()))):
            raise ValueError("a matrix has a channel without a name")
        n_rows = len(matrix["row_names"]) if matrix["row_names"] else matrix["nrow"]
        _require_numbers("a projector or compensation", matrix["data"], (n_rows, len(matrix["col_names"])))
    return measurement


def _require_numbers(what: str, values: Any, shape: tuple[int, ...]) -> None:
    if np.shape(values) != shape or not np.isfinite(values).all():
        raise ValueError(f"{what} is not {' by '.join(map(str, shape))} finite numbers")


def _unpack(text: str) -> dict[str, Any]:
    inflater = zlib.decompressobj()
    unpacked = inflater.decompress(base64.b64decode(text), MAX_MEASUREMENT_BYTES)
    if inflater.unconsumed_tail or unpacked.count(b"{") + unpacked.count(b"[") > MAX_MEASUREMENT_OBJECTS:
        raise ValueError("it is over the limit on its size")
    return json.loads(unpacked)


def _is_entry(name: str) -> bool:
    """The sender's MNE may be newer, and this one refuses an entry that it does not know."""
    import mne

    try:
        mne.Info.from_json_dict({name: None})
    except Exception as error:  # noqa: BLE001 (entries that it knows may refuse None in any way)
        return "does not support directly setting" not in str(error)
    return True


def _owners_of_sparse(measurement: Any) -> list[dict[str, Any]]:
    steps = [step.get("max_info", {}).get("sss_ctc") for step in measurement.get("proc_history", ())]
    return [owner for owner in (measurement.get("cross_talk"), *steps) if owner and _SPARSE in owner]

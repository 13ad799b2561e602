"""CTF's header, the RES4 file, as an ``mne.Info``.

MNE reads only whole datasets. So we make one around the RES4, and the result is what MNE gives for the
scanner's own recording.
"""

import re
import struct
import tempfile
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.streams.head_coils import DEWAR_TO_DEVICE, coil_shape, rigid_fit
from rtdssp.streams.limits import MAX_CHANNELS
from rtdssp.streams.measurement import with_entries

_MEG, _EEG = 5, 9  # sensor types; those up to the first are magnetic
_TIME, _DATE, _N_TIMES, _N_CHANNELS, _RATE, _TEXT_SIZE, _TEXT = 778, 1033, 1288, 1292, 1296, 1836, 1844
_N_AVERAGED = 776
_TYPED = ((520, _N_AVERAGED), (1360, 1648), (1712, 1776))
_NAME = np.dtype("S32")
_SENSOR = np.dtype(
    {
        # The places of the first coil, in cm, and the records of all eight in the dewar and on the head.
        "names": ["type", "in_dewar", "in_head", "n_coils", "coils"],
        "formats": [">i2", "3>f8", "3>f8", ">i2", "(2,8,10)>f8"],
        "offsets": [0, 48, 688, 40, 48],
        "itemsize": 1328,
    }
)
_WEIGHTS = np.dtype(
    [("name", "S32"), ("kind", "V8"), ("count", ">i2"), ("references", "50S31"), ("", "V400")]
)
_USUAL_COILS = np.array([[0.1, 0.0, 0.0], [0.0, 0.075, 0.0], [0.0, -0.075, 0.0]])


def short_name(name: str) -> str:
    """Return a name as the newer bridge cuts it: ``MLC11`` for ``MLC11-4304``."""
    return re.split("[- ]", name)[0]


def read_res4(content: bytes, sfreq: float, coils: FloatArray | None = None) -> Any:
    """Return the ``mne.Info`` of all the system's channels, or raise whatever its damage causes.

    A RES4 places the head, but not the fiducials on it. ``coils`` are the nasion and the left and right ear
    in any one frame. Without them there are no fiducials, and the head frame has CTF's origin.
    """
    import mne

    content = bytes(content)
    edited = bytearray(content)
    names, sensors, weights = _tables(edited)
    _match_compensation(weights, names)
    _drop_texts(edited)
    struct.pack_into(">i", edited, _N_TIMES, 1)
    struct.pack_into(">d", edited, _RATE, sfreq)  # the bridge may decimate
    to_dewar = _head_to_dewar(sensors[sensors["type"] == _MEG])
    if to_dewar is None:  # MNE would refuse electrodes on a head that is nowhere
        sensors["in_dewar"][sensors["type"] == _EEG] = 0
    with tempfile.TemporaryDirectory(prefix="rtdssp-") as folder:
        dataset = Path(folder, "live.ds")
        dataset.mkdir()
        (dataset / "live.res4").write_bytes(edited)
        (dataset / "live.meg4").write_bytes(b"MEG41CP\0" + bytes(4 * len(names)))
        if to_dewar is not None:
            shape = _USUAL_COILS if coils is None else coil_shape(coils)
            (dataset / "live.hc").write_text(_head_coil_file(shape, to_dewar))
        measurement = mne.io.read_raw_ctf(dataset, system_clock="ignore", verbose="error").info
    measurement.set_meas_date(_date(content))
    if coils is not None and to_dewar is not None:
        return with_entries(measurement, subject_info=None)
    cardinal = mne.io.constants.FIFF.FIFFV_POINT_CARDINAL
    points = [point for point in measurement["dig"] or () if point["kind"] != cardinal]
    return with_entries(measurement, subject_info=None, dig=points or None, hpi_results=[])


def anonymous(content: bytes, date: datetime) -> bytes:
    """Return a RES4 with none of its texts, and with ``date`` for its own."""
    edited = bytearray(content)
    _drop_texts(edited)
    edited[_N_AVERAGED:_TIME] = content[_N_AVERAGED:_TIME]
    for start, text in ((_TIME, f"{date:%H:%M}"), (_DATE, f"{date:%d/%m/%Y}")):
        edited[start : start + len(text)] = text.encode()
    return bytes(edited)


def placed(content: bytes, device_to_head: FloatArray) -> bytes:
    """Return a RES4 with the head at another place. The transform leads to CTF's own head frame."""
    edited, transform = bytearray(content), device_to_head @ DEWAR_TO_DEVICE
    sensors = _tables(edited)[1]
    used = (sensors["type"][:, None] <= _MEG) & (np.arange(8) < sensors["n_coils"][:, None])
    in_dewar, in_head = sensors["coils"].swapaxes(0, 1)
    in_head[used, :3] = in_dewar[used, :3] @ transform[:3, :3].T + 100 * transform[:3, 3]
    in_head[used, 4:7] = in_dewar[used, 4:7] @ transform[:3, :3].T
    return bytes(edited)


def identifies(content: bytes) -> bool:
    """Tell whether a RES4 has a description, a run's name or title, a subject or an operator."""
    text_size = int.from_bytes(content[_TEXT_SIZE : _TEXT_SIZE + 4])
    return any(content[start:stop].strip(b"\0 \n") for start, stop in (*_TYPED, (_TEXT, _TEXT + text_size)))


def _tables(content: bytearray) -> tuple[list[bytes], np.ndarray, np.ndarray]:
    """Return the channels' names, and views of their records and of the compensation's."""
    (n_channels,) = struct.unpack_from(">h", content, _N_CHANNELS)
    (text_size,) = struct.unpack_from(">i", content, _TEXT_SIZE)
    if not content.startswith(b"MEG4") or not 0 < n_channels <= MAX_CHANNELS or text_size < 0:
        raise ValueError("it does not begin as a RES4 does")
    offset = _TEXT + text_size + 2
    for _ in range(struct.unpack_from(">H", content, offset - 2)[0]):  # the filters
        offset += 18 + 8 * struct.unpack_from(">H", content, offset + 16)[0]
    sensors_at = offset + n_channels * _NAME.itemsize
    weights_at = sensors_at + n_channels * _SENSOR.itemsize + 2
    if len(content) < weights_at:
        raise ValueError("it is cut short")
    (n_weights,) = struct.unpack_from(">H", content, weights_at - 2)
    return (
        [name.partition(b"\0")[0] for name in np.frombuffer(content, _NAME, n_channels, offset)],
        np.frombuffer(content, _SENSOR, n_channels, sensors_at),
        np.frombuffer(content, _WEIGHTS, n_weights, weights_at),
    )


def _match_compensation(weights: np.ndarray, names: list[bytes]) -> None:
    """Spell the compensation's channels as the list of names does, which a bridge may have cut."""
    listed = {short_name(name.decode("latin-1")): name for name in names}
    for column in (weights["name"], weights["references"]):
        spellings, places = np.unique(column, return_inverse=True)
        whole = [spelling.partition(b"\0")[0] for spelling in spellings]
        matched = [n if n in names else listed.get(short_name(n.decode("latin-1")), n) for n in whole]
        column[...] = np.array(matched, column.dtype)[places].reshape(column.shape)


def _drop_texts(content: bytearray) -> None:
    """Blank what people have typed: it names the patient, and MNE fails on other encodings and dates."""
    (text_size,) = struct.unpack_from(">i", content, _TEXT_SIZE)
    for start, stop in ((8, _N_TIMES), (1360, _TEXT_SIZE), (_TEXT, _TEXT + text_size)):
        content[start:stop] = bytes(stop - start)


def _date(content: bytes) -> datetime | None:
    texts = [content[at : at + 255].partition(b"\0")[0].decode("latin-1").strip() for at in (_DATE, _TIME)]
    day, time = sorted(texts, key=lambda text: ":" in text)  # some systems swap the two
    for form in ("%d-%b-%Y", "%d/%m/%Y", "%Y/%m/%d", "%a, %b %d, %Y"):
        with suppress(ValueError):
            clock = "%H:%M:%S" if time.count(":") == 2 else "%H:%M"
            date = datetime.strptime(f"{day} {time}", f"{form} {clock}").replace(tzinfo=UTC)
            return date if abs(date.timestamp()) < 2**31 else None  # FIF holds no other
    return None


def _head_to_dewar(sensors: np.ndarray) -> FloatArray | None:
    """Return the transform that the sensors' places in the two frames imply, if the head was located."""
    in_head, in_dewar = sensors["in_head"] / 100, sensors["in_dewar"] / 100
    if len(sensors) < 3 or not (np.abs([in_head, in_dewar]) < 1).all() or in_head[:, 2].mean() <= 0:
        return None
    transform, errors = rigid_fit(in_head, in_dewar)
    return transform if errors.max() < 0.001 else None


def _head_coil_file(in_head: FloatArray, to_dewar: FloatArray) -> str:
    frames = {"dewar": in_head @ to_dewar[:3, :3].T + to_dewar[:3, 3], "head": in_head}
    return "".join(
        f"measured {name} coil position relative to {frame} (cm):\n"
        + "".join(f"\t{axis} = {100 * value:.12f}\n" for axis, value in zip("xyz", place, strict=True))
        for frame, places in frames.items()
        for name, place in zip(("nasion", "left ear", "right ear"), places, strict=True)
    )

"""Between a buffer's header and the description of a stream."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.sensors import MEG_KIND, has_position
from rtdssp.streams.fieldtrip.ctf_losses import CtfRows
from rtdssp.streams.fieldtrip.neuromag import fif_chunks, read_fif_chunks
from rtdssp.streams.fieldtrip.protocol import Chunk, Header
from rtdssp.streams.fieldtrip.res4 import read_res4, short_name
from rtdssp.streams.head_coils import coil_rows, fiducials, fit_a_head
from rtdssp.streams.limits import check_shape
from rtdssp.streams.measurement import checked, from_channels, warn_of_size
from rtdssp.streams.model import Channel, StreamInfo
from rtdssp.streams.sensors import is_sensor

log = logging.getLogger(__name__)

_SCANNERS_CHUNKS = (Chunk.RES4, Chunk.FIF_HEADER, Chunk.FIF_ISOTRAK, Chunk.FIF_HPI_RESULT)
_LONGEST_NAME = 256
_MOST_CHUNK_BYTES = 24 * 2**20  # leaves room under the limit on a reply
_NOTES_VERSION = "1"


@dataclass(frozen=True)
class Notes:
    """What a buffer of ours adds to a scanner's header, in the protocol's chunk of keys and values."""

    #: The samples start when a client asks for them, as a replay's do.
    waits: bool = False
    #: The bad channels, by number from 0.
    bads: tuple[int, ...] = ()
    #: The nasion and the ears, which a RES4 lacks.
    coils: FloatArray | None = None
    #: False for the empty notes of another program's buffer.
    are_ours: bool = True

    def encode(self) -> bytes:
        values = {
            "rtdssp": _NOTES_VERSION,
            "rtdssp.waits": "1" * self.waits,
            "rtdssp.bads": " ".join(map(str, self.bads)),
            "rtdssp.coils": "" if self.coils is None else " ".join(map(repr, self.coils.ravel().tolist())),
        }
        return "".join(f"{key}\0{value}\0" for key, value in values.items() if value).encode() + b"\0"

    @classmethod
    def decode(cls, chunk: bytes) -> "Notes":
        """Another program's chunk gives empty notes. One of ours that is damaged raises ``ValueError``."""
        words = chunk.decode("latin-1").split("\0", 256)
        values = dict(zip(words[::2], words[1::2], strict=False))
        if values.get("rtdssp") != _NOTES_VERSION:
            return cls(are_ours=False)
        coils = (
            np.array(values["rtdssp.coils"].split(), float).reshape(3, 3)
            if "rtdssp.coils" in values
            else None
        )
        bads = tuple(map(int, values.get("rtdssp.bads", "").split()))
        return cls("rtdssp.waits" in values, bads, coils if coils is not None and fit_a_head(coils) else None)


@dataclass(frozen=True)
class Description:
    """A header's stream, and how to get its samples from the buffer's."""

    info: StreamInfo
    #: What each channel's value is multiplied by, or None if the buffer holds physical values.
    gains: FloatArray | None = None
    #: This is a CTF system, and ``coils_in`` can find the fiducials that its header lacks.
    lacks_coils: bool = False
    #: Given if ctf2ft writes to the buffer. A buffer of ours marks its own gaps.
    ctf: CtfRows | None = None

    def stream(self, n_samples: int) -> StreamInfo:
        """Return the description for a reader who joins after ``n_samples``."""
        return replace(self.info, waits=False) if n_samples else self.info

    def calibrated(self, samples: np.ndarray) -> np.ndarray:
        if self.gains is None:
            return samples
        with np.errstate(all="ignore"):
            return samples * self.gains

    def coils_in(self, samples: np.ndarray) -> FloatArray | None:
        coils = self.calibrated(samples)[0, coil_rows(self.info.names)].astype(float).reshape(3, 3)
        return coils if fit_a_head(coils) else None


def describe(name: str, header: Header, coils: FloatArray | None = None) -> Description:
    """Return what a header describes, or raise ``UserError``. ``coils`` complete a RES4."""
    check_shape(name, header.n_channels, header.sfreq)
    chunks, names = header.chunks, _names(header)
    with _decoding("chunk of keys and values"):
        notes = Notes.decode(chunks.get(Chunk.NOTES, b""))
    if Chunk.RES4 not in chunks and Chunk.FIF_HEADER not in chunks:
        plain = names or [f"ch{number + 1}" for number in range(header.n_channels)]
        channels = tuple(Channel(text, bad=row in notes.bads) for row, text in enumerate(plain))
        gains = _stated_gains(header)
        dtype = header.dtype.name if gains is None else "float64"
        return Description(StreamInfo(name, header.sfreq, channels, dtype, notes.waits), gains)

    what = "RES4" if Chunk.RES4 in chunks else "FIF header"
    coils = notes.coils if coils is None else coils
    with _decoding(what):
        if Chunk.RES4 in chunks:
            measurement = read_res4(chunks[Chunk.RES4], header.sfreq, coils)
        else:
            measurement = read_fif_chunks(chunks, header.sfreq)
        rows = _rows(measurement["ch_names"], names, header, what)
        ctf = _ctf_rows(measurement, rows) if Chunk.RES4 in chunks and not notes.are_ours else None
        if Chunk.RES4 in chunks and notes.are_ours:  # it has cut the names only for FieldTrip's sake
            names = None
        measurement = _picked(measurement, rows)
        listed = measurement["ch_names"]
        measurement["bads"] = [n for k, n in enumerate(listed) if k in notes.bads or n in measurement["bads"]]
        # Both bridges apply the gains to floats, and only to floats.
        counts = header.dtype.kind != "f"
        gains = np.array([ch["cal"] * ch["range"] for ch in measurement["chs"]], float) if counts else None
        info = StreamInfo(
            name,
            header.sfreq,
            _channels(measurement, names or listed),
            "float64" if counts else header.dtype.name,
            notes.waits,
            chunks={kind: chunks[kind] for kind in _SCANNERS_CHUNKS if kind in chunks},
        )
        info = replace(info, measurement=checked(measurement, info))
    placed = Chunk.RES4 in chunks and measurement["ctf_head_t"] is not None
    # Our own buffer has said all that it knows.
    lacks_coils = placed and coils is None and not notes.waits and coil_rows(info.names) is not None
    return Description(info, gains, lacks_coils, ctf)


def make_header(info: StreamInfo, dtype: str = "<f4") -> Header:
    """Return the header that serves a stream: its names, and the scanner's own chunks or FIF ones."""
    names = b"".join(name.replace("\0", " ").encode(errors="replace") + b"\0" for name in _served_names(info))
    bads = tuple(row for row, channel in enumerate(info.channels) if channel.bad)
    coils = fiducials(info.measurement) if Chunk.RES4 in info.chunks else None
    chunks: dict[int, bytes] = {Chunk.NAMES: names, **(info.chunks or _fif_chunks(info))}
    if info.waits or bads or Chunk.RES4 in chunks:
        chunks[Chunk.NOTES] = Notes(info.waits, bads, coils).encode()
    return Header(len(info.channels), info.sfreq, np.dtype(dtype), chunks)


def _served_names(info: StreamInfo) -> list[str]:
    """FieldTrip cuts the names of a RES4 at their hyphens, and refuses any name that is not among those."""
    cut = [name.partition("-")[0] for name in info.names]
    return cut if Chunk.RES4 in info.chunks and len(set(cut)) == len(cut) else info.names


def _ctf_rows(measurement: Any, rows: list[int]) -> CtfRows:
    """``rows`` are the channels of the whole system that the buffer has."""
    names, places = list(map(short_name, measurement["ch_names"])), {row: k for k, row in enumerate(rows)}
    triggers = [row for row, kind in enumerate(measurement.get_channel_types()) if kind == "stim"]
    clock = next((row for row in rows if names[row].startswith("SCLK")), None)
    tick = 0.0 if clock is None else measurement["chs"][clock]["cal"] * measurement["chs"][clock]["range"]
    return CtfRows(
        None if clock is None else places[clock], tick, {names[row]: places.get(row) for row in triggers}
    )


def _fif_chunks(info: StreamInfo) -> dict[int, bytes]:
    if info.measurement is None and not any(channel.loc for channel in info.channels):
        return {}
    try:
        measurement = info.measurement if _places_all(info) else from_channels(info)
        if measurement["ch_names"] != info.names:
            raise ValueError("its channels' names are repeated")
        chunks = fif_chunks(measurement)
    except Exception as error:  # noqa: BLE001 (MNE raises every kind of error on what FIF cannot hold)
        log.warning('the buffer will give only the names of "%s", and no geometry: %.200s', info.name, error)
        return {}
    if sum(map(len, chunks.values())) > _MOST_CHUNK_BYTES:
        warn_of_size(info)
        return {}
    return chunks


def _places_all(info: StreamInfo) -> bool:
    """Tell whether the stream has a measurement description, which lacks no sensor of ``--sensors``."""
    if info.measurement is None:
        return False
    pairs = zip(info.measurement["chs"], info.channels, strict=True)
    return all(ch["kind"] == MEG_KIND and has_position(ch["loc"]) for ch, c in pairs if is_sensor(c))


@contextmanager
def _decoding(what: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except UserError:
        raise
    except Exception as error:  # MNE raises every kind of error on a damaged header
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)[:200].rstrip(".:")
        raise UserError(
            f"the buffer's {what} is damaged ({cause}). Restart the scanner's bridge and the acquisition."
        ) from error


def _names(header: Header) -> list[str] | None:
    if not (chunk := header.chunks.get(Chunk.NAMES)):
        return None
    *names, rest = (chunk if chunk.endswith(b"\0") else chunk + b"\0").split(b"\0", header.n_channels)
    if len(names) != header.n_channels or rest.strip(b"\0") or max(map(len, names)) > _LONGEST_NAME:
        raise UserError(
            f"the buffer's list of names is damaged: it is not one name for each of its {header.n_channels} "
            "channels. Restart the scanner's bridge and the acquisition."
        )
    return [name.decode(errors="replace") or f"ch{row + 1}" for row, name in enumerate(names)]


def _stated_gains(header: Header) -> FloatArray | None:
    chunk = header.chunks.get(Chunk.GAINS)
    if chunk is None and header.dtype.kind != "f":
        raise UserError(
            "the buffer holds integer counts and no gains, which differ between sensors even in sign. "
            "Start ctf2ft with the flag R, as in -:1972:RE:1:*, or have the sender write physical values."
        )
    if chunk is None:
        return None
    if len(chunk) != 8 * header.n_channels or not np.isfinite(gains := np.frombuffer(chunk, "<f8")).all():
        raise UserError(
            f"the buffer's gains are not one number for each of its {header.n_channels} channels. "
            "Restart the program that writes to it."
        )
    return gains


def _rows(listed: list[str], names: list[str] | None, header: Header, what: str) -> list[int]:
    """Return the place of each of the buffer's channels among those that the scanner's header lists."""
    way_out = "Restart the scanner's bridge and the acquisition, so that both are of one run."
    if names is None:
        if len(listed) != header.n_channels:
            raise UserError(
                f"the buffer has {header.n_channels} channels without names, and its {what} lists "
                f"{len(listed)}. {way_out}"
            )
        return list(range(len(listed)))
    places = {
        spell(name): row
        for spell in (short_name, lambda name: name.replace(" ", ""), str)
        for row, name in enumerate(listed)
    }
    # MNE keeps 15 characters of a name in a RES4.
    spellings = [(name, name.replace(" ", ""), name[:15], name.partition("-")[0]) for name in names]
    rows = [next((places[text] for text in texts if text in places), -1) for texts in spellings]
    if -1 in rows:
        raise UserError(f'the buffer\'s channel "{names[rows.index(-1)]}" is not in its {what}. {way_out}')
    if len(set(rows)) < len(rows):
        twice = next(name for name, row in zip(names, rows, strict=True) if rows.count(row) > 1)
        raise UserError(
            f'the buffer has the channel "{twice}" twice. Have the bridge send each channel once.'
        )
    return rows


def _picked(measurement: Any, rows: list[int]) -> Any:
    import mne

    if rows == list(range(measurement["nchan"])):
        return measurement
    picked = mne.pick_info(measurement, rows, verbose="error")
    if measurement["comps"] and not picked["comps"]:
        log.warning(
            "the buffer lacks some of the reference channels, so the compensation is not known. "
            "Have the bridge send all channels"
        )
    return picked


def _channels(measurement: Any, names: list[str]) -> tuple[Channel, ...]:
    channels = []
    for name, ch, kind in zip(names, measurement["chs"], measurement.get_channel_types(), strict=True):
        loc = tuple(ch["loc"].tolist()) if np.isfinite(ch["loc"]).all() else None
        bad = ch["ch_name"] in measurement["bads"]
        channels.append(Channel(name, kind, "0", int(ch["kind"]), int(ch["coil_type"]), loc, bad))
    return tuple(channels)

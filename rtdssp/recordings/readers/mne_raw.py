"""Vendors' formats, through MNE."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.files import vendor
from rtdssp.files.damage import reading
from rtdssp.files.fif_tags import is_fif
from rtdssp.recordings.readers.joins import find_joins, mark_spreads
from rtdssp.recordings.readers.memory import Annotation, block_length
from rtdssp.streams.model import Block, Channel, Marker, StreamInfo
from rtdssp.streams.units import as_power, is_magnetic


class MneRecording:
    """Calibrated samples as float64, so that every channel stays exact. ``amend`` may change the ``Raw``."""

    def __init__(self, path: Path, amend: Callable[[Any], None] | None = None) -> None:
        self._path = path
        self._raw = self._samples = raw = vendor.read_raw(path)
        if amend:
            amend(raw)
        self.n_times = int(raw.n_times)
        # MNE has no public way to the units of an EDF or BrainVision header.
        info = describe(path, raw.info, getattr(raw, "_orig_units", None))
        self.info = replace(info, first_samp=int(raw.first_samp))
        if is_fif(path):
            is_double, buffer = raw.orig_format == "double", float(raw.buffer_size_sec)
            self.info = replace(self.info, is_double=is_double, buffer_seconds=buffer)
        if path.suffix.lower() == ".gz":
            folder = tempfile.mkdtemp(prefix="rtdssp-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            with reading(path, f"complete, and that {tempfile.gettempdir()} has room to unpack it"):
                self._samples = vendor.unpacked(raw, Path(folder))

    def blocks(self) -> Iterator[Block]:
        with reading(self._path, vendor.RECORDING):
            for block in blocks_of(self._raw, self._samples):
                if np.iscomplexobj(block.data):
                    raise UserError(
                        f"{self._path} holds complex numbers, not fields. Clean the data before that step."
                    )
                yield block


def blocks_of(raw: Any, samples: Any) -> Iterator[Block]:
    """Yield an ``mne.io.Raw`` with its markers and joins. ``samples`` is it, or a copy that reads faster."""
    sfreq, n_times = float(raw.info["sfreq"]), int(raw.n_times)
    markers = sorted(_markers(raw) + mark_spreads(raw), key=lambda marker: marker.time)
    joins = set(find_joins(raw, markers))
    onsets = np.array([marker.time for marker in markers]) - raw.first_time
    positions = np.clip(np.rint(onsets * sfreq), 0, n_times - 1)
    size = block_length(len(raw.ch_names))
    for start, stop in pairwise(sorted({*range(0, n_times, size), *joins, n_times})):
        data = samples.get_data(start=start, stop=stop, verbose="error")
        first, last = np.searchsorted(positions, (start, stop))
        times = raw.first_time + np.arange(start, stop) / sfreq
        gap = 0 if start in joins else None
        yield Block(np.ascontiguousarray(data.T).T, times, tuple(markers[first:last]), gap)


def _markers(raw: Any) -> list[Marker]:
    notes, markers = raw.annotations, []
    columns = notes.onset, notes.description, notes.duration, notes.ch_names, notes.extras
    for onset, text, duration, names, extras in zip(*columns, strict=True):
        plain = float(onset), str(text), float(duration)
        rows = tuple(map(raw.ch_names.index, names))
        markers.append(Annotation(*plain, rows, dict(extras)) if rows or extras else Marker(*plain))
    return markers


def describe(path: Path, info: Any, stated_units: Mapping[str, str] | None = None) -> StreamInfo:
    """Return the stream that an ``mne.Info`` describes."""
    channels = []
    for ch, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        # MNE gives SI units, but leaves fT as it is in a format made for EEG.
        stated = (stated_units or {}).get(ch["ch_name"], "")
        unit = as_power(stated) if kind in ("eeg", "misc") and is_magnetic(stated) else "0"
        loc = tuple(ch["loc"].tolist()) if np.isfinite(ch["loc"]).all() else None
        bad = ch["ch_name"] in info["bads"]
        channels.append(Channel(ch["ch_name"], kind, unit, int(ch["kind"]), int(ch["coil_type"]), loc, bad))
    return StreamInfo(stream_name(path), float(info["sfreq"]), tuple(channels), "float64", measurement=info)


def stream_name(path: Path) -> str:
    return path.resolve().name.partition(".")[0]

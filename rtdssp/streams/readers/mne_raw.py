"""Vendors' formats, through MNE."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.streams.model import Block, Channel, Marker, StreamInfo

_VALUES_PER_BLOCK = 2**18


class MneRecording:
    """Calibrated samples in SI units, as float64, so that every channel stays exact."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._reading():
            self._raw = raw = _read_raw(path)
            self.n_times = int(raw.n_times)
            raw.get_data(start=self.n_times - 1, verbose="error")  # a cut file fails now, not an hour on
        self.info = StreamInfo(
            path.resolve().name.partition(".")[0],
            float(raw.info["sfreq"]),
            _channels(raw.info),
            "float64",
            measurement=raw.info,
            first_samp=int(raw.first_samp),
        )

    def blocks(self) -> Iterator[Block]:
        raw, sfreq = self._raw, self.info.sfreq
        notes = raw.annotations
        markers = [
            Marker(float(onset), str(text), float(duration))
            for onset, text, duration in zip(notes.onset, notes.description, notes.duration, strict=True)
        ]
        positions = np.clip((notes.onset - raw.first_time) * sfreq, 0, self.n_times - 1)
        size = max(1, _VALUES_PER_BLOCK // len(self.info.channels))
        for start in range(0, self.n_times, size):
            stop = min(start + size, self.n_times)
            with self._reading():
                data = raw.get_data(start=start, stop=stop, verbose="error")
            first, last = np.searchsorted(positions, (start, stop))
            times = raw.first_time + np.arange(start, stop) / sfreq
            yield Block(np.ascontiguousarray(data.T).T, times, tuple(markers[first:last]))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except Exception as error:  # MNE's readers raise every kind of error on a damaged file
            cause = next(iter(str(error).strip().splitlines()), type(error).__name__)[:200].rstrip(".:")
            raise UserError(
                f"cannot read {self._path} ({cause}). "
                "Check that it is a complete recording, in XDF or a format that MNE opens."
            ) from error


def _read_raw(path: Path) -> Any:
    import mne

    if path.name.lower().endswith((".fif", ".fif.gz")):
        # MNE opens a cut FIF file as a shorter one, with only a warning.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="warning")
        if any(str(warning.message).startswith("Invalid tag") for warning in caught):
            raise ValueError("it is truncated")
        return raw
    if run := _4d_run(path):
        head_shape = run.with_name("hs_file")
        return mne.io.read_raw_bti(
            run, run.with_name("config"), head_shape if head_shape.exists() else None, verbose="error"
        )
    return mne.io.read_raw(path, verbose="error")


def _4d_run(path: Path) -> Path | None:
    """Return the data file of a 4D run: it has a name like ``c,rfDC`` and lies beside a ``config``."""
    if not ((path if path.is_dir() else path.parent) / "config").is_file():
        return None
    runs = [run for run in (sorted(path.iterdir()) if path.is_dir() else [path]) if run.name[1:2] == ","]
    if len(runs) > 1:
        raise UserError(f"{path} holds several 4D data files. Name one: {'; '.join(r.name for r in runs)}.")
    return runs[0] if runs else None


def _channels(info: Any) -> tuple[Channel, ...]:
    # The unit is a power of ten, which is the only spelling that mne-lsl reads correctly.
    return tuple(
        Channel(
            ch["ch_name"],
            kind,
            "0",
            int(ch["kind"]),
            int(ch["coil_type"]),
            tuple(ch["loc"].tolist()) if np.isfinite(ch["loc"]).all() else None,
            bad=ch["ch_name"] in info["bads"],
        )
        for ch, kind in zip(info["chs"], info.get_channel_types(), strict=True)
    )

"""Opening vendors' formats through MNE, quietly, and noticing the cut files that MNE lets pass."""

import gzip
import logging
import re
import shutil
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rtdssp.errors import UserError
from rtdssp.files.ctf import read_ctf
from rtdssp.files.damage import reading
from rtdssp.files.fif_tags import is_fif, require_fif_start, require_whole_fif
from rtdssp.files.fil import read_fil

log = logging.getLogger(__name__)

RECORDING = "a complete recording in a supported format"
_FOLDER_FORMATS = (".ds", ".mff", ".mefd")


@contextmanager
def reading_with_mne(path: Path, expected: str = RECORDING) -> Iterator[None]:
    """Keep MNE off the terminal. It opens a cut file as a shorter one, with only a warning: refuse that."""
    import mne

    with reading(path, expected), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if is_fif(path) and path.is_file():
            require_fif_start(path)
        try:
            with mne.use_log_level("warning"):
                yield
        except Exception as error:  # what MNE says of these two names neither
            if is_fif(path) and path.is_file():
                require_whole_fif(path)
            if isinstance(error, ZeroDivisionError):
                raise ValueError(
                    "its header gives a sampling rate of 0, or 0 for a count or a gain"
                ) from error
            raise
        for message in (str(warning.message) for warning in caught):
            if message.startswith("Invalid tag") or (
                message.startswith("Number of records from the header") and not _is_open_ended(path)
            ):
                raise ValueError("it is truncated")


def read_raw(path: Path) -> Any:
    """Return an ``mne.io.Raw`` that is not loaded, from any of the files that make up a recording."""
    import mne

    path = _main_file(path)
    with reading_with_mne(path):
        _refuse_odd_text(path)
        if is_fif(path):
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
        elif run := _4d_run(path):
            head_shape = run.with_name("hs_file")
            raw = mne.io.read_raw_bti(
                run, run.with_name("config"), head_shape if head_shape.exists() else None
            )
        elif path.suffix.lower() == ".bin":  # MNE would try both, and keep to itself why they fail
            is_artemis = path.with_suffix(".txt").exists()
            raw = mne.io.read_raw_artemis123(path) if is_artemis else read_fil(path)
        elif path.is_dir() and path.suffix.lower() == ".ds":
            raw = read_ctf(path)
        elif path.is_dir() and not path.suffix:
            raise UserError(f"{path} is a folder, but no CTF (.ds) or 4D recording. Name a file in it.")
        else:
            raw = mne.io.read_raw(path)
        _check_length(path, raw)
        if path.suffix.lower() == ".ds":
            _check_trials(path)
        raw.get_data(start=raw.n_times - 1)  # a cut file fails now, not an hour on
    return raw


def is_plain_folder(path: Path) -> bool:
    """Tell whether ``path`` is a folder that is no recording itself."""
    try:
        return path.is_dir() and path.suffix.lower() not in _FOLDER_FORMATS and not _4d_runs(path)
    except OSError:  # its reader will say why it cannot be opened
        return False


def read_trials(path: Path) -> list[Any]:
    """Return the ``mne.Evoked`` or the one ``mne.Epochs`` of a FIF file; nothing for any other file."""
    if not is_fif(path):
        return []
    import mne

    with reading_with_mne(path), ExitStack() as stack:
        if path.suffix.lower() == ".gz":
            path = _unpack(path, Path(stack.enter_context(TemporaryDirectory())) / "unpacked.fif")
        try:
            mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="ignore")
        except ValueError as error:
            if not str(error).startswith("No raw data"):
                raise
        else:
            return []
        if mne.what(path) == "epochs":
            return [mne.read_epochs(path, proj=False)]
        return mne.read_evokeds(path, proj=False, allow_maxshield="yes")


def read_info(path: Path) -> Any:
    """Return the ``mne.Info`` of a recording or a forward solution."""
    import mne

    if not is_fif(path):
        return read_raw(path).info
    with reading_with_mne(path):
        try:
            return mne.io.read_info(path)
        except ValueError:
            if mne.what(path) != "forward":
                raise
            return mne.read_forward_solution(path)["info"]


def unpacked(raw: Any, folder: Path) -> Any:
    """Return the samples of a gzipped FIF from unpacked copies in ``folder``."""
    import mne

    parts = []
    for number, name in enumerate(raw.filenames):
        copy = _unpack(name, folder / f"part{number}_raw.fif")
        parts.append(
            mne.io.read_raw_fif(copy, allow_maxshield="yes", on_split_missing="ignore", verbose="error")
        )
    return mne.concatenate_raws(parts, verbose="error")


def _unpack(path: Path, copy: Path) -> Path:
    """MNE seeks to and fro in a FIF file, and each seek backwards in gzip starts from the beginning."""
    with gzip.open(path) as packed, copy.open("wb") as plain:
        shutil.copyfileobj(packed, plain)
    return copy


def _main_file(path: Path) -> Path:
    if path.suffix.lower() in (".meg4", ".res4"):
        return path.resolve().parent
    if path.suffix.lower() in (".eeg", ".vmrk") and path.with_suffix(".vhdr").exists():
        return path.with_suffix(".vhdr")
    return path


def _refuse_odd_text(path: Path) -> None:
    """An editor can save a side file so, and MNE then finds no markers in it, in silence."""
    for suffix in {".vhdr": (".vhdr", ".vmrk"), ".bin": (".txt",)}.get(path.suffix.lower(), ()):
        if (side := path.with_suffix(suffix)).is_file():
            with side.open("rb") as file:
                start = file.read(256)
            if b"\0" in start[:16]:
                raise UserError(
                    f"{side} is saved as UTF-16, which its format does not allow. Save it as UTF-8."
                )
            if suffix != ".txt" and b"\r" in start and b"\n" not in start:
                raise UserError(
                    f"{side} has the line ends of old Macs. Save it with those of Windows or Unix."
                )


def _4d_runs(path: Path) -> list[Path]:
    """Return the data files of a 4D run: each has a name like ``c,rfDC`` and lies beside a ``config``."""
    if not ((path if path.is_dir() else path.parent) / "config").is_file():
        return []
    return [run for run in (sorted(path.iterdir()) if path.is_dir() else [path]) if run.name[1:2] == ","]


def _4d_run(path: Path) -> Path | None:
    runs = _4d_runs(path)
    if len(runs) > 1:
        raise UserError(f"{path} holds several 4D data files. Name one: {'; '.join(r.name for r in runs)}.")
    return runs[0] if runs else None


def _is_open_ended(path: Path) -> bool:
    """Tell whether an EDF or BDF header leaves its number of records unknown, as the format allows."""
    with path.open("rb") as file:
        return file.read(244)[236:].strip() == b"-1"


def _check_length(path: Path, raw: Any) -> None:
    """BrainVision, FIL and Artemis keep bare samples in a file of their own, whose size MNE trusts."""
    if path.suffix.lower() not in (".vhdr", ".bin"):
        return
    header = path.read_bytes() if path.suffix.lower() == ".vhdr" else b""
    if re.search(rb"(?im)^DataFormat\s*=\s*ASCII", header):
        return
    stated = re.search(rb"(?im)^DataPoints\s*=\s*(\d+)", header)
    samples = Path(raw.filenames[0])
    if not raw.n_times or samples.stat().st_size % raw.n_times or (stated and int(stated[1]) > raw.n_times):
        raise ValueError(f"{samples.name} is truncated")


def _check_trials(folder: Path) -> None:
    """MNE refuses a CTF recording that is cut within a trial. Whole trials may be all that was acquired."""
    with next(folder.glob("*.res4")).open("rb") as header:
        n_times, n_channels, n_trials = struct.unpack(">1288xih18xh", header.read(1314))
    n_found = sum(part.stat().st_size // (4 * n_times * n_channels) for part in folder.glob("*meg4"))
    if n_found < n_trials:
        log.warning("%s holds only %d of the %d trials that its header counts", folder, n_found, n_trials)

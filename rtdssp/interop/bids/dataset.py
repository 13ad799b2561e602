"""Finding a dataset's MEG recordings, and reading what its tables say of each."""

import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rtdssp.errors import UserError
from rtdssp.files.damage import reading
from rtdssp.geometry.names import match_names
from rtdssp.interop.bids.side_files import DESCRIPTION, NONE, Row, applying, entities, read_rows, write_rows
from rtdssp.recordings.readers.joins import is_join, is_skip
from rtdssp.streams.model import Marker

log = logging.getLogger(__name__)

LABEL = "dssp"
#: BIDS's types of channel that MNE has too. It tells the kinds of MEG sensor from the recording.
TYPES = {"TRIG": "stim", "VEOG": "eog", "HEOG": "eog"} | {
    name.upper(): name for name in ("eeg", "eog", "ecg", "emg", "resp", "misc")
}
# A 4D recording is a folder with no ending. MaxFilter's two files are named as recordings are.
_RECORDING = re.compile(r"sub-(?!.*_acq-(calibration|crosstalk)_).*_meg(\.(fif|fif\.gz|ds|sqd|con|bin|pdf))?")
_BEFORE_PROC = ("sub", "ses", "task", "acq", "run")


def is_dataset(sources: Sequence[Path]) -> bool:
    return len(sources) == 1 and os.path.lexists(sources[0] / DESCRIPTION)


def cleaned_name(path: Path) -> str:
    """Return the name of a recording's derivative. Earlier processing stays in it: ``proc-sssdssp``."""
    own = entities(path)
    parts = {key: own[key] for key in _BEFORE_PROC if key in own} | {"proc": own.get("proc", "") + LABEL}
    parts |= {key: value for key, value in own.items() if key not in (*parts, "split")}
    return "".join(f"{key}-{value}_" for key, value in parts.items()) + "meg.fif"


def find_recordings(root: Path) -> list["BidsRecording"]:
    """Links count as what they are named, not where they lead, and also if that has not been fetched."""
    if find_spec("mne_bids") is None:
        raise UserError(f"{root} is a BIDS dataset, which needs MNE-BIDS. Run: pip install mne-bids")
    parts = defaultdict(list)
    for path in sorted([*root.glob("sub-*/meg/*"), *root.glob("sub-*/ses-*/meg/*")]):
        if _RECORDING.fullmatch(path.name) and not entities(path).get("proc", "").endswith(LABEL):
            parts[path.with_name(cleaned_name(path))].append(path)
    if not parts:
        raise UserError(
            f"{root} has no MEG recording that is not cleaned already, such as "
            "sub-01/meg/sub-01_task-rest_meg.fif. Name the root of the raw dataset."
        )
    return [BidsRecording(root, tuple(paths)) for paths in parts.values()]


@dataclass(frozen=True)
class BidsRecording:
    root: Path
    parts: tuple[Path, ...]  # several, if it is a split file

    @property
    def path(self) -> Path:
        return self.parts[0]

    @property
    def is_reprocessed(self) -> bool:
        """Whether it is a processed form of a run that the dataset also holds in another form."""
        own, either = entities(self.path), {"proc": "", "split": ""}
        others = (entities(path) for path in self.path.parent.iterdir() if _RECORDING.fullmatch(path.name))
        return "proc" in own and any(
            other | either == own | either and other.get("proc") != own["proc"] for other in others
        )

    def side_files(self, ending: str) -> list[Path]:
        return applying(self.root, self.path, ending)

    def channels(self, names: list[str]) -> dict[int, Row]:
        """Return the row of ``channels.tsv`` for each of ``names`` that has one."""
        if not (paths := self.side_files("channels.tsv")):
            return {}
        rows = read_rows(paths[-1], "name", "type")
        try:
            picks, found = match_names(names, [row["name"] for row in rows])
        except UserError:
            raise UserError(
                f'{paths[-1]} must list each channel of the recording once, such as "{names[0]}".'
            ) from None
        for number, row in enumerate(rows):
            status = row["status"] = row.get("status", NONE).lower()
            if status not in ("good", "bad", NONE):
                raise UserError(f'{paths[-1]} calls "{row["name"]}" "{status}". Write good, bad or n/a.')
            if status == "bad" and number not in found:
                log.warning('%s marks "%s" bad, which the recording lacks', paths[-1].name, row["name"])
        return {int(pick): rows[number] for pick, number in zip(picks, found, strict=True)}

    def events(self) -> list[Row] | None:
        """Return the rows of ``events.tsv``, or None without one."""
        if not (paths := self.side_files("events.tsv")):
            return None
        rows = read_rows(paths[-1], "onset", "duration")
        for row in rows:
            for column, least in (("onset", -math.inf), ("duration", 0)):
                row[column] = _seconds(row[column], least, f"{paths[-1]}: the {column}")
        return rows

    def amend(self, raw: Any) -> None:
        """Give the ``mne.io.Raw`` the tables' channel types, bad channels and events, as MNE-BIDS does."""
        if entities(self.path).get("split", "1").lstrip("0") not in ("", "1"):
            raise UserError(f"{self.path} is a later part of a split file, and the first is missing.")
        if unread := self.parts[len(raw.filenames) :]:
            raise UserError(
                f"{unread[0].name} is named as the same recording, but {self.path.name} does not lead to it. "
                "Give each recording a run of its own."
            )
        rows = {raw.ch_names[pick]: row for pick, row in self.channels(raw.ch_names).items()}
        kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
        # MNE makes up a trigger channel for KIT's files, which no table lists.
        if rows and (missing := [name for name, kind in kinds if name not in rows and kind != "stim"]):
            log.warning('channels.tsv lacks %d of the channels, such as "%s"', len(missing), missing[0])
        types = {name: TYPES[kind] for name, row in rows.items() if (kind := row["type"].upper()) in TYPES}
        raw.set_channel_types(types, on_unit_change="ignore", verbose="error")
        marks = dict.fromkeys(raw.info["bads"], "bad")
        marks |= {name: row["status"] for name, row in rows.items() if row["status"] != NONE}
        raw.info["bads"] = [name for name, status in marks.items() if status == "bad"]
        if (events := self.events()) is not None:
            self._annotate(raw, events)

    def _annotate(self, raw: Any, events: list[Row]) -> None:
        """The table replaces the file's annotations, except those that say where samples are no fields."""
        notes, table = raw.annotations, self.side_files("events.tsv")[-1]
        with reading(table, "a table of events, as BIDS describes it"):
            listed = list_events(events)
        staying = unlisted(raw, listed)
        notes.delete([number for number in range(len(notes)) if number not in staying])
        inside = [m for m in listed if m.time + m.duration >= 0 and m.time < raw.duration]
        if n_outside := len(listed) - len(inside):
            log.warning("%d of the events in %s lie outside the recording", n_outside, table.name)
        starts = np.array([max(marker.time, 0) for marker in inside])
        stops = np.array([min(marker.time + marker.duration, raw.duration) for marker in inside])
        notes.append(raw.first_time + starts, stops - starts, [marker.text for marker in inside])


def unlisted(raw: Any, listed: list[Marker]) -> dict[int, Marker]:
    """Return the annotations, by number, that tell how the samples were recorded or cleaned, unless listed.

    Their times count from the first sample, as in ``events.tsv``.
    """
    notes, near = raw.annotations, 1.5 / raw.info["sfreq"]
    return {
        number: own
        for number, own in enumerate(
            map(Marker, notes.onset - raw.first_time, notes.description, notes.duration)
        )
        if (is_join(own) or is_skip(own) or own.text.startswith(("rtdssp/", "BAD_rtdssp/")))
        and not any(other.text == own.text and abs(other.time - own.time) < near for other in listed)
    }


def list_events(events: list[Row]) -> list[Marker]:
    """Name the events as MNE-BIDS will when it reads the derivative."""
    from mne_bids import events_file_to_annotation_kwargs

    if not (events := [row for row in events if row["onset"] != NONE]):
        return []
    with TemporaryDirectory() as folder:
        write_rows(path := Path(folder, "events.tsv"), events, (), overwrite=False)
        found = events_file_to_annotation_kwargs(path, verbose="error")
    return list(map(Marker, found["onset"], map(str, found["description"]), found["duration"]))


def _seconds(cell: str, least: float, what: str) -> str:
    if cell.lower() in (NONE, "nan"):
        return NONE
    # A comma before exactly three digits may mark thousands.
    text = cell if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) else cell.replace(",", ".")
    if (
        not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?", text)
        or float(text) < least
    ):
        raise UserError(f'{what} "{cell[:40]}" is no time. Write seconds, as in 1234.5, or n/a.')
    return text

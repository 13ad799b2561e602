"""The side files that make a folder of cleaned recordings a BIDS derivative."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rtdssp.errors import UserError
from rtdssp.files import vendor
from rtdssp.files.paths import check_writable, staged, writing
from rtdssp.interop.bids.dataset import TYPES, BidsRecording, cleaned_name, list_events, unlisted
from rtdssp.interop.bids.side_files import (
    DESCRIPTION,
    NONE,
    Row,
    entities,
    read_fields,
    read_rows,
    require_fetched,
    write_fields,
    write_rows,
)

#: The folder for what BIDS has no name for, such as reports. The batch's own files begin so too.
EXTRAS = "rtdssp"
_SENSORS = {"mag": "MEGMAG", "grad": "MEGGRADPLANAR", "ref_meg": "MEGREFMAG"}
_IDENTIFYING = ("Institution", "DeviceSerialNumber", "SubjectArtefactDescription")
#: What the recordings of a session share, and source analysis or MaxFilter needs.
_SHARED = (
    "*_coordsystem.json",
    "*_headshape.*",
    "*_markers.*",
    "*_acq-calibration_meg.dat",
    "*_acq-crosstalk_meg.fif",
)


def describe(root: Path, folder: Path, anonymize: bool) -> None:
    """Make ``folder`` a derivative of ``root``, unless it is one. Any other dataset is left alone."""
    from mne_bids import make_dataset_description

    if (folder / DESCRIPTION).exists():
        makers = read_fields(folder / DESCRIPTION).get("GeneratedBy")
        if folder.samefile(root) or '"Name": "rtdssp"' not in json.dumps(makers):
            raise UserError(
                f"{folder} is a dataset of its own. Name a new folder, such as {root / 'derivatives/dssp'}."
            )
    else:
        source = read_fields(root / DESCRIPTION)
        with TemporaryDirectory() as scratch:
            make_dataset_description(
                path=scratch,
                name="MEG cleaned by DSSP",
                dataset_type="derivative",
                generated_by=[{"Name": "rtdssp", "Version": version("rtdssp")}],
                verbose="error",
            )
            fields = read_fields(Path(scratch, DESCRIPTION))
        del fields["Authors"]  # placeholders
        if not anonymize:
            address = root.resolve().as_uri()
            fields |= {key: source[key] for key in ("License", "Authors") if key in source}
            fields |= {"SourceDatasets": [{"URL": address}], "DatasetLinks": {"raw": address}}
        write_fields(folder / DESCRIPTION, fields, overwrite=False)
    if not (folder / ".bidsignore").exists():
        with staged(folder / ".bidsignore", overwrite=False) as place:
            place.write_text(f"{EXTRAS}*\n*.html\n", "ascii")
    for name in () if anonymize else ("participants.tsv", "participants.json"):
        _copy(root / name, folder / name, overwrite=True)  # the study may have grown


def parts_of(output: Path) -> list[Path]:
    """Over 2 GB, ``output`` is there only under the names of its parts."""
    parts = sorted(output.parent.glob(output.name.replace("_meg.fif", "_split-*_meg.fif")))
    return parts if parts and not output.exists() else [output]


@dataclass(frozen=True)
class Derivative:
    """A recording's place in the derivative at ``folder``."""

    source: BidsRecording
    folder: Path
    anonymize: bool

    @property
    def output(self) -> Path:
        inner = self.source.path.relative_to(self.source.root)
        return self.folder / inner.with_name(cleaned_name(inner))

    @property
    def read(self) -> list[Path]:
        """The files that decide the output."""
        return [
            *self.source.parts,
            *(path for ending in self._endings() for path in self.source.side_files(ending)),
        ]

    @property
    def written(self) -> list[Path]:
        return [self._beside(ending) for ending in self._endings()]

    @contextmanager
    def completed(self, written: Sequence[Path], overwrite: bool) -> Iterator[None]:
        """Write the side files of the output that the block writes. What would stop that shows first."""
        for path in self.read:
            require_fetched(path)
            if path.suffix == ".json":
                read_fields(path)
        scan = self._scan()
        try:
            for path in written:
                with writing(path):
                    path.parent.mkdir(parents=True, exist_ok=True)
                check_writable(path, overwrite)
            yield
        finally:
            with suppress(OSError):  # they go only if they are empty
                os.removedirs(self.output.parent)
        self._write(scan, overwrite)

    def _write(self, scan: Row | None, overwrite: bool) -> None:
        parts = parts_of(self.output)
        raw, endings = vendor.read_raw(parts[0]), self._endings()
        write_fields(self._beside("meg.json"), self._fields(raw), overwrite)
        if "channels.tsv" in endings:
            write_rows(
                self._beside("channels.tsv"), self._channels(raw), ("name", "type", "units"), overwrite
            )
        if "events.tsv" in endings:
            write_rows(self._beside("events.tsv"), self._events(raw), ("onset", "duration"), overwrite)
        if "events.json" in endings:
            write_fields(
                self._beside("events.json"), read_fields(*self.source.side_files("events.json")), overwrite
            )
        for path in (path for pattern in _SHARED for path in self.source.path.parent.glob(pattern)):
            _copy(path, self.output.with_name(path.name), overwrite)
        if scan:
            table, names = self._scans(self.output), [f"meg/{part.name}" for part in parts]
            rows = read_rows(table, "filename") if table.exists() else []
            rows = [
                row for row in rows if re.sub(r"_split-\d+", "", row["filename"]) != f"meg/{self.output.name}"
            ]
            write_rows(
                table, rows + [scan | {"filename": name} for name in names], ("filename",), overwrite=True
            )

    def _endings(self) -> list[str]:
        tables = [ending for ending in ("channels.tsv", "events.tsv") if self.source.side_files(ending)]
        described = "events.tsv" in tables and bool(self.source.side_files("events.json"))
        return ["meg.json", *tables, *["events.json"] * described]

    def _beside(self, ending: str) -> Path:
        start = self.output.name.removesuffix("meg.fif")
        # BIDS allows no `proc` in the name of events. But two recordings of one run cannot share our table.
        if ending.startswith("events") and not self.source.is_reprocessed:
            start = re.sub(r"_proc-[^_]+", "", start)
        return self.output.with_name(start + ending)

    @staticmethod
    def _scans(recording: Path) -> Path:
        own = entities(recording)
        name = "".join(f"{key}-{own[key]}_" for key in ("sub", "ses") if key in own)
        return recording.parents[1] / f"{name}scans.tsv"

    def _scan(self) -> Row | None:
        """Return the recording's row in ``scans.tsv``, which dates it."""
        if self.anonymize or not (table := self._scans(self.source.path)).is_file():
            return None
        name = f"meg/{self.source.path.name}"
        return next((row for row in read_rows(table, "filename") if row["filename"] == name), None)

    def _fields(self, raw: Any) -> dict[str, Any]:
        fields = read_fields(*self.source.side_files("meg.json"))
        record, earlier = json.loads(raw.info["description"].splitlines()[-1]), fields.get("SoftwareFilters")
        fields["SoftwareFilters"] = (earlier if isinstance(earlier, dict) else {}) | {"rtdssp": record}
        fields["Description"] = "MEG from which rtdssp has removed interference"
        if isinstance(rooms := fields.get("AssociatedEmptyRoom"), str | list):
            cleaned = [_cleaned_address(str(room)) for room in ([rooms] if isinstance(rooms, str) else rooms)]
            fields["AssociatedEmptyRoom"] = cleaned[0] if isinstance(rooms, str) else cleaned
        if self.anonymize:
            return {key: value for key, value in fields.items() if not key.startswith(_IDENTIFYING)}
        inner = (part.relative_to(self.source.root).as_posix() for part in self.source.parts)
        return fields | {"Sources": [f"bids:raw:{path}" for path in inner]}

    def _channels(self, raw: Any) -> list[Row]:
        """The output is in tesla, and may have more bad channels than the input."""
        from mne.io.constants import FIFF

        listed = self.source.channels(vendor.read_raw(self.source.path).ch_names)
        types, rows = {kind: name for name, kind in TYPES.items()} | _SENSORS, []
        for number, (ch, kind) in enumerate(zip(raw.info["chs"], raw.get_channel_types(), strict=True)):
            row = listed.get(number, {"type": types.get(kind, "MISC")})
            row |= {"name": ch["ch_name"], "type": row["type"].upper()}
            if kind in _SENSORS:
                row["units"] = "T/m" if ch["unit"] == FIFF.FIFF_UNIT_T_M else "T"
            rows.append(row | {"status": "bad" if ch["ch_name"] in raw.info["bads"] else "good"})
        return rows

    def _events(self, raw: Any) -> list[Row]:
        """MNE-BIDS reads the table in place of the annotations, so it must hold those of the cleaning too."""
        rows = self.source.events() or []
        named = (name for name in ("trial_type", "value") if any(row.get(name, NONE) != NONE for row in rows))
        column = next(named, "trial_type")
        rows += [
            {"onset": f"{marker.time:.6f}", "duration": f"{marker.duration:.6f}", column: marker.text}
            for marker in unlisted(raw, list_events(rows)).values()
        ]
        return sorted(rows, key=lambda row: float(row["onset"].replace(NONE, "inf")))


def _cleaned_address(address: str) -> str:
    """A URI that names another dataset stays as it is."""
    start, slash, name = address.rpartition("/")
    is_ours = name.startswith("sub-") and (":" not in start or start.startswith("bids::"))
    return start + slash + cleaned_name(Path(name)) if is_ours else address


def _copy(source: Path, copy: Path, overwrite: bool) -> None:
    if source.is_file() and (overwrite or not copy.exists()):
        with staged(copy, overwrite) as place:
            shutil.copyfile(source, place)

"""The folder's record of what has been cleaned into it, by which a second run skips that."""

import json
import math
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel

from rtdssp.cli.clean_file import Job, Outcome
from rtdssp.errors import UserError
from rtdssp.files.paths import check_writable, staged
from rtdssp.report import findings

NAME = "rtdssp-done.json"


class Result(BaseModel):
    """What the table says of one input. A number that was not measured is None."""

    source: str  # the input's full path
    status: Literal["cleaned", "done before", "skipped", "failed", "not started"]
    suppression_db: float | None = None
    kept: float | None = None
    left: float | None = None
    bads: list[str] = []
    warnings: list[str] = []  # or why it failed

    @classmethod
    def of_failure(cls, job: Job, error: Exception) -> Self:
        reason = str(error) if isinstance(error, UserError) else f"an unexpected error: {error!r}"
        return cls(source=str(job.origin), status="failed", warnings=[reason])


def result_of(job: Job, outcome: Outcome) -> Result:
    result = Result(source=str(job.origin), status="cleaned", warnings=[w.text for w in outcome.warnings])
    if (summary := outcome.summary) is not None:
        kept = summary.kept()
        result.suppression_db = round(findings.suppression_db(summary), 2)
        result.kept = None if kept is None else round(float(kept[0]), 4)
        result.left = round(left, 2) if math.isfinite(left := summary.left()) else None
        result.bads = list(summary.bads)
        result.warnings += findings.cautions(summary, result.warnings)
    return result


class Entry(BaseModel):
    result: Result
    recipe: dict[str, Any]
    source_stamp: tuple[int, int]
    output_size: int
    files: list[str]  # the names of all that was written for this input


class Ledger(BaseModel):
    version: Literal[1] = 1
    outputs: dict[str, Entry] = {}  # by the output's name
    indexes: list[str] = []  # the pages of --report, which each run writes anew

    @classmethod
    def read(cls, folder: Path) -> "Ledger":
        try:
            return cls.model_validate(json.loads((folder / NAME).read_bytes()))
        except FileNotFoundError:
            return cls()
        except (OSError, ValueError):
            raise UserError(
                f"{folder / NAME}, the list of what is done, is damaged or from a newer rtdssp. "
                "Choose another folder, or delete it and pass --overwrite."
            ) from None

    def write(self, folder: Path) -> None:
        with staged(folder / NAME, overwrite=True) as path:
            path.write_text(json.dumps(self.model_dump(), indent=1), "ascii")

    def enter(self, job: Job, result: Result, source_stamp: tuple[int, int]) -> None:
        earlier = self.outputs.get(job.output.name)
        self.outputs[job.output.name] = Entry(
            result=result,
            recipe=_recipe(job),
            source_stamp=source_stamp,
            output_size=_size(job),
            files=sorted({*(earlier.files if earlier else ()), *(path.name for path in job.written)}),
        )

    def done(self, job: Job) -> Result | None:
        """Return the result of this very job, if its output is there. Refuse an output of any other."""
        entry = self.outputs.get(job.output.name)
        if entry is None or not job.outputs[0].exists():
            return None
        recipe = _recipe(job)
        differences = {
            "has changed since it was written": _size(job) != entry.output_size,
            "was made before the input changed": stamp(job) != entry.source_stamp,
            "was made with other settings": recipe != entry.recipe,
        }
        for difference in filter(differences.get, differences):
            raise UserError(f"{job.output} {difference}. Choose another folder, or pass --overwrite.")
        for path in job.written:
            if path.name not in entry.files:
                check_writable(path, overwrite=False)
        return entry.result.model_copy(update={"status": "done before"})


def _size(job: Job) -> int:
    return sum(part.stat().st_size for part in job.outputs)


def stamp(job: Job) -> tuple[int, int]:
    """Return the size of the input, which may be a folder or have side files, and when it last changed."""
    sources = job.bids.read if job.bids else [job.source]
    states = [part.stat() for source in sources for part in (source, *source.rglob("*")) if part.is_file()]
    return sum(state.st_size for state in states), max((state.st_mtime_ns for state in states), default=0)


def _recipe(job: Job) -> dict[str, Any]:
    """Return what decides the output. Defaults are left out, so that a new setting outdates nothing."""
    unset = {name for name, value in job.settings if value in job.settings.files_written()} | {"overwrite"}
    settings = job.settings.model_dump(mode="json", by_alias=True, exclude=unset, exclude_defaults=True)
    return settings | {
        name: value for name, value in {**job.reading, "offline": job.offline}.items() if value
    }

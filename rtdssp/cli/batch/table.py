"""The summary of a batch: for the terminal, a spreadsheet and a browser."""

import csv
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from rtdssp.cli.batch.ledger import Result
from rtdssp.cli.clean_file import Job
from rtdssp.cli.console import printable
from rtdssp.files.paths import staged

NAME = "rtdssp-summary.csv"
_HEADINGS = ("Input", "Result", "Suppression", "Kept", "Left", "Bad channels")
_MOST_BADS = 3  # that the terminal names
_NOT_TEXT = re.compile(r'[\s"]*([-=+@＝＋－＠]|[\d.][-\d\s.,/:%eE+]*$)')  # a formula, a number or a date


def terminal_lines(rows: Sequence[tuple[Job, Result]]) -> Iterator[str]:
    """Yield the table, and below it each input's warnings or the reason that it failed."""
    table: list[tuple[str, ...]] = [(*_HEADINGS, "Warnings")]
    for job, result in rows:
        count = str(len(result.warnings)) * (result.status in ("cleaned", "done before"))
        table.append((*map(printable, _cells(job, result, _MOST_BADS)), count))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table:
        yield "  ".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip()
    if remarks := [printable(f"{job.source}: {text}") for job, result in rows for text in result.warnings]:
        yield from ("", *remarks)


def write_csv(folder: Path, results: Mapping[str, Result]) -> None:
    """``results`` are by the output's name."""
    with (
        staged(folder / NAME, overwrite=True) as path,
        path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(
            ["input", "output", "result", "suppression_db", "kept", "bad_channels", "warnings", "left"]
        )
        for name, result in sorted(results.items()):
            cleaned = result.status == "cleaned"
            texts = (result.source, name * cleaned, ", ".join(result.bads), " | ".join(result.warnings))
            source, output, bads, warnings = map(_inert, texts)
            writer.writerow(
                [
                    source,
                    output,
                    result.status,
                    result.suppression_db,
                    result.kept,
                    bads,
                    warnings,
                    result.left,
                ]
            )


def write_index(path: Path, folder: Path, rows: Sequence[tuple[Job, Result]]) -> None:
    from rtdssp.report.html import write_page

    def link(job: Job, result: Result) -> str:
        if job.report is None or result.status not in ("cleaned", "done before"):
            return ""
        return quote(os.fsencode(Path(os.path.relpath(job.report, path.parent)).as_posix()))

    shown = [
        {
            "cells": _cells(job, result, len(result.bads)),
            "link": link(job, result),
            "remarks": result.warnings,
            "failed": result.status == "failed",
        }
        for job, result in rows
    ]
    with staged(path, overwrite=True) as place:
        title, facts = folder.resolve().name, [tally(rows)]
        write_page(place, "batch.html", title=title, facts=facts, headings=_HEADINGS, rows=shown)


def tally(rows: Sequence[tuple[Job, Result]]) -> str:
    statuses = [result.status for _, result in rows]
    return ", ".join(f"{statuses.count(status)} {status}" for status in sorted(set(statuses)))


def _cells(job: Job, result: Result, most_bads: int) -> tuple[str, ...]:
    more = len(result.bads) - most_bads
    bads = ", ".join(result.bads[:most_bads]) + f" and {more} more" * (more > 0)
    return (
        str(job.source),
        result.status,
        "" if result.suppression_db is None else f"{result.suppression_db:z.1f} dB",
        "" if result.kept is None else f"{100 * result.kept:.0f} %",
        "" if result.left is None else f"{result.left:.1f}",
        "" if result.suppression_db is None else bads or "none",
    )


def _inert(text: str) -> str:
    """Keep a name as text in a spreadsheet, also in one that splits cells at semicolons."""
    return ";".join("'" * bool(_NOT_TEXT.match(part)) + part for part in printable(text).split(";"))

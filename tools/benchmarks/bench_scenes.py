"""The table of scenes: every scene through each way into the filter, with the worst rows first.

A ratio is an error over its part's yardstick, which docs/quality.md names. Beside each row stands the
baseline's, from tools/scenes/baseline.csv. The whole table takes about twenty minutes on two cores.
"""

import argparse
import csv
import os
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import mne
import numpy as np
from papers.page import refreshed, table
from scenes import headline
from scenes.parts import Job, jobs
from scenes.rows import Row
from threadpoolctl import threadpool_limits

BASELINE = Path(__file__).parents[1] / "scenes" / "baseline.csv"
PAGE = Path(__file__).parents[2] / "docs" / "quality.md"
README = PAGE.parents[1] / "README.md"
CLIFF, LEAST_GAIN = 6.0, 0.9
SHOWN = ("dssp", "offline", "live", "paper")
BAD_ERROR, GOOD_ERROR = 2.0, 1.0
TUNING_SEED, FRESH_SEED = 0, 7


def run(job: Job) -> list[Row]:
    mne.set_log_level("ERROR")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return list(job())


def read(path: Path, seed: int) -> list[Row]:
    with path.open(encoding="utf-8", newline="") as file:
        lines = [line[1:] for line in csv.reader(file) if line[0] == str(seed)]
    return [Row(*line[:4], float(line[4]), float(line[5]), line[6], *map(float, line[7:])) for line in lines]


def append(path: Path, seed: int, rows: Iterable[Row]) -> None:
    with path.open("a", encoding="utf-8", newline="") as file:
        lines = (
            [seed, *row[:4], f"{row.ratio:.3g}", f"{row.gain:.3f}", row.told, f"{row.error:.3g}"]
            for row in rows
        )
        csv.writer(file, lineterminator="\n").writerows(lines)


def grouped(rows: Iterable[Row], key: Callable[[Row], tuple[str, ...]]) -> dict[tuple[str, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def summary(rows: list[Row]) -> list[str]:
    if not rows:
        return [""] * 5
    ratios, gains = np.array([(row.ratio, row.gain) for row in rows]).T
    errors = [f"{np.exp(np.log(ratios).mean()):.2f}", f"{ratios.max():.3g}", f"{(ratios > CLIFF).sum()}"]
    return [
        *([""] * 3 if np.isnan(ratios).all() else errors),
        f"{gains.min():.2f}",
        f"{(gains < LEAST_GAIN).sum()}",
    ]


def summaries(rows: list[Row], before: list[Row], key: Callable[[Row], tuple[str, ...]]) -> str:
    """Each cell has the baseline's figure in brackets."""
    old, lines = grouped(before, key), []
    for names, group in grouped(rows, key).items():
        cells = zip(summary(group), summary(old[names]), strict=True)
        lines.append(
            [", ".join(names), len(group), *(f"{now} ({then})" if then else now for now, then in cells)]
        )
    return table(["Scenes", "Count", "Mean ratio", "Worst", "Over 6", "Least gain", "Under 0.9"], lines)


def worst(rows: list[Row], before: list[Row], badness: Callable[[Row], float], count: int) -> str:
    old = {row[:4]: f"{row.ratio:.3g}, {row.gain:.2f}" for row in before}
    ours = sorted(
        (row for row in rows if row.entry not in ("paper", "bare", *headline.RIVALS)),
        key=badness,
        reverse=True,
    )
    lines = (
        [*row[:4], f"{row.ratio:.3g}", f"{row.gain:.2f}", row.told, old.get(row[:4], "")]
        for row in ours[:count]
    )
    return table(["Part", "Kind", "Scene", "Entry", "Ratio", "Gain", "Told", "Baseline"], lines)


def warned(rows: list[Row]) -> str:
    """Count the warnings of loss or of what is left, in bad scenes and in good ones."""
    lines = []
    for (entry,), group in grouped(rows, lambda row: (row.entry,)).items():
        bad = [row for row in group if row.error > BAD_ERROR or (row.error > 0 and row.gain < LEAST_GAIN)]
        good = [row for row in group if row.error < GOOD_ERROR and row.gain >= LEAST_GAIN]
        if bad or good:
            counts = (
                f"{sum(row.told not in ('', 'margin') for row in own)} of {len(own)}" for own in (bad, good)
            )
            lines.append([entry, *counts, sum(not row.told for row in bad)])
    return table(
        ["Entry", "Bad scenes warned of", "Good scenes warned of", "Bad, and not even the margin"], lines
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public recordings")
    parser.add_argument("--only", nargs="+", choices=list(jobs(Path(), 0)), help="the parts to run")
    parser.add_argument("--confirm", action="store_true", help="use the seed that nothing is tuned on")
    parser.add_argument("--worst", type=int, default=15, help="how many of the worst rows to print")
    parser.add_argument("--kinds", action="store_true", help="also sum up each kind of scene")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--save", type=Path, help="a CSV file to append every row to")
    parser.add_argument("--load", type=Path, help="take the rows from such a file, and run nothing")
    parser.add_argument(
        "--write", action="store_true", help="put the results into docs/quality.md and the README"
    )
    arguments = parser.parse_args()
    seed, rows = FRESH_SEED if arguments.confirm else TUNING_SEED, []
    chosen = [
        job
        for part, own in jobs(arguments.data, seed).items()
        if part in (arguments.only or part)
        for job in own
    ]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for found in pool.map(run, [] if arguments.load else chosen):
            rows += found
            if arguments.save:
                append(arguments.save, seed, found)
    rows, before = read(arguments.load, seed) if arguments.load else rows, read(BASELINE, seed)
    if arguments.write:
        ours = [row for row in rows if row.entry in SHOWN]
        by_array = [row for row in ours if row.part == "together" and row.entry in ("offline", "live")]
        tables = {
            "parts": summaries(ours, [], lambda row: (row.part, row.entry)),
            "arrays": summaries(by_array, [], lambda row: (row.scene.split(",")[0], row.entry)),
            "warnings": warned([row for row in ours if row.entry != "paper"]),
        }
        PAGE.write_text(refreshed(PAGE.read_text(encoding="utf-8"), tables), encoding="utf-8")
        text = refreshed(README.read_text(encoding="utf-8"), {"headline": headline.summary(rows)})
        README.write_text(text, encoding="utf-8")
        mne.set_log_level("ERROR")
        headline.picture(arguments.data, seed, PAGE.with_name("figures") / "before-after.png")
    print(worst(rows, before, lambda row: -row.gain, arguments.worst), end="\n\n")
    print(worst(rows, before, lambda row: np.nan_to_num(row.ratio), arguments.worst), end="\n\n")
    if arguments.kinds:
        print(summaries(rows, before, lambda row: (row.part, row.kind, row.entry)), end="\n\n")
    print(summaries(rows, before, lambda row: (row.part, row.entry)), end="\n\n")
    print(warned(rows))


if __name__ == "__main__":
    main()

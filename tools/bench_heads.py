"""How much of a real head's signal the untuned filter keeps, through every entry point, by the worst case.

Needs the public recordings that docs/quality.md lists. Takes about 15 minutes on one core.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from heads.entries import ENTRIES
from heads.measures import average_gains, planted_scores, seizure_gains
from heads.scenes import cases
from papers.page import refreshed, table
from threadpoolctl import threadpool_limits

PAGE = Path(__file__).resolve().parents[1] / "docs" / "quality.md"
WAYS_IN = (*ENTRIES, "--events")
AVERAGES = ("projectors", "as recorded", "SSS")
#: The state of the data, and the stimulator's timing.
SEIZURES = (
    ("projectors", "steady"),
    ("projectors", "none"),
    ("as recorded", "steady"),
    ("SSS", "steady"),
    ("no head position", "steady"),
)


def planted_rows(data: Path, entries: list[str], seed: int) -> Iterator[list[str]]:
    for entry in entries:
        scores = np.array([planted_scores(data, case, entry) for case in cases(seed)])
        gains, left, is_told, untold = scores.T
        is_long = np.array([case.seconds >= 10 for case in cases(seed)])
        for case, gain, silent in zip(cases(seed), gains, untold, strict=True):
            if gain < 0.9 or silent < 0.9:
                print(f"{entry}: {gain:.2f}, untold {silent:.2f}, of {case}", file=sys.stderr, flush=True)
        yield [
            entry,
            f"{gains.min():.2f}",
            f"{np.median(gains):.3f}",
            f"{(gains < 0.9).sum()} of {len(gains)}",
            f"{(untold < 0.9).sum()} (least {np.nanmin(untold):.2f})",
            f"{is_told[is_long].sum():.0f} of {is_long.sum()}" if entry != "--events" else "",
            f"{100 * np.nanmedian(left):.2g} %",
        ]


def average_rows(data: Path, entries: list[str]) -> Iterator[list[str]]:
    for entry in entries:
        yield [entry, *(f"{min(average_gains(data, state, entry)):.2f}" for state in AVERAGES)]


def seizure_rows(data: Path, n_places: int, seed: int) -> Iterator[list[str]]:
    for k, (state, timing) in enumerate(SEIZURES):
        count = n_places if k == 0 else n_places // 4
        gains = np.array(seizure_gains(data, state, timing, range(count), seed))
        yield [
            state + (", no stimulator" if timing == "none" else ""),
            f"{gains.min():.2f}",
            f"{np.median(gains):.3f}",
            f"{(gains < 0.9).sum()} of {count}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public recordings")
    parser.add_argument("--only", choices=("planted", "averages", "seizures"))
    parser.add_argument("--entry", action="append", choices=WAYS_IN, help="default: all")
    parser.add_argument("--places", type=int, default=200, help="of seizures, up to 200")
    parser.add_argument("--confirm", action="store_true", help="use the seeds that nothing is tuned on")
    parser.add_argument("--write", action="store_true", help="rewrite the tables of docs/quality.md")
    arguments = parser.parse_args()
    data, entries, seed = arguments.data, arguments.entry or list(WAYS_IN), 4 * arguments.confirm
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    scored = ["Least gain", "Median gain", "Under 0.9"]
    more = ["Under 0.9, untold", "Told, from 10 s", "Interference left, median"]
    parts = {
        "planted": (["Entry point", *scored, *more], planted_rows(data, entries, seed)),
        "averages": (["Entry point", *AVERAGES], average_rows(data, entries)),
        "seizures": (["Data", *scored], seizure_rows(data, arguments.places, seed)),
    }
    for name in [arguments.only] if arguments.only else parts:
        with threadpool_limits(1):
            found = table(parts[name][0], list(parts[name][1]))
        print(found, end="\n\n", flush=True)
        if arguments.write:
            PAGE.write_text(refreshed(PAGE.read_text(encoding="utf-8"), {name: found}), encoding="utf-8")


if __name__ == "__main__":
    main()

"""Rerun the papers' experiments on simulated data; redraw docs/figures and the tables of docs/papers.md.

The page gets each paper's claims. The full results are printed.
"""

import argparse
import sys
import warnings
from importlib import import_module
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from papers.page import refreshed

EXPERIMENTS = ("sekihara_spinal", "sekihara_meg", "watanabe", "kim", "cai")
DOCS = Path(__file__).resolve().parents[2] / "docs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(EXPERIMENTS)}; by default all")
    parser.add_argument("--out", type=Path, default=DOCS, help="another folder for the page and its figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {min(unknown)}. Choose from: {', '.join(EXPERIMENTS)}.")
    warnings.filterwarnings("ignore", "SIGNAL IS LOST")  # harmful settings are among the experiments
    page, figures = arguments.out / "papers.md", arguments.out / "figures"
    figures.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or EXPERIMENTS:
        print(f"running {name}", file=sys.stderr)
        tables = import_module(f"papers.{name}").run(figures)
        text = (page if page.exists() else DOCS / page.name).read_text(encoding="utf-8")
        claims = {key: table for key, table in tables.items() if key.endswith("-claims")}
        page.write_text(refreshed(text, claims), encoding="utf-8")
        print(*tables.values(), sep="\n\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()

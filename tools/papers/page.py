"""Markdown tables, and their places in ``docs/papers.md``."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

# What the paper reports, what the simulation gives, and whether they agree: overall, or in each recording.
Claim = tuple[str, str, ArrayLike]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def claims(*rows: Claim) -> str:
    verdicts = ((paper, ours, _verdict(np.asarray(agrees))) for paper, ours, agrees in rows)
    return table(["The paper", "Simulated here", "Agrees"], verdicts)


def spread(values: ArrayLike, digits: int = 2) -> str:
    """Return the median, with the least and the greatest in brackets."""
    middle, low, high = (f"{value:.{digits}f}" for value in np.percentile(np.asarray(values), [50, 0, 100]))
    return middle if low == high else f"{middle} ({low} to {high})"


def refreshed(page: str, tables: dict[str, str]) -> str:
    """Return ``page`` with each table between its ``<!-- name -->`` and ``<!-- /name -->``."""
    for name, text in tables.items():
        place = re.search(f"<!-- {name} -->(.*?)<!-- /{name} -->", page, re.DOTALL)
        if place is None:
            raise LookupError(f"the page has no <!-- {name} --> ... <!-- /{name} --> for a table. Add them.")
        page = f"{page[: place.start(1)]}\n\n{text}\n\n{page[place.end(1) :]}"
    return page


def _verdict(agrees: np.ndarray) -> str:
    if agrees.all():
        return "yes"
    return f"**in {agrees.sum()} of {agrees.size}**" if agrees.any() else "**no**"

"""The record of a cleaning that goes into each output file. ``docs/outputs.md`` describes the format."""

import json
import math
from collections import Counter
from collections.abc import Iterable

from rtdssp.engine.health import MARKED
from rtdssp.engine.stretches import within
from rtdssp.service.history import History, Kind


def record_of(settings: str, history: History, first: int = 0, with_bads: bool = True) -> str:
    """Return the record of a file that begins at the sample ``first``. ``settings`` is JSON."""
    kept = history.kept
    doubtful = within(history.doubtful, first / history.sfreq, math.inf)
    return _extended(
        settings,
        kept=kept is not None and {"final": kept, "lowest": min(kept, history.lowest_kept)},
        left=_left(history.state.left, history.most_left),
        doubtful=[[round(start, 3), round(stop, 3)] for start, stop in doubtful],
        bads=with_bads and mostly_bad(history, first),
        cautions=[*history.worst_warnings(), *(entry.subject for entry in history.of(Kind.CAUTION))],
    )


def record_of_one_filter(settings: str, kept: float, left: float, cautions: Iterable[str | None]) -> str:
    """Return the record of an average, which owes nothing to the filters that came before its own."""
    kept = round(float(kept), 4)
    return _extended(
        settings,
        kept=not math.isnan(kept) and {"final": kept, "lowest": kept},
        left=_left(left, left),
        cautions=list(filter(None, cautions)),
    )


def mostly_bad(history: History, first: int = 0) -> list[str]:
    """Return the channels that were left out for half of the time or more, or that are still marked bad."""
    n_bad: Counter[str] = Counter()
    for entry in history.of(Kind.BAD):
        n_bad[entry.subject] += history.length(entry, first)
    marked = {name for name, reason in history.state.bads.items() if reason == MARKED}
    return [
        name for name, count in n_bad.items() if name in marked or 2 * count >= history.n_times - first > 0
    ]


def _left(final: float, highest: float) -> dict[str, float]:
    """JSON has no infinity. Where nothing could be cleaned, a caution says so."""
    return {key: round(x, 3) for key, x in {"final": final, "highest": highest}.items() if math.isfinite(x)}


def _extended(settings: str, **parts: object) -> str:
    return json.dumps(json.loads(settings or "{}") | {key: part for key, part in parts.items() if part})

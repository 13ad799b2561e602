"""The record of a cleaning that goes into each output file. ``docs/outputs.md`` describes the format."""

import json
import logging
import math

from rtdssp.engine.stretches import Stretches, within
from rtdssp.service.warning_log import wording

log = logging.getLogger(__name__)


class Record:
    """``history`` is what is known at the start, as JSON. The rest is gathered on the way."""

    def __init__(self, history: str) -> None:
        self._history = history
        self._kept: dict[str, float] = {}
        self._lowest = 1.0
        self._cautions: list[str] = []
        self._losses: dict[str, str] = {}  # the worst warning of each kind about the signal

    def note_kept(self, kept: float, warning: str = "", is_settled: bool = True) -> None:
        """The log hears of ``warning`` from elsewhere. A filter that has not settled sets no lowest."""
        kept = round(float(kept), 4)
        self._kept = {"final": kept, "lowest": min(kept, self._lowest)}
        if warning and (kept <= self._lowest or wording(warning) not in self._losses):
            self._losses[wording(warning)] = warning
        if is_settled:
            self._lowest = self._kept["lowest"]

    def of_one_filter(self, kept: float, warning: str) -> "Record":
        """Return the record of an average, which owes nothing to the filters that came before its own."""
        record = Record(self._history)
        record._cautions = list(self._cautions)
        record.note_kept(kept, warning)
        return record

    def warn(self, caution: str | None) -> None:
        """Tell the user now, and whoever opens the file later."""
        if caution:
            log.warning("%s", caution)
            self._cautions.append(caution)

    def as_json(self, doubtful: Stretches = ()) -> str:
        cautions = [*self._losses.values(), *self._cautions]
        gathered = {"kept": self._kept, "doubtful": _rounded(doubtful), "cautions": cautions}
        return json.dumps(json.loads(self._history) | {key: part for key, part in gathered.items() if part})


def begun_later(record: str, seconds: float) -> str:
    """Return ``record`` for a file that begins so many ``seconds`` into its stream."""
    parts = json.loads(record)
    if doubtful := within(parts.pop("doubtful", ()), seconds, math.inf):
        parts["doubtful"] = _rounded(doubtful)
    return json.dumps(parts)


def _rounded(stretches: Stretches) -> list[list[float]]:
    return [[round(start, 3), round(stop, 3)] for start, stop in stretches]

"""From a stream's blocks to trials, as the settings describe them."""

import logging
import math
from dataclasses import replace

import numpy as np

from rtdssp.filters.averager import ARTIFACT_ONLY
from rtdssp.filters.epochs import EpochWindow, Trial
from rtdssp.filters.trials import TrialFinder, TrialPlan, plain_code
from rtdssp.service.sensor_processor import find_channel
from rtdssp.service.settings import FilterSettings
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block, StreamInfo

log = logging.getLogger(__name__)

_NOT_EVENTS = ("rtdssp/", "bad_", "bad ", "edge ")  # our own markers, and MNE's notes on bad stretches
_COMPLAINT_INTERVAL = 10.0


class Complaints:
    """Logs a topic at once, and then at intervals with the number of times that it came up."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix
        self._logged: dict[str, float] = {}
        self._held: dict[str, tuple[str, int]] = {}

    def __call__(self, topic: str, text: str) -> None:
        self._held[topic] = text, self._held.get(topic, ("", 0))[1] + 1
        if now() - self._logged.get(topic, -math.inf) > _COMPLAINT_INTERVAL:
            self._log(topic)

    def flush(self) -> None:
        for topic in list(self._held):
            self._log(topic)

    def _log(self, topic: str) -> None:
        text, count = self._held.pop(topic)
        self._logged[topic] = now()
        log.warning("%s%s%s", self._prefix, text, f" (and {count - 1} more like it)" * (count > 1))


class TrialFeed:
    """Finds the trials in ``rows`` of a stream. With ``every_code``, ``condition`` does not apply."""

    def __init__(
        self,
        info: StreamInfo,
        rows: slice | np.ndarray,
        settings: FilterSettings,
        complaints: Complaints,
        every_code: bool = False,
    ) -> None:
        self.window = EpochWindow.of(info.sfreq, settings.epoch, settings.baseline)
        name = settings.trigger_channel
        self._trigger = None if name is None else find_channel(info, name, "events")
        self._rows = rows
        plan = TrialPlan(self.window, name, settings.trigger_above, settings.trigger_below, settings.band)
        if not every_code:
            conditions = {plain_code(code): name for name, code in settings.conditions}
            if settings.artifact and settings.artifact.code:
                conditions[plain_code(settings.artifact.code)] = ARTIFACT_ONLY
            plan = replace(plan, conditions=conditions, open_ended=not settings.condition)
        self.finder = TrialFinder(plan, len(np.arange(len(info.channels))[rows]), complaints)

    def push(self, block: Block) -> list[Trial]:
        markers = [(m.time, m.text) for m in block.markers if not m.text.lower().startswith(_NOT_EVENTS)]
        trigger = None if self._trigger is None else block.data[self._trigger]
        return self.finder.push(block.data[self._rows], block.times, trigger, markers, block.gap is not None)

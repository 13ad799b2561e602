"""From the settings to the trials that they describe."""

from dataclasses import replace

import numpy as np

from rtdssp.averaging.averager import ARTIFACT_ONLY
from rtdssp.averaging.epochs import EpochWindow
from rtdssp.averaging.feed import Complaints, TrialFeed
from rtdssp.averaging.trials import TrialPlan, plain_code
from rtdssp.service.processors.rows import find_channel
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.model import StreamInfo


def trial_feed(
    info: StreamInfo,
    rows: slice | np.ndarray,
    settings: FilterSettings,
    complaints: Complaints,
    every_code: bool = False,
) -> TrialFeed:
    """Return the finder of trials in ``rows``. With ``every_code``, ``--condition`` does not apply."""
    window, name = EpochWindow.of(info.sfreq, settings.epoch, settings.baseline), settings.trigger_channel
    plan = TrialPlan(window, name, settings.trigger_above, settings.trigger_below, settings.band)
    if not every_code:
        conditions = {plain_code(code): name for name, code in settings.conditions}
        if settings.artifact and settings.artifact.code:
            conditions[plain_code(settings.artifact.code)] = ARTIFACT_ONLY
        plan = replace(plan, conditions=conditions, open_ended=not settings.condition)
    trigger = None if name is None else find_channel(info, name, "events")
    return TrialFeed(info, rows, trigger, plan, complaints)

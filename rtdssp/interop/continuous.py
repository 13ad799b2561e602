"""Cleaning an ``mne.io.Raw`` as ``rtdssp clean --offline`` cleans a file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rtdssp.geometry.model import ForwardModel
from rtdssp.methods.options import Options
from rtdssp.recordings.fif_annotations import description_of
from rtdssp.recordings.fif_info import add_history
from rtdssp.recordings.readers.mne_raw import blocks_of
from rtdssp.service.cautions import about_movement, about_references
from rtdssp.service.head.compensator import Compensator
from rtdssp.service.head.follower import Follower
from rtdssp.service.head.plan import Plan
from rtdssp.service.history import History, Kind
from rtdssp.service.processors.base import Processor
from rtdssp.service.processors.offline import OfflineFilter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.record import mostly_bad
from rtdssp.streams import spans
from rtdssp.streams.measurement import with_entries
from rtdssp.streams.model import Block, StreamInfo

_BYPASSED = description_of(spans.beginning(spans.BYPASS, 0.0))


def clean_raw(
    inst: Any,
    info: StreamInfo,
    model: ForwardModel,
    window: float,
    options: Options,
    observe: Callable[[Processor, Block, Block], None],
    plan: Plan | None = None,
    follow: Callable[[SensorRows, OfflineFilter], Follower | None] = lambda *_: None,
) -> tuple[Any, list[str | None]]:
    """Return a cleaned copy, and what the user must be told. ``observe`` sees each block before and after."""
    import mne

    rows, history = SensorRows(info, model), History(info.sfreq)
    offline = OfflineFilter(rows, window, options)
    plan = plan and replace(plan, notches=options.rank != 0)
    compensator = Compensator(rows, offline, history, plan, follow(rows, offline)) if plan else None
    processor = Processor(rows, offline, history, "dssp", False, options.rank != 0, compensator)
    if options.rank != 0:
        history.add(Kind.CAUTION, about_references(info))
        history.add(Kind.CAUTION, about_movement(info))
    good = model.picks[~np.isin(model.names, inst.info["bads"])]
    with mne.use_log_level("error"):
        raw = inst.copy().load_data()
    with threadpool_limits(1):  # as the command has it, so that sums are rounded alike
        # A sample is overwritten only after it has been read.
        for block in processor.look_ahead(lambda: blocks_of(raw, raw)):
            start, cleaned = history.n_times, processor.process(block, hurry=False)
            raw[good, start : history.n_times] = cleaned.data[good]
            processor.catch_up()
            observe(processor, block, cleaned)
        processor.finish()
    if compensator:
        raw.info = with_entries(compensator.info.measurement)
    add_history(raw.info, processor.record())
    for span in history.of(Kind.SPAN):
        onset, duration = raw.first_time + span.start / info.sfreq, history.length(span) / info.sfreq
        raw.annotations.append(onset, duration, description_of(spans.beginning(span.subject, onset)))
    if options.rank != 0:
        raw.info["bads"] = list(dict.fromkeys([*raw.info["bads"], *mostly_bad(history)]))
    told = [
        *history.worst_warnings(),
        *(e.subject for e in history.of(Kind.DOUBT) + history.of(Kind.CAUTION)),
    ]
    bypass = (
        f'where the operator bypassed the filter, the samples are NOT CLEANED, and annotated "{_BYPASSED}"'
    )
    return raw, [*told, bypass if history.of(Kind.SPAN, spans.BYPASS) else None]

"""Cleaning an ``mne.io.Raw`` as ``rtdssp clean --offline`` cleans a file."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rtdssp.averaging.cost import worst_of
from rtdssp.engine.findings import Kept, in_doubt
from rtdssp.engine.offline import OfflineDSSP
from rtdssp.engine.stretches import listed
from rtdssp.geometry.model import ForwardModel
from rtdssp.methods.options import Options
from rtdssp.recordings.readers.mne_raw import blocks_of
from rtdssp.service.processors.cautions import CoilWatch
from rtdssp.service.processors.cues import Cues
from rtdssp.service.processors.doubtful import DoubtfulStretches
from rtdssp.service.processors.look_ahead import LookAhead
from rtdssp.streams import spans
from rtdssp.streams.model import StreamInfo

_BYPASSED = f"BAD_{spans.UNCLEANED}{spans.BYPASS}"


def clean_raw(
    inst: Any, info: StreamInfo, model: ForwardModel, window: float, options: Options
) -> tuple[Any, list[str | None]]:
    """Return a cleaned copy, and what the user must be told."""
    import mne

    is_bad = np.isin(model.names, inst.info["bads"])
    engine = OfflineDSSP(model.leadfield, info.sfreq, window, options, np.flatnonzero(is_bad).tolist())
    ahead, cues = LookAhead(engine, model.picks, model.names, info.sfreq), Cues(info.sfreq)
    coils, doubts = CoilWatch(info, model.picks), DoubtfulStretches(info.sfreq)
    with mne.use_log_level("error"):
        raw = inst.copy().load_data()
    found, worst, stop, is_bypassed = None, Kept(np.ones(1)), 0, False
    bypassed: list[list[int]] = []  # the first sample of each stretch, and the one after its last
    with threadpool_limits(1):  # as the command has it, so that sums are rounded alike
        # A sample is overwritten only after it has been read.
        for block in ahead.delayed(blocks_of(raw, raw)):
            coils.take_in(block)
            found = found or coils.caution()
            for commands, piece, is_skip in cues.cut(block):
                for command in commands:
                    if command.action.startswith("bypass"):
                        is_bypassed = command.action == "bypass-on"
                start, stop = stop, stop + len(piece)
                doubts.take_in(len(piece))
                if is_skip or start == stop:
                    continue
                cleaned = ahead.take(len(piece))
                doubts.follow(len(piece), engine.doubtful)
                if not is_bypassed:
                    raw[model.picks[~is_bad], start:stop] = cleaned[~is_bad]
                    worst = worst_of([worst, ahead.piece.findings.kept]) if ahead.piece else worst
                elif bypassed and bypassed[-1][1] == start:
                    bypassed[-1][1] = stop
                else:
                    bypassed.append([start, stop])
    for start, stop in bypassed:
        raw.annotations.append(raw.first_time + start / info.sfreq, (stop - start) / info.sfreq, _BYPASSED)
    told = f'where the operator bypassed the filter, the samples are NOT CLEANED, and annotated "{_BYPASSED}"'
    doubt = in_doubt(listed(doubts.stretches)) if doubts.stretches else None
    return raw, [worst.warning, doubt, told if bypassed else None, found if options.rank != 0 else None]

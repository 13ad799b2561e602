"""The summary of a file of averages or epochs, which is cleaned whole and not by the service."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.averaging.averager import Average
from rtdssp.averaging.cost import with_worst
from rtdssp.engine.findings import Findings
from rtdssp.engine.health import MARKED
from rtdssp.geometry.model import ForwardModel
from rtdssp.recordings.readers.trials import TrialsRecording
from rtdssp.report.summary import Summary
from rtdssp.service.history import History
from rtdssp.service.processor import Report
from rtdssp.streams.model import Block, StreamInfo


def summarize_trials(
    info: StreamInfo, model: ForwardModel, originals: Sequence[Any], results: Sequence[tuple[Any, Findings]]
) -> Summary:
    """``results`` hold the cleaned copy of each ``mne.Evoked`` or ``mne.Epochs``, and its findings."""
    picks = model.picks
    # The filters' matrices are not known here, so nothing may be imaged through the lead field.
    model = replace(model, leadfield=model.leadfield[:, :0])
    averages = tuple(
        Average(
            *(name, np.array(before.times), raw[picks], cleaned[picks], count, 0, 0, (), *_UNKNOWN),
            rank=findings.patterns.shape[1],
            kept=findings.kept.median,
        )
        for before, (after, findings) in zip(originals, results, strict=True)
        for (name, raw, count), (_, cleaned, _) in zip(_means(before), _means(after), strict=True)
    )
    worst = with_worst(results[0][1], [findings for _, findings in results])
    kept = worst.kept
    state = Report(
        max(findings.patterns.shape[1] for _, findings in results),
        bads=dict.fromkeys(results[0][0].info["bads"], MARKED),
        averages=averages,
        kept=kept.median,
        kept_by_point=kept.by_point,
        signal_warning=kept.warning,
        left=worst.left,
        left_warning=worst.warning_of_left,
    )
    history = History(info.sfreq)
    history.follow(state)
    summary = Summary(info, model, history, sum(len(average.times) for average in averages), start_up=0.0)
    sides = (TrialsRecording(Path(), side).blocks() for side in (originals, [after for after, _ in results]))
    for raw_block, block in zip(*sides, strict=True):
        summary.add(history.n_times, raw_block, block, state)
        history.take_in(Block(block.data, block.times))
    return summary


_UNKNOWN = np.zeros((0, 0)), np.zeros(0)  # an average's matrix and cosines


def _means(instance: Any) -> Iterator[tuple[str, FloatArray, int]]:
    if not hasattr(instance, "events"):
        yield instance.comment, instance.data, instance.nave
        return
    for name, code in instance.event_id.items():
        if count := np.count_nonzero(chosen := instance.events[:, 2] == code):
            yield name, instance.get_data(copy=False).mean(axis=0, where=chosen[:, None, None]), int(count)

"""One call that cleans an ``mne.io.Raw``, ``mne.Epochs`` or ``mne.Evoked``."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray, IntArray, as_matrix
from rtdssp.averaging.cost import with_worst
from rtdssp.engine.dssp import interference_in
from rtdssp.engine.findings import Findings
from rtdssp.errors import UserError
from rtdssp.files.paths import staged
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.interop.calls import (
    check_instance,
    history_of,
    not_a_field,
    options_of,
    page_of,
    plan_of,
    progress_bar,
    title_of,
)
from rtdssp.interop.continuous import clean_raw
from rtdssp.interop.leadfield import as_sensors
from rtdssp.interop.selection import good_rows, model_of
from rtdssp.methods.options import Options
from rtdssp.recordings.fif_info import add_history
from rtdssp.recordings.readers.mne_raw import describe
from rtdssp.recordings.readers.trials import is_field
from rtdssp.report.observer import Observer
from rtdssp.report.trials import summarize_trials
from rtdssp.service.cautions import about_movement, about_references
from rtdssp.service.head import HEAD_LIMIT
from rtdssp.service.head.follower import Follower
from rtdssp.service.head.start import with_start
from rtdssp.service.processors.base import Processor
from rtdssp.service.record import record_of_one_filter
from rtdssp.service.saved_filters import as_projs
from rtdssp.service.warning_log import LoggedWarning
from rtdssp.streams.model import Block

_ROUNDING = 1e-6  # of the largest sample: a greater change over time is no rounding error
_VALUES_PER_GROUP = 2**24  # which bounds the memory beyond the copy that is returned


def clean(
    inst: Any,
    *,
    sensors: Any = None,
    forward: Any = None,
    source_space: str | Path | None = None,
    window: float = 10.0,
    head_pos: Any = None,
    destination: Any = None,
    report: str | Path | None = None,
    report_events: str | Sequence[str] = (),
    verbose: bool | str | int | None = None,
    **options: Any,
) -> Any:
    """Return a copy of ``inst`` with the interference removed from its good MEG sensors.

    A ``Raw`` gets the samples that ``rtdssp clean --offline`` gives. There is a ``UserWarning`` if the filter
    costs much signal or leaves much interference, and for each caution that the command would log. In a
    ``Raw`` a stretch with interference left is annotated, and a sensor that was faulty for at least half of
    the time is added to ``info["bads"]``.

    Epochs are cleaned together by :func:`rtdssp.dssp` (over 16 million values, in consecutive groups), and so
    is an average. A baseline that was zero stays zero. The last line of ``info["description"]`` records
    what was done. Epochs that one matrix cleans get projectors, which change no sample and tell MNE the rank.

    Parameters
    ----------
    inst : mne.io.Raw, mne.Epochs or mne.Evoked
        It is not changed, and need not be loaded. Bad channels, references and all other channels are
        copied exactly. So is an ``Evoked`` that holds no field, such as a standard error.
    sensors : str, Path or mne.Info, optional
        A built-in array's name, a recording or a geometry file, if ``inst.info`` has no positions.
    forward : Path or mne.Forward, optional
        A lead field to use in place of one computed from the sensors.
    source_space : str or Path, optional
        As ``--source-space``. By default it is fitted to the head or the array.
    window : float
        Seconds over which the interference in a ``Raw`` is estimated. Epochs and averages are taken whole.
    head_pos : array (n_positions, 10), str or Path, optional
        Compensate a ``Raw`` for the head's movement, after cleaning. As from ``mne.chpi.read_head_pos``, or
        the ``.pos`` file itself.
    destination : str, Path, mne.Transform or three floats, optional
        Where the head is to stay, as in ``mne.preprocessing.maxwell_filter``. It becomes ``dev_head_t``.
        By default it is the recording's own position.
    report : str or Path, optional
        A new ``.html`` file for the report.
    report_events : str or list of str
        As ``--report-events``: the annotations or triggers of a ``Raw`` that the report shows.
    verbose : bool, str, int or None
        A level of MNE's. At "info" or True there is a progress bar. None takes MNE's own level, and shows
        the bar only for long work in a terminal or a notebook. Warnings are given at every level.
    **options
        ``n_signal``, ``n_in``, ``n_out``, ``threshold`` and ``rank``, as for :func:`rtdssp.dssp`.

    Returns
    -------
    cleaned : mne.io.Raw, mne.Epochs or mne.Evoked
        A loaded copy, of the type of ``inst``.
    """
    import mne

    check_instance("clean", inst)
    chosen, info = options_of("clean", options), describe(Path("clean"), inst.info)
    events = [report_events] if isinstance(report_events, str) else list(report_events)
    page = page_of(report, events, isinstance(inst, mne.io.BaseRaw))
    plan = plan_of(inst, head_pos, destination)
    if not is_field(inst):
        warnings.warn(not_a_field(inst), stacklevel=2)
        return inst.copy()
    info = with_start(info, (), plan) if plan else info
    model = model_of(info.measurement if plan else inst.info, sensors, forward, source_space)
    chosen.check(len(model.picks))
    info = replace(info, history=history_of(sensors, forward, source_space, window, chosen, plan is not None))
    with (
        staged(page, overwrite=False) if page else nullcontext() as place,
        progress_bar("Cleaning", verbose) as progress,
    ):
        observer = Observer(getattr(inst, "n_times", 0), 0.0, True, events)
        if isinstance(inst, mne.io.BaseRaw):

            def observe(processor: Processor, raw: Block, cleaned: Block) -> None:
                progress(processor.history.n_times, inst.n_times)
                if page:
                    observer.add(processor, raw, cleaned)
                    if (
                        observer.summary
                        and processor.compensator
                        and processor.history.n_times == inst.n_times
                    ):
                        observer.summary.finish(processor.report(), processor.compensator.track, HEAD_LIMIT)

            follow = partial(
                Follower.of,
                array=None if forward else as_sensors(inst.info if sensors is None else sensors),
                space=None if source_space is None else str(source_space),
            )
            cleaned, cautions = clean_raw(inst, info, model, window, chosen, observe, plan, follow)
        else:
            cleaned, findings = clean_trials(inst, *good_rows(model, inst.info), chosen, progress)
            cautions = [findings.kept.warning]
            if chosen.rank != 0:
                cautions += [findings.warning_of_left, about_references(info), about_movement(info)]
            add_history(
                cleaned.info,
                record_of_one_filter(info.history, findings.kept.median, findings.left, cautions),
            )
            if page:
                with mne.use_log_level("error"):
                    loaded = inst if inst.preload else inst.copy().load_data()
                    observer.summary = summarize_trials(info, model, [loaded], [(cleaned, findings)])
        told = list(filter(None, [*cautions, *observer.cautions()]))
        if place:
            logged = [LoggedWarning(k, k, text, False, k, k) for k, text in enumerate(told)]
            observer.write(place, title_of(inst), ["cleaned offline"], logged)
    for caution in told:
        warnings.warn(caution, stacklevel=2)
    return cleaned


def clean_trials(
    inst: Any,
    picks: IntArray,
    leadfield: FloatArray,
    options: Options,
    progress: Callable[[int, int], None] = lambda *_: None,
) -> tuple[Any, Findings]:
    """Return a cleaned copy of epochs or an average, and the most that is removed from any part of it."""
    import mne

    with mne.use_log_level("error"):
        copy = inst.copy()
        trials = copy.data[None] if isinstance(copy, mne.Evoked) else copy.load_data().get_data(copy=False)
    if not len(trials):
        raise UserError("there are no epochs to clean: all have been dropped.")
    subspace, found = SignalSubspace(leadfield), list[Findings]()
    groups = np.array_split(trials, min(-(-trials.size // _VALUES_PER_GROUP), len(trials)))
    n_averaged, sfreq = max(getattr(inst, "nave", 1), 1), inst.info["sfreq"]
    for group in groups:
        progress(len(found), len(groups))
        samples = np.empty((len(group) * group.shape[2], len(picks)))
        for own, trial in zip(np.split(samples, len(group)), group, strict=True):
            own[:] = as_matrix(trial[picks], "data").T
        largest = (np.maximum(samples.max(axis=0), -samples.min(axis=0)) * subspace.scale).max()
        removed, courses, _, findings = interference_in(samples, subspace, options, n_averaged, sfreq)
        del samples, own
        found.append(findings)
        # The matrix alone, without the constant that keeps each channel's mean: baselines stay at zero.
        plain = np.vstack([trial[picks].T @ removed.filters.T for trial in group])
        change = np.ptp(courses - plain, axis=0) @ np.abs(removed.patterns * subspace.scale)
        # A stimulus artifact is filtered only while it lasts, and ``kept`` counts on that.
        is_burst = change.max() > _ROUNDING * largest
        for trial, own in zip(group, np.split(courses if is_burst else plain, len(group)), strict=True):
            field = removed.patterns.T @ own.T
            if is_burst and _holds_its_baseline(copy):
                field = mne.baseline.rescale(field, copy.times, copy.baseline, verbose="error")
            trial[picks] -= field
    if isinstance(copy, mne.BaseEpochs) and len(groups) == 1 and not is_burst:
        emptied = np.linalg.svd(removed.patterns.T @ removed.filters)[2][: len(removed)]
        copy.info["projs"].extend(as_projs(emptied, [copy.ch_names[pick] for pick in picks]))
    most = max(found, key=lambda findings: findings.patterns.shape[1])
    return copy, with_worst(most, found)


def _holds_its_baseline(inst: Any) -> bool:
    """MNE remembers a baseline that has been cropped away."""
    return inst.baseline is not None and bool(
        ((inst.times >= inst.baseline[0]) & (inst.times <= inst.baseline[1])).any()
    )

"""Cleaning, or fitting a filter to, an ``mne.io.Raw``, ``mne.Epochs`` or ``mne.Evoked``."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray, IntArray, as_matrix
from rtdssp.averaging.cost import with_worst
from rtdssp.engine.dssp import cleaned_whole
from rtdssp.engine.findings import Findings
from rtdssp.errors import UserError
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.interop.calls import check_instance, history_of, not_a_field, options_of, progress_bar
from rtdssp.interop.continuous import clean_raw
from rtdssp.interop.filter import Filter
from rtdssp.interop.fitting import fitted
from rtdssp.interop.selection import good_rows, model_of
from rtdssp.methods.options import Options
from rtdssp.recordings.readers.mne_raw import blocks_of, describe
from rtdssp.recordings.readers.trials import is_field
from rtdssp.service.cautions import about_references
from rtdssp.streams.model import Block

_ROUNDING = 1e-6  # of the largest sample: a greater change over time is no rounding error
_VALUES_PER_GROUP = 2**24  # `dssp` holds several copies of what it is given


def clean(
    inst: Any,
    *,
    sensors: Any = None,
    forward: Any = None,
    source_space: str | Path | None = None,
    window: float = 10.0,
    **options: Any,
) -> Any:
    """Return a copy of ``inst`` with the interference removed from its good MEG sensors.

    A ``Raw`` gets the samples that ``rtdssp clean --offline`` gives. There is a ``UserWarning`` if the filter
    costs much signal or leaves much interference, and for each caution that the command would log. In a
    ``Raw`` a stretch with interference left is annotated, and a sensor that was faulty for at least half of
    the time is added to ``info["bads"]``.

    Epochs are cleaned together by :func:`rtdssp.dssp` (over 16 million values, in consecutive groups), and so
    is an average. A baseline that was zero stays zero. The filter is not recorded in ``info``.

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
    if not is_field(inst):
        warnings.warn(not_a_field(inst), stacklevel=2)
        return inst.copy()
    model = model_of(inst.info, sensors, forward, source_space)
    if isinstance(inst, mne.io.BaseRaw):
        cleaned, cautions = clean_raw(inst, info, model, window, chosen)
    else:
        cleaned, findings = clean_trials(inst, *good_rows(model, inst.info), chosen)
        cautions = [findings.kept.warning, findings.warning_of_left * (chosen.rank != 0)]
    for caution in filter(None, [*cautions, about_references(info) if chosen.rank != 0 else None]):
        warnings.warn(caution, stacklevel=2)
    return cleaned


def fit(
    inst: Any,
    *,
    sensors: Any = None,
    forward: Any = None,
    source_space: str | Path | None = None,
    window: float = 10.0,
    verbose: bool | str | int | None = None,
    **options: Any,
) -> Filter:
    """Return one fixed filter for the whole of ``inst``, to apply to it and to whatever goes with it.

    Stretches whose annotation begins with BAD teach it nothing. Of more than 16 million values it takes a
    sample from all over, and adds the moments that this leaves least clean. There is a ``UserWarning`` if the
    filter costs much signal, leaves interference, or fits a stretch worse than :func:`rtdssp.clean` would.

    Parameters
    ----------
    inst : mne.io.Raw, mne.Epochs or mne.Evoked
        It is not changed, and need not be loaded.
    sensors, forward, source_space : optional
        The geometry, in place of that in ``inst.info``, as for :func:`rtdssp.clean`.
    window : float
        Seconds in each of the three stretches that get a filter of their own, for that comparison.
    verbose : bool, str, int or None
        As for :func:`rtdssp.clean`.
    **options
        ``n_signal``, ``n_in``, ``n_out``, ``threshold`` and ``rank``, as for :func:`rtdssp.dssp`.

    Returns
    -------
    fitted : Filter
    """
    import mne

    check_instance("fit", inst)
    chosen, info = options_of("fit", options), describe(Path("fit"), inst.info)
    if not is_field(inst):
        raise UserError(f'the {inst.kind} of "{inst.comment}" is no field. Fit the filter to the average.')
    model = model_of(inst.info, sensors, forward, source_space)
    chosen.check(len(model.picks))
    info = replace(info, history=history_of(sensors, forward, source_space, window, chosen))
    if isinstance(inst, mne.io.BaseRaw):
        n_times, read = int(inst.n_times), partial(blocks_of, inst, inst)
    else:
        with mne.use_log_level("error"):
            loaded = inst if inst.preload else inst.copy().load_data()
        trials = (
            loaded.data[None]
            if isinstance(loaded, mne.Evoked)
            else loaded.get_data(copy=False, verbose="error")
        )
        n_times, read = len(trials) * len(inst.times), partial(map, partial(Block, times=inst.times), trials)
    with progress_bar("Fitting", verbose) as progress:
        saved, cautions = fitted(
            read, n_times, info, model, window, chosen, progress, max(getattr(inst, "nave", 1), 1)
        )
    for caution in filter(None, [*cautions, about_references(info) if chosen.rank != 0 else None]):
        warnings.warn(caution, stacklevel=2)
    return Filter(saved)


def clean_trials(inst: Any, picks: IntArray, leadfield: FloatArray, options: Options) -> tuple[Any, Findings]:
    """Return a cleaned copy of epochs or an average, and the most that is removed from any part of it."""
    import mne

    with mne.use_log_level("error"):
        copy = inst.copy()
        trials = copy.data[None] if isinstance(copy, mne.Evoked) else copy.load_data().get_data(copy=False)
    if not len(trials):
        raise UserError("there are no epochs to clean: all have been dropped.")
    subspace, found = SignalSubspace(leadfield), []
    for group in np.array_split(trials, min(-(-trials.size // _VALUES_PER_GROUP), len(trials))):
        data = as_matrix(np.hstack(list(group[:, picks])), "data")
        n_averaged = max(getattr(inst, "nave", 1), 1)
        result, findings = cleaned_whole(data, subspace, options, n_averaged, inst.info["sfreq"])
        found.append(findings)
        # The matrix alone, without the constant that keeps each channel's mean: baselines stay at zero.
        cleaned = result.matrix @ data
        given_back = result.cleaned - cleaned
        is_burst = (np.ptp(given_back, axis=1) * subspace.scale).max() > _ROUNDING * np.abs(
            data.T * subspace.scale
        ).max()
        if is_burst:  # a stimulus artifact is filtered only while it lasts, and ``kept`` counts on that
            cleaned = result.cleaned
        cleaned = cleaned.reshape(len(picks), len(group), -1).swapaxes(0, 1)
        if is_burst and _holds_its_baseline(copy):
            before = group[:, picks]
            cleaned = before - mne.baseline.rescale(
                before - cleaned, copy.times, copy.baseline, verbose="error"
            )
        group[:, picks] = cleaned
    most = max(found, key=lambda findings: findings.patterns.shape[1])
    return copy, with_worst(most, found)


def _holds_its_baseline(inst: Any) -> bool:
    """MNE remembers a baseline that has been cropped away."""
    return inst.baseline is not None and bool(
        ((inst.times >= inst.baseline[0]) & (inst.times <= inst.baseline[1])).any()
    )

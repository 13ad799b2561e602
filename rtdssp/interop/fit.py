"""One call that fits a fixed filter to an ``mne.io.Raw``, ``mne.Epochs`` or ``mne.Evoked``."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rtdssp.errors import UserError
from rtdssp.interop.calls import check_instance, history_of, options_of, progress_bar
from rtdssp.interop.filter import Filter
from rtdssp.interop.fitting import fitted
from rtdssp.interop.selection import model_of
from rtdssp.recordings.readers.mne_raw import blocks_of, describe
from rtdssp.recordings.readers.trials import is_field
from rtdssp.service.cautions import about_movement, about_references
from rtdssp.streams.model import Block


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

    Stretches whose annotation begins with BAD do not shape it. Of more than 16 million values it takes a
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
    of_input = [about_references(info), about_movement(info)] if chosen.rank != 0 else []
    for caution in filter(None, [*cautions, *of_input]):
        warnings.warn(caution, stacklevel=2)
    return Filter(saved)

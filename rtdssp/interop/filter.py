"""A fixed filter: one matrix for MNE's data, forward solutions and covariances."""

import json
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.engine.saved import SavedFilter
from rtdssp.errors import UserError
from rtdssp.files.paths import check_writable
from rtdssp.geometry.names import not_cleaned
from rtdssp.interop.calls import not_a_field
from rtdssp.recordings.fif_info import add_history
from rtdssp.recordings.readers.memory import block_length
from rtdssp.recordings.readers.trials import is_field
from rtdssp.service.saved_filters import Placed, check_alike, too_plain


class Filter:
    """One fixed spatial filter. :func:`rtdssp.fit` and :func:`rtdssp.read_filter` return one."""

    def __init__(self, saved: SavedFilter) -> None:
        self._saved = saved

    def __repr__(self) -> str:
        count = len(self._saved.patterns)
        kept = f", keeps {100 * self.kept:.0f} % of the signal" if np.isfinite(self.kept) else ""
        removed = f"{count} component{'s' * (count != 1)}"
        return f"<Filter | removes {removed} from {len(self.ch_names)} channels{kept}>"

    @property
    def ch_names(self) -> list[str]:
        """The good MEG channels that it was fitted to."""
        return [self._saved.names[pick] for pick in self._own.picks]

    @property
    def matrix(self) -> FloatArray:
        """What ``apply`` multiplies ``ch_names`` by, in SI units, if they are all good and without SSP."""
        return self._own.matrix.copy()

    @property
    def kept(self) -> float:
        """The share of a source's field that passes, as the median over the source space."""
        return float("nan") if self._saved.kept is None else float(np.median(self._saved.kept))

    @property
    def data_rank(self) -> dict[str, int] | str:
        """For MNE's ``rank=``: the rank after ``apply`` and the recording's own projectors.

        A live run's filter gives ``"info"``. Use that too once you have dropped channels or marked more bad.
        """
        rank = self._saved.about.get("data_rank")
        return dict(rank) if rank else "info"  # a copy, since MNE adds to it

    def apply(self, inst: Any, ssp: bool = False) -> Any:
        """Return a filtered copy of a ``Raw``, ``Epochs``, ``Evoked``, ``Forward`` or ``Covariance``.

        Channels are matched by name, and the filter adapts to bad ones and to projectors that are applied.
        With ``ssp`` the interference is projected out as by SSP, which MNE's source analysis allows for
        exactly, but which takes more of the signal from the traces.
        """
        import mne

        if isinstance(inst, mne.Covariance):
            placed = Placed(self._saved, inst.ch_names, inst["bads"], inst["projs"], ssp)
            result, missed = _covariance(inst, placed), []
        elif isinstance(inst, mne.Forward | mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
            is_data = not isinstance(inst, mne.Forward)
            if is_data and not is_field(inst):
                warnings.warn(not_a_field(inst), stacklevel=2)
                return inst.copy()
            info = inst.info if is_data else inst["info"]
            placed = Placed(self._saved, inst.ch_names, info["bads"], info["projs"] if is_data else [], ssp)
            check_alike(self._saved, info, is_data)
            sensors = np.setdiff1d(mne.pick_types(info, meg=True, ref_meg=False), placed.picks)
            missed = [name for pick in sensors if (name := inst.ch_names[pick]) not in placed.new_bads]
            with mne.use_log_level("error"):
                result = self._data(inst, placed, ssp) if is_data else _forward(inst, placed)
        else:
            raise UserError(
                f"apply takes one Raw, Epochs, Evoked, Forward or Covariance, not {type(inst).__name__}. "
                "For an array whose rows are ch_names, use matrix @ data."
            )
        for caution in filter(None, (placed.caution, not_cleaned(missed) if missed else None)):
            warnings.warn(caution, stacklevel=2)
        return result

    def plot(self, show: bool = True) -> Any:
        """Return a Matplotlib figure of the removed maps and the signal kept. It suits ``mne.Report``."""
        from matplotlib import get_backend, pyplot

        from rtdssp.report.filter_figure import filter_figure

        figure = filter_figure(self._saved)
        if show and get_backend().lower() != "agg":
            pyplot.show()
        return figure

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write a file for ``read_filter``, ``--load-filter`` and ``StreamingDSSP.load``."""
        check_writable(path := Path(path).expanduser(), overwrite=True)
        self._saved.write(path, overwrite)

    @cached_property
    def _own(self) -> Placed:
        return Placed(self._saved, self._saved.names, self._saved.about.get("bads", []), [])

    def _data(self, inst: Any, placed: Placed, ssp: bool) -> Any:
        import mne

        copy, picks = inst.copy(), placed.picks
        if isinstance(copy, mne.io.BaseRaw):
            for start in range(0, copy.load_data().n_times, step := block_length(len(picks))):
                copy[picks, start : start + step] = placed.cleaned(copy[picks, start : start + step][0])
        else:
            for trial in (
                [copy.data] if isinstance(copy, mne.Evoked) else copy.load_data().get_data(copy=False)
            ):
                trial[picks] = placed.cleaned(trial[picks])
        copy.info["bads"] += placed.new_bads
        copy.info["projs"].extend(placed.projs)  # `add_proj` would call them not yet applied
        record = self._saved.about.get("record", {"version": 1})
        add_history(
            copy.info, json.dumps(record | {"fixed": {"rank": len(placed.removed), "ssp": bool(ssp)}})
        )
        return copy


def read_filter(path: str | Path) -> Filter:
    """Read a filter that ``Filter.save``, ``--save-filter`` or ``StreamingDSSP.save`` has written.

    Parameters
    ----------
    path : str or Path
        The file.

    Returns
    -------
    filter : Filter
    """
    saved = SavedFilter.read(Path(path).expanduser())
    if caution := too_plain(saved):
        warnings.warn(caution, stacklevel=2)
    return Filter(saved)


def _forward(forward: Any, placed: Placed) -> Any:
    copy = forward.copy()
    # MNE starts again from the second array whenever it changes the sources' orientations, or saves.
    for holder, key in ((copy["sol"], "data"), (copy, "_orig_sol")):
        holder[key] = np.array(holder[key], float)  # the two may be one
        holder[key][placed.picks] = placed.matrix @ holder[key][placed.picks]
    copy["info"]["bads"] += placed.new_bads
    return copy


def _covariance(covariance: Any, placed: Placed) -> Any:
    import mne

    data = np.diag(covariance.data) if covariance["diag"] else np.array(covariance.data, float)
    data[placed.picks] = placed.matrix @ data[placed.picks]
    data[:, placed.picks] = data[:, placed.picks] @ placed.matrix.T
    bads, projs = [*covariance["bads"], *placed.new_bads], [*covariance["projs"], *placed.projs]
    return mne.Covariance(data, list(covariance.ch_names), bads, projs, covariance["nfree"], verbose="error")

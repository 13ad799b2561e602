"""Fitting one filter to a whole recording, in memory that does not grow with its length."""

import heapq
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.engine.components import Components
from rtdssp.engine.findings import MUCH_LEFT
from rtdssp.engine.fitting import Fit
from rtdssp.engine.form import warn_of_margin
from rtdssp.engine.health import MARKED
from rtdssp.engine.model import even_form
from rtdssp.engine.saved import SavedFilter
from rtdssp.errors import UserError
from rtdssp.geometry.model import ForwardModel
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import LEAST_WINDOW, Options, check_window
from rtdssp.service.record import record_of_one_filter
from rtdssp.service.saved_filters import PROJECTOR, Placed, described
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.service.warning_log import warnings_logged
from rtdssp.streams.gaps import GapFinder
from rtdssp.streams.model import Block, Recording, StreamInfo
from rtdssp.streams.units import to_si

log = logging.getLogger(__name__)

_VALUES = 2**24  # a recording with more is sampled
_N_PIECES, _N_WORST = 512, 64  # that make up so many values; and that are added for what the others missed
_N_CHECKS = 3  # stretches that get a filter of their own, for comparison
_WORSE_LEFT, _WORSE_KEPT = 2.0, 0.025  # a factor and a difference, by which the one filter is the worse


class _Piece(NamedTuple):
    start: int  # its first sample
    run: int  # counts the gaps before it
    data: FloatArray


def fitted(
    read: Callable[[], Iterable[Block]],
    n_times: int,
    info: StreamInfo,
    model: ForwardModel,
    window: float,
    options: Options,
    progress: Callable[[int, int], None],
    n_averaged: int = 1,
) -> tuple[SavedFilter, list[str]]:
    """Return the filter of the blocks that ``read`` gives, up to twice, and what the user must be told."""
    names, factors = list(model.names), to_si(info.channels[pick].unit for pick in model.picks)
    marked = {row for row, pick in enumerate(model.picks) if info.channels[pick].bad}
    options.check(len(names) - len(marked))
    check_window(window, info.sfreq)
    subspace, most = SignalSubspace(model.leadfield / factors[:, None]), _VALUES // len(names)
    if options.n_signal is None:
        warn_of_margin(even_form(subspace))
    share, lots = (1.0 if n_times <= most else 0.5 * most / n_times), np.random.default_rng(0)

    def pieces(n_before: int) -> Iterator[_Piece]:
        for piece in _pieces(read(), model, info.sfreq, max(most // _N_PIECES, 2)):
            progress(n_before + piece.start, n_times * (1 + (share < 1)))
            yield piece

    def fit_to(chosen: Sequence[_Piece]) -> Fit:
        data = np.hstack([np.zeros((len(names), 0)), *(piece.data for piece in chosen)])
        ends = np.cumsum([piece.data.shape[1] for piece in chosen], dtype=int)[:-1]
        gaps = ends[np.diff([piece.run for piece in chosen]) != 0].tolist()
        return Fit(data, gaps, marked, subspace, options, n_averaged)

    length = min(round(window * info.sfreq), most // 4)
    checks: dict[int, list[_Piece]] = {
        round(start): [] for start in np.linspace(0, n_times - length, min(n_times // length, _N_CHECKS))
    }
    chosen = []
    for piece in pieces(0):
        chosen += [piece] * bool(lots.random() < share)
        for start, held in checks.items():
            held += [piece] * (start <= piece.start < start + length)
    if not (fit := fit_to(chosen)).is_possible:
        raise UserError(
            f"there is too little to fit a filter to: it needs {LEAST_WINDOW} samples that vary, are finite "
            "and lie in no annotation that begins with BAD."
        )
    saved = fit.saved(names, n_times / info.sfreq)
    if share < 1:
        starts = {piece.start for piece in chosen}
        others = (piece for piece in pieces(n_times) if piece.start not in starts)
        worst = heapq.nlargest(_N_WORST, others, lambda piece: _remains(piece.data, saved))
        fit = fit_to(sorted(chosen + worst, key=lambda piece: piece.start))
        saved = fit.saved(names, n_times / info.sfreq)

    found = fit.findings()
    told = [found.kept.warning, found.warning_of_left]
    told += [
        f'channel "{names[row]}" has no say in the filter: {why}'
        for row, why in fit.bads.items()
        if why != MARKED
    ]
    for start, held in checks.items() if len(checks) > 1 else ():
        if (own := fit_to(held)).is_possible and (misfit := _misfit(own, _removed(saved))):
            told.append(
                f"ONE FILTER FITS THIS RECORDING BADLY: from {start / info.sfreq:.0f} s on it {misfit}. "
                "The head may have moved, or the interference changed. Use rtdssp.clean, or clean --offline "
                "without --load-filter, which follows that"
            )
            break
    told = list(filter(None, told))
    record = record_of_one_filter(info.history, found.kept.median, found.left, told)
    saved = described(saved, replace(info, history=record), model, [names[row] for row in sorted(marked)])
    return replace(saved, about=saved.about | {"data_rank": _rank_after(saved, info.measurement)}), told


def save_fitted(
    recording: Recording,
    info: StreamInfo,
    model: ForwardModel,
    settings: FilterSettings,
    stop: threading.Event,
) -> None:
    """Do ``--offline --save-filter``. ``info`` describes the cleaned recording."""

    def read() -> Iterator[Block]:
        gaps = GapFinder(info.sfreq, settings.gap_tolerance)
        for block in recording.blocks():
            if stop.is_set():
                raise UserError(f"interrupted, so {settings.save_filter} and the output were not written.")
            yield from gaps.split(block)

    assert settings.save_filter is not None
    log.info("fitting one filter to the whole recording")
    options = Options(settings.n_signal, settings.n_in, settings.n_out, settings.threshold, settings.rank)
    with warnings_logged():
        saved, told = fitted(
            read,
            recording.n_times,
            replace(info, history=settings.history()),
            model,
            settings.window,
            options,
            lambda *_: None,
        )
    for caution in told:
        log.warning("%s: %s", settings.save_filter.name, caution)
    saved.write(settings.save_filter, settings.overwrite)
    log.info("wrote %s", settings.save_filter)


def _pieces(blocks: Iterable[Block], model: ForwardModel, sfreq: float, length: int) -> Iterator[_Piece]:
    """Yield the sensors' samples, except where an annotation calls them bad."""
    spans, n_times, run, half = list[tuple[float, float]](), 0, 0, 0.5 / sfreq
    for block in filter(len, blocks):
        run += block.gap is not None
        spans += [
            (m.time - half, m.time + m.duration - half)
            for m in block.markers
            if m.text.lower().startswith("bad")
        ]
        is_good = np.ones(len(block), bool)
        for start, stop in spans:
            is_good &= (block.times < start) | (block.times >= stop)
        spans = [span for span in spans if span[1] > block.times[-1]]
        good = np.flatnonzero(is_good)
        for times in np.array_split(good, -(-len(good) // length)) if len(good) else ():
            yield _Piece(
                n_times + int(times[0]), run, np.asarray(block.data[np.ix_(model.picks, times)], float)
            )
        n_times += len(block)


def _removed(saved: SavedFilter) -> Components:
    assert saved.filters is not None
    return Components(saved.patterns, saved.filters)


def _remains(data: FloatArray, saved: SavedFilter) -> float:
    """Return the power that the filter leaves in the median channel, which no single fault can raise."""
    return float(
        np.median(
            _removed(saved).residual(np.nan_to_num(data.T, posinf=0, neginf=0)).var(axis=0) / saved.noise
        )
    )


def _misfit(stretch: Fit, removed: Components) -> str | None:
    own, fixed = stretch.findings(), stretch.findings(removed)
    if fixed.left > max(MUCH_LEFT, _WORSE_LEFT * own.left):
        return f"leaves interference of {fixed.left:.1f} times the ongoing activity"
    if fixed.kept.median < own.kept.median - _WORSE_KEPT:
        return f"keeps {fixed.kept.median:.0%} of the signal, where {own.kept.median:.0%} could be kept"
    return None


def _rank_after(saved: SavedFilter, measurement: Any) -> dict[str, int] | None:
    import mne

    if measurement is None:
        return None
    info = measurement.copy()
    projs = [proj for proj in info["projs"] if not proj["desc"].startswith(PROJECTOR)]
    info["bads"] = list(dict.fromkeys([*info["bads"], *saved.about["bads"]]))
    info["projs"][:] = projs + Placed(saved, info["ch_names"], info["bads"], projs).projs
    if not len(mne.pick_types(info, meg=True, ref_meg=False)):
        return None
    carrier = mne.io.RawArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    ranks = mne.compute_rank(carrier, "info", verbose="error")
    return {kind: int(rank) for kind, rank in ranks.items() if kind in ("meg", "mag", "grad")}

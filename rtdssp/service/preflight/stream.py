"""What a few seconds of the stream say of its geometry, units, channels and pace."""

import re

import numpy as np

from rtdssp.engine.form import Form, margin_in_words
from rtdssp.geometry.names import not_cleaned
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.service.head.tracker import HeadTracker
from rtdssp.service.preflight.trial import Trial
from rtdssp.service.preflight.verdict import Verdict
from rtdssp.service.processors.base import Processor
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.sensors import is_meg
from rtdssp.streams.units import SHOWN_UNITS, to_si

# The RMS of a kind's median sensor, in SI: from under the quietest SQUID to over an unshielded room.
_PLAUSIBLE = {"mag": (1e-15, 1e-7), "grad": (1e-13, 1e-5)}
_PLAUSIBLE_BASELINE = (0.003, 30.0)  # metres: the magnetometers' RMS over the planar gradiometers'
_SENSOR_NAME = re.compile(r"MEG[ _]?[0-9]{3}|M[LRZ][CFOPT][0-9]{2}")
_MOST_NAMED = 12
_START = 1.0  # seconds of a new filter, in which it refreshes far more often than later
_COMFORTABLE_LOAD = 0.5
_MOST_SAMPLES = 20_000  # enough for an RMS


def check_geometry(processor: Processor) -> Verdict:
    channels, picks = processor.info.channels, set(processor.model.picks.tolist())
    if missed := [c.name for row, c in enumerate(channels) if is_meg(c) and not c.bad and row not in picks]:
        return Verdict("geometry", "FAILED", not_cleaned(missed))
    text = f"{len(picks)} sensors are matched, and {len(channels) - len(picks)} other channels pass through"
    if strays := _named_like_sensors(processor):
        return Verdict("geometry", "FAILED", f"{text}. {not_cleaned(strays)}")
    margin, is_low = margin_in_words(Form(SignalSubspace(processor.model.leadfield), np.ones(len(picks))))
    return Verdict("geometry", "WARNING" if is_low else "ok", f"{text}; {margin}")


def _named_like_sensors(processor: Processor) -> list[str]:
    """Return the channels of no stated type that are left out, though named like CTF's or MEGIN's."""
    picks = set(processor.model.picks.tolist())
    others = [c for row, c in enumerate(processor.info.channels) if row not in picks]
    return [c.name for c in others if not (c.type or c.kind or c.bad) and _SENSOR_NAME.match(c.name)]


def check_units(trial: Trial, processor: Processor) -> Verdict:
    model = processor.model
    step = 1 + sum(map(len, trial.blocks)) // _MOST_SAMPLES
    samples = np.hstack([block.data[model.picks, ::step] for block in trial.blocks])
    factors = to_si(processor.info.channels[pick].unit for pick in model.picks)
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num((samples * factors[:, None]).std(axis=1))
    types = np.array(model.sensors.types if model.sensors else ["mag"] * len(sizes))
    usual = {kind: float(np.median(sizes[types == kind])) for kind in _PLAUSIBLE if kind in types}
    shown = [_shown(size, kind) for kind, size in usual.items()]
    text = f"the median sensor varies by {' and '.join(shown)}"
    if not all(usual.values()):
        return Verdict("units", "FAILED", "most sensors are flat or not numbers. Is the acquisition running?")
    if len(usual) == 2 and not _PLAUSIBLE_BASELINE[0] < usual["mag"] / usual["grad"] < _PLAUSIBLE_BASELINE[1]:
        way_out = "Send T and T/m: start neuromag2ft without --magmul and --gradmul."
        return Verdict("units", "FAILED", f"{text}, so the two kinds are scaled differently. {way_out}")
    if any(not _PLAUSIBLE[kind][0] < size < _PLAUSIBLE[kind][1] for kind, size in usual.items()):
        way_out = "Cleaning does not mind, but FIF files will be wrong. Pass the unit, as in --unit fT."
        return Verdict("units", "WARNING", f"{text}, which is not plausible. {way_out}")
    return Verdict("units", "ok", text)


def _shown(size: float, kind: str) -> str:
    unit, factor = SHOWN_UNITS[kind]
    return f"{size * factor:{',.0f' if 100 <= size * factor < 1e9 else '.3g'}} {unit}"


def check_channels(processor: Processor) -> Verdict:
    bads = processor.report().bads
    if not bads:
        return Verdict("bad channels", "ok", "none")
    named = [f"{name} ({reason})" for name, reason in list(bads.items())[:_MOST_NAMED]]
    text = f"{len(bads)} left out of the filter: {', '.join(named)}{' and more' * (len(bads) > _MOST_NAMED)}"
    return Verdict(
        "bad channels", "FAILED" if len(bads) > len(processor.model.picks) / 2 else "WARNING", text
    )


def check_block_size(trial: Trial, settings: RunSettings) -> Verdict:
    """A block's first sample is as old as the block is long when it arrives."""
    assert trial.info is not None
    lengths = [len(block) for block in trial.blocks]
    n_times = round(float(np.median(lengths[1:] or lengths)))  # the first may hold a backlog
    seconds, budget = n_times / trial.info.sfreq, settings.max_latency
    text = f"{n_times} samples, or {1e3 * seconds:.0f} ms, against a latency budget of {1e3 * budget:g} ms"
    if seconds <= budget:
        return Verdict("block size", "ok", text)
    way_out = "Have the sender write shorter blocks (neuromag2ft: --chunksize 29), or raise --max-latency."
    return Verdict("block size", "WARNING", f"{text}. Samples are late before they arrive. {way_out}")


def check_headroom(trial: Trial) -> Verdict:
    assert trial.info is not None
    spans = np.array([len(block) for block in trial.blocks]) / trial.info.sfreq
    settled = np.cumsum(spans) > min(_START, trial.seconds / 2)
    load, needed = (
        float(np.array(t)[settled].sum() / spans[settled].sum()) for t in (trial.elapsed, trial.computed)
    )
    text = f"cleaning takes {100 * load:.0f} % of the time, on one core"
    if needed >= 1:
        return Verdict("headroom", "FAILED", f"{text}. Lower the sampling rate, or use a faster machine.")
    if load > _COMFORTABLE_LOAD:
        return Verdict("headroom", "WARNING", f"{text}, so samples may be skipped. Close other programs.")
    return Verdict("headroom", "ok", text)


def check_signal(processor: Processor) -> Verdict:
    report = processor.report()
    text = f"{100 * report.kept:.0f} % is kept, at rank {report.rank}"
    if warnings := [warning for warning in (report.signal_warning, report.left_warning) if warning]:
        return Verdict("signal", "WARNING", ". ".join([text, *warnings]))
    return Verdict("signal", "ok", text)


def check_events(processor: Processor, settings: RunSettings) -> Verdict:
    n_trials = sum(average.n_accepted + average.n_rejected for average in processor.report().averages or ())
    if n_trials:
        return Verdict("events", "ok", f"{n_trials} trials have come")
    return Verdict("events", "WARNING", f"no trial has come from {settings.events}. Is the stimulator off?")


def check_head(head: HeadTracker, settings: RunSettings) -> Verdict:
    means = head.means
    if len(head.track):
        return Verdict("head position", "ok", f"followed by {means}")
    if means:
        return Verdict(
            "head position", "WARNING", f"not found by {means}. The coils are off, or on no head yet."
        )
    text = "not followed: the stream has no HLC channels or usable HPI tones"
    if settings.save_head_pos:
        return Verdict("head position", "WARNING", f"{text}, so {settings.save_head_pos} will not be written")
    return Verdict("head position", "ok", text)

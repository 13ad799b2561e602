"""How much of a real head's signal is kept, and how much interference is left."""

import warnings
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import to_tesla
from scenes import entries
from scenes.anatomy import subject_averages
from scenes.planted import SFREQ, Case, course, measurement, planted

_TRIALS = 8
_SEIZURE_SECONDS, _SEIZURE_START = 12.0, 4.0
#: Seconds after the stimulus. One auditory average has a heartbeat at 0.18 s, which may go.
_RESPONSES = {"auditory": (0.05, 0.15), "visual": (0.05, 0.25)}


def centred(info: mne.Info, data: np.ndarray) -> np.ndarray:
    """Return the good sensors in tesla, without their means."""
    return ((data - data.mean(axis=1, keepdims=True)) * to_tesla(Sensors.from_info(info)))[
        entries.good_rows(info)
    ]


def share(info: mne.Info, output: np.ndarray, signal: np.ndarray) -> float:
    output, signal = centred(info, output), centred(info, signal)
    return float(np.vdot(output, signal) / np.vdot(signal, signal))


class Scores(NamedTuple):
    gain: float  # of the planted signal
    left: float  # the share of the planted interference's amplitude
    is_told: bool  # whether the user hears of any loss where it is scored
    untold_gain: float  # where the user hears of none; NaN if there is next to no signal there


def planted_scores(data: Path, case: Case, entry: str) -> Scores:
    """A real recording has interference of its own, so the gain is the difference that planting makes.

    The live filter is scored over the second half. It tells of a loss by a doubtful stretch too.
    """
    scene = planted(data, case._replace(seconds=0.5) if entry == "--events" else case)
    info, signal, rest = scene.info, scene.signal, scene.background + scene.interference
    times = np.arange(signal.shape[1]) / info["sfreq"]
    scored, told = np.arange(len(times)) >= len(times) // 2 * (entry == "live"), np.zeros(len(times), bool)
    rng = np.random.default_rng(case.seed)
    trials = range(_TRIALS if entry == "--events" else 0)
    others = [rng.choice([-1, 1]) * np.roll(scene.background, 17 * k, axis=1) for k in trials]

    def outputs(part: np.ndarray | float) -> tuple[np.ndarray, ...]:
        if entry == "--events":
            return entries.events(info, [other + scene.interference + part for other in others])
        return (entries.ENTRIES[entry](info, rest + part),)

    alone = outputs(0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if entry == "live":
            both: tuple[np.ndarray, ...] = ((stream := entries.live_filter(info)).process(rest + signal),)
            for start, stop in stream.doubtful:
                told |= (times >= start) & (times < stop)
        else:
            both = outputs(signal)
    told |= any(entries.LOSS.match(str(warning.message)) for warning in caught)

    def gain(during: np.ndarray) -> float:
        if np.sum(signal[:, during] ** 2) <= 0.1 * np.sum(signal[:, scored] ** 2):
            return np.nan
        return min(
            share(info, (a - b)[:, during], signal[:, during]) for a, b in zip(both, alone, strict=True)
        )

    left = alone[0] - (np.mean(others, axis=0) if entry == "--events" else scene.background)
    return Scores(
        gain(scored),
        abs(share(info, left[:, scored], scene.interference[:, scored])) if case.timing != "none" else np.nan,
        bool(told[scored].any()),
        gain(scored & ~told),
    )


def seizure_gains(data: Path, state: str, timing: str, places: range, seed: int) -> list[float]:
    """Return the live gain of a 6 Hz seizure at each of these places 1 cm under the skull."""
    setup, times = (
        measurement(data, "Neuromag", state, seed),
        np.arange(round(_SEIZURE_SECONDS * SFREQ)) / SFREQ,
    )
    info, rng, late = setup.info_at(SFREQ), np.random.default_rng([seed, places[0]]), times >= _SEIZURE_START
    rest = setup.background(data, "covariance", rng, times) + setup.interference(rng, times, "vns", timing)
    without, gains = entries.live(info, rest), []
    for place in places:
        signal = np.outer(setup.map @ setup.shallow[:, place], course("seizure", rng, times) * late)
        gains.append(share(info, (entries.live(info, rest + signal) - without)[:, late], signal[:, late]))
    return gains


def average_gains(data: Path, state: str, entry: str) -> list[float]:
    """Return what is kept of each real response, in the kind of sensor that keeps less.

    The response is scored with the recording's projectors applied, since they hold the room's own fields.
    """
    gains = []
    for average in subject_averages(data, state):
        info, samples = average.info, average.data
        if entry == "--events":
            noise = np.random.default_rng(0).standard_normal((30, *samples.shape))
            outputs = entries.events(info, list(samples + noise * samples.std(axis=1, keepdims=True) / 3))[:1]
        else:
            outputs = (entries.ENTRIES[entry](info, samples),)
        start, stop = _RESPONSES[average.comment.split()[-1].lower()]
        during = (average.times >= start) & (average.times <= stop)
        before = average.times < 0
        projector = mne.EvokedArray(np.eye(len(samples)), info).apply_proj().data
        wanted, got = (
            (x - x[:, before].mean(axis=1, keepdims=True))[:, during]
            for x in (projector @ samples, projector @ outputs[0])
        )
        kinds = [mne.pick_types(info, meg=kind) for kind in ("mag", "grad")]
        gains.append(min(np.vdot(got[k], wanted[k]) / np.vdot(wanted[k], wanted[k]) for k in kinds))
    return gains

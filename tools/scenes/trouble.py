"""Trouble on top of a scene: faults of channels and samples, and an hour in which things change."""

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from scipy.interpolate import CubicSpline

import rtdssp
from rtdssp.geometry.fields import magnetic_dipole
from rtdssp.simulate.head import random_directions
from rtdssp.simulate.interference import pulse_train
from rtdssp.simulate.motion import travelling_magnet
from rtdssp.simulate.waveforms import band_noise, cycles
from scenes import entries, together
from scenes.rows import NEGLIGIBLE, SETTLED, Row
from scenes.seats import SFREQ, seat

FAULTS = ("noisy", "dead", "jumping", "scattered NaNs", "clipping", "clipping, BAD_", "bads after projectors")
_SECONDS, _BURST = 60.0, (20.0, 22.0)
_AWAY = 20.0  # seconds from a burst to the data that is scored: two windows


def fault_rows(data: Path, array: str, seed: int) -> Iterator[Row]:
    """The yardstick is the error without the fault, in the same channels and samples."""
    case = together.Case(array, "two implants", 30, "spikes", 0.01, 1000 * seed + 700, _SECONDS)
    info, scene, event = together.build(data, case)
    rng, head = np.random.default_rng(case.seed), together.head_of(seat(data, array))
    times, scale = np.arange(scene.signal.shape[1]) / SFREQ, head.to_tesla
    loudest = int((scene.interference * scale).std(axis=1).argmax())
    usual = {entry: clean(info, scene.data) for entry, clean in entries.WAYS.items()}
    for fault in FAULTS:
        own, spoiled, truth, signal, without, spans = info.copy(), scene.data, scene.truth, event, usual, None
        rows, columns = np.arange(len(spoiled)) != loudest, times >= SETTLED
        if fault == "noisy":
            spoiled[loudest] += 5e-11 / scale[loudest] * rng.standard_normal(len(times))
        elif fault == "dead":
            spoiled[loudest, times > 12] = 0
        elif fault == "jumping":
            spoiled[loudest] += 1e-9 / scale[loudest] * np.cumsum(rng.random(len(times)) < 0.1 / SFREQ)
        elif fault == "scattered NaNs":
            spoiled[rng.random(spoiled.shape) < 2e-5] = np.nan
        elif fault.startswith("clipping"):
            during, columns = (times >= _BURST[0]) & (times < _BURST[1]), times >= _BURST[1] + _AWAY
            fields = magnetic_dipole(head.sensors, rng.normal((0, 0, -0.5), 0.1, (2, 3))) * scale
            burst = fields @ band_noise(rng, 6, times[during], 2.0, 2.0) * np.hanning(during.sum())
            spoiled[:, during] += 6e-9 * burst / np.abs(burst).max() / scale
            spoiled = np.clip(spoiled * scale, -1.5e-9, 1.5e-9) / scale
            spans = mne.Annotations(_BURST[0], _BURST[1] - _BURST[0], "BAD_") if "BAD_" in fault else None
        else:
            own, matrix = _with_projectors(info, magnetic_dipole(head.sensors, (1.0, 2.0, 2.0)))
            spoiled, truth, signal = (matrix @ part for part in (spoiled, truth, signal))
            without = {entry: clean(own, spoiled) for entry, clean in entries.WAYS.items()}
            own["bads"] = own.ch_names[2:90:9]
            rows = ~np.isin(own.ch_names, own["bads"])

        for entry, clean in entries.WAYS.items():
            if entry == "dssp" and np.isnan(spoiled).any():  # it refuses them
                continue
            cleaned = entries.raw(own, spoiled, spans) if entry == "offline" else clean(own, spoiled)
            after, before, wanted = (
                _scored(x * scale, rows, columns) for x in (cleaned - truth, without[entry] - truth, signal)
            )
            gain = 1 + np.nansum(after * wanted) / np.sum(wanted**2)
            yield Row("faults", fault, array, entry, float(np.nanstd(after) / before.std()), float(gain))


def _scored(part: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    part = part[np.ix_(rows, columns)]
    return part - np.nanmean(part, axis=1, keepdims=True)


def _with_projectors(info: mne.Info, fields: np.ndarray) -> tuple[mne.Info, np.ndarray]:
    mags = mne.pick_types(info, meg="mag")
    shape = {"nrow": 1, "ncol": len(mags), "row_names": None, "col_names": [info.ch_names[k] for k in mags]}
    projectors = [
        mne.Projection(data=shape | {"data": vector[None]}, desc=f"room {number}")
        for number, vector in enumerate(np.linalg.qr(fields[mags])[0].T)
    ]
    unit = mne.io.RawArray(np.eye(len(fields)), info).add_proj(projectors).apply_proj()
    return unit.info, unit.get_data()


def hour_rows(data: Path, array: str, seed: int) -> Iterator[Row]:
    """A chest magnet wanders by 2 cm, and a stimulator is on for 30 s in every 5 minutes.

    The score is the worst minute's error over the median's. The first minute, with the start, does not count.
    """
    place, rng = seat(data, array), np.random.default_rng([seed, 800])
    head, (gains, levels) = together.head_of(place), together.imperfections(place, rng, 0.01)
    slow, minute = np.arange(36_020) / 10, np.arange(round(60 * SFREQ)) / SFREQ
    wander = band_noise(rng, 3, slow, 0.0, 0.002).T
    breath = np.sin(2 * np.pi * cycles(rng, slow, 0.27))[:, None]
    shifts, turns, moment = random_directions(rng, 3)
    places = together.CHEST + 0.02 * wander / np.ptp(wander, axis=0).max() + 0.003 * breath * shifts
    magnet = travelling_magnet(place.sensors, places, moment + 0.02 * breath * turns)
    size = head.rms(together.ongoing(place, rng, minute))
    magnet = (magnet - magnet[:, :1]) * 100 * size / head.rms(magnet[:, :100])
    lead = np.tile(pulse_train(head, rng, 7 + minute[: round(5 * SFREQ)]), 12) * (np.abs(minute - 25) < 15)
    lead *= 100 * size / head.rms(lead)

    stream, scores = rtdssp.StreamingDSSP(rtdssp.make_leadfield(place.info), SFREQ), []
    for number in range(60):
        knots = np.s_[600 * number : 600 * number + 610]
        field = CubicSpline(slow[knots], magnet[:, knots], axis=1)(60 * number + minute) + lead * (
            number % 5 == 2
        )
        signal = gains * together.ongoing(place, rng, minute)
        truth = signal + levels * rng.standard_normal(signal.shape)
        error = stream.process(truth + gains * field) - truth
        error, signal = ((x - x.mean(axis=1, keepdims=True)) * head.to_tesla for x in (error, signal))
        gain = 1 + np.vdot(error, signal) / np.vdot(signal, signal)
        scores.append((max(error.std() / head.rms(truth), NEGLIGIBLE), gain))
    errors, kept = np.transpose(scores[1:])
    yield Row(
        "hour", "worst minute over the median", array, "live", errors.max() / np.median(errors), kept.min()
    )
    yield Row("hour", "median error", array, "live", float(np.median(errors)), float(np.median(kept)))

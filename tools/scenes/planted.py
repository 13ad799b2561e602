"""Signals planted in real backgrounds, in the states in which data really arrives."""

import itertools
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform

from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import Head, to_tesla
from rtdssp.simulate.interference import INTERFERERS
from rtdssp.simulate.waveforms import band_noise, pink_noise, spike_wave
from scenes.anatomy import REGIONS, Subject, recording

SFREQ = 300.0  # of the backgrounds that are drawn from a covariance or from the cortex
#: A recording's array, what was done to the data, and the background with its length in seconds.
SETTINGS = [
    *(("Neuromag", state, "covariance", seconds) for state, seconds in [
        ("projectors", 30), ("projectors", 0.5), ("as recorded", 10), ("SSS", 10), ("SSS", 1),
        ("no head position", 10)]),
    *(("Neuromag", state, "recording", 2) for state in ("as recorded", "projectors", "SSS", "bad unmarked")),
    ("Neuromag, empty room", "as recorded", "recording", 1),
    *(("CTF", f"grade {grade}", "recording", 1) for grade in (0, 1, 2, 3)),
    *(("CTF", state, "cortex", 10) for state in ("grade 0", "grade 3", "no head position")),
    ("CTF, short", "grade 3", "recording", 0.5),
    ("4D", "as recorded", "recording", 5),
    ("4D", "no head position", "cortex", 10),
    ("KIT", "as recorded", "recording", 5),
    ("KIT", "no head position", "recording", 5),
    ("KIT, raw format", "as recorded", "recording", 2),
    ("OPM", "as recorded", "recording", 1),
    ("OPM", "as recorded", "cortex", 10),
]  # fmt: skip
SIGNALS = {"spikes": 300e-9, "seizure": 500e-9, "rhythm": 50e-9}  # peaks, in ampere-metres
TIMINGS = ("none", "brief", "steady")
_INTERFERERS = ("vns", "dental", "distant")
_POOL = 200  # places under the skull
_RMS = 15e-12  # of the interference while it is on, about 100 times a brain's


class Case(NamedTuple):
    array: str
    state: str
    background: str
    seconds: float
    timing: str
    signal: str
    region: str
    seed: int


@dataclass(frozen=True, eq=False)
class Planted:
    """The parts of a recording, each (n_sensors, n_times). ``info`` also holds any references."""

    info: mne.Info
    signal: np.ndarray
    background: np.ndarray
    interference: np.ndarray


def cases(seed: int) -> list[Case]:
    """Every setting with every timing of interference. Signals and regions rotate, and move with the seed."""
    signals, regions = list(SIGNALS), list(REGIONS)
    return [
        Case(*setting, timing, signals[(k + k // 3 + seed) % 3], regions[(k + seed) % 5], 1000 * seed + k)
        for k, (setting, timing) in enumerate(itertools.product(SETTINGS, TIMINGS))
    ]


@cache
def subject(data: Path) -> Subject:
    return Subject(data)


class Measurement:
    """The subject in one array, and the linear map that brings fields to the state of the data."""

    def __init__(self, data: Path, array: str, state: str, seed: int) -> None:
        raw, head, rng = recording(data, array).copy(), subject(data), np.random.default_rng(seed)
        if state.startswith("grade"):
            raw.apply_gradient_compensation(int(state[-1]))
        info, is_placed = head.seated(raw.info, worn=array == "OPM")
        self.rows = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
        self.recorded, self.sensors = raw.get_data(self.rows), Sensors.from_info(info)
        regions = [head.in_region(rng, name) for name in REGIONS]
        places = np.vstack([regions, head.under_skull(rng, _POOL), head.cortex(rng, 150)])
        fields = head.fields(info, places, rng)
        regions, self.shallow, self.cortex = np.split(fields, [len(REGIONS), len(REGIONS) + _POOL], axis=1)
        self.regions = dict(zip(REGIONS, regions.T, strict=True))
        self.head = Head(self.sensors, apply_trans(invert_transform(info["dev_head_t"]), head.centre), 0.075)
        self.map, self.info = _processed(info, state, self.rows)
        if state == "no head position" or not is_placed:
            self.info["dev_head_t"] = None

    def info_at(self, sfreq: float) -> mne.Info:
        info = self.info.copy()
        with info._unlock():
            info.update(sfreq=float(sfreq), lowpass=sfreq / 3, highpass=0.0)
        return info

    def interference(self, rng: np.random.Generator, times: np.ndarray, kind: str, timing: str) -> np.ndarray:
        """Brief interference lasts a tenth of the time. The stimulator pulses from halfway."""
        if timing == "none":
            return np.zeros((len(self.rows), len(times)))
        field = INTERFERERS[kind](self.head, rng, times + max(7 - times[-1] / 2, 0))
        field *= _RMS / self.head.rms(field)
        if timing == "brief":
            phase = np.clip((times / times[-1] - 0.6) / 0.1, 0, 1)
            field *= np.minimum(5 * np.sin(np.pi * phase), 1) * (phase < 1)
        return self.map @ field

    def background(self, data: Path, kind: str, rng: np.random.Generator, times: np.ndarray) -> np.ndarray:
        if kind == "recording":
            return self.map @ self.recorded[:, : len(times)]
        if kind == "cortex":
            density = 15e-15 if len(self.rows) == 128 else 5e-15
            noise = density * np.sqrt(SFREQ / 2) * rng.standard_normal((len(self.rows), len(times)))
            activity = 8e-9 * pink_noise(rng, self.cortex.shape[1], times)
            activity[:6] += 24e-9 * band_noise(rng, 6, times, 10.0, 1.0)
            return self.map @ (self.cortex @ activity + noise / to_tesla(self.sensors))
        return self.map @ _covariance_root(data, self.sensors.names) @ _courses(rng, len(self.rows), times)


@cache
def measurement(data: Path, array: str, state: str, seed: int) -> Measurement:
    return Measurement(data, array, state, seed)


def planted(data: Path, case: Case) -> Planted:
    rng, setup = (
        np.random.default_rng(case.seed),
        measurement(data, case.array, case.state, case.seed // 1000),
    )
    sfreq = setup.info["sfreq"] if case.background == "recording" else SFREQ
    n_times = round(case.seconds * sfreq)
    times = (
        np.arange(min(n_times, setup.recorded.shape[1]) if case.background == "recording" else n_times)
        / sfreq
    )
    signal = np.outer(setup.map @ setup.regions[case.region], course(case.signal, rng, times))
    background = setup.background(data, case.background, rng, times)
    interference = setup.interference(rng, times, _INTERFERERS[case.seed // 3 % 3], case.timing)
    return Planted(setup.info_at(sfreq), signal, background, interference)


def course(kind: str, rng: np.random.Generator, times: np.ndarray) -> np.ndarray:
    if kind == "spikes":
        moments = np.append(np.arange(0.4, times[-1] - 0.5, 1.3), 0.85 * times[-1])
        return SIGNALS[kind] * spike_wave(times - moments[:, None]).sum(axis=0)
    frequency = 6.0 if kind == "seizure" else rng.uniform(9, 21)
    return SIGNALS[kind] * np.sin(2 * np.pi * (frequency * times + rng.random()))


def _processed(info: mne.Info, state: str, rows: np.ndarray) -> tuple[np.ndarray, mne.Info]:
    unit = mne.io.RawArray(np.eye(info["nchan"])[:, rows], info)
    if state == "projectors":
        unit.apply_proj()
    elif state == "SSS":
        unit = mne.preprocessing.maxwell_filter(unit.del_proj(), origin=(0, 0.01, 0.05))
    elif state == "bad unmarked":
        unit.info["bads"] = []
    return unit.get_data(rows), unit.info


@cache
def _covariance_root(data: Path, names: tuple[str, ...]) -> np.ndarray:
    """Return the subject's covariance as patterns, the strongest first."""
    covariance = mne.read_cov(data / "anatomy/sample-cov.fif")
    rows = [covariance.ch_names.index(name) for name in names]
    matrix = covariance.data[np.ix_(rows, rows)]
    sizes = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    return (sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


def _courses(rng: np.random.Generator, count: int, times: np.ndarray) -> np.ndarray:
    """The strong patterns are the brain's and have its 1/f spectrum; the others are sensor noise."""
    return np.vstack([pink_noise(rng, 60, times), rng.standard_normal((count - 60, len(times)))])

"""What ``--artifact`` says of the interference beforehand: a recording of it, or its position."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.averaging.average_file import read_raw_average
from rtdssp.averaging.epochs import EpochWindow
from rtdssp.averaging.feed import Complaints
from rtdssp.averaging.running_average import RunningAverage
from rtdssp.errors import UserError
from rtdssp.geometry.fields import biot_savart
from rtdssp.geometry.model import ForwardModel
from rtdssp.geometry.names import match_names
from rtdssp.recordings.readers import open_recording
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.service.settings.types import AVERAGE_ENDINGS
from rtdssp.service.trial_plan import trial_feed
from rtdssp.streams.gaps import GapFinder
from rtdssp.streams.model import Recording
from rtdssp.streams.sensors import is_sensor
from rtdssp.streams.units import to_si

log = logging.getLogger(__name__)

_MOST_SAMPLES = 10_000  # of a recording that is not averaged, spread over all of it
_LEAST_SAMPLES = 16
_NEAREST = 0.005  # metres from a sensor


class KnownArtifact(Protocol):
    def fields(self, model: ForwardModel, sfreq: float, good: BoolArray) -> FloatArray:
        """Return the interference at the model's sensors in SI units, (n_channels, n_columns)."""


def load_artifact(settings: FilterSettings) -> KnownArtifact | None:
    """Read and average whatever ``artifact`` names. None if its trials come with the others."""
    given = settings.artifact
    if given is None or given.code:
        return None
    if given.point:
        return _Point(given.point)
    assert given.path is not None
    if given.path.is_file() and given.path.name.endswith(AVERAGE_ENDINGS):
        return _Run(given.path, settings, *read_raw_average(given.path))
    return _read_run(given.path, settings)


@dataclass(frozen=True)
class _Point:
    position: tuple[float, ...]

    def fields(self, model: ForwardModel, sfreq: float, good: BoolArray) -> FloatArray:
        if model.sensors is None:
            raise UserError("the field of a position needs the sensors' positions. Give them with --sensors.")
        distance = np.linalg.norm(model.sensors.points - self.position, axis=1).min()
        if distance < _NEAREST:
            raise UserError(
                f"the artifact's position is {1e3 * distance:.1f} mm from a sensor. "
                "Give it in metres, in the same frame as the sensors."
            )
        return biot_savart(model.sensors, self.position)


@dataclass(frozen=True, eq=False)
class _Run:
    path: Path
    settings: FilterSettings
    names: list[str]
    sfreq: float
    data: FloatArray
    times: FloatArray | None  # of an average
    dead: frozenset[str] = frozenset()

    def fields(self, model: ForwardModel, sfreq: float, good: BoolArray) -> FloatArray:
        data = self._rows(model.names, good)
        same_rate = np.isclose(sfreq, self.sfreq, rtol=1e-6)
        rates = f"{self.path} is sampled at {self.sfreq:g} Hz and the data at {sfreq:g} Hz"
        if self.settings.method != "csp":
            if not same_rate:
                log.warning("%s. SSP takes only its field patterns, so it goes on", rates)
            return data
        if not same_rate:
            raise UserError(f"{rates}. CSP compares time courses, so record both at one rate.")
        assert self.times is not None
        window = EpochWindow.of(sfreq, self.settings.epoch, self.settings.baseline)
        start = window.first - round(self.times[0] * sfreq)
        if start < 0 or start + len(window) > len(self.times):
            raise UserError(
                f"the average in {self.path} runs from {self.times[0]:g} to {self.times[-1]:g} s, which does "
                "not cover the epoch. Shorten --epoch, or give the recording itself."
            )
        return window.corrected(data[:, start : start + len(window)])

    def _rows(self, names: tuple[str, ...], good: BoolArray) -> FloatArray:
        try:
            found = dict(zip(*match_names(names, self.names), strict=True))
        except UserError:
            found = {}
        usable = {k: row for k, row in found.items() if self.names[row] not in self.dead}
        if missing := [name for k, name in enumerate(names) if k not in usable and good[k]]:
            raise UserError(
                f'{self.path} lacks {len(missing)} of the channels to clean, such as "{missing[0]}", or they '
                "are dead there. Record the artifact with the same channels, or leave those out with --bad."
            )
        data = np.zeros((len(names), self.data.shape[1]))
        data[list(usable)] = self.data[list(usable.values())]
        return data


def _read_run(path: Path, settings: FilterSettings) -> _Run:
    recording = open_recording(path)
    info = recording.info
    rows = np.flatnonzero([is_sensor(channel) for channel in info.channels])
    if not len(rows):
        rows = np.flatnonzero([c.name != settings.trigger_channel for c in info.channels])
    names = [info.names[row] for row in rows]
    factors = to_si(info.channels[row].unit for row in rows)[:, None]
    log.info("reading the artifact from %s", path)
    if settings.events:
        try:
            data, times, dead = _average(recording, path, rows, settings)
        except UserError as error:
            if settings.method == "csp":
                raise UserError(f"{path}: {error}") from None
            log.info("%s gives no trials, so it is used as an empty-room recording", path)
        else:
            return _Run(
                path, settings, names, info.sfreq, data * factors, times, frozenset(names[k] for k in dead)
            )
    stride = -(-recording.n_times // _MOST_SAMPLES)
    data = np.hstack([block.data[rows, ::stride] for block in recording.blocks()]) * factors
    if data.shape[1] < _LEAST_SAMPLES:
        raise UserError(f"{path} holds only {recording.n_times} samples. Record the interference for longer.")
    broken = frozenset(names[k] for k in np.flatnonzero(~np.isfinite(data).all(axis=1)))
    return _Run(path, settings, names, info.sfreq, data, None, broken)


def _average(
    recording: Recording, path: Path, rows: np.ndarray, settings: FilterSettings
) -> tuple[FloatArray, FloatArray, list[int]]:
    """Return the mean of every trial whatever its code, its times, and the rows that are dead."""
    info, complaints = recording.info, Complaints(f"{path}: ")
    feed = trial_feed(info, rows, settings, complaints, every_code=True)
    running = RunningAverage((len(rows), len(feed.window)), settings.reject)
    marked = np.array([info.channels[row].bad for row in rows])
    names = [info.channels[row].name for row in rows]
    for name in settings.bad:
        with suppress(UserError):  # this run may lack the channel
            marked[match_names(names, [name])[0]] = True
    gaps, n_lost = GapFinder(info.sfreq, settings.gap_tolerance), 0
    for block in (piece for whole in recording.blocks() for piece in gaps.split(whole)):
        for trial in feed.push(block):
            if trial.data is None:
                n_lost += 1
            else:
                running.add(trial.data, marked)
    if not len(running.raw):
        raise UserError(f"it has no whole trial to average. {feed.finder.hint()}.")
    n_lost += len(feed.finder.finish()) + running.n_rejected
    log.info("%s: averaged %d artifact-only trials, and left out %d", path, len(running.raw), n_lost)
    return running.raw.mean(), feed.window.times, list(running.faults)

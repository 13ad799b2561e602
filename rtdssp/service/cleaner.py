"""The streaming DSSP filter as a processor: picks the sensors, and passes every other channel through."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtdssp.errors import UserError
from rtdssp.filters.streaming import StreamingDSSP, warm_up
from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.model import build_model
from rtdssp.geometry.names import match_names
from rtdssp.geometry.sensors import Sensors
from rtdssp.service.processor import Command, Processor, Report, Transform
from rtdssp.service.settings import FilterSettings
from rtdssp.service.suppression import SuppressionMeter
from rtdssp.streams.model import Block, Channel, StreamInfo
from rtdssp.streams.paths import check_writable
from rtdssp.streams.sensors import described_sensors, is_sensor, with_sensors
from rtdssp.streams.units import si_factor

log = logging.getLogger(__name__)


def prepare_cleaner(settings: FilterSettings) -> Callable[[StreamInfo], Processor]:
    """Do all that needs no stream, so that mistakes show at once and the first sample waits for little."""
    for path in (settings.forward, settings.load_filter):
        if path and not path.is_file():
            raise UserError(f"{path} does not exist.")
    if settings.save_filter:
        check_writable(settings.save_filter, settings.overwrite)
    sensors = load_sensors(settings.sensors) if settings.sensors else None
    warm_up()
    return lambda info: Cleaner(info, settings, sensors)


class Cleaner:
    def __init__(self, info: StreamInfo, settings: FilterSettings, sensors: Sensors | None) -> None:
        described = described_sensors(info) if sensors is None else None
        # A channel that merely shares a sensor's name is no sensor, where the stream says which are.
        names = [c.name if described is None or is_sensor(c) else "" for c in info.channels]
        model = build_model(names, sensors or described, settings.source_space, settings.forward)
        channels = [info.channels[pick] for pick in model.picks]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            self.filter = StreamingDSSP(
                model.leadfield / _si_factors(channels)[:, None],
                info.sfreq,
                settings.window,
                settings.n_signal,
                settings.n_in,
                settings.n_out,
                settings.threshold,
                settings.rank,
                ch_names=model.names,
            )
        for warning in caught:
            log.warning("%s", " ".join(str(warning.message).split()))
        self.model = model
        if settings.load_filter:
            self.filter.load(settings.load_filter)
        for name in [channel.name for channel in channels if channel.bad] + list(settings.bad):
            self.filter.mark_bad(self._sensor_named(name))

        # float32 holds 16-bit integers exactly, but a 32-bit trigger needs float64.
        dtype = np.result_type(info.dtype, np.float32).name
        self.info = replace(info, dtype=dtype, waits=False, history=settings.history())
        if model.sensors is not None and described is None:
            self.info = with_sensors(self.info, model.picks, model.sensors)
        self._picks = _as_slice(model.picks)
        self._cleans_all = len(model.picks) == len(info.channels)
        self._settings = settings
        self._meter = SuppressionMeter(len(model.picks), info.sfreq)
        self._last = np.zeros((len(model.picks), 1)), np.zeros((len(model.picks), 1))
        self._bypassed = False
        log.info("cleaning %d of the %d channels", len(model.picks), len(info.channels))

    def process(self, block: Block, hurry: bool) -> Block:
        if not len(block):
            return block
        if block.gap is not None:
            self.filter.mark_gap()
        self.filter.hurry = hurry
        # While bypassed the filter goes on learning, so that it is ready when it is wanted again.
        cleaned = self._apply(self._clean, block)
        return self._converted(block) if self._bypassed else cleaned

    def snapshot(self) -> Transform:
        if self._bypassed:
            return self._converted
        # The filter is its matrix plus a constant, which keeps each channel's offset: continue from the
        # last sample cleaned.
        matrix = self.filter.matrix
        before, after = (np.nan_to_num(chunk[:, -1:], posinf=0, neginf=0) for chunk in self._last)

        def project(chunk: np.ndarray) -> np.ndarray:
            finite = np.isfinite(chunk)
            cleaned = after + matrix @ np.where(finite, chunk - before, 0)
            return np.where(finite, cleaned, chunk).astype(chunk.dtype)

        return lambda block: self._apply(project, block)

    def obey(self, command: Command) -> None:
        match command.action:
            case "bypass-on" | "bypass-off":
                self._bypassed = command.action == "bypass-on"
            case "freeze":
                self.filter.freeze()
            case "resume":
                self.filter.resume()
            case "reset":
                self.filter.reset()
            case "mark-bad":
                self.filter.mark_bad(self._sensor_named(command.channel))
            case "mark-good":
                self.filter.mark_good(self._sensor_named(command.channel))
            case _:
                raise UserError(f'there is no command "{command.action}".')

    def report(self) -> Report:
        return Report(
            self.filter.rank,
            0.0 if self._bypassed else self._meter.decibels(),
            {str(name): reason for name, reason in self.filter.bads.items()},
            self.filter.frozen,
            self._bypassed,
            self.filter.n_postponed,
        )

    def finish(self) -> None:
        if self._settings.save_filter:
            self.filter.save(self._settings.save_filter, overwrite=self._settings.overwrite)

    def _clean(self, chunk: np.ndarray) -> np.ndarray:
        cleaned = self.filter.process(chunk)
        self._meter.update(chunk, cleaned)
        self._last = chunk, cleaned
        return cleaned

    def _apply(self, clean: Callable[[np.ndarray], np.ndarray], block: Block) -> Block:
        """Run ``clean`` on the sensors' rows, keeping samples contiguous as the sockets want them."""
        if self._cleans_all:
            data = clean(block.data.astype(self.info.dtype, copy=False))
        else:
            samples = np.array(block.data.T, self.info.dtype, order="C")
            samples[:, self._picks] = clean(np.ascontiguousarray(samples[:, self._picks]).T).T
            data = samples.T
        return Block(data, block.times, block.markers, block.gap)

    def _converted(self, block: Block) -> Block:
        return replace(block, data=block.data.astype(self.info.dtype, copy=False))

    def _sensor_named(self, name: str) -> str:
        try:
            picks, _ = match_names(self.model.names, [name])
        except UserError:
            example = self.model.names[0]
            raise UserError(
                f'"{name}" is not one of the channels being cleaned, such as "{example}".'
            ) from None
        return self.model.names[picks[0]]


def _si_factors(channels: list[Channel]) -> np.ndarray:
    """Only the ratios between channels matter, so one unit for all need not be understood."""
    factors = {unit: si_factor(unit) for unit in {channel.unit for channel in channels}}
    if len(factors) > 1 and (unknown := [unit for unit, factor in factors.items() if factor is None]):
        raise UserError(
            f'the sensors have different units, and "{unknown[0]}" is not understood. '
            "Describe each as T, fT, T/m, fT/cm or a power of ten such as -15."
        )
    return np.array([factors[channel.unit] or 1.0 for channel in channels])


def _as_slice(picks: np.ndarray) -> slice | np.ndarray:
    """Sensors are usually neighbours, and a slice is copied several times faster than a list of rows."""
    return slice(picks[0], picks[-1] + 1) if (np.diff(picks) == 1).all() else picks

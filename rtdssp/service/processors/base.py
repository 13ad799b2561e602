"""What every method's processor shares: it picks the sensors, and passes every other channel through."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rtdssp.engine.findings import in_doubt
from rtdssp.engine.streaming import StreamingDSSP
from rtdssp.engine.stretches import Stretches, listed
from rtdssp.errors import UserError
from rtdssp.geometry.model import build_model
from rtdssp.geometry.names import match_names, not_cleaned
from rtdssp.geometry.sensors import Sensors
from rtdssp.service.processor import Command, Reader, Report, Transform
from rtdssp.service.processors.cautions import CoilWatch, about_references
from rtdssp.service.processors.cues import Cues
from rtdssp.service.processors.doubtful import DoubtfulStretches
from rtdssp.service.processors.record import Record
from rtdssp.service.processors.signal_watch import Description, SignalWatch
from rtdssp.service.processors.suppression import SuppressionMeter
from rtdssp.service.processors.uncleaned import UncleanedSpans
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams import spans
from rtdssp.streams.model import Block, Channel, StreamInfo
from rtdssp.streams.sensors import described_sensors, is_meg, is_sensor, with_sensors
from rtdssp.streams.units import si_factor, to_si

log = logging.getLogger(__name__)

ChunkFilter = Callable[[np.ndarray], np.ndarray]

_SETTLING = 1.0  # seconds after the start or a reset, in which a filter knows too little to be judged


class SensorProcessor:
    """A subclass cleans chunks whose rows are the sensors, then any other ``reference`` channels.

    Unless the stream is ``live``, the operator's actions that its markers tell of are repeated.
    """

    filter: StreamingDSSP | None = None
    _to_save: str | None = None  # names what ``finish`` has yet to save of a live stream

    def __init__(
        self, info: StreamInfo, settings: FilterSettings, sensors: Sensors | None, live: bool
    ) -> None:
        described = described_sensors(info) if sensors is None else None
        # A channel that merely shares a sensor's name is no sensor, where the stream says which are.
        names = [c.name if described is None or is_sensor(c) else "" for c in info.channels]
        self.model = model = build_model(
            names, sensors or described, settings.source_space, settings.forward, info.measurement
        )
        references = dict.fromkeys(find_channel(info, name, "reference") for name in settings.reference)
        picks = model.picks.tolist()
        rows = picks + [row for row in references if row not in picks]
        self._names = [info.names[row] for row in rows]
        self._references = tuple(rows.index(row) for row in references)
        self._to_si = _si_factors([info.channels[pick] for pick in picks])
        self._bad_at_start = [info.names[row] for row in rows if info.channels[row].bad]
        self._bad_at_start += map(self._named, settings.bad)

        # float32 holds 16-bit integers exactly, but a 32-bit trigger needs float64.
        dtype = np.result_type(info.dtype, np.float32).name
        channels = tuple(replace(c, bad=c.bad or c.name in self._bad_at_start) for c in info.channels)
        self.info = replace(info, channels=channels, dtype=dtype, waits=False, history=settings.history())
        if model.sensors is not None and described is None:
            self.info = with_sensors(self.info, model.picks, model.sensors)
        self._rows = _as_slice(np.array(rows))
        self._cleans_all = rows == list(range(len(info.channels)))
        self._settings = settings
        self._meter = SuppressionMeter(len(picks), info.sfreq)
        self._bypassed = False
        self._live, self._cues = live, Cues(info.sfreq)
        self._spans, self._doubts = UncleanedSpans(info.sfreq, self._is_ready), DoubtfulStretches(info.sfreq)
        self._next_time: float | None = None
        self._record, self._n_learned, self._has_ended = Record(self.info.history), 0, False
        self._watch = SignalWatch(
            self._describe, self._is_settled, self._record, settings.method, info.sfreq, live
        )
        self._coils = CoilWatch(info, model.picks) if settings.rank != 0 else None
        log.info("cleaning %d of the %d channels", len(picks), len(info.channels))
        if missed := [
            c.name for k, c in enumerate(info.channels) if is_meg(c) and not c.bad and k not in rows
        ]:
            self._record.warn(not_cleaned(missed))
        if settings.rank != 0 and settings.method != "anc":
            self._record.warn(about_references(info))
        self.info = replace(self.info, history=self._record.as_json())

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        return read()

    def take_in(self, block: Block) -> None:
        if self._live:  # a recording is taken in piece by piece, as it is processed
            self._take_in(block)

    def process(self, block: Block, hurry: bool) -> Block:
        if self._live:
            return self._process(block, hurry)
        pieces = []
        for commands, piece, is_skip in self._cues.cut(block):
            self._repeat(commands)
            self._take_in(piece)
            pieces.append(self._converted(piece) if is_skip else self._process(piece, hurry))
        return Block.join(pieces)

    def catch_up(self) -> None:
        if self._coils:
            self._record.warn(self._coils.caution())
        self._watch.keep_up()

    def snapshot(self) -> Transform:
        if self._bypassed:
            return self._converted
        clean = self._as_it_stands()
        return lambda block: self._apply(clean, block)

    def obey(self, command: Command) -> None:
        match command.action:
            case "bypass-on" | "bypass-off":
                self._bypassed = command.action == "bypass-on"
                if self._bypassed and self._next_time is not None:
                    self._spans.bypass(self._next_time)
            case "freeze" | "resume":
                self._freeze(command.action == "freeze")
            case "reset":
                self._reset()
                self._n_learned = 0
                self._watch.start_afresh()
                if self._next_time is not None:
                    self._spans.learn(spans.RESET, self._next_time)
            case "reset-average":
                self._reset_average()
            case "save-average":
                self._save_average()
            case "save-filter":
                self._save_filter()
            case "mark-bad" | "mark-good":
                self._mark(self._named(command.channel), command.action == "mark-bad")
            case _:
                raise UserError(f'there is no command "{command.action}".')

    def report(self) -> Report:
        self._watch.keep_up()
        decibels = 0.0 if self._bypassed else self._meter.decibels()
        state = replace(
            self._state(),
            suppression_db=decibels,
            bypassed=self._bypassed,
            doubtful=self._doubts.stretches,
            in_doubt=self._doubts.is_open,
        )
        if (findings := self._watch.findings) is None:
            return state
        return replace(
            state,
            kept=findings.kept.median,
            kept_by_point=findings.kept.by_point,
            patterns=findings.patterns,
            reasons=findings.reasons,
            signal_warning=self._watch.warning,
        )

    def record(self) -> str:
        """Return ``info.history`` with what is known only now, such as the signal kept."""
        self._watch.look()
        return self._record.as_json(self._doubts.stretches)

    def finish(self) -> None:
        self._to_save = None
        self._repeat(self._cues.remaining())
        self._has_ended = True
        self._watch.look()
        if stretches := self._doubts.stretches:  # no warning, since every live start has one
            log.info("%s", in_doubt(listed(stretches)))

    def close(self) -> None:
        """A live stream cannot be measured again, so what it has taught is saved however it ends."""
        if what := self._to_save:
            try:
                self.finish()
            except UserError as error:
                raise UserError(f"{what} is NOT SAVED: {error}") from error

    def _take_in(self, block: Block) -> None:
        if not len(block):
            return
        if self._next_time is None:
            if not self._is_ready():
                self._spans.learn(spans.START, float(block.times[0]))
            if self._bypassed:
                self._spans.bypass(float(block.times[0]))
        self._next_time = float(block.times[-1]) + 1 / self.info.sfreq
        self._doubts.take_in(len(block))
        if self._coils:
            self._coils.take_in(block)

    def _process(self, block: Block, hurry: bool) -> Block:
        if not len(block):
            return block
        self._n_learned += len(block)
        self._watch.count(len(block))
        self._prepare(block, hurry)
        if self._settings.rank == 0:  # all passes as it is, so no stretch is less clean than the rest
            return self._cleaned(block)
        cleaned = self._spans.marked(block, self._cleaned, self._bypassed)
        self._doubts.follow(len(block), self._doubtful())
        return cleaned

    def _cleaned(self, block: Block) -> Block:
        # While bypassed the filter goes on learning, so that it is ready when it is wanted again.
        cleaned = self._apply(self._measured, block)
        return self._converted(block) if self._bypassed else cleaned

    def _repeat(self, commands: list[Command]) -> None:
        for command in commands:
            try:
                self.obey(command)
            except UserError as error:
                log.info('the operator\'s "%s" does not apply: %s', command, error)
            else:
                level = logging.WARNING if command.action == "bypass-on" else logging.INFO
                log.log(level, 'repeating the operator\'s "%s", as the recording marks it', command)

    def _is_ready(self) -> bool:
        """Tell whether the method has learned enough, since the start or a reset, to clean."""
        raise NotImplementedError

    def _is_settled(self) -> bool:
        """Tell whether the filter may be judged. That of a very short recording is, at its end."""
        return self._is_ready() and (self._has_ended or self._n_learned >= _SETTLING * self.info.sfreq)

    def _describe(self) -> Description:
        raise NotImplementedError

    def _doubtful(self) -> Stretches:
        """Return the method's doubtful stretches, counted in the samples that it has cleaned."""
        return ()

    def _prepare(self, block: Block, hurry: bool) -> None:
        """Get ready to clean ``block``."""

    def _clean(self, chunk: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _as_it_stands(self) -> ChunkFilter:
        raise NotImplementedError

    def _state(self) -> Report:
        raise NotImplementedError

    def _freeze(self, frozen: bool) -> None:
        raise NotImplementedError

    def _reset(self) -> None:
        raise NotImplementedError

    def _mark(self, name: str, bad: bool) -> None:
        raise NotImplementedError

    def _reset_average(self) -> None:
        raise UserError("there is no average to reset: the service was started without --events.")

    def _save_average(self) -> None:
        raise UserError("there is no average to save: the service was started without --events.")

    def _save_filter(self) -> None:
        raise UserError("there is no filter to save: --save-filter is for dssp and tsss, without --events.")

    def _measured(self, chunk: np.ndarray) -> np.ndarray:
        cleaned, n_sensors = self._clean(chunk), len(self.model.picks)
        self._meter.update(chunk[:n_sensors], cleaned[:n_sensors])
        return cleaned

    def _apply(self, clean: ChunkFilter, block: Block) -> Block:
        """Run ``clean`` on our rows, keeping samples contiguous as the sockets want them."""
        if self._cleans_all:
            data = clean(block.data.astype(self.info.dtype, copy=False))
        else:
            samples = np.array(block.data.T, self.info.dtype, order="C")
            samples[:, self._rows] = clean(np.ascontiguousarray(samples[:, self._rows]).T).T
            data = samples.T
        return Block(data, block.times, block.markers, block.gap)

    def _converted(self, block: Block) -> Block:
        return replace(block, data=block.data.astype(self.info.dtype, copy=False))

    def _named(self, name: str) -> str:
        try:
            picks, _ = match_names(self._names, [name])
        except UserError:
            raise UserError(
                f'"{name}" is not one of the channels being cleaned, such as "{self._names[0]}".'
            ) from None
        return self._names[picks[0]]


def find_channel(info: StreamInfo, name: str, setting: str) -> int:
    """Return the position of the channel that a setting names."""
    try:
        return int(match_names(info.names, [name])[0][0])
    except UserError:
        others = [c for c in info.channels if not is_sensor(c)] or list(info.channels)
        likely = "stim" if setting == "events" else "ref_meg"
        others.sort(key=lambda channel: channel.type != likely)
        examples = ", ".join(f'"{channel.name}"' for channel in others[:10])
        raise UserError(
            f'--{setting} names "{name}", which is not one channel of "{info.name}". It has {examples}'
            f"{' and more' * (len(others) > 10)}."
        ) from None


@contextmanager
def warnings_logged() -> Iterator[None]:
    """Put what the library warns of in the log, once each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        log.warning("%s", " ".join(message.split()))


def _si_factors(channels: list[Channel]) -> np.ndarray:
    """Only the ratios between channels matter, so one unit for all need not be understood."""
    units = [channel.unit for channel in channels]
    if len(set(units)) > 1 and (unknown := [unit for unit in units if si_factor(unit) is None]):
        raise UserError(
            f'the sensors have different units, and "{unknown[0]}" is not understood. '
            "Describe each as T, fT, T/m, fT/cm or a power of ten such as -15."
        )
    return to_si(units)


def _as_slice(picks: np.ndarray) -> slice | np.ndarray:
    """Sensors are usually neighbours, and a slice is copied several times faster than a list of rows."""
    return slice(picks[0], picks[-1] + 1) if (np.diff(picks) == 1).all() else picks

"""From the settings to the processor of their method and mode."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from rtdssp.engine.streaming import warm_up
from rtdssp.errors import UserError
from rtdssp.files.paths import check_writable, numbered
from rtdssp.geometry.model import build_model
from rtdssp.geometry.names import not_cleaned
from rtdssp.geometry.sensors import Sensors
from rtdssp.methods.options import Options
from rtdssp.recordings.readers.sensors import resolve_sensors
from rtdssp.service.artifact import load_artifact
from rtdssp.service.cautions import about_movement, about_references
from rtdssp.service.head.compensator import Compensator, compile_movement
from rtdssp.service.head.follower import Follower
from rtdssp.service.head.plan import Plan
from rtdssp.service.history import History, Kind
from rtdssp.service.processors.base import Processor
from rtdssp.service.processors.filter import Filter
from rtdssp.service.processors.offline import OfflineFilter, OfflineStimulusFilter
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.processors.stimulus import StimulusFilter
from rtdssp.service.processors.streaming import StreamingFilter
from rtdssp.service.processors.subtracting import CancellingFilter, ProjectingFilter
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.service.warning_log import warnings_logged
from rtdssp.streams.model import Sink, StreamInfo
from rtdssp.streams.sensors import described_sensors, is_meg, is_sensor, with_sensors

log = logging.getLogger(__name__)

MakeProcessor = Callable[[StreamInfo, History], Processor]


def prepare_processor(
    settings: FilterSettings, average_sinks: Sequence[Sink] | None = None, offline: bool = False
) -> MakeProcessor:
    """Do all that needs no stream, so that mistakes show at once and the first sample waits for little.

    A live service gives ``average_sinks``, even if there are none.
    """
    _check(settings, offline)
    sensors = resolve_sensors(settings.sensors) if settings.sensors else None
    artifact, plan = load_artifact(settings), Plan.of(settings)
    if settings.method in ("dssp", "tsss") and not offline:
        warm_up()
    if settings.compensate_movement:
        compile_movement()
    saved = settings.save_average if settings.events else settings.save_filter
    paths = numbered(saved, settings.overwrite) if saved else iter(())

    def make_filter(rows: SensorRows, history: History) -> Filter:
        if settings.events:
            kind = OfflineStimulusFilter if offline else StimulusFilter
            return kind(rows, history, settings, artifact, average_sinks, paths)
        if artifact is not None:
            return ProjectingFilter(rows, settings, artifact)
        if settings.method == "anc":
            return CancellingFilter(rows, settings)
        if offline:
            options = Options(
                settings.n_signal, settings.n_in, settings.n_out, settings.threshold, settings.rank
            )
            return OfflineFilter(rows, settings.window, options, settings.load_filter)
        return StreamingFilter(rows, history, settings, paths)

    def make_processor(info: StreamInfo, history: History) -> Processor:
        rows, cleans = _rows_of(info, settings, sensors), settings.rank != 0
        log.info("cleaning %d of the %d channels", len(rows.model.picks), len(info.channels))
        seen = set(rows.names)
        if missed := [c.name for c in info.channels if is_meg(c) and not c.bad and c.name not in seen]:
            history.add(Kind.CAUTION, not_cleaned(missed))
        if cleans and settings.method != "anc":
            history.add(Kind.CAUTION, about_references(info))
        if cleans:
            history.add(Kind.CAUTION, about_movement(info))
        with warnings_logged():
            made, compensator = make_filter(rows, history), None
        if settings.compensate_movement:
            follows = cleans and settings.method == "dssp"
            array = None if settings.forward else sensors or described_sensors(info)
            follower = Follower.of(rows, made, array, settings.source_space) if follows else None
            compensator = Compensator(rows, made, history, plan, follower)
            log.info("head movement is compensated, by %s", compensator.means)
        return Processor(rows, made, history, settings.method, average_sinks is not None, cleans, compensator)

    return make_processor


def _rows_of(info: StreamInfo, settings: FilterSettings, sensors: Sensors | None) -> SensorRows:
    described = described_sensors(info) if sensors is None else None
    # A channel that merely shares a sensor's name is no sensor, where the stream says which are.
    names = [c.name if described is None or is_sensor(c) else "" for c in info.channels]
    model = build_model(
        names, sensors or described, settings.source_space, settings.forward, info.measurement
    )
    rows = SensorRows(replace(info, history=settings.history()), model, settings.reference, settings.bad)
    if model.sensors is not None and described is None:
        rows.info = with_sensors(rows.info, model.picks, model.sensors)
    return rows


def _check(settings: FilterSettings, offline: bool) -> None:
    if offline and settings.method in ("tsss", "anc") and not settings.events:
        raise UserError(
            f"--method {settings.method} cleans a continuous recording only as it would live. "
            "Drop --offline, or use --method dssp."
        )
    tuning = settings.model_fields_set & {"n_signal", "n_in", "n_out", "threshold", "rank"}
    if offline and settings.load_filter and tuning:
        raise UserError(
            f"--offline applies a loaded filter as it is. Drop --{min(tuning).replace('_', '-')}."
        )
    if offline and settings.load_filter and settings.compensate_movement:
        raise UserError(
            "--offline applies a loaded filter as it is, for one position of the head. "
            "Drop --load-filter or --compensate-movement."
        )
    for path in (settings.forward, settings.load_filter):
        if path and not path.is_file():
            raise UserError(f"{path} does not exist.")
    for path in (settings.save_filter, settings.save_average):
        if path:
            check_writable(path, settings.overwrite)

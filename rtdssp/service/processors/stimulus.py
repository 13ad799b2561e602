"""The stimulus-locked filter: trials are averaged, and the average's filter cleans the stream."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rtdssp.averaging.average_file import compensation_rows, write_averages
from rtdssp.averaging.average_stream import AverageStream
from rtdssp.averaging.averager import ARTIFACT_ONLY, Averager, AverageUpdate
from rtdssp.averaging.cost import signal_warning
from rtdssp.averaging.evoked_method import EACH_TRIAL
from rtdssp.averaging.feed import Complaints
from rtdssp.averaging.schedule import Averaging, LiveAveraging
from rtdssp.averaging.snapshots import Snapshots
from rtdssp.engine.findings import LOW_KEPT
from rtdssp.errors import UserError
from rtdssp.service.artifact import KnownArtifact
from rtdssp.service.history import History, Kind
from rtdssp.service.processor import Command, Report
from rtdssp.service.processors.filter import Description
from rtdssp.service.processors.rows import SensorRows
from rtdssp.service.processors.subtracting import SubtractingFilter
from rtdssp.service.record import record_of_one_filter
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.service.trial_plan import trial_feed
from rtdssp.streams.model import Block, Sink

log = logging.getLogger(__name__)

LEAST_TRIALS = 8  # before the end, an average of fewer is too noisy for its filter to be judged
_HOW_TO_SAVE = "--save-average NAME-ave.fif"
_STREAM_LOSES = (
    "the continuous output is filtered all the time, and keeps only %.0f %% of a typical source's field. "
    "Measure the response in the average (%s)"
)


class StimulusFilter(SubtractingFilter):
    """``sinks`` get the averages of a live stream, and are None for a file. ``paths`` name the next file."""

    product = "the average"

    def __init__(
        self,
        rows: SensorRows,
        history: History,
        settings: FilterSettings,
        artifact: KnownArtifact | None,
        sinks: Sequence[Sink] | None,
        paths: Iterator[Path],
    ) -> None:
        super().__init__(rows, settings)
        self._history, self._paths, self._live, self._was_reset = history, paths, sinks is not None, False
        complaints, info, index = Complaints(), rows.info, rows.index
        if len(references := compensation_rows(info)):
            index = np.concatenate([np.arange(len(info.channels))[index], references])
        feed = trial_feed(info, index, settings, complaints)
        window, fields = feed.window, self._in_our_units(artifact) if artifact else None
        method = self._method(window.n_before)
        self._averager = Averager(window, rows.names, method, settings.reject, fields, complaints)
        self._averager.mark(self._marked)
        self._is_papers = method.name == "dssp" and bool(method.options.given)
        log.info("averaging from %.4g to %.4g ms about each event", *(1e3 * window.times[[0, -1]]))
        if settings.method in EACH_TRIAL:
            log.info("%s cleans each trial, so the continuous stream passes unchanged", settings.method)
        self._snapshots = Snapshots(settings.save_average) if settings.save_average and self._live else None
        self._averaging = (
            Averaging(feed, self._averager, complaints)
            if sinks is None
            else LiveAveraging(feed, self._averager, complaints, AverageStream(sinks, info, rows.model.picks))
        )

    def take_in(self, block: Block) -> None:
        for sample, update in self._averaging.take_in(block):
            if update.removal is not None and not self._frozen:
                self._subtractor.install(update.removal, sample)

    def is_ready(self) -> bool:
        return self._subtractor.has_filter

    def is_settled(self, seconds: float) -> bool:
        return self._averaging.has_finished or self._n_trials() >= LEAST_TRIALS

    def state(self) -> Report:
        update, state, silence = self._averaging.latest, super().state(), self._averaging.feed.finder.silence
        if self._is_papers and update.findings is not None:
            state = replace(state, cosines=update.cosines, threshold=self._settings.threshold)
        if kept := self._update_in_force().streamed:
            state = replace(state, kept=kept.median, kept_by_point=kept.by_point)
        return replace(state, bads=update.bads | dict(state.bads), averages=update.averages, silence=silence)

    def describe(self) -> Description:
        findings = self._update_in_force().findings
        return lambda: findings

    def obey(self, command: Command) -> Path | None:
        if command.action == "save-average":
            if self._snapshots is None:
                raise UserError(
                    f"there is nowhere to save the average. Start the service with {_HOW_TO_SAVE}."
                )
            if not self._n_trials():
                raise UserError("no trial has been averaged yet, so there is nothing to save.")
            return self._snapshot(self._snapshots, "saved")
        if command.action != "reset-average":
            super().obey(command)
        if command.channel:
            self._averaging.then(partial(self._averager.mark, self._marked))
        elif command.action == "resume" and (removal := self._averaging.latest.removal) is not None:
            self._subtractor.install(removal)
        return self._discard() if command.action in ("reset", "reset-average") else None

    def finish(self) -> None:
        self._averaging.finish()

    def save(self) -> None:
        update = self._averaging.latest
        try:
            for average in update.averages:
                kept = "" if np.isnan(average.kept) else f", kept {100 * average.kept:.0f} %"
                log.info("average %s, rank %d%s", average, average.rank, kept)
            if update.streamed and (share := update.streamed.median) < LOW_KEPT:
                # It is no warning where the average is what the user takes away.
                level = logging.INFO if self._live or self._settings.save_average else logging.WARNING
                log.log(level, _STREAM_LOSES, 100 * share, _HOW_TO_SAVE)
            self._check_average()
            if self._n_trials() and self._settings.save_average:
                self._write(update, next(self._paths), self._settings.overwrite)
            elif self._n_trials():
                log.info("the average is not kept: %s would save it", _HOW_TO_SAVE)
        finally:
            if self._snapshots:
                self._snapshots.close()

    def _update_in_force(self) -> AverageUpdate:
        return self._averaging.latest

    def _n_trials(self) -> int:
        return sum(average.n_accepted for average in self._averaging.latest.averages)

    def _check_average(self) -> None:
        averages, artifact = self._averaging.latest.averages, self._settings.artifact
        averaged = {average.name for average in averages if average.n_accepted}
        if not averaged and self._was_reset:
            log.info("no whole trial came after the operator last reset the average, so there is none")
            return
        if not averages:
            problem = f"no event came, so there is no average. {self._averaging.feed.finder.hint()}"
        elif not averaged:
            problem = "every trial was left out, so there is no average. Check --epoch and --reject"
        elif artifact and artifact.code and ARTIFACT_ONLY not in averaged:
            problem = f"no trial with the code {artifact.code} came, so nothing is cleaned. Check --artifact"
        else:
            return
        if not self._live:
            raise UserError(f"{problem}.")
        log.warning("%s", problem)

    def _discard(self) -> Path | None:
        had_trials = self._n_trials() > 0
        path = self._snapshot(self._snapshots, "discarded") if self._snapshots else None
        if self._live and not self._snapshots and had_trials:
            log.warning("the discarded average is not kept: %s would save it", _HOW_TO_SAVE)
        self._was_reset = True
        self._averaging.then(self._averager.reset)
        return path if had_trials else None

    def _snapshot(self, snapshots: Snapshots, label: str) -> Path:
        """Have every trial up to now saved, once the averaging has got this far."""
        path = snapshots.reserve(label)

        def save() -> None:
            update = self._averager.peek()
            snapshots.save(path, update, partial(self._write, update))

        self._averaging.then(save)
        return path

    def _write(self, update: AverageUpdate, path: Path, overwrite: bool = False) -> None:
        assert update.findings is not None
        findings, info = update.findings, self._rows.info
        averages = [average for average in update.averages if average.n_accepted]
        cautions = [signal_warning(findings.kept, self._settings.method), findings.warning_of_left]
        cautions += [entry.subject for entry in self._history.of(Kind.CAUTION)]
        kept = np.min([findings.kept.median, *(average.kept for average in averages)])
        info = replace(info, history=record_of_one_filter(info.history, kept, findings.left, cautions))
        write_averages(path, averages, info, self._rows.model.picks, update.bads, overwrite)
        self._history.add(Kind.FILE, str(path))

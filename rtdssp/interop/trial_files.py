"""``rtdssp clean`` for averages and epochs, which stay what they are."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from rtdssp.averaging.cost import with_worst
from rtdssp.engine.findings import Findings
from rtdssp.errors import UserError
from rtdssp.files.fif_tags import save_in_parts
from rtdssp.files.paths import staged
from rtdssp.geometry.model import ForwardModel
from rtdssp.interop.calls import not_a_field
from rtdssp.interop.instances import clean_trials
from rtdssp.interop.selection import good_rows, model_of
from rtdssp.methods.options import Options
from rtdssp.recordings.fif_calibration import calibration_kept
from rtdssp.recordings.fif_info import add_history
from rtdssp.recordings.readers.trials import TrialsRecording, is_field
from rtdssp.service.cautions import about_movement, about_references
from rtdssp.service.processors.rows import find_channel
from rtdssp.service.record import record_of_one_filter
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.service.warning_log import warnings_logged
from rtdssp.streams.anonymous import anonymous_measurement

log = logging.getLogger(__name__)

_OPTIONS = {field.name for field in fields(Options)}
_APPLICABLE = _OPTIONS | {"sensors", "forward", "source_space", "bad", "overwrite", "anonymize"}


@contextmanager
def cleaned_trial_file(
    recording: TrialsRecording, output: Path, settings: FilterSettings
) -> Iterator[tuple[ForwardModel, list[tuple[Any, Findings]]]]:
    """Clean each average, or the epochs, as a whole. The file is kept if the block ends without an error.

    Yields the sensors' model, and each of ``recording.instances`` cleaned, with what is known of its filter.
    """
    import mne

    if not output.name.endswith((".fif", ".fif.gz")):
        raise UserError(f"averages and epochs are written as FIF. End {output} in -ave.fif or -epo.fif.")
    if unfit := sorted(settings.model_fields_set - _APPLICABLE):
        flag = unfit[0].replace("_", "-")
        raise UserError(f"--{flag} is for continuous data; averages and epochs are cleaned whole. Drop it.")
    options = Options(**settings.model_dump(include=_OPTIONS))
    info = recording.instances[0].info.copy()
    marked = [info["ch_names"][find_channel(recording.info, name, "bad")] for name in settings.bad]
    info["bads"] = list(dict.fromkeys([*info["bads"], *marked]))
    with warnings_logged():
        model = model_of(info, settings.sensors, settings.forward, settings.source_space)
        picks, leadfield = good_rows(model, info)
        results = [clean_trials(instance, picks, leadfield, options) for instance in recording.instances]
    worst = with_worst(results[0][1], [findings for _, findings in results])
    kept = worst.kept
    log.info("the filter keeps %.0f %% of a typical source's field", 100 * kept.median)
    cautions = [kept.warning]
    if settings.rank != 0:
        cautions += [
            worst.warning_of_left,
            about_references(recording.info) or "",
            about_movement(recording.info) or "",
        ]
    for caution in filter(None, cautions):
        log.warning("%s", caution)
    record = record_of_one_filter(settings.history(), kept.median, worst.left, cautions)
    cleaned = iter(instance for instance, _ in results)
    entries = [next(cleaned) if is_field(entry) else _as_it_is(entry) for entry in recording.entries]
    for entry in entries:
        if settings.anonymize:
            entry.info = anonymous_measurement(entry.info)
            entry.set_meas_date(entry.info["meas_date"])  # the annotations of epochs have it too
        entry.info["bads"] = list(info["bads"])
        add_history(entry.info, record)
    with staged(output, settings.overwrite) as path:
        with mne.use_log_level("error"), calibration_kept([entry.info for entry in entries], path.parent):
            if isinstance(entries[0], mne.Evoked):
                mne.write_evokeds(path, entries)
            else:
                save_in_parts(entries[0], path, fmt="double")
        yield model, results


def _as_it_is(entry: Any) -> Any:
    log.warning("%s", not_a_field(entry))
    return entry.copy()

"""Every method tells how much signal its filter keeps, and warns when that is little."""

import json
import logging
from dataclasses import replace

import mne
import numpy as np
import pytest
from support.commands import invoke
from support.formats import sample_raw
from support.service import lifelike, sample
from support.stimulation import ALONE, TRIGGER, offline, stimulation
from support.streams import wait_for

from rtdssp.geometry.model import build_model
from rtdssp.service.history import History
from rtdssp.service.history_log import HistoryLog
from rtdssp.service.processor import Command, Report
from rtdssp.service.processors.selection import prepare_processor
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.model import Block
from rtdssp.streams.sensors import described_sensors

HARMFUL = {"n-signal": 4, "threshold": 0.5}


def processed(live=False, **settings):
    """Return the processor after the sample recording, and its report after each block."""
    processor = prepare_processor(FilterSettings.parse(settings), [] if live else None)(
        sample().info, History(600.0)
    )
    reports = []
    for block in sample().blocks(30):
        processor.take_in(block)
        processor.process(block, hurry=False)
        processor.catch_up()
        reports.append(processor.report())
    return processor, reports


def kept_by(matrix, leadfield):
    passed, whole = (
        (leadfield * m).sum(axis=0).reshape(-1, 3).sum(axis=1) for m in (matrix @ leadfield, leadfield)
    )
    return np.clip(passed / whole, 0, 1)


@pytest.mark.parametrize("settings", [{}, {"method": "tsss"}, HARMFUL, {"threshold": 0.9}])
def test_kept_is_what_the_filter_does_to_the_lead_field(settings):
    processor, _ = processed(**settings)
    processor.finish()
    report, matrix = processor.report(), processor.filter.engine.matrix
    left_out = np.isin(processor.model.names, list(report.bads))
    matrix[left_out] = np.eye(151)[left_out]
    expected = kept_by(matrix, processor.model.leadfield)
    np.testing.assert_allclose(report.kept_by_point, expected, atol=0.01)
    assert report.kept == pytest.approx(np.median(expected), abs=0.01)
    assert report.patterns.shape == (151, report.rank) and report.rank >= 2
    assert len(report.reasons) == (0 if settings else report.rank)
    assert (report.cosines is not None) == bool(settings)
    assert bool(report.signal_warning) == (report.kept < 0.8)


def test_kept_at_a_forced_rank_is_what_the_signal_keeps():
    scene = lifelike(4800)
    cleaned, report = offline(scene.info, scene.blocks(600), rank=30)
    signal, output = (
        x[:151, 3600:] - x[:151, 3600:].mean(axis=1, keepdims=True) for x in (scene.signal, cleaned)
    )
    assert report.kept == pytest.approx(np.vdot(output, signal) / np.vdot(signal, signal), abs=0.05)


def test_a_sound_filter_never_warns_while_it_starts():
    _, reports = processed()
    assert not any(report.signal_warning for report in reports) and reports[-1].kept > 0.95


def test_the_start_is_in_doubt_for_a_while_and_the_record_says_when():
    processor, reports = processed()
    assert reports[4].in_doubt and not reports[-1].in_doubt
    assert json.loads(processor.record())["doubtful"] == [
        pytest.approx(*processor.filter.engine.doubtful, abs=1e-3)
    ]


def test_doubtful_stretches_keep_their_place_in_the_stream_after_a_skip(monkeypatch):
    processor = prepare_processor(FilterSettings(), [])(sample().info, History(600.0))
    first, skipped, last = sample().block().split([600, 900])
    for block, own in ((first, ((0.0, 0.5),)), (skipped, None), (last, ((0.0, 0.5), (1.25, 2.5)))):
        monkeypatch.setattr(processor.filter, "doubts", lambda own=own: own)
        processor.take_in(block)
        processor.process(block, hurry=False) if own else processor.skip(block)
    assert processor.history.doubtful == ((0, 0.5), (1.75, 2)) and processor.report().in_doubt


def test_a_harmful_setting_warns_until_the_filter_is_reset():
    processor, reports = processed(**HARMFUL)
    assert "SIGNAL IS LOST" in reports[-1].signal_warning and reports[-1].kept < 0.8
    processor.obey(Command("reset"))
    assert (processor.report().signal_warning, processor.report().kept) == ("", 1)
    record = json.loads(processor.record())
    assert record["kept"]["final"] == 1 and record["kept"]["lowest"] < 0.8
    assert sum("SIGNAL IS LOST" in caution for caution in record["cautions"]) == 1


def test_a_warning_that_comes_and_goes_is_logged_ever_less_often(caplog):
    history = HistoryLog(600.0).history
    with caplog.at_level(logging.INFO):
        for _ in range(100):
            history.follow(Report(signal_warning="only 50 % is kept"))
            history.follow(Report())
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"] * 7


def test_a_live_processor_measures_beside_the_samples():
    processor, _ = processed(live=True, **HARMFUL)
    wait_for(lambda: "SIGNAL IS LOST" in processor.report().signal_warning)


def test_references_that_see_the_sources_are_warned_of():
    quiet = replace(sample(), data=np.vstack([sample().signal, np.zeros(1200)]).astype(np.float32))
    references = quiet.info.names[:150:10]
    report = offline(quiet.info, quiet.blocks(100), method="anc", reference=references)[1]
    assert report.kept < 0.8 and "--reference" in report.signal_warning
    assert report.patterns.shape == (151, len(report.reasons)) == (151, report.rank)


def test_ssp_tells_its_cost_before_the_first_sample():
    settings = FilterSettings.parse({"method": "ssp", "artifact": "point:0,0.05,-0.3"})
    processor = prepare_processor(settings)(sample().info, History(600.0))
    report = processor.report()

    processor.process(sample().block(0, 1), hurry=False)
    basis = processor.snapshot()(Block(np.eye(152, dtype=np.float32), np.arange(152.0))).data
    expected = kept_by(basis[:151, :151] - basis[:151, 151:], processor.model.leadfield)
    np.testing.assert_allclose(report.kept_by_point, expected, atol=0.01)
    assert report.kept < 1 and len(report.reasons) == report.rank


def test_a_spinal_average_counts_only_the_time_for_which_its_filter_acts(tmp_path):
    spine = stimulation()
    flags = "--events", TRIGGER, "--save-average", tmp_path / "a-ave.fif"
    log = invoke("clean", spine.save(tmp_path / "in_raw.fif"), tmp_path / "out_raw.fif", *flags).stderr
    average = mne.read_evokeds(tmp_path / "a-ave.fif", 0, verbose="error")
    spine.assert_cleaned(average.data[:120])
    record = json.loads(average.info["description"])
    assert 0.8 < record["kept"]["final"] < 1 and "cautions" not in record and "SIGNAL" not in log


def test_with_events_kept_is_what_the_continuous_output_keeps():
    spine = stimulation()
    probes = build_model(spine.info.names, described_sensors(spine.info)).leadfield
    size = 1e-3 * np.abs(spine.artifact).max() / np.abs(probes).max()
    after = np.repeat(spine.data[:, -1:].astype(float), 1 + probes.shape[1], axis=1)
    after[:120, 1:] += size * probes  # each source in turn, long after the last stimulus
    whole = replace(spine, data=np.hstack([spine.data, after]))
    cleaned, report = offline(replace(spine.info, dtype="float64"), whole.blocks(), True, events=TRIGGER)
    passed = (cleaned[:120, -probes.shape[1] :] - cleaned[:120, [-probes.shape[1] - 1]]) / size
    measured = np.median(kept_by(passed @ np.linalg.pinv(probes), probes))
    assert report.kept == pytest.approx(measured, abs=0.02) and measured < report.averages[0].kept - 0.05


@pytest.mark.usefixtures("unrendered")
def test_csp_raises_no_alarm_for_a_response_that_it_keeps(tmp_path):
    spine = stimulation((1, ALONE) * 12)
    flags = "--events", TRIGGER, "--method", "csp", "--artifact", f"code:{ALONE}", "--rank", 6
    paths = tmp_path / "b_raw.fif", "--save-average", tmp_path / "a-ave.fif", "--report", tmp_path / "r.html"
    log = invoke("clean", spine.save(tmp_path / "a_raw.fif"), *paths, *flags).stderr
    average = mne.read_evokeds(tmp_path / "a-ave.fif", "1", verbose="error")
    spine.assert_cleaned(average.data[:120])
    assert "the continuous output is filtered all the time" in log and "SIGNAL" not in log
    assert "kept" not in json.loads(average.info["description"])
    assert "cannot tell for the average" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.usefixtures("unrendered")
def test_a_file_of_averages_has_it_in_the_record_the_table_and_the_report(tmp_path):
    raw, flags = sample_raw(), ("--n-signal", 4, "--threshold", 0.5, "--report", tmp_path / "all.html")
    mne.EvokedArray(raw.get_data(), raw.info, verbose="error").save(tmp_path / "a-ave.fif")
    invoke("clean", tmp_path / "a-ave.fif", f"{tmp_path}/out/", *flags)
    (path,), (page,), (table,) = (list(tmp_path.glob(f"out/*.{end}")) for end in ("fif", "html", "csv"))
    record = json.loads(mne.io.read_info(path, verbose="error")["description"])
    assert record["kept"]["final"] < 0.8 and "SIGNAL IS LOST" in record["cautions"][0]
    assert str(record["kept"]["final"]) in table.read_text() and "SIGNAL IS LOST" in table.read_text()
    assert "SIGNAL IS LOST" in page.read_text("utf-8")

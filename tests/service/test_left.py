"""Interference that stays is told of everywhere, and a clean result nowhere."""

import csv
import json

import mne
import pytest
from support.commands import invoke
from support.formats import sample_raw
from support.service import lifelike, running
from support.streams import PATIENCE, Sender, new_address, wait_for

import rtdssp
from rtdssp.service.history_log import HistoryLog
from rtdssp.service.processor import Command, Report
from rtdssp.service.warning_log import WarningLog

LEFT, WARNING = "rtdssp/interference-left", "INTERFERENCE MAY BE LEFT"


def lifelike_raw():
    return mne.io.RawArray(lifelike().data, sample_raw().info, verbose="error")


def stretches(raw):
    return [(a["onset"], a["duration"]) for a in raw.annotations if a["description"] == LEFT]


def test_python_warns_and_annotates_and_no_epoch_is_dropped():
    """One component is removed of two."""
    with pytest.warns(UserWarning, match=WARNING):
        cleaned = rtdssp.clean(lifelike_raw(), rank=1)
    assert stretches(cleaned) == [(0, 2)] and not stretches(rtdssp.clean(lifelike_raw()))
    assert len(mne.make_fixed_length_epochs(cleaned, 0.5, preload=True, verbose="error")) == 4
    with pytest.warns(UserWarning, match=WARNING):
        rtdssp.clean(mne.make_fixed_length_epochs(lifelike_raw(), 0.5, verbose="error"), rank=1)


def test_where_nothing_could_be_learned_python_says_so():
    raw = lifelike_raw().set_annotations(mne.Annotations(0, 2, "BAD_all"))
    with pytest.warns(UserWarning, match="NOT CLEANED"):
        assert stretches(rtdssp.clean(raw)) == [(0, 2)]


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("rank", [1, None])
def test_the_log_the_file_the_table_and_the_report_agree(tmp_path, rank):
    lifelike_raw().save(tmp_path / "a_raw.fif", verbose="error")
    flags = "--offline", *["--rank", rank] * bool(rank), "--report", tmp_path / "all.html"
    result, is_left = invoke("clean", tmp_path / "a_raw.fif", f"{tmp_path}/out/", *flags), rank == 1
    (path,), (page,), (table,) = (list(tmp_path.glob(f"out/*.{end}")) for end in ("fif", "html", "csv"))
    raw, html = mne.io.read_raw_fif(path, verbose="error"), page.read_text("utf-8")
    left = json.loads(raw.info["description"])["left"]["highest"]
    assert (left > 1) == is_left
    (row,) = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert float(row["left"]) == pytest.approx(left, abs=0.01) and f"<dd>{left:.1f}</dd>" in html
    for text in (result.output, raw.info["description"], row["warnings"], html):
        assert (WARNING in text) == is_left
    assert (
        bool(stretches(raw)) == ("may be left throughout" in html) == ("fit to read" not in html) == is_left
    )


def test_a_live_service_marks_the_stretch_and_a_bypass_is_not_warned_of_twice(tmp_path):
    source, scene = new_address("zmq"), lifelike(2400)
    with running(source, tmp_path / "a_raw.fif", rank=1) as service, Sender(source, scene.info) as sender:
        sender.send(*scene.blocks(100, 0, 1200))
        wait_for(lambda: service.status().counts.samples_out == 1200 and service.status().filter.left_warning)
        assert str(service.status()).startswith("INTERFERENCE LEFT, ")
        sender.send(*scene.blocks(100, 1200, 1800))
        wait_for(lambda: service.status().counts.samples_out == 1800)
        service.command(Command("bypass-on")).result(PATIENCE)
        assert "INTERFERENCE" not in str(service.status())
        sender.send(scene.block(1800))
        wait_for(lambda: service.status().counts.samples_out == 2400)
    ((onset, duration),) = stretches(mne.io.read_raw_fif(tmp_path / "a_raw.fif", verbose="error"))
    assert onset <= 2 and onset + duration == pytest.approx(3, abs=1e-3)


def test_the_log_of_a_file_ends_with_the_warning_at_its_worst():
    history = HistoryLog(600.0, live=False).history
    with WarningLog() as warnings:
        for left in (2.0, 9.0, 3.0):
            history.follow(Report(left=left, left_warning=f"{left} times is left"))
        history.finish()
    assert [(entry.text, entry.count) for entry in warnings.entries()] == [("9.0 times is left", 1)]

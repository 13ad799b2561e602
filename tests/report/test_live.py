"""The report of a live measurement, from a real service on real sockets."""

import re
import threading
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from support.service import running, sample
from support.stimulation import TRIGGER, stimulation
from support.streams import PATIENCE, Sender, new_address, wait_for

from rtdssp.report import live
from rtdssp.report.live import LiveReport
from rtdssp.report.summary import Summary
from rtdssp.service.budget import Budget, Pace
from rtdssp.service.processor import Command
from rtdssp.service.warning_log import WarningLog

NOTE = "<script>alert(1)</script>"


@contextmanager
def reported(path, **settings):
    source = new_address("zmq")
    with (
        WarningLog() as warnings,
        LiveReport(path, False, warnings) as report,
        running(source, new_address("zmq"), **settings) as service,
    ):
        report.watch(service)
        yield service, source


def play(service, source, info, blocks):
    total = service.status().counts.samples_out + sum(map(len, blocks))
    with Sender(source, info) as sender:
        sender.send(*blocks)
        wait_for(lambda: service.status().counts.samples_out == total)


def test_each_stream_gets_a_report_with_its_notes_and_no_file_is_replaced(tmp_path, read_page):
    with reported(tmp_path / "r.html") as (service, source):
        play(service, source, replace(sample().info, name="<b>MEG"), [sample().block(epoch=1.8e9)])
        service.command(Command("note", text=NOTE)).result(PATIENCE)
        (tmp_path / "2-r.html").write_text("keep")
        play(service, source, replace(sample().info, sfreq=1200.0), [sample().block(0, 10)])
    first, second = read_page(tmp_path / "r.html"), read_page(tmp_path / "3-r.html")
    assert "<b>MEG 2.0 s at 600 Hz" in first.text and re.search(
        f"2.0 s .{{8,15}} Note: {re.escape(NOTE)}", first.text
    )
    ratios = sample().data[:151].std(axis=1) / np.hypot(sample().signal.std(axis=1), 20e-15)
    assert abs(float(first.tiles["Suppression"].split()[0]) - 20 * np.log10(np.median(ratios))) < 1.5
    assert "source is gone" in first.text and "CHANGED" not in first.text and "Unix time" in first.text
    assert "Unix time" not in second.text
    assert "The stream has CHANGED" in second.text and "before the filter had settled" in second.text
    assert (tmp_path / "2-r.html").read_text() == "keep" and not service.failed_to_save


@pytest.mark.usefixtures("unrendered")
def test_the_last_trial_is_in_the_average(tmp_path, read_page):
    with reported(tmp_path / "r.html", events=TRIGGER) as (service, source):
        play(service, source, stimulation().info, stimulation().blocks(100))
    page = read_page(tmp_path / "r.html")
    assert page.tiles["Trials"] == "12 0 rejected" and "The current at the peak" in page.figures


@pytest.mark.usefixtures("unrendered")
def test_a_report_that_falls_behind_holds_up_no_sample_and_loses_no_note_or_time(
    tmp_path, read_page, monkeypatch
):
    release, add = threading.Event(), Summary.add
    monkeypatch.setattr(Summary, "add", lambda *arguments: release.wait(PATIENCE) and add(*arguments))
    monkeypatch.setattr(live, "_MAX_BYTES", 100_000)
    scene, name = sample(n_times=3000), sample().info.names[4]
    with reported(tmp_path / "r.html") as (service, source), Sender(source, scene.info) as sender:

        def step(start, stop, *commands):
            total = service.status().counts.samples_out + stop - start
            sender.send(*scene.blocks(20, start, stop))
            wait_for(lambda: service.status().counts.samples_out == total)
            for command in commands:
                service.command(command).result(PATIENCE)

        step(0, 900, Command("bypass-on"))
        step(900, 1200, Command("bypass-off"))
        step(1800, 2400, Command("note", text="aura"), Command("mark-bad", name))
        release.set()
        step(2400, 3000)
    text = re.sub(r" \d\d:\d\d:\d\d", "", read_page(tmp_path / "r.html").text)
    assert "4.0 s at 600 Hz" in text and "too busy" in text and "bypassed for 500 ms" in text
    assert "1.5 s 1.5 s The operator switched Bypass on" in text and "3.0 s 4.0 s Note: aura" in text
    assert "2.0 s 2.0 s A gap of 1.0 s" in text and "left out of the filter from 3.0 s to the end" in text


@pytest.mark.slow
@pytest.mark.usefixtures("unrendered")
def test_skipped_samples_are_told_of_in_the_report_and_seldom_in_the_log(
    tmp_path, read_page, monkeypatch, caplog
):
    paces = cycle([Pace.SKIP, Pace.NORMAL])
    monkeypatch.setattr(Budget, "pace", lambda *arguments: next(paces))
    monkeypatch.setattr("rtdssp.service.outputs._WARNING_INTERVAL", 3600)
    with reported(tmp_path / "r.html") as (service, source), Sender(source, sample().info) as sender:
        sender.send(*sample().blocks(60))
        wait_for(lambda: service.status().counts.samples_out == 600)
    assert "skipped 1.0 s" in read_page(tmp_path / "r.html").text
    assert caplog.text.count("over the latency budget") == 1


@pytest.mark.usefixtures("unrendered")
def test_a_report_that_cannot_be_saved_fails_the_run(tmp_path, caplog):
    (tmp_path / "gone").mkdir()
    with reported(tmp_path / "gone" / "r.html") as (service, source):
        play(service, source, sample().info, [sample().block(0, 10)])
        (tmp_path / "gone").rmdir()
    assert service.failed_to_save and "the report is NOT SAVED" in caplog.text


def test_without_samples_there_is_no_report(tmp_path, caplog):
    with reported(tmp_path / "r.html"):
        pass
    assert "there is no report" in caplog.text and not list(tmp_path.iterdir())

"""What the monitor and the report learn from the log."""

import logging

from rtdssp.service import warning_log
from rtdssp.service.history_log import HistoryLog
from rtdssp.service.processor import Report
from rtdssp.service.warning_log import WarningLog

log = logging.getLogger("rtdssp.somewhere")


def test_repeats_with_other_figures_are_one_warning_and_other_names_are_not():
    with WarningLog() as warnings:
        log.info("no news")
        log.warning("a gap: 12 samples (0.5 s)")
        for name in ('"MEG 0113"', '"MEG 0112"', "2-a.xdf", "3-a.xdf"):
            log.error("%s fails", name)
        log.warning("a gap: 7 samples (0.25 s) (and 3 more like it)")
    log.warning("too late")
    *others, gap = warnings.entries()
    assert [(entry.count, entry.is_error) for entry in others] == [(1, True)] * 4
    assert (gap.count, gap.is_error) == (2, False) and "7 samples" in gap.text and gap.first < gap.last


def test_an_acknowledged_warning_is_open_again_when_it_recurs_even_unseen():
    with WarningLog() as warnings:
        log.warning("a gap")
        warnings.acknowledge(1, 1)
        assert not warnings.entries()[0].is_open
        log.warning("a gap")
        warnings.acknowledge(1, 1)
        assert warnings.entries()[0].is_open


def test_a_flood_pushes_out_closed_warnings_first(monkeypatch):
    monkeypatch.setattr(warning_log, "_MOST", 3)
    with WarningLog() as warnings:
        log.warning("important")
        for name in "abcde":
            log.warning(name, extra={"topic": name})
            log.info("over", extra={"resolves": name})
    assert [entry.text for entry in warnings.entries()] == ["important", "d", "e"]


def test_lost_signal_is_warned_of_once_until_it_clears(caplog):
    history = HistoryLog(600.0).history
    with WarningLog() as warnings:
        for percent in (41, 38, 40):
            history.follow(Report(signal_warning=f"only {percent} % is kept", bads={"A": "flat"}))
        assert [(entry.count, entry.is_open) for entry in warnings.entries()] == [(1, True), (1, True)]
        history.follow(Report(kept=0.97))
        history.follow(Report(kept=0.98))
        assert [entry.resolved for entry in warnings.entries()] == [True, True]
        assert caplog.text.count("has cleared: 97 %") == caplog.text.count("has cleared") == 1
        history.follow(Report(signal_warning="only 12 % is kept"))
    assert (warnings.entries()[-1].count, warnings.entries()[-1].is_open) == (2, True)

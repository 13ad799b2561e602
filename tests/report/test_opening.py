"""The first sentences of a report."""

import mne
import pytest
from support.cases import slow
from support.commands import invoke
from support.formats import sample_raw
from support.service import lifelike

from rtdssp.service.processors.streaming import StreamingFilter

SCENE = lifelike(4800)


@pytest.fixture
def cleaned(tmp_path, read_page, unrendered):
    def clean(data, *flags):
        mne.io.RawArray(data, sample_raw().info, verbose="error").save(
            tmp_path / "a_raw.fif", verbose="error"
        )
        paths = tmp_path / "a_raw.fif", tmp_path / "b_raw.fif", "--report", tmp_path / "r.html"
        return invoke("clean", *paths, *flags).stderr, read_page(tmp_path / "r.html")

    return clean


def without_interference(columns):
    data = SCENE.data.astype(float)
    data[:151, columns] -= SCENE.interference[:, columns]
    return data


def test_it_says_when_interference_was_removed_and_that_the_result_can_be_read(cleaned):
    log, page = cleaned(without_interference(slice(1800)), "--offline")
    assert page.opening.startswith("Interference was removed from 3.0 s to 8.0 s, chiefly at the")
    assert page.opening.count(". ") == 2 and "A typical brain signal keeps " in page.opening
    assert page.opening.endswith("The result is fit to read.") and "No warnings" in page.text
    assert log.index("writing the report") < log.index("r.html")
    assert not any(word in page.text for word in ("median point", "device's frame", "rtdssp/"))


def test_it_says_when_there_was_little_to_remove(cleaned):
    _, page = cleaned(without_interference(slice(None)), "--offline")
    assert page.opening.startswith("There was little to remove") and page.opening.endswith("fit to read.")


def test_lost_signal_makes_the_result_unfit(cleaned):
    _, page = cleaned(SCENE.data, "--n-signal", 4, "--threshold", 0.5)
    assert "Do not read the result without the raw data" in page.opening and "fit to read" not in page.opening


@pytest.mark.parametrize(("later", "limit"), [(((4.0, 7.5),), 3.2), *slow(((), 10.0), (((4.0, 7.5),), 10.0))])
def test_the_log_and_the_report_agree_on_doubts_and_brief_ones_are_learning(
    cleaned, monkeypatch, later, limit
):
    monkeypatch.setattr(StreamingFilter, "doubts", lambda self: ((0.0, 3.0), *later))
    monkeypatch.setattr(StreamingFilter, "learning_time", limit)
    (log, page), warns = cleaned(SCENE.data), limit < 3.5
    assert ("may be partly lost at 4.00 to 7.50 s" in log) == ("warning" in log) == warns
    assert ("No warnings" in page.text) == ("fit to read, but" in page.opening) == (not warns)
    assert ("may have gone with the interference from 4.0 s to 7.5 s" in page.opening) == warns
    for text in (log, page.opening):
        assert ("was learning new interference" in text) == (bool(later) and not warns)

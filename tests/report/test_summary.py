"""The numbers of a report, from blocks and states that are made by hand."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.service import sample

from rtdssp.geometry.model import build_model
from rtdssp.report import findings
from rtdssp.report.removed import Removed
from rtdssp.report.summary import Summary
from rtdssp.service.history import History
from rtdssp.service.processor import Report
from rtdssp.streams.model import Marker
from rtdssp.streams.sensors import described_sensors


@cache
def model():
    return build_model(sample().info.names, described_sensors(sample().info))


def halved(block):
    return replace(block, data=block.data / 2)


def tiles(summary):
    return {tile.label: tile for tile in findings.headlines(summary)}


def test_neither_the_start_up_nor_a_bypass_counts(feed):
    summary, block = Summary(sample().info, model(), History(600.0)), sample().block(0, 600)
    for cleaned, state in ((block, Report()), (halved(block), Report()), (block, Report(bypassed=True))):
        feed(summary, block, cleaned, state)
    assert findings.suppression_db(summary) == pytest.approx(6.02, abs=0.01)
    assert "bypassed for 1.0 s" in findings.cautions(summary, [])[0]


def test_learning_after_a_reset_does_not_count(feed):
    summary, block = Summary(sample().info, model(), History(600.0)), sample().block(0, 600)
    summary.history.starts.append(1200)
    for cleaned in (block, halved(block), block, halved(block)):
        feed(summary, block, cleaned, Report())
    assert findings.suppression_db(summary) == pytest.approx(6.02, abs=0.01)


def test_kept_is_the_mean_over_time_and_its_warning_is_given_once(feed):
    summary, block = Summary(sample().info, model(), History(600.0), start_up=0), sample().block(0, 300)
    by_point = np.linspace(0.2, 1, len(model().points))
    feed(summary, block, block, Report())
    feed(
        summary, block, block, Report(1, kept=0.6, kept_by_point=by_point, signal_warning="only 60 % is kept")
    )
    np.testing.assert_allclose(summary.kept()[1], (1 + by_point) / 2)
    assert tiles(summary)["Signal kept"][1:] == ("80\xa0%", "60\xa0% at the worst place", True)
    assert findings.cautions(summary, []) == ["only 60 % is kept"]
    assert not findings.cautions(summary, ["only 65 % is kept"])


def test_a_filter_that_does_not_tell_what_it_keeps_is_not_said_to_keep_all(feed):
    summary, block = Summary(sample().info, model(), History(600.0), start_up=0), sample().block(0, 300)
    feed(summary, block, block, Report(0))
    feed(summary, block, halved(block), Report(2))
    assert tiles(summary)["Signal kept"].value == "not measured"


def test_each_component_has_the_figure_of_its_own_reason():
    removed, waves = Removed(2), np.array([[9.0, -9, 9, -9], [1, 1, -1, -1]])
    removed.add(0, waves)
    for figures in ((80, 2.5), (100, 3.5)):
        removed.attribute(waves, np.eye(2), [f"leaks {figure:.1f} times as much" for figure in figures])
    reasons = [component.reasons for component in removed.components(np.ones(2, bool), 2, 0.0)]
    assert reasons == [("leaks 90.0 times as much",), ("leaks 3.0 times as much",)]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_measurement(feed):
    summary, block = Summary(sample().info, model(), History(600.0)), sample().block()
    sizes = []
    tracemalloc.start()
    for n_blocks in (10, 60):
        for k in range(n_blocks):
            markers = tuple(Marker(100.0, f"{n_blocks} {k} {n}") for n in range(50))
            state = Report(1, patterns=block.data[:151, k : k + 1], reasons=(f"reason {k}",))
            feed(summary, replace(block, markers=markers), halved(block), state)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] < sizes[0] + 50_000
    feed(summary, *[replace(block, markers=(Marker(100.0, "rtdssp/note late"),))] * 2, Report())
    assert summary.history.markers["rtdssp/note late"].first == 140 * 600

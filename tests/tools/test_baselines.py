"""A benchmark is only as fair as its yardsticks."""

import itertools
from importlib import import_module
from pathlib import Path

import pytest

from rtdssp import dssp
from rtdssp.simulate.arrays import kit_like
from rtdssp.simulate.meg import meg_scene


@pytest.fixture(autouse=True)
def tools_on_path(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")


def test_neither_doing_nothing_nor_erasing_everything_scores_well():
    scene = meg_scene("dental", kit_like(), sfreq=100.0, seconds=10.0, ratio=3.0)
    scorer = import_module("scenes.rows").Scorer(scene)
    assert scorer.ratio_and_gain(scene.data)[0] > 6
    ratio, gain = scorer.ratio_and_gain(0 * scene.data)
    assert ratio > 6 and gain == pytest.approx(0, abs=0.02)
    assert scorer.ratio_and_gain(scene.truth) == (pytest.approx(0.05 / scorer.best), 1)


@pytest.mark.filterwarnings("ignore:SIGNAL IS LOST")  # by the poorer settings
def test_the_quick_search_finds_the_setting_that_dssp_does_best_with():
    spinal = import_module("scenes.spinal")
    array = spinal.spinal_array("msg120", None)
    scene = array.average("eddy", 2000, 0)
    grid = itertools.product(spinal.N_SIGNAL["msg120"], [20], [20], spinal.THRESHOLDS)
    least = min(spinal.error(dssp(scene.data, array.leadfield, *s).cleaned, scene) for s in grid)
    assert spinal.least_error(array, scene) == pytest.approx(least)
    assert spinal.gain(scene.data, scene) == pytest.approx(1)
    assert spinal.gain(scene.data - 0.5 * scene.signal, scene) == pytest.approx(0.5)

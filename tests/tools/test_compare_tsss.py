import runpy
from pathlib import Path

from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.simulate.meg import meg_scene


def test_once_settled_streaming_tsss_is_about_as_good_as_maxwell_filter():
    compare = runpy.run_path(str(Path(__file__).parents[2] / "tools/compare_tsss.py"))["compare"]
    scores = compare(meg_scene("vns", builtin_sensors("neuromag306"), sfreq=150.0, seconds=16.0))
    before, ours, theirs = scores.values()
    assert max(ours.whole, theirs.whole) < 0.1 * before.whole
    assert ours.second_half < 1.5 * theirs.second_half
    assert 0.8 < ours.kept < 1.1

"""Real recordings and a real skull on which a filter has erased a brain, from the table of scenes."""

from importlib import import_module
from pathlib import Path

import mne
import pytest
from support.meg import assert_cleaned


@pytest.fixture
def heads(recordings, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    with mne.use_log_level("error"):
        yield import_module("scenes.real")


@pytest.mark.parametrize("entry", ["Evoked", "--events"])
def test_real_averages_with_applied_projectors_keep_their_responses(heads, recordings, entry):
    gains = heads.average_gains(recordings, "projectors", entry)
    assert len(gains) == 4 and min(gains) > 0.8 and max(gains) < 1.2, gains


@pytest.mark.parametrize("seed", range(9))
def test_brief_interference_in_a_real_gradiometer_recording_costs_no_source(heads, recordings, seed):
    region = ("frontal", "temporal", "parietal")[seed % 3]
    case = heads.Case("KIT, raw format", "as recorded", "recording", 2, "brief", "rhythm", region, seed)
    gain, left, is_told, _ = heads.planted_scores(recordings, case, "dssp")
    assert (0.85 if is_told else 0.9) < gain < 1.1 and left < 0.3, (gain, left)


@pytest.mark.parametrize("timing", ["none", "steady"])
def test_a_seizure_at_a_real_frontal_pole_is_kept_live(heads, recordings, timing):
    case = heads.Case("Neuromag", "as recorded", "covariance", 10, timing, "seizure", "frontal", 0)
    gain, left, *_ = heads.planted_scores(recordings, case, "live")
    assert 0.9 < gain < 1.1 and (timing == "none" or left < 0.05), (gain, left)


@pytest.mark.parametrize("entry", ["live", "offline"])
def test_a_seizure_is_kept_whose_rhythm_a_distant_machine_predicts(heads, recordings, entry):
    case = heads.Case("OPM", "as recorded", "cortex", 10, "steady", "seizure", "parietal", 1077)
    gain, left, *_ = heads.planted_scores(recordings, case, entry)
    assert 0.9 < gain < 1.1 and left < 0.05, (gain, left)


@pytest.mark.parametrize("entry", ["live", "offline"])
def test_a_brain_in_a_real_ctf_array_at_grade_3_is_left_alone(heads, recordings, entry):
    scene = heads.planted(
        recordings, heads.Case("CTF", "grade 3", "cortex", 6, "none", "rhythm", "parietal", 0)
    )
    data = scene.background + scene.signal
    assert 0.97 < heads.share(scene.info, heads.entries.ENTRIES[entry](scene.info, data), data) < 1.03


def test_a_low_seizure_is_kept_when_the_head_has_no_position(heads, recordings):
    (gain,) = heads.seizure_gains(recordings, "no head position", "steady", range(28, 29), 7)
    assert 0.9 < gain < 1.1


def test_a_refresh_under_way_when_a_stimulator_starts_leaves_no_false_spike(heads, recordings):
    together = import_module("scenes.together")
    info, scene, _ = together.build(recordings, together.cases(7)[0])
    assert_cleaned(heads.entries.live(info, scene.data), scene, error=1.0)

import numpy as np
import pytest
from numpy.linalg import norm

import rtdssp
from rtdssp.errors import UserError
from rtdssp.simulate.msg import SOURCE_PLANE, TIMES, artifact_average, msg_average, msg_scene
from rtdssp.simulate.scenes import make_scene
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS


@pytest.mark.parametrize("artifact", ARTIFACTS)
def test_artifact_is_twelve_times_the_response_and_lasts_ten_milliseconds(artifact):
    scene = msg_average(2000, artifact)
    assert norm(scene.interference) / norm(scene.signal) == pytest.approx(12, rel=0.02)
    assert not scene.interference[:, TIMES < 0].any()
    assert norm(scene.interference[:, TIMES > 0.01]) < 0.02 * norm(scene.interference)
    volley = (TIMES > 0.004) & (TIMES < 0.007)
    assert norm(scene.interference[:, volley]) > 0.3 * norm(scene.signal[:, volley])


def test_response_peaks_as_the_volley_passes_under_the_array():
    assert TIMES[norm(msg_average().signal, axis=0).argmax()] == pytest.approx(0.00525, abs=0.0005)


def test_one_trial_is_mostly_noise():
    scene = msg_average(1)
    assert norm(scene.noise) > 3 * norm(scene.interference)


def test_papers_setting_needs_two_thousand_trials():
    leadfield = rtdssp.make_leadfield("msg120", SOURCE_PLANE)

    def error(n_trials, seed):
        scene = msg_average(n_trials, seed=seed)
        return norm(rtdssp.dssp(scene.data, leadfield, 20, 20, 20, 0.99).cleaned - scene.truth) / norm(
            scene.signal
        )

    assert np.median([error(200, seed) for seed in range(3)]) > 6
    assert np.median([error(2000, seed) for seed in range(3)]) < 0.6


def test_direct_average_is_what_the_trials_average_to():
    scene = msg_scene(seconds=1.0, noise_density=4e-15, seed=3)
    starts = np.flatnonzero(np.diff(scene.trigger) > 0) + 1 - (TIMES < 0).sum()
    columns = starts[:, None] + np.arange(len(TIMES))
    direct = msg_average(len(starts), noise_density=4e-15, seed=3)
    assert norm(scene.signal[:, columns].mean(axis=1) - direct.signal) < 1e-5 * norm(direct.signal)
    assert norm(scene.noise[:, columns].mean(axis=1)) / norm(direct.noise) == pytest.approx(1, rel=0.03)
    trials = scene.interference[:, columns].astype(float)
    sizes = np.einsum("cet,ct->e", trials, direct.interference) / norm(direct.interference) ** 2
    assert sizes.mean() == pytest.approx(1, abs=0.15)
    assert sizes.std() == pytest.approx(0.2, abs=0.08)


def test_artifact_only_run_has_no_response_and_the_extra_component_asked_for():
    plain, extra = artifact_average(), artifact_average(extra=4.0)
    assert not plain.signal.any()
    assert norm(extra.data - plain.data) / norm(msg_average().signal) == pytest.approx(4)


def test_named_scene_is_float32_with_a_trigger():
    scene = make_scene("msg-stim", 0.2)
    assert np.vstack([scene.data, scene.trigger]).dtype == np.float32
    assert (np.diff(scene.trigger) > 0).sum() == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: msg_average(0), "n_trials"),
        (lambda: msg_average(10, "knee"), "elbow"),
        (lambda: msg_scene(seconds=600), "memory"),
        (lambda: msg_scene(rate=100), "rate"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(UserError, match=message):
        call()

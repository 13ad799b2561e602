import numpy as np
import pytest
from numpy.linalg import norm

from rtdssp import csp, ssp
from rtdssp.errors import UserError
from rtdssp.simulate.msg import artifact_average, msg_average
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("artifact", ARTIFACTS)
def test_beats_ssp_when_the_artifact_run_holds_an_extra_component(artifact, seed):
    scene = msg_average(2000, artifact, seed=seed)
    run = artifact_average(2000, artifact, extra=4.0, seed=seed).data
    error = csp(scene.data, run).cleaned - scene.truth
    assert norm(error) < 0.5 * norm(scene.signal)  # from 12
    assert abs(np.vdot(error, scene.signal)) < 0.15 * norm(scene.signal) ** 2
    assert norm(error) < 0.6 * norm(ssp(scene.data, run).cleaned - scene.truth)


def test_removes_exactly_the_shared_time_courses():
    rng = np.random.default_rng(0)
    shared, own, extra = np.split(np.linalg.qr(rng.standard_normal((300, 5)))[0].T, [2, 4])
    signal = rng.standard_normal((20, 2)) @ own
    data = signal + 50 * rng.standard_normal((20, 2)) @ shared
    result = csp(data, rng.standard_normal((20, 3)) @ np.vstack([shared, extra]))
    assert result.rank == 2
    np.testing.assert_allclose(result.cosines, [1, 1, 0], atol=1e-9)
    np.testing.assert_allclose(result.cleaned, signal, atol=1e-9)
    np.testing.assert_allclose(result.matrix @ data, signal, atol=1e-9)


def test_power_correction_silences_a_channel_that_misbehaves_only_in_the_artifact_run():
    scene, run = msg_average(), artifact_average().data
    run[7] = 1e3 * np.abs(run).max() * np.random.default_rng(0).standard_normal(run.shape[1])
    assert norm(csp(scene.data, run, rank=4).cleaned - scene.truth) < 0.4 * norm(scene.signal)


def test_leaves_data_without_the_artifact_alone():
    truth = msg_average().truth
    np.testing.assert_array_equal(csp(truth, artifact_average().data).cleaned, truth)


def test_femtotesla_and_tesla_agree():
    data, run = msg_average().data, artifact_average().data
    np.testing.assert_allclose(csp(1e15 * data, run).cleaned, 1e15 * csp(data, run).cleaned, atol=1e-6)


@pytest.mark.parametrize(
    ("artifact", "rank", "message"),
    [
        (np.ones((5, 50)), None, "channels"),
        (np.ones((6, 40)), None, "same window"),
        (np.zeros((6, 50)), None, "zeros"),
        (np.ones((6, 50)), 2, "at most 1"),
        (np.ones((6, 50)), -1, "rank"),
    ],
)
def test_bad_input_is_named(artifact, rank, message):
    with pytest.raises(UserError, match=message):
        csp(np.random.default_rng(0).standard_normal((6, 50)), artifact, rank)

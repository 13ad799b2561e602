import warnings

import numpy as np
import pytest
from support.cases import slow
from support.meg import assert_cleaned, leadfield, scene

from rtdssp import dssp, make_leadfield
from rtdssp.errors import UserError
from rtdssp.simulate.msg import SOURCE_PLANE, msg_average
from rtdssp.simulate.scores import best_linear, error_and_gain
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS


def equation_40(data, leadfield, n_signal, n_in, n_out, threshold):
    inside = np.linalg.svd(leadfield, full_matrices=False)[0][:, :n_signal]
    b_in = inside @ inside.T @ data
    u = np.linalg.svd(b_in, full_matrices=False)[2][:n_in].T
    v = np.linalg.svd(data - b_in, full_matrices=False)[2][:n_out].T
    y, cosines, _ = np.linalg.svd(u.T @ v)
    g = u @ y[:, : (cosines >= threshold).sum()]
    return data - data @ g @ g.T, cosines, g.shape[1]


@pytest.mark.filterwarnings("ignore:SIGNAL IS LOST")  # by the paper's setting
@pytest.mark.parametrize("options", [(45, 20, 20, 0.99), (60, 30, 10, 0.9), (30, 12, 25, 0.8)])
def test_the_papers_options_give_equation_40(options):
    data = scene().data + 1e-12  # an offset, which must not be taken out first
    expected, cosines, rank = equation_40(data, leadfield(), *options)
    result = dssp(data, leadfield(), *options)
    assert result.rank == rank > 0
    np.testing.assert_allclose(result.cosines, cosines, atol=1e-6)
    for cleaned in (result.cleaned, result.matrix @ data):
        assert np.linalg.norm(cleaned - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "options", [{}, {"threshold": 0.9}, {"rank": 4}, *slow({"n_signal": 60}, {"n_in": 30})]
)
def test_whatever_is_left_out_is_chosen_from_the_data(options):
    distant = scene("distant", "ctf275")
    result = dssp(distant.data, leadfield("ctf275"), **options)
    assert result.rank == 4
    assert_cleaned(result.cleaned, distant)


@pytest.mark.parametrize("ratio", [3, *slow(10, 100)])
def test_steady_brain_activity_is_not_taken_for_part_of_a_burst(ratio):
    pulses = scene("pulse_train", "ctf275", ratio=ratio, imperfect=True)
    assert_cleaned(dssp(pulses.data, leadfield("ctf275")).cleaned, pulses, error=0.6, gain=0.97)


@pytest.mark.parametrize("ratio", [10, 300])
def test_distant_sources_on_a_sparse_array_go_and_kept_tells_the_cost(ratio):
    distant = scene("distant", "kit", ratio=ratio)
    with pytest.warns(UserWarning, match="margin"):
        result = dssp(distant.data, leadfield("kit"))
    assert_cleaned(
        result.cleaned, distant, error=1.7 * error_and_gain(best_linear(distant), distant)[0], gain=0.8
    )
    assert result.kept < 0.95


def test_sensor_offsets_stay_and_the_interference_mean_goes():
    pulses = scene("pulse_train")
    offsets = 1e-10 * np.random.default_rng(0).standard_normal((151, 1))
    assert_cleaned(dssp(pulses.data + offsets, leadfield()).cleaned, pulses)
    cleaned = dssp(pulses.data, leadfield()).cleaned
    assert np.linalg.norm(cleaned - pulses.truth) < 0.2 * np.linalg.norm(pulses.truth)


@pytest.mark.parametrize("noise", [0.0, 0.1, *slow(1e-6, 1e-3)])
@pytest.mark.parametrize("n_sources", [1, 3, 10])
def test_sources_are_kept_however_far_they_stand_above_the_noise(n_sources, noise):
    rng = np.random.default_rng(n_sources)
    data = rng.choice(leadfield().T, n_sources).T @ rng.standard_normal((n_sources, 1000))
    data += noise * data.std() * rng.standard_normal(data.shape)
    assert np.linalg.norm(dssp(data, leadfield()).cleaned - data) < 0.02 * np.linalg.norm(data)


@pytest.mark.parametrize(("n_trials", "seed"), [(2000, 1), *slow((200, 1), (20_000, 1), (20_000, 7))])
def test_spinal_averages_are_cleaned_as_well_as_by_the_best_setting(n_trials, seed):
    fields, ratios = make_leadfield("msg120", SOURCE_PLANE), []
    grid = [(zeta, 20, 20, threshold) for zeta in (12, 20, 32, 46) for threshold in (0.8, 0.95)]
    for average in (msg_average(n_trials, artifact, seed=seed) for artifact in ARTIFACTS):
        with warnings.catch_warnings(action="ignore"):  # the poorer settings lose signal, and say so
            best = min(np.linalg.norm(dssp(average.data, fields, *o).cleaned - average.truth) for o in grid)
        cleaned = dssp(average.data, fields).cleaned  # at 200 trials the response is under the noise
        ratios.append(np.linalg.norm(cleaned - average.truth) / best)
        assert np.vdot(cleaned - average.noise, average.signal) > (0.85 if n_trials > 200 else 0.7) * np.vdot(
            average.signal, average.signal
        )
    assert np.prod(ratios) ** (1 / len(ratios)) < 1.3


@pytest.mark.parametrize("data", [np.zeros((151, 50)), np.ones((151, 1)), np.eye(151)[:, :2]])
def test_degenerate_data_gives_a_finite_result(data):
    assert np.isfinite(dssp(data, leadfield()).cleaned).all()


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.ones((100, 151)), {}, "100 channels but the leadfield has 151"),
        (np.full((151, 9), np.nan), {}, "NaN"),
        (np.ones(151), {}, "shape"),
        (np.ones((151, 9)), {"n_signal": 151}, "n_signal must be"),
        (np.ones((151, 9)), {"n_in": 2.5}, "whole number"),
        (np.ones((151, 9)), {"threshold": 99}, "cosine"),
        (np.ones((151, 9)), {"n_out": 3, "rank": 4}, "cannot exceed"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, options, cause):
    with pytest.raises(UserError, match=cause):
        dssp(data, leadfield(), **options)

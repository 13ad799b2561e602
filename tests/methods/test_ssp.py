import numpy as np
import pytest
from numpy.linalg import norm
from scipy.signal import lfilter

from rtdssp import ssp
from rtdssp.errors import UserError
from rtdssp.simulate.focal import INTERFERER_A, box_leadfield, three_source_scene


@pytest.mark.parametrize("memory", [0.0, 0.8])
@pytest.mark.parametrize("n_sources", [0, 1, 4])
def test_empty_room_gives_the_rank_whatever_its_offsets_and_bandwidth(n_sources, memory):
    rng = np.random.default_rng(n_sources)
    patterns = rng.standard_normal((60, n_sources))
    noise = lfilter([1], [1, -memory], rng.standard_normal((60, 2000)))
    room = 100 * patterns @ rng.standard_normal((n_sources, 2000)) + noise + 1e4 * rng.random((60, 1))
    signal = rng.standard_normal((60, 300))
    data = signal + 100 * patterns @ rng.standard_normal((n_sources, 300))
    result = ssp(data, room)
    assert result.rank == n_sources
    assert norm(result.cleaned - signal) < 0.3 * norm(signal)
    np.testing.assert_allclose(result.matrix @ data, result.cleaned, atol=1e-9)


def test_known_position_works_only_when_it_is_exact():
    scene = three_source_scene()
    exact = ssp(scene.data, box_leadfield(INTERFERER_A))
    assert exact.rank == 2  # the radial orientation is silent
    assert norm(exact.matrix @ scene.interference) < 1e-6 * norm(scene.signal)
    # Two patterns from below the head have much in common with these sources, and that part goes too.
    assert np.vdot(exact.cleaned, scene.signal) > 0.5 * norm(scene.signal) ** 2
    missed = ssp(scene.data, box_leadfield(np.add(INTERFERER_A, (0.003, 0, 0))))
    assert norm(missed.matrix @ scene.interference) > 0.5 * norm(scene.signal)


def test_given_rank_takes_the_strongest_patterns():
    np.testing.assert_allclose(ssp(np.ones((3, 2)), np.diag([1.0, 3, 2]), 2).cleaned[:, 0], [1, 0, 0])


@pytest.mark.parametrize(
    ("artifact", "rank", "message"),
    [
        (np.ones((3, 20)), None, "4 channels"),
        (np.ones((4, 2)), 2, "only 1"),
        (np.eye(4), None, "nothing would be left"),
        (np.full((4, 20), np.nan), None, "NaN"),
    ],
)
def test_bad_input_is_named(artifact, rank, message):
    with pytest.raises(UserError, match=message):
        ssp(np.ones((4, 20)), artifact, rank)

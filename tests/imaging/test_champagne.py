import numpy as np
import pytest
from numpy.linalg import norm

from rtdssp import champagne, dssp
from rtdssp.errors import UserError
from rtdssp.imaging.champagne import vbfa_covariance
from rtdssp.simulate.focal import brain_grid, clinical_band, cut_spike, spike_scene
from rtdssp.simulate.scores import spike_error


@pytest.mark.slow
def test_nine_of_ten_spikes_are_within_15_mm_after_cleaning():
    spikes = spike_scene(10, seconds=16.0)
    voxels, leadfield = brain_grid(spikes.scene.sensors)
    result = dssp(spikes.scene.data, leadfield)
    cleaned, errors = clinical_band(result.cleaned), []
    for peak, place in zip(spikes.peaks, spikes.places, strict=True):
        event, baseline = cut_spike(cleaned, peak)
        sources = champagne(event, leadfield, baseline, matrix=result.matrix)
        errors.append(spike_error(sources, voxels, place))
    assert np.sort(errors)[8] <= 0.015, errors


def test_gives_the_moment_and_ignores_what_the_baseline_holds_too():
    rng = np.random.default_rng(0)
    leadfield = 1e-5 * rng.standard_normal((40, 90))
    background = 1e-13 * rng.standard_normal((40, 700)) + 1e-10 * rng.random((40, 1))
    background += leadfield[:, :3] @ (2e-7 * rng.standard_normal((3, 700)))
    moment = 5e-8 * rng.standard_normal((3, 100))
    sources = champagne(background[:, 600:] + leadfield[:, 30:33] @ moment, leadfield, background[:, :600])
    assert norm(sources[10] - moment) < 0.1 * norm(moment)
    assert norm(np.delete(sources, 10, axis=0)) < 0.5 * norm(moment)


def test_vbfa_whitens_from_fewer_samples_than_channels():
    rng = np.random.default_rng(0)
    root = np.hstack([5 * rng.standard_normal((100, 3)), np.diag(rng.uniform(0.5, 2, 100))])
    estimate = vbfa_covariance(root @ rng.standard_normal((103, 80)))
    whitened = np.linalg.eigvals(np.linalg.solve(estimate, root @ root.T)).real
    assert 0.25 < whitened.min() < whitened.max() < 5
    assert np.median(whitened) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("shape", "message"), [((10, 20), "too short"), ((9, 99), "has 9"), ((10, 99), "constant")]
)
def test_bad_baseline_is_named(shape, message):
    with pytest.raises(UserError, match=message):
        champagne(np.ones((10, 5)), np.random.default_rng(0).standard_normal((10, 6)), np.ones(shape))

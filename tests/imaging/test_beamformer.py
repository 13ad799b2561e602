import numpy as np
import pytest

from rtdssp import beamformer, dssp
from rtdssp.errors import UserError
from rtdssp.simulate.focal import (
    THREE_SOURCES,
    box_leadfield,
    box_voxels,
    midplane_voxels,
    three_source_scene,
)
from rtdssp.simulate.scores import peak_errors


def test_finds_three_sources_within_a_voxel_after_cleaning_and_not_before():
    voxels = midplane_voxels()
    plane, volume = box_leadfield(voxels), box_leadfield(box_voxels(0.02))
    for seed in range(3):
        scene = three_source_scene(seed=seed)
        result = dssp(scene.data, volume, 40, 20, 20, 0.99)
        after = beamformer(result.cleaned, plane, matrix=result.matrix)
        assert peak_errors(after, voxels, THREE_SOURCES).max() <= 0.005
        assert peak_errors(beamformer(scene.data, plane), voxels, THREE_SOURCES).max() > 0.01


def test_recovers_orientation_and_time_course():
    rng = np.random.default_rng(0)
    leadfield, course = rng.standard_normal((30, 12)), rng.standard_normal(2000)
    moment = np.outer([0.6, 0, -0.8], course - course.mean())
    field = leadfield[:, 3:6] @ moment
    expected = moment * np.linalg.norm(field) / np.linalg.norm(moment)
    sources = beamformer(field + 0.1 * rng.standard_normal(field.shape), leadfield)
    assert np.linalg.norm(sources[1] - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("n_times", "reg", "message"), [(5, 0.05, "too few"), (50, 0.0, "reg"), (50, 0.05, "constant")]
)
def test_bad_input_is_named(n_times, reg, message):
    with pytest.raises(UserError, match=message):
        beamformer(np.ones((10, n_times)), np.random.default_rng(0).standard_normal((10, 6)), reg=reg)

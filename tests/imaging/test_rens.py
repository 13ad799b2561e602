import numpy as np
import pytest
from numpy.linalg import norm

from rtdssp import dssp, make_leadfield, rens
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.model import parse_source_space
from rtdssp.simulate.msg import SOURCE_PLANE, TIMES, msg_average
from rtdssp.simulate.scores import count_nerve_dipoles, image_correlation

AT_5_MS = np.isclose(TIMES, 0.005)
LEADFIELD = make_leadfield("msg120", SOURCE_PLANE)
VOXELS = parse_source_space(SOURCE_PLANE, builtin_sensors("msg120")).points


@pytest.mark.parametrize(("n_trials", "reg"), [(2000, 1e-3), (20_000, 1e-4)])
def test_cleaned_spinal_average_images_like_the_artifact_free_one(n_trials, reg):
    before, shown = [], []
    for seed in range(3):
        scene = msg_average(n_trials, seed=seed)
        result = dssp(scene.data, LEADFIELD, 20, 20, 20, 0.99)
        free = rens(scene.truth[:, AT_5_MS], LEADFIELD, reg=reg)
        after = rens(result.cleaned[:, AT_5_MS], LEADFIELD, matrix=result.matrix, reg=reg)
        assert image_correlation(after, free) >= 0.9
        shown.append(count_nerve_dipoles(after, VOXELS, 0.005))
        before.append(image_correlation(rens(scene.data[:, AT_5_MS], LEADFIELD, reg=reg), free))
    assert np.median(shown) == 4
    assert min(before) < 0.5


def test_agrees_with_the_recursion_written_out():
    leadfield, sample = LEADFIELD.reshape(120, -1, 3)[:, ::7], msg_average(20_000).truth[:, AT_5_MS]
    fields = (leadfield / norm(leadfield, axis=(0, 2), keepdims=True)).transpose(1, 0, 2)
    powers = np.ones(len(fields))
    for _ in range(8):
        gram = np.einsum("v,vck,vdk->cd", powers, fields, fields, optimize=True)
        steered = fields.mT @ np.linalg.inv(gram + 1e-4 * norm(gram, 2) * np.eye(120))
        expected = np.linalg.solve(steered @ fields, steered @ sample)
        powers = norm(expected, axis=(1, 2)) ** 2
    assert norm(rens(sample, leadfield.reshape(120, -1)) - expected) < 0.05 * norm(expected)


def test_each_sample_is_imaged_on_its_own_in_any_unit():
    sample = msg_average().signal[:, AT_5_MS]
    sources = rens(sample * [1, 0, -1e15], LEADFIELD)
    assert sources.shape == (825, 3, 3)
    assert not sources[:, :, 1].any()
    assert norm(sources[:, :, 2] + 1e15 * sources[:, :, 0]) < 1e-6 * norm(sources[:, :, 2])

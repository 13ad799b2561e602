"""What the three reconstructions have in common."""

import numpy as np
import pytest

from rtdssp import beamformer, champagne, rens
from rtdssp.errors import UserError
from rtdssp.simulate.scores import intensity

RNG = np.random.default_rng(0)
LEADFIELD = RNG.standard_normal((40, 30))
BASELINE, NOISE = 0.01 * RNG.standard_normal((2, 40, 60))
DATA = np.outer(LEADFIELD[:, 12], RNG.standard_normal(60)) + NOISE


@pytest.fixture(params=["rens", "beamformer", "champagne"])
def image(request):
    def run(data, leadfield, baseline=BASELINE, **options):
        if request.param == "champagne":
            return champagne(data, leadfield, baseline, **options)
        return {"rens": rens, "beamformer": beamformer}[request.param](data, leadfield, **options)

    return run


def test_matrix_undoes_what_an_oblique_filter_did_to_the_source(image):
    # The filter's pattern is mostly another voxel's field, so the source comes out looking like that voxel.
    pattern, weights = LEADFIELD[:, 0] + 0.2 * LEADFIELD[:, 12], np.linalg.pinv(LEADFIELD)[12] / 0.2
    pattern = pattern + 0.1 * np.random.default_rng(1).standard_normal(40)
    matrix = np.eye(40) - np.outer(pattern, weights) / (weights @ pattern)
    assert intensity(image(matrix @ DATA, LEADFIELD, matrix @ BASELINE, matrix=matrix)).argmax() == 4
    assert intensity(image(matrix @ DATA, LEADFIELD, matrix @ BASELINE)).argmax() != 4


def test_sensors_in_another_unit_give_the_same_image(image):
    unit = np.where(np.arange(40) % 3, 60.0, 1.0)[:, None]
    mixed, plain = image(unit * DATA, unit * LEADFIELD, unit * BASELINE), image(DATA, LEADFIELD)
    assert np.corrcoef(mixed.ravel(), plain.ravel())[0, 1] > 0.999


def test_silent_voxels_and_orientations_are_zero(image):
    leadfield = LEADFIELD.copy()
    leadfield[:, :4] = 0
    sources = image(DATA, leadfield)
    assert np.abs(sources.reshape(30, -1)[:4]).max() < 1e-12
    assert intensity(sources).argmax() == 4


@pytest.mark.parametrize(
    ("leadfield", "matrix", "message"),
    [
        (LEADFIELD[:39], None, "40 channels but the leadfield has 39"),
        (LEADFIELD[:, :29], None, "x, y and z"),
        (LEADFIELD, np.eye(39), "matrix has the shape"),
        (LEADFIELD, np.zeros((40, 40)), "every source"),
    ],
)
def test_mismatch_is_named(image, leadfield, matrix, message):
    with pytest.raises(UserError, match=message):
        image(DATA, leadfield, matrix=matrix)

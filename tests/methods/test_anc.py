import numpy as np
import pytest
from numpy.linalg import norm

from rtdssp import anc
from rtdssp.errors import UserError


@pytest.fixture
def parts():
    rng = np.random.default_rng(0)
    return rng.standard_normal((10, 5000)), 100 * rng.standard_normal((10, 2)), rng.standard_normal((2, 5000))


def test_separate_references_may_be_in_any_unit_repeated_or_flat(parts):
    signal, patterns, courses = parts
    references = np.vstack([1e-13 * courses[0], 5 + courses[1], courses[1], np.full(5000, 0.1)])
    result = anc(signal + patterns @ (courses - courses.mean(axis=1, keepdims=True)), references)
    assert result.rank == 2
    assert norm(result.cleaned - signal) < 0.05 * norm(signal)
    np.testing.assert_array_equal(result.matrix, np.eye(10))


def test_rows_clean_the_others_and_the_matrix_does_the_same(parts):
    signal, patterns, courses = parts
    data = np.vstack([signal + patterns @ courses, courses]) + 1e3
    result = anc(data, [10, 11])
    assert (result.cleaned[:10] - signal).std(axis=1).max() < 0.05
    np.testing.assert_allclose(result.cleaned.mean(axis=1), data.mean(axis=1))
    assert np.ptp(result.matrix @ data - result.cleaned, axis=1).max() < 1e-7


def test_default_is_the_channel_that_varies_most(parts):
    signal, patterns, courses = parts
    patterns[3, 0] = 3000
    data = signal + patterns[:, :1] @ courses[:1]
    data[0] += 1e6
    errors = (anc(data).cleaned - signal).std(axis=1)
    assert np.delete(errors, 3).max() < 0.1
    assert np.ptp(anc(data).cleaned[3]) < 1e-6


@pytest.mark.parametrize("reference", [[4], [-1], [], [0.5], "MEG1", np.ones((1, 7)), np.eye(20)])
def test_bad_reference_is_named(reference):
    with pytest.raises(UserError, match="reference"):
        anc(np.random.default_rng(0).standard_normal((4, 20)), reference)

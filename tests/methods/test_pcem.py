import numpy as np
import pytest

from rtdssp import pcem
from rtdssp.errors import UserError
from rtdssp.simulate.auditory import CENTRED, PEAK, SHIFTED, baseline_error, shift_error, sine_epoch


def test_removes_the_rhythm_and_keeps_a_centred_response_but_leaves_a_baseline_error():
    scene = sine_epoch(CENTRED, phase=1.0)
    cleaned = pcem(scene.data).cleaned
    assert shift_error(cleaned, scene) < 0.1
    assert 0.02 < baseline_error(cleaned, scene) < 0.1


def test_shifts_a_one_signed_response_to_both_signs():
    scene = sine_epoch(SHIFTED, phase=1.0)
    cleaned = pcem(scene.data).cleaned
    assert scene.signal[:, PEAK].max() < 0 < cleaned[:, PEAK].max()
    assert shift_error(cleaned, scene) > 0.5


def test_channel_offsets_do_not_become_the_component():
    data = sine_epoch(CENTRED).data
    offsets = 1e-10 * np.random.default_rng(0).standard_normal((len(data), 1))
    np.testing.assert_allclose(pcem(data + offsets).matrix, pcem(data).matrix, atol=1e-9)


@pytest.mark.parametrize("shape", [(1, 50), (5, 1), (3, 5, 50)])
def test_only_one_multichannel_epoch_is_taken(shape):
    with pytest.raises(UserError, match="n_channels, n_times"):
        pcem(np.ones(shape))

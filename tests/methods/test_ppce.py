import pytest

from rtdssp import ppce
from rtdssp.errors import UserError
from rtdssp.simulate.auditory import CENTRED, N_BASELINE, SHIFTED, baseline_error, shift_error, sine_epoch


@pytest.mark.parametrize("phase", [0.0, 1.0, 2.0])
def test_recovers_a_centred_response_exactly(phase):
    scene = sine_epoch(CENTRED, phase)
    cleaned = ppce(scene.data, N_BASELINE).cleaned
    assert baseline_error(cleaned, scene) < 1e-9
    assert shift_error(cleaned, scene) < 1e-9


def test_mends_the_baseline_but_not_the_shift():
    scene = sine_epoch(SHIFTED, 1.0)
    cleaned = ppce(scene.data, N_BASELINE).cleaned
    assert baseline_error(cleaned, scene) < 1e-9
    assert 0.5 < shift_error(cleaned, scene) < 0.9


@pytest.mark.parametrize("n_baseline", [0, 1, 501, 0.3, None])
def test_baseline_must_count_samples_of_the_epoch(n_baseline):
    with pytest.raises(UserError, match="n_baseline"):
        ppce(sine_epoch(CENTRED).data, n_baseline)

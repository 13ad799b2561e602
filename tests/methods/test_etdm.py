import numpy as np
import pytest
from numpy.linalg import norm

from rtdssp import etdm
from rtdssp.errors import UserError
from rtdssp.simulate import auditory
from rtdssp.simulate.auditory import CENTRED, N_BASELINE, SHIFTED, baseline_error, shift_error, sine_epoch


@pytest.mark.parametrize("phase", [0.0, 1.0, 2.0])
@pytest.mark.parametrize("dipole", [CENTRED, SHIFTED])
def test_with_ppce_mends_both_errors(dipole, phase):
    scene = sine_epoch(dipole, phase)
    result = etdm(scene.data, N_BASELINE)
    assert baseline_error(result.cleaned, scene) < 1e-6
    assert shift_error(result.cleaned, scene) < 1e-6
    assert norm(result.matrix @ scene.data - scene.signal) < 1e-6 * norm(scene.signal)


def test_alone_mends_the_shift_but_not_the_baseline():
    scene = sine_epoch(SHIFTED, 1.0)
    cleaned = etdm(scene.data).cleaned
    assert shift_error(cleaned, scene) < 0.1
    assert 0.005 < baseline_error(cleaned, scene) < 0.1


def test_under_alpha_far_fewer_epochs_give_the_same_snr():
    needed, kept = [], []
    for seed in range(3):
        scenes = auditory.alpha_epochs(80, seed=seed)
        plain, signal = np.array([scene.data for scene in scenes]), scenes[0].signal
        cleaned = np.array([etdm(epoch, N_BASELINE).cleaned for epoch in plain])
        needed.append(auditory.epochs_needed(cleaned, plain) or np.inf)
        kept.append(np.vdot(cleaned.mean(axis=0), signal) / norm(signal) ** 2)
    assert np.median(needed) <= 50
    assert np.median(kept) > 0.8


def test_flat_epoch_is_returned_as_it_is():
    result = etdm(np.ones((4, 50)), 10)
    assert result.rank == 0
    np.testing.assert_array_equal(result.cleaned, 1)


@pytest.mark.parametrize("options", [{"lag": 0}, {"lag": 0.05}, {"lag": 400}, {"n_baseline": 600}])
def test_bad_option_is_named(options):
    with pytest.raises(UserError, match=next(iter(options))):
        etdm(sine_epoch(CENTRED).data, **options)

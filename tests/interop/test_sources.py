"""MNE's source analysis after cleaning, with its default ranks."""

from functools import cache

import mne
import numpy as np
import pytest
from support.cases import slow
from support.patient import patient, raw_of

import rtdssp
from rtdssp.simulate.patient import CENTRE

NEAR_THE_CROWN, STEP = (0.04, 0.04, 0.02), 0.01


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def scene():
    return patient("neuromag306", 30.0, focus=NEAR_THE_CROWN, seed=1)


def sphere():
    return mne.make_sphere_model(CENTRE, None)


@cache
def forward():
    grid = mne.setup_volume_source_space(pos=1e3 * STEP, sphere=(*CENTRE, 0.075), exclude=30.0)
    return mne.make_forward_solution(raw_of(scene()).info, None, grid, sphere())


@cache
def fitted():
    return rtdssp.fit(raw_of(scene()))


def spikes_of(raw):
    return mne.Epochs(raw, tmin=-0.7, tmax=0.2, baseline=(None, -0.1), preload=True)


def beamformed(epochs, solution, **rank):
    noise, active = mne.compute_covariance(epochs, tmax=-0.1), mne.compute_covariance(epochs, tmin=-0.05)
    lcmv = mne.beamformer.make_lcmv(
        epochs.info, solution, active, noise_cov=noise, pick_ori="max-power", reduce_rank=True, **rank
    )
    image = mne.beamformer.apply_lcmv(epochs.average().crop(0, 0), lcmv)
    return solution["source_rr"][np.abs(image.data).argmax()]


@pytest.mark.slow
def test_the_recipe_leaves_a_dipole_near_the_interference_where_it_was():
    plain, cleaned = (
        mne.fit_dipole(epochs.average().crop(0, 0), mne.compute_covariance(epochs, tmax=-0.1), sphere())[0]
        for epochs in map(
            spikes_of, (raw_of(scene(), scene().truth), fitted().apply(raw_of(scene()), ssp=True))
        )
    )
    assert np.linalg.norm(cleaned.pos - plain.pos) < 0.002
    assert cleaned.amplitude[0] == pytest.approx(plain.amplitude[0], rel=0.1)


@pytest.mark.parametrize("way", ["ssp", "forward", *slow("data_rank", "clean raw", "clean epochs")])
def test_a_beamformer_finds_the_focus(way):
    raw, solution, rank = raw_of(scene()), forward(), {}
    if way.startswith("clean"):
        epochs = spikes_of(rtdssp.clean(raw)) if way == "clean raw" else rtdssp.clean(spikes_of(raw))
    else:
        epochs = spikes_of(fitted().apply(raw, ssp=way == "ssp"))
        solution = solution if way == "ssp" else fitted().apply(solution)
        rank = {"rank": fitted().data_rank} if way == "data_rank" else {}
    assert np.abs(beamformed(epochs, solution, **rank) - NEAR_THE_CROWN).max() < 1.01 * STEP

"""Large brain activity that the untuned filter must not take for interference."""

from dataclasses import replace

import numpy as np
import pytest
from support.cases import slow
from support.meg import SFREQ, assert_cleaned, leadfield, new_filter, scene

from rtdssp.engine.model import even_form
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.simulate.head import Head
from rtdssp.simulate.scores import error_and_gain
from rtdssp.simulate.waveforms import band_noise, spike_wave

ARRAYS = ["ctf151", *slow("neuromag306", "kit", "opm")]


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("interferer", [None, "vns"])
def test_spikes_keep_their_height(array, interferer):
    moments, least = (6.0, 8.5, 11.0, 14.0), 0.9 if interferer and array == "kit" else 0.95
    spiky, calm = (scene(interferer, array, imperfect=True, spikes=spikes) for spikes in (moments, ()))
    difference = new_filter(array).process(spiky.data) - new_filter(array).process(calm.data)
    for column in (np.array(moments) * SFREQ).astype(int):
        spike = (spiky.signal - calm.signal)[:, column]
        assert least < difference[:, column] @ spike / (spike @ spike) < 1.05


@pytest.mark.slow
def test_spikes_do_not_let_a_huge_source_back_in():
    options = {"sfreq": 500.0, "seconds": 30.0, "ratio": 1000.0, "seed": 6}
    spiky, calm = (scene("vns", spikes=spikes, **options) for spikes in (tuple(range(6, 29, 3)), ()))
    cleaned, usual = (new_filter(sfreq=500.0).process(of.data) for of in (spiky, calm))
    bound = 1.7 * error_and_gain(usual, calm)[0]
    assert_cleaned(cleaned - spiky.signal + calm.signal, calm, error=bound)


@pytest.mark.slow
def test_a_focus_that_is_silent_for_seconds_is_still_kept_at_its_next_spike():
    moments = tuple(np.arange(6.0, 29.0, 3.0))
    options = {"sfreq": 100.0, "seconds": 30.0, "ratio": 10.0}
    spiky, calm = (scene("vns", "ctf275", spikes=spikes, **options) for spikes in (moments, ()))
    with_spikes, without = (new_filter("ctf275", 100.0).process(each.data) for each in (spiky, calm))
    assert_cleaned(without, calm)
    for column in (np.array(moments) * 100).astype(int):
        spike = (spiky.signal - calm.signal)[:, column]
        assert 0.95 < (with_spikes - without)[:, column] @ spike / (spike @ spike) < 1.05


@pytest.mark.parametrize(
    ("array", "ratio", "error", "least"),
    [("opm", 100, 0.5, 0.8), *slow(("ctf275", 10, 0.5, 0.88), ("ctf151", 100, 0.6, 0.9))],
)
def test_the_foci_that_leak_most_outlive_a_stimulator_that_switches_on(array, ratio, error, least):
    vns, rng = scene("vns", array, ratio=ratio, imperfect=True), np.random.default_rng(0)
    head, subspace = Head.inside(vns.sensors), SignalSubspace(leadfield(array))
    foci = head.patterns(rng, head.cortex(rng, 40)).T
    foci *= 20 * head.rms(vns.signal) / np.sqrt((foci**2).mean(axis=1, keepdims=True))
    leaks = even_form(subspace).not_brain.energies(foci)
    moments = np.array([4.0, 6.1, 8.3, 10.2, 12.7, 15.0])
    course, columns = (
        spike_wave(np.arange(3200) / SFREQ - moments[:, None]).sum(axis=0),
        (moments * SFREQ).astype(int),
    )
    calm = new_filter(array).process(vns.data)
    assert_cleaned(calm, vns, error, gain=0.95)
    for focus in foci[np.argsort(-leaks)[:6]]:
        difference = new_filter(array).process(vns.data + np.outer(focus, course)) - calm
        gains = focus @ difference[:, columns] / (focus @ focus) / course[columns]
        assert least < gains.min() and gains.max() < 1.1, gains


def test_a_distant_machine_is_not_spared_as_a_focus_on_a_sparse_array():
    distant = scene("distant", "kit", imperfect=True, seed=18)
    assert_cleaned(new_filter("kit").process(distant.data), distant, error=0.5)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("start", [6.0, 6.95], ids=["before", "at once"])
def test_a_seizure_outlives_the_stimulator_that_switches_on_during_it(array, start):
    pulses, rng = scene("pulse_train", array, ratio=1000), np.random.default_rng(4)
    head, times = Head.inside(pulses.sensors), np.arange(3200) / SFREQ
    focus = head.patterns(rng, head.cortex(rng, 1))
    focus *= 20 * head.rms(pulses.signal) / np.sqrt(np.mean((focus * head.to_tesla) ** 2))
    seizure = focus * spike_wave((times - 7.02 + 0.1) % 0.33 - 0.1) * (times > start)  # a spike on the onset
    both = replace(pulses, signal=pulses.signal + seizure)
    assert_cleaned(new_filter(array).process(both.data), both, gain=0.9, after=7.5)


@pytest.mark.parametrize("interferer", ["distant", *slow("dental")])
@pytest.mark.parametrize("rhythm", ["slow", "rotating"])
def test_a_large_rhythm_beside_interference_is_not_taken_for_a_part_of_it(interferer, rhythm):
    noisy, rng = scene(interferer, imperfect=True), np.random.default_rng(1)
    head, times = Head.inside(noisy.sensors), np.arange(3200) / SFREQ
    courses = band_noise(rng, 2, times, 0, 1) if rhythm == "slow" else np.sin(19 * times + [[0], [1.5]])
    seizure = head.patterns(rng, head.cortex(rng, 2)) @ courses
    both = replace(noisy, signal=noisy.signal + 5 * seizure * head.rms(noisy.signal) / head.rms(seizure))
    assert_cleaned(new_filter().process(both.data), both, error=0.5, gain=0.9)

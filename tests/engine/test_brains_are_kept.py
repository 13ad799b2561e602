"""Simulated stand-ins for the recordings on which a filter has erased a brain. See also test_real_heads."""

from functools import cache

import mne
import numpy as np
import pytest
from scipy.spatial import KDTree
from support.cases import slow
from support.commands import invoke
from support.ctf import ctf_raw, with_entries
from support.heads import CENTRE, SEATED, cortex, dipole_fields, in_device, seated, under_skull
from support.meg import centred, leadfield, scene

import rtdssp
from rtdssp.engine.form import Form
from rtdssp.geometry.fields import biot_savart, magnetic_dipole
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.source_space import fit_sphere
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.simulate.head import Head, random_directions, to_tesla
from rtdssp.simulate.interference import INTERFERERS
from rtdssp.simulate.waveforms import pink_noise, spike_wave

#: Directions from the centre of the brain to the parts that lie furthest out.
POLES = {"frontal": (0.1, 1, -0.05), "temporal": (-0.7, 0.7, -1), "cerebellar": (0.5, -0.7, -0.75)}


def share(output, signal):
    return np.vdot(centred(output), centred(signal)) / np.vdot(centred(signal), centred(signal))


def background(info, rng, times):
    """Return ongoing activity and sensor noise of 5 fT/√Hz."""
    activity = 8e-9 * dipole_fields(info, cortex(rng, 100), rng) @ pink_noise(rng, 100, times)
    noise = 5e-15 * np.sqrt(info["sfreq"] / 2) / to_tesla(Sensors.from_info(info))
    return activity + noise * rng.standard_normal(activity.shape)


@cache
def projected_average(seed):
    """Return an average of 60 trials with a heartbeat left in it, its response, and the heartbeat.

    All three have been through three projectors for distant fields, as Neuromag's averages have.
    """
    info, rng, times = seated(sfreq=600.0), np.random.default_rng(seed), np.arange(-120, 301) / 600
    sensors, mags = Sensors.from_info(info), mne.pick_types(info, meg="mag")
    peaks = np.exp(-0.5 * ((times - np.array([[0.09], [0.11], [0.17]])) / [[0.012], [0.015], [0.03]]) ** 2)
    response = 40e-9 * dipole_fields(info, cortex(rng, 3), rng) @ peaks
    qrs = np.exp(-0.5 * ((times - 0.36 - np.array([[0], [0.008], [0.016]])) / 0.006) ** 2)
    heart = biot_savart(sensors, np.array([-0.04, 0.06, -0.3])) @ qrs
    heart *= 10 * np.abs(response[mags]).max() / np.abs(heart[mags]).max()
    distant = np.linalg.svd(magnetic_dipole(sensors, 3 * random_directions(rng, 9))[mags])[0].T[:3]
    projectors = [
        mne.Projection(
            data={"nrow": 1, "ncol": 102, "row_names": None, "col_names": [info.ch_names[k] for k in mags],
                  "data": vector[None]},
            desc=f"distant {number}",
        )
        for number, vector in enumerate(distant)
    ]  # fmt: skip
    gains = rng.normal(1, 0.01, (306, 1))
    with mne.use_log_level("error"):
        return [
            mne.EvokedArray(gains * part, info, times[0]).add_proj(projectors).apply_proj()
            for part in (response + heart + background(info, rng, times) / np.sqrt(60), response, heart)
        ]


def assert_response_is_kept(cleaned, seed):
    average, response, _ = projected_average(seed)
    during = (average.times > 0.05) & (average.times < 0.25)
    for kind in ("mag", "grad"):
        part = np.ix_(mne.pick_types(average.info, meg=kind), during)
        assert (
            0.9
            < share(cleaned[part], response.data[part]) / share(average.data[part], response.data[part])
            < 1.1
        )


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_an_average_with_applied_projectors_and_a_heartbeat_keeps_its_response(seed):
    average, _, heart = projected_average(seed)
    cleaned = rtdssp.clean(average)
    assert_response_is_kept(cleaned.data, seed)
    assert abs(share(cleaned.get_data("mag"), heart.get_data("mag"))) < 0.3


@pytest.mark.slow
def test_repeats_of_that_average_keep_it_in_the_saved_average_and_in_the_output(tmp_path):
    average, rng = projected_average(0)[0], np.random.default_rng(0)
    trials = np.tile(average.data, 30)
    trials += rng.standard_normal(trials.shape) * average.data[:, :120].std(axis=1, keepdims=True)
    source, output, saved = (tmp_path / name for name in ("a_raw.fif", "b_raw.fif", "b-ave.fif"))
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(trials, average.info)
        raw.set_annotations(mne.Annotations((120 + 421 * np.arange(30)) / 600, 0, "stimulus")).save(source)
        invoke("clean", source, output, "--events", "markers", "--epoch", "-0.2,0.5", "--save-average", saved)
        assert_response_is_kept(mne.read_evokeds(saved, proj=False)[0].data, 0)
        assert_response_is_kept(
            mne.io.read_raw_fif(output).get_data().reshape(306, 30, -1)[:, 15:].mean(axis=1), 0
        )


def averaged_spike(n_trials):
    info, rng, times = seated(sfreq=300.0), np.random.default_rng(0), np.arange(240) / 300
    spike = 300e-9 * dipole_fields(info, under_skull((1, 0, 1))[None], rng) * spike_wave(times - 0.3)
    data = spike + background(info, rng, times) / np.sqrt(n_trials)
    return mne.EvokedArray(data, info, nave=n_trials, verbose="error"), spike


@pytest.mark.parametrize("n_trials", [10_000, *slow(10)])
def test_an_averaged_spike_is_kept_however_far_it_stands_above_what_is_left_of_the_background(n_trials):
    average, spike = averaged_spike(n_trials)
    assert 0.95 < share(rtdssp.clean(average).data, spike) < 1.05


def test_it_is_also_kept_in_an_array_that_is_not_known_to_be_an_average():
    average, spike = averaged_spike(10_000)
    assert 0.95 < share(rtdssp.dssp(average.data, rtdssp.make_leadfield(average.info)).cleaned, spike) < 1.05


@pytest.mark.filterwarnings("ignore:these 157 sensors")
@pytest.mark.parametrize("seed", [0, 1, 2, *slow(3, 4, 5)])
def test_brief_interference_on_gradiometers_with_gain_errors_costs_no_source(seed):
    quiet, rng = scene(None, "kit", sfreq=500.0, seconds=3.0, seed=seed), np.random.default_rng(seed)
    head, times = Head.inside(quiet.sensors), np.arange(1500) / 500
    planted = 50e-9 * head.patterns(rng, head.cortex(rng, 3)) @ np.sin(np.outer([46, 107, 149], times))
    kind = ("dental", "implant", "distant")[seed % 3]
    brief = INTERFERERS[kind](head, rng, times)
    brief *= np.sin(np.pi * np.clip((times - 1.8) / 0.3, 0, 1)) * 5e-12 / head.rms(brief)
    gains = rng.normal(1, 0.03, (len(planted), 1))
    without, result = (
        rtdssp.dssp(gains * (quiet.truth + brief + part), leadfield("kit")) for part in (0, planted)
    )
    assert 0.9 < share(result.cleaned - without.cleaned, gains * planted) < 1.1 and result.kept > 0.9
    left = np.linalg.norm(centred(without.cleaned - gains * quiet.truth)) / np.linalg.norm(brief)
    assert left < (0.5 if kind == "distant" else 0.2)  # gradiometers see a distant field much as a brain's


@cache
def live_without_seizure(stimulator):
    info, rng, times = seated(), np.random.default_rng(0), np.arange(2000) / 200
    head = Head(Sensors.from_info(info), in_device(info, CENTRE), 0.075)
    truth, field = background(info, rng, times), INTERFERERS["vns"](head, rng, times + 2)
    data, fields = truth + stimulator * field * 15e-12 / head.rms(field), rtdssp.make_leadfield(info)
    cleaned = rtdssp.StreamingDSSP(fields, 200.0).process(data)
    assert head.rms((cleaned - truth)[:, 600:]) < head.rms(truth)
    return info, fields, data, cleaned


@pytest.mark.parametrize("stimulator", [True, *slow(False)], ids=["beside a stimulator", "alone"])
@pytest.mark.parametrize("pole", ["frontal", *slow("temporal", "cerebellar")])
def test_a_seizure_at_a_pole_of_the_brain_is_kept_live(pole, stimulator):
    (info, fields, data, without), place = live_without_seizure(stimulator), under_skull(POLES[pole])
    offset = in_device(info, place) - fit_sphere(Sensors.from_info(info))[0]
    assert np.linalg.norm(offset) > 0.085 or offset[2] < -0.04, "a ball in the helmet would hold this place"
    times = np.arange(2000) / 200
    pattern = dipole_fields(info, place[None], np.random.default_rng(1))
    seizure = 500e-9 * pattern * np.sin(2 * np.pi * 6 * times) * (times >= 3)
    cleaned, scale = (
        rtdssp.StreamingDSSP(fields, 200.0).process(data + seizure),
        to_tesla(Sensors.from_info(info)),
    )
    assert 0.9 < share(scale * (cleaned - without), scale * seizure) < 1.1


@pytest.mark.parametrize("entry", ["live", "Raw", "Evoked"])
def test_a_brain_at_a_ctf_compensation_grade_is_left_alone(entry):
    info = with_entries(
        ctf_raw(1).info, sfreq=200.0, lowpass=100.0, dev_head_t=mne.Transform("meg", "head", SEATED)
    )
    for ch, place in zip(info["chs"][-3:], np.eye(3), strict=True):
        ch["loc"][:3] = 0.07 * place + (0, 0, 0.16)  # as near as a real dewar's, so that they see the brain
    rng, rows = np.random.default_rng(0), mne.pick_types(info, meg=True, ref_meg=False)
    places = cortex(rng, 60)
    places = places[KDTree(Sensors.from_info(info).positions).query(in_device(info, places))[0] > 0.033]
    signal = 20e-9 * dipole_fields(info, places, rng) @ rng.standard_normal((len(places), 1600))
    data = np.zeros((info["nchan"], 1600))
    data[rows] = signal + 2e-14 * rng.standard_normal(signal.shape)
    with mne.use_log_level("error"):
        if entry == "live":
            cleaned = rtdssp.StreamingDSSP(rtdssp.make_leadfield(info), 200.0).process(data[rows])
        else:
            make = mne.io.RawArray if entry == "Raw" else mne.EvokedArray
            cleaned = rtdssp.clean(make(data, info)).get_data(rows)
    assert 0.98 < share(cleaned[:, 400:], signal[:, 400:]) < 1.02
    # The brain must lie in the lead field's span, and not merely be spared by a lenient verdict.
    leaks = [
        Form(SignalSubspace(rtdssp.make_leadfield(of)), np.ones(len(rows)))
        .precision(1000)
        .energies(signal.T)
        .sum()
        for of in (info, with_entries(info, comps=[]))
    ]
    assert leaks[0] < 0.9 * leaks[1]

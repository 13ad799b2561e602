"""``rtdssp.fit``, and the filter that it returns."""

import json
import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
import mne
import numpy as np
import pytest
from support.cases import slow
from support.ctf import ctf_raw
from support.patient import assert_cleaned, patient, raw_of

import rtdssp
from rtdssp.errors import UserError
from rtdssp.interop import fitting
from rtdssp.simulate.motion import HeadPath, moving_head_scene
from rtdssp.simulate.patient import CENTRE

NEUROMAG = "neuromag306"
RELEASED = Path(__file__).parents[1] / "recordings/released/filter.npz"


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


@cache
def fitted(array="ctf275"):
    return rtdssp.fit(raw_of(patient(array)))


def spikes_of(raw, **options):
    return mne.Epochs(raw, tmin=-0.6, tmax=0.2, baseline=(None, -0.1), preload=True, **options)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("array", ["ctf275", *slow(NEUROMAG)])
def test_one_matrix_cleans_every_kind_of_object(array):
    scene, own = patient(array), fitted(array)
    raw = raw_of(scene)
    cleaned = own.apply(raw)
    assert_cleaned(cleaned.get_data(), scene)
    np.testing.assert_array_equal(raw.get_data(), scene.data)
    assert own.ch_names == raw.ch_names and 0.95 < own.kept <= 1 and not raw.info["projs"]
    assert re.fullmatch(
        r"<Filter \| removes \d+ components from \d+ channels, keeps \d+ % of the signal>", repr(own)
    )
    assert_close(cleaned.get_data(), own.matrix @ scene.data)
    assert_close(own.apply(spikes_of(raw)).get_data(), spikes_of(cleaned).get_data())
    assert_close(own.apply(spikes_of(raw).average()).data, spikes_of(cleaned).average().data)
    covariance = mne.compute_raw_covariance(raw)
    assert_close(own.apply(covariance).data, mne.compute_raw_covariance(cleaned).data)
    assert own.data_rank == mne.compute_rank(cleaned, "info")
    assert sum(own.data_rank.values()) == np.linalg.matrix_rank(own.matrix, 1e-6)


def test_the_matrix_is_that_of_dssp_on_the_same_samples():
    leadfield = rtdssp.make_leadfield(raw_of(patient()).info)
    np.testing.assert_allclose(fitted().matrix, rtdssp.dssp(patient().data, leadfield).matrix, atol=1e-6)


def test_a_forward_solution_stays_filtered_when_mne_converts_or_saves_it(tmp_path):
    places = {"rr": CENTRE + 0.05 * np.eye(3), "nn": np.eye(3)[::-1]}
    space, sphere = mne.setup_volume_source_space(pos=places), mne.make_sphere_model(CENTRE, None)
    forward = mne.make_forward_solution(raw_of(patient()).info, None, space, sphere)
    expected = fitted().matrix @ forward["sol"]["data"]
    fitted().apply(forward).save(tmp_path / "a-fwd.fif")
    again = mne.convert_forward_solution(mne.read_forward_solution(tmp_path / "a-fwd.fif"))
    np.testing.assert_allclose(again["sol"]["data"], expected, atol=1e-5 * np.abs(expected).max())
    assert np.abs(forward["sol"]["data"] - expected).max() > 1e-3 * np.abs(expected).max()


@pytest.mark.parametrize(
    "make",
    [
        lambda raw: mne.make_fixed_length_epochs(raw, 1.0),
        lambda raw: mne.EvokedArray(raw.get_data(), raw.info),
    ],
)
def test_a_filter_fitted_to_trials_cleans_the_recording(make):
    raw = raw_of(patient())
    assert_cleaned(rtdssp.fit(make(raw)).apply(raw).get_data(), patient())


def test_channels_are_matched_by_name_and_a_bad_or_missing_one_spoils_no_other():
    scene, raw = patient(), raw_of(patient())
    raw[3, :], raw[20, 100:110] = 1e-9 * np.random.default_rng(0).standard_normal(raw.n_times), np.nan
    raw.info["bads"] = [raw.ch_names[3]]
    rows = [row for row in range(273, -1, -1) if row != 7]
    other = raw.copy().pick(rows).rename_channels(lambda name: name.lower())
    data = np.zeros_like(scene.data)
    data[rows] = fitted().apply(other).get_data()
    np.testing.assert_array_equal(data[3], raw.get_data()[3])
    assert np.isnan(data).sum() == 10
    assert_cleaned(data, scene, np.setdiff1d(rows, [3, 20]))


def test_a_channel_that_was_bad_in_the_fit_is_bad_in_an_empty_room_too():
    raw = raw_of(patient())
    raw[3, :], raw.info["bads"] = 0, [raw.ch_names[3]]
    own = rtdssp.fit(raw)
    room = mne.io.RawArray(patient().noise + patient().interference, raw_of(patient()).info)
    room.info["dev_head_t"] = None
    cleaned = own.apply(room)
    assert cleaned.info["bads"] == raw.info["bads"] and len(own.ch_names) == 273
    left, noise = (np.delete(data, 3, axis=0) for data in (cleaned.get_data(), patient().noise))
    assert left.std() < 0.01 * patient().interference.std() and np.vdot(left, noise) > 0.9 * np.vdot(
        noise, noise
    )


def test_the_filter_adapts_to_projectors_that_were_applied_after_the_fit():
    scene = patient(NEUROMAG)
    raw = raw_of(scene)
    raw.add_proj(mne.compute_proj_raw(raw_of(patient(NEUROMAG, seed=1)), n_mag=2, n_grad=1))
    parts = {
        part: raw_of(scene, getattr(scene, part)).add_proj(raw.info["projs"]).apply_proj().get_data()
        for part in ("signal", "noise")
    }
    assert_cleaned(fitted(NEUROMAG).apply(raw.apply_proj()).get_data(), replace(scene, **parts))


def test_picking_one_kind_of_sensor_afterwards_costs_no_signal():
    cleaned = fitted(NEUROMAG).apply(raw_of(patient(NEUROMAG)))
    for kind in ("mag", "grad"):
        assert_close(spikes_of(cleaned, picks=kind).get_data(), spikes_of(cleaned).get_data(kind))


def test_what_the_filter_cannot_clean_is_refused_or_named():
    raw = raw_of(patient())
    with pytest.raises(UserError, match="through a filter already"):
        fitted().apply(fitted().apply(raw))
    with pytest.raises(UserError, match="before you pick channels"):
        fitted().apply(raw.copy().pick(range(5)))
    with pytest.warns(UserWarning, match="only 100 of the filter's 274 channels"):
        fitted().apply(raw.copy().pick(range(100)))
    with pytest.warns(UserWarning, match='"new".* NOT CLEANED'):
        fitted().apply(raw.copy().rename_channels({raw.ch_names[0]: "new"}))
    with pytest.raises(UserError, match="compensation grade 0, and this has the grade 1"):
        fitted().apply(ctf_raw(grade=1))
    with pytest.raises(UserError, match=r"matrix @ data"):
        fitted().apply(raw.get_data())


def test_a_stretch_that_is_annotated_bad_teaches_nothing():
    raw = raw_of(patient())
    raw.annotations.append(2.0, 1.0, "BAD_burst")
    expected = rtdssp.fit(raw)
    raw[:, 400:600] = 1e-9 * np.random.default_rng(0).standard_normal((274, 200))
    assert_close(rtdssp.fit(raw).matrix, expected.matrix)
    assert_cleaned(expected.apply(raw).get_data(), patient(), times=np.r_[:400, 600:2400])
    with pytest.raises(UserError, match="too little"):
        rtdssp.fit(raw.crop(2.0, 2.99))


@pytest.mark.slow
def test_a_long_recording_is_sampled_and_a_brief_source_is_not_missed(monkeypatch):
    monkeypatch.setattr(fitting, "_VALUES", 274 * 2000)
    scene = patient(seconds=60.0)
    brief = np.zeros_like(scene.signal)
    brief[:, 7001:7005] = np.outer(np.random.default_rng(0).standard_normal(274), [1e-9, -1e-9] * 2)
    scene = replace(scene, interference=scene.interference + brief)
    assert_cleaned(rtdssp.fit(raw_of(scene)).apply(raw_of(scene)).get_data(), scene)


@pytest.mark.slow
def test_interference_that_keeps_moving_is_sent_to_clean():
    scene, rng = patient(seconds=30.0), np.random.default_rng(0)
    sources = [rng.standard_normal((274, 12)) @ rng.standard_normal((12, 400)) for _ in range(15)]
    scene = replace(scene, interference=1e-11 * np.hstack(sources))
    with pytest.warns(UserWarning) as caught:
        rtdssp.fit(raw_of(scene), window=2.0)
    assert any(re.search(r"FITS THIS RECORDING BADLY.*rtdssp\.clean", str(each.message)) for each in caught)
    with warnings.catch_warnings(action="error"):
        rtdssp.fit(raw_of(patient(seconds=30.0)), window=5.0)


def test_a_saved_filter_is_the_same_and_its_record_survives_in_the_data(tmp_path):
    fitted().save(path := tmp_path / "filter.npz")
    with pytest.raises(UserError, match="exists"):
        fitted().save(path)
    again = rtdssp.read_filter(path)
    assert (repr(again), again.data_rank, again.ch_names) == (
        repr(fitted()),
        fitted().data_rank,
        fitted().ch_names,
    )
    np.testing.assert_array_equal(again.matrix, fitted().matrix)
    again.apply(raw_of(patient())).save(tmp_path / "a_raw.fif")
    saved = mne.io.read_raw(tmp_path / "a_raw.fif")
    record = json.loads(saved.info["description"].splitlines()[-1])
    assert record["kept"]["final"] == round(again.kept, 4) and record["fixed"]["rank"] > 0
    assert mne.compute_rank(saved, "info") == again.data_rank


def test_a_fitted_filter_starts_a_stream_and_a_streams_filter_cleans_a_file(tmp_path):
    scene, raw = patient(), raw_of(patient())
    fitted().save(tmp_path / "fitted.npz")
    live = rtdssp.StreamingDSSP(rtdssp.make_leadfield(raw.info), scene.sfreq, ch_names=raw.ch_names)
    live.load(tmp_path / "fitted.npz")
    assert_cleaned(live.process(scene.data), scene, times=slice(400))
    live.save(tmp_path / "live.npz")
    own = rtdssp.read_filter(tmp_path / "live.npz")
    assert_cleaned(own.apply(raw).get_data(), scene)
    assert own.data_rank == "info" and own.kept > 0.95


def test_a_filter_of_the_first_release_is_read_with_a_warning():
    with pytest.warns(UserWarning, match="earlier rtdssp"):
        own = rtdssp.read_filter(RELEASED)
    patterns = np.load(RELEASED)["patterns"]
    assert np.abs(own.matrix @ patterns.T).max() < 1e-9 * np.abs(patterns).max()
    assert np.trace(own.matrix) == pytest.approx(len(own.ch_names) - len(patterns)) and np.isnan(own.kept)


@pytest.mark.parametrize(
    "damage", [{"filters": np.zeros((1, 3))}, {"kept": np.array([np.nan])}, {"about": "["}]
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    fitted().save(tmp_path / "good.npz")
    np.savez(tmp_path / "bad.npz", **dict(np.load(tmp_path / "good.npz")) | damage)
    with pytest.raises(UserError, match=r"bad\.npz"):
        rtdssp.read_filter(tmp_path / "bad.npz")


@pytest.mark.parametrize("rank", [None, *slow(0)])
def test_the_figure_has_a_map_for_each_component_and_drops_into_mnes_report(rank):
    matplotlib.use("agg")
    own = fitted() if rank is None else rtdssp.fit(raw_of(patient()), rank=rank)
    figure = own.plot()
    n_removed = 274 - own.data_rank["mag"]
    assert sum(len(ax.images) for ax in figure.axes) == n_removed + 3
    report = mne.Report()
    report.add_figure(figure, "DSSP")
    assert "data:image" in report.html[0]


@pytest.mark.slow
def test_a_head_that_moves_much_is_sent_to_clean():
    scene = moving_head_scene(
        patient("ctf151").sensors, HeadPath.restless(90.0, 10.0), sfreq=100.0, ratio=300.0
    )
    with pytest.warns(UserWarning, match="FITS THIS RECORDING BADLY: .* keeps"):
        rtdssp.fit(raw_of(scene), window=5.0)

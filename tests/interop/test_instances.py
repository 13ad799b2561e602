import mne
import numpy as np
import pytest
from support.ctf import ctf_raw
from support.formats import sample_raw
from support.service import sample
from support.stimulation import stimulation

import rtdssp
from rtdssp.errors import UserError
from rtdssp.interop import instances
from rtdssp.interop.selection import select

EVERYWHERE = slice(None)


def epochs_of(raw):
    return mne.make_fixed_length_epochs(raw, 0.5, verbose="error")


def evoked_of(raw):
    return mne.EvokedArray(raw.get_data(), raw.info, verbose="error")


def flat(inst):
    with mne.use_log_level("error"):
        data = inst.get_data(picks=np.arange(len(inst.ch_names)))
    return np.hstack(data) if data.ndim == 3 else data


@pytest.mark.parametrize("make", [lambda raw: raw, epochs_of, evoked_of], ids=["raw", "epochs", "evoked"])
def test_a_cleaned_copy_of_the_same_type_with_bad_and_other_channels_exact(make, capsys):
    raw = sample_raw()
    raw[5, :] = 1e-9 * np.random.default_rng(0).standard_normal(1200)
    raw.info["bads"] = [raw.ch_names[5]]
    inst, original = make(raw), raw.get_data()
    cleaned = rtdssp.clean(inst)
    assert capsys.readouterr() == ("", "")
    assert type(cleaned) is type(inst) and cleaned.info["bads"] == inst.info["bads"]
    np.testing.assert_array_equal(flat(inst), original)
    data = flat(cleaned)
    np.testing.assert_array_equal(data[[5, -1]], original[[5, -1]])
    data[5] = sample().signal[5]
    sample().assert_cleaned(data, EVERYWHERE)


def test_a_raw_on_disk_is_clean_from_its_first_samples(tmp_path):
    sample_raw().save(tmp_path / "a_raw.fif", verbose="error")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif", verbose="error")
    sample().assert_cleaned(rtdssp.clean(raw).get_data(), slice(0, 30))
    assert not raw.preload


def test_epochs_are_cleaned_in_groups_and_keep_their_baselines(monkeypatch):
    monkeypatch.setattr(instances, "_VALUES_PER_GROUP", 100_000)
    with mne.use_log_level("error"):
        epochs = epochs_of(sample_raw()).load_data().apply_baseline((0, 0.4))
    cleaned = rtdssp.clean(epochs)
    assert np.abs(cleaned.get_data("meg")[..., epochs.times <= 0.4].mean(axis=2)).max() < 1e-24
    sample().assert_cleaned(flat(cleaned), EVERYWHERE)


def test_sensors_and_options_can_be_given():
    info = mne.create_info(sample().info.names, 600.0, "misc")
    evoked = mne.EvokedArray(sample().data, info, verbose="error")
    with pytest.raises(UserError, match="sensors"):
        rtdssp.clean(evoked)
    sample().assert_cleaned(rtdssp.clean(evoked, sensors="ctf151").data, EVERYWHERE)
    np.testing.assert_allclose(rtdssp.clean(evoked, sensors=sample_raw().info, rank=0).data, evoked.data)


def test_the_lead_field_goes_through_the_projectors_that_the_data_went_through():
    raw = sample_raw()
    with mne.use_log_level("error"):
        raw.add_proj(mne.compute_proj_raw(raw, n_mag=1))
        pattern = raw.info["projs"][0]["data"]["data"]
        before = pattern @ select(raw.info, None, None, None)[1]
        after = pattern @ select(raw.apply_proj().info, None, None, None)[1]
    assert np.abs(after).max() < 1e-6 * np.abs(before).max()


def test_a_forward_solution_can_be_an_object(recordings):
    path = recordings / "neuromag/sample_meg_vol15mm-fwd.fif"
    info = mne.io.read_info(recordings / "neuromag/sample_audvis_raw.fif", verbose="error")
    picks, leadfield = select(info, None, mne.read_forward_solution(path, verbose="error"), None)
    assert picks.tolist() == mne.pick_types(info, meg=True).tolist()
    np.testing.assert_array_equal(leadfield, select(info, None, str(path), None)[1])


def test_an_array_is_sent_to_dssp():
    with pytest.raises(UserError, match=r"rtdssp\.dssp"):
        rtdssp.clean(sample().data)


def test_meg_channels_that_the_sensors_lack_get_a_warning():
    evoked = evoked_of(sample_raw())
    with pytest.warns(UserWarning, match="5 of the MEG channels .* NOT CLEANED") as caught:
        rtdssp.clean(evoked, sensors=mne.pick_info(evoked.info, range(5, 151)))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("make", [lambda raw: raw, epochs_of, evoked_of], ids=["raw", "epochs", "evoked"])
def test_lost_signal_and_ctf_references_get_a_warning_each(make):
    with pytest.warns(UserWarning) as caught:
        rtdssp.clean(make(ctf_raw()), n_signal=4, threshold=0.5)
    lost, references = caught
    assert "SIGNAL IS LOST" in str(lost.message) and "compensation grade" in str(references.message)
    assert lost.filename == references.filename == __file__


def test_a_standard_error_is_left_alone():
    errors = mne.EvokedArray(np.abs(sample().data), sample_raw().info, kind="standard_error", verbose="error")
    with pytest.warns(UserWarning, match="no field"):
        np.testing.assert_array_equal(rtdssp.clean(errors).data, errors.data)


def test_a_spinal_average_is_filtered_only_during_its_artifact(tmp_path):
    spine = stimulation()
    info = mne.io.read_info(spine.save(tmp_path / "in_raw.fif"), verbose="error")
    data = np.vstack([spine.mean_of(spine.data), np.zeros(201)])
    evoked = mne.EvokedArray(data, info, -0.005, baseline=(None, -1e-4), verbose="error")
    cleaned = rtdssp.clean(evoked).data[:120]
    spine.assert_cleaned(cleaned)
    expected = rtdssp.dssp(evoked.data[:120], rtdssp.make_leadfield(info)).cleaned
    np.testing.assert_allclose(cleaned, expected - expected[:, :50].mean(axis=1, keepdims=True), atol=1e-20)


def test_an_average_whose_baseline_is_cropped_away_is_cleaned_as_one_that_has_none(tmp_path):
    spine = stimulation()
    info = mne.io.read_info(spine.save(tmp_path / "in_raw.fif"), verbose="error")
    data = np.vstack([spine.mean_of(spine.data), np.zeros(201)])
    cropped = mne.EvokedArray(data, info, -0.005, baseline=(None, -0.004), verbose="error").crop(-0.003)
    plain = mne.EvokedArray(cropped.data, info, cropped.tmin, verbose="error")
    np.testing.assert_array_equal(rtdssp.clean(cropped).data, rtdssp.clean(plain).data)

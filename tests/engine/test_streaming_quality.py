"""How well the untuned filter cleans."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.signal import butter, sosfilt, welch
from support.cases import slow
from support.meg import SFREQ, assert_cleaned, centred, leadfield, new_filter, relative_difference, scene

from rtdssp import StreamingDSSP, make_leadfield
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.focal import INTERFERER_B, box_leadfield, box_voxels, three_source_scene
from rtdssp.simulate.planted import plant
from rtdssp.simulate.scores import best_linear, error_and_gain, paper_dssp, planted_scores


@pytest.mark.parametrize(
    ("interferer", "array", "ratio"),
    [("implant", "ctf151", 1000), ("dental", "neuromag306", 100), ("pulse_train", "opm", 10),
     ("distant", "ctf151", 100), ("border", "kit", 100)],
)  # fmt: skip
def test_each_kind_of_interference_goes_and_the_signal_stays(interferer, array, ratio):
    noisy = scene(interferer, array, ratio=ratio, imperfect=True)
    assert_cleaned(new_filter(array).process(noisy.data), noisy, gain=0.97)


@pytest.mark.slow
def test_a_stimulator_is_removed_better_live_than_by_the_paper_offline():
    ratios = []
    for seed, array in enumerate(["ctf275", "neuromag306"]):
        vns = scene("vns", array, sfreq=400.0, seconds=30.0, seed=seed)
        error, gain = error_and_gain(new_filter(array, vns.sfreq).process(vns.data), vns)
        ratios.append(error / error_and_gain(paper_dssp(vns.data, leadfield(array)), vns)[0])
        assert gain > 0.97
    assert max(ratios) < 1 and np.prod(ratios) ** 0.5 < 0.65


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_patterns_from_a_sources_fast_changes_beat_the_paper_where_it_is_best(seed):
    pulses = scene("pulse_train", "opm", sfreq=600.0, noise_density=15e-15, seed=seed)
    paper = error_and_gain(paper_dssp(pulses.data, leadfield("opm")), pulses)[0]
    assert_cleaned(new_filter("opm", pulses.sfreq).process(pulses.data), pulses, error=paper, gain=0.99)


@pytest.mark.parametrize("array", ["ctf151", *slow("kit")])
def test_the_part_of_a_magnets_field_that_is_not_linear_in_its_motion_goes_too(array):
    implant = scene("implant", array, sfreq=300.0, ratio=1000, seconds=24.0)
    beyond_three = np.linalg.svd(centred(implant.interference), compute_uv=False)[3:]
    error = 0.5 * np.linalg.norm(beyond_three) / np.linalg.norm(centred(implant.truth))
    assert_cleaned(new_filter(array, implant.sfreq).process(implant.data), implant, error, gain=0.97)


@pytest.mark.parametrize(
    ("sfreq", "ratio", "seed"), [(400.0, 100, 3), *slow((600.0, 100, 0), (250.0, 1000, 1))]
)
def test_distant_fields_on_a_sparse_array_cost_less_signal_than_the_best_linear_filter(sfreq, ratio, seed):
    distant = scene("distant", "kit", sfreq=sfreq, ratio=ratio, seed=seed)
    error, gain = error_and_gain(best_linear(distant), distant)
    cleaned = new_filter("kit", sfreq).process(distant.data)
    assert_cleaned(cleaned, distant, error=1.5 * error, gain=max(gain, 0.95))


@pytest.mark.parametrize("array", ["ctf151", *slow("neuromag306", "kit", "opm")])
def test_input_without_interference_is_left_alone(array):
    quiet = scene(None, array, imperfect=True)
    assert_cleaned(new_filter(array).process(quiet.data), quiet, error=0.05, gain=0.99)


@pytest.mark.parametrize("array", ["opm", *slow("ctf151", "neuromag306", "kit")])
def test_a_stimulator_switching_on_does_not_flash_through(array):
    pulses = scene("pulse_train", array, sfreq=600.0, seconds=9.0)
    stream = new_filter(array, pulses.sfreq)
    error = stream.process(pulses.data) - pulses.truth
    assert np.abs(pulses.interference).max() > 100 * np.abs(pulses.signal).max()
    assert np.abs(error).max() < 1.5 * np.abs(pulses.signal).max()
    assert_cleaned(error + pulses.truth, pulses, gain=0.96, after=7.5)  # from half a second of evidence


@pytest.mark.parametrize("array", ["kit", *slow("ctf151", "neuromag306", "opm")])
def test_a_source_by_the_brain_that_switches_on_is_caught_and_no_channel_is_blamed(array):
    border, stream = scene("border", array, sfreq=600.0, seconds=9.0), new_filter(array, 600.0)
    late = replace(border, interference=border.interference * (np.arange(5400) >= 4200))
    cleaned = stream.process(late.data)
    assert np.abs(cleaned - late.truth).max() < 1.5 * np.abs(late.signal).max() and not stream.bads
    assert_cleaned(cleaned, late, after=7.5)


def test_a_source_is_remembered_while_it_is_off_and_costs_nothing_meanwhile():
    pulses, stream = scene("pulse_train"), new_filter(window=2.0)
    stream.process(pulses.data[:, :2400])
    for _ in range(2):  # sixteen windows in all
        resting = stream.process(pulses.truth)
    assert stream.rank == 0 and relative_difference(resting, pulses.truth) < 0.05
    stream.freeze()  # so that neither the guard nor a refresh can learn it again
    assert_cleaned(stream.process(pulses.data), pulses, after=7.0)


@pytest.mark.slow
def test_a_source_that_is_off_does_not_count_beside_one_that_is_on():
    distant, stream = scene("distant", "ctf275"), new_filter("ctf275", window=2.0)
    stream.process(scene("border", "ctf275", ratio=1e4).data[:, :600])
    cleaned, fresh = stream.process(distant.data), new_filter("ctf275", window=2.0)
    assert_cleaned(cleaned, distant, error=1.2 * error_and_gain(fresh.process(distant.data), distant)[0])
    assert stream.rank == fresh.rank and len(stream._learner.removed) > len(fresh._learner.removed)


@pytest.mark.slow
def test_long_after_a_huge_burst_the_filter_equals_a_fresh_one():
    border, veteran, fresh = scene("border"), new_filter(window=1.0), new_filter(window=1.0)
    veteran.process(scene("pulse_train", ratio=1e4).data[:, :2400])
    for _ in range(5):  # 80 windows in all
        old, new = (stream.process(border.data) for stream in (veteran, fresh))
    assert_cleaned(old, border, gain=0.9)
    assert (
        len(veteran._learner.removed) == len(fresh._learner.removed) and relative_difference(old, new) < 0.1
    )


def test_offsets_and_drift_change_little():
    distant, rng = scene("distant"), np.random.default_rng(0)
    drift = 1e-13 * rng.standard_normal((151, 1)) * np.linspace(0, 10, 3200)
    cleaned = new_filter().process(distant.data + drift + 3e-10 * rng.standard_normal((151, 1)))
    highpass = butter(2, 1.0, "highpass", fs=SFREQ, output="sos")
    signal, noise, cleaned = (
        sosfilt(highpass, x - x[:, :1]) for x in (distant.signal, distant.noise, cleaned)
    )
    assert_cleaned(cleaned, replace(distant, signal=signal, noise=noise))


@pytest.mark.slow
def test_a_change_of_noise_level_is_followed():
    distant = scene("distant", seconds=24.0)
    for levels in ((1, 5), (5, 1)):
        changed = replace(distant, noise=distant.noise * np.repeat(levels, [1600, 3200]))
        assert_cleaned(new_filter().process(changed.data), changed, error=0.45, after=9.0)


@pytest.mark.slow
@pytest.mark.parametrize(("interferer", "array", "rank"), [("dental", "ctf151", 80), ("vns", "ctf275", 100)])
def test_rank_deficient_data_is_cleaned(interferer, array, rank):
    full = scene(interferer, array, sfreq=300.0, seconds=32.0)
    fields = np.hstack([leadfield(array), 1e7 * full.interference[:, ::9]])
    basis = np.linalg.eigh(fields @ fields.T)[1][:, -rank:]
    reduced = replace(
        full,
        **{part: basis @ (basis.T @ getattr(full, part)) for part in ("signal", "noise", "interference")},
    )
    assert_cleaned(new_filter(array, full.sfreq).process(reduced.data), reduced)


@pytest.mark.parametrize(("sfreq", "ratio", "seed"), [(200.0, 10, 0), *slow((300.0, 30, 3), (150.0, 20, 11))])
def test_weak_distant_sources_that_a_sparse_array_can_hardly_tell_from_a_brain_go_in_part(sfreq, ratio, seed):
    distant = scene("distant", "kit", sfreq=sfreq, ratio=ratio, imperfect=bool(seed), seed=seed)
    cleaned, before = new_filter("kit", sfreq).process(distant.data), error_and_gain(distant.data, distant)[0]
    assert_cleaned(cleaned, distant, error=before / 2, gain=0.88)


def test_refreshes_leave_no_steps():
    implant = scene("implant", sfreq=1000.0, seconds=9.0, ratio=1000)
    lowpass = butter(4, 40.0, fs=implant.sfreq, output="sos")
    data, truth = (sosfilt(lowpass, part) for part in (implant.data, implant.truth))
    cleaned = new_filter(sfreq=implant.sfreq).process(data)[:, 5000:]
    steps, usual = (np.linalg.norm(np.diff(x), axis=0) for x in (cleaned - truth[:, 5000:], truth[:, 5000:]))
    assert steps.max() < usual.max() and relative_difference(cleaned, truth[:, 5000:]) < 0.5


def test_a_device_inside_the_source_space_is_removed_when_it_dwarfs_the_brain():
    inside = three_source_scene(INTERFERER_B, n_times=4800)
    cleaned = StreamingDSSP(box_leadfield(box_voxels(0.01)), inside.sfreq).process(inside.data)
    assert_cleaned(cleaned, inside, error=0.5, gain=0.75)  # as in the paper, it costs signal


@pytest.mark.parametrize("name", ["kit/kit157_raw.fif", "kit/test.sqd"])
def test_a_real_alpha_rhythm_is_kept(recordings, name):
    raw = mne.io.read_raw(recordings / name, verbose="error")
    data = raw.get_data(list(Sensors.from_info(raw.info).names))
    cleaned = StreamingDSSP(make_leadfield(raw.info), raw.info["sfreq"]).process(data)
    before, after = (welch(centred(x[:, 1000:]), 1000, nperseg=1000)[1].sum(axis=0) for x in (data, cleaned))
    assert after[9:15].sum() > 0.9 * before[9:15].sum()
    if data.shape[1] > 2000:  # in two seconds, the filter cannot yet be sure of such weak interference
        assert after[120] < 0.5 * before[120]  # a harmonic of the mains


@pytest.mark.filterwarnings("ignore:SIGNAL IS LOST")  # by the paper's setting
@pytest.mark.parametrize(
    "name", ["kit/kit157_raw.fif", "neuromag/empty_room_raw.fif", "opm/cerca_opm_noise_raw.fif"]
)
def test_a_magnet_planted_in_a_real_recording_goes_and_planted_sources_stay(recordings, name):
    raw = mne.io.read_raw(
        recordings / name, verbose="error", **({"allow_maxshield": "yes"} if "room" in name else {})
    )
    sensors = Sensors.from_info(raw.info)
    planted, fields = (
        plant(raw.get_data(list(sensors.names)), sensors, raw.info["sfreq"], 0),
        make_leadfield(raw.info),
    )
    gain, left = planted_scores(lambda data: StreamingDSSP(fields, planted.sfreq).process(data), planted)
    assert gain > 0.85 and left < 1.25 * planted_scores(lambda data: paper_dssp(data, fields), planted)[1]


def test_what_the_filters_read_above_a_slow_sources_band_is_given_back():
    tooth, stream = scene("dental"), new_filter()
    cleaned = stream.process(tooth.data)
    assert_cleaned(cleaned, tooth, error=0.5)
    gentle, plain = (np.diff((x - tooth.truth)[:, -1000:], 4) for x in (cleaned, stream.matrix @ tooth.data))
    assert np.linalg.norm(gentle) < 0.5 * np.linalg.norm(plain)

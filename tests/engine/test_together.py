"""Several things at once: implants with epilepsy, and faults on top of interference, through every entry."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np
import pytest
from support.cases import slow
from support.heads import seated
from support.meg import SFREQ, assert_cleaned, centred, leadfield, new_filter, relative_difference, scene

import rtdssp
from rtdssp.engine.offline import OfflineDSSP
from rtdssp.engine.threaded import ThreadedDSSP
from rtdssp.geometry.fields import magnetic_dipole
from rtdssp.methods.options import Options
from rtdssp.simulate.head import Head
from rtdssp.simulate.motion import travelling_magnet
from rtdssp.simulate.waveforms import band_noise

ARRAY, TIMES = "ctf275", np.arange(3200) / SFREQ
BURST = np.s_[1000:1300]


def offline_piece(data):
    cleaner = OfflineDSSP(leadfield(ARRAY), SFREQ, 10.0, Options())
    (piece,) = cleaner.push(data) + cleaner.finish()
    return piece


ENTRIES = {
    "dssp": lambda data: rtdssp.dssp(data, leadfield(ARRAY)).cleaned,
    "offline": lambda data: offline_piece(data).cleaned,
    "live": lambda data: new_filter(ARRAY, window=4.0).process(data),
}


@cache
def two_implants():
    implant, tooth = (scene(kind, ARRAY, imperfect=True, ratio=30) for kind in ("implant", "dental"))
    return replace(implant, interference=implant.interference + tooth.interference)


@cache
def usual(entry):
    return ENTRIES[entry](two_implants().data)


def assert_unspoiled(entry, cleaned, rows=np.s_[:], after=5.0):
    """The error is within 1.3 times that without the fault, and the signal is there."""
    both, later = two_implants(), np.s_[round(after * SFREQ) :]
    now, before = (np.linalg.norm(centred((x - both.truth)[rows][:, later])) for x in (cleaned, usual(entry)))
    assert now < 1.3 * before
    mended = both.truth
    mended[rows, later] = cleaned[rows, later]
    assert_cleaned(mended, both, error=0.6, gain=0.9, after=after)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("n_foci", [14, *slow(1)])
def test_two_implants_go_and_a_seizure_stays(entry, n_foci):
    both, rng = two_implants(), np.random.default_rng(n_foci)
    head = Head.inside(both.sensors)
    seizure = np.outer(
        head.patterns(rng, head.cortex(rng, n_foci)).sum(axis=1), np.sin(35 * TIMES) * (TIMES > 7)
    )
    seizure *= 4 * head.rms(both.signal) / head.rms(seizure)
    error = centred((ENTRIES[entry](both.data + seizure) - both.truth - seizure)[:, 1000:])
    assert head.rms(error) < head.rms(both.signal)
    assert abs(np.vdot(error, seizure[:, 1000:])) < 0.05 * np.vdot(seizure, seizure)


def test_an_array_and_a_files_segment_get_the_same_verdict():
    data = two_implants().data
    result, piece = rtdssp.dssp(data, leadfield(ARRAY)), offline_piece(data)
    patterns = piece.findings.patterns
    assert result.rank == patterns.shape[1] > 2
    assert np.linalg.norm(result.matrix @ patterns) < 1e-6 * np.linalg.norm(patterns)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("fault", ["jumping", *slow("noisy", "dead")])
def test_one_faulty_channel_spoils_no_other(entry, fault):
    data, rng = two_implants().data, np.random.default_rng(0)
    data[40] = {
        "noisy": data[40] + 5e-11 * rng.standard_normal(3200),
        "dead": data[40] * (TIMES < 3),
        "jumping": data[40] + 1e-9 * (TIMES // 3.3),
    }[fault]
    assert_unspoiled(entry, ENTRIES[entry](data), np.arange(len(data)) != 40)


@pytest.mark.parametrize("entry", ["offline", "live"])
def test_scattered_missing_values_stay_missing_and_spoil_nothing(entry):
    data = two_implants().data
    is_missing = np.random.default_rng(0).random(data.shape) < 1e-4
    cleaned = ENTRIES[entry](np.where(is_missing, np.nan, data))
    np.testing.assert_array_equal(np.isnan(cleaned), is_missing)
    assert_unspoiled(entry, np.where(is_missing, usual(entry), cleaned))


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["offline", "live"])
def test_a_burst_that_clips_spoils_nothing_two_windows_later(entry):
    both, rng = two_implants(), np.random.default_rng(0)
    burst = magnetic_dipole(both.sensors, np.array([0.1, 0, -0.5])) @ band_noise(
        rng, 3, TIMES[BURST], 2.0, 2.0
    )
    data = both.data
    data[:, BURST] += 6e-9 * burst * np.hanning(300) / np.abs(burst).max()
    assert_unspoiled(entry, ENTRIES[entry](np.clip(data, -1e-9, 1e-9)), after=14.5)


@pytest.mark.parametrize("entry", ["offline", "live"])
def test_samples_that_may_not_teach_change_nothing_later(entry):
    data = two_implants().data
    data[:, BURST] += 1e-10 * np.random.default_rng(0).standard_normal((len(data), 300))
    if entry == "live":
        cleaner, pieces = ThreadedDSSP(leadfield(ARRAY), SFREQ, 4.0), []
    else:
        cleaner, pieces = OfflineDSSP(leadfield(ARRAY), SFREQ, 10.0, Options()), []
    for number, part in enumerate(np.split(data, [BURST.start, BURST.stop], axis=1)):
        cleaner.teaching = number != 1
        pieces += [cleaner.process(part)] if entry == "live" else cleaner.push(part)
    assert_unspoiled(entry, np.hstack(pieces) if entry == "live" else cleaner.finish()[0].cleaned, after=7.0)


def test_channels_marked_bad_after_projectors_were_applied_cost_no_signal():
    quiet, info = scene(None, "neuromag306", seconds=6.0), seated(pose=None)
    vectors = np.linalg.qr(magnetic_dipole(quiet.sensors, np.array([1.0, 2.0, 2.0]))[2::3])[0].T
    shape = {"nrow": 1, "ncol": 102, "row_names": None, "col_names": info.ch_names[2::3]}
    with mne.use_log_level("error"):
        projectors = [mne.Projection(data=shape | {"data": v[None]}, desc=str(v[0])) for v in vectors]
        raw = mne.io.RawArray(quiet.data, info).add_proj(projectors).apply_proj()
    raw.info["bads"] = raw.ch_names[2:90:9]
    assert relative_difference(rtdssp.clean(raw).get_data("mag"), raw.get_data("mag")) < 0.05


def test_a_reset_in_the_service_leaves_the_offsets_where_they_were():
    both, stream = two_implants(), ThreadedDSSP(leadfield(ARRAY), SFREQ)
    before = stream.process(both.data[:, :1600])
    stream.reset()
    cleaned = np.hstack([before, stream.process(both.data[:, 1600:])])
    error = cleaned - both.truth
    step = error[:, 2600:].mean(axis=1) - error[:, 1000:1600].mean(axis=1)
    assert np.sqrt(np.mean(step**2)) < both.truth.std()
    assert_cleaned(cleaned, both, error=0.6, gain=0.9, after=13.0)


def test_a_breathing_magnet_that_also_drifts_leaves_no_drift():
    quiet = scene(None, sfreq=100.0, seconds=60.0)
    times, head = np.arange(6000) / 100, Head.inside(quiet.sensors)
    breath, drift = 0.003 * np.sin(1.7 * times), 3e-6 * times
    places = np.array([-0.08, 0.04, -0.3]) + np.column_stack([drift, breath, 0 * times])
    field = travelling_magnet(quiet.sensors, places, np.tile([0.6, 0.0, 0.8], (6000, 1)))
    field -= field[:, :1]
    drifting = replace(quiet, interference=field * 100 * head.rms(quiet.signal) / head.rms(field[:, :1000]))
    assert_cleaned(new_filter(sfreq=100.0).process(drifting.data), drifting, error=0.25, after=20.0)


@pytest.mark.slow
def test_a_burst_of_many_components_spoils_nothing_once_it_is_only_remembered():
    both, rng = two_implants(), np.random.default_rng(0)
    data = both.data
    data[:, BURST] += data.std() * rng.standard_normal((len(data), 14)) @ rng.standard_normal((14, 300))
    assert_unspoiled("live", ENTRIES["live"](data), after=12.0)


def test_a_burst_of_more_components_than_can_be_remembered_leaves_the_filter_working():
    both, rng = two_implants(), np.random.default_rng(0)
    data = both.data
    data[:, BURST] += data.std() * rng.standard_normal((len(data), 40)) @ rng.standard_normal((40, 300))
    assert_cleaned(ENTRIES["live"](data), both, error=1.0, after=12.0)

"""What goes in comes out: MNE reads back the same, but for the cleaned samples and our record."""

import datetime
import json
from dataclasses import replace
from functools import partialmethod

import mne
import numpy as np
import pytest
from mne.utils import object_diff
from support.cases import slow
from support.commands import invoke, refusal
from support.ctf import REFERENCES, ctf_raw, with_entries
from support.formats import sample_raw
from support.service import running, sample
from support.streams import Sender, new_address, wait_for

from rtdssp.files import vendor
from rtdssp.files.fif_tags import restore_calibration
from rtdssp.recordings.readers import open_recording
from rtdssp.service.saved_filters import PROJECTOR

pytestmark = pytest.mark.usefixtures("quiet_mne")

LONG_NAME = "a name of over fifteen letters: é"
DATE = datetime.datetime(2024, 2, 29, 10, 30, 15, 123456, datetime.UTC)


@pytest.fixture
def quiet_mne():
    with mne.use_log_level("error"):
        yield


def read(path):
    return vendor.read_trials(path) or [vendor.read_raw(path)]


def facts(instance):
    """Everything but the samples. ``file_id`` is new in each file that is written."""
    info = {key: value for key, value in instance.info.items() if key != "file_id"}
    info["projs"] = [
        proj for proj in info["projs"] if not proj["desc"].startswith(PROJECTOR)
    ]  # they give the rank
    names = (
        *("first_samp", "n_times", "orig_format", "comment", "nave", "kind", "baseline", "events"),
        *("event_id", "selection", "drop_log", "reject", "flat", "metadata", "proj", "compensation_grade"),
    )
    found = {name: getattr(instance, name, None) for name in names}
    found["times"] = len(instance.times), round(instance.times[0], 6)  # stored in single precision
    if (notes := getattr(instance, "annotations", None)) is not None:
        ours = "BAD_rtdssp/", "rtdssp/interference-left"
        theirs = [note for note in notes if not note["description"].startswith(ours)]
        found["annotations"] = [{key: repr(value) for key, value in note.items()} for note in theirs]
    return info | found


def assert_round_trip(source, output, *flags):
    invoke("clean", source, output, *flags)
    for before, after in zip(read(source), read(output), strict=True):
        description, _, record = after.info["description"].rpartition("\n")
        assert json.loads(record)["version"] == 1
        assert not object_diff(facts(before), facts(after) | {"description": description or None})
        others = ~np.isin(before.get_channel_types(), ("mag", "grad"))
        if getattr(before, "kind", "") == "standard_error":
            others[:] = True
        expected, got = (
            np.compress(others, x.get_data(np.arange(len(others))), axis=-2) for x in (before, after)
        )
        # MNE multiplies epochs by 1 / cal, which can change the last of a double's bits.
        np.testing.assert_allclose(got, expected, rtol=1e-15 * isinstance(before, mne.BaseEpochs))
    return after


def rich_raw(dated=True):
    """A recording with something in each part of MNE's description."""
    raw, rng = ctf_raw(grade=1), np.random.default_rng(0)
    kinds = ["eeg", "eeg", "eog", "ecg", "misc", "chpi", "syst", "temperature"]
    extra = mne.create_info(["Cz", "Pz:2", "EOG", "ECG", LONG_NAME, "HLC", "SYS", "He"], 600.0, kinds)
    raw.add_channels([mne.io.RawArray(1e-5 * rng.standard_normal((8, raw.n_times)), extra)], True)
    fiducials = {"nasion": [0, 0.1, 0], "lpa": [-0.07, 0, 0], "rpa": [0.07, 0, 0], "hsp": rng.random((5, 3))}
    places = {"Cz": [0, 0, 0.1], "Pz:2": [0, -0.05, 0.08]}
    raw.set_montage(mne.channels.make_dig_montage(places, **fiducials, coord_frame="head"))
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=1, n_eeg=0)).set_eeg_reference(projection=True)
    raw.info.update(
        bads=["Pz:2", raw.ch_names[7], "Cz"],
        description="visit 2\nsecond line, é",
        experimenter="operator",
        line_freq=50.0,
        subject_info={"id": 7, "his_id": "P7", "sex": 2, "hand": 1, "birthday": datetime.date(1980, 1, 2)},
        device_info={"type": "CTF", "model": "151", "serial": "1", "site": "here"},
        helium_info={"he_level_raw": 12.5, "helium_level": 80.0, "meas_date": DATE},
        dev_head_t=mne.Transform("meg", "head", mne.transforms.translation(0.001, 0.002, 0.04)),
    )
    identity = {"version": 65540, "machid": np.array([1, 2], np.int32), "secs": 3, "usecs": 4}
    coil = {"number": 1, "coil_freq": 83.0, "slopes": np.ones(3), "epoch": np.ones((2, 2))}
    info = with_entries(
        raw.info,
        highpass=0.1,
        lowpass=200.0,
        proj_id=3,
        proj_name="study",
        utc_offset="+01:00",
        gantry_angle=68,
        kit_system_id=34,
        acq_pars="TCPX 1",
        acq_stim="none",
        xplotter_layout="layout",
        maxshield=True,
        events=[{"channels": np.array([152]), "list": np.array([5, 0, 1])}],
        hpi_meas=[{"creator": "x", "sfreq": 600.0, "ncoil": 1, "hpi_coils": [coil]}],
        hpi_results=[{"dig_points": raw.info["dig"][:3], "order": np.arange(3), "accept": 1}],
        hpi_subsystem={"ncoil": 1, "event_channel": "count", "hpi_coils": [{"event_bits": np.arange(4)}]},
        ctf_head_t=mne.Transform("ctf_head", "head", mne.transforms.translation(0.0, 0.01, 0.0)),
        proc_history=[{"block_id": identity, "creator": "earlier", "date": (1, 2), "max_info": {}}],
    )
    raw = mne.io.RawArray(raw.get_data(), info, first_samp=4321).set_meas_date(DATE if dated else None)
    notes = mne.Annotations(
        [0.0, 0.1234567, 0.5, 0.5, 1.0, 1.0, 1.9, 2.0],
        [0.0, 0.0, 0.25, 0.1, 0.0, 0.0, 0.1, 0.0],
        ["first", "a:b é", "BAD_move", "", "BAD boundary", "EDGE boundary", "to the end", "last"],
        ch_names=[(), (), ("Cz", LONG_NAME), (), (), (), (), ()],
        extras=[{"rt": 0.31, "answer": "yes"}, *[None] * 7],
    )
    return raw.set_annotations(notes)


def gain(info):
    """MNE's forward solution for one point."""
    points = mne.setup_volume_source_space(pos={"rr": np.array([[0.03, 0, 0.03]]), "nn": np.eye(3)[2:]})
    sphere = mne.make_sphere_model((0, 0, 0), None)
    return mne.make_forward_solution(info, None, points, sphere, eeg=False)["sol"]["data"]


def save(instance, path, **options):
    mne.write_evokeds(path, instance) if isinstance(instance, list) else instance.save(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "dated", "precision"),
    [("raw.fif", True, "single"), *slow(("raw.fif", False, "double"), ("raw.fif.gz", True, "single"))],
)
def test_all_of_mnes_metadata_comes_out(tmp_path, name, dated, precision):
    source = save(rich_raw(dated), tmp_path / f"in_{name}", fmt=precision, buffer_size_sec=0.25)
    stored = [(0.5, 2 * ch["cal"]) for ch in vendor.read_raw(source).info["chs"]]
    restore_calibration(source, stored)  # as a scanner's own file has them
    assert {ch["range"] for ch in vendor.read_raw(source).info["chs"]} == {0.5}
    cleaned = assert_round_trip(source, tmp_path / f"out_{name}", "--source-space", "helmet")  # as simulated
    assert cleaned.buffer_size_sec == 0.25
    good = np.arange(151) != 7
    output = cleaned.get_data()[:151][good, 800:]
    signal, interference = sample().signal[good, 800:], sample().interference[good, 800:]
    assert output.std(axis=1).mean() < 0.1 * interference.std()
    assert 0.8 < np.vdot(output - output.mean(axis=1, keepdims=True), signal) / np.vdot(signal, signal) < 1.2


def test_epochs_and_averages_come_out_and_a_standard_error_is_not_filtered(tmp_path):
    raw = rich_raw().set_annotations(None)
    events = np.array([(raw.first_samp + 100 + 200 * k, 0, 1 + k % 2) for k in range(5)])
    epochs = mne.Epochs(raw, events, {"left/é": 1, "right": 2}, -0.05, 0.2, reject={"eeg": 1}, proj=False)
    epochs.load_data().drop([2], "by hand")
    assert_round_trip(save(epochs, tmp_path / "in-epo.fif"), tmp_path / "out-epo.fif")
    entries = [epochs.standard_error("all"), epochs["right"].average("all")]
    source = save(entries, tmp_path / "in-ave.fif")
    restore_calibration(source, [(0.25, ch["cal"]) for ch in read(source)[0].info["chs"]])
    cleaned = assert_round_trip(source, tmp_path / "out-ave.fif")
    assert 0 < cleaned.data[:151].std() < 0.5 * entries[1].data[:151].std()
    assert "no average" in refusal(
        "clean", save(entries[:1], tmp_path / "se-ave.fif"), tmp_path / "x-ave.fif"
    )


@pytest.mark.slow
def test_every_public_fif_file_comes_out(recordings, tmp_path):
    paths = [*recordings.rglob("*raw.fif"), *recordings.rglob("*-ave.fif.gz")]
    assert len(paths) >= 6
    for path in paths:
        assert np.isfinite(assert_round_trip(path, tmp_path / path.name).get_data()).all()


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["ctf/*.ds", "kit/*.sqd", "bti", "artemis/*.bin"])
def test_a_vendors_file_comes_out_as_mne_would_convert_it(recordings, tmp_path, pattern):
    (path,) = recordings.glob(pattern)
    raw = vendor.read_raw(path)
    invoke("clean", path, tmp_path / "out_raw.fif", "--rank", 0)
    (after,) = read(tmp_path / "out_raw.fif")
    sensors = np.isin(raw.get_channel_types(), ("mag", "grad"))
    np.testing.assert_array_equal(after.get_data()[~sensors], raw.get_data()[~sensors])
    np.testing.assert_allclose(after.get_data()[sensors], raw.get_data()[sensors], rtol=1e-6, atol=1e-20)
    for ours, theirs in zip(after.info["comps"], raw.info["comps"], strict=True):
        np.testing.assert_allclose(ours["data"]["data"], theirs["data"]["data"], rtol=1e-6)
    (converted,) = read(save(raw, tmp_path / "mne_raw.fif"))
    expected, got = facts(converted), facts(after)
    for key in ("comps", "description", "orig_format", "meas_id"):
        del expected[key], got[key]
    for ch in (*expected["chs"], *got["chs"]):
        ch.update(cal=1.0, range=1.0)
    assert not object_diff(expected, got)
    assert_round_trip(tmp_path / "mne_raw.fif", tmp_path / "again_raw.fif")


def test_a_pause_in_the_acquisition_stays_zeros_with_one_annotation(tmp_path):
    raw = sample_raw()
    raw[:151, :] = raw.get_data()[:151] + 1e-10 * np.random.default_rng(0).standard_normal((151, 1))
    raw.set_annotations(mne.Annotations(1.0, 0.25, "BAD_ACQ_SKIP"))
    source = save(raw, tmp_path / "in_raw.fif", buffer_size_sec=0.25)
    data = assert_round_trip(source, tmp_path / "out_raw.fif").get_data()[:151]
    assert not data[:, 600:750].any()
    sample().assert_cleaned(data - data[:, 800:].mean(axis=1, keepdims=True), slice(800, None))


def test_complex_samples_are_refused(tmp_path):
    source = save(sample_raw().apply_hilbert(), tmp_path / "in_raw.fif")
    assert "complex" in refusal("clean", source, tmp_path / "out_raw.fif")


def test_a_saved_average_keeps_the_compensation_and_its_forward_solution(tmp_path):
    raw = ctf_raw(grade=1).set_annotations(mne.Annotations([0.5, 1.0, 1.5], 0, "go"))
    source, path = save(raw, tmp_path / "in_raw.fif"), tmp_path / "a-ave.fif"
    flags = "--events", "markers", "--epoch", "-0.05,0.1", "--save-average", path
    invoke("clean", source, tmp_path / "out_raw.fif", *flags)
    cleaned, uncleaned = mne.read_evokeds(path)
    assert cleaned.ch_names == raw.ch_names[:151] + REFERENCES and cleaned.compensation_grade == 1
    events = mne.events_from_annotations(raw)[0]
    expected = mne.Epochs(raw, events, tmin=-0.05, tmax=0.1, baseline=(None, -0.001)).average(
        cleaned.ch_names
    )
    np.testing.assert_allclose(
        cleaned.info["comps"][0]["data"]["data"], raw.info["comps"][0]["data"]["data"], 1e-6
    )
    np.testing.assert_allclose(uncleaned.data, expected.data, atol=1e-17)
    np.testing.assert_allclose(gain(cleaned.info), gain(raw.info), atol=1e-5 * gain(raw.info).max())


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(mne.io.BaseRaw, "save", partialmethod(mne.io.BaseRaw.save, split_size="1.5MB"))


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("out_raw.fif", ["out_raw.fif", "out_raw-1.fif"]),
        ("sub-01_task-a_meg.fif", ["sub-01_task-a_split-01_meg.fif", "sub-01_task-a_split-02_meg.fif"]),
        ("sub-01_split-01_meg.fif", ["sub-01_split-01_meg.fif", "sub-01_split-02_meg.fif"]),
        (
            "sub-01_split-01_desc-a_meg.fif",
            ["sub-01_desc-a_split-01_meg.fif", "sub-01_desc-a_split-02_meg.fif"],
        ),
    ],
)
def test_the_parts_of_a_split_output_follow_its_name(tmp_path, small_parts, name, parts):
    source = save(sample_raw(), tmp_path / "in_raw.fif", split_size="2GB")
    (folder := tmp_path / "out").mkdir()
    invoke("clean", source, folder / name)
    assert {path.name for path in folder.iterdir()} == set(parts)
    np.testing.assert_array_equal(vendor.read_raw(folder / parts[0]).get_data("count")[0], np.arange(1200))


@pytest.mark.parametrize("transport", ["zmq", *slow("lsl")])
def test_a_live_recording_is_ready_for_source_analysis(tmp_path, transport):
    recording = open_recording(save(rich_raw(), tmp_path / "in_raw.fif"))
    source, paths = new_address(transport), [tmp_path / "clean_raw.fif", tmp_path / "raw.fif"]
    with (
        running(source, paths[0], record_raw=paths[1]) as service,
        Sender(source, replace(recording.info, waits=True)) as sender,
    ):
        sender.send(*recording.blocks())
        wait_for(lambda: service.status().counts.samples_out == recording.n_times)
    expected = recording.info.measurement
    for raw in map(vendor.read_raw, paths):
        for key in ("dev_head_t", "dig", "projs", "meas_date", "highpass", "lowpass", "line_freq", "chs"):
            assert not object_diff(raw.info[key], expected[key]), key
        np.testing.assert_allclose(gain(raw.info), gain(expected), atol=1e-6 * gain(expected).max())


@pytest.mark.parametrize("flags", [(), ("--offline",)])
def test_annotations_keep_their_channels_and_extras_beside_our_own(tmp_path, flags):
    raw = sample_raw()
    note = mne.Annotations([0.1], [0.1], ["spike"], ch_names=[raw.ch_names[3:5]], extras=[{"rater": "A"}])
    invoke(
        "clean", save(raw.set_annotations(note), tmp_path / "in_raw.fif"), tmp_path / "out_raw.fif", *flags
    )
    (spike,) = (n for n in read(tmp_path / "out_raw.fif")[0].annotations if n["description"] == "spike")
    assert (list(spike["ch_names"]), spike["extras"]) == (raw.ch_names[3:5], {"rater": "A"})

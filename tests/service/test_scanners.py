"""From a vendor's bridge, or our replay of its file, to recordings that equal MNE's reading of that file."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from support.bridges import Run, ctf2ft, fif_tags, neuromag2ft
from support.buffer import Buffer, Reader, names_chunk
from support.cases import slow
from support.commands import rtdssp
from support.scanners import ctf_dataset, neuromag_file, neuromag_info, noise
from support.service import running
from support.streams import Receiver, free_port, new_address, wait_for

from rtdssp.errors import UserError
from rtdssp.recordings.readers import open_recording
from rtdssp.service.settings.config import read_config
from rtdssp.streams.fieldtrip.header import describe, make_header
from rtdssp.streams.fieldtrip.protocol import Header
from rtdssp.streams.fieldtrip.res4 import short_name

CARDINAL = mne.io.constants.FIFF.FIFFV_POINT_CARDINAL
SERVICES = Path(__file__).parents[2] / "services"
REAL = {"ctf": "ctf/testdata_ctf_short_discontinuous.ds", "megin": "neuromag/sample_audvis_raw.fif"}
SIMULATED = {"ctf": ctf_dataset, "megin": neuromag_file}


@pytest.fixture(autouse=True)
def quiet_and_quick(monkeypatch):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._LONGEST_BLOCK", 0.1)
    with mne.use_log_level("error"):
        yield


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.slow)])
def file_of(request, tmp_path):
    if request.param == "real":
        folder = request.getfixturevalue("recordings")
        return lambda vendor: folder / REAL[vendor]
    return lambda vendor: SIMULATED[vendor](tmp_path)


def through_service(run, vendor, tmp_path, monkeypatch, n_gaps=0):
    """Return the raw recording, and the output's header and samples, with the settings in services/."""
    monkeypatch.chdir(tmp_path)
    settings, out = read_config(SERVICES / f"{vendor}.toml"), new_address("ft")
    settings |= {"max-latency": "600s", "record-raw": "live_raw.fif"}
    outputs = [out if name.startswith("ft://") else name for name in settings.pop("out")]
    assert settings.pop("in") == "ft://localhost:1972"
    with Buffer(free_port()) as buffer, running(buffer.address, *outputs, **settings) as service:
        run.begin(buffer)
        run.send(buffer)
        wait_for(lambda: service.status().counts.samples_out == len(run.samples))
        with Reader(out) as reader:
            wait_for(lambda: len(reader.events()) >= len(run.events))
            served = reader.header(), reader.samples()
    assert service.status().counts.gaps == n_gaps
    return mne.io.read_raw_fif("live_raw.fif", allow_maxshield=True), *served


def forward(info, file):
    """Return MNE's forward solution for sources that ``file``'s head position places in the helmet."""
    to_head = info["dev_head_t"]["trans"] @ np.linalg.inv(file["dev_head_t"]["trans"])
    centre = np.array([0, 0, 0.04])
    points = apply_trans(to_head, centre + np.random.default_rng(0).uniform(-0.035, 0.035, (8, 3)))
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": np.tile([0, 0, 1.0], (8, 1))})
    sphere = mne.make_sphere_model(apply_trans(to_head, centre), None)
    fields = mne.make_forward_solution(info, None, space, sphere, eeg=False)["sol"]["data"]
    return fields.reshape(-1, 3) @ to_head[:3, :3]


def assert_same_measurement(live, file, fiducials_within=1e-6):
    """The fiducials define the head frame, so all that is in it is compared in the helmet."""
    assert list(map(short_name, live["ch_names"])) == list(map(short_name, file["ch_names"]))
    assert live.get_channel_types() == file.get_channel_types() and live["bads"] == file["bads"]
    for key in ("sfreq", "highpass", "lowpass", "meas_date"):
        assert live[key] == file[key]
    for pick in mne.pick_types(file, meg=True, ref_meg=True, exclude=()):
        assert live["chs"][pick]["coil_type"] == file["chs"][pick]["coil_type"]
        np.testing.assert_allclose(live["chs"][pick]["loc"], file["chs"][pick]["loc"], atol=1e-7)
    for key in ("comps", "projs"):
        for ours, theirs in zip(live[key], file[key], strict=True):
            np.testing.assert_allclose(ours["data"]["data"], theirs["data"]["data"], rtol=1e-6)
    ours, theirs = (
        apply_trans(np.linalg.inv(info["dev_head_t"]["trans"]), [point["r"] for point in info["dig"]])
        for info in (live, file)
    )
    limits = [fiducials_within if point["kind"] == CARDINAL else 1e-6 for point in file["dig"]]
    np.testing.assert_array_less(np.linalg.norm(ours - theirs, axis=1), limits)
    ours, theirs = forward(live, file), forward(file, file)
    assert np.linalg.norm(ours - theirs) <= 1e-5 * np.linalg.norm(theirs)


@pytest.mark.parametrize(("version", "flags"), [(2, ""), (3, "RE"), (3, "REG")])
def test_ctf2ft_needs_no_sensors_and_is_recorded_as_mne_reads_the_dataset(
    file_of, version, flags, tmp_path, monkeypatch
):
    dataset = file_of("ctf")
    file, run = mne.io.read_raw_ctf(dataset), ctf2ft(dataset, version, flags)
    n_gaps = int("discontinuous" in dataset.name)  # its clock jumps by 99 s between its two trials
    live, (shape, chunks), cleaned = through_service(run, "ctf", tmp_path, monkeypatch, n_gaps)
    # The bridge's own gains for electrodes include a factor near 1 that MNE leaves out.
    picks = [k for k, kind in enumerate(file.get_channel_types()) if kind != "eeg" or "G" not in flags]
    np.testing.assert_allclose(live.get_data(picks), file.get_data(picks), rtol=3e-7)
    assert live.compensation_grade == file.compensation_grade
    # The fiducials come from the HLC channels. They count micrometres, and a real head has a new fit there.
    assert_same_measurement(live.info, file.info, 1e-5 if "simulated" in dataset.name else 0.003)
    triggers = [(note["description"], round(note["onset"] * run.sfreq)) for note in live.annotations]
    assert [t for t in triggers if "rtdssp" not in t[0]] == [(f"{n}/{v}", s) for n, v, s in run.events]
    assert shape[4] == 9 and chunks[7] == run.chunks[7] and 8 not in chunks
    assert chunks[1] == names_chunk(
        name.partition("-")[0] for name in file.ch_names
    )  # as FieldTrip cuts them
    others = mne.pick_types(file.info, meg=False, ref_meg=True, stim=True, misc=True)
    np.testing.assert_allclose(cleaned.T[others], file.get_data(others), rtol=3e-7)
    assert len(mne.chpi.read_head_pos(next(tmp_path.glob("head-*.pos"))))


@pytest.mark.parametrize("closes_blocks", [True, *slow(False)])
def test_neuromag2ft_needs_no_sensors_and_is_recorded_as_mne_reads_the_file(
    file_of, closes_blocks, tmp_path, monkeypatch
):
    file = mne.io.read_raw_fif(path := file_of("megin"))
    run = neuromag2ft(path, file.get_data(), closes_blocks)
    live, (_, chunks), _ = through_service(run, "megin", tmp_path, monkeypatch)
    np.testing.assert_allclose(live.get_data(), file.get_data(), rtol=3e-7)
    assert_same_measurement(live.info, file.info)
    assert [chunks[kind] for kind in (1, 8, 9, 10)] == [run.chunks[kind] for kind in (1, 8, 9, 10)]


def described(run, **chunks):
    replaced = run.chunks | {int(kind[1:]): content for kind, content in chunks.items()}
    return describe("s", Header(run.samples.shape[1], run.sfreq, run.samples.dtype, replaced))


def test_a_decimated_subset_in_another_order_is_matched_by_name(tmp_path, caplog):
    dataset, rows = ctf_dataset(tmp_path), [40, 7, 0, 12]
    file, run = mne.io.read_raw_ctf(dataset), ctf2ft(dataset, 3, rows=rows, decimation=2)
    description = described(run)
    assert description.info.names == ["MLC47", "MLC14", "UPPT001", "MLC19"]
    assert description.info.sfreq == description.info.measurement["sfreq"] == 300
    np.testing.assert_allclose(description.calibrated(run.samples).T, file.get_data(rows)[:, ::2])
    assert description.info.channels[0].loc == tuple(file.info["chs"][40]["loc"])
    assert "the compensation is not known" in caplog.text


def test_a_res4_that_does_not_match_the_channels_is_refused(tmp_path):
    dataset = ctf_dataset(tmp_path)
    run = ctf2ft(dataset, 3, rows=[4, 5])
    with pytest.raises(UserError, match='channel "MRT99" is not in its RES4'):
        described(run, _1=names_chunk(["MLC11", "MRT99"]))
    with pytest.raises(UserError, match='"MLC11" twice'):
        described(run, _1=names_chunk(["MLC11", "MLC11"]))
    with pytest.raises(UserError, match="2 channels without names, and its RES4 lists 74"):
        described(replace(run, chunks={7: run.chunks[7]}))
    with pytest.raises(UserError, match=r"counts and no gains.*flag R"):
        described(ctf2ft(dataset, 3, "E"))


def test_no_head_position_or_fiducial_is_invented(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._COIL_PATIENCE", 0.2)
    (tmp_path / "a").mkdir()
    unlocated = described(ctf2ft(ctf_dataset(tmp_path / "a", located=False), 2)).info.measurement
    assert unlocated["dev_head_t"] is None and not unlocated["dig"]
    run = ctf2ft(ctf_dataset(tmp_path), 2)
    run.samples[:, -9:] = 0  # continuous head localisation is off
    with Buffer(free_port()) as buffer, Receiver(buffer.address) as receiver:
        run.begin(buffer)
        run.send(buffer)
        assert len(receiver.samples(600)) == 600
    measurement = receiver.infos[0].measurement
    assert measurement["dev_head_t"] is not None and "no fiducials" in caplog.text
    assert [point["kind"] for point in measurement["dig"]] == [mne.io.constants.FIFF.FIFFV_POINT_EEG]


def test_replay_of_a_ctf_dataset_sends_what_ctf2ft_would(file_of):
    dataset, address = file_of("ctf"), new_address("ft")
    run = ctf2ft(dataset, 2)
    with rtdssp("replay", dataset, "--out", address, "--speed", 20) as replay:
        replay.expect("waiting for a subscriber")
        with Reader(address) as reader:
            shape, chunks = wait_for(reader.header)
            wait_for(lambda: reader.wait(0, milliseconds=0)[0] == len(run.samples))
            samples, events = reader.samples(), reader.events()
        replay.finish()
    assert shape[4] == 7 and chunks[7] == run.chunks[7]
    np.testing.assert_array_equal(samples, run.samples)
    pause = [] if "simulated" in dataset.name else [("rtdssp/missing", 120, 1201)]  # between its two trials
    assert [event[:3] for event in events if event[0] != "marker"] == run.events + pause
    header = Header(shape[0], shape[3], samples.dtype, chunks)
    file, served = mne.io.read_raw_ctf(dataset), describe("s", header).info
    assert_same_measurement(served.measurement, file.info)
    assert b"-" not in chunks[1] and served.names == file.ch_names


def test_replay_of_a_neuromag_file_sends_what_neuromag2ft_would(file_of):
    path, address = file_of("megin"), new_address("ft")
    file = mne.io.read_raw_fif(path)
    run = neuromag2ft(path, file.get_data())
    with rtdssp("replay", path, "--out", address, "--speed", 20) as replay:
        replay.expect("waiting for a subscriber")
        with Reader(address) as reader:
            shape, chunks = wait_for(reader.header)
            wait_for(lambda: reader.wait(0, milliseconds=0)[0] == len(run.samples))
            np.testing.assert_array_equal(reader.samples(), run.samples)
        replay.finish()

    def values(content, order, kind):
        return [value for found, _, value in fif_tags(content, order) if found == kind]

    assert chunks[1] == run.chunks[1] and values(chunks[8], "<", 201) == values(run.chunks[8], "<", 201)[:2]
    assert [v[8:80] for v in values(chunks[8], "<", 203)] == [
        v[8:80] for v in values(run.chunks[8], "<", 203)
    ]
    assert values(chunks[9], ">", 213) == values(run.chunks[9], ">", 213)
    assert values(chunks[10], ">", 222)[0][:56] == values(run.chunks[10], ">", 222)[0][:56]
    header = Header(shape[0], shape[3], run.samples.dtype, chunks)
    assert_same_measurement(describe("s", header).info.measurement, file.info)


def test_the_chunk_of_the_hpi_result_has_todays_head_position_and_the_old_fit_is_kept(file_of):
    stream = open_recording(file_of("megin")).info
    fitted = stream.measurement["hpi_results"][-1]["coord_trans"]["trans"].copy()
    (moved := fitted.copy())[2, 3] -= 0.02
    stream.measurement["dev_head_t"] = mne.Transform("meg", "head", moved)
    header = make_header(stream)
    (transform,) = (value for kind, _, value in fif_tags(header.chunks[10]) if kind == 222)
    np.testing.assert_allclose(np.frombuffer(transform, ">f4", 3, 44), moved[:3, 3], atol=1e-7)
    served = describe("s", header).info.measurement
    np.testing.assert_allclose(served["dev_head_t"]["trans"], moved, atol=1e-7)
    np.testing.assert_allclose(served["hpi_results"][-1]["coord_trans"]["trans"], fitted, atol=1e-7)


def test_no_sample_of_306_channels_at_5_khz_is_lost_from_buffer_to_buffer():
    """The bridge writes its shortest blocks, in the way that makes the reference server stall."""
    raw, out = noise(neuromag_info(5000.0, tones=()), 2.0), new_address("ft")
    samples = raw.get_data().T.astype("<f4")
    samples[:, -1] = np.arange(len(samples))
    run = Run(5000.0, {1: names_chunk(raw.ch_names)}, samples)
    with Buffer(free_port()) as buffer, running(buffer.address, out, sensors="neuromag306") as service:
        run.begin(buffer)
        wait_for(lambda: service.status().stream)
        with Receiver(out) as receiver:
            receiver.wait_until_subscribed()
            run.send(buffer, 28)
            cleaned = receiver.samples(len(samples)).data.T
    assert cleaned[:, -1].tolist() == list(range(len(samples)))
    assert np.linalg.norm(cleaned[:, :-1] - samples[:, :-1]) < 0.1 * np.linalg.norm(samples[:, :-1])

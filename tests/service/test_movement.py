"""Movement compensation as a user asks for it, on a simulated head beside an implant."""

import mne
import numpy as np
import pytest
from support.bridges import ctf2ft, neuromag2ft
from support.buffer import Buffer, Reader
from support.commands import invoke, refusal
from support.heads import SEATED, dipole_fields, seated, under_skull
from support.moving import (
    HLC,
    IN_CTF,
    TONES,
    Moving,
    at,
    brain_fields,
    ctf_info,
    ctf_patient,
    megin_patient,
    moved,
    rows_of,
    slumped,
)
from support.scanners import ctf_dataset
from support.service import running
from support.streams import Receiver, Sender, free_port, new_address, wait_for

import rtdssp
from rtdssp.errors import UserError
from rtdssp.monitor.alerts import alerts
from rtdssp.movement.poses import distance, pose_in, pose_of
from rtdssp.recordings.readers import open_recording
from rtdssp.streams.fieldtrip.header import describe
from rtdssp.streams.fieldtrip.protocol import Header
from rtdssp.streams.model import Block

COMPENSATE = "--compensate-movement"


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def cleaned(path, *flags):
    """Return the output and the log."""
    output = path.with_name("clean_raw.fif")
    log = invoke("clean", path, output, "--overwrite", *flags).stderr
    return mne.io.read_raw_fif(output, preload=True), log


def stretches(raw, name):
    return [(a["onset"], a["onset"] + a["duration"]) for a in raw.annotations if a["description"] == name]


def served_info(address):
    """Return what a FieldTrip client makes of a buffer's header."""
    with Reader(address) as reader:
        shape, chunks = reader.header()
    header = Header(shape[0], shape[3], np.dtype("<f4"), chunks)
    return describe("served", header).info.measurement


@pytest.mark.parametrize("mode", [[], ["--offline"]])
def test_a_head_is_held_still_by_its_hlc_channels(mode, tmp_path):
    patient = ctf_patient()
    raw, _ = cleaned(patient.saved(tmp_path), COMPENSATE, *mode)
    patient.assert_held_still(raw.get_data())
    np.testing.assert_allclose(pose_in(raw.info), IN_CTF, atol=1e-7)
    np.testing.assert_allclose(raw.get_data(HLC), patient.raw.get_data(HLC), rtol=1e-6)
    assert not stretches(raw, "rtdssp/head-lost") + stretches(raw, "rtdssp/head-far")


@pytest.mark.parametrize("mode", [[], ["--offline"]])
def test_a_still_heads_samples_are_unchanged(mode, tmp_path):
    path = ctf_patient(moves=False).saved(tmp_path)
    with_it, without = (cleaned(path, *mode, *flags)[0].get_data() for flags in ([COMPENSATE], []))
    np.testing.assert_array_equal(with_it, without)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [[], ["--offline"]])
def test_a_still_heads_samples_are_unchanged_with_its_tones_on(mode, tmp_path):
    info = megin_patient().raw.info
    path = Moving(info, {0.0: pose_in(info)}, 2.0).with_tones().saved(tmp_path)
    with_it, without = (cleaned(path, *mode, *flags)[0].get_data() for flags in ([COMPENSATE], []))
    np.testing.assert_array_equal(with_it, without)


@pytest.mark.slow
def test_positions_are_fitted_to_the_tones_of_a_file(tmp_path):
    patient = megin_patient()
    path = patient.saved(tmp_path, dev_head_t=None, hpi_results=[])
    raw, _ = cleaned(path, COMPENSATE, "--offline", "--save-head-pos", tmp_path / "found.pos")
    found = mne.chpi.read_head_pos(tmp_path / "found.pos")
    assert distance(pose_in(raw.info), patient.path[0]) < 0.001
    np.testing.assert_allclose(found[[0, -1], 4:7], patient.rows[:, 4:7], atol=0.001)
    patient.assert_held_still(raw.get_data())
    before, after = (abs(np.fft.rfft(each.get_data(patient.picks)[:, -600:])) for each in (patient.raw, raw))
    lines = np.array(TONES, int)  # the spectrum of one second
    assert np.linalg.norm(after[:, lines]) < 0.001 * np.linalg.norm(before[:, lines])


@pytest.mark.slow
def test_the_tones_of_a_real_phantom_place_it_within_a_millimetre(recordings, tmp_path):
    path = next((recordings / "artemis").glob("*.bin"))
    flags = "--rank", "0", "--hpi-freqs", "140,150,160", "--save-head-pos", tmp_path / "a.pos"
    invoke("clean", path, tmp_path / "a.xdf", *flags)
    found, by_mne = mne.chpi.read_head_pos(tmp_path / "a.pos"), pose_in(mne.io.read_raw_artemis123(path).info)
    assert len(found) > 10 and max(distance(pose_of(row), by_mne) for row in found) < 0.001


def test_python_takes_mnes_arguments_and_agrees_with_the_command(tmp_path):
    patient, elsewhere = ctf_patient(), moved(IN_CTF, (4, 0, 0), 0.008)
    path, other = patient.saved(tmp_path), tmp_path / "other_raw.fif"
    mne.io.RawArray(np.zeros((151, 10)), at(ctf_info(), elsewhere)).save(other)
    mne.chpi.write_head_pos(tmp_path / "head.pos", patient.rows)
    flags = COMPENSATE, "--offline", "--head-pos", tmp_path / "head.pos", "--destination", other
    command, raw = cleaned(path, *flags)[0], mne.io.read_raw_fif(path)
    rows = mne.chpi.read_head_pos(tmp_path / "head.pos")
    python = rtdssp.clean(raw, head_pos=rows, destination=other)
    truth = brain_fields(ctf_info(), elsewhere) @ patient.courses
    patient.assert_held_still(python.get_data(), truth)
    assert patient.score(python.get_data(patient.picks), 0.2, 2.8, truth)[0] < 0.2  # before the move too
    np.testing.assert_allclose(python.get_data(), command.get_data(), rtol=1e-5, atol=1e-17)
    for each in (python, command):
        np.testing.assert_allclose(pose_in(each.info), elsewhere, atol=1e-7)
    np.testing.assert_allclose(pose_in(raw.info), IN_CTF, atol=1e-7)


def test_live_samples_do_not_depend_on_blocks_or_on_later_samples(tmp_path):
    path, source, out = ctf_patient().saved(tmp_path), new_address("zmq"), new_address("zmq")
    recording = open_recording(path)
    early = Block.join(list(recording.blocks())).split([1107])[0]  # past the change of source space
    with (
        running(source, out, compensate_movement=True) as service,
        Receiver(out) as receiver,
        Sender(source, recording.info) as sender,
    ):
        sender.wait_for_subscriber()
        receiver.wait_until_subscribed()
        sender.send(*early.split(np.cumsum(np.tile([1, 7, 33, 4], 24))))
        live = receiver.samples(len(early))
        status = wait_for(lambda: (now := service.status()).head_moved and now.filter.compensated and now)
    whole = cleaned(path, COMPENSATE)[0].get_data()
    np.testing.assert_array_equal(live.data.astype(np.float32), whole[:, : len(early)].astype(np.float32))
    assert "mm, compensated" in str(status)
    (alert,) = [alert for alert in alerts(status, 0, 0) if alert.title == "Head moved"]
    assert "compensated" in alert.detail


@pytest.mark.parametrize("mode", [[], ["--offline"]])
def test_a_lost_head_is_held_where_it_was_and_marked(mode, tmp_path):
    patient = Moving(ctf_info(), ctf_patient().path, 6.0).with_hlc()
    patient.raw[HLC, 700:1100] = 0
    raw, log = cleaned(patient.saved(tmp_path), COMPENSATE, *mode)
    patient.assert_held_still(raw.get_data())
    np.testing.assert_allclose(stretches(raw, "rtdssp/head-lost"), [(3.5, 5.5)], atol=0.15)
    assert "the last good one is held" in log


@pytest.mark.slow
def test_a_recording_without_a_head_position_takes_the_first_one_given():
    patient = ctf_patient()
    raw = rtdssp.clean(
        mne.io.RawArray(patient.raw.get_data(), at(patient.raw.info, None)), head_pos=patient.rows
    )
    patient.assert_held_still(raw.get_data())
    np.testing.assert_allclose(pose_in(raw.info), IN_CTF, atol=1e-7)


@pytest.mark.slow
def test_a_bad_fit_in_a_file_of_positions_is_not_used():
    patient = ctf_patient()
    rows = rows_of({**patient.path, 4.0: moved(IN_CTF, (20, 0, 0)), 5.0: slumped(IN_CTF)})
    rows[2, 7] = 0.6
    with pytest.warns(UserWarning, match="last good one is held"):
        raw = rtdssp.clean(patient.raw, head_pos=rows)
    patient.assert_held_still(raw.get_data())
    np.testing.assert_allclose(stretches(raw, "rtdssp/head-lost"), [(4, 5)], atol=0.15)


def test_the_noise_that_a_far_head_costs_is_stated_and_true():
    noise = 1e-14 * np.random.default_rng(0).standard_normal((151, 800))
    rows = rows_of({0.0: IN_CTF, 2.0: moved(IN_CTF, down=0.04)})
    with pytest.warns(UserWarning, match=r"up to 40 mm") as caught:
        raw = rtdssp.clean(mne.io.RawArray(noise, ctf_info()), head_pos=rows, rank=0)
    stated = float(str(caught[0].message).split()[-1])
    assert raw.get_data(start=420).std() / noise.std() == pytest.approx(stated, abs=0.1)
    np.testing.assert_allclose(stretches(raw, "rtdssp/head-far"), [(2, 4)], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [[], ["--offline"]])
def test_a_seizure_in_a_head_that_has_sunk_is_not_taken_for_interference(mode, tmp_path):
    """It is low in the head, which is then far below the source space of the header."""
    info, sunk = seated("neuromag", size=1.0), moved(SEATED, down=0.03)
    patient = Moving(info, {0.0: SEATED, 1.0: sunk}, 8.0)
    place = under_skull(np.array([0, 1, -0.4]))[None]
    now, at_rest = (dipole_fields(at(info, pose), place, np.random.default_rng(0)) for pose in (sunk, SEATED))
    course = 2e-6 * np.sin(2 * np.pi * 7 * patient.times) * (patient.times > 4)
    patient.raw[:] = patient.raw.get_data() + now * course
    mne.chpi.write_head_pos(tmp_path / "head.pos", patient.rows)
    path, gains = patient.saved(tmp_path), []
    for flags, field in (([COMPENSATE, "--head-pos", tmp_path / "head.pos"], at_rest), ([], now)):
        gains.append(patient.score(cleaned(path, *mode, *flags)[0].get_data(), 5, truth=field * course)[1])
    assert gains[0] > 0.8 and gains[1] < 0.5, gains


@pytest.mark.slow
def test_megins_stale_header_without_frequencies_is_mended(tmp_path, caplog):
    patient, out = megin_patient(), new_address("ft")
    stale = mne.Transform("meg", "head", moved(patient.path[0], down=0.012))
    results = [patient.raw.info["hpi_results"][0] | {"coord_trans": stale}]
    path = patient.saved(tmp_path, hpi_meas=[], dev_head_t=stale, hpi_results=results)
    run = neuromag2ft(path, patient.raw.get_data())
    settings = {"compensate_movement": True, "hpi_freqs": ",".join(map(str, TONES))}
    with Buffer(free_port()) as buffer, running(buffer.address, out, **settings) as service:
        run.begin(buffer)
        run.send(buffer)
        wait_for(lambda: service.status().counts.samples_out == len(run.samples))
        with Reader(out) as reader:
            samples = reader.samples()
        served = served_info(out)
    assert "the header's head position is 12 mm from the first one measured" in caplog.text
    assert distance(pose_in(served), patient.path[0]) < 0.001
    patient.assert_held_still(samples.T)


@pytest.mark.slow
def test_ctfs_header_gives_fieldtrips_clients_the_destination(tmp_path):
    dataset, out = ctf_dataset(tmp_path), new_address("ft")
    file, run = mne.io.read_raw_ctf(dataset), ctf2ft(dataset, 3)
    elsewhere = mne.Transform("meg", "head", moved(pose_in(file.info), (0, 0, 5), 0.005))
    elsewhere.save(tmp_path / "other-trans.fif")
    settings = {"compensate_movement": True, "destination": tmp_path / "other-trans.fif"}
    with Buffer(free_port()) as buffer, running(buffer.address, out, **settings) as service:
        run.begin(buffer)
        run.send(buffer)
        wait_for(lambda: service.status().counts.samples_out == len(run.samples))
        served = served_info(out)
    expected = np.linalg.solve(file.info["ctf_head_t"]["trans"], elsewhere["trans"])
    np.testing.assert_allclose(served["dev_ctf_t"]["trans"], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [[], ["--offline"]])
def test_the_report_says_that_the_movement_is_compensated(mode, tmp_path):
    cleaned(ctf_patient().saved(tmp_path), COMPENSATE, *mode, "--report", tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "keeps least" in page and "at the worst place keeps least" not in page  # it still has its map
    assert f"{1e3 * distance(IN_CTF, slumped(IN_CTF)):.1f} mm" in page
    assert "The output is compensated for that movement" in page and "the head moved by" not in page


@pytest.mark.slow
def test_an_input_that_mne_has_compensated_is_warned_of_and_not_compensated_again(tmp_path):
    raw = megin_patient().raw.copy().crop(0, 0.5)
    plain, compensated = (
        mne.preprocessing.maxwell_filter(raw, (0, 0, 0.04), 5, head_pos=rows, regularize=None)
        for rows in (None, megin_patient().rows[:1])
    )
    for each, is_warned in ((plain, False), (compensated, True)):
        each.save(path := tmp_path / "sss_raw.fif", overwrite=True)
        assert ("was compensated for head movement before" in cleaned(path, "--offline")[1]) == is_warned
    assert "compensated for movement already" in refusal("clean", path, tmp_path / "b.fif", COMPENSATE)


def test_our_own_output_is_not_compensated_again():
    patient = ctf_patient()
    once = rtdssp.clean(patient.raw, head_pos=patient.rows, rank=0)
    with pytest.raises(UserError, match="compensated for movement already"):
        rtdssp.clean(once, head_pos=patient.rows)


@pytest.mark.parametrize("mode", [[], ["--offline"]])
@pytest.mark.parametrize("has_channels", [False, True])
def test_without_positions_there_is_no_output(mode, has_channels, tmp_path):
    raw = ctf_patient().raw.copy().crop(0, 1)
    raw[HLC] = 0
    (raw if has_channels else raw.drop_channels(HLC)).save(tmp_path / "a_raw.fif")
    message = refusal("clean", tmp_path / "a_raw.fif", tmp_path / "b.fif", COMPENSATE, *mode)
    assert "no head position" in message and "--head-pos" in message and not (tmp_path / "b.fif").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--head-pos", "a.pos"], "Add --compensate-movement"),
        (["--destination", "a.fif"], "Add --compensate-movement"),
        ([COMPENSATE, "--events", "markers"], "Drop --events"),
        ([COMPENSATE, "--hpi-freqs", "293,5"], "three to six different frequencies"),
        ([COMPENSATE, "--head-pos", "none.pos"], "none.pos"),
        ([COMPENSATE, "--destination", "none.fif"], "none.fif does not exist"),
    ],
)
def test_flags_that_cannot_work_are_refused(flags, message, tmp_path):
    assert message in refusal("clean", ctf_patient().saved(tmp_path), tmp_path / "b.fif", *flags)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[:, :7], "ten columns"),
        (lambda rows: rows[::-1], "do not rise"),
        (lambda rows: rows * [1, 1, 1, 1, 1e3, 1e3, 1e3, 1, 1, 1], "in metres"),
        (lambda rows: rows * [1, 1, 1, 1, 1, 1, 1, 0.5, 1, 1], "is a good fit"),
        (lambda rows: rows - 9 * np.eye(10)[0], "before the recording's first sample"),
        (lambda rows: rows + 90 * np.eye(10)[0], "which ends at 6 s"),
    ],
)
def test_positions_that_cannot_be_this_recordings_are_refused(spoil, message):
    with pytest.raises(UserError, match=message):
        rtdssp.clean(ctf_patient().raw, head_pos=spoil(ctf_patient().rows), rank=0)


@pytest.mark.parametrize(
    ("destination", "message"), [((0, 0, 40), "does not fit"), ("ab", "not exist"), ([1, 2], "three numbers")]
)
def test_a_destination_that_is_none_is_refused(destination, message):
    with pytest.raises(UserError, match=message):
        rtdssp.clean(ctf_patient().raw, destination=destination)

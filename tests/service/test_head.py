"""Head positions, from each of their three sources, against MNE's offline ones."""

from dataclasses import replace

import mne
import numpy as np
import pylsl
import pytest
from scipy.spatial.transform import Rotation
from support.commands import invoke, refusal
from support.scanners import ctf_dataset, neuromag_info, noise
from support.service import running, sample
from support.streams import Sender, new_address, wait_for

from rtdssp.errors import UserError
from rtdssp.recordings.readers import open_recording
from rtdssp.service.head.tracker import save_head_positions
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.clock import now
from rtdssp.streams.model import Block

pytestmark = pytest.mark.filterwarnings("ignore:The default for weighted:FutureWarning")
ON_A_HEAD = np.array([[0, 0.1, 0], [-0.075, 0, 0], [0.075, 0, 0], [0, 0, 0.12]])


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def in_helmet(positions):
    """Return where four points of the head are, (n, 4, 3)."""
    shifts, rotations, _ = mne.chpi.head_pos_to_trans_rot_t(positions)
    return (ON_A_HEAD - shifts[:, None]) @ rotations


def worst_miss(positions, reference):
    """Compare each position with the one that holds at its time."""
    held = np.searchsorted(reference[:, 0], positions[:, 0] + 0.001, side="right") - 1
    return np.linalg.norm(in_helmet(positions) - in_helmet(reference)[held], axis=2).max()


def live_positions(path, tmp_path, **settings):
    recording, source = open_recording(path), new_address("zmq")
    whole = Block.join(list(recording.blocks()))
    with (
        running(source, new_address("zmq"), save_head_pos=tmp_path / "live.pos", **settings) as service,
        Sender(source, recording.info) as sender,
    ):
        sender.send(*whole.split(range(97, len(whole), 97)))
        wait_for(lambda: service.status().counts.samples_in == len(whole))
    return mne.chpi.read_head_pos(tmp_path / "live.pos"), service


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_hlc_positions_are_mnes_from_clean_and_from_run(real, request, tmp_path):
    folder = request.getfixturevalue("recordings") / "ctf" if real else None
    dataset = next(folder.glob("*.ds")) if real else ctf_dataset(tmp_path, nod=2.0)
    raw = mne.io.read_raw_ctf(dataset)
    offline = mne.chpi.compute_head_pos(raw.info, mne.chpi.extract_chpi_locs_ctf(raw))
    invoke("clean", dataset, tmp_path / "clean.xdf", "--save-head-pos", tmp_path / "file.pos")
    for ours in (mne.chpi.read_head_pos(tmp_path / "file.pos"), live_positions(dataset, tmp_path)[0]):
        np.testing.assert_allclose(ours[:, 0], offline[:, 0], atol=0.001)
        np.testing.assert_allclose(ours[:, 7:9], offline[:, 7:9], atol=1e-4)
        assert len(ours) > 1 and worst_miss(ours, offline) < 0.00005


def test_the_operator_is_told_when_the_head_moves_comes_back_and_is_lost(tmp_path, caplog):
    caplog.set_level("INFO", "rtdssp")
    recording, source = open_recording(ctf_dataset(tmp_path, nod=4.0)), new_address("zmq")
    still, nodded = Block.join(list(recording.blocks())).split([300])
    lost = replace(still, data=np.vstack([still.data[:-9], np.zeros((9, 300))]))
    with (
        running(source, new_address("zmq"), head_limit="6 mm") as service,
        Sender(source, recording.info) as sender,
    ):
        steps = [(still, "| head 0.0 mm"), (nodded, "HEAD MOVED 9.1 mm"), (still, "| head 0.0 mm")]
        for k, (block, shown) in enumerate(steps):
            sender.send(replace(block, times=k / 2 + still.times))
            wait_for(lambda: shown in str(service.status()))  # noqa: B023
            wait_for(lambda: caplog.text.count("from where it started") == k + 1)  # noqa: B023
        sender.send(replace(lost, times=1.5 + still.times))
        wait_for(lambda: service.status().head_distance is None and "no longer known" in caplog.text)
    assert caplog.text.count("ask the patient to move back") == 1 and service.status().head_limit == 0.006


def with_tones(info, path, seconds, folder):
    raw = noise(info, seconds)
    mne.simulation.add_chpi(raw, path, interp="zero")
    raw.save(folder / "tones_raw.fif")
    return folder / "tones_raw.fif"


def test_tones_are_followed_live_in_another_process(tmp_path):
    info = neuromag_info()
    start = info["dev_head_t"]["trans"]
    path = np.zeros((2, 10))
    path[:, 0], path[:, 1:4] = (0, 1), Rotation.from_matrix(start[:3, :3]).as_quat()[:3]
    path[:, 4:7] = start[:3, 3] + np.array([[0, 0, 0], [0.003, -0.004, 0.012]])
    file = with_tones(info, path, 2.5, tmp_path)
    ours, service = live_positions(file, tmp_path)
    still = ours[(ours[:, 0] < 0.85) | (ours[:, 0] >= 1)]  # the other windows span the move
    assert still[0, 0] == 0 and still[-1, 0] >= 1 and worst_miss(still, path) < 0.001
    assert service.status().head_distance == pytest.approx(0.013, abs=0.001)


@pytest.mark.slow
def test_tones_along_a_real_path_give_mnes_offline_positions(recordings, tmp_path):
    path = mne.chpi.read_head_pos(recordings / "anatomy" / "head_path.pos")
    path[:, 0] -= path[0, 0]
    info = neuromag_info()
    shifts, rotations, _ = mne.chpi.head_pos_to_trans_rot_t(path)
    start = mne.Transform("meg", "head", np.block([[rotations[0], shifts[:1].T], [np.eye(4)[3]]]))
    for point in info["hpi_results"][0]["dig_points"]:
        on_head = mne.transforms.apply_trans(info["dev_head_t"], point["r"])
        point["r"] = mne.transforms.apply_trans(np.linalg.inv(start["trans"]), on_head)
    info["dev_head_t"] = info["hpi_results"][0]["coord_trans"] = start
    file = with_tones(info, path, path[-1, 0] + 0.5, tmp_path)
    save_head_positions(open_recording(file), FilterSettings.parse({"save-head-pos": tmp_path / "a.pos"}))
    ours, raw = mne.chpi.read_head_pos(tmp_path / "a.pos"), mne.io.read_raw_fif(file)
    amplitudes = mne.chpi.compute_chpi_amplitudes(raw)
    offline = mne.chpi.compute_head_pos(raw.info, mne.chpi.compute_chpi_locs(raw.info, amplitudes))
    assert len(ours) >= 16 and worst_miss(ours, offline) < 0.001
    assert worst_miss(offline[offline[:, 0] <= ours[-1, 0]], ours) < 0.001
    assert np.ptp(in_helmet(ours), axis=0).max() > 0.015


@pytest.mark.slow
def test_the_coils_of_a_real_phantom_are_found(recordings, tmp_path):
    path = next((recordings / "artemis").glob("*.bin"))
    save_head_positions(open_recording(path), FilterSettings.parse({"save-head-pos": tmp_path / "a.pos"}))
    ours, info = mne.chpi.read_head_pos(tmp_path / "a.pos"), mne.io.read_raw_artemis123(path).info
    first_fit = mne.transforms.apply_trans(np.linalg.inv(info["dev_head_t"]["trans"]), ON_A_HEAD)
    assert len(ours) and ours[:, 7].min() > 0.99
    assert np.linalg.norm(in_helmet(ours) - first_fit, axis=2).max() < 0.001


def test_positions_come_from_neuromag2lsls_stream(tmp_path, caplog):
    source, stream, epoch = new_address("zmq"), new_address("lsl"), now()
    description = pylsl.StreamInfo(stream.removeprefix("lsl://"), "HPI", 12, 0, "float32", stream)
    description.set_channel_labels([*(f"R{i}{j}" for i in "123" for j in "123"), "Tx", "Ty", "Tz"])
    outlet, turn = pylsl.StreamOutlet(description), Rotation.from_euler("xz", [3, 10], degrees=True)
    settings = {"head_stream": stream, "save_head_pos": tmp_path / "a.pos"}
    with running(source, new_address("zmq"), **settings) as service, Sender(source, sample().info) as sender:
        sender.send(sample().block(epoch=epoch))
        wait_for(outlet.have_consumers)
        for time, depth in ((0.5, 0.04), (1.0, 40.0), (1.5, 0.047)):  # the second is in millimetres
            outlet.push_sample([*turn.as_matrix().ravel(), 0.001, 0.002, depth], epoch + time)
        wait_for(lambda: service.status().head_moved)
    expected = [[time, *turn.as_quat()[:3], 0.001, 0.002, z] for time, z in ((0.5, 0.04), (1.5, 0.047))]
    ours = mne.chpi.read_head_pos(tmp_path / "a.pos")
    np.testing.assert_allclose(ours[:, 1:7], np.array(expected)[:, 1:], atol=1e-5)
    np.testing.assert_allclose(ours[:, 0], [0.5, 1.5], atol=0.02)
    assert "not a rotation and a shift in metres" in caplog.text


def test_data_without_head_coils_stops_clean_but_not_a_live_run(tmp_path, caplog):
    noise(neuromag_info(tones=()), 0.5).save(tmp_path / "a_raw.fif")
    message = refusal(
        "clean", tmp_path / "a_raw.fif", tmp_path / "b.xdf", "--save-head-pos", tmp_path / "a.pos"
    )
    assert "neither HLC channels nor" in message and not (tmp_path / "b.xdf").exists()
    source = new_address("zmq")
    with (
        running(source, new_address("zmq"), save_head_pos=tmp_path / "a.pos") as service,
        Sender(source, sample().info) as sender,
    ):
        sender.send(sample().block())
        wait_for(lambda: service.status().counts.samples_out == 1200)
    assert "a.pos is not written" in caplog.text and not (tmp_path / "a.pos").exists()


def test_a_file_of_positions_is_not_replaced(tmp_path):
    (tmp_path / "a.pos").write_text("of another day")
    with (
        pytest.raises(UserError, match="exists"),
        running(new_address("zmq"), new_address("zmq"), save_head_pos=tmp_path / "a.pos"),
    ):
        pass


@pytest.mark.parametrize("spelled", ["5mm", "5 MM", "0.5 cm", ".005m", "5e-3", 0.005])
def test_the_limit_is_in_metres_or_has_a_unit(spelled):
    assert FilterSettings.parse({"head-limit": spelled}).head_limit == pytest.approx(0.005)


@pytest.mark.parametrize(
    ("spelled", "message"), [(5, "Write 5mm"), ("0mm", "5mm"), ("5 in", "5mm"), (True, "5mm")]
)
def test_a_doubtful_limit_is_refused(spelled, message):
    with pytest.raises(UserError, match=message):
        FilterSettings.parse({"head-limit": spelled})

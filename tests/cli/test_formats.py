"""Every kind of recording through the commands: whole, cut short and empty."""

import json
import shutil
import threading

import mne
import numpy as np
import pytest
from support import formats
from support.commands import invoke, refusal
from support.service import sample
from support.streams import Receiver, new_address

from rtdssp.geometry.load import load_sensors
from rtdssp.recordings.playback import replay
from rtdssp.recordings.readers import open_recording
from rtdssp.streams.model import Block, Sink
from rtdssp.streams.units import si_factor

SENSORS = load_sensors("ctf151")
NAMES, FEMTOTESLA = list(SENSORS.names), (sample().data[:-1].astype(float) * 1e15).round().clip(-32000, 32000)
KINDS = ["fif.gz", "split", "edf", "bdf", "vhdr", "fil", "artemis", "npz", "mat", "mat7.3", "csv"]


def write(kind, folder, data=FEMTOTESLA):
    """Return the file to open, and the one that holds the last samples."""
    variables = {"data": data, "sfreq": 600, "ch_names": NAMES, "unit": "fT"}
    path = folder / f"a.{kind.removesuffix('7.3')}"
    match kind:
        case "fif.gz" | "split":
            raw = mne.io.RawArray(data * 1e-15, formats.sample_raw().pick("meg").info, verbose="error")
            size = 2**20 + 500_000 if kind == "split" else "2GB"
            path = folder / ("a.fif" if kind == "split" else path.name)
            parts = raw.save(path, split_size=size, buffer_size_sec=0.2, verbose="error")
            assert (len(parts) > 1) == (kind == "split")
            return path, parts[-1]
        case "edf" | "bdf":
            formats.write_edf(path, NAMES, data, 600, "fT")
        case "vhdr":
            return formats.write_brainvision(path, NAMES, data, 600, "fT"), path.with_suffix(".eeg")
        case "fil":
            path = formats.write_fil(folder, SENSORS, data, 600)
        case "artemis":
            path = formats.write_artemis(folder, data[:123], 600)
        case "npy":
            np.save(path, data)
        case "npz":
            np.savez(path, **variables)
        case "mat" | "mat7.3":
            formats.write_mat(path, variables, kind[3:] or "5")
        case "csv":
            rows = np.column_stack([np.arange(data.shape[1]) / 600, data.T]).tolist()
            formats.write_table(path, [["time", *(f"{name} (fT)" for name in NAMES)], *rows])
    return path, path


def read(path):
    return mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_gives_the_same_fields(tmp_path, kind):
    recording = open_recording(write(kind, tmp_path)[0])
    factors = np.array([[si_factor(channel.unit)] for channel in recording.info.channels])
    fields = Block.join(list(recording.blocks())).data * factors
    assert recording.info.sfreq == pytest.approx(600) and len(fields) == (123 if kind == "artemis" else 151)
    np.testing.assert_allclose(fields * 1e15, FEMTOTESLA[: len(fields)], atol=0.01)


@pytest.mark.parametrize("kind", [*KINDS, "npy"])
def test_a_cut_or_empty_file_gets_one_error_and_leaves_nothing(tmp_path, kind):
    path, last = write(kind, tmp_path)
    content, before = last.read_bytes(), set(tmp_path.iterdir())
    for size in (len(content) * 2 // 3 + 1, 0):
        last.write_bytes(content[:size])
        error = refusal("clean", path, tmp_path / "out.fif", "--sfreq", 600, "--report", tmp_path / "r.html")
        assert path.name in error and "--sensors" not in error
        assert set(tmp_path.iterdir()) == before


def test_a_missing_part_of_a_split_file_is_named(tmp_path):
    path, last = write("split", tmp_path)
    last.unlink()
    assert last.name in refusal("clean", path, tmp_path / "out.fif")


@pytest.mark.parametrize(("kind", "flags"), [("npy", ("--sfreq", 600, "--unit", "fT")), ("vhdr", ())])
def test_data_without_geometry_cleans_to_meg_in_tesla(tmp_path, kind, flags):
    path, _ = write(kind, tmp_path, sample().data[:-1] * 1e15)
    invoke("clean", path, tmp_path / "out.fif", "--sensors", "ctf151", *flags)
    raw = read(tmp_path / "out.fif")
    sample().assert_cleaned(raw.get_data())
    assert raw.ch_names == NAMES and set(raw.get_channel_types()) == {"mag"}
    np.testing.assert_allclose([ch["loc"] for ch in raw.info["chs"]], SENSORS.locs, atol=1e-6)


def test_a_fieldtrip_file_needs_no_flags(tmp_path):
    grad = formats.grad_of(SENSORS.from_points(NAMES, SENSORS.positions, SENSORS.orientations, 0.053))
    raw = {"label": NAMES, "trial": [sample().data[:-1]], "fsample": 600, "grad": grad}
    invoke("clean", formats.write_mat(tmp_path / "a.mat", {"data": raw}), tmp_path / "out.fif")
    cleaned = read(tmp_path / "out.fif")
    sample().assert_cleaned(cleaned.get_data())
    assert {ch["coil_type"] for ch in cleaned.info["chs"]} == {0}, "MNE has no coil of this baseline"


def test_an_array_replays_with_its_sensors(tmp_path):
    path, _ = write("npy", tmp_path)
    address = new_address("zmq")
    with Receiver(address) as receiver:
        invoke("replay", path, "--out", address, "--speed", 50, "--sfreq", 600, "--sensors", "ctf151")
        np.testing.assert_array_equal(receiver.samples(1200).data, FEMTOTESLA)
    assert receiver.infos[0].names == NAMES and receiver.infos[0].channels[0].coil_type == 5001


def test_an_evoked_file_stays_one(tmp_path):
    raw = formats.sample_raw()
    halves = np.split(raw.get_data(), 2, axis=1)
    evokeds = [
        mne.EvokedArray(data, raw.info, -0.1, name, 40) for data, name in zip(halves, "ab", strict=True)
    ]
    path, out = tmp_path / "a-ave.fif", tmp_path / "out-ave.fif"
    mne.write_evokeds(path, evokeds)
    assert [m.text for block in open_recording(path).blocks() for m in block.markers] == ["a", "b"]
    assert "--window" in refusal("clean", path, out, "--window", 1)
    assert "FIF" in refusal("clean", path, tmp_path / "out.xdf")
    assert list(tmp_path.iterdir()) == [path]
    invoke("clean", path, out, "--bad", NAMES[3].lower())
    cleaned = mne.read_evokeds(out, verbose="error")
    assert [(e.comment, e.nave, round(e.tmin, 6)) for e in cleaned] == [("a", 40, -0.1), ("b", 40, -0.1)]
    assert cleaned[0].info["bads"] == [NAMES[3]] and "cleaned_by" in json.loads(
        cleaned[0].info["description"]
    )
    data = np.hstack([evoked.data for evoked in cleaned])
    np.testing.assert_array_equal(data[[3, -1]], raw.get_data([3, 151]))
    data[3] = sample().signal[3]
    sample().assert_cleaned(data, slice(None))
    path.write_bytes(path.read_bytes()[:-200_000])
    assert "a-ave.fif" in refusal("clean", path, tmp_path / "cut-ave.fif")


def test_an_epochs_file_stays_one(tmp_path):
    epochs = mne.make_fixed_length_epochs(formats.sample_raw(), 0.5, id=7, preload=True, verbose="error")
    epochs.save(tmp_path / "a-epo.fif")
    invoke("clean", tmp_path / "a-epo.fif", tmp_path / "out-epo.fif")
    cleaned = mne.read_epochs(tmp_path / "out-epo.fif", verbose="error")
    np.testing.assert_array_equal(cleaned.events, epochs.events)
    sample().assert_cleaned(np.hstack(cleaned.get_data()), slice(None))


MEG = [
    "bti",
    "ctf/test_ctf_comp_raw.fif",
    "ctf/testdata_ctf_short_discontinuous.ds",
    "kit/kit157_raw.fif",
    "kit/test.sqd",
    "neuromag/empty_room_raw.fif",
    "neuromag/sample_audvis_raw.fif",
    "neuromag/test-ave.fif.gz",
    "opm/cerca_opm_noise_raw.fif",
]
OTHERS = [f"xdf/{name}.xdf" for name in ("minimal", "clock_resets", "empty_streams", "samples_lsl_pulsed1hz")]


class Counter(Sink):
    n_times = 0

    def open(self, info):
        pass

    def write(self, block):
        self.n_times += len(block)


@pytest.mark.parametrize("name", [*MEG, *OTHERS, "eeg/test_bdf_stim_channel.bdf"])
def test_every_real_recording_replays(recordings, name):
    recording, sink = open_recording(recordings / name), Counter()
    replay(recording, [sink], threading.Event(), speed=1e9)
    assert sink.n_times == recording.n_times > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MEG if not name.endswith("raw.fif")])
def test_each_vendors_recording_cleans_with_no_flags(recordings, tmp_path, name):
    """tests/recordings/test_fif_round_trip.py cleans every raw FIF file."""
    printed = invoke("clean", recordings / name, tmp_path / "out.fif").stdout.splitlines()
    # MNE echoes its warnings about file names when it finds pytest's log handlers.
    assert [line for line in printed if "naming conventions" not in line] == []
    before, after = open_recording(recordings / name), open_recording(tmp_path / "out.fif")
    assert (type(after), after.n_times, after.info.names) == (type(before), before.n_times, before.info.names)
    assert all(np.isfinite(block.data).all() for block in after.blocks())


@pytest.mark.parametrize(
    ("name", "samples"),
    [("bti", "e,*"), ("ctf/testdata_ctf_short_discontinuous.ds", "*.meg4"), ("kit", "test.sqd")],
)
def test_a_cut_or_empty_vendor_file_is_refused(recordings, tmp_path, name, samples):
    folder = shutil.copytree(
        recordings / name, tmp_path / (recordings / name).name, copy_function=shutil.copyfile
    )
    (path,) = folder.glob(samples)
    content = path.read_bytes()
    for size in (len(content) * 2 // 3, 0):
        path.write_bytes(content[:size])
        assert folder.name in refusal("clean", path, tmp_path / "out.fif")
        assert list(tmp_path.iterdir()) == [folder]


def test_a_ctf_recording_that_lacks_whole_trials_draws_a_warning(recordings, tmp_path, caplog):
    whole = recordings / "ctf/testdata_ctf_short_discontinuous.ds"
    folder = shutil.copytree(whole, tmp_path / whole.name, copy_function=shutil.copyfile)
    assert open_recording(folder).n_times >= 2400 and "trials" not in caplog.text
    (path,) = folder.glob("*.meg4")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 4])
    assert open_recording(folder).n_times < 2400 and "1 of the 2 trials" in caplog.text

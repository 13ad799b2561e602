import tracemalloc
from dataclasses import replace

import mne
import numpy as np
import pytest
import pyxdf
from support.cases import slow
from support.streams import counting_block, plain_info

from rtdssp.errors import UserError
from rtdssp.recordings.playback import copy
from rtdssp.recordings.readers import open_recording
from rtdssp.recordings.sinks import whole_file
from rtdssp.streams.model import Block, Channel, Marker, StreamInfo

INFO = plain_info()


def write(path, info, *blocks):
    with whole_file(path) as sink:
        sink.open(info)
        for block in blocks:
            sink.write(block)
    return path


def read(path, stream=None):
    return Block.join(list(open_recording(path, stream).blocks()))


def test_xdf_is_read_by_pyxdf_and_by_us(tmp_path):
    info = StreamInfo(
        "<µ&>", 1000.0, (Channel("a<b", "mag", "fT", 1, 5001, (0.5,) * 12),), history='{"a": "<"}'
    )
    marker = Marker(100.003, "go\n<now>")
    blocks = [replace(counting_block(info, 0, 5), markers=(marker,)), counting_block(info, 5, 1)]
    path = write(tmp_path / "a.xdf", info, *blocks)
    (data, markers), _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    assert data["time_series"][:, 0].tolist() == list(range(6))
    assert data["time_stamps"].tolist() == Block.join(blocks).times.tolist()
    assert data["footer"]["info"]["sample_count"] == ["6"]
    assert markers["time_series"] == [[marker.text]]
    assert (open_recording(path).info, open_recording(path).info.history) == (info, info.history)
    assert read(path).markers == (marker,)
    assert read(path).times.tolist() == data["time_stamps"].tolist()


def test_xdf_cut_anywhere_gives_its_whole_blocks_or_a_clear_error(tmp_path):
    content = write(tmp_path / "a.xdf", INFO, *(counting_block(INFO, k, 4) for k in (0, 4, 8))).read_bytes()
    lengths = []
    for size in range(0, len(content), 7):
        (tmp_path / "cut.xdf").write_bytes(content[:size])
        try:
            numbers = read(tmp_path / "cut.xdf").data[0].tolist()
        except UserError:
            numbers = []
        assert numbers == list(range(len(numbers)))
        lengths.append(len(numbers))
    assert lengths == sorted(lengths) and set(lengths) == {0, 4, 8, 12}


def test_an_ambiguous_xdf_lists_its_streams(tmp_path):
    with whole_file(tmp_path / "a.xdf") as sink:
        for info in (INFO, plain_info(2, 500.0)):
            sink.open(info)
            sink.write(replace(counting_block(info, 0, 500), markers=(Marker(100.0, f"{info.sfreq:g}"),)))
    with pytest.raises(UserError, match=r'--stream \(1: "plain", 3 channels.*3: "plain", 2 channels'):
        open_recording(tmp_path / "a.xdf")
    assert [marker.text for marker in read(tmp_path / "a.xdf", "3").markers] == ["500"]


@pytest.mark.parametrize("name", ["minimal", "clock_resets", "empty_streams", "samples_lsl_pulsed1hz"])
def test_other_programs_xdf_is_read_as_pyxdf_reads_it(recordings, name):
    path = recordings / "xdf" / f"{name}.xdf"
    streams = [s for s in pyxdf.load_xdf(path, dejitter_timestamps=False)[0] if len(s["time_stamps"])]
    (signal,) = [s for s in streams if s["info"]["channel_format"] != ["string"]]
    ours = read(path)
    np.testing.assert_array_equal(ours.data.T, signal["time_series"])
    np.testing.assert_allclose(ours.times, signal["time_stamps"], rtol=0, atol=1e-3)
    stamps = sorted(stamp for s in streams if s is not signal for stamp in s["time_stamps"])
    np.testing.assert_allclose([marker.time for marker in ours.markers], stamps, rtol=0, atol=1e-3)


def test_fif_keeps_info_annotations_bad_channels_and_exact_values(tmp_path):
    info = mne.create_info(["m", "e", "t"], 500.0, ["mag", "eeg", "stim"])
    info.update(bads=["e"], description="visit 2", line_freq=50.0)
    data = np.vstack([np.random.default_rng(0).standard_normal((2, 1500)) * 1e-6, 2**30 + np.arange(1500)])
    raw = mne.io.RawArray(data, info, first_samp=321, verbose="error").set_meas_date(1e9)
    raw.set_annotations(mne.Annotations([0.5, 2.0], [0.25, 0.0], ["BAD_move", "go"]))
    raw.save(tmp_path / "in_raw.fif", fmt="double", verbose="error")
    with whole_file(tmp_path / "out_raw.fif") as sink:
        copy(open_recording(tmp_path / "in_raw.fif"), sink)
    result = mne.io.read_raw_fif(tmp_path / "out_raw.fif", verbose="error")
    np.testing.assert_array_equal(result.get_data(), data)
    assert result.first_samp == 321
    assert all(result.info[key] == raw.info[key] for key in ("bads", "description", "line_freq", "meas_date"))
    for part in ("onset", "duration"):
        np.testing.assert_allclose(
            getattr(result.annotations, part), getattr(raw.annotations, part), atol=1e-5
        )
    assert list(result.annotations.description) == ["BAD_move", "go"]


def test_fif_holds_si_units_and_marks_gaps(tmp_path):
    info = StreamInfo("s", 100.0, (Channel("a", "MEG", "fT"), Channel("b", "Trigger", "")))
    after = replace(counting_block(info, 500, 10), markers=(Marker(105.0, "rtdssp/gap 490 samples"),))
    raw = mne.io.read_raw_fif(
        write(tmp_path / "a_raw.fif", info, counting_block(info, 0, 10), after), verbose="error"
    )
    assert raw.get_channel_types() == ["mag", "stim"]
    np.testing.assert_allclose(raw.get_data()[:, 10], [500e-15, 500], rtol=1e-6)
    assert raw.annotations.description[0].startswith("BAD_")
    assert raw.annotations.onset[0] == pytest.approx(0.1)


@pytest.mark.parametrize("name", ["a.fif", "a.xdf"])
def test_a_failure_leaves_no_file(tmp_path, name):
    with pytest.raises(UserError, match="No space"), whole_file(tmp_path / name) as sink:
        sink.open(INFO)
        sink.write(counting_block(INFO, 0, 10))
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["a.fif", "a.xdf"])
def test_a_failure_keeps_the_file_that_was_to_be_replaced(tmp_path, name):
    (tmp_path / name).write_text("keep")
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / name, overwrite=True) as sink:
        sink.open(INFO)
        sink.write(counting_block(INFO, 0, 10))
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "keep"}


def test_a_further_stream_takes_the_next_free_name(tmp_path):
    (tmp_path / "2-a.fif").write_text("keep")
    with whole_file(tmp_path / "a.fif") as sink:
        for n_times in (10, 20):
            sink.open(INFO)
            sink.write(counting_block(INFO, 0, n_times))
    assert (tmp_path / "2-a.fif").read_text() == "keep"
    assert [open_recording(tmp_path / name).n_times for name in ("a.fif", "3-a.fif")] == [10, 20]


@pytest.mark.parametrize("fraction", [0.0, 0.001, 0.5, 0.9])
def test_a_truncated_fif_is_refused(tmp_path, fraction):
    content = write(tmp_path / "a_raw.fif", INFO, counting_block(INFO, 0, 10_000)).read_bytes()
    (tmp_path / "cut_raw.fif").write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(UserError, match=r"cut_raw\.fif"):
        open_recording(tmp_path / "cut_raw.fif")


@pytest.mark.parametrize("suffix", [".xdf", *slow(".fif")])
def test_memory_does_not_grow_with_the_file(tmp_path, suffix):
    info, peaks = plain_info(100), []
    for seconds in (8, 8, 80):  # the first pass pays for imports
        path = tmp_path / f"in{len(peaks)}{suffix}"
        write(path, info, *(counting_block(info, 2000 * k, 2000) for k in range(seconds // 2)))
        tracemalloc.start()
        with whole_file(tmp_path / f"out{len(peaks)}.fif") as sink:
            copy(open_recording(path), sink)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    "name", ["bti", "bti/e,rfhp1.0Hz,COH", "neuromag/empty_room_raw.fif", "kit/test.sqd"]
)
def test_vendors_recordings_open(recordings, name):
    recording = open_recording(recordings / name)
    assert read(recordings / name).data.shape == (len(recording.info.channels), recording.n_times)
    assert sum(channel.type == "mag" for channel in recording.info.channels) > 100

import json
import re
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest
from support.cases import slow
from support.commands import invoke, refusal, rtdssp
from support.formats import sample_raw
from support.meg import SFREQ, centred, scene, sensors_of
from support.service import running, sample, without_geometry
from support.streams import Receiver, Sender, new_address, wait_for

from rtdssp import make_leadfield
from rtdssp.geometry.fields import biot_savart
from rtdssp.recordings.readers import open_recording
from rtdssp.recordings.readers.xdf import XdfRecording
from rtdssp.recordings.sinks import whole_file


def read(path):
    return mne.io.read_raw_fif(path, verbose="error", allow_maxshield="yes")


def test_help_loads_neither_mne_nor_numba():
    arguments = [sys.executable, "-X", "importtime", "-m", "rtdssp", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)$", result.stderr, re.M))
    assert "click" in imported and not imported & {"mne", "numba"}
    assert "replay" in result.stdout


def test_clean_writes_a_file_that_says_how_it_was_made(sample_file, tmp_path):
    invoke("clean", sample_file, tmp_path / "clean.fif", "--window", 5)
    raw = read(tmp_path / "clean.fif")
    sample().assert_cleaned(raw.get_data())
    np.testing.assert_array_equal(raw.get_data()[-1], np.arange(1200))
    assert json.loads(raw.info["description"])["settings"]["window"] == 5
    assert [path.name for path in tmp_path.iterdir()] == ["clean.fif"]


def test_both_recordings_of_a_run_become_the_same_fif(tmp_path):
    source = new_address("zmq")
    with (
        running(
            source, tmp_path / "clean.xdf", tmp_path / "live.fif", record_raw=tmp_path / "raw.xdf"
        ) as service,
        Sender(source, sample().info) as sender,
    ):
        sender.send(*sample().blocks(37))
        wait_for(lambda: service.status().counts.samples_out == 1200)
    live = read(tmp_path / "live.fif").get_data()
    sample().assert_cleaned(live)
    for name in ("raw", "clean"):
        invoke("clean", tmp_path / f"{name}.xdf", tmp_path / f"{name}.fif")
        np.testing.assert_allclose(read(tmp_path / f"{name}.fif").get_data(), live, rtol=0, atol=1e-17)
    assert "cleaned already" in refusal("clean", tmp_path / "clean.xdf", tmp_path / "b.fif", "--rank", 1)


@pytest.mark.parametrize("name", ["out.fif", "out.xdf"])
def test_ctrl_c_stops_a_conversion_and_leaves_no_output(tmp_path, monkeypatch, name):
    with whole_file(tmp_path / "clean.xdf") as sink:
        sink.open(replace(sample().info, history="{}"))
        sink.write(sample().block())
    unread = iter(list(sample().blocks(100)))

    def blocks(recording):
        yield next(unread)
        signal.raise_signal(signal.SIGINT)
        yield from unread

    monkeypatch.setattr(XdfRecording, "blocks", blocks)
    assert "interrupted" in refusal("clean", tmp_path / "clean.xdf", tmp_path / name)
    assert len(list(unread)) >= 10
    assert [path.name for path in tmp_path.iterdir()] == ["clean.xdf"]


def test_simulate_writes_a_scene_and_overwrites_only_when_told(tmp_path):
    path = tmp_path / "scene.fif"
    path.write_text("keep")
    assert "--overwrite" in refusal("simulate", "meg-vns", path)
    assert path.read_text() == "keep"
    invoke("simulate", "meg-vns", path, "--seconds", 1, "--overwrite")
    assert len(mne.pick_types(read(path).info, meg=True)) > 270
    assert read(path).duration == pytest.approx(1.0)


def test_streams_says_what_is_usable_and_starts_no_replay():
    good, bare = new_address("lsl"), new_address("lsl")
    with Sender(good, sample().info) as sender, Sender(bare, without_geometry(sample().info)):
        lines = {line.split()[0]: line for line in invoke("streams").stdout.splitlines()}
        assert "ready to clean (151 sensors)" in invoke("streams", good).stdout
        assert not sender.sink.has_subscriber()
    assert "152 channels at 600 Hz" in lines[good] and "ready to clean" in lines[good]
    assert "needs --sensors" in lines[bare]
    assert lines[f"{good}-markers"].endswith("markers")


def test_demo_stops_by_itself_and_reports_what_it_measured():
    with rtdssp("demo", "--seconds", 4) as demo:
        output = demo.finish()
    assert "monitor: http://127.0.0.1:" in output
    assert float(re.search(r"suppression +([\d.]+) dB\n", output)[1]) > 20
    assert 80 < float(re.search(r"signal kept +([\d.]+) %", output)[1]) < 120
    n_in, n_received, n_skipped = map(
        int, re.search(r"(\d+) in, (\d+) received, (\d+) skipped", output).groups()
    )
    assert n_in == n_received + n_skipped > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("clean missing.fif out.fif", "missing.fif does not exist"),
        ("clean junk.fif out.fif", "cannot read junk.fif"),
        ("clean junk.xdf out.fif", "not an XDF file"),
        ("clean bare.xdf out.fif", "--sensors"),
        ("clean bare.xdf out.fif --sensors neuromag306", "no channel name"),
        ("clean bare.xdf out.fif --sensors ctf151 --bad nonesuch", "nonesuch"),
        ("clean bare.xdf out.fif --sensors ctf151 --n-signal 500", "n.signal"),
        ("clean bare.xdf out.fif --window 0", "window cannot be"),
        ("clean bare.xdf out.txt", r"\.fif"),
        ("clean bare.xdf nowhere/out.fif", "no folder"),
        ("clean bare.xdf junk.fif", "--overwrite"),
        ("clean bare.xdf ./bare.xdf --overwrite", "different files"),
        ("clean bare.xdf junk.fif --method ssp --artifact junk.fif --overwrite", "different files"),
        ("clean bare.xdf junk.fif --sensors ~/junk.fif --overwrite", "different files"),
        ("run --in lsl://a --out junk.fif --sensors junk.fif --overwrite", "both an input and an output"),
        ("run --out lsl://b", "--in is required"),
        ("run --in MEG --out lsl://b", "lsl://NAME"),
        ("run --in bare.xdf --out lsl://b", "rtdssp replay"),
        ("run --in lsl://a --out junk.xdf", "--overwrite"),
        ("run --in lsl://a --out lsl://b --windw 3", "--window"),
        ("run --in lsl://a --out lsl://b --sensors ctf999", "ctf275"),
        ("run missing.toml", "cannot read missing.toml"),
        ("run --in lsl://a --out tcp://127.0.0.1:{port}", "another port"),
        ("run --in lsl://a --out lsl://b --metrics {port}", "another port"),
        ("replay bare.xdf --out tcp://127.0.0.1:{port}", "another port"),
        ("replay bare.xdf --out lsl://b --speed 0", "positive"),
        ("replay bare.xdf --out lsl://b --allow-key a.key", "LSL has no authentication"),
        ("simulate nonesuch out.fif", "meg-vns"),
        ("demo --seconds nan", "from 1 to 600"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    for name in ("junk.fif", "junk.xdf"):
        (tmp_path / name).write_text("junk")
    with whole_file(tmp_path / "bare.xdf") as sink:
        sink.open(without_geometry(sample().info))
        sink.write(sample().block(0, 10))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert re.search(message, refusal(*arguments.format(port=taken.getsockname()[1]).split()))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["out.fif", "out.xdf"])
def test_a_channel_named_bad_is_marked_in_the_file_beside_those_that_were(tmp_path, name):
    raw = sample_raw()
    raw.info["bads"] = [raw.ch_names[9]]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    invoke("clean", tmp_path / "a_raw.fif", tmp_path / name, "--bad", raw.ch_names[3].lower())
    channels = open_recording(tmp_path / name).info.channels
    assert [k for k, channel in enumerate(channels) if channel.bad] == [3, 9]


def test_a_channel_named_bad_is_marked_in_the_live_output_and_not_in_the_raw_recording(transport, tmp_path):
    source, out, name = new_address("zmq"), new_address(transport), sample().info.names[3]
    with (
        running(source, out, bad=name, record_raw=tmp_path / "raw.xdf"),
        Receiver(out) as receiver,
        Sender(source, replace(sample().info, waits=True)) as sender,
    ):
        sender.send(sample().block(0, 10))
        receiver.samples(10)
    assert [channel.name for channel in receiver.infos[0].channels if channel.bad] == [name]
    assert not any(channel.bad for channel in open_recording(tmp_path / "raw.xdf").info.channels)


@pytest.mark.parametrize(("flag", "name"), [("--forward", "a-ave.fif"), *slow(("--sensors", "a_raw.fif"))])
def test_meg_channels_that_the_geometry_lacks_get_a_warning(tmp_path, monkeypatch, flag, name):
    monkeypatch.chdir(tmp_path)
    raw = sample_raw()
    raw.info["bads"] = [raw.ch_names[0]]
    with mne.use_log_level("error"):
        (raw if "raw" in name else mne.EvokedArray(raw.get_data(), raw.info)).save(name)
        part = raw.copy().pick(range(5, 151))
        part.save("part_raw.fif")
    np.savez("part.npz", leadfield=make_leadfield(part.info), ch_names=part.ch_names)
    log = invoke(
        "clean", name, f"1{name}", flag, "part_raw.fif" if flag == "--sensors" else "part.npz"
    ).stderr
    assert re.search(f'warning: 4 of the MEG channels ."{raw.ch_names[1]}", .* NOT CLEANED', log)
    assert "NOT CLEANED" not in invoke("clean", name, f"2{name}").stderr


@pytest.mark.usefixtures("unrendered")
def test_a_short_average_is_reported_in_milliseconds(tmp_path):
    raw = sample_raw()
    with mne.use_log_level("error"):
        mne.EvokedArray(raw.get_data(stop=24), raw.info).save(tmp_path / "a-ave.fif")
    log = invoke(
        "clean", tmp_path / "a-ave.fif", tmp_path / "b-ave.fif", "--report", tmp_path / "a.html"
    ).stderr
    assert "b-ave.fif (40 ms)" in log and "40 ms at 600 Hz" in (tmp_path / "a.html").read_text("utf-8")


def projected_recording(path, data):
    """Save Neuromag ``data`` without a distant source's fields; return the matrix that took them out."""
    sensors = sensors_of("neuromag306")
    room = biot_savart(sensors, (1.0, 0.5, -2.0)) @ np.random.default_rng(0).standard_normal((3, 400))
    with mne.use_log_level("error"):
        info = mne.create_info(list(sensors.names), SFREQ, list(sensors.types))
        for ch, loc, coil_type in zip(info["chs"], sensors.locs, sensors.coil_types, strict=True):
            ch.update(loc=loc, coil_type=int(coil_type))
        projs = mne.compute_proj_raw(mne.io.RawArray(room, info), n_mag=3, n_grad=0)
        mne.io.RawArray(data.copy(), info).add_proj(projs).apply_proj().save(path)
        return mne.EvokedArray(np.eye(306), info).add_proj(projs).apply_proj().data


@pytest.mark.parametrize(("method", "error", "kept"), [("dssp", 0.35, 0.95), *slow(("tsss", 0.47, 0.85))])
def test_applied_projectors_cost_no_signal(tmp_path, method, error, kept):
    vns = scene("vns", "neuromag306")
    matrix = projected_recording(tmp_path / "a_raw.fif", vns.data)
    invoke("clean", tmp_path / "a_raw.fif", tmp_path / "b_raw.fif", "--method", method)
    mags = np.array(vns.sensors.types) == "mag"
    signal, cleaned = (
        centred(data[mags, 2000:]) for data in (matrix @ vns.signal, read(tmp_path / "b_raw.fif").get_data())
    )
    assert np.linalg.norm(cleaned - signal) < error * np.linalg.norm(signal)
    assert np.vdot(cleaned, signal) / np.vdot(signal, signal) > kept


def test_ssp_removes_what_applied_projectors_have_left_of_a_source(tmp_path):
    courses = 1e-6 * np.random.default_rng(0).standard_normal((3, 400))
    projected_recording(
        tmp_path / "a_raw.fif", biot_savart(sensors_of("neuromag306"), (0, 0.1, -0.2)) @ courses
    )
    invoke(
        "clean",
        tmp_path / "a_raw.fif",
        tmp_path / "b_raw.fif",
        "--method",
        "ssp",
        "--artifact",
        "point:0,0.1,-0.2",
    )
    before, after = (read(tmp_path / name).get_data().std(axis=1) for name in ("a_raw.fif", "b_raw.fif"))
    assert after.max() < 1e-3 * before.max()


def test_applied_projectors_reach_the_lead_field_of_a_live_service(tmp_path):
    matrix = projected_recording(tmp_path / "a_raw.fif", np.zeros((306, 10)))
    source = new_address("zmq")
    with running(source, tmp_path / "a.xdf") as service:
        with rtdssp("replay", tmp_path / "a_raw.fif", "--out", source) as replay:
            replay.finish()
        leadfield = wait_for(lambda: service.processor).model.leadfield
    assert np.linalg.norm(matrix @ leadfield - leadfield) < 1e-6 * np.linalg.norm(leadfield)

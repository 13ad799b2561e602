"""Programs that know nothing of rtdssp, on both sides of the service."""

import mne
import numpy as np
import pylsl
import pytest
from support.commands import Process
from support.measurement import described_stream, projector
from support.service import running, sample
from support.streams import PATIENCE, new_address, wait_for

from rtdssp.recordings.readers.xdf import XdfRecording
from rtdssp.streams.measurement import from_channels, with_entries


def test_plain_pylsl_sends_and_receives():
    source, out = new_address("lsl"), new_address("lsl")
    labels = [*sample().info.names[:-1], "<µ&>"]
    types, units = ["MEG"] * 151 + ["Trigger"], ["fT"] * 151 + ["µV"]
    info = pylsl.StreamInfo(source[6:], "MEG", 152, 600, "float32", source[6:])
    info.set_channel_labels(labels)
    info.set_channel_types(types)
    info.set_channel_units(units)
    outlet = pylsl.StreamOutlet(info, max_buffered=5)
    samples = sample().data.T * np.r_[[1e15] * 151, 1]
    with running(source, out, sensors="ctf151"):
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", out[6:], timeout=PATIENCE)[0], max_buflen=5)
        described = inlet.info(PATIENCE)
        inlet.open_stream(PATIENCE)
        assert outlet.wait_for_consumers(PATIENCE)
        for number, values in enumerate(samples):  # one sample a push, as OPM bridges do
            outlet.push_sample(values, 100 + number / 600)
        received, times = inlet.pull_chunk(PATIENCE, 1200, as_numpy=True)
    assert described.get_channel_labels() == labels
    assert (described.get_channel_types(), described.get_channel_units()) == (types, units)
    np.testing.assert_array_equal(times, 100 + np.arange(1200) / 600)
    np.testing.assert_array_equal(received[:, -1], np.arange(1200))
    sample().assert_cleaned(received.T * 1e-15)


# In a process of its own, because mne-lsl brings a second copy of liblsl.
MNE_LSL = """
import sys, time
import mne
from mne_lsl.lsl import resolve_streams
from mne_lsl.player import PlayerLSL
from mne_lsl.stream import StreamLSL

path, source, out, result = sys.argv[1:]
with PlayerLSL(path, chunk_size=12, name=source):
    while not resolve_streams(timeout=1, name=out):
        pass
    stream = StreamLSL(2.0, name=out).connect(timeout=30)
    while stream.n_new_samples < 1200:
        time.sleep(0.05)
    mne.io.RawArray(stream.get_data()[0], stream.info).save(result)
    stream.disconnect()
"""


def test_mne_lsl_plays_in_and_reads_out_with_no_sensors_given(tmp_path):
    info = mne.create_info(sample().info.names, 600.0, ["mag"] * 151 + ["stim"])
    for ch, channel in zip(info["chs"][:-1], sample().info.channels, strict=False):
        ch.update(loc=np.array(channel.loc), coil_type=channel.coil_type)
    mne.io.RawArray(sample().data, info, verbose="error").save(tmp_path / "in_raw.fif", verbose="error")
    source, out = new_address("lsl"), new_address("lsl")
    with (
        running(source, out) as service,
        Process("-c", MNE_LSL, "in_raw.fif", source[6:], out[6:], "out_raw.fif", cwd=tmp_path) as client,
    ):
        wait_for(lambda: service.status().counts.samples_out)
        client.finish()
    result = mne.io.read_raw_fif(tmp_path / "out_raw.fif", verbose="error")
    assert (result.ch_names, result.get_channel_types()) == (info.ch_names, info.get_channel_types())
    for ours, theirs in zip(info["chs"][:-1], result.info["chs"], strict=False):
        np.testing.assert_allclose(theirs["loc"], ours["loc"], atol=1e-6)
        assert all(theirs[key] == ours[key] for key in ("coil_type", "unit", "unit_mul"))
    latest, in_place = result.get_data()[:, -600:], np.zeros((152, 1200))
    columns = latest[-1].astype(int)  # the player loops, and the last channel says where it was
    in_place[:, columns] = latest
    sample().assert_cleaned(in_place, columns)


@pytest.mark.slow
def test_mne_lsls_filters_projectors_and_digitisation_are_read_and_passed_on(tmp_path):
    rng, names = np.random.default_rng(0), sample().info.names[:151]
    info = with_entries(
        from_channels(sample().info), highpass=0.5, lowpass=80.0, dig=described_stream().measurement["dig"]
    )
    raw = mne.io.RawArray(sample().data, info, verbose="error")
    raw.add_proj(projector(rng.normal(size=151), "applied", names=names)).apply_proj(verbose="error")
    raw.add_proj(projector(rng.normal(size=151), "not applied", names=names))
    raw.save(tmp_path / "in_raw.fif", verbose="error")
    source, out = new_address("lsl"), new_address("lsl")
    with (
        running(source, out, tmp_path / "clean.xdf") as service,
        Process("-c", MNE_LSL, "in_raw.fif", source[6:], out[6:], "out_raw.fif", cwd=tmp_path) as client,
    ):
        client.finish()
        model = service.processor.model
    played, received = (
        mne.io.read_info(tmp_path / f"{end}_raw.fif", verbose="error") for end in ("in", "out")
    )
    recorded = XdfRecording(tmp_path / "clean.xdf").info.measurement
    for result in (received, recorded):
        assert (result["highpass"], result["lowpass"]) == (0.5, 80.0)
        np.testing.assert_allclose(
            [p["r"] for p in result["dig"]], [p["r"] for p in played["dig"]], rtol=1e-6
        )
        for ours, theirs in zip(result["projs"], played["projs"], strict=True):
            np.testing.assert_allclose(ours["data"]["data"], theirs["data"]["data"], rtol=1e-6)
    assert [proj["active"] for proj in recorded["projs"]] == [True, False]
    along = [np.linalg.norm(proj["data"]["data"] @ model.leadfield) for proj in played["projs"]]
    assert along[0] < 1e-5 * along[1]

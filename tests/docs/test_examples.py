"""Every example in the manual runs, in its page's order. Those of imaging.md run in tests/imaging."""

import json
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import matplotlib
import mne
import mne_bids
import numpy as np
import pytest
from support.commands import invoke
from support.manual import PAGES, ROOT, Reader, blocks
from support.scanners import ctf_dataset
from support.stimulation import ALONE, stimulation
from support.streams import Receiver, wait_for

from rtdssp.cli.scenes import scene_recording
from rtdssp.geometry.load import load_sensors
from rtdssp.recordings.playback import copy
from rtdssp.recordings.sinks import whole_file
from rtdssp.service.settings.config import read_config
from rtdssp.service.settings.fields import RunSettings
from rtdssp.simulate.meg import meg_scene
from rtdssp.simulate.patient import FOCUS
from rtdssp.streams.wire import decode

pytestmark = pytest.mark.slow


@cache
def scene():
    plain = meg_scene("vns", seconds=3.0)
    return replace(plain, trigger=1.0 * (np.arange(plain.data.shape[1]) % 300 == 150))


def recording():
    return scene_recording("meg-vns", scene())


def save(name):
    Path(name).parent.mkdir(exist_ok=True)
    with whole_file(Path(name)) as sink:
        copy(recording(), sink)


def save_helmet(name):
    sensors = scene().sensors
    rows = np.column_stack([sensors.names, sensors.positions, sensors.orientations])
    np.savetxt(name, rows, "%s", ",", header="name,x,y,z,ox,oy,oz", comments="")


def save_dataset(name):
    dataset = ctf_dataset(Path()).rename(name)
    for part in list(dataset.iterdir()):
        part.rename(part.with_stem(dataset.stem))


def save_cleaned(name):
    save("before.fif")
    invoke("clean", "--offline", "before.fif", name)


def save_study(_):
    save("scanner_raw.fif")
    path = mne_bids.BIDSPath("01", task="rest", datatype="meg", root="study")
    mne_bids.write_raw_bids(mne.io.read_raw("scanner_raw.fif"), path)


#: The files that the manual takes a reader to have.
GIVEN = {
    "patient.fif": save,
    "patients/*.fif": lambda _: save("patients/one.fif"),
    "--report dssp.html": save_study,
    "empty_room.fif": save,
    "offline raw.xdf": lambda _: save("raw.xdf"),
    "raw-unfinished.xdf": save,
    "clean-unfinished.xdf": save_cleaned,
    "patient.ds": save_dataset,
    "helmet.csv": save_helmet,
    "spine.npy": lambda name: np.save(name, 1e15 * stimulation().data[:120]),
    " nerve.fif": lambda _: stimulation().save(Path("nerve.fif")),
    "off-nerve.fif": lambda name: stimulation((ALONE,) * 12).save(Path(name)),
}


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with mne.use_log_level("error"), Reader(recording()) as reader:
        for path in shutil.copytree(ROOT / "services", Path("services")).glob("*.toml"):
            path.write_text(reader.local(path.read_text()))
        yield reader


def follow(reader, page):
    examples = blocks(page, "sh", "python")
    for name, make in GIVEN.items():
        if any(name in text for _, text in examples):
            make(name)
    for language, text in examples:
        reader.type(language, text)
    reader.stop()


def assert_cleaned(cleaned):
    """Over the last second, in which a live filter has settled."""
    output, truth, signal = (data[:274, -600:] for data in (cleaned, scene().truth, scene().signal))
    error, signal = (part - part.mean(axis=1, keepdims=True) for part in (output - truth, signal))
    assert np.linalg.norm(error) < np.linalg.norm(signal)
    assert 1 + np.vdot(error, signal) / np.vdot(signal, signal) > 0.8


OWN_TEST = {
    "README.md",
    "tutorial.md",
    "tutorial-dipole.md",
    "scanners.md",
    "python.md",
    "wire-format.md",
    "stimulus.md",
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python") and page not in {*OWN_TEST, "imaging.md"}]
)
def test_a_pages_examples_run(reader, page):
    follow(reader, page)


def test_the_readme(reader):
    follow(reader, "README.md")
    assert_cleaned(mne.io.read_raw_fif("patient-clean_raw.fif").get_data())


def test_the_tutorial(reader):
    follow(reader, "tutorial.md")
    record = json.loads(mne.io.read_info("clean_raw.fif")["description"].splitlines()[-1])
    assert record["kept"]["final"] > 0.9
    assert "Signal kept" in Path("live.html").read_text("utf-8")


def test_the_tutorial_that_leads_to_a_dipole(reader):
    follow(reader, "tutorial-dipole.md")
    assert np.linalg.norm(reader.names["dipole"].pos[0] - FOCUS) < 0.002
    assert np.linalg.norm(reader.names["place"] - FOCUS) < 0.004
    assert "19 in all" in next(Path("study/derivatives/dssp/rtdssp").glob("*.html")).read_text("utf-8")


def test_stimulus_artifacts(reader):
    follow(reader, "stimulus.md")
    cleaned, raw = reader.names["cleaned"], reader.names["raw"]
    assert raw.comment == f"{cleaned.comment} (raw)" and cleaned.nave > 1
    assert mne.read_evokeds("meg-ave.fif")[0].nave > 0


def test_scanners(reader):
    names, femtotesla = list(scene().sensors.names), np.float32(1e15 * scene().data[:, :6].T)
    with Receiver(reader.local("lsl://MEG")) as receiver:

        def acquisition():
            receiver.wait_until_subscribed()
            yield femtotesla.copy()

        reader.names |= {"names": names, "acquisition": acquisition}
        follow(reader, "scanners.md")
        np.testing.assert_array_equal(receiver.samples(6).data.T, femtotesla)
    del reader.names["outlet"]


def test_python(reader):
    reader.play(reader.local("lsl://MEG"))
    try:
        follow(reader, "python.md")
        wait_for(lambda: reader.names["stream"].n_new_samples)
    finally:
        if "stream" in reader.names:
            reader.names["stream"].disconnect()
    assert_cleaned(reader.names["cleaned"].get_data())
    assert_cleaned(reader.names["fixed"].get_data())
    assert_cleaned(reader.names["result"].cleaned)
    assert_cleaned(np.hstack(reader.names["chunks"]))


def test_the_wire_formats_messages(reader):
    reader.names["info"] = mne.create_info(["MLC11"], 1200.0, "mag")
    follow(reader, "wire-format.md")
    lines = blocks("wire-format.md", "text")[0][1].splitlines()
    lines[0] = lines[0].replace('"v":1', f'"v":1,"mne_info":"{reader.names["text"]}"')
    frames = [line.replace("\\n", "\n").replace("<12 samples>", "\0" * 48).encode() for line in lines]
    description, data, marker, end = map(decode, frames)
    assert description.info.measurement["ch_names"] == ["MLC11"]
    assert (data.header.n, marker.text, end.index) == (12, "stimulus", 12)


def test_the_settings_file(tmp_path):
    (path := tmp_path / "settings.toml").write_text(blocks("settings.md", "toml")[0][1])
    assert RunSettings.parse(read_config(path)).max_latency == 0.02


def test_the_table_of_sensors(tmp_path):
    (path := tmp_path / "array.csv").write_text(blocks("geometry.md", "csv")[0][1])
    np.testing.assert_allclose(load_sensors(path).positions, [[-0.07, -0.045, 0.07], [-0.05, -0.045, 0.07]])

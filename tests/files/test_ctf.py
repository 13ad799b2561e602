"""A CTF dataset's side files, as people's editors and spreadsheets save them."""

import mne
import numpy as np
import pytest
from support.scanners import ctf_dataset

from rtdssp.errors import UserError
from rtdssp.files.vendor import read_raw

MARKERS = (
    "PATH OF DATASET:\n/a.ds\nNUMBER OF MARKERS:\n1\nCLASSGROUPID:\n3\nNAME:\n#1 left\nCOMMENT:\n\n"
    "NUMBER OF SAMPLES:\n2\nLIST OF SAMPLES:\nTRIAL NUMBER\t\tTIME\n  +0\t+0.25\n  +0\t+0.75\n"
)
SIDE_FILES = {
    "BadChannels": "MLC11\nMLC14\n",
    "bad.segments": "1\t\t0.1\t\t0.3\n1\t\t0.5\t\t0.625\n",
    "MarkerFile.mrk": MARKERS,
    "simulated.eeg": "1\tEEG001\t1.5\t2.25\t8.5\n",
    "shape.pos": "2\n1\t\t1.5\t2.25\t8.5\n2\t\t-1.5\t3.25\t8.5\n",
}
EDITS = {
    "as written": lambda text: text.encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "a comment": lambda text: f"# checked\n{text}".encode(),
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "a German spreadsheet": lambda text: text.replace("\t", ";").replace(".", ",").encode(),
    "commas": lambda text: text.replace("\t", ",").encode(),
}


@pytest.fixture
def dataset(tmp_path):
    folder = ctf_dataset(tmp_path)
    for name, text in SIDE_FILES.items():
        (folder / name).write_text(text)
    return folder


def facts(raw):
    notes = [(note["description"], note["onset"], note["duration"]) for note in raw.annotations]
    return raw.info["bads"], notes, [point["r"].tolist() for point in raw.info["dig"]], raw.filenames


@pytest.mark.parametrize("edit", EDITS)
def test_edited_side_files_give_what_mne_reads_from_ctfs_own(dataset, edit):
    expected = mne.io.read_raw_ctf(dataset, verbose="error")
    for name in (*SIDE_FILES, "simulated.hc"):
        (dataset / name).write_bytes(EDITS[edit]((dataset / name).read_text()))
    raw = read_raw(dataset)
    assert facts(raw) == facts(expected) and len(raw.annotations) == 4
    np.testing.assert_array_equal(raw.get_data(), expected.get_data())


def test_bad_channels_are_found_however_they_are_spelled_and_a_stranger_is_named(dataset, caplog):
    (dataset / "BadChannels").write_text("mlc12, MLC13-4304  # noisy\nMRT99\n")
    assert read_raw(dataset).info["bads"] == ["MLC12-4304", "MLC13-4304"]
    assert 'BadChannels, line 2: there is no channel "MRT99"' in caplog.text


@pytest.mark.parametrize(
    ("text", "onsets"),
    [
        (MARKERS + "+0 +0.875\n", [0.25, 0.75, 0.875]),
        (MARKERS.removesuffix("  +0\t+0.75\n"), [0.25]),
        (MARKERS.replace("MARKERS:\n1", "MARKERS:\n2"), [0.25, 0.75]),
        ("", []),
    ],
)
def test_markers_that_were_added_or_deleted_need_no_new_count(dataset, text, onsets):
    (dataset / "bad.segments").unlink()
    (dataset / "MarkerFile.mrk").write_text(text)
    assert read_raw(dataset).annotations.onset.tolist() == onsets


@pytest.mark.parametrize("name", ["bad.segments", "MarkerFile.mrk", "simulated.eeg", "shape.pos"])
def test_a_line_that_cannot_be_read_is_named(dataset, name):
    (dataset / name).write_text(SIDE_FILES[name] + "1 to be 2\n")
    with pytest.raises(UserError, match=f'{name}, line {SIDE_FILES[name].count(chr(10)) + 1}: "1 to be 2"'):
        read_raw(dataset)


def test_samples_that_are_a_link_into_another_folder_are_read(dataset):
    expected, samples = read_raw(dataset).get_data(), dataset / "simulated.meg4"
    samples.symlink_to(samples.rename(dataset.parent / "key"))
    np.testing.assert_array_equal(read_raw(dataset).get_data(), expected)

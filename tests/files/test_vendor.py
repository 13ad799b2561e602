import gzip
import struct

import numpy as np
import pytest
from support.commands import refusal
from support.formats import sample_raw, write_artemis, write_brainvision
from support.scanners import ctf_dataset

from rtdssp.errors import UserError
from rtdssp.files.vendor import read_raw
from rtdssp.recordings.readers import open_recording


@pytest.mark.parametrize("suffix", [".vhdr", ".vmrk"])
def test_side_file_saved_by_notepad_is_read_or_named(tmp_path, suffix):
    path = write_brainvision(tmp_path / "a.vhdr", ["a", "b"], np.ones((2, 20)), 100.0, "fT")
    side = path.with_suffix(suffix)
    text = side.read_text()
    side.write_text(text, "utf-8-sig")
    assert list(read_raw(path).annotations.description) == ["Comment/go"]
    side.write_text(text, "utf-16")
    with pytest.raises(UserError, match=f"a{suffix} is saved as UTF-16"):
        read_raw(path)


@pytest.mark.parametrize("name", ["junk.fif", "junk.fif.gz"])
@pytest.mark.parametrize("content", [b"junk", b"some longer junk " * 9, 20, 40])
def test_junk_with_the_name_of_a_fif_file_is_called_that(tmp_path, name, content):
    (sound,) = sample_raw().crop(0, 0.1).save(tmp_path / "in_raw.fif", verbose="error")
    cause = "not a FIF file"
    if isinstance(content, int):
        content, cause = sound.read_bytes()[:content], "it is truncated"
    (junk := tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    target = tmp_path / "out_raw.fif"
    assert cause in refusal("clean", junk, target)
    for flag in ("--sensors", "--forward", "--source-space"):
        assert cause in refusal("clean", sound, target, flag, junk)


def test_markers_with_line_ends_that_mne_passes_over_are_refused(tmp_path):
    path = write_brainvision(tmp_path / "a.vhdr", ["a", "b"], np.ones((2, 20)), 100.0, "fT")
    side = path.with_suffix(".vmrk")
    side.write_bytes(side.read_bytes().replace(b"\n", b"\r"))
    with pytest.raises(UserError, match=r"a\.vmrk has the line ends"):
        read_raw(path)


def test_a_fif_file_that_is_cut_anywhere_in_its_header_is_called_truncated(tmp_path):
    (sound,) = sample_raw().crop(0, 0.1).save(tmp_path / "in_raw.fif", verbose="error")
    for size in (*range(60, 400, 13), 5000, 17_000):
        (cut := tmp_path / "cut_raw.fif").write_bytes(sound.read_bytes()[:size])
        with pytest.raises(UserError, match="it is truncated"):
            open_recording(cut)


def test_a_sampling_rate_of_0_is_called_that(tmp_path):
    (fif,) = sample_raw().crop(0, 0.1).save(tmp_path / "in_raw.fif", verbose="error")
    tag = struct.pack(">iiii", 201, 4, 4, 0)
    fif.write_bytes(fif.read_bytes().replace(tag + struct.pack(">f", 600), tag + bytes(4)))
    header = write_brainvision(tmp_path / "a.vhdr", ["a", "b"], np.ones((2, 20)), np.inf, "fT")
    res4 = ctf_dataset(tmp_path) / "simulated.res4"
    res4.write_bytes(res4.read_bytes().replace(struct.pack(">d", 600), bytes(8)))
    for path in (fif, header, res4, write_artemis(tmp_path, np.ones((3, 20)), 0)):
        with pytest.raises(UserError, match="gives a sampling rate of 0"):
            open_recording(path)

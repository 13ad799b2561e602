"""Where MNE's usual next step would go wrong on the output, the log and the file's record say so."""

import json

import mne
import numpy as np
import pytest
from support.commands import invoke
from support.ctf import ctf_raw, with_entries
from support.formats import sample_raw

import rtdssp
from rtdssp.recordings.readers import open_recording

FREQUENCIES = (83.0, 143.0, 103.0, 163.0)


def cautions(source, folder, *flags):
    if isinstance(source, mne.io.BaseRaw):
        (source,) = source.save(folder / "in_raw.fif", overwrite=True, verbose="error")
    log = invoke("clean", source, folder / "out_raw.fif", "--overwrite", *flags).stderr
    record = mne.io.read_info(folder / "out_raw.fif", verbose="error")["description"].rpartition("\n")[2]
    found = json.loads(record).get("cautions", [])
    assert all(f"warning: {caution}" in log for caution in found)
    return " ".join(found)


def with_coils(frequencies_on, start=0):
    raw, rng = sample_raw(), np.random.default_rng(0)
    data = np.tile(raw.get_data(), 5 if start else 1)
    tones = np.sin(2 * np.pi * np.outer(frequencies_on, np.arange(data.shape[1] - start) / 600))
    data[:151, start:] += 1e-12 * rng.standard_normal((151, len(tones))) @ tones
    coils = [{"number": k, "coil_freq": frequency} for k, frequency in enumerate(FREQUENCIES, 1)]
    return mne.io.RawArray(data, with_entries(raw.info, hpi_meas=[{"hpi_coils": coils}]), verbose="error")


def test_references_that_keep_their_interference_are_told_of(tmp_path):
    for grade in (0, 1):
        caution = cautions(ctf_raw(grade), tmp_path)
        assert "compensation grade" in caution and f"The grade is {grade}:" in caution
    assert "regression" in cautions(ctf_raw().drop_channels("BG1"), tmp_path)
    assert not cautions(ctf_raw(), tmp_path, "--rank", 0)


@pytest.mark.parametrize("start", [0, 1500])
def test_head_coils_that_are_on_are_told_of(tmp_path, start):
    assert "head coils are on (83, 143, 103, 163 Hz)" in cautions(with_coils(FREQUENCIES, start), tmp_path)


@pytest.mark.parametrize("on", [(), (143.0,)])
def test_head_coils_that_are_only_listed_are_not(tmp_path, on):
    assert not cautions(with_coils(on), tmp_path)


def test_python_tells_of_the_head_coils_too():
    with pytest.warns(UserWarning, match="the head coils are on"):
        rtdssp.clean(with_coils(FREQUENCIES))


@pytest.mark.slow
def test_the_head_coils_of_a_real_phantom_are_found(recordings, tmp_path):
    (path,) = recordings.glob("artemis/*.bin")
    assert "(140, 150, 160 Hz)" in cautions(path, tmp_path)


@pytest.mark.parametrize("name", ["out_raw.fif", "out.xdf"])
def test_the_record_holds_the_signal_kept_and_the_warning_about_it(tmp_path, name):
    (source,) = sample_raw().save(tmp_path / "in_raw.fif", verbose="error")
    log = invoke("clean", source, tmp_path / name, "--n-signal", "4", "--threshold", "0.5").stderr
    info = open_recording(tmp_path / name).info
    record = json.loads(info.history or info.measurement["description"])
    assert record["kept"]["lowest"] <= record["kept"]["final"] < 0.8 and record["settings"]["window"] == 10
    assert log.count("SIGNAL IS LOST") == 1 and "SIGNAL IS LOST" in record["cautions"][0]

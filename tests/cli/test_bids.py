"""``rtdssp clean`` from a BIDS dataset to its derivative."""

import json
import re
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pytest
from click.testing import CliRunner
from support.cases import slow
from support.commands import invoke, refusal
from support.formats import sample_raw
from support.service import sample

from rtdssp.cli import main
from rtdssp.interop.bids import dataset

OUT = Path("study/derivatives/dssp")
MEG = Path("study/sub-01/meg")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mne.use_log_level("error"):
        yield


def add(subject="01", split=None, **entities):
    """Write a recording with two spikes into the dataset, as MNE-BIDS does."""
    raw = sample_raw().set_annotations(mne.Annotations([0.5, 1.25], [0, 0.1], ["spike", "spike"]))
    raw.info["line_freq"] = 50
    raw.save("scanner_raw.fif", overwrite=True)
    path = mne_bids.BIDSPath(subject, task="rest", datatype="meg", root="study", **entities)
    path = mne_bids.write_raw_bids(mne.io.read_raw("scanner_raw.fif"), path, event_id={"spike": 1})
    if split:
        path.fpath.unlink()
        raw.save(path.fpath, split_size=split, split_naming="bids", buffer_size_sec=0.1)
    return path


def derived(path, **more):
    return mne_bids.read_raw_bids(path.copy().update(root=OUT, processing="dssp", **more))


def events_of(raw):
    """Return the onset and name of each annotation that the cleaning has not added."""
    notes = zip(raw.annotations.onset.round(6), raw.annotations.description, strict=True)
    return [(onset, text) for onset, text in notes if not text.startswith("rtdssp/")]


def clean(*more):
    return CliRunner().invoke(main, ["clean", "--offline", "study", str(OUT), *more], catch_exceptions=False)


def edit(path, old, new):
    text = path.read_text("utf-8-sig")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


@pytest.mark.usefixtures("unrendered")
def test_every_recording_is_cleaned_into_a_derivative_that_mne_bids_reads():
    paths = add(), add("02", session="a", run=2)
    invoke("clean", "--offline", "study", OUT, "--report", "study.html")
    for path in paths:
        raw = derived(path)
        sample().assert_cleaned(raw.get_data())
        assert events_of(raw) == [(0.5, "spike"), (1.25, "spike")] and raw.info["line_freq"] == 50
    description = json.loads((OUT / "dataset_description.json").read_text())
    assert (description["DatasetType"], description["GeneratedBy"][0]["Name"]) == ("derivative", "rtdssp")
    fields = json.loads((OUT / "sub-01/meg/sub-01_task-rest_proc-dssp_meg.json").read_text())
    assert fields["Sources"] == ["bids:raw:sub-01/meg/sub-01_task-rest_meg.fif"]
    assert fields["SoftwareFilters"]["rtdssp"]["kept"]["final"] > 0.8
    assert (OUT / "rtdssp-summary.csv").read_text().count(",cleaned,") == 2
    links = re.findall(r'href="\./(.*?)"', Path("study.html").read_text("utf-8"))
    assert len(links) == 2 and all(Path(link).is_file() for link in links)


def test_the_tables_overrule_the_file():
    path = add()
    raw = sample_raw().set_annotations(mne.Annotations([0.1], [0], ["withdrawn"]))
    raw[5, :] = 1e-9 * np.random.default_rng(0).standard_normal(raw.n_times)
    raw.info["bads"] = [raw.ch_names[6]]
    raw.save(path.fpath, overwrite=True)
    mne_bids.mark_channels(path, ch_names=[raw.ch_names[5]], status="bad", descriptions=["noisy"])
    edit(MEG / "sub-01_task-rest_events.tsv", "1.25", "1.5")
    invoke("clean", "--offline", "study", OUT)
    for cleaned in (derived(path), mne.io.read_raw(derived(path).filenames[0])):
        assert cleaned.info["bads"] == [raw.ch_names[5]]
        assert events_of(cleaned) == [(0.5, "spike"), (1.5, "spike")]
    data = cleaned.get_data()
    data[5] = sample().signal[5]
    sample().assert_cleaned(data)
    assert "\tnoisy" in (OUT / "sub-01/meg/sub-01_task-rest_proc-dssp_channels.tsv").read_text()


def test_a_run_that_is_there_before_and_after_maxfilter_gives_two_recordings():
    plain, _ = add(), add(processing="sss")
    assert "2 cleaned." in clean().stdout and (OUT / "sub-01/meg/sub-01_task-rest_events.tsv").exists()
    for label in ("dssp", "sssdssp"):
        assert len(events_of(mne_bids.read_raw_bids(plain.copy().update(root=OUT, processing=label)))) == 2


def test_what_is_not_cleaned_is_listed_among_the_events():
    path = add()
    invoke("clean", "study", OUT)
    assert "BAD_rtdssp/uncleaned start" in derived(path).annotations.description


@pytest.mark.slow
def test_a_second_run_does_what_is_new_and_notices_a_changed_table():
    first = add()
    invoke("clean", "--offline", "study", OUT)
    add("02")
    assert "1 cleaned, 1 done before" in clean().stdout
    mne_bids.mark_channels(first, ch_names=sample().info.names[:1], status="bad")
    assert "was made before the input changed" in clean().stdout
    assert clean("--overwrite").exit_code == 0 and derived(first).info["bads"] == sample().info.names[:1]


def test_a_split_file_of_links_counts_once():
    path = add(split=1_400_000)
    parts = sorted(MEG.glob("*_meg.fif"))
    for number, part in enumerate(parts):
        (store := Path(f"objects/{number}/key.fif").absolute()).parent.mkdir(parents=True)
        part.symlink_to(part.rename(store))
    assert len(parts) > 1 and "1 cleaned." in clean().stdout
    sample().assert_cleaned(derived(path).get_data())
    store.unlink()
    assert "datalad get" in clean("--overwrite").stdout


def test_an_output_that_is_split_is_read_back_and_not_made_again(monkeypatch):
    path, save = add(), mne.io.BaseRaw.save
    monkeypatch.setattr(mne.io.BaseRaw, "save", lambda *a, **k: save(*a, **k, split_size=1_500_000))
    invoke("clean", "--offline", "study", OUT)
    raw = derived(path, split="01")
    assert len(raw.filenames) > 1 and "1 done before" in clean().stdout
    sample().assert_cleaned(raw.get_data())


@pytest.mark.parametrize(
    ("table", "old", "new", "told"),
    [
        ("channels.tsv", "good", "fine", '"fine". Write good, bad or n/a'),
        ("meg.json", "{", "", "not a valid JSON object"),
        *slow(
            ("channels.tsv", "\t", ",", 'no column "name"'),
            ("events.tsv", "1.25", "1,250", 'the onset "1,250" is no time'),
        ),
    ],
)
def test_a_damaged_side_file_is_named_and_stops_no_other_recording(table, old, new, told):
    add(), add("02")
    edit(MEG / f"sub-01_task-rest_{table}", old, new)
    result = clean()
    assert result.exit_code == 1 and "1 cleaned, 1 failed" in result.stdout
    assert told in result.stdout and table in result.stdout and not (OUT / "sub-01").exists()


def test_a_table_as_a_spreadsheet_saves_it_and_one_that_is_inherited():
    path = add()
    (MEG / "sub-01_task-rest_events.tsv").unlink()
    Path("study/task-rest_events.tsv").write_text(
        "Onset\tDuration\tTrial type\r\n0,5\t\t\xa0g\u200co \r\n\r\n", "utf-16"
    )
    invoke("clean", "--offline", "study", OUT)
    assert events_of(derived(path)) == [(0.5, "g\u200co")]


def test_no_other_dataset_is_written_into():
    add()
    before = sorted(Path("study").rglob("*"))
    assert "is a dataset of its own" in refusal("clean", "--offline", "study", "study")
    assert sorted(Path("study").rglob("*")) == before
    invoke("clean", "--offline", "study", OUT)
    assert "no MEG recording that is not cleaned already" in refusal("clean", "--offline", OUT, "again")


def test_without_mne_bids_the_way_to_it_is_named(monkeypatch):
    add()
    monkeypatch.setattr(dataset, "find_spec", lambda name: None)
    assert "pip install mne-bids" in refusal("clean", "--offline", "study", OUT)


def test_an_anonymous_derivative_does_not_lead_back():
    add()
    edit(MEG / "sub-01_task-rest_meg.json", '"TaskName"', '"InstitutionName": "St Elsewhere", "TaskName"')
    invoke("clean", "--offline", "study", OUT, "--anonymize")
    shared = [path for path in OUT.rglob("*.*") if path.is_file() and not path.name.startswith("rtdssp-")]
    assert not [path for path in shared if re.search(rb"Elsewhere|file:|acq_time", path.read_bytes())]
    assert not (OUT / "participants.tsv").exists()

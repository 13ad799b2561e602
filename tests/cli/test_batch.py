"""``rtdssp clean`` with many inputs and an output folder."""

import csv
import json
import os
import re
import shutil
import signal
from pathlib import Path
from urllib.parse import unquote

import mne
import numpy as np
import pytest
from click.testing import CliRunner
from support.commands import Process, invoke, refusal
from support.formats import sample_raw
from support.service import sample
from support.stimulation import TRIGGER, stimulation

from rtdssp.cli import main
from rtdssp.cli.batch import workers
from rtdssp.cli.batch.ledger import Result
from rtdssp.cli.batch.names import later_parts, output_names
from rtdssp.cli.batch.table import write_csv

FORMULA = "=1+1;@<b>"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, bad=None, seconds=None):
    raw = sample_raw().crop(0, seconds)
    if bad:
        raw.rename_channels({raw.ch_names[0]: bad}).info["bads"] = [bad]
    Path(name).parent.mkdir(exist_ok=True)
    raw.save(name, overwrite=True, verbose="error")
    return name


def clean(*arguments):
    return CliRunner().invoke(main, ["clean", "--offline", *arguments], catch_exceptions=False)


def stamps():
    return {path.name: path.stat().st_mtime_ns for path in Path("out").glob("clean-*")}


def table():
    with Path("out/rtdssp-summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return {Path(row["input"]).name: row for row in csv.DictReader(file)}


def test_a_bad_file_stops_no_other_and_a_second_run_does_only_the_rest():
    Path("b_raw.fif").write_bytes(b"not a recording")
    inputs = (save("a_raw.fif", FORMULA), "b_raw.fif", "missing.sqd", save("c_raw.fif"))
    first = clean(*inputs, "out")
    assert (
        first.exit_code == 1 and "error: 2 of the 4 inputs failed" in first.stderr and "100%" in first.stderr
    )
    assert re.search(
        rf"a_raw.fif +cleaned +\d\d\.\d dB +\d+ % +\d\.\d +{re.escape(FORMULA)}.* \d+\n", first.stdout
    )
    assert re.search(r"b_raw.fif +failed\n", first.stdout) and "\nmissing.sqd: " in first.stdout
    assert set(before := stamps()) == {"clean-a_raw.fif", "clean-c_raw.fif"}
    cleaned = mne.io.read_raw("out/clean-c_raw.fif", verbose="error").get_data()
    sample().assert_cleaned(cleaned)
    invoke("clean", "--offline", "c_raw.fif", "alone_raw.fif")
    np.testing.assert_array_equal(cleaned, mne.io.read_raw("alone_raw.fif", verbose="error").get_data())
    assert table()["a_raw.fif"]["bad_channels"].startswith("'=1+1;'@<b>")
    assert table()["b_raw.fif"]["result"] == "failed"

    second = clean("a_raw.fif", save("b_raw.fif", seconds=0.5), "out")
    assert second.exit_code == 0 and "1 cleaned, 1 done before" in second.stdout
    assert (
        re.search(r"a_raw.fif +done before +\d\d\.\d dB", second.stdout) and before.items() < stamps().items()
    )
    assert [row["result"] for row in table().values()] == ["cleaned"] * 3


@pytest.mark.parametrize("name", ["+1", " -A1", '"=A1', "＝A1", "007", "1E5", "1/2"])
def test_a_spreadsheet_takes_no_name_for_a_formula_or_a_number(name):
    Path("out").mkdir()
    write_csv(Path("out"), {"b": Result(source="a", status="cleaned", bads=[name], warnings=["2 gaps\n=A1"])})
    assert (table()["a"]["bad_channels"], table()["a"]["warnings"]) == (f"'{name}", "2 gaps\\n=A1")


def test_what_was_made_otherwise_is_neither_skipped_nor_replaced():
    assert clean(save("a_raw.fif", seconds=0.5), "out").exit_code == 0
    before = stamps()
    assert "was made with other settings" in clean("a_raw.fif", "out", "--rank", "1").stdout
    assert "before the input changed" in clean(save("a_raw.fif", seconds=0.4), "out").stdout
    assert stamps() == before
    assert "1 cleaned" in clean("a_raw.fif", "out", "--overwrite").stdout and stamps() != before
    Path("out/clean-a_raw.fif").write_text("mine")
    assert "has changed since" in clean("a_raw.fif", "out").stdout
    Path("out/rtdssp-done.json").write_text(json.dumps({"version": 2}))
    assert "newer rtdssp" in clean("a_raw.fif", "out").stderr
    assert Path("out/clean-a_raw.fif").read_text() == "mine"


@pytest.mark.usefixtures("unrendered")
def test_each_input_gets_its_report_and_average_also_when_asked_for_later():
    inputs = [str(stimulation().save(Path("#1 <b>.fif"))), "out", "--events", TRIGGER]
    assert clean(*inputs).exit_code == 0
    asked = (*inputs, "--report", "all.html", "--save-average", "sep-ave.fif")
    (mine := Path("out/clean-#1 <b>.fif.html")).write_text("mine")
    assert "--overwrite" in clean(*asked).stdout and mine.read_text() == "mine"
    mine.unlink()
    assert "1 cleaned" in clean(*asked).stdout and "1 done before" in clean(*asked).stdout
    index = Path("all.html").read_text("utf-8")
    (link,) = re.findall(r'href="([^"]*)"', index)
    assert "<b>" not in index and "#" not in link and "12 trials" in Path(unquote(link)).read_text("utf-8")
    stimulation().assert_cleaned(mne.read_evokeds("out/clean-#1 <b>-sep-ave.fif", 0, verbose="error").data)
    Path("mine.html").write_text("mine")
    assert "--overwrite" in clean(*inputs, "--report", "mine.html").stderr


def test_outputs_beside_the_inputs_are_not_cleaned_again():
    assert clean(save("out/a_raw.fif", seconds=0.5), "out").exit_code == 0
    again = clean(*map(str, Path("out").iterdir()), "out")
    assert again.exit_code == 0 and "1 done before, 3 skipped" in again.stdout


def test_an_interrupted_run_keeps_what_is_done_and_nothing_partial(monkeypatch):
    clean_file = workers.clean_file

    def interrupted_at_b(job, *more):
        if job.source.name == "b_raw.fif":
            os.kill(os.getpid(), signal.SIGTERM)
        return clean_file(job, *more)

    monkeypatch.setattr(workers, "clean_file", interrupted_at_b)
    result = clean(*(save(f"{name}_raw.fif", seconds=0.5) for name in "abc"), "out")
    assert result.exit_code == 1 and "1 cleaned, 1 failed, 1 not started" in result.stdout
    assert sorted(os.listdir("out")) == ["clean-a_raw.fif", "rtdssp-done.json", "rtdssp-summary.csv"]  # noqa: PTH208


def test_inputs_cleaned_side_by_side_give_the_same_outputs_and_table(monkeypatch):
    Path("b_raw.fif").write_bytes(b"not a recording")
    inputs = (save("a_raw.fif", FORMULA), "b_raw.fif", save("c_raw.fif", seconds=1.0))
    assert clean(*inputs, "one").exit_code == 1
    monkeypatch.setattr(workers, "count_for", lambda jobs: 3)
    assert "2 cleaned, 1 failed" in clean(*inputs, "out").stdout
    assert Path("out/rtdssp-summary.csv").read_bytes() == Path("one/rtdssp-summary.csv").read_bytes()
    for name in ("clean-a_raw.fif", "clean-c_raw.fif"):
        one, other = (mne.io.read_raw_fif(Path(place, name), verbose="error") for place in ("one", "out"))
        assert np.array_equal(one.get_data(), other.get_data())
    assert "2 done before, 1 failed" in clean(*inputs, "out").stdout


@pytest.mark.parametrize("last", ["c_raw.fif", "c.ds", "new.xdf"])
def test_a_forgotten_folder_is_noticed(last):
    Path("c_raw.fif").write_text("keep")
    Path("c.ds").mkdir()
    assert "is no folder for the outputs" in refusal(
        "clean", "--offline", "a.ds", "b.ds", last, "--overwrite"
    )
    assert sorted(path.name for path in Path().rglob("*")) == ["c.ds", "c_raw.fif"]


def test_names_tell_the_inputs_apart_and_stay():
    sources = [Path(name) for name in ("s1/raw.fif", "s2/RAW.FIF", "a.ds", "b.sqd", "b.con", "c.xdf")]
    names = ["s1-raw.fif", "s2-RAW.fif", "a_raw.fif", "1-b_raw.fif", "2-b_raw.fif", "c.xdf"]
    assert list(output_names(sources, {}).values()) == [f"clean-{name}" for name in names]
    earlier = {"clean-raw.fif": str(sources[1].resolve())}
    assert list(output_names(sources[:2], earlier).values()) == ["clean-s1-raw.fif", "clean-raw.fif"]
    assert list(output_names(sources[:1], earlier).values()) == ["clean-s1-raw.fif"]


def test_the_rest_of_a_split_file_is_no_input_of_its_own():
    raw = mne.concatenate_raws([sample_raw() for _ in range(3)], verbose="error")
    raw.save("a_raw.fif", split_size="2.5MB", buffer_size_sec=0.5, verbose="error")
    save("a_raw-7.fif", seconds=0.1)
    assert later_parts(sorted(Path().iterdir())) == {Path("a_raw-1.fif"): Path("a_raw.fif")}


def test_a_split_file_whose_parts_are_links_into_other_folders_counts_once():
    raw = mne.concatenate_raws([sample_raw() for _ in range(3)], verbose="error")
    parts = raw.save("a_raw.fif", split_size="2.5MB", buffer_size_sec=0.5, verbose="error")
    for number, part in enumerate(parts):
        Path(str(number)).mkdir()
        part.symlink_to(part.rename(f"{number}/key.fif"))
    assert "1 cleaned, 1 skipped" in clean(*(part.name for part in parts), "out").stdout
    assert mne.io.read_raw("out/clean-a_raw.fif", verbose="error").n_times == 3600


#: A batch that hangs with its first output written, just before that gets its name.
HANGING = """
import threading
from rtdssp.cli import main
from rtdssp.files import paths

def move(folder, path, overwrite, move=paths._move_parts):
    if path.suffix == ".fif":
        print("hanging", flush=True)
        threading.Event().wait()
    move(folder, path, overwrite)

paths._move_parts = move
main(["clean", "--offline", "a_raw.fif", "out"])
"""


@pytest.mark.slow
def test_a_folder_takes_one_batch_at_a_time_and_one_that_is_killed_leaves_nothing():
    save("a_raw.fif", seconds=0.5)
    with Process("-c", HANGING) as first:
        first.expect("hanging")
        (partial,) = Path("out").glob(".*/*.fif")
        assert "another rtdssp is cleaning into out" in refusal("clean", "--offline", "a_raw.fif", "out")
        invoke("clean", "--offline", "a_raw.fif", "out/single_raw.fif")
        assert partial.exists()
    assert "1 cleaned" in clean("a_raw.fif", "out").stdout
    assert not list(Path("out").glob(".*"))


def test_the_ledger_of_the_first_release_still_says_what_is_done():
    """Commit 22d4afb wrote it. The files are stand-ins of the size and age that it gives."""
    Path("out").mkdir()
    ledger = Path(shutil.copy(Path(__file__).with_name("released") / "rtdssp-done.json", "out"))
    entry = json.loads(ledger.read_text())["outputs"]["clean-a_raw.fif"]
    size, changed = entry["source_stamp"]
    Path("a_raw.fif").write_bytes(bytes(size))
    os.utime("a_raw.fif", ns=(changed, changed))
    Path("out/clean-a_raw.fif").write_bytes(bytes(entry["output_size"]))
    ledger.write_text(ledger.read_text().replace("/tmp/study", str(Path.cwd())))
    assert "1 done before" in clean("a_raw.fif", "out", "--rank", "2").stdout
    assert "other settings" in clean("a_raw.fif", "out", "--rank", "2", "--anonymize").stdout


def test_without_the_flag_one_line_says_that_it_exists():
    save("a_raw.fif", seconds=0.5)
    assert invoke("clean", "a_raw.fif", "live_raw.fif").stderr.count("--offline") == 1
    assert "--offline" not in invoke("clean", "a_raw.fif", "b_raw.fif", "--offline").stderr


@pytest.mark.parametrize("name", ["patients", "patients.2024"])
def test_a_plain_folder_is_refused_before_anything_is_written(name):
    save(f"{name}/a_raw.fif")
    assert str(Path(name, "*")) in refusal("clean", "--offline", name, "out", "--report", "study.html")
    assert [path.name for path in Path().iterdir()] == [name]


def test_a_folder_among_recordings_stops_none_of_them():
    Path("notes").mkdir()
    assert "1 cleaned, 1 failed" in clean("notes", save("a_raw.fif"), "out").stdout

"""The reports of ``rtdssp clean``."""

import re
import shutil
from dataclasses import replace

import mne
import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from support.commands import invoke, refusal
from support.formats import sample_raw
from support.service import sample
from support.stimulation import PERIOD, TRIGGER, stimulation

from rtdssp.geometry.model import build_model
from rtdssp.report.page import write_report
from rtdssp.report.summary import Summary
from rtdssp.service.head.track import HeadTrack
from rtdssp.service.history import History
from rtdssp.service.processor import Report
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.sensors import described_sensors

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
BAD, LOUD, UNPLACED = "<script>&", "$<b>\\x$", "</td>{{7*7}}"
NOTE = '<img src=x onerror="alert(1)">'


@pytest.fixture(scope="module")
def continuous(tmp_path_factory):
    """A folder with a recording that is full of markup, cleaned with a report and without."""
    folder, raw = tmp_path_factory.mktemp("continuous"), sample_raw()
    loudest = int(sample().data[:-1].std(axis=1).argmax())
    rows = {BAD: loudest - 1, LOUD: loudest, UNPLACED: loudest - 2}
    raw.rename_channels({raw.ch_names[row]: name for name, row in rows.items()})
    raw.info["bads"] = [BAD]
    raw.info["chs"][rows[UNPLACED]]["loc"][:] = 0
    raw.set_annotations(mne.Annotations(1.5, 0, NOTE))
    raw.save(folder / "a&b_raw.fif", verbose="error")
    for name, flags in (("with.fif", ("--report", folder / "r.html")), ("without.fif", ())):
        invoke("clean", folder / "a&b_raw.fif", folder / name, "--window", 7, *flags)
    return folder


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    folder, recording = tmp_path_factory.mktemp("locked"), stimulation((1, 1, 3) * 8)
    recording.changed(np.s_[7, 12 * PERIOD + 90], 1e-9).save(folder / "spine.fif")
    flags = ("--events", TRIGGER, "--condition", "<b>left=1", "--condition", 3, "--report", folder / "r.html")
    invoke("clean", folder / "spine.fif", folder / "out.fif", *flags)
    return folder


def test_the_headlines_are_those_of_the_settled_filter_and_the_data_is_unchanged(continuous, read_page):
    raw, cleaned, plain = (
        mne.io.read_raw(continuous / name, verbose="error")
        for name in ("a&b_raw.fif", "with.fif", "without.fif")
    )
    np.testing.assert_array_equal(cleaned.get_data(), plain.get_data())
    page = read_page(continuous / "r.html")
    left_out = [name for name in raw.ch_names if f"{name} bad:" in page.text]
    good = mne.pick_types(raw.info, meg=True, exclude=[*left_out, UNPLACED])
    before, after = (side.get_data(good, start=600) for side in (raw, cleaned))
    expected = 20 * np.median(np.log10(before.std(axis=1) / after.std(axis=1)))
    assert float(page.tiles["Suppression"].split()[0]) == pytest.approx(expected, abs=0.06)
    first, second = (np.abs(side - side.mean(axis=1, keepdims=True)).max() for side in (before, after))
    shown = re.findall(r"([\d.]+) ([fp])T", page.tiles["Peak field"])
    peaks = [float(number) * {"f": 1e-15, "p": 1e-12}[prefix] for number, prefix in shown]
    np.testing.assert_allclose(peaks, [first, second], rtol=0.006)
    assert page.tiles["Components"].startswith("2 ") and "window 7 s" in page.text
    assert "gap-tolerance 0.025 s" in page.text and "low-pass" not in page.text
    assert "the source space, which is the whole helmet, because the data has no head position." in page.text
    assert {"L", "R"} <= page.figures["The field map and time course of component 1"]
    assert "Component 2." in page.text and "The field map and time course of component 2" in page.figures


def test_channels_warnings_and_markers_are_named(continuous, read_page):
    page = read_page(continuous / "r.html")
    assert page.tiles["Sensors cleaned"].startswith("150 of 151") and "NOT CLEANED" in page.text
    for words in (f"{BAD} bad: marked bad", f"lacks them: {UNPLACED}", f"1.5 s {NOTE} 1", "a&b_raw.fif"):
        assert words in page.text
    assert LOUD in page.figures["Traces of the whole recording"]


def test_with_events_each_average_is_shown(locked, read_page):
    page = read_page(locked / "r.html")
    assert page.tiles["Trials"] == "23 1 rejected" and "is an outlier on" in page.text
    assert 'Average "<b>left" 15 trials, 1 rejected' in page.text and 'Average "3" 8 trials' in page.text
    assert "x (mm)" in page.figures["The current at the peak"] and "a plane 7 cm below" in page.text
    assert "SNR by trials" in page.figures["The field at the peak, and the SNR by trials"]
    latency, x, y = re.search(r"Current at ([\d.]+) ms .*? at \((\S+), (\S+),", page.text).groups()
    x, y = (float(value.replace("−", "-")) for value in (x, y))
    # The volley runs along y at 60 mm a millisecond, and passes the array's middle at 5 ms.
    assert 4 < float(latency) < 6 and np.hypot(x, y - 60 * (float(latency) - 5)) < 40


@pytest.mark.usefixtures("unrendered")
def test_no_current_is_drawn_from_noise(tmp_path, read_page):
    recording = stimulation()
    noise = np.random.default_rng(0).normal(0, 1e-14, (120, recording.data.shape[1]))
    recording.changed(np.s_[:120], noise).save(tmp_path / "noise.fif")
    invoke(
        "clean",
        tmp_path / "noise.fif",
        tmp_path / "o.fif",
        "--events",
        TRIGGER,
        "--report",
        tmp_path / "r.html",
    )
    page = read_page(tmp_path / "r.html")
    assert "does not stand above the noise" in page.text and "The current at the peak" not in page.figures


@pytest.mark.slow
def test_a_file_of_epochs_shows_its_averages(tmp_path, read_page):
    epochs = mne.make_fixed_length_epochs(sample_raw(), 0.5, preload=True, verbose="error")
    epochs.info["bads"] = epochs.ch_names[:1]
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    invoke("clean", tmp_path / "a-epo.fif", tmp_path / "b-epo.fif", "--report", tmp_path / "r.html")
    page = read_page(tmp_path / "r.html")
    assert page.tiles["Trials"] == "4" and "The average before and after cleaning" in page.figures
    assert page.tiles["Sensors cleaned"].endswith("1 bad, 0 outlying") and "the whole helmet" in page.text


@pytest.mark.slow
def test_lost_signal_outliers_and_a_moving_head_are_shown(tmp_path, read_page, feed):
    info, block = replace(sample().info, history=FilterSettings().history()), sample().block()
    model, track = build_model(info.names, described_sensors(info)), HeadTrack()
    summary, kept = Summary(info, model, History(600.0), len(block)), np.ones(len(model.points))
    corner = model.points.sum(axis=1).argmax()
    kept[corner], cleaned = 0.25, sample().signal / sample().signal.std(axis=1, keepdims=True) * 1e-13
    cleaned[4] *= 5
    state = Report(
        2, kept=0.9, kept_by_point=kept, patterns=sample().interference[:, 1:3], reasons=(NOTE,) * 2
    )
    feed(summary, block, replace(block, data=cleaned), state)
    for time in (0.0, 1.0, 1.5):
        track.add(time, mne.transforms.translation(z=0.008 * time))
    summary.history.doubtful = (0.0, 0.5), (1.0, 1.7)
    summary.finish(state, track, 0.005)
    write_report(tmp_path / "r.html", summary, "title", [], [])
    page = read_page(tmp_path / "r.html")
    assert page.tiles["Head movement"] == "12.0 mm the limit is 5 mm" and f"Reason: it {NOTE}." in page.text
    assert "one at the worst place 25 %, which is at the upper right front of the brain" in page.text
    assert "Read the result with care: some signal may have gone" in page.text
    assert "from 1.0 s to 1.7 s; the head moved by 12 mm" in page.text
    assert {"Kept (%)", "Head (mm)"} <= page.figures["Peak field, components and signal kept over time"]
    assert page.tiles["Signal kept"] == "90 % 25 % at the worst place"
    assert "the typical place keeps 90 %" in page.text and "In amber stretches, 1.2 s in all" in page.text
    views = {"From above", "From the right", "Back to front (mm)"}
    assert views <= page.figures["The signal kept at each point of the source space"]
    assert (
        f"{info.names[4]} outlying" in page.text and info.names[4] in page.figures["The RMS of each sensor"]
    )


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on PATH")
def test_in_a_browser_text_stays_text_and_nothing_is_fetched(continuous, locked):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-background-networking"]
        )
        for folder, markup in ((continuous, NOTE), (locked, "<b>left")):
            page, events = browser.new_page(viewport={"width": 1024, "height": 640}), []
            for kind in ("request", "console", "dialog", "pageerror"):
                page.on(kind, lambda event, events=events: events.append(event))
            page.goto(address := (folder / "r.html").as_uri())
            assert [event.url for event in events] == [address] and markup in page.inner_text("main")
            assert page.evaluate("document.documentElement.scrollWidth") == 1024
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            for link in page.locator("nav a").all():
                link.click()
                assert page.locator(":target").count() == 1
        page.locator("summary", has_text="removed component").first.click()
        assert page.locator("details img").first.is_visible()


@pytest.mark.slow
def test_flat_data_without_units_has_a_report_too(tmp_path, read_page):
    np.save(tmp_path / "a.npy", np.zeros((151, 3)))
    flags = ("--sfreq", 600, "--sensors", "ctf151", "--report", tmp_path / "r.html")
    invoke("clean", tmp_path / "a.npy", tmp_path / "out.fif", *flags)
    assert read_page(tmp_path / "r.html").tiles["Peak field"].startswith("0 units → 0 units")


@pytest.mark.parametrize(
    ("name", "message"), [("r.html", "--overwrite"), ("r.pdf", ".html"), ("x/r.html", "folder")]
)
def test_a_report_that_cannot_be_written_stops_the_command_at_once(tmp_path, name, message):
    (tmp_path / "r.html").write_text("keep")
    assert message in refusal("clean", "missing.fif", tmp_path / "out.fif", "--report", tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["keep"]

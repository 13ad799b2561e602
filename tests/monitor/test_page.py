"""The page's controls, warnings and figures in a real browser, against a real service."""

import logging
import re
from dataclasses import replace

import mne
import numpy as np
import pytest
import pyxdf
from playwright.sync_api import expect
from support.browser import MARKUP, changing, described, fits, picture, wait_for_movement
from support.service import sample
from support.stimulation import TRIGGER, stimulation
from support.streams import Receiver, wait_for

from rtdssp.engine.findings import in_doubt
from rtdssp.streams.model import Channel

pytestmark = pytest.mark.slow


def is_raw(block):
    return np.array_equal(block.data, sample().data[:, block.data[-1].astype(int)])


def test_an_operator_watches_and_controls_a_continuous_stream(watched, page, tmp_path):
    channels = sample().info.channels
    info = replace(sample().info, name=MARKUP, channels=(replace(channels[0], name=MARKUP), *channels[1:]))
    banner, components = page.locator("#banner"), page.locator("#components li:visible")
    settings = {"record_raw": tmp_path / "raw.xdf", "save_filter": tmp_path / "filter.npz"}
    with watched(**settings) as rig, Receiver(rig.out) as receiver:

        def press(name, marker):
            button = page.get_by_role("button", name=name, exact=True)
            expect(button).to_be_enabled()  # unlike a click, a key does not wait for that
            button.press("Enter")
            wait_for(lambda: f"rtdssp/{marker}" in receiver.texts)

        def next_block():
            count = receiver.n_times
            wait_for(lambda: receiver.n_times > count)
            return [block for block in receiver.blocks if len(block)][-1]

        page.goto(rig.monitor.url)
        expect(banner).to_contain_text("Waiting for data")
        with rig.playing(info, sample().data):
            expect(page.locator("#flow")).to_contain_text("Live")
            expect(page.locator("#removing")).to_contain_text("2 components")
            expect(components).to_have_count(2)
            expect(components.first).to_contain_text(re.compile(r"#1 · [\d.]+ [fp]T \w+"))
            expect(page.locator("#keeping")).to_contain_text(re.compile(r"(9\d|100) %least \d+ %"))
            expect(page.locator("#cosines-card")).to_be_hidden()
            expect(page.locator("#recording")).to_contain_text("raw.xdf")
            expect(page.locator("#stream")).to_contain_text(MARKUP)
            expect(page.locator("#right-scale")).to_contain_text(re.compile(r"\d [fp]T a row"))
            wait_for_movement(page, "#right")
            assert fits(page)

            page.select_option("#lowpass", "30")  # which must not reach the output
            assert not is_raw(next_block())
            press("Bypass", "bypass-on")
            expect(banner).to_contain_text("Bypassed")
            assert is_raw(next_block()) and page.locator("[data-tone=good]").count() == 0
            press("Bypass", "bypass-off")
            assert not is_raw(next_block())
            press("Freeze", "freeze")
            expect(banner).to_contain_text("Frozen")
            page.click("#reset")
            expect(page.locator("#question")).to_contain_text("ends Freeze")
            page.keyboard.press("Escape")
            press("Freeze", "resume")
            press("Save filter", "save-filter")
            expect(page.locator("#outcome")).to_contain_text(str(tmp_path / "saved-1-filter.npz"))
            assert (tmp_path / "saved-1-filter.npz").exists()

            page.click("#record")
            press("Stop recording", "stop-recording")
            expect(page.locator("#recording")).to_contain_text("Stopped")
            press("Start", "start-recording")
            expect(page.locator("#recording")).to_contain_text("run2-raw.xdf")
            page.fill("#note", MARKUP)
            with rig.crawling():  # or the note may have scrolled away
                press("Add", f"note {MARKUP}")
                expect(page.locator("#outcome")).to_have_text(f"Noted in run2-raw.xdf: {MARKUP}")
                described(page, "#right", re.compile(re.escape(MARKUP)))
            page.fill("#note", "a\x1b[2J")
            page.click("#add-note")
            expect(page.locator("#outcome")).to_contain_text("Not done")
            expect(page.locator("#note")).to_have_value("a\x1b[2J")

            page.click("#choose")
            page.fill("#search", "<img")
            press("Mark bad", f"mark-bad {MARKUP}")
            expect(page.locator("#removing")).to_contain_text("1 bad channel")
            expect(page.locator("#open-warning-list")).to_contain_text(f'"{MARKUP}" is left out')
            with rig.crawling():  # or the channel may have recovered
                press("Mark good", f"mark-good {MARKUP}")
                expect(page.locator("#channel-list li:visible")).to_contain_text(
                    re.compile("↻ recovering.*Mark bad")
                )
            page.click("#close-channels")
            page.click("#reset")
            press("Reset", "reset")
            expect(page.locator("#open-warning-list")).not_to_contain_text("is left out")
            assert page.locator("img").count() == 0
        expect(banner.locator(".alarm", has_text="No data")).to_be_visible()
        with rig.playing(info, sample().data):
            expect(banner).to_be_empty()
            expect(page.locator("#open-warning-list")).not_to_contain_text("source is gone")
            wait_for_movement(page, "#right")
        assert page.errors == []
    expect(banner.locator(".alarm", has_text="Service gone")).to_be_visible()
    expect(page.locator("#bypass")).to_be_disabled()
    assert [f"rtdssp/note {MARKUP}"] in pyxdf.load_xdf(tmp_path / "run2-raw.xdf")[0][1]["time_series"]


def test_the_keys_need_no_click_space_presses_no_button_and_a_reload_keeps_the_view(watched, page):
    with watched() as rig, rig.playing(sample().info, sample().data):
        page.goto(rig.monitor.url)
        wait_for_movement(page, "#right")
        page.keyboard.press("ArrowUp")
        expect(page.locator("#span")).to_have_value("2")
        page.focus("#bypass")
        page.keyboard.press("Space")
        expect(page.locator("#pause")).to_have_text("Paused")
        page.locator("#note").press_sequentially("a b")
        page.click("#add-note")  # commands are obeyed in order, so a bypass would have come first
        expect(page.locator("#outcome")).to_contain_text("NO FILE is being recorded: a b")
        assert not rig.service.status().filter.bypassed

        page.select_option("#region", "2")
        page.select_option("#left-kind", "removed")
        for button in ("#larger", "#show-analysis", "#pause"):
            page.click(button)
        wait_for_movement(page, "#right")
        scale = page.inner_text("#right-scale")
        page.reload()
        wait_for_movement(page, "#right")
        assert [page.input_value(f"#{name}") for name in ("region", "span", "left-kind")] == [
            "2",
            "2",
            "removed",
        ]
        expect(page.locator("#right-scale")).to_have_text(scale)
        expect(page.locator("#analysis")).to_be_hidden()
        assert page.errors == []


def test_whatever_is_wrong_stays_in_sight_until_it_is_resolved_or_acknowledged(watched, page, monkeypatch):
    info = replace(sample().info, channels=(*sample().info.channels[:-1], Channel(MARKUP, "meg", "0")))
    log = logging.getLogger("rtdssp.anywhere")
    # Channels may come and go where the recording loops.
    strip = page.locator("#open-warning-list li", has_not_text="is left out")
    with watched(sensors="ctf151", threshold=0.9) as rig, rig.playing(info, sample().data):
        wait_for(lambda: rig.service.status().counts.samples_out)  # so the page comes after the warning
        page.goto(rig.monitor.url)
        expect(strip).to_contain_text([f'1 of the MEG channels ("{MARKUP}") are NOT CLEANED'])
        expect(page.locator("#removing")).to_contain_text("1 sensor NOT CLEANED")
        described(page, "#names", re.compile("Midline, Not cleaned$"))
        expect(page.locator("#cosines-note")).to_contain_text("cut at 0.900")
        expect(page.locator("#head")).to_be_hidden()
        page.click("#save-filter")
        expect(page.locator("#outcome")).to_contain_text("--save-filter")
        strip.get_by_text("Acknowledge").click()
        expect(strip).to_have_count(0)

        for name in ("one", "two", "three"):
            log.warning("warning %s", name)
        log.error("%s", MARKUP * 20)
        expect(strip).to_contain_text([MARKUP, "warning one"])
        page.get_by_role("button", name=re.compile(r"\d+ more…")).click()
        expect(page.locator("#warning-list li")).to_contain_text(
            [MARKUP, "three", "two", "one", "Acknowledged"]
        )
        page.click("#acknowledge-all")
        page.click("#close-warnings")
        page.reload()
        expect(page.locator("#flow")).to_contain_text("Live")
        expect(strip).to_have_count(0)
        log.warning("warning two")
        expect(strip).to_contain_text(["2 times"])
        expect(page.locator("#open-warnings")).to_contain_text("▲ Warnings: ")

        processor, status = rig.service.processor, rig.service.status
        report, front = (
            processor.report,
            processor.model.points[:, 1] > np.percentile(processor.model.points[:, 1], 80),
        )
        lost = {"kept": 0.6, "kept_by_point": np.where(front, 0.2, 0.6), "signal_warning": f"lost {MARKUP}"}
        with monkeypatch.context() as patch, changing(page, "#kept"):
            patch.setattr(processor, "report", lambda: replace(report(), reasons=(MARKUP,) * 2, **lost))
            patch.setattr(
                rig.service, "status", lambda: replace(status(), head_distance=0.0123, head_limit=0.01)
            )
            expect(page.locator("#banner .alarm")).to_have_text(f"Signal at risk lost {MARKUP}")
            expect(page).to_have_title(re.compile("Signal at risk"))
            expect(page.locator("#keeping")).to_contain_text(re.compile(r"✕ 60 %least 20 %, .*front"))
            expect(page.locator("#kept-note")).to_have_text(re.compile(r"^○ 20\s%, .*front"))
            expect(page.locator("#components")).to_contain_text(MARKUP)
            expect(page.locator("#banner .caution")).to_contain_text("12.3 mm")
            expect(page.locator("#head")).to_contain_text("12.3 mmOVER the limit of 10 mm")
            lost |= {"kept": 0.9, "signal_warning": "", "left": 29.0, "left_warning": "LEFT: much"}
            expect(page.locator("#banner .caution").first).to_have_text("Interference left much")
            expect(page.locator("#leaving[data-tone=warn] strong")).to_have_text("▲ 29.0")
            expect(page.locator("#keeping strong")).to_have_text("90 %")
            lost |= {"signal_warning": in_doubt("now"), "in_doubt": True, "learning": False}
            expect(page.locator("#banner .caution").first).to_have_text(f"Signal in doubt {in_doubt('now')}")
            expect(page.locator("#keeping")).to_contain_text("IN DOUBT")
            lost |= {"cosines": np.array([1, 1, 0.95, 0.2]), "patterns": sample().interference[:, 1:3]}
            expect(page.locator("#cosines-note")).to_contain_text("3 above it, 2 removed")
        expect(page.locator("#banner")).to_be_empty()
        page.click("#open-warnings")
        expect(page.locator("#warning-list")).to_contain_text(f"Resolvedlost {MARKUP}")
        assert page.locator("img").count() == 0 and page.errors == []


def test_the_average_and_its_current_are_shown_to_whoever_has_the_token(watched, page, tmp_path):
    spine, token = stimulation((1, 3) * 6), "a-token-for-this-test"
    settings = {
        "condition": ["left=1", f"{MARKUP.replace('=', '')}=3"],
        "save_average": tmp_path / "a-ave.fif",
    }
    with watched(token, events=TRIGGER, **settings) as rig:
        page.set_viewport_size({"width": 1440, "height": 900})
        page.goto(rig.monitor.url)
        page.fill("#token", token)
        page.keyboard.press("Enter")
        expect(page.locator("#banner")).to_contain_text("Waiting for data")
        assert page.errors and all("401" in error for error in page.errors)
        page.errors.clear()
        with rig.playing(spine.info, spine.data, size=250):
            expect(page.locator("#trials")).to_contain_text(re.compile(r"\d\d trials accepted, 0 rejected"))
        expect(page.locator("#banner")).to_contain_text("No data")
        expect(page.locator("#components li:visible")).to_have_count(rig.service.status().filter.rank)
        assert fits(page) and page.locator("#traces").is_visible()

        note = page.locator("#current-note")
        expect(note).to_contain_text(re.compile(r"RENS at [3-7]"))
        for key in ("Home", "End"):  # before the stimulus, and after the response
            with changing(page, "#field"):
                page.locator("#latency-slider").press(key)
            expect(note).to_have_text("not shown")
        with changing(page, "#current"):
            page.click("#average-cleaned")
        expect(note).to_contain_text(re.compile(r"RENS at [3-5]"))
        page.click("#follow")
        with changing(page, "#average-cleaned"):
            shown = page.locator("#condition").evaluate("select => select.selectedIndex")  # the first to come
            page.select_option("#condition", index=1 - shown)

        page.set_viewport_size({"width": 1280, "height": 640})
        for panel in ("traces", "analysis"):
            page.click(f"#show-{panel}")
            expect(page.locator(f"#{panel}")).to_be_hidden()
        assert fits(page)
        before = picture(page, "#snr")
        page.click("#theme")
        assert picture(page, "#snr") != before

        page.click("#save-average")
        (saved,) = wait_for(lambda: list(tmp_path.glob("*-a-ave.fif")))
        assert mne.read_evokeds(saved, "left", verbose="error").nave >= 5
        page.click("#reset-average")
        page.get_by_role("button", name="Cancel").click()
        assert rig.service.status().filter.averages
        page.click("#reset-average")
        page.get_by_role("button", name="Reset", exact=True).click()
        expect(note).to_be_empty()
        assert rig.service.status().filter.averages == ()
        page.click("#show-average")
        expect(page.locator("#average")).to_be_hidden()
        assert page.locator("img").count() == 0 and page.errors == []

"""The page in a real browser, against a real service."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from support.service import sample
from support.stimulation import TRIGGER, stimulation
from support.streams import PATIENCE, Receiver, wait_for

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = (
    "--disable-background-networking --disable-component-update --disable-quic --disable-sync --no-first-run"
)
MARKUP = "<img src=x onerror=alert(1)>"

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on PATH")
expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET.split())


@pytest.fixture
def page(browser):
    """A laptop's screen. ``page.errors`` holds what the console has shown."""
    with browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        page = context.new_page()
        page.errors = []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        yield page


def picture(page, canvas):
    return page.locator(canvas).evaluate("canvas => canvas.toDataURL()")


def wait_for_movement(page, canvas):
    seen = set()
    wait_for(lambda: seen.add(picture(page, canvas)) or len(seen) > 4)


def is_raw(block):
    return np.array_equal(block.data, sample().data[:, block.data[-1].astype(int)])


def test_an_operator_watches_and_controls_a_continuous_stream(watched, page, tmp_path):
    channels = sample().info.channels
    info = replace(sample().info, name=MARKUP, channels=(replace(channels[0], name=MARKUP), *channels[1:]))
    banner = page.locator("#banner")
    with watched(record_raw=tmp_path / "raw.xdf") as rig, Receiver(rig.out) as receiver:

        def press(name, marker):
            page.get_by_role("button", name=name, exact=True).press("Enter")
            wait_for(lambda: f"rtdssp/{marker}" in receiver.texts)

        def next_block():
            count = receiver.n_times
            wait_for(lambda: receiver.n_times > count)
            return [block for block in receiver.blocks if len(block)][-1]

        page.goto(rig.monitor.url)
        expect(banner).to_contain_text("Waiting for data")
        with rig.playing(info, sample().data):
            expect(page.locator("#flow")).to_contain_text("Live")
            expect(page.locator("#removing")).to_contain_text("2 patterns")
            expect(page.locator("#cosines-note")).to_contain_text("cut at")
            expect(page.locator("#recording")).to_contain_text("raw.xdf")
            expect(page.locator("#stream")).to_contain_text(MARKUP)
            expect(page.locator("#right-scale")).to_contain_text(re.compile(r"\d [fp]T between rows"))
            wait_for_movement(page, "#right")

            page.click("#pause")
            paused = picture(page, "#right")
            assert not is_raw(next_block())
            press("Bypass", "bypass-on")
            expect(banner).to_contain_text("Bypassed")
            assert is_raw(next_block())
            press("Bypass", "bypass-off")
            assert not is_raw(next_block())
            wait_for(lambda: picture(page, "#right") == paused)  # once the banner has given back its room
            page.click("#pause")

            press("Freeze", "freeze")
            expect(banner).to_contain_text("Frozen")
            press("Freeze", "resume")
            page.click("#choose")
            page.fill("#search", "<img")
            press("Mark bad", f"mark-bad {MARKUP}")
            expect(page.locator("#removing")).to_contain_text("1 bad channel")
            press("Mark good", f"mark-good {MARKUP}")
            page.click("#close-channels")
            page.click("#reset")
            press("Reset", "reset")
            assert page.locator("img").count() == 0
        expect(banner.locator(".alarm")).to_contain_text("No data")
        with rig.playing(info, sample().data):
            expect(banner).to_be_empty()
            wait_for_movement(page, "#right")
        assert page.errors == []
    expect(banner.locator(".alarm")).to_contain_text("Service gone")
    expect(page.locator("#bypass")).to_be_disabled()


def test_the_average_and_its_current_are_shown_to_whoever_has_the_token(watched, page):
    spine, token = stimulation(), "a-token-for-this-test"
    with watched(token, events=TRIGGER) as rig:
        page.goto(rig.monitor.url)
        page.fill("#token", token)
        page.keyboard.press("Enter")
        expect(page.locator("#banner")).to_contain_text("Waiting for data")
        assert page.errors and all("401" in error for error in page.errors)
        page.errors.clear()
        with rig.playing(spine.info, spine.data, size=250):
            expect(page.locator("#trials")).to_contain_text(re.compile(r"\d\d trials accepted, 0 rejected"))
        expect(page.locator("#current-note")).to_contain_text(re.compile(r"RENS at [3-7]"))
        before = picture(page, "#current"), picture(page, "#field")
        page.locator("#latency-slider").press("End")
        expect(page.locator("#current-note")).to_contain_text("RENS at 15 ms")
        assert picture(page, "#current") != before[0] and picture(page, "#field") != before[1]

        page.click("#reset-average")
        page.get_by_role("button", name="Cancel").click()
        assert rig.service.status().filter.averages
        page.click("#reset-average")
        page.get_by_role("button", name="Reset", exact=True).click()
        expect(page.locator("#current-note")).to_be_empty()
        assert rig.service.status().filter.averages == ()
        assert page.errors == []

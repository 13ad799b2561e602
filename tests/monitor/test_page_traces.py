"""The traces in a real browser: choosing channels, filtering, and looking back at a spike."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect
from support.browser import MARKUP, changing, described, picture
from support.streams import wait_for

from rtdssp.geometry.load import load_sensors
from rtdssp.streams.model import Block, Channel, Marker, StreamInfo
from rtdssp.streams.sensors import with_sensors

pytestmark = pytest.mark.slow

SFREQ, SECONDS = 200.0, 70
SPIKE = 8.0  # seconds from the start, so more than a minute before the end
OTHERS = (("ECG 063", "", "V"), (MARKUP, "eog", "V"), ("STI 001", "stim", ""), ("STI 014", "stim", ""))


def recording():
    """Noise of 10 fT, a hum of 1 pT that a reference channel has too, and a spike of 3 pT on "MEG 0111"."""
    sensors, times = load_sensors("neuromag306"), np.arange(SECONDS * SFREQ) / SFREQ
    channels = [Channel(name, unit="0") for name in sensors.names]
    channels += [Channel(*other) for other in (*OTHERS, ("hum", "misc", "0"))]
    data = 1e-14 * np.random.default_rng(0).standard_normal((len(channels), len(times)))
    data[[*range(306), -1]] += 1e-12 * np.sin(2 * np.pi * 50 * times + 1)
    data[sensors.names.index("MEG 0111"), round(SPIKE * SFREQ)] += 3e-12
    info = with_sensors(StreamInfo("helmet", SFREQ, tuple(channels)), range(306), sensors)
    return info, Block(data.astype(np.float32), 100 + times, (Marker(100 + SPIKE + 0.5, MARKUP),))


@pytest.fixture(scope="module")
def rig(watched):
    with watched(method="anc", reference="hum") as rig, rig.having_sent(*recording()) as rig.sender:
        yield rig


@pytest.fixture
def page(page, rig):
    page.goto(rig.monitor.url)
    expect(page.locator("#banner")).to_contain_text("No data")  # from here on, nothing moves by itself
    expect(page.locator("#right-scale")).to_contain_text("a row")
    yield page
    assert page.locator("img").count() == 0 and page.errors == []


def scale(page, pane):
    """Return a row's height for the magnetometers, in femtotesla."""
    number, prefix = re.match(r"([\d.]+) (.)T", page.locator(f"#{pane}-scale").inner_text()).groups()
    return float(number) * 1000 ** "fpn".index(prefix)


def test_sensors_are_chosen_by_region_on_the_map_and_by_name(page):
    beside = f"ECG 063, {MARKUP}, STI 014"
    described(page, "#names", re.compile(f"^Left frontal, .*Right occipital, {re.escape(beside)}$"))
    page.click("#beside")
    described(page, "#names", re.compile("Right occipital$"))
    with changing(page, "#sensors"):
        page.select_option("#region", label="Left temporal")
    described(page, "#names", re.compile(r"^(MEG \d{4}(, |$)){39}$"))
    page.select_option("#sensor-kind", label="Magnetometers")
    described(page, "#names", re.compile(r"^MEG 0111(, MEG \d{3}1){12}$"))
    page.click("#next")
    described(page, "#names", re.compile(r"^MEG 1311"))
    page.click("#previous")
    described(page, "#names", re.compile(r"^MEG 0111"))
    page.click("#names")
    described(page, "#names", re.compile("^Left frontal"))
    page.click("#names", position={"x": 50, "y": 20})
    expect(page.locator("#region option:checked")).to_have_text("Left frontal")

    box = page.locator("#sensors").bounding_box()
    left, right = ({"x": share * box["width"], "y": box["height"] / 2} for share in (0.1, 0.9))
    page.click("#sensors", position=left)
    described(page, "#names", re.compile(r"^MEG 0111(, MEG (0[12]|1[56])\d1){11}$"))
    page.click("#sensors", position=right, modifiers=["Shift"])
    described(page, "#names", re.compile(r"^(?=.*MEG (14|26)\d1)(MEG \d{4}(, |$)){13}$"))
    page.click("#choose")
    for name, on in (("MEG 0111", False), ("STI 001", True)):
        page.fill("#search", name)
        page.get_by_role("checkbox", name=name).set_checked(on)
    described(page, "#names", re.compile(r"^(?!MEG 0111)(MEG \d{4}, ){12}STI 001$"))


def test_gain_and_display_filters_change_the_picture_and_its_stated_scale(page):
    assert scale(page, "left") >= 1000 and scale(page, "right") <= 200
    page.click("#same-scale")
    assert scale(page, "right") >= 1000
    page.click("#same-scale")
    for name, corner in (("notch", "50"), ("lowpass", "15")):
        page.select_option(f"#{name}", corner)
        wait_for(lambda: scale(page, "left") <= 200)
        page.select_option(f"#{name}", "")
        wait_for(lambda: scale(page, "left") >= 1000)
    with changing(page, "#right"):
        page.select_option("#highpass", "20")
    fitted = scale(page, "right")
    with changing(page, "#right"):
        page.click("#larger")
    assert scale(page, "right") < fitted
    page.dblclick("#smaller")
    assert scale(page, "right") > fitted
    page.click("#fit")
    assert scale(page, "right") == fitted
    page.select_option("#left-kind", "removed")
    expect(page.locator("#left-title")).to_have_text("Removed")
    page.select_option("#left-kind", "")
    expect(page.locator("#left")).to_be_hidden()


def test_a_spike_of_a_minute_ago_is_found_zoomed_and_mapped_while_the_stream_goes_on(page, rig):
    with page.expect_response(re.compile("held=")):
        page.click("#pause")
    page.evaluate("new Promise(requestAnimationFrame)")  # the scroll bar has taken its room
    paused = picture(page, "#right")
    later = recording()[1].data[:, -4000:]  # enough to push the spike out of the live history
    rig.sender.send(Block(later, 100 + SECONDS + np.arange(4000) / SFREQ))
    wait_for(lambda: rig.ask("/api/status")["counts"]["samples_out"] == SECONDS * SFREQ + 4000)
    expect(page.locator("#banner")).to_contain_text("No data")
    wait_for(lambda: picture(page, "#right") == paused)

    page.locator("#scroll").fill(f"{(SPIKE + 2.5) * SFREQ:g}")
    described(page, "#right", MARKUP)
    box = page.locator("#right").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.click(x + 2, y)
    note = page.locator("#paused-note")
    expect(page.locator("#moment-right-note")).to_have_text(re.compile(r"±(2\.9|3|3\.1) pT"))
    expect(page.locator("#moment-left-note")).to_have_text("±3.8 pT")
    expect(note).to_have_text(re.compile(r"Cursor at −6(2\.0|1\.99)"))

    page.mouse.wheel(0, -120)
    expect(page.locator("#span")).to_have_value("2")
    page.keyboard.press("ArrowUp")
    expect(page.locator("#span")).to_have_value("1")
    page.select_option("#span", "0.2")
    described(page, "#right", "")
    page.locator("#right").press("ArrowRight")
    expect(page.locator("#moment-right-note")).to_have_text(re.compile(r"±\d+ fT"))
    for _ in range(2):
        page.keyboard.press("PageDown")
    page.mouse.down()
    page.mouse.move(x - box["width"] * 0.8, y, steps=2)
    page.mouse.up()
    described(page, "#right", MARKUP)
    page.click("#moment-right")
    expect(page.locator("#region")).to_have_value("chosen")
    page.locator("#right").press("Escape")
    expect(page.locator("#sensors")).to_be_visible()
    page.keyboard.press("Space")
    expect(page.locator("#looking-back")).to_be_hidden()
    described(page, "#right", "")

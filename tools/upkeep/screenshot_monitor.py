"""Take the docs' pictures of the monitor and of the reports, from the real program on simulated scenes."""

import argparse
import re
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "benchmarks"))

from browser import monitor_page, opened
from live_rig import child, new_address, scratch, service
from playwright.sync_api import Page

from rtdssp.cli.scenes import TRIGGER, scene_recording
from rtdssp.recordings.playback import replay
from rtdssp.simulate.meg import meg_scene
from rtdssp.simulate.scenes import make_scene
from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_sink
from rtdssp.streams.loopback import free_port

SFREQ = 600.0
SPIKE = 21.0  # seconds into the scene, while the stimulator is on


def play(name: str, address: str) -> None:
    scene = (
        meg_scene("vns", sfreq=SFREQ, seconds=60.0, spikes=[SPIKE]) if name == "meg-vns" else make_scene(name)
    )
    with closing(open_sink(parse_address(address))) as sink:
        replay(scene_recording(name, scene), [sink], threading.Event(), loop=True)


@contextmanager
def watching(name: str, scheme: str, options: argparse.Namespace, *flags: str) -> Iterator[Page]:
    source, out, port = new_address("zmq"), new_address("zmq"), free_port()
    with (
        service(source, out, "--monitor", str(port), "--max-latency", options.max_latency, *flags),
        monitor_page(port, *options.size, scheme) as page,
        child(play, name, source),
    ):
        yield page


def wait_until(page: Page, seconds: float) -> None:
    """Wait until this much is recorded, which must be under a minute."""
    page.wait_for_selector("#recording[data-tone=good]")
    while int(page.inner_text("#recording strong").rpartition(":")[2]) < seconds:
        page.wait_for_timeout(100)


def monitor(options: argparse.Namespace, folder: Path) -> None:
    with watching("meg-vns", "dark", options, "--out", str(folder / "cleaned.xdf")) as page:
        wait_until(page, SPIKE - 2)
        page.fill("#note", "patient reports an aura")
        page.keyboard.press("Enter")
        page.locator("#note").blur()
        wait_until(page, SPIKE + 1)
        page.wait_for_selector("#outcome", state="hidden")
        page.screenshot(path=options.folder / "monitor.png")

        page.click("#pause")
        page.select_option("#highpass", "3")
        page.select_option("#lowpass", "70")
        page.select_option("#span", "1")
        page.locator("#scroll").fill(f"{(SPIKE + 0.5) * SFREQ:g}")
        page.click("#right")
        page.wait_for_selector("#moment-right-note:not(:empty)")
        page.wait_for_timeout(2000)
        page.locator("#traces").screenshot(path=options.folder / "monitor-spike.png")


def monitor_stimulus(options: argparse.Namespace, folder: Path) -> None:
    with watching("msg-stim", "light", options, "--events", TRIGGER) as page:
        page.locator("#trials", has_text=re.compile(r"^([3-9]\d\d|[\d,]{4,}) trials")).wait_for()
        page.select_option("#span", "0.1")
        page.wait_for_selector("#current-note:has-text('RENS')")
        page.wait_for_timeout(500)
        page.screenshot(path=options.folder / "monitor-stimulus.png")


def report(options: argparse.Namespace, folder: Path) -> None:
    with reported("meg-vns", options, folder) as page:
        top_of(page, "#traces", options.folder / "report.png")
        page.locator("#removed").screenshot(path=options.folder / "report-removed.png")


def report_stimulus(options: argparse.Namespace, folder: Path) -> None:
    with reported("msg-stim", options, folder, "--events", TRIGGER) as page:
        top_of(page, "img[alt='The current at the peak']", options.folder / "report-stimulus.png")


def top_of(page: Page, last: str, path: Path) -> None:
    """Take a report down to the end of the element ``last``."""
    main, end = page.locator("main").bounding_box(), page.locator(last).bounding_box()
    page.screenshot(path=path, full_page=True, clip=main | {"height": end["y"] + end["height"] + 10})


@contextmanager
def reported(name: str, options: argparse.Namespace, folder: Path, *flags: str) -> Iterator[Page]:
    raw, cleaned, html = (folder / f"{name}{ending}" for ending in (".fif", "-clean.fif", ".html"))
    for arguments in (
        ["simulate", name, raw],
        ["clean", "--offline", raw, cleaned, "--report", html, *flags],
    ):
        subprocess.run([sys.executable, "-m", "rtdssp", *arguments], check=True)
    with opened(html.as_uri(), *options.size, "light") as page:
        yield page


def main() -> None:
    takers = {take.__name__: take for take in (monitor, monitor_stimulus, report, report_stimulus)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=takers, nargs="+", default=list(takers), help="default: all")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[2] / "docs/figures")
    parser.add_argument("--size", type=int, nargs=2, default=(1440, 900), help="default: 1440 900")
    parser.add_argument("--max-latency", default="50ms", help="raise it on a busy machine (default: 50ms)")
    options = parser.parse_args()
    with scratch() as folder:
        for name in options.only:
            takers[name](options, folder)


if __name__ == "__main__":
    main()

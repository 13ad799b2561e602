"""What the monitor costs, with all 306 channels at 5 kHz on screen and every display filter on.

delay: from sender to receiver, in turns without a monitor, with a client that asks for what the page asks
for, with one that asks and never reads, and with Chromium on this machine. Target: a reading or stalled
client adds at most 1 ms to the median, the 99th percentile is within the budget, and no sample is lost.
Chromium is judged alike, but does not set the exit status: it takes cores as any other program would.

memory: of the page in Chromium and of the monitor's process, over ten minutes. Target: the last fifth of
the run needs at most 10 % more than the second, by when the monitor's history is full.
"""

import argparse
import itertools
import json
import multiprocessing
import socket
import struct
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from ctypes import c_int
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlencode

import numpy as np
import psutil
from browser import monitor_page
from live_rig import ARRAYS, child, new_address, receive, scratch, send, service
from playwright.sync_api import Page

from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.address import LOOPBACK
from rtdssp.streams.loopback import free_port

BUDGET = RunSettings.model_fields["max_latency"].default
MOST_ADDED, MOST_GROWTH = 1e-3, 1.1
FRAME = 0.07  # seconds between the page's requests for traces
FILTERS = {"highpass": "1", "lowpass": "70", "notch": "50"}
COLUMNS, SPAN = 550, 5.0  # of a pane at 1440 x 900, and its seconds
N_READINGS = 50  # of the memory


def ask(connection: HTTPConnection, path: str) -> Any:
    connection.request("GET", path)
    body = connection.getresponse().read()
    return json.loads(body[4 : 4 + struct.unpack_from("<I", body)[0]])


def connect(port: int) -> tuple[HTTPConnection, str, str]:
    """Return once the monitor has a stream, with its identifier and the request for all its traces."""
    connection = HTTPConnection(LOOPBACK, port)
    while not (stream := ask(connection, "/api/status")["stream"]):
        time.sleep(FRAME)
    layout = ask(connection, f"/api/layout?stream={stream}")
    rows, width = f"0-{len(layout['channels']) - 1}", SPAN * layout["sfreq"] / COLUMNS
    query = {"stream": stream, "rows": rows, "count": COLUMNS, "width": width} | FILTERS
    return connection, stream, f"/api/columns?{urlencode(query)}"


def reading(port: int, n_frames: c_int) -> None:
    connection, stream, traces = connect(port)
    first = 0
    for frame in itertools.count():
        first = ask(connection, f"{traces}&first={first}")["stop"]
        n_frames.value += 1
        if frame % 4 == 0:
            ask(connection, "/api/status")
        if frame % 14 == 0:
            ask(connection, f"/api/analysis?stream={stream}")
        time.sleep(FRAME)


def stalled(port: int, n_frames: c_int) -> None:
    traces = connect(port)[2]
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect((LOOPBACK, port))
        while True:
            client.sendall(f"GET {traces} HTTP/1.1\r\nHost: {LOOPBACK}\r\n\r\n".encode())
            n_frames.value += 1
            time.sleep(FRAME)


def filter_all(page: Page) -> None:
    """Call it before the stream comes: the page then begins with the filters that it remembers."""
    page.evaluate("filters => Object.assign(localStorage, filters)", FILTERS)


def frames(page: Page) -> int:
    """Return the replies with traces so far. They are counted in the page, where that keeps nothing."""
    return page.evaluate(
        """() => {
            if (window.frameCount === undefined) {
                window.frameCount = 0;
                new PerformanceObserver((list) => {
                    window.frameCount += list.getEntries().filter((e) => e.name.includes("/columns")).length;
                }).observe({type: "resource"});
            }
            return window.frameCount;
        }"""
    )


CLIENTS = {"a client reading": reading, "a client stalled": stalled}
CASES = ("no monitor", *CLIENTS, "Chromium")


def delays_of(case: str, options: argparse.Namespace) -> tuple[np.ndarray, int, int]:
    """Return each block's delay in seconds, the samples lost, and the frames of traces."""
    source, out, port = new_address(options.transport), new_address(options.transport), free_port()
    n_frames = multiprocessing.get_context("spawn").Value("i", 0, lock=False)
    with ExitStack() as stack:
        stack.enter_context(service(source, out, *(["--monitor", str(port)] if case != CASES[0] else [])))
        if case in CLIENTS:
            stack.enter_context(child(CLIENTS[case], port, n_frames))
        if page := case == "Chromium" and stack.enter_context(monitor_page(port)):
            filter_all(page)
            frames(page)
        stack.enter_context(child(send, options.array, options.seconds, source))
        n_received, delays = receive(out, options.seconds)
        n_lost = round(options.seconds * ARRAYS[options.array]) - n_received
        return delays, n_lost, frames(page) if page else n_frames.value


def delay(options: argparse.Namespace) -> bool:
    runs = defaultdict(list)
    for _, case in itertools.product(range(options.turns), CASES):
        runs[case].append(delays_of(case, options))
    print(f"{'ms':18}{'median':>9}{'added':>9}{'99 %':>9}{'added':>9}{'lost':>9}{'frames/s':>10}")
    figures = {case: np.percentile(np.hstack([run[0] for run in runs[case]]), (50, 99)) for case in CASES}
    all_met = True
    for case, (median, p99) in figures.items():
        lost, n_frames = np.sum([run[1:] for run in runs[case]], axis=0)
        added = figures[case] - figures[CASES[0]]
        met = added[0] <= MOST_ADDED and p99 <= BUDGET and not lost and (case == CASES[0] or n_frames > 0)
        all_met &= met or case == "Chromium"
        cells = "".join(f"{1e3 * value:9.2f}" for value in (median, added[0], p99, added[1]))
        rate = n_frames / options.turns / options.seconds
        print(f"{case:18}{cells}{lost:9}{rate:10.1f}  {'met' if met else 'MISSED'}")
    return all_met


def memory(options: argparse.Namespace) -> bool:
    source, out, port = new_address(options.transport), new_address(options.transport), free_port()
    seconds = round(60 * options.minutes)
    with service(source, out, "--monitor", str(port)) as run, monitor_page(port) as page:
        filter_all(page)
        with child(send, options.array, seconds + 600, source):
            page.wait_for_selector("body:not(.stale) #right-scale:not(:empty)")
            session = page.context.new_cdp_session(page)
            (monitor,) = psutil.Process(run.pid).children()
            browser = psutil.Process().children(recursive=True)
            renderers = [p for p in browser if "--type=renderer" in " ".join(p.cmdline())]
            readings, counts, started = [], [frames(page)], time.monotonic()
            for reading in range(1, N_READINGS + 1):
                page.wait_for_timeout(
                    1000 * max(started + seconds * reading / N_READINGS - time.monotonic(), 0)
                )
                session.send("HeapProfiler.collectGarbage")
                heap = session.send("Runtime.getHeapUsage")
                readings.append(
                    {
                        "page: scripts, MB": (heap["usedSize"] + heap.get("backingStorageSize", 0)) / 1e6,
                        "page: elements": session.send("Memory.getDOMCounters")["nodes"],
                        "page: process, MB": sum(p.memory_info().rss for p in renderers) / 1e6,
                        "monitor, MB": monitor.memory_info().rss / 1e6,
                    }
                )
                counts.append(frames(page))
    print(f"{'median of fifth':20}" + "".join(f"{fifth:9}" for fifth in range(1, 6)))
    rates = np.diff(counts[:: N_READINGS // 5]) / (seconds / 5)
    print(f"{'frames/s':20}" + "".join(f"{rate:9.1f}" for rate in rates))
    all_met = bool(rates.all())
    for name in readings[0]:
        fifths = np.median(np.reshape([reading[name] for reading in readings], (5, -1)), axis=1)
        all_met &= (met := fifths[-1] <= MOST_GROWTH * fifths[1])
        print(f"{name:20}" + "".join(f"{value:9.1f}" for value in fifths) + f"  {'met' if met else 'MISSED'}")
    return all_met


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=("delay", "memory"), help="default: both")
    parser.add_argument("--array", choices=ARRAYS, default="neuromag306", help="default: neuromag306")
    parser.add_argument("--seconds", type=int, default=20, help="of data in each run of delay (default: 20)")
    parser.add_argument("--turns", type=int, default=2, help="runs of each case of delay (default: 2)")
    parser.add_argument("--minutes", type=float, default=10, help="of the memory's run (default: 10)")
    parser.add_argument("--transport", choices=("zmq", "lsl"), default="zmq", help="default: zmq")
    options = parser.parse_args()
    with scratch():
        met = [part(options) for part in (delay, memory) if options.part in (None, part.__name__)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())

"""Delay from sender to receiver through the service, beside a relay that only forwards.

Target: the service loses no sample, and adds at most 0.6 ms to the median and 1.5 ms to the 99th percentile.
At 40 kHz it may add 1 ms and 2 ms, and at 160 channels 0.4 ms and 1 ms.
At 1,000 channels and 10 kHz it must only keep up.
With a FieldTrip buffer it adds no more than with the slower of the others, to within 0.2 ms at the median.
The sender, the relay or service, and the receiver are three processes on loopback. Blocks hold 10 ms.
"""

import argparse
import multiprocessing
import sys
import time
from contextlib import suppress
from ctypes import c_double

import numpy as np
import pylsl
import zmq
from live_rig import RATES, child, new_address, receive, scratch, send, service
from pylsl.util import LostError

from rtdssp.streams.address import parse_host_port
from rtdssp.streams.fieldtrip.client import Client
from rtdssp.streams.fieldtrip.protocol import NEVER
from rtdssp.streams.fieldtrip.server import Server

#: Milliseconds added to the median and to the 99th percentile.
TARGETS = {
    "ctf275": (0.6, 1.5),
    "neuromag306": (0.6, 1.5),
    "msg120": (1.0, 2.0),
    "helmet160": (0.4, 1.0),
    "helmet1000": (np.inf, np.inf),
}
SCATTER = 0.2  # milliseconds by which two medians may differ and count as equal


def relay_zmq(source: str, out: str) -> None:
    context = zmq.Context()
    inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.XPUB)
    outlet.bind(out)
    inlet.connect(source)
    inlet.subscribe(b"info")
    outlet.recv()
    while not (outlet.poll(100) and outlet.recv() == b"\x01"):
        if inlet.poll(0):
            outlet.send(inlet.recv())
    inlet.subscribe(b"")
    while True:
        outlet.send(inlet.recv(copy=False), copy=False)


def relay_lsl(source: str, out: str) -> None:
    (found,) = pylsl.resolve_byprop("name", source.removeprefix("lsl://"))
    inlet = pylsl.StreamInlet(found, max_buflen=4, recover=False, as_numpy=True)
    shape = found.channel_count(), found.nominal_srate(), found.channel_format()
    outlet = pylsl.StreamOutlet(
        pylsl.StreamInfo(out.removeprefix("lsl://"), "MEG", *shape, out), max_buffered=4
    )
    outlet.wait_for_consumers(120)
    buffer = np.empty((4096, shape[0]), np.float32)
    try:
        while True:
            samples, times = inlet.pull_chunk(0.05, len(buffer), buffer, min_samples=1)
            if len(times):
                outlet.push_chunk(samples, times.tolist())
    except LostError:
        return


def relay_ft(source: str, out: str) -> None:
    """No library serves a buffer, so this is rtdssp's own client and server with nothing between them."""
    server = Server(*parse_host_port(out.removeprefix("ft://")))
    header = None
    while header is None:
        time.sleep(1)  # a replay takes quicker requests for its header as a wait for samples
        with suppress(ConnectionRefusedError):
            client = Client(*parse_host_port(source.removeprefix("ft://")))
            header = client.header()
    ring = server.begin(header)
    while not server.has_reader:
        time.sleep(0.05)
    with suppress(ConnectionError):
        while counts := client.wait(ring.counts[0], NEVER, 0.05):
            if counts[0] > ring.counts[0]:
                ring.append(client.samples(ring.counts[0], counts[0]), ())
    server.close()


RELAYS = {"zmq": relay_zmq, "lsl": relay_lsl, "ft": relay_ft}


def measure(array: str, transport: str, seconds: int, cleaning: bool) -> tuple[np.ndarray, int]:
    """Return the median and 99th percentile in milliseconds, and the samples lost."""
    source, out = new_address(transport), new_address(transport)
    started = multiprocessing.RawValue(c_double) if transport == "ft" else None
    middle = service(source, out) if cleaning else child(RELAYS[transport], source, out)
    with middle, child(send, array, seconds, source, started):
        n_received, delays = receive(out, seconds, started)
    return 1e3 * np.percentile(delays, (50, 99)), round(seconds * RATES[array]) - n_received


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of data in each run (default: 20)")
    parser.add_argument("--array", choices=RATES, action="append", help="default: all")
    parser.add_argument("--transport", choices=RELAYS, action="append", help="default: all")
    options = parser.parse_args()
    print(f"{'ms: median / 99 %':31}{'bare relay':>15}{'service':>15}{'added':>15}{'lost':>8}")
    missed = False
    with scratch():
        for array in options.array or RATES:
            medians = []
            for transport in (name for name in RELAYS if name in (options.transport or RELAYS)):
                bare, _ = measure(array, transport, options.seconds, cleaning=False)
                full, lost = measure(array, transport, options.seconds, cleaning=True)
                met = not lost and bool((full - bare <= TARGETS[array]).all())
                if transport == "ft" and medians:
                    met &= bool(full[0] - bare[0] <= max(medians) + SCATTER)
                medians.append(full[0] - bare[0])
                missed |= not met
                cells = "".join(
                    f"{f'{median:.2f} / {p99:.2f}':>15}" for median, p99 in (bare, full, full - bare)
                )
                label = f"{array}, {RATES[array]:g} Hz, {transport}"
                print(f"{label:31}{cells}{lost:8}  {'met' if met else 'MISSED'}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

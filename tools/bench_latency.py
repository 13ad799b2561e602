"""Delay from sender to receiver through the service, beside a relay that only forwards.

Target: the service adds at most 1 ms to the median and 3 ms to the 99th percentile, and loses no sample.
The sender, the relay or service, and the receiver are three processes on loopback. Blocks hold 10 ms.
"""

import argparse
import sys

import numpy as np
import pylsl
import zmq
from live_rig import ARRAYS, child, new_address, receive, scratch, send, service
from pylsl.util import LostError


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


def measure(array: str, transport: str, seconds: int, cleaning: bool) -> tuple[np.ndarray, int]:
    """Return the median and 99th percentile in milliseconds, and the samples lost."""
    source, out = new_address(transport), new_address(transport)
    relay = relay_lsl if transport == "lsl" else relay_zmq
    with service(source, out) if cleaning else child(relay, source, out), child(send, array, seconds, source):
        n_received, delays = receive(out, seconds)
    return 1e3 * np.percentile(delays, (50, 99)), round(seconds * ARRAYS[array]) - n_received


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of data in each run (default: 20)")
    parser.add_argument("--array", choices=ARRAYS, action="append", help="default: all")
    parser.add_argument("--transport", choices=("zmq", "lsl"), action="append", help="default: both")
    options = parser.parse_args()
    print(f"{'ms: median / 99 %':31}{'bare relay':>15}{'service':>15}{'added':>15}{'lost':>8}")
    missed = False
    with scratch():
        for array in options.array or ARRAYS:
            for transport in options.transport or ("zmq", "lsl"):
                bare, _ = measure(array, transport, options.seconds, cleaning=False)
                full, lost = measure(array, transport, options.seconds, cleaning=True)
                met = not lost and bool((full - bare <= (1.0, 3.0)).all())
                missed |= not met
                cells = "".join(
                    f"{f'{median:.2f} / {p99:.2f}':>15}" for median, p99 in (bare, full, full - bare)
                )
                label = f"{array}, {ARRAYS[array]:g} Hz, {transport}"
                print(f"{label:31}{cells}{lost:8}  {'met' if met else 'MISSED'}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

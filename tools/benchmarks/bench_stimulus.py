"""The stimulus-locked service at 120 channels and 40 kHz: does it keep up while it cleans averages?

Targets: no sample lost, every trial averaged, and a 99th-percentile delay within the default budget.
"""

import argparse
import json
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
from live_rig import CHUNK, child, new_address, receive, scratch, service

from rtdssp.averaging.average_stream import AVERAGE
from rtdssp.cli.scenes import TRIGGER, scene_recording
from rtdssp.recordings.playback import replay
from rtdssp.service.settings.fields import RunSettings
from rtdssp.simulate.msg import msg_scene
from rtdssp.simulate.stimulus_artifacts import SFREQ
from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_sink, open_source
from rtdssp.streams.model import Block

BUDGET = RunSettings.model_fields["max_latency"].default


class Stimulation:
    """Two seconds of the ``msg-stim`` scene, repeated, with fresh noise in each trial."""

    def __init__(self, rate: int, seconds: int) -> None:
        self._scene = scene = msg_scene(seconds=2.0, rate=rate)
        self.info = scene_recording("msg-stim", scene).info
        self.n_times = round(seconds * SFREQ)
        self._locked = np.vstack([scene.signal + scene.interference, scene.trigger]).T.copy()
        self._noise = np.pad(scene.noise, ((0, 1), (0, 0))).T.copy()

    def blocks(self) -> Iterator[Block]:
        size, rng = round(CHUNK * SFREQ), np.random.default_rng(0)
        for start in range(0, self.n_times, size):
            first, anywhere = start % len(self._locked), rng.integers(len(self._noise) - size)
            samples = self._locked[first : first + size] + self._noise[anywhere : anywhere + size]
            yield Block(samples.T, (start + np.arange(size)) / SFREQ)


def send(rate: int, seconds: int, address: str) -> None:
    with closing(open_sink(parse_address(address))) as sink:
        replay(Stimulation(rate, seconds), [sink], threading.Event())


def trial_counts(address: str, stopped: threading.Event) -> list[int]:
    """Return the number of trials in each average that is published."""
    counts = []
    with closing(open_source(parse_address(address)).events()) as events:
        for event in events:
            if isinstance(event, Block):
                counts += [json.loads(m.text.removeprefix(AVERAGE))["trials"] for m in event.markers]
            elif event is None and stopped.is_set():
                break
    return counts


def measure(transport: str, rate: int, seconds: int, flags: list[str]) -> bool:
    source, out, averages = new_address(transport), new_address(transport), new_address("zmq")
    stopped = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        counting = pool.submit(trial_counts, averages, stopped)
        try:
            with (
                service(source, out, "--events", TRIGGER, "--out-average", averages, *flags),
                child(send, rate, seconds, source),
            ):
                n_received, delays = receive(out, seconds)
        finally:
            stopped.set()
    counts, lost = counting.result() or [0], round(seconds * SFREQ) - n_received
    median, p99 = np.percentile(delays, (50, 99)) if len(delays) else (np.inf, np.inf)
    met = not lost and counts[-1] == rate * seconds and p99 <= BUDGET
    print(
        f"{transport}, {rate} stimuli a second: delay {1e3 * median:.1f} ms (99 %: {1e3 * p99:.1f}), "
        f"{lost} samples lost, {counts[-1]} of {rate * seconds} trials in {len(counts)} averages: "
        f"{'met' if met else 'MISSED'}",
        flush=True,
    )
    return bool(met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="of each run (default: 60)")
    parser.add_argument("--transport", choices=("zmq", "lsl"), action="append", help="default: both")
    parser.add_argument(
        "--rate", type=int, choices=range(1, 41), metavar="HZ", action="append", help="default: 4 and 40"
    )
    parser.add_argument("--band", metavar="LOW,HIGH", help="band-pass the trials as well")
    options = parser.parse_args()
    flags = ["--band", options.band] if options.band else []
    with scratch():
        results = [
            measure(transport, rate, max(options.seconds, 1), flags)
            for transport in options.transport or ("zmq", "lsl")
            for rate in options.rate or (4, 40)
        ]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())

"""What the live benchmarks share: simulated hardware, the service and a receiver, each in its own process."""

import multiprocessing
import signal
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from ctypes import c_double
from pathlib import Path

import numpy as np

from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.sensors import Sensors
from rtdssp.recordings.playback import replay
from rtdssp.simulate.arrays import helmet_directions
from rtdssp.streams.address import parse_address
from rtdssp.streams.clock import now
from rtdssp.streams.endpoints import open_sink, open_source
from rtdssp.streams.loopback import confine_lsl, free_port
from rtdssp.streams.model import Block, Channel, End, Sink, StreamInfo

ARRAYS = {"ctf275": 1200.0, "neuromag306": 5000.0, "msg120": 40_000.0}
#: Made-up helmets with so many magnetometers, and their sampling rates too.
RATES = ARRAYS | {"helmet160": 2000.0, "helmet1000": 10_000.0}
CHUNK = 0.01  # seconds in each block that ``replay`` sends


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield a temporary folder, with LSL kept on loopback in this process and its children."""
    with tempfile.TemporaryDirectory() as folder:
        confine_lsl(Path(folder))
        yield Path(folder)


def new_address(transport: str) -> str:
    if transport == "lsl":
        return f"lsl://bench-{uuid.uuid4().hex}"
    return f"{'ft' if transport == 'ft' else 'tcp'}://127.0.0.1:{free_port()}"


def sensors_of(array: str) -> Sensors:
    if array in ARRAYS:
        return load_sensors(array)
    directions = helmet_directions(int(array.removeprefix("helmet")))
    return Sensors.from_points([f"M{k}" for k in range(len(directions))], 0.11 * directions, directions)


class Workload:
    """Two seconds of sources, noise and six interfering components 100 times as large, repeated."""

    def __init__(self, array: str, seconds: int) -> None:
        from rtdssp.geometry.model import build_model
        from rtdssp.streams.sensors import with_sensors

        rng, sensors, sfreq = np.random.default_rng(0), sensors_of(array), RATES[array]
        leadfield, n_times = build_model(sensors.names, sensors).leadfield, round(2 * sfreq)
        sizes = 1e-13 * np.linalg.norm(leadfield, axis=1) / np.linalg.norm(leadfield, axis=1).min()
        sources = leadfield[:, rng.choice(leadfield.shape[1], 20)] @ rng.standard_normal((20, n_times))
        waves = np.sin(2 * np.pi * np.outer([1, 3, 16.5, 30, 50, 150], np.arange(n_times) / sfreq))
        data = 100 * rng.standard_normal((len(sizes), 6)) @ waves + rng.standard_normal(sources.shape) / 3
        data = data * sizes[:, None] + sources * (sizes.mean() / sources.std())
        info = StreamInfo(array, sfreq, tuple(Channel(name, unit="0") for name in sensors.names))
        self.info = with_sensors(info, range(len(sizes)), sensors)
        self.n_times = round(seconds * sfreq)
        self._samples = np.ascontiguousarray(data.T, np.float32)

    def blocks(self) -> Iterator[Block]:
        size = round(CHUNK * self.info.sfreq)
        for start in range(0, self.n_times, size):
            first = start % len(self._samples)
            yield Block(self._samples[first : first + size].T, (start + np.arange(size)) / self.info.sfreq)


class _Stopwatch(Sink):
    """Notes the first sample's time in shared memory, since a FieldTrip buffer carries no timestamps."""

    def __init__(self, started: c_double) -> None:
        self._started = started

    def open(self, info: StreamInfo) -> None:
        self._started.value = 0.0

    def write(self, block: Block) -> None:
        self._started.value = self._started.value or block.times[0]

    def close(self) -> None:
        pass


def send(array: str, seconds: int, address: str, started: c_double | None = None) -> None:
    with closing(open_sink(parse_address(address))) as sink:
        sinks = [sink] if started is None else [_Stopwatch(started), sink]
        replay(Workload(array, seconds), sinks, threading.Event())


def receive(address: str, seconds: int, started: c_double | None = None) -> tuple[int, np.ndarray]:
    """Return the samples received and, for each block sent, how long its last sample took to get here.

    With ``started``, which ``send`` was given too, samples are timed by their number and not their stamps.
    """
    first, delays, n_received, n_missing = None, [], 0, 0
    deadline = now() + seconds + 120
    with closing(open_source(parse_address(address)).events()) as events:
        for event in events:
            arrived = now()
            if isinstance(event, StreamInfo):
                sfreq, size = event.sfreq, round(CHUNK * event.sfreq)
            elif isinstance(event, Block) and len(event):
                times, n_missing = event.times, n_missing + (event.gap or 0)
                if started is not None:
                    times = started.value + (n_received + n_missing + np.arange(len(event))) / sfreq
                first = times[0] if first is None else first
                number = round((times[0] - first) * sfreq)
                delays += (arrived - times[(size - 1 - number) % size :: size]).tolist()
                n_received += len(event)
                if number + len(event) >= round(seconds * sfreq):
                    break
            elif (isinstance(event, End) and n_received) or arrived > deadline:
                break
    return n_received, np.array(delays)


@contextmanager
def child(target: Callable[..., None], *arguments: object) -> Iterator[None]:
    process = multiprocessing.get_context("spawn").Process(target=target, args=arguments, daemon=True)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


@contextmanager
def service(source: str, out: str, *flags: str) -> Iterator[subprocess.Popen]:
    """Run ``rtdssp run`` with its defaults, from the moment that it is ready."""
    command = [sys.executable, "-m", "rtdssp", "run", "--in", source, "--out", out, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        log = ""
        try:
            while "ready; waiting" not in (line := process.stderr.readline()):
                log += line
                if not line:
                    raise SystemExit(f"the service did not start:\n{log}")
            threading.Thread(target=process.stderr.read, daemon=True).start()
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            process.wait()

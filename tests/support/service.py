"""The service in a thread, and a small simulated recording to feed it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.model import build_model
from rtdssp.service.assembly import live_service
from rtdssp.service.settings.fields import RunSettings
from rtdssp.simulate.meg import meg_scene
from rtdssp.streams.model import Block, Channel, StreamInfo
from rtdssp.streams.sensors import with_sensors

#: A budget that no busy test machine exceeds, for tests that are not about the budget.
RELAXED = {"max-latency": "600s"}


@contextmanager
def running(source, *outputs, **settings):
    """Run the service as ``rtdssp run`` does, and raise whatever it raised."""
    values = {name.replace("_", "-"): value for name, value in settings.items()}
    parsed = RunSettings.parse({"in": source, "out": [str(out) for out in outputs], **RELAXED, **values})
    stop = threading.Event()
    with live_service(parsed) as service, ThreadPoolExecutor(1) as pool:
        result = pool.submit(service.run, stop)
        try:
            yield service
        finally:
            stop.set()
            result.result()


@dataclass(frozen=True)
class Sample:
    """151 CTF sensors in tesla, then a channel that counts the samples."""

    info: StreamInfo
    data: np.ndarray
    signal: np.ndarray
    interference: np.ndarray

    def block(self, start=0, stop=None, epoch=100.0):
        numbers = np.arange(self.data.shape[1])[start:stop]
        return Block(self.data[:, start:stop], epoch + numbers / self.info.sfreq)

    def blocks(self, size, start=0, stop=None):
        stop = stop or self.data.shape[1]
        return [self.block(first, min(first + size, stop)) for first in range(start, stop, size)]

    def assert_cleaned(self, cleaned, columns=slice(600, None), gain=0.8):
        """Less interference is left in those columns than there is signal, and the signal is still there."""
        signal = self.signal[:, columns]
        output = cleaned[: len(signal), columns]
        assert np.linalg.norm(output - signal) < 0.1 * np.linalg.norm(self.interference[:, columns])
        assert (output - signal).std(axis=1).mean() < signal.std()
        assert gain < np.vdot(output, signal) / np.vdot(signal, signal) < 1.2


@cache
def sample(sfreq=600.0, n_times=1200):
    rng = np.random.default_rng(0)
    sensors = load_sensors("ctf151")
    leadfield = build_model(sensors.names, sensors).leadfield
    signal = leadfield[:, rng.choice(leadfield.shape[1], 10)] @ rng.standard_normal((10, n_times))
    signal *= 100e-15 / signal.std()
    phases = np.arange(n_times) * np.array([[0.31], [0.53]])
    interference = 5e-12 * rng.standard_normal((len(signal), 2)) @ np.sin(phases)
    noise = 20e-15 * rng.standard_normal(signal.shape)
    data = np.vstack([signal + interference + noise, np.arange(n_times)]).astype(np.float32)
    channels = (*(Channel(name, unit="0") for name in sensors.names), Channel("count", "stim", "0"))
    info = with_sensors(StreamInfo("sample", sfreq, channels), range(len(signal)), sensors)
    return Sample(info, data, signal, interference)


@cache
def lifelike(n_times=1200):
    """As ``sample``, with a brain's ongoing activity for its ten sources. What is left is judged by that."""
    plain = sample(n_times=n_times)
    scene = meg_scene(None, load_sensors("ctf151"), seconds=n_times / 600)
    data, interference = plain.data.copy(), 10 * plain.interference
    data[:151] = scene.signal + scene.noise + interference
    return Sample(plain.info, data, scene.signal, interference)


def without_geometry(info):
    return replace(info, channels=tuple(Channel(c.name, c.type, c.unit) for c in info.channels))

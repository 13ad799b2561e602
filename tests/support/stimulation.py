"""A small spinal recording with known truth, and the file service run over it in memory."""

import threading
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.linalg import norm

from rtdssp.recordings.sinks import whole_file
from rtdssp.service.assembly import file_service
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.simulate.msg import artifact_average, msg_average
from rtdssp.streams.model import Block, Channel, Marker, Sink, StreamInfo
from rtdssp.streams.sensors import with_sensors

SFREQ = 10_000.0
PERIOD, BEFORE, LENGTH = 250, 50, 201  # samples; the epoch is the default one
TRIGGER = "STI 014"
ALONE = 2  # the code of artifact-only trials


def _thinned(epoch):
    return np.pad(epoch[:, ::4], ((0, 0), (0, 1)), "edge")


@dataclass(frozen=True)
class Stimulation:
    """120 sensors in tesla, each on an offset, and then the trigger."""

    info: StreamInfo
    data: np.ndarray
    codes: tuple
    response: np.ndarray
    artifact: np.ndarray

    @property
    def onsets(self):
        return BEFORE + PERIOD * np.arange(len(self.codes))

    @property
    def markers(self):
        return [Marker(100 + n / SFREQ, str(code)) for n, code in zip(self.onsets, self.codes, strict=True)]

    def blocks(self, size=1000):
        whole = Block(self.data, 100 + np.arange(self.data.shape[1]) / SFREQ)
        return whole.split(range(size, len(whole), size))

    def changed(self, where, values):
        data = self.data.copy()
        data[where] = values
        return replace(self, data=data)

    def mean_of(self, data, trials=slice(None)):
        """Average a continuous array as the service should."""
        epochs = np.array([data[:120, n - BEFORE : n - BEFORE + LENGTH] for n in self.onsets[trials]], float)
        return (epochs - epochs[..., :BEFORE].mean(axis=2, keepdims=True)).mean(axis=0)

    def assert_cleaned(self, average, rows=slice(None), error=0.1, kept=0.8):
        """At most ``error`` of the artifact's size is wrong, and the response is still there."""
        average, response = average[rows], self.response[rows]
        assert norm(average - response) < error * norm(self.artifact[rows])
        assert kept < np.vdot(average, response) / np.vdot(response, response) < 1.2

    def save(self, path, markers=()):
        with whole_file(path) as sink:
            sink.open(self.info)
            sink.write(replace(Block.join(self.blocks()), markers=tuple(markers)))
        return path


@cache
def stimulation(codes=(1,) * 12, seed=0):
    scene, rng = msg_average(), np.random.default_rng(seed)
    response, artifact = _thinned(scene.signal), _thinned(scene.interference)
    alone = _thinned(artifact_average().interference)
    data = np.zeros((121, PERIOD * len(codes)))
    data[:120] = response.std() * (
        rng.standard_normal((120, data.shape[1])) / 2 + rng.normal(0, 100, (120, 1))
    )
    for k, code in enumerate(codes):
        size = 1 + 0.1 * rng.standard_normal()
        data[:120, k * PERIOD :][:, :LENGTH] += size * alone if code == ALONE else size * artifact + response
        data[120, k * PERIOD + BEFORE :][:10] = code
    channels = (*(Channel(name, unit="0") for name in scene.sensors.names), Channel(TRIGGER, "stim", "0"))
    info = with_sensors(StreamInfo("spine", SFREQ, channels), range(120), scene.sensors)
    return Stimulation(info, data.astype(np.float32), codes, response, artifact)


class _Memory(Sink):
    """A recording of the given blocks, and a sink that keeps what it is given."""

    def __init__(self, info, blocks):
        blocks = list(blocks)
        self.info, self.blocks, self.written = info, lambda: iter(blocks), []
        self.n_times = sum(map(len, blocks))

    def open(self, info):
        pass

    def write(self, block):
        self.written.append(block)


def offline(info, blocks, noncausal=False, **settings):
    """Return the samples and the report that ``clean`` would give, with ``noncausal`` under --offline."""
    parsed = FilterSettings.parse({name.replace("_", "-"): value for name, value in settings.items()})
    memory = _Memory(info, blocks)
    with file_service(memory, memory, parsed, noncausal) as service:
        service.run(threading.Event())
    return Block.join(memory.written).data, service.status().filter

"""``rtdssp demo``: a simulated recording through real sockets and the real service."""

import tempfile
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rtdssp.cli.console import log, logging_to_stderr, on_signal, status_line
from rtdssp.cli.scenes import scene_recording, seconds_option
from rtdssp.service.settings import RunSettings
from rtdssp.simulate.scenes import SCENES, make_scene

if TYPE_CHECKING:
    from rtdssp.service.status import Status
    from rtdssp.simulate.scene import Scene
    from rtdssp.streams.model import Block, Recording

Received = list[tuple["Block", float]]  # each block, and when it reached the receiver


@click.command("demo")
@click.option(
    "--scene",
    "name",
    default=SCENES[0],
    show_default=True,
    type=click.Choice(SCENES),
    help="What to simulate.",
)
@seconds_option(15.0)
def command(name: str, seconds: float) -> None:
    """Clean a simulated recording live, and measure the result. Needs no file or network."""
    from rtdssp.streams.loopback import confine_lsl, free_port

    stop = threading.Event()
    with logging_to_stderr(), on_signal(stop.set), tempfile.TemporaryDirectory() as folder:
        confine_lsl(Path(folder))
        log.info(
            "simulating %g s of %s and preparing the filter (the first start compiles it)", seconds, name
        )
        from rtdssp.service.assembly import live_service, tune_interpreter

        scene = make_scene(name, seconds)
        recording = scene_recording(name, scene)
        addresses = {
            "in": f"lsl://rtdssp-demo-{uuid.uuid4().hex[:8]}",
            "out": f"tcp://127.0.0.1:{free_port()}",
        }
        settings = RunSettings.parse(addresses)
        closed = threading.Event()
        with ThreadPoolExecutor() as pool:
            try:
                with live_service(settings) as service, status_line(service.status):
                    tune_interpreter()
                    log.info("%(in)s -> rtdssp -> %(out)s", addresses)
                    receiving = pool.submit(_receive, addresses["out"], closed)
                    sending = pool.submit(_send, recording, settings.source.target, stop)
                    service.run(stop)
            finally:
                stop.set()
                closed.set()
        sending.result()
        log.info("done")
    click.echo(_summary(scene, receiving.result(), service.status()))


def _send(recording: "Recording", name: str, stop: threading.Event) -> None:
    from rtdssp.streams.lsl import LslSink
    from rtdssp.streams.playback import replay

    with closing(LslSink(name)) as sink:
        try:
            replay(recording, [sink], stop)
        finally:
            stop.set()


def _receive(endpoint: str, closed: threading.Event) -> Received:
    from rtdssp.streams.clock import now
    from rtdssp.streams.model import Block
    from rtdssp.streams.zeromq import ZmqSource

    received = []
    with closing(ZmqSource(endpoint).events()) as events:
        for event in events:
            if isinstance(event, Block) and len(event):
                received.append((event, now()))
            elif event is None and closed.is_set():
                break
    return received


def _summary(scene: "Scene", received: Received, status: "Status") -> str:
    import numpy as np

    if not received:
        return "Stopped before any sample was cleaned."
    times = np.concatenate([block.times for block, _ in received])
    # The last sample is never skipped, so it anchors the rest.
    counts = status.counts
    last = counts.samples_in + counts.samples_missing - 1
    columns = last + np.round((times - times[-1]) * scene.sfreq).astype(int)
    cleaned = np.hstack([block.data for block, _ in received])[: len(scene.signal)]
    half = len(times) // 2
    cleaned, columns = cleaned[:, half:], columns[half:]
    # MEG sensors have arbitrary offsets, so the filter leaves a constant on each channel.
    signal, interference, error = (
        part - part.mean(axis=1, keepdims=True)
        for part in (
            scene.signal[:, columns],
            scene.interference[:, columns],
            cleaned - scene.truth[:, columns],
        )
    )
    norm = np.linalg.norm
    delays = 1e3 * np.array([arrived - block.times[-1] for block, arrived in received])
    median, p99 = np.percentile(delays, (50, 99))
    kept = 1 + np.vdot(error, signal) / np.vdot(signal, signal)
    return (
        "\nMeasured at the receiver, against the simulation's truth (second half, offsets removed):\n"
        f"  interference  {norm(interference) / norm(signal):.0f} times the signal\n"
        f"  suppression   {20 * np.log10(norm(interference) / norm(error)):.1f} dB\n"
        f"  signal kept   {100 * kept:.1f} % of its amplitude\n"
        f"  latency       {median:.1f} ms from sender to receiver (99th percentile: {p99:.1f} ms)\n"
        f"  samples       {counts.samples_in} in, {len(times)} received, {counts.samples_skipped} skipped"
    )

"""What ``simulate`` and ``demo`` share: a scene as a recording."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rtdssp.simulate.scene import Scene
    from rtdssp.streams.model import Recording

TRIGGER = "STI 014"


def seconds_option(defaults: str) -> Callable[[Callable], Callable]:
    def check(ctx: click.Context, parameter: click.Parameter, seconds: float | None) -> float | None:
        if seconds is not None and not 1 <= seconds <= 600:
            raise click.BadParameter("it must be from 1 to 600, since a scene is held in memory.")
        return seconds

    return click.option(
        "--seconds",
        type=float,
        metavar="N",
        callback=check,
        help=f"Its length.  [default: {defaults}]",
    )


def scene_recording(name: str, scene: "Scene") -> "Recording":
    """Return the scene's sensors, in tesla, followed by its trigger channel if it has one."""
    import numpy as np

    from rtdssp.recordings.readers.memory import MemoryRecording
    from rtdssp.streams.measurement import from_channels, with_entries
    from rtdssp.streams.model import Channel, Marker, StreamInfo
    from rtdssp.streams.sensors import with_sensors

    channels, data = [Channel(sensor, unit="0") for sensor in scene.sensors.names], scene.data
    if scene.trigger is not None:
        channels, data = [*channels, Channel(TRIGGER, "stim", "0")], np.vstack([data, scene.trigger])
    info = StreamInfo(f"simulated {name}", scene.sfreq, tuple(channels))
    info = with_sensors(info, range(len(scene.sensors.names)), scene.sensors)
    if scene.head_origin is not None:
        from mne.transforms import Transform, translation

        dev_head_t = Transform("meg", "head", translation(*-scene.head_origin))
        info = replace(info, measurement=with_entries(from_channels(info), dev_head_t=dev_head_t))
    return MemoryRecording(info, data, [Marker(time, "spike") for time in scene.spikes])

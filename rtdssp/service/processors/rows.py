"""The channels of a stream that a filter sees. Every other channel passes through."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtdssp.errors import UserError
from rtdssp.geometry.model import ForwardModel
from rtdssp.geometry.names import match_names
from rtdssp.service.processors.filter import ChunkFilter
from rtdssp.streams.model import Block, Channel, StreamInfo
from rtdssp.streams.sensors import is_sensor
from rtdssp.streams.units import si_factor, to_si


class SensorRows:
    """The sensors of ``model``, then any other ``references``. ``info`` describes the output."""

    def __init__(
        self, info: StreamInfo, model: ForwardModel, references: Sequence[str] = (), bad: Sequence[str] = ()
    ) -> None:
        found = dict.fromkeys(find_channel(info, name, "reference") for name in references)
        picks = model.picks.tolist()
        rows = picks + [row for row in found if row not in picks]
        self.model, self.names = model, [info.names[row] for row in rows]
        self.references = tuple(rows.index(row) for row in found)
        self.to_si = _si_factors([info.channels[pick] for pick in picks])
        self.bad_at_start = [info.names[row] for row in rows if info.channels[row].bad]
        self.bad_at_start += map(self.named, bad)
        # Sensors are usually neighbours, and a slice is copied several times faster than a list of rows.
        self.index = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else np.array(rows)
        self._are_all = rows == list(range(len(info.channels)))
        # float32 holds 16-bit integers exactly, but a 32-bit trigger needs float64.
        dtype = np.result_type(info.dtype, np.float32).name
        channels = tuple(replace(c, bad=c.bad or c.name in self.bad_at_start) for c in info.channels)
        self.info = replace(info, channels=channels, dtype=dtype, waits=False)

    @property
    def leadfield(self) -> np.ndarray:
        """The sensors' lead field, in the stream's units."""
        return self.model.leadfield / self.to_si[:, None]

    def named(self, name: str) -> str:
        """Return the stream's spelling of a name."""
        try:
            return self.names[match_names(self.names, [name])[0][0]]
        except UserError:
            raise UserError(
                f'"{name}" is not one of the channels being cleaned, such as "{self.names[0]}".'
            ) from None

    def apply(self, clean: ChunkFilter, block: Block) -> Block:
        """Run ``clean`` on these rows, keeping samples contiguous as the sockets want them."""
        if self._are_all:
            data = clean(block.data.astype(self.info.dtype, copy=False))
        else:
            samples = np.array(block.data.T, self.info.dtype, order="C")
            samples[:, self.index] = clean(np.ascontiguousarray(samples[:, self.index]).T).T
            data = samples.T
        return Block(data, block.times, block.markers, block.gap)

    def unchanged(self, block: Block) -> Block:
        return replace(block, data=block.data.astype(self.info.dtype, copy=False))


def find_channel(info: StreamInfo, name: str, setting: str) -> int:
    """Return the position of the channel that a setting names."""
    try:
        return int(match_names(info.names, [name])[0][0])
    except UserError:
        others = [c for c in info.channels if not is_sensor(c)] or list(info.channels)
        likely = "stim" if setting == "events" else "ref_meg"
        others.sort(key=lambda channel: channel.type != likely)
        examples = ", ".join(f'"{channel.name}"' for channel in others[:10])
        raise UserError(
            f'--{setting} names "{name}", which is not one channel of "{info.name}". It has {examples}'
            f"{' and more' * (len(others) > 10)}."
        ) from None


def _si_factors(channels: list[Channel]) -> np.ndarray:
    """Only the ratios between channels matter, so one unit for all need not be understood."""
    units = [channel.unit for channel in channels]
    if len(set(units)) > 1 and (unknown := [unit for unit in units if si_factor(unit) is None]):
        raise UserError(
            f'the sensors have different units, and "{unknown[0]}" is not understood. '
            "Describe each as T, fT, T/m, fT/cm or a power of ten such as -15."
        )
    return to_si(units)

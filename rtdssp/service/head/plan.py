"""What the user has asked of movement compensation, and where a stream's positions are to come from."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.names import match_names
from rtdssp.movement.poses import read_destination, read_positions
from rtdssp.service.cautions import coil_frequencies
from rtdssp.service.head import HEAD_LIMIT
from rtdssp.service.head.hlc import HlcLocator
from rtdssp.service.head.locator import Locator
from rtdssp.service.head.path import PathLocator
from rtdssp.service.head.quick_tones import QuickToneLocator
from rtdssp.service.head.track import HeadTrack
from rtdssp.service.settings.fields import FilterSettings, RunSettings
from rtdssp.streams.head_coils import coil_rows
from rtdssp.streams.model import StreamInfo


@dataclass(frozen=True, eq=False)
class Plan:
    positions: FloatArray | None = None
    destination: FloatArray | None = None
    frequencies: Sequence[float] = ()
    stream: str = ""  # of positions, on LSL
    bad: Sequence[str] = ()
    limit: float = HEAD_LIMIT
    #: Seconds that the samples wait for work which is due. A file's wait for as long as it takes.
    patience: float | None = None
    #: Whether the coils' tones are kept from the filter, once the head has moved.
    notches: bool = False

    @classmethod
    def of(cls, settings: FilterSettings) -> Self:
        """Read the files that the settings name."""
        live = settings if isinstance(settings, RunSettings) else None
        return cls(
            read_positions(settings.head_pos) if settings.head_pos else None,
            read_destination(settings.destination) if settings.destination else None,
            settings.hpi_freqs or (),
            live.head_stream.target if live and live.head_stream else "",
            settings.bad,
            settings.head_limit,
            live.max_latency / 2 if live else None,
            settings.method in ("dssp", "tsss") and settings.rank != 0,
        )

    def tones(self, info: StreamInfo) -> Sequence[float]:
        return self.frequencies or coil_frequencies(info.measurement)

    def locator(self, info: StreamInfo, track: HeadTrack) -> Locator | None:
        """Return the first that the stream allows, of those that are quick enough to compensate by."""
        if self.positions is not None:
            return PathLocator(self.positions, info, track)
        if self.stream:
            from rtdssp.service.head.position_stream import StreamLocator

            return StreamLocator(self.stream, track)
        if rows := coil_rows(info.names):
            return HlcLocator(info, rows, track)
        if len(frequencies := self.tones(info)) >= 3:
            return QuickToneLocator(info, frequencies, bad_rows(info, self.bad), track)
        return None


def bad_rows(info: StreamInfo, names: Sequence[str]) -> set[int]:
    rows = {row for row, channel in enumerate(info.channels) if channel.bad}
    with suppress(UserError):  # the filter reports a name that is wrong
        rows.update(match_names(info.names, names)[0].tolist())
    return rows

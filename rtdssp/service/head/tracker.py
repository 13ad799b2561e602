"""Following the head through a stream's raw samples, and saving its track."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from rtdssp.errors import UserError
from rtdssp.files.paths import check_writable, numbered, staged
from rtdssp.service.head import HEAD_LIMIT
from rtdssp.service.head.compensator import Compensator
from rtdssp.service.head.hlc import HlcLocator
from rtdssp.service.head.locator import Locator
from rtdssp.service.head.plan import bad_rows
from rtdssp.service.head.quick_tones import QuickToneLocator
from rtdssp.service.head.tones import ToneLocator, has_tones
from rtdssp.service.head.track import HeadTrack
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.head_coils import coil_rows
from rtdssp.streams.model import Block, Recording, StreamInfo

log = logging.getLogger(__name__)

_NO_MEANS = "the data has neither HLC channels nor a record of HPI coils with their frequencies"


class HeadTracker:
    """For a file: the work is done in the caller's thread. ``track`` may be read from any.

    Without settings it follows nothing. Tones are slow to fit, so a file's are fitted only to be saved.
    """

    _is_live = False

    def __init__(self, settings: FilterSettings | None = None) -> None:
        self.limit = settings.head_limit if settings else HEAD_LIMIT
        self.track = self._track = HeadTrack()  # of the newest stream, and of the one being worked on
        self.n_times = 0
        #: How the last stream's head is followed; empty if it is not.
        self.means = ""
        self._settings = settings
        self._locator: Locator | None = None
        self._paths: Iterator[Path] | None = None
        if settings and settings.save_head_pos:
            check_writable(settings.save_head_pos, settings.overwrite)
            self._paths = numbered(settings.save_head_pos, settings.overwrite)

    def begin(self, info: StreamInfo, compensator: Compensator | None = None) -> None:
        """Start a new track, for a stream that does not continue the last. A compensator keeps its own."""
        self.track = compensator.track if compensator else HeadTrack()
        self._open(info, self.track, compensator.means if compensator else "")

    def take_in(self, block: Block) -> None:
        """See a raw block, whether or not it is cleaned."""
        self._locate(block, self.n_times)
        self.n_times += len(block)

    def finish(self) -> None:
        """Complete the track, once the last block has been seen."""
        if self._locator:
            self._attempt(self._locator.finish)

    def save(self) -> None:
        """Write the track, if that was asked for, or raise ``UserError``."""
        if self._settings is None or self._paths is None:
            return
        if not len(self._track):
            raise UserError(
                f"the head was never found, so {self._settings.save_head_pos} is not written. "
                "Check that the head coils were on, or drop --save-head-pos."
            )
        import mne

        path = next(self._paths)
        with staged(path, self._settings.overwrite) as place:
            mne.chpi.write_head_pos(place, self._track.positions())
        log.info("wrote %d head positions to %s", len(self._track), path)

    def close(self) -> None:
        if self._locator:
            self._locator.close()
            self._locator = None

    def _open(self, info: StreamInfo, track: HeadTrack, means: str) -> None:
        """With ``means``, someone else fills the track."""
        self._info, self._track, self.n_times = info, track, 0
        if self._settings is not None and not means:
            self._attempt(self._choose)
        self.means = self._locator.means if self._locator else means

    def _choose(self) -> None:
        """Set the locator that suits the stream, if there is one."""
        info, settings = self._info, self._settings
        bads = bad_rows(info, settings.bad if settings else ())
        if rows := coil_rows(info.names):
            self._locator = HlcLocator(info, rows, self._track)
        elif settings and settings.hpi_freqs:
            self._locator = QuickToneLocator(info, settings.hpi_freqs, bads, self._track)
        elif (self._is_live or self._paths) and has_tones(info.measurement):
            self._locator = ToneLocator(info, bads, self._track, self._is_live)
        elif self._paths:
            raise ValueError(_NO_MEANS)

    def _locate(self, block: Block, number: int) -> None:
        """Times count samples, as they do in a FIF file, where a gap closes up."""
        if self._locator and len(block):
            self._attempt(self._locator.take_in, block, (self._info.first_samp + number) / self._info.sfreq)

    def _attempt(self, action: Callable[..., None], *arguments: object) -> None:
        try:
            action(*arguments)
        except Exception as error:  # noqa: BLE001 (MNE raises every kind of error on a poor HPI record)
            HeadTracker.close(self)
            self._track.lose()
            self._give_up(next(iter(str(error).splitlines()), type(error).__name__)[:200].rstrip("."))

    def _give_up(self, cause: str) -> None:
        raise UserError(f"the head cannot be followed: {cause}. Drop --save-head-pos.")


def save_head_positions(recording: Recording, settings: FilterSettings) -> None:
    """Carry out ``--save-head-pos`` for a recording that does not go through the service's loop."""
    if settings.save_head_pos:
        with closing(HeadTracker(settings)) as head:
            head.begin(recording.info)
            for block in recording.blocks():
                head.take_in(block)
            head.finish()
            head.save()

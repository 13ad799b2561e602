"""Saving averages while the measurement goes on."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rtdssp.averaging.averager import AverageUpdate
from rtdssp.errors import UserError
from rtdssp.files.paths import unused

log = logging.getLogger(__name__)

Writer = Callable[[Path], None]


class Snapshots:
    """Writes beside ``path`` under new names, in a thread of its own, so that no disk holds up a trial."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._thread = ThreadPoolExecutor(1, "snapshots")
        self._unsaved: list[tuple[Path, Writer]] = []
        self._reserved: set[Path] = set()

    def reserve(self, label: str) -> Path:
        """Return ``LABEL-1-NAME``, or the next number that no file has or is about to have."""
        self._reserved.add(path := unused(self._path, label, self._reserved))
        return path

    def save(self, path: Path, update: AverageUpdate, write: Writer) -> None:
        """Have ``write`` make a file that was reserved, if the update has a trial."""
        if any(average.n_accepted for average in update.averages):
            self._thread.submit(self._attempt, path, write)
        else:
            self._reserved.discard(path)

    def close(self) -> None:
        """Wait for the files, and try once more for those that failed."""
        self._thread.shutdown()
        unsaved, self._unsaved = self._unsaved, []
        for path, write in unsaved:
            self._attempt(path, write)
        if unsaved := self._unsaved:
            self._unsaved = []
            raise UserError(
                f"{len(unsaved)} of the averages from before a reset or a save could not be written. "
                "`rtdssp clean` makes them again from the raw recording."
            )

    def _attempt(self, path: Path, write: Writer) -> None:
        try:
            write(path)
        except Exception as error:  # noqa: BLE001 (whatever a writer raises, the trials must be kept)
            log.error("%s is NOT WRITTEN, and its average is kept until the stream ends: %s", path, error)
            self._unsaved.append((path, write))

"""What a processor asks of a method."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from rtdssp.engine.findings import Findings
from rtdssp.engine.stretches import Stretches
from rtdssp.errors import UserError
from rtdssp.service.processor import Command, Reader, Report
from rtdssp.streams.model import Block

ChunkFilter = Callable[[np.ndarray], np.ndarray]
#: Describes a filter as it was when this function was made. Any thread may call it.
Description = Callable[[], Findings | None]

_SETTLING = 1.0  # seconds after the start or a reset, in which a filter knows too little to be judged
_NO_AVERAGE = "the service was started without --events."
_REFUSALS = {
    "reset-average": f"there is no average to reset: {_NO_AVERAGE}",
    "save-average": f"there is no average to save: {_NO_AVERAGE}",
    "save-filter": "there is no filter to save: --save-filter is for dssp and tsss, without --events.",
}


class Filter:
    """Cleans chunks whose rows are those of a ``SensorRows``."""

    #: A description takes long enough to be kept off the samples' path.
    is_slow_to_describe = False
    #: The seconds for which a doubtful stretch is only its learning, and nothing to warn of.
    learning_time = 0.0
    #: Names what ``save`` writes, for the error if it cannot.
    product = "the filter"

    def clean(self, chunk: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def state(self) -> Report:
        """Return what is known at once. The processor adds what ``describe`` finds."""
        raise NotImplementedError

    def describe(self) -> Description:
        raise NotImplementedError

    def as_it_stands(self) -> ChunkFilter:
        """Return the present filter, for another thread to apply to samples that a live service skips."""
        raise NotImplementedError

    def obey(self, command: Command) -> Path | None:
        """Carry out a command and return the file that it writes, or raise ``UserError``."""
        raise UserError(_REFUSALS.get(command.action, f'there is no command "{command.action}".'))

    def is_ready(self) -> bool:
        """Tell whether it has learned enough, since the start or a reset, to clean."""
        return True

    def is_settled(self, seconds: float) -> bool:
        """Tell whether it may be judged, after so many seconds of learning."""
        return self.is_ready() and seconds >= _SETTLING

    def doubts(self) -> Stretches:
        """Return the doubtful stretches, in seconds of the samples that it has cleaned."""
        return ()

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        """For ``--offline``: yield a recording's blocks, each once it can be cleaned."""
        return read()

    def moved(self, leadfield: np.ndarray) -> Callable[[], None]:
        """Prepare, in any thread, for a head that has moved. Return what then makes the change."""
        raise NotImplementedError

    def take_in(self, block: Block) -> None:
        """See a raw block, whether or not it is cleaned."""

    def prepare(self, after_gap: bool, hurry: bool, adapt: bool) -> None:
        """Get ready for the next chunk. In a hurry, put off what can wait."""

    def finish(self) -> None:
        """Complete the work, after the last sample."""

    def save(self) -> None:
        """Write what the settings ask for at the end, or raise ``UserError``."""

"""What the loop asks of whatever transforms the samples."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from rtdssp.arrays import FloatArray
from rtdssp.engine.stretches import Stretches
from rtdssp.geometry.model import ForwardModel
from rtdssp.streams.model import Block, StreamInfo

if TYPE_CHECKING:  # the monitor's process reads reports, and starts sooner without the filters
    from rtdssp.averaging.averager import Average
    from rtdssp.engine.streaming import StreamingDSSP

Transform = Callable[[Block], Block]
#: Each call reads a recording from its start.
Reader = Callable[[], Iterator[Block]]


@dataclass(frozen=True)
class Command:
    """An operator's action.

    A processor obeys ``bypass-on``, ``bypass-off``, ``freeze``, ``resume``, ``reset``, ``reset-average``,
    ``save-average``, ``save-filter`` and, with a channel, ``mark-bad`` and ``mark-good``. The loop itself
    obeys ``start-recording``, ``stop-recording`` and, with a text, ``note``.
    """

    action: str
    channel: str = ""
    text: str = ""

    def __str__(self) -> str:
        return f"{self.action} {self.channel or self.text}".rstrip()


@dataclass(frozen=True)
class Report:
    """A processor's state, safe to hand to another thread."""

    rank: int = 0
    suppression_db: float = 0.0
    bads: Mapping[str, str] = field(default_factory=dict)  # name to reason
    frozen: bool = False
    bypassed: bool = False
    n_postponed: int = 0
    #: Each condition, by name. None unless the service is stimulus-locked.
    averages: tuple["Average", ...] | None = None
    #: Seconds of data since the last event, once that is long enough to worry about; otherwise 0.
    silence: float = 0.0
    #: The share of the source space's field that passes the filter, as the median over source points.
    kept: float = 1.0
    #: The same for each of the model's source points, or None while nothing is removed.
    kept_by_point: FloatArray | None = field(default=None, compare=False)
    #: The field of each removed component, (n_channels, rank) in the stream's units, and why each goes.
    patterns: FloatArray | None = field(default=None, compare=False)
    reasons: tuple[str, ...] = ()
    #: What the operator must know about lost signal, as a sentence; empty if all is well.
    signal_warning: str = ""
    #: The cosines of the principal angles, where they decide what is removed, and the least that goes.
    cosines: FloatArray | None = field(default=None, compare=False)
    threshold: float | None = None
    #: True in the first moments after the start or a reset, when the numbers above say little.
    learning: bool = False
    #: Where signal may have gone with new interference, in seconds of the stream, and whether it may now.
    doubtful: Stretches = ()
    in_doubt: bool = False


class Processor(Protocol):
    """Block in, block out. It is made for one ``StreamInfo`` and is used from the loop's thread alone."""

    #: The description of the output.
    info: StreamInfo
    #: The channels that are cleaned, and their geometry.
    model: ForwardModel

    @property
    def filter(self) -> "StreamingDSSP | None":
        """The streaming filter, where the method has one."""

    def look_ahead(self, read: Reader) -> Iterator[Block]:
        """For ``--offline``: yield a recording's blocks, each once it can be processed."""

    def take_in(self, block: Block) -> None:
        """See a block before it is processed, or skipped."""

    def process(self, block: Block, hurry: bool) -> Block:
        """Return the same samples, transformed, in ``info.dtype``. In a hurry, put off what can wait."""

    def catch_up(self) -> None:
        """Do the work that the last block did not have to wait for."""

    def snapshot(self) -> Transform:
        """Return the present transform, for another thread to apply to blocks that are skipped."""

    def obey(self, command: Command) -> None:
        """Carry out a command, or raise ``UserError``."""

    def report(self) -> Report: ...

    def record(self) -> str:
        """Return ``info.history`` with what is known only now, such as the signal kept."""

    def finish(self) -> None:
        """Save whatever is to be kept. Called on the last processor, when the service stops."""

    def close(self) -> None:
        """Called on every processor, however its stream ends. Raises ``UserError`` if it fails to save."""

"""What the loop tells a processor, and what a processor tells of itself."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rtdssp.arrays import FloatArray
from rtdssp.streams.model import Block

if TYPE_CHECKING:  # the monitor's process reads reports, and starts sooner without the filters
    from rtdssp.averaging.averager import Average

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
    #: The share of the source space's field that the continuous output keeps, as the median over its points.
    kept: float = 1.0
    #: The same for each of the model's source points, or None while nothing is removed.
    kept_by_point: FloatArray | None = field(default=None, compare=False)
    #: The field of each removed component, (n_channels, rank) in the stream's units, and why each goes.
    patterns: FloatArray | None = field(default=None, compare=False)
    reasons: tuple[str, ...] = ()
    #: What the operator must know about lost signal, as a sentence; empty if all is well.
    signal_warning: str = ""
    #: The interference that remains, over the ongoing activity's amplitude, as ``Findings.left``; NaN where
    #: the method does not tell. And what the operator must know of that, as a sentence.
    left: float = field(default=math.nan, compare=False)
    left_warning: str = ""
    #: The cosines of the principal angles, where they decide what is removed, and the least that goes.
    cosines: FloatArray | None = field(default=None, compare=False)
    threshold: float | None = None
    #: True in the first moments after the start or a reset, when the numbers above say little.
    learning: bool = False
    #: Whether signal may be going with interference that is too new to be told from it.
    in_doubt: bool = False
    #: Whether head movement is compensated, and what the operator must know of that, as a sentence.
    compensated: bool = False
    head_warning: str = ""

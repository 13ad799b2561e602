"""Finding the places where a stream does not continue."""

from dataclasses import replace

import numpy as np

from rtdssp.streams.model import Block, Marker

GAP = "rtdssp/gap"
CLOCK_RESET = "rtdssp/clock-reset"


class GapFinder:
    """Cuts blocks at jumps in their timestamps, and labels the block after each jump.

    Many senders stamp a chunk when they push it, so steps of either sign within ``tolerance`` seconds
    are jitter.
    """

    def __init__(self, sfreq: float, tolerance: float) -> None:
        self._sfreq = sfreq
        self._tolerance = max(tolerance, 0.5 / sfreq)
        self._last: float | None = None
        self._interrupted = False

    def interrupt(self) -> None:
        """Note that the source went away: what follows is no continuation, whatever its timestamps."""
        self._interrupted = True

    def split(self, block: Block) -> list[Block]:
        times = block.times
        if not len(times):
            return [block]
        pieces = [block]
        if len(times) > 1:
            steps = np.abs(times[1:] - times[:-1] - 1 / self._sfreq)
            if steps.max() > self._tolerance:
                pieces = block.split((np.flatnonzero(steps > self._tolerance) + 1).tolist())
        return [self._label(piece) for piece in pieces]

    def _label(self, block: Block) -> Block:
        start, last, interrupted = float(block.times[0]), self._last, self._interrupted
        self._last, self._interrupted = float(block.times[-1]), False
        if last is None:
            return block
        step = start - last - 1 / self._sfreq
        if block.gap is None and abs(step) <= self._tolerance and not interrupted:
            return block
        if step < -self._tolerance:
            missing, text = block.gap or 0, f"{CLOCK_RESET} {step:.3f} s"
        else:
            missing = block.gap or max(0, round(min(step * self._sfreq, 2.0**48)))
            text = f"{GAP} {missing} samples"
        return replace(block, gap=missing, markers=(*block.markers, Marker(start, text)))

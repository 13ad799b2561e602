"""A causal band-pass that carries its state from chunk to chunk."""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.errors import UserError

_ORDER = 2  # at each edge. A steeper filter would ring for longer after the artifact.


class BandPass:
    """A Butterworth filter from ``low`` to ``high`` hertz. With ``low`` 0 it is a low-pass."""

    def __init__(self, low: float, high: float, sfreq: float) -> None:
        from scipy.signal import butter, sosfilt  # takes a second, which a run without a band is spared

        if high >= sfreq / 2:
            raise UserError(
                f"band ends at {high:g} Hz, but data sampled at {sfreq:g} Hz ends at {sfreq / 2:g} Hz. "
                "Give a lower upper edge."
            )
        edges, kind = ((low, high), "bandpass") if low else (high, "lowpass")
        self._sections, self._filter = butter(_ORDER, edges, kind, fs=sfreq, output="sos"), sosfilt
        self._state: FloatArray | None = None

    def interrupt(self) -> None:
        """Start afresh with the next chunk."""
        self._state = None

    def process(self, chunk: np.ndarray) -> FloatArray:
        """Return ``chunk`` filtered. A sample that is not finite comes out as NaN, and spoils no other."""
        if self._state is None:
            # Starting from the first sample keeps a channel's offset from ringing through the first trials.
            self._offset = np.nan_to_num(chunk[:, :1].astype(np.float64), posinf=0, neginf=0)
            self._state = np.zeros((len(self._sections), len(chunk), 2))
        centred = chunk - self._offset
        broken = ~np.isfinite(centred)
        centred[broken] = 0
        filtered, self._state = self._filter(self._sections, centred, zi=self._state)
        filtered[broken] = np.nan
        return filtered

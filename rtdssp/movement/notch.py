"""Taking the head coils' tones out of a stream, before the filter sees them.

The tones are some twenty times the brain's field, and their patterns change with every millimetre. So each
movement is new interference. The filter would spend dozens of components on it, at every frequency, and still
leave some.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import iirnotch, sosfilt, sosfilt_zi

from rtdssp.arrays import FloatArray
from rtdssp.movement.mover import is_measured

_WIDTH = 10.0  # hertz. A quick movement takes a tenth of a second, and spreads a tone that far.
_LEAST_QUALITY = 15.0  # so that the notch of a low tone leaves the rhythms below it alone


class Notch:
    """Causal, and begun at any sample without a step. How the samples are cut changes no bit."""

    def __init__(self, frequencies: Sequence[float], sfreq: float) -> None:
        qualities = np.maximum(np.divide(frequencies, _WIDTH), _LEAST_QUALITY)
        self._sections = np.array(
            [np.hstack(iirnotch(*each, sfreq)) for each in zip(frequencies, qualities, strict=True)]
        )
        self._at_rest = sosfilt_zi(self._sections)[:, None]
        self._state: FloatArray | None = None
        self._last = np.empty(0)

    def mark_gap(self) -> None:
        self._state = None

    def process(self, chunk: np.ndarray) -> np.ndarray:
        """Return ``chunk`` (n_channels, n_times) without the tones. What was not measured stays as it is."""
        measured, held = is_measured(chunk.T).T, chunk.astype(float)
        if self._state is None:
            self._last = np.where(measured[:, 0], held[:, 0], 0)
            self._state = self._at_rest * self._last[:, None]
        for k in np.flatnonzero(~measured.all(axis=0)):
            held[:, k] = np.where(measured[:, k], held[:, k], held[:, k - 1] if k else self._last)
        self._last = held[:, -1]
        notched, self._state = sosfilt(self._sections, held, zi=self._state)
        return np.where(measured, notched, chunk).astype(chunk.dtype)

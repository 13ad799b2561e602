"""Taking the head coils' tones out of a stream, before the filter sees them.

The tones are some twenty times the brain's field, and their patterns change with every millimetre. So each
movement is new interference. The filter would spend dozens of components on it, at every frequency, and still
leave some.
"""

from collections.abc import Sequence

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.jit import kernel

_WIDTH = 10.0  # hertz. A quick movement takes a tenth of a second, and spreads a tone that far.
_LEAST_QUALITY = 15.0  # so that the notch of a low tone leaves the rhythms below it alone


class Notch:
    """Causal, and begun at any sample without a step. How the samples are cut changes no bit."""

    def __init__(self, frequencies: Sequence[float], sfreq: float) -> None:
        from scipy.signal import iirnotch

        qualities = np.maximum(np.divide(frequencies, _WIDTH), _LEAST_QUALITY)
        self._sections = np.array(
            [np.hstack(iirnotch(*each, sfreq)) for each in zip(frequencies, qualities, strict=True)]
        )
        self._state: FloatArray | None = None

    def mark_gap(self) -> None:
        self._state = None

    def process(self, chunk: np.ndarray) -> np.ndarray:
        """Return ``chunk`` (n_channels, n_times) without the tones. NaN and a dropout's zeros stay."""
        samples = np.array(chunk.T, float, order="C")
        if self._state is None:
            self._state = np.zeros((2 + 2 * len(self._sections), len(chunk)))
        _filter(samples, self._sections, self._state)
        return samples.astype(chunk.dtype, copy=False).T


@kernel
def _filter(samples: FloatArray, sections: FloatArray, state: FloatArray) -> None:
    """Work in place. ``state`` has each channel's first and last measured value, and two rows a section."""
    offsets, last, values = state[0], state[1], np.empty(samples.shape[1])
    for sample in samples:
        if not sample.any():
            continue
        for c in range(len(sample)):
            last[c] = sample[c] if np.isfinite(sample[c]) else last[c]
            offsets[c] = offsets[c] or last[c]
            values[c] = last[c] - offsets[c]
        for k in range(len(sections)):
            b0, b1, b2, _, a1, a2 = sections[k]
            first, second = state[2 + 2 * k], state[3 + 2 * k]
            for c in range(len(sample)):
                out = b0 * values[c] + first[c]
                first[c] = b1 * values[c] - a1 * out + second[c]
                second[c], values[c] = b2 * values[c] - a2 * out, out
        for c in range(len(sample)):
            if np.isfinite(sample[c]):
                sample[c] = offsets[c] + values[c]

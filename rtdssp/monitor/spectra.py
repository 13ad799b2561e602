"""Amplitude spectra of the latest unbroken stretch, before and after cleaning."""

from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtdssp.arrays import FloatArray, IntArray

_SHORTEST, _LONGEST = 64, 8192  # samples in a segment
_N_SEGMENTS = 4
_MOST_CHANNELS = 32
_MOST_POINTS = 400


class Spectra:
    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._length = int(np.clip(round(sfreq), _SHORTEST, _LONGEST))
        self._blocks: deque[tuple[np.ndarray, np.ndarray]] = deque()
        self._n_times = 0

    def add(self, raw: np.ndarray, cleaned: np.ndarray) -> None:
        self._blocks.append((raw, cleaned))
        self._n_times += raw.shape[1]
        while self._n_times - self._blocks[0][0].shape[1] >= _N_SEGMENTS * self._length:
            self._n_times -= self._blocks.popleft()[0].shape[1]

    def clear(self) -> None:
        self._blocks.clear()
        self._n_times = 0

    def view(self, rows: IntArray, factors: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        """Return frequencies, and the median density of ``rows`` times ``factors``, raw and cleaned."""
        if self._n_times < self._length or not len(rows):
            return None
        step = -(-len(rows) // _MOST_CHANNELS)
        rows, factors = rows[::step], factors[::step]
        data = np.concatenate([(raw[rows], cleaned[rows]) for raw, cleaned in self._blocks], axis=2)
        data = data[:, :, -_N_SEGMENTS * self._length :] * factors[:, None]
        data = data[:, np.isfinite(data).all(axis=(0, 2))]
        if not data.size:
            return None
        segments = sliding_window_view(data, self._length, axis=2)[:, :, :: -(self._length // 2)]
        window = np.hanning(self._length)
        spectrum = np.fft.rfft((segments - segments.mean(axis=3, keepdims=True)) * window)
        power = 2 * (np.abs(spectrum) ** 2).mean(axis=2) / (self._sfreq * window @ window)
        density = np.sqrt(np.median(power, axis=1))[:, :-1]
        # The greatest of each group, so that a line survives the logarithmic axis.
        starts = np.unique(np.geomspace(1, density.shape[1] - 1, _MOST_POINTS).astype(int))
        return starts * self._sfreq / self._length, np.maximum.reduceat(density, starts, axis=1)

"""The last seconds of every sensor, as each short bin's least and greatest value."""

import math

import numpy as np

SECONDS = 20.0
_MOST_BINS = 500  # a second


class Traces:
    """Keeps raw, cleaned and removed. Missing samples are NaN, and so show as a break."""

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self._width = math.ceil(sfreq / _MOST_BINS)
        self._rate = sfreq / self._width
        self._bins = np.full((math.ceil(SECONDS * self._rate), 3, 2, n_channels), np.nan, np.float32)
        self._count = 0
        self._pending = np.empty((2, 0, n_channels), np.float32)

    def add(self, raw: np.ndarray, cleaned: np.ndarray) -> None:
        both = np.concatenate([self._pending, np.stack([raw.T, cleaned.T])], axis=1)
        n_whole = both.shape[1] - both.shape[1] % self._width
        self._pending = both[:, n_whole:]
        self._store(both[:, :n_whole].reshape(2, -1, self._width, both.shape[2]))

    def skip(self, n_times: int) -> None:
        """Leave a break as long as this many samples, and never an invisible one."""
        if self._pending.shape[1]:
            self._store(self._pending[:, None])
            self._pending = self._pending[:, :0]
        n_bins = min(max(round(n_times / self._width), 1), len(self._bins))
        self._bins[self._advance(n_bins)] = np.nan

    def view(self, rows: list[int], seconds: float, most_columns: int) -> tuple[np.ndarray, float]:
        """Return (raw cleaned removed, rows, low high, columns) without offsets, and a column's seconds."""
        n_bins = min(math.ceil(seconds * self._rate), len(self._bins))
        group = math.ceil(n_bins / most_columns)
        # Columns keep their bins from one view to the next, or else the traces would shimmer.
        stop = self._count - self._count % group
        numbers = np.arange(stop - n_bins // group * group, stop)
        bins = self._bins[np.ix_(numbers % len(self._bins), np.arange(3), np.arange(2), np.array(rows))]
        bins[numbers < max(self._count - len(self._bins), 0)] = np.nan
        bins[np.isinf(bins)] = np.nan
        bins = bins.reshape(-1, group, 3, 2, len(rows))
        low, high = np.fmin.reduce(bins[:, :, :, 0], axis=1), np.fmax.reduce(bins[:, :, :, 1], axis=1)
        middle = (low.astype(float) + high) / 2
        offsets = np.nansum(middle, axis=0) / np.maximum(np.isfinite(middle).sum(axis=0), 1)
        return (np.stack([low, high]) - offsets).transpose(2, 3, 0, 1), group / self._rate

    def _store(self, binned: np.ndarray) -> None:
        raw, cleaned = binned[:, -len(self._bins) :]
        places = self._advance(len(raw))
        with np.errstate(invalid="ignore", over="ignore"):
            for kind, samples in enumerate((raw, cleaned, raw - cleaned)):
                self._bins[places, kind, 0] = np.fmin.reduce(samples, axis=1)
                self._bins[places, kind, 1] = np.fmax.reduce(samples, axis=1)

    def _advance(self, n_bins: int) -> np.ndarray:
        self._count += n_bins
        return np.arange(self._count - n_bins, self._count) % len(self._bins)

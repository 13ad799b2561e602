"""Samples that are in memory already, such as a simulated scene."""

from collections.abc import Iterator

import numpy as np

from rtdssp.streams.model import Block, StreamInfo

_VALUES_PER_BLOCK = 2**18


class MemoryRecording:
    """``data`` is ``(n_channels, n_times)``, and is converted to ``info.dtype`` a block at a time."""

    def __init__(self, info: StreamInfo, data: np.ndarray) -> None:
        self.info = info
        self.n_times = data.shape[1]
        self._data = data

    def blocks(self) -> Iterator[Block]:
        size = max(1, _VALUES_PER_BLOCK // len(self._data))
        for start in range(0, self.n_times, size):
            samples = np.ascontiguousarray(self._data[:, start : start + size].T, self.info.dtype)
            yield Block(samples.T, (start + np.arange(len(samples))) / self.info.sfreq)

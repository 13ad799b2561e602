"""The covariance of a sliding window."""

from collections import deque

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.covariance import add_outer_products, mirror, sum_triangles
from rtdssp.kernels.subspace import product
from rtdssp.methods.components import Components

N_BLOCKS = 10


class SlidingCovariance:
    """Sums of products over the last ``N_BLOCKS`` closed blocks and the open one.

    The total is summed afresh from the blocks and never by subtraction, so a burst leaves no rounding
    error behind once it has left the window.
    """

    def __init__(self, n_channels: int, n_samples: int) -> None:
        self.block_length = max(n_samples // N_BLOCKS, 1)
        self._blocks = np.zeros((N_BLOCKS, n_channels, n_channels))  # lower triangles, as all that follow
        self._closed_and_open = np.zeros((2, n_channels, n_channels))
        self._total = np.zeros((n_channels, n_channels))
        self._shape = np.zeros(2, dtype=np.int32)
        self._counts = deque([0] * N_BLOCKS, maxlen=N_BLOCKS)
        self._oldest = self._n_open = 0

    @property
    def n_samples(self) -> int:
        return sum(self._counts) + self._n_open

    @property
    def block_is_full(self) -> bool:
        return self._n_open >= self.block_length

    def add(self, samples: FloatArray) -> None:
        add_outer_products(self._closed_and_open[1], samples, self._shape)
        self._n_open += len(samples)

    def total(self) -> FloatArray:
        """Return the window's sum of products, in a buffer that the next call reuses."""
        sum_triangles(self._closed_and_open, self._total)
        mirror(self._total)
        return self._total

    def oldest(self) -> tuple[FloatArray, int]:
        """Return the block that ``close_block`` will drop, and its number of samples."""
        mirror(self._blocks[self._oldest])
        return self._blocks[self._oldest], self._counts[0]

    def close_block(self) -> None:
        self._blocks[self._oldest] = self._closed_and_open[1]
        self._closed_and_open[1] = 0
        sum_triangles(self._blocks, self._closed_and_open[0])
        self._counts.append(self._n_open)
        self._oldest, self._n_open = (self._oldest + 1) % N_BLOCKS, 0

    def regress(self, channel: int, known: Components, noise: FloatArray) -> FloatArray:
        """Return a channel's share of each component by the window alone."""
        responses = product(known.filters, self.total()) / self.n_samples
        return known.refit(channel, responses @ known.filters.T, responses[:, channel], noise)

    def rewrite(self, channel: int, weights: FloatArray) -> None:
        """Replace a channel's past by ``weights`` times the other channels' past."""
        for matrix in (*self._blocks, *self._closed_and_open):
            mirror(matrix)
            row = np.einsum("ij,j->i", matrix, weights)
            matrix[channel] = matrix[:, channel] = row
            matrix[channel, channel] = row @ weights

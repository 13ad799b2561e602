"""The live filter's past: the covariance of a sliding window, and the interference that has left it."""

from collections import deque

import numpy as np
from scipy.linalg.blas import dsymm

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.engine.tuning import MAX_RANK, WINDOW_BLOCKS
from rtdssp.kernels.covariance import add_outer_products, close_block, mirror
from rtdssp.kernels.subspace import jacobi_svd

_MEMORY = 33.0  # windows: interference is kept for one to two such spans, longer than a stimulator rests
_MOST_REMEMBERED = MAX_RANK // 2  # components, so that the past leaves room for the present


class SlidingCovariance:
    """The sum of products over ``WINDOW_BLOCKS`` blocks and the open one.

    Nothing is ever subtracted from it: it is summed afresh from the blocks, so a burst leaves no rounding
    error behind once it has left the window.
    """

    def __init__(self, n_channels: int, n_samples: int) -> None:
        self.block_length = max(n_samples // WINDOW_BLOCKS, 1)
        self._total = np.zeros((n_channels, n_channels))
        self._closed = np.zeros_like(self._total)
        self._blocks = np.zeros((WINDOW_BLOCKS, n_channels, n_channels))
        self._shape = np.zeros(2, dtype=np.int32)
        self._counts = deque([0] * WINDOW_BLOCKS, maxlen=WINDOW_BLOCKS)
        self._oldest = self._n_open = 0

    @property
    def n_samples(self) -> int:
        return sum(self._counts) + self._n_open

    @property
    def room(self) -> int:
        """The number of samples that the open block still takes."""
        return self.block_length - self._n_open

    def add(self, samples: FloatArray) -> None:
        add_outer_products(self._total, samples, self._shape)
        self._n_open += len(samples)

    def total(self) -> FloatArray:
        """Return the sum itself, whose upper triangle is right until the next ``add``."""
        mirror(self._total)
        return self._total

    def times_oldest(self, rows: FloatArray) -> tuple[FloatArray, int]:
        """Return ``rows`` times the block that ``close_block`` will drop, and its number of samples."""
        if not (self._counts[0] and len(rows)):
            return np.zeros(rows.shape), self._counts[0]
        return dsymm(1.0, self._blocks[self._oldest].T, rows.T).T, self._counts[0]

    def close_block(self) -> None:
        close_block(self._total, self._closed, self._blocks, self._oldest)
        self._counts.append(self._n_open)
        self._oldest, self._n_open = (self._oldest + 1) % WINDOW_BLOCKS, 0


class Memory:
    """A few rows ``factor`` such that ``factor.T @ factor`` is the remembered sum of products.

    Only interference is kept, and only from blocks in which it was active. A source that is off is thus
    not diluted by noise, and the signal and the noise floor remain those of the window. It is kept in
    two generations: if it faded instead, a large burst would be remembered for hours.
    """

    def __init__(self, n_channels: int) -> None:
        self._young = self._old = np.zeros((0, n_channels))
        self._age = 0.0

    @property
    def factor(self) -> FloatArray:
        return np.vstack([self._young, self._old])

    def start_from(self, factor: FloatArray) -> None:
        self._young = factor

    def absorb(
        self, filters: FloatArray, responses: FloatArray, noise: FloatArray, n_samples: int, share: float
    ) -> None:
        """Take in a block that is ``share`` of a window long.

        ``responses`` is ``filters`` times its sum of products, and ``noise`` each filter's noise variance.
        """
        filters, responses = (rows / np.sqrt(noise)[:, None] for rows in (filters, responses))

        def condensed(rows: FloatArray) -> FloatArray:
            _, sizes, mixture = jacobi_svd(filters @ rows.T)
            return mixture[sizes**2 > n_samples] @ rows

        turns, powers, _ = jacobi_svd(responses @ filters.T)
        active = powers > 3 * n_samples  # times a filter's own noise
        new = turns[active] @ responses / np.sqrt(powers[active, None])
        self._young = condensed(np.vstack([self._young, new]))[:_MOST_REMEMBERED]
        self._old = condensed(self._old)[: _MOST_REMEMBERED - len(self._young)]
        self._age += share
        if self._age >= _MEMORY:
            self._young, self._old, self._age = self._young[:0], self._young, 0.0

    def rewrite(self, channels: BoolArray, weights: FloatArray) -> None:
        for rows in (self._young, self._old):
            rows[:, channels] = rows @ weights

"""What the filter remembers of interference that has left the window."""

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.kernels.covariance import symmetric_product
from rtdssp.kernels.subspace import jacobi_svd
from rtdssp.methods.components import Components

# In windows. At the default 10 s, a stimulator that rests for 5 min keeps a third of its evidence.
_LIFETIME = 30.0
_ACTIVE = 3.0  # times a filter's own noise


class Memory:
    """A few rows ``factor`` such that ``factor.T @ factor`` is the remembered sum of products.

    Only interference is kept, and only from blocks in which it was active. A source that is off is thus
    not diluted by noise, and the signal and the noise floor remain those of the window.
    """

    def __init__(self, n_channels: int) -> None:
        self.factor = np.zeros((0, n_channels))

    def absorb(
        self, block: FloatArray, n_samples: int, share: float, known: Components, noise: FloatArray
    ) -> None:
        """Take in a block that is ``share`` of a window long. ``noise`` is each filter's noise variance."""
        filters = known.filters / np.sqrt(noise)[:, None]
        responses = symmetric_product(filters, block)
        turns, powers, _ = jacobi_svd(responses @ filters.T)
        active = powers > _ACTIVE * n_samples
        new = turns[active] @ responses / np.sqrt(powers[active, None])
        rows = np.vstack([self.factor * np.exp(-0.5 * share / _LIFETIME), new])
        _, sizes, mixture = jacobi_svd(filters @ rows.T)
        self.factor = mixture[sizes**2 > n_samples] @ rows

    def rewrite(self, channel: int, weights: FloatArray) -> None:
        self.factor[:, channel] = self.factor @ weights

"""Applying a spatial filter that was learned elsewhere, and changing it without a step."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.engine.components import Components

_N_LEVELS = 256
_LEVEL_SPACING = 0.0037  # seconds; no harmonic of the mains or of a stimulator falls on it


def removed_by(matrix: FloatArray) -> Components:
    """Return a spatial filter as the few components that it takes away, which are far cheaper to apply."""
    removed = np.eye(len(matrix)) - matrix
    sizes = np.linalg.norm(removed, axis=0)  # reference channels come in any unit
    sizes[sizes == 0] = 1
    _, values, directions = np.linalg.svd(removed / sizes)
    directions = directions[values > 1e-9 * values[0]]
    return Components(directions @ (removed / sizes).T, directions * sizes)


class Subtractor:
    """Chunk in, chunk out. The output is bit for bit the same however the input is cut."""

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self._stride = max(round(_LEVEL_SPACING * sfreq), 1)
        self._levels = np.zeros((_N_LEVELS, n_channels))
        self._n_levels = self._n_samples = 0
        self._waiting: deque[tuple[int, Components]] = deque()
        self.removal = Components.none(n_channels)
        self._level, self._constant = np.zeros(n_channels), np.zeros(n_channels)
        #: A filter has been installed, and has met its first sample. It may remove nothing.
        self.has_filter = False

    def reset(self) -> None:
        """Remove nothing from now on. The channels keep the offsets that they have in the output."""
        self._switch(Components.none(len(self._level)))
        self._waiting.clear()
        self.has_filter = False

    def rewind(self) -> None:
        """Count from sample 0 again. The samples seen so far still tell where the offsets are."""
        self._n_samples = 0

    def install(self, removal: Components, at: int = 0) -> None:
        """Use ``removal`` from the sample numbered ``at``, or from the next if that has passed."""
        self._waiting.append((at, removal))

    def process(self, chunk: np.ndarray) -> np.ndarray:
        """Return ``chunk`` (n_channels, n_times) of floats, cleaned, in its own type."""
        samples, pieces = chunk.T, []
        while len(samples):
            while self._waiting and self._waiting[0][0] <= self._n_samples:
                self._switch(self._waiting.popleft()[1])
            count = self._waiting[0][0] - self._n_samples if self._waiting else len(samples)
            piece, samples = samples[:count], samples[count:]
            for sample in piece[-self._n_samples % self._stride :: self._stride]:
                self._levels[self._n_levels % _N_LEVELS] = sample
                self._n_levels += 1
            self._n_samples += len(piece)
            pieces.append(self.snapshot()(piece.T).T)
        return (pieces[0] if len(pieces) == 1 else np.concatenate([samples, *pieces])).T

    def snapshot(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the present filter, for use in any thread."""
        return partial(_subtract, self.removal, self._level, self._constant)

    def _switch(self, removal: Components) -> None:
        """Make the old and new filters agree at the channels' recent mean, where their offsets are."""
        finite = np.isfinite(self._levels[: self._n_levels])
        level = self._levels[: self._n_levels].sum(axis=0, where=finite) / np.maximum(finite.sum(axis=0), 1)
        old = self.removal
        self._constant = self._constant + (old.filters @ (level - self._level)) @ old.patterns
        self.removal, self._level, self.has_filter = removal, level, True


def _subtract(removal: Components, level: FloatArray, constant: FloatArray, chunk: np.ndarray) -> np.ndarray:
    if not len(removal) and not constant.any():
        return chunk
    # A product for each sample: one for the whole chunk would round differently with its length.
    centred = np.subtract(chunk.T, level, order="C")[:, None, :]
    if not np.isfinite(centred).all():
        centred[~np.isfinite(centred)] = 0
    removed = (centred @ removal.filters.T @ removal.patterns)[:, 0]
    removed += constant
    return np.subtract(chunk.T, removed, out=removed).astype(chunk.dtype, copy=False).T

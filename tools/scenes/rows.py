"""A row of the table, and how an output is scored against a known truth."""

from typing import NamedTuple

import numpy as np

from rtdssp.simulate.scene import Scene
from rtdssp.simulate.scores import best_linear, fluctuation

SETTLED = 5.0  # seconds at the start that do not count
#: An error under this share of the ongoing activity counts as this. Without interference, the best is 0.
NEGLIGIBLE = 0.05


class Row(NamedTuple):
    part: str
    kind: str
    scene: str
    entry: str
    ratio: float  # the error over that of the part's yardstick; NaN where only the signal is scored
    gain: float  # of the signal that matters: the epileptic activity, if there is any
    told: str = ""  # which warnings came: of the array's "margin", a "loss" of signal, or interference "left"
    error: float = np.nan  # over the ongoing activity, where that is known


class Scorer:
    """Errors are relative to the ongoing activity with its noise, so that a seizure cannot hide them."""

    def __init__(self, scene: Scene, event: np.ndarray | None = None) -> None:
        self._scene, self._truth = scene, scene.truth
        self._signal = fluctuation(scene.signal if event is None else event, scene, SETTLED)
        ongoing = self._truth if event is None else self._truth - event
        self._size = np.linalg.norm(fluctuation(ongoing, scene, SETTLED))
        self.best = self.error_and_gain(best_linear(scene))[0]

    def error_and_gain(self, cleaned: np.ndarray) -> tuple[float, float]:
        error, signal = fluctuation(cleaned - self._truth, self._scene, SETTLED), self._signal
        gain = 1 + np.vdot(error, signal) / np.vdot(signal, signal)
        return max(float(np.linalg.norm(error) / self._size), NEGLIGIBLE), float(gain)

    def ratio_and_gain(self, cleaned: np.ndarray) -> tuple[float, float]:
        error, gain = self.error_and_gain(cleaned)
        return error / self.best, gain

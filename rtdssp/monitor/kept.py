"""Where in the source space the filter costs signal."""

import numpy as np
from scipy.spatial import KDTree

from rtdssp.arrays import FloatArray
from rtdssp.monitor.layout import Layout, spacing_of
from rtdssp.service.processor import Report

_REGION = 0.02  # the share of the source points that makes a region: about a lobe's tip
_LARGEST_REGION = 64  # points
_OFF_CENTRE = 1 / 3  # of the way to the edge, from where a place is called left, or front


def knows_kept(report: Report) -> bool:
    """Tell whether ``report.kept`` was measured. Not every method can."""
    return report.kept_by_point is not None or report.kept < 1 or not report.rank


class SourceMap:
    """For a layout whose model has points."""

    def __init__(self, layout: Layout) -> None:
        assert layout.model.points is not None
        points = layout.model.points
        self._helmet = layout.is_helmet
        self._places = points @ layout.axes.T
        self._spacing = spacing_of(points)
        size = int(np.clip(_REGION * len(points), 1, _LARGEST_REGION))
        self._neighbours = KDTree(points).query(points, list(range(1, size + 1)))[1]
        sides = {"from above": (0, 1), "from the right": (1, 2)} if self._helmet else {"": (0, 1)}
        self._views = {name: (axes, *layout.source_cells(points, axes)) for name, axes in sides.items()}

    def view(self, kept: FloatArray) -> dict[str, object]:
        """Return the least that is kept on each line of sight, and the region that keeps least."""
        kept = np.where(np.isfinite(kept), kept, 1.0)  # a point that no sensor sees has nothing to lose
        regional = kept[self._neighbours].mean(axis=1)
        worst = int(regional.argmin())
        views = []
        for name, (axes, cells, places) in self._views.items():
            least = np.full(places.shape[1], np.inf)
            np.minimum.at(least, cells, kept)
            views.append({"name": name, "places": places, "kept": least, "worst": self._places[worst, axes]})
        region = {"name": self.name(worst), "kept": float(regional[worst])}
        return {"views": views, "spacing": self._spacing, "worst": region}

    def name(self, point: int) -> str:
        """Say where a point lies among the others, as in "lower left front"."""
        low, high = self._places.min(axis=0), self._places.max(axis=0)
        across, along, up = (2 * self._places[point] - low - high) / np.maximum(high - low, self._spacing)
        side = (across, "left", "right")
        if self._helmet:
            axes = [(up, "lower", "upper"), side, (along, "back", "front")]
        else:
            axes = [(along, "bottom", "top"), side]
        words = [more if at > 0 else less for at, less, more in axes if abs(at) > _OFF_CENTRE]
        if words in ([], ["lower"], ["upper"]):
            words.append("centre")
        return " ".join(words)

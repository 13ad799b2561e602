"""What lies around a source space: its rim, and the places that interference comes from.

The verdict needs their fields beside the lead field. So a lead field that we compute carries them along,
through whatever picks and scales its rows.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from rtdssp.arrays import FloatArray
from rtdssp.geometry import source_space as spaces
from rtdssp.geometry.head import head_to_device
from rtdssp.geometry.sensors import Sensors

_ENLARGED = 1.15  # the rim reaches this far, for heads that are larger than the source space or have moved
# Where else an unplaced head may sit, in metres to the right, front and top: leaning forward, and slumped
_OTHER_POSITIONS = np.array([(0, 0.025, -0.01), (0, -0.01, -0.02)])
_MOST_RIM = 500  # points
_N_FAR, _N_NEAR = 400, 100  # outer places: from the neck out to the room's walls, and under the skull's base
_FURTHEST = 3.0  # metres
_IN_ROOM = 25  # one ray in so many ends that far away, since most interference does
_FROM_BRAIN, _NEAR_DEPTH, _FROM_SENSORS = (
    0.015,
    0.025,
    0.04,
)  # metres that they keep clear, and the near layer
_BELOW, _BESIDE_HEAD = 0.04, 0.3  # metres from the brain's centre: down to the ears, and out to the dewar
_FROM_SPINE = 0.25  # metres from the middle of a flat array to a stimulated limb


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Fields as columns, on the lead field's rows."""

    rim: FloatArray  # of sources just beyond the source space
    outer: FloatArray  # three for each outer place
    origins: tuple[str, ...]  # each outer place in words, to follow "seems to come from"
    #: What an applied projector may have left of the sources, on the lead field's own scale.
    remnants: FloatArray

    def on_rows(self, rows: np.ndarray, factors: FloatArray) -> Self:
        rim, outer, remnants = (x[rows] * factors[:, None] for x in (self.rim, self.outer, self.remnants))
        return replace(self, rim=rim, outer=outer, remnants=remnants)


class LeadField(np.ndarray):
    """An array that remembers the lead field it was made from, and that one's surroundings."""

    made_from: tuple[FloatArray, Surroundings] | None = None

    def __array_finalize__(self, parent: Any) -> None:
        self.made_from = getattr(parent, "made_from", None)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        if array.ndim == self.ndim == 2 and array.shape[1] == self.shape[1]:
            return super().__array_wrap__(array, context, return_scalar)
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        return _carrying, (self.view(np.ndarray), self.made_from)


def _carrying(values: FloatArray, made_from: tuple[FloatArray, Surroundings] | None) -> FloatArray:
    leadfield = values.view(LeadField)
    leadfield.made_from = made_from
    return leadfield


def with_surroundings(leadfield: FloatArray, surroundings: Surroundings) -> FloatArray:
    return _carrying(leadfield, (_fingerprints(leadfield), surroundings))


def surroundings_of(leadfield: Any) -> Surroundings | None:
    """Return the surroundings on these rows, or None unless each is a multiple of one that we computed."""
    if not isinstance(leadfield, LeadField) or leadfield.made_from is None:
        return None
    (known, surroundings), own = leadfield.made_from, _fingerprints(leadfield)
    squares = np.maximum((known**2).sum(axis=1), np.finfo(float).tiny)
    rows = ((own @ known.T) ** 2 / squares).argmax(axis=1)
    factors = (own * known[rows]).sum(axis=1) / squares[rows]
    misfits = np.linalg.norm(own - factors[:, None] * known[rows], axis=1)
    return (
        surroundings.on_rows(rows, factors) if (misfits <= 1e-4 * np.linalg.norm(own, axis=1)).all() else None
    )


def _fingerprints(leadfield: FloatArray) -> FloatArray:
    return np.asarray(leadfield) @ np.random.default_rng(0).standard_normal((leadfield.shape[1], 8))


def rim_spaces(sensors: Sensors, space: spaces.SourceSpace) -> list[spaces.SourceSpace]:
    """Return the places just beyond the source space at which there may yet be brain."""
    centre = space.points.mean(axis=0) if space.origin is None else space.origin
    points = centre + _ENLARGED * (space.points - centre)
    if space.origin is not None and spaces.is_worn(sensors):
        points = np.vstack([points, spaces.under_cap(sensors)])
    return [_beyond(sensors, space, replace(space, points=points)), *_other_positions(sensors, space)]


def _other_positions(sensors: Sensors, space: spaces.SourceSpace) -> list[spaces.SourceSpace]:
    """The conducting sphere moves with the head. That matters most at the frontal pole, beyond the helmet."""
    if space.is_placed or space.origin is None:
        return []
    shifts = _OTHER_POSITIONS @ _head_axes(sensors, None).T
    return [_beyond(sensors, space, spaces.SourceSpace(space.points + d, space.origin + d)) for d in shifts]


def _beyond(sensors: Sensors, space: spaces.SourceSpace, other: spaces.SourceSpace) -> spaces.SourceSpace:
    points = other.points
    points = points[spaces.could_be_brain(sensors, points) & (KDTree(space.points).query(points)[0] > 0.005)]
    return replace(other, points=points[:: max(-(-len(points) // _MOST_RIM), 1)])


def outer_places(
    sensors: Sensors, space: spaces.SourceSpace, info: Any
) -> tuple[FloatArray, tuple[str, ...]]:
    """Return places below a head and far from it, or else far from a spine, and each one's name."""
    rng, sphere = np.random.default_rng(0), spaces.fit_sphere(sensors)
    centre = sensors.positions.mean(axis=0) if space.origin is None else space.origin
    nearest = _FROM_SPINE if sphere is None else 0.75 * sphere[1]
    rays = rng.standard_normal((20 * _N_FAR, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    offsets = rays / rng.uniform(
        1 / _FURTHEST, 1 / nearest, (len(rays), 1)
    )  # most are near, where fields differ
    offsets[::_IN_ROOM] = _FURTHEST * rays[::_IN_ROOM]
    if sphere is not None:
        offsets = np.vstack([offsets, rng.uniform(-1.2, 1.2, offsets.shape) * sphere[1]])
    brain = np.vstack([each.points for each in (space, *_other_positions(sensors, space))])
    from_brain, from_sensors = (KDTree(x).query(centre + offsets)[0] for x in (brain, sensors.points))
    distances = np.linalg.norm(offsets, axis=1)
    if sphere is None:
        chosen = np.flatnonzero(np.minimum(from_brain, from_sensors) > _FROM_SPINE / 2)[:_N_FAR]
        origins = ("far away" if distance > 1 else "the trunk or a limb" for distance in distances[chosen])
        return centre + offsets[chosen], tuple(origins)

    in_head = offsets @ _head_axes(sensors, info)
    is_clear = (from_brain > _FROM_BRAIN) & (from_sensors > _FROM_SENSORS)
    is_ray = np.arange(len(offsets)) < len(rays)
    far = is_clear & is_ray & ((in_head[:, 2] < -_BELOW) | (distances > _BESIDE_HEAD))
    near = is_clear & ~is_ray & (in_head[:, 2] < -_BELOW / 2) & (from_brain < _FROM_BRAIN + _NEAR_DEPTH)
    chosen = np.r_[np.flatnonzero(far)[:_N_FAR], np.flatnonzero(near)[:_N_NEAR]]
    return centre + offsets[chosen], tuple(map(_in_words, in_head[chosen]))


def _head_axes(sensors: Sensors, info: Any) -> FloatArray:
    """Return the head's right, front and top as columns. Without its position, it sits straight."""
    if (to_device := head_to_device(info)) is not None:
        return to_device[:3, :3]
    up = spaces.helmet_axis(sensors)
    right = np.cross([0, 1, 0], up) if abs(up[1]) < 0.9 else np.array([1.0, 0, 0])
    right /= np.linalg.norm(right)
    return np.column_stack([right, np.cross(up, right), up])


def _in_words(offset: FloatArray) -> str:
    """Name a place by its offset from the brain's centre, in metres along the head's axes."""
    right, front, up = offset
    if np.linalg.norm(offset) > 2 * _BESIDE_HEAD or np.hypot(right, front) > _BESIDE_HEAD or up > 0:
        return "far away"
    side = "" if abs(right) < 0.015 else "right " if right > 0 else "left "
    if up < -0.22:
        return "the chest"
    if front > 0.02 and up > -0.16:
        return f"near the {side}jaw" if up < -0.07 else f"the {side}face"
    return f"the {side}neck" if up < -0.08 or not side else f"near the {side}ear"

"""Source spaces: the places where signal may arise. Everything elsewhere counts as interference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from rtdssp.arrays import BoolArray, FloatArray
from rtdssp.errors import UserError
from rtdssp.geometry.head import Skull, sphere_through, template_skull
from rtdssp.geometry.sensors import COIL_MASK, Sensors

_HEAD_RADII = (0.05, 0.16)  # spheres fitted to real helmets, from infant OPM caps to adult dewars
# A larger source space would be safer for the signal, but soon explains interference from the jaw too.
_BRAIN_RADIUS = 0.085  # the most that an adult's cortex lies from the centre of the helmet, at the sides
_LONGER = 1.1  # how much further its poles can lie
_BRAIN_FLOOR = 0.42  # how far it reaches below that centre, as a share of the latter; lower lies the jaw
_STEPS = 14  # of the grid, across a brain
_SILENT_CORE = 0.01  # a dipole at the centre of a sphere has no field
_MOST_PIERCED = 0.1  # of the sensors, by a skull whose position is believed
_GAPS = (0.021, 0.035)  # from cortex to sensor: on the scalp, and in a dewar
_COLD_COILS = range(3000, 7000)  # MNE's numbers for the SQUIDs of MEGIN, 4D, CTF and KIT,
_COLD_GAP = 0.028  # which no cortex comes nearer to, however small the helmet
_RIM_GAP = 0.022  # from the rim to a SQUID, and to the hull of a cap
_PLANE_DEPTH = 0.07  # Sekihara 2016: the spinal cord below the pick-up coils
_PLANE_SPACING = 0.005
_MAX_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class SourceSpace:
    """Points in the device's frame, inside a conducting sphere about ``origin`` or else in free space."""

    points: FloatArray
    origin: FloatArray | None = None
    description: str = ""  # what it is and why, to follow "The source space is"
    is_placed: bool = True  # if not, it is a guess at where a head sits in a helmet

    def described(self, description: str) -> "SourceSpace":
        return replace(self, description=description)


def fit_sphere(sensors: Sensors) -> tuple[FloatArray, float] | None:
    """Return the centre and radius of a helmet, or None for an array that does not wrap a head."""
    positions = sensors.positions
    centre, rank = sphere_through(positions)
    distances = np.linalg.norm(positions - centre, axis=1)
    radius = float(distances.mean())
    if rank < 4 or not _HEAD_RADII[0] < radius < _HEAD_RADII[1] or distances.std() > 0.2 * radius:
        return None
    return centre, radius


def fit_plane(sensors: Sensors) -> tuple[FloatArray, FloatArray]:
    """Return a flat array's two axes as rows, the longer first, and its normal away from the body."""
    axes = np.linalg.svd(sensors.positions - sensors.positions.mean(axis=0))[2]
    # Coil normals point away from the body; a vector sensor's tangential axes drop out of this sum.
    return axes[:2], axes[2] * (1 if (sensors.orientations @ axes[2]).sum() >= 0 else -1)


def fitted(sensors: Sensors, info: Any = None) -> SourceSpace:
    """Return the brain where an ``mne.Info`` places it, or else all of a helmet, or else a plane below."""
    if fit_sphere(sensors) is None:
        return _plane_below(sensors).described(f"a plane {100 * _PLANE_DEPTH:.0f} cm below the sensors")
    skull = template_skull(info)
    if skull and is_in_helmet(sensors, skull):
        return brain(sensors, skull).described("a template brain at the recorded head position")
    why = "the recorded head position does not fit in it" if skull else "the data has no head position"
    return helmet(sensors).described(f"the whole helmet, because {why}")


def is_in_helmet(sensors: Sensors, skull: Skull) -> bool:
    """Tell whether a head position is possible. Failed fits and files made by hand give others."""
    sphere = fit_sphere(sensors)
    if sphere is None or skull.contains(sensors.positions).mean() > _MOST_PIERCED:
        return False
    return bool(np.linalg.norm(skull.centre - sphere[0]) < sphere[1] / 2)


def brain(sensors: Sensors, skull: Skull) -> SourceSpace:
    """Return the volume of a skull, less what is nearer to a sensor than a brain can be."""
    low, high = skull.vertices.min(axis=0), skull.vertices.max(axis=0)
    points = grid(np.column_stack([low, high]).ravel().tolist(), np.mean(high - low) / _STEPS)
    return _clear_of_sensors(sensors, points[skull.contains(points)], skull.centre)


def carried(sensors: Sensors, space: SourceSpace, move: FloatArray) -> SourceSpace:
    """Return a brain's points, in their order, after a 4 by 4 ``move``. Those too near a sensor draw back."""
    assert space.origin is not None
    points, origin = (each @ move[:3, :3].T + move[:3, 3] for each in (space.points, space.origin))
    tree, gap = KDTree(sensors.points), _gap(sensors)
    if tree.query(origin)[0] <= gap:
        raise UserError("the head's position does not fit in the helmet")
    while (is_near := tree.query(points)[0] < gap).any():
        points[is_near] -= 0.05 * (points[is_near] - origin)
    return replace(space, points=points, origin=origin)


def helmet(sensors: Sensors) -> SourceSpace:
    """Return the part of the helmet that a brain can fill, wherever the head sits in it."""
    sphere = fit_sphere(sensors)
    if sphere is None:
        raise UserError("the sensors do not form a helmet. Use a box, a plane or a file of points instead.")
    centre, radius = sphere
    if is_worn(sensors):
        return _clear_of_sensors(sensors, under_cap(sensors), centre)
    gap = _gap(sensors)
    reach = _LONGER * min(_BRAIN_RADIUS, radius - gap)
    offsets = grid([-reach, reach] * 3, reach / (_STEPS // 2 + 1))
    up = helmet_axis(sensors)
    heights = offsets @ up
    keep = (np.linalg.norm(offsets, axis=1) <= reach) & (heights >= -_BRAIN_FLOOR * reach)
    # A head enters from below, so it is no wider below the rim than the helmet is above.
    raised = centre + offsets - np.minimum(heights, 0)[:, None] * up
    keep &= KDTree(sensors.points).query(raised)[0] >= gap
    return replace(_clear_of_sensors(sensors, centre + offsets[keep], centre), is_placed=False)


def helmet_axis(sensors: Sensors) -> FloatArray:
    """Return the way up. It is tilted back, as the face is open and a brain's floor is."""
    up = sensors.positions.mean(axis=0) - sphere_through(sensors.positions)[0]
    return np.asarray(up / np.linalg.norm(up))


def is_worn(sensors: Sensors) -> bool:
    """Tell whether a helmet's sensors lie on the scalp."""
    return _gap(sensors) < _COLD_GAP


def under_cap(sensors: Sensors) -> FloatArray:
    """Return the places inside a worn array, which has the head's own shape, down to the brain's floor."""
    centre, up = sphere_through(sensors.positions)[0], helmet_axis(sensors)
    radius = np.linalg.norm(sensors.positions - centre, axis=1).mean()
    reach = min(_BRAIN_RADIUS, radius - _GAPS[0])
    points = centre + grid([-1.2 * radius, 1.2 * radius] * 3, 2 * reach / _STEPS)
    # A cap that ends above the ears still has a whole head under it.
    faces = ConvexHull(np.vstack([sensors.positions, sensors.positions - radius * up])).equations
    is_inside = (points @ faces[:, :3].T + faces[:, 3]).max(axis=1) < -_RIM_GAP / 2
    is_inside &= ((points - centre) @ up > -_BRAIN_FLOOR * _LONGER * reach) & could_be_brain(sensors, points)
    return np.asarray(points[is_inside & (np.linalg.norm(points - centre, axis=1) > _SILENT_CORE)])


def could_be_brain(sensors: Sensors, points: FloatArray) -> BoolArray:
    return np.asarray(KDTree(sensors.points).query(points)[0] >= min(_gap(sensors), _RIM_GAP))


def _gap(sensors: Sensors) -> float:
    if (sphere := fit_sphere(sensors)) is None:
        return _GAPS[0]
    is_cold = sensors.coil_types[0] & COIL_MASK in _COLD_COILS
    return float(np.clip(sphere[1] - _BRAIN_RADIUS, _COLD_GAP if is_cold else _GAPS[0], _GAPS[1]))


def _clear_of_sensors(sensors: Sensors, points: FloatArray, centre: FloatArray) -> SourceSpace:
    keep = KDTree(sensors.points).query(points)[0] >= _gap(sensors)
    keep &= np.linalg.norm(points - centre, axis=1) > _SILENT_CORE
    return SourceSpace(points[keep], centre)


def box(sensors: Sensors, limits: Sequence[float]) -> SourceSpace:
    """Return a grid over x0, x1, y0, y1, z0, z1, where a pair of equal limits makes a plane."""
    extent = np.diff(np.reshape(limits, (3, 2))).ravel()
    if (extent < 0).any() or extent.max() > 2:
        raise UserError("a source space's limits must be in metres, each pair with its lower limit first.")
    spanned = extent[extent > 0]
    spacing = max(_PLANE_SPACING, float(np.prod(spanned) / 2000) ** (1 / max(len(spanned), 1)))
    return from_points(sensors, grid(limits, spacing))


def from_points(sensors: Sensors, points: FloatArray) -> SourceSpace:
    """Return ``points`` with the conductor model that suits the array."""
    if len(points) > _MAX_POINTS:
        points = points[:: -(-len(points) // _MAX_POINTS)]
    distance = KDTree(sensors.points).query(points)[0]
    if not 0.005 <= distance.min() <= 0.5:
        raise UserError(
            f"the source space comes within {distance.min():.3g} m of the sensors; it must stay between 5 mm "
            "and 0.5 m away. Give its coordinates in metres, in the same frame as the sensors."
        )
    sphere = fit_sphere(sensors)
    return SourceSpace(points, sphere[0] if sphere else None)


def _plane_below(sensors: Sensors) -> SourceSpace:
    centre = sensors.positions.mean(axis=0)
    axes, normal = fit_plane(sensors)
    inplane = (sensors.positions - centre) @ axes.T
    low, high = inplane.min(axis=0) - (0.01, 0.015), inplane.max(axis=0) + np.array([0.01, 0.015])
    spacing = max(_PLANE_SPACING, float(np.sqrt(np.prod(high - low) / 2000)))
    flat = grid([low[0], high[0], low[1], high[1], 0, 0], spacing)
    lowest = ((sensors.positions - centre) @ normal).min()
    return SourceSpace(centre + flat[:, :2] @ axes + (lowest - _PLANE_DEPTH) * normal)


def grid(limits: Sequence[float], spacing: float) -> FloatArray:
    """Return points about ``spacing`` apart over x0, x1, y0, y1, z0, z1, the limits included."""
    axes = [np.linspace(a, b, round((b - a) / spacing) + 1) for a, b in np.reshape(limits, (3, 2))]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)

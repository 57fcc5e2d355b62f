"""Rectangles along a box angle, and first estimates of the simple roofs that stand on one."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Floats2D, Mask
from dsmbuild.roof.shapes.blocks import BlockFace, BlockRoofBuilder, OrientedLine
from dsmbuild.roof.shapes.profile import fit_profile

#: The choices for the side of a rectangle that a shed rises from. Two are enough, because a
#: negative pitch makes a shed rise from the opposite side.
SHED_EAVES = ((0,), (1,))
#: The choices for the pair of opposite sides that a gable rises from.
GABLE_EAVES = ((0, 2), (1, 3))
#: A hip roof rises from all four sides.
HIP_EAVES = (0, 1, 2, 3)

#: A rectangle at the main box angle counts for this share of its area, so that it wins a near tie.
MAIN_ANGLE_AREA_SHARE = 0.87
#: A roof of several slopes is proposed only if they rise by this many metres per metre.
MIN_PROPOSED_PITCH = 0.1
#: A new block gets a wall only where a sample lies more than this many metres beyond its rectangle.
NEW_BLOCK_WALL_MARGIN = 0.3


class Rectangle(NamedTuple):
    """Four sides whose normals point inwards, each turned a right angle from the one before.

    The sides are numbered from 0 to 3, so side 0 is opposite side 2. Points (n, 2) may have their
    height as a third column.
    """

    lines: tuple[OrientedLine, ...]

    @classmethod
    def around(cls, xy: Floats, angle: float, margin: float = 0.0) -> Self:
        """Return the smallest rectangle at an angle that leaves a margin around points (n, 2)."""
        normals = box_normals(angle)
        offsets = _box_offsets(np.ascontiguousarray(xy), *normals[0])
        lines = [(east, north, offset - margin) for (east, north), offset in zip(normals, offsets)]
        return cls(tuple(lines))

    @classmethod
    def tightest(cls, xy: Floats, angles: Floats, margin: float = 0.0) -> Self:
        """Return the smallest rectangle at any of the box angles. The main one wins a near tie."""
        if len(angles) == 1:
            return cls.around(xy, angles.item(), margin)
        rectangles = [cls.around(xy, angle, margin) for angle in angles.tolist()]
        areas = [rectangle.area for rectangle in rectangles]
        areas[0] *= MAIN_ANGLE_AREA_SHARE
        return rectangles[areas.index(min(areas))]

    @property
    def widths(self) -> tuple[float, float]:
        """The distances from side 0 to side 2 and from side 1 to side 3, in metres."""
        offsets = [offset for _, _, offset in self.lines]
        return -offsets[0] - offsets[2], -offsets[1] - offsets[3]

    @property
    def area(self) -> float:
        """The area in m²."""
        return math.prod(self.widths)

    def select(self, sides: Iterable[int]) -> list[OrientedLine]:
        """Return the lines of the sides with these numbers."""
        return [self.lines[side] for side in sides]

    def contains(self, x: float, y: float) -> bool:
        """Return whether a point lies inside."""
        return all(east * x + north * y > offset for east, north, offset in self.lines)

    def depths(self, xy: Floats) -> Floats:
        """Return the distance of points (n, 2) from the nearest side, positive inside."""
        return least_distances(self.lines, xy)

    def needed_sides(self, xy: Floats, margin: float) -> list[OrientedLine]:
        """Return the sides that keep out the points (n, 2) more than a margin beyond any side."""
        is_needed = _find_needed_sides(np.array(self.lines), xy, margin).tolist()
        return [line for line, needed in zip(self.lines, is_needed) if needed]

    def walls(self, builder: BlockRoofBuilder, xy: Floats, margin: float) -> tuple[BlockFace, ...]:
        """Return a wall on each of the `needed_sides`."""
        return tuple([builder.wall(line) for line in self.needed_sides(xy, margin)])


def box_normals(angle: float) -> list[tuple[float, float]]:
    """Return the four unit vectors of a box angle, in anticlockwise order."""
    cos, sin = math.cos(angle), math.sin(angle)
    return [(cos, sin), (-sin, cos), (-cos, -sin), (sin, -cos)]


def fit_level_top(
    builder: BlockRoofBuilder, xyz: Floats, quantile: float = 0.5
) -> tuple[BlockFace, ...]:
    """Return the top of a flat block: one level slope at a quantile of the points (n, 3)."""
    z = np.sort(xyz[:, 2])
    rank = quantile * (len(z) - 1)
    lower, upper = z.item(math.floor(rank)), z.item(math.ceil(rank))
    return (builder.level(lower + rank % 1 * (upper - lower)),)


def fit_pitched_top(
    builder: BlockRoofBuilder, eaves: list[OrientedLine], xyz: Floats
) -> tuple[BlockFace, ...]:
    """Return the top of a pitched block: a slope from each eave, fitted to points (n, 3).

    The slopes share one eave height and one pitch. The result is empty if there are several eaves
    and the points hardly rise from them.
    """
    height, pitch = fit_profile(least_distances(eaves, xyz), xyz[:, 2])
    if len(eaves) > 1 and pitch < MIN_PROPOSED_PITCH:
        return ()
    return builder.slopes(eaves, height, pitch)


def least_distances(lines: Sequence[OrientedLine], points: Floats) -> Floats:
    """Return the least signed distance of each point (n, 2 or 3) from some lines.

    It is positive along the normals, and infinite if there are no lines.
    """
    return _least_distances(np.array(lines, float).reshape(-1, 3), points)


@kernel
def _least_distances(lines: Floats2D, points: Floats2D) -> Floats:
    """Do the work of `least_distances`, for a table of lines (l, 3)."""
    distances = np.empty(len(points))
    for i in range(len(points)):
        least = math.inf
        for line in range(len(lines)):
            along_normal = lines[line, 0] * points[i, 0] + lines[line, 1] * points[i, 1]
            least = min(least, along_normal - lines[line, 2])
        distances[i] = least
    return distances


@kernel
def _box_offsets(points: Floats2D, cos: float, sin: float) -> tuple[float, float, float, float]:
    """Return the least position of some points (n, 2 or 3) along each normal of a box angle."""
    left = bottom = math.inf
    right = top = -math.inf
    for i in range(len(points)):
        u = cos * points[i, 0] + sin * points[i, 1]
        v = cos * points[i, 1] - sin * points[i, 0]
        left, right = min(left, u), max(right, u)
        bottom, top = min(bottom, v), max(top, v)
    return left, bottom, -right, -top


@kernel
def _find_needed_sides(lines: Floats2D, xy: Floats2D, margin: float) -> Mask:
    """Return which of a rectangle's `lines` (4, 3) it takes to keep out some points (n, 2)."""
    is_needed = np.zeros(4, np.bool_)
    # The corner with a side's number lies between that side and the next.
    is_beyond_corner = np.zeros(4, np.bool_)
    is_beyond = np.zeros(4, np.bool_)
    for i in range(len(xy)):
        for side in range(4):
            depth = lines[side, 0] * xy[i, 0] + lines[side, 1] * xy[i, 1] - lines[side, 2]
            is_beyond[side] = depth < -margin
        for side in range(4):
            if is_beyond[side] and is_beyond[(side + 1) % 4]:
                is_beyond_corner[side] = True
            elif is_beyond[side] and not is_beyond[side - 1]:
                is_needed[side] = True

    # A point beyond one side needs that wall. A point beyond two needs only one of the two.
    for side in range(4):
        is_open_after = is_beyond_corner[side] and not is_needed[(side + 1) % 4]
        is_open_before = is_beyond_corner[side - 1] and not is_needed[side - 1]
        if is_open_after or is_open_before:
            is_needed[side] = True
    return is_needed

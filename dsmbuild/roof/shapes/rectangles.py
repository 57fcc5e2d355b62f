"""Rectangles along a box angle, and first estimates of the simple roofs that stand on one."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.blocks import BlockFace, BlockRoofBuilder, OrientedLine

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
#: This many m² are added to the scatter of a profile's runs, so that equal runs give a pitch of 0.
PROFILE_DAMPING = 0.01
#: A new block gets a wall only where a sample lies more than this many metres beyond its rectangle.
NEW_BLOCK_WALL_MARGIN = 0.3


class Rectangle(NamedTuple):
    """Four sides whose normals point inwards, each turned a right angle from the one before.

    The sides are numbered from 0 to 3, so side 0 is opposite side 2.
    """

    lines: tuple[OrientedLine, ...]

    @classmethod
    def around(cls, xy: Floats, angle: float, margin: float = 0.0) -> Self:
        """Return the smallest rectangle at an angle that leaves a margin around points (n, 2)."""
        normals = box_normals(angle)
        offsets = (xy @ normals.T).min(axis=0) - margin
        east, north = normals.T.tolist()
        return cls(tuple(zip(east, north, offsets.tolist())))

    @classmethod
    def tightest(cls, xy: Floats, angles: Floats, margin: float = 0.0) -> Self:
        """Return the smallest rectangle at any of the box angles. The main one wins a near tie."""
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

    def depths(self, xy: Floats) -> Floats:
        """Return the distances (n, 4) of points (n, 2) from the sides, positive inside."""
        return _signed_distances(self.lines, xy)

    def walls(self, builder: BlockRoofBuilder, xy: Floats, margin: float) -> tuple[BlockFace, ...]:
        """Return the walls that keep out the points (n, 2) more than a margin beyond a side."""
        is_beyond = self.depths(xy) < -margin
        # A point beyond one side needs that wall. A point beyond two needs only one of the two.
        is_needed = is_beyond[is_beyond.sum(axis=1) == 1].any(axis=0)
        for side in range(4):
            is_kept_out = is_beyond[:, is_needed].any(axis=1)
            is_needed[side] |= (is_beyond[:, side] & ~is_kept_out).any()
        return tuple(builder.wall(line) for line, needed in zip(self.lines, is_needed) if needed)


def box_normals(angle: float) -> Floats:
    """Return the four unit vectors (4, 2) of a box angle, in anticlockwise order."""
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, sin], [-sin, cos], [-cos, -sin], [sin, -cos]])


def fit_profile(runs: Floats, z: Floats) -> tuple[float, float]:
    """Return the height and the pitch of the least-squares line `z = height + pitch * run`."""
    mean_run = runs.mean()
    centred = runs - mean_run
    pitch = float(centred @ z / (centred @ centred + PROFILE_DAMPING))
    return float(z.mean() - pitch * mean_run), pitch


def fit_level_top(builder: BlockRoofBuilder, xyz: Floats) -> tuple[BlockFace, ...]:
    """Return the top of a flat block: one level slope at the median height of points (n, 3)."""
    return (builder.level(float(np.median(xyz[:, 2]))),)


def fit_pitched_top(
    builder: BlockRoofBuilder, eaves: list[OrientedLine], xyz: Floats
) -> tuple[BlockFace, ...]:
    """Return the top of a pitched block: a slope from each eave, fitted to points (n, 3).

    The slopes share one eave height and one pitch. The result is empty if there are several eaves
    and the points hardly rise from them.
    """
    runs = _signed_distances(eaves, xyz[:, :2]).min(axis=1)
    height, pitch = fit_profile(runs, xyz[:, 2])
    if len(eaves) > 1 and pitch < MIN_PROPOSED_PITCH:
        return ()
    return builder.slopes(eaves, height, pitch)


def _signed_distances(lines: Iterable[OrientedLine], xy: Floats) -> Floats:
    """Return the distances (n, l) of points (n, 2) from lines, positive along their normals."""
    table = np.array(lines)
    normals, offsets = table[:, :2], table[:, 2]
    return xy @ normals.T - offsets

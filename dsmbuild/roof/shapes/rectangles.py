"""Rectangles along a box angle, and the simple roofs that stand on one."""

import math
from typing import NamedTuple, Self

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.blocks import BlockRoofBuilder, Row

#: The sides from which each kind of roof rises. Opposite sides have the numbers k and k + 2.
SHEDS = ((0,), (1,))
GABLES = ((0, 2), (1, 3))
HIP = (0, 1, 2, 3)

#: A rectangle at the main box angle counts for this share of its area.
MAIN_ANGLE_SHARE = 0.87

Line = tuple[float, float, float]


class Rectangle(NamedTuple):
    """Four lines whose normals point inwards, each turned a right angle from the one before."""

    lines: tuple[Line, ...]

    @classmethod
    def around(cls, xy: Floats, angle: float, margin: float = 0.0) -> Self:
        """Return the smallest rectangle at this angle that has a margin around some places."""
        normals = normals_of(angle)
        offsets = (xy @ normals.T).min(axis=0) - margin
        return cls(tuple(zip(*normals.T.tolist(), offsets.tolist())))

    @classmethod
    def tightest(cls, xy: Floats, angles: Floats, margin: float = 0.0) -> Self:
        """Return the smallest rectangle at any of the box angles. The main one wins a near tie."""
        rectangles = [cls.around(xy, angle, margin) for angle in angles.tolist()]
        areas = [math.prod(rectangle.widths) for rectangle in rectangles]
        areas[0] *= MAIN_ANGLE_SHARE
        return rectangles[areas.index(min(areas))]

    @property
    def widths(self) -> tuple[float, float]:
        """The distances from side 0 to side 2, and from side 1 to side 3."""
        return -self.lines[0][2] - self.lines[2][2], -self.lines[1][2] - self.lines[3][2]

    def depths(self, xy: Floats) -> Floats:
        """Return the distance (n, 4) of some places from each side, which is positive inside."""
        lines = np.array(self.lines)
        return xy @ lines[:, :2].T - lines[:, 2]

    def walls(self, draft: BlockRoofBuilder, xy: Floats, margin: float) -> tuple[Row, ...]:
        """Return a wall on each side that has some of the places more than a margin beyond it."""
        depths = self.depths(xy)
        is_beyond = depths < -margin
        # A place beyond two sides needs only one of the two walls.
        is_needed = is_beyond[is_beyond.sum(axis=1) == 1].any(axis=0)
        for side in range(4):
            is_needed[side] |= (is_beyond[:, side] & ~is_beyond[:, is_needed].any(axis=1)).any()
        return tuple(draft.wall(*line) for line, needed in zip(self.lines, is_needed) if needed)


def normals_of(angle: float) -> Floats:
    """Return the four directions (4, 2) of a box angle."""
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, sin], [-sin, cos], [-cos, -sin], [sin, -cos]])


def regress(run: Floats, z: Floats) -> tuple[float, float]:
    """Return the height at no run and the pitch of the least-squares line."""
    mean_run = run.sum() / len(run)
    centred = run - mean_run
    pitch = float(centred @ z / (centred @ centred + 0.01))
    return float(z.sum() / len(z) - pitch * mean_run), pitch


def pitched(draft: BlockRoofBuilder, lines: list[Line], xyz: Floats) -> tuple[Row, ...]:
    """Return slopes that rise from some lines with one eave and one pitch, fitted to some points."""
    table = np.array(lines)
    eave, pitch = regress((xyz[:, :2] @ table[:, :2].T - table[:, 2]).min(axis=1), xyz[:, 2])
    if len(lines) > 1 and pitch < 0.1:
        return ()
    slots = draft.slot(eave), draft.slot(pitch)
    return tuple(Row(*line, *slots) for line in lines)

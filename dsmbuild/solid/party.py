"""Measure how much of a building's walls stands against its neighbours.

The outlines of the neighbours say where a wall is shared, and the heights just beyond the wall say
how high. The solids of the neighbours are not needed, so a building can be finished before its
neighbours are, on any worker. The shared area is summed over narrow vertical strips.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Floats3D, Grid, Singles2D

#: Outlines that are less than this many metres apart share a wall.
MAX_PARTY_WALL_GAP = 0.1
#: A shared wall is measured in strips that are at most this many metres wide.
PARTY_STRIP_WIDTH = 0.5
#: The neighbour's roof is read this many cells beyond the wall, past the cells that mix both roofs.
NEAR_PROBE_CELLS = 1.3
#: It is read again this many cells beyond the wall, which gives its slope.
FAR_PROBE_CELLS = 2.6
#: A larger rise per metre between those two heights is a step and not a slope.
MAX_NEIGHBOUR_GRADIENT = 2.0
#: Anything lower than this many metres above the floor is not a neighbouring building.
MIN_NEIGHBOUR_HEIGHT = 1.5
#: A triangle is a wall if the horizontal part of its normal is this many times the vertical part.
MIN_WALL_NORMAL_RATIO = 100


class _NeighbourHeights(NamedTuple):
    """A grid of heights, with the lowest height in metres at which a neighbour counts."""

    z: Singles2D
    left: float
    top: float
    cell: float
    lowest: float


class _WallTriangle(NamedTuple):
    """A vertical triangle in its own frame, in metres.

    Its first corner is at `x`, `y` and `z`, and its unit normal points outwards. Its other two
    corners are given by how far they are along the wall from the first, and how far above it.
    """

    x: float
    y: float
    z: float
    normal_x: float
    normal_y: float
    second: tuple[float, float]
    third: tuple[float, float]


def party_area(triangles: Floats, sides: Floats, heights: Grid, floor: float) -> float:
    """Return the area in m² of the walls that have a neighbour beyond them.

    Parameters
    ----------
    triangles : (t, 3, 3) array
        The corners of the building's triangles in metres. Only the vertical ones count.
    sides : (n, 4) array
        The x1, y1, x2 and y2 of the sides of the outlines around, with their building on the left.
    heights : Grid
        The heights around the building. Where they are unknown, a wall is shared up to its top.
    floor : float
        The height of the building's floor in metres.
    """
    left, _, _, top = heights.bounds
    neighbours = _NeighbourHeights(
        z=heights.z, left=left, top=top, cell=heights.cell, lowest=floor + MIN_NEIGHBOUR_HEIGHT
    )
    return _sum_shared_strips(triangles, sides, neighbours)


@kernel
def _sum_shared_strips(
    triangles: Floats3D, sides: Floats2D, neighbours: _NeighbourHeights
) -> float:
    """Add up the strips of each wall triangle that lie against each side. See `party_area`."""
    total = 0.0
    for triangle in range(len(triangles)):
        wall = _wall_triangle(triangles, triangle)
        if wall.normal_x == 0 and wall.normal_y == 0:
            continue
        wall_start = min(0.0, wall.second[0], wall.third[0])
        wall_end = max(0.0, wall.second[0], wall.third[0])
        for side in range(len(sides)):
            # A neighbour's side runs against the wall, since both have their building on the left.
            side_start, start_gap = _along_and_outwards(wall, sides[side, 2], sides[side, 3])
            side_end, end_gap = _along_and_outwards(wall, sides[side, 0], sides[side, 1])
            start = max(side_start, wall_start)
            length = min(side_end, wall_end) - start
            is_in_front = min(start_gap, end_gap) >= MAX_PARTY_WALL_GAP
            is_behind = max(start_gap, end_gap) <= -MAX_PARTY_WALL_GAP
            if length <= 0 or is_in_front or is_behind:
                continue
            strip_count = math.ceil(length / PARTY_STRIP_WIDTH)
            for strip in range(strip_count):
                along = start + (strip + 0.5) * length / strip_count
                widening = (end_gap - start_gap) * (along - side_start) / (side_end - side_start)
                if abs(start_gap + widening) < MAX_PARTY_WALL_GAP:
                    total += _shared_height(wall, along, neighbours) * length / strip_count
    return total


@subkernel
def _wall_triangle(triangles: Floats, i: int) -> _WallTriangle:
    """Return a triangle in its own frame. One that is not vertical gets a normal of zero."""
    x, y, z = triangles[i, 0, 0], triangles[i, 0, 1], triangles[i, 0, 2]
    ux, uy, uz = triangles[i, 1, 0] - x, triangles[i, 1, 1] - y, triangles[i, 1, 2] - z
    vx, vy, vz = triangles[i, 2, 0] - x, triangles[i, 2, 1] - y, triangles[i, 2, 2] - z
    normal_x = uy * vz - uz * vy
    normal_y = uz * vx - ux * vz
    normal_z = ux * vy - uy * vx
    horizontal = math.sqrt(normal_x * normal_x + normal_y * normal_y)
    if horizontal > MIN_WALL_NORMAL_RATIO * abs(normal_z):
        normal_x /= horizontal
        normal_y /= horizontal
    else:
        normal_x = normal_y = 0.0
    second = (uy * normal_x - ux * normal_y, uz)
    third = (vy * normal_x - vx * normal_y, vz)
    return _WallTriangle(x, y, z, normal_x, normal_y, second, third)


@subkernel
def _along_and_outwards(wall: _WallTriangle, x: float, y: float) -> tuple[float, float]:
    """Return how far a point is along a wall from its first corner, and how far in front of it."""
    dx, dy = x - wall.x, y - wall.y
    return dy * wall.normal_x - dx * wall.normal_y, dx * wall.normal_x + dy * wall.normal_y


@subkernel
def _shared_height(wall: _WallTriangle, along: float, neighbours: _NeighbourHeights) -> float:
    """Return how many metres of a triangle lie below the neighbour's roof, at a place along it."""
    roof = _neighbour_roof(wall, along, neighbours)
    if roof < neighbours.lowest:
        return 0.0
    bottom, top = _vertical_span(wall, along)
    if not math.isnan(roof):
        top = min(top, roof - wall.z)
    return max(top - bottom, 0.0)


@subkernel
def _vertical_span(wall: _WallTriangle, along: float) -> tuple[float, float]:
    """Return the bottom and the top of a triangle at a place along it, above its first corner."""
    bottom = np.inf
    top = -np.inf
    first = (0.0, 0.0)
    for start, end in ((first, wall.second), (wall.second, wall.third), (wall.third, first)):
        start_along, start_z = start
        end_along, end_z = end
        if (start_along < along) != (end_along < along):
            z = start_z + (end_z - start_z) * (along - start_along) / (end_along - start_along)
            bottom = min(bottom, z)
            top = max(top, z)
    return bottom, top


@subkernel
def _neighbour_roof(wall: _WallTriangle, along: float, neighbours: _NeighbourHeights) -> float:
    """Return the height of the roof beyond a wall, continued up to it, or NaN if it is unknown."""
    col = (wall.x - along * wall.normal_y - neighbours.left) / neighbours.cell
    row = (neighbours.top - wall.y - along * wall.normal_x) / neighbours.cell
    near = _probe(neighbours.z, row, col, wall, NEAR_PROBE_CELLS)
    far = _probe(neighbours.z, row, col, wall, FAR_PROBE_CELLS)
    spacing = FAR_PROBE_CELLS - NEAR_PROBE_CELLS
    if abs(far - near) < MAX_NEIGHBOUR_GRADIENT * spacing * neighbours.cell:
        return near - (far - near) * NEAR_PROBE_CELLS / spacing
    return far if math.isnan(near) else near


@subkernel
def _probe(z: Floats, row: float, col: float, wall: _WallTriangle, cells: float) -> float:
    """Return the height some cells in front of a place on a wall, or at the edge of the grid."""
    rows, cols = z.shape
    probe_row = min(max(int(row - cells * wall.normal_y), 0), rows - 1)
    probe_col = min(max(int(col + cells * wall.normal_x), 0), cols - 1)
    return z[probe_row, probe_col]

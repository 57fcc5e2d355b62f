"""How much of a building's walls stands against its neighbours.

The neighbours' outlines say where, and the heights just beyond the wall say how high. Their solids are not needed, so
a building can be finished before its neighbours are, on any worker.
"""

import math

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid

PARTY_WALL_GAP = 0.1  # m between outlines that share a wall
STRIDE = 0.5  # m along a wall
NEAR, FAR = 1.3, 2.6  # cells beyond the wall at which the neighbour's roof is read
STEEPEST = 2.0  # rise per m: a larger difference between those two is a step
LOWEST_NEIGHBOUR = 1.5  # m above the floor


def party_area(triangles: Floats, sides: Floats, heights: Grid, floor: float) -> float:
    """The m² of the vertical `triangles` (t, 3, 3) that have a neighbour beyond them.

    `sides` (n, 4) are those of the outlines around, each with its building on the left.
    """
    left, _, _, top = heights.bounds
    return _party_area(
        triangles, sides, heights.z, left, top, heights.cell, floor + LOWEST_NEIGHBOUR
    )


@kernel
def _party_area(
    triangles: Floats, sides: Floats, z: Floats, left: float, top: float, cell: float, lowest: float
) -> float:
    total = 0.0
    for t in range(len(triangles)):
        ax, ay, az = triangles[t, 0, 0], triangles[t, 0, 1], triangles[t, 0, 2]
        ux, uy, uz = triangles[t, 1, 0] - ax, triangles[t, 1, 1] - ay, triangles[t, 1, 2] - az
        vx, vy, vz = triangles[t, 2, 0] - ax, triangles[t, 2, 1] - ay, triangles[t, 2, 2] - az
        nx, ny = uy * vz - uz * vy, uz * vx - ux * vz
        size = math.sqrt(nx * nx + ny * ny)
        if size <= 100 * abs(ux * vy - uy * vx):
            continue
        nx, ny = nx / size, ny / size
        u, v = uy * nx - ux * ny, vy * nx - vx * ny  # along the wall
        for k in range(len(sides)):
            x1, y1, x2, y2 = sides[k, 0] - ax, sides[k, 1] - ay, sides[k, 2] - ax, sides[k, 3] - ay
            # A neighbour's side runs against the wall's direction, since both have their building on the left.
            start, end = y2 * nx - x2 * ny, y1 * nx - x1 * ny
            first, last = max(start, min(0.0, u, v)), min(end, max(0.0, u, v))
            if last <= first:
                continue
            off, far_off, count = (
                x2 * nx + y2 * ny,
                x1 * nx + y1 * ny,
                math.ceil((last - first) / STRIDE),
            )
            for step in range(
                count
                if min(off, far_off) < PARTY_WALL_GAP and max(off, far_off) > -PARTY_WALL_GAP
                else 0
            ):
                s = first + (step + 0.5) * (last - first) / count
                if abs(off + (far_off - off) * (s - start) / (end - start)) < PARTY_WALL_GAP:
                    low, high = _span(s, u, uz, v, vz)
                    beyond = _beyond(
                        z, (ax - s * ny - left) / cell, (top - ay - s * nx) / cell, nx, ny, cell
                    )
                    if not beyond < lowest:
                        high = high if math.isnan(beyond) else min(high, beyond - az)
                        total += max(high - low, 0.0) * (last - first) / count
    return total


@kernel
def _span(s: float, u: float, uz: float, v: float, vz: float) -> tuple[float, float]:
    """The bottom and the top, at `s`, of the triangle from the origin to `u, uz` and `v, vz`."""
    low, high = np.inf, -np.inf
    for s1, z1, s2, z2 in ((0.0, 0.0, u, uz), (u, uz, v, vz), (v, vz, 0.0, 0.0)):
        if (s1 < s) != (s2 < s):
            height = z1 + (z2 - z1) * (s - s1) / (s2 - s1)
            low, high = min(low, height), max(high, height)
    return low, high


@kernel
def _beyond(z: Floats, col: float, row: float, nx: float, ny: float, cell: float) -> float:
    """The height of the roof beyond a wall, continued up to it. NaN if that is not measured."""
    near, far = _at(z, row - NEAR * ny, col + NEAR * nx), _at(z, row - FAR * ny, col + FAR * nx)
    if abs(far - near) < STEEPEST * (FAR - NEAR) * cell:
        return near - (far - near) * NEAR / (FAR - NEAR)
    return far if math.isnan(near) else near


@kernel
def _at(z: Floats, row: float, col: float) -> float:
    return z[min(max(int(row), 0), z.shape[0] - 1), min(max(int(col), 0), z.shape[1] - 1)]

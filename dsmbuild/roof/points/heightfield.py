"""A height field from the detected planes alone: the highest where they overlap, with its gaps filled."""

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid, Ints, Mask, Planes
from dsmbuild.roof.points.alpha_shapes import AlphaShape

RIM = 0.5  # spacings beyond its alpha shape that are no gap yet
OVERSHOOT = 0.3  # m that a plane is continued above or below its own points


def draw_planes(grid: Grid, shapes: list[AlphaShape], planes: Planes) -> Ints:
    """For each cell of the grid, the highest plane whose alpha shape covers its centre, or -1."""
    labels, (x, y) = np.full(grid.z.shape, -1), grid.centres()
    for k, shape in enumerate(shapes):
        _draw(labels, x, y, grid.cell, np.ascontiguousarray(shape.triangles), planes.abc, k)
    return labels


def fill_heights(
    grid: Grid, labels: Ints, inside: Mask, planes: Planes, spacing: float
) -> tuple[Floats, Mask]:
    """The height of every cell `inside` that a plane can reach, else NaN, and which of those lie in a gap.

    Gaps are filled inwards from the planes around them. A plane is taken to reach a little beyond its outermost points.
    """
    lowest, highest = planes.extent[:, 2] - OVERSHOOT, planes.extent[:, 5] + OVERSHOOT
    return _fill(
        labels.copy(),
        inside,
        *grid.centres(),
        planes.abc,
        lowest,
        highest,
        round(RIM * spacing / grid.cell),
    )


@kernel
def _height(planes: Floats, k: int, x: float, y: float) -> float:
    return planes[k, 0] * x + planes[k, 1] * y + planes[k, 2]


@kernel
def _draw(
    labels: Ints, x: Floats, y: Floats, cell: float, triangles: Floats, planes: Floats, k: int
) -> None:
    for t in range(len(triangles)):
        ax, bx, cx = triangles[t, 0, 0], triangles[t, 1, 0], triangles[t, 2, 0]
        ay, by, cy = triangles[t, 0, 1], triangles[t, 1, 1], triangles[t, 2, 1]
        top, bottom = int((y[0] - max(ay, by, cy)) / cell), int((y[0] - min(ay, by, cy)) / cell)
        left, right = int((min(ax, bx, cx) - x[0]) / cell), int((max(ax, bx, cx) - x[0]) / cell)
        for row in range(max(top, 0), min(bottom + 1, len(y))):
            for col in range(max(left, 0), min(right + 1, len(x))):
                u, v, other = x[col], y[row], labels[row, col]
                covers = (bx - ax) * (v - ay) >= (by - ay) * (u - ax) and (cx - bx) * (v - by) >= (
                    cy - by
                ) * (u - bx)
                covers = covers and (ax - cx) * (v - cy) >= (ay - cy) * (u - cx)
                if covers and (
                    other < 0 or _height(planes, k, u, v) > _height(planes, other, u, v)
                ):
                    labels[row, col] = k


@kernel
def _fill(
    labels: Ints,
    inside: Mask,
    x: Floats,
    y: Floats,
    planes: Floats,
    lowest: Floats,
    highest: Floats,
    rim: int,
) -> tuple[Floats, Mask]:
    (rows, cols), count = labels.shape, 0
    z, gap, empty = (
        np.empty((rows, cols)),
        np.zeros((rows, cols), np.bool_),
        np.empty((labels.size, 3), np.int64),
    )
    for row in range(rows):
        for col in range(cols):
            k = labels[row, col]
            z[row, col] = _height(planes, k, x[col], y[row]) if k >= 0 else np.nan
            empty[count, 0], empty[count, 1], count = row, col, count + (inside[row, col] and k < 0)
    while count:
        rim -= 1
        for i in range(count):
            row, col, empty[i, 2] = empty[i, 0], empty[i, 1], -1
            for r, c in ((row - 1, col), (row + 1, col), (row, col - 1), (row, col + 1)):
                k = labels[r, c] if 0 <= r < rows and 0 <= c < cols else -1
                if k >= 0:
                    height = min(max(_height(planes, k, x[col], y[row]), lowest[k]), highest[k])
                    if not z[row, col] <= height:  # a scan shadow hides the lower surface
                        z[row, col], empty[i, 2], gap[row, col] = height, k, rim < 0
        left = 0
        for i in range(count):
            labels[empty[i, 0], empty[i, 1]] = empty[i, 2]
            empty[left, 0], empty[left, 1], left = (
                empty[i, 0],
                empty[i, 1],
                left + (empty[i, 2] < 0),
            )
        count = left if left < count else 0
    return z, gap

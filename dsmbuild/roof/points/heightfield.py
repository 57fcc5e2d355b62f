"""Make a height field from the detected planes alone.

Each plane is drawn into a grid within its alpha shape, and the highest wins where they overlap. The
gaps are then filled ring by ring from the planes around them. Since only planes are drawn, the
points on walls and in vegetation leave no trace.
"""

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import (
    Floats,
    Floats1D,
    Floats2D,
    Floats3D,
    Grid,
    Ints,
    Ints2D,
    Mask,
    Mask2D,
    Planes,
)
from dsmbuild.roof.points.alpha_shapes import AlphaShape

#: The cells within this many point spacings of an alpha shape are no gap yet.
ALPHA_SHAPE_RIM_SPACINGS = 0.5
#: In a gap, a plane is continued at most this many metres above or below its own points.
MAX_PLANE_OVERSHOOT = 0.3


def draw_planes(grid: Grid, shapes: list[AlphaShape], planes: Planes) -> Ints:
    """Return for each cell the highest plane whose alpha shape covers its centre, or -1."""
    labels = np.full(grid.z.shape, -1)
    x, y = grid.centres()
    for plane, shape in enumerate(shapes):
        triangles = np.ascontiguousarray(shape.triangles)
        _draw_triangles(labels, x, y, grid.cell, triangles, planes.abc, plane)
    return labels


def fill_heights(
    grid: Grid, labels: Ints, inside: Mask, planes: Planes, spacing: float
) -> tuple[Floats, Mask]:
    """Give each cell the height of its plane, and fill the gaps from the planes around them.

    Parameters
    ----------
    grid : Grid
        The cells.
    labels : (rows, cols) int array
        The plane of each cell or -1, as `draw_planes` gives it.
    inside : (rows, cols) bool array
        The cells that may be filled.
    planes : Planes
        The planes.
    spacing : float
        The metres between the points, seen from above.

    Returns
    -------
    z : (rows, cols) array
        The heights in metres, with NaN in the cells that no plane can reach.
    in_gap : (rows, cols) bool array
        The filled cells, except those just beyond a plane's outermost points.
    """
    x, y = grid.centres()
    _, _, lowest, _, _, highest = planes.extent.T
    return _fill_gaps_from_planes(
        labels=labels.copy(),
        inside=inside,
        x=x,
        y=y,
        planes=planes.abc,
        lowest=lowest - MAX_PLANE_OVERSHOOT,
        highest=highest + MAX_PLANE_OVERSHOOT,
        rim_cells=round(ALPHA_SHAPE_RIM_SPACINGS * spacing / grid.cell),
    )


@subkernel
def _plane_height(planes: Floats, plane: int, x: float, y: float) -> float:
    """Return the height of one of some planes (k, 3) at a place."""
    return planes[plane, 0] * x + planes[plane, 1] * y + planes[plane, 2]


@kernel
def _draw_triangles(
    labels: Ints2D,
    x: Floats1D,
    y: Floats1D,
    cell: float,
    triangles: Floats3D,
    planes: Floats2D,
    plane: int,
) -> None:
    """Give a plane the cells that its triangles (t, 3, 2) cover, unless they have a higher plane.

    `x` holds the centre of each column of `labels`, and `y` that of each row.
    """
    for triangle in range(len(triangles)):
        ax, ay = triangles[triangle, 0, 0], triangles[triangle, 0, 1]
        bx, by = triangles[triangle, 1, 0], triangles[triangle, 1, 1]
        cx, cy = triangles[triangle, 2, 0], triangles[triangle, 2, 1]
        first_row = int((y[0] - max(ay, by, cy)) / cell)
        last_row = int((y[0] - min(ay, by, cy)) / cell)
        first_col = int((min(ax, bx, cx) - x[0]) / cell)
        last_col = int((max(ax, bx, cx) - x[0]) / cell)
        for row in range(max(first_row, 0), min(last_row + 1, len(y))):
            for col in range(max(first_col, 0), min(last_col + 1, len(x))):
                px, py = x[col], y[row]
                # An anticlockwise triangle covers what is on the left of all three sides.
                is_covered = (
                    (bx - ax) * (py - ay) >= (by - ay) * (px - ax)
                    and (cx - bx) * (py - by) >= (cy - by) * (px - bx)
                    and (ax - cx) * (py - cy) >= (ay - cy) * (px - cx)
                )
                if not is_covered:
                    continue
                height = _plane_height(planes, plane, px, py)
                present = labels[row, col]
                if present < 0 or height > _plane_height(planes, present, px, py):
                    labels[row, col] = plane


@kernel
def _fill_gaps_from_planes(
    labels: Ints2D,
    inside: Mask2D,
    x: Floats1D,
    y: Floats1D,
    planes: Floats2D,
    lowest: Floats1D,
    highest: Floats1D,
    rim_cells: int,
) -> tuple[Floats, Mask]:
    """Spread the `labels` into the gaps, a ring of cells at a time, for `fill_heights`.

    `x` and `y` hold the centres of the columns and of the rows. Each of the `planes` (k, 3) is kept
    between its `lowest` and `highest` height (k,). The first `rim_cells` rings count as no gap.
    """
    rows, cols = labels.shape
    z = np.full((rows, cols), np.nan)
    in_gap = np.zeros((rows, cols), np.bool_)
    waiting = []
    for row in range(rows):
        for col in range(cols):
            if labels[row, col] >= 0:
                z[row, col] = _plane_height(planes, labels[row, col], x[col], y[row])
            elif inside[row, col]:
                waiting.append((row, col))

    # A ring's labels are set only once it is complete, so that it spreads by just one cell.
    next_labels = np.full((rows, cols), -1)
    ring = 0
    while waiting:
        ring += 1
        for row, col in waiting:
            neighbours = (row - 1, col), (row + 1, col), (row, col - 1), (row, col + 1)
            for near_row, near_col in neighbours:
                if not (0 <= near_row < rows and 0 <= near_col < cols):
                    continue
                plane = labels[near_row, near_col]
                if plane < 0:
                    continue
                height = _plane_height(planes, plane, x[col], y[row])
                height = min(max(height, lowest[plane]), highest[plane])
                # A scan shadow hides the lower surface, so the lowest neighbour wins.
                if next_labels[row, col] < 0 or height < z[row, col]:
                    z[row, col] = height
                    next_labels[row, col] = plane
                    in_gap[row, col] = ring > rim_cells

        for row, col in waiting:
            labels[row, col] = next_labels[row, col]
        unreached = [(row, col) for row, col in waiting if labels[row, col] < 0]
        if len(unreached) == len(waiting):
            break
        waiting = unreached
    return z, in_gap

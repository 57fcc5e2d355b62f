"""Break an outline into the rectangles that parts of a roof may stand on.

*Wings* are large rectangles that together cover the outline, such as the two arms of an L. An
*annex* is a part that juts out of the outline, such as a porch or a rear extension.
"""

import math
from itertools import combinations, product

import numpy as np
import shapely

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.rectangles import Rectangle, box_normals

#: Sides of the outline that are within this many metres of each other bound the same wing.
WING_SIDE_TOLERANCE = 0.8
#: Wings are bounded by at most this many lines in each direction, which limits the search.
MAX_WING_LINES = 7
#: An outline has at most this many wings, which limits the size of the roofs to fit.
MAX_WING_COUNT = 6
#: A wing is at least this many metres wide.
MIN_WING_WIDTH = 2.5
#: A wing covers at least this many m² that no earlier wing does.
MIN_WING_AREA = 4.0

#: The outline is simplified by this many metres first, so that a tiny jog starts no annex.
ANNEX_OUTLINE_TOLERANCE = 0.1
#: An annex starts at a concave corner where the sine of the turn exceeds this, which is 30°.
MIN_ANNEX_TURN_SINE = 0.5
#: An annex ends where the outline comes back within this many metres of the line it juts out of.
ANNEX_RETURN_DISTANCE = 0.3
#: An annex juts out by at least this many metres.
MIN_ANNEX_DEPTH = 0.7
#: An annex has less than this share of the outline's area, or it would be the main part.
MAX_ANNEX_AREA_SHARE = 0.6


def find_wings(outline: shapely.Polygon, angle: float) -> list[Rectangle]:
    """Cover an outline with large rectangles at a box angle, which may overlap.

    The lines of the longest sides cut the outline into a grid of boxes. Every rectangle of boxes
    inside the outline is a candidate, and these are taken greedily in order of their area times
    their width. So the main wing comes first.
    """
    # The coordinates u and v run along the box angle and across it.
    axes = box_normals(angle)[:2]
    rotated = shapely.transform(outline, lambda xy: xy @ axes.T)
    u = _side_positions(rotated, axis=0)
    v = _side_positions(rotated, axis=1)
    if len(u) < 2 or len(v) < 2:
        return []
    boxes = shapely.box(u[:-1, None], v[:-1], u[1:, None], v[1:])
    areas = shapely.area(boxes)
    is_inside = shapely.area(shapely.intersection(boxes, rotated)) > areas / 2

    candidates = []
    for (left, right), (bottom, top) in product(_index_pairs(u), _index_pairs(v)):
        span = np.s_[left:right, bottom:top]
        width = min(u[right] - u[left], v[top] - v[bottom])
        if width >= MIN_WING_WIDTH and is_inside[span].all():
            corners = np.array([[u[left], v[bottom]], [u[right], v[top]]])
            candidates.append((areas[span].sum() * width, span, corners))
    candidates.sort(key=lambda candidate: candidate[0], reverse=True)

    wings = []
    uncovered_areas = areas * is_inside
    for _, span, corners in candidates:
        if uncovered_areas[span].sum() >= MIN_WING_AREA:
            uncovered_areas[span] = 0
            wings.append(Rectangle.around(corners @ axes, angle))
    return wings[:MAX_WING_COUNT]


def _index_pairs(positions: Floats) -> list[tuple[int, int]]:
    """Return every pair of indices into an array, the lower index first."""
    return list(combinations(range(len(positions)), 2))


def _side_positions(outline: shapely.Polygon, axis: int) -> Floats:
    """Return where the longest sides that run across an axis lie on it, in rising order."""
    ring = shapely.get_coordinates(outline.exterior)
    extents = np.abs(np.diff(ring, axis=0))
    along_axis, across_axis = extents[:, axis], extents[:, 1 - axis]
    runs_across = along_axis < across_axis / 2
    lengths = across_axis[runs_across]
    middles = ((ring[1:, axis] + ring[:-1, axis]) / 2)[runs_across]

    positions: list[float] = []
    for middle in middles[np.argsort(-lengths, kind="stable")]:
        if all(abs(middle - position) > WING_SIDE_TOLERANCE for position in positions):
            positions.append(middle)
    return np.sort(positions[:MAX_WING_LINES])


def find_annexes(outline: shapely.Polygon) -> list[Rectangle]:
    """Return the rectangle around each part that juts out of an outline.

    At a concave corner, each of the two sides is extended into the outline. The part that such a
    line cuts off is an annex.
    """
    anticlockwise = shapely.orient_polygons(outline.simplify(ANNEX_OUTLINE_TOLERANCE))
    ring = shapely.get_coordinates(anticlockwise.exterior)[:-1]
    outgoing = np.roll(ring, -1, axis=0) - ring
    incoming = np.roll(outgoing, 1, axis=0)
    lengths = np.hypot(*outgoing.T)
    cross_products = incoming[:, 0] * outgoing[:, 1] - incoming[:, 1] * outgoing[:, 0]
    turn_sines = cross_products / lengths / np.roll(lengths, 1)

    annexes = {}
    for corner in np.flatnonzero(turn_sines < -MIN_ANNEX_TURN_SINE).tolist():
        for direction, side in ((1, incoming[corner]), (-1, outgoing[corner])):
            path = ring[(corner + direction * np.arange(len(ring))) % len(ring)]
            vertices = _part_right_of_side(path, side)
            if vertices is None:
                continue
            annex = Rectangle.around(vertices, math.atan2(side[1], side[0]))
            if annex.area < outline.area * MAX_ANNEX_AREA_SHARE:
                # An annex is found from both of its ends. Its bounds in whole metres identify it.
                bounds = (*vertices.min(axis=0).round(), *vertices.max(axis=0).round())
                annexes[bounds] = annex
    return list(annexes.values())


def _part_right_of_side(path: Floats, side: Floats) -> Floats | None:
    """Return the vertices of a path up to where it comes back to the line that it starts on.

    The line runs along the vector `side`, and the path (n, 2) leaves it to the right. The result
    is None if the path does not come back, or stays too close to the line for an annex.
    """
    offsets = path - path[0]
    depths = offsets @ (side[1], -side[0]) / np.hypot(*side)
    # The first two vertices are the ends of the side that leads away from the line.
    returns = np.flatnonzero(depths[2:] < ANNEX_RETURN_DISTANCE) + 2
    if len(returns) == 0:
        return None
    end = returns[0]
    if depths[:end].max() < MIN_ANNEX_DEPTH:
        return None
    share = min(depths[end - 1] / (depths[end - 1] - depths[end]), 1)
    crossing = offsets[end - 1] + share * (offsets[end] - offsets[end - 1])
    return path[0] + np.vstack([offsets[:end], crossing])

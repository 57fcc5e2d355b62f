"""Break an outline into the rectangles that parts of a roof may stand on.

*Wings* are large rectangles that together cover the outline, such as the two arms of an L. An
*annex* is a part that juts out of the outline, such as a porch or a rear extension.
"""

import math
from itertools import combinations, pairwise, product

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
#: A box is inside the outline if most of the points at these shares of its two widths are.
WING_BOX_PROBES = np.array([1 / 6, 1 / 2, 5 / 6])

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
    their width. So the main wing comes first. An outline with only one box has no wings.
    """
    # The coordinates u and v run along the box angle and across it.
    axes = np.array(box_normals(angle)[:2])
    ring = (shapely.get_coordinates(outline.exterior) @ axes.T).tolist()
    u = _side_positions(ring)
    v = _side_positions([point[::-1] for point in ring])
    if min(len(u), len(v)) < 2 or len(u) == len(v) == 2:
        return []
    inside_areas = _inside_boxes(outline, axes, u, v)

    candidates = []
    for (left, right), (bottom, top) in product(_wide_spans(u), _wide_spans(v)):
        boxes = list(product(range(left, right), range(bottom, top)))
        if all(map(inside_areas.get, boxes)):
            length_u, length_v = u[right] - u[left], v[top] - v[bottom]
            corners = (u[left], v[bottom]), (u[right], v[top])
            candidates.append((length_u * length_v * min(length_u, length_v), boxes, corners))
    candidates.sort(key=lambda candidate: candidate[0], reverse=True)

    wings = []
    uncovered_areas = dict(inside_areas)
    for _, boxes, corners in candidates:
        if sum(uncovered_areas[box] for box in boxes) >= MIN_WING_AREA:
            uncovered_areas.update(dict.fromkeys(boxes, 0.0))
            wings.append(Rectangle.around(np.array(corners) @ axes, angle))
    return wings[:MAX_WING_COUNT]


def _inside_boxes(
    outline: shapely.Polygon, axes: Floats, u: list[float], v: list[float]
) -> dict[tuple[int, int], float]:
    """Return the area of each box between the lines that lies mostly inside, by its two indices."""
    u_widths = [high - low for low, high in pairwise(u)]
    v_widths = [high - low for low, high in pairwise(v)]
    u_probes = (np.multiply.outer(WING_BOX_PROBES, u_widths) + u[:-1])[:, None, :, None]
    v_probes = (np.multiply.outer(WING_BOX_PROBES, v_widths) + v[:-1])[None, :, None, :]
    x = u_probes * axes[0, 0] + v_probes * axes[1, 0]
    y = u_probes * axes[0, 1] + v_probes * axes[1, 1]
    counts = shapely.contains_xy(outline, x, y).sum(axis=(0, 1))
    inside = np.argwhere(counts > len(WING_BOX_PROBES) ** 2 / 2).tolist()
    return {(i, j): u_widths[i] * v_widths[j] for i, j in inside}


def _wide_spans(positions: list[float]) -> list[tuple[int, int]]:
    """Return the pairs of indices into rising positions that are far enough apart for a wing."""
    pairs = combinations(range(len(positions)), 2)
    return [(i, j) for i, j in pairs if positions[j] - positions[i] >= MIN_WING_WIDTH]


def _side_positions(ring: list[list[float]]) -> list[float]:
    """Return where the longest sides that run across the first axis lie on it, in rising order."""
    sides = []
    for (u1, v1), (u2, v2) in pairwise(ring):
        length = abs(v2 - v1)
        if abs(u2 - u1) < length / 2:
            sides.append((length, (u1 + u2) / 2))
    sides.sort(key=lambda side: side[0], reverse=True)

    positions: list[float] = []
    for _, middle in sides:
        if all(abs(middle - position) > WING_SIDE_TOLERANCE for position in positions):
            positions.append(middle)
    return sorted(positions[:MAX_WING_LINES])


def find_annexes(outline: shapely.Polygon) -> list[Rectangle]:
    """Return the rectangle around each part that juts out of an outline.

    At a concave corner, each of the two sides is extended into the outline. The part that such a
    line cuts off is an annex.
    """
    exterior = outline.simplify(ANNEX_OUTLINE_TOLERANCE).exterior
    ring = shapely.get_coordinates(exterior).tolist()
    ring = ring[:-1] if exterior.is_ccw else ring[:0:-1]
    max_area = outline.area * MAX_ANNEX_AREA_SHARE

    annexes = {}
    for index, corner in enumerate(ring):
        incoming = _unit_vector(ring[index - 1], corner)
        outgoing = _unit_vector(corner, ring[(index + 1) % len(ring)])
        turn_sine = incoming[0] * outgoing[1] - incoming[1] * outgoing[0]
        if turn_sine >= -MIN_ANNEX_TURN_SINE:
            continue
        onwards = ring[index + 1 :] + ring[:index]
        for path, side in ((onwards, incoming), (onwards[::-1], outgoing)):
            vertices = _part_right_of_side(corner, path, side)
            if not vertices:
                continue
            annex = Rectangle.around(np.array(vertices), math.atan2(side[1], side[0]))
            if annex.area < max_area:
                # An annex is found from both of its ends. Its bounds in whole metres identify it.
                x, y = zip(*vertices)
                annexes[round(min(x)), round(min(y)), round(max(x)), round(max(y))] = annex
    return list(annexes.values())


def _unit_vector(start: list[float], end: list[float]) -> tuple[float, float]:
    """Return the direction from one point to another."""
    length = math.dist(start, end)
    return (end[0] - start[0]) / length, (end[1] - start[1]) / length


def _part_right_of_side(
    corner: list[float], path: list[list[float]], side: tuple[float, float]
) -> list[list[float]]:
    """Return a corner and the vertices of a path from it, up to where that comes back to a line.

    The line runs through the corner along the unit vector `side`, and the path leaves it to the
    right. The result is empty if the path does not come back, or stays too close for an annex.
    """
    vertices = [corner]
    depths = [0.0]
    for x, y in path:
        depth = (x - corner[0]) * side[1] - (y - corner[1]) * side[0]
        # The first two vertices are the ends of the side that leads away from the line.
        if len(vertices) >= 2 and depth < ANNEX_RETURN_DISTANCE:
            if max(depths) < MIN_ANNEX_DEPTH:
                return []
            share = min(depths[-1] / (depths[-1] - depth), 1)
            last_x, last_y = vertices[-1]
            return [*vertices, [last_x + share * (x - last_x), last_y + share * (y - last_y)]]
        vertices.append([x, y])
        depths.append(depth)
    return []

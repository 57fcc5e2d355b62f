"""Outline the points of each plane, and find the lines along those outlines and between them.

The alpha shape of some points is what remains of their Delaunay triangulation when the triangles
with a circumradius above alpha are removed. Unlike a convex hull, it follows bays and courtyards.
The straight runs of its boundary are candidate steps. Where the boundaries of two planes come close
to each other and to the line in which the planes meet, that line is a ridge, a hip or a valley.

Most lengths here are in *spacings*: multiples of the distance between points, seen from above.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree, QhullError

from dsmbuild.grouping import group_by_key
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.roof.points.plane_detection import PlaneSegments

#: Alpha in spacings. It is the radius of the largest circle that a shape leaves empty.
ALPHA_SPACINGS = 1.7
#: Alpha is at least this many metres, however dense the points are.
MIN_ALPHA = 0.5
#: A boundary may stray this many spacings from a line and still be straight.
BOUNDARY_TOLERANCE_SPACINGS = 0.9
#: That tolerance is at least this many metres.
MIN_BOUNDARY_TOLERANCE = 0.2
#: A plane reaches this many spacings beyond its outermost points.
BOUNDARY_MARGIN_SPACINGS = 0.4
#: Planes are neighbours if they come within this many spacings of each other where they meet.
PLANE_ADJACENCY_SPACINGS = 2.5
#: That distance is at least this many metres.
MIN_PLANE_ADJACENCY = 0.8


@dataclass(frozen=True)
class AlphaShape:
    """An alpha shape, seen from above.

    Attributes
    ----------
    triangles : (t, 3, 2) array
        The corners of its triangles, anticlockwise.
    rings : list of (k, 2) array
        The rings of its boundary, each with the shape on its left.
    """

    triangles: Floats
    rings: list[Floats]


def alpha_shapes(segments: PlaneSegments) -> list[AlphaShape]:
    """Return the alpha shape of the points of each plane."""
    members, starts = group_by_key(segments.labels, len(segments.planes))
    return [
        alpha_shape(segments.xyz[members[start:stop], :2], segments.spacing)
        for start, stop in pairwise(starts)
    ]


def alpha_shape(xy: Floats, spacing: float) -> AlphaShape:
    """Return the alpha shape of some points (n, 2). It is empty if they lie in a line."""
    try:
        mesh = Delaunay(xy - xy[0])
    except (QhullError, IndexError):
        return AlphaShape(triangles=np.zeros((0, 3, 2)), rings=[])
    triangles = xy[mesh.simplices]
    is_kept = _has_circumradius_below(triangles, max(ALPHA_SPACINGS * spacing, MIN_ALPHA))

    # An edge is on the boundary if no kept triangle lies beyond it. Qhull lists the neighbour
    # opposite each corner, or -1 if there is none.
    has_kept_neighbour = (mesh.neighbors >= 0) & is_kept[mesh.neighbors]
    triangle, corner = np.nonzero(is_kept[:, None] & ~has_kept_neighbour)
    starts = mesh.simplices[triangle, (corner + 1) % 3]
    ends = mesh.simplices[triangle, (corner + 2) % 3]
    rings = _chain_edges(starts.tolist(), ends.tolist())
    return AlphaShape(triangles=triangles[is_kept], rings=[xy[ring] for ring in rings])


def _has_circumradius_below(triangles: Floats, radius: float) -> Mask:
    """Return which anticlockwise triangles (t, 3, 2) have a smaller circumradius than `radius`."""
    ux, uy = (triangles[:, 1] - triangles[:, 0]).T
    vx, vy = (triangles[:, 2] - triangles[:, 0]).T
    wx, wy = (triangles[:, 2] - triangles[:, 1]).T
    doubled_area = ux * vy - uy * vx
    # The circumradius is the product of the three sides, divided by four times the area.
    return np.hypot(ux, uy) * np.hypot(vx, vy) * np.hypot(wx, wy) < 2 * radius * doubled_area


def _chain_edges(starts: list[int], ends: list[int]) -> list[list[int]]:
    """Chain directed edges into closed rings of vertices."""
    unused_ends = defaultdict(list)
    for start, end in zip(starts, ends):
        unused_ends[start].append(end)
    rings = []
    for start in starts:
        ring = []
        vertex = start
        while unused_ends[vertex]:
            ring.append(vertex)
            vertex = unused_ends[vertex].pop()
        if ring:
            rings.append(ring)
    return rings


def boundary_lines(shapes: list[AlphaShape], spacing: float) -> Floats:
    """Return segments (m, 4) along the straight runs of the boundaries of some shapes."""
    tolerance = max(BOUNDARY_TOLERANCE_SPACINGS * spacing, MIN_BOUNDARY_TOLERANCE)
    lines = []
    for shape in shapes:
        for ring in shape.rings:
            for run in _straight_runs(ring, tolerance):
                lines.append(_fit_run(run, BOUNDARY_MARGIN_SPACINGS * spacing))
    return np.array(lines).reshape(-1, 4)


def _straight_runs(ring: Floats, tolerance: float) -> list[Floats]:
    """Split a ring (k, 2) at the corners that Douglas-Peucker keeps. A tiny ring has no runs."""
    # The simplification keeps its first vertex, and the one furthest out is surely a corner.
    first = np.square(ring - ring.mean(axis=0)).sum(axis=1).argmax()
    closed = np.concatenate([ring[first:], ring[: first + 1]])
    # Each vertex carries its index as its z, which shows the ones that were kept.
    numbered = shapely.linestrings(closed[:, 0], closed[:, 1], np.arange(len(closed)))
    simplified = shapely.simplify(numbered, tolerance, preserve_topology=False)
    corners = shapely.get_coordinates(simplified, include_z=True)[:, 2].astype(int).tolist()
    if len(corners) <= 2:
        return []
    return [closed[start : end + 1] for start, end in pairwise(corners)]


def _fit_run(run: Floats, margin: float) -> tuple[float, float, float, float]:
    """Return the total least-squares segment of a run (k, 2), moved `margin` metres outwards."""
    centre = run.sum(axis=0) / len(run)
    centred = run - centre
    (xx, xy), (_, yy) = (centred.T @ centred).tolist()
    angle = math.atan2(2 * xy, xx - yy) / 2
    ux, uy = math.cos(angle), math.sin(angle)
    start, end = (centred[[0, -1]] @ (ux, uy)).tolist()

    # Outwards is to the right of the run, which may go along (ux, uy) or against it.
    rightward = margin if start < end else -margin
    x, y = centre[0] + rightward * uy, centre[1] - rightward * ux
    return x + start * ux, y + start * uy, x + end * ux, y + end * uy


def intersection_lines(segments: PlaneSegments, shapes: list[AlphaShape]) -> Floats:
    """Return the ridges, hips and valleys, where neighbouring planes meet, as segments (m, 4)."""
    max_distance = max(PLANE_ADJACENCY_SPACINGS * segments.spacing, MIN_PLANE_ADJACENCY)
    plane_pairs, middles = _close_boundary_points(shapes, max_distance)
    first, second = plane_pairs.T

    # Two planes meet where their difference, a x + b y + c, is zero.
    differences = segments.planes.abc[first] - segments.planes.abc[second]
    gradients = np.hypot(differences[:, 0], differences[:, 1])
    steps = np.abs((differences[:, :2] * middles).sum(axis=1) + differences[:, 2])
    on_ridge = steps < max_distance / 2 * gradients
    ridges = differences[on_ridge] / gradients[on_ridge, None]
    middles = middles[on_ridge]
    pairs = (first * len(shapes) + second)[on_ridge]

    lines = []
    for pair in np.unique(pairs):
        in_pair = pairs == pair
        a, b, c = ridges[in_pair.argmax()].tolist()
        along = middles[in_pair] @ (-b, a)
        start = along.min() - segments.spacing
        end = along.max() + segments.spacing
        lines.append((-c * a - start * b, -c * b + start * a, -c * a - end * b, -c * b + end * a))
    return np.array(lines).reshape(-1, 4)


def _close_boundary_points(shapes: list[AlphaShape], max_distance: float) -> tuple[Ints, Floats]:
    """Find the pairs of boundary points that are close together and belong to different shapes.

    The result is the two shapes (m, 2) and the middle (m, 2) of each pair.
    """
    rings: list[Floats] = [np.zeros((0, 2))]
    owners = [np.zeros(0, int)]
    for number, shape in enumerate(shapes):
        for ring in shape.rings:
            rings.append(ring)
            owners.append(np.full(len(ring), number))
    xy = np.concatenate(rings)
    owner = np.concatenate(owners)

    pairs = KDTree(xy).query_pairs(max_distance, output_type="ndarray")
    pairs = pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]]]
    return owner[pairs], xy[pairs].mean(axis=1)

"""The alpha shape of each plane, and the lines along its boundary and where it meets its neighbours."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree, QhullError

from dsmbuild.grouping import group_by_key
from dsmbuild.model import Floats, Ints
from dsmbuild.roof.points.plane_detection import PlaneSegments

ALPHA, LEAST_ALPHA = (
    1.7,
    0.5,
)  # spacings, and m: the radius of the largest circle that a shape leaves empty
STRAIGHT, LEAST_STRAIGHT = 0.9, 0.2  # spacings, and m, that a boundary may stray from a line
MARGIN = 0.4  # spacings by which a plane reaches beyond its outermost points
NEAR = 2.5  # spacings, and at least
LEAST_NEAR = (
    0.8  # m: planes that come this close to each other, and to where they meet, are neighbours
)


@dataclass(frozen=True)
class AlphaShape:
    """An alpha shape, seen from above."""

    triangles: Floats  # (t, 3, 2) anticlockwise
    rings: list[Floats]  # each (k, 2), with the shape on its left


def alpha_shape(xy: Floats, spacing: float) -> AlphaShape:
    """The Delaunay triangles of some points that are too small to span a gap. Points in a line have none."""
    try:
        mesh = Delaunay(xy - xy[0])
    except (QhullError, IndexError):
        return AlphaShape(np.zeros((0, 3, 2)), [])
    corners = xy[mesh.simplices]
    u, v, w = (
        corners[:, 1] - corners[:, 0],
        corners[:, 2] - corners[:, 0],
        corners[:, 2] - corners[:, 1],
    )
    doubled_area, lengths = (
        u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0],
        np.hypot(*u.T) * np.hypot(*v.T) * np.hypot(*w.T),
    )
    kept = (
        lengths < 2 * max(ALPHA * spacing, LEAST_ALPHA) * doubled_area
    )  # the circumradius is abc / 4A
    triangle, corner = np.nonzero(kept[:, None] & ~np.append(kept, False)[mesh.neighbors])
    starts, ends = (mesh.simplices[triangle, (corner + k) % 3].tolist() for k in (1, 2))
    return AlphaShape(corners[kept], [xy[ring] for ring in _rings(starts, ends)])


def _rings(starts: list[int], ends: list[int]) -> list[list[int]]:
    onwards: dict[int, list[int]] = {}
    for start, end in zip(starts, ends):
        onwards.setdefault(start, []).append(end)
    rings = []
    for vertex in starts:
        ring = []
        while onwards[vertex]:
            ring.append(vertex)
            vertex = onwards[vertex].pop()
        rings += [ring] * bool(ring)
    return rings


def alpha_shapes(segments: PlaneSegments) -> list[AlphaShape]:
    members, first = group_by_key(segments.labels, len(segments.planes))
    return [
        alpha_shape(segments.xyz[members[a:b], :2], segments.spacing) for a, b in pairwise(first)
    ]


def boundary_lines(shapes: list[AlphaShape], spacing: float) -> Floats:
    """Segments (m, 4) along the straight runs of each ring."""
    lines = []
    for ring in (ring for shape in shapes for ring in shape.rings):
        start = np.square(ring - ring.mean(axis=0)).sum(axis=1).argmax()  # surely a corner
        closed = np.concatenate([ring[start:], ring[: start + 1]])
        numbered = shapely.linestrings(closed[:, 0], closed[:, 1], np.arange(len(closed)))
        simple = shapely.simplify(
            numbered, max(STRAIGHT * spacing, LEAST_STRAIGHT), preserve_topology=False
        )
        corners = shapely.get_coordinates(simple, include_z=True)[:, 2].astype(int).tolist()
        if len(corners) > 2:
            lines += [_along(closed[a : b + 1], MARGIN * spacing) for a, b in pairwise(corners)]
    return np.array(lines).reshape(-1, 4)


def _along(run: Floats, margin: float) -> tuple[float, float, float, float]:
    """The least-squares line through a run, moved to its right, which is outwards."""
    x, y = centre = run.sum(axis=0) / len(run)
    (xx, xy), (_, yy) = ((run := run - centre).T @ run).tolist()
    angle = math.atan2(2 * xy, xx - yy) / 2
    u, v = math.cos(angle), math.sin(angle)
    start, end = (run[[0, -1]] @ (u, v)).tolist()
    x, y = (x + margin * v, y - margin * u) if start < end else (x - margin * v, y + margin * u)
    return x + start * u, y + start * v, x + end * u, y + end * v


def intersection_lines(segments: PlaneSegments, shapes: list[AlphaShape]) -> Floats:
    """Segments (m, 4) where neighbouring planes meet: ridges, hips and valleys."""
    rims = [np.concatenate([np.zeros((0, 2)), *shape.rings]) for shape in shapes]
    xy, plane = (
        np.concatenate([np.zeros((0, 2)), *rims]),
        np.repeat(np.arange(len(rims)), [len(rim) for rim in rims]),
    )
    near = max(NEAR * segments.spacing, LEAST_NEAR)
    pairs: Ints = KDTree(xy).query_pairs(near, output_type="ndarray")
    pairs = pairs[plane[pairs[:, 0]] != plane[pairs[:, 1]]]
    one, other = plane[pairs].T
    difference, middle = (
        segments.planes.abc[one] - segments.planes.abc[other],
        xy[pairs].mean(axis=1),
    )
    tilt = np.hypot(difference[:, 0], difference[:, 1])
    meeting = np.abs((difference[:, :2] * middle).sum(axis=1) + difference[:, 2]) < near / 2 * tilt
    keys, lines = (one * len(rims) + other)[meeting], []
    normalised, middle = difference[meeting] / tilt[meeting, None], middle[meeting]
    for key in np.unique(keys).tolist():
        a, b, c = normalised[(its := keys == key).argmax()].tolist()
        along = middle[its] @ (-b, a)
        start, end = along.min() - segments.spacing, along.max() + segments.spacing
        lines.append((-c * a - start * b, -c * b + start * a, -c * a - end * b, -c * b + end * a))
    return np.array(lines).reshape(-1, 4)

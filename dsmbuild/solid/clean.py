"""Remove from a roof plan what no valid solid can have: roofs under the floor and near misses."""

import math
from enum import IntEnum
from itertools import chain

import numpy as np
import shapely

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import CLEARANCE, RESOLUTION, Floats, Floats2D, Ints, Ints1D, Ints2D, RoofPlan
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: Heights on one vertex that differ by less than this many metres are one height.
SAME_HEIGHT_TOLERANCE = 0.006
#: Every roof stays this many metres above the floor.
MIN_ROOF_HEIGHT = 0.2
#: Joining vertices can make new near misses, so it is repeated, at most this often.
MAX_CLEARANCE_PASSES = 20
#: A vertex that nearly touches an edge is merged with an end of it within this many metres.
MAX_END_MERGE_DISTANCE = 1.5 * CLEARANCE


class Fixity(IntEnum):
    """How firmly a vertex of a plan is fixed, from the freest to the firmest."""

    INSIDE = 0
    ALONG_OUTLINE = 1
    CORNER = 2


def clip_above(plan: RoofPlan, floor: float) -> RoofPlan:
    """Return the plan with a low level roof wherever a plane dives towards the floor."""
    lowest = floor + MIN_ROOF_HEIGHT
    xy = plan.vertices.tolist()
    too_low = []
    for face, (a, b, c) in zip(plan.faces, plan.planes.tolist()):
        heights = [a * xy[vertex][0] + b * xy[vertex][1] + c for vertex in face[0]]
        too_low.append(min(heights) < lowest - SAME_HEIGHT_TOLERANCE)
    if not any(too_low):
        return plan

    pieces = []
    for polygon, plane, is_too_low in zip(plan.polygons(), plan.planes, too_low):
        if is_too_low:
            below = _region_below(plane, lowest, polygon)
            pieces.append((polygon.difference(below), plane))
            pieces.append((polygon.intersection(below), (0, 0, lowest)))
        else:
            pieces.append((polygon, plane))

    polygons = []
    planes = []
    for piece, plane in pieces:
        for part in shapely.get_parts(piece):
            if part.area > 0:
                polygons.append(part)
                planes.append(plane)
    return RoofPlan.from_polygons(polygons, planes)


def _region_below(plane: Floats, height: float, polygon: shapely.Polygon) -> shapely.Geometry:
    """Return a rectangle that covers the part of a polygon where a plane is below a height.

    The plane must be below that height somewhere in the polygon.
    """
    gradient = plane[:2]
    slope = math.hypot(*gradient)
    centre = np.array(polygon.centroid.coords[0])
    # The perimeter is longer than any distance within the polygon.
    size = polygon.length
    rise = gradient @ centre + plane[2] - height
    if abs(rise) >= slope * size:
        # The contour at this height misses the polygon, so all of the polygon is below it.
        return polygon.envelope.buffer(1)
    uphill = gradient / slope
    on_contour = centre - uphill * rise / slope
    along_contour = np.array([-uphill[1], uphill[0]]) * size
    start = on_contour - along_contour
    end = on_contour + along_contour
    depth = 3 * size * uphill
    return shapely.Polygon([start, end, end - depth, start - depth])


def height_column(graph: PlanGraph, vertex: int, floor: float) -> dict[int, int]:
    """Return the height of each label on a vertex, in grid units. `OUTSIDE` is at the floor.

    Heights that nearly agree are made one, so that a ridge is one edge shared by its two faces.
    """
    heights = []
    for label in graph.left[vertex].values():
        if label != OUTSIDE:
            heights.append((graph.height(label, vertex), label))
    heights.sort()

    column = {OUTSIDE: round(floor / RESOLUTION)}
    group: list[tuple[float, int]] = []
    previous = -math.inf
    for height, label in heights:
        if height - previous >= SAME_HEIGHT_TOLERANCE:
            group = [(height, label)]
            column[label] = round(height / RESOLUTION)
        else:
            group.append((height, label))
            shared = round(_shared_height(graph, group) / RESOLUTION)
            for _, member in group:
                column[member] = shared
        previous = height
    return column


def _shared_height(graph: PlanGraph, group: list[tuple[float, int]]) -> float:
    """Return one height for some pairs of a height and a label, which are in rising order."""
    for height, label in group:
        a, b, _ = graph.planes[label]
        # A flat roof must stay exactly level, so the others take its height.
        if a == 0 and b == 0:
            return height
    lowest, _ = group[0]
    highest, _ = group[-1]
    return (lowest + highest) / 2


def enforce_clearance(graph: PlanGraph) -> None:
    """Join each vertex to any vertex or edge within the clearance, in place.

    The corners of the outline stay where they are.
    """
    for _ in range(MAX_CLEARANCE_PASSES):
        misses = near_misses(graph, CLEARANCE - 2 * RESOLUTION)
        if not misses:
            return
        touched: set[int] = set()
        for _, vertex, start, end in misses:
            still_exists = vertex in graph.left and graph.has_edge(start, end)
            if still_exists and touched.isdisjoint((vertex, start, end)):
                touched.update((vertex, start, end))
                _join_to_edge(graph, vertex, start, end)


def _join_to_edge(graph: PlanGraph, vertex: int, start: int, end: int) -> None:
    """Merge a vertex with the nearer end of an edge, or else lead the edge through the vertex."""
    nearer_end = min(start, end, key=lambda candidate: graph.length(vertex, candidate))
    if graph.length(vertex, nearer_end) < MAX_END_MERGE_DISTANCE:
        if fixity(graph, nearer_end) < fixity(graph, vertex):
            graph.merge(nearer_end, into=vertex)
        else:
            graph.merge(vertex, into=nearer_end)
        return
    if graph.is_outline_edge(start, end) and not graph.on_outline(vertex):
        # The outline must not bend, so the vertex moves onto it.
        graph.xy[vertex] = graph.foot(vertex, start, end)
    graph.split(start, end, vertex)


def fixity(graph: PlanGraph, vertex: int) -> Fixity:
    """Return how firmly a vertex is fixed."""
    if not graph.on_outline(vertex):
        return Fixity.INSIDE
    return Fixity.CORNER if graph.is_corner(vertex) else Fixity.ALONG_OUTLINE


def near_misses(graph: PlanGraph, distance: float) -> list[tuple[float, int, int, int]]:
    """Find each vertex that is within `distance` metres of an edge, other than its own edges.

    Each result holds the distance, the vertex and the two ends of the edge. The nearest is first.
    """
    xy, edges, west_ends = _as_arrays(graph)
    x = xy[:, 0]
    vertices = np.fromiter(graph.left, np.int64)
    vertices = vertices[x[vertices].argsort()]
    first_candidate = x[vertices].searchsorted(west_ends - distance)
    return sorted(_sweep_near_misses(xy, vertices, edges, first_candidate, distance))


def crossed_edges(graph: PlanGraph) -> list[int]:
    """Return the vertices at the ends of the edges that cross another edge."""
    xy, edges, west_ends = _as_arrays(graph)
    return list(_sweep_crossings(xy, edges.take(west_ends.argsort(), axis=0)))


def _as_arrays(graph: PlanGraph) -> tuple[Floats, Ints, Floats]:
    """Return the positions (n, 2) of the vertices, and each edge's ends (m, 2) and smallest x."""
    xy = np.fromiter(chain.from_iterable(graph.xy), float).reshape(-1, 2)
    ends: list[int] = []
    for start, neighbours in graph.left.items():
        for end in neighbours:
            if start < end:
                ends += (start, end)
    edges = np.array(ends, np.int64).reshape(-1, 2)
    x = xy[:, 0][edges]
    return xy, edges, np.minimum(x[:, 0], x[:, 1])


@kernel
def _sweep_near_misses(
    xy: Floats2D, vertices: Ints1D, edges: Ints2D, first_candidate: Ints1D, distance: float
) -> list[tuple[float, int, int, int]]:
    """Compare each edge with the vertices in its range of x.

    The `vertices` are sorted by x, and `first_candidate` (m,) says where each edge's range starts.
    """
    misses = []
    for edge in range(len(edges)):
        start, end = edges[edge, 0], edges[edge, 1]
        dx = xy[end, 0] - xy[start, 0]
        dy = xy[end, 1] - xy[start, 1]
        inverse_squared_length = 1 / max(dx * dx + dy * dy, 1e-18)
        east_limit = max(xy[start, 0], xy[end, 0]) + distance
        for rank in range(first_candidate[edge], len(vertices)):
            vertex = vertices[rank]
            if xy[vertex, 0] > east_limit:
                break
            x = xy[vertex, 0] - xy[start, 0]
            y = xy[vertex, 1] - xy[start, 1]
            share = min(max((x * dx + y * dy) * inverse_squared_length, 0.0), 1.0)
            x -= share * dx
            y -= share * dy
            squared_distance = x * x + y * y
            if squared_distance < distance * distance and vertex != start and vertex != end:
                misses.append((math.sqrt(squared_distance), vertex, start, end))
    return misses


@kernel
def _sweep_crossings(xy: Floats2D, edges: Ints2D) -> list[int]:
    """Return the ends of the crossing `edges` (m, 2), which are sorted by their smallest x."""
    ends = []
    for i in range(len(edges)):
        a, b = edges[i, 0], edges[i, 1]
        for j in range(i + 1, len(edges)):
            p, q = edges[j, 0], edges[j, 1]
            if min(xy[p, 0], xy[q, 0]) > max(xy[a, 0], xy[b, 0]):
                break
            if _separates(xy, a, b, p, q) and _separates(xy, p, q, a, b):
                for end in (a, b, p, q):
                    ends.append(end)
    return ends


@subkernel
def _separates(xy: Floats, a: int, b: int, p: int, q: int) -> bool:
    """Return whether the line through a and b has p and q on opposite sides, beyond rounding."""
    dx = xy[b, 0] - xy[a, 0]
    dy = xy[b, 1] - xy[a, 1]
    side_of_p = dx * (xy[p, 1] - xy[a, 1]) - dy * (xy[p, 0] - xy[a, 0])
    side_of_q = dx * (xy[q, 1] - xy[a, 1]) - dy * (xy[q, 0] - xy[a, 0])
    return side_of_p * side_of_q < -1e-14

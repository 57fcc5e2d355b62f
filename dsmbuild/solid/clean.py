"""Remove from a roof plan what no valid solid can have: near misses, pinches and roofs under the floor."""

import math
from itertools import chain

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.jit import kernel
from dsmbuild.model import CLEARANCE, RESOLUTION, Floats, Ints, RoofPlan
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

SAME_HEIGHT = 0.006  # m: heights this close on one vertex are one height
MIN_ROOF_HEIGHT = 0.2  # m above the floor
PINCH_GAP = (0.04, 0.11)  # m: the least and the most by which a pinch is opened
PINCH_SKEW = 0.03  # m per m: how far that may turn the edge that gives way
MAX_PASSES = 20


def clip_above(plan: RoofPlan, floor: float) -> RoofPlan:
    """Where a plane dives towards the floor, continue it as a low level roof."""
    lowest = floor + MIN_ROOF_HEIGHT
    xy, limit = plan.vertices.tolist(), lowest - SAME_HEIGHT
    faces = zip(plan.faces, plan.planes.tolist())
    dives = [
        min([a * xy[v][0] + b * xy[v][1] + c for v in face[0]]) < limit for face, (a, b, c) in faces
    ]
    if not any(dives):
        return plan
    polygons, planes = [], []
    for polygon, plane, is_diving in zip(plan.polygons(), plan.planes, dives):
        pieces = [(polygon, plane)]
        if is_diving:
            low = _where_below(plane, lowest, polygon)
            pieces = [(polygon.difference(low), plane), (polygon.intersection(low), (0, 0, lowest))]
        for piece, its_plane in pieces:
            parts = [part for part in shapely.get_parts(piece) if part.area > 0]
            polygons += parts
            planes += [its_plane] * len(parts)
    return RoofPlan.from_polygons(polygons, planes)


def _where_below(plane: Floats, height: float, polygon: shapely.Polygon) -> shapely.Geometry:
    slope, centre, size = (
        math.hypot(*plane[:2]),
        np.array(polygon.centroid.coords[0]),
        polygon.length,
    )
    rise = plane[:2] @ centre + plane[2] - height
    if abs(rise) >= slope * size:
        return polygon.envelope.buffer(1)
    up = plane[:2] / slope
    start, along = centre - up * rise / slope, np.array([-up[1], up[0]]) * size
    return shapely.Polygon(
        [start - along, start + along, start + along - 3 * size * up, start - along - 3 * size * up]
    )


def enforce_clearance(graph: PlanGraph) -> None:
    """Join each vertex to any vertex or edge within the clearance. The outline's corners stay put."""
    for _ in range(MAX_PASSES):
        misses = near_misses(graph, CLEARANCE - 2 * RESOLUTION)
        if not misses:
            return
        touched: set[int] = set()
        for _, vertex, a, b in misses:
            if (
                touched.isdisjoint((vertex, a, b))
                and vertex in graph.left
                and b in graph.left.get(a, ())
            ):
                touched.update((vertex, a, b))
                _join(graph, vertex, a, b)


def _join(graph: PlanGraph, vertex: int, a: int, b: int) -> None:
    end = min(a, b, key=lambda v: graph.length(vertex, v))
    if graph.length(vertex, end) < 1.5 * CLEARANCE:
        graph.merge(*sorted((vertex, end), key=lambda v: (graph.is_corner(v), graph.on_outline(v))))
        return
    if OUTSIDE in (graph.left[a][b], graph.left[b][a]) and not graph.on_outline(vertex):
        graph.xy[vertex] = graph.foot(vertex, a, b)
    graph.split(a, b, vertex)


def near_misses(graph: PlanGraph, distance: float) -> list[tuple[float, int, int, int]]:
    """Each vertex within `distance` of an edge that it is no end of, as (distance, vertex, a, b), nearest first."""
    xy, edges = _arrays(graph)
    vertices = np.fromiter(graph.left, np.int64)
    vertices = vertices[xy[vertices, 0].argsort()]
    starts = np.searchsorted(xy[vertices, 0], xy[edges, 0].min(axis=1) - distance)
    return sorted(_near_misses(xy, vertices, starts, edges, distance))


def crossed_edges(graph: PlanGraph) -> list[int]:
    """The ends of the edges that cross another."""
    xy, edges = _arrays(graph)
    return list(_crossed(xy, edges[xy[edges, 0].min(axis=1).argsort()]))


def _arrays(graph: PlanGraph) -> tuple[Floats, Ints]:
    ends = [end for a, arms in graph.left.items() for b in arms if a < b for end in (a, b)]
    return np.fromiter(chain.from_iterable(graph.xy), float).reshape(-1, 2), np.array(
        ends, np.int64
    ).reshape(-1, 2)


@kernel
def _near_misses(
    xy: Floats, vertices: Ints, starts: Ints, edges: Ints, distance: float
) -> list[tuple[float, int, int, int]]:
    """The `vertices` are in order of x, and `starts` gives the first that may be near each edge."""
    misses = []
    for k in range(len(edges)):
        a, b = edges[k, 0], edges[k, 1]
        ex, ey = xy[b, 0] - xy[a, 0], xy[b, 1] - xy[a, 1]
        scale = 1 / max(ex * ex + ey * ey, 1e-18)
        for v in vertices[starts[k] :]:
            if xy[v, 0] > max(xy[a, 0], xy[b, 0]) + distance:
                break
            x, y = xy[v, 0] - xy[a, 0], xy[v, 1] - xy[a, 1]
            along = min(max((x * ex + y * ey) * scale, 0.0), 1.0)
            squared = (x - along * ex) ** 2 + (y - along * ey) ** 2
            if squared < distance * distance and v != a and v != b:
                misses.append((math.sqrt(squared), v, a, b))
    return misses


@kernel
def _straddles(xy: Floats, a: int, b: int, p: int, q: int) -> bool:
    ex, ey = xy[b, 0] - xy[a, 0], xy[b, 1] - xy[a, 1]
    first = ex * (xy[p, 1] - xy[a, 1]) - ey * (xy[p, 0] - xy[a, 0])
    return first * (ex * (xy[q, 1] - xy[a, 1]) - ey * (xy[q, 0] - xy[a, 0])) < -1e-14


@kernel
def _crossed(xy: Floats, edges: Ints) -> list[int]:
    """The `edges` are in order of their least x."""
    ends = []
    for i in range(len(edges)):
        for j in range(i + 1, len(edges)):
            a, b, p, q = edges[i, 0], edges[i, 1], edges[j, 0], edges[j, 1]
            if min(xy[p, 0], xy[q, 0]) > max(xy[a, 0], xy[b, 0]):
                break
            if _straddles(xy, a, b, p, q) and _straddles(xy, p, q, a, b):
                for end in (a, b, p, q):
                    ends.append(end)
    return ends


def column(graph: PlanGraph, vertex: int, floor: float) -> dict[int, int]:
    """The height of each label on a vertex, in grid units. Heights that nearly agree are made one."""
    (x, y), planes, heights = graph.xy[vertex], graph.planes, {OUTSIDE: round(floor / RESOLUTION)}
    rising = [
        (planes[f][0] * x + planes[f][1] * y + planes[f][2], f)
        for f in graph.left[vertex].values()
        if f != OUTSIDE
    ]
    if len(rising) == 1:
        return heights | {rising[0][1]: round(rising[0][0] / RESOLUTION)}
    rising.sort()
    start = 0
    for end, (z, _) in enumerate(rising, 1):
        if end < len(rising) and rising[end][0] - z < SAME_HEIGHT:
            continue
        group, start = rising[start:end], end
        if len(group) > 1:
            level = [height for height, label in group if not any(planes[label][:2])]
            z = level[0] if level else (group[0][0] + z) / 2  # a flat roof stays exactly level
        for _, label in group:
            heights[label] = round(z / RESOLUTION)
    return heights


def open_pinches(graph: PlanGraph, floor: float) -> None:
    """Split each vertex where a face touches itself, or the heights go high, low, high, low."""
    waiting = [vertex for vertex, arms in graph.left.items() if len(arms) > 3]
    xy = np.array(graph.xy if waiting else [])
    while waiting:
        vertex = waiting.pop()
        if len(graph.left.get(vertex, ())) > 3 and _pinches(
            graph, vertex, graph.around(vertex), floor
        ):
            _slide_an_edge(graph, vertex, _near_arms(graph, vertex, xy), floor)
            xy = np.vstack([xy, graph.xy[len(xy) :]])
            waiting.append(vertex)


def _near_arms(graph: PlanGraph, vertex: int, xy: Floats) -> list[int]:
    """Return the vertices in or beside the box around the edges of one. `xy` are the places of all."""
    ends = xy[[vertex, *graph.left[vertex]]]
    (left, bottom), (right, top) = ends.min(axis=0) - PINCH_GAP[1], ends.max(axis=0) + PINCH_GAP[1]
    near = np.flatnonzero(
        (xy[:, 0] >= left) & (xy[:, 0] <= right) & (xy[:, 1] >= bottom) & (xy[:, 1] <= top)
    )
    return [other for other in near.tolist() if other in graph.left]


def _pinches(graph: PlanGraph, vertex: int, arms: list[int], floor: float) -> int:
    """How many labels and peaks too many the sectors after `arms` have."""
    labels = [graph.left[vertex][arm] for arm in arms]
    labels = [label for k, label in enumerate(labels) if label != labels[k - 1]]
    heights = column(graph, vertex, floor)
    z = [
        heights[label] for k, label in enumerate(labels) if heights[label] != heights[labels[k - 1]]
    ]
    peaks = sum(z[k - 2] < z[k - 1] > z[k] for k in range(len(z)))
    return len(labels) - len(set(labels)) + max(peaks - 1, 0)


def _slide_an_edge(graph: PlanGraph, vertex: int, near: list[int], floor: float) -> None:
    """Move one edge's end a little way up a neighbouring edge, so that one sector no longer reaches the vertex."""
    arms, options = graph.around(vertex), []
    for first, second in zip(arms, arms[1:] + arms[:1]):
        sine = (
            2
            * graph.area([vertex, first, second])
            / graph.length(vertex, first)
            / graph.length(vertex, second)
        )
        if sine <= 0.01:
            continue
        remaining = _pinches(graph, vertex, [arm for arm in arms if arm != first], floor)
        for moved, rail in ((first, second), (second, first)):
            gap = min(
                max(PINCH_SKEW * graph.length(vertex, moved), PINCH_GAP[0]) / sine, PINCH_GAP[1]
            )
            for share in (
                min(gap / graph.length(vertex, rail), 0.5) / divisor for divisor in (1, 3)
            ):
                rank = (
                    _stiffness(graph, vertex, moved),
                    remaining,
                    -share * graph.length(vertex, rail) * sine,
                )
                options.append((rank, moved, rail, graph.between(vertex, rail, share)))
    if not options:
        raise GeometryError("a pinch in the roof plan cannot be opened")
    stop, best = graph.new_vertex(graph.xy[vertex]), (-math.inf, vertex, vertex, graph.xy[vertex])
    for _, moved, rail, graph.xy[stop] in sorted(options):
        best = max(
            best,
            (_room(graph, vertex, moved, rail, stop, near, floor), moved, rail, graph.xy[stop]),
        )
        if best[0] >= CLEARANCE:
            break
    _, moved, rail, graph.xy[stop] = best
    graph.split(vertex, rail, stop)
    graph.add(stop, moved, *(labels := graph.remove(vertex, moved)))
    graph.add(vertex, stop, *labels)


def _room(
    graph: PlanGraph, vertex: int, moved: int, rail: int, stop: int, near: list[int], floor: float
) -> float:
    """The clearance left if an edge ended on `stop`: negative if it swept over a vertex or under the floor."""
    labels = {graph.left[vertex][moved], graph.left[moved][vertex]} - {OUTSIDE}
    room = min(graph.height(label, stop) - floor for label in labels)
    for other in near:
        if other != moved and (distance := graph.offset(other, stop, moved)) < PINCH_GAP[1]:
            sides = {
                graph.area([other, a, b]) > 0
                for a, b in ((vertex, stop), (stop, moved), (moved, vertex))
            }
            room = min(room, -1.0 if len(sides) == 1 and other not in (vertex, rail) else distance)
    return room


def _stiffness(graph: PlanGraph, a: int, b: int) -> int:
    """A step gives way before a ridge, and a ridge before the outline."""
    left, right = graph.left[a][b], graph.left[b][a]
    if OUTSIDE in (left, right):
        return 2
    return int(abs(graph.height(left, a) - graph.height(right, a)) < SAME_HEIGHT)

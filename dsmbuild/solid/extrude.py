"""Raise a roof plan into a closed solid (3D BAG, "Extrusion")."""

from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import GROUND, RESOLUTION, ROOF, WALL, RoofPlan, Solid
from dsmbuild.solid.clean import (
    MIN_ROOF_HEIGHT,
    SAME_HEIGHT,
    clip_above,
    column,
    enforce_clearance,
    open_pinches,
)
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point

COPLANAR = 1.5 * RESOLUTION  # walls that stay this close to one line are one face
NECK = 0.15  # m: and share this much height, since rounding would fold a thinner neck
SHORTEST = 3 * RESOLUTION  # an edge is not split closer to its end than this

Columns = dict[int, dict[int, int]]  # plan vertex -> label -> height
Corner = tuple[int, int]  # plan vertex, height


class _Wall(NamedTuple):
    """On the edge from `a` to `b`, facing right. Each end has a bottom and a top."""

    a: int
    b: int
    at_a: tuple[int, int]
    at_b: tuple[int, int]


def extrude(plan: RoofPlan, floor: float) -> Solid:
    """The solid under a roof plan, on the millimetre grid: a floor, vertical walls and the roof faces.

    The plan must be one connected piece. Its faces may cross in height, touch in a point or dive
    under the floor: each of those is resolved first, so that the solid is valid by construction.
    """
    return _raise(PlanGraph.from_plan(clip_above(plan, floor)), floor)


def extrude_graph(graph: PlanGraph, floor: float) -> Solid:
    """As `extrude`, but without the detour through a `RoofPlan` unless a plane dives or two are the same."""
    lowest, labels = floor + MIN_ROOF_HEIGHT - SAME_HEIGHT, graph.labels()
    corners = [
        (label, vertex)
        for vertex, arms in graph.left.items()
        for label in arms.values()
        if label != OUTSIDE
    ]
    if min(starmap(graph.height, corners)) < lowest or len(
        {tuple(graph.planes[k]) for k in labels}
    ) < len(labels):
        return extrude(graph.to_plan(), floor)
    return _raise(graph.copy(), floor)


def _raise(graph: PlanGraph, floor: float) -> Solid:
    enforce_clearance(graph)
    graph.straighten(COPLANAR)
    open_pinches(graph, floor)
    for vertex in graph.left:
        graph.xy[vertex] = _on_grid(graph.xy[vertex])
    columns = {vertex: column(graph, vertex, floor) for vertex in graph.left}
    _split_crossings(graph, columns)

    rings, runs = graph.rings(), _straight_runs(graph, _walls(graph, columns))
    floor_rings = sorted(rings[OUTSIDE], key=graph.area)
    if not floor_rings or (len(floor_rings) > 1 and graph.area(floor_rings[1]) < 0):
        raise GeometryError("the roof plan is not one connected piece")
    # Under the middle of a wall the floor needs no vertex.
    level = round(floor / RESOLUTION)
    spare = {
        (w.a, level) for run in runs for v, w in pairwise(run) if v.at_b[0] == w.at_a[0] == level
    }

    floors = [[[(vertex, level) for vertex in ring] for ring in floor_rings]]
    walls = [[_wall_ring(run, columns)] for run in runs]
    roofs = [
        [[(v, columns[v][label]) for v in ring] for ring in face]
        for label, face in graph.faces(rings)
    ]
    places: dict[Corner, int] = {}
    faces = [
        [
            [places.setdefault(corner, len(places)) for corner in ring if corner not in spare]
            for ring in face
        ]
        for face in floors + walls + roofs
    ]
    on_grid = {
        v: (round(graph.xy[v][0] / RESOLUTION), round(graph.xy[v][1] / RESOLUTION))
        for v in graph.left
    }
    vertices = np.array([value for v, z in places for value in (*on_grid[v], z)], np.int64).reshape(
        -1, 3
    )
    return Solid(vertices, faces, [GROUND, *[WALL] * len(walls), *[ROOF] * len(roofs)])


def _on_grid(point: Point) -> Point:
    return round(point[0] / RESOLUTION) * RESOLUTION, round(point[1] / RESOLUTION) * RESOLUTION


def _split_crossings(graph: PlanGraph, columns: Columns) -> None:
    """Where two roofs change places along an edge, add the vertex where they are equally high."""
    for a, b, left, right in graph.edges():
        if (columns[a][left] - columns[a][right]) * (columns[b][left] - columns[b][right]) >= 0:
            continue
        at_a, at_b = (graph.height(left, v) - graph.height(right, v) for v in (a, b))
        margin = min(SHORTEST / graph.length(a, b), 0.5)
        vertex = graph.new_vertex(
            _on_grid(graph.between(a, b, min(max(at_a / (at_a - at_b), margin), 1 - margin)))
        )
        graph.split(a, b, vertex)
        gentler = min(
            left, right, key=lambda label: abs(graph.planes[label][0]) + abs(graph.planes[label][1])
        )
        columns[vertex] = dict.fromkeys(
            (left, right), round(graph.height(gentler, vertex) / RESOLUTION)
        )


def _walls(graph: PlanGraph, columns: Columns) -> list[_Wall]:
    walls = []
    for a, b, left, right in graph.edges():
        rise = columns[a][left] - columns[a][right] + columns[b][left] - columns[b][right]
        if rise < 0:
            a, b, left, right = b, a, right, left
        if rise:
            walls.append(
                _Wall(
                    a,
                    b,
                    (columns[a][right], columns[a][left]),
                    (columns[b][right], columns[b][left]),
                )
            )
    return walls


def _straight_runs(graph: PlanGraph, walls: list[_Wall]) -> list[list[_Wall]]:
    """Group the walls that continue each other in one plane."""
    starting: dict[int, list[_Wall]] = {}
    for wall in walls:
        starting.setdefault(wall.a, []).append(wall)
    following = {
        wall: other
        for wall in walls
        for other in starting.get(wall.b, ())
        if _continues(graph, wall, other)
    }
    followers, done, runs = set(following.values()), set(), []
    for wall in sorted(walls, key=followers.__contains__):
        if wall in done:
            continue
        run = [wall]
        while (other := following.get(run[-1])) and other not in done and other is not wall:
            if len(run) > 1 and any(
                graph.offset(member.b, wall.a, other.b) > COPLANAR for member in run
            ):
                break
            run.append(other)
        done.update(run)
        runs.append(run)
    return runs


def _continues(graph: PlanGraph, wall: _Wall, other: _Wall) -> bool:
    (bottom, top), (next_bottom, next_top) = wall.at_b, other.at_a
    # A jog in both bottom and top puts four corners in line across the face, which trips triangulators.
    if (bottom != next_bottom and top != next_top) or graph.offset(
        wall.b, wall.a, other.b
    ) > COPLANAR:
        return False
    return (min(top, next_top) - max(bottom, next_bottom)) * RESOLUTION > NECK


def _wall_ring(run: list[_Wall], columns: Columns) -> list[Corner]:
    """Along the bottom and back along the top, through every height of each column on the way."""
    ring: list[Corner] = []
    z = run[0].at_a[1]
    edges = [(a, at_a[0], at_b[0]) for a, _, at_a, at_b in run]
    edges += [(b, at_b[1], at_a[1]) for _, b, at_a, at_b in reversed(run)]
    for vertex, start, end in edges:
        if z != start:  # up or down the column to where this edge starts
            ring.append((vertex, z))
            if len(columns[vertex]) > 2:
                passed = {h for h in columns[vertex].values() if z < h < start or start < h < z}
                ring += [(vertex, h) for h in sorted(passed, reverse=start < z)]
        ring.append((vertex, start))
        z = end
    first = ring.index((run[0].a, run[0].at_a[0]))
    return ring[first:] + ring[:first]

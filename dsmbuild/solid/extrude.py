"""Raise a roof plan into a closed solid (3D BAG, "Extrusion").

The plan is first cleaned of all that a valid solid cannot have. Each of its vertices then gets a
column of heights, with one height for each face around it. Every edge whose two sides differ in
height gets a wall, and walls that continue each other become one face. The floor, the walls and the
roofs all take their corners from the same columns, so the solid is closed by construction.
"""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import GROUND, RESOLUTION, ROOF, WALL, Face, Ints, RoofPlan, Solid
from dsmbuild.solid.clean import (
    MIN_ROOF_HEIGHT,
    SAME_HEIGHT_TOLERANCE,
    clip_above,
    enforce_clearance,
    height_column,
)
from dsmbuild.solid.pinches import open_pinches
from dsmbuild.solid.plangraph import OUTSIDE, LabelledEdge, PlanGraph, Point

#: Walls that stay within this many metres of one line become one face.
COPLANAR_WALL_TOLERANCE = 1.5 * RESOLUTION
#: Such walls must share this many metres of height, since rounding would fold a thinner neck.
MIN_WALL_NECK_HEIGHT = 0.15
#: An edge is not split closer to its end than this many metres.
MIN_SPLIT_MARGIN = 3 * RESOLUTION

#: ``columns[vertex][label]`` is the height of a label on a vertex of the plan, in grid units.
HeightColumns = dict[int, dict[int, int]]
#: A corner of the solid is a vertex of the plan and a height in grid units.
SolidCorner = tuple[int, int]


class _EdgeWall(NamedTuple):
    """The wall on the edge from `start` to `end`, which faces right. Heights are in grid units."""

    start: int
    end: int
    start_bottom: int
    start_top: int
    end_bottom: int
    end_top: int


def extrude(plan: RoofPlan, floor: float) -> Solid:
    """Build the solid under a roof plan: a floor, vertical walls and the roof faces.

    The faces of the plan may cross in height, touch in a point or dive under the floor. Each of
    those is resolved first, so that the solid is valid by construction.

    Parameters
    ----------
    plan : RoofPlan
        The roof faces and their planes, in metres. They must form one connected piece.
    floor : float
        The height of the floor in metres. Roofs are kept 0.2 m above it.

    Returns
    -------
    Solid
        The solid on the millimetre grid. The floor is its first face, and the roofs are its last.

    Raises
    ------
    GeometryError
        If the plan is not one connected piece, or its faces overlap.

    References
    ----------
    3D geoinformation, Delft University of Technology. "3D BAG", slides of the course
    GEO1004, section "Extrusion". https://3d.bk.tudelft.nl/courses/geo1004

    Examples
    --------
    A gable roof has two planes ``z = a x + b y + c``, which meet in the ridge:

    >>> import shapely
    >>> from dsmbuild import RoofPlan, extrude
    >>> faces = [shapely.box(0, 0, 10, 4), shapely.box(0, 4, 10, 8)]
    >>> plan = RoofPlan.from_polygons(faces, [(0, 1, 3), (0, -1, 11)])
    >>> solid = extrude(plan, floor=0.0)
    >>> solid.surfaces.count("WallSurface"), solid.surfaces.count("RoofSurface")
    (4, 2)
    >>> solid.xyz.max(axis=0).round(3).tolist()
    [10.0, 8.0, 7.0]
    """
    return _build_solid(PlanGraph.from_plan(clip_above(plan, floor)), floor)


def extrude_graph(graph: PlanGraph, floor: float) -> Solid:
    """Build the solid under a plan that is given as a graph, as `extrude` does.

    The graph goes through a `RoofPlan` only if a plane must be clipped or two planes are the same.
    """
    lowest = floor + MIN_ROOF_HEIGHT - SAME_HEIGHT_TOLERANCE
    is_too_low = False
    labels = set()
    for vertex, neighbours in graph.left.items():
        for label in neighbours.values():
            if label != OUTSIDE:
                labels.add(label)
                if graph.height(label, vertex) < lowest:
                    is_too_low = True

    distinct_planes = {tuple(graph.planes[label]) for label in labels}
    if is_too_low or len(distinct_planes) < len(labels):
        return extrude(graph.to_plan(), floor)
    return _build_solid(graph.copy(), floor)


def _build_solid(graph: PlanGraph, floor: float) -> Solid:
    """Clean a plan whose roofs are all above the floor, in place, and return its solid."""
    enforce_clearance(graph)
    graph.straighten(COPLANAR_WALL_TOLERANCE)
    open_pinches(graph, floor)
    for vertex in graph.left:
        graph.xy[vertex] = _snap_to_grid(graph.xy[vertex])
    columns = {vertex: height_column(graph, vertex, floor) for vertex in graph.left}
    edges = graph.edges()
    if _split_crossings(graph, edges, columns):
        edges = graph.edges()

    rings = graph.rings()
    runs = _straight_runs(graph, _edge_walls(edges, columns))
    floor_height = round(floor / RESOLUTION)
    floor_rings = _floor_rings(graph, rings[OUTSIDE])
    floor_face = [[(vertex, floor_height) for vertex in ring] for ring in floor_rings]
    walls = [[_wall_ring(run, columns)] for run in runs]
    roofs = [_lift(face, label, columns) for label, face in graph.faces(rings)]

    needless = _corners_under_walls(runs, floor_height)
    vertices, faces = _number_corners(graph, [floor_face, *walls, *roofs], needless)
    surfaces: list[str | None] = [GROUND]
    surfaces += [WALL] * len(walls)
    surfaces += [ROOF] * len(roofs)
    return Solid(vertices, faces, surfaces)


def _snap_to_grid(point: Point) -> Point:
    x, y = point
    return round(x / RESOLUTION) * RESOLUTION, round(y / RESOLUTION) * RESOLUTION


def _split_crossings(graph: PlanGraph, edges: list[LabelledEdge], columns: HeightColumns) -> bool:
    """Split each edge along which two roofs cross, and return whether there was any.

    The new vertex is the point where the roofs are equally high.
    """
    is_changed = False
    for start, end, left, right in edges:
        start_step = columns[start][left] - columns[start][right]
        end_step = columns[end][left] - columns[end][right]
        if start_step * end_step >= 0:
            continue
        # The planes place the crossing more exactly than the rounded columns do.
        start_gap = graph.height(left, start) - graph.height(right, start)
        end_gap = graph.height(left, end) - graph.height(right, end)
        margin = min(MIN_SPLIT_MARGIN / graph.length(start, end), 0.5)
        share = min(max(start_gap / (start_gap - end_gap), margin), 1 - margin)
        vertex = graph.new_vertex(_snap_to_grid(graph.between(start, end, share)))
        graph.split(start, end, vertex)

        # Snapping changes the height of the gentler plane least.
        gentler = min(left, right, key=lambda label: _steepness(graph.planes[label]))
        height = round(graph.height(gentler, vertex) / RESOLUTION)
        columns[vertex] = {left: height, right: height}
        is_changed = True
    return is_changed


def _steepness(plane: list[float]) -> float:
    a, b, _ = plane
    return abs(a) + abs(b)


def _floor_rings(graph: PlanGraph, outline_rings: list[list[int]]) -> Face:
    """Return the rings of the floor, the outer one first. Seen from above, it runs clockwise."""
    if len(outline_rings) == 1:
        return outline_rings
    rings = sorted(outline_rings, key=graph.area)
    # A second clockwise ring is the outline of a second piece.
    if not rings or graph.area(rings[1]) < 0:
        raise GeometryError("the roof plan is not one connected piece")
    return rings


def _lift(face: Face, label: int, columns: HeightColumns) -> list[list[SolidCorner]]:
    """Return the rings of a face of the plan at the heights of its label."""
    return [[(vertex, columns[vertex][label]) for vertex in ring] for ring in face]


def _edge_walls(edges: list[LabelledEdge], columns: HeightColumns) -> list[_EdgeWall]:
    """Return a wall for each edge whose sides differ in height, facing the lower side."""
    walls = []
    for start, end, left, right in edges:
        start_left, start_right = columns[start][left], columns[start][right]
        end_left, end_right = columns[end][left], columns[end][right]
        step = start_left - start_right + end_left - end_right
        if step > 0:
            walls.append(_EdgeWall(start, end, start_right, start_left, end_right, end_left))
        elif step < 0:
            walls.append(_EdgeWall(end, start, end_left, end_right, start_left, start_right))
    return walls


def _straight_runs(graph: PlanGraph, walls: list[_EdgeWall]) -> list[list[_EdgeWall]]:
    """Group the walls into runs that continue each other in one plane."""
    successors = _find_successors(graph, walls)
    has_predecessor = set(successors.values())
    done: set[_EdgeWall] = set()
    runs = []
    # The walls that continue no other wall come first, so that a run starts at its beginning.
    for first in sorted(walls, key=lambda wall: wall in has_predecessor):
        if first in done:
            continue
        run = [first]
        while run[-1] in successors:
            successor = successors[run[-1]]
            if successor in done or successor is first:
                break
            # Many slight bends can add up to a curve, so the whole run is checked again.
            if len(run) > 1 and any(
                graph.offset(wall.end, first.start, successor.end) > COPLANAR_WALL_TOLERANCE
                for wall in run
            ):
                break
            run.append(successor)
        done.update(run)
        runs.append(run)
    return runs


def _find_successors(graph: PlanGraph, walls: list[_EdgeWall]) -> dict[_EdgeWall, _EdgeWall]:
    """Return the wall that continues each wall, where there is one."""
    starting_at = defaultdict(list)
    for wall in walls:
        starting_at[wall.start].append(wall)
    successors = {}
    for wall in walls:
        for candidate in starting_at[wall.end]:
            if _continues(graph, wall, candidate):
                successors[wall] = candidate
    return successors


def _continues(graph: PlanGraph, wall: _EdgeWall, successor: _EdgeWall) -> bool:
    """Return whether a wall can form one face with a wall that starts at its end."""
    # A jog in both the bottom and the top would put four corners in line across the face, which
    # trips triangulators.
    if wall.end_bottom != successor.start_bottom and wall.end_top != successor.start_top:
        return False
    if graph.offset(wall.end, wall.start, successor.end) > COPLANAR_WALL_TOLERANCE:
        return False
    neck_top = min(wall.end_top, successor.start_top)
    neck_bottom = max(wall.end_bottom, successor.start_bottom)
    return (neck_top - neck_bottom) * RESOLUTION > MIN_WALL_NECK_HEIGHT


def _wall_ring(run: list[_EdgeWall], columns: HeightColumns) -> list[SolidCorner]:
    """Return the ring of a run of walls, which goes along the bottom and back along the top.

    Where the ring climbs or descends a column, it has a corner at every height that it passes,
    since other faces meet it there.
    """
    # Each side of the ring is the vertex that it leaves, and its heights at both ends.
    bottom = []
    top = []
    for start, end, start_bottom, start_top, end_bottom, end_top in run:
        bottom.append((start, start_bottom, end_bottom))
        top.append((end, end_top, start_top))

    ring: list[SolidCorner] = []
    height = run[0].start_top
    for vertex, leaving_height, arriving_height in bottom + top[::-1]:
        if height != leaving_height:
            ring.append((vertex, height))
            # It takes a third height to lie between two.
            if len(columns[vertex]) > 2:
                for passed in _heights_between(columns[vertex], height, leaving_height):
                    ring.append((vertex, passed))
        ring.append((vertex, leaving_height))
        height = arriving_height
    first = ring.index((run[0].start, run[0].start_bottom))
    return ring[first:] + ring[:first]


def _heights_between(column: dict[int, int], start: int, end: int) -> list[int]:
    """Return the heights of a column that lie strictly between two others, from start to end."""
    between = {z for z in column.values() if start < z < end or end < z < start}
    return sorted(between, reverse=end < start)


def _corners_under_walls(runs: list[list[_EdgeWall]], floor_height: int) -> set[SolidCorner]:
    """Return the corners of the floor under the middle of a straight wall, which no face needs."""
    corners = set()
    for run in runs:
        for wall, successor in pairwise(run):
            if wall.end_bottom == successor.start_bottom == floor_height:
                corners.add((successor.start, floor_height))
    return corners


def _number_corners(
    graph: PlanGraph, faces: list[list[list[SolidCorner]]], needless: set[SolidCorner]
) -> tuple[Ints, list[Face]]:
    """Return the vertices (n, 3) in grid units, and the faces as indices into those vertices."""
    indices: dict[SolidCorner, int] = {}
    numbered_faces = []
    for face in faces:
        numbered_face = []
        for ring in face:
            numbered_ring = []
            for corner in ring:
                if corner not in needless:
                    numbered_ring.append(indices.setdefault(corner, len(indices)))
            numbered_face.append(numbered_ring)
        numbered_faces.append(numbered_face)

    grid_xy = [(round(x / RESOLUTION), round(y / RESOLUTION)) for x, y in graph.xy]
    coordinates: list[int] = []
    for vertex, z in indices:
        x, y = grid_xy[vertex]
        coordinates += (x, y, z)
    return np.array(coordinates, np.int64).reshape(-1, 3), numbered_faces

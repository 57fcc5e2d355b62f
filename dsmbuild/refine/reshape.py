"""Give a solid its new roof by moving its vertices, so that it keeps all its faces.

The floor and the overhangs survive this way. The vertices that lie above one another form a column,
which moves sideways as a whole, so that walls stay upright. Each vertex then rises or sinks with
the facet that it lies on or hangs under. A vertex that need not move keeps its coordinates.
"""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, GROUND, RESOLUTION, Floats, Mask, Solid
from dsmbuild.refine.facets import MAX_WALL_LEAN_DEGREES, Facets
from dsmbuild.refine.geometry import face_normals, plane_heights, residuals, to_grid_units
from dsmbuild.solid.clean import SAME_HEIGHT_TOLERANCE
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.validate import PLANARITY_TOLERANCE

#: A vertex that hangs less than this many metres under a roof, as in a soffit, follows that roof.
MAX_SOFFIT_DEPTH = 0.6
#: Vertices within this many metres of each other, seen from above, are in one column.
VERTEX_COLUMN_RADIUS = 2 * RESOLUTION
#: A column does not slide in a direction whose singular value is under this share of the largest,
#: since its planes and walls hardly determine that direction.
MIN_SLIDE_SINGULAR_VALUE = 0.01


def reshape_solid(facets: Facets, plan: PlanGraph, max_move: float) -> Solid:
    """Return the facets' solid with its vertices moved to match a new plan.

    Raises GeometryError if that would spoil a face, or move a vertex over `max_move` metres.
    """
    old = facets.solid
    old_normals = face_normals(old)
    mover = _VertexMover(facets, plan, old_normals)
    for column in _vertex_columns(old.xyz):
        mover.move_column(column, max_move)
    new = replace(old, vertices=mover.vertices)

    cosines = (face_normals(new) * old_normals).sum(axis=1)
    if (cosines < 0).any():
        raise GeometryError("a face would turn over")
    min_widths = np.minimum(_face_widths(old) / 2, PLANARITY_TOLERANCE)
    if (_face_widths(new) < min_widths).any():
        raise GeometryError("a face would shrink to a sliver")
    return new


class _VertexMover:
    """Move a solid's vertices one column at a time. `vertices` is the result, in grid units."""

    def __init__(self, facets: Facets, plan: PlanGraph, normals: Floats) -> None:
        solid = facets.solid
        self.vertices = solid.vertices.copy()
        self._old_vertices = solid.vertices
        self._old_xyz = solid.xyz
        self._scale = np.array(solid.scale)
        self._old_planes = np.array(facets.plan.planes)
        self._new_planes = np.array(plan.planes)
        self._lies_on, self._hangs_under = _supporting_facets(facets)
        self._wall_normals = _wall_normals_by_vertex(solid, normals)

        self._changed_facets = set()
        for label in facets.visible_areas:
            difference = self._new_planes[label] - self._old_planes[label]
            if np.abs(plane_heights(difference, facets.corners(label))).max() > RESOLUTION:
                self._changed_facets.add(label)

        plan_vertices = [vertex for vertex in facets.plan.left if vertex in plan.left]
        self._old_plan_xy = np.array([facets.plan.xy[vertex] for vertex in plan_vertices])
        self._new_plan_xy = np.array([plan.xy[vertex] for vertex in plan_vertices])

    def move_column(self, column: list[int], max_move: float) -> None:
        """Move some vertices that lie above one another, if the new plan affects any of them."""
        xy = self._old_xyz[column[0], :2]
        shift = self._shift_in_plan(xy)
        supports = []
        for vertex in column:
            supports += self._lies_on[vertex] + self._hangs_under[vertex]
        if np.abs(shift).max() < RESOLUTION and self._changed_facets.isdisjoint(supports):
            return

        # The plan does not have every vertex, since it shows only what is seen from above.
        shift = shift + self._slide_to_meeting(column, xy + shift)
        if math.hypot(*shift) > max_move + CLEARANCE:
            raise GeometryError("a vertex would move too far")
        self.vertices[column, :2] += to_grid_units(shift, self._scale[:2])
        for vertex in column:
            self._follow_roof(vertex)

    def _shift_in_plan(self, xy: Floats) -> Floats:
        """Return the move (2,) of the plan's vertex at a position, or zeros if it has none."""
        dx, dy = (self._old_plan_xy - xy).T
        distances = np.hypot(dx, dy)
        nearest = distances.argmin()
        if distances[nearest] < CLEARANCE:
            return self._new_plan_xy[nearest] - self._old_plan_xy[nearest]
        return np.zeros(2)

    def _slide_to_meeting(self, column: list[int], xy: Floats) -> Floats:
        """Return the least move (2,) from `xy` along a column's walls to where its planes meet."""
        differences = []
        wall_normals = []
        for vertex in column:
            planes = self._new_planes[self._lies_on[vertex]]
            differences += [planes[0] - plane for plane in planes[1:]]
            wall_normals += self._wall_normals[vertex]
        gaps = np.array([difference @ (*xy, 1) for difference in differences])
        if not len(gaps) or np.abs(gaps).max() < SAME_HEIGHT_TOLERANCE:
            return np.zeros(2)

        # The move should close each gap, and have no component across any wall.
        matrix = np.array([difference[:2] for difference in differences] + wall_normals)
        targets = np.append(-gaps, np.zeros(len(wall_normals)))
        shift = np.linalg.lstsq(matrix, targets, rcond=MIN_SLIDE_SINGULAR_VALUE)[0]
        remaining_gaps = matrix[: len(gaps)] @ shift + gaps
        off_walls = matrix[len(gaps) :] @ shift
        is_still_open = np.abs(remaining_gaps).max() > PLANARITY_TOLERANCE
        if is_still_open or np.abs(off_walls).max(initial=0) > SAME_HEIGHT_TOLERANCE:
            raise GeometryError("its faces no longer meet")
        return shift

    def _follow_roof(self, vertex: int) -> None:
        """Set the height of a vertex, whose x and y are final, from the facets that support it."""
        xy1 = np.append(self.vertices[vertex, :2] * self._scale[:2], 1)
        labels = self._lies_on[vertex]
        has_moved = (self.vertices[vertex] != self._old_vertices[vertex]).any()
        if labels and (has_moved or not self._changed_facets.isdisjoint(labels)):
            # A level facet has the last word, so that it stays exactly level.
            level_labels = [label for label in labels if not self._new_planes[label, :2].any()]
            height = (self._new_planes[level_labels or labels] @ xy1).mean()
            self._raise(vertex, height - self._old_xyz[vertex, 2])
        for label in self._hangs_under[vertex]:
            (old_roof,) = plane_heights(self._old_planes[label], self._old_xyz[[vertex]])
            (new_roof,) = self._new_planes[[label]] @ xy1
            self._raise(vertex, new_roof - old_roof)

    def _raise(self, vertex: int, metres: float) -> None:
        self.vertices[vertex, 2:] += to_grid_units(np.array([metres]), self._scale[2:])


def _vertex_columns(xyz: Floats) -> list[list[int]]:
    """Group the vertices that lie above one another."""
    points = shapely.points(xyz[:, :2])
    vertices, neighbours = shapely.STRtree(points).query(points, "dwithin", VERTEX_COLUMN_RADIUS)
    first_neighbour = np.arange(len(xyz))
    np.minimum.at(first_neighbour, vertices, neighbours)
    columns = defaultdict(list)
    for vertex, first in enumerate(first_neighbour.tolist()):
        columns[first].append(vertex)
    return list(columns.values())


def _wall_normals_by_vertex(solid: Solid, normals: Floats) -> list[list[Floats]]:
    """Return for each vertex the horizontal normals (2,) of the upright faces that it is in."""
    wall_normals: list[list[Floats]] = [[] for _ in solid.vertices]
    for face, normal in zip(solid.faces, normals):
        if abs(normal[2]) < math.sin(math.radians(MAX_WALL_LEAN_DEGREES)):
            for vertex in np.concatenate(face):
                wall_normals[vertex].append(normal[:2])
    return wall_normals


def _supporting_facets(facets: Facets) -> tuple[list[list[int]], list[list[int]]]:
    """Find the facets whose heights each vertex of the solid must follow.

    Returns
    -------
    lies_on : list of list of int
        For each vertex, the facets that it lies on.
    hangs_under : list of list of int
        For each vertex that lies on none, the nearest facet just above it. That is one at most.
    """
    solid = facets.solid
    xyz = solid.xyz
    points = shapely.points(xyz[:, :2])
    is_above_floor = _is_above_floor(facets)
    max_depth_on_facet = SAME_HEIGHT_TOLERANCE if facets.is_extrusion else CLEARANCE

    lies_on: list[list[int]] = [[] for _ in xyz]
    hangs_under: list[list[int]] = [[] for _ in xyz]
    least_depths = np.full(len(xyz), MAX_SOFFIT_DEPTH)
    for label, members in facets.members.items():
        faces = [solid.faces[member] for member in members]
        depths = -residuals(facets.plan.planes[label], xyz)
        area = shapely.GeometryCollection([shapely.Polygon(xyz[face[0], :2]) for face in faces])
        near = np.flatnonzero(is_above_floor & (depths > -CLEARANCE) & (depths < MAX_SOFFIT_DEPTH))
        near = near[shapely.dwithin(points[near], area, CLEARANCE)]

        on_facet = set(near[depths[near] < max_depth_on_facet].tolist())
        for face in faces:
            on_facet.update(*face)
        for vertex in on_facet:
            lies_on[vertex].append(label)
        for vertex in near[depths[near] < least_depths[near]]:
            hangs_under[vertex] = [label]
            least_depths[vertex] = depths[vertex]

    for vertex, labels in enumerate(lies_on):
        if labels:
            hangs_under[vertex] = []
    return lies_on, hangs_under


def _is_above_floor(facets: Facets) -> Mask:
    """Return for each vertex whether it is above the lowest level, and is no corner of a floor."""
    solid = facets.solid
    is_above = solid.xyz[:, 2] > facets.floor + PLANARITY_TOLERANCE
    for face, kind in zip(solid.faces, solid.surfaces):
        if kind == GROUND:
            is_above[face[0]] = False
    return is_above


def _face_widths(solid: Solid) -> Floats:
    """Return the rough width of each face: its area over the diagonal of its bounding box."""
    xyz = solid.xyz
    # The extra millimetre keeps a face that is only a point from dividing by zero.
    diagonals = [math.hypot(*np.ptp(xyz[face[0]], axis=0), RESOLUTION) for face in solid.faces]
    return measure_faces(solid).area / np.array(diagonals)

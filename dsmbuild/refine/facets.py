"""Read the roof of any producer's solid as a plan of facets.

A facet is a group of roof faces that touch and lie in one plane, such as the triangles of one
slope. Facets are found by region growing, from the largest face that is not yet in one.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from dsmbuild.building import ground_plan
from dsmbuild.errors import GeometryError
from dsmbuild.model import GROUND, RESOLUTION, ROOF, WALL, Floats, Ints, Solid
from dsmbuild.refine.geometry import residuals
from dsmbuild.roof.recover import plane_through, recover_plan, roof_faces
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph
from dsmbuild.solid.validate import PLANARITY_TOLERANCE

#: An extrusion can stand in for faces of these semantic types, and for no others.
EXTRUDABLE_SURFACE_TYPES = {GROUND, WALL, ROOF, "ClosureSurface", None}
#: A face that leans by up to this many degrees is an upright wall.
MAX_WALL_LEAN_DEGREES = 2.0
#: A vertex within this many units of the file's grid of a straight edge is only rounded off it.
FACET_STRAIGHTEN_GRID_UNITS = 1.5


@dataclass(frozen=True)
class Facets:
    """The roof of one solid, in metres and in a local frame.

    Attributes
    ----------
    solid : Solid
        The solid as it was given.
    plan : PlanGraph
        The roof as seen from above. A facet is known by its label in this plan. A facet that is
        hidden under others has a plane there, but no face.
    members : dict of int to list of int
        The indices of the solid's faces that make up each facet.
    floor : float
        The height of the solid's lowest vertex.
    """

    solid: Solid
    plan: PlanGraph
    members: dict[int, list[int]]
    floor: float

    @cached_property
    def visible_areas(self) -> dict[int, shapely.Geometry]:
        """The area of each facet that is seen from above. A wholly hidden facet is left out."""
        pieces = defaultdict(list)
        for label, face in self.plan.faces():
            outer, *holes = ([self.plan.xy[vertex] for vertex in ring] for ring in face)
            pieces[label].append(shapely.Polygon(outer, holes))
        return {
            label: shapely.union_all(shapely.make_valid(polygons))
            for label, polygons in pieces.items()
        }

    @cached_property
    def outline(self) -> shapely.Geometry:
        """The area that the whole roof covers."""
        return shapely.union_all(list(self.visible_areas.values()))

    @cached_property
    def is_extrusion(self) -> bool:
        """Whether extruding the plan gives the solid back.

        That takes a closed solid with one level floor, no overhang and no leaning wall.
        """
        solid = self.solid
        if not solid.closed or not EXTRUDABLE_SURFACE_TYPES.issuperset(solid.surfaces):
            return False
        floors = [solid.faces[index] for index in self._neither_roof_nor_wall()]
        if not floors:
            return False
        floor_vertices = [vertex for face in floors for vertex in face[0]]
        if solid.xyz[floor_vertices, 2].max() > self.floor + PLANARITY_TOLERANCE:
            return False
        floor_solid = Solid(solid.vertices, floors, [GROUND] * len(floors), solid.scale)
        ground = ground_plan([floor_solid])
        mismatch = ground.symmetric_difference(self.outline)
        return bool(mismatch.area < PLANARITY_TOLERANCE * ground.length)

    def labels_at(self, points: Floats) -> Ints:
        """Return the label of the facet over or under each point, or `OUTSIDE`."""
        labels = np.full(len(points), OUTSIDE)
        for label, area in self.visible_areas.items():
            labels[shapely.contains_xy(area, points[:, 0], points[:, 1])] = label
        return labels

    def corners(self, label: int) -> Floats:
        """Return the corners (n, 2) of a facet's visible area."""
        return shapely.get_coordinates(self.visible_areas[label])

    def _neither_roof_nor_wall(self) -> list[int]:
        """Return the faces that are in no visible facet and not upright, such as the floors."""
        roofs = {face for label in self.visible_areas for face in self.members[label]}
        faces = []
        for face, slope in enumerate(measure_faces(self.solid).slope.tolist()):
            is_inclined = abs(slope - 90) > MAX_WALL_LEAN_DEGREES
            # A wall without any area is measured as level.
            is_empty_wall = slope == 0 and self.solid.surfaces[face] == WALL
            if face not in roofs and is_inclined and not is_empty_wall:
                faces.append(face)
        return faces


def find_facets(solid: Solid) -> Facets:
    """Return the facets of a solid that is in metres and lies near its origin, which must be 0.

    Raises GeometryError if the solid has no roof.
    """
    # In this first plan every roof face has its own label, which is its index in `faces`.
    face_plan, floor = recover_plan(solid)
    faces = roof_faces(solid)
    measures = measure_faces(solid)
    xyz = solid.xyz
    corners = [{vertex for ring in solid.faces[face] for vertex in ring} for face in faces]
    largest_first = sorted(range(len(faces)), key=lambda label: -measures.area[faces[label]])

    planes = [list(plane) for plane in face_plan.planes]
    visible = face_plan.labels()
    facet_label = {OUTSIDE: OUTSIDE}
    members = {}
    for group in _coplanar_groups(largest_first, corners, face_plan.planes, xyz):
        seed = group[0]
        facet_label.update(dict.fromkeys(group, seed))
        if len(group) > 1:
            vertices = {vertex for label in group for vertex in corners[label]}
            planes[seed] = plane_through(xyz[sorted(vertices)]).tolist()
        # A hidden group that faces down is no facet, but the underside of an overhang.
        if not visible.isdisjoint(group) or measures.slope[faces[seed]] < 90:
            members[seed] = [faces[label] for label in group]

    # An edge with the same facet on both sides drops out.
    plan = PlanGraph(list(face_plan.xy), planes)
    for a, b, left, right in face_plan.edges():
        plan.add(a, b, facet_label[left], facet_label[right])
    plan.straighten(FACET_STRAIGHTEN_GRID_UNITS * max(solid.scale[0], RESOLUTION))
    if not plan.left:
        raise GeometryError("it has no roof")
    return Facets(solid, plan, members, floor)


def _coplanar_groups(
    seeds: list[int], corners: list[set[int]], planes: list[list[float]], xyz: Floats
) -> list[list[int]]:
    """Grow groups of faces that share vertices and lie in the plane of the group's first face.

    Parameters
    ----------
    seeds : list of int
        All faces, in the order in which they may start a group.
    corners : list of set of int
        The vertices of each face.
    planes : list of list of float
        The plane of each face.
    xyz : (n, 3) array
        The coordinates of the vertices.
    """
    faces_at = defaultdict(list)
    for face, vertices in enumerate(corners):
        for vertex in vertices:
            faces_at[vertex].append(face)

    groups = []
    taken = set()
    for seed in seeds:
        if seed in taken:
            continue
        plane = planes[seed]
        max_residual = PLANARITY_TOLERANCE * math.hypot(1, plane[0], plane[1])
        taken.add(seed)
        group = [seed]
        # The group grows while this loop runs, which makes it a breadth-first search.
        for face in group:
            neighbours = {touching for vertex in corners[face] for touching in faces_at[vertex]}
            for neighbour in sorted(neighbours - taken):
                if np.abs(residuals(plane, xyz[sorted(corners[neighbour])])).max() < max_residual:
                    taken.add(neighbour)
                    group.append(neighbour)
        groups.append(group)
    return groups

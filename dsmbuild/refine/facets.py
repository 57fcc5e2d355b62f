"""The roof of anyone's solid as facets: faces that touch and lie in one plane, such as triangles, are one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from dsmbuild.building import ground_plan
from dsmbuild.errors import GeometryError
from dsmbuild.model import GROUND, ROOF, WALL, Floats, Ints, Solid
from dsmbuild.roof.recover import plane_through, recover_plan, roof_faces
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph
from dsmbuild.solid.validate import PLANARITY

PLAIN = (GROUND, WALL, ROOF, "ClosureSurface", None)  # the faces that an extrusion can stand in for
UPRIGHT = 2.0  # degrees that a wall may lean


@dataclass(frozen=True)
class Facets:
    """In a local frame, in metres. A facet's number is its label in the plan, where a hidden one has no face."""

    solid: Solid
    plan: PlanGraph
    members: dict[int, list[int]]  # the solid's faces of each facet
    floor: float

    @cached_property
    def shadows(self) -> dict[int, shapely.Geometry]:
        """What is seen of each facet from above."""
        pieces: dict[int, list[shapely.Polygon]] = {}
        for label, face in self.plan.faces():
            outer, *holes = ([self.plan.xy[vertex] for vertex in ring] for ring in face)
            pieces.setdefault(label, []).append(shapely.Polygon(outer, holes))
        return {label: shapely.union_all(shapely.make_valid(its)) for label, its in pieces.items()}

    @cached_property
    def outline(self) -> shapely.Geometry:
        return shapely.union_all(list(self.shadows.values()))

    @cached_property
    def is_extrusion(self) -> bool:
        """Whether the plan says all there is: no overhang, no leaning wall, and one level floor."""
        solid, slopes = self.solid, measure_faces(self.solid).slope.tolist()
        if not solid.closed:
            return False
        roofs = {face for label in self.shadows for face in self.members[label]}
        floors = [
            k for k, slope in enumerate(slopes) if k not in roofs and abs(slope - 90) > UPRIGHT
        ]
        floors = [
            k for k in floors if slopes[k] or solid.surfaces[k] != WALL
        ]  # not the walls without an area
        heights = solid.xyz[[vertex for k in floors for vertex in solid.faces[k][0]], 2]
        if (
            not floors
            or heights.max() > self.floor + PLANARITY
            or not set(solid.surfaces) <= set(PLAIN)
        ):
            return False
        ground = ground_plan(
            [
                Solid(
                    solid.vertices,
                    [solid.faces[k] for k in floors],
                    [GROUND] * len(floors),
                    solid.scale,
                )
            ]
        )
        return bool((ground ^ self.outline).area < PLANARITY * ground.length)

    def labels_at(self, points: Floats) -> Ints:
        """The facet over or under each point."""
        labels = np.full(len(points), OUTSIDE)
        for label, shadow in self.shadows.items():
            labels[shapely.contains_xy(shadow, points[:, 0], points[:, 1])] = label
        return labels

    def corners(self, label: int) -> Floats:
        """(n, 2) of what is seen of it."""
        return shapely.get_coordinates(self.shadows[label])


def facets_of(solid: Solid) -> Facets:
    """Of a solid in metres whose origin is near, and is 0."""
    (faces, floor), places, measures = recover_plan(solid), roof_faces(solid), measure_faces(solid)
    xyz, owners = solid.xyz, {OUTSIDE: OUTSIDE}
    corners = [{vertex for ring in solid.faces[face] for vertex in ring} for face in places]
    touching: dict[int, list[int]] = {}
    for k, its in enumerate(corners):
        for vertex in its:
            touching.setdefault(vertex, []).append(k)

    planes, members, seen = (
        [list(plane) for plane in faces.planes],
        dict[int, list[int]](),
        faces.labels(),
    )
    for first in sorted(range(len(places)), key=lambda k: -measures.area[places[k]]):
        if first in owners:
            continue
        group, owners[first], limit = [first], first, PLANARITY * math.hypot(1, *planes[first][:2])
        for k in group:
            for other in sorted(
                {other for vertex in corners[k] for other in touching[vertex]} - owners.keys()
            ):
                if np.abs(residuals(xyz[sorted(corners[other])], planes[first])).max() < limit:
                    owners[other] = first
                    group.append(other)
        if len(group) > 1:
            planes[first] = plane_through(
                xyz[sorted(set().union(*(corners[k] for k in group)))]
            ).tolist()
        if (
            not seen.isdisjoint(group) or measures.slope[places[first]] < 90
        ):  # else it is the underside of an overhang
            members[first] = [places[k] for k in group]

    plan = PlanGraph(list(faces.xy), planes)
    for a, b, left, right in faces.edges():
        plan.add(a, b, owners[left], owners[right])
    plan.straighten(1.5 * max(solid.scale[0], 0.001))
    if not plan.left:
        raise GeometryError("it has no roof")
    return Facets(solid, plan, members, floor)


def heights_on(plane: Floats | list[float], points: Floats) -> Floats:
    return points[:, 0] * plane[0] + points[:, 1] * plane[1] + plane[2]


def residuals(points: Floats, plane: Floats | list[float]) -> Floats:
    """How far each point is above a plane."""
    return points[:, 2] - heights_on(plane, points)

"""Turn the buildings of any model into triangles, and pair the buildings of two models."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from dsmbuild.building import Building, matching_lods
from dsmbuild.io.models.cityjson_read import Geometry
from dsmbuild.io.models.read import BUILDING_TYPES, solids_by_lod
from dsmbuild.model import RESOLUTION, Bounds, Floats, Solid
from dsmbuild.outline import extract_polygons
from dsmbuild.solid.triangulate import triangulate

#: Two buildings can be the same if their plans have at least this intersection over union.
MIN_MATCHING_PLAN_IOU = 0.3
#: A triangle that covers no more m² than this, seen from above, is a wall and no part of the plan.
MIN_PLAN_TRIANGLE_AREA = 1e-6


@dataclass(frozen=True)
class BuildingMesh:
    """One building with all its parts, as triangles.

    Attributes
    ----------
    id : str
        The id of the building.
    lod : str
        The highest level of detail among its parts.
    triangles : (t, 3, 3) array
        The x, y and z of the corners of each triangle.
    """

    id: str
    lod: str
    triangles: Floats

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds of the building, seen from above."""
        left, bottom, _ = self.triangles.min(axis=(0, 1))
        right, top, _ = self.triangles.max(axis=(0, 1))
        return left, bottom, right, top

    @cached_property
    def plan(self) -> shapely.MultiPolygon:
        """The area that the building covers, seen from above."""
        projected = shapely.polygons(self.triangles[..., :2])
        projected = projected[shapely.area(projected) > MIN_PLAN_TRIANGLE_AREA]
        return shapely.MultiPolygon(
            extract_polygons(shapely.union_all(projected, grid_size=RESOLUTION))
        )

    @property
    def volume(self) -> float:
        """The volume above the lowest point, so that a model without floors has one too."""
        # Each triangle is the top of a prism, which counts as negative if the triangle faces down.
        u = self.triangles[:, 1] - self.triangles[:, 0]
        v = self.triangles[:, 2] - self.triangles[:, 0]
        double_areas = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
        z = self.triangles[..., 2]
        prism_heights = z.mean(axis=1) - z.min()
        return abs(float(double_areas @ prism_heights)) / 2


def building_meshes(geometries: Iterable[Geometry], wanted: str | None) -> list[BuildingMesh]:
    """Return each building at the `wanted` LoD, or else with each of its parts at its highest."""
    # The outer shells are collected by building, by city object and by LoD.
    shells: dict[str, dict[str, dict[str, list[Solid]]]] = {}
    for geometry in geometries:
        if _is_wanted(geometry, wanted):
            city_objects = shells.setdefault(geometry.root, {})
            lods = city_objects.setdefault(geometry.id, {})
            lods.setdefault(geometry.lod, []).append(geometry.shells[0])

    meshes = []
    for name in list(shells):
        # Each building's shells are released as soon as it has its triangles.
        solids, owners = solids_by_lod(shells.pop(name).values())
        parts = Building(name, None, solids=solids, owners=owners).parts()
        triangles = np.concatenate([solid.xyz[triangulate(solid).triangles] for solid in parts])
        if len(triangles):
            meshes.append(BuildingMesh(name, max(solids), triangles))
    return meshes


def _is_wanted(geometry: Geometry, lod: str | None) -> bool:
    """Return whether a geometry has faces of a building at this LoD, or else at any above LoD0."""
    if geometry.kind not in BUILDING_TYPES or not geometry.shells or not geometry.shells[0].faces:
        return False
    if lod:
        return bool(matching_lods(lod, [geometry.lod]))
    return not geometry.lod.startswith("0")


def match_buildings(ours: list[BuildingMesh], theirs: list[BuildingMesh]) -> dict[int, int]:
    """Return the index in `theirs` of the same building, for each index in `ours` that has one.

    Producers seldom agree on ids, so buildings are paired by their plans, the best overlap first.
    Equal ids only break ties.
    """
    our_plans = np.array([mesh.plan for mesh in ours], object)
    their_plans = np.array([mesh.plan for mesh in theirs], object)
    our_indices, their_indices = shapely.STRtree(their_plans).query(our_plans, "intersects")
    our_plans = our_plans[our_indices]
    their_plans = their_plans[their_indices]
    shared = shapely.area(shapely.intersection(our_plans, their_plans))
    iou = (shared / (shapely.area(our_plans) + shapely.area(their_plans) - shared)).round(3)
    ids_differ = [ours[i].id != theirs[j].id for i, j in zip(our_indices, their_indices)]

    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for candidate in np.lexsort((ids_differ, -iou)):
        i = int(our_indices[candidate])
        j = int(their_indices[candidate])
        if iou[candidate] >= MIN_MATCHING_PLAN_IOU and i not in pairs and j not in taken:
            pairs[i] = j
            taken.add(j)
    return pairs

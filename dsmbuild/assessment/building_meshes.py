"""The buildings of anyone's model as triangles, and which of two models' buildings are the same."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from dsmbuild.building import Building, matching_lods
from dsmbuild.io.models.cityjson_read import Geometry
from dsmbuild.io.models.read import BUILDING_TYPES, solids_by_lod
from dsmbuild.model import Bounds, Floats, Solid
from dsmbuild.outline import polygons_of
from dsmbuild.solid.triangulate import triangulate

SAME_PLAN = 0.3  # intersection over union


@dataclass(frozen=True)
class BuildingMesh:
    """One building, with its parts."""

    id: str
    lod: str
    triangles: Floats  # (t, 3, 3)

    @cached_property
    def bounds(self) -> Bounds:
        (left, bottom, _), (right, top, _) = (
            self.triangles.min(axis=(0, 1)),
            self.triangles.max(axis=(0, 1)),
        )
        return left, bottom, right, top

    @cached_property
    def plan(self) -> shapely.MultiPolygon:
        shadows = shapely.polygons(self.triangles[..., :2])
        return shapely.MultiPolygon(
            polygons_of(shapely.union_all(shadows[shapely.area(shadows) > 1e-6], grid_size=1e-3))
        )

    @property
    def volume(self) -> float:
        """Above its lowest point, so that a model without floors has one too."""
        (u, v), z = (
            (self.triangles[:, 1:] - self.triangles[:, :1]).swapaxes(0, 1),
            self.triangles[..., 2],
        )
        return abs(float((u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) @ (z.mean(axis=1) - z.min()))) / 2


def building_meshes(geometries: Iterable[Geometry], wanted: str | None) -> list[BuildingMesh]:
    """Each building at the LoD that is `wanted`, or else each of its parts at its highest."""
    found: dict[str, dict[str, dict[str, list[Solid]]]] = {}  # by building, city object and LoD
    for geometry in geometries:
        is_wanted = (
            matching_lods(wanted, [geometry.lod]) if wanted else not geometry.lod.startswith("0")
        )
        if (
            geometry.kind in BUILDING_TYPES
            and is_wanted
            and geometry.shells
            and geometry.shells[0].faces
        ):
            member = found.setdefault(geometry.root, {}).setdefault(geometry.id, {})
            member.setdefault(geometry.lod, []).append(geometry.shells[0])
    shapes = []
    for name in list(found):
        solids, owners = solids_by_lod(found.pop(name).values())
        parts = Building(name, None, solids=solids, owners=owners).parts()
        if len(
            triangles := np.concatenate(
                [solid.xyz[triangulate(solid).triangles] for solid in parts]
            )
        ):
            shapes.append(BuildingMesh(name, max(solids), triangles))
    return shapes


def match_buildings(ours: list[BuildingMesh], theirs: list[BuildingMesh]) -> dict[int, int]:
    """Places in both lists, paired by their plans, the best fit first. Producers seldom agree on ids."""
    one, other = (np.array([shape.plan for shape in shapes], object) for shapes in (ours, theirs))
    left, right = shapely.STRtree(other).query(one, "intersects")
    shared = shapely.area(shapely.intersection(one[left], other[right]))
    fits = (shared / (shapely.area(one[left]) + shapely.area(other[right]) - shared)).round(3)
    pairs, taken = dict[int, int](), set()
    candidates = zip(fits.tolist(), left.tolist(), right.tolist())
    for fit, i, j in sorted(
        candidates, key=lambda each: (-each[0], ours[each[1]].id != theirs[each[2]].id)
    ):
        if fit >= SAME_PLAN and i not in pairs and j not in taken:
            pairs[i] = j
            taken.add(j)
    return pairs

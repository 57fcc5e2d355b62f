"""Cut the open ground out of an outline (3D BAG, "Groundparts")."""

import shapely

from dsmbuild.model import RoofPlan
from dsmbuild.roof.outline import clean_outline
from dsmbuild.solid.clean import LOWEST_ROOF

SMALLEST_PART = 3.0  # m²
THINNEST_PART = 0.8  # m: what remains must be this wide, or it is a garden wall


def without_ground(plan: RoofPlan, floor: float) -> list[shapely.Polygon] | None:
    """The parts that remain when the faces at ground level are gone, or None if the plan has no such face."""
    is_ground = [not (a or b) and c < floor + 2 * LOWEST_ROOF for a, b, c in plan.planes.tolist()]
    if not any(is_ground):
        return None
    built = shapely.union_all([face for face, is_low in zip(plan.polygons(), is_ground) if not is_low])
    wide = built.buffer(-THINNEST_PART / 2, join_style="mitre").buffer(THINNEST_PART / 2 + 1e-4, join_style="mitre")
    return [part for part in clean_outline(built.intersection(wide)) if part.area >= SMALLEST_PART]

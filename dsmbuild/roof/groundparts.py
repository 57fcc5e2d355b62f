"""Cut the open ground out of an outline (3D BAG, "Groundparts")."""

from collections.abc import Sequence

import shapely

from dsmbuild.outline import clean_outline
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.plangraph import PlanGraph

SMALLEST_PART = 3.0  # m²
THINNEST_PART = 0.8  # m: what remains must be this wide, or it is a garden wall


def cut_open_ground(graph: PlanGraph, floor: float) -> list[shapely.Polygon] | None:
    """The parts that remain when the faces at ground level are gone, or None if the plan has no such face."""

    def is_ground(plane: Sequence[float]) -> bool:
        return not (plane[0] or plane[1]) and plane[2] < floor + 2 * MIN_ROOF_HEIGHT

    if not any(is_ground(graph.planes[label]) for label in graph.labels()):
        return None
    plan = graph.to_plan()
    built = shapely.union_all(
        [face for face, plane in zip(plan.polygons(), plan.planes) if not is_ground(plane)]
    )
    wide = built.buffer(-THINNEST_PART / 2, join_style="mitre").buffer(
        THINNEST_PART / 2 + 1e-4, join_style="mitre"
    )
    return [part for part in clean_outline(built.intersection(wide)) if part.area >= SMALLEST_PART]

"""Cut the open ground out of an outline (3D BAG, "Groundparts")."""

from collections.abc import Sequence

import shapely

from dsmbuild.outline import clean_outline
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.plangraph import PlanGraph

#: A level face less than this many metres above the floor is open ground.
MAX_GROUND_FACE_HEIGHT = 2 * MIN_ROOF_HEIGHT
#: A part that remains must cover at least this many m².
MIN_BUILT_PART_AREA = 3.0
#: What remains must be at least this many metres wide, or it is a garden wall.
MIN_BUILT_PART_WIDTH = 0.8


def cut_open_ground(graph: PlanGraph, floor: float) -> list[shapely.Polygon] | None:
    """Return the parts of a plan without its faces at ground level, or None if it has none."""
    if not any(_is_ground(graph.planes[label], floor) for label in graph.labels()):
        return None
    plan = graph.to_plan()
    faces = zip(plan.polygons(), plan.planes)
    built = shapely.union_all([face for face, plane in faces if not _is_ground(plane, floor)])

    # A morphological opening removes what is narrow. It grows back a little further than it shrank,
    # so that the intersection restores the exact sides.
    core = built.buffer(-MIN_BUILT_PART_WIDTH / 2, join_style="mitre")
    wide = core.buffer(MIN_BUILT_PART_WIDTH / 2 + 1e-4, join_style="mitre")
    parts = clean_outline(built.intersection(wide))
    return [part for part in parts if part.area >= MIN_BUILT_PART_AREA]


def _is_ground(plane: Sequence[float], floor: float) -> bool:
    a, b, c = plane
    return a == 0 and b == 0 and c < floor + MAX_GROUND_FACE_HEIGHT

"""The flat-roofed levels of detail, from the LoD2.2 roof plan. The definitions are 3DBAG's."""

import numpy as np
import shapely

from dsmbuild.model import RESOLUTION, Floats, RoofPlan
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

LOD1_PERCENTILE = 70
LOD13_MIN_STEP = 3.0  # m: LoD1.3 keeps the steps of at least this height


def flatten_roof(plan: RoofPlan, samples: Floats, *, step: float = LOD13_MIN_STEP) -> RoofPlan:
    """Merge neighbouring faces, closest medians first, while those differ by less than `step`.

    Each part is then flat at its 70th percentile. The heights are the plan's own at `samples` (n, 2),
    so that a tree or a gap in the data has no say. An infinite `step` gives LoD1.2.
    """
    heights = dict(enumerate(_face_heights(plan, samples)))
    numbered = np.column_stack(
        [np.zeros((len(plan.faces), 2)), np.arange(len(plan.faces), dtype=float)]
    )
    graph = PlanGraph.from_plan(RoofPlan(plan.vertices, plan.faces, numbered))
    pairs = {(min(edge[2:]), max(edge[2:])) for edge in graph.edges() if OUTSIDE not in edge[2:]}
    medians, part = (
        {face: float(np.quantile(z, 0.5)) for face, z in heights.items()},
        np.arange(len(plan.faces)),
    )
    while pairs:
        difference, kept, gone = min((abs(medians[a] - medians[b]), a, b) for a, b in pairs)
        if difference >= step:
            break
        part[part == gone] = kept
        heights[kept] = np.concatenate([heights[kept], heights.pop(gone)])
        medians[kept] = float(np.quantile(heights[kept], 0.5))
        pairs = {
            (min(part[a], part[b]), max(part[a], part[b])) for a, b in pairs if part[a] != part[b]
        }
    levels = {
        face: round(float(np.quantile(z, LOD1_PERCENTILE / 100)) / RESOLUTION) * RESOLUTION
        for face, z in heights.items()
    }
    return RoofPlan(
        plan.vertices, plan.faces, np.array([(0, 0, levels[face]) for face in part.tolist()])
    )


def _face_heights(plan: RoofPlan, samples: Floats) -> list[Floats]:
    heights, samples = [], samples[samples[:, 1].argsort(kind="stable")]
    rising = samples[:, 1].copy()
    for polygon, plane in zip(plan.polygons(), plan.planes):
        left, bottom, right, top = polygon.bounds
        near = samples[slice(*rising.searchsorted([bottom, top]))]
        near = near[(near[:, 0] > left) & (near[:, 0] < right)]
        xy = near[shapely.contains_xy(polygon, near)]
        heights.append(
            (xy if len(xy) else shapely.get_coordinates(polygon.centroid)) @ plane[:2] + plane[2]
        )
    return heights

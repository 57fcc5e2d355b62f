"""Derive the flat roofs of LoD1.2 and LoD1.3 from the LoD2.2 plan, as 3DBAG defines them."""

import heapq

import numpy as np
import shapely

from dsmbuild.model import RESOLUTION, Floats, RoofPlan
from dsmbuild.params import LodParams
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph


def flatten_roof(
    plan: RoofPlan,
    samples: Floats,
    *,
    step: float = LodParams.min_step,
    percentile: float = LodParams.percentile,
) -> RoofPlan:
    """Merge the faces of a plan into parts, and make each part flat.

    Neighbouring parts are merged as long as their median heights differ by less than `step`, and
    the closest medians go first.

    Parameters
    ----------
    plan : RoofPlan
        The detailed roof.
    samples : (n, 2) array
        The places at which its heights are taken. The heights are the plan's own, so that a tree or
        a gap in the data has no say.
    step : float
        The lowest step that is kept, in metres. An infinite step gives LoD1.2.
    percentile : float
        Each flat part lies at this percentile of the heights that it replaces.

    Returns
    -------
    RoofPlan
        The same faces, with one level plane for all the faces of a part.
    """
    face_heights = _sample_faces(plan, samples)
    planes = np.zeros((len(plan.faces), 3))
    for faces in _merge_faces(face_heights, _neighbouring_faces(plan), step):
        heights = np.concatenate([face_heights[face] for face in faces])
        level = float(np.quantile(heights, percentile / 100))
        planes[faces, 2] = round(level / RESOLUTION) * RESOLUTION
    return RoofPlan(plan.vertices, plan.faces, planes)


def _merge_faces(
    face_heights: list[Floats], pairs: set[tuple[int, int]], step: float
) -> list[list[int]]:
    """Return the faces of each part. A part has the number of the first of its faces."""
    heights = dict(enumerate(face_heights))
    faces = {part: [part] for part in heights}
    medians = {part: float(np.quantile(z, 0.5)) for part, z in heights.items()}
    neighbours: dict[int, set[int]] = {part: set() for part in heights}
    for first, second in pairs:
        neighbours[first].add(second)
        neighbours[second].add(first)

    def candidate(part: int, other: int) -> tuple[float, int, int]:
        return abs(medians[part] - medians[other]), min(part, other), max(part, other)

    queue = sorted(candidate(*pair) for pair in pairs)
    while queue and queue[0][0] < step:
        entry = heapq.heappop(queue)
        _, kept, gone = entry
        # An entry is out of date once one of its parts has gone, or has another median.
        if kept not in faces or gone not in faces or entry != candidate(kept, gone):
            continue
        faces[kept] += faces.pop(gone)
        heights[kept] = np.concatenate([heights[kept], heights.pop(gone)])
        medians[kept] = float(np.quantile(heights[kept], 0.5))
        neighbours[kept] = (neighbours[kept] | neighbours.pop(gone)) - {kept, gone}
        for other in neighbours[kept]:
            neighbours[other].discard(gone)
            neighbours[other].add(kept)
            heapq.heappush(queue, candidate(kept, other))
    return list(faces.values())


def _neighbouring_faces(plan: RoofPlan) -> set[tuple[int, int]]:
    """Return the pairs of faces that share an edge, with the lower index first."""
    graph = PlanGraph.from_faces(plan, list(range(len(plan.faces))), plan.planes.tolist())
    pairs = set()
    for _, _, left, right in graph.edges():
        if OUTSIDE not in (left, right):
            pairs.add((min(left, right), max(left, right)))
    return pairs


def _sample_faces(plan: RoofPlan, samples: Floats) -> list[Floats]:
    """Return the heights of each face at the samples in it, or at its centroid if it has none."""
    # With the samples sorted by y, each face only needs to look at a band of them.
    samples = samples[samples[:, 1].argsort(kind="stable")]
    sorted_y = samples[:, 1].copy()
    heights = []
    for polygon, plane in zip(plan.polygons(), plan.planes):
        left, bottom, right, top = polygon.bounds
        start, end = sorted_y.searchsorted([bottom, top])
        band = samples[start:end]
        in_box = band[(band[:, 0] > left) & (band[:, 0] < right)]
        xy = in_box[shapely.contains_xy(polygon, in_box)]
        if not len(xy):
            xy = shapely.get_coordinates(polygon.centroid)
        heights.append(xy @ plane[:2] + plane[2])
    return heights

"""Express a roof of grown planes as blocks, so that it competes with the others."""

import math

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.blocks import RAISE, BlockRoof, BlockRoofBuilder, RoofBlock, Row
from dsmbuild.roof.shapes.rectangles import Rectangle
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: Two faces meet in a ridge if their heights differ by less than this many metres along it.
RIDGE_GAP = 0.3
#: A block must not come more than this many metres under one of its own faces.
CONVEXITY = 0.6


def blocks_of(graph: PlanGraph, angles: Floats, xy: Floats, base: float) -> BlockRoof:
    """Join the faces that meet in ridges into blocks, each within the rectangle around them.

    `xy` are the places of the samples, and faces at the height `base` are open ground.
    """
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    faces = [
        (label, rings) for label, rings in graph.faces() if graph.planes[label] != [0, 0, base]
    ]
    owner = {
        (a, b): k
        for k, (_, rings) in enumerate(faces)
        for ring in rings
        for a, b in zip(ring, ring[1:] + ring[:1])
    }
    corners = [np.array([graph.xy[vertex] for vertex in rings[0]]) for _, rings in faces]
    planes = np.array([graph.planes[label] for label, _ in faces]).reshape(-1, 3)
    # How far each plane lies under each face, on the corner where that is furthest.
    under = np.zeros((len(faces), len(faces)))
    for k, places in enumerate(corners):
        heights = places @ planes[:, :2].T + planes[:, 2]
        under[k] = (heights[:, [k]] - heights).max(axis=0)

    groups = DisjointSet(range(len(faces)))
    for a, b, left, right in sorted(graph.edges(), key=lambda edge: -graph.length(*edge[:2])):
        if OUTSIDE in (left, right) or (a, b) not in owner or (b, a) not in owner:
            continue
        gap = max(abs(graph.height(left, end) - graph.height(right, end)) for end in (a, b))
        members = list(groups.subset(owner[a, b]) | groups.subset(owner[b, a]))
        if gap < RIDGE_GAP and under[np.ix_(members, members)].max() < CONVEXITY:
            groups.merge(owner[a, b], owner[b, a])

    draft, blocks = BlockRoofBuilder(), []
    slopes: dict[int, Row] = {}
    for members in map(sorted, groups.subsets()):
        for k in members:
            slopes.setdefault(faces[k][0], _slope(draft, planes[k], corners[k].mean(axis=0)))
        places = np.concatenate([corners[k] for k in members])
        rectangle = Rectangle.tightest(places, angles)
        height = np.mean([planes[k, :2] @ corners[k].mean(axis=0) + planes[k, 2] for k in members])
        own = tuple(dict.fromkeys(slopes[faces[k][0]] for k in members))
        blocks.append((height, RoofBlock(RAISE, rectangle.walls(draft, xy, 0.2), own)))
    return draft.roof(block for _, block in sorted(blocks))


def _slope(draft: BlockRoofBuilder, plane: Floats, centre: Floats) -> Row:
    pitch = math.hypot(plane[0], plane[1])
    height = float(plane[:2] @ centre + plane[2])
    if pitch < 1e-6:
        return draft.level(height)
    east, north = (plane[:2] / pitch).tolist()
    offset = float(east * centre[0] + north * centre[1])
    return Row(east, north, offset, draft.slot(height), draft.slot(pitch))

"""Write a roof of grown planes as blocks, so that it can compete with the whole roofs.

Faces that meet in ridges or hips are grouped for as long as the group stays convex. Each group
becomes one block, whose walls are those of the rectangle around its faces.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.roof.shapes.blocks import RAISE, BlockFace, BlockRoof, BlockRoofBuilder, RoofBlock
from dsmbuild.roof.shapes.rectangles import Rectangle
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: Two faces meet in a ridge if their heights differ by less than this many metres along it.
MAX_GROWN_RIDGE_GAP = 0.3
#: No plane of a block may pass this many metres under one of the block's own faces.
MAX_BLOCK_CONCAVITY = 0.6
#: A block gets a wall only where a sample lies more than this many metres beyond its rectangle.
GROWN_BLOCK_WALL_MARGIN = 0.2
#: A plane that rises by less than this many metres per metre has no direction, and is level.
MIN_GROWN_PITCH = 1e-6


class _GrownFace(NamedTuple):
    """A face of the plan, with its plane's a, b and c, its corners, and their mean as x, y, z."""

    label: int
    rings: list[list[int]]
    plane: Sequence[float]
    corners: list[Sequence[float]]
    centre: tuple[float, float, float]

    @classmethod
    def of(cls, plan: PlanGraph, label: int, rings: list[list[int]]) -> Self:
        """Return the face with some rings."""
        corners: list[Sequence[float]] = [plan.xy[vertex] for vertex in rings[0]]
        x, y = (sum(coordinates) / len(corners) for coordinates in zip(*corners))
        a, b, c = plan.planes[label]
        return cls(label, rings, (a, b, c), corners, (x, y, a * x + b * y + c))


def plan_to_block_roof(plan: PlanGraph, angles: Floats, xy: Floats, base: float) -> BlockRoof:
    """Return a roof of blocks that resembles a roof plan, with the lowest block first.

    Parameters
    ----------
    plan : PlanGraph
        The plan of the grown planes.
    angles : (k,) array
        The box angles in radians, which the walls follow.
    xy : (n, 2) array
        The positions of the samples, which decide where a block needs walls.
    base : float
        The height of open ground in metres. A level face at this height gets no block.

    Returns
    -------
    BlockRoof
    """
    faces = []
    for label, rings in plan.faces():
        if plan.planes[label] != [0, 0, base]:
            faces.append(_GrownFace.of(plan, label, rings))

    builder = BlockRoofBuilder()
    slope_by_label: dict[int, BlockFace] = {}
    blocks_with_heights = []
    for group in _convex_groups(plan, faces):
        for face in group:
            if face.label not in slope_by_label:
                slope_by_label[face.label] = _face_to_slope(builder, face)
        slopes = tuple(dict.fromkeys(slope_by_label[face.label] for face in group))
        corners = np.array([corner for face in group for corner in face.corners], float)
        walls = Rectangle.tightest(corners, angles).walls(builder, xy, GROWN_BLOCK_WALL_MARGIN)
        height = sum(face.centre[2] for face in group) / len(group)
        blocks_with_heights.append((height, RoofBlock(RAISE, walls, slopes)))
    return builder.roof(block for _, block in sorted(blocks_with_heights))


def _convex_groups(plan: PlanGraph, faces: list[_GrownFace]) -> list[list[_GrownFace]]:
    """Join faces across their ridges, the longest ridge first, while each group stays convex."""
    face_by_half_edge = {}
    for index, face in enumerate(faces):
        for ring in face.rings:
            for half_edge in zip(ring, ring[1:] + ring[:1]):
                face_by_half_edge[half_edge] = index

    ridges = []
    for start, end, left_label, right_label in plan.edges():
        left = face_by_half_edge.get((start, end))
        right = face_by_half_edge.get((end, start))
        if OUTSIDE in (left_label, right_label) or left is None or right is None:
            continue
        start_gap = plan.height(left_label, start) - plan.height(right_label, start)
        end_gap = plan.height(left_label, end) - plan.height(right_label, end)
        if max(abs(start_gap), abs(end_gap)) < MAX_GROWN_RIDGE_GAP:
            ridges.append((plan.length(start, end), left, right))
    ridges.sort(key=lambda ridge: ridge[0], reverse=True)

    group_by_face: list[tuple[int, ...]] = [(index,) for index in range(len(faces))]
    for _, left, right in ridges:
        first, second = group_by_face[left], group_by_face[right]
        if first != second and all(_are_convex(faces[i], faces[j]) for i in first for j in second):
            joined = tuple(sorted(first + second))
            for index in joined:
                group_by_face[index] = joined
    return [[faces[index] for index in group] for group in dict.fromkeys(group_by_face)]


def _are_convex(first: _GrownFace, second: _GrownFace) -> bool:
    """Return whether neither face's plane passes far under a corner of the other face."""
    a, b, c = (own - other for own, other in zip(first.plane, second.plane))
    first_excess = max(a * x + b * y + c for x, y in first.corners)
    second_excess = -min(a * x + b * y + c for x, y in second.corners)
    return max(first_excess, second_excess) < MAX_BLOCK_CONCAVITY


def _face_to_slope(builder: BlockRoofBuilder, face: _GrownFace) -> BlockFace:
    """Return the slope with a face's plane, measured from the contour through the face's centre."""
    a, b, _ = face.plane
    x, y, height = face.centre
    pitch = math.hypot(a, b)
    if pitch < MIN_GROWN_PITCH:
        return builder.level(height)
    east, north = a / pitch, b / pitch
    (slope,) = builder.slopes([(east, north, east * x + north * y)], height, pitch)
    return slope

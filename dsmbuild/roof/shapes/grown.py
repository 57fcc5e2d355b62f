"""Write a roof of grown planes as blocks, so that it can compete with the whole roofs.

Faces that meet in ridges or hips are grouped for as long as the group stays convex. Each group
becomes one block, whose walls are those of the rectangle around its faces.
"""

import math
from typing import NamedTuple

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
    """A face of the plan, with the a, b and c of its plane and the corners (n, 2) around it."""

    label: int
    rings: list[list[int]]
    plane: Floats
    corners: Floats

    @property
    def centre(self) -> Floats:
        """The mean of the corners."""
        return self.corners.mean(axis=0)

    @property
    def height(self) -> float:
        """The height of the plane at the centre."""
        return float(self.plane[:2] @ self.centre + self.plane[2])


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
            corners = np.array([plan.xy[vertex] for vertex in rings[0]])
            faces.append(_GrownFace(label, rings, np.array(plan.planes[label]), corners))

    builder = BlockRoofBuilder()
    slope_by_label: dict[int, BlockFace] = {}
    blocks_with_heights = []
    for group in _convex_groups(plan, faces):
        for face in group:
            if face.label not in slope_by_label:
                slope_by_label[face.label] = _face_to_slope(builder, face)
        slopes = tuple(dict.fromkeys(slope_by_label[face.label] for face in group))
        rectangle = Rectangle.tightest(np.concatenate([face.corners for face in group]), angles)
        walls = rectangle.walls(builder, xy, GROWN_BLOCK_WALL_MARGIN)
        height = np.mean([face.height for face in group])
        blocks_with_heights.append((height, RoofBlock(RAISE, walls, slopes)))
    return builder.roof(block for _, block in sorted(blocks_with_heights))


def _convex_groups(plan: PlanGraph, faces: list[_GrownFace]) -> list[list[_GrownFace]]:
    """Join faces across their ridges, the longest ridge first, while each group stays convex."""
    # This module of scipy is slow to import.
    from scipy.cluster.hierarchy import DisjointSet

    face_by_half_edge = {}
    for index, face in enumerate(faces):
        for ring in face.rings:
            for half_edge in zip(ring, ring[1:] + ring[:1]):
                face_by_half_edge[half_edge] = index
    concavities = _concavities(faces)

    groups = DisjointSet(range(len(faces)))
    longest_first = sorted(plan.edges(), key=lambda edge: -plan.length(*edge[:2]))
    for start, end, left_label, right_label in longest_first:
        left = face_by_half_edge.get((start, end))
        right = face_by_half_edge.get((end, start))
        if OUTSIDE in (left_label, right_label) or left is None or right is None:
            continue
        gap = max(
            abs(plan.height(left_label, vertex) - plan.height(right_label, vertex))
            for vertex in (start, end)
        )
        members = list(groups.subset(left) | groups.subset(right))
        concavity = concavities[np.ix_(members, members)].max()
        if gap < MAX_GROWN_RIDGE_GAP and concavity < MAX_BLOCK_CONCAVITY:
            groups.merge(left, right)
    return [[faces[index] for index in sorted(subset)] for subset in groups.subsets()]


def _concavities(faces: list[_GrownFace]) -> Floats:
    """Return at [i, j] how far the plane of face j passes under face i, at its worst corner."""
    planes = np.array([face.plane for face in faces]).reshape(-1, 3)
    concavities = np.zeros((len(faces), len(faces)))
    for i, face in enumerate(faces):
        heights = face.corners @ planes[:, :2].T + planes[:, 2]
        concavities[i] = (heights[:, [i]] - heights).max(axis=0)
    return concavities


def _face_to_slope(builder: BlockRoofBuilder, face: _GrownFace) -> BlockFace:
    """Return the slope with a face's plane, measured from the contour through the face's centre."""
    gradient = face.plane[:2]
    pitch = math.hypot(*gradient)
    if pitch < MIN_GROWN_PITCH:
        return builder.level(face.height)
    east, north = (gradient / pitch).tolist()
    x, y = face.centre
    contour = east, north, float(east * x + north * y)
    (slope,) = builder.slopes([contour], face.height, pitch)
    return slope

"""Derive LoD2.0: the main roof, without dormers, terraces and other small parts.

The plan is cut into pieces again, along its own borders and along the lines where the faces around
a small part would meet. A graph cut then gives each piece of a small part to one of those faces.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from dsmbuild.model import Floats, HeightField, Mask
from dsmbuild.outline import outline_sides
from dsmbuild.params import PartitionParams
from dsmbuild.roof.arrangement import Arrangement, build_arrangement
from dsmbuild.roof.partition import dissolve, relabel_pieces
from dsmbuild.roof.redraw import extended_edge, meeting_line, piece_centres, plan_outline
from dsmbuild.roof.regularise import regularise
from dsmbuild.roof.topology import HIP_EDGE, RIDGE_EDGE, Topology, build_topology
from dsmbuild.solid.plangraph import PlanGraph

#: A small part covers less than this share of the roof.
MAX_SMALL_ROOF_PART_SHARE = 0.25
#: At least this share of its border lies on the rest of the roof. An extension has less.
MIN_SMALL_PART_ENCLOSURE = 0.55
#: A face that is continued over a small part must stay this many metres above the floor.
MIN_CONTINUED_EAVE_HEIGHT = 1.0
#: It may rise this many metres above the top of the roof.
MAX_CONTINUED_OVERSHOOT = 0.3


class _SmallPart(NamedTuple):
    """The faces of a small part and those of the main roof around it, as nodes of a `Topology`."""

    faces: list[int]
    surrounding: list[int]


def main_roof(plan: PlanGraph, floor: float, *, max_area: float) -> PlanGraph:
    """Return the plan with the faces around each part under `max_area` m² continued over it."""
    topology = build_topology(plan)
    polygons = np.array([topology.polygon(node) for node in range(len(topology.nodes))], object)
    planes = np.array([plan.planes[node.label] for node in topology.nodes])
    outline = plan_outline(plan)
    parts = _find_small_parts(topology, polygons, outline, max_area)
    if not parts:
        return plan

    lines = _cutting_lines(plan, parts, polygons, planes)
    pieces = build_arrangement(outline_sides(outline), lines, np.zeros((0, 2)))
    allowed_faces = _allowed_faces(topology, parts, polygons, planes, pieces, floor)
    allowed_planes = np.zeros((len(plan.planes), pieces.count), bool)
    for node, allowed in zip(topology.nodes, allowed_faces):
        allowed_planes[node.label] |= allowed

    # Without any heights, the graph cut only avoids steps.
    no_heights = HeightField(
        xyz=np.zeros((0, 3)),
        weight=np.zeros(0),
        guess=np.zeros(0),
        hidden=np.zeros(0, bool),
        cell=1.0,
        tolerance=1.0,
    )
    no_angles = np.zeros(0)
    abc = np.array(plan.planes, float)
    labels = relabel_pieces(pieces, no_heights, abc, allowed_planes, no_angles, PartitionParams())
    return regularise(dissolve(pieces, labels, abc), no_angles)


def _find_small_parts(
    topology: Topology, polygons: np.ndarray, outline: shapely.Polygon, max_area: float
) -> list[_SmallPart]:
    """Find the groups of faces that are small, and mostly enclosed by the rest of the roof."""
    # Faces that meet in a ridge or a hip are one roof, such as the two sides of a gabled dormer.
    groups = DisjointSet(range(len(polygons)))
    for edge in topology.edges:
        if edge.kind in (RIDGE_EDGE, HIP_EDGE):
            groups.merge(edge.one, edge.other)
    max_area = min(max_area, MAX_SMALL_ROOF_PART_SHARE * outline.area)
    small_faces = set()
    for group in groups.subsets():
        if math.fsum(topology.nodes[face].area for face in group) < max_area:
            small_faces |= group

    # Small parts that touch go together.
    for edge in topology.edges:
        if edge.one in small_faces and edge.other in small_faces:
            groups.merge(edge.one, edge.other)

    parts = []
    for group in groups.subsets():
        if not group <= small_faces:
            continue
        shared_length = 0.0
        surrounding = set()
        for edge in topology.edges:
            if (edge.one in group) != (edge.other in group):
                shared_length += topology.border(edge).length
                surrounding |= {edge.one, edge.other} - group
        faces = sorted(group)
        perimeter = shapely.union_all(polygons[faces]).length
        if shared_length >= MIN_SMALL_PART_ENCLOSURE * perimeter:
            parts.append(_SmallPart(faces, sorted(surrounding)))
    return parts


def _cutting_lines(
    plan: PlanGraph, parts: list[_SmallPart], polygons: np.ndarray, planes: Floats
) -> Floats:
    """Return the plan's inner edges and the lines where the faces around a part meet, as (n, 4)."""
    lines: list[Floats | tuple[float, ...]] = []
    for start, end, _, _ in plan.edges():
        if not plan.is_outline_edge(start, end):
            lines.append(extended_edge(plan, start, end))
    for part in parts:
        area = shapely.union_all(polygons[part.faces])
        for first, second in combinations(part.surrounding, 2):
            lines += meeting_line(planes[first], planes[second], area)
    return np.array(lines)


def _allowed_faces(
    topology: Topology,
    parts: list[_SmallPart],
    polygons: np.ndarray,
    planes: Floats,
    pieces: Arrangement,
    floor: float,
) -> Mask:
    """Return which faces may take which pieces, as a (faces, pieces) mask.

    A piece stays with its own face, unless the faces around its part can cover all of that part.
    """
    centres = piece_centres(pieces)
    tree = shapely.STRtree(polygons)
    _, own_faces = tree.query_nearest(shapely.points(centres), all_matches=False)
    allowed = np.arange(len(planes))[:, None] == own_faces

    heights = planes[:, :2] @ centres.T + planes[:, 2:]
    lowest = floor + MIN_CONTINUED_EAVE_HEIGHT
    highest = _roof_top(topology) + MAX_CONTINUED_OVERSHOOT
    is_plausible = (heights > lowest) & (heights < highest)
    for part in parts:
        in_part = np.isin(own_faces, part.faces)
        can_take = is_plausible[part.surrounding] & in_part
        if can_take[:, in_part].any(axis=0).all():
            allowed[:, in_part] = False
            allowed[part.surrounding] |= can_take
    return allowed


def _roof_top(topology: Topology) -> float:
    """Return the height of the highest corner of a roof."""
    heights = []
    for node in topology.nodes:
        heights += [topology.plan.height(node.label, vertex) for vertex in node.face[0]]
    return max(heights)

"""LoD2.0: the main roof, without dormers, terraces and other small parts."""

import math
from itertools import combinations

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from dsmbuild.model import Floats, HeightField
from dsmbuild.outline import sides_of
from dsmbuild.params import PartitionParams
from dsmbuild.roof.arrangement import build_arrangement
from dsmbuild.roof.partition import dissolve, relabel_pieces
from dsmbuild.roof.redraw import extended_edge, meeting_line, piece_centres, plan_outline
from dsmbuild.roof.regularise import regularise
from dsmbuild.roof.topology import HIP_EDGE, RIDGE_EDGE, Topology, topology_of
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: A small part covers at most this many m², and this share of the roof.
SMALL_AREA = 25.0
SMALL_SHARE = 0.25
#: At least this share of its border lies on the rest of the roof. An extension has less.
ENCLOSED_SHARE = 0.55
#: The faces around it carry on to no lower than this many metres above the floor, and to no more
#: than this many metres above the top of the roof.
LOWEST_EAVE = 1.0
OVERSHOOT = 0.3


def main_roof(plan: PlanGraph, floor: float) -> PlanGraph:
    """Return the plan with the faces around each small part carried on over it."""
    topology = topology_of(plan)
    polygons = np.array([topology.polygon(node) for node in range(len(topology.nodes))], object)
    planes = np.array([plan.planes[node.label] for node in topology.nodes])
    outline = plan_outline(plan)
    parts = _small_parts(topology, polygons, outline)
    if not parts:
        return plan

    lines: list[Floats | tuple[float, ...]] = [
        extended_edge(plan, a, b) for a, b, *labels in plan.edges() if OUTSIDE not in labels
    ]
    for part, around in parts:
        area = shapely.union_all(polygons[part])
        for one, other in combinations(around, 2):
            lines += meeting_line(planes[one], planes[other], area)
    pieces = build_arrangement(sides_of(outline), np.array(lines), np.zeros((0, 2)))
    middles = piece_centres(pieces)
    faces = shapely.STRtree(polygons).query_nearest(shapely.points(middles), all_matches=False)[1]

    heights = planes[:, :2] @ middles.T + planes[:, 2:]
    top = max(plan.height(node.label, vertex) for node in topology.nodes for vertex in node.face[0])
    is_plausible = (heights > floor + LOWEST_EAVE) & (heights < top + OVERSHOOT)
    allowed = np.arange(len(planes))[:, None] == faces
    for part, around in parts:
        is_part = np.isin(faces, part)
        if is_plausible[around][:, is_part].any(axis=0).all():
            allowed[:, is_part] = False
            allowed[around] |= is_part & is_plausible[around]

    # Without any heights, the graph cut only avoids steps.
    nothing = HeightField(np.zeros((0, 3)), np.zeros(0), np.zeros(0), np.zeros(0, bool), 1.0, 1.0)
    owners = np.array([node.label for node in topology.nodes])
    by_plane = np.array([allowed[owners == label].any(axis=0) for label in range(len(plan.planes))])
    abc, no_angles = np.array(plan.planes, float), np.zeros(0)
    labels = relabel_pieces(pieces, nothing, abc, by_plane, no_angles, PartitionParams())
    return regularise(dissolve(pieces, labels, abc), no_angles)


def _small_parts(
    topology: Topology, polygons: np.ndarray, outline: shapely.Polygon
) -> list[tuple[list[int], list[int]]]:
    """Return the faces of each small part, and those of the main roof around it."""
    groups = DisjointSet(range(len(polygons)))
    for edge in topology.edges:
        if edge.kind in (RIDGE_EDGE, HIP_EDGE):
            groups.merge(edge.one, edge.other)
    largest = min(SMALL_AREA, SMALL_SHARE * outline.area)
    small = [
        group
        for group in groups.subsets()
        if math.fsum(topology.nodes[k].area for k in group) < largest
    ]
    # Small parts that touch go together.
    is_small = set().union(*small)
    for edge in topology.edges:
        if {edge.one, edge.other} <= is_small:
            groups.merge(edge.one, edge.other)

    parts = []
    for part in (sorted(group) for group in groups.subsets() if group <= is_small):
        edges = [edge for edge in topology.edges if (edge.one in part) != (edge.other in part)]
        shared = sum(topology.border(edge).length for edge in edges)
        if shared >= ENCLOSED_SHARE * shapely.union_all(polygons[part]).length:
            parts.append((part, sorted({node for edge in edges for node in edge[:2]} - set(part))))
    return parts

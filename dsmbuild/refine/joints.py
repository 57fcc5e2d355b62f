"""Decide which inner edges of a roof are ridges, which must be closed, and which are steps.

The paper would close every edge. Here an edge is a ridge (or a hip or a valley) only if the points
agree, and a step otherwise. A step carries a wall, and so does every edge of the outline.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dsmbuild.model import CLEARANCE, Floats, Ints
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets
from dsmbuild.refine.geometry import misfit_reduction, plane_heights
from dsmbuild.roof.adjust import height_gap
from dsmbuild.roof.thresholds import MIN_STEP_HEIGHT
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point

#: Two planes of the given model meet where their heights differ by less than this many metres.
MAX_MODEL_RIDGE_GAP = 0.03
#: This many metres of misfit, summed over the points, settle whether an edge is a ridge or a step.
MIN_RIDGE_EVIDENCE = 0.5
#: Two planes whose intersection crosses an edge at more degrees than this do not meet along it.
MAX_RIDGE_CROSSING_DEGREES = 30

#: The slide direction of a vertex in a corner, which cannot move at all.
NO_SLIDE = (0.0, 0.0)

#: Two vertices or two labels.
IndexPair = tuple[int, int]


@dataclass(frozen=True)
class RidgeJunction:
    """A vertex, and the labels of the planes that ridges join there. They must be equally high."""

    vertex: int
    labels: list[int]


@dataclass(frozen=True)
class Joints:
    """How the facets of a roof are to be joined.

    Attributes
    ----------
    plan : PlanGraph
        The plan under the new planes, with its ridges still open.
    ridges : set of (int, int)
        The edges to close, each with its lower vertex first. All other edges carry a wall.
    junctions : list of RidgeJunction
        The conditions at the ends of those ridges.
    required : set of (int, int)
        The pairs of labels that met in the model, and so must meet again.
    """

    plan: PlanGraph
    ridges: set[IndexPair]
    junctions: list[RidgeJunction]
    required: set[IndexPair]

    def slide_direction(self, vertex: int) -> Point | None:
        """Return the unit vector along which a vertex can move without leaving its wall.

        It is `NO_SLIDE` for a vertex in a corner, and None for one on no wall, which is free.
        """
        plan = self.plan
        wall_ends = [end for end in plan.left[vertex] if ordered(vertex, end) not in self.ridges]
        if not wall_ends:
            return None
        if len(wall_ends) > 2 or plan.is_corner(vertex):
            return NO_SLIDE
        if len(wall_ends) == 1:
            return _unit_vector(plan, wall_ends[0], vertex)
        start, end = wall_ends
        is_bent = plan.offset(vertex, start, end) > CLEARANCE / 2
        return NO_SLIDE if is_bent else _unit_vector(plan, start, end)


def find_joints(
    facets: Facets, planes: dict[int, Floats], points: Floats, labels: Ints, params: RefineParams
) -> Joints:
    """Return the joints of the facets that get new planes, and of all that ridges link to them.

    Only an extrusion can gain or lose a wall. Any other solid keeps the ridges that it had.

    Parameters
    ----------
    facets : Facets
        The roof as it was given.
    planes : dict of int to (3,) array
        The new planes, by label.
    points : (n, 3) array
        The measured points.
    labels : (n,) int array
        The facet over or under each point.
    params : RefineParams
        The limits on moving a vertex and on lifting a plane.
    """
    plan = facets.plan.copy()
    for label, plane in planes.items():
        plan.planes[label] = plane.tolist()

    labels_by_ridge = {}
    required = set()
    for a, b, left, right in facets.plan.edges():
        if OUTSIDE in (left, right):
            continue
        was_ridge = largest_height_gap(facets.plan, a, b) < MAX_MODEL_RIDGE_GAP
        is_ridge = was_ridge
        if facets.is_extrusion and (left in planes or right in planes):
            is_ridge = _should_close(plan, a, b, was_ridge, points, labels, params.delta0)
        if is_ridge:
            labels_by_ridge[a, b] = left, right
        if is_ridge and was_ridge:
            required.add(ordered(left, right))

    involved = set()
    for group in connected_groups(labels_by_ridge.values()):
        if any(label in planes for label in group):
            involved.update(group)
    ridges = {edge for edge, (left, _) in labels_by_ridge.items() if left in involved}

    joints = Joints(plan, ridges, junctions=[], required=required)
    if facets.is_extrusion:
        for a, b in sorted(ridges):
            new_a = _detach_from_corner(joints, a, b, params)
            _detach_from_corner(joints, b, new_a, params)
    return replace(joints, junctions=_find_junctions(plan, joints.ridges))


def _should_close(
    plan: PlanGraph,
    a: int,
    b: int,
    was_ridge: bool,
    points: Floats,
    labels: Ints,
    max_move: float,
) -> bool:
    """Return whether the edge from `a` to `b` is a ridge under the plan's new planes."""
    left, right = plan.left[a][b], plan.left[b][a]
    gap_at_a = height_gap(plan, a, left, right)
    gap_at_b = height_gap(plan, b, left, right)
    gap = max(abs(gap_at_a), abs(gap_at_b))
    # The gap closes by this much for each metre towards the planes' intersection.
    difference = np.subtract(plan.planes[left], plan.planes[right])
    closing_rate = math.hypot(difference[0], difference[1])

    if not was_ridge:
        max_sine = math.sin(math.radians(MAX_RIDGE_CROSSING_DEGREES))
        is_too_far = gap >= max_move * closing_rate
        runs_across = abs(gap_at_b - gap_at_a) > max_sine * closing_rate * plan.length(a, b)
        if is_too_far or runs_across:
            return False
    is_low = gap < MIN_STEP_HEIGHT
    if is_low and was_ridge:
        return True
    if closing_rate == 0:
        return False

    evidence = _gain_from_closing(plan, a, b, points, labels)
    if was_ridge or is_low:
        # Such an edge is a ridge unless the points clearly say otherwise.
        return evidence > -MIN_RIDGE_EVIDENCE
    return evidence > MIN_RIDGE_EVIDENCE


def _gain_from_closing(plan: PlanGraph, a: int, b: int, points: Floats, labels: Ints) -> float:
    """Return the metres of misfit that moving an edge to its planes' intersection would remove.

    The move hands the strip between the edge and the intersection from one plane to the other.
    """
    left, right = plan.left[a][b], plan.left[b][a]
    difference = np.subtract(plan.planes[left], plan.planes[right])
    gap_at_a = height_gap(plan, a, left, right)
    gap_at_b = height_gap(plan, b, left, right)
    start = np.array(plan.xy[a])

    gain = 0.0
    for giver, taker in ((left, right), (right, left)):
        own_points = points[labels == giver]
        # This runs from 0 at `a` to 1 at `b`.
        along = (own_points[:, :2] - start) @ (plan.xy[b] - start) / plan.length(a, b) ** 2
        is_beside = (along > 0) & (along < 1)
        # Within the strip, the gap between the planes lies between 0 and the gap on the edge.
        gap = plane_heights(difference, own_points)
        gap_on_edge = gap_at_a + along * (gap_at_b - gap_at_a)
        is_between = (gap * gap_on_edge > 0) & (np.abs(gap) <= np.abs(gap_on_edge))
        strip = own_points[is_beside & is_between]
        gain += misfit_reduction(plan.planes[giver], plan.planes[taker], strip)
    return gain


def _detach_from_corner(joints: Joints, vertex: int, far_end: int, params: RefineParams) -> int:
    """Give a ridge that misses its corner an end of its own, on a wall beside that corner.

    A corner cannot move, but the new vertex can slide along its wall to where the planes meet.
    This edits `joints`, and returns the ridge's end, which is `vertex` if nothing had to change.
    """
    plan = joints.plan
    left, right = plan.left[vertex][far_end], plan.left[far_end][vertex]
    gap = height_gap(plan, vertex, left, right)
    if abs(gap) <= params.delta1 or joints.slide_direction(vertex) != NO_SLIDE:
        return vertex

    neighbours = plan.around(vertex)
    index = neighbours.index(far_end)
    for wall_end in (neighbours[index - 1], neighbours[(index + 1) % len(neighbours)]):
        # The planes meet on this wall only if their gap changes sign along it.
        gap_at_end = height_gap(plan, wall_end, left, right)
        if ordered(vertex, wall_end) in joints.ridges or gap * gap_at_end >= 0:
            continue
        length = plan.length(vertex, wall_end)
        distance_to_meeting = length * gap / (gap - gap_at_end)
        if 2 * CLEARANCE < distance_to_meeting < params.delta0:
            new_end = plan.new_vertex(plan.between(vertex, wall_end, CLEARANCE / length))
            plan.split(vertex, wall_end, new_end)
            plan.remove(vertex, far_end)
            plan.add(new_end, far_end, left, right)
            plan.add(vertex, new_end, left, right)
            joints.ridges.remove(ordered(vertex, far_end))
            joints.ridges.add(ordered(new_end, far_end))
            return new_end
    return vertex


def _find_junctions(plan: PlanGraph, ridges: set[IndexPair]) -> list[RidgeJunction]:
    """Return a junction for each group of planes that ridges link up at a vertex."""
    label_pairs_at = defaultdict(list)
    for a, b in sorted(ridges):
        for end in (a, b):
            label_pairs_at[end].append((plan.left[a][b], plan.left[b][a]))
    junctions = []
    for vertex, label_pairs in label_pairs_at.items():
        junctions += [RidgeJunction(vertex, group) for group in connected_groups(label_pairs)]
    return junctions


def _unit_vector(plan: PlanGraph, start: int, end: int) -> Point:
    start_x, start_y = plan.xy[start]
    end_x, end_y = plan.xy[end]
    length = plan.length(start, end)
    return (end_x - start_x) / length, (end_y - start_y) / length


def largest_height_gap(plan: PlanGraph, a: int, b: int) -> float:
    """Return the largest height difference in metres between the two sides of an inner edge."""
    left, right = plan.left[a][b], plan.left[b][a]
    return max(abs(height_gap(plan, end, left, right)) for end in (a, b))


def ordered(a: int, b: int) -> IndexPair:
    """Return two indices with the lower first, as the key of an unordered pair."""
    return min(a, b), max(a, b)


def connected_groups(pairs: Iterable[IndexPair]) -> list[list[int]]:
    """Return the connected components of the graph that has these edges, all in rising order."""
    components = DisjointSet()
    for a, b in pairs:
        components.add(a)
        components.add(b)
        components.merge(a, b)
    return sorted(sorted(component) for component in components.subsets())

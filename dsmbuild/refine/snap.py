"""Make the solver's roof exact.

The program leaves a little slack at each vertex, and may shrink an edge to almost nothing. This
module collapses such edges, and adjusts the plan until the planes really meet.
"""

import math
from dataclasses import dataclass
from itertools import combinations

from dsmbuild.model import CLEARANCE
from dsmbuild.refine.joints import Joints, RidgeJunction
from dsmbuild.roof.adjust import Meetings, adjust_plan
from dsmbuild.solid.clean import crossed_edges
from dsmbuild.solid.plangraph import PlanGraph

#: An edge that shrinks to fewer metres than this is collapsed into one vertex.
MIN_SHRUNK_EDGE_LENGTH = 0.06
#: A move of up to this many metres is only the solver's rounding.
MAX_SOLVER_ROUNDING = 1e-6


@dataclass(frozen=True)
class ClosedRoof:
    """A `plan` whose ridges are closed, except at the `failed_junctions`."""

    plan: PlanGraph
    failed_junctions: list[RidgeJunction]


def snap_ridges(
    joints: Joints, plan: PlanGraph, met_labels: list[list[int]], max_move: float
) -> ClosedRoof:
    """Collapse the edges that have shrunk away, and take out the slack.

    Parameters
    ----------
    joints : Joints
        The problem that was solved, with the plan before the moves.
    plan : PlanGraph
        The plan after the solver's moves and lifts. It is edited.
    met_labels : list of list of int
        For each junction, the planes that the solver put its vertex on.
    max_move : float
        The most metres that a vertex may move.
    """
    meetings: Meetings = {}
    for junction, labels in zip(joints.junctions, met_labels):
        pairs = meetings.setdefault(junction.vertex, set())
        pairs.update((labels[0], label) for label in labels[1:])
    _collapse_shrunk_edges(joints, plan, meetings)

    plan, unmet = adjust_plan(plan, _remaining_meetings(plan, meetings), [])
    strays = [
        vertex
        for vertex in plan.left
        if math.dist(plan.xy[vertex], joints.plan.xy[vertex]) > max_move + CLEARANCE
    ]
    bad_vertices = unmet.union(strays, crossed_edges(plan))
    failed_junctions = [
        junction
        for junction, labels in zip(joints.junctions, met_labels)
        if junction.vertex in bad_vertices or _opens_model_ridge(joints, junction, labels)
    ]
    return ClosedRoof(plan, failed_junctions)


def _collapse_shrunk_edges(joints: Joints, plan: PlanGraph, meetings: Meetings) -> None:
    """Merge the ends of each edge that the solver made very short, along with their meetings."""
    # The firmer end stays: a corner, then a vertex on the outline, then one on an inner wall.
    firmness = {}
    for vertex in plan.left:
        is_on_wall = joints.slide_direction(vertex) is not None
        firmness[vertex] = plan.is_corner(vertex), plan.on_outline(vertex), is_on_wall

    for a, b, _, _ in plan.edges():
        if b not in plan.left.get(a, ()):
            # An earlier merge has removed this edge.
            continue
        largest_move = max(math.dist(plan.xy[end], joints.plan.xy[end]) for end in (a, b))
        has_shrunk = plan.length(a, b) < min(MIN_SHRUNK_EDGE_LENGTH, joints.plan.length(a, b))
        if largest_move > MAX_SOLVER_ROUNDING and has_shrunk:
            dropped, kept = sorted((a, b), key=lambda end: firmness[end])
            plan.merge(dropped, into=kept)
            meetings.setdefault(kept, set()).update(meetings.pop(dropped, ()))


def _remaining_meetings(plan: PlanGraph, meetings: Meetings) -> Meetings:
    """Return the meetings whose vertex and faces are still in the plan."""
    labels = plan.labels()
    remaining = {}
    for vertex, pairs in meetings.items():
        if vertex in plan.left:
            remaining[vertex] = {pair for pair in pairs if labels.issuperset(pair)}
    return remaining


def _opens_model_ridge(joints: Joints, junction: RidgeJunction, met_labels: list[int]) -> bool:
    """Return whether a junction misses either of two planes that met in the model."""
    return any(
        pair in joints.required and not set(pair) <= set(met_labels)
        for pair in combinations(junction.labels, 2)
    )

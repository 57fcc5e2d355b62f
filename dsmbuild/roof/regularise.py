"""Tidy a roof plan, so that it has no short edges, its ridges close and its hips end in corners.

Short edges are collapsed first. That pulls vertices off their ridges, so the vertices and planes
are then adjusted until every ridge closes and every step is square. If that damages the roof, the
vertices whose constraints most likely caused it are relaxed, and all is tried again. A relaxed
vertex keeps only the constraints that it meets already.
"""

import math
from collections import defaultdict

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, Floats
from dsmbuild.roof.adjust import (
    MAX_CLOSED_RIDGE_GAP,
    MAX_SQUARE_STEP_SKEW,
    Meetings,
    SquareStep,
    adjust_plan,
    height_gap,
    step_offset,
)
from dsmbuild.roof.thresholds import MIN_STEP_HEIGHT
from dsmbuild.solid.clean import Fixity, crossed_edges, fixity
from dsmbuild.solid.plangraph import PlanGraph

#: An edge shorter than this many metres is collapsed.
MIN_PLAN_EDGE_LENGTH = 0.3
#: A hip or a valley that ends within this many metres of a corner of the outline is drawn to it.
MAX_HIP_SNAP_DISTANCE = 0.6
#: A ridge that merely ends near a corner is drawn to it only from this many metres.
MAX_RIDGE_SNAP_DISTANCE = 0.1
#: A line is diagonal to the outline, as a hip is, if the sine of twice their angle exceeds this.
MIN_HIP_DOUBLE_ANGLE_SINE = 0.6
#: A step is turned to a box angle by less than this many radians.
MAX_STEP_TURN = 0.5
#: The adjustment may raise or lower a plane by this many metres on any of its vertices.
MAX_PLANE_LIFT = 0.2
#: Two planes that are more than this many metres apart on a corner are not made to meet there.
MAX_CORNER_HEIGHT_GAP = 1.5 * MAX_PLANE_LIFT
#: The adjustment may move a vertex by this many metres.
MAX_VERTEX_MOVE = 1.0
#: Regularising is given up after this many attempts.
MAX_REGULARISE_ATTEMPTS = 8
#: All attempts together handle at most this many vertices, which bounds the work on a large plan.
MAX_REGULARISE_VERTICES = 40_000
#: The cause of some damage is sought among this many strained vertices nearest to it.
MAX_BLAME_CANDIDATES = 100
#: A vertex this many metres from some damage gets half the blame of one right on it.
BLAME_HALF_DISTANCE = 2

#: For each vertex that others were merged into, all the vertices that it stands for.
MergedVertices = dict[int, set[int]]


def regularise(graph: PlanGraph, angles: Floats) -> PlanGraph:
    """Return a tidier copy of a plan, or the plan itself if none can be had.

    The steps are squared to the box `angles`, which are in radians.
    """
    relaxed: set[int] = set()
    affordable_attempts = MAX_REGULARISE_VERTICES // max(len(graph.left), 1)
    for _ in range(min(MAX_REGULARISE_ATTEMPTS, affordable_attempts)):
        meetings = _find_meetings(graph, relaxed)
        collapsed = graph.copy()
        try:
            merged = _collapse_short_edges(collapsed, meetings, relaxed)
        except GeometryError:
            break
        if merged:
            meetings = _surviving_meetings(collapsed, meetings)
        steps = _find_square_steps(collapsed, meetings, angles, relaxed)

        adjusted, violated = adjust_plan(collapsed, meetings, steps)
        failed = violated | _damaged_vertices(collapsed, adjusted)
        if not failed:
            adjusted.straighten(MAX_CLOSED_RIDGE_GAP)
            return adjusted

        strains = _measure_strains(collapsed, meetings, steps, merged)
        to_relax = _vertices_to_relax(collapsed, failed, strains, relaxed)
        if not to_relax:
            break
        for vertex in to_relax:
            relaxed |= merged.get(vertex, {vertex})
    return graph


def _find_meetings(graph: PlanGraph, relaxed: set[int]) -> Meetings:
    """Find the pairs of neighbouring planes that meet on each vertex, or are meant to."""
    meetings: Meetings = defaultdict(set)
    for start, end, left, right in graph.inner_edges():
        start_gap = abs(height_gap(graph, start, left, right))
        end_gap = abs(height_gap(graph, end, left, right))
        if start_gap >= MIN_STEP_HEIGHT and end_gap >= MIN_STEP_HEIGHT:
            continue
        pair = (left, right) if left < right else (right, left)
        length = graph.length(start, end)
        for vertex, gap, far_gap in ((start, start_gap, end_gap), (end, end_gap, start_gap)):
            # One end of a real step closes only if the roofs converge within a hand's breadth.
            converges = far_gap < MIN_STEP_HEIGHT or gap * length < MIN_STEP_HEIGHT * far_gap
            should_close = gap < MIN_STEP_HEIGHT and converges and vertex not in relaxed
            if gap < MAX_CLOSED_RIDGE_GAP or should_close:
                meetings[vertex].add(pair)
    return meetings


def _collapse_short_edges(
    graph: PlanGraph, meetings: Meetings, relaxed: set[int]
) -> MergedVertices:
    """Merge the ends of short edges and their meetings, in place. The outline keeps its shape."""
    candidates = []
    for start, neighbours in graph.left.items():
        for end in neighbours:
            if start < end and (length := graph.length(start, end)) < MAX_HIP_SNAP_DISTANCE:
                candidates.append((length, start, end))

    merged: MergedVertices = {}
    went_into: dict[int, int] = {}
    for _, old_start, old_end in sorted(candidates):
        start = went_into.get(old_start, old_start)
        end = went_into.get(old_end, old_end)
        if not graph.has_edge(start, end):
            continue
        start_fixity = fixity(graph, start)
        end_fixity = fixity(graph, end)
        if start_fixity == end_fixity == Fixity.CORNER:
            continue
        gone, kept = (end, start) if end_fixity < start_fixity else (start, end)
        if graph.length(start, end) >= _collapse_limit(graph, gone, kept, meetings, relaxed):
            continue
        # Ends that are equally free to move meet halfway.
        if start_fixity == end_fixity:
            graph.xy[kept] = graph.between(start, end, 0.5)
        graph.merge(gone, into=kept)
        meetings[kept] |= meetings.pop(gone, set())
        merged[kept] = merged.get(kept, {kept}) | merged.pop(gone, {gone})
        went_into.update(dict.fromkeys(merged[kept], kept))
    return merged


def _collapse_limit(
    graph: PlanGraph, gone: int, kept: int, meetings: Meetings, relaxed: set[int]
) -> float:
    """Return the length in metres below which an edge collapses.

    Its freer end, `gone`, is no corner of the outline.
    """
    along_outline = graph.is_outline_edge(gone, kept)
    would_bend_outline = graph.on_outline(gone) and not along_outline
    if would_bend_outline:
        return 0.0
    if gone in relaxed or kept in relaxed:
        return CLEARANCE
    if not (along_outline and meetings.get(gone) and graph.is_corner(kept)):
        return MIN_PLAN_EDGE_LENGTH

    # Two planes meet on the outline near a corner, and may be drawn to it.
    label, other_label = min(meetings[gone])
    if abs(height_gap(graph, kept, label, other_label)) > MAX_CORNER_HEIGHT_GAP:
        return CLEARANCE
    a1, b1, _ = graph.planes[label]
    a2, b2, _ = graph.planes[other_label]
    angle = math.atan2(b1 - b2, a1 - a2) - graph.bearing(gone, kept)
    is_hip = abs(math.sin(2 * angle)) > MIN_HIP_DOUBLE_ANGLE_SINE
    return MAX_HIP_SNAP_DISTANCE if is_hip else MAX_RIDGE_SNAP_DISTANCE


def _surviving_meetings(graph: PlanGraph, meetings: Meetings) -> Meetings:
    """Return the meetings whose vertex still exists and still touches both planes."""
    surviving = {}
    for vertex, pairs in meetings.items():
        if vertex in graph.left:
            labels = set(graph.left[vertex].values())
            surviving[vertex] = {pair for pair in pairs if labels.issuperset(pair)}
    return surviving


def _find_square_steps(
    graph: PlanGraph, meetings: Meetings, angles: Floats, relaxed: set[int]
) -> list[SquareStep]:
    """Find the steps that follow a box angle, or nearly do, and the angle each should have."""
    box_angles = angles.tolist()
    if not box_angles:
        return []
    steps = []
    for start, end, left, right in graph.inner_edges():
        pair = (left, right) if left < right else (right, left)
        is_ridge = pair in meetings.get(start, ()) and pair in meetings.get(end, ())
        if is_ridge:
            continue
        bearing = graph.bearing(start, end)
        turn = math.inf
        for angle in box_angles:
            candidate = math.remainder(angle - bearing, math.pi / 2)
            if abs(candidate) < abs(turn):
                turn = candidate
        is_square = abs(turn) < MAX_SQUARE_STEP_SKEW / 2
        end_shift = abs(turn) * graph.length(start, end)
        is_nearly_square = abs(turn) < MAX_STEP_TURN and end_shift < MIN_PLAN_EDGE_LENGTH
        if is_square or (is_nearly_square and relaxed.isdisjoint((start, end))):
            steps.append(SquareStep(start, end, bearing + turn))
    return steps


def _damaged_vertices(before: PlanGraph, after: PlanGraph) -> set[int]:
    """Return the vertices where an edge crosses, reversed or vanished, or the roof changed much."""
    damaged = set(crossed_edges(after))
    if after is before:
        return damaged
    plane_changes = {}
    for label, (new, old) in enumerate(zip(after.planes, before.planes)):
        if new != old:
            plane_changes[label] = (new[0] - old[0], new[1] - old[1], new[2] - old[2])

    for vertex, neighbours in after.left.items():
        x, y = after.xy[vertex]
        move = math.dist((x, y), before.xy[vertex])
        if move > MAX_VERTEX_MOVE:
            damaged.add(vertex)
        for end, label in neighbours.items():
            if label in plane_changes:
                da, db, dc = plane_changes[label]
                if abs(da * x + db * y + dc) > MAX_PLANE_LIFT:
                    damaged.add(vertex)
            has_vanished = vertex < end and after.length(vertex, end) < CLEARANCE / 2
            if has_vanished or (move and _is_reversed(before, after, vertex, end)):
                damaged.update((vertex, end))
    return damaged


def _is_reversed(before: PlanGraph, after: PlanGraph, start: int, end: int) -> bool:
    dx, dy = after.vector(start, end)
    old_dx, old_dy = before.vector(start, end)
    return dx * old_dx + dy * old_dy < 0


def _measure_strains(
    graph: PlanGraph, meetings: Meetings, steps: list[SquareStep], merged: MergedVertices
) -> dict[int, float]:
    """Return how many metres the constraints on each strained vertex are from being met."""
    strains: dict[int, float] = defaultdict(float)
    # A collapse can do damage by itself, so a merged vertex always has some strain.
    for vertex in merged.keys() & graph.left.keys():
        strains[vertex] = CLEARANCE
    for vertex, pairs in meetings.items():
        strains[vertex] += sum(abs(height_gap(graph, vertex, *pair)) for pair in pairs)
    for step in steps:
        offset = abs(step_offset(graph, step))
        strains[step.start] += offset / 2
        strains[step.end] += offset / 2
    return {vertex: strain for vertex, strain in strains.items() if strain > MAX_CLOSED_RIDGE_GAP}


def _vertices_to_relax(
    graph: PlanGraph, failed: set[int], strains: dict[int, float], relaxed: set[int]
) -> set[int]:
    """Return the likely cause of each failed vertex: a nearby vertex under much strain."""
    candidates = [vertex for vertex in strains if vertex not in relaxed]
    if not candidates:
        return set()
    causes = set()
    for failure, nearby in _nearest_candidates(graph, list(failed), candidates).items():
        blames = [
            strains[vertex] / (BLAME_HALF_DISTANCE + graph.length(vertex, failure))
            for vertex in nearby
        ]
        causes.add(nearby[blames.index(max(blames))])
    return causes


def _nearest_candidates(
    graph: PlanGraph, vertices: list[int], candidates: list[int]
) -> dict[int, list[int]]:
    """Return the candidates nearest to each of some vertices, or all if there are few."""
    if len(candidates) <= MAX_BLAME_CANDIDATES:
        return dict.fromkeys(vertices, candidates)
    # This is slow to import, and only large roofs come here.
    from scipy.spatial import KDTree

    tree = KDTree([graph.xy[vertex] for vertex in candidates])
    _, nearest = tree.query([graph.xy[vertex] for vertex in vertices], MAX_BLAME_CANDIDATES)
    return dict(zip(vertices, np.array(candidates)[nearest].tolist()))

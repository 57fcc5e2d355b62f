"""Tidy a roof plan: no short edges, ridges that close, hips that end in corners.

Short edges are collapsed first. That pulls vertices off their ridges, so vertices and planes are
then adjusted until every ridge closes and every step is square. A wish that asks too much of the
roof is given up, and the rest is tried again.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import repeat

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, Floats
from dsmbuild.roof.adjust import CLOSED, MAX_SKEW, Meetings, Steps, across, adjust_plan, height_gap
from dsmbuild.solid.clean import crossed_edges
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

SHORTEST = 0.3  # m: a shorter edge is collapsed
HIP_REACH = 0.6  # m from which a hip or valley is drawn to a corner of the outline,
RIDGE_REACH = 0.1  # m: and a ridge that merely ends near one
LOW_STEP = 0.15  # m: roofs that differ less on a vertex are meant to meet there
MAX_LIFT = 0.2  # m that a plane may rise or sink on any of its vertices
MAX_MOVE = 1.0  # m that a vertex may move
ATTEMPTS = 8
MOST_VERTICES = 40_000  # in all attempts together, which bounds the work on a large plan
NEAREST_SUSPECTS = 100

Sources = dict[int, set[int]]  # a merged vertex -> the vertices that it was merged from


def regularise(graph: PlanGraph, angles: Floats) -> PlanGraph:
    """A tidier copy, with steps along the box `angles`. If none can be had, the plan as it is."""
    frozen: set[int] = set()
    for _ in range(min(ATTEMPTS, MOST_VERTICES // max(len(graph.left), 1))):
        trial, meetings = graph.copy(), _meetings(graph, frozen)
        try:
            sources = _collapse(trial, meetings, frozen)
        except GeometryError:
            break
        meetings = {
            vertex: {pair for pair in pairs if set(pair) <= set(trial.left[vertex].values())}
            for vertex, pairs in meetings.items()
            if vertex in trial.left
        }
        steps = _square_steps(trial, meetings, angles, frozen)
        adjusted, unmet = adjust_plan(trial, meetings, steps)
        if not (trouble := unmet | _damaged(trial, adjusted)):
            adjusted.straighten(CLOSED)
            return adjusted
        culprits = _culprits(trial, trouble, _strain(trial, meetings, steps, sources), frozen)
        if not culprits:
            break
        frozen.update(source for vertex in culprits for source in sources.get(vertex, (vertex,)))
    return graph


def _meetings(graph: PlanGraph, frozen: set[int]) -> Meetings:
    meetings: Meetings = defaultdict(set)
    for a, b, left, right in graph.edges():
        if OUTSIDE in (left, right):
            continue
        at_a, at_b = abs(height_gap(graph, a, left, right)), abs(height_gap(graph, b, left, right))
        for vertex, step, far_step in ((a, at_a, at_b), (b, at_b, at_a)):
            # One end of a real step closes only if the roofs converge there within a hand's breadth.
            near = far_step < LOW_STEP or step * graph.length(a, b) < LOW_STEP * far_step
            if step < CLOSED or (step < LOW_STEP and near and vertex not in frozen):
                meetings[vertex].add((min(left, right), max(left, right)))
    return meetings


def _collapse(graph: PlanGraph, meetings: Meetings, frozen: set[int]) -> Sources:
    """Merge the ends of short edges, and their meetings. The outline's corners stay put."""
    sources: Sources = {}
    went_into: dict[int, int] = {}
    for _, a, b in sorted(
        (d, a, b) for a, b, _, _ in graph.edges() if (d := graph.length(a, b)) < HIP_REACH
    ):
        a, b = went_into.get(a, a), went_into.get(b, b)
        if b not in graph.left.get(a, ()):
            continue
        rank = {v: (graph.is_corner(v), graph.on_outline(v)) for v in (a, b)}
        gone, kept = (b, a) if rank[b] < rank[a] else (a, b)
        (gone_is_corner, gone_on_outline), (kept_is_corner, kept_on_outline) = (
            rank[gone],
            rank[kept],
        )
        along_outline = OUTSIDE in (graph.left[a][b], graph.left[b][a])
        if gone_is_corner or (gone_on_outline and not along_outline):
            continue
        reach = (
            _reach(graph, gone, kept, meetings) if along_outline and kept_is_corner else SHORTEST
        )
        if graph.length(a, b) >= max(reach * frozen.isdisjoint((a, b)), CLEARANCE):
            continue
        if not kept_on_outline or (along_outline and not kept_is_corner):
            graph.xy[kept] = graph.between(a, b, 0.5)
        graph.merge(gone, into=kept)
        meetings[kept] |= meetings.pop(gone, set())
        sources[kept] = sources.get(kept, {kept}) | sources.pop(gone, {gone})
        went_into.update(dict.fromkeys(sources[kept], kept))
    return sources


def _reach(graph: PlanGraph, vertex: int, corner: int, meetings: Meetings) -> float:
    """From how far along the outline a vertex is drawn to a corner."""
    if not meetings.get(vertex):
        return SHORTEST
    one, other = min(meetings[vertex])
    if abs(height_gap(graph, corner, one, other)) > 1.5 * MAX_LIFT:
        return 0.0
    (a1, b1, _), (a2, b2, _) = graph.planes[one], graph.planes[other]
    is_diagonal = (
        abs(math.sin(2 * (math.atan2(b1 - b2, a1 - a2) - graph.bearing(vertex, corner)))) > 0.6
    )
    return HIP_REACH if is_diagonal else RIDGE_REACH


def _square_steps(graph: PlanGraph, meetings: Meetings, angles: Floats, frozen: set[int]) -> Steps:
    """Each step that follows a box angle, or nearly, with the angle that it should have."""
    steps, box_angles = [], angles.tolist()
    for a, b, left, right in graph.edges() if box_angles else ():
        pair = min(left, right), max(left, right)
        if OUTSIDE in pair or (pair in meetings.get(a, ()) and pair in meetings.get(b, ())):
            continue
        angle = graph.bearing(a, b)
        turn = min((math.remainder(box - angle, math.pi / 2) for box in box_angles), key=abs)
        nearly = (
            frozen.isdisjoint((a, b))
            and abs(turn) < 0.5
            and abs(turn) * graph.length(a, b) < SHORTEST
        )
        if nearly or abs(turn) < MAX_SKEW / 2:
            steps.append((a, b, angle + turn))
    return steps


def _damaged(before: PlanGraph, after: PlanGraph) -> set[int]:
    """The vertices where an edge turned over or crosses another, or where the roof changed too much."""
    damaged = set(crossed_edges(after))
    if after is before:
        return damaged
    for a, b, _, _ in after.edges():
        (ax, ay), (bx, by), (px, py), (qx, qy) = (
            after.xy[a],
            after.xy[b],
            before.xy[a],
            before.xy[b],
        )
        if (bx - ax) * (qx - px) + (by - ay) * (qy - py) < 0 or math.hypot(
            bx - ax, by - ay
        ) < CLEARANCE / 2:
            damaged.update((a, b))
    changed = [k for k, plane in enumerate(after.planes) if plane != before.planes[k]]
    lifts = {k: [new - old for new, old in zip(after.planes[k], before.planes[k])] for k in changed}
    for vertex, arms in after.left.items():
        x, y = after.xy[vertex]
        if math.dist((x, y), before.xy[vertex]) > MAX_MOVE:
            damaged.add(vertex)
        for label in arms.values():
            if (lift := lifts.get(label)) and abs(lift[0] * x + lift[1] * y + lift[2]) > MAX_LIFT:
                damaged.add(vertex)
    return damaged


def _strain(
    graph: PlanGraph, meetings: Meetings, steps: Steps, sources: Sources
) -> dict[int, float]:
    """How many metres the wishes at each vertex are from being met."""
    strain: dict[int, float] = defaultdict(
        float, dict.fromkeys(sources.keys() & graph.left.keys(), CLEARANCE)
    )
    for vertex, pairs in meetings.items():
        strain[vertex] += sum(abs(height_gap(graph, vertex, *pair)) for pair in pairs)
    for a, b, angle in steps:
        for vertex in (a, b):
            strain[vertex] += abs(across(graph, a, b, angle)) / 2
    return {vertex: amount for vertex, amount in strain.items() if amount > CLOSED}


def _culprits(
    graph: PlanGraph, trouble: set[int], strain: dict[int, float], frozen: set[int]
) -> set[int]:
    """For each vertex in trouble, the one whose wish most likely caused it: strained much, and close by."""
    suspects = [vertex for vertex in strain if vertex not in frozen]
    nearby: Iterable[list[int]] = repeat(suspects)
    if len(suspects) > NEAREST_SUSPECTS:
        from scipy.spatial import KDTree  # slow to import, and only large roofs come here

        tree = KDTree([graph.xy[vertex] for vertex in suspects])
        nearby = np.take(
            suspects, tree.query([graph.xy[at] for at in trouble], NEAREST_SUSPECTS)[1]
        ).tolist()
    return {
        max(near, key=lambda vertex: strain[vertex] / (2 + graph.length(vertex, at)))
        for at, near in zip(trouble, nearby)
        if near
    }

"""The paper's program: move vertices and lift planes a little, so that each vertex lies on most of its planes.

The numbers are those of its equations. One plane missed costs more than all moves and lifts together.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, Floats
from dsmbuild.outline import polygons_of
from dsmbuild.params import RefineParams
from dsmbuild.refine.joints import CLOSED, Joints, Knot, ordered
from dsmbuild.refine.solver import Program, Terms, times, value_of
from dsmbuild.roof.adjust import Meetings, adjust_plan, height_gap
from dsmbuild.solid.clean import crossed_edges, near_misses
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

MARGIN = 2 * CLEARANCE  # m: what "strictly inside" and "strictly before" mean
SLACK = 0.025  # m off a plane that a slight tilt makes up: with fixed normals, four hips never meet four corners
SHORT = 0.06  # m: an edge that shrinks to less is gone
MISSED = 1e-4  # of M: in a relaxed program a plane may be missed by any share
OCTAGON = math.tan(math.pi / 8)  # the paper's square would let a vertex move 1.4 delta 0

Move = tuple[Terms, Terms]  # in x and in y
STILL: Move = [], []


@dataclass(frozen=True)
class Solution:
    plan: PlanGraph
    missed: list[Knot]  # where a ridge of the model would open


def close_ridges(
    joints: Joints,
    outline: shapely.Geometry,
    ties: list[list[int]],
    params: RefineParams,
    *,
    shrink: bool = True,
) -> Solution:
    """The planes in one of `ties` are lifted alike. With `shrink` an edge may vanish."""
    plan, knots, program = joints.plan, joints.knots, Program()
    vertices, labels = (
        sorted({knot.vertex for knot in knots}),
        {label for knot in knots for label in knot.labels},
    )
    price = 1 / (8 * len(vertices) * params.delta0)
    moves = {
        vertex: _move(program, joints.rail(vertex), params.delta0, price) for vertex in vertices
    }
    lifts: dict[int, Terms] = {}
    for group in [*ties, *([label] for label in sorted(labels))]:
        if group := [label for label in group if label in labels and label not in lifts]:
            price = len(group) / (4 * len(labels) * max(params.delta1, SLACK))
            lifts |= dict.fromkeys(group, program.signed(params.delta1, price))

    def rise(vertex: int, label: int) -> Terms:
        (dx, dy), (a, b, _) = moves.get(vertex, STILL), plan.planes[label]
        return times(a, dx) + times(b, dy) + lifts.get(label, [])

    price = 1 / (4 * sum(len(knot.labels) for knot in knots) * SLACK)
    misses = [
        _meet(program, plan, knot, [rise(knot.vertex, k) for k in knot.labels], price, params)
        for knot in knots
    ]
    for vertex, one, other in _steps(joints):  # a real step keeps at least half its height
        height = height_gap(plan, vertex, one, other)
        program.require(
            times(1 / height, rise(vertex, one)) + times(-1 / height, rise(vertex, other)), low=-0.5
        )
    _keep_order(program, plan, moves, params.delta0, shrink)
    for vertex, move in moves.items():
        if move != STILL and not plan.on_outline(vertex):
            _keep_inside(program, np.array(plan.xy[vertex]), move, outline, params.delta0)

    if (solution := program.solve(params.nodes)) is None:
        raise GeometryError("the solver found none within its nodes")
    moved = plan.copy()
    for vertex, (dx, dy) in moves.items():
        moved.xy[vertex] = (
            plan.xy[vertex][0] + value_of(dx, solution),
            plan.xy[vertex][1] + value_of(dy, solution),
        )
    for label, lift in lifts.items():
        moved.planes[label][2] += value_of(lift, solution)
    met = [
        [k for k, miss in zip(knot.labels, its) if value_of(miss, solution) < MISSED]
        for knot, its in zip(knots, misses)
    ]
    return _exactly(joints, moved, met, params.delta0)


def _move(program: Program, rail: tuple[float, float] | None, reach: float, price: float) -> Move:
    """Equations 2 and 11. A vertex on a wall stays on that wall, and one in a corner stays put."""
    if rail == (0.0, 0.0):
        return STILL
    if rail:
        along = program.signed(reach, price)
        return times(rail[0], along), times(rail[1], along)
    dx, dy = program.signed(reach, price), program.signed(reach, price)
    for one, other in ((dx, dy), (dy, dx)):
        program.require([(k, 1.0) for k, _ in one] + [(k, OCTAGON) for k, _ in other], high=reach)
    return dx, dy


def _meet(
    program: Program,
    plan: PlanGraph,
    knot: Knot,
    rises: list[Terms],
    price: float,
    params: RefineParams,
) -> list[Terms]:
    """Equation 3. Returns 1 - b for each plane.

    A solver takes 1e-6 for 0, which the paper's M of 10,000 turns into a centimetre. Here M is the most that the
    planes can differ by.
    """
    heights = [plan.height(label, knot.vertex) for label in knot.labels]
    steepest = max(
        math.dist(plan.planes[a][:2], plan.planes[b][:2]) for a, b in combinations(knot.labels, 2)
    )
    most = max(heights) - min(heights) + steepest * params.delta0 + 2 * params.delta1
    z, misses = program.variable(-math.inf, math.inf), list[Terms]()
    for k, (height, rise) in enumerate(zip(heights, rises)):
        off, wanted = rise + times(-1, z) + program.signed(SLACK, price), heights[0] - height
        is_given = k == 0 and len(heights) == 2  # the vertex can always lie on one of two
        misses.append([] if is_given else program.variable(0, 1, 1.0, whole=True))
        program.require(off + times(-most, misses[-1]), high=wanted)
        program.require(off + times(most, misses[-1]), low=wanted)
    return misses


def _steps(joints: Joints) -> list[tuple[int, int, int]]:
    """The ends of the steps, as a vertex and two labels."""
    together = {
        (knot.vertex, *pair) for knot in joints.knots for pair in combinations(knot.labels, 2)
    }
    ends = {
        (end, *ordered(left, right)) for a, b, left, right in joints.plan.edges() for end in (a, b)
    }
    return sorted(
        end
        for end in ends - together
        if OUTSIDE not in end and abs(height_gap(joints.plan, *end)) > CLOSED
    )


def _keep_order(
    program: Program, plan: PlanGraph, moves: dict[int, Move], reach: float, shrink: bool
) -> None:
    """No edge turns round, and no vertex crosses an edge. The paper lets faces fold over."""

    def apart(vertex: int, a: int, b: int, least: float) -> None:
        foot = plan.foot(vertex, a, b)
        distance, share = (
            math.dist(plan.xy[vertex], foot),
            math.dist(plan.xy[a], foot) / (plan.length(a, b) or 1),
        )
        terms: Terms = []
        for end, weight in ((vertex, 1.0), (a, share - 1), (b, -share)):
            for move, here, there in zip(moves.get(end, STILL), plan.xy[vertex], foot):
                terms += times(weight * (here - there) / max(distance, 1e-9), move)
        program.require(terms, low=min(least - distance, 0.0))

    for a, b, _, _ in plan.edges():
        apart(a, b, b, 0.0 if shrink else 2 * SHORT)
    for distance, vertex, a, b in near_misses(plan, 2 * reach):
        sides = {plan.left[a][b], plan.left[b][a]}
        is_beside = distance < min(plan.length(vertex, a), plan.length(vertex, b)) - 1e-9
        if is_beside and OUTSIDE not in sides and not sides.isdisjoint(plan.left[vertex].values()):
            apart(vertex, a, b, 0.0 if shrink and plan.left[vertex].keys() & (a, b) else MARGIN)


def _keep_inside(
    program: Program, xy: Floats, move: Move, outline: shapely.Geometry, reach: float
) -> None:
    """In the place of equations 4 to 12, whose scan line miscounts where it grazes a corner.

    What the vertex can reach of the footprint is cut into convex pieces. It chooses one, and is a mean of its corners.
    """
    point = shapely.Point(xy)
    if (room := outline.boundary.distance(point)) > reach + MARGIN:
        return
    inner = outline.buffer(-min(MARGIN, room / 2), join_style="mitre", mitre_limit=1.5)
    region = min(
        polygons_of(inner & point.buffer(reach, quad_segs=2)), key=point.distance, default=point
    )
    is_convex = region.convex_hull.area - region.area < 1e-9
    chosen, mean = list[tuple[int, float]](), [times(-1, terms) for terms in move]
    for piece in (
        [region] if is_convex else shapely.get_parts(shapely.constrained_delaunay_triangles(region))
    ):
        chosen += (choice := program.variable(0, 1, whole=not is_convex))
        shares = times(-1, choice)
        for corner in (shapely.get_coordinates(piece) - xy).tolist():
            shares += (share := program.variable(0, 1))
            mean = [terms + times(value, share) for terms, value in zip(mean, corner)]
        program.require(shares, 0, 0)
    program.require(chosen, 1, 1)
    for terms in mean:
        program.require(terms, 0, 0)


def _exactly(joints: Joints, plan: PlanGraph, met: list[list[int]], reach: float) -> Solution:
    """Drop the edges that have shrunk away, and take out the slack."""
    meetings: Meetings = {}
    for knot, labels in zip(joints.knots, met):
        meetings.setdefault(knot.vertex, set()).update((labels[0], other) for other in labels[1:])
    firmness = {
        v: (plan.is_corner(v), plan.on_outline(v), joints.rail(v) is not None) for v in plan.left
    }
    for a, b, _, _ in plan.edges():
        has_moved = max(math.dist(plan.xy[end], joints.plan.xy[end]) for end in (a, b)) > 1e-6
        if (
            has_moved
            and b in plan.left.get(a, ())
            and plan.length(a, b) < min(SHORT, joints.plan.length(a, b))
        ):
            gone, kept = sorted((a, b), key=firmness.__getitem__)
            plan.merge(gone, into=kept)
            meetings.setdefault(kept, set()).update(meetings.pop(gone, ()))
    labels = sorted(plan.labels())
    meetings = {
        v: {pair for pair in pairs if set(pair) <= set(labels)}
        for v, pairs in meetings.items()
        if v in plan.left
    }
    plan, unmet = adjust_plan(plan, meetings, [])
    unmet |= {v for v in plan.left if math.dist(plan.xy[v], joints.plan.xy[v]) > reach + CLEARANCE}
    unmet |= set(crossed_edges(plan))

    def opens(knot: Knot, labels: list[int]) -> bool:
        return any(
            pair in joints.required and not set(pair) <= set(labels)
            for pair in combinations(knot.labels, 2)
        )

    return Solution(
        plan,
        [knot for knot, its in zip(joints.knots, met) if knot.vertex in unmet or opens(knot, its)],
    )

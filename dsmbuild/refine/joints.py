"""Tell the ridges, which are to be closed, from the real steps. The paper would close them all."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dsmbuild.model import CLEARANCE, Floats, Ints
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets, heights_on
from dsmbuild.refine.ransac import gain
from dsmbuild.roof.adjust import height_gap
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point

CLOSED = 0.03  # m: planes that are this close in the model meet there
LOW_STEP = 0.15  # m: a lower step is a ridge that does not close
EVIDENCE = 0.5  # m of misfit, summed over points, that settles whether an edge is a step
ALONG = math.sin(
    math.radians(30)
)  # planes that cross an edge at a wider angle do not meet along it

Pair = tuple[int, int]


@dataclass(frozen=True)
class Knot:
    """Planes that are to be equally high on a vertex."""

    vertex: int
    labels: list[int]


@dataclass(frozen=True)
class Joints:
    plan: PlanGraph  # with the new planes
    ridges: set[
        Pair
    ]  # edges, the lower vertex first; hips and valleys too. All others carry a wall.
    knots: list[Knot]
    required: set[Pair]  # labels that met in the model, and so must meet again

    def rail(self, vertex: int) -> Point | None:
        """The way that walls let a vertex slide: None if it is under no wall, and (0, 0) in a corner."""
        plan = self.plan
        ends = [other for other in plan.left[vertex] if ordered(vertex, other) not in self.ridges]
        if not ends:
            return None
        if (
            len(ends) > 2
            or plan.is_corner(vertex)
            or (len(ends) == 2 and plan.offset(vertex, *ends) > CLEARANCE / 2)
        ):
            return 0.0, 0.0
        a, b = ends[0], ends[1] if len(ends) == 2 else vertex
        (ax, ay), (bx, by), length = plan.xy[a], plan.xy[b], plan.length(a, b)
        return (bx - ax) / length, (by - ay) / length


def joints_of(
    facets: Facets, planes: dict[int, Floats], points: Floats, labels: Ints, params: RefineParams
) -> Joints:
    """For the new `planes`, and all that hang together with them. Only an extrusion can gain or lose a wall."""
    old, plan = facets.plan, facets.plan.copy()
    for label, plane in planes.items():
        plan.planes[label] = plane.tolist()
    ridges, required = dict[Pair, Pair](), set[Pair]()
    for a, b, left, right in old.edges():
        if OUTSIDE in (left, right):
            continue
        is_ridge = was_ridge = (
            max(abs(height_gap(old, end, left, right)) for end in (a, b)) < CLOSED
        )
        if facets.is_extrusion and (left in planes or right in planes):
            is_ridge = _is_ridge(plan, a, b, was_ridge, points, labels, params.delta0)
        if is_ridge:
            ridges[a, b] = left, right
            required |= {ordered(left, right)} if was_ridge else set()
    involved = {
        label for group in connected(ridges.values()) if planes.keys() & group for label in group
    }
    ridges = {edge: pair for edge, pair in ridges.items() if pair[0] in involved}
    joints = Joints(plan, set(ridges), [], required)
    if facets.is_extrusion:
        for a, b in sorted(ridges):
            _release(joints, b, _release(joints, a, b, params), params)
    meeting: dict[int, list[Pair]] = {}
    for a, b in sorted(joints.ridges):
        for end in (a, b):
            meeting.setdefault(end, []).append((plan.left[a][b], plan.left[b][a]))
    joints.knots.extend(
        Knot(vertex, group) for vertex, pairs in meeting.items() for group in connected(pairs)
    )
    return joints


def _is_ridge(
    plan: PlanGraph, a: int, b: int, was_ridge: bool, points: Floats, labels: Ints, reach: float
) -> bool:
    """Closing an edge hands the strip between it and the planes' crossing to the other plane. Do its points agree?"""
    left, right = plan.left[a][b], plan.left[b][a]
    difference, start = np.subtract(plan.planes[left], plan.planes[right]), np.array(plan.xy[a])
    at_a, at_b, rate = (
        height_gap(plan, a, left, right),
        height_gap(plan, b, left, right),
        math.hypot(*difference[:2]),
    )
    height, length = max(abs(at_a), abs(at_b)), plan.length(a, b)
    if not was_ridge and (height >= reach * rate or abs(at_b - at_a) > ALONG * rate * length):
        return False
    if height < LOW_STEP and was_ridge:
        return True
    if not rate:
        return False
    support = 0.0
    for own, other in ((left, right), (right, left)):
        its = points[labels == own]
        share = (its[:, :2] - start) @ (plan.xy[b] - start) / length**2
        here, on_edge = heights_on(difference, its), at_a + share * (at_b - at_a)
        strip = (share > 0) & (share < 1) & (here * on_edge > 0) & (np.abs(here) <= np.abs(on_edge))
        support += gain(plan.planes[own], plan.planes[other], its[strip])
    return support > (-EVIDENCE if was_ridge or height < LOW_STEP else EVIDENCE)


def _release(joints: Joints, vertex: int, far: int, params: RefineParams) -> int:
    """A corner stays put. So a ridge that no longer runs into it gets an end of its own, on a wall beside it.

    Returns the ridge's end.
    """
    plan = joints.plan
    pair = plan.left[vertex][far], plan.left[far][vertex]
    if abs(here := height_gap(plan, vertex, *pair)) <= params.delta1 or joints.rail(vertex) != (
        0.0,
        0.0,
    ):
        return vertex
    arms = plan.around(vertex)
    for wall in (arms[arms.index(far) - 1], arms[(arms.index(far) + 1) % len(arms)]):
        there, length = height_gap(plan, wall, *pair), plan.length(vertex, wall)
        if ordered(vertex, wall) in joints.ridges or here * there >= 0:
            continue
        if 2 * CLEARANCE < length * here / (here - there) < params.delta0:
            end = plan.new_vertex(plan.between(vertex, wall, CLEARANCE / length))
            plan.split(vertex, wall, end)
            plan.add(end, far, *plan.remove(vertex, far))
            plan.add(vertex, end, *pair)
            joints.ridges.remove(ordered(vertex, far))
            joints.ridges.add(ordered(end, far))
            return end
    return vertex


def ordered(one: int, other: int) -> Pair:
    return min(one, other), max(one, other)


def connected(pairs: Iterable[Pair]) -> list[list[int]]:
    """The groups that some pairs link up."""
    groups: dict[int, frozenset[int]] = {}
    for pair in pairs:
        joined = frozenset(pair).union(*(groups.get(each, ()) for each in pair))
        groups.update(dict.fromkeys(joined, joined))
    return sorted(map(sorted, set(groups.values())))

"""Move a step to where the points leave one plane for the other.

The paper moves only ridges. But a model made from a raster has its steps out of place and askew,
and no new plane mends that. A line is swept across the step, and stops where the points on either
side fit that side's plane best. The ends of the step then slide along their neighbouring edges
until they reach that line.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats
from dsmbuild.refine.geometry import capped_misfits
from dsmbuild.refine.joints import largest_height_gap
from dsmbuild.solid.clean import crossed_edges
from dsmbuild.solid.fit import MAX_POINT_DEVIATION
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point

#: Moving a step must remove more than this many metres of misfit, summed over the points.
MIN_STEP_MOVE_GAIN = 1.0
#: Each metre of a move costs this much misfit, so that the nearest of equally good places wins.
STEP_MOVE_COST = 0.1
#: An end of a step that lies within this many metres of the new line stays where it is.
MIN_STEP_END_MOVE = 0.15
#: An edge that meets a step at a smaller angle than this, in degrees, cannot guide its end.
MIN_GUIDE_EDGE_DEGREES = 20


class StepLine(NamedTuple):
    """The line of the points p with `normal @ p == offset`. The unit normal (2,) points left."""

    normal: Floats
    offset: float

    def signed_distance(self, xy: Point) -> float:
        """Return how many metres a point lies to the left of the line."""
        return float(self.normal @ xy) - self.offset

    def project(self, xy: Point) -> Point:
        """Return the nearest point on the line."""
        x, y = (xy - self.signed_distance(xy) * self.normal).tolist()
        return x, y


def find_steps(plan: PlanGraph) -> list[tuple[int, int]]:
    """Return the inner edges that are high enough for a point to misfit, the longest first."""
    inner_edges = [(a, b) for a, b, left, right in plan.edges() if OUTSIDE not in (left, right)]
    steps = [(a, b) for a, b in inner_edges if largest_height_gap(plan, a, b) > MAX_POINT_DEVIATION]
    return sorted(steps, key=lambda edge: -plan.length(*edge))


def better_lines(
    plan: PlanGraph, a: int, b: int, points: Floats, max_move: float
) -> list[StepLine]:
    """Return the lines that fit the points (n, 3) clearly better than the step from `a` to `b`.

    Two directions are tried, in this order: square to the outline, and parallel to the step.
    """
    bearing = plan.bearing(a, b)
    from_start = points[:, :2] - np.array(plan.xy[a])
    along = from_start @ _left_normal(bearing - math.pi / 2)
    across = from_start @ _left_normal(bearing)
    is_near = (along > 0) & (along < plan.length(a, b)) & (np.abs(across) < max_move)
    near_points = points[is_near]

    # This is what each point gains by lying to the right of the step, and not to its left.
    left_misfits = capped_misfits(plan.planes[plan.left[a][b]], near_points)
    right_misfits = capped_misfits(plan.planes[plan.left[b][a]], near_points)
    gains_on_right = left_misfits - right_misfits
    present_gain = gains_on_right[across[is_near] < 0].sum()

    middle = np.array(plan.between(a, b, 0.5))
    lines = []
    for direction in (_square_to_outline(plan, bearing), bearing):
        normal = _left_normal(direction)
        offsets = (near_points[:, :2] - middle) @ normal
        shifts, total_gains = _sweep(offsets, gains_on_right, max_move)
        scores = total_gains - present_gain - STEP_MOVE_COST * np.abs(shifts)
        if scores.max() > MIN_STEP_MOVE_GAIN:
            lines.append(StepLine(normal, float(normal @ middle + shifts[scores.argmax()])))
    return lines


def _sweep(offsets: Floats, gains: Floats, max_move: float) -> tuple[Floats, Floats]:
    """Sweep a line from right to left, past n points at these offsets.

    Returns the n + 1 offsets halfway between the points and the limits ±`max_move`, and for each
    the sum of the gains of the points to its right.
    """
    order = offsets.argsort()
    stops = np.concatenate([[-max_move], offsets[order], [max_move]])
    return (stops[:-1] + stops[1:]) / 2, np.append(0, np.cumsum(gains[order]))


def _square_to_outline(plan: PlanGraph, bearing: float) -> float:
    """Return the nearest bearing that runs along or square to the outline's longest edge."""
    outer_edges = [(a, b) for a, b, left, right in plan.edges() if OUTSIDE in (left, right)]
    a, b = max(outer_edges, key=lambda edge: plan.length(*edge))
    return bearing + math.remainder(plan.bearing(a, b) - bearing, math.pi / 2)


def _left_normal(bearing: float) -> Floats:
    """Return the unit vector that points to the left of a bearing in radians."""
    return np.array([-math.sin(bearing), math.cos(bearing)])


def move_step(plan: PlanGraph, a: int, b: int, line: StepLine, max_move: float) -> PlanGraph:
    """Return a copy of a plan in which the step from `a` to `b` lies on another line.

    All other edges stay on their lines, so that ridges stay closed and corners stay put. Raises
    GeometryError if an end would move more than `max_move` metres, or if edges would cross.
    """
    moved = plan.copy()
    left, right = moved.remove(a, b)
    path_from_a = _path_to_line(plan, moved, a, b, line, left_turn=1)
    path_from_b = _path_to_line(plan, moved, b, a, line, left_turn=-1)
    distance = max(moved.length(path[0], path[-1]) for path in (path_from_a, path_from_b))
    if distance > max_move or not set(path_from_a).isdisjoint(path_from_b):
        raise GeometryError("a step would move too far")

    # The step makes a detour by the line. Where it runs along another edge, the two become one.
    for start, end in pairwise(path_from_a + path_from_b[::-1]):
        moved.add(start, end, left, right)
    moved.straighten(1e-6)
    if crossed_edges(moved):
        raise GeometryError("a step would cross an edge")
    return moved


def _path_to_line(
    plan: PlanGraph, moved: PlanGraph, end: int, far_end: int, line: StepLine, left_turn: int
) -> list[int]:
    """Walk from one end of a step to the line, along the border of the face that shrinks.

    Parameters
    ----------
    plan : PlanGraph
        The plan with the step still in place.
    moved : PlanGraph
        The plan that is being edited, which gets any new vertex.
    end, far_end : int
        The end of the step to start from, and its other end.
    line : StepLine
        The new line of the step.
    left_turn : int
        The way round `end` from the step into the face on its left: 1 for anticlockwise, and -1
        for clockwise.

    Returns
    -------
    list of int
        The vertices of the walk. The first is `end`, and the last lies on or near the line.
    """
    # The side is 1 if the end lies to the left of the line, and so walks into the right face.
    side = int(math.copysign(1, line.signed_distance(plan.xy[end])))
    turn = -side * left_turn
    min_rate = math.sin(math.radians(MIN_GUIDE_EDGE_DEGREES))

    def distance_to_go(vertex: int) -> float:
        return side * line.signed_distance(plan.xy[vertex])

    path = [end]
    previous = far_end
    while distance_to_go(path[-1]) > MIN_STEP_END_MOVE:
        current = path[-1]
        neighbours = plan.around(current)
        following = neighbours[(neighbours.index(previous) + turn) % len(neighbours)]
        remaining = distance_to_go(current)
        length = plan.length(current, following)
        # Each metre along this edge comes this much closer to the line.
        rate = (remaining - distance_to_go(following)) / length
        leads_away = rate < -min_rate

        if leads_away and current == end:
            # The edge is extended backwards, past the end of the step, until it meets the line.
            return [end, moved.new_vertex(plan.between(end, following, remaining / rate / length))]
        is_grazing_branch = current == end and len(neighbours) > 2 and rate < min_rate
        if leads_away or is_grazing_branch or following == far_end or following in path:
            # The border is no guide, so the end goes straight to the line on a new edge.
            return [end, moved.new_vertex(line.project(plan.xy[end]))]
        if rate * length > remaining + MIN_STEP_END_MOVE * rate:
            # The line crosses this edge well before the next vertex.
            crossing = moved.new_vertex(plan.between(current, following, remaining / rate / length))
            moved.split(current, following, crossing)
            return [*path, crossing]
        previous = current
        path.append(following)
    return path

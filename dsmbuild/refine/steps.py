"""Move a step to where the points leave one plane for the other. The paper moves only ridges.

A model made from a raster has its steps out of place and askew, and no new plane mends that.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats
from dsmbuild.refine.ransac import misfit
from dsmbuild.roof.adjust import height_gap
from dsmbuild.solid.clean import crossed_edges
from dsmbuild.solid.fit import MAX_DEVIATION
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point

EVIDENCE = 1.0  # m of misfit, summed over points, that a move must remove
INERTIA = 0.1  # the same per metre moved: of equally good places the nearest wins
LEAST_MOVE = 0.15  # m: an end that is this near to the new line stays
GRAZING = math.sin(math.radians(20))  # an edge at a sharper angle to a step is no rail for its end


class Line(NamedTuple):
    normal: Floats  # (2,), to the left
    offset: float

    def side(self, xy: Point) -> float:
        """How far a point is to its left."""
        return float(self.normal @ xy) - self.offset

    def foot(self, xy: Point) -> Point:
        x, y = (xy - self.side(xy) * self.normal).tolist()
        return x, y


def steps_of(plan: PlanGraph) -> list[tuple[int, int]]:
    """The longest first."""
    inner = (edge for edge in plan.edges() if OUTSIDE not in edge)
    found = [
        (a, b)
        for a, b, *pair in inner
        if max(abs(height_gap(plan, end, *pair)) for end in (a, b)) > MAX_DEVIATION
    ]
    return sorted(found, key=lambda edge: -plan.length(*edge))


def better_lines(plan: PlanGraph, a: int, b: int, points: Floats, reach: float) -> list[Line]:
    """For a step: one square to the outline and one parallel to itself, as far as the points prefer them."""
    start, length, own = np.array(plan.xy[a]), plan.length(a, b), plan.bearing(a, b)
    along, across = ((points[:, :2] - start) @ _normal(angle) for angle in (own - math.pi / 2, own))
    near = (along > 0) & (along < length) & (np.abs(across) < reach)
    left, right = (
        misfit(plan.planes[label], points[near]) for label in (plan.left[a][b], plan.left[b][a])
    )
    now, middle, lines = (
        (left - right)[across[near] < 0].sum(),
        np.array(plan.between(a, b, 0.5)),
        [],
    )
    longest = max(
        (edge[:2] for edge in plan.edges() if OUTSIDE in edge), key=lambda edge: plan.length(*edge)
    )
    for angle in (own + math.remainder(plan.bearing(*longest) - own, math.pi / 2), own):
        order = (places := (points[near, :2] - middle) @ _normal(angle)).argsort()
        cuts = (np.append(-reach, places[order]) + np.append(places[order], reach)) / 2
        gains = np.append(0, np.cumsum((left - right)[order])) - now - INERTIA * np.abs(cuts)
        if gains.max() > EVIDENCE:
            lines.append(
                Line(_normal(angle), float(_normal(angle) @ middle + cuts[gains.argmax()]))
            )
    return lines


def moved_to(plan: PlanGraph, a: int, b: int, line: Line, reach: float) -> PlanGraph:
    """With a step on another line. All other edges stay on theirs, so that ridges stay closed and corners stay put."""
    moved = plan.copy()
    labels = moved.remove(a, b)
    there, back = (
        _way(plan, moved, end, other, turn, line) for end, other, turn in ((a, b, 1), (b, a, -1))
    )
    if max(moved.length(way[0], way[-1]) for way in (there, back)) > reach or not set(
        there
    ).isdisjoint(back):
        raise GeometryError("a step would move too far")
    for edge in pairwise(there + back[::-1]):
        moved.add(*edge, *labels)
    moved.straighten(1e-6)
    if crossed_edges(moved):
        raise GeometryError("a step would cross an edge")
    return moved


def _way(
    plan: PlanGraph, moved: PlanGraph, end: int, other: int, turn: int, line: Line
) -> list[int]:
    """The vertices from a step's end to the line, along the border of the face that shrinks."""
    way, sign = [end], -math.copysign(1, line.side(plan.xy[end]))
    while (short := -sign * line.side(plan.xy[here := way[-1]])) > LEAST_MOVE:
        arms = plan.around(here)
        rail = arms[(arms.index([other, *way][-2]) + int(sign) * turn) % len(arms)]
        rate = (short + sign * line.side(plan.xy[rail])) / (length := plan.length(here, rail))
        if rate < -GRAZING and here == end:  # the border runs away from the line, so it is drawn on
            return [end, moved.new_vertex(plan.between(end, rail, short / rate / length))]
        if (
            rail == other
            or rail in way
            or rate < (GRAZING if here == end and len(arms) > 2 else -GRAZING)
        ):
            return [end, moved.new_vertex(line.foot(plan.xy[end]))]
        if rate * length > short + LEAST_MOVE * rate:
            moved.split(
                here,
                rail,
                stop := moved.new_vertex(plan.between(here, rail, short / rate / length)),
            )
            return [*way, stop]
        way.append(rail)
    return way


def _normal(angle: float) -> Floats:
    return np.array([-math.sin(angle), math.cos(angle)])

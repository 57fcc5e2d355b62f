"""Helpers for cutting a finished roof plan into pieces again, in order to change it."""

import math

import numpy as np
import shapely

from dsmbuild.model import RESOLUTION, Floats
from dsmbuild.roof.arrangement import Arrangement
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

PARALLEL_GRADIENT = 0.05  # m per m between two gradients

EDGE_OVERRUN = 0.01  # m that a border is drawn on, so that rounding leaves no gap at its end


def plan_outline(plan: PlanGraph) -> shapely.Polygon:
    """Of a plan in one piece, without the vertices that only lie along a side."""
    shell, *holes = (
        [plan.xy[vertex] for vertex in ring]
        for ring in sorted(plan.rings()[OUTSIDE], key=plan.area)
    )
    return shapely.normalize(shapely.Polygon(shell, holes)).simplify(2 * RESOLUTION)


def extended_edge(plan: PlanGraph, a: int, b: int) -> tuple[float, ...]:
    """Return an edge as a segment that runs a little beyond both its ends."""
    share = EDGE_OVERRUN / plan.length(a, b)
    return *plan.between(a, b, -share), *plan.between(a, b, 1 + share)


def piece_centres(pieces: Arrangement) -> Floats:
    """Return a place inside each piece."""
    owners, middles = (
        pieces.edges[:, 2:].ravel() + 1,
        pieces.vertices[pieces.edges[:, :2]].mean(axis=1).repeat(2, axis=0),
    )
    return np.column_stack(
        [np.bincount(owners, each)[1:] / np.bincount(owners)[1:] for each in middles.T]
    )


def meeting_line(one: Floats, other: Floats, area: shapely.Geometry) -> list[Floats]:
    """The line where two planes are equally high, if it runs through the area."""
    rise, centre = one - other, np.array(area.centroid.coords[0])
    if (steepness := math.hypot(*rise[:2])) < PARALLEL_GRADIENT:
        return []
    middle = centre - (centre @ rise[:2] + rise[2]) * rise[:2] / steepness**2
    along = np.array([-rise[1], rise[0]]) / steepness * area.length
    inside = shapely.LineString([middle - along, middle + along]) & area.convex_hull
    return [shapely.get_coordinates(inside)[[0, -1]].ravel()] if inside.length else []

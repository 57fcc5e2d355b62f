"""Provide the lines and places for cutting a finished roof plan into pieces again, to change it."""

import math

import numpy as np
import shapely

from dsmbuild.model import RESOLUTION, Floats
from dsmbuild.roof.arrangement import Arrangement
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: Planes whose gradients differ by less than this many metres per metre are parallel.
MAX_PARALLEL_GRADIENT_DIFFERENCE = 0.05
#: A border is drawn this many metres beyond its ends, so that rounding leaves no gap there.
EDGE_OVERRUN = 0.01


def plan_outline(plan: PlanGraph) -> shapely.Polygon:
    """Return the outline of a connected plan, without the vertices that only lie along a side."""
    # The outside lies to the left of these rings, so the outer ring has the most negative area.
    rings = sorted(plan.rings()[OUTSIDE], key=plan.area)
    return shapely.normalize(plan.polygon(rings)).simplify(2 * RESOLUTION)


def extended_edge(plan: PlanGraph, start: int, end: int) -> tuple[float, ...]:
    """Return an edge as a segment x1, y1, x2, y2 that runs a little beyond both its ends."""
    share = EDGE_OVERRUN / plan.length(start, end)
    x1, y1 = plan.between(start, end, -share)
    x2, y2 = plan.between(start, end, 1 + share)
    return x1, y1, x2, y2


def piece_centres(pieces: Arrangement) -> Floats:
    """Return a place (n, 2) inside each piece, which is the mean of the middles of its edges."""
    middles = pieces.vertices[pieces.edge_ends].mean(axis=1)
    # Each middle counts for the pieces on both sides of its edge.
    owners = pieces.edge_pieces.ravel()
    is_inside = owners >= 0
    owners = owners[is_inside]
    x, y = middles.repeat(2, axis=0)[is_inside].T
    sums = np.column_stack([np.bincount(owners, x), np.bincount(owners, y)])
    return sums / np.bincount(owners)[:, None]


def meeting_line(plane: Floats, other_plane: Floats, area: shapely.Geometry) -> list[Floats]:
    """Return the segment on which two planes are equally high, within the convex hull of an area.

    The result is a list with one array of x1, y1, x2 and y2, or an empty list if there is none.
    """
    difference = plane - other_plane
    gradient = difference[:2]
    steepness = math.hypot(*gradient)
    if steepness < MAX_PARALLEL_GRADIENT_DIFFERENCE:
        return []
    centre = np.array(area.centroid.coords[0])
    gap_at_centre = centre @ gradient + difference[2]
    on_line = centre - gap_at_centre * gradient / steepness**2
    along = np.array([-gradient[1], gradient[0]]) / steepness * area.length
    inside = shapely.LineString([on_line - along, on_line + along]).intersection(area.convex_hull)
    if not inside.length:
        return []
    return [shapely.get_coordinates(inside)[[0, -1]].ravel()]

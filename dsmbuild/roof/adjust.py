"""Move a plan's vertices and planes as little as possible, so that ridges close and steps are square.

It is one least-squares problem. With the planes' gradients fixed it would be linear, and they change little.
"""

import math
from collections import defaultdict

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

CLOSED = 0.003  # m between planes that meet
MAX_SKEW = math.radians(1.0)  # that a square step may be left with
DENSE_LIMIT = 300  # unknowns

# Weights of the changes and of the conditions. Moving a vertex by a metre has weight 1.
LIFT, PITCH, TWIST = 3.0, 40.0, 400.0
SQUARE, EXACT = 100.0, 3000.0

Meetings = dict[
    int, set[tuple[int, int]]
]  # vertex -> pairs of labels that are to be equally high there
Steps = list[
    tuple[int, int, float]
]  # two vertices, and the angle that the edge between them is to have
Row = tuple[
    float, float, list[tuple[int, float]]
]  # weight, right-hand side, (unknown, coefficient)


def adjust_plan(graph: PlanGraph, meetings: Meetings, steps: Steps) -> tuple[PlanGraph, set[int]]:
    """The adjusted plan, which is `graph` itself if nothing needs to move, and the vertices with a condition unmet."""
    unmet = _unmet(graph, meetings, steps)
    for _ in range(2):
        if unmet:
            graph = graph.copy()
            _solve_and_move(graph, meetings, steps)
            unmet = _unmet(graph, meetings, steps)
    return graph, unmet


def height_gap(graph: PlanGraph, vertex: int, one: int, other: int) -> float:
    """How much higher one label's plane is on a vertex than the other's."""
    return graph.height(one, vertex) - graph.height(other, vertex)


def across(graph: PlanGraph, a: int, b: int, angle: float) -> float:
    """How far `b` is to the left of the line through `a` at this angle."""
    return (graph.xy[b][1] - graph.xy[a][1]) * math.cos(angle) - (
        graph.xy[b][0] - graph.xy[a][0]
    ) * math.sin(angle)


def _unmet(graph: PlanGraph, meetings: Meetings, steps: Steps) -> set[int]:
    unmet = {
        v
        for v, pairs in meetings.items()
        if any(abs(height_gap(graph, v, *pair)) > CLOSED for pair in pairs)
    }
    for a, b, angle in steps:
        if abs(across(graph, a, b, angle)) > MAX_SKEW * graph.length(a, b):
            unmet.update((a, b))
    return unmet


def _solve_and_move(graph: PlanGraph, meetings: Meetings, steps: Steps) -> None:
    stiffness: list[float] = []

    def unknown(weight: float) -> int:
        stiffness.append(weight)
        return len(stiffness) - 1

    # A vertex moves along these directions, and a plane lifts, and tilts about its centre unless it is level.
    bound = {vertex for vertex, pairs in meetings.items() if pairs} | {
        end for step in steps for end in step[:2]
    }
    moves = {
        vertex: [(unknown(1.0), x, y) for x, y in _freedom(graph, vertex)]
        for vertex in sorted(bound)
    }
    corners = defaultdict(list)
    for vertex, arms in graph.left.items():
        for label in arms.values():
            corners[label].append(graph.xy[vertex])
    changes = {}
    for label in sorted({label for pairs in meetings.values() for pair in pairs for label in pair}):
        x, y = (sum(values) / len(values) for values in zip(*corners[label]))
        tilts = []
        if slope := math.hypot(*graph.planes[label][:2]):
            u, v = graph.planes[label][0] / slope, graph.planes[label][1] / slope
            tilts = [
                (unknown(weight), a, b, -a * x - b * y)
                for weight, a, b in ((PITCH, u, v), (TWIST, -v, u))
            ]
        changes[label] = [(unknown(LIFT), 0, 0, 1.0), *tilts]

    rows: list[Row] = []
    for vertex, pairs in meetings.items():
        x, y = graph.xy[vertex]
        for one, other in sorted(pairs):
            (a1, b1, _), (a2, b2, _) = graph.planes[one], graph.planes[other]
            terms = [(k, (a1 - a2) * dx + (b1 - b2) * dy) for k, dx, dy in moves[vertex]]
            for label, sign in ((one, 1), (other, -1)):
                terms += [(k, sign * (a * x + b * y + c)) for k, a, b, c in changes[label]]
            rows.append((EXACT, -height_gap(graph, vertex, one, other), terms))
    for a, b, angle in steps:
        cos, sin = math.cos(angle), math.sin(angle)
        terms = [
            (k, sign * (dy * cos - dx * sin))
            for v, sign in ((a, -1), (b, 1))
            for k, dx, dy in moves[v]
        ]
        rows.append((SQUARE, -across(graph, a, b, angle), terms))

    amounts = _least_squares(rows, np.array(stiffness))
    for vertex, directions in moves.items():
        for k, dx, dy in directions:
            graph.xy[vertex] = (
                graph.xy[vertex][0] + amounts[k] * dx,
                graph.xy[vertex][1] + amounts[k] * dy,
            )
    for label, its_changes in changes.items():
        for k, *change in its_changes:
            graph.planes[label] = [
                value + amounts[k] * part for value, part in zip(graph.planes[label], change)
            ]


def _freedom(graph: PlanGraph, vertex: int) -> list[tuple[float, float]]:
    if not graph.on_outline(vertex):
        return [(1.0, 0.0), (0.0, 1.0)]
    if graph.is_corner(vertex):
        return []
    rail = next(v for v, label in graph.left[vertex].items() if label == OUTSIDE)
    (x, y), (rx, ry), length = (
        graph.xy[vertex],
        graph.xy[rail],
        max(graph.length(vertex, rail), 1e-9),
    )
    return [((rx - x) / length, (ry - y) / length)]


def _least_squares(rows: list[Row], stiffness: Floats) -> list[float]:
    entries = [
        (i, k, weight * value) for i, (weight, _, terms) in enumerate(rows) for k, value in terms
    ]
    if not entries:
        return [0.0] * len(stiffness)
    row, col, values = zip(*entries)
    wanted = np.array([weight * value for weight, value, _ in rows])
    if len(stiffness) <= DENSE_LIMIT:
        matrix = np.zeros((len(rows), len(stiffness)))
        matrix[row, col] = values
        normal = matrix.T @ matrix
        normal.ravel()[:: len(stiffness) + 1] += stiffness**2
        return list(np.linalg.solve(normal, wanted @ matrix).tolist())
    from scipy import sparse  # slow to import, and only very large roofs come here
    from scipy.sparse.linalg import splu

    big = sparse.csc_array((values, (row, col)), (len(rows), len(stiffness)))
    normal = (big.T @ big + sparse.diags_array(stiffness**2)).tocsc()
    # The matrix is symmetric and positive, so it needs no pivoting, which would fill it in.
    factors = splu(normal, "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return list(factors.solve(big.T @ wanted).tolist())

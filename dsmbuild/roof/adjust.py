"""Move a plan's vertices and planes as little as possible, to close ridges and square steps.

This is one least-squares problem. Each unknown is the amount of one small change: a vertex moves in
some direction, or a plane lifts or tilts. Each constraint is an equation with a high weight, and
each unknown is held near zero with a low weight. The problem would be linear if the gradients of
the planes were fixed. They change little, so it is linearised, and solved again if that was not
enough.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point

#: Two planes meet on a vertex if they are at most this many metres apart there.
MAX_CLOSED_RIDGE_GAP = 0.003
#: A step is square if it is at most this many radians off its angle.
MAX_SQUARE_STEP_SKEW = math.radians(1.0)
#: The problem is linearised and solved at most this often.
MAX_ADJUSTMENT_ROUNDS = 2
#: A problem with more unknowns than this is solved with sparse matrices.
MAX_DENSE_UNKNOWNS = 300

#: Moving a vertex by a metre has this weight, to which all the other weights are relative.
VERTEX_MOVE_WEIGHT = 1.0
#: The weight of lifting a plane by a metre.
PLANE_LIFT_WEIGHT = 3.0
#: The weight of changing a plane's pitch by a metre per metre.
PLANE_PITCH_WEIGHT = 40.0
#: The weight of tilting a plane sideways by a metre per metre, which makes its eaves slope.
PLANE_TWIST_WEIGHT = 400.0
#: The weight of each metre by which the end of a step is out of square.
SQUARE_STEP_WEIGHT = 100.0
#: The weight of each metre between two planes that should meet.
RIDGE_GAP_WEIGHT = 3000.0

#: For each vertex, the pairs of labels whose planes are to be equally high there.
Meetings = dict[int, set[tuple[int, int]]]


class SquareStep(NamedTuple):
    """An edge between two vertices, and the bearing in radians that it is to have."""

    start: int
    end: int
    angle: float


class _VertexMove(NamedTuple):
    """An unknown, one unit of which moves a vertex by dx and dy."""

    unknown: int
    dx: float
    dy: float


class _PlaneChange(NamedTuple):
    """An unknown, one unit of which adds da, db and dc to the plane ``z = a x + b y + c``."""

    unknown: int
    da: float
    db: float
    dc: float

    def rise_at(self, x: float, y: float) -> float:
        return self.da * x + self.db * y + self.dc


class _LeastSquares:
    """A sparse, weighted, linear least-squares problem whose unknowns are held near zero."""

    def __init__(self) -> None:
        self._unknown_weights: list[float] = []
        self._targets: list[float] = []
        # Each entry of the matrix is its row, its column and its value.
        self._entries: list[tuple[int, int, float]] = []

    def add_unknown(self, weight: float) -> int:
        """Add an unknown that is held near zero with this weight, and return its index."""
        self._unknown_weights.append(weight)
        return len(self._unknown_weights) - 1

    def add_equation(self, terms: list[tuple[int, float]], target: float, weight: float) -> None:
        """Ask that a sum of `terms`, each an unknown and its coefficient, equals a target."""
        row = len(self._targets)
        self._entries += [(row, unknown, weight * coefficient) for unknown, coefficient in terms]
        self._targets.append(weight * target)

    def solve(self) -> list[float]:
        """Return the value of each unknown, from the normal equations."""
        unknown_count = len(self._unknown_weights)
        if not self._entries:
            return [0.0] * unknown_count
        rows, cols, values = zip(*self._entries)
        targets = np.array(self._targets)
        damping = np.array(self._unknown_weights) ** 2
        shape = (len(targets), unknown_count)

        solution: Floats
        if unknown_count <= MAX_DENSE_UNKNOWNS:
            matrix = np.zeros(shape)
            matrix[rows, cols] = values
            normal = matrix.T @ matrix
            normal[np.diag_indices(unknown_count)] += damping
            solution = np.linalg.solve(normal, targets @ matrix)
        else:
            # These are slow to import, and only very large roofs come here.
            from scipy import sparse
            from scipy.sparse.linalg import splu

            matrix = sparse.csc_array((values, (rows, cols)), shape)
            normal = sparse.csc_array(matrix.T @ matrix + sparse.diags_array(damping))
            # The matrix is symmetric and positive, so it needs no pivoting, which would fill it in.
            factors = splu(normal, "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            solution = factors.solve(matrix.T @ targets)
        return solution.tolist()


def adjust_plan(
    graph: PlanGraph, meetings: Meetings, steps: list[SquareStep]
) -> tuple[PlanGraph, set[int]]:
    """Adjust a plan so that its planes meet and its steps are square. The outline keeps its shape.

    Returns
    -------
    adjusted : PlanGraph
        An adjusted copy, or `graph` itself if nothing needs to move.
    violated : set of int
        The vertices at which a constraint still does not hold.
    """
    violated = _violated_vertices(graph, meetings, steps)
    for _ in range(MAX_ADJUSTMENT_ROUNDS):
        if not violated:
            break
        graph = graph.copy()
        _adjust_once(graph, meetings, steps)
        violated = _violated_vertices(graph, meetings, steps)
    return graph, violated


def height_gap(graph: PlanGraph, vertex: int, label: int, other_label: int) -> float:
    """Return how many metres one label's plane is above another's on a vertex."""
    return graph.height(label, vertex) - graph.height(other_label, vertex)


def step_offset(graph: PlanGraph, step: SquareStep) -> float:
    """Return how many metres the end of a step is to the left of where its angle would put it."""
    dx, dy = graph.vector(step.start, step.end)
    return dy * math.cos(step.angle) - dx * math.sin(step.angle)


def _violated_vertices(graph: PlanGraph, meetings: Meetings, steps: list[SquareStep]) -> set[int]:
    violated = set()
    for vertex, pairs in meetings.items():
        for label, other_label in pairs:
            if abs(height_gap(graph, vertex, label, other_label)) > MAX_CLOSED_RIDGE_GAP:
                violated.add(vertex)
    for step in steps:
        max_offset = MAX_SQUARE_STEP_SKEW * graph.length(step.start, step.end)
        if abs(step_offset(graph, step)) > max_offset:
            violated.update((step.start, step.end))
    return violated


def _adjust_once(graph: PlanGraph, meetings: Meetings, steps: list[SquareStep]) -> None:
    """Solve the linearised problem, and change the plan in place."""
    vertices = set()
    labels: set[int] = set()
    for vertex, pairs in meetings.items():
        for pair in pairs:
            vertices.add(vertex)
            labels.update(pair)
    for step in steps:
        vertices.update((step.start, step.end))

    problem = _LeastSquares()
    moves = {vertex: _add_vertex_moves(problem, graph, vertex) for vertex in sorted(vertices)}
    centres = _plane_centres(graph, labels)
    changes = {
        label: _add_plane_changes(problem, graph.planes[label], centres[label])
        for label in sorted(labels)
    }
    for vertex, pairs in meetings.items():
        for pair in sorted(pairs):
            _add_meeting(problem, graph, vertex, pair, moves[vertex], changes)
    for step in steps:
        _add_square_step(problem, graph, step, moves)

    amounts = problem.solve()
    for vertex, vertex_moves in moves.items():
        for move in vertex_moves:
            x, y = graph.xy[vertex]
            amount = amounts[move.unknown]
            graph.xy[vertex] = (x + amount * move.dx, y + amount * move.dy)
    for label, plane_changes in changes.items():
        for change in plane_changes:
            a, b, c = graph.planes[label]
            amount = amounts[change.unknown]
            graph.planes[label] = [
                a + amount * change.da,
                b + amount * change.db,
                c + amount * change.dc,
            ]


def _add_vertex_moves(problem: _LeastSquares, graph: PlanGraph, vertex: int) -> list[_VertexMove]:
    """Add the unknowns of a vertex: two inside the outline, one along it and none on a corner."""
    if not graph.on_outline(vertex):
        directions = [(1.0, 0.0), (0.0, 1.0)]
    elif graph.is_corner(vertex):
        directions = []
    else:
        along = next(end for end, label in graph.left[vertex].items() if label == OUTSIDE)
        dx, dy = graph.vector(vertex, along)
        length = max(graph.length(vertex, along), 1e-9)
        directions = [(dx / length, dy / length)]
    return [_VertexMove(problem.add_unknown(VERTEX_MOVE_WEIGHT), dx, dy) for dx, dy in directions]


def _plane_centres(graph: PlanGraph, labels: set[int]) -> dict[int, Point]:
    """Return the mean of the corners of each label's faces."""
    corners = defaultdict(list)
    for vertex, neighbours in graph.left.items():
        for label in neighbours.values():
            corners[label].append(graph.xy[vertex])
    centres = {}
    for label in labels:
        xs, ys = zip(*corners[label])
        centres[label] = (sum(xs) / len(xs), sum(ys) / len(ys))
    return centres


def _add_plane_changes(
    problem: _LeastSquares, plane: list[float], centre: Point
) -> list[_PlaneChange]:
    """Add the unknowns of a plane: a lift, and two tilts about its centre unless it is level."""
    a, b, _ = plane
    x, y = centre
    slope = math.hypot(a, b)
    tilts = []
    if slope > 0:
        uphill = (a / slope, b / slope)
        sideways = (-b / slope, a / slope)
        for (da, db), weight in ((uphill, PLANE_PITCH_WEIGHT), (sideways, PLANE_TWIST_WEIGHT)):
            unknown = problem.add_unknown(weight)
            tilts.append(_PlaneChange(unknown, da=da, db=db, dc=-da * x - db * y))
    lift = _PlaneChange(problem.add_unknown(PLANE_LIFT_WEIGHT), da=0.0, db=0.0, dc=1.0)
    return [lift, *tilts]


def _add_meeting(
    problem: _LeastSquares,
    graph: PlanGraph,
    vertex: int,
    pair: tuple[int, int],
    moves: list[_VertexMove],
    changes: dict[int, list[_PlaneChange]],
) -> None:
    """Add the equation that closes the gap between a pair of planes on a vertex."""
    label, other_label = pair
    a1, b1, _ = graph.planes[label]
    a2, b2, _ = graph.planes[other_label]
    x, y = graph.xy[vertex]
    terms = [(move.unknown, (a1 - a2) * move.dx + (b1 - b2) * move.dy) for move in moves]
    terms += [(change.unknown, change.rise_at(x, y)) for change in changes[label]]
    terms += [(change.unknown, -change.rise_at(x, y)) for change in changes[other_label]]
    gap = height_gap(graph, vertex, label, other_label)
    problem.add_equation(terms, target=-gap, weight=RIDGE_GAP_WEIGHT)


def _add_square_step(
    problem: _LeastSquares, graph: PlanGraph, step: SquareStep, moves: dict[int, list[_VertexMove]]
) -> None:
    """Add the equation that turns a step to its angle."""
    cos, sin = math.cos(step.angle), math.sin(step.angle)
    terms = []
    for vertex, sign in ((step.start, -1), (step.end, 1)):
        for move in moves[vertex]:
            terms.append((move.unknown, sign * (move.dy * cos - move.dx * sin)))
    problem.add_equation(terms, target=-step_offset(graph, step), weight=SQUARE_STEP_WEIGHT)

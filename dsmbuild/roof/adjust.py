"""Move a plan's vertices and planes as little as possible, to close ridges and square steps.

This is one least-squares problem. Each unknown is the amount of one small change: a vertex moves in
some direction, or a plane lifts or tilts. Each constraint is an equation with a high weight, and
each unknown is held near zero with a low weight. The problem would be linear if the gradients of
the planes were fixed. They change little, so it is linearised, and solved again if that was not
enough.
"""

import math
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


#: An unknown, with the dx and dy by which one unit of it moves a vertex.
_VertexMove = tuple[int, float, float]
#: An unknown, with the da, db and dc that one unit of it adds to the plane ``z = a x + b y + c``.
_PlaneChange = tuple[int, float, float, float]


class _LeastSquares:
    """A sparse, weighted, linear least-squares problem whose unknowns are held near zero."""

    def __init__(self) -> None:
        self._unknown_weights: list[float] = []
        self._targets: list[float] = []
        # The row, the column and the value of each entry of the matrix.
        self._rows: list[int] = []
        self._cols: list[int] = []
        self._values: list[float] = []

    def add_unknown(self, weight: float) -> int:
        """Add an unknown that is held near zero with this weight, and return its index."""
        self._unknown_weights.append(weight)
        return len(self._unknown_weights) - 1

    def add_equation(self, terms: list[tuple[int, float]], target: float, weight: float) -> None:
        """Ask that a sum of `terms`, each an unknown and its coefficient, equals a target."""
        row = len(self._targets)
        for unknown, coefficient in terms:
            self._rows.append(row)
            self._cols.append(unknown)
            self._values.append(weight * coefficient)
        self._targets.append(weight * target)

    def solve(self) -> list[float]:
        """Return the value of each unknown, from the normal equations."""
        unknown_count = len(self._unknown_weights)
        if not self._values:
            return [0.0] * unknown_count
        rows, cols, values = np.array(self._rows), np.array(self._cols), np.array(self._values)
        targets = np.array(self._targets)
        damping = np.array(self._unknown_weights) ** 2
        shape = (len(targets), unknown_count)

        solution: Floats
        if unknown_count <= MAX_DENSE_UNKNOWNS:
            matrix = np.zeros(shape)
            matrix[rows, cols] = values
            normal = matrix.T @ matrix
            normal += np.diag(damping)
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
    a1, b1, c1 = graph.planes[label]
    a2, b2, c2 = graph.planes[other_label]
    x, y = graph.xy[vertex]
    return (a1 * x + b1 * y + c1) - (a2 * x + b2 * y + c2)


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
        for unknown, dx, dy in vertex_moves:
            x, y = graph.xy[vertex]
            amount = amounts[unknown]
            graph.xy[vertex] = (x + amount * dx, y + amount * dy)
    for label, plane_changes in changes.items():
        for unknown, da, db, dc in plane_changes:
            a, b, c = graph.planes[label]
            amount = amounts[unknown]
            graph.planes[label] = [a + amount * da, b + amount * db, c + amount * dc]


def _add_vertex_moves(problem: _LeastSquares, graph: PlanGraph, vertex: int) -> list[_VertexMove]:
    """Add the unknowns of a vertex: two inside the outline, one along it and none on a corner."""
    if not graph.on_outline(vertex):
        eastwards = (problem.add_unknown(VERTEX_MOVE_WEIGHT), 1.0, 0.0)
        northwards = (problem.add_unknown(VERTEX_MOVE_WEIGHT), 0.0, 1.0)
        return [eastwards, northwards]
    if graph.is_corner(vertex):
        return []
    along = next(end for end, label in graph.left[vertex].items() if label == OUTSIDE)
    dx, dy = graph.vector(vertex, along)
    length = max(graph.length(vertex, along), 1e-9)
    return [(problem.add_unknown(VERTEX_MOVE_WEIGHT), dx / length, dy / length)]


def _plane_centres(graph: PlanGraph, labels: set[int]) -> dict[int, Point]:
    """Return the mean of the corners of each label's faces."""
    corners: dict[int, list[Point]] = {label: [] for label in labels}
    for vertex, neighbours in graph.left.items():
        for label in neighbours.values():
            if label in corners:
                corners[label].append(graph.xy[vertex])
    centres = {}
    for label, points in corners.items():
        xs, ys = zip(*points)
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
            tilts.append((problem.add_unknown(weight), da, db, -da * x - db * y))
    lift = (problem.add_unknown(PLANE_LIFT_WEIGHT), 0.0, 0.0, 1.0)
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
    terms = []
    for unknown, dx, dy in moves:
        terms.append((unknown, (a1 - a2) * dx + (b1 - b2) * dy))
    for changed, sign in ((label, 1), (other_label, -1)):
        for unknown, da, db, dc in changes[changed]:
            terms.append((unknown, sign * (da * x + db * y + dc)))
    gap = height_gap(graph, vertex, label, other_label)
    problem.add_equation(terms, target=-gap, weight=RIDGE_GAP_WEIGHT)


def _add_square_step(
    problem: _LeastSquares, graph: PlanGraph, step: SquareStep, moves: dict[int, list[_VertexMove]]
) -> None:
    """Add the equation that turns a step to its angle."""
    cos, sin = math.cos(step.angle), math.sin(step.angle)
    terms = []
    for vertex, sign in ((step.start, -1), (step.end, 1)):
        for unknown, dx, dy in moves[vertex]:
            terms.append((unknown, sign * (dy * cos - dx * sin)))
    problem.add_equation(terms, target=-step_offset(graph, step), weight=SQUARE_STEP_WEIGHT)

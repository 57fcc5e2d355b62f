"""Tidy a roof plan: no short edges, ridges that close, hips that end in corners.

Short edges are collapsed first. That pulls vertices off their ridges, so one least-squares problem
then moves vertices and planes as little as it can, until every ridge closes and every step is square.
"""

import math
from collections import defaultdict

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, Floats
from dsmbuild.solid.clean import crossed_edges
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

LOW_STEP = 0.15  # m: roofs that differ less on a vertex are meant to meet there
CLOSED = 0.003  # m
HIP_REACH = 1.6  # a ridge is drawn to a corner from this many times the shortest edge
MAX_LIFT = 0.15  # m that a plane may rise or sink on any of its vertices
MAX_SKEW = math.radians(1.0)  # that a square step may be left with
ATTEMPTS = 5
DENSE_LIMIT = 300  # unknowns

# Weights in the least-squares problem. Moving a vertex by a metre has weight 1.
LIFT, TILT, SQUARE, EXACT = 3.0, 40.0, 100.0, 3000.0

Meetings = dict[int, set[tuple[int, int]]]  # vertex -> pairs of labels that are equally high there
Row = tuple[float, float, list[tuple[int, float]]]  # weight, right-hand side, (unknown, coefficient)


def regularise(graph: PlanGraph, angles: Floats, shortest: float) -> PlanGraph:
    """A tidier copy, without edges under `shortest`. Where that cannot be had, the plan is left as it is."""
    frozen: set[int] = set()
    for _ in range(ATTEMPTS):
        trial = graph.copy()
        try:
            meetings, sources = _collapse(trial, _meetings(trial, frozen), shortest, frozen)
        except GeometryError:
            break
        trouble = _adjust(trial, meetings, _square_steps(trial, meetings, angles, shortest, frozen), shortest)
        if not trouble:
            trial.straighten(CLOSED)
            return trial
        culprits = {source for vertex in trouble for source in sources.get(vertex, (vertex,))}
        frozen |= {v for vertex in culprits for v in graph.left[vertex]} if culprits <= frozen else culprits
    return graph


def _gap(graph: PlanGraph, vertex: int, one: int, other: int) -> float:
    return graph.height(one, vertex) - graph.height(other, vertex)


def _meetings(graph: PlanGraph, frozen: set[int]) -> Meetings:
    meetings: Meetings = defaultdict(set)
    for a, b, left, right in graph.edges():
        if OUTSIDE in (left, right):
            continue
        at_a, at_b = abs(_gap(graph, a, left, right)), abs(_gap(graph, b, left, right))
        for vertex, gap, far_gap in ((a, at_a, at_b), (b, at_b, at_a)):
            # One end of a real step closes only if the roofs converge there within a hand's breadth.
            near = far_gap < LOW_STEP or gap * graph.length(a, b) < LOW_STEP * far_gap
            if gap < CLOSED or (gap < LOW_STEP and near and vertex not in frozen):
                meetings[vertex].add((min(left, right), max(left, right)))
    return meetings


def _collapse(
    graph: PlanGraph, meetings: Meetings, shortest: float, frozen: set[int]
) -> tuple[Meetings, dict[int, set[int]]]:
    """Merge the ends of short edges. Returns the meetings that remain, and what each vertex was merged from."""
    sources: dict[int, set[int]] = {}
    for _, a, b in sorted((d, a, b) for a, b, *_ in graph.edges() if (d := graph.length(a, b)) < HIP_REACH * shortest):
        a, b = (next((v for v, merged in sources.items() if end in merged), end) for end in (a, b))
        if b not in graph.left.get(a, ()):
            continue
        gone, kept = sorted((a, b), key=lambda v: (graph.is_corner(v), graph.on_outline(v)))
        along_outline = OUTSIDE in (graph.left[a][b], graph.left[b][a])
        limit = HIP_REACH * shortest if along_outline and meetings.get(gone) else shortest
        if graph.length(a, b) >= (limit if frozen.isdisjoint((a, b)) else CLEARANCE):
            continue
        if graph.is_corner(gone) or (graph.on_outline(gone) and not along_outline):
            continue
        if not graph.on_outline(kept) or (graph.on_outline(gone) and not graph.is_corner(kept)):
            graph.xy[kept] = graph.between(a, b, 0.5)
        graph.merge(gone, into=kept)
        meetings[kept] |= meetings.pop(gone, set())
        sources[kept] = sources.get(kept, {kept}) | sources.pop(gone, {gone})
    present = {
        vertex: {pair for pair in pairs if set(pair) <= set(graph.left[vertex].values())}
        for vertex, pairs in meetings.items()
        if vertex in graph.left
    }
    return present, sources


def _square_steps(
    graph: PlanGraph, meetings: Meetings, angles: Floats, reach: float, frozen: set[int]
) -> list[tuple[int, int, float]]:
    """Each step that follows a box angle, or nearly, with the angle that it should have."""
    steps, box_angles = [], angles.tolist()
    for a, b, left, right in graph.edges() if box_angles else ():
        pair = min(left, right), max(left, right)
        if OUTSIDE in pair or (pair in meetings.get(a, ()) and pair in meetings.get(b, ())):
            continue
        angle = math.atan2(graph.xy[b][1] - graph.xy[a][1], graph.xy[b][0] - graph.xy[a][0])
        turn = min((math.remainder(box - angle, math.pi / 2) for box in box_angles), key=abs)
        loose = frozen.isdisjoint((a, b))
        if abs(turn) < MAX_SKEW / 2 or (loose and abs(turn) < 0.5 and abs(turn) * graph.length(a, b) < reach):
            steps.append((a, b, angle + turn))
    return steps


def _adjust(graph: PlanGraph, meetings: Meetings, steps: list[tuple[int, int, float]], reach: float) -> set[int]:
    """Move vertices and planes to meet the conditions. Returns the vertices where that went wrong."""
    if not _unmet(graph, meetings, steps):
        return set(crossed_edges(graph))
    before = graph.copy()
    for _ in range(2):  # the conditions are linear but for the product of a tilt and a move
        _solve_and_move(graph, meetings, steps)
        if not (trouble := _unmet(graph, meetings, steps)):
            break
    for a, b, *_ in graph.edges():
        (ax, ay), (bx, by), (px, py), (qx, qy) = graph.xy[a], graph.xy[b], before.xy[a], before.xy[b]
        if (bx - ax) * (qx - px) + (by - ay) * (qy - py) < 0:
            trouble.update((a, b))
    for vertex, arms in graph.left.items():
        x, y = graph.xy[vertex]
        changes = (zip(graph.planes[f], before.planes[f], (x, y, 1)) for f in arms.values() if f != OUTSIDE)
        lift = max(abs(sum((new - old) * at for new, old, at in change)) for change in changes)
        if lift > MAX_LIFT or math.dist((x, y), before.xy[vertex]) > 2 * HIP_REACH * reach:
            trouble.add(vertex)
    return trouble | set(crossed_edges(graph))


def _unmet(graph: PlanGraph, meetings: Meetings, steps: list[tuple[int, int, float]]) -> set[int]:
    unmet = {v for v, pairs in meetings.items() if any(abs(_gap(graph, v, *pair)) > CLOSED for pair in pairs)}
    for a, b, angle in steps:
        if abs(_across(graph, a, b, angle)) > MAX_SKEW * graph.length(a, b):
            unmet.update((a, b))
    return unmet


def _across(graph: PlanGraph, a: int, b: int, angle: float) -> float:
    """How far `b` is to the left of the line through `a` at this angle."""
    return (graph.xy[b][1] - graph.xy[a][1]) * math.cos(angle) - (graph.xy[b][0] - graph.xy[a][0]) * math.sin(angle)


def _solve_and_move(graph: PlanGraph, meetings: Meetings, steps: list[tuple[int, int, float]]) -> None:
    stiffness: list[float] = []

    def unknown(weight: float) -> int:
        stiffness.append(weight)
        return len(stiffness) - 1

    # A vertex moves along these directions, and a plane lifts, and tilts about its centre unless it is level.
    moves = {vertex: [(unknown(1.0), x, y) for x, y in _freedom(graph, vertex)] for vertex in graph.left}
    corners = defaultdict(list)
    for vertex, arms in graph.left.items():
        for label in arms.values():
            corners[label].append(graph.xy[vertex])
    changes = {}
    for label in sorted({label for pairs in meetings.values() for pair in pairs for label in pair}):
        x, y = (sum(values) / len(values) for values in zip(*corners[label]))
        tilts = [(unknown(TILT), 1, 0, -x), (unknown(TILT), 0, 1, -y)] if any(graph.planes[label][:2]) else []
        changes[label] = [(unknown(LIFT), 0, 0, 1.0), *tilts]

    rows: list[Row] = []
    for vertex, pairs in meetings.items():
        x, y = graph.xy[vertex]
        for one, other in sorted(pairs):
            (a1, b1, _), (a2, b2, _) = graph.planes[one], graph.planes[other]
            terms = [(k, (a1 - a2) * dx + (b1 - b2) * dy) for k, dx, dy in moves[vertex]]
            for label, sign in ((one, 1), (other, -1)):
                terms += [(k, sign * (a * x + b * y + c)) for k, a, b, c in changes[label]]
            rows.append((EXACT, -_gap(graph, vertex, one, other), terms))
    for a, b, angle in steps:
        cos, sin = math.cos(angle), math.sin(angle)
        terms = [(k, sign * (dy * cos - dx * sin)) for v, sign in ((a, -1), (b, 1)) for k, dx, dy in moves[v]]
        rows.append((SQUARE, -_across(graph, a, b, angle), terms))

    amounts = _least_squares(rows, np.array(stiffness))
    for vertex, directions in moves.items():
        for k, dx, dy in directions:
            graph.xy[vertex] = graph.xy[vertex][0] + amounts[k] * dx, graph.xy[vertex][1] + amounts[k] * dy
    for label, its_changes in changes.items():
        for k, *change in its_changes:
            graph.planes[label] = [value + amounts[k] * part for value, part in zip(graph.planes[label], change)]


def _freedom(graph: PlanGraph, vertex: int) -> list[tuple[float, float]]:
    if not graph.on_outline(vertex):
        return [(1.0, 0.0), (0.0, 1.0)]
    if graph.is_corner(vertex):
        return []
    rail = next(v for v, label in graph.left[vertex].items() if label == OUTSIDE)
    (x, y), (rx, ry), length = graph.xy[vertex], graph.xy[rail], max(graph.length(vertex, rail), 1e-9)
    return [((rx - x) / length, (ry - y) / length)]


def _least_squares(rows: list[Row], stiffness: Floats) -> list[float]:
    entries = [(i, k, weight * value) for i, (weight, _, terms) in enumerate(rows) for k, value in terms]
    if not entries:
        return [0.0] * len(stiffness)
    row, col, values = zip(*entries)
    wanted = np.array([weight * value for weight, value, _ in rows])
    if len(stiffness) <= DENSE_LIMIT:
        matrix = np.zeros((len(rows), len(stiffness)))
        matrix[row, col] = values
        return list(np.linalg.solve(matrix.T @ matrix + np.diag(stiffness**2), matrix.T @ wanted).tolist())
    from scipy import sparse  # slow to import, and only very large roofs come here
    from scipy.sparse.linalg import spsolve

    big = sparse.csc_array((values, (row, col)), (len(rows), len(stiffness)))
    return list(spsolve(big.T @ big + sparse.diags_array(stiffness**2), big.T @ wanted).tolist())

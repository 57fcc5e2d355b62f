"""Close the ridges of a roof with the mixed integer linear program of Goebbels and Rethmann.

The program moves vertices and lifts planes a little, so that each vertex lies on as many of its
planes as possible. The normals stay fixed, which keeps the problem linear. Missing one plane costs
1, and the other costs are scaled so that all moves and lifts together cost less than that.

The numbers of the equations are the paper's.
"""

import math
from itertools import combinations, compress

import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE
from dsmbuild.outline import extract_polygons
from dsmbuild.params import RefineParams
from dsmbuild.refine.joints import MAX_MODEL_RIDGE_GAP, NO_SLIDE, Joints, RidgeJunction, ordered
from dsmbuild.refine.snap import MIN_SHRUNK_EDGE_LENGTH, ClosedRoof, snap_ridges
from dsmbuild.refine.solver import LinearTerms, MixedIntegerProgram, evaluate, times
from dsmbuild.roof.adjust import height_gap
from dsmbuild.solid.clean import near_misses
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph

#: A vertex that moves stays this many metres inside the outline, and this far from other edges.
MOVED_VERTEX_MARGIN = 2 * CLEARANCE
#: A vertex may stay this many metres off a plane, which a slight tilt makes up afterwards. With
#: fixed normals, four hips would never meet four corners exactly.
MAX_JUNCTION_SLACK = 0.025
#: A plane counts as missed once its binary variable reaches this. In a relaxed program that
#: variable can have any value from 0 to 1.
MIN_MISSED_PLANE_VALUE = 1e-4
#: A real step keeps at least this share of its height.
MIN_KEPT_STEP_SHARE = 0.5
#: A move lies within the octagon |dx| + this |dy| <= delta 0, and likewise with x and y swapped.
#: The paper's square would let a vertex move 1.4 times delta 0.
MOVE_OCTAGON_SLOPE = math.tan(math.pi / 8)
#: The outline's inner margin is cut off where a corner would reach out this many times as far.
INNER_MARGIN_MITRE_LIMIT = 1.5

#: The expressions for how far a vertex moves in x and in y.
VertexMove = tuple[LinearTerms, LinearTerms]
#: The move of a vertex that stays where it is.
NO_VERTEX_MOVE: VertexMove = [], []


def close_ridges(
    joints: Joints,
    outline: shapely.Geometry,
    ties: list[list[int]],
    params: RefineParams,
    *,
    may_shrink: bool = True,
) -> ClosedRoof:
    """Move vertices and lift planes so that the planes meet along the ridges.

    Parameters
    ----------
    joints : Joints
        The plan under its new planes, and the junctions at which those must meet.
    outline : shapely.Geometry
        The area within which all vertices must stay.
    ties : list of list of int
        Groups of labels whose planes must be lifted by the same amount.
    params : RefineParams
        The largest move `delta0`, the largest lift `delta1`, and the solver's limit on nodes.
    may_shrink : bool
        Whether an edge may shrink until it vanishes.

    Returns
    -------
    ClosedRoof
        The new plan, and any junctions that could not be closed.

    Raises
    ------
    GeometryError
        If the solver finds no solution.
    """
    program = _RidgeProgram(joints, params)
    program.add_moves()
    program.add_lifts(ties)
    program.add_junctions()
    program.keep_steps_open()
    program.keep_faces_from_folding(may_shrink)
    program.keep_vertices_inside(outline)
    plan, met_labels = program.solve()
    return snap_ridges(joints, plan, met_labels, params.delta0)


class _RidgeProgram:
    """The variables and constraints for one roof, added one kind at a time."""

    def __init__(self, joints: Joints, params: RefineParams) -> None:
        self._joints = joints
        self._plan = joints.plan
        self._params = params
        self._program = MixedIntegerProgram()
        self._moves: dict[int, VertexMove] = {}
        self._lifts: dict[int, LinearTerms] = {}
        # For each junction and each of its planes, this is 1 if the vertex misses the plane.
        self._misses: list[list[LinearTerms]] = []

    def add_moves(self) -> None:
        """Let the vertex of each junction move by up to delta 0 (equations 2 and 11)."""
        vertices = sorted({junction.vertex for junction in self._joints.junctions})
        cost = 1 / (8 * len(vertices) * self._params.delta0)
        for vertex in vertices:
            self._moves[vertex] = self._new_move(vertex, cost)

    def _new_move(self, vertex: int, cost: float) -> VertexMove:
        """Return a move that keeps a vertex on its wall, or in its corner."""
        max_move = self._params.delta0
        direction = self._joints.slide_direction(vertex)
        if direction == NO_SLIDE:
            return NO_VERTEX_MOVE
        if direction is not None:
            distance = self._program.signed_variable(max_move, cost)
            return times(direction[0], distance), times(direction[1], distance)

        dx = self._program.signed_variable(max_move, cost)
        dy = self._program.signed_variable(max_move, cost)
        self._program.require(_size(dx) + times(MOVE_OCTAGON_SLOPE, _size(dy)), high=max_move)
        self._program.require(_size(dy) + times(MOVE_OCTAGON_SLOPE, _size(dx)), high=max_move)
        return dx, dy

    def add_lifts(self, ties: list[list[int]]) -> None:
        """Let each plane of a junction rise or sink by up to delta 1. Tied planes share a lift."""
        max_lift = self._params.delta1
        labels = {label for junction in self._joints.junctions for label in junction.labels}
        singles = [[label] for label in sorted(labels)]
        for tie in ties + singles:
            group = [label for label in tie if label in labels and label not in self._lifts]
            if group:
                cost = len(group) / (4 * len(labels) * max(max_lift, MAX_JUNCTION_SLACK))
                lift = self._program.signed_variable(max_lift, cost)
                self._lifts.update(dict.fromkeys(group, lift))

    def add_junctions(self) -> None:
        """Ask each junction's vertex to lie on all its planes (equation 3)."""
        plane_count = sum(len(junction.labels) for junction in self._joints.junctions)
        slack_cost = 1 / (4 * plane_count * MAX_JUNCTION_SLACK)
        for junction in self._joints.junctions:
            self._misses.append(self._add_junction(junction, slack_cost))

    def _add_junction(self, junction: RidgeJunction, slack_cost: float) -> list[LinearTerms]:
        """Add one junction, and return the paper's 1 - b for each of its planes."""
        program = self._program
        heights = [self._plan.height(label, junction.vertex) for label in junction.labels]
        big_m = self._big_m(junction, heights)
        # The vertex's new height is counted from the present height of its first plane.
        z = program.variable(-math.inf, math.inf)

        misses = []
        for i, (label, height) in enumerate(zip(junction.labels, heights)):
            slack = program.signed_variable(MAX_JUNCTION_SLACK, slack_cost)
            # A vertex can always lie on one of two planes, so the first needs no binary variable.
            is_certain = i == 0 and len(heights) == 2
            miss = [] if is_certain else program.variable(0, 1, cost=1.0, is_integer=True)
            # Unless the plane is missed, height + rise + slack = heights[0] + z.
            left_side = self._rise(junction.vertex, label) + times(-1, z) + slack
            right_side = heights[0] - height
            program.require(left_side + times(-big_m, miss), high=right_side)
            program.require(left_side + times(big_m, miss), low=right_side)
            misses.append(miss)
        return misses

    def _big_m(self, junction: RidgeJunction, heights: list[float]) -> float:
        """Return the most metres by which the planes of a junction can come to differ there.

        This takes the place of the paper's M of 10,000. A solver takes 1e-6 for 0, which so large
        an M would turn into a gap of a centimetre.
        """
        gradients = [self._plan.planes[label][:2] for label in junction.labels]
        divergence = max(math.dist(a, b) for a, b in combinations(gradients, 2))
        spread = max(heights) - min(heights)
        return spread + divergence * self._params.delta0 + 2 * self._params.delta1

    def _rise(self, vertex: int, label: int) -> LinearTerms:
        """Return how much higher a plane gets on a vertex, by its lift and the vertex's move."""
        dx, dy = self._moves.get(vertex, NO_VERTEX_MOVE)
        a, b, _ = self._plan.planes[label]
        return times(a, dx) + times(b, dy) + self._lifts.get(label, [])

    def keep_steps_open(self) -> None:
        """Require that each end of a real step keeps a share of its height."""
        for vertex, first, second in _step_ends(self._joints):
            height = height_gap(self._plan, vertex, first, second)
            first_rise = times(1 / height, self._rise(vertex, first))
            second_fall = times(-1 / height, self._rise(vertex, second))
            self._program.require(first_rise + second_fall, low=MIN_KEPT_STEP_SHARE - 1)

    def keep_faces_from_folding(self, may_shrink: bool) -> None:
        """Require that no edge turns round and no vertex crosses an edge. The paper allows both."""
        plan = self._plan
        min_length = 0.0 if may_shrink else 2 * MIN_SHRUNK_EDGE_LENGTH
        for a, b, _, _ in plan.edges():
            # The "edge" from b to b is just that vertex.
            self._keep_apart(a, b, b, min_length)

        for distance, vertex, a, b in near_misses(plan, 2 * self._params.delta0):
            sides = {plan.left[a][b], plan.left[b][a]}
            is_beside_edge = distance < min(plan.length(vertex, a), plan.length(vertex, b)) - 1e-9
            shares_face = not sides.isdisjoint(plan.left[vertex].values())
            if is_beside_edge and shares_face and OUTSIDE not in sides:
                is_neighbour = a in plan.left[vertex] or b in plan.left[vertex]
                margin = 0.0 if may_shrink and is_neighbour else MOVED_VERTEX_MARGIN
                self._keep_apart(vertex, a, b, margin)

    def _keep_apart(self, vertex: int, a: int, b: int, min_distance: float) -> None:
        """Keep a vertex `min_distance` from the edge from `a` to `b`, or as far as it is already.

        The constraint is linearised. It holds for the distance from the edge's nearest point, the
        foot, along the present direction from that foot to the vertex.
        """
        plan = self._plan
        foot = plan.foot(vertex, a, b)
        distance = math.dist(plan.xy[vertex], foot)
        # The foot lies this share of the way from a to b, and moves with both accordingly.
        share = math.dist(plan.xy[a], foot) / (plan.length(a, b) or 1)

        added_distance: LinearTerms = []
        for moving, weight in ((vertex, 1.0), (a, share - 1), (b, -share)):
            move = self._moves.get(moving, NO_VERTEX_MOVE)
            for axis in (0, 1):
                offset = plan.xy[vertex][axis] - foot[axis]
                added_distance += times(weight * offset / max(distance, 1e-9), move[axis])
        self._program.require(added_distance, low=min(min_distance - distance, 0.0))

    def keep_vertices_inside(self, outline: shapely.Geometry) -> None:
        """Require that the inner vertices stay inside the outline.

        This takes the place of equations 4 to 12, whose scan line miscounts where it grazes a
        corner.
        """
        max_move = self._params.delta0
        for vertex, move in self._moves.items():
            if move == NO_VERTEX_MOVE or self._plan.on_outline(vertex):
                continue
            point = shapely.Point(self._plan.xy[vertex])
            room = outline.boundary.distance(point)
            if room <= max_move + MOVED_VERTEX_MARGIN:
                margin = min(MOVED_VERTEX_MARGIN, room / 2)
                self._keep_in_region(vertex, _reachable_region(point, outline, margin, max_move))

    def _keep_in_region(self, vertex: int, region: shapely.Geometry) -> None:
        """Keep a vertex within a region, which need not be convex.

        The region is cut into convex pieces. The vertex chooses one piece, and is a weighted mean
        of that piece's corners.
        """
        program = self._program
        is_convex = region.convex_hull.area - region.area < 1e-9
        if is_convex:
            pieces = [region]
        else:
            pieces = shapely.get_parts(shapely.constrained_delaunay_triangles(region))

        # These two are the weighted mean of the corners less the moved vertex, and must come to 0.
        dx, dy = self._moves[vertex]
        error_x = times(-1, dx)
        error_y = times(-1, dy)
        choices: LinearTerms = []
        for piece in pieces:
            is_chosen = program.variable(0, 1, is_integer=not is_convex)
            choices += is_chosen
            weights: LinearTerms = []
            for x, y in (shapely.get_coordinates(piece) - self._plan.xy[vertex]).tolist():
                weight = program.variable(0, 1)
                weights += weight
                error_x += times(x, weight)
                error_y += times(y, weight)
            # The weights add up to 1 in the chosen piece, and to 0 in all others.
            program.require(times(-1, is_chosen) + weights, low=0, high=0)
        program.require(choices, low=1, high=1)
        program.require(error_x, low=0, high=0)
        program.require(error_y, low=0, high=0)

    def solve(self) -> tuple[PlanGraph, list[list[int]]]:
        """Return the moved plan, and for each junction the labels of the planes that it lies on."""
        solution = self._program.solve(self._params.nodes)
        if solution is None:
            raise GeometryError("the solver found none within its nodes")

        plan = self._plan.copy()
        for vertex, (dx, dy) in self._moves.items():
            x, y = plan.xy[vertex]
            plan.xy[vertex] = x + evaluate(dx, solution), y + evaluate(dy, solution)
        for label, lift in self._lifts.items():
            plan.planes[label][2] += evaluate(lift, solution)

        met_labels = []
        for junction, misses in zip(self._joints.junctions, self._misses):
            is_met = [evaluate(miss, solution) < MIN_MISSED_PLANE_VALUE for miss in misses]
            met_labels.append(list(compress(junction.labels, is_met)))
        return plan, met_labels


def _size(signed: LinearTerms) -> LinearTerms:
    """Return x⁺ + x⁻ for a signed variable x⁺ - x⁻, which is a bound on its absolute value."""
    return [(variable, 1.0) for variable, _ in signed]


def _step_ends(joints: Joints) -> list[tuple[int, int, int]]:
    """Return the ends of the real steps, each as a vertex and the labels on the two sides."""
    ends = set()
    for a, b, left, right in joints.plan.edges():
        if OUTSIDE not in (left, right):
            first, second = ordered(left, right)
            ends.update([(a, first, second), (b, first, second)])
    for junction in joints.junctions:
        for first, second in combinations(junction.labels, 2):
            ends.discard((junction.vertex, first, second))
    return sorted(end for end in ends if abs(height_gap(joints.plan, *end)) > MAX_MODEL_RIDGE_GAP)


def _reachable_region(
    point: shapely.Point, outline: shapely.Geometry, margin: float, max_move: float
) -> shapely.Geometry:
    """Return the connected area within `max_move` of a point that is `margin` inside an outline."""
    inner = outline.buffer(-margin, join_style="mitre", mitre_limit=INNER_MARGIN_MITRE_LIMIT)
    octagon = point.buffer(max_move, quad_segs=2)
    return min(extract_polygons(inner & octagon), key=point.distance, default=point)

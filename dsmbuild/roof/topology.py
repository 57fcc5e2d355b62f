"""Build the roof topology graph, and split it into simple parts (Vosselman et al., section 3.2).

The faces of the roof are the nodes. An edge joins two faces that share a border, which is a ridge,
a hip, a valley or a step. Without the steps, the graph falls apart into minimal cycles, loose edges
and loose nodes. Each of those is a part with a name, such as a hip end, a gable or a shed.
"""

import math
from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import shapely

from dsmbuild.model import Face
from dsmbuild.solid.measure import MAX_FLAT_ROOF_SLOPE_DEGREES
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point, cyclic_pairs

#: A level border along which two faces meet in a convex fold.
RIDGE_EDGE = "ridge"
#: A sloping border along which two faces meet in a convex fold.
HIP_EDGE = "hip"
#: A border along which two faces meet in a concave fold.
VALLEY_EDGE = "valley"
#: A border with a wall between its two faces.
STEP_EDGE = "step"

#: Faces that are at most this many metres apart along a border meet there.
MAX_MEETING_FACE_GAP = 0.1
#: A border that rises less than this many metres per metre is level.
MAX_LEVEL_BORDER_GRADIENT = 0.12
#: Faces slope alike if the cosine between their directions exceeds this, which means within 30°.
MIN_ALIKE_FACING_COSINE = math.cos(math.radians(30))


class TopologyNode(NamedTuple):
    """One connected face of a roof.

    Attributes
    ----------
    label : int
        The index of its plane in the plan.
    face : list of list of int
        Its rings, as vertices of the plan.
    area : float
        Its area in m², seen from above.
    slope : float
        Its slope in degrees.
    uphill : (float, float)
        The unit vector in which it rises, or zeros if it is exactly level.
    """

    label: int
    face: Face
    area: float
    slope: float
    uphill: tuple[float, float]

    @property
    def is_flat(self) -> bool:
        """Whether the face counts as a flat roof."""
        return self.slope < MAX_FLAT_ROOF_SLOPE_DEGREES


class TopologyEdge(NamedTuple):
    """The borders of one kind between two faces.

    Attributes
    ----------
    one, other : int
        The two nodes, the lower first.
    kind : str
        `RIDGE_EDGE`, `HIP_EDGE`, `VALLEY_EDGE` or `STEP_EDGE`.
    is_level : bool
        Whether the border is level. A step always counts as level.
    sides : list of (int, int)
        The edges of the plan that make up the border.
    """

    one: int
    other: int
    kind: str
    is_level: bool
    sides: list[tuple[int, int]]


class TopologyPart(NamedTuple):
    """A minimal cycle, a loose edge or a loose node of the graph, with its name."""

    name: str
    nodes: list[int]


@dataclass(frozen=True)
class Topology:
    """The topology graph of a plan. Two faces have one edge for each kind of border between them.

    A node is referred to by its index in `nodes`.
    """

    plan: PlanGraph
    nodes: list[TopologyNode]
    edges: list[TopologyEdge]

    def polygon(self, node: int) -> shapely.Polygon:
        """Return the face of a node, seen from above."""
        return self.plan.polygon(self.nodes[node].face)

    def border(self, edge: TopologyEdge) -> shapely.MultiLineString:
        """Return the border of an edge, seen from above."""
        xy = self.plan.xy
        return shapely.MultiLineString([(xy[start], xy[end]) for start, end in edge.sides])

    def place(self, node: int) -> Point:
        """Return a point well inside the face of a node."""
        x, y = shapely.maximum_inscribed_circle(self.polygon(node), tolerance=0.1).coords[0]
        return x, y

    def middle(self, edge: TopologyEdge) -> Point:
        """Return the middle of the longest side of an edge's border."""
        start, end = max(edge.sides, key=lambda side: self.plan.length(*side))
        return self.plan.between(start, end, 0.5)

    def neighbours(self, node: int) -> set[int]:
        """Return the nodes that share an edge of any kind with a node."""
        neighbours = set()
        for edge in self.edges:
            if edge.one == node:
                neighbours.add(edge.other)
            elif edge.other == node:
                neighbours.add(edge.one)
        return neighbours

    def facing(self, node: int, other_node: int) -> str:
        """Return how two faces slope: "alike", "opposite", "across", or "flat" if only one does."""
        first = self.nodes[node]
        second = self.nodes[other_node]
        if first.is_flat and second.is_flat:
            return "alike"
        if first.is_flat or second.is_flat:
            return "flat"
        cosine = first.uphill[0] * second.uphill[0] + first.uphill[1] * second.uphill[1]
        if cosine > MIN_ALIKE_FACING_COSINE:
            return "alike"
        if cosine < -MIN_ALIKE_FACING_COSINE:
            return "opposite"
        return "across"

    def parts(self, among: Collection[int] | None = None) -> list[TopologyPart]:
        """Return the named parts of the whole graph, or of the graph `among` some of its nodes."""
        links = self._links_without_steps(range(len(self.nodes)) if among is None else among)
        parts = []
        for node, neighbours in links.items():
            if not neighbours:
                parts.append(TopologyPart("flat" if self.nodes[node].is_flat else "shed", [node]))

        known_cycles: set[frozenset[int]] = set()
        for node, neighbours in links.items():
            for neighbour, edge in neighbours.items():
                if neighbour < node:
                    continue
                cycle = _shortest_cycle(links, node, neighbour)
                if not cycle:
                    parts.append(TopologyPart(self._name_edge(edge), [node, neighbour]))
                elif frozenset(cycle) not in known_cycles:
                    known_cycles.add(frozenset(cycle))
                    edges = [links[start][end] for start, end in cyclic_pairs(cycle)]
                    parts.append(TopologyPart(self._name_cycle(edges), cycle))
        return parts

    def _links_without_steps(self, nodes: Collection[int]) -> dict[int, dict[int, TopologyEdge]]:
        """Return for each of some nodes the others that it meets, with the edge to each."""
        links: dict[int, dict[int, TopologyEdge]] = {node: {} for node in nodes}
        for edge in self.edges:
            if edge.kind != STEP_EDGE and edge.one in links and edge.other in links:
                links[edge.one][edge.other] = edge
                links[edge.other][edge.one] = edge
        return links

    def _name_edge(self, edge: TopologyEdge) -> str:
        """Return the name of the part that a ridge, a hip or a valley forms by itself."""
        if edge.kind == HIP_EDGE:
            return "hip"
        facing = self.facing(edge.one, edge.other)
        if edge.kind == RIDGE_EDGE:
            return "break" if facing in ("alike", "flat") else "gable"
        if not edge.is_level:
            return "valley"
        return "gutter" if facing == "opposite" else "kink"

    def _name_cycle(self, edges: list[TopologyEdge]) -> str:
        """Return the name of the part that a cycle of edges forms."""
        names = [self._name_edge(edge) for edge in edges]
        if "valley" in names:
            return {1: "L junction", 2: "T junction"}.get(names.count("valley"), "crossing")
        if "gutter" in names:
            return "gutter"
        if "kink" in names:
            return "kink"
        if "break" in names:
            return "mansard corner"
        if "gable" in names:
            return "hip end"
        return "apex"


def build_topology(plan: PlanGraph) -> Topology:
    """Build the topology graph of a roof plan."""
    nodes = [_describe_face(plan, label, face) for label, face in plan.faces()]
    node_on_left = {}
    for index, node in enumerate(nodes):
        for ring in node.face:
            for start, end in cyclic_pairs(ring):
                if plan.left[end][start] != OUTSIDE:
                    node_on_left[start, end] = index

    borders = defaultdict(list)
    for (start, end), left in node_on_left.items():
        right = node_on_left[end, start]
        if left < right:
            kind, is_level = _classify_border(plan, start, end)
            borders[left, right, kind, is_level].append((start, end))
    edges = [
        TopologyEdge(one=left, other=right, kind=kind, is_level=is_level, sides=sides)
        for (left, right, kind, is_level), sides in borders.items()
    ]
    return Topology(plan, nodes, edges)


def _describe_face(plan: PlanGraph, label: int, face: Face) -> TopologyNode:
    a, b, _ = plan.planes[label]
    gradient = math.hypot(a, b)
    return TopologyNode(
        label=label,
        face=face,
        area=sum(map(plan.area, face)),
        slope=math.degrees(math.atan(gradient)),
        uphill=(a / gradient, b / gradient) if gradient else (0.0, 0.0),
    )


def _classify_border(plan: PlanGraph, start: int, end: int) -> tuple[str, bool]:
    """Return the kind of border that an inner edge of a plan is, and whether it is level."""
    left_a, left_b, left_c = plan.planes[plan.left[start][end]]
    right_a, right_b, right_c = plan.planes[plan.left[end][start]]
    da, db = left_a - right_a, left_b - right_b
    for x, y in (plan.xy[start], plan.xy[end]):
        if abs(da * x + db * y + left_c - right_c) > MAX_MEETING_FACE_GAP:
            return STEP_EDGE, True

    dx, dy = plan.vector(start, end)
    is_level = abs(left_a * dx + left_b * dy) < MAX_LEVEL_BORDER_GRADIENT * math.hypot(dx, dy)
    # In a valley, the left face rises above the plane of the right face as one goes to the left.
    if db * dx > da * dy:
        return VALLEY_EDGE, is_level
    return (RIDGE_EDGE if is_level else HIP_EDGE), is_level


def _shortest_cycle(links: dict[int, dict[int, TopologyEdge]], start: int, end: int) -> list[int]:
    """Return the nodes of the shortest cycle through the edge between two nodes, if any."""
    paths = deque([[start]])
    reached = {start}
    while paths:
        path = paths.popleft()
        for node in links[path[-1]]:
            if node == end:
                # The direct edge between the two nodes is no way round.
                if len(path) > 1:
                    return [*path, end]
            elif node not in reached:
                reached.add(node)
                paths.append([*path, node])
    return []

"""The roof topology graph, and the simple parts that it is made of (Vosselman et al., section 3.2).

Faces are nodes. An edge joins two that share a border: a ridge, a hip, a valley or a step. Without the steps, the
graph falls apart into minimal cycles, loose edges and loose nodes, and each of those is a part that has a name.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import shapely

from dsmbuild.model import Face
from dsmbuild.solid.measure import FLAT_ROOF_SLOPE
from dsmbuild.solid.plangraph import PlanGraph, Point

RIDGE_EDGE, HIP_EDGE, VALLEY_EDGE, STEP_EDGE = "ridge", "hip", "valley", "step"
MEETING = 0.1  # m: faces that differ less along a border meet there
LEVEL = 0.12  # m per m: a border that rises less is level
ALIKE = math.cos(math.radians(30))


class Node(NamedTuple):
    label: int
    face: Face
    area: float  # m², seen from above
    slope: float  # degrees
    rising: tuple[float, float]  # the direction, or zeros if it is flat

    @property
    def is_flat(self) -> bool:
        return self.slope < FLAT_ROOF_SLOPE


class Edge(NamedTuple):
    one: int
    other: int
    kind: str
    is_level: bool
    sides: list[tuple[int, int]]  # the plan's vertices along it


class TopologyPart(NamedTuple):
    name: str
    nodes: list[int]


@dataclass(frozen=True)
class Topology:
    """Two faces have one edge of each kind of border between them."""

    plan: PlanGraph
    nodes: list[Node]
    edges: list[Edge]

    def polygon(self, node: int) -> shapely.Polygon:
        shell, *holes = (
            [self.plan.xy[vertex] for vertex in ring] for ring in self.nodes[node].face
        )
        return shapely.Polygon(shell, holes)

    def border(self, edge: Edge) -> shapely.MultiLineString:
        return shapely.MultiLineString([(self.plan.xy[a], self.plan.xy[b]) for a, b in edge.sides])

    def place(self, node: int) -> Point:
        """Well inside the face."""
        x, y = shapely.maximum_inscribed_circle(self.polygon(node), 0.1).coords[0]
        return x, y

    def middle(self, edge: Edge) -> Point:
        return self.plan.between(*max(edge.sides, key=lambda side: self.plan.length(*side)), 0.5)

    def neighbours(self, node: int) -> set[int]:
        return {edge.one + edge.other - node for edge in self.edges if node in edge[:2]}

    def facing(self, one: int, other: int) -> str:
        """How two faces slope: "alike", "opposite", "across", or "flat" if just one of them does."""
        a, b = self.nodes[one], self.nodes[other]
        if a.is_flat or b.is_flat:
            return "alike" if a.is_flat == b.is_flat else "flat"
        cosine = a.rising[0] * b.rising[0] + a.rising[1] * b.rising[1]
        return "alike" if cosine > ALIKE else "opposite" if cosine < -ALIKE else "across"

    def parts(self, among: Collection[int] | None = None) -> list[TopologyPart]:
        """Of the whole graph, or of some of its nodes."""
        among = range(len(self.nodes)) if among is None else among
        links: dict[int, dict[int, Edge]] = {node: {} for node in among}
        for edge in self.edges:
            if edge.kind != STEP_EDGE and edge.one in links and edge.other in links:
                links[edge.one][edge.other] = links[edge.other][edge.one] = edge
        parts = [
            TopologyPart("flat" if self.nodes[node].is_flat else "shed", [node])
            for node in links
            if not links[node]
        ]
        seen: set[frozenset[int]] = set()
        for one, other in [(a, b) for a in links for b in links[a] if a < b]:
            if not (cycle := _way_round(links, one, other)):
                parts.append(TopologyPart(self._loose(links[one][other]), [one, other]))
            elif frozenset(cycle) not in seen:
                seen.add(frozenset(cycle))
                parts.append(
                    TopologyPart(
                        self._cycle([links[cycle[k - 1]][node] for k, node in enumerate(cycle)]),
                        cycle,
                    )
                )
        return parts

    def _loose(self, edge: Edge) -> str:
        if edge.kind == VALLEY_EDGE:
            return (
                "valley"
                if not edge.is_level
                else "gutter"
                if self.facing(*edge[:2]) == "opposite"
                else "kink"
            )
        return (
            "hip"
            if edge.kind == HIP_EDGE
            else "break"
            if self.facing(*edge[:2]) in ("alike", "flat")
            else "gable"
        )

    def _cycle(self, edges: list[Edge]) -> str:
        names = [self._loose(edge) for edge in edges]
        if "valley" in names:
            return {1: "L junction", 2: "T junction"}.get(names.count("valley"), "crossing")
        if "gutter" in names or "kink" in names:
            return "gutter" if "gutter" in names else "kink"
        return "mansard corner" if "break" in names else "hip end" if "gable" in names else "apex"


def topology_of(plan: PlanGraph) -> Topology:
    nodes, owners = [], {}
    for k, (label, face) in enumerate(plan.faces()):
        a, b, _ = plan.planes[label]
        rise = math.hypot(a, b)
        rising = (a / rise, b / rise) if rise else (0.0, 0.0)
        nodes.append(
            Node(label, face, sum(map(plan.area, face)), math.degrees(math.atan(rise)), rising)
        )
        for ring in face:
            owners.update(dict.fromkeys(zip(ring, ring[1:] + ring[:1]), k))
    borders = defaultdict(list)
    for (a, b), left in owners.items():
        if left < (right := owners.get((b, a), -1)):
            borders[left, right, *_kind(plan, a, b)].append((a, b))
    return Topology(plan, nodes, [Edge(*key, sides) for key, sides in borders.items()])


def _kind(plan: PlanGraph, a: int, b: int) -> tuple[str, bool]:
    """And whether it is level."""
    (a1, b1, c1), (a2, b2, c2) = plan.planes[plan.left[a][b]], plan.planes[plan.left[b][a]]
    (x, y), (x2, y2), da, db = plan.xy[a], plan.xy[b], a1 - a2, b1 - b2
    if max(abs(da * x + db * y + c1 - c2), abs(da * x2 + db * y2 + c1 - c2)) > MEETING:
        return STEP_EDGE, True
    is_level = abs(a1 * (x2 - x) + b1 * (y2 - y)) < LEVEL * math.hypot(x2 - x, y2 - y)
    return VALLEY_EDGE if db * (x2 - x) > da * (
        y2 - y
    ) else RIDGE_EDGE if is_level else HIP_EDGE, is_level


def _way_round(links: dict[int, dict[int, Edge]], start: int, end: int) -> list[int]:
    """The nodes of the shortest cycle through their edge, if there is any."""
    ways, reached = [[start]], {start}
    for way in ways:
        for node in links[way[-1]]:
            if node == end and len(way) > 1:
                return [*way, end]
            if node != end and node not in reached:
                reached.add(node)
                ways.append([*way, node])
    return []

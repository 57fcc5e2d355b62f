"""A roof plan as a graph of labelled edges, the form in which it can be edited safely.

An edge knows the label on its left and on its right. Two edges that come to lie on each other
become one, and the sliver between them is gone, so no edit can leave a gap or an overlap.
"""

import math
from collections import defaultdict
from typing import Self

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import RESOLUTION, Face, Floats, RoofPlan

OUTSIDE = -1
Point = tuple[float, float]


class PlanGraph:
    """`left[a][b]` is the label to the left of the way from vertex `a` to `b`: a plane's index, or `OUTSIDE`."""

    def __init__(self, xy: list[Point], planes: list[list[float]]) -> None:
        self.xy = xy
        self.planes = planes
        self.left: dict[int, dict[int, int]] = {}

    @classmethod
    def from_plan(cls, plan: RoofPlan) -> Self:
        """Faces under the very same plane get one label, and so join where they touch."""
        labels: dict[tuple[float, ...], int] = {}
        owners = [labels.setdefault(tuple(plane), len(labels)) for plane in plan.planes.tolist()]
        return cls.from_faces(plan, owners, [list(plane) for plane in labels])

    @classmethod
    def from_faces(cls, plan: RoofPlan, labels: list[int], planes: list[list[float]]) -> Self:
        """With a label for each of the plan's faces, in the place of its own planes."""
        graph = cls([(x, y) for x, y in plan.vertices.tolist()], planes)
        for face, label in zip(plan.faces, labels):
            for ring in face:
                for a, b in zip(ring, ring[1:] + ring[:1]):
                    graph.add(a, b, label, OUTSIDE)
        return graph

    def to_plan(self) -> RoofPlan:
        faces = self.faces()
        place = {vertex: k for k, vertex in enumerate(self.left)}
        return RoofPlan(
            np.array([self.xy[vertex] for vertex in place]),
            [[[place[vertex] for vertex in ring] for ring in face] for _, face in faces],
            np.array([self.planes[label] for label, _ in faces]),
        )

    def copy(self) -> "PlanGraph":
        graph = PlanGraph(list(self.xy), [list(plane) for plane in self.planes])
        graph.left = {vertex: arms.copy() for vertex, arms in self.left.items()}
        return graph

    def edges(self) -> list[tuple[int, int, int, int]]:
        """Each edge once, as its two ends and its left and right label."""
        left = self.left
        return [
            (a, b, label, left[b][a])
            for a, arms in left.items()
            for b, label in arms.items()
            if a < b
        ]

    def labels(self) -> set[int]:
        """The planes that have a face."""
        return {label for arms in self.left.values() for label in arms.values()} - {OUTSIDE}

    def length(self, a: int, b: int) -> float:
        return math.dist(self.xy[a], self.xy[b])

    def bearing(self, a: int, b: int) -> float:
        """In radians, anticlockwise from east."""
        return math.atan2(self.xy[b][1] - self.xy[a][1], self.xy[b][0] - self.xy[a][0])

    def height(self, label: int, vertex: int) -> float:
        (a, b, c), (x, y) = self.planes[label], self.xy[vertex]
        return a * x + b * y + c

    def around(self, vertex: int) -> list[int]:
        """The neighbours of a vertex, anticlockwise."""
        x, y = self.xy[vertex]
        return sorted(
            self.left[vertex], key=lambda v: math.atan2(self.xy[v][1] - y, self.xy[v][0] - x)
        )

    def on_outline(self, vertex: int) -> bool:
        return OUTSIDE in self.left[vertex].values()

    def is_corner(self, vertex: int) -> bool:
        """Whether the outline turns here."""
        if OUTSIDE not in self.left[vertex].values():
            return False
        ends = [
            v for v, label in self.left[vertex].items() if OUTSIDE in (label, self.left[v][vertex])
        ]
        return len(ends) > 2 or (len(ends) == 2 and self.offset(vertex, *ends) > 1.5 * RESOLUTION)

    def offset(self, vertex: int, a: int, b: int) -> float:
        """The distance of a vertex from the segment between two others."""
        (x, y), (ax, ay), (bx, by) = self.xy[vertex], self.xy[a], self.xy[b]
        x, y, ux, uy = x - ax, y - ay, bx - ax, by - ay
        along, squared = x * ux + y * uy, ux * ux + uy * uy
        if 0 < along < squared:
            return abs(x * uy - y * ux) / math.sqrt(squared)
        return math.hypot(x, y) if along <= 0 else math.hypot(x - ux, y - uy)

    def foot(self, vertex: int, a: int, b: int) -> Point:
        """The point between `a` and `b` that is nearest to a vertex."""
        (x, y), (ax, ay), (bx, by) = self.xy[vertex], self.xy[a], self.xy[b]
        along = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / max(
            (bx - ax) ** 2 + (by - ay) ** 2, 1e-18
        )
        return self.between(a, b, min(max(along, 0.0), 1.0))

    def between(self, a: int, b: int, share: float) -> Point:
        (ax, ay), (bx, by) = self.xy[a], self.xy[b]
        return ax + share * (bx - ax), ay + share * (by - ay)

    def new_vertex(self, point: Point) -> int:
        self.xy.append(point)
        return len(self.xy) - 1

    def add(self, a: int, b: int, left: int, right: int) -> None:
        """Add an edge. On top of another, only the two outer labels remain."""
        if b in self.left.get(a, ()):
            other_left, other_right = self.remove(a, b)
            if right == other_left:
                right = other_right
            elif left == other_right:
                left = other_left
            else:
                raise GeometryError("faces of the roof plan overlap")
        if a != b and left != right:
            self.left.setdefault(a, {})[b] = left
            self.left.setdefault(b, {})[a] = right

    def remove(self, a: int, b: int) -> tuple[int, int]:
        """Remove an edge and return its left and right label."""
        labels = self.left[a].pop(b), self.left[b].pop(a)
        for vertex in (a, b):
            if not self.left[vertex]:
                del self.left[vertex]
        return labels

    def split(self, a: int, b: int, vertex: int) -> None:
        """Lead an edge through a vertex."""
        labels = self.remove(a, b)
        self.add(a, vertex, *labels)
        self.add(vertex, b, *labels)

    def merge(self, vertex: int, into: int) -> None:
        for other in list(self.left[vertex]):
            self.add(into, other, *self.remove(vertex, other))

    def straighten(self, tolerance: float) -> None:
        """Drop the vertices that only lie along a straight edge."""
        for vertex in list(self.left):
            if len(self.left.get(vertex, ())) == 2:
                a, b = self.left[vertex]
                if self.offset(vertex, a, b) <= tolerance:
                    self.merge(vertex, into=a)

    def rings(self) -> dict[int, list[list[int]]]:
        """The closed rings of each label, with the label on their left."""
        rings: dict[int, list[list[int]]] = defaultdict(list)
        unwalked = {vertex: arms.copy() for vertex, arms in self.left.items()}
        for start, arms in unwalked.items():
            while arms:
                a, (b, label), ring = start, next(iter(arms.items())), []
                while unwalked[a].pop(b, None) is not None:
                    ring.append(a)
                    ways = 0
                    for end, its_label in self.left[b].items():
                        if its_label == label:
                            onward, ways = end, ways + 1
                    a, b = b, onward if ways == 1 else self._sharpest_left(a, b, label)
                rings[label].append(ring)
        return rings

    def _sharpest_left(self, a: int, b: int, label: int) -> int:
        around = self.around(b)
        vertex = around[around.index(a) - 1]
        if self.left[b][vertex] != label:
            raise GeometryError("a face of the roof plan is not closed")
        return vertex

    def area(self, ring: list[int]) -> float:
        """Positive for an anticlockwise ring."""
        total, (ax, ay) = 0.0, self.xy[ring[-1]]
        for bx, by in map(self.xy.__getitem__, ring):
            total, ax, ay = total + ax * by - ay * bx, bx, by
        return total / 2

    def faces(self, rings: dict[int, list[list[int]]] | None = None) -> list[tuple[int, Face]]:
        """Each connected piece of each plane, as its label and its rings."""
        rings = self.rings() if rings is None else rings
        return [
            (label, face)
            for label in sorted(rings)
            if label != OUTSIDE
            for face in self._nest(rings[label])
        ]

    def _nest(self, rings: list[list[int]]) -> list[Face]:
        if len(rings) == 1:
            return [rings]
        rings = sorted(rings, key=self.area)
        holes = [ring for ring in rings if self.area(ring) < 0]
        faces = [[ring] for ring in rings[len(holes) :]]
        areas = [shapely.Polygon(self._points(face[0])) for face in faces] if holes else []
        for hole in holes:
            x, y = self.between(hole[0], hole[1], 0.5)
            owner = next(
                (face for face, area in zip(faces, areas) if shapely.contains_xy(area, x, y)), None
            )
            if owner is None:
                raise GeometryError("a face of the roof plan is inside out")
            owner.append(hole)
        return faces

    def _points(self, ring: list[int]) -> Floats:
        return np.array([self.xy[vertex] for vertex in ring])

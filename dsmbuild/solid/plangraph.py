"""Hold a roof plan as a graph of labelled edges, the form in which it can be edited safely.

Each edge has a label on its left and one on its right. Faces are not stored, but traced from the
labels when they are needed. Two edges that come to lie on each other become one, and the sliver
between them is gone, so no edit can leave a gap or an overlap.
"""

import math
from collections import defaultdict
from typing import Self

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import RESOLUTION, Face, RoofPlan

#: The label of everything outside the outline, courtyards included.
OUTSIDE = -1
#: A vertex of the outline is a corner if it lies more than this many metres off the line between
#: its neighbours. Rounding to the grid moves it less.
MIN_OUTLINE_CORNER_OFFSET = 1.5 * RESOLUTION

Point = tuple[float, float]
#: An edge as its start, its end, the label on its left and the label on its right.
LabelledEdge = tuple[int, int, int, int]


class PlanGraph:
    """A planar graph whose edges separate the planes of a roof.

    Attributes
    ----------
    xy : list of (float, float)
        The position of each vertex in metres. A vertex that has lost its edges keeps its entry.
    planes : list of [float, float, float]
        The a, b and c of ``z = a x + b y + c`` for each label.
    left : dict of dict
        ``left[start][end]`` is the label to the left of the edge from `start` to `end`: the index
        of a plane, or `OUTSIDE`. The label on the right is ``left[end][start]``. The keys of `left`
        are thus the vertices in use, and the keys of ``left[vertex]`` are a vertex's neighbours.
    """

    def __init__(self, xy: list[Point], planes: list[list[float]]) -> None:
        self.xy = xy
        self.planes = planes
        self.left: dict[int, dict[int, int]] = {}

    @classmethod
    def from_plan(cls, plan: RoofPlan) -> Self:
        """Build the graph of a plan. Faces with the very same plane join where they touch."""
        plane_labels: dict[tuple[float, ...], int] = {}
        face_labels = []
        for plane in plan.planes.tolist():
            face_labels.append(plane_labels.setdefault(tuple(plane), len(plane_labels)))
        return cls.from_faces(plan, face_labels, [list(plane) for plane in plane_labels])

    @classmethod
    def from_faces(cls, plan: RoofPlan, labels: list[int], planes: list[list[float]]) -> Self:
        """Build the graph of a plan's faces, given a label for each and the labels' planes."""
        graph = cls([(x, y) for x, y in plan.vertices.tolist()], planes)
        for face, label in zip(plan.faces, labels):
            for ring in face:
                for start, end in cyclic_pairs(ring):
                    graph.add(start, end, label, OUTSIDE)
        return graph

    def to_plan(self) -> RoofPlan:
        """Return the graph as a plan, with only the vertices that are in use."""
        new_index = {vertex: index for index, vertex in enumerate(self.left)}
        faces = []
        planes = []
        for label, face in self.faces():
            faces.append([[new_index[vertex] for vertex in ring] for ring in face])
            planes.append(self.planes[label])
        vertices = np.array([self.xy[vertex] for vertex in self.left])
        return RoofPlan(vertices, faces, np.array(planes))

    def copy(self) -> "PlanGraph":
        """Return a graph that can be edited without changing this one."""
        graph = PlanGraph(list(self.xy), [list(plane) for plane in self.planes])
        graph.left = {vertex: neighbours.copy() for vertex, neighbours in self.left.items()}
        return graph

    def edges(self) -> list[LabelledEdge]:
        """Return each edge once, from its vertex with the lower index."""
        left = self.left
        return [
            (start, end, label, left[end][start])
            for start, neighbours in left.items()
            for end, label in neighbours.items()
            if start < end
        ]

    def inner_edges(self) -> list[LabelledEdge]:
        """Return those of the `edges` that are no part of the outline."""
        left = self.left
        return [
            (start, end, label, left[end][start])
            for start, neighbours in left.items()
            for end, label in neighbours.items()
            if start < end and label != OUTSIDE and left[end][start] != OUTSIDE
        ]

    def labels(self) -> set[int]:
        """Return the labels of the planes that have a face."""
        labels = {label for neighbours in self.left.values() for label in neighbours.values()}
        return labels - {OUTSIDE}

    def has_edge(self, start: int, end: int) -> bool:
        """Return whether an edge joins two vertices."""
        return end in self.left.get(start, ())

    def degree(self, vertex: int) -> int:
        """Return the number of edges at a vertex."""
        return len(self.left.get(vertex, ()))

    def length(self, start: int, end: int) -> float:
        """Return the distance between two vertices in metres."""
        return math.dist(self.xy[start], self.xy[end])

    def vector(self, start: int, end: int) -> Point:
        """Return the change in x and y from one vertex to another."""
        start_x, start_y = self.xy[start]
        end_x, end_y = self.xy[end]
        return end_x - start_x, end_y - start_y

    def bearing(self, start: int, end: int) -> float:
        """Return the direction from one vertex to another, in radians anticlockwise from east."""
        dx, dy = self.vector(start, end)
        return math.atan2(dy, dx)

    def height(self, label: int, vertex: int) -> float:
        """Return the height of a label's plane at a vertex."""
        a, b, c = self.planes[label]
        x, y = self.xy[vertex]
        return a * x + b * y + c

    def around(self, vertex: int) -> list[int]:
        """Return the neighbours of a vertex in anticlockwise order."""
        return sorted(self.left[vertex], key=lambda neighbour: self.bearing(vertex, neighbour))

    def on_outline(self, vertex: int) -> bool:
        """Return whether a vertex lies on the outline."""
        return OUTSIDE in self.left[vertex].values()

    def is_outline_edge(self, start: int, end: int) -> bool:
        """Return whether an edge is a part of the outline."""
        return OUTSIDE in (self.left[start][end], self.left[end][start])

    def is_corner(self, vertex: int) -> bool:
        """Return whether the outline turns, or touches itself, at a vertex."""
        neighbours = self.left[vertex]
        if OUTSIDE not in neighbours.values():
            return False
        ends = []
        for end, label in neighbours.items():
            if label == OUTSIDE or self.left[end][vertex] == OUTSIDE:
                ends.append(end)
        if len(ends) == 2:
            return self.offset(vertex, ends[0], ends[1]) > MIN_OUTLINE_CORNER_OFFSET
        return len(ends) > 2

    def offset(self, vertex: int, start: int, end: int) -> float:
        """Return the distance from a vertex to the segment between two others."""
        start_x, start_y = self.xy[start]
        end_x, end_y = self.xy[end]
        vertex_x, vertex_y = self.xy[vertex]
        x, y = vertex_x - start_x, vertex_y - start_y
        dx, dy = end_x - start_x, end_y - start_y
        projection = x * dx + y * dy
        squared_length = dx * dx + dy * dy
        if projection <= 0:
            return math.hypot(x, y)
        if projection < squared_length:
            return abs(x * dy - y * dx) / math.sqrt(squared_length)
        return math.hypot(x - dx, y - dy)

    def foot(self, vertex: int, start: int, end: int) -> Point:
        """Return the point of the segment from `start` to `end` that is nearest to a vertex."""
        x, y = self.vector(start, vertex)
        dx, dy = self.vector(start, end)
        share = (x * dx + y * dy) / max(dx**2 + dy**2, 1e-18)
        return self.between(start, end, min(max(share, 0.0), 1.0))

    def between(self, start: int, end: int, share: float) -> Point:
        """Return the point at a share of the way from one vertex to another."""
        x, y = self.xy[start]
        dx, dy = self.vector(start, end)
        return x + share * dx, y + share * dy

    def area(self, ring: list[int]) -> float:
        """Return the area of a ring in m², which is positive if the ring runs anticlockwise."""
        doubled = 0.0
        last_x, last_y = self.xy[ring[-1]]
        for vertex in ring:
            x, y = self.xy[vertex]
            doubled = doubled + last_x * y - last_y * x
            last_x, last_y = x, y
        return doubled / 2

    def polygon(self, face: Face) -> shapely.Polygon:
        """Return a face, which is an outer ring and any holes, as a polygon."""
        shell, *holes = ([self.xy[vertex] for vertex in ring] for ring in face)
        return shapely.Polygon(shell, holes)

    def new_vertex(self, point: Point) -> int:
        """Add a vertex without edges, and return its index."""
        self.xy.append(point)
        return len(self.xy) - 1

    def add(self, start: int, end: int, left: int, right: int) -> None:
        """Add an edge with a label on either side.

        If the edge exists already, the two become one with only their outer labels. An edge with
        the same label on both sides, or with both ends on one vertex, is left out.
        """
        if self.has_edge(start, end):
            old_left, old_right = self.remove(start, end)
            if right == old_left:
                right = old_right
            elif left == old_right:
                left = old_left
            else:
                raise GeometryError("faces of the roof plan overlap")
        if start != end and left != right:
            self.left.setdefault(start, {})[end] = left
            self.left.setdefault(end, {})[start] = right

    def remove(self, start: int, end: int) -> tuple[int, int]:
        """Remove an edge, and return its left and its right label."""
        left = self.left[start].pop(end)
        right = self.left[end].pop(start)
        for vertex in (start, end):
            if not self.left[vertex]:
                del self.left[vertex]
        return left, right

    def split(self, start: int, end: int, vertex: int) -> None:
        """Replace an edge with two edges that run through a vertex."""
        left, right = self.remove(start, end)
        self.add(start, vertex, left, right)
        self.add(vertex, end, left, right)

    def merge(self, vertex: int, into: int) -> None:
        """Move all the edges of a vertex to another vertex."""
        for neighbour in list(self.left[vertex]):
            left, right = self.remove(vertex, neighbour)
            self.add(into, neighbour, left, right)

    def straighten(self, tolerance: float) -> None:
        """Drop the vertices that only lie along an edge, to within `tolerance` metres."""
        for vertex in list(self.left):
            neighbours = self.left.get(vertex, ())
            if len(neighbours) == 2:
                start, end = neighbours
                if self.offset(vertex, start, end) <= tolerance:
                    self.merge(vertex, into=start)

    def rings(self) -> dict[int, list[list[int]]]:
        """Trace the closed rings of each label, with the label on their left."""
        rings: dict[int, list[list[int]]] = defaultdict(list)
        untraced = {vertex: neighbours.copy() for vertex, neighbours in self.left.items()}
        for first, neighbours in untraced.items():
            while neighbours:
                start = first
                end, label = next(iter(neighbours.items()))
                ring = []
                while end in untraced[start]:
                    del untraced[start][end]
                    ring.append(start)
                    start, end = end, self._next_in_ring(start, end, label)
                rings[label].append(ring)
        return rings

    def _next_in_ring(self, start: int, end: int, label: int) -> int:
        """Return the vertex that follows an edge in the ring of the label on its left."""
        count = 0
        for vertex, left in self.left[end].items():
            if left == label:
                following = vertex
                count += 1
        if count == 1:
            return following
        # Where a label touches itself, the sharpest turn to the left stays in the same face.
        neighbours = self.around(end)
        following = neighbours[neighbours.index(start) - 1]
        if self.left[end][following] != label:
            raise GeometryError("a face of the roof plan is not closed")
        return following

    def faces(self, rings: dict[int, list[list[int]]] | None = None) -> list[tuple[int, Face]]:
        """Return each connected piece of each plane, as its label and its rings.

        A caller that has traced the `rings` already can pass them in.
        """
        if rings is None:
            rings = self.rings()
        faces = []
        for label in sorted(rings.keys() - {OUTSIDE}):
            for face in self._assign_holes(rings[label]):
                faces.append((label, face))
        return faces

    def _assign_holes(self, rings: list[list[int]]) -> list[Face]:
        """Group the rings of one label into faces. A hole goes to the smallest ring around it."""
        if len(rings) == 1:
            return [rings]
        rings = sorted(rings, key=self.area)
        holes = [ring for ring in rings if self.area(ring) < 0]
        faces = [[ring] for ring in rings[len(holes) :]]
        if not holes:
            return faces
        if len(faces) == 1:
            return [faces[0] + holes]
        shells = [self.polygon(face) for face in faces]
        for hole in holes:
            x, y = self.between(hole[0], hole[1], 0.5)
            for face, shell in zip(faces, shells):
                if shapely.contains_xy(shell, x, y):
                    face.append(hole)
                    break
            else:
                raise GeometryError("a face of the roof plan is inside out")
        return faces


def cyclic_pairs(ring: list[int]) -> list[tuple[int, int]]:
    """Return each item of a ring with the next one, and the last item with the first."""
    return list(zip(ring, ring[1:] + ring[:1]))

"""Vertical walls between neighbours that differ in height (2.3.2), and the sides of decks."""

from collections.abc import Iterator
from typing import NamedTuple

from dsmbuild.landscape.heights import Node

Vertex = tuple[int, int, int]
Triangle = tuple[Vertex, Vertex, Vertex]


class Post(NamedTuple):
    """One end of an edge."""

    node: Node
    own: int  # the height of the piece on the edge's left,
    other: int  # and of what is on its right
    column: list[
        int
    ]  # all heights at the node, rising: a wall passes through each, or it would leave a T-junction

    @property
    def top(self) -> Vertex:
        return *self.node, self.own

    @property
    def rise(self) -> int:
        return self.own - self.other

    def vertices(self) -> list[Vertex]:
        """From the other's height to its own."""
        low, high = sorted((self.own, self.other))
        return [(*self.node, z) for z in self.column if low <= z <= high][
            :: -1 if self.rise < 0 else 1
        ]


def crossing(start: Post, end: Post) -> Post | None:
    """Where the two sides cross in height, if they do and there is room. It is the same seen from either side."""
    start, end = sorted((start, end))
    (x, y), (to_x, to_y) = start.node, end.node
    if start.rise * end.rise >= 0 or (length := max(abs(to_x - x), abs(to_y - y))) < 2:
        return None
    margin = min(2 / length, 0.5)  # so that it does not round to an end
    t = min(max(start.rise / (start.rise - end.rise), margin), 1 - margin)
    z = round(((start.own + start.other) * (1 - t) + (end.own + end.other) * t) / 2)
    return Post((round(x + t * (to_x - x)), round(y + t * (to_y - y))), z, z, [z])


def wall(start: Post, end: Post) -> Iterator[Triangle]:
    """From the piece on the left down to its neighbour, and facing that. The lower of the two builds none.

    On an edge that is too short for its `crossing`, each is the higher at one end, and one builds a twisted wall.
    """
    lowest, highest = sorted((start.rise, end.rise))
    if highest <= 0 or (lowest < 0 and start.node > end.node):
        return
    near, far = start.vertices(), end.vertices()
    while len(near) > 1 or len(far) > 1:
        if len(far) == 1 or (len(near) > 1 and near[-2][2] >= far[-2][2]):
            yield far[-1], near.pop(), near[-1]
        else:
            yield far.pop(), near[-1], far[-1]


def split(triangles: list[Triangle], start: Vertex, end: Vertex, middle: Vertex) -> None:
    """Put a vertex into the side that runs from `start` to `end`."""
    for place, triangle in enumerate(triangles):
        if start in triangle and triangle[triangle.index(start) - 2] == end:
            apex = triangle[triangle.index(start) - 1]
            triangles[place : place + 1] = (start, middle, apex), (middle, end, apex)
            return

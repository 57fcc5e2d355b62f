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
    column: list[int]  # all heights at the node, rising: a wall passes through each, or it would leave a T-junction

    @property
    def top(self) -> Vertex:
        return *self.node, self.own


def crossing(start: Post, end: Post) -> Post | None:
    """Where the two sides cross in height, if they do. Seen from the other side it is the same place."""
    if (start.own - start.other) * (end.own - end.other) >= 0:
        return None
    start, end = sorted((start, end))
    (x, y), (to_x, to_y), rise = start.node, end.node, abs(start.own - start.other)
    margin = min(2 / max(abs(to_x - x), abs(to_y - y)), 0.5)  # so that it does not round to an end
    t = min(max(rise / (rise + abs(end.own - end.other)), margin), 1 - margin)
    z = round(((start.own + start.other) * (1 - t) + (end.own + end.other) * t) / 2)
    return Post((round(x + t * (to_x - x)), round(y + t * (to_y - y))), z, z, [z])


def wall(start: Post, end: Post) -> Iterator[Triangle]:
    """From the piece on the left down to its neighbour, and facing that. The lower of the two builds none."""
    if start.own < start.other or end.own < end.other:
        return
    near, far = ([(*post.node, z) for z in post.column if post.other <= z <= post.own] for post in (start, end))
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

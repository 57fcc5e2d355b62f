"""Triangulate the vertical wall along one edge of a piece (Vosselman et al., section 2.3.2).

A wall closes the step between two neighbours that differ in height, or forms the rim of a deck.
Every edge is visited twice, once with each neighbour on its left, and the higher one builds the
wall. If each neighbour is the higher at one end, the edge is first split where they cross.
"""

from collections.abc import Iterator
from typing import NamedTuple

from dsmbuild.landscape.objects import MapNode

#: An edge must span this many millimetres along x or y to have room for a node between its ends.
MIN_SPLIT_EDGE_SPAN = 2
#: A new node stays this many millimetres from the ends of its edge, so as not to round to one.
MIN_SPLIT_END_DISTANCE = 2

#: The x, y and z of a vertex in whole millimetres.
LiftedVertex = tuple[int, int, int]
LiftedTriangle = tuple[LiftedVertex, LiftedVertex, LiftedVertex]


class WallEnd(NamedTuple):
    """The heights, in millimetres, at one end of an edge.

    Attributes
    ----------
    node : (int, int)
        The x and y of the end.
    left_height : int
        The height of the piece on the left of the edge.
    right_height : int
        The height of the neighbour on the right, or of the underside at the rim of a deck.
    all_heights : list of int
        The heights of all pieces at the node, rising. A wall has a vertex at each one that it
        passes, since it would otherwise leave a T-junction.
    """

    node: MapNode
    left_height: int
    right_height: int
    all_heights: list[int]

    @property
    def left_vertex(self) -> LiftedVertex:
        """The vertex that the wall shares with the piece on the left."""
        return *self.node, self.left_height

    @property
    def step(self) -> int:
        """The height of the left side above the right side."""
        return self.left_height - self.right_height

    def vertices(self) -> list[LiftedVertex]:
        """Return the vertices of the wall at this end, from the right height to the left height."""
        low, high = sorted((self.left_height, self.right_height))
        heights = [z for z in self.all_heights if low <= z <= high]
        if self.step < 0:
            heights.reverse()
        return [(*self.node, z) for z in heights]


def find_height_crossing(start: WallEnd, end: WallEnd) -> WallEnd | None:
    """Return the point on an edge at which its two sides cross in height.

    The result is None if they do not cross, or if the edge is too short to split.
    """
    # Both neighbours must get the same point, though they see the edge in opposite directions.
    start, end = sorted((start, end))
    x, y = start.node
    dx, dy = end.node[0] - x, end.node[1] - y
    span = max(abs(dx), abs(dy))
    if start.step * end.step >= 0 or span < MIN_SPLIT_EDGE_SPAN:
        return None

    margin = min(MIN_SPLIT_END_DISTANCE / span, 0.5)
    fraction = start.step / (start.step - end.step)
    fraction = min(max(fraction, margin), 1 - margin)
    start_sum = start.left_height + start.right_height
    end_sum = end.left_height + end.right_height
    z = round((start_sum * (1 - fraction) + end_sum * fraction) / 2)
    node = round(x + fraction * dx), round(y + fraction * dy)
    return WallEnd(node, left_height=z, right_height=z, all_heights=[z])


def wall_triangles(start: WallEnd, end: WallEnd) -> Iterator[LiftedTriangle]:
    """Yield the wall from the piece on the left of an edge down to its neighbour.

    The triangles face the neighbour. There are none if the piece on the left is the lower one.
    """
    if max(start.step, end.step) <= 0:
        return
    # On an edge that was too short to split, each side is the higher at one end. Only one of the
    # two builds the wall, which is then twisted.
    if min(start.step, end.step) < 0 and start.node > end.node:
        return

    # Walk down both ends from the top, each time on the end whose next vertex is the higher.
    at_start = start.vertices()
    at_end = end.vertices()
    while len(at_start) > 1 or len(at_end) > 1:
        start_top, end_top = at_start[-1], at_end[-1]
        if len(at_end) == 1 or (len(at_start) > 1 and at_start[-2][2] >= at_end[-2][2]):
            at_start.pop()
            yield end_top, start_top, at_start[-1]
        else:
            at_end.pop()
            yield end_top, start_top, at_end[-1]


def split_triangle_side(
    triangles: list[LiftedTriangle], start: LiftedVertex, end: LiftedVertex, middle: LiftedVertex
) -> None:
    """Replace the triangle with a side from `start` to `end` by two that meet at `middle`."""
    for index, triangle in enumerate(triangles):
        if start not in triangle:
            continue
        corner = triangle.index(start)
        if triangle[(corner + 1) % 3] == end:
            apex = triangle[(corner + 2) % 3]
            triangles[index : index + 1] = [(start, middle, apex), (middle, end, apex)]
            return

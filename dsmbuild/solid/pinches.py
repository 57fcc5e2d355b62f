"""Open the pinches of a roof plan, which would make its solid non-manifold.

A pinch is a vertex where a face touches itself, or where the heights around it go high, low, high,
low, as on a chequerboard. It is opened by sliding the end of one edge a few centimetres up a
neighbouring edge, the rail. The sector between those two edges then does not reach the vertex.
"""

from typing import NamedTuple

import numpy as np

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, Floats
from dsmbuild.solid.clean import SAME_HEIGHT_TOLERANCE, height_column
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph, Point, cyclic_pairs

#: A pinch is opened by this many metres if there is room, which is twice the clearance.
MIN_PINCH_GAP = 0.04
#: The end of an edge slides at most this many metres.
MAX_PINCH_GAP = 0.11
#: A long edge opens a wider gap, since it may turn by this many metres per metre of its length.
PINCH_EDGE_SKEW = 0.03
#: No edge slides in a sector whose angle has a smaller sine: it is a sliver, straight or reflex.
MIN_PINCH_SECTOR_SINE = 0.01


class _Slide(NamedTuple):
    """One way to open a pinch. Slides sort from the best to the worst.

    Attributes
    ----------
    stiffness : int
        How unwilling the moved edge is to give way.
    pinches_left : int
        The number of pinches that remain on the vertex.
    negative_gap : float
        Minus the width of the gap in metres, so that the widest gap sorts first.
    moved, rail : int
        The far ends of the edge that moves, and of the edge that it slides along.
    position : (float, float)
        The point on the rail where the moved edge is to end.
    """

    stiffness: int
    pinches_left: int
    negative_gap: float
    moved: int
    rail: int
    position: Point


def open_pinches(graph: PlanGraph, floor: float) -> None:
    """Open every pinch of a plan, in place."""
    # It takes four sectors to make a pinch.
    pending = [vertex for vertex, neighbours in graph.left.items() if len(neighbours) >= 4]
    if not pending:
        return
    xy = np.array(graph.xy)
    while pending:
        vertex = pending.pop()
        if graph.degree(vertex) >= 4 and _count_pinches(graph, vertex, graph.around(vertex), floor):
            _slide_an_edge(graph, vertex, _nearby_vertices(graph, vertex, xy), floor)
            xy = np.vstack([xy, graph.xy[len(xy) :]])
            pending.append(vertex)


def _count_pinches(graph: PlanGraph, vertex: int, neighbours: list[int], floor: float) -> int:
    """Count the repeated labels and the surplus peaks of height around a vertex.

    The sectors that count are those to the left of the edges to the `neighbours`, which are in
    anticlockwise order.
    """
    column = height_column(graph, vertex, floor)
    labels = _drop_repeats([graph.left[vertex][neighbour] for neighbour in neighbours])
    heights = _drop_repeats([column[label] for label in labels])
    peaks = sum(heights[i - 2] < heights[i - 1] > heights[i] for i in range(len(heights)))
    repeated_labels = len(labels) - len(set(labels))
    return repeated_labels + max(peaks - 1, 0)


def _drop_repeats(ring: list[int]) -> list[int]:
    """Return a cyclic sequence without the values that equal the one before."""
    return [value for i, value in enumerate(ring) if value != ring[i - 1]]


def _nearby_vertices(graph: PlanGraph, vertex: int, xy: Floats) -> list[int]:
    """Return the vertices in or beside the box around a vertex's edges, given all positions."""
    ends = xy[[vertex, *graph.left[vertex]]]
    left, bottom = ends.min(axis=0) - MAX_PINCH_GAP
    right, top = ends.max(axis=0) + MAX_PINCH_GAP
    x, y = xy.T
    in_box = (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
    return [nearby for nearby in np.flatnonzero(in_box).tolist() if nearby in graph.left]


def _slide_an_edge(graph: PlanGraph, vertex: int, nearby: list[int], floor: float) -> None:
    """Make the best slide that keeps the clearance, or else the one that leaves the most room."""
    slides = _possible_slides(graph, vertex, floor)
    if not slides:
        raise GeometryError("a pinch in the roof plan cannot be opened")

    new_end = graph.new_vertex(graph.xy[vertex])
    tried = []
    for slide in sorted(slides):
        graph.xy[new_end] = slide.position
        room = _room_after(graph, slide, vertex, new_end, nearby, floor)
        tried.append((room, slide.moved, slide.rail, slide.position))
        if room >= CLEARANCE:
            break
    _, moved, rail, position = max(tried)

    graph.xy[new_end] = position
    graph.split(vertex, rail, new_end)
    left, right = graph.remove(vertex, moved)
    graph.add(new_end, moved, left, right)
    graph.add(vertex, new_end, left, right)


def _possible_slides(graph: PlanGraph, vertex: int, floor: float) -> list[_Slide]:
    """List the slides of either edge of each sector, by the full gap and by a third of it."""
    neighbours = graph.around(vertex)
    slides = []
    for first, second in cyclic_pairs(neighbours):
        doubled_area = 2 * graph.area([vertex, first, second])
        sine = doubled_area / graph.length(vertex, first) / graph.length(vertex, second)
        if sine <= MIN_PINCH_SECTOR_SINE:
            continue
        remaining = [neighbour for neighbour in neighbours if neighbour != first]
        pinches_left = _count_pinches(graph, vertex, remaining, floor)
        for moved, rail in ((first, second), (second, first)):
            gap = max(PINCH_EDGE_SKEW * graph.length(vertex, moved), MIN_PINCH_GAP)
            distance = min(gap / sine, MAX_PINCH_GAP)
            rail_length = graph.length(vertex, rail)
            full_share = min(distance / rail_length, 0.5)
            for share in (full_share, full_share / 3):
                slide = _Slide(
                    stiffness=_edge_stiffness(graph, vertex, moved),
                    pinches_left=pinches_left,
                    negative_gap=-share * rail_length * sine,
                    moved=moved,
                    rail=rail,
                    position=graph.between(vertex, rail, share),
                )
                slides.append(slide)
    return slides


def _edge_stiffness(graph: PlanGraph, start: int, end: int) -> int:
    """Return 0 for a step, 1 for a ridge and 2 for the outline, the order of giving way."""
    if graph.is_outline_edge(start, end):
        return 2
    left_height = graph.height(graph.left[start][end], start)
    right_height = graph.height(graph.left[end][start], start)
    return 1 if abs(left_height - right_height) < SAME_HEIGHT_TOLERANCE else 0


def _room_after(
    graph: PlanGraph, slide: _Slide, vertex: int, new_end: int, nearby: list[int], floor: float
) -> float:
    """Return the clearance in metres that an edge has once it ends on `new_end` and not `vertex`.

    The result is negative if the edge sweeps over another vertex, or takes a roof under the floor.
    """
    labels = {graph.left[vertex][slide.moved], graph.left[slide.moved][vertex]} - {OUTSIDE}
    room = min(graph.height(label, new_end) - floor for label in labels)
    swept_sides = cyclic_pairs([vertex, new_end, slide.moved])
    for obstacle in nearby:
        distance = graph.offset(obstacle, new_end, slide.moved)
        if obstacle == slide.moved or distance >= MAX_PINCH_GAP:
            continue
        # A point inside a triangle lies on the same side of all three of its sides.
        turns = {graph.area([obstacle, start, end]) > 0 for start, end in swept_sides}
        is_swept = len(turns) == 1 and obstacle not in (vertex, slide.rail)
        room = min(room, -1.0 if is_swept else distance)
    return room

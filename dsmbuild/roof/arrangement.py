"""Cut an outline into convex pieces along line segments.

A segment cuts each piece that it enters from side to side, and no other. The number of pieces so
grows with the length of the segments, and not with the square of their number.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints
from dsmbuild.roof.limits import require_within_limit

ON_LINE = 1e-7  # m
OVERRUN = 2.0  # m that a line is drawn beyond its evidence

# Columns of the half-edge table. Half-edges 2k and 2k + 1 are each other's twins.
_START, _NEXT, _PREVIOUS, _PIECE = range(4)
# Columns of the piece table: one of its half-edges, the first point in its list, whether it is outside.
_EDGE, _POINT, _OUTSIDE = range(3)
# Columns of the family table: the last piece that was cut from a piece, and the one cut from its parent before it.
_CHILD, _SIBLING = range(2)


@dataclass(frozen=True)
class Arrangement:
    """Pieces are numbered from 0, and -1 is outside the outline."""

    vertices: Floats  # (v, 2)
    edges: Ints  # (e, 4) two vertices, the piece on the left and the piece on the right
    piece_of: Ints  # (n,) the piece that each point lies in
    count: int


@kernel
def extend_segments(segments: Floats) -> Floats:
    """Segments (m, 4) made longer at both ends, so that they reach the lines that they should meet."""
    longer = np.empty((len(segments), 4))
    for k in range(len(segments)):
        length = math.hypot(segments[k, 2] - segments[k, 0], segments[k, 3] - segments[k, 1])
        for j in range(4):
            longer[k, j] = segments[k, j] + OVERRUN * (
                (segments[k, j] - segments[k, j ^ 2]) / length
            )
    return longer


def build_arrangement(sides: Floats, segments: Floats, points: Floats) -> Arrangement:
    """Cut the outline with these `sides` (s, 4) by `segments` (m, 4), in order, and locate `points` (n, 2)."""
    require_within_limit(len(segments), "lines")
    cuts, capacity = np.concatenate([sides, segments]), 16 * (len(sides) + len(segments))
    while True:
        xy, half, pieces, piece_of, used = _arrange(
            cuts, len(sides), np.ascontiguousarray(points), capacity
        )
        require_within_limit(used[2], "pieces")
        if used[0] >= 0:
            return Arrangement(
                xy[: used[0]], *_inside(half[: used[1]], pieces[: used[2]], piece_of)
            )
        capacity *= 4


@kernel
def _inside(half: Ints, pieces: Ints, piece_of: Ints) -> tuple[Ints, Ints, int]:
    """The edges, the points' pieces and the number of pieces, with only those inside the outline numbered."""
    number, edges, count, kept = (
        np.empty(len(pieces), np.int64),
        np.empty((len(half) // 2, 4), np.int64),
        0,
        0,
    )
    for piece in range(len(pieces)):
        number[piece], count = (-1, count) if pieces[piece, _OUTSIDE] else (count, count + 1)
    for edge in range(0, len(half), 2):
        for side in range(2):
            edges[kept, side], edges[kept, side + 2] = (
                half[edge + side, _START],
                number[half[edge + side, _PIECE]],
            )
        kept += edges[kept, 2] != edges[kept, 3]
    for point in range(len(piece_of)):
        piece_of[point] = number[piece_of[point]]
    return edges[:kept], piece_of, count


@kernel
def _arrange(
    cuts: Floats, side_count: int, points: Floats, capacity: int
) -> tuple[Floats, Ints, Ints, Ints, Ints]:
    xy, half = np.empty((2 * capacity, 2)), np.zeros((6 * capacity, 4), np.int64)
    pieces, boxes = np.zeros((capacity, 3), np.int64), np.empty((capacity, 4))
    following = np.arange(len(points)) - 1  # the points of each piece, as a linked list
    box = (np.inf, np.inf, -np.inf, -np.inf)
    for x, y in zip(cuts[:side_count, 0], cuts[:side_count, 1]):
        box = (min(box[0], x - 1), min(box[1], y - 1), max(box[2], x + 1), max(box[3], y + 1))
    for k in range(4):  # piece 0 is all around the box, piece 1 is the box
        xy[k, 0], xy[k, 1] = box[2 if k == 1 or k == 2 else 0], box[3 if k > 1 else 1]
        half[2 * k, _START], half[2 * k + 1, _START], half[2 * k, _PIECE] = k, (k + 1) % 4, 1
        _link(half, 2 * k, 2 * ((k + 1) % 4))
        _link(half, 2 * ((k + 1) % 4) + 1, 2 * k + 1)
    pieces[0, _POINT], pieces[0, _OUTSIDE], pieces[1, _POINT] = -1, 1, len(points) - 1
    used = np.zeros(3, np.int64)
    used[0], used[1], used[2] = 4, 8, 2  # vertices, half-edges, pieces
    _enclose(xy, half, pieces, boxes, used[2] - 1)

    # Each new piece is a part of an older one, whose box at its own start holds them both.
    first_boxes = np.empty((capacity, 4))
    _enclose(xy, half, pieces, first_boxes, used[2] - 1)
    family, found = np.zeros((capacity, 2), np.int64), np.zeros(capacity, np.int64)
    for k in range(len(cuts)):
        for piece in found[: _pieces_near(cuts[k], first_boxes, family, found)]:
            if pieces[piece, _OUTSIDE] or not _is_near(cuts[k], boxes, piece):
                continue
            if _cut(xy, half, pieces, used, piece, cuts[k]):
                new = used[2] - 1
                _share_points(pieces, following, points, piece, new, cuts[k])
                _enclose(xy, half, pieces, boxes, piece)
                _enclose(xy, half, pieces, boxes, new)
                _enclose(xy, half, pieces, first_boxes, new)
                family[new, _SIBLING] = family[piece, _CHILD]
                family[piece, _CHILD] = new
                if used[2] == capacity:
                    used[0] = -1
                    return xy, half, pieces, following, used
        if k == side_count - 1:
            for piece in range(1, used[2]):
                pieces[piece, _OUTSIDE] = not _is_inside(
                    xy, half, pieces[piece, _EDGE], cuts[:side_count]
                )

    piece_of = np.zeros(len(points), np.int64)
    for piece in range(used[2]):
        point = pieces[piece, _POINT]
        while point >= 0:
            piece_of[point], point = piece, following[point]
    return xy, half, pieces, piece_of, used


@kernel
def _is_near(cut: Floats, boxes: Floats, piece: int) -> bool:
    across = boxes[piece, 0] <= max(cut[0], cut[2]) and boxes[piece, 2] >= min(cut[0], cut[2])
    return (
        across and boxes[piece, 1] <= max(cut[1], cut[3]) and boxes[piece, 3] >= min(cut[1], cut[3])
    )


@kernel
def _pieces_near(cut: Floats, first_boxes: Floats, family: Ints, found: Ints) -> int:
    """List the pieces that were near a segment when they were made, in rising order, and return their number."""
    found[0] = 1
    count, done = 1, 0
    while done < count:
        child = family[found[done], _CHILD]
        done += 1
        while child:
            if _is_near(cut, first_boxes, child):
                # A child is younger than all that are done, so this keeps the list in order.
                place = count
                while found[place - 1] > child:
                    found[place] = found[place - 1]
                    place -= 1
                found[place] = child
                count += 1
            child = family[child, _SIBLING]
    return count


@kernel
def _link(half: Ints, first: int, second: int) -> None:
    half[first, _NEXT], half[second, _PREVIOUS] = second, first


@kernel
def _cut(xy: Floats, half: Ints, pieces: Ints, used: Ints, piece: int, cut: Floats) -> bool:
    """Split a piece if the segment runs through it. The part on the segment's left is the new piece."""
    length = math.hypot(cut[2] - cut[0], cut[3] - cut[1])
    ux, uy = (cut[2] - cut[0]) / length, (cut[3] - cut[1]) / length
    leaving = entering = -1  # the half-edges on which the boundary leaves and enters the left side
    leaves_at = enters_at = lowest = 0.0
    edge = pieces[piece, _EDGE]
    while True:
        a, b = half[edge, _START], half[edge ^ 1, _START]
        at_a = ux * (xy[a, 1] - cut[1]) - uy * (xy[a, 0] - cut[0])
        at_b = ux * (xy[b, 1] - cut[1]) - uy * (xy[b, 0] - cut[0])
        lowest = min(lowest, at_a)
        if at_a > ON_LINE >= at_b:
            leaving, leaves_at = edge, 1.0 if at_b >= -ON_LINE else at_a / (at_a - at_b)
        elif at_b > ON_LINE >= at_a:
            entering, enters_at = edge, 0.0 if at_a >= -ON_LINE else at_a / (at_a - at_b)
        edge = half[edge, _NEXT]
        if edge == pieces[piece, _EDGE]:
            break
    if leaving < 0 or lowest >= -ON_LINE:
        return False
    (x1, y1), (x2, y2) = _along(xy, half, leaving, leaves_at), _along(xy, half, entering, enters_at)
    near, far = ux * (x1 - cut[0]) + uy * (y1 - cut[1]), ux * (x2 - cut[0]) + uy * (y2 - cut[1])
    if near > length - 10 * ON_LINE or far < 10 * ON_LINE:
        return False

    if leaves_at < 1:
        _split_edge(xy, half, used, leaving, x1, y1)
    if enters_at > 0:
        _split_edge(xy, half, used, entering, x2, y2)
        entering = half[entering, _NEXT]
    chord, new, after, before = used[1], used[2], half[leaving, _NEXT], half[entering, _PREVIOUS]
    used[1], used[2] = chord + 2, new + 1
    half[chord, _START], half[chord + 1, _START] = half[after, _START], half[entering, _START]
    for first, second in (
        (leaving, chord),
        (chord, entering),
        (before, chord + 1),
        (chord + 1, after),
    ):
        _link(half, first, second)
    pieces[new, _EDGE], pieces[piece, _EDGE], half[chord + 1, _PIECE] = chord, chord + 1, piece
    while half[chord, _PIECE] != new:
        half[chord, _PIECE], chord = new, half[chord, _NEXT]
    return True


@kernel
def _along(xy: Floats, half: Ints, edge: int, share: float) -> tuple[float, float]:
    a, b = half[edge, _START], half[edge ^ 1, _START]
    return xy[a, 0] + share * (xy[b, 0] - xy[a, 0]), xy[a, 1] + share * (xy[b, 1] - xy[a, 1])


@kernel
def _split_edge(xy: Floats, half: Ints, used: Ints, edge: int, x: float, y: float) -> None:
    """`edge` keeps its start and ends on the new vertex. The piece on the other side gets the vertex too."""
    vertex, new, twin = used[0], used[1], edge ^ 1
    used[0], used[1] = vertex + 1, new + 2
    xy[vertex, 0], xy[vertex, 1] = x, y
    half[new, _START], half[new + 1, _START], half[twin, _START] = (
        vertex,
        half[twin, _START],
        vertex,
    )
    half[new, _PIECE], half[new + 1, _PIECE] = half[edge, _PIECE], half[twin, _PIECE]
    after, before = half[edge, _NEXT], half[twin, _PREVIOUS]
    for first, second in ((edge, new), (new, after), (before, new + 1), (new + 1, twin)):
        _link(half, first, second)


@kernel
def _share_points(
    pieces: Ints, following: Ints, points: Floats, right: int, left: int, cut: Floats
) -> None:
    point = pieces[right, _POINT]
    pieces[right, _POINT] = pieces[left, _POINT] = -1
    while point >= 0:
        side = (cut[2] - cut[0]) * (points[point, 1] - cut[1]) - (cut[3] - cut[1]) * (
            points[point, 0] - cut[0]
        )
        piece, after = left if side > 0 else right, following[point]
        following[point], pieces[piece, _POINT] = pieces[piece, _POINT], point
        point = after


@kernel
def _enclose(xy: Floats, half: Ints, pieces: Ints, boxes: Floats, piece: int) -> None:
    left, bottom, right, top = np.inf, np.inf, -np.inf, -np.inf
    edge = pieces[piece, _EDGE]
    while True:
        x, y = xy[half[edge, _START], 0], xy[half[edge, _START], 1]
        left, bottom, right, top = min(left, x), min(bottom, y), max(right, x), max(top, y)
        edge = half[edge, _NEXT]
        if edge == pieces[piece, _EDGE]:
            break
    boxes[piece, 0], boxes[piece, 1], boxes[piece, 2], boxes[piece, 3] = left, bottom, right, top


@kernel
def _is_inside(xy: Floats, half: Ints, first: int, sides: Floats) -> bool:
    """Whether the mean of a piece's vertices is inside the outline, by the even-odd rule."""
    x = y = count = 0.0
    edge = first
    while count == 0 or edge != first:
        x, y, count = x + xy[half[edge, _START], 0], y + xy[half[edge, _START], 1], count + 1
        edge = half[edge, _NEXT]
    x, y, inside = x / count, y / count, False
    for k in range(len(sides)):
        x1, y1, x2, y2 = sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3]
        if (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1):
            inside = not inside
    return inside

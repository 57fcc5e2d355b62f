"""Cut an outline into convex pieces along line segments.

The work starts with one piece, a box around the outline. The sides of the outline cut it first, and
the segments after them. A segment cuts each piece that it enters from side to side, and no other.
The number of pieces thus grows with the length of the segments, and not with the square of their
number.

The pieces are held as half-edges, described in `_HalfEdges`. A cut leaves the right part with the
number of the old piece, and makes the left part a new piece, its child. This family tree also finds
the pieces near a segment, since a piece and all its descendants lie within its *first box*: the
bounding box that it had when it was made.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.roof.limits import require_within_limit

#: A vertex within this many metres of a line lies on it.
ON_LINE_TOLERANCE = 1e-7
#: A segment cuts a piece only if it reaches at least this many metres into it.
MIN_CUT_DEPTH = 10 * ON_LINE_TOLERANCE
#: A line is drawn this many metres beyond its evidence, to reach the lines that it should meet.
SEGMENT_EXTENSION = 2.0
#: The arrays first have room for this many pieces per segment. If they fill up, the work restarts.
INITIAL_PIECES_PER_SEGMENT = 16

# The first two pieces are the space around the starting box, and the box itself.
PIECE_AROUND_BOX, ROOT_PIECE = range(2)
# The places in `_HalfEdges.counts`.
USED_VERTICES, USED_HALF_EDGES, USED_PIECES = range(3)

#: A segment is its x1, y1, x2 and y2 in metres.
CutSegment = tuple[float, float, float, float]


@dataclass(frozen=True)
class Arrangement:
    """Convex pieces that tile an outline. They are numbered from 0, and -1 is outside the outline.

    Attributes
    ----------
    vertices : (v, 2) array
        The x and y of each vertex in metres.
    edges : (e, 4) int array
        The start and the end of each edge, the piece on its left and the piece on its right.
    piece_of : (n,) int array
        The piece that each of the given points lies in.
    count : int
        The number of pieces.
    """

    vertices: Floats
    edges: Ints
    piece_of: Ints
    count: int

    @property
    def edge_ends(self) -> Ints:
        """The start and the end (e, 2) of each edge, as indices into `vertices`."""
        return self.edges[:, :2]

    @property
    def edge_pieces(self) -> Ints:
        """The left and the right piece (e, 2) of each edge."""
        return self.edges[:, 2:]


class _HalfEdges(NamedTuple):
    """The edges of the pieces, with room to grow.

    Each edge is a pair of twin half-edges ``2 i`` and ``2 i + 1`` that run in opposite directions,
    so ``edge ^ 1`` is the twin of `edge`. The half-edges of a piece run anticlockwise around it.

    Attributes
    ----------
    xy : (v, 2) array
        The vertices.
    start : int array
        The vertex that each half-edge leaves. It ends where its twin starts.
    next, previous : int array
        The half-edges after and before each half-edge, around its piece.
    piece : int array
        The piece to the left of each half-edge.
    counts : (3,) int array
        How many vertices, half-edges and pieces are in use.
    """

    xy: Floats
    start: Ints
    next: Ints
    previous: Ints
    piece: Ints
    counts: Ints


class _PieceTree(NamedTuple):
    """The pieces and their family tree, with room to grow. Each array has one row per piece.

    Attributes
    ----------
    edge : int array
        Any one of the piece's half-edges.
    is_outside : bool array
        Whether the piece lies outside the outline.
    box, first_box : (n, 4) array
        The left, bottom, right and top of the piece as it is, and as it was when it was made.
    last_child, older_sibling : int array
        The last piece that was cut from this one, and the piece that was cut from its parent before
        it. Both are -1 if there is none.
    """

    edge: Ints
    is_outside: Mask
    box: Floats
    first_box: Floats
    last_child: Ints
    older_sibling: Ints


class _PointLists(NamedTuple):
    """The points `xy` (n, 2) in each piece, as linked lists that end with -1.

    `first` holds the first point of each piece, and `next` the point after each point.
    """

    xy: Floats
    first: Ints
    next: Ints


def extend_segments(segments: Floats) -> Floats:
    """Make segments (m, 4) longer at both ends, so that they reach the lines they should meet."""
    outwards = segments - np.roll(segments, 2, axis=1)
    lengths = np.hypot(outwards[:, 0], outwards[:, 1])
    # A segment without length becomes NaN, and then cuts nothing.
    with np.errstate(invalid="ignore"):
        return segments + SEGMENT_EXTENSION * (outwards / lengths[:, None])


def build_arrangement(sides: Floats, segments: Floats, points: Floats) -> Arrangement:
    """Cut an outline into convex pieces, and locate some points in them.

    Parameters
    ----------
    sides : (s, 4) array
        The x1, y1, x2 and y2 of each side of the outline, in metres.
    segments : (m, 4) array
        The segments to cut along, in the order in which they cut.
    points : (n, 2) array
        The points to locate.

    Raises
    ------
    TooComplex
        If there are too many segments or pieces.
    """
    require_within_limit(len(segments), "lines")
    cuts = np.ascontiguousarray(np.concatenate([sides, segments]))
    points = np.ascontiguousarray(points)
    left, bottom = sides[:, :2].min(axis=0) - 1
    right, top = sides[:, :2].max(axis=0) + 1
    box = np.array([(left, bottom), (right, bottom), (right, top), (left, top)], float)

    capacity = INITIAL_PIECES_PER_SEGMENT * len(cuts)
    while True:
        edges, is_outside, point_pieces = _cut_box(box, cuts, len(sides), points, capacity)
        piece_count = edges.counts[USED_PIECES]
        require_within_limit(piece_count, "pieces")
        if piece_count < capacity:
            return _keep_inside(edges, is_outside[:piece_count], point_pieces)
        capacity *= 4


def _keep_inside(edges: _HalfEdges, is_outside: Mask, point_pieces: Ints) -> Arrangement:
    """Number the pieces inside the outline, and drop the edges that border none of them."""
    numbers = np.where(is_outside, -1, np.cumsum(~is_outside) - 1)
    used = edges.counts[USED_HALF_EDGES]
    ends = edges.start[:used].reshape(-1, 2)
    pieces = numbers[edges.piece[:used]].reshape(-1, 2)
    is_kept = pieces[:, 0] != pieces[:, 1]
    return Arrangement(
        vertices=edges.xy[: edges.counts[USED_VERTICES]],
        edges=np.hstack([ends, pieces])[is_kept],
        piece_of=numbers[point_pieces],
        count=int(np.count_nonzero(~is_outside)),
    )


@kernel
def _cut_box(
    box: Floats, cuts: Floats, side_count: int, points: Floats, capacity: int
) -> tuple[_HalfEdges, Mask, Ints]:
    """Cut a box (4, 2) by `cuts` (m, 4), of which the first `side_count` are the outline's sides.

    The results are the half-edges, which pieces are outside the outline, and the piece of each of
    the `points` (n, 2). The work stops, unfinished, once there are `capacity` pieces.
    """
    edges, tree = _start_with_box(box, capacity)
    lists = _PointLists(xy=points, first=np.full(capacity, -1), next=np.arange(len(points)) - 1)
    lists.first[ROOT_PIECE] = len(points) - 1
    buffer = np.empty(capacity, np.int64)

    for i in range(len(cuts)):
        cut = (cuts[i, 0], cuts[i, 1], cuts[i, 2], cuts[i, 3])
        for piece in _candidate_pieces(tree, cut, buffer):
            if tree.is_outside[piece] or not _box_meets(tree.box, piece, cut):
                continue
            chord = _insert_chord(edges, tree.edge[piece], cut)
            if chord < 0:
                continue
            child = _split_piece(edges, tree, piece, chord)
            _share_points(lists, cut, piece, child)
            if edges.counts[USED_PIECES] == capacity:
                return edges, tree.is_outside, _point_pieces(lists)
        # Once all its sides have cut, each piece is wholly inside the outline or wholly outside.
        if i == side_count - 1:
            for piece in range(ROOT_PIECE, edges.counts[USED_PIECES]):
                x, y = _mean_vertex(edges, tree.edge[piece])
                tree.is_outside[piece] = not _encloses(cuts[:side_count], x, y)
    return edges, tree.is_outside, _point_pieces(lists)


@subkernel
def _start_with_box(box: Floats, capacity: int) -> tuple[_HalfEdges, _PieceTree]:
    """Allocate room for `capacity` pieces, and make the first from four anticlockwise corners."""
    # A cut adds one piece, at most two vertices and at most three edges.
    edges = _HalfEdges(
        xy=np.empty((2 * capacity, 2)),
        start=np.zeros(6 * capacity, np.int64),
        next=np.zeros(6 * capacity, np.int64),
        previous=np.zeros(6 * capacity, np.int64),
        piece=np.zeros(6 * capacity, np.int64),
        counts=np.zeros(3, np.int64),
    )
    tree = _PieceTree(
        edge=np.zeros(capacity, np.int64),
        is_outside=np.zeros(capacity, np.bool_),
        box=np.empty((capacity, 4)),
        first_box=np.empty((capacity, 4)),
        last_child=np.full(capacity, -1),
        older_sibling=np.full(capacity, -1),
    )
    for corner in range(4):
        _add_vertex(edges, box[corner, 0], box[corner, 1])
        edge = _add_edge(edges, corner, (corner + 1) % 4)
        edges.piece[edge] = ROOT_PIECE
        edges.piece[edge ^ 1] = PIECE_AROUND_BOX
        following = (edge + 2) % 8
        _link(edges, edge, following)
        _link(edges, following ^ 1, edge ^ 1)
    edges.counts[USED_PIECES] = 2
    tree.is_outside[PIECE_AROUND_BOX] = True
    _write_box(edges, tree.edge[ROOT_PIECE], tree.box[ROOT_PIECE])
    return edges, tree


@subkernel
def _candidate_pieces(tree: _PieceTree, cut: CutSegment, buffer: Ints) -> Ints:
    """Return the pieces whose first box meets a segment's box, in rising order, in the `buffer`."""
    buffer[0] = ROOT_PIECE
    count = 1
    done = 0
    while done < count:
        child = tree.last_child[buffer[done]]
        done += 1
        while child >= 0:
            if _box_meets(tree.first_box, child, cut):
                buffer[count] = child
                count += 1
            child = tree.older_sibling[child]
    candidates = buffer[:count]
    candidates.sort()
    return candidates


@subkernel
def _box_meets(boxes: Floats, piece: int, cut: CutSegment) -> bool:
    """Return whether the box of a piece overlaps the box around a segment."""
    x1, y1, x2, y2 = cut
    in_x = (boxes[piece, 0] <= max(x1, x2)) & (boxes[piece, 2] >= min(x1, x2))
    in_y = (boxes[piece, 1] <= max(y1, y2)) & (boxes[piece, 3] >= min(y1, y2))
    return in_x & in_y


@subkernel
def _insert_chord(edges: _HalfEdges, first_edge: int, cut: CutSegment) -> int:
    """Add an edge right across a piece, along a segment that enters it.

    The piece is given by one of its half-edges. The result is the new half-edge that has the
    segment's direction, or -1 if the segment does not enter the piece.

    `leaving` and `entering` describe the piece's boundary, and not the segment. That boundary runs
    anticlockwise, so it leaves the line's left side where the chord starts, and enters that side
    again where the chord ends.
    """
    x1, y1, x2, y2 = cut
    length = math.hypot(x2 - x1, y2 - y1)
    ux, uy = (x2 - x1) / length, (y2 - y1) / length
    leaving, leaving_share, entering, entering_share = _find_crossings(
        edges, first_edge, x1, y1, ux, uy
    )
    if leaving < 0:
        return -1

    # The line runs through the piece, but the segment may end before it or start beyond it.
    start_x, start_y = _point_on_edge(edges, leaving, leaving_share)
    end_x, end_y = _point_on_edge(edges, entering, entering_share)
    start_along = ux * (start_x - x1) + uy * (start_y - y1)
    end_along = ux * (end_x - x1) + uy * (end_y - y1)
    if start_along > length - MIN_CUT_DEPTH or end_along < MIN_CUT_DEPTH:
        return -1

    # After these splits, `leaving` ends on the line and `entering` starts on it.
    if leaving_share < 1:
        _split_edge(edges, leaving, start_x, start_y)
    if entering_share > 0:
        _split_edge(edges, entering, end_x, end_y)
        entering = edges.next[entering]

    first_on_right = edges.next[leaving]
    last_on_right = edges.previous[entering]
    chord = _add_edge(edges, edges.start[first_on_right], edges.start[entering])
    _link(edges, leaving, chord)
    _link(edges, chord, entering)
    _link(edges, last_on_right, chord ^ 1)
    _link(edges, chord ^ 1, first_on_right)
    return chord


@subkernel
def _find_crossings(
    edges: _HalfEdges, first_edge: int, x: float, y: float, ux: float, uy: float
) -> tuple[int, float, int, float]:
    """Find where the boundary of a piece crosses the line through x, y with the direction ux, uy.

    Returns
    -------
    leaving, leaving_share : int, float
        The half-edge on which the boundary leaves the line's left side, and the share of the way
        along it. The half-edge is -1 unless the piece has a vertex on each side of the line.
    entering, entering_share : int, float
        The same for the place where the boundary enters the left side again.
    """
    leaving = entering = -1
    leaving_share = entering_share = 0.0
    reaches_right = False
    edge = first_edge
    while True:
        start, end = edges.start[edge], edges.start[edge ^ 1]
        # These are the distances to the left of the line.
        at_start = ux * (edges.xy[start, 1] - y) - uy * (edges.xy[start, 0] - x)
        at_end = ux * (edges.xy[end, 1] - y) - uy * (edges.xy[end, 0] - x)
        if at_start < -ON_LINE_TOLERANCE:
            reaches_right = True
        if at_start > ON_LINE_TOLERANCE >= at_end:
            leaving = edge
            ends_on_line = at_end >= -ON_LINE_TOLERANCE
            leaving_share = 1.0 if ends_on_line else at_start / (at_start - at_end)
        elif at_end > ON_LINE_TOLERANCE >= at_start:
            entering = edge
            starts_on_line = at_start >= -ON_LINE_TOLERANCE
            entering_share = 0.0 if starts_on_line else at_start / (at_start - at_end)
        edge = edges.next[edge]
        if edge == first_edge:
            break
    if not reaches_right:
        leaving = -1
    return leaving, leaving_share, entering, entering_share


@subkernel
def _split_piece(edges: _HalfEdges, tree: _PieceTree, piece: int, chord: int) -> int:
    """Make the part of a piece to the left of a new chord its child, and return that child."""
    child = edges.counts[USED_PIECES]
    edges.counts[USED_PIECES] += 1
    edges.piece[chord ^ 1] = piece
    edge = chord
    while edges.piece[edge] != child:
        edges.piece[edge] = child
        edge = edges.next[edge]

    tree.edge[piece] = chord ^ 1
    tree.edge[child] = chord
    tree.older_sibling[child] = tree.last_child[piece]
    tree.last_child[piece] = child
    _write_box(edges, chord ^ 1, tree.box[piece])
    _write_box(edges, chord, tree.box[child])
    _write_box(edges, chord, tree.first_box[child])
    return child


@subkernel
def _split_edge(edges: _HalfEdges, edge: int, x: float, y: float) -> None:
    """Put a new vertex on a half-edge and its twin. The half-edge then ends on that vertex."""
    twin = edge ^ 1
    vertex = _add_vertex(edges, x, y)
    rest = _add_edge(edges, vertex, edges.start[twin])
    edges.start[twin] = vertex
    edges.piece[rest] = edges.piece[edge]
    edges.piece[rest ^ 1] = edges.piece[twin]
    after_edge = edges.next[edge]
    before_twin = edges.previous[twin]
    _link(edges, edge, rest)
    _link(edges, rest, after_edge)
    _link(edges, before_twin, rest ^ 1)
    _link(edges, rest ^ 1, twin)


@subkernel
def _add_vertex(edges: _HalfEdges, x: float, y: float) -> int:
    vertex = edges.counts[USED_VERTICES]
    edges.counts[USED_VERTICES] += 1
    edges.xy[vertex, 0] = x
    edges.xy[vertex, 1] = y
    return vertex


@subkernel
def _add_edge(edges: _HalfEdges, start: int, end: int) -> int:
    """Add two twins that are not linked yet, and return the one from `start` to `end`."""
    edge = edges.counts[USED_HALF_EDGES]
    edges.counts[USED_HALF_EDGES] += 2
    edges.start[edge] = start
    edges.start[edge ^ 1] = end
    return edge


@subkernel
def _link(edges: _HalfEdges, edge: int, following: int) -> None:
    edges.next[edge] = following
    edges.previous[following] = edge


@subkernel
def _point_on_edge(edges: _HalfEdges, edge: int, share: float) -> tuple[float, float]:
    start, end = edges.start[edge], edges.start[edge ^ 1]
    x = edges.xy[start, 0] + share * (edges.xy[end, 0] - edges.xy[start, 0])
    y = edges.xy[start, 1] + share * (edges.xy[end, 1] - edges.xy[start, 1])
    return x, y


@subkernel
def _write_box(edges: _HalfEdges, first_edge: int, box: Floats) -> None:
    """Write the left, bottom, right and top of the piece of a half-edge to `box` (4,)."""
    box[0] = box[1] = np.inf
    box[2] = box[3] = -np.inf
    edge = first_edge
    while True:
        for axis in range(2):
            value = edges.xy[edges.start[edge], axis]
            box[axis] = min(box[axis], value)
            box[axis + 2] = max(box[axis + 2], value)
        edge = edges.next[edge]
        if edge == first_edge:
            return


@subkernel
def _mean_vertex(edges: _HalfEdges, first_edge: int) -> tuple[float, float]:
    """Return the mean of the vertices of a half-edge's piece, which lies inside that piece."""
    x = y = 0.0
    count = 0
    edge = first_edge
    while True:
        x += edges.xy[edges.start[edge], 0]
        y += edges.xy[edges.start[edge], 1]
        count += 1
        edge = edges.next[edge]
        if edge == first_edge:
            return x / count, y / count


@subkernel
def _encloses(sides: Floats, x: float, y: float) -> bool:
    """Return whether a point is inside an outline with these sides (s, 4), by the even-odd rule."""
    is_inside = False
    for i in range(len(sides)):
        x1, y1, x2, y2 = sides[i, 0], sides[i, 1], sides[i, 2], sides[i, 3]
        if (y1 > y) != (y2 > y) and x < x1 + (y - y1) * (x2 - x1) / (y2 - y1):
            is_inside = not is_inside
    return is_inside


@subkernel
def _share_points(lists: _PointLists, cut: CutSegment, piece: int, child: int) -> None:
    """Move the points of a piece that lie to the left of a cut to its child."""
    x1, y1, x2, y2 = cut
    point = lists.first[piece]
    lists.first[piece] = -1
    while point >= 0:
        following = lists.next[point]
        side = (x2 - x1) * (lists.xy[point, 1] - y1) - (y2 - y1) * (lists.xy[point, 0] - x1)
        owner = child if side > 0 else piece
        lists.next[point] = lists.first[owner]
        lists.first[owner] = point
        point = following


@subkernel
def _point_pieces(lists: _PointLists) -> Ints:
    """Return the piece of each point."""
    pieces = np.zeros(len(lists.xy), np.int64)
    for piece in range(len(lists.first)):
        point = lists.first[piece]
        while point >= 0:
            pieces[point] = piece
            point = lists.next[point]
    return pieces

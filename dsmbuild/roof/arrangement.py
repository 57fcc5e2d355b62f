"""Cut an outline into convex pieces along line segments.

The work starts with one piece, a box around the outline. The sides of the outline cut it first, and
the segments after them. A segment cuts each piece that it enters from side to side, and no other.
The number of pieces thus grows with the length of the segments, and not with the square of their
number.

The pieces are held as half-edges, described in `HALF_EDGE_RECORD`. A cut leaves the right part with
the number of the old piece, and makes the left part a new piece, its child. This family tree also
finds the pieces near a segment, since a piece and all its descendants lie within its *first box*:
the bounding box that it had when it was made.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints, Ints1D
from dsmbuild.model.arrays import Record, Records, record_type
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
# The places in `_Subdivision.counts`.
USED_VERTICES, USED_HALF_EDGES, USED_PIECES = range(3)

#: A segment is its x1, y1, x2 and y2 in metres.
CutSegment = tuple[float, float, float, float]

#: Each edge is a pair of twin half-edges ``2 i`` and ``2 i + 1`` that run in opposite directions,
#: so ``edge ^ 1`` is the twin of `edge`. The half-edges of a piece run anticlockwise around it.
HALF_EDGE_RECORD = record_type(
    # The vertex that the half-edge leaves. It ends where its twin starts.
    start=np.int64,
    # The half-edges after and before it, around its piece.
    next=np.int64,
    previous=np.int64,
    # The piece to its left.
    piece=np.int64,
)
HalfEdgeRecords = Annotated[Records, HALF_EDGE_RECORD, 1]

#: A piece and its place in the family tree.
PIECE_RECORD = record_type(
    # Any one of its half-edges.
    edge=np.int64,
    is_outside=np.bool_,
    # Its box in metres as it is, and as it was when the piece was made.
    **dict.fromkeys(["left", "bottom", "right", "top"], np.float64),
    **dict.fromkeys(["first_left", "first_bottom", "first_right", "first_top"], np.float64),
    # The last piece that was cut from it, and the piece that was cut from its parent before it.
    # Both are -1 if there is none.
    last_child=np.int64,
    older_sibling=np.int64,
    # The start of the linked list of its points, which ends with -1.
    first_point=np.int64,
)
PieceRecords = Annotated[Records, PIECE_RECORD, 1]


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


class _Subdivision(NamedTuple):
    """The vertices `xy` (v, 2), the half-edges and the pieces, all with room to grow.

    `counts` (3,) holds how many of each are in use.
    """

    xy: Floats2D
    edges: HalfEdgeRecords
    pieces: PieceRecords
    counts: Ints1D


def extend_segments(segments: Floats) -> Floats:
    """Make segments (m, 4) longer at both ends, so that they reach the lines they should meet."""
    outwards = segments - segments.take([2, 3, 0, 1], axis=1)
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

    capacity = INITIAL_PIECES_PER_SEGMENT * len(cuts)
    while True:
        # A cut adds one piece, at most two vertices and at most three edges.
        mesh = _Subdivision(
            xy=np.empty((2 * capacity, 2)),
            edges=np.zeros(6 * capacity, HALF_EDGE_RECORD),
            pieces=np.zeros(capacity, PIECE_RECORD),
            counts=np.zeros(3, np.int64),
        )
        next_point = _cut_box(mesh, cuts, len(sides), points)
        vertex_count, edge_count, piece_count = mesh.counts.tolist()
        require_within_limit(piece_count, "pieces")
        if piece_count < capacity:
            break
        capacity *= 4
    inside = _keep_inside(mesh.edges[:edge_count], mesh.pieces[:piece_count], next_point)
    return Arrangement(mesh.xy[:vertex_count], *inside)


@kernel
def _keep_inside(
    edges: HalfEdgeRecords, pieces: PieceRecords, next_point: Ints1D
) -> tuple[Ints, Ints, int]:
    """Number the pieces inside the outline, and drop the edges that border none of them.

    The results are the `edges`, `piece_of` and `count` of an `Arrangement`.
    """
    numbers = np.empty(len(pieces), np.int64)
    piece_of = np.empty(len(next_point), np.int64)
    count = 0
    for piece in range(len(pieces)):
        numbers[piece] = -1
        if not pieces[piece].is_outside:
            numbers[piece] = count
            count += 1
        point = pieces[piece].first_point
        while point >= 0:
            piece_of[point] = numbers[piece]
            point = next_point[point]

    kept = np.empty((len(edges) // 2, 4), np.int64)
    kept_count = 0
    for i in range(len(kept)):
        edge, twin = edges[2 * i], edges[2 * i + 1]
        if numbers[edge.piece] != numbers[twin.piece]:
            kept[kept_count, 0], kept[kept_count, 1] = edge.start, twin.start
            kept[kept_count, 2], kept[kept_count, 3] = numbers[edge.piece], numbers[twin.piece]
            kept_count += 1
    return kept[:kept_count], piece_of, count


@kernel
def _cut_box(mesh: _Subdivision, cuts: Floats2D, side_count: int, points: Floats2D) -> Ints:
    """Fill a blank `mesh` by `cuts` (m, 4), of which the first `side_count` are an outline's sides.

    The result holds the point that follows each of the `points` (n, 2) in the list of its piece.
    The work stops, unfinished, once there is no room for another piece.
    """
    _, _, pieces, counts = mesh
    sides = cuts[:side_count]
    _start_with_box(mesh, sides)
    next_point = np.empty(len(points), np.int64)
    for point in range(len(points)):
        next_point[point] = point - 1
    pieces[ROOT_PIECE].first_point = len(points) - 1
    candidates = np.empty(len(pieces), np.int64)

    for i in range(len(cuts)):
        cut = (cuts[i, 0], cuts[i, 1], cuts[i, 2], cuts[i, 3])
        for candidate in range(_find_candidates(pieces, cut, candidates)):
            piece = candidates[candidate]
            chord = _insert_chord(mesh, pieces[piece].edge, cut)
            if chord < 0:
                continue
            child = _split_piece(mesh, piece, chord)
            _share_points(points, next_point, cut, pieces[piece], pieces[child])
            if counts[USED_PIECES] == len(pieces):
                return next_point
        # Once all its sides have cut, each piece is wholly inside the outline or wholly outside.
        if i == side_count - 1:
            for piece in range(ROOT_PIECE, counts[USED_PIECES]):
                x, y = _mean_vertex(mesh, pieces[piece].edge)
                pieces[piece].is_outside = not _encloses(sides, x, y)
    return next_point


@subkernel
def _start_with_box(mesh: _Subdivision, sides: Floats) -> None:
    """Make the first piece, a box that is a metre clear of an outline with these sides (s, 4)."""
    xy, edges, pieces, counts = mesh
    left = bottom = np.inf
    right = top = -np.inf
    for i in range(len(sides)):
        left, right = min(left, sides[i, 0] - 1), max(right, sides[i, 0] + 1)
        bottom, top = min(bottom, sides[i, 1] - 1), max(top, sides[i, 1] + 1)

    for corner in range(4):
        xy[corner, 0] = right if 1 <= corner <= 2 else left
        xy[corner, 1] = top if corner >= 2 else bottom
        edge = _add_edge(edges, counts, corner, (corner + 1) % 4)
        edges[edge].piece = ROOT_PIECE
        edges[edge ^ 1].piece = PIECE_AROUND_BOX
        following = (edge + 2) % 8
        _link(edges, edge, following)
        _link(edges, following ^ 1, edge ^ 1)
    counts[USED_VERTICES] = 4
    counts[USED_PIECES] = 2

    around, root = pieces[PIECE_AROUND_BOX], pieces[ROOT_PIECE]
    around.is_outside = True
    around.first_point = root.last_child = -1
    root.left, root.bottom, root.right, root.top = left, bottom, right, top


@subkernel
def _find_candidates(pieces: Records, cut: CutSegment, candidates: Ints) -> int:
    """List the pieces inside the outline whose box meets a segment's box, and return their number.

    They are written to the start of `candidates`, in rising order.
    """
    candidates[0] = ROOT_PIECE
    queued = 1
    done = count = 0
    while done < queued:
        piece = pieces[candidates[done]]
        meets = _box_meets(piece.left, piece.bottom, piece.right, piece.top, cut)
        if meets and not piece.is_outside:
            candidates[count] = candidates[done]
            count += 1
        done += 1

        i = piece.last_child
        while i >= 0:
            child = pieces[i]
            left, bottom = child.first_left, child.first_bottom
            if _box_meets(left, bottom, child.first_right, child.first_top, cut):
                candidates[queued] = i
                queued += 1
            i = child.older_sibling
    _sort_start(candidates, count)
    return count


@subkernel
def _sort_start(values: Ints, count: int) -> None:
    """Sort the first `count` values by Shell's method. numba's own sort is slow to compile."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, count):
            value = values[i]
            j = i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value


@subkernel
def _box_meets(left: float, bottom: float, right: float, top: float, cut: CutSegment) -> bool:
    """Return whether a box overlaps the box around a segment."""
    x1, y1, x2, y2 = cut
    in_x = (left <= max(x1, x2)) & (right >= min(x1, x2))
    in_y = (bottom <= max(y1, y2)) & (top >= min(y1, y2))
    return in_x & in_y


@subkernel
def _insert_chord(mesh: _Subdivision, first_edge: int, cut: CutSegment) -> int:
    """Add an edge right across a piece, along a segment that enters it.

    The piece is given by one of its half-edges. The result is the new half-edge that has the
    segment's direction, or -1 if the segment does not enter the piece.

    `leaving` and `entering` describe the piece's boundary, and not the segment. That boundary runs
    anticlockwise, so it leaves the line's left side where the chord starts, and enters that side
    again where the chord ends.
    """
    xy, edges, _, counts = mesh
    x1, y1, x2, y2 = cut
    length = math.hypot(x2 - x1, y2 - y1)
    ux, uy = (x2 - x1) / length, (y2 - y1) / length
    leaving, leaving_share, entering, entering_share = _find_crossings(
        xy, edges, first_edge, x1, y1, ux, uy
    )
    if leaving < 0:
        return -1

    # The line runs through the piece, but the segment may end before it or start beyond it.
    start_x, start_y = _point_on_edge(xy, edges, leaving, leaving_share)
    end_x, end_y = _point_on_edge(xy, edges, entering, entering_share)
    start_along = ux * (start_x - x1) + uy * (start_y - y1)
    end_along = ux * (end_x - x1) + uy * (end_y - y1)
    if start_along > length - MIN_CUT_DEPTH or end_along < MIN_CUT_DEPTH:
        return -1

    # After these splits, `leaving` ends on the line and `entering` starts on it.
    if leaving_share < 1:
        _split_edge(xy, edges, counts, leaving, start_x, start_y)
    if entering_share > 0:
        _split_edge(xy, edges, counts, entering, end_x, end_y)
        entering = edges[entering].next

    first_on_right = edges[leaving].next
    last_on_right = edges[entering].previous
    chord = _add_edge(edges, counts, edges[first_on_right].start, edges[entering].start)
    _link(edges, leaving, chord)
    _link(edges, chord, entering)
    _link(edges, last_on_right, chord ^ 1)
    _link(edges, chord ^ 1, first_on_right)
    return chord


@subkernel
def _find_crossings(
    xy: Floats, edges: Records, first_edge: int, x: float, y: float, ux: float, uy: float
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
        start, end = edges[edge].start, edges[edge ^ 1].start
        # These are the distances to the left of the line.
        at_start = ux * (xy[start, 1] - y) - uy * (xy[start, 0] - x)
        at_end = ux * (xy[end, 1] - y) - uy * (xy[end, 0] - x)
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
        edge = edges[edge].next
        if edge == first_edge:
            break
    if not reaches_right:
        leaving = -1
    return leaving, leaving_share, entering, entering_share


@subkernel
def _split_piece(mesh: _Subdivision, piece: int, chord: int) -> int:
    """Make the part of a piece to the left of a new chord its child, and return that child."""
    xy, edges, pieces, counts = mesh
    number = counts[USED_PIECES]
    counts[USED_PIECES] += 1
    edges[chord ^ 1].piece = piece
    edge = chord
    while edges[edge].piece != number:
        edges[edge].piece = number
        edge = edges[edge].next

    parent, child = pieces[piece], pieces[number]
    parent.edge = chord ^ 1
    child.edge = chord
    child.last_child = -1
    child.older_sibling = parent.last_child
    parent.last_child = number
    _measure_box(xy, edges, parent)
    _measure_box(xy, edges, child)
    child.first_left, child.first_bottom = child.left, child.bottom
    child.first_right, child.first_top = child.right, child.top
    return number


@subkernel
def _split_edge(xy: Floats, edges: Records, counts: Ints, edge: int, x: float, y: float) -> None:
    """Put a new vertex on a half-edge and its twin. The half-edge then ends on that vertex."""
    vertex = counts[USED_VERTICES]
    counts[USED_VERTICES] += 1
    xy[vertex, 0], xy[vertex, 1] = x, y

    twin = edge ^ 1
    rest = _add_edge(edges, counts, vertex, edges[twin].start)
    edges[twin].start = vertex
    edges[rest].piece = edges[edge].piece
    edges[rest ^ 1].piece = edges[twin].piece
    after_edge = edges[edge].next
    before_twin = edges[twin].previous
    _link(edges, edge, rest)
    _link(edges, rest, after_edge)
    _link(edges, before_twin, rest ^ 1)
    _link(edges, rest ^ 1, twin)


@subkernel
def _add_edge(edges: Records, counts: Ints, start: int, end: int) -> int:
    """Add two twins that are not linked yet, and return the one from `start` to `end`."""
    edge = counts[USED_HALF_EDGES]
    counts[USED_HALF_EDGES] += 2
    edges[edge].start = start
    edges[edge ^ 1].start = end
    return edge


@subkernel
def _link(edges: Records, edge: int, following: int) -> None:
    edges[edge].next = following
    edges[following].previous = edge


@subkernel
def _point_on_edge(xy: Floats, edges: Records, edge: int, share: float) -> tuple[float, float]:
    start, end = edges[edge].start, edges[edge ^ 1].start
    x = xy[start, 0] + share * (xy[end, 0] - xy[start, 0])
    y = xy[start, 1] + share * (xy[end, 1] - xy[start, 1])
    return x, y


@subkernel
def _measure_box(xy: Floats, edges: Records, piece: Record) -> None:
    """Set the box of a piece from its vertices."""
    piece.left = piece.bottom = np.inf
    piece.right = piece.top = -np.inf
    edge = piece.edge
    while True:
        x, y = xy[edges[edge].start, 0], xy[edges[edge].start, 1]
        piece.left, piece.right = min(piece.left, x), max(piece.right, x)
        piece.bottom, piece.top = min(piece.bottom, y), max(piece.top, y)
        edge = edges[edge].next
        if edge == piece.edge:
            return


@subkernel
def _mean_vertex(mesh: _Subdivision, first_edge: int) -> tuple[float, float]:
    """Return the mean of the vertices of a half-edge's piece, which lies inside that piece."""
    xy, edges, _, _ = mesh
    x = y = 0.0
    count = 0
    edge = first_edge
    while True:
        x += xy[edges[edge].start, 0]
        y += xy[edges[edge].start, 1]
        count += 1
        edge = edges[edge].next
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
def _share_points(
    points: Floats, next_point: Ints, cut: CutSegment, piece: Record, child: Record
) -> None:
    """Move the points of a piece that lie to the left of a cut to its child."""
    x1, y1, x2, y2 = cut
    point = piece.first_point
    piece.first_point = child.first_point = -1
    while point >= 0:
        following = next_point[point]
        side = (x2 - x1) * (points[point, 1] - y1) - (y2 - y1) * (points[point, 0] - x1)
        owner = child if side > 0 else piece
        next_point[point] = owner.first_point
        owner.first_point = point
        point = following

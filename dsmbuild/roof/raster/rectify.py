"""Find a building's box angles, and turn its step lines to them (Li et al., section 2.3).

Most walls of a building follow one pair of orthogonal directions. Its *box angle* is the angle in
[0, π/2) of that pair. The paper takes the angle from which all lines together deviate least. Here
it is the angle with the most support,

    support(angle) = Σ weight · max(0, 1 - (deviation / 1.5°)²),

summed over the sides of the outline and the long steps. A line that deviates by more than 1.5° has
no say at all, so a diagonal wall cannot pull the angle off. The lines that an angle explains are
then set aside and the search repeats, which gives a wing a box angle of its own.

Rectification takes three steps:

1. Turn each step line to a box angle, if its ends hardly move.
2. Join the pieces that then lie on one line.
3. Snap those that continue a side of the outline onto that side.
"""

import math

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D
from dsmbuild.roof.raster.hough import LineSegments

#: A line that deviates from a box angle by less than this many radians supports it.
MAX_BOX_DEVIATION = math.radians(1.5)
#: A box angle explains the steps within this many radians, since they are less exact than sides.
MAX_STEP_DEVIATION = 4 * MAX_BOX_DEVIATION
#: A side of the outline that is shorter than this many metres says little about direction.
MIN_BOX_SIDE_LENGTH = 1.0
#: The direction of a step line that is shorter than this many cells is too uncertain to count.
MIN_BOX_STEP_CELLS = 12
#: A metre of a step line weighs as much as this many metres of the outline.
STEP_LINE_WEIGHT = 0.3
#: A wing needs this many metres of support to get a box angle of its own.
MIN_WING_SUPPORT = 2.0
#: A wing also needs the support of this share of the outline's length.
MIN_WING_SHARE = 0.04
#: A building has at most this many box angles.
MAX_BOX_ANGLES = 4

#: The end of a line may move by this many cells when the line is turned.
MAX_END_SHIFT_CELLS = 0.9
#: A line takes the main box angle unless another moves its ends by this many cells less.
MAIN_ANGLE_ADVANTAGE_CELLS = 0.2
#: Lines whose angles differ by less than this many radians are parallel, but for rounding.
TURNED_ANGLE_ROUNDING = 1e-6
#: Parallel lines that are less than this many cells apart can be pieces of one line.
MAX_JOIN_OFFSET_CELLS = 0.6
#: A line continues another, or a side of the outline, over a gap of less than this many metres.
MAX_CONTINUATION_GAP = 3.0
#: A line within this many cells of a side of the outline, or of its extension, is snapped onto it.
MAX_SIDE_SNAP_CELLS = 0.7

# The columns of a table of lines, each in the frame of its own direction, where parallel lines are
# easy to compare. Lines sort by these columns, the last first.
#: The positions of the two ends along the direction, in metres.
TURNED_END = 0
TURNED_START = 1
#: The distance to the left of the origin, in metres.
TURNED_OFFSET = 2
#: The direction in radians, in [0, π).
TURNED_ANGLE = 3
#: The metres of border that support the line.
TURNED_VOTES = 4
TURNED_COLUMN_COUNT = 5


def box_angles(sides: Floats, lines: LineSegments | None = None, cell: float = 0.5) -> Floats:
    """Find the pairs of orthogonal directions that a building follows.

    Parameters
    ----------
    sides : (n, 4) array
        The sides of the outline as x1, y1, x2, y2. They are the main evidence.
    lines : LineSegments, optional
        The steps on the roof. Long ones can add an angle that the outline does not show.
    cell : float
        The width in metres of the cells in which the steps were found.

    Returns
    -------
    (k,) array
        One to four angles in radians, in [0, π/2). The main one comes first.

    Examples
    --------
    >>> from shapely import affinity, box
    >>> from dsmbuild.outline import outline_sides
    >>> house = affinity.rotate(box(0, 0, 20, 8), 112)
    >>> np.degrees(box_angles(outline_sides(house))).round(1).tolist()
    [22.0]
    """
    bearings, weights = _weighted_bearings(sides, lines, cell)
    return _choose_angles(bearings, weights, len(sides))


def angle_support(trials: Floats, sides: Floats, lines: LineSegments, cell: float) -> Floats:
    """Return the support in metres of each trial angle. The main box angle is at its peak."""
    bearings, weights = _weighted_bearings(sides, lines, cell)
    return np.array([_measure_support(trial, bearings, weights)[0] for trial in trials.tolist()])


def _weighted_bearings(
    sides: Floats, lines: LineSegments | None, cell: float
) -> tuple[Floats, Floats]:
    """Return the bearings of the sides and then of the long steps, and their weights in metres."""
    bearings, weights = _bearings_and_lengths(sides)
    # If all sides are short, the longest still counts.
    min_length = min(MIN_BOX_SIDE_LENGTH, max(weights.tolist(), default=0))
    weights[weights < min_length] = 0
    if lines is not None:
        step_bearings, step_lengths = _bearings_and_lengths(lines.segments)
        is_long = step_lengths >= MIN_BOX_STEP_CELLS * cell
        bearings = np.concatenate([bearings, step_bearings[is_long]])
        weights = np.concatenate([weights, STEP_LINE_WEIGHT * lines.votes[is_long]])
    return bearings, weights


@kernel
def _bearings_and_lengths(segments: Floats2D) -> tuple[Floats, Floats]:
    """Return the direction in radians and the length of each segment (n, 4)."""
    bearings = np.empty(len(segments))
    lengths = np.empty(len(segments))
    for i in range(len(segments)):
        dx = segments[i, 2] - segments[i, 0]
        dy = segments[i, 3] - segments[i, 1]
        bearings[i] = math.atan2(dy, dx)
        lengths[i] = math.hypot(dx, dy)
    return bearings, lengths


@subkernel
def _deviation(angle: float) -> float:
    """Return the signed deviation of an angle from the nearest right angle."""
    right_angles = math.floor(angle / (math.pi / 2) + 0.5)
    return angle - right_angles * (math.pi / 2)


@kernel
def _measure_support(trial: float, bearings: Floats1D, weights: Floats1D) -> tuple[float, float]:
    """Measure how well some weighted lines follow a trial angle.

    Returns
    -------
    support : float
        The support of the angle in metres.
    mean_deviation : float
        The mean deviation in radians of the angle from the lines that support it.
    """
    support = 0.0
    weighted_deviation = 0.0
    for line in range(len(bearings)):
        deviation = _deviation(trial - bearings[line])
        agreement = max(1 - (deviation / MAX_BOX_DEVIATION) ** 2, 0.0)
        vote = agreement * weights[line]
        support += vote
        weighted_deviation += vote * deviation
    return support, weighted_deviation / support if support > 0 else 0.0


@kernel
def _choose_angles(bearings: Floats1D, weights: Floats1D, side_count: int) -> Floats:
    """Return the box angles of some lines, of which the sides come first. `weights` is used up."""
    outline_weight = 0.0
    for side in range(side_count):
        outline_weight += weights[side]
    min_support = max(MIN_WING_SUPPORT, MIN_WING_SHARE * outline_weight)

    angles = np.empty(MAX_BOX_ANGLES)
    for count in range(MAX_BOX_ANGLES):
        # The support peaks near the bearing of some line, so only those bearings are tried.
        best_support = -1.0
        best_bearing = 0.0
        for bearing in bearings:
            support, mean_deviation = _measure_support(bearing, bearings, weights)
            if support > best_support:
                best_support = support
                best_bearing = bearing
                angles[count] = (bearing - mean_deviation) % (math.pi / 2)
        if count > 0 and best_support < min_support:
            return angles[:count]

        for line in range(len(bearings)):
            max_deviation = MAX_BOX_DEVIATION if line < side_count else MAX_STEP_DEVIATION
            if abs(_deviation(best_bearing - bearings[line])) < max_deviation:
                weights[line] = 0.0
    return angles


def rectify(
    lines: LineSegments, angles: Floats, sides: Floats, cell: float, *, tolerance: float = 30.0
) -> Floats:
    """Turn step lines to the box angles, join their pieces, and align them with the outline.

    Parameters
    ----------
    lines : LineSegments
        The steps, as the Hough transform has found them.
    angles : (k,) array
        The box angles in radians, the main one first.
    sides : (n, 4) array
        The sides of the outline as x1, y1, x2, y2.
    cell : float
        The width of a cell in metres.
    tolerance : float
        The largest turn in degrees.

    Returns
    -------
    (m, 4) array
        The rectified segments, the best supported first.

    Examples
    --------
    Two pieces of a step, both a little askew, become one line along the box angle of 0:

    >>> segments = np.array([[0.0, 0.9, 4.0, 1.1], [5.0, 1.3, 9.0, 1.1]])
    >>> pieces = LineSegments(segments, votes=np.array([4.0, 4.0]))
    >>> rectified = rectify(pieces, angles=np.zeros(1), sides=np.zeros((0, 4)), cell=0.5)
    >>> rectified[:, [1, 3]].round(1).tolist()
    [[1.1, 1.1]]
    """
    if not len(lines.votes):
        return np.zeros((0, 4))
    segments = np.ascontiguousarray(lines.segments, float)
    pieces = _turn_lines(segments, lines.votes, angles, float(cell), math.radians(tolerance))
    best_first = np.lexsort(pieces.T)[::-1]
    joined = _join_pieces(pieces[best_first], MAX_JOIN_OFFSET_CELLS * cell)
    return snap_to_sides(joined, sides, float(cell))


@kernel
def _turn_lines(
    segments: Floats2D, votes: Floats1D, angles: Floats1D, cell: float, max_turn: float
) -> Floats:
    """Turn each segment (m, 4) about its middle to a box angle, unless that moves it too much.

    The result has the ``TURNED_`` columns.
    """
    bearings, lengths = _bearings_and_lengths(segments)
    turned = np.empty((len(segments), TURNED_COLUMN_COUNT))
    for i in range(len(segments)):
        # A turn moves the ends by the angle times half the length. So a short line, whose own
        # direction is uncertain, may turn far, and a long line may not.
        half_length = lengths[i] / 2
        best_turn = 0.0
        least_shift = math.inf
        for box in range(len(angles)):
            turn = _deviation(angles[box] - bearings[i])
            shift = abs(turn) * half_length
            if box > 0:
                shift += MAIN_ANGLE_ADVANTAGE_CELLS * cell
            if shift < least_shift:
                best_turn = turn
                least_shift = shift
        angle = bearings[i]
        end_shift = abs(best_turn) * half_length
        if abs(best_turn) <= max_turn and end_shift <= MAX_END_SHIFT_CELLS * cell:
            angle += best_turn
        # An angle that rounding has left just short of π must be the same as 0.
        angle = (angle + TURNED_ANGLE_ROUNDING) % math.pi - TURNED_ANGLE_ROUNDING

        x, y = (segments[i, 0] + segments[i, 2]) / 2, (segments[i, 1] + segments[i, 3]) / 2
        cos, sin = math.cos(angle), math.sin(angle)
        middle = x * cos + y * sin
        turned[i, TURNED_START] = middle - half_length
        turned[i, TURNED_END] = middle + half_length
        turned[i, TURNED_OFFSET] = y * cos - x * sin
        turned[i, TURNED_ANGLE] = angle
        turned[i, TURNED_VOTES] = votes[i]
    return turned


@kernel
def _join_pieces(lines: Floats2D, max_offset: float) -> Floats:
    """Join each line in turn to the first one that it continues, and return the segments (m, 4).

    `lines` has the ``TURNED_`` columns. The joined lines overwrite its first rows.
    """
    count = 0
    for piece in range(len(lines)):
        start, end = lines[piece, TURNED_START], lines[piece, TURNED_END]
        offset, votes = lines[piece, TURNED_OFFSET], lines[piece, TURNED_VOTES]
        angle = lines[piece, TURNED_ANGLE]
        for line in range(count):
            if (
                abs(offset - lines[line, TURNED_OFFSET]) < max_offset
                and abs(angle - lines[line, TURNED_ANGLE]) < TURNED_ANGLE_ROUNDING
                and start < lines[line, TURNED_END] + MAX_CONTINUATION_GAP
                and end > lines[line, TURNED_START] - MAX_CONTINUATION_GAP
            ):
                # The line grows over the piece, and moves to their weighted mean offset.
                lines[line, TURNED_VOTES] += votes
                gap = offset - lines[line, TURNED_OFFSET]
                lines[line, TURNED_OFFSET] += gap * votes / lines[line, TURNED_VOTES]
                lines[line, TURNED_START] = min(lines[line, TURNED_START], start)
                lines[line, TURNED_END] = max(lines[line, TURNED_END], end)
                break
        else:
            for col in range(TURNED_COLUMN_COUNT):
                lines[count, col] = lines[piece, col]
            count += 1

    segments = np.empty((count, 4))
    for line in range(count):
        cos, sin = math.cos(lines[line, TURNED_ANGLE]), math.sin(lines[line, TURNED_ANGLE])
        x, y = -lines[line, TURNED_OFFSET] * sin, lines[line, TURNED_OFFSET] * cos
        start, end = lines[line, TURNED_START], lines[line, TURNED_END]
        segments[line, 0], segments[line, 1] = x + start * cos, y + start * sin
        segments[line, 2], segments[line, 3] = x + end * cos, y + end * sin
    return segments


@kernel
def snap_to_sides(segments: Floats2D, sides: Floats2D, cell: float) -> Floats:
    """Project each segment that continues a side of the outline onto the nearest such side.

    A wall on the roof tends to continue a wall of the outline. The `segments` (m, 4) are changed in
    place and returned, and the `sides` are (n, 4).
    """
    bearings, _ = _bearings_and_lengths(segments)
    _, side_lengths = _bearings_and_lengths(sides)
    for i in range(len(segments)):
        x1, y1 = segments[i, 0], segments[i, 1]
        x2, y2 = segments[i, 2], segments[i, 3]
        middle_x, middle_y = (x1 + x2) / 2, (y1 + y2) / 2
        cos, sin = math.cos(bearings[i]), math.sin(bearings[i])
        nearest = MAX_SIDE_SNAP_CELLS * cell
        for side in range(len(sides)):
            # The side starts at (x0, y0), and runs along the unit vector (ux, uy).
            x0, y0 = sides[side, 0], sides[side, 1]
            ux = (sides[side, 2] - x0) / side_lengths[side]
            uy = (sides[side, 3] - y0) / side_lengths[side]
            start = (x1 - x0) * ux + (y1 - y0) * uy
            end = (x2 - x0) * ux + (y2 - y0) * uy
            distance = abs((middle_y - y0) * ux - (middle_x - x0) * uy)

            is_parallel = abs(sin * ux - cos * uy) < MAX_BOX_DEVIATION
            is_beside = (
                min(start, end) < side_lengths[side] + MAX_CONTINUATION_GAP
                and max(start, end) > -MAX_CONTINUATION_GAP
            )
            if is_parallel and is_beside and distance < nearest:
                nearest = distance
                segments[i, 0], segments[i, 1] = x0 + start * ux, y0 + start * uy
                segments[i, 2], segments[i, 3] = x0 + end * ux, y0 + end * uy
    return segments


def source_lines(rectified: Floats, lines: LineSegments) -> Floats:
    """Return, for each rectified segment (m, 4), the Hough line that it was turned from.

    That is the line whose ends lie nearest to the segment, with an advantage for many votes.
    """
    line_ends = lines.segments.reshape(-1, 2, 2)
    sources = []
    for start, end in rectified.reshape(-1, 2, 2):
        length = math.dist(start, end)
        ux, uy = (end - start) / length
        along = (line_ends - start) @ (ux, uy)
        across = (line_ends - start) @ (-uy, ux)
        overhang = along - along.clip(0, length)
        distances = np.abs(across).max(axis=1) + np.abs(overhang).max(axis=1)
        sources.append(lines.segments[(distances / np.sqrt(lines.votes)).argmin()])
    return np.array(sources).reshape(-1, 4)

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
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints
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
    is_side = np.arange(len(bearings)) < len(sides)
    max_deviations = np.where(is_side, MAX_BOX_DEVIATION, MAX_STEP_DEVIATION)
    min_support = max(MIN_WING_SUPPORT, MIN_WING_SHARE * sum(weights[is_side]))

    angles: list[float] = []
    while len(angles) < MAX_BOX_ANGLES:
        # The support peaks near the bearing of some line, so only those bearings are tried.
        support, mean_deviation = _measure_support(bearings, bearings, weights)
        best = support.argmax()
        if angles and support[best] < min_support:
            break
        angles.append((bearings[best] - mean_deviation[best]) % (math.pi / 2))

        is_explained = np.abs(_deviation(bearings[best] - bearings)) < max_deviations
        weights[is_explained] = 0
    return np.array(angles)


def angle_support(trials: Floats, sides: Floats, lines: LineSegments, cell: float) -> Floats:
    """Return the support in metres of each trial angle. The main box angle is at its peak."""
    bearings, weights = _weighted_bearings(sides, lines, cell)
    support, _ = _measure_support(trials, bearings, weights)
    return support


def _weighted_bearings(
    sides: Floats, lines: LineSegments | None, cell: float
) -> tuple[Floats, Floats]:
    """Return the bearings of the sides and then of the long steps, and their weights in metres."""
    bearings, lengths = _bearings_and_lengths(sides)
    # If all sides are short, the longest still counts.
    min_length = min(MIN_BOX_SIDE_LENGTH, lengths.max(initial=0))
    weights = np.where(lengths >= min_length, lengths, 0.0)
    if lines is not None:
        step_bearings, step_lengths = _bearings_and_lengths(lines.segments)
        is_long = step_lengths >= MIN_BOX_STEP_CELLS * cell
        bearings = np.append(bearings, step_bearings[is_long])
        weights = np.append(weights, STEP_LINE_WEIGHT * lines.votes[is_long])
    return bearings, weights


@kernel
def _bearings_and_lengths(segments: Floats) -> tuple[Floats, Floats]:
    """Return the direction in radians and the length of each segment (n, 4)."""
    bearings = np.empty(len(segments))
    lengths = np.empty(len(segments))
    for i in range(len(segments)):
        dx = segments[i, 2] - segments[i, 0]
        dy = segments[i, 3] - segments[i, 1]
        bearings[i] = math.atan2(dy, dx)
        lengths[i] = math.hypot(dx, dy)
    return bearings, lengths


@kernel
def _deviation(angle: Any) -> Any:
    """Return the signed deviation of an angle, or of an array, from the nearest right angle."""
    right_angles = np.floor(angle / (math.pi / 2) + 0.5)
    return angle - right_angles * (math.pi / 2)


@kernel
def _measure_support(trials: Floats, bearings: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Measure how well some weighted lines follow each of some trial angles.

    Returns
    -------
    support : (t,) array
        The support of each trial angle in metres.
    mean_deviation : (t,) array
        The mean deviation in radians of each trial angle from the lines that support it.
    """
    support = np.zeros(len(trials))
    mean_deviation = np.zeros(len(trials))
    for trial in range(len(trials)):
        weighted_deviation = 0.0
        for line in range(len(bearings)):
            deviation = _deviation(trials[trial] - bearings[line])
            agreement = max(1 - (deviation / MAX_BOX_DEVIATION) ** 2, 0.0)
            vote = agreement * weights[line]
            support[trial] += vote
            weighted_deviation += vote * deviation
        if support[trial] > 0:
            mean_deviation[trial] = weighted_deviation / support[trial]
    return support, mean_deviation


@dataclass(order=True)
class _StepLine:
    """A line in the frame of its own direction, where parallel lines are easy to compare.

    Attributes
    ----------
    votes : float
        The metres of border that support the line. Lines sort by this first.
    angle : float
        Its direction in radians, in [0, π).
    offset : float
        Its distance to the left of the origin, in metres.
    start, end : float
        The positions of its ends along its direction, in metres.
    """

    votes: float
    angle: float
    offset: float
    start: float
    end: float

    def continues(self, other: "_StepLine", max_offset: float) -> bool:
        """Return whether this line and another are pieces of one line."""
        return (
            abs(self.angle - other.angle) < TURNED_ANGLE_ROUNDING
            and abs(self.offset - other.offset) < max_offset
            and self.start < other.end + MAX_CONTINUATION_GAP
            and self.end > other.start - MAX_CONTINUATION_GAP
        )

    def absorb(self, piece: "_StepLine") -> None:
        """Extend this line over another piece, and move it to their weighted mean offset."""
        self.votes += piece.votes
        self.offset += (piece.offset - self.offset) * piece.votes / self.votes
        self.start = min(self.start, piece.start)
        self.end = max(self.end, piece.end)

    def point_at(self, position: float) -> tuple[float, float]:
        """Return the x and y of a position along the line."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return position * cos - self.offset * sin, position * sin + self.offset * cos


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
    turned = _turn_lines(lines, angles, cell, math.radians(tolerance))
    joined = _join_pieces(turned, MAX_JOIN_OFFSET_CELLS * cell)
    ends = [(line.point_at(line.start), line.point_at(line.end)) for line in joined]
    return snap_to_sides(np.reshape(ends, (-1, 4)), sides, cell)


def _turn_lines(
    lines: LineSegments, angles: Floats, cell: float, max_turn: float
) -> list[_StepLine]:
    """Turn each line about its middle to a box angle, unless that would move it too much."""
    bearings, lengths = _bearings_and_lengths(lines.segments)
    if len(angles):
        # A turn moves the ends by the angle times half the length. So a short line, whose own
        # direction is uncertain, may turn far, and a long line may not.
        all_turns = _deviation(np.subtract.outer(angles, bearings))
        end_shifts = np.abs(all_turns) * lengths / 2
        end_shifts[1:] += MAIN_ANGLE_ADVANTAGE_CELLS * cell
        turns = all_turns[end_shifts.argmin(axis=0), np.arange(len(bearings))]
        is_small = np.abs(turns) <= max_turn
        is_small &= np.abs(turns) * lengths / 2 <= MAX_END_SHIFT_CELLS * cell
        bearings[is_small] += turns[is_small]
    # An angle that rounding has left just short of π must be the same as 0.
    bearings = (bearings + TURNED_ANGLE_ROUNDING) % math.pi - TURNED_ANGLE_ROUNDING

    middles = (lines.segments[:, :2] + lines.segments[:, 2:]) / 2
    turned = []
    for (x, y), angle, length, votes in zip(middles.tolist(), bearings, lengths, lines.votes):
        cos, sin = math.cos(angle), math.sin(angle)
        middle = x * cos + y * sin
        offset = y * cos - x * sin
        turned.append(
            _StepLine(votes, angle, offset, start=middle - length / 2, end=middle + length / 2)
        )
    return turned


def _join_pieces(pieces: list[_StepLine], max_offset: float) -> list[_StepLine]:
    """Join each piece, from the best supported down, to the first line that it continues."""
    pieces = sorted(pieces, reverse=True)
    lines = []
    lines_by_bundle: dict[int, list[_StepLine]] = defaultdict(list)
    for piece, bundle in zip(pieces, _number_bundles(pieces, max_offset)):
        for line in lines_by_bundle[bundle]:
            if piece.continues(line, max_offset):
                line.absorb(piece)
                break
        else:
            lines.append(piece)
            lines_by_bundle[bundle].append(piece)
    return lines


def _number_bundles(lines: list[_StepLine], max_offset: float) -> Ints:
    """Give one number to the lines that are parallel and have no wide gap between their offsets.

    Only the lines of one such bundle can be joined, which saves comparing every pair of lines.
    """
    angles = np.array([line.angle for line in lines])
    offsets = np.array([line.offset for line in lines])

    by_angle = angles.argsort()
    directions = np.zeros(len(lines), int)
    directions[by_angle[1:]] = np.cumsum(np.diff(angles[by_angle]) >= TURNED_ANGLE_ROUNDING)

    order = np.lexsort([offsets, directions])
    starts_bundle = (np.diff(directions[order]) > 0) | (np.diff(offsets[order]) >= 2 * max_offset)
    bundles = np.zeros(len(lines), int)
    bundles[order[1:]] = np.cumsum(starts_bundle)
    return bundles


@kernel
def snap_to_sides(segments: Floats, sides: Floats, cell: float) -> Floats:
    """Project each segment that continues a side of the outline onto the nearest such side.

    A wall on the roof tends to continue a wall of the outline. The `segments` (m, 4) are changed in
    place and returned, and the `sides` are (n, 4).
    """
    bearings, _ = _bearings_and_lengths(segments)
    _, side_lengths = _bearings_and_lengths(sides)
    for i in range(len(segments)):
        x1, y1, x2, y2 = segments[i]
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

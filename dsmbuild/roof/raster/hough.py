"""Find the straight lines along the steps of a roof by a Hough transform (Li et al., section 2.3).

A line is written as ``x nx + y ny = offset``, where (nx, ny) is its unit normal. For each of a set
of trial normals, an edge point votes for the offset of the line that passes through it. The points
of one straight step agree on a normal and an offset, so their votes pile up in a peak of the
accumulator.

The lines are found one at a time:

1. Take the highest peak.
2. Refit that line to its inliers, since the accumulator is coarse.
3. Remove the points that the line explains, and start again.

Two things differ from the textbook transform. Each border between two regions votes by itself, so
that the short side of a dormer is not lost among the votes of long walls. And a vote is a vector
across the step, which counts by its component along the normal. The votes for a line therefore add
up to its length in metres, at whatever angle it crosses the grid.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D, Ints, Ints1D, Mask, Mask1D

#: This many free normals are tried. They span the full circle, because a vote has a sign.
HOUGH_ANGLES = 60
#: The accumulator that is drawn has this many normals on half a circle, for smooth curves.
PICTURED_HOUGH_ANGLES = 180
#: The width in cells of a bin of offsets. A peak is three bins wide, which holds the staircase of
#: any straight border.
HOUGH_BIN_WIDTH = 0.4
#: The middle bin of a peak has this weight, so that a narrow peak is centred on its votes.
MIDDLE_BIN_WEIGHT = 1.01

#: A peak at none of the preferred angles scores this share of its votes.
FREE_ANGLE_VOTE_SHARE = 0.8
#: Such a peak also loses this many metres of votes, which matters most to a short line.
FREE_ANGLE_PENALTY = 1.0
#: A peak at a preferred angle other than the main one scores this share, and so loses a tie.
MINOR_ANGLE_VOTE_SHARE = 0.95

#: A line is refitted to the points within this many bins of it.
HOUGH_INLIER_BINS = 1.75
#: A line explains, and so removes, the points within this many bins of it.
HOUGH_REMOVAL_BINS = 2.5
#: The least cosine between an inlier's vote and the line's normal. It leaves the points of a
#: crossing step to their own line.
MIN_VOTE_COSINE = 0.3
#: A line is refitted this many times, since the first fit can change its inliers.
HOUGH_REFITS = 2
#: A line of fewer cells than this keeps the angle of its peak, and is only shifted by a refit.
MIN_REFIT_LENGTH_CELLS = 4.0


@dataclass(frozen=True)
class EdgePoints:
    """The points on the steps of a roof, which vote for lines.

    Attributes
    ----------
    xy : (n, 2) array
        The position of each point in metres.
    across : (n, 2) array
        The vote of each point. It points from one side of the step to the other, and is as long as
        the piece of border that the point stands for.
    border : (n,) int array
        The number of each point's border. The points of one border vote together.
    on_small_part : (n,) bool array
        Whether the border is that of a small part, whose short sides need only half the votes.
    """

    xy: Floats
    across: Floats
    border: Ints
    on_small_part: Mask


@dataclass(frozen=True)
class LineSegments:
    """The lines that the Hough transform has found.

    Attributes
    ----------
    segments : (m, 4) array
        The ends of each line as x1, y1, x2, y2.
    votes : (m,) array
        The metres of border that support each line.
    """

    segments: Floats
    votes: Floats


class _HoughLine(NamedTuple):
    """The line ``x nx + y ny = offset``. Positions along it rise in the direction (-ny, nx)."""

    nx: float
    ny: float
    offset: float


def hough_lines(
    voters: EdgePoints, cell: float, preferred: Floats, *, min_votes: float = 0.7
) -> LineSegments:
    """Find the straight lines through the points of each border.

    Parameters
    ----------
    voters : EdgePoints
        The points on the steps.
    cell : float
        The width of a cell in metres.
    preferred : (k,) array
        Angles in radians whose peaks have an advantage, the main one first. Each stands for an
        orthogonal pair. They are needed because the few points of a dormer fit a diagonal as well
        as they fit its sides.
    min_votes : float
        The metres of border that it takes to make a line.

    Returns
    -------
    LineSegments

    Examples
    --------
    A step runs north along x = 2, and has a point in each of eight cells of 0.5 m:

    >>> xy = np.column_stack([np.full(8, 2.0), np.arange(0.25, 4, 0.5)])
    >>> across = np.tile([0.5, 0.0], (8, 1))
    >>> points = EdgePoints(xy, across, border=np.zeros(8, int), on_small_part=np.zeros(8, bool))
    >>> lines = hough_lines(points, cell=0.5, preferred=np.zeros(0))
    >>> lines.segments.round(2).tolist(), lines.votes.tolist()
    ([[2.0, 0.0, 2.0, 4.0]], [4.0])
    """
    if not len(voters.border):
        return LineSegments(np.zeros((0, 4)), np.zeros(0))
    order = voters.border.argsort(kind="stable")
    segments, votes = _find_lines(
        xy=voters.xy.take(order, axis=0),
        across=voters.across.take(order, axis=0),
        borders=voters.border[order].astype(int, copy=False),
        on_small_part=voters.on_small_part[order],
        min_votes=float(min_votes),
        preferred=np.ascontiguousarray(preferred, float),
        cell=float(cell),
    )
    return LineSegments(segments, votes)


def accumulator(voters: EdgePoints, cell: float, centre: Floats, radius: float) -> Floats:
    """Return the textbook accumulator, with the votes of all borders together, for a picture.

    Its rows are the offsets from `centre`, from -`radius` to `radius` metres. Its columns are the
    normals from 0 to π.
    """
    angles = np.linspace(0, math.pi, PICTURED_HOUGH_ANGLES, endpoint=False)
    normals = np.array([np.cos(angles), np.sin(angles)])
    bin_count = 2 * math.ceil(radius / (HOUGH_BIN_WIDTH * cell))
    offsets = (voters.xy - centre) @ normals
    bins = ((offsets / radius + 1) * bin_count / 2).astype(int).clip(0, bin_count - 1)

    votes = np.zeros((bin_count, len(angles)))
    np.add.at(votes, (bins, np.arange(len(angles))), np.abs(voters.across @ normals))
    # As in the search, a peak is three bins wide.
    return votes + np.roll(votes, 1, axis=0) + np.roll(votes, -1, axis=0)


def segment_bearings(segments: Floats) -> Floats:
    """Return the direction of each segment (n, 4), in radians anticlockwise from east."""
    x1, y1, x2, y2 = segments.T
    return np.arctan2(y2 - y1, x2 - x1)


@subkernel
def _trial_normals(preferred: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the normals to try (t, 2), and the share (t,) and the penalty (t,) of each.

    A peak scores its normal's share of its votes, less that normal's penalty in metres.
    """
    first_free = 4 * len(preferred)
    normals = np.empty((first_free + HOUGH_ANGLES, 2))
    shares = np.empty(len(normals))
    penalties = np.zeros(len(normals))
    for trial in range(len(normals)):
        shares[trial] = 1.0
        if trial < first_free:
            angle = preferred[trial // 4] + trial % 4 * math.pi / 2
            # The first four normals are those of the main angle.
            if trial >= 4:
                shares[trial] = MINOR_ANGLE_VOTE_SHARE
        else:
            angle = 2 * math.pi * (trial - first_free) / HOUGH_ANGLES
            if len(preferred):
                shares[trial] = FREE_ANGLE_VOTE_SHARE
                penalties[trial] = FREE_ANGLE_PENALTY
        normals[trial, 0], normals[trial, 1] = math.cos(angle), math.sin(angle)
    return normals, shares, penalties


@kernel
def _find_lines(
    xy: Floats2D,
    across: Floats2D,
    borders: Ints1D,
    on_small_part: Mask1D,
    min_votes: float,
    preferred: Floats1D,
    cell: float,
) -> tuple[Floats, Floats]:
    """Return the segments (m, 4) and the votes (m,) of the lines of all borders.

    The first four arguments are the fields of `EdgePoints`, sorted by border. `xy` and `across` are
    overwritten. The other arguments are those of `hough_lines`.
    """
    normals, shares, penalties = _trial_normals(preferred)
    segments = np.empty((len(xy), 4))
    votes = np.empty(len(xy))
    count = 0
    next_border_start = 0
    while next_border_start < len(xy):
        first = next_border_start
        while next_border_start < len(xy) and borders[next_border_start] == borders[first]:
            next_border_start += 1
        needed_votes = min_votes / 2 if on_small_part[first] else min_votes

        # The points that no line explains yet are those from `first` up to `stop`.
        stop = next_border_start
        while stop > first:
            points = xy[first:stop]
            vectors = across[first:stop]
            line = _highest_peak(points, vectors, normals, shares, penalties, cell)
            for _ in range(HOUGH_REFITS):
                line, start, end, line_votes = _refit_line(points, vectors, line, cell)
            if line_votes < needed_votes:
                break

            segments[count, 0], segments[count, 1] = _point_on_line(line, start)
            segments[count, 2], segments[count, 3] = _point_on_line(line, end)
            votes[count] = line_votes
            count += 1

            remaining = _remove_explained_points(points, vectors, line, cell)
            if remaining == len(points):
                # The search would find the same line for ever.
                break
            stop = first + remaining
    return segments[:count], votes[:count]


@subkernel
def _highest_peak(
    xy: Floats, across: Floats, normals: Floats, shares: Floats, penalties: Floats, cell: float
) -> _HoughLine:
    """Return the line that scores best with some points (n, 2) and their votes (n, 2).

    The accumulator is filled and searched one normal at a time, so it is a single row of bins.
    Offsets are measured from the first point, which falls in the middle bin.
    """
    bin_width = HOUGH_BIN_WIDTH * cell
    x0, y0 = xy[0, 0], xy[0, 1]
    radius = 0.0
    most_votes = 0.0
    for i in range(len(xy)):
        most_votes += MIDDLE_BIN_WEIGHT * math.sqrt(across[i, 0] ** 2 + across[i, 1] ** 2)
        radius = max(radius, abs(xy[i, 0] - x0) + abs(xy[i, 1] - y0))
    # The spare bins at each end allow for rounding, and for the flanks of a peak.
    middle = int(radius / bin_width) + 3
    bins = np.zeros(2 * middle + 1)

    best_score = -np.inf
    best_line = _HoughLine(nx=1.0, ny=0.0, offset=0.0)
    for trial in range(len(normals)):
        # On a straight border, not even all the votes would lift a free normal to the best score.
        if most_votes * shares[trial] - penalties[trial] < best_score:
            continue
        nx, ny = normals[trial, 0], normals[trial, 1]

        # Each point votes for the offset of the line through it.
        lowest = highest = middle
        for i in range(len(xy)):
            vote = across[i, 0] * nx + across[i, 1] * ny
            if vote > 0:
                offset = (xy[i, 0] - x0) * nx + (xy[i, 1] - y0) * ny
                slot = int(offset / bin_width + middle + 0.5)
                bins[slot] += vote
                lowest = min(lowest, slot)
                highest = max(highest, slot)

        # A peak is a bin together with its two neighbours.
        for slot in range(lowest, highest + 1):
            votes = bins[slot - 1] + MIDDLE_BIN_WEIGHT * bins[slot] + bins[slot + 1]
            score = votes * shares[trial] - penalties[trial]
            if score > best_score:
                best_score = score
                best_line = _HoughLine(nx, ny, x0 * nx + y0 * ny + (slot - middle) * bin_width)
        for slot in range(lowest, highest + 1):
            bins[slot] = 0.0
    return best_line


@subkernel
def _refit_line(
    xy: Floats, across: Floats, line: _HoughLine, cell: float
) -> tuple[_HoughLine, float, float, float]:
    """Fit a line to its inliers by total least squares, with their votes as weights.

    Returns
    -------
    line : _HoughLine
        The fitted line, or the given one if it has no inliers.
    start, end : float
        The positions of its ends along it, in metres.
    votes : float
        The sum of the inliers' votes, in metres.
    """
    nx, ny, offset = line

    # The moments are taken in the frame of the given line: u runs along it, and v across it.
    votes = sum_u = sum_v = sum_uu = sum_uv = sum_vv = 0.0
    start, end = np.inf, -np.inf
    for i in range(len(xy)):
        vote = _inlier_vote(xy, across, i, line, HOUGH_INLIER_BINS * HOUGH_BIN_WIDTH * cell)
        if vote > 0:
            u = xy[i, 1] * nx - xy[i, 0] * ny
            v = xy[i, 0] * nx + xy[i, 1] * ny - offset
            votes += vote
            sum_u += vote * u
            sum_v += vote * v
            sum_uu += vote * u * u
            sum_uv += vote * u * v
            sum_vv += vote * v * v
            start = min(start, u)
            end = max(end, u)
    if votes == 0:
        return line, 0.0, 0.0, 0.0

    # The fitted line runs through the centroid of the inliers, along their principal axis.
    mean_u, mean_v = sum_u / votes, sum_v / votes
    centre_x, centre_y = _point_on_line(_HoughLine(nx, ny, offset + mean_v), mean_u)
    turn = 0.0
    if end - start >= MIN_REFIT_LENGTH_CELLS * cell:
        scatter_uv = sum_uv - votes * mean_u * mean_v
        scatter_difference = sum_uu - sum_vv - votes * (mean_u * mean_u - mean_v * mean_v)
        turn = math.atan2(2 * scatter_uv, scatter_difference) / 2
    new_nx = nx * math.cos(turn) + ny * math.sin(turn)
    new_ny = ny * math.cos(turn) - nx * math.sin(turn)
    fitted = _HoughLine(new_nx, new_ny, centre_x * new_nx + centre_y * new_ny)

    # The ends keep their distance from the centroid. The last point on either side stands for half
    # a cell of border beyond it.
    shift = centre_y * new_nx - centre_x * new_ny - mean_u
    return fitted, start + shift - cell / 2, end + shift + cell / 2, votes


@subkernel
def _remove_explained_points(xy: Floats, across: Floats, line: _HoughLine, cell: float) -> int:
    """Move the points that a line does not explain to the front, and return their number."""
    remaining = 0
    for i in range(len(xy)):
        if _inlier_vote(xy, across, i, line, HOUGH_REMOVAL_BINS * HOUGH_BIN_WIDTH * cell) == 0:
            for axis in range(2):
                xy[remaining, axis] = xy[i, axis]
                across[remaining, axis] = across[i, axis]
            remaining += 1
    return remaining


@subkernel
def _inlier_vote(
    xy: Floats, across: Floats, i: int, line: _HoughLine, max_distance: float
) -> float:
    """Return the vote of point `i` for a line, or 0 if it is too far off or faces another way."""
    distance = abs(xy[i, 0] * line.nx + xy[i, 1] * line.ny - line.offset)
    if distance > max_distance:
        return 0.0
    vote = across[i, 0] * line.nx + across[i, 1] * line.ny
    full_vote = math.hypot(across[i, 0], across[i, 1])
    return vote if vote > MIN_VOTE_COSINE * full_vote else 0.0


@subkernel
def _point_on_line(line: _HoughLine, position: float) -> tuple[float, float]:
    """Return the x and y of a position along a line."""
    nx, ny, offset = line
    return offset * nx - position * ny, offset * ny + position * nx

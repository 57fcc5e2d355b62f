"""Turn the staircase around some cells into an outline of straight sides (Li et al., section 2.3).

1. The staircase has a point in the middle of each side of a cell. The points vote for Hough lines.
2. The lines give the box angles, and are turned to them.
3. Dynamic programming gives each stretch of the staircase the line that fits it best, at a price
   for every change of line.
4. The corners are where successive lines meet.

All lengths are in cells. A line that follows no box angle is called *skew*.
"""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints, Mask, Mask1D
from dsmbuild.outline import extract_polygons
from dsmbuild.roof.raster.hough import EdgePoints, LineSegments, hough_lines, segment_bearings
from dsmbuild.roof.raster.rectify import MAX_END_SHIFT_CELLS, rectify

#: It takes this many cells of staircase to make a line.
MIN_STAIRCASE_VOTES = 2.5
#: A wing needs this many cells of outline to get a box angle of its own.
MIN_WING_OUTLINE_CELLS = 20.0
#: Only the lines of more than this many cells count towards that.
MIN_WING_LINE_CELLS = MIN_WING_OUTLINE_CELLS / 3
#: An outline, which may be that of a whole block, has at most this many box angles.
MAX_STAIRCASE_ANGLES = 6
#: The sides are found this many times, since they give the angles far more exactly than the votes.
STRAIGHTENING_ROUNDS = 2
#: Angles that differ by less than this many radians are the same, but for rounding.
SIDE_ANGLE_ROUNDING = 1e-4
#: A ring may follow the lines that come within this many cells of its bounds.
RING_LINE_REACH_CELLS = 2
#: A line serves this many cells beyond its ends.
MAX_LINE_OVERRUN_CELLS = 4.0
#: The most that one point of the staircase can misfit a line beside it, in cells².
MAX_STAIRCASE_MISFIT = 4.0
#: A skew line adds this many cells² to the misfit of each point.
SKEW_LINE_MISFIT = 0.25
#: A change to a skew line costs as much as this many corners.
SKEW_LINE_CORNERS = 3.0
#: Successive sides that come within this many cells of each other need no side between them.
MAX_SIDE_JOIN_CELLS = 0.9
#: A corner lies less than this many cells from where the staircase changes from side to side.
MAX_MITRE_CELLS = 4.0


class _StraightSide(NamedTuple):
    """One side of an outline: the line at an angle through the centroid of some points.

    Attributes
    ----------
    angle : float
        Its direction in radians.
    points : (n, 2) array
        The stretch of the staircase that follows it.
    """

    angle: float
    points: Floats

    @property
    def direction(self) -> Floats:
        """The unit vector along the side."""
        return np.array([math.cos(self.angle), math.sin(self.angle)])

    def project(self, point: Floats) -> Floats:
        """Return the point of the side's line that is nearest to a given point."""
        centroid = self.points.mean(axis=0)
        return centroid + (point - centroid) @ self.direction * self.direction


def straighten_staircase(
    staircase: shapely.Polygon, *, corner_price: float = 7.0
) -> list[shapely.Polygon]:
    """Replace the staircase around some cells by straight sides.

    Parameters
    ----------
    staircase : Polygon
        The border of the cells. Its coordinates are whole numbers.
    corner_price : float
        The misfit in cells² that one more corner must remove.

    Returns
    -------
    list of Polygon
        The valid polygons that follow the staircase. Mostly there is one.
    """
    origin = np.array(staircase.bounds[:2])
    local = shapely.transform(staircase, lambda xy: xy - origin)
    # The normal form makes the result independent of how the staircase was put together.
    local = shapely.orient_polygons(shapely.normalize(local.simplify(0)))
    rings, voters = _staircase_points(local)

    free_lines = hough_lines(voters, cell=1.0, preferred=np.zeros(0), min_votes=MIN_STAIRCASE_VOTES)
    angles = _staircase_angles(free_lines)
    if not len(angles):
        return [staircase.envelope]
    for _ in range(STRAIGHTENING_ROUNDS):
        sides_by_ring = _find_sides(rings, voters, angles, corner_price)
        all_sides = list(chain.from_iterable(sides_by_ring))
        angles = np.array([_refit_angle(angle, all_sides) for angle in angles])

    shell, *holes = [_enclosed_area(_find_corners(sides)) for sides in sides_by_ring]
    if shell.area < staircase.area / 2:
        # The staircase is too small to show its sides.
        shell = shapely.oriented_envelope(shapely.multipoints(rings[0]))
    outline = shell.difference(shapely.union_all(holes))
    return extract_polygons(shapely.transform(outline, lambda xy: xy + origin))


def _staircase_points(staircase: shapely.Polygon) -> tuple[list[Floats], EdgePoints]:
    """Return the middles (n, 2) of the cell sides of each ring, and all of those as voters."""
    rings = []
    steps = []
    for ring in shapely.get_rings(staircase):
        # A little more than 1 keeps rounding from halving a step.
        corners = shapely.get_coordinates(ring.segmentize(1.001))
        rings.append((corners[1:] + corners[:-1]) / 2)
        steps.append(np.diff(corners, axis=0))
    dx, dy = np.vstack(steps).T
    voters = EdgePoints(
        xy=np.vstack(rings),
        across=np.column_stack([dy, -dx]),
        border=np.repeat(np.arange(len(rings)), [len(ring) for ring in rings]),
        on_small_part=np.zeros(len(dx), bool),
    )
    return rings, voters


def _deviation(angles: Floats | float) -> Floats:
    """Return the signed deviation of some angles from the nearest multiple of a right angle."""
    return (np.asarray(angles) + math.pi / 4) % (math.pi / 2) - math.pi / 4


def _staircase_angles(lines: LineSegments) -> Floats:
    """Return the box angles of some lines in radians, the main one first.

    There is no footprint to go by, so a line supports every angle that it can be turned to without
    moving its ends much. Longer lines are more exact, and count by a power of their length.
    """
    bearings = segment_bearings(lines.segments)
    # Row i of these matrices tries the bearing of line i on all lines.
    turns = _deviation(bearings[None] - bearings[:, None])
    end_shifts = turns * lines.votes / 2
    agreement = (1 - (end_shifts / MAX_END_SHIFT_CELLS) ** 2).clip(0)

    angles: list[float] = []
    unexplained = lines.votes.copy()
    while unexplained.any() and len(angles) < MAX_STAIRCASE_ANGLES:
        best = (agreement @ unexplained**2).argmax()
        long_lines = np.where(unexplained > MIN_WING_LINE_CELLS, unexplained, 0)
        if angles and (agreement[best] * long_lines).sum() < MIN_WING_OUTLINE_CELLS:
            break
        mean_turn = np.average(turns[best], weights=agreement[best] * unexplained**3)
        angles.append((bearings[best] + mean_turn) % (math.pi / 2))
        unexplained[agreement[best] > 0] = 0
    return np.array(angles)


def _find_sides(
    rings: list[Floats], voters: EdgePoints, angles: Floats, corner_price: float
) -> list[list[_StraightSide]]:
    """Return the sides of each ring, or one ring without sides if there are no lines."""
    lines = hough_lines(voters, cell=1.0, preferred=angles, min_votes=MIN_STAIRCASE_VOTES)
    segments = rectify(lines, angles, sides=np.zeros((0, 4)), cell=1.0, tolerance=45)
    if not len(segments):
        return [[]]
    segments = np.vstack([segments, _square_rivals(segments, angles)])
    return [_ring_sides(ring, segments, angles, corner_price) for ring in rings]


def _is_skew(segments: Floats, angles: Floats) -> Mask:
    """Return which segments (n, 4) follow none of the box angles."""
    deviations = np.abs(_deviation(segment_bearings(segments)[:, None] - angles))
    return deviations.min(axis=1, initial=np.inf) > SIDE_ANGLE_ROUNDING


def _square_rivals(segments: Floats, angles: Floats) -> Floats:
    """Return segments (m, 4) at the main box angle that compete with each skew segment.

    A skew line may be a corner or a jog that the cells have blurred. So it gets a cross of two
    rivals, as long as itself, through its middle and near each of its ends.
    """
    # Points are complex numbers x + iy here, so that a multiplication turns them.
    ends = segments[_is_skew(segments, angles)].reshape(-1, 2, 2) @ (1, 1j)
    centres = ends @ [[0.85, 0.5, 0.15], [0.15, 0.5, 0.85]]
    half_lengths = np.abs(ends[:, :1] - ends[:, 1:]) / 2
    arms = (half_lengths * np.exp(1j * angles[:1]))[..., None] * (1, 1j)
    # The axes are the skew segments, their three centres, the two arms, and the two ends.
    rivals = np.stack([centres[..., None] - arms, centres[..., None] + arms], axis=-1)
    return rivals.view(float).reshape(-1, 4)


def _ring_sides(
    ring: Floats, segments: Floats, angles: Floats, corner_price: float
) -> list[_StraightSide]:
    """Split the points (n, 2) of one ring into stretches that each follow one of some segments."""
    surroundings = shapely.multipoints(ring).envelope.buffer(RING_LINE_REACH_CELLS)
    is_near = shapely.intersects(shapely.linestrings(segments.reshape(-1, 2, 2)), surroundings)
    if not is_near.any():
        return []
    segments = segments[is_near]
    labels = _assign_segments(ring, segments, _is_skew(segments, angles), float(corner_price))

    # The ring is cut open at a change of segment, so that no stretch wraps around.
    first_change = int((labels != np.roll(labels, 1)).argmax())
    order = np.roll(np.arange(len(ring)), -first_change)
    stretches = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    bearings = segment_bearings(segments)
    sides = [_StraightSide(bearings[labels[stretch[0]]], ring[stretch]) for stretch in stretches]

    for i in reversed(range(len(sides))):
        previous = sides[i - 1]
        if len(sides) > 1 and _are_collinear(previous, sides[i]):
            points = np.vstack([previous.points, sides[i].points])
            sides[i - 1] = _StraightSide(previous.angle, points)
            del sides[i]
    return sides


def _are_collinear(side: _StraightSide, following: _StraightSide) -> bool:
    """Return whether two sides are parallel, and so close that they are one."""
    centroid = following.points.mean(axis=0)
    is_parallel = abs(math.sin(side.angle - following.angle)) < SIDE_ANGLE_ROUNDING
    return is_parallel and math.dist(side.project(centroid), centroid) < MAX_SIDE_JOIN_CELLS


@kernel
def _assign_segments(
    ring: Floats2D, segments: Floats2D, is_skew: Mask1D, corner_price: float
) -> Ints:
    """Give each point of a ring a segment, so that misfits and changes cost least in all.

    This is the Viterbi algorithm. A ring has no natural start, so the search goes round it twice,
    and the lap in the middle is used.

    Parameters
    ----------
    ring : (n, 2) array
        The points in order.
    segments : (m, 4) array
        The lines to choose from.
    is_skew : (m,) bool array
        Whether each is skew.
    corner_price : float
        The price of a change of segment, in cells².

    Returns
    -------
    (n,) int array
        The segment of each point.
    """
    count = len(ring)
    # For each segment: the cost of the cheapest path so far that ends on it, and the point at which
    # that path changed to it.
    costs = np.zeros(len(segments))
    changed_at = np.zeros(len(segments), np.int64)
    # For the cheapest path over the first i points: its last segment, and where it changed to that.
    last_segment = np.zeros(2 * count + 1, np.int64)
    last_change = np.zeros(2 * count + 1, np.int64)
    for i in range(2 * count):
        x, y = ring[i % count, 0], ring[i % count, 1]
        least_cost = costs[last_segment[i]]
        cheapest = 0
        for segment in range(len(segments)):
            corners = SKEW_LINE_CORNERS if is_skew[segment] else 1.0
            cost_of_change = least_cost + corner_price * corners
            if cost_of_change < costs[segment]:
                costs[segment] = cost_of_change
                changed_at[segment] = i
            costs[segment] += _point_misfit(x, y, segments, segment, is_skew[segment])
            if costs[segment] < costs[cheapest]:
                cheapest = segment
        last_segment[i + 1] = cheapest
        last_change[i + 1] = changed_at[cheapest]

    # The path is traced back from its end, so the middle lap is the last to be written.
    labels = np.zeros(count, np.int64)
    lap_start = count // 2
    stop = 2 * count
    while stop > lap_start:
        for i in range(max(last_change[stop], lap_start), stop):
            labels[i % count] = last_segment[stop]
        stop = last_change[stop]
    return labels


@subkernel
def _point_misfit(x: float, y: float, segments: Floats, segment: int, is_skew: bool) -> float:
    """Return the cells² by which a point misfits one of some segments (m, 4)."""
    x1, y1 = segments[segment, 0], segments[segment, 1]
    dx, dy = segments[segment, 2] - x1, segments[segment, 3] - y1
    length = math.sqrt(dx**2 + dy**2)
    along = ((x - x1) * dx + (y - y1) * dy) / length
    if not -MAX_LINE_OVERRUN_CELLS < along < length + MAX_LINE_OVERRUN_CELLS:
        # Any line that passes the point is better than one that does not.
        return MAX_STAIRCASE_MISFIT + 1
    across = ((x - x1) * dy - (y - y1) * dx) / length
    misfit = min(across**2, MAX_STAIRCASE_MISFIT)
    return misfit + SKEW_LINE_MISFIT if is_skew else misfit


def _refit_angle(angle: float, sides: list[_StraightSide]) -> float:
    """Refit a box angle by total least squares, to the points of all the sides that follow it.

    With points as complex numbers about their centroid, the sum of their squares has twice the
    angle of their principal axis. Each side is first turned back by its own angle.
    """
    moment = 0j
    for side in sides:
        # The first and the last point may belong to the corners.
        points = side.points[1:-1]
        if len(points) and abs(_deviation(side.angle - angle)) < SIDE_ANGLE_ROUNDING:
            centred = (points - points.mean(axis=0)) @ (1, 1j)
            moment += ((centred * np.exp(-1j * side.angle)) ** 2).sum()
    return (angle + float(np.angle(moment)) / 2) % (math.pi / 2)


def _find_corners(sides: list[_StraightSide]) -> list[Floats]:
    """Return the corners of a ring. A short side joins two sides that do not meet nearby."""
    corners = []
    for side, following in zip(sides, sides[1:] + sides[:1]):
        change = (side.points[-1] + following.points[0]) / 2
        end = side.project(change)
        start = following.project(change)

        # The two lines meet this far beyond the end of the first.
        mitre = math.inf
        sine = math.sin(following.angle - side.angle)
        if abs(sine) > SIDE_ANGLE_ROUNDING:
            gap_x, gap_y = start - end
            ux, uy = following.direction
            mitre = (gap_x * uy - gap_y * ux) / sine

        if abs(mitre) < MAX_MITRE_CELLS:
            corners.append(end + mitre * side.direction)
        elif math.dist(end, start) < MAX_SIDE_JOIN_CELLS:
            corners.append(end if len(side.points) > len(following.points) else start)
        else:
            corners += [end, following.project(end)]
    return corners


def _enclosed_area(corners: list[Floats]) -> shapely.Geometry:
    """Return the valid area within a ring of corners, which may cross itself or be empty."""
    polygon = shapely.Polygon(corners if len(corners) > 2 else None)
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)

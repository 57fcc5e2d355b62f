"""From the staircase around some cells to an outline of straight sides (Li et al., section 2.3).

The staircase votes for Hough lines, which are turned to the box angles. Each stretch of it then follows the line that
fits best, at a price for every change, and the corners are where those lines meet.
"""

import math
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.outline import polygons_of
from dsmbuild.roof.raster.hough import EdgePoints, LineSegments, bearings_of, hough_lines
from dsmbuild.roof.raster.rectify import MAX_END_SHIFT_CELLS, rectify

# All lengths are in cells.
FEWEST_VOTES = 2.5
WING = 20.0  # of outline that gets a box angle of its own
MAX_ANGLES = 6
OVERRUN = 4.0  # that a line reaches beyond its voters
WORST = 4.0  # the most that one step of the staircase can misfit
SKEW, SKEW_PRICE = (
    0.25,
    3.0,
)  # a line at no box angle adds this to each misfit, and costs this many corners
SAME_LINE = 0.9  # between parallel sides that are one
LONGEST_MITRE = 4.0  # from the staircase to a corner


class Side(NamedTuple):
    angle: float
    points: Floats  # (n, 2) the stretch of staircase that follows it

    @property
    def along(self) -> Floats:
        return np.array([math.cos(self.angle), math.sin(self.angle)])

    def nearest(self, point: Floats) -> Floats:
        centre = self.points.mean(axis=0)
        return centre + (point - centre) @ self.along * self.along


def straightened(staircase: shapely.Polygon, *, corner_price: float = 7.0) -> list[shapely.Polygon]:
    """The valid polygons that follow one whose corners are whole numbers. Mostly there is one."""
    origin = np.array(staircase.bounds[:2])
    local = shapely.orient_polygons(
        shapely.normalize(shapely.transform(staircase, lambda xy: xy - origin).simplify(0))
    )
    rings, voters = _steps(local)
    angles = _box_angles(hough_lines(voters, 1.0, np.zeros(0), min_votes=FEWEST_VOTES))
    if not len(angles):
        return [staircase.envelope]
    for _ in range(2):  # the sides give the angles far more exactly than the votes did
        lines = hough_lines(voters, 1.0, angles, min_votes=FEWEST_VOTES)
        segments = _with_square_ones(
            rectify(lines, angles, np.zeros((0, 4)), 1.0, tolerance=45), angles
        )
        sides = (
            [_sides(ring, segments, angles, corner_price) for ring in rings]
            if len(segments)
            else [[]]
        )
        angles = np.array(
            [_refitted(angle, [side for ring in sides for side in ring]) for angle in angles]
        )
    shell, *holes = (_area_within(_corners(ring)) for ring in sides)
    if shell.area < staircase.area / 2:  # too small to show its sides
        shell = shapely.oriented_envelope(shapely.multipoints(rings[0]))
    return polygons_of(
        shapely.transform(shell.difference(shapely.union_all(holes)), lambda xy: xy + origin)
    )


def _steps(staircase: shapely.Polygon) -> tuple[list[Floats], EdgePoints]:
    """The middle of each cell's side, by ring, and those as voters."""
    corners = [
        shapely.get_coordinates(ring.segmentize(1.001)) for ring in shapely.get_rings(staircase)
    ]
    rings, (x, y) = (
        [(xy[1:] + xy[:-1]) / 2 for xy in corners],
        np.vstack([np.diff(xy, axis=0) for xy in corners]).T,
    )
    numbers = np.repeat(np.arange(len(rings)), list(map(len, rings)))
    return rings, EdgePoints(
        np.vstack(rings), np.column_stack([y, -x]), numbers, np.zeros(len(x), bool)
    )


def _turn(angles: Floats | float) -> Floats:
    """The signed deviation from the nearest multiple of a right angle."""
    return (np.asarray(angles) + math.pi / 4) % (math.pi / 2) - math.pi / 4


def _box_angles(lines: LineSegments) -> Floats:
    """There is no footprint to go by, so a line follows each angle that it can be turned to."""
    bearings, left, found = bearings_of(lines.segments), lines.votes.copy(), list[float]()
    turns = _turn(bearings[None] - bearings[:, None])
    fits = (1 - (turns * lines.votes / 2 / MAX_END_SHIFT_CELLS) ** 2).clip(0)
    while left.any() and len(found) < MAX_ANGLES:
        best = (fits @ left**2).argmax()
        if found and (fits[best] * left * (left > WING / 3)).sum() < WING:
            break
        found.append(
            (bearings[best] + np.average(turns[best], weights=fits[best] * left**3)) % (math.pi / 2)
        )
        left[fits[best] > 0] = 0
    return np.array(found)


def _is_skew(segments: Floats, angles: Floats) -> Mask:
    return np.abs(_turn(bearings_of(segments)[:, None] - angles)).min(axis=1, initial=1) > 1e-4


def _with_square_ones(segments: Floats, angles: Floats) -> Floats:
    """A skew line may be a corner or a jog that the cells have blurred. So it gets square rivals, through both ends."""
    ends = segments[_is_skew(segments, angles)].reshape(-1, 2, 2) @ (1, 1j)
    points, turn = ends @ [[0.85, 0.5, 0.15], [0.15, 0.5, 0.85]], np.exp(1j * angles[:1])
    halves = (np.abs(ends[:, :1] - ends[:, 1:]) / 2 * turn)[..., None] * (1, 1j)
    rivals = np.stack([points[..., None] - halves, points[..., None] + halves], axis=-1)
    return np.vstack([segments, rivals.view(float).reshape(-1, 4)])


def _sides(ring: Floats, segments: Floats, angles: Floats, price: float) -> list[Side]:
    near = shapely.intersects(
        shapely.linestrings(segments.reshape(-1, 2, 2)),
        shapely.multipoints(ring).envelope.buffer(2),
    )
    if not near.any():
        return []
    bearings = bearings_of(segments := segments[near])
    labels = _follow(ring, segments, _is_skew(segments, angles), float(price))
    order = np.roll(np.arange(len(ring)), -int((labels != np.roll(labels, 1)).argmax()))
    runs = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    sides = [Side(bearings[labels[run[0]]], ring[run]) for run in runs]
    for k in reversed(range(len(sides))):
        if len(sides) > 1 and _is_one_line(sides[k - 1], sides[k]):
            sides[k - 1] = Side(
                sides[k - 1].angle, np.vstack([sides[k - 1].points, sides[k].points])
            )
            del sides[k]
    return sides


def _is_one_line(one: Side, other: Side) -> bool:
    centre = other.points.mean(axis=0)
    return (
        abs(math.sin(one.angle - other.angle)) < 1e-4
        and math.dist(one.nearest(centre), centre) < SAME_LINE
    )


@kernel
def _follow(ring: Floats, segments: Floats, is_skew: Mask, price: float) -> Ints:
    """The segment of each point (n, 2), by dynamic programming. Going twice round lets the ring start anywhere."""
    n, totals, since = len(ring), np.zeros(len(segments)), np.zeros(len(segments), np.int64)
    best, best_since = (
        np.zeros(2 * n + 1, np.int64),
        np.zeros(2 * n + 1, np.int64),
    )  # of the first so many points
    for i in range(2 * n):
        least = totals[best[i]]
        for k in range(len(segments)):
            ux, uy = segments[k, 2] - segments[k, 0], segments[k, 3] - segments[k, 1]
            x, y, length = (
                ring[i % n, 0] - segments[k, 0],
                ring[i % n, 1] - segments[k, 1],
                math.sqrt(ux**2 + uy**2),
            )
            change = least + price * (SKEW_PRICE if is_skew[k] else 1.0)
            if change < totals[k]:
                totals[k], since[k] = change, i
            is_beside = -OVERRUN < (x * ux + y * uy) / length < length + OVERRUN
            totals[k] += (
                min(((x * uy - y * ux) / length) ** 2, WORST) + SKEW * is_skew[k]
                if is_beside
                else WORST + 1
            )
            if k == 0 or totals[k] < totals[best[i + 1]]:
                best[i + 1], best_since[i + 1] = k, since[k]
    labels, end = np.zeros(n, np.int64), 2 * n
    while end > n // 2:
        for i in range(end - 1, max(best_since[end], n // 2) - 1, -1):
            labels[i % n] = best[end]
        end = best_since[end]
    return labels


def _refitted(angle: float, sides: list[Side]) -> float:
    """By total least squares, over all the sides that follow this box angle."""
    moment = 0j
    for side in sides:
        if abs(_turn(side.angle - angle)) < 1e-4 and len(points := side.points[1:-1]):
            moment += (
                (((points - points.mean(axis=0)) @ (1, 1j)) * np.exp(-1j * side.angle)) ** 2
            ).sum()
    return (angle + float(np.angle(moment)) / 2) % (math.pi / 2)


def _corners(sides: list[Side]) -> list[Floats]:
    """Where two sides do not meet nearby, a short one joins them."""
    corners = []
    for one, other in zip(sides, sides[1:] + sides[:1]):
        joint = (one.points[-1] + other.points[0]) / 2
        end, start, sine = (
            one.nearest(joint),
            other.nearest(joint),
            math.sin(other.angle - one.angle),
        )
        (x, y), (u, v) = start - end, other.along
        reach = (x * v - y * u) / sine if abs(sine) > 1e-4 else math.inf
        if abs(reach) < LONGEST_MITRE:
            corners.append(end + reach * one.along)
        elif math.dist(end, start) < SAME_LINE:
            corners.append(end if len(one.points) > len(other.points) else start)
        else:
            corners += [end, other.nearest(end)]
    return corners


def _area_within(corners: list[Floats]) -> shapely.Geometry:
    polygon = shapely.Polygon(corners if len(corners) > 2 else None)
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)

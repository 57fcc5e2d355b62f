"""Regularise lines: cluster them by angle, then by distance, and keep one line per cluster.

The lines are taken from the longest down. Each adopts the first known direction that it is close
to, or else adds its own. It then joins the nearest cluster of that direction, or starts a new one.

Lengths in *spacings* are multiples of the distance between points, seen from above.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.model import Floats

#: The ends of a line may move this many spacings when it takes the angle of a cluster.
MAX_END_SHIFT_SPACINGS = 1.3
#: Any line may turn this many radians, however long it is.
MIN_CLUSTER_TURN = math.radians(1.5)
#: A side of the outline has the angle of a cluster if it deviates by less than this many radians.
MAX_CLUSTER_SIDE_DEVIATION = MIN_CLUSTER_TURN / 10
#: Parallel lines within this many spacings of each other are one line.
CLUSTER_WIDTH_SPACINGS = 1.0
#: That distance is at least this many metres.
MIN_CLUSTER_WIDTH = 0.3
#: A line joins a cluster over a gap of less than this many metres along it.
MAX_CLUSTER_GAP = 2.0
#: A line of no more than this many spacings is dropped, since it has no direction to speak of.
MIN_BOUNDARY_LINE_SPACINGS = 1.0


@dataclass
class _LineCluster:
    """Parallel lines that are taken as one, in the frame of their direction.

    Attributes
    ----------
    offset : float
        The distance to the left of the origin, in metres.
    start, end : float
        The positions of the ends along the direction, in metres.
    weight : float
        The total length of the lines. It is infinite for a side of the outline, which other lines
        join without moving it.
    is_drawn : bool
        Whether the cluster yields a line. A side of the outline is there already, and so yields one
        only when a line continues it.
    """

    offset: float
    start: float
    end: float
    weight: float
    is_drawn: bool

    def is_beside(self, other: "_LineCluster") -> bool:
        """Return whether two clusters overlap, or nearly so, along their direction."""
        return other.start < self.end + MAX_CLUSTER_GAP and other.end > self.start - MAX_CLUSTER_GAP

    def absorb(self, other: "_LineCluster") -> None:
        """Extend this cluster over another, and move it to their weighted mean offset."""
        self.weight += other.weight
        self.offset += (other.offset - self.offset) * other.weight / self.weight
        self.start = min(self.start, other.start)
        self.end = max(self.end, other.end)
        self.is_drawn = True

    def segment(self, angle: float) -> list[float]:
        """Return the x1, y1, x2, y2 of the cluster, given the angle of its direction."""
        cos, sin = math.cos(angle), math.sin(angle)
        x1, y1 = self.start * cos - self.offset * sin, self.start * sin + self.offset * cos
        x2, y2 = self.end * cos - self.offset * sin, self.end * sin + self.offset * cos
        return [x1, y1, x2, y2]


def regularise_lines(
    boundaries: Floats, ridges: Floats, sides: Floats, angles: Floats, spacing: float
) -> Floats:
    """Replace the boundary lines of the planes by fewer and more regular ones.

    Parameters
    ----------
    boundaries : (n, 4) array
        The lines along the alpha shapes, as x1, y1, x2, y2.
    ridges, sides : (r, 4) and (s, 4) array
        The intersections of the planes and the sides of the outline. These are exact, and stand
        for the boundaries that run along them.
    angles : (k,) array
        The outline's box angles in radians, which are the first directions. Each stands for an
        orthogonal pair.
    spacing : float
        The metres between the points, seen from above.

    Returns
    -------
    (m, 4) array
        The regularised segments, the longest first.
    """
    exact_lines = np.concatenate([sides, ridges])
    width = max(CLUSTER_WIDTH_SPACINGS * spacing, MIN_CLUSTER_WIDTH)
    x1, y1, x2, y2 = boundaries.T
    longest_first = np.hypot(x2 - x1, y2 - y1).argsort(kind="stable")[::-1]

    directions = (angles % (math.pi / 2)).tolist()
    clusters_by_angle: dict[float, list[_LineCluster]] = {}
    for line in boundaries[longest_first].tolist():
        if _length(line) <= MIN_BOUNDARY_LINE_SPACINGS * spacing:
            continue
        if _runs_along_any(line, exact_lines, width):
            continue
        angle = _adopt_angle(line, directions, spacing)
        if angle not in clusters_by_angle:
            clusters_by_angle[angle] = _side_clusters(sides, angle)
        _add_to_clusters(_as_cluster(line, angle, _length(line)), clusters_by_angle[angle], width)

    segments = []
    for angle, clusters in clusters_by_angle.items():
        segments += [cluster.segment(angle) for cluster in clusters if cluster.is_drawn]
    return np.array(sorted(segments, key=_length, reverse=True)).reshape(-1, 4)


def _length(line: list[float]) -> float:
    x1, y1, x2, y2 = line
    return math.hypot(x2 - x1, y2 - y1)


def _deviation(line: list[float], angle: float, period: float) -> float:
    """Return the radians between a line and the nearest angle that is `angle` plus some periods."""
    return abs(math.remainder(_bearing(line) - angle, period))


def _bearing(line: list[float]) -> float:
    x1, y1, x2, y2 = line
    return math.atan2(y2 - y1, x2 - x1)


def _runs_along_any(line: list[float], segments: Floats, distance: float) -> bool:
    """Return whether both ends of a line are within a distance of one of some segments (n, 4)."""
    starts = segments[:, :2]
    vectors = segments[:, 2:] - starts
    # The axes are the line's two ends, the segments, and x and y.
    ends = np.reshape(line, (2, 1, 2)) - starts
    shares = ((ends * vectors).sum(axis=2) / (vectors * vectors).sum(axis=1)).clip(0, 1)
    squared_distances = np.square(ends - shares[..., None] * vectors).sum(axis=2)
    return bool((squared_distances.max(axis=0) < distance**2).any())


def _adopt_angle(line: list[float], directions: list[float], spacing: float) -> float:
    """Return the angle in [0, π) that a line is turned to.

    Each of the `directions` stands for an orthogonal pair. A line that is too far from all of them
    appends its own.
    """
    max_turn = max(2 * MAX_END_SHIFT_SPACINGS * spacing / _length(line), MIN_CLUSTER_TURN)
    for direction in directions:
        if _deviation(line, direction, math.pi / 2) <= max_turn:
            break
    else:
        direction = _bearing(line) % (math.pi / 2)
        directions.append(direction)
    is_across = _deviation(line, direction, math.pi) > math.pi / 4
    return direction + math.pi / 2 if is_across else direction


def _side_clusters(sides: Floats, angle: float) -> list[_LineCluster]:
    """Return an immovable cluster for each side of the outline that runs at an angle."""
    return [
        _as_cluster(side, angle, weight=math.inf)
        for side in sides.tolist()
        if _deviation(side, angle, math.pi) < MAX_CLUSTER_SIDE_DEVIATION
    ]


def _as_cluster(line: list[float], angle: float, weight: float) -> _LineCluster:
    """Return the cluster of one line, which is turned about its middle to an angle."""
    x1, y1, x2, y2 = line
    x, y = (x1 + x2) / 2, (y1 + y2) / 2
    cos, sin = math.cos(angle), math.sin(angle)
    middle = x * cos + y * sin
    half_length = _length(line) / 2
    return _LineCluster(
        offset=y * cos - x * sin,
        start=middle - half_length,
        end=middle + half_length,
        weight=weight,
        is_drawn=weight < math.inf,
    )


def _add_to_clusters(line: _LineCluster, clusters: list[_LineCluster], width: float) -> None:
    """Join a line to the nearest cluster beside it, or append it if none is within `width`."""
    beside = [cluster for cluster in clusters if cluster.is_beside(line)]
    nearest = min(beside, key=lambda cluster: abs(cluster.offset - line.offset), default=None)
    if nearest is None or abs(nearest.offset - line.offset) > width:
        clusters.append(line)
    else:
        nearest.absorb(line)

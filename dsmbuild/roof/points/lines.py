"""Regularise lines: cluster them by angle, then by distance, and keep one line per cluster."""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.model import Floats

SWING = 1.3  # spacings that the ends of a line may move when it takes its cluster's angle,
SAME_ANGLE = math.radians(1.5)  # and any line may turn this far
SAME_LINE, LEAST_SAME_LINE = 1.0, 0.3  # spacings, and m, between parallel lines that are one,
GAP = 2.0  # m: if they come this close along it
SHORTEST = 1.0  # spacings


@dataclass
class _Cluster:
    """Parallel lines, by their offset to the left of the origin and their span."""

    offset: float
    start: float
    end: float
    weight: float  # infinite for an exact line, which the others join without moving it
    is_drawn: bool  # a side of the outline is there already, until a line continues it


def regularise_lines(
    boundaries: Floats, ridges: Floats, sides: Floats, angles: Floats, spacing: float
) -> Floats:
    """Segments (m, 4) that stand for the `boundaries`, the longest first.

    The `ridges` and the outline's `sides` are exact, and take in the boundaries that run along them. The clusters of
    angles start with the outline's own `angles`, each of which stands for an orthogonal pair.
    """
    exact, directions = np.concatenate([sides, ridges]), (angles % (math.pi / 2)).tolist()
    order = np.hypot(*(boundaries[:, 2:] - boundaries[:, :2]).T).argsort(kind="stable")[::-1]
    loose = [line for line in boundaries[order].tolist() if _length(line) > SHORTEST * spacing]
    near, clusters = max(SAME_LINE * spacing, LEAST_SAME_LINE), dict[float, list[_Cluster]]()
    for line in loose:
        if _is_along(line, exact, near):
            continue
        angle = _clustered_angle(line, directions, spacing)
        if angle not in clusters:
            clusters[angle] = [
                _seen_along(side, angle, math.inf) for side in sides.tolist() if _is_at(side, angle)
            ]
        _join(_seen_along(line, angle, _length(line)), clusters[angle], near)
    kept = [
        _segment(cluster, angle)
        for angle, its in clusters.items()
        for cluster in its
        if cluster.is_drawn
    ]
    return np.array(sorted(kept, key=_length, reverse=True)).reshape(-1, 4)


def _length(line: list[float]) -> float:
    return math.hypot(line[2] - line[0], line[3] - line[1])


def _bearing(line: list[float]) -> float:
    return math.atan2(line[3] - line[1], line[2] - line[0])


def _is_at(line: list[float], angle: float) -> bool:
    return abs(math.remainder(_bearing(line) - angle, math.pi)) < SAME_ANGLE / 10


def _is_along(line: list[float], others: Floats, near: float) -> bool:
    """Whether both ends of a line are near one of the others."""
    start, along = others[:, :2], others[:, 2:] - others[:, :2]
    ends = np.reshape(line, (2, 1, 2)) - start
    share = ((ends * along).sum(axis=2) / (along * along).sum(axis=1)).clip(0, 1)
    return bool(
        (np.square(ends - share[..., None] * along).sum(axis=2).max(axis=0) < near**2).any()
    )


def _clustered_angle(line: list[float], directions: list[float], spacing: float) -> float:
    """In [0, π). A line that is too far from every direction so far adds its own."""
    bearing, most = _bearing(line), max(2 * SWING * spacing / _length(line), SAME_ANGLE)
    direction = next(
        (each for each in directions if abs(math.remainder(bearing - each, math.pi / 2)) <= most),
        None,
    )
    if direction is None:
        directions.append(direction := bearing % (math.pi / 2))
    return direction + math.pi / 2 * (
        abs(math.remainder(bearing - direction, math.pi)) > math.pi / 4
    )


def _seen_along(line: list[float], angle: float, weight: float) -> _Cluster:
    x, y, cos, sin = (
        (line[0] + line[2]) / 2,
        (line[1] + line[3]) / 2,
        math.cos(angle),
        math.sin(angle),
    )
    middle, half = x * cos + y * sin, _length(line) / 2
    return _Cluster(y * cos - x * sin, middle - half, middle + half, weight, weight < math.inf)


def _join(line: _Cluster, clusters: list[_Cluster], near: float) -> None:
    beside = (
        each for each in clusters if line.start < each.end + GAP and line.end > each.start - GAP
    )
    cluster = min(beside, key=lambda each: abs(each.offset - line.offset), default=None)
    if cluster is None or abs(cluster.offset - line.offset) > near:
        clusters.append(line)
        return
    cluster.weight, cluster.is_drawn = cluster.weight + line.weight, True
    cluster.offset += (line.offset - cluster.offset) * line.weight / cluster.weight
    cluster.start, cluster.end = min(cluster.start, line.start), max(cluster.end, line.end)


def _segment(cluster: _Cluster, angle: float) -> list[float]:
    cos, sin, offset = math.cos(angle), math.sin(angle), cluster.offset
    return [
        value
        for at in (cluster.start, cluster.end)
        for value in (at * cos - offset * sin, at * sin + offset * cos)
    ]

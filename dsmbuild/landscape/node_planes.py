"""An object's height at a node: from a plane through the largest smooth segment of its points nearby (2.3.1)."""

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints

NOISE, SLOPE = (
    80.0,
    0.5,
)  # neighbours in a smooth segment differ by at most these mm, and this much of their distance
LEVEL = 0.1  # the slope within which points that are no neighbours are level with each other
STIFFNESS = 0.11**2  # points that spread over less of the focus than this hardly tilt the plane
OVERSHOOT = 250.0  # mm beyond the segment's own heights


@kernel
def local_heights(
    nodes: Floats,
    points: Floats,
    radius: float,
    link: float,
    stride: float,
    focus: float,
    fewest: int,
) -> Floats:
    """At `nodes` (n, 2), from `points` (m, 3) that are sorted by x. NaN where there are not the `fewest`.

    Points within `link` are neighbours; if that is 0, all are one segment. Within `stride`, those that are level with
    each other are in one segment too. Those within `focus` weigh most.
    """
    heights, near = np.full(len(nodes), np.nan), np.empty((len(points), 3))
    for k in range(len(nodes)):
        count = 0
        for p in range(
            _first_from(points, nodes[k, 0] - radius), _first_from(points, nodes[k, 0] + radius)
        ):
            x, y = points[p, 0] - nodes[k, 0], points[p, 1] - nodes[k, 1]
            if x * x + y * y <= radius * radius:
                near[count, 0], near[count, 1], near[count, 2], count = (
                    x,
                    y,
                    points[p, 2],
                    count + 1,
                )
        if count >= fewest:
            heights[k] = _plane_height(
                near, _keep_largest(near, count, link, stride) if link else count, focus
            )
    return heights


@kernel
def _first_from(points: Floats, x: float) -> int:
    low, high = 0, len(points)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if points[middle, 0] < x else (low, middle)
    return low


@kernel
def _root(parents: Ints, k: int) -> int:
    while parents[k] != k:
        parents[k] = parents[parents[k]]
        k = parents[k]
    return k


@kernel
def _keep_largest(near: Floats, count: int, link: float, stride: float) -> int:
    """Move the largest smooth segment to the front, and return its size. Of equals it takes the one most nearby."""
    parents, sizes, far = np.arange(count), np.zeros(count), max(link, stride)
    for a in range(count):
        for b in range(a + 1, count):
            if near[b, 0] - near[a, 0] > far:
                break
            squared = (near[b, 0] - near[a, 0]) ** 2 + (near[b, 1] - near[a, 1]) ** 2
            slope = SLOPE if squared <= link * link else LEVEL
            if squared <= far * far and abs(near[b, 2] - near[a, 2]) <= NOISE + slope * np.sqrt(
                squared
            ):
                parents[_root(parents, b)] = _root(parents, a)
    largest, kept = 0, 0
    for a in range(count):
        root = _root(parents, a)
        sizes[root] += 1 + 1 / (1e3 + near[a, 0] ** 2 + near[a, 1] ** 2)
        largest = root if sizes[root] > sizes[largest] else largest
    for a in range(count):
        if _root(parents, a) == largest:
            near[kept, 0], near[kept, 1], near[kept, 2], kept = (
                near[a, 0],
                near[a, 1],
                near[a, 2],
                kept + 1,
            )
    return kept


@kernel
def _plane_height(near: Floats, count: int, focus: float) -> float:
    """At the origin. The nearest points weigh most, since a surface is a plane only locally."""
    total = x = y = z = xx = xy = yy = xz = yz = 0.0
    low, high = np.inf, -np.inf
    for k in range(count):
        u, v, w = near[k, 0] / focus, near[k, 1] / focus, near[k, 2]
        weight = 1 / (1 + u * u + v * v) ** 3
        total, x, y, z = total + weight, x + weight * u, y + weight * v, z + weight * w
        xx, xy, yy = xx + weight * u * u, xy + weight * u * v, yy + weight * v * v
        xz, yz, low, high = xz + weight * u * w, yz + weight * v * w, min(low, w), max(high, w)
    x, y, z = x / total, y / total, z / total
    xx, xy, yy = xx / total - x * x + STIFFNESS, xy / total - x * y, yy / total - y * y + STIFFNESS
    xz, yz, determinant = xz / total - x * z, yz / total - y * z, xx * yy - xy * xy
    height = z - (x * (xz * yy - yz * xy) + y * (yz * xx - xz * xy)) / determinant
    return min(max(height, low - OVERSHOOT), high + OVERSHOOT)

"""Sort the borders between regions into ridges, which are exact, and steps, which vote for lines."""

import math

import numpy as np
import skimage.measure

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.roof.raster.hough import EdgePoints
from dsmbuild.roof.raster.regions import Regions

ON_RIDGE = 1.0  # cells: a border this close to where its two planes meet is that ridge
NEAR_RIDGE = 2.0  # cells: from this close it offers the ridge as well as a step
LOW_STEP, FURTHEST_RIDGE = 0.15, 6.0  # m
SOBEL_VOTE = 0.5
SMALL_PART = 6.0  # m²


def ridge_lines(regions: Regions) -> Floats:
    """Where neighbouring planes meet: ridges, hips and valleys as segments (m, 4), longest first."""
    field = regions.field
    segments, lengths = _ridges(
        field.xyz, field.links, regions.labels, regions.planes.abc, field.cell
    )
    return segments.take((-lengths).argsort(kind="stable"), axis=0)


def step_points(regions: Regions, jumps: JumpEdges) -> EdgePoints:
    """The region borders that are no ridge, and the thinned jump edges between two regions."""
    field = regions.field
    # Dormers in a row share a plane, but each has its own sides. So each patch votes by itself.
    image = np.append(regions.labels + 1, 0)[field.index]
    patches = skimage.measure.label(image, connectivity=1)[field.index >= 0] - 1
    planes = np.zeros((patches.max() + 1, 3))
    planes[patches] = regions.planes.abc[regions.labels]
    cells = field.xyz, field.links, field.index, field.cell
    votes, pairs, fine = _voters(*cells, patches, planes, jumps.thin, jumps.dx, jumps.dy)
    return EdgePoints(votes[:, :2], votes[:, 2:], pairs, fine)


@kernel
def _border(
    xyz: Floats, i: int, j: int, planes: Floats, one: int, other: int
) -> tuple[float, float, float]:
    """The middle between two cells, and how far from there their planes meet."""
    x, y = (xyz[i, 0] + xyz[j, 0]) / 2, (xyz[i, 1] + xyz[j, 1]) / 2
    a, b, c = (
        planes[one, 0] - planes[other, 0],
        planes[one, 1] - planes[other, 1],
        planes[one, 2] - planes[other, 2],
    )
    step, tilt = abs(a * x + b * y + c), math.sqrt(a * a + b * b)
    distance = step / tilt if tilt > 1e-9 else np.inf
    # Between nearly parallel planes a border that is hardly a step can lie far from where they meet.
    return x, y, 0.0 if step < LOW_STEP and distance < FURTHEST_RIDGE else distance


@kernel
def _ridges(
    xyz: Floats, links: Ints, labels: Ints, planes: Floats, cell: float
) -> tuple[Floats, Floats]:
    """Each pair of planes that meets gets a row of the line a x + b y + c = 0, and the span of the border along it."""
    lines, count = np.empty((len(links), 5)), 0
    latest, earlier = (
        np.zeros(len(planes), np.int64),
        np.empty((len(links), 2), np.int64),
    )  # each plane's rows, from 1
    for i, j in zip(links[:, 0], links[:, 1]):
        one, other = min(labels[i], labels[j]), max(labels[i], labels[j])
        if one == other:
            continue
        x, y, distance = _border(xyz, i, j, planes, one, other)
        if distance >= NEAR_RIDGE * cell:
            continue
        k = latest[one] - 1
        while k >= 0 and earlier[k, 0] != other:
            k = earlier[k, 1] - 1
        if k < 0:
            k, count = count, count + 1
            earlier[k, 0], earlier[k, 1], latest[one] = other, latest[one], count
            tilt = math.hypot(planes[one, 0] - planes[other, 0], planes[one, 1] - planes[other, 1])
            for term in range(3):
                lines[k, term] = (planes[one, term] - planes[other, term]) / tilt
            lines[k, 3], lines[k, 4] = np.inf, -np.inf
        along = y * lines[k, 0] - x * lines[k, 1]
        lines[k, 3], lines[k, 4] = (
            min(lines[k, 3], along - cell / 2),
            max(lines[k, 4], along + cell / 2),
        )
    segments, lengths = np.empty((count, 4)), np.empty(count)
    for k in range(count):
        a, b, c, lengths[k] = lines[k, 0], lines[k, 1], lines[k, 2], lines[k, 4] - lines[k, 3]
        for end in range(2):
            along = lines[k, 3 + end]
            segments[k, 2 * end], segments[k, 2 * end + 1] = -c * a - along * b, -c * b + along * a
    return segments, lengths


@kernel
def _voters(
    xyz: Floats,
    links: Ints,
    index: Ints,
    cell: float,
    labels: Ints,
    planes: Floats,
    thin: Mask,
    dx: Floats,
    dy: Floats,
) -> tuple[Floats, Ints, Mask]:
    """Rows of x, y and the vote, which points away from the lower-numbered plane; their pairs; and which are fine."""
    most, count = len(links) + len(xyz), 0
    votes, pairs = np.empty((most, 4)), np.empty(most, np.int64)
    for i, j in zip(links[:, 0], links[:, 1]):
        if labels[i] != labels[j]:
            x, y, distance = _border(xyz, i, j, planes, labels[i], labels[j])
            if distance >= ON_RIDGE * cell:
                east, north = xyz[j, 0] - xyz[i, 0], xyz[j, 1] - xyz[i, 1]
                pairs[count] = _cast(
                    votes[count], x, y, east, north, cell, labels[i], labels[j], len(planes)
                )
                count += 1
    for row in range(index.shape[0]):
        for col in range(index.shape[1]):
            i, east, north = index[row, col], float(dx[row, col]), float(dy[row, col])
            if i < 0 or not thin[row, col]:
                continue
            r, c = -round(north / math.hypot(east, north)), round(east / math.hypot(east, north))
            above, below = index[row + r, col + c], index[row - r, col - c]
            if min(above, below) >= 0 and labels[above] != labels[below]:
                x, y, size = xyz[i, 0], xyz[i, 1], SOBEL_VOTE * cell
                pairs[count] = _cast(
                    votes[count], x, y, east, north, size, labels[below], labels[above], len(planes)
                )
                count += 1
    cells, fine = np.zeros(len(planes)), np.zeros(count, np.bool_)
    for label in labels:
        cells[label] += 1
    for k in range(count):
        fine[k] = (
            min(cells[pairs[k] // len(planes)], cells[pairs[k] % len(planes)]) * cell**2
            < SMALL_PART
        )
    return votes[:count], pairs[:count], fine


@kernel
def _cast(
    vote: Floats,
    x: float,
    y: float,
    east: float,
    north: float,
    size: float,
    start: int,
    end: int,
    n: int,
) -> int:
    """Fill in a vote of this size, in the direction from plane `start` to `end`. Returns the number of that pair."""
    scale = (size if start < end else -size) / math.hypot(east, north)
    vote[0], vote[1], vote[2], vote[3] = x, y, east * scale, north * scale
    return min(start, end) * n + max(start, end)

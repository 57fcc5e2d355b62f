"""Sort the borders between regions into ridges, which are exact, and steps, which vote for lines."""

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.raster.edges import JumpEdges
from dsmbuild.raster.hough import Voters
from dsmbuild.raster.regions import Regions

ON_RIDGE = 1.0  # cells: a border this close to where its two planes meet is that ridge
NEAR_RIDGE = 2.0  # cells: from this close it offers the ridge as well as a step
LOW_STEP, FURTHEST_RIDGE = 0.15, 6.0  # m
SOBEL_VOTE = 0.5
SMALL_PART = 6.0  # m²


def _borders(regions: Regions) -> tuple[Floats, Floats, np.ndarray, Floats, Floats]:
    """Of each link between two regions: middle, direction, pair of planes, their difference, and how far they meet."""
    field = regions.field
    labels = regions.labels[field.links]
    links = field.links[labels[:, 0] != labels[:, 1]]
    links = np.where((regions.labels[links[:, 0]] < regions.labels[links[:, 1]])[:, None], links, links[:, ::-1])
    one, other = regions.labels[links].T
    start, end = field.xyz[links[:, 0], :2], field.xyz[links[:, 1], :2]
    middle, gap = (start + end) / 2, regions.planes.abc[one] - regions.planes.abc[other]
    step, tilt = np.abs((gap[:, :2] * middle).sum(axis=1) + gap[:, 2]), np.hypot(gap[:, 0], gap[:, 1])
    distance = np.divide(step, tilt, out=np.full(len(step), np.inf), where=tilt > 1e-9)
    # Between nearly parallel planes a border that is hardly a step can lie far from where they meet.
    distance[(step < LOW_STEP) & (distance < FURTHEST_RIDGE)] = 0
    return middle, end - start, one * len(regions.planes) + other, gap, distance


def ridge_lines(regions: Regions) -> Floats:
    """Where neighbouring planes meet: ridges, hips and valleys as segments (m, 4), longest first."""
    field, (middle, _, pair, gap, distance) = regions.field, _borders(regions)
    near = np.flatnonzero(distance < NEAR_RIDGE * field.cell)
    if not len(near):
        return np.zeros((0, 4))
    near = near[np.argsort(pair[near], kind="stable")]
    first = np.flatnonzero(np.diff(pair[near], prepend=-1))
    line = gap[near] / np.hypot(gap[near, 0], gap[near, 1])[:, None]
    direction = np.column_stack([-line[:, 1], line[:, 0]])
    along = (middle[near] * direction).sum(axis=1)
    start, end = np.minimum.reduceat(along, first) - field.cell / 2, np.maximum.reduceat(along, first) + field.cell / 2
    foot, direction = -line[first, 2:] * line[first, :2], direction[first]
    segments = np.hstack([foot + start[:, None] * direction, foot + end[:, None] * direction])
    return segments[np.argsort(start - end, kind="stable")]


def step_voters(regions: Regions, jumps: JumpEdges) -> Voters:
    """The region borders that are no ridge, and the thinned jump edges between two regions."""
    field, (middle, across, pair, _, distance) = regions.field, _borders(regions)
    step = distance >= ON_RIDGE * field.cell
    across = across[step] * field.cell / np.hypot(*across[step].T)[:, None]

    rows, cols = np.nonzero(jumps.thin & (field.index >= 0))
    uphill = np.column_stack([jumps.dx[rows, cols], jumps.dy[rows, cols]])
    uphill /= np.hypot(*uphill.T)[:, None]
    east, north = np.round(uphill).astype(int).T
    labels = np.append(regions.labels, -1)
    above, below = labels[field.index[rows - north, cols + east]], labels[field.index[rows + north, cols - east]]
    between = (above != below) & (above >= 0) & (below >= 0)
    votes = uphill * np.where(below < above, SOBEL_VOTE, -SOBEL_VOTE)[:, None] * field.cell
    pairs = np.minimum(above, below) * len(regions.planes) + np.maximum(above, below)
    pairs = np.concatenate([pair[step], pairs[between]])
    small = np.bincount(regions.labels, minlength=len(regions.planes)) * field.cell**2 < SMALL_PART
    return Voters(
        np.concatenate([middle[step], field.xyz[field.index[rows, cols][between], :2]]),
        np.concatenate([across, votes[between]]),
        pairs,
        small[pairs // len(small)] | small[pairs % len(small)],
    )

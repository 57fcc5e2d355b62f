"""Sort the borders between roof regions into ridges and steps.

Where two planes intersect close to their border, that border is a ridge, a hip or a valley, and the
intersection gives its line exactly. Any other border is a step. The planes do not say where a step
runs, so its points vote for lines in the Hough transform.
"""

import math

import numpy as np
import skimage.measure

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints, Ints1D, Ints2D
from dsmbuild.roof.raster.cells import cell_image
from dsmbuild.roof.raster.hough import EdgePoints
from dsmbuild.roof.raster.regions import Regions
from dsmbuild.roof.thresholds import MIN_STEP_HEIGHT

#: A border within this many cells of the intersection of its planes offers that line as a ridge.
MAX_RIDGE_DISTANCE_CELLS = 2.0
#: A border at least this many cells from that intersection votes as a step. Between the two
#: distances it does both.
MIN_STEP_DISTANCE_CELLS = 1.0
#: A border that is too low to be a step is a ridge if its planes meet within this many metres.
MAX_SHALLOW_RIDGE_DISTANCE = 6.0
#: Planes whose gradients differ by no more than this, in metres per metre, never meet.
PARALLEL_GRADIENT_ROUNDING = 1e-9
#: A cell of a jump edge votes with this share of its width, since the border there votes too.
JUMP_EDGE_VOTE = 0.5
#: A patch of less than this many m² is a small part, whose sides need only half the votes.
MAX_HALF_VOTE_PATCH_AREA = 6.0


def ridge_lines(regions: Regions) -> Floats:
    """Return the ridges, hips and valleys as segments (m, 4), the longest first."""
    field = regions.field
    planes = np.ascontiguousarray(regions.planes.abc)
    segments, lengths = _find_ridges(
        field.xyz, field.links, regions.labels, planes, field.cell, MIN_STEP_HEIGHT
    )
    return segments[(-lengths).argsort(kind="stable")]


def step_points(regions: Regions, jumps: JumpEdges) -> EdgePoints:
    """Return the points on the borders that are no ridge, and on the jump edges between regions."""
    field = regions.field
    is_inside = field.index >= 0
    # Dormers in a row share a plane, but each has its own sides. So each patch votes by itself.
    image = cell_image(regions.labels + 1, field.index)
    patches = skimage.measure.label(image, connectivity=1)[is_inside].astype(int, copy=False) - 1

    rows, cols = (jumps.thin & is_inside).nonzero()
    dx, dy = jumps.dx[rows, cols], jumps.dy[rows, cols]
    jump_cells = np.array([rows, cols])
    gradients = np.array([dx, dy, np.hypot(dx, dy)], float)
    planes = np.ascontiguousarray(regions.planes.abc)
    xy, votes, (lower, higher) = _collect_votes(
        field.xyz,
        field.links,
        field.index,
        regions.labels,
        patches,
        planes,
        jump_cells,
        gradients,
        field.cell,
        MIN_STEP_HEIGHT,
    )

    is_small = np.bincount(patches) * field.cell**2 < MAX_HALF_VOTE_PATCH_AREA
    return EdgePoints(
        xy=xy,
        across=votes,
        border=lower * len(is_small) + higher,
        on_small_part=is_small[lower] | is_small[higher],
    )


@subkernel
def _plane_difference(planes: Floats, first: int, second: int) -> tuple[float, float, float]:
    """Return the a, b and c of one of the planes (k, 3) less those of another."""
    return (
        planes[first, 0] - planes[second, 0],
        planes[first, 1] - planes[second, 1],
        planes[first, 2] - planes[second, 2],
    )


@subkernel
def _distance_to_intersection(
    x: float, y: float, difference: tuple[float, float, float], min_step: float
) -> float:
    """Return the metres from a point to the line in which two planes meet.

    `difference` is the one plane less the other, and a step is at least `min_step` metres high.
    """
    a, b, c = difference
    gradient = math.sqrt(a * a + b * b)
    if gradient <= PARALLEL_GRADIENT_ROUNDING:
        return math.inf
    step = abs(a * x + b * y + c)
    distance = step / gradient
    # Nearly parallel planes can meet far from a border that is hardly a step.
    if step < min_step and distance < MAX_SHALLOW_RIDGE_DISTANCE:
        return 0.0
    return distance


@kernel
def _find_ridges(
    xyz: Floats2D, links: Ints2D, labels: Ints1D, planes: Floats2D, cell: float, min_step: float
) -> tuple[Floats, Floats]:
    """Return the segment (m, 4) and the length (m,) of the ridge of each pair of planes (k, 3).

    `xyz` (n, 3) and `links` are those of a `CellField`, and `labels` (n,) has each cell's plane.
    """
    # The ridges of each lower plane form a linked list, which starts at its latest ridge.
    latest_ridges = np.full(len(planes), -1)
    earlier_ridges = np.empty(len(links), np.int64)
    higher_planes = np.empty(len(links), np.int64)
    # Each ridge is the line a x + b y + c = 0 with a unit normal (a, b), from a start to an end.
    lines = np.empty((len(links), 3))
    starts = np.empty(len(links))
    ends = np.empty(len(links))
    count = 0
    for link in range(len(links)):
        first, second = links[link, 0], links[link, 1]
        if labels[first] == labels[second]:
            continue
        lower, higher = min(labels[first], labels[second]), max(labels[first], labels[second])
        x, y = (xyz[first, 0] + xyz[second, 0]) / 2, (xyz[first, 1] + xyz[second, 1]) / 2
        difference = _plane_difference(planes, lower, higher)
        distance = _distance_to_intersection(x, y, difference, min_step)
        if distance >= MAX_RIDGE_DISTANCE_CELLS * cell:
            continue

        ridge = latest_ridges[lower]
        while ridge >= 0 and higher_planes[ridge] != higher:
            ridge = earlier_ridges[ridge]
        if ridge < 0:
            ridge = count
            count += 1
            earlier_ridges[ridge] = latest_ridges[lower]
            latest_ridges[lower] = ridge
            higher_planes[ridge] = higher
            for col in range(3):
                lines[ridge, col] = difference[col] / math.hypot(difference[0], difference[1])
            starts[ridge], ends[ridge] = math.inf, -math.inf

        # The ridge is as long as the border beside it.
        along = y * lines[ridge, 0] - x * lines[ridge, 1]
        starts[ridge] = min(starts[ridge], along - cell / 2)
        ends[ridge] = max(ends[ridge], along + cell / 2)

    segments = np.empty((count, 4))
    lengths = np.empty(count)
    for ridge in range(count):
        a, b, c = lines[ridge, 0], lines[ridge, 1], lines[ridge, 2]
        start, end = starts[ridge], ends[ridge]
        segments[ridge, 0], segments[ridge, 1] = -c * a - start * b, -c * b + start * a
        segments[ridge, 2], segments[ridge, 3] = -c * a - end * b, -c * b + end * a
        lengths[ridge] = end - start
    return segments, lengths


@kernel
def _collect_votes(
    xyz: Floats2D,
    links: Ints2D,
    index: Ints2D,
    labels: Ints1D,
    patches: Ints1D,
    planes: Floats2D,
    jump_cells: Ints2D,
    gradients: Floats2D,
    cell: float,
    min_step: float,
) -> tuple[Floats, Floats, Ints]:
    """Find the points on the steps between patches, and their votes.

    Parameters
    ----------
    xyz, links, index : array
        Those of a `CellField`.
    labels, patches : (n,) int array
        The plane and the patch of each cell.
    planes : (k, 3) array
        The planes.
    jump_cells : (2, j) int array
        The row and the column of each cell on a thinned jump edge.
    gradients : (3, j) array
        The rise there to the east, to the north, and straight uphill.
    cell, min_step : float
        The width of a cell and the least height of a step, in metres.

    Returns
    -------
    xy : (m, 2) array
        The points.
    votes : (m, 2) array
        A vector across the step at each point. It points away from the patch with the lower
        number, so that the votes of a border agree.
    sides : (2, m) int array
        The lower and the higher number of the patches beside each point.
    """
    size = len(links) + jump_cells.shape[1]
    xy = np.empty((size, 2))
    votes = np.empty((size, 2))
    sides = np.empty((2, size), np.int64)
    count = 0
    for source in range(size):
        if source < len(links):
            # Two neighbouring cells vote between them, where their planes show a step.
            first, second = links[source, 0], links[source, 1]
            if patches[first] == patches[second]:
                continue
            x, y = (xyz[first, 0] + xyz[second, 0]) / 2, (xyz[first, 1] + xyz[second, 1]) / 2
            difference = _plane_difference(planes, labels[first], labels[second])
            distance = _distance_to_intersection(x, y, difference, min_step)
            if distance < MIN_STEP_DISTANCE_CELLS * cell:
                continue
            dx, dy = xyz[second, 0] - xyz[first, 0], xyz[second, 1] - xyz[first, 1]
            scale = cell / math.hypot(dx, dy)
        else:
            # A cell of a jump edge votes if the cells below and above it are in different patches.
            jump = source - len(links)
            row, col = jump_cells[0, jump], jump_cells[1, jump]
            dx, dy, rise = gradients[0, jump], gradients[1, jump], gradients[2, jump]
            has_neighbours = 0 < row < len(index) - 1 and 0 < col < index.shape[1] - 1
            if not (has_neighbours and rise > 0):
                continue
            east, north = round(dx / rise), round(dy / rise)
            first, second = index[row + north, col - east], index[row - north, col + east]
            if first < 0 or second < 0 or patches[first] == patches[second]:
                continue
            x, y = xyz[index[row, col], 0], xyz[index[row, col], 1]
            scale = JUMP_EDGE_VOTE * cell / rise

        if patches[first] > patches[second]:
            first, second = second, first
            scale = -scale
        xy[count, 0], xy[count, 1] = x, y
        votes[count, 0], votes[count, 1] = dx * scale, dy * scale
        sides[0, count], sides[1, count] = patches[first], patches[second]
        count += 1
    return xy[:count], votes[:count], sides[:, :count]

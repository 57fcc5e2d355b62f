"""Sort the borders between roof regions into ridges and steps.

Where two planes intersect close to their border, that border is a ridge, a hip or a valley, and the
intersection gives its line exactly. Any other border is a step. The planes do not say where a step
runs, so its points vote for lines in the Hough transform.
"""

import numpy as np
import skimage.measure

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.model import CellField, Floats, Ints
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
    field, planes = regions.field, regions.planes.abc
    links, middles = _border_links(field, regions.labels)
    lower, higher = np.sort(regions.labels[links]).T
    differences = planes[lower] - planes[higher]
    distances = _distance_to_intersection(middles, differences)
    on_ridge = distances < MAX_RIDGE_DISTANCE_CELLS * field.cell

    # Each pair of planes has one ridge: the line a x + b y + c = 0, with a unit normal (a, b).
    pairs = (lower * len(planes) + higher)[on_ridge]
    _, first_links, ridge = np.unique(pairs, return_index=True, return_inverse=True)
    a, b, c = differences[on_ridge][first_links].T
    a, b, c = np.array([a, b, c]) / np.hypot(a, b)

    # The ridge is as long as the border beside it.
    x, y = middles[on_ridge].T
    along = y * a[ridge] - x * b[ridge]
    start = np.full(len(a), np.inf)
    end = np.full(len(a), -np.inf)
    np.minimum.at(start, ridge, along - field.cell / 2)
    np.maximum.at(end, ridge, along + field.cell / 2)

    segments = np.column_stack(
        [-c * a - start * b, -c * b + start * a, -c * a - end * b, -c * b + end * a]
    )
    lengths = end - start
    return segments[np.lexsort([first_links, -lengths])]


def step_points(regions: Regions, jumps: JumpEdges) -> EdgePoints:
    """Return the points on the borders that are no ridge, and on the jump edges between regions."""
    field = regions.field
    # Dormers in a row share a plane, but each has its own sides. So each patch votes by itself.
    image = cell_image(regions.labels + 1, field.index)
    patches = skimage.measure.label(image, connectivity=1)[field.index >= 0] - 1

    link_xy, link_directions, link_cells = _points_on_borders(regions, patches)
    jump_xy, jump_directions, jump_cells = _points_on_jump_edges(field, patches, jumps)
    link_votes = _scale_votes(link_directions, patches[link_cells], field.cell)
    jump_votes = _scale_votes(jump_directions, patches[jump_cells], JUMP_EDGE_VOTE * field.cell)

    lower, higher = np.sort(patches[np.concatenate([link_cells, jump_cells])]).T
    is_small = np.bincount(patches) * field.cell**2 < MAX_HALF_VOTE_PATCH_AREA
    return EdgePoints(
        xy=np.concatenate([link_xy, jump_xy]),
        across=np.concatenate([link_votes, jump_votes]),
        border=lower * len(is_small) + higher,
        on_small_part=is_small[lower] | is_small[higher],
    )


def _border_links(field: CellField, labels: Ints) -> tuple[Ints, Floats]:
    """Return the pairs of neighbouring cells (m, 2) whose labels differ, and their middles."""
    first, second = field.links.T
    links = field.links[labels[first] != labels[second]]
    middles = (field.xyz[links[:, 0], :2] + field.xyz[links[:, 1], :2]) / 2
    return links, middles


def _distance_to_intersection(xy: Floats, differences: Floats) -> Floats:
    """Return the metres from each point (m, 2) to the line in which the planes beside it meet.

    A row of `differences` (m, 3) is the one plane less the other.
    """
    x, y = xy.T
    a, b, c = differences.T
    steps = np.abs(a * x + b * y + c)
    gradients = np.sqrt(a * a + b * b)
    distances = np.full(len(xy), np.inf)
    np.divide(steps, gradients, out=distances, where=gradients > PARALLEL_GRADIENT_ROUNDING)
    # Nearly parallel planes can meet far from a border that is hardly a step.
    distances[(steps < MIN_STEP_HEIGHT) & (distances < MAX_SHALLOW_RIDGE_DISTANCE)] = 0
    return distances


def _points_on_borders(regions: Regions, patches: Ints) -> tuple[Floats, Floats, Ints]:
    """Find the points between neighbouring cells of two patches, where the planes show a step.

    Returns
    -------
    xy : (m, 2) array
        The points.
    directions : (m, 2) array
        A vector across the step at each point.
    cells : (m, 2) int array
        The cells from which and to which each vector points.
    """
    field = regions.field
    links, middles = _border_links(field, patches)
    planes = regions.planes.abc[regions.labels[links]]
    distances = _distance_to_intersection(middles, planes[:, 0] - planes[:, 1])
    on_step = distances >= MIN_STEP_DISTANCE_CELLS * field.cell
    first, second = links[on_step].T
    return middles[on_step], field.xyz[second, :2] - field.xyz[first, :2], links[on_step]


def _points_on_jump_edges(
    field: CellField, patches: Ints, jumps: JumpEdges
) -> tuple[Floats, Floats, Ints]:
    """Find the cells of the thinned jump edges that have another patch on either side.

    The result is like that of `_points_on_borders`. The directions point uphill.
    """
    rows, cols = np.nonzero(jumps.thin & (field.index >= 0))
    gradients = np.array([jumps.dx[rows, cols], jumps.dy[rows, cols]])
    east, north = np.rint(gradients / np.hypot(*gradients)).astype(int)
    below = field.index[rows + north, cols - east]
    above = field.index[rows - north, cols + east]
    on_step = (below >= 0) & (above >= 0) & (patches[below] != patches[above])

    xy = field.xyz[field.index[rows, cols], :2]
    return xy[on_step], gradients.T[on_step], np.column_stack([below, above])[on_step]


def _scale_votes(directions: Floats, patches: Ints, length: float) -> Floats:
    """Return votes of one length along some directions (m, 2), between pairs of patches (m, 2).

    Each vote points away from the patch with the lower number, so that those of a border agree.
    """
    signed_lengths = np.where(patches[:, 0] < patches[:, 1], length, -length)
    scales = signed_lengths / np.hypot(*directions.T)
    return directions * scales[:, None]

"""Turn the cells inside an outline into samples, each with the uncertainty that the sensor leaves.

A cell near the outline mixes the roof with whatever lies beyond it, and the outline is itself a
little out of place. So each sample records how much of its height comes from inside, which height
the rest comes from, and how much variance the wall adds. Where neighbouring cells share their
noise, the samples are thinned out and each counts for less than an independent measurement.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy.special import ndtr

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.model import CellField, Floats, Grid, Ints, Mask
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.shapes.predict import (
    SAMPLE_COVER,
    SAMPLE_IS_HIDDEN,
    SAMPLE_NOISE_VARIANCE,
    SAMPLE_OUTLINE_VARIANCE,
    SAMPLE_OUTSIDE_Z,
    SAMPLE_ROW_COUNT,
    level_states,
    student_misfit,
)
from dsmbuild.sensor import Optics, Sensor

#: Where the noise is correlated, the cells of a large roof are thinned out towards this many.
TARGET_SAMPLE_COUNT = 800
#: Noise that is correlated over more than this many metres is smooth.
MIN_SMOOTH_NOISE_CORRELATION = 1.5
#: A side of the outline that is longer than this many metres gives a direction for slopes.
MIN_DIRECTION_SIDE_LENGTH = 2.0

#: Even a surveyed outline is this many metres off the edge of the roof.
MIN_OUTLINE_ERROR = 0.1
#: An outline is off by this many cells if all of its rim shows the ground. An offset uncovers half
#: of the rim.
OUTLINE_ERROR_PER_BARE_RIM = 4.0
#: The placement measures depths only near the outline. They do for a wall whose standard deviation
#: is up to this many cells.
MAX_NARROW_WALL_CELLS = 0.7
#: The heights outside are read no further out than this share of the way to the window's edge.
MAX_OUTSIDE_DEPTH_SHARE = 0.95
#: A cell maximum shows the roof while its centre is up to this many cells beyond an outline that
#: has lower ground outside.
CELL_MAXIMUM_OVERHANG = 0.7
#: The wall along the outline is known, so it leaves this share of the variance of any other wall.
OUTLINE_VARIANCE_SHARE = 0.3
#: A cell maximum beside lower ground shows either the ground or the roof, so it keeps only this
#: share of that variance.
LOWER_GROUND_VARIANCE_SHARE = 0.1
#: The blur across the outline has at least this variance in cells², since OpenCV needs some.
MIN_OUTLINE_BLUR_VARIANCE = 0.01
#: A cell with less than this weight on measured cells outside is out of reach of their blur.
MIN_OUTSIDE_BLUR_WEIGHT = 1e-5


@dataclass(frozen=True)
class RoofSamples:
    """The heights inside one outline, and what else the fit of a roof needs to know.

    Attributes
    ----------
    samples : (8, n) array
        The position, the height and the uncertainty of each sample, in the rows of `predict`.
    weight : float
        The share of an independent measurement that each sample is worth.
    index : (rows, cols) int array
        The sample in each cell of the thinned grid, or -1.
    links : (2, m) int array
        The samples on either side of each border between those cells, with -1 beyond the outline.
    spacing : float
        The width of those cells in metres.
    optics : Optics
        How the sensor softens a roof.
    sides : (s, 4) array
        The sides of the outline, as x1, y1, x2, y2.
    directions : (d, 2) array
        The unit vectors that slopes tend to follow: along the box angles and the long sides, and
        at right angles to them.
    base : float
        The height of open ground in metres, at which the roof lies before any block raises it.
    rounding_misfit : float
        The misfit of a sample that is off by half of the step in which the heights are stored.
        Rounding explains that much, so a smaller misfit is no better.
    has_smooth_noise : bool
        Whether the noise is smooth while the roof's detail is only blurred, and not filtered away.
    """

    samples: Floats
    weight: float
    index: Ints
    links: Ints
    spacing: float
    optics: Optics
    sides: Floats
    directions: Floats
    base: float
    rounding_misfit: float
    has_smooth_noise: bool

    def __len__(self) -> int:
        return self.samples.shape[1]

    @cached_property
    def xyz(self) -> Floats:
        """The measured point (n, 3) of each sample."""
        return self.samples[:3].T.copy()

    @cached_property
    def xy(self) -> Floats:
        """The position (n, 2) of each sample."""
        return self.samples[:2].T.copy()

    @cached_property
    def ground_states(self) -> Floats:
        """The state (4, n) of each sample before any block is added."""
        return level_states(len(self), self.base)


def _look_up(values: np.ndarray, index: Ints) -> np.ndarray:
    """Return `values[index]`, with 0 or False where the index is -1."""
    return np.concatenate((values, np.zeros(1, values.dtype)))[index]


def gather_samples(
    grid: Grid,
    place: CellPlacement,
    field: CellField,
    sensor: Sensor,
    sides: Floats,
    angles: Floats,
    base: float,
) -> RoofSamples:
    """Make samples of the cells inside an outline that show a roof, a tree or a yard.

    Parameters
    ----------
    grid : Grid
        The heights in and around the outline.
    place : CellPlacement
        Where each cell lies relative to the outline.
    field : CellField
        The cells inside the outline. Those with a weight of 0 give no sample.
    sensor : Sensor
        How the heights were measured.
    sides : (s, 4) array
        The sides of the outline.
    angles : (k,) array
        Its box angles in radians.
    base : float
        The height of open ground in metres.

    Returns
    -------
    RoofSamples
    """
    # A cell that has a height but no weight is too low for a roof.
    is_low = _look_up((field.weight == 0) & ~np.isnan(field.xyz[:, 2]), field.index)
    cover, outside_z, outline_variance = outline_effects(grid, place, sensor, is_low)

    # Thinning must leave enough samples, and at least one for each independent height.
    independent_area = sensor.sample_area(grid.cell)
    cells_per_sample = min(len(field.xyz) / TARGET_SAMPLE_COUNT, independent_area / grid.cell**2)
    stride = max(int(math.sqrt(cells_per_sample)), 1)
    spacing = stride * grid.cell
    weight = spacing**2 / independent_area

    table = np.empty((SAMPLE_ROW_COUNT, len(field.xyz)))
    table[:3] = field.xyz.T
    table[SAMPLE_IS_HIDDEN] = field.hidden
    table[SAMPLE_COVER] = cover[place.inside]
    table[SAMPLE_OUTSIDE_Z] = outside_z[place.inside]
    table[SAMPLE_NOISE_VARIANCE] = sensor.noise**2
    table[SAMPLE_OUTLINE_VARIANCE] = outline_variance[place.inside]

    cells = field.index[::stride, ::stride]
    is_sample = _look_up(field.weight > 0, cells)
    index = np.full(cells.shape, -1)
    index[is_sample] = np.arange(np.count_nonzero(is_sample))

    is_correlated = sensor.correlation > MIN_SMOOTH_NOISE_CORRELATION
    return RoofSamples(
        samples=table.take(cells[is_sample], axis=1),
        weight=weight,
        index=index,
        links=_sample_links(index, is_inside=cells >= 0),
        spacing=spacing,
        optics=sensor.optics(grid.cell),
        sides=sides,
        directions=_slope_directions(sides, angles),
        base=base,
        rounding_misfit=weight * float(student_misfit(sensor.step / 2, sensor.noise**2)),
        has_smooth_noise=is_correlated and not sensor.is_filtered and not sensor.step,
    )


def _sample_links(index: Ints, is_inside: Mask) -> Ints:
    """Return the samples (2, m) on either side of each border between cells, with -1 outside.

    A border is left out if it has no sample, or lies beside an inside cell that gave none.
    """
    gap = -2
    marked = np.where(is_inside & (index < 0), gap, index)
    across = marked[:, :-1].ravel(), marked[:, 1:].ravel()
    down = marked[:-1].ravel(), marked[1:].ravel()
    links = np.hstack([across, down])
    has_sample = links.max(axis=0) >= 0
    has_gap = links.min(axis=0) == gap
    return links.compress(has_sample & ~has_gap, axis=1)


def _slope_directions(sides: Floats, angles: Floats) -> Floats:
    """Return the four unit vectors of each box angle and of each long side, as one array (d, 2)."""
    vectors = sides[:, 2:] - sides[:, :2]
    long_vectors = vectors[np.hypot(*vectors.T) > MIN_DIRECTION_SIDE_LENGTH]
    bearings = np.append(angles, np.arctan2(long_vectors[:, 1], long_vectors[:, 0]))
    bearings = (bearings[:, None] + np.arange(4) * np.pi / 2).ravel()
    return np.column_stack([np.cos(bearings), np.sin(bearings)])


def lidar_samples(xyz: Floats, noise: float) -> Floats:
    """Return the samples (8, n) of lidar cells (n, 3) that are clear of the outline.

    `noise` is the standard deviation of their heights in metres.
    """
    samples = np.zeros((SAMPLE_ROW_COUNT, len(xyz)))
    samples[:3] = xyz.T
    samples[SAMPLE_COVER] = 1
    samples[SAMPLE_NOISE_VARIANCE] = noise**2
    return samples


def outline_effects(
    grid: Grid, place: CellPlacement, sensor: Sensor, low: Mask
) -> tuple[Floats, Floats, Floats]:
    """Find how the heights beyond an outline show in the cells inside it.

    Parameters
    ----------
    grid : Grid
        The heights in and around the outline.
    place : CellPlacement
        Where each cell lies relative to the outline.
    sensor : Sensor
        How the heights were measured.
    low : (rows, cols) bool array
        The cells inside that show the ground. Many along the rim mean that the outline is off.

    Returns
    -------
    cover : (rows, cols) array
        The share of each cell's height that comes from inside the outline.
    outside_z : (rows, cols) array
        The height in metres that the rest comes from.
    variance : (rows, cols) array
        The variance in m² that the cell gets from the wall along the outline.
    """
    optics = sensor.optics(grid.cell)
    outline_error = _outline_offset_cells(place, low) * grid.cell + MIN_OUTLINE_ERROR
    wall_deviation = math.hypot(optics.wall_width, outline_error)
    if wall_deviation > MAX_NARROW_WALL_CELLS * grid.cell:
        depth = _signed_distance(place.inside) * grid.cell
    else:
        depth = place.depth * grid.cell
    wall_reach = 2 * wall_deviation + optics.dilation
    inner_z, outer_z = _heights_beside_wall(grid, depth, wall_reach)

    cover = np.ones_like(depth)
    outside_z = outer_z
    variance_share = np.full_like(depth, OUTLINE_VARIANCE_SHARE * optics.wall_variance)
    if sensor.kind == "mean":
        cover = np.clip(0.5 + depth / grid.cell, 0, 1)
    elif sensor.kind == "stereo":
        if not sensor.is_filtered:
            cover, outside_z = _blur_across_outline(grid, place, optics.wall_width)
    else:
        # The highest point in a cell is the neighbour's if that is higher, and else the roof's.
        is_lower = (outer_z <= inner_z) | (sensor.kind == "points")
        depth = depth + np.where(is_lower, CELL_MAXIMUM_OVERHANG * grid.cell, -optics.dilation)
        cover = np.where(is_lower, 1, ndtr(depth / optics.wall_width))
        variance_share[is_lower] *= LOWER_GROUND_VARIANCE_SHARE

    # A cell that may be on either side of the wall has the variance of a choice of two heights.
    chance_inside = ndtr(depth / wall_deviation)
    relative_variance = variance_share * chance_inside * (1 - chance_inside)
    if sensor.kind == "mean":
        # A raster is also taken for means if nothing tells, and then its cells may not mix at all.
        relative_variance = np.maximum(relative_variance, (1 - cover) ** 2)
    return cover, outside_z, relative_variance * (outer_z - inner_z) ** 2


def _outline_offset_cells(place: CellPlacement, is_low: Mask) -> float:
    """Estimate by how many cells the outline is off, from the ground that shows along its rim."""
    is_rim = place.inside & (place.depth < 1)
    if not is_rim.any():
        return 0.0
    return OUTLINE_ERROR_PER_BARE_RIM * float(is_low[is_rim].mean())


def _signed_distance(is_inside: Mask) -> Floats:
    """Return each cell's distance in cells from the edge of a mask, positive inside."""
    inwards = cv2.distanceTransform(is_inside.view(np.uint8), cv2.DIST_L2, 5)
    outwards = cv2.distanceTransform((~is_inside).view(np.uint8), cv2.DIST_L2, 5)
    return np.where(is_inside, inwards - 0.5, 0.5 - outwards)


def _heights_beside_wall(grid: Grid, depth: Floats, wall_reach: float) -> tuple[Floats, Floats]:
    """Return the nearest heights inside and outside the outline that are clear of its wall.

    `depth` (rows, cols) is the distance inside the outline, and the wall shows up to `wall_reach`
    from it, both in metres. Nearer cells are used where the roof or the window is too small.
    """
    is_measured = ~np.isnan(grid.z)
    outer_clearance = min(wall_reach, -MAX_OUTSIDE_DEPTH_SHARE * depth.min())
    almost_deepest = depth.max(initial=0, where=is_measured) - grid.cell / 3
    inner_clearance = min(outer_clearance, almost_deepest)
    inner_z = _nearest_heights(grid.z, is_measured & (depth >= inner_clearance))
    outer_z = _nearest_heights(grid.z, is_measured & (depth < -outer_clearance))
    return inner_z, outer_z


def _nearest_heights(z: Floats, is_source: Mask) -> Floats:
    """Return the height of the nearest source cell, or of any measured cell if there is none."""
    if not is_source.any():
        is_source = ~np.isnan(z)
    return z.ravel()[nearest_cells(is_source)].astype(float)


def _blur_across_outline(grid: Grid, place: CellPlacement, width: float) -> tuple[Floats, Floats]:
    """Return the cover and the height outside, for a sensor with a blur of `width` metres.

    Both are taken from the cells just outside the outline, which hold some of the roof themselves.
    If a wall is out of place, they are off in the same way as the cells inside, so most of that
    error cancels.
    """
    # The width of a cell accounts for a variance of 1/12 already.
    sigma = math.sqrt(max((width / grid.cell) ** 2 - 1 / 12, MIN_OUTLINE_BLUR_VARIANCE))

    def blur(image: Floats) -> Floats:
        return cv2.GaussianBlur(image, (0, 0), sigma)

    inside_share = np.clip(place.depth + 0.5, 0, 1)
    roof_share = blur(inside_share)
    weights = (1 - inside_share) * (~np.isnan(grid.z) & ~place.inside)
    total_weights = blur(weights)
    is_reached = total_weights > MIN_OUTSIDE_BLUR_WEIGHT
    total_weights[~is_reached] = 1
    outside_z = blur(weights * np.nan_to_num(grid.z)) / total_weights
    roof_share_outside = blur(weights * roof_share) / total_weights
    cover = np.where(is_reached, 1 - (1 - roof_share) / (1 - roof_share_outside), 1)
    return cover.clip(0, 1), outside_z

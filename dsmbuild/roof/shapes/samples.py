"""Turn the cells inside an outline into samples, each with what the sensor leaves uncertain."""

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy.special import ndtr

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.model import CellField, Floats, Grid, Ints, Mask
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.shapes.predict import COVER, HEIGHT, VARIANCE, WEIGHT, misfit_of
from dsmbuild.sensor import LIDAR_SAMPLE, Optics, Sensor

#: Even a surveyed outline is this many metres off the edge of the roof.
OUTLINE_ERROR = 0.1
#: Where the noise is correlated, a roof with more cells than this is sampled more thinly.
ENOUGH_SAMPLES = 800
#: Noise that is alike over more than this many metres is smooth.
SMOOTH_NOISE = 1.5
#: A side of this many metres gives a direction.
LONG_SIDE = 2.0
#: It is off by this many cells if all of its rim shows the ground. An offset uncovers half of that.
OFFSET_FACTOR = 4.0
#: A cell maximum shows the roof while its centre is up to this many cells beyond a lower outline.
LOWER_SIDE = 0.7
#: The wall along the outline is known, so it leaves this share of the variance of any other.
OUTLINE_SHARE = 0.3
#: A cell maximum beside lower ground shows either that or the roof, so this share of that is left.
LOWER_SHARE = 0.1


@dataclass(frozen=True)
class RoofSamples:
    """The heights inside one outline, as `predict.py` takes them.

    Attributes
    ----------
    samples : (n, 9) array
        The place, the height and the uncertainty of each measured cell.
    index : (rows, cols) int array
        The sample at each place of a grid, or -1.
    links : (2, m) int array
        The samples on either side of each border between places. Beyond the outline lies -1.
    spacing : float
        The distance between the places of that grid in metres.
    optics : Optics
        How the sensor softens a roof.
    sides : (s, 4) array
        The sides of the outline.
    directions : (d, 2) array
        The unit vectors along the box angles and square to the long sides, which slopes tend to follow.
    base : float
        The height of open ground, at which the roof lies before any block raises it.
    rounding_cost : float
        The cost of a sample that is half a step off. Rounding explains that, so less is no better.
    has_smooth_noise : bool
        Whether the noise is smooth while the roof's detail is only blurred, and not filtered away.
    """

    samples: Floats
    index: Ints
    links: Ints
    spacing: float
    optics: Optics
    sides: Floats
    directions: Floats
    base: float
    rounding_cost: float
    has_smooth_noise: bool

    @cached_property
    def xyz(self) -> Floats:
        return self.samples[:, :3].copy()

    @cached_property
    def bare(self) -> Floats:
        """The state of each sample without any block."""
        states = np.zeros((len(self.samples), 4))
        states[:, HEIGHT] = self.base
        return states


def gather_samples(
    grid: Grid,
    place: CellPlacement,
    field: CellField,
    sensor: Sensor,
    sides: Floats,
    angles: Floats,
    base: float,
) -> RoofSamples:
    """Take the cells of a height field that show a roof, a tree or a yard."""
    optics = sensor.optics(grid.cell)
    low = np.append((field.weight == 0) & ~np.isnan(field.xyz[:, 2]), False)[field.index]
    cover, beyond, edge_variance = outline_effects(grid, place, sensor, low)
    area = sensor.sample_area(grid.cell)
    stride = int(math.sqrt(min(len(field.xyz) / ENOUGH_SAMPLES, area / grid.cell**2))) or 1
    spacing = stride * grid.cell
    weight = spacing**2 / area

    columns = [
        field.xyz,
        np.full(len(field.xyz), weight),
        field.hidden,
        cover[place.inside],
        beyond[place.inside],
        np.full(len(field.xyz), sensor.noise**2),
        edge_variance[place.inside],
    ]
    cells = field.index[::stride, ::stride]
    is_sample = np.append(field.weight > 0, False)[cells]
    index = np.where(is_sample, is_sample.cumsum().reshape(cells.shape) - 1, -1)
    samples = np.column_stack(columns)[cells[is_sample]]
    rounding_cost = weight * float(misfit_of(sensor.step / 2, sensor.noise**2))
    directions = _directions(sides, angles)
    places = index, _links(index, cells >= 0), spacing
    has_smooth_noise = (
        sensor.correlation > SMOOTH_NOISE and not sensor.is_filtered and not sensor.step
    )
    return RoofSamples(
        samples, *places, optics, sides, directions, base, rounding_cost, has_smooth_noise
    )


def _links(index: Ints, inside: Mask) -> Ints:
    """Return the samples on either side of each border, except beside a place without a height."""
    gap = -2
    places = np.where(inside & (index < 0), gap, index)
    across = places[:, :-1].ravel(), places[:, 1:].ravel()
    down = places[:-1].ravel(), places[1:].ravel()
    links = np.hstack([across, down])
    return links[:, (links.max(axis=0) >= 0) & (links.min(axis=0) > gap)]


def plain_samples(xyz: Floats, noise: float, cell: float) -> Floats:
    """Return the samples of some lidar cells that are clear of the outline."""
    samples = np.zeros((len(xyz), 9))
    samples[:, :3] = xyz
    samples[:, WEIGHT] = min(cell**2 / LIDAR_SAMPLE, 1)
    samples[:, COVER] = 1
    samples[:, VARIANCE] = noise**2
    return samples


def outline_effects(
    grid: Grid, place: CellPlacement, sensor: Sensor, low: Mask
) -> tuple[Floats, Floats, Floats]:
    """Find how what lies beyond the outline shows in the cells inside, of which some are `low`.

    Returns
    -------
    cover : (rows, cols) array
        The share of each cell's height that comes from inside the outline.
    beyond : (rows, cols) array
        The height that the rest comes from.
    variance : (rows, cols) array
        The variance that the cell gets from the wall along the outline.
    """
    optics = sensor.optics(grid.cell)
    measured = ~np.isnan(grid.z)
    error = _outline_error(place, low) * grid.cell + OUTLINE_ERROR
    spread = math.hypot(optics.wall_width, error)
    depth = (
        _signed_distance(place.inside) if spread > 0.7 * grid.cell else place.depth
    ) * grid.cell
    clear = min(2 * spread + optics.dilation, -0.95 * depth.min())
    deepest = depth.max(initial=0, where=measured) - grid.cell / 3
    outside = _nearest_heights(grid.z, measured & (depth < -clear))
    inside = _nearest_heights(grid.z, measured & (depth >= min(clear, deepest)))

    cover, beyond = np.ones_like(depth), outside
    share = np.full_like(depth, OUTLINE_SHARE * optics.wall_variance)
    if sensor.kind == "mean":
        cover = np.clip(0.5 + depth / grid.cell, 0, 1)
    elif sensor.kind == "stereo" and not sensor.is_filtered:
        cover, beyond = _blur_across(grid, place, optics.wall_width)
    elif sensor.kind != "stereo":
        # The highest point in a cell is the neighbour's if that is higher, and else the roof's.
        is_lower = (outside <= inside) | (sensor.kind == "points")
        depth = depth + np.where(is_lower, LOWER_SIDE * grid.cell, -optics.dilation)
        cover = np.where(is_lower, 1, ndtr(depth / optics.wall_width))
        share[is_lower] *= LOWER_SHARE

    doubt = ndtr(depth / spread)
    variance = share * doubt * (1 - doubt)
    if sensor.kind == "mean":
        # A raster is also taken for means if nothing tells, and then its cells may not mix at all.
        variance = np.maximum(variance, (1 - cover) ** 2)
    return cover, beyond, variance * (outside - inside) ** 2


def _outline_error(place: CellPlacement, low: Mask) -> float:
    """Return about how many cells the outline is off, from the ground that shows along it."""
    rim = place.inside & (place.depth < 1)
    return OFFSET_FACTOR * float(low[rim].mean()) if rim.any() else 0.0


def _blur_across(grid: Grid, place: CellPlacement, width: float) -> tuple[Floats, Floats]:
    """Return the cover and the height beyond, from the cells just outside the outline.

    Those cells hold some of the roof themselves. If a wall is out of place, they are off in the
    same way as the cells inside, so most of that error cancels.
    """
    cells = math.sqrt(max((width / grid.cell) ** 2 - 1 / 12, 0.01))

    def blurred(values: Floats) -> Floats:
        return cv2.GaussianBlur(values, (0, 0), cells)

    mask = np.clip(place.depth + 0.5, 0, 1)
    cover = blurred(mask)
    weights = (1 - mask) * (~np.isnan(grid.z) & ~place.inside)
    total = blurred(weights)
    is_reached = total > 1e-5
    total[~is_reached] = 1
    beyond = blurred(weights * np.nan_to_num(grid.z)) / total
    cover_beyond = blurred(weights * cover) / total
    return np.where(is_reached, 1 - (1 - cover) / (1 - cover_beyond), 1).clip(0, 1), beyond


def _directions(sides: Floats, angles: Floats) -> Floats:
    along = sides[:, 2:] - sides[:, :2]
    along = along[np.hypot(*along.T) > LONG_SIDE]
    bearings = np.append(angles, np.arctan2(along[:, 1], along[:, 0]))
    bearings = (bearings[:, None] + np.arange(4) * np.pi / 2).ravel()
    return np.column_stack([np.cos(bearings), np.sin(bearings)])


def _signed_distance(inside: Mask) -> Floats:
    """Return each cell's distance in cells from the edge of a mask, which is positive inside."""
    inwards, outwards = (
        cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, 5) for mask in (inside, ~inside)
    )
    return np.where(inside, inwards - 0.5, 0.5 - outwards)


def _nearest_heights(z: Floats, cells: Mask) -> Floats:
    if not cells.any():
        cells = ~np.isnan(z)
    return z.take(nearest_cells(cells)).astype(float)

"""Remove the roofs that are too wide for the openings, such as a hall, a closed block or a wood.

One rule decides: a roof has walls all round, and a terrace is reached without one. To see the
walls, the cells that still pass for ground are extended into all other cells. A wall then shows as
a step between two neighbours. The steps part the extended ground into regions, and a region is a
roof if most of its border drops.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.ground.slopes import GridRise, ground_gradient
from dsmbuild.filters.morphology import neighbour_pairs
from dsmbuild.model import Floats, Ints, Mask

#: Regions are parted by walls of each of these heights in metres in turn. The first takes off a
#: rough canopy as one region.
REGION_WALL_HEIGHTS = (5.0, 2.5, 1.2)
#: A drop of more metres than this is a cliff or the edge of the data, and no wall of a building.
MAX_BUILDING_WALL_HEIGHT = 60.0
#: A roof has more than this many times as much border that drops as border of any other kind. One
#: wall across the window gives a terrace at most as much.
MIN_WALLED_RATIO = 1.25
#: A wall of this height in metres may belong to a hall that runs on beyond the window.
MIN_HALL_HEIGHT = 2.5
#: Such a wall is longer than this many metres.
MIN_HALL_WALL_LENGTH = 30.0

#: Within a patch of ground, all steps are lower than this many metres.
MAX_GROUND_PATCH_STEP = 0.8
#: A patch amid walls of this height in metres is a roof.
MIN_PATCH_WALL_HEIGHT = 1.2
#: Patches are judged at most this many times. Each round exposes the roofs beside those it removes.
GROUND_PATCH_ROUNDS = 6
#: A patch of fewer m² than this with higher ground all round it is a light well or a blunder.
MAX_LIGHT_WELL_AREA = 20.0

#: A patch of this many m² is open ground. An island within quay walls has walls all round too, and
#: is told from a roof by its open ground and by what stands on it.
MIN_OPEN_GROUND_AREA = 2000.0
#: Open ground covers at least this share of such land.
MIN_LAND_OPEN_SHARE = 0.25
#: The houses and trees on such land are over this many metres high.
MIN_LAND_OBJECT_HEIGHT = 4.0
#: They cover at least this share of it.
MIN_LAND_OBJECT_SHARE = 0.04


@dataclass(frozen=True)
class ExtendedGround:
    """The ground carried on along its slope into every cell, so that walls show as steps.

    Attributes
    ----------
    nearest : (rows, cols) int array
        The flat index of the nearest ground cell.
    heights : (rows, cols) array
        The height that is carried over from that cell, or NaN beyond the data.
    steps : GridRise
        The rise between neighbours that the slope of the ground does not explain.
    """

    nearest: Ints
    heights: Floats
    steps: GridRise

    def has_wall(self, height: float) -> bool:
        """Return whether any step is at least this many metres high."""
        return any((np.abs(step) >= height).any() for step in self.steps)


@dataclass(frozen=True)
class BorderCounts:
    """The number of cell sides around each region that drop, that rise, and that do neither."""

    down: Ints
    up: Ints
    other: Ints

    @property
    def is_walled(self) -> Mask:
        """Whether each region stands above most of its surroundings."""
        return self.down > MIN_WALLED_RATIO * (self.up + self.other)

    @property
    def is_sunken(self) -> Mask:
        """Whether each region lies below most of its surroundings."""
        return self.up > MIN_WALLED_RATIO * (self.down + self.other)


def remove_roofs(z: Floats, ground: Mask, surveyed: Mask, cell: float) -> tuple[Mask, Mask]:
    """Take the regions that have walls all round out of the ground.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres without gaps.
    ground : (rows, cols) bool array
        The cells that may be ground. There must be one.
    surveyed : (rows, cols) bool array
        The cells that lie within the data. Those along the array's edge must not be among them.
    cell : float
        The width of a cell in metres.

    Returns
    -------
    ground : (rows, cols) bool array
        The cells that remain.
    undecided : (rows, cols) bool array
        The cells of the regions that stand on walls as far as the array shows them.
    """
    gradient = ground_gradient(z, ground, cell)
    ground, undecided, extended = _remove_walled_regions(z, ground, gradient, surveyed, cell)
    ground = _remove_walled_patches(z, ground, extended, gradient, surveyed, cell)
    return ground, undecided


def _remove_walled_regions(
    z: Floats, ground: Mask, gradient: GridRise, surveyed: Mask, cell: float
) -> tuple[Mask, Mask, ExtendedGround]:
    """Remove the regions on walls, from the highest walls to the lowest.

    Return the remaining ground, the undecided cells, and the extension of the remaining ground.
    """
    undecided = np.zeros_like(ground)
    at_edge = np.ones_like(ground)
    at_edge[2:-2, 2:-2] = False

    extended = _extend_ground(z, ground, gradient, surveyed)
    tall_objects = ~ground & (z > extended.heights + MIN_LAND_OBJECT_HEIGHT)
    patches = _ground_patches(z, ground, gradient)
    patch_areas = np.bincount(patches.ravel()) * cell**2
    open_ground = ground & (patch_areas >= MIN_OPEN_GROUND_AREA)[patches]

    for wall_height in REGION_WALL_HEIGHTS:
        if not extended.has_wall(wall_height):
            continue
        regions = _label_joined(surveyed, extended.steps, wall_height)
        borders = _count_borders(regions, extended.steps, wall_height)
        may_be_roof = ~_is_land(regions, open_ground, tall_objects)
        if wall_height >= MIN_HALL_HEIGHT:
            is_cut_off = np.bincount(regions[at_edge], minlength=len(may_be_roof)) > 0
            min_sides = np.maximum(MIN_WALLED_RATIO * borders.up, MIN_HALL_WALL_LENGTH / cell)
            undecided |= (may_be_roof & is_cut_off & (borders.down > min_sides))[regions]
        roofs = ground & (may_be_roof & borders.is_walled)[regions]
        if roofs.any():
            ground = ground & ~roofs
            extended = _extend_ground(z, ground, gradient, surveyed)
    return ground, undecided, extended


def _remove_walled_patches(
    z: Floats,
    ground: Mask,
    extended: ExtendedGround,
    gradient: GridRise,
    surveyed: Mask,
    cell: float,
) -> Mask:
    """Return the ground without the small patches that stand on walls or lie sunken among them.

    One cell halfway up a wall joins a whole region to the ground, so each patch is judged alone.
    """
    for round_number in range(GROUND_PATCH_ROUNDS):
        if not extended.has_wall(MIN_PATCH_WALL_HEIGHT):
            break
        is_first_round = round_number == 0
        # Each surveyed cell belongs to the patch from which it took its height.
        patches = _ground_patches(z, ground, gradient).take(extended.nearest) * surveyed
        areas = np.bincount(patches[ground], minlength=patches.max() + 1) * cell**2
        borders = _count_borders(patches, extended.steps, MIN_PATCH_WALL_HEIGHT)
        is_false_ground = (areas < MIN_OPEN_GROUND_AREA) & borders.is_walled
        # In the first round, true ground may still lie sunken among roofs.
        if not is_first_round:
            is_false_ground |= (areas < MAX_LIGHT_WELL_AREA) & borders.is_sunken
        removed = ground & is_false_ground[patches]
        if not is_first_round and (not removed.any() or np.array_equal(removed, ground)):
            break
        ground = ground & ~removed
        extended = _extend_ground(z, ground, gradient, surveyed)
    return ground


def _extend_ground(z: Floats, ground: Mask, gradient: GridRise, surveyed: Mask) -> ExtendedGround:
    """Give each surveyed cell the height of the nearest ground, plus the rise on the way there."""
    rows, cols = z.shape
    nearest = nearest_cells(ground)
    nearest_row, nearest_col = np.divmod(nearest.astype(np.int32), cols)
    row, col = np.indices((rows, cols), np.int32, sparse=True)
    rise = gradient.per_row * (row - nearest_row) + gradient.per_col * (col - nearest_col)
    heights = np.where(surveyed, z.take(nearest) + rise.astype(np.float32), np.float32(np.nan))
    return ExtendedGround(nearest, heights, _unexplained_steps(heights, gradient))


def _unexplained_steps(z: Floats, gradient: GridRise) -> GridRise:
    """Return the rise between neighbours less the gradient, with one row or one column fewer."""
    return GridRise(
        per_row=np.diff(z, axis=0) - gradient.per_row[1:],
        per_col=np.diff(z, axis=1) - gradient.per_col[:, 1:],
    )


def _label_joined(cells: Mask, steps: GridRise, max_step: float) -> Ints:
    """Number the groups of cells that are joined by steps under `max_step`. Other cells get 0."""
    rows, cols = cells.shape
    # In an image of twice the size, the pixel between two cells says whether they are joined.
    joined = np.zeros((2 * rows - 1, 2 * cols - 1), np.uint8)
    joined[::2, ::2] = cells
    joined[1::2, ::2] = np.abs(steps.per_row) < max_step
    joined[::2, 1::2] = np.abs(steps.per_col) < max_step
    _, labels = cv2.connectedComponents(joined, connectivity=4)
    return labels[::2, ::2].copy()


def _count_borders(regions: Ints, steps: GridRise, wall_height: float) -> BorderCounts:
    """Count the sides of each region by whether they are the top of a wall, its foot or neither."""
    count = regions.max() + 1
    first, second = neighbour_pairs(regions)
    borders = np.flatnonzero(first != second)
    step = np.concatenate([steps.per_row.ravel(), steps.per_col.ravel()])[borders]
    upper = np.where(step > 0, second[borders], first[borders])
    lower = np.where(step > 0, first[borders], second[borders])
    is_wall = (np.abs(step) >= wall_height) & (np.abs(step) < MAX_BUILDING_WALL_HEIGHT)
    return BorderCounts(
        down=np.bincount(upper[is_wall], minlength=count),
        up=np.bincount(lower[is_wall], minlength=count),
        other=np.bincount(np.concatenate([upper[~is_wall], lower[~is_wall]]), minlength=count),
    )


def _ground_patches(z: Floats, ground: Mask, gradient: GridRise) -> Ints:
    """Number the patches of ground without a step. Other cells get 0."""
    steps = _unexplained_steps(np.where(ground, z, np.float32(np.nan)), gradient)
    return _label_joined(ground, steps, MAX_GROUND_PATCH_STEP)


def _is_land(regions: Ints, open_ground: Mask, tall_objects: Mask) -> Mask:
    """Return for each region whether it is open ground with houses or trees on it."""
    cells = np.bincount(regions.ravel())
    open_cells = np.bincount(regions[open_ground], minlength=len(cells))
    covered_cells = np.bincount(regions[tall_objects], minlength=len(cells))
    is_open = open_cells >= MIN_LAND_OPEN_SHARE * cells
    return is_open & (covered_cells >= MIN_LAND_OBJECT_SHARE * cells)

"""Correct the ground by one rule: a roof has walls all round, and a terrace is reached without one.

Openings keep what is wider than their window, such as a hall, a closed block or a dense wood. They
also cut off what is steep and narrow, such as a ridge or an embankment.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.morphology import CROSS, FAR_HEIGHT, dilate_mask
from dsmbuild.model import Floats, Ints, Mask

#: Regions are parted by walls of each of these heights in metres in turn. The first takes off a
#: rough canopy as one region.
REGION_WALLS = (5.0, 2.5, 1.2)
#: A patch of ground has no step of this height in metres, and is a roof amid walls of this height.
PATCH_STEP = 0.8
PATCH_WALL = 1.2
#: Each round lays bare the roofs beside those that it removes.
PATCH_ROUNDS = 6
#: A patch of fewer m² than this with higher ground all round it is a light well or a blunder.
WELL_AREA = 20.0
#: A drop of more metres than this is a cliff or the edge of the data, and no wall of a building.
HIGHEST_WALL = 60.0
#: A roof has this many times as much border that drops as border of any other kind. One wall
#: across the window gives a terrace at most as much.
WALLED_RATIO = 1.25
#: A wall of this height and length in metres may belong to a hall that runs on beyond the window.
HALL_HEIGHT = 2.5
HALL_LENGTH = 30.0

#: An island within quay walls is told from a roof by what stands on it. It has this many m² of open
#: ground, which are this share of it. Objects of this height in metres cover this share of it.
LAND_AREA = 2000.0
LAND_OPEN_SHARE = 0.25
LAND_OBJECT_HEIGHT = 4.0
LAND_OBJECT_SHARE = 0.04

#: Ground rises at most this many metres per metre from one cell to the next.
STEEPEST_GROUND = 0.8
#: The slope of the ground is a mean with this standard deviation in metres, over the cells where
#: the slope changes by less than this.
SLOPE_WIDTH = 12.0
STRAIGHT_BEND = 0.3
#: Its steepness is a mean with this standard deviation, over the cells that rise less than this.
STEEPNESS_WIDTH = 6.0
STEEPEST_BANK = 1.2
#: Both fade where less than this share of the cells counts.
LEAST_SHARE = 0.01

#: From cell to cell a bank rises or bends by at most this many metres per metre, plus this many
#: times the steepness of the ground around. So no hedge leads up to a roof in a flat town.
LEVEL_BANK = 0.3
BANK_FACTOR = 2.0
#: A bank joins the ground along this many times as much border as it has walls.
JOINED_RATIO = 0.4


#: The rise from each row to the next, and from each column to the next, beyond the ground's slope.
Steps = tuple[Floats, Floats]


@dataclass(frozen=True)
class ExtendedGround:
    """The ground carried on along its slope into every cell, so that walls show as steps."""

    nearest: Ints
    heights: Floats
    steps: Steps

    def has_wall(self, height: float) -> bool:
        return any((np.abs(step) >= height).any() for step in self.steps)


@dataclass(frozen=True)
class Borders:
    """The number of cell sides around each region that drop, that rise, and that do neither."""

    down: Ints
    up: Ints
    other: Ints

    @property
    def is_walled(self) -> Mask:
        return self.down > WALLED_RATIO * (self.up + self.other)

    @property
    def is_sunken(self) -> Mask:
        return self.up > WALLED_RATIO * (self.down + self.other)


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
    slope = _ground_slope(z, ground, cell)
    undecided = np.zeros_like(ground)
    at_edge = np.pad(undecided[2:-2, 2:-2], 2, constant_values=True)

    extended = _extend_ground(z, ground, slope, surveyed)
    tall_objects = ~ground & (z > extended.heights + LAND_OBJECT_HEIGHT)
    patches = _ground_patches(z, ground, slope)
    open_ground = ground & (np.bincount(patches.ravel()) * cell**2 >= LAND_AREA).take(patches)
    for wall in REGION_WALLS:
        if not extended.has_wall(wall):
            continue
        regions = _label_joined(surveyed, extended.steps, wall)
        borders = _count_borders(regions, extended.steps, wall)
        may_be_roof = ~_is_land(regions, open_ground, tall_objects)
        is_cut_off = np.bincount(regions[at_edge], minlength=len(may_be_roof)) > 0
        stands_on_walls = borders.down > np.maximum(WALLED_RATIO * borders.up, HALL_LENGTH / cell)
        if wall >= HALL_HEIGHT:
            undecided |= (may_be_roof & is_cut_off & stands_on_walls).take(regions)
        roofs = ground & (may_be_roof & borders.is_walled).take(regions)
        if roofs.any():
            ground = ground & ~roofs
            extended = _extend_ground(z, ground, slope, surveyed)

    # One cell halfway up a wall joins a region to the ground. So each small patch is judged alone.
    for turn in range(PATCH_ROUNDS):
        if not extended.has_wall(PATCH_WALL):
            break
        patches = _ground_patches(z, ground, slope).take(extended.nearest) * surveyed
        area = np.bincount(patches[ground], minlength=patches.max() + 1) * cell**2
        borders = _count_borders(patches, extended.steps, PATCH_WALL)
        is_false = (area < LAND_AREA) & borders.is_walled
        if turn:  # At first, true ground may lie sunken among roofs.
            is_false |= (area < WELL_AREA) & borders.is_sunken
        roofs = ground & is_false.take(patches)
        if turn and (not roofs.any() or np.array_equal(roofs, ground)):
            break
        ground = ground & ~roofs
        extended = _extend_ground(z, ground, slope, surveyed)
    return ground, undecided


def _ground_slope(z: Floats, ground: Mask, cell: float) -> list[Floats]:
    """Return the mean rise of the ground from row to row, and from column to column."""
    heights = np.pad(np.where(ground, z, np.float32(np.nan)), 1, constant_values=np.nan)
    pairs = (heights[:-2, 1:-1], heights[2:, 1:-1]), (heights[1:-1, :-2], heights[1:-1, 2:])
    slopes = []
    for before, after in pairs:
        rise = (after - before) / 2
        is_straight = np.abs(before + after - 2 * z) < STRAIGHT_BEND * cell
        counts = ground & is_straight & (np.abs(rise) < STEEPEST_GROUND * cell)
        slopes.append(_local_mean(rise, counts, SLOPE_WIDTH / cell))
    return slopes


def _steepness(z: Floats, ground: Mask, cell: float) -> Floats:
    """Return the mean rise per metre of the ground around each cell, in whichever direction."""
    rise = np.fmax(*np.abs(np.gradient(np.where(ground, z, np.float32(np.nan))))) / cell
    return _local_mean(rise, rise < STEEPEST_BANK, STEEPNESS_WIDTH / cell)


def _local_mean(values: Floats, counted: Mask, width: float) -> Floats:
    """Return the Gaussian mean of the counted values, which fades to 0 where there are few."""
    total = cv2.GaussianBlur(np.where(counted, values, np.float32(0)), (0, 0), width)
    share = cv2.GaussianBlur(counted.astype(np.float32), (0, 0), width)
    return total / (share + LEAST_SHARE)


def _extend_ground(z: Floats, ground: Mask, slope: list[Floats], surveyed: Mask) -> ExtendedGround:
    nearest = nearest_cells(ground)
    nearest_row, nearest_col = np.divmod(nearest.astype(np.int32), z.shape[1])
    row, col = np.indices((z.shape[0], z.shape[1]), np.int32, sparse=True)
    rise = slope[0] * (row - nearest_row) + slope[1] * (col - nearest_col)
    heights = np.where(surveyed, z.take(nearest) + rise.astype(np.float32), np.float32(np.nan))
    return ExtendedGround(nearest, heights, _steps(heights, slope))


def _steps(z: Floats, slope: list[Floats]) -> Steps:
    return np.diff(z, axis=0) - slope[0][1:], np.diff(z, axis=1) - slope[1][:, 1:]


def _label_joined(cells: Mask, steps: Steps, limit: float) -> Ints:
    """Number the groups of cells that are joined by steps under a limit. Other cells get 0."""
    rows, cols = cells.shape
    # In an image of twice the size, the pixel between two cells says whether they are joined.
    joined = np.zeros((2 * rows - 1, 2 * cols - 1), np.uint8)
    joined[::2, ::2] = cells
    joined[1::2, ::2] = np.abs(steps[0]) < limit
    joined[::2, 1::2] = np.abs(steps[1]) < limit
    return cv2.connectedComponents(joined, connectivity=4)[1][::2, ::2].copy()


def _count_borders(regions: Ints, steps: Steps, wall: float) -> Borders:
    count = regions.max() + 1
    first = np.concatenate([regions[:-1].ravel(), regions[:, :-1].ravel()])
    second = np.concatenate([regions[1:].ravel(), regions[:, 1:].ravel()])
    sides = np.flatnonzero(first != second)
    step = np.concatenate([each.ravel() for each in steps])[sides]
    upper = np.where(step > 0, second[sides], first[sides])
    lower = np.where(step > 0, first[sides], second[sides])
    is_wall = (np.abs(step) >= wall) & (np.abs(step) < HIGHEST_WALL)
    return Borders(
        down=np.bincount(upper[is_wall], minlength=count),
        up=np.bincount(lower[is_wall], minlength=count),
        other=np.bincount(np.concatenate([upper[~is_wall], lower[~is_wall]]), minlength=count),
    )


def _ground_patches(z: Floats, ground: Mask, slope: list[Floats]) -> Ints:
    """Number the patches of ground without a step. Other cells get 0."""
    steps = _steps(np.where(ground, z, np.float32(np.nan)), slope)
    return _label_joined(ground, steps, PATCH_STEP)


def _is_land(regions: Ints, open_ground: Mask, tall_objects: Mask) -> Mask:
    """Return for each region whether it is open ground with houses or trees on it."""
    cells = np.bincount(regions.ravel())
    open_cells = np.bincount(regions[open_ground], minlength=len(cells))
    covered_cells = np.bincount(regions[tall_objects], minlength=len(cells))
    return (open_cells >= LAND_OPEN_SHARE * cells) & (covered_cells >= LAND_OBJECT_SHARE * cells)


def restore_banks(z: Floats, ground: Mask, surveyed: Mask, cell: float) -> Mask:
    """Add to the ground the smooth patches that join it along enough of their border.

    The arguments are those of `remove_roofs`.
    """
    second_difference = np.array([[-1, 2, -1]], np.float32)
    bend = np.maximum(
        cv2.filter2D(z, -1, second_difference, borderType=cv2.BORDER_REPLICATE),
        cv2.filter2D(z, -1, second_difference.T, borderType=cv2.BORDER_REPLICATE),
    )
    limit = cell * np.minimum(
        LEVEL_BANK + BANK_FACTOR * _steepness(z, ground, cell), STEEPEST_GROUND
    )
    candidates = surveyed & ~ground
    on_wall = candidates & (z - cv2.erode(z, CROSS) > limit)
    is_smooth = candidates & ~on_wall & (bend <= limit)
    count, patches = cv2.connectedComponents(is_smooth.view(np.uint8), connectivity=4)

    ground_beside = cv2.dilate(np.where(ground, z, -FAR_HEIGHT), CROSS)
    joined = np.bincount(patches[z - ground_beside < limit], minlength=count)
    walled = np.bincount(patches[dilate_mask(on_wall, CROSS)], minlength=count)
    return ground | (is_smooth & (joined > JOINED_RATIO * walled).take(patches))

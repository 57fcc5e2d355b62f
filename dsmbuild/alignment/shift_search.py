"""Find the shift that puts the outer walls of some outlines where the heights drop.

The outer walls are sampled, and at each sample the height just inside is compared with the height
just outside. A drop of a few metres counts as a whole wall, so the score of a shift is the metres
of wall that it finds. The shifts on a coarse lattice are scored, and then those on a fine lattice
around the best. The result counts only if it is clearly better than no shift.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D, Grid, Singles2D

#: Outlines move by at most this many metres.
MAX_ALIGNMENT_SHIFT = 5.0
#: The coarse search tries shifts that are this many metres apart.
COARSE_SHIFT_STEP = 0.5
#: The fine search tries shifts that are this many metres apart.
FINE_SHIFT_STEP = 0.2
#: The fine search reaches this many metres each way from the best coarse shift.
FINE_SHIFT_REACH = 1.2
#: The score of a shift is uncertain by this times the square root of the metres of wall.
SHIFT_SCORE_NOISE = 0.15
#: A shift under this many metres, or cells if those are larger, is within the error of a survey.
MIN_ALIGNMENT_SHIFT = 0.7

#: The heights are compared this many cells to either side of a wall.
WALL_PROBE_CELLS = 1.0
#: They are compared at least this many metres to either side.
MIN_WALL_PROBE_DISTANCE = 0.6
#: This share of a drop is taken at half that distance, which places a high wall more sharply.
NEAR_PROBE_SHARE = 1 / 3
#: The heights are read at these multiples of the distance: twice inside, and then twice outside.
WALL_PROBE_STEPS = (-1.0, -0.5, 0.5, 1.0)
#: A drop of this many metres is a whole wall. A tree's drop is no better for being higher.
FULL_WALL_HEIGHT = 2.5
#: A wall is a party wall if another runs the other way within this many metres.
MAX_FACING_WALL_GAP = 0.3
#: The least cosine between a wall and the reverse of another, if that is to run the other way.
MIN_FACING_WALL_COSINE = 0.9

#: A block pays this many metres of wall for differing from its neighbourhood's shift by 1 m.
SHIFT_DEVIATION_PRICE = 1.0
#: A block with fewer metres of outer wall pays more, since a tree or a neighbour can pass for it.
USUAL_BLOCK_WALL_LENGTH = 50.0
#: Any search pays at least this price, which settles a tie, as where there are no heights.
MIN_SHIFT_DEVIATION_PRICE = 1e-6

#: To see whether one outline seems offset, its walls are sampled this many metres apart.
OFFSET_CHECK_SPACING = 1.0
#: The shifts in metres that are tried on it, which reach six coarse steps.
OFFSET_CHECK_SHIFTS = COARSE_SHIFT_STEP * np.array(
    [shift for shift in product(range(-6, 7), repeat=2) if math.hypot(*shift) <= 6]
)
#: Those of them that leave it where it is, within the error of a survey.
IS_SMALL_CHECK_SHIFT = np.hypot(*OFFSET_CHECK_SHIFTS.T) <= COARSE_SHIFT_STEP
#: It seems offset if a larger shift finds new wall along more than this share of the outline.
MIN_OFFSET_OUTLINE_SHARE = 0.08
#: The new wall must also be more than this share of all the wall that the shift finds.
MIN_OFFSET_GAINED_SHARE = 0.2


class ShiftEvidence(NamedTuple):
    """What a shift must achieve to show that some outlines are off.

    Attributes
    ----------
    walled_share : float
        The share of the outlines' length that has a wall after the shift.
    gained_share : float
        The share of that wall which was not found before the shift.
    gained_length : float
        The metres of wall that were not found before the shift.
    """

    walled_share: float
    gained_share: float
    gained_length: float


#: What it takes to move all outlines of a neighbourhood.
COMMON_SHIFT_EVIDENCE = ShiftEvidence(walled_share=0.2, gained_share=0.2, gained_length=10.0)
#: One block among others that fit is more often hidden than off, so it takes more to move it.
BLOCK_SHIFT_EVIDENCE = ShiftEvidence(walled_share=0.5, gained_share=0.35, gained_length=10.0)

#: The metres to the east and to the north.
Shift = tuple[float, float]
NO_SHIFT = (0.0, 0.0)


class WallSamples(NamedTuple):
    """Places along the walls of some outlines.

    Attributes
    ----------
    xy : (n, 2) array
        The places.
    normals : (n, 2) array
        The unit vector that points outwards at each place.
    lengths : (n,) array
        The metres of wall that each place stands for.
    """

    xy: Floats
    normals: Floats
    lengths: Floats


def sample_walls(sides: Floats, *, spacing: float) -> WallSamples:
    """Sample some sides (n, 4), which have their building on the left, about `spacing` apart."""
    return WallSamples(*_sample_sides(np.ascontiguousarray(sides, float), float(spacing)))


def outer_walls(sides: Floats, others: Floats, *, spacing: float) -> WallSamples:
    """Sample some sides (n, 4), except where one of the `others` (m, 4) stands against them."""
    xy, normals, lengths = sample_walls(sides, spacing=spacing)
    tree = shapely.STRtree(shapely.linestrings(others.reshape(-1, 2, 2)))
    samples, near_sides = tree.query(shapely.points(xy), "dwithin", MAX_FACING_WALL_GAP)

    # The two sides of a party wall run in opposite directions.
    nx, ny = normals[samples].T
    back_x, back_y = (others[near_sides, :2] - others[near_sides, 2:]).T
    is_party = nx * back_y - ny * back_x > MIN_FACING_WALL_COSINE * np.hypot(back_x, back_y)
    is_outer = np.ones(len(xy), bool)
    is_outer[samples[is_party]] = False
    return WallSamples(xy[is_outer], normals[is_outer], lengths[is_outer])


def seems_offset(sides: Floats, surface: Grid) -> bool:
    """Return whether the walls of one outline lie clearly better a metre or more away."""
    walls = sample_walls(sides, spacing=OFFSET_CHECK_SPACING)
    scorer = _ShiftScorer(walls, surface)
    scores = scorer.scores(OFFSET_CHECK_SHIFTS)
    best = float(scores.max())
    gain = best - float(scores[IS_SMALL_CHECK_SHIFT].max())
    return gain > max(MIN_OFFSET_OUTLINE_SHARE * scorer.wall_length, MIN_OFFSET_GAINED_SHARE * best)


def common_shift(walls: WallSamples, surface: Grid) -> Shift:
    """Return the shift that all walls agree on, or no shift unless that is a clear gain."""
    scorer = _ShiftScorer(walls, surface)
    shift = scorer.best_shift(expected=NO_SHIFT, price=0.0)
    return shift if scorer.is_clear_gain(shift, COMMON_SHIFT_EVIDENCE) else NO_SHIFT


def block_shift(walls: WallSamples, surface: Grid, common: Shift) -> Shift:
    """Return the shift of one block of touching outlines.

    The block pays for differing from the `common` shift of its neighbourhood. Where there is no
    common shift, it moves only for a clear gain.
    """
    scorer = _ShiftScorer(walls, surface)
    smallness = math.sqrt(max(USUAL_BLOCK_WALL_LENGTH / max(scorer.wall_length, 1), 1))
    shift = scorer.best_shift(expected=common, price=SHIFT_DEVIATION_PRICE * smallness)
    if common == NO_SHIFT and not scorer.is_clear_gain(shift, BLOCK_SHIFT_EVIDENCE):
        return NO_SHIFT
    return shift


class _ShiftScorer:
    """Measure the metres of some walls along which the heights drop, after a shift."""

    def __init__(self, walls: WallSamples, surface: Grid) -> None:
        self.wall_length = float(walls.lengths.sum())
        self._walls = walls
        self._corner = surface.corner
        self._cell = float(surface.cell)
        self._z = _fill_lone_cells(np.ascontiguousarray(surface.z, np.float32))

    def scores(self, shifts: Floats) -> Floats:
        """Return the metres of wall that each of some shifts (n, 2) finds."""
        left, top = self._corner
        return _sum_walls(self._z, float(left), float(top), self._cell, *self._walls, shifts)

    def best_shift(self, expected: Shift, price: float) -> Shift:
        """Return the shift with the most wall, less a price per m² of distance from `expected`."""
        price = max(price, MIN_SHIFT_DEVIATION_PRICE)
        searches = (MAX_ALIGNMENT_SHIFT, COARSE_SHIFT_STEP), (FINE_SHIFT_REACH, FINE_SHIFT_STEP)
        best = np.zeros(2)
        for reach, step in searches:
            steps = np.linspace(-reach, reach, 2 * round(reach / step) + 1)
            shifts = best + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
            shifts = shifts[np.hypot(*shifts.T) <= MAX_ALIGNMENT_SHIFT]
            scores = self.scores(shifts) - price * ((shifts - expected) ** 2).sum(axis=1)
            best = shifts[scores.argmax()]

        # Eaves give the peak a flat top, so its middle is better than its highest place.
        uncertainty = SHIFT_SCORE_NOISE * math.sqrt(max(self.wall_length, 1))
        weights = np.exp((scores - scores.max()) / uncertainty)
        east, north = np.average(shifts, axis=0, weights=weights).tolist()
        # Adding zero turns a negative zero into a plain one.
        return round(east, 2) + 0.0, round(north, 2) + 0.0

    def is_clear_gain(self, shift: Shift, needed: ShiftEvidence) -> bool:
        """Return whether a shift puts the walls much better than they are."""
        before, after = self.scores(np.array([NO_SHIFT, shift])).tolist()
        is_far = math.hypot(*shift) >= MIN_ALIGNMENT_SHIFT * max(self._cell, 1)
        is_walled = after > needed.walled_share * self.wall_length
        is_gain = after - before > max(needed.gained_share * after, needed.gained_length)
        return is_far and is_walled and is_gain


@kernel
def _sample_sides(sides: Floats2D, spacing: float) -> tuple[Floats, Floats, Floats]:
    """Cut each side into equal pieces, and return the `WallSamples` in the middle of each."""
    total = 0
    for side in range(len(sides)):
        length = math.hypot(sides[side, 2] - sides[side, 0], sides[side, 3] - sides[side, 1])
        total += math.ceil(length / spacing)
    xy = np.empty((total, 2))
    normals = np.empty((total, 2))
    lengths = np.empty(total)

    sample = 0
    for side in range(len(sides)):
        x, y = sides[side, 0], sides[side, 1]
        dx, dy = sides[side, 2] - x, sides[side, 3] - y
        length = math.hypot(dx, dy)
        count = math.ceil(length / spacing)
        for piece in range(count):
            share = (piece + 0.5) / count
            xy[sample, 0] = x + share * dx
            xy[sample, 1] = y + share * dy
            normals[sample, 0] = dy / length
            normals[sample, 1] = -dx / length
            lengths[sample] = length / count
            sample += 1
    return xy, normals, lengths


@kernel
def _fill_lone_cells(z: Singles2D) -> Floats:
    """Give the empty cells whose eight neighbours all have a height the mean of those.

    Any guess in a wider gap, such as a scan shadow, would move the wall beside it.
    """
    filled = z.copy()
    rows, cols = z.shape
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            if math.isnan(z[row, col]):
                above = z[row - 1, col - 1] + z[row - 1, col] + z[row - 1, col + 1]
                beside = z[row, col - 1] + z[row, col + 1]
                below = z[row + 1, col - 1] + z[row + 1, col] + z[row + 1, col + 1]
                # One empty neighbour makes the mean NaN.
                filled[row, col] = (above + beside + below) / 8
    return filled


@kernel
def _sum_walls(
    z: Singles2D,
    left: float,
    top: float,
    cell: float,
    xy: Floats2D,
    normals: Floats2D,
    lengths: Floats1D,
    shifts: Floats2D,
) -> Floats:
    """Return the metres of wall that each shift finds.

    Parameters
    ----------
    z : (rows, cols) array
        The heights in metres.
    left, top, cell : float
        Their top left corner and the width of a cell, in metres.
    xy, normals, lengths : array
        The `WallSamples`.
    shifts : (s, 2) array
        The shifts in metres to the east and to the north.
    """
    probe_distance = max(WALL_PROBE_CELLS * cell, MIN_WALL_PROBE_DISTANCE)
    heights = np.empty((len(WALL_PROBE_STEPS), len(shifts)))
    totals = np.zeros(len(shifts))
    for sample in range(len(xy)):
        for probe in range(len(WALL_PROBE_STEPS)):
            outwards = WALL_PROBE_STEPS[probe] * probe_distance
            x = xy[sample, 0] + outwards * normals[sample, 0]
            y = xy[sample, 1] + outwards * normals[sample, 1]
            col = (x - left) / cell - 0.5
            row = (top - y) / cell - 0.5
            _read_shifted(z, col, row, shifts, 1 / cell, heights[probe])

        for shift in range(len(shifts)):
            far_drop = heights[0, shift] - heights[3, shift]
            near_drop = heights[1, shift] - heights[2, shift]
            drop = far_drop + NEAR_PROBE_SHARE * (near_drop - far_drop)
            # The drop over this scale levels off at 1 for a high wall, and at -1 for a rise.
            scale = math.sqrt(FULL_WALL_HEIGHT**2 + max(far_drop**2, near_drop**2))
            totals[shift] += 0.0 if math.isnan(drop) else lengths[sample] * drop / scale
    return totals


@subkernel
def _read_shifted(
    z: Floats, col: float, row: float, shifts: Floats, cells_per_metre: float, heights: Floats
) -> None:
    """Set `heights` (s,) to the bilinear height at a place after each shift, or NaN beyond `z`."""
    rows, cols = z.shape
    for shift in range(len(shifts)):
        across = col + shifts[shift, 0] * cells_per_metre
        down = row - shifts[shift, 1] * cells_per_metre
        if 0 <= down < rows - 1 and 0 <= across < cols - 1:
            top, left = int(down), int(across)
            upper = z[top, left] + (across - left) * (z[top, left + 1] - z[top, left])
            lower = z[top + 1, left] + (across - left) * (z[top + 1, left + 1] - z[top + 1, left])
            heights[shift] = upper + (down - top) * (lower - upper)
        else:
            heights[shift] = math.nan

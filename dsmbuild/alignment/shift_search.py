"""Find the shift that puts the outer walls of some outlines where the heights drop."""

import math
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid

#: Outlines move by at most this many metres each way, in steps of this many. Finer steps then reach this far.
FURTHEST = 5.0
STEP = 0.5
FINE_STEP = 0.2
FINE_REACH = 1.2
#: The score of a shift is uncertain by this times the square root of the metres of wall.
SCORE_NOISE = 0.15
#: The heights are compared this many cells, and at least this many metres, to either side of a wall.
PROBE_CELLS = 1.0
PROBE_DISTANCE = 0.6
#: This share of a drop is taken at half that distance, which places a high wall more sharply.
NEAR_SHARE = 1 / 3
#: A drop of this many metres is a whole wall. A tree's is no better for being higher.
FULL_WALL_HEIGHT = 2.5
#: A wall is a party wall if another runs the other way within this many metres.
PARTY_GAP = 0.3
#: A shift under this many metres, or cells if those are larger, is within the error of a survey.
LEAST_SHIFT = 0.7
#: A block with this many metres of outer walls pays this many metres of wall for differing from
#: its neighbourhood by 1 m. A smaller one pays more, since a tree or a neighbour can pass for it.
USUAL_LENGTH = 50.0
DEVIATION_PRICE = 1.0
#: One outline seems offset if one of these shifts finds a wall along this share of it, and this
#: share of its walls was not found before.
TRIAL_SHIFTS = STEP * np.array(
    [shift for shift in product(range(-6, 7), repeat=2) if math.hypot(*shift) <= 6]
)
OFFSET_SHARE = 0.08
OFFSET_GAIN = 0.2


class Proof(NamedTuple):
    """What shows that outlines are off.

    After the shift, a share `walled` of their length has a wall. A share `gained` of that and at
    least `length` metres had none before.
    """

    walled: float
    gained: float
    length: float


#: One block among others that fit is more often hidden than off, so it takes more to move it.
COMMON_PROOF = Proof(0.2, 0.2, 10.0)
BLOCK_PROOF = Proof(0.5, 0.35, 10.0)

Shift = tuple[float, float]
NO_SHIFT = (0.0, 0.0)


class Walls(NamedTuple):
    """Places (n, 2) on outer walls, their outward normals (n, 2), and the metres that each stands for."""

    xy: Floats
    normals: Floats
    lengths: Floats


def sample_walls(sides: Floats, *, spacing: float) -> Walls:
    """Sample some sides (n, 4) that have their building on the left, about `spacing` metres apart."""
    along = sides[:, 2:] - sides[:, :2]
    lengths = np.hypot(*along.T)
    counts = np.ceil(lengths / spacing).astype(int)
    side = np.repeat(np.arange(len(sides)), counts)
    shares = (np.arange(len(side)) - (counts.cumsum() - counts)[side] + 0.5) / counts[side]
    xy = sides[side, :2] + shares[:, None] * along[side]
    normals = along[side, ::-1] * (1, -1) / lengths[side, None]
    return Walls(xy, normals, lengths[side] / counts[side])


def outer_walls(sides: Floats, others: Floats, *, spacing: float) -> Walls:
    """Sample some sides (n, 4), except where one of the `others` stands against them."""
    xy, normals, lengths = sample_walls(sides, spacing=spacing)
    directions = normals[:, ::-1] * (-1, 1)
    tree = shapely.STRtree(shapely.linestrings(others.reshape(-1, 2, 2)))
    sample, other = tree.query(shapely.points(xy), "dwithin", PARTY_GAP)
    opposite = others[other, :2] - others[other, 2:]
    is_party = (directions[sample] * opposite).sum(axis=1) > 0.9 * np.hypot(*opposite.T)
    is_outer = np.bincount(sample[is_party], minlength=len(xy)) == 0
    return Walls(xy[is_outer], normals[is_outer], lengths[is_outer])


def seems_offset(sides: Floats, surface: Grid) -> bool:
    """Return whether the walls of one outline lie clearly better a metre or more away."""
    walls = sample_walls(sides, spacing=1.0)
    scores = _Scorer(walls, surface).scores(TRIAL_SHIFTS)
    gain = scores.max() - scores[np.hypot(*TRIAL_SHIFTS.T) <= STEP].max()
    return bool(gain > max(OFFSET_SHARE * walls.lengths.sum(), OFFSET_GAIN * scores.max()))


def common_shift(walls: Walls, surface: Grid) -> Shift:
    """Return the shift that all walls agree on, or none unless it is a clear gain."""
    scorer = _Scorer(walls, surface)
    shift = scorer.best(NO_SHIFT, 0.0)
    return shift if scorer.is_clear(shift, COMMON_PROOF) else NO_SHIFT


def block_shift(walls: Walls, surface: Grid, common: Shift) -> Shift:
    """Return the shift of one block of touching outlines, which pays for differing from the `common` one."""
    scorer = _Scorer(walls, surface)
    smallness = math.sqrt(max(USUAL_LENGTH / max(float(walls.lengths.sum()), 1), 1))
    shift = scorer.best(common, DEVIATION_PRICE * smallness)
    return shift if common != NO_SHIFT or scorer.is_clear(shift, BLOCK_PROOF) else NO_SHIFT


class _Scorer:
    """Measures the metres of some walls along which the heights drop, after a shift."""

    def __init__(self, walls: Walls, surface: Grid) -> None:
        left, _, _, top = surface.bounds
        reach = max(PROBE_CELLS * surface.cell, PROBE_DISTANCE) * walls.normals
        probes = np.hstack([walls.xy - (left, top), reach]) / surface.cell
        self._probes = probes * (1, -1, 1, -1) - (0.5, 0.5, 0, 0)
        self._z = _filled(surface.z.astype(np.float32))
        self._lengths = walls.lengths
        self._cell = surface.cell

    def best(self, expected: Shift, price: float) -> Shift:
        """Return the shift with the most wall, less a price on its square distance from the `expected` one."""
        shift = np.zeros(2)
        for reach, step in ((FURTHEST, STEP), (FINE_REACH, FINE_STEP)):
            steps = np.linspace(-reach, reach, 2 * round(reach / step) + 1)
            shifts = shift + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2)
            shifts = shifts[np.hypot(*shifts.T) <= FURTHEST]
            # The least price settles a tie, as where there are no heights.
            scores = self.scores(shifts) - max(price, 1e-6) * ((shifts - expected) ** 2).sum(axis=1)
            shift = shifts[scores.argmax()]
        # Eaves give the peak a flat top, so its middle is better than its highest place.
        doubt = SCORE_NOISE * math.sqrt(max(float(self._lengths.sum()), 1))
        shift = np.average(shifts, axis=0, weights=np.exp((scores - scores.max()) / doubt))
        return round(float(shift[0]), 2) + 0.0, round(float(shift[1]), 2) + 0.0

    def is_clear(self, shift: Shift, proof: Proof) -> bool:
        """Return whether a shift puts the walls much better than they are."""
        before, after = self.scores(np.array([NO_SHIFT, shift])).tolist()
        is_far = math.hypot(*shift) >= LEAST_SHIFT * max(self._cell, 1)
        is_walled = after > proof.walled * float(self._lengths.sum())
        return is_far and is_walled and after - before > max(proof.gained * after, proof.length)

    def scores(self, shifts: Floats) -> Floats:
        """Return the metres of wall after each of some shifts (n, 2)."""
        return _drops(self._z, self._probes, self._lengths, shifts / self._cell * (1, -1))


def _filled(z: Floats) -> Floats:
    """Fill the lone empty cells. Any guess in a wider gap, such as a scan shadow, would move the wall beside it."""
    counts = cv2.boxFilter((~np.isnan(z)).view(np.uint8), -1, (3, 3), normalize=False)
    totals = cv2.filter2D(np.nan_to_num(z), -1, np.ones((3, 3), np.float32))
    return np.where(np.isnan(z) & (counts == 8), totals / 8, z)


@kernel
def _height(z: Floats, col: float, row: float) -> float:
    """Interpolate between four cells. The result is NaN beyond the raster."""
    if not (0 <= row < z.shape[0] - 1 and 0 <= col < z.shape[1] - 1):
        return math.nan
    r, c = int(row), int(col)
    upper = z[r, c] + (col - c) * (z[r, c + 1] - z[r, c])
    lower = z[r + 1, c] + (col - c) * (z[r + 1, c + 1] - z[r + 1, c])
    return upper + (row - r) * (lower - upper)


@kernel
def _drop(z: Floats, probe: Floats, shift: Floats, share: float) -> float:
    """Return the drop across a wall, between places at a share of the probe's reach on either side."""
    col, row = probe[0] + shift[0], probe[1] + shift[1]
    across, down = share * probe[2], share * probe[3]
    return _height(z, col - across, row - down) - _height(z, col + across, row + down)


@kernel
def _drops(z: Floats, probes: Floats, lengths: Floats, shifts: Floats) -> Floats:
    """Sum the drops for each shift. A probe is a place and its outward reach, all in columns and rows."""
    totals = np.zeros(len(shifts))
    for i in range(len(probes)):
        for k in range(len(shifts)):
            far = _drop(z, probes[i], shifts[k], 1.0)
            near = _drop(z, probes[i], shifts[k], 0.5)
            drop = far + NEAR_SHARE * (near - far)
            if not math.isnan(drop):
                totals[k] += (
                    lengths[i] * drop / math.sqrt(FULL_WALL_HEIGHT**2 + max(far * far, near * near))
                )
    return totals

"""Edge-preserving adaptive smoothing (Li et al., section 2.1, equations 3 to 7)."""

import functools
import itertools
import math

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsmbuild.filters.morphology import FAR_HEIGHT, replace_empty, square
from dsmbuild.filters.reader import BlockReader, place_on_map
from dsmbuild.model import Block, Floats

#: Smoothing moves a cell by at most this many times the noise.
NOISE_LIMIT = 2.0
#: No sensor has this much noise in metres, so heights that seem to have it show only trees.
MAX_SENSOR_NOISE = 0.4
#: The noise is measured in blocks with this many cells along each side.
NOISE_BLOCK_SIZE = 4
#: The blocks are grouped in tiles with this many cells along each side. A tile has the noise of the
#: three by three tiles around it, which cover about a house and its garden.
NOISE_TILE_SIZE = 12
#: The smoothest tenth of the blocks has this mean second difference under white noise of 1 m.
UNIT_NOISE_ROUGHNESS = 1.4
#: A weight of exp(-40) times the largest adds nothing. Smaller numbers are slow to compute with.
NEGLIGIBLE_EXPONENT = np.float32(-40)


def adaptive_smooth(
    z: Floats, *, k: float = 0.25, iterations: int = 3, limit: float | Floats = math.inf
) -> Floats:
    """Remove noise from heights and sharpen their steps.

    Each pass is a 3 by 3 mean with the weights exp(-d² / 2k²), where d is a cell's largest height
    difference with its own neighbours. Many passes terrace a slope and wipe out chimneys. The
    pipeline therefore makes one pass with a limit, as `image_layers` does.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, with NaN in the empty cells.
    k : float, default 0.25
        Steps well above this height in metres are kept.
    iterations : int, default 3
        The number of passes.
    limit : float or (rows, cols) array, default inf
        No cell moves further than this many metres.

    Returns
    -------
    (rows, cols) array
        The smoothed heights. Empty cells stay empty.

    References
    ----------
    Li, Gong and Babu, "Automated 3D building geometrical modeling from DSM", section 2.1.

    Examples
    --------
    This call matches the pipeline on heights without gaps:

    >>> import numpy as np
    >>> from dsmbuild import adaptive_smooth, smoothing_limit
    >>> z = np.random.default_rng(0).normal(5, 0.05, (64, 64))
    >>> smoothed = adaptive_smooth(z, iterations=1, limit=smoothing_limit(z))
    >>> bool(smoothed.std() < z.std() / 2)
    True
    """
    raw = np.array(z, np.float32, order="C")
    smoothed = raw
    for _ in range(iterations):
        smoothed = _weighted_mean(smoothed, k)
    limit = np.asarray(limit, np.float32)
    return smoothed.clip(raw - limit, raw + limit)


def _weighted_mean(z: Floats, k: float) -> Floats:
    """Return the heights after one pass of smoothing."""
    highest = cv2.dilate(replace_empty(z, -FAR_HEIGHT), square(1))
    lowest = cv2.erode(replace_empty(z, FAR_HEIGHT), square(1))
    step = np.maximum(highest - z, z - lowest)
    exponent = replace_empty(step * step / np.float32(2 * k * k), FAR_HEIGHT)
    # At a tall wall all nine weights would underflow, so they are taken relative to the largest.
    smallest = cv2.erode(exponent, square(1))

    exponents = cv2.copyMakeBorder(
        exponent, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=(float(FAR_HEIGHT),)
    )
    heights = cv2.copyMakeBorder(replace_empty(z, 0), 1, 1, 1, 1, cv2.BORDER_REPLICATE)
    rise = np.zeros_like(z)
    total_weight = np.zeros_like(z)
    for row, col in itertools.product(range(3), repeat=2):
        neighbour = np.s_[row : row + z.shape[0], col : col + z.shape[1]]
        weight = np.exp(np.maximum(smallest - exponents[neighbour], NEGLIGIBLE_EXPONENT))
        rise += weight * (heights[neighbour] - z)
        total_weight += weight
    return z + rise / total_weight


def smoothing_limit(
    z: Floats, cell: float = 1.0, *, corner: tuple[float, float] = (0.0, 0.0)
) -> Floats:
    """Find how far smoothing may move each cell, so that it removes the noise and no more.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, with NaN in the empty cells.
    cell : float, default 1
        The width of a cell in metres.
    corner : (float, float), default (0, 0)
        The x and y of the top left corner in metres. The noise is measured in tiles that are fixed
        on the map, so with the true corner and cell the result is exactly that of the pipeline.

    Returns
    -------
    (rows, cols) array
        The `limit` for `adaptive_smooth` in metres, which is twice the noise around each cell.

    Examples
    --------
    >>> import numpy as np
    >>> from dsmbuild import smoothing_limit
    >>> z = np.random.default_rng(0).normal(5, 0.05, (64, 64))
    >>> round(float(smoothing_limit(z).mean()), 1)
    0.1
    """
    read, extent = place_on_map(z, cell, corner)
    return limit_in(read, extent)


def limit_in(read: BlockReader, block: Block) -> Floats:
    """Return the `smoothing_limit` in one block of a raster."""
    tiles = block.coarser(NOISE_TILE_SIZE).finer(NOISE_TILE_SIZE)
    noise = _tile_noise(read(tiles.grown(NOISE_TILE_SIZE + 1)))
    limit = np.where(noise < MAX_SENSOR_NOISE, NOISE_LIMIT * noise, np.float32(0))
    limit = limit.repeat(NOISE_TILE_SIZE, axis=0).repeat(NOISE_TILE_SIZE, axis=1)
    return limit[block.place_in(tiles)]


def _tile_noise(z: Floats) -> Floats:
    """Return the standard deviation of the noise in each tile, given a rim of a tile and a cell.

    A slope does not show in second differences. Steps and trees do, but only noise shows even in
    the smoothest blocks. A tile without heights around it gets an infinite noise.
    """
    bend = np.abs(z[1:-1, :-2] - 2 * z[1:-1, 1:-1] + z[1:-1, 2:])
    measured = _block_sum((~np.isnan(bend)).view(np.uint8))
    roughness = _block_sum(replace_empty(bend, 0)) / np.maximum(measured, 1)
    # A block counts only if more than half of it is measured.
    roughness[2 * measured <= NOISE_BLOCK_SIZE**2] = np.inf

    step = NOISE_TILE_SIZE // NOISE_BLOCK_SIZE
    around = sliding_window_view(roughness, (3 * step, 3 * step))[::step, ::step]
    ranked = np.sort(around.reshape(*around.shape[:2], -1))
    tenth = np.count_nonzero(ranked < np.inf, axis=2, keepdims=True) // 10
    return np.take_along_axis(ranked, tenth, axis=2)[..., 0] / UNIT_NOISE_ROUGHNESS


def _block_sum(values: np.ndarray) -> np.ndarray:
    """Return the sum in each block. The fixed order gives a block the same sum in every window."""
    size = NOISE_BLOCK_SIZE
    rows = functools.reduce(np.add, (values[first::size] for first in range(size)))
    return functools.reduce(np.add, (rows[:, first::size] for first in range(size)))

"""The ground of a raster of any size.

Ground spreads over any distance, so no rim around a block holds all that it depends on. Instead the blocks
hand on what they have found until nothing changes. The result is that of `bare_ground` on the whole raster.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Generator
from itertools import product

import cv2
import numpy as np
from rasterio.fill import fillnodata

from dsmbuild.io.rasters.canvas import Block, Canvas
from dsmbuild.io.rasters.write import Sheet, scratch_sheet
from dsmbuild.model import Floats, Mask
from dsmbuild.raster.ground import SEED_HEIGHT, lower_envelope, pit_cells, spread_ground, without_pits

FILL_REACH = 60.0  # m from the nearest ground
FILL_CELL = 1.0  # m: under a building a finer grid knows no more, and takes far longer
SETTLED = 1e-3  # m: a smaller change of the envelope is rounding

CORE = slice(1, -1), slice(1, -1)  # of a block with a rim of one cell
SIDES = {-1: slice(1), 0: slice(None), 1: slice(-1, None)}  # its cells that face each way

Blocks = Generator[tuple[Block, Floats], None, None]


def ground_blocks(canvas: Canvas, size: int, fill: bool, folder: str) -> Blocks:
    """The ground in each block that has heights. Blocks are about `size` cells, and `folder` takes scratch files."""
    n = max(round(FILL_CELL / canvas.cell), 1)
    size, whole = math.ceil(size / (2 * n)) * 2 * n, Block(0, 0, *canvas.shape)  # whole cells of both coarser grids
    with (
        scratch_sheet(folder, _coarser(whole, 2)[2:]) as envelope,
        scratch_sheet(folder, canvas.shape) as bare,
        scratch_sheet(folder, _coarser(whole, n)[2:]) as means,
    ):
        tops = {block: top for block in canvas.blocks(size) if (top := _level(canvas, block, envelope)) is not None}
        blocks, limit = list(tops), max(tops.values(), default=0.0) + 2 * SEED_HEIGHT
        _settle(canvas, size, blocks, lambda block: _lower(envelope, _coarser(block, 2), canvas.cell, limit))
        _settle(canvas, size, blocks, lambda block: _spread(canvas, block, envelope, bare))
        for block in blocks if fill else ():
            means.write(_coarser(block, n), _means(bare.read(block), n))
        for block in blocks:
            z = bare.read(block)
            if fill:
                z = np.where(np.isnan(z) & ~np.isnan(canvas.read(block)), _filled(means, block, n, canvas.cell), z)
            yield block, z


def _settle(canvas: Canvas, size: int, blocks: list[Block], update: Callable[[Block], Mask]) -> None:
    """Update these blocks and those around them, and then each one beside a cell that has changed."""
    every = {block[:2]: block for block in canvas.blocks(size)}

    def beside(block: Block, changed: Mask) -> list[Block]:
        ways = (way for way in product(SIDES, SIDES) if any(way) and changed[SIDES[way[0]], SIDES[way[1]]].any())
        corners = ((block.row + down * size, block.col + across * size) for down, across in ways)
        return [every[corner] for corner in corners if corner in every]

    around = [other for block in blocks for other in beside(block, np.ones((1, 1), bool))]
    waiting = OrderedDict.fromkeys(blocks + around)
    while waiting:
        block, _ = waiting.popitem(last=False)
        waiting.update(dict.fromkeys(beside(block, update(block))))


def _level(canvas: Canvas, block: Block, envelope: Sheet) -> float | None:
    """Start the envelope as the surface without its pits. Returns the highest height, if there is any."""
    around = block.grown(2 * pit_cells(canvas.cell) + 1).within(canvas.shape)
    z, core = canvas.read(around), block.place_in(around)
    if np.isnan(z[core]).all():
        return None
    envelope.write(_coarser(block, 2), without_pits(z, canvas.cell)[core][::2, ::2])
    return float(np.nanmax(z))


def _lower(envelope: Sheet, block: Block, cell: float, limit: float) -> Mask:
    """Which cells the envelope sinks in. Above the `limit` it seeds nothing, so it need not cross a sea."""
    before = np.fmin(envelope.read(block.grown(1)), np.float32(limit))
    after = lower_envelope(before.copy(), cell)[CORE]
    envelope.write(block, after)
    return after < before[CORE] - SETTLED


def _spread(canvas: Canvas, block: Block, envelope: Sheet, bare: Sheet) -> Mask:
    """Which cells become ground, as seeds or from the ground in and around the block."""
    z, before = canvas.read(block.grown(1)), bare.read(block.grown(1))
    if np.isnan(z[CORE]).all():
        return np.zeros(block[2:], bool)
    seeds = before.copy()
    low = envelope.read(_coarser(block, 2)).repeat(2, axis=0).repeat(2, axis=1)[: block.rows, : block.cols]
    np.copyto(seeds[CORE], low, where=np.isnan(before[CORE]))
    bare.write(block, after := spread_ground(z, seeds, canvas.cell)[CORE])
    return np.isnan(before[CORE]) & ~np.isnan(after)


def _means(z: Floats, n: int) -> Floats:
    """Of the heights in each square of `n` cells."""
    z = np.pad(z, [(0, -size % n) for size in z.shape], constant_values=np.nan)
    squares = z.reshape(len(z) // n, n, -1, n)
    with np.errstate(invalid="ignore"):
        return np.nansum(squares, axis=(1, 3), dtype=float) / np.count_nonzero(~np.isnan(squares), axis=(1, 3))


def _filled(means: Sheet, block: Block, n: int, cell: float) -> Floats:
    """Interpolated on the coarse grid, and from there in the block's cells."""
    reach, coarse = math.ceil(FILL_REACH / (n * cell)), _coarser(block, n).grown(1)
    z = means.read(around := coarse.grown(reach + 1))
    z = (z if np.isnan(z).all() else fillnodata(z, ~np.isnan(z), reach))[coarse.place_in(around)]
    return cv2.resize(z, None, fx=n, fy=n, interpolation=cv2.INTER_LINEAR)[n : n + block.rows, n : n + block.cols]


def _coarser(block: Block, n: int) -> Block:
    return Block(block.row // n, block.col // n, math.ceil(block.rows / n), math.ceil(block.cols / n))

"""The stages that need no footprints, from file to file, block by block.

A block is read with a rim that holds all that its cells depend on, so that the blocks leave no seams.
The ground has no such rim: see `terrain.py`.
"""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import closing
from itertools import product
from typing import Any

import cv2
import numpy as np

from dsmbuild.engine.inputs import HeightsLike, open_canvas
from dsmbuild.engine.terrain import Blocks, ground_blocks
from dsmbuild.errors import ParameterError
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.canvas import Block, Canvas
from dsmbuild.io.rasters.write import raster_driver, writing_raster
from dsmbuild.io.units import unit_name
from dsmbuild.model import Floats
from dsmbuild.params import Params
from dsmbuild.raster.edges import jump_edges
from dsmbuild.raster.gaps import fill_gaps
from dsmbuild.raster.smooth import adaptive_smooth, smoothing_limit

BLOCK = 1536  # cells
EDGE_RIM = 64  # cells: thinning reaches as far as a band of jumps is thick
PATCHES, PATCH = 36, 96  # the noise is measured in this many patches, of this many cells each way
SURVEY = 16 * PATCH  # cells: the blocks in which those are looked for

Filter = tuple[Callable[[Floats], np.ndarray], int]  # and its rim
Patch = tuple[int, Block]  # with its number of heights


def filter_raster(
    stage: str,
    heights: HeightsLike,
    output: AnyPath,
    *,
    params: Params | None = None,
    fill: bool = True,
    crs: str | None = None,
    z_unit: str | None = None,
    format: str | None = None,
    creation_options: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the `stage` "ground", "smooth" or "edges" of a DSM as a raster on its grid. Empty cells stay empty.

    The ground is interpolated under all that stands on it, unless `fill` is off. Edges are 1, and other cells 0.
    """
    if stage not in ("ground", "smooth", "edges"):
        raise ParameterError(f"'{stage}' is no stage without footprints; choose ground, smooth or edges")
    output, params, canvas = os.fspath(output), params or Params(), open_canvas(heights, crs, z_unit)
    check_output(output, overwrite, canvas.paths)
    driver, unit = raster_driver(output, format), None if stage == "edges" else canvas.units.z
    storage: dict[str, Any] = {"unit": unit_name(unit)} if unit else {"dtypes": ("float32", "uint8")}
    with (
        staged_files(output, overwrite) as scratch,
        writing_raster(scratch, driver, creation_options or {}, canvas, [stage], **storage) as sheet,
        closing(
            ground_blocks(canvas, BLOCK, fill, os.path.dirname(scratch))
            if stage == "ground"
            else _filtered(canvas, *(_edges if stage == "edges" else _smooth)(canvas, params))
        ) as blocks,
    ):
        for block, values in blocks:
            sheet.write(block, values / (unit or 1.0))


def _filtered(canvas: Canvas, function: Callable[[Floats], np.ndarray], rim: int) -> Blocks:
    for block in canvas.blocks(BLOCK):
        z, core = canvas.read(block.grown(rim)), (slice(rim, -rim),) * 2
        if not (empty := np.isnan(z[core])).all():
            yield block, np.where(empty, np.nan, function(z)[core])


def _smooth(canvas: Canvas, params: Params) -> Filter:
    """`run` measures the noise around each building. Here one figure for the whole raster keeps seams away."""
    found = [patch for block in canvas.blocks(SURVEY) for patch in _fullest(_patches(canvas, block))]
    limit = smoothing_limit(np.vstack([canvas.read(block) for _, block in _fullest(found)]))
    k, iterations = params.smooth.k, params.smooth.iterations
    return lambda z: adaptive_smooth(z, k=k, iterations=iterations, limit=limit), 2 * iterations + 1


def _patches(canvas: Canvas, block: Block) -> list[Patch]:
    is_measured = ~np.isnan(canvas.read(block))
    corners = product(range(0, block.rows, PATCH), range(0, block.cols, PATCH))
    patches = (Block(block.row + row, block.col + col, PATCH, PATCH) for row, col in corners)
    return [(int(np.count_nonzero(is_measured[patch.place_in(block)])), patch) for patch in patches]


def _fullest(patches: list[Patch]) -> list[Patch]:
    """An even sample of those that have at least half as many heights as any."""
    most = max(count for count, _ in patches)
    full = [patch for patch in patches if 2 * patch[0] >= most]
    return full[:: math.ceil(len(full) / PATCHES)] if most else full[:1]


def _edges(canvas: Canvas, params: Params) -> Filter:
    smooth, rim = _smooth(canvas, params)
    return (
        lambda z: jump_edges(smooth(fill_gaps(z, _near_data(z, rim + 8))), jump=params.edges.jump).thin,
        2 * rim + EDGE_RIM,
    )


def _near_data(z: Floats, cells: int) -> np.ndarray:
    """Filling the middle of a lake would take long, and change no measured cell."""
    return cv2.dilate((~np.isnan(z)).view(np.uint8), np.ones((2 * cells + 1,) * 2, np.uint8)).view(bool)

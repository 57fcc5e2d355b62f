"""The stages that need no footprints, from file to file, block by block.

A block is read with a rim that holds all that its cells depend on, so that the blocks leave no seams.
"""

import math
import os
from collections.abc import Callable, Mapping
from itertools import product

import cv2
import numpy as np
from rasterio.fill import fillnodata

from dsmbuild.errors import ParameterError
from dsmbuild.io.canvas import Block, Canvas
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.raster_write import raster_driver, writing_raster
from dsmbuild.io.units import unit_name
from dsmbuild.model import Floats
from dsmbuild.params import Params
from dsmbuild.pipeline.inputs import HeightsLike, open_canvas
from dsmbuild.pipeline.survey import REACH
from dsmbuild.raster.edges import jump_edges
from dsmbuild.raster.gaps import fill_gaps
from dsmbuild.raster.ground import bare_ground
from dsmbuild.raster.smooth import adaptive_smooth, smoothing_limit

BLOCK = 1536  # cells
EDGE_RIM = 64  # cells: thinning reaches as far as a band of jumps is thick
FILL_REACH = 60.0  # m from the nearest ground
MOST_RIM = 1024  # cells
PATCHES, PATCH = 6, 96  # the noise is measured in this many patches each way, of this many cells

Filter = tuple[Callable[[Floats], np.ndarray], int]  # and its rim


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
    function, rim = (
        _ground(canvas, fill) if stage == "ground" else (_edges if stage == "edges" else _smooth)(canvas, params)
    )
    with (
        staged_files(output, overwrite) as scratch,
        writing_raster(
            scratch, driver, creation_options or {}, canvas, [stage], unit=unit_name(unit) if unit else None
        ) as sheet,
    ):
        for block in canvas.blocks(BLOCK):
            z, core = canvas.read(block.grown(rim)), (slice(rim, -rim),) * 2
            if not (empty := np.isnan(z[core])).all():
                sheet.write(block, np.where(empty, np.nan, function(z)[core] / (unit or 1.0)))


def _ground(canvas: Canvas, fill: bool) -> Filter:
    """The ground can spread any distance, so here the rim is that within which `run` looks for it."""
    rim = min(2 * math.ceil((REACH + FILL_REACH) / canvas.cell / 2), MOST_RIM)  # even, like the envelope's cells

    def ground(z: Floats) -> Floats:
        bare = bare_ground(z, canvas.cell)
        wanted = ~np.isnan(bare)
        return fillnodata(bare, wanted, min(FILL_REACH / canvas.cell, rim / 2)) if fill and wanted.any() else bare

    return ground, rim


def _smooth(canvas: Canvas, params: Params) -> Filter:
    """`run` measures the noise around each building. Here one figure for the whole raster keeps seams away."""
    rows, cols = (
        {max(size * (2 * k + 1) // (2 * PATCHES) - PATCH // 2, 0) for k in range(PATCHES)} for size in canvas.shape
    )
    patches = [canvas.read(Block(row, col, PATCH, PATCH)) for row, col in product(sorted(rows), sorted(cols))]
    limit, (k, iterations) = smoothing_limit(np.vstack(patches)), (params.smooth.k, params.smooth.iterations)
    return lambda z: adaptive_smooth(z, k=k, iterations=iterations, limit=limit), 2 * iterations + 1


def _edges(canvas: Canvas, params: Params) -> Filter:
    smooth, rim = _smooth(canvas, params)
    return (
        lambda z: jump_edges(smooth(fill_gaps(z, _near_data(z, rim + 8))), jump=params.edges.jump).thin,
        2 * rim + EDGE_RIM,
    )


def _near_data(z: Floats, cells: int) -> np.ndarray:
    """Filling the middle of a lake would take long, and change no measured cell."""
    return cv2.dilate((~np.isnan(z)).view(np.uint8), np.ones((2 * cells + 1,) * 2, np.uint8)).view(bool)

"""The stages that need no footprints, from file to file, a map square at a time."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dsmbuild.errors import ParameterError
from dsmbuild.filters.rasters import BlockResults, ground_blocks, layer_blocks
from dsmbuild.filters.reader import BlockReader
from dsmbuild.io.heights.opening import open_canvas
from dsmbuild.io.heights.source import HeightsLike
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.rasters.write import raster_driver, writing_raster
from dsmbuild.io.units import unit_name
from dsmbuild.model import Block, Floats, Grid
from dsmbuild.params import Params

#: A function that yields the blocks of a result, given a reader, an extent and the cell size.
Stage = Callable[[BlockReader, Block, float], BlockResults]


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
        raise ParameterError(
            f"'{stage}' is no stage without footprints; choose ground, smooth or edges"
        )
    output, params, canvas = (
        os.fspath(output),
        params or Params(),
        open_canvas(heights, crs, z_unit),
    )
    check_output(output, overwrite, canvas.paths)
    driver, unit = raster_driver(output, format), None if stage == "edges" else canvas.units.z
    if stage == "ground":
        stage_blocks: Stage = functools.partial(ground_blocks, fill=fill)
    else:
        stage_blocks = functools.partial(layer_blocks, params=params, edges=stage == "edges")
    storage: dict[str, Any] = (
        {"unit": unit_name(unit)} if unit else {"dtypes": ("float32", "uint8")}
    )
    with (
        staged_files(output, overwrite) as scratch,
        writing_raster(
            scratch, driver, creation_options or {}, canvas, [stage], **storage
        ) as sheet,
    ):
        for block, values in filtered_blocks(canvas, stage_blocks):
            sheet.write(block, values / (unit or 1.0))


def filtered_blocks(canvas: OutputGrid, stage: Stage) -> BlockResults:
    """Yield each block of a raster that has heights, with the result of a stage in it."""
    corner = canvas.transform.c * canvas.units.xy, canvas.transform.f * canvas.units.xy
    first = Grid(np.zeros((0, 0)), *corner, canvas.cell).block
    extent = Block(first.row, first.col, *canvas.shape)

    assert canvas.rasters
    with canvas.rasters.kept_open() as rasters:
        source = replace(canvas, rasters=rasters)

        def read(block: Block) -> Floats:
            return source.read(block.moved(-first.row, -first.col))

        for block, values in stage(read, extent, canvas.cell):
            yield block.moved(-first.row, -first.col), values

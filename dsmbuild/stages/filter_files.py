"""Run the stages that need no footprints from file to file, a map square at a time."""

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
from dsmbuild.tiling.progress import Progress, progress_counter

#: A function that yields the blocks of a result, given a reader, an extent and the cell size.
RasterStage = Callable[[BlockReader, Block, float], BlockResults]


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
    progress: Progress | None = None,
) -> None:
    """Write the ground, the smoothed heights or the jump edges of a DSM as a raster on its grid.

    The raster may be of any size. Its empty cells stay empty.

    Parameters
    ----------
    stage : {"ground", "smooth", "edges"}
        The stage to run. The first two give heights in the unit of the input. The last gives 1 on
        the thinned jump edges, and 0 elsewhere.
    heights : path, list of paths, dataset or (array, transform)
        The surface model, as one or more rasters.
    output : path
        The raster to write, or "-" for standard output.
    params : Params, optional
        The groups ``smooth`` and ``edges`` are used.
    fill : bool, default True
        Interpolate the ground under all that stands on it. Otherwise those cells are empty.
    crs : str, optional
        The CRS of a raster that has none, such as "EPSG:28992".
    z_unit : str, optional
        The unit of the heights, such as "m" or "ft". By default it is as the file declares, or that
        of the CRS.
    format : str, optional
        The name of a GDAL raster driver. By default it follows from the extension.
    creation_options : mapping of str to str, optional
        GDAL's creation options for that driver.
    overwrite : bool, default False
        Replace the output if it exists.
    progress : callable, optional
        Called now and then with the share of the work that is done, from 0 to 1.

    Raises
    ------
    ParameterError
        If the stage is unknown.
    InputError
        If the heights cannot be read, or are no raster.
    OutputError
        If the output cannot be written, or exists and `overwrite` is not set.

    See Also
    --------
    ground_cells, adaptive_smooth, jump_edges : The same stages on arrays.

    Examples
    --------
    >>> import rasterio
    >>> from dsmbuild import filter_raster
    >>> filter_raster("ground", "sample_dsm/area.tif", "terrain.tif")
    >>> with rasterio.open("terrain.tif") as raster:
    ...     terrain = raster.read(1, masked=True)
    >>> round(float(terrain.min())), round(float(terrain.max()))
    (3, 11)
    """
    if stage not in ("ground", "smooth", "edges"):
        raise ParameterError(
            f"'{stage}' is no stage without footprints; choose ground, smooth or edges"
        )
    output = os.fspath(output)
    canvas = open_canvas(heights, crs, z_unit)
    check_output(output, overwrite, canvas.paths)
    driver = raster_driver(output, format)

    stage_blocks: RasterStage
    if stage == "ground":
        stage_blocks = functools.partial(ground_blocks, fill=fill)
    else:
        params = params or Params()
        stage_blocks = functools.partial(layer_blocks, params=params, edges=stage == "edges")

    storage: dict[str, Any]
    if stage == "edges":
        unit = 1.0
        storage = {"dtypes": ("float32", "uint8")}
    else:
        unit = canvas.units.z
        storage = {"unit": unit_name(unit)}

    options = creation_options or {}
    rows, cols = canvas.shape
    advance = progress_counter(rows * cols, progress)
    with (
        staged_files(output, overwrite) as scratch,
        writing_raster(scratch, driver, options, canvas, [stage], **storage) as writer,
    ):
        for block, values in filtered_blocks(canvas, stage_blocks):
            writer.write(block, values / unit)
            advance(values.size)
    if progress:
        # Blocks without heights were not counted.
        progress(1.0)


def filtered_blocks(canvas: OutputGrid, stage: RasterStage) -> BlockResults:
    """Yield each block of a raster that has heights, with the result of a stage in it."""
    # The stages count cells from the map's origin, and the raster from its own corner.
    x = canvas.transform.c * canvas.units.xy
    y = canvas.transform.f * canvas.units.xy
    corner = Grid(np.zeros((0, 0)), x, y, canvas.cell).block
    rows, cols = canvas.shape
    extent = Block(corner.row, corner.col, rows, cols)

    assert canvas.rasters
    with canvas.rasters.kept_open() as rasters:
        source = replace(canvas, rasters=rasters)

        def read(block: Block) -> Floats:
            return source.read(block.moved(-corner.row, -corner.col))

        for block, values in stage(read, extent, canvas.cell):
            yield block.moved(-corner.row, -corner.col), values

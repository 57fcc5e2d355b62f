"""From point cloud files to a GeoTIFF."""

import logging
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.filters.gridding import grid_chunks
from dsmbuild.io.clouds.classes import LasClasses, only_classes
from dsmbuild.io.clouds.opening import open_clouds
from dsmbuild.io.crs import horizontal_unit, parse_crs, require_true_lengths
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath, height_files
from dsmbuild.io.rasters.write import raster_driver, write_grid
from dsmbuild.io.units import unit_name
from dsmbuild.model import Bounds, Grid, area_of, grown, overlap

CELL = 0.5  # m
MAX_CELLS = 500_000_000  # four AHN sheets at 0.5 m

log = logging.getLogger(__name__)


def rasterize(
    clouds: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    *,
    cell: float | None = None,
    classes: Iterable[int] | None = None,
    statistic: str = "max",
    bbox: Bounds | None = None,
    crs: str | None = None,
    creation_options: Mapping[str, str] | None = None,
    overwrite: bool = False,
    format: str | None = None,
) -> Grid:
    """Grid LAS/LAZ files, chunk by chunk, into a GeoTIFF, and return the grid.

    `statistic` is "max", each cell's highest point, or "mean", weighted by inverse squared distance
    to the cell's centre. `classes` are LAS classes: all but noise by default, `[2]` for a DTM. `cell`, `bbox` and the
    result are in the clouds' units, and a cell is 0.5 m by default.
    """
    if statistic not in ("max", "mean") or not (cell is None or 0 < cell < math.inf):
        raise ParameterError(
            f"the statistic must be max or mean and the cell size positive, not {statistic} and {cell}"
        )
    files, output = height_files(clouds), os.fspath(output)
    check_output(output, overwrite, files)
    driver, source = raster_driver(output, format), open_clouds(files)
    if (its_crs := source.crs or parse_crs(crs, "--crs")) and its_crs.is_geographic and not cell:
        require_true_lengths(its_crs, source.bounds, files[0])
    cell, z_unit = cell or CELL / horizontal_unit(its_crs), source.files[0].z_unit
    relative = [file.z_unit / z_unit if file.z_unit and z_unit else None for file in source.files]
    source = replace(
        source, files=[file._replace(z_unit=unit) for file, unit in zip(source.files, relative)]
    )
    if bbox and not overlap(bbox, source.bounds):
        raise InputError(
            f"{files[0]}: covers {source.bounds}, which --bbox does not overlap; check the box"
        )
    bounds = bbox or grown(source.bounds, 1e-6)
    if (cells := area_of(bounds) / cell**2) > MAX_CELLS:
        raise InputError(
            f"{files[0]}: its extent of {','.join(f'{value:.0f}' for value in bounds)} needs {cells:,.0f} cells, "
            f"and the limit is {MAX_CELLS:,}; use a larger --cell, or --bbox, which also leaves out stray points"
        )
    grid = Grid.empty(bounds, cell)
    chunks = source.chunks(
        grid.bounds,
        only_classes(wanted) if (wanted := tuple(classes or ())) else LasClasses().table(),
    )
    grid = grid_chunks(chunks, grid, mean=statistic == "mean")
    if np.isnan(grid.z).all():
        raise InputError(f"{files[0]}: no points were selected; check --classes and --bbox")
    if its_crs is None:
        log.warning(
            "%s has no CRS, so the raster gets none; state one with --crs (AHN is EPSG:28992)",
            files[0],
        )
    with staged_files(output, overwrite) as scratch:
        write_grid(
            grid,
            its_crs,
            scratch,
            driver,
            creation_options or {},
            unit_name(z_unit) if z_unit else None,
        )
    return grid

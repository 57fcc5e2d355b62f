"""From point cloud files to a GeoTIFF."""

import logging
import math
import os
from collections.abc import Iterable, Mapping

import numpy as np

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.cloud import open_clouds
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.output import check_output, staged
from dsmbuild.io.paths import AnyPath, height_files
from dsmbuild.io.raster import write_geotiff
from dsmbuild.model import Bounds, Grid, area_of, grown, overlap
from dsmbuild.raster.rasterize import grid_chunks

MAX_CELLS = 500_000_000  # four AHN sheets at 0.5 m

log = logging.getLogger(__name__)


def rasterize(
    clouds: AnyPath | Iterable[AnyPath],
    output: AnyPath,
    *,
    cell: float = 0.5,
    classes: Iterable[int] | None = None,
    statistic: str = "max",
    bbox: Bounds | None = None,
    crs: str | None = None,
    creation_options: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> Grid:
    """Grid LAS/LAZ files, chunk by chunk, into a GeoTIFF, and return the grid.

    `statistic` is "max", each cell's highest point, or "mean", weighted by inverse squared distance
    to the cell's centre. `classes` are LAS classes: all but noise by default, `[2]` for a DTM.
    """
    if statistic not in ("max", "mean") or not 0 < cell < math.inf:
        raise ParameterError(
            f"the statistic must be max or mean and the cell size positive, not {statistic} and {cell}"
        )
    files, output = height_files(clouds), os.fspath(output)
    check_output(output, overwrite, files)
    source = open_clouds(files)
    if bbox and not overlap(bbox, source.bounds):
        raise InputError(f"{files[0]}: covers {source.bounds}, which --bbox does not overlap; check the box")
    bounds = bbox or grown(source.bounds, 1e-6)
    if (cells := area_of(bounds) / cell**2) > MAX_CELLS:
        raise InputError(
            f"{files[0]}: would need {cells:,.0f} cells, over {MAX_CELLS:,}; use --bbox or a larger --cell"
        )
    its_crs = source.crs or parse_crs(crs, "--crs")
    grid = Grid.empty(bounds, cell)
    chunks = source.chunks(grid.bounds, tuple(classes or ()) or None)
    grid = grid_chunks(chunks, grid, mean=statistic == "mean")
    if np.isnan(grid.z).all():
        raise InputError(f"{files[0]}: no points were selected; check --classes and --bbox")
    if its_crs is None:
        log.warning("%s has no CRS, so the raster gets none; state one with --crs (AHN is EPSG:28992)", files[0])
    with staged(output, overwrite) as scratch:
        write_geotiff(grid, its_crs, scratch, creation_options or {})
    return grid

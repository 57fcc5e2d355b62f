"""Grid point cloud files into a raster."""

import logging
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.filters.gridding import DEFAULT_GRIDDING_CELL, grid_chunks
from dsmbuild.io.clouds.classes import LasClasses, only_classes
from dsmbuild.io.clouds.opening import open_clouds
from dsmbuild.io.clouds.read import CloudFiles
from dsmbuild.io.crs import horizontal_unit, parse_crs, require_true_lengths
from dsmbuild.io.output import check_output, staged_files
from dsmbuild.io.paths import AnyPath, height_files
from dsmbuild.io.rasters.write import raster_driver, write_grid
from dsmbuild.io.units import unit_name
from dsmbuild.model import Bounds, Grid, bounds_area, expand_bounds, overlap

#: The grid is held in memory, so it may have this many cells: four AHN sheets at 0.5 m.
MAX_RASTERIZED_CELLS = 500_000_000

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
    """Grid LAS or LAZ files into a GeoTIFF, and return the grid.

    The points are read a chunk at a time, so only the grid must fit in memory.

    Parameters
    ----------
    clouds : path or iterable of paths
        LAS or LAZ files, or folders of them.
    output : path
        The raster to write.
    cell : float, optional
        The width of a cell in the units of the clouds. It is 0.5 m by default.
    classes : iterable of int, optional
        The LAS classes to use, such as ``[2]`` for a DTM. By default all but noise are used.
    statistic : {"max", "mean"}, default "max"
        Whether a cell takes its highest point, or the mean of its points weighted by the inverse
        squared distance to its centre.
    bbox : (xmin, ymin, xmax, ymax), optional
        The area to grid, in the CRS of the clouds. By default it is their whole extent.
    crs : str, optional
        The CRS of clouds that have none, such as "EPSG:28992".
    creation_options : mapping of str to str, optional
        GDAL's creation options for the format.
    overwrite : bool, default False
        Replace the output if it exists.
    format : str, optional
        The name of a GDAL raster driver. By default it follows from the extension.

    Returns
    -------
    Grid
        The heights that were written, in the units of the clouds. A cell without points is NaN.

    Raises
    ------
    ParameterError
        If the statistic is unknown, or the cell size is not positive.
    InputError
        If a cloud cannot be read, no point is selected, or the grid needs over 500 million cells.
    OutputError
        If the output cannot be written, or exists and `overwrite` is not set.

    Examples
    --------
    >>> from dsmbuild import rasterize
    >>> from dsmbuild.sample.files import write_cloud
    >>> write_cloud("town.laz", overwrite=True)
    >>> dtm = rasterize("town.laz", "dtm.tif", cell=1.0, classes=[2], statistic="mean")
    >>> dtm.z.shape, dtm.cell
    ((130, 165), 1.0)
    """
    is_valid_cell = cell is None or 0 < cell < math.inf
    if statistic not in ("max", "mean") or not is_valid_cell:
        raise ParameterError(
            "the statistic must be max or mean and the cell size positive, "
            f"not {statistic} and {cell}"
        )
    files = height_files(clouds)
    output = os.fspath(output)
    check_output(output, overwrite, files)
    driver = raster_driver(output, format)

    source = open_clouds(files)
    cloud_crs = source.crs or parse_crs(crs, "--crs")
    if cell is None:
        if cloud_crs and cloud_crs.is_geographic:
            require_true_lengths(cloud_crs, source.bounds, files[0])
        cell = DEFAULT_GRIDDING_CELL / horizontal_unit(cloud_crs)
    z_unit = source.files[0].z_unit
    source = _with_heights_in(source, z_unit)
    grid = _empty_grid(source.bounds, bbox, cell, files[0])

    wanted = tuple(classes or ())
    class_table = only_classes(wanted) if wanted else LasClasses().table()
    grid = grid_chunks(source.chunks(grid.bounds, class_table), grid, mean=statistic == "mean")
    if np.isnan(grid.z).all():
        raise InputError(f"{files[0]}: no points were selected; check --classes and --bbox")

    if cloud_crs is None:
        log.warning(
            "%s has no CRS, so the raster gets none; state one with --crs (AHN is EPSG:28992)",
            files[0],
        )
    unit = unit_name(z_unit) if z_unit else None
    with staged_files(output, overwrite) as scratch:
        write_grid(grid, cloud_crs, scratch, driver, creation_options or {}, unit)
    return grid


def _with_heights_in(source: CloudFiles, z_unit: float | None) -> CloudFiles:
    """Return the clouds such that their heights are read in a unit of `z_unit` metres.

    Where either unit is unknown, the heights are read as they are stored.
    """
    files = []
    for file in source.files:
        factor = file.z_unit / z_unit if file.z_unit and z_unit else None
        files.append(file._replace(z_unit=factor))
    return replace(source, files=files)


def _empty_grid(extent: Bounds, bbox: Bounds | None, cell: float, name: str) -> Grid:
    """Return the cells that cover `bbox`, or else the `extent` of the cloud with this name."""
    if bbox and not overlap(bbox, extent):
        raise InputError(f"{name}: covers {extent}, which --bbox does not overlap; check the box")
    # The tiny margin keeps the points that lie on the very edge of the extent.
    bounds = bbox or expand_bounds(extent, 1e-6)
    cells = bounds_area(bounds) / cell**2
    if cells > MAX_RASTERIZED_CELLS:
        corners = ",".join(f"{value:.0f}" for value in bounds)
        raise InputError(
            f"{name}: its extent of {corners} needs {cells:,.0f} cells, "
            f"and the limit is {MAX_RASTERIZED_CELLS:,}; "
            "use a larger --cell, or --bbox, which also leaves out stray points"
        )
    return Grid.empty(bounds, cell)

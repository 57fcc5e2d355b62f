"""Convert opened heights: to another CRS, to metres, and from a DSM with an empty ground.

Files are not read whole or rewritten. Their descriptions change, and a window is converted when it
is read.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.paths import shell_quoted
from dsmbuild.io.rasters.normalised import lacks_ground
from dsmbuild.io.rasters.opening import rasters_in_metres, reproject_rasters
from dsmbuild.io.rasters.read import RasterFile, RasterFiles
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.io.units import is_storage_unit
from dsmbuild.model import Grid, Units

log = logging.getLogger(__name__)


def reproject_heights(heights: HeightSource, target: CRS) -> HeightSource:
    """Return the heights as they lie in another CRS, in the units of that CRS."""
    data = heights.data
    if isinstance(data, Grid) or heights.crs is None:
        raise InputError(
            f"{heights.name}: a Grid is not reprojected; give them as (array, transform, crs)"
        )
    reprojection = Reprojection.between(heights.crs, target)
    if isinstance(data, RasterFiles):
        data = reproject_rasters(data, reprojection)
    else:
        from dsmbuild.io.clouds.opening import reproject_clouds  # laspy is slow to import.

        data = reproject_clouds(data, reprojection)
    return replace(heights, data=data, crs=target, original=heights)


def scale_to_metres(
    heights: HeightSource, *, xy_unit: float, stated_z_unit: float | None, default_z_unit: float
) -> HeightSource:
    """Return the heights with all lengths in metres, and with the units for the output.

    Parameters
    ----------
    heights : HeightSource
        The heights in their own units.
    xy_unit : float
        The unit of x and y in metres.
    stated_z_unit : float or None
        The unit of z in metres that the user gives. It overrides what a file declares.
    default_z_unit : float
        The unit of z in metres where neither the user nor the file gives one.
    """
    data = heights.data
    if isinstance(data, Grid):
        z_unit = stated_z_unit or default_z_unit
        data = _grid_in_metres(data, xy_unit, z_unit)
    else:
        files: Any = [
            file._replace(z_unit=stated_z_unit or file.z_unit or default_z_unit)
            for file in data.files
        ]
        z_unit = files[0].z_unit
        if isinstance(data, RasterFiles):
            if not stated_z_unit:
                _require_known_scale(files, heights)
            data = rasters_in_metres(replace(data, files=files), xy_unit)
        else:
            from dsmbuild.io.clouds.opening import clouds_in_metres  # laspy is slow to import.

            data = clouds_in_metres(replace(data, files=files), xy_unit)
    output_z_unit = xy_unit if is_storage_unit(z_unit) else z_unit
    return replace(heights, data=data, units=Units(xy_unit, output_z_unit))


def _grid_in_metres(grid: Grid, xy_unit: float, z_unit: float) -> Grid:
    if xy_unit == 1 and z_unit == 1:
        return grid
    return Grid(
        z=grid.z * z_unit,
        x=grid.x * xy_unit,
        y=grid.y * xy_unit,
        cell=grid.cell * xy_unit,
        row=grid.row,
        col=grid.col,
        shift=None if grid.shift is None else grid.shift * xy_unit,
    )


def _require_known_scale(files: list[RasterFile], heights: HeightSource) -> None:
    """Refuse integers that look like centimetres, but would be taken for metres or feet."""
    problem = "whole numbers look like centimetres or millimetres; say which with"
    for file in files:
        if not file.looks_like_centimetres or is_storage_unit(file.z_unit or 1):
            continue
        came_from_memory = bool(heights.scratch)
        if came_from_memory:
            raise InputError(f"{heights.name}: their {problem} z_unit")
        raise InputError(
            f"{file.path}: unless it is a grey photo, its {problem} --z-unit, "
            f"or in the file: gdal_edit.py -scale 0.01 {shell_quoted(file.path)}"
        )


def fill_empty_ground(heights: HeightSource) -> HeightSource:
    """Give the empty cells of a raster the height 0, if they are the ground of a normalised DSM."""
    data = heights.data
    if isinstance(data, Grid) and lacks_ground(data.window, heights.extents, data.cell):
        data = replace(data, z=np.nan_to_num(data.z))
    elif isinstance(data, RasterFiles) and _files_lack_ground(data):
        data = replace(data, files=[file._replace(empty_is_zero=True) for file in data.files])
    else:
        return heights
    log.warning(
        "%s seems to hold heights above the ground, with the ground left empty: "
        "taking its empty cells to be ground at 0",
        heights.name,
    )
    return replace(heights, data=data)


def _files_lack_ground(rasters: RasterFiles) -> bool:
    extents = [file.bounds for file in rasters.files]
    try:
        with rasters.kept_open() as open_rasters:
            return lacks_ground(open_rasters.read, extents, rasters.frame.cell)
    except InputError:
        # A damaged part of a file is named later, when it is needed.
        return False

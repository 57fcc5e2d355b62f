"""Open several rasters as one surface: check that they fit together, and choose their grid."""

import logging
import math
from dataclasses import replace
from itertools import product

import numpy as np
import shapely

from dsmbuild.errors import InputError
from dsmbuild.io.crs import bounds_centre, common_crs
from dsmbuild.io.paths import open_all
from dsmbuild.io.rasters.datasets import open_dataset
from dsmbuild.io.rasters.inspection import (
    RASTER_PATCH_CELLS,
    RASTER_PATCH_POSITIONS,
    inspect_raster,
)
from dsmbuild.io.rasters.read import RasterFile, RasterFiles
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import Bounds, Grid, enclosing_bounds, expand_bounds, scale_bounds

#: Of a raster whose cells are much narrower than this many metres, only every few cells are read.
FINEST_READ_CELL = 0.1
#: Two files cover the same area if they share more than this part of the larger one.
MIN_SAME_AREA_SHARE = 0.9
#: Two files disagree in a cell if their heights differ by more than this many metres.
MAX_AGREEING_HEIGHT_DIFFERENCE = 1
#: Two files show the same surface if they disagree in at most this share of their common cells.
MAX_DISAGREEING_CELL_SHARE = 0.02

log = logging.getLogger(__name__)


def open_rasters(paths: list[str], *, ordered_by_user: bool = True) -> RasterFiles:
    """Open raster files in their own units.

    Where files overlap, the first wins. If their order is not the user's choice, as in a folder,
    the finest come first, and files that cover the same area must agree.
    """
    opened = open_all(paths, inspect_raster)
    crs = common_crs([(file.path, file_crs) for file, file_crs in opened])
    files = [file for file, _ in opened]
    _check_conflicts(files, ordered_by_user)
    if not ordered_by_user:
        files.sort(key=_rounded_cell)
    return RasterFiles(files, _common_frame(files), crs)


def rasters_in_metres(rasters: RasterFiles, xy_unit: float) -> RasterFiles:
    """Return the rasters with x and y converted from a unit of `xy_unit` metres."""
    files = [
        file._replace(bounds=scale_bounds(file.bounds, xy_unit), cell=file.cell * xy_unit)
        for file in rasters.files
    ]
    frame = _common_frame(files, finest_cell=FINEST_READ_CELL)
    return replace(rasters, files=files, frame=frame, xy_unit=xy_unit)


def reproject_rasters(rasters: RasterFiles, reprojection: Reprojection) -> RasterFiles:
    """Return the rasters as they lie in the CRS of the run, in the units of that CRS.

    The cells become squares of about the same area, with their corners on multiples of their size.
    """
    x, y = bounds_centre(rasters.bounds)
    files = [_reproject_file(file, reprojection, x, y) for file in rasters.files]
    return replace(rasters, files=files, frame=_common_frame(files))


def source_files(path: str) -> list[str]:
    """Return the files that hold a raster's cells: itself, and for a VRT those that it names."""
    with open_dataset(path) as dataset:
        return list(dataset.files) if dataset.driver == "VRT" else [path]


def _reproject_file(file: RasterFile, reprojection: Reprojection, x: float, y: float) -> RasterFile:
    """Return a file as it lies in another CRS. Its cells are measured at x, y in its own CRS."""
    with open_dataset(file.path) as dataset:
        transform = dataset.transform
    cell_height = reprojection.length(x, y, transform.b, transform.e)
    cell_width = reprojection.length(x, y, transform.a, transform.d)
    cell_area = cell_height * cell_width
    bounds = reprojection.bounds(file.bounds)
    if not np.isfinite([cell_height, cell_width, *bounds]).all() or not cell_area:
        raise InputError(
            f"{file.path}: has no place in the CRS of the run; check its own CRS, and --to-crs"
        )
    cell = _round_significant(math.sqrt(cell_area), digits=2)
    return file._replace(
        bounds=_snap_outwards(bounds, cell),
        cell=cell,
        reprojection=reprojection,
        cell_shape=(cell_height / cell, cell_width / cell),
    )


def _snap_outwards(bounds: Bounds, cell: float) -> Bounds:
    """Return the bounds rounded outwards to multiples of a cell."""
    left, bottom, right, top = scale_bounds(bounds, 1 / cell)
    return scale_bounds(
        (math.floor(left), math.floor(bottom), math.ceil(right), math.ceil(top)), cell
    )


def _round_significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _rounded_cell(file: RasterFile) -> float:
    """Return a file's cell size, rounded so that the tiles of one raster compare equal."""
    return _round_significant(file.cell, digits=6)


def _common_frame(files: list[RasterFile], finest_cell: float = 0.0) -> Grid:
    """Return the grid of the finest file, without cells, moved to the top left corner of all files.

    It is thus the same however a raster was cut into files. Its cell is the largest multiple of the
    file's cell that fits in `finest_cell`, and at least the file's cell.
    """
    finest = min(files, key=_rounded_cell)
    cell = _round_significant(finest.cell, digits=9)
    finest_left, _, _, finest_top = finest.bounds
    left, _, _, top = enclosing_bounds([file.bounds for file in files])
    x = finest_left - round((finest_left - left) / cell) * cell
    y = finest_top + round((top - finest_top) / cell) * cell
    # The small term keeps an exact multiple from being rounded down.
    stride = max(math.floor(finest_cell / cell + 1e-6), 1)
    return Grid(np.zeros((0, 0), np.float32), x=x, y=y, cell=cell * stride)


def _check_conflicts(files: list[RasterFile], ordered_by_user: bool) -> None:
    """Refuse files that give different heights for one area, or warn if the user ordered them.

    A DSM and its DTM often share a folder, and the first of them would silently win.
    """
    boxes = [shapely.box(*file.bounds) for file in files]
    for i, j in shapely.STRtree(boxes).query(boxes).T.tolist():
        if i >= j or not _is_same_area(boxes[i], boxes[j]) or _heights_agree(files[i], files[j]):
            continue
        problem = f"{files[i].path} and {files[j].path} give different heights for one area"
        if not ordered_by_user:
            raise InputError(
                f"{problem}; name the surface model alone, and a terrain model with --dtm"
            )
        log.warning("%s: the first wins; a terrain model goes with --dtm", problem)


def _is_same_area(first: shapely.Polygon, second: shapely.Polygon) -> bool:
    return first.intersection(second).area > MIN_SAME_AREA_SHARE * max(first.area, second.area)


def _heights_agree(first: RasterFile, second: RasterFile) -> bool:
    """Return whether two files of one area have nearly the same heights in a sample of patches."""
    frame = _common_frame([first, second])
    first_raster = RasterFiles([first], frame, crs=None)
    second_raster = RasterFiles([second], frame, crs=None)
    left, bottom, right, top = first.bounds
    compared = 0
    disagreeing = 0
    for east, north in product(RASTER_PATCH_POSITIONS, repeat=2):
        x = left + east * (right - left)
        y = bottom + north * (top - bottom)
        patch = expand_bounds((x, y, x, y), RASTER_PATCH_CELLS * frame.cell / 2)
        differences = np.abs(first_raster.read(patch).z - second_raster.read(patch).z)
        compared += int(np.count_nonzero(~np.isnan(differences)))
        disagreeing += int(np.count_nonzero(differences > MAX_AGREEING_HEIGHT_DIFFERENCE))
    return disagreeing <= MAX_DISAGREEING_CELL_SHARE * compared

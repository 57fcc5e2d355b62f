"""Open rasters: find what their values mean, and refuse those that are damaged or hold no heights."""

import contextlib
import html
import logging
import math
import os
import re
from dataclasses import replace
from itertools import product

import numpy as np
import rasterio
import shapely
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

from dsmbuild.errors import InputError
from dsmbuild.io.crs import (
    describe_crs,
    local_unit,
    parse_crs,
    reprojecting,
    same_crs,
    vertical_unit,
)
from dsmbuild.io.paths import open_each, shell_quoted
from dsmbuild.io.rasters.read import RasterFile, RasterFiles, opened, read_cells
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.io.units import known_unit
from dsmbuild.model import Bounds, Grid, enclosing, grown, scaled

FINEST = 0.1  # m: of a much finer raster only every few cells are used
LARGEST_BLOCK = 2**27  # cells that GDAL may have to hold to read one
SPOTS, PATCH = (
    (1 / 8, 3 / 8, 5 / 8, 7 / 8),
    48,
)  # a raster is judged by patches at these places, this many cells wide
LARGE_TEXT = 20 * 2**20  # bytes
SCALED_UP = 150  # whole units: if one in fifty steps between cells is higher, they are neither metres nor feet
SURFACE_BANDS = ("dsm", "max", "elevation")  # by their description, in a file with several

log = logging.getLogger(__name__)


def open_rasters(paths: list[str], *, chosen: bool = True) -> RasterFiles:
    """In the files' own units. Unless the user has `chosen` their order, they must agree where they cover one area."""
    files, crss = zip(*open_each(paths, _open))
    crs = next(filter(None, crss), None)
    for file, its_crs in zip(files, crss):
        if crs and its_crs and not same_crs(crs, its_crs):
            raise InputError(
                f"{file.path}: is in {describe_crs(its_crs)}, the others in {describe_crs(crs)}; "
                f"reproject it first: {reprojecting(file.path, describe_crs(crs))}"
            )
    _compare_twins(files, chosen)
    files = files if chosen else tuple(sorted(files, key=_rounded_cell))
    return RasterFiles(list(files), _frame(list(files), 0.0), crs)


def rasters_in_metres(rasters: RasterFiles, xy_unit: float) -> RasterFiles:
    files = [
        file._replace(bounds=scaled(file.bounds, xy_unit), cell=file.cell * xy_unit)
        for file in rasters.files
    ]
    return replace(rasters, files=files, frame=_frame(files, FINEST), xy_unit=xy_unit)


def reprojected_rasters(rasters: RasterFiles, reprojection: Reprojection) -> RasterFiles:
    """Return the rasters as they lie on the run's map, in its units.

    The cells become squares of about the same area, with their corners on multiples of their size.
    """
    left, bottom, right, top = rasters.bounds
    x, y = (left + right) / 2, (bottom + top) / 2
    files = []
    for file in rasters.files:
        with opened(file.path) as dataset:
            to = dataset.transform
        height = reprojection.length(x, y, to.b, to.e)
        width = reprojection.length(x, y, to.a, to.d)
        bounds = reprojection.bounds(file.bounds)
        if not np.isfinite([height, width, *bounds]).all() or not height * width:
            raise InputError(
                f"{file.path}: has no place in the CRS of the run; check its own CRS, and --to-crs"
            )
        cell = float(f"{math.sqrt(height * width):.2g}")
        bounds = _on_multiples(bounds, cell)
        shape = height / cell, width / cell
        files.append(
            file._replace(bounds=bounds, cell=cell, reprojection=reprojection, cell_shape=shape)
        )
    return replace(rasters, files=files, frame=_frame(files, 0.0))


def source_files(path: str) -> list[str]:
    """The files that hold a raster's cells: itself, and for a VRT those that it names."""
    with opened(path) as dataset:
        return list(dataset.files) if dataset.driver == "VRT" else [path]


def _on_multiples(bounds: Bounds, cell: float) -> Bounds:
    """Return the bounds rounded outwards to multiples of a cell."""
    left, bottom, right, top = scaled(bounds, 1 / cell)
    return scaled((math.floor(left), math.floor(bottom), math.ceil(right), math.ceil(top)), cell)


def _rounded_cell(file: RasterFile) -> float:
    return float(f"{file.cell:.6g}")


def _frame(files: list[RasterFile], least: float) -> Grid:
    """The grid of the finest file, from the corner of them all: the same however a raster was cut into files."""
    finest = min(files, key=_rounded_cell)
    cell, (left, _, _, top) = (
        float(f"{finest.cell:.9g}"),
        enclosing([file.bounds for file in files]),
    )
    x = finest.bounds[0] - round((finest.bounds[0] - left) / cell) * cell
    y = finest.bounds[3] + round((top - finest.bounds[3]) / cell) * cell
    return Grid(np.zeros((0, 0), np.float32), x, y, cell * max(math.floor(least / cell + 1e-6), 1))


def _open(path: str) -> tuple[RasterFile, CRS | None]:
    with opened(path) as dataset:
        _require_heights(dataset, path)
        to, band = dataset.transform, _band(dataset, path)
        corners = [
            (to.c + to.a * i + to.b * j, to.f + to.d * i + to.e * j)
            for i, j in product((0, dataset.width), (0, dataset.height))
        ]
        crs = parse_crs(wkt := dataset.crs and dataset.crs.to_wkt(), path)
        z_unit = known_unit(dataset.units[band - 1]) or vertical_unit(crs)
        file = RasterFile(
            path, enclosing([corner * 2 for corner in corners]), min(dataset.res), band, z_unit
        )
        file = file._replace(local_unit=None if crs else local_unit(wkt))
        _require_whole(dataset, path, band)
        if dataset.driver == "VRT":
            units = set(open_each(_named_in(dataset, path, band), _check_source))
            file = file._replace(z_unit=z_unit or (units.pop() if len(units) == 1 else None))
        if (
            dataset.driver in ("XYZ", "AAIGrid")
            and os.path.isfile(path)
            and os.path.getsize(path) > LARGE_TEXT
        ):
            log.warning(
                "%s is text, which is slow to read; gdal_translate -of COG converts it", path
            )
        return _with_whole_numbers(dataset, file), crs


def _require_heights(dataset: rasterio.DatasetReader, path: str) -> None:
    colours = {ColorInterp.red, ColorInterp.palette} & set(dataset.colorinterp)
    if colours or (dataset.count >= 3 and dataset.dtypes[0] in ("uint8", "uint16")):
        raise InputError(f"{path}: is a colour image, not heights; give a surface model (DSM)")
    if not dataset.count:
        choices = ", ".join(dataset.subdatasets[:5]) or "another file"
        raise InputError(f"{path}: has no band of its own; give {choices}")
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(f"{path}: is not a georeferenced raster; give a GeoTIFF with its position")
    if (cells := math.prod(dataset.block_shapes[0])) > LARGEST_BLOCK:
        raise InputError(
            f"{path}: is stored in blocks of {cells:,} cells, and the limit is {LARGEST_BLOCK:,}; "
            f"tile it first: gdal_translate -of COG {shell_quoted(path)} tiled.tif"
        )


def _band(dataset: rasterio.DatasetReader, path: str) -> int:
    names = [(name or "").lower() for name in dataset.descriptions]
    band = next((names.index(name) + 1 for name in SURFACE_BANDS if name in names), 1)
    if sum(kind != ColorInterp.alpha for kind in dataset.colorinterp) > 1:
        log.warning(
            "%s has %d bands: taking band %d; gdal_translate -b picks another",
            path,
            dataset.count,
            band,
        )
    return band


def _require_whole(dataset: rasterio.DatasetReader, path: str, band: int) -> None:
    """A download that broke off lacks its last cell."""
    try:
        dataset.read(
            band, window=((dataset.height - 1, dataset.height), (dataset.width - 1, dataset.width))
        )
    except RasterioError as error:
        if dataset.driver != "VRT":  # there, it is a source that gets named
            raise InputError(
                f"{path}: cannot be read as a raster to its end; download it again"
            ) from error


def _check_source(path: str) -> float | None:
    """Returns the unit of its heights, which gdalbuildvrt does not pass on."""
    with opened(path) as dataset:
        _require_whole(dataset, path, 1)
        return known_unit(dataset.units[0])


def _named_in(vrt: rasterio.DatasetReader, path: str, band: int) -> list[str]:
    """A VRT's local sources. GDAL's own list leaves out those that are missing."""
    text = "".join(vrt.tags(band, ns="vrt_sources").values())
    found = re.findall(r'<SourceFilename relativeToVRT="(\d)"[^>]*>([^<]*)<', text)
    folder = os.path.dirname(os.path.realpath(path) if os.path.islink(path) else path)
    paths = (os.path.join(folder * int(relative), html.unescape(name)) for relative, name in found)
    return [
        each for each in dict.fromkeys(paths) if not each.startswith("/vsi") and ":" not in each[2:]
    ]


def _with_whole_numbers(dataset: rasterio.DatasetReader, file: RasterFile) -> RasterFile:
    """See in a sample of the cells whether they are too rough to be metres."""
    if "int" not in dataset.dtypes[file.band - 1] or dataset.scales[file.band - 1] != 1:
        return file
    tiny, patches = file._replace(z_unit=1e-3), []  # so that even millimetres pass for heights
    with contextlib.suppress(
        RasterioError
    ):  # a damaged source of a VRT, which is named when it is read
        for down, across in product(SPOTS, SPOTS):
            row, col = (
                max(round(share * size) - PATCH // 2, 0)
                for share, size in zip((down, across), dataset.shape)
            )
            patches.append(read_cells(dataset, tiny, row, col, PATCH, PATCH) * 1e3)
    z = np.reshape(patches, (-1, PATCH))
    steps = np.abs(np.diff(np.where(z == 0, np.nan, z)))
    steps = steps[~np.isnan(steps)]
    return file._replace(
        is_whole=True, is_scaled_up=bool(len(steps) and np.percentile(steps, 98) > SCALED_UP)
    )


def _compare_twins(files: tuple[RasterFile, ...], chosen: bool) -> None:
    """A DSM and its DTM often share a folder, and the first of them would silently win."""
    boxes = shapely.box(*np.transpose([file.bounds for file in files]))
    for one, other in shapely.STRtree(boxes).query(boxes).T.tolist():
        shared = boxes[one].intersection(boxes[other]).area if one < other else 0.0
        if shared > 0.9 * max(boxes[one].area, boxes[other].area) and not _agree(
            files[one], files[other]
        ):
            problem = (
                f"{files[one].path} and {files[other].path} give different heights for one area"
            )
            if not chosen:
                raise InputError(
                    f"{problem}; name the surface model alone, and a terrain model with --dtm"
                )
            log.warning("%s: the first wins; a terrain model goes with --dtm", problem)


def _agree(one: RasterFile, other: RasterFile) -> bool:
    frame, (left, bottom, right, top), differences = _frame([one, other], 0.0), one.bounds, []
    for east, north in product(SPOTS, SPOTS):
        patch = grown(
            (left + east * (right - left), bottom + north * (top - bottom)) * 2,
            PATCH * frame.cell / 2,
        )
        first, second = (RasterFiles([file], frame, None).read(patch).z for file in (one, other))
        differences.append(np.abs(first - second).ravel())
    apart = np.concatenate(differences)
    return bool(np.count_nonzero(apart > 1) <= 0.02 * np.count_nonzero(apart >= 0))

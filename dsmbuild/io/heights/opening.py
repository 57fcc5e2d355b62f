"""Open a run's heights, settle their CRS and units, and check that the inputs belong together."""

import logging
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import (
    describe_crs,
    horizontal_crs,
    horizontal_unit,
    parse_crs,
    same_crs,
    vertical_unit,
)
from dsmbuild.io.heights.source import HeightsLike, HeightSource, no_overlap_error
from dsmbuild.io.heights.working_crs import working_crs
from dsmbuild.io.in_memory import as_file
from dsmbuild.io.paths import height_files, is_cloud, shell_quoted
from dsmbuild.io.rasters.images import require_no_image
from dsmbuild.io.rasters.normalised import lacks_ground
from dsmbuild.io.rasters.opening import open_rasters, rasters_in_metres, reprojected_rasters
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.rasters.read import RasterFile, RasterFiles
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.io.units import Z_UNITS, parse_unit, unit_name
from dsmbuild.model import Grid, Units, overlap
from dsmbuild.sensor import SENSORS

if TYPE_CHECKING:
    from dsmbuild.io.clouds.read import CloudFiles

CELLS = (0.005, 10.0)  # m: the finest and the coarsest surface model that is taken,
COARSE = 2.5  # m: and from where it is worth a notice


log = logging.getLogger(__name__)


def open_heights(heights: HeightsLike, classes: LasClasses | None = None) -> HeightSource:
    if isinstance(heights, Grid):
        return HeightSource(heights, "the heights", None)
    if (spilled := as_file(heights)) is not None:
        return replace(open_heights(spilled.path), name="the heights", scratch=spilled)
    given = [
        os.fspath(each)
        for each in ([heights] if isinstance(heights, str | os.PathLike) else heights)
    ]
    # Workers cannot read this process's memory.
    copies = {path: copy for path in given if (copy := as_file(path))}
    given = [copies[path].path if path in copies else path for path in given]
    files = height_files(given)
    if is_cloud(files[0]):
        from dsmbuild.io.clouds.opening import open_clouds  # laspy is slow to import

        data: RasterFiles | CloudFiles = replace(
            open_clouds(files), classes=classes or LasClasses()
        )
    else:
        data = open_rasters(files, chosen=set(files) <= set(given))
    name = data.files[0].path + (
        f" (with {len(data.files) - 1} more)" if len(data.files) > 1 else ""
    )
    return HeightSource(data, name, data.crs, scratch=copies or None)


def check_sensor(sensor: str, heights: HeightSource) -> None:
    if sensor not in SENSORS:
        raise ParameterError(f"'{sensor}' is no sensor; choose from {', '.join(SENSORS)}")
    if sensor != "auto" and heights.is_cloud:
        raise ParameterError(
            f"--sensor says how a raster was made, and {heights.name} is a cloud; leave it out"
        )


def open_canvas(
    heights: HeightsLike, crs: str | None, z_unit: str | None = None, usual: float | None = None,
    *, to_crs: CRS | None = None,
) -> OutputGrid:  # fmt: skip
    """A surface model by itself. `crs` is for one that has none, and the `usual` unit for heights that have none."""
    source = open_heights(heights)
    if not isinstance(source.data, RasterFiles):
        raise InputError(
            f"{source.name}: is no raster file; make one from a cloud with dsmbuild rasterize"
        )
    canvas = convert_to_metres(_with_crs(source, crs), z_unit, usual, to_crs=to_crs).canvas
    assert canvas
    return replace(canvas, owner=source.scratch)


def open_heights_in_metres(
    heights: HeightsLike,
    crs: str | None,
    z_unit: str | None,
    classes: LasClasses,
    *,
    to_crs: CRS | None = None,
) -> HeightSource:
    """In metres, where no other input has a CRS to lend."""
    source = _with_crs(open_heights(heights, classes), crs)
    if source.crs is None and to_crs is None:
        log.warning("%s has no CRS: taking it to be in metres; state one with --crs", source.name)
    return convert_to_metres(source, z_unit, to_crs=to_crs)


def _with_crs(source: HeightSource, stated: str | None) -> HeightSource:
    return replace(source, crs=source.crs or parse_crs(stated, "--crs"))


def open_terrain(dtm: HeightsLike, heights: HeightSource) -> HeightSource:
    """In metres. It is in the CRS and the units of the heights unless it says otherwise."""
    terrain, crs = open_heights(dtm), heights.crs
    if terrain.is_cloud:
        raise InputError(
            f"{terrain.name}: a DTM must be a raster; make one with dsmbuild rasterize --classes 2"
        )
    its_crs = terrain.crs or (heights.original or heights).crs
    unit = heights.units.z
    if heights.original and not isinstance(heights.data, Grid):
        stored = heights.data.files[0].z_unit or 1.0
        unit = stored if stored >= Z_UNITS["ft"] else horizontal_unit(heights.original.crs)
    if crs and its_crs and not same_crs(crs, its_crs):
        log.warning(
            "reprojecting %s from %s to %s", terrain.name, describe_crs(its_crs), describe_crs(crs)
        )
        terrain = _reprojected(replace(terrain, crs=its_crs), crs)
    if isinstance(heights.data, RasterFiles) and isinstance(
        terrain.data, RasterFiles
    ):  # whole centimetres come in pairs
        first = heights.data.files[0]
        unit = (
            first.z_unit
            if first.z_unit and first.is_whole == terrain.data.files[0].is_whole
            else unit
        )
    terrain = _converted(terrain, heights.units.xy, None, unit)
    if not overlap(terrain.bounds, heights.bounds):
        raise no_overlap_error(terrain.name, terrain.whereabouts, heights)
    return terrain


def resolve_crs(
    heights: HeightSource, other: CRS | None, other_name: str, stated: str | None
) -> tuple[HeightSource, CRS | None]:
    """The heights with the CRS in which the work is done, and the other input's. `stated` fills in a missing one."""
    given = parse_crs(stated, "--crs")
    crs, its_crs = heights.crs or given, other or given
    if given and heights.crs and same_crs(given, heights.crs):
        crs = given if given.is_compound and vertical_unit(heights.crs) is None else crs
    elif given and heights.crs and other:
        log.warning("--crs is not used, since both inputs have a CRS of their own")
    if crs is None and its_crs is not None:
        if its_crs.is_geographic:
            raise InputError(
                f"{heights.name}: has no CRS, and that of {other_name} is in degrees; state it with --crs"
            )
        log.warning(
            "%s has no CRS: taking %s from %s", heights.name, describe_crs(its_crs), other_name
        )
    elif its_crs is None and crs is not None:
        log.warning("%s has no CRS: taking %s from %s", other_name, describe_crs(crs), heights.name)
    elif crs is None:
        log.warning("neither input has a CRS: taking both to be in metres; state one with --crs")
    working = crs or (
        its_crs and horizontal_crs(its_crs)
    )  # the other input's heights say nothing of these
    return replace(heights, crs=working), its_crs or crs


def convert_to_metres(
    heights: HeightSource,
    z_unit: str | None,
    usual: float | None = None,
    *,
    to_crs: CRS | None = None,
) -> HeightSource:
    """Bring heights into the CRS of the run, which is `to_crs` if that is given, and into metres.

    They are in `z_unit`, else in the unit that their file declares, else in the `usual` one or the CRS's.
    """
    if isinstance(heights.data, RasterFiles) and not z_unit:
        require_no_image(heights.data.files)
    xy, vertical = horizontal_unit(heights.crs), vertical_unit(heights.crs)
    stated, files = (
        parse_unit(z_unit) if z_unit else None,
        [] if isinstance(heights.data, Grid) else heights.data.files,
    )
    for file in files:
        if file.local_unit and abs(file.local_unit - xy) > 1e-3:
            raise InputError(
                f"{file.path}: is in {unit_name(file.local_unit)}; give a CRS in that unit with --crs"
            )
    is_declared = bool(vertical or (files and all(file.z_unit for file in files)))
    if target := working_crs(heights.crs, heights.bounds, heights.name, to_crs):
        heights = _reprojected(heights, target)
    heights = _converted(heights, horizontal_unit(heights.crs), stated, vertical or usual or xy)
    if xy != 1 and not stated and (not is_declared or abs(heights.units.z - xy) > 1e-3):
        log.warning(
            "taking the heights of %s to be in %s; --z-unit gives another unit",
            heights.name,
            unit_name(heights.units.z),
        )
    if target:
        heights = replace(
            heights, units=Units(heights.units.xy, vertical_unit(to_crs) or heights.units.xy)
        )
    if isinstance(heights.data, RasterFiles):
        cell = min(file.cell for file in heights.data.files)
        if not CELLS[0] <= cell <= CELLS[1]:
            remedy = (
                "if it is in degrees, say so with --crs"
                if cell < CELLS[0]
                else "give a finer surface model"
            )
            raise InputError(
                f"{heights.name}: has cells of {cell:.3g} m, and the limits are {CELLS[0]} and {CELLS[1]:g} m; {remedy}"
            )
        if cell > COARSE:
            log.warning(
                "%s has cells of %.3g m, which show few roofs but large ones", heights.name, cell
            )
    return heights if heights.is_cloud else _with_ground(heights)


def _reprojected(heights: HeightSource, target: CRS) -> HeightSource:
    data = heights.data
    if isinstance(data, Grid) or heights.crs is None:
        raise InputError(
            f"{heights.name}: a Grid is not reprojected; give them as (array, transform, crs)"
        )
    reprojection = Reprojection.between(heights.crs, target)
    if isinstance(data, RasterFiles):
        data = reprojected_rasters(data, reprojection)
    else:
        from dsmbuild.io.clouds.opening import reprojected_clouds

        data = reprojected_clouds(data, reprojection)
    return replace(heights, data=data, crs=target, original=heights)


def _with_ground(heights: HeightSource) -> HeightSource:
    """Give the empty cells the height 0, if they are the ground of a normalised DSM."""
    data = heights.data
    if isinstance(data, Grid):
        if not lacks_ground(data.window, heights.extents, data.cell):
            return heights
        data = replace(data, z=np.nan_to_num(data.z))
    else:
        assert isinstance(data, RasterFiles)
        if not _lacks_ground(data):
            return heights
        data = replace(data, files=[file._replace(empty_is_zero=True) for file in data.files])
    log.warning(
        "%s seems to hold heights above the ground, with the ground left empty: "
        "taking its empty cells to be ground at 0",
        heights.name,
    )
    return replace(heights, data=data)


def _lacks_ground(rasters: RasterFiles) -> bool:
    try:
        with rasters.kept_open() as kept:
            return lacks_ground(kept.read, [file.bounds for file in kept.files], kept.frame.cell)
    except InputError:  # A damaged part of a file is named when it is needed.
        return False


def _converted(source: HeightSource, xy: float, stated: float | None, usual: float) -> HeightSource:
    data = source.data
    if isinstance(data, Grid):
        z, shift = stated or usual, None if data.shift is None else data.shift * xy
        if (xy, z) != (1, 1):
            data = Grid(
                data.z * z, data.x * xy, data.y * xy, data.cell * xy, data.row, data.col, shift
            )
    else:
        files: Any = [file._replace(z_unit=stated or file.z_unit or usual) for file in data.files]
        z = files[0].z_unit
        if isinstance(data, RasterFiles):
            if not stated:
                _require_known_scale(files, source)
            data = rasters_in_metres(replace(data, files=files), xy)
        else:
            from dsmbuild.io.clouds.opening import clouds_in_metres

            data = clouds_in_metres(replace(data, files=files), xy)
    return replace(
        source, data=data, units=Units(xy, z if z >= Z_UNITS["ft"] else xy)
    )  # centimetres are only storage


def _require_known_scale(files: list[RasterFile], source: HeightSource) -> None:
    for file in files:
        if file.is_scaled_up and (file.z_unit or 1) >= Z_UNITS["ft"]:
            problem = "whole numbers look like centimetres or millimetres; say which with"
            if source.scratch:
                raise InputError(f"{source.name}: their {problem} z_unit")
            raise InputError(
                f"{file.path}: unless it is a grey photo, its {problem} --z-unit, "
                f"or in the file: gdal_edit.py -scale 0.01 {shell_quoted(file.path)}"
            )

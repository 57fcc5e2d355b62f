"""Open the heights of a run, settle their CRS and units, and check that the inputs fit together.

A job takes three steps. `open_heights` describes the files in their own units, `resolve_crs` lends
a missing CRS from one input to the other, and `convert_to_metres` brings the heights into the CRS
of the run and into metres.
"""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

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
from dsmbuild.io.heights.conversion import fill_empty_ground, reproject_heights, scale_to_metres
from dsmbuild.io.heights.source import HeightsLike, HeightSource, no_overlap_error
from dsmbuild.io.heights.working_crs import choose_working_crs
from dsmbuild.io.paths import height_files, is_cloud, list_paths
from dsmbuild.io.rasters.from_memory import raster_on_disk
from dsmbuild.io.rasters.images import require_no_image
from dsmbuild.io.rasters.opening import open_rasters
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.io.units import is_storage_unit, parse_unit, unit_name, units_differ
from dsmbuild.model import Grid, Units, overlap
from dsmbuild.sensor import SENSORS

if TYPE_CHECKING:
    from dsmbuild.io.clouds.read import CloudFiles

#: A surface model with cells narrower than this many metres is refused. It is likely in degrees.
MIN_DSM_CELL = 0.005
#: A surface model with cells wider than this many metres is refused.
MAX_DSM_CELL = 10.0
#: Cells wider than this many metres show only large roofs, which is worth a notice.
MAX_DSM_CELL_WITHOUT_NOTICE = 2.5

log = logging.getLogger(__name__)


def open_heights(heights: HeightsLike, classes: LasClasses | None = None) -> HeightSource:
    """Open rasters, clouds or heights in memory, in their own CRS and units.

    `classes` gives the meaning of a cloud's class codes, which by default are the standard ones.
    """
    if isinstance(heights, Grid):
        return HeightSource(heights, name="the heights", crs=None)
    on_disk = raster_on_disk(heights)
    if on_disk is not None:
        return replace(open_heights(on_disk.path), name="the heights", scratch=on_disk)

    # Workers cannot read this process's memory, so any /vsimem/ file is copied to disk.
    given = list_paths(heights)
    copies = {}
    for path in given:
        if copy := raster_on_disk(path):
            copies[path] = copy
    paths = [copies[path].path if path in copies else path for path in given]

    files = height_files(paths)
    data: RasterFiles | CloudFiles
    if is_cloud(files[0]):
        from dsmbuild.io.clouds.opening import open_clouds  # laspy is slow to import.

        data = replace(open_clouds(files), classes=classes or LasClasses())
    else:
        data = open_rasters(files, ordered_by_user=set(files) <= set(paths))
    name = data.files[0].path
    if len(data.files) > 1:
        name += f" (with {len(data.files) - 1} more)"
    return HeightSource(data, name=name, crs=data.crs, scratch=copies or None)


def check_sensor(sensor: str, heights: HeightSource) -> None:
    """Raise `ParameterError` if a sensor is unknown, or is given for a cloud."""
    if sensor not in SENSORS:
        raise ParameterError(f"'{sensor}' is no sensor; choose from {', '.join(SENSORS)}")
    if sensor != "auto" and heights.is_cloud:
        raise ParameterError(
            f"--sensor says how a raster was made, and {heights.name} is a cloud; leave it out"
        )


def open_canvas(
    heights: HeightsLike,
    crs: str | None,
    z_unit: str | None = None,
    usual: float | None = None,
    *,
    to_crs: CRS | None = None,
) -> OutputGrid:
    """Open a surface model by itself, as the grid for an output raster.

    `crs` is used if the raster has none. The other options are those of `convert_to_metres`.
    """
    source = open_heights(heights)
    if not isinstance(source.data, RasterFiles):
        raise InputError(
            f"{source.name}: is no raster file; make one from a cloud with dsmbuild rasterize"
        )
    canvas = convert_to_metres(_fill_in_crs(source, crs), z_unit, usual, to_crs=to_crs).canvas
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
    """Open and convert the heights of a job that has no other input to borrow a CRS from.

    `crs` is used if the heights have none. The other options are those of `open_heights` and
    `convert_to_metres`.
    """
    source = _fill_in_crs(open_heights(heights, classes), crs)
    if source.crs is None and to_crs is None:
        log.warning("%s has no CRS: taking it to be in metres; state one with --crs", source.name)
    return convert_to_metres(source, z_unit, to_crs=to_crs)


def _fill_in_crs(source: HeightSource, stated: str | None) -> HeightSource:
    """Give some heights the CRS that the user states, unless they have their own."""
    return replace(source, crs=source.crs or parse_crs(stated, "--crs"))


def open_terrain(dtm: HeightsLike, heights: HeightSource) -> HeightSource:
    """Open a terrain model in metres, and in the CRS of some heights that are already converted.

    Unless it says otherwise, it is taken to have the CRS and the units of the heights' files.
    """
    terrain = open_heights(dtm)
    if terrain.is_cloud:
        raise InputError(
            f"{terrain.name}: a DTM must be a raster; make one with dsmbuild rasterize --classes 2"
        )
    terrain_crs = terrain.crs or (heights.original or heights).crs
    if heights.crs and terrain_crs and not same_crs(heights.crs, terrain_crs):
        log.warning(
            "reprojecting %s from %s to %s",
            terrain.name,
            describe_crs(terrain_crs),
            describe_crs(heights.crs),
        )
        terrain = reproject_heights(replace(terrain, crs=terrain_crs), heights.crs)
    terrain = scale_to_metres(
        terrain,
        xy_unit=heights.units.xy,
        stated_z_unit=None,
        default_z_unit=_default_terrain_unit(terrain, heights),
    )
    if not overlap(terrain.bounds, heights.bounds):
        raise no_overlap_error(terrain.name, terrain.whereabouts, heights)
    return terrain


def _default_terrain_unit(terrain: HeightSource, heights: HeightSource) -> float:
    """Return the unit of z in metres for a terrain model that declares none."""
    # A DSM in whole centimetres comes with a DTM in whole centimetres.
    if isinstance(heights.data, RasterFiles) and isinstance(terrain.data, RasterFiles):
        dsm_file = heights.data.files[0]
        dtm_file = terrain.data.files[0]
        if dsm_file.z_unit and dsm_file.holds_integers == dtm_file.holds_integers:
            return dsm_file.z_unit
    # The units of reprojected heights are those of the new CRS, so their files are asked instead.
    if heights.original and not isinstance(heights.data, Grid):
        file_unit = heights.data.files[0].z_unit or 1.0
        return horizontal_unit(heights.original.crs) if is_storage_unit(file_unit) else file_unit
    return heights.units.z


def resolve_crs(
    heights: HeightSource, other: CRS | None, other_name: str, stated: str | None
) -> tuple[HeightSource, CRS | None]:
    """Settle the CRS of the heights and of one other input, such as the footprints.

    An input without a CRS takes the stated one, and else the CRS of the other input.

    Parameters
    ----------
    heights : HeightSource
        The heights, as they were opened.
    other : CRS or None
        The CRS that the other input declares.
    other_name : str
        What messages call the other input.
    stated : str or None
        The value of ``--crs``.

    Returns
    -------
    heights : HeightSource
        The heights with their CRS.
    other : CRS or None
        The CRS of the other input.
    """
    stated_crs = parse_crs(stated, "--crs")
    heights_crs = heights.crs or stated_crs
    other_crs = other or stated_crs
    if stated_crs and heights.crs:
        if same_crs(stated_crs, heights.crs):
            # The stated CRS may add the vertical datum that the files lack.
            if stated_crs.is_compound and vertical_unit(heights.crs) is None:
                heights_crs = stated_crs
        elif other:
            log.warning("--crs is not used, since both inputs have a CRS of their own")

    borrowing = "%s has no CRS: taking %s from %s"
    if heights_crs is None and other_crs is not None:
        if other_crs.is_geographic:
            raise InputError(
                f"{heights.name}: has no CRS, and that of {other_name} is in degrees; "
                "state it with --crs"
            )
        log.warning(borrowing, heights.name, describe_crs(other_crs), other_name)
        # The vertical CRS of the other input says nothing about these heights.
        heights_crs = horizontal_crs(other_crs)
    elif other_crs is None and heights_crs is not None:
        log.warning(borrowing, other_name, describe_crs(heights_crs), heights.name)
        other_crs = heights_crs
    elif heights_crs is None:
        log.warning("neither input has a CRS: taking both to be in metres; state one with --crs")
    return replace(heights, crs=heights_crs), other_crs


def convert_to_metres(
    heights: HeightSource,
    z_unit: str | None,
    usual: float | None = None,
    *,
    to_crs: CRS | None = None,
) -> HeightSource:
    """Bring heights into the CRS of the run and into metres, and check that they are plausible.

    The unit of z is the first that is known of `z_unit`, the unit that the files or their CRS
    declare, `usual`, and the unit of x and y.

    Parameters
    ----------
    heights : HeightSource
        The heights in their own CRS and units.
    z_unit : str or None
        The value of ``--z-unit``.
    usual : float, optional
        The unit of z in metres for heights that declare none.
    to_crs : CRS, optional
        The CRS of the run. By default `choose_working_crs` picks it.
    """
    if isinstance(heights.data, RasterFiles) and not z_unit:
        require_no_image(heights.data.files)
    own_xy_unit = horizontal_unit(heights.crs)
    stated_z_unit = parse_unit(z_unit) if z_unit else None
    default_z_unit = vertical_unit(heights.crs) or usual or own_xy_unit
    declares_z_unit = _declares_z_unit(heights)
    _require_matching_local_unit(heights, own_xy_unit)

    target = choose_working_crs(heights.crs, heights.bounds, heights.name, to_crs)
    if target:
        heights = reproject_heights(heights, target)
    xy_unit = horizontal_unit(heights.crs)
    heights = scale_to_metres(
        heights, xy_unit=xy_unit, stated_z_unit=stated_z_unit, default_z_unit=default_z_unit
    )

    # On a map in feet, the heights may be in feet or in metres.
    is_z_unit_in_doubt = not declares_z_unit or units_differ(heights.units.z, own_xy_unit)
    if own_xy_unit != 1 and not stated_z_unit and is_z_unit_in_doubt:
        log.warning(
            "taking the heights of %s to be in %s; --z-unit gives another unit",
            heights.name,
            unit_name(heights.units.z),
        )
    if target:
        heights = replace(heights, units=Units(xy_unit, vertical_unit(to_crs) or xy_unit))
    if isinstance(heights.data, RasterFiles):
        _check_cell_size(min(file.cell for file in heights.data.files), heights.name)
    return fill_empty_ground(heights)


def _declares_z_unit(heights: HeightSource) -> bool:
    """Return whether the CRS or all files of some heights give the unit of z."""
    if vertical_unit(heights.crs):
        return True
    return not isinstance(heights.data, Grid) and all(file.z_unit for file in heights.data.files)


def _require_matching_local_unit(heights: HeightSource, xy_unit: float) -> None:
    """Refuse a file that has no CRS, but says that x and y are in another unit than `xy_unit`."""
    if isinstance(heights.data, Grid):
        return
    for file in heights.data.files:
        if file.local_unit and units_differ(file.local_unit, xy_unit):
            raise InputError(
                f"{file.path}: is in {unit_name(file.local_unit)}; "
                "give a CRS in that unit with --crs"
            )


def _check_cell_size(cell: float, name: str) -> None:
    """Refuse a cell size in metres that is beyond the limits, and warn of a coarse one."""
    if not MIN_DSM_CELL <= cell <= MAX_DSM_CELL:
        if cell < MIN_DSM_CELL:
            remedy = "if it is in degrees, say so with --crs"
        else:
            remedy = "give a finer surface model"
        raise InputError(
            f"{name}: has cells of {cell:.3g} m, "
            f"and the limits are {MIN_DSM_CELL} and {MAX_DSM_CELL:g} m; {remedy}"
        )
    if cell > MAX_DSM_CELL_WITHOUT_NOTICE:
        log.warning("%s has cells of %.3g m, which show few roofs but large ones", name, cell)

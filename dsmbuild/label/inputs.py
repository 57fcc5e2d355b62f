"""Open the data that a cloud is compared with, and bring it into the cloud's CRS, in metres."""

import logging
import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.filters.rasters import land_blocks
from dsmbuild.io.clouds.read import CloudFiles
from dsmbuild.io.crs import (
    crs_from_reference,
    describe_crs,
    output_crs_name,
    parse_crs,
    require_true_lengths,
    same_crs,
)
from dsmbuild.io.heights.opening import convert_to_metres, open_heights, open_terrain, resolve_crs
from dsmbuild.io.heights.source import HeightsLike, HeightSource, describe_extent, no_overlap_error
from dsmbuild.io.models.cityjson_read import CityModel
from dsmbuild.io.models.heightmap import encode
from dsmbuild.io.models.read import read_buildings
from dsmbuild.io.paths import is_las
from dsmbuild.io.rasters.write import writing_raster
from dsmbuild.io.units import unit_name
from dsmbuild.io.vectors.boxes import is_buildable
from dsmbuild.io.vectors.footprints import FEATURE_CHUNK, VectorLayer
from dsmbuild.io.vectors.geoparquet import ParquetLayer
from dsmbuild.io.vectors.selection import InMemoryFootprints, select_footprints
from dsmbuild.model import Bounds, Floats, enclosing_bounds, expand_bounds, overlap, scale_bounds
from dsmbuild.outline import clean_outline, outline_sides
from dsmbuild.stages.filter_files import filtered_blocks
from dsmbuild.tiling.tiles import quadtree

#: Footprints or a model that miss a cloud by less than this many metres are of the right place, so
#: the miss is no error.
MAX_NEARBY_BUILDING_DISTANCE = 3000.0
#: The ground is looked for in a DSM up to this many metres around the cloud.
GROUND_SEARCH_MARGIN = 250.0

#: Footprints of any origin, as `open_footprints` returns them.
OpenedFootprints = VectorLayer | ParquetLayer | InMemoryFootprints
#: The sides (n, 4) of an outline or the triangles (t, 3, 3) of a building, with their bounds.
BoundedArray = tuple[Floats, Bounds]

log = logging.getLogger(__name__)


def open_single_cloud(path: str) -> HeightSource:
    """Open one LAS or LAZ file, and refuse anything else."""
    if os.path.isdir(path) or not is_las(path):
        raise InputError(
            f"{path}: is no LAS or LAZ file; name one, and label the files of a folder one by one"
        )
    return open_heights(path)


def open_reference_raster(raster: HeightsLike, option: str) -> HeightSource:
    """Open the raster that was given for an option, and refuse a cloud."""
    source = open_heights(raster)
    if source.is_cloud:
        raise InputError(
            f"{source.name}: {option} must be a raster; make one with dsmbuild rasterize"
        )
    return source


def georeference_cloud(
    cloud: HeightSource,
    rasters: list[HeightSource],
    model: CityModel | None,
    footprints: OpenedFootprints | None,
    *,
    crs: str | None,
    z_unit: str | None,
) -> HeightSource:
    """Return the cloud with its CRS settled, in metres.

    A cloud without a CRS takes the stated `crs`, or else the first that the other inputs have.
    """
    others: list[tuple[CRS | None, str]] = [(raster.crs, raster.name) for raster in rasters]
    if model is not None:
        others.append((crs_from_reference(model.crs), model.paths[0]))
    if footprints is not None:
        others.append((footprints.crs, footprints.path))
    with_crs = [(other_crs, name) for other_crs, name in others if other_crs]
    other_crs, name = (with_crs or others)[0]

    cloud, _ = resolve_crs(cloud, other_crs, name, crs)
    if cloud.crs:
        require_true_lengths(cloud.crs, cloud.bounds, cloud.name)
    return convert_to_metres(cloud, z_unit)


def footprint_outlines(
    layer: OpenedFootprints,
    cloud: HeightSource,
    margin: float,
    crs: str | None,
    keep_inactive: bool,
) -> Iterator[BoundedArray]:
    """Yield the sides of each part of the footprints within `margin` metres of the cloud.

    `crs` is for a layer that has none.
    """
    layer = replace(layer, crs=layer.crs or parse_crs(crs, "--crs") or cloud.crs)
    try:
        # A street scan may end just short of the footprints whose facades it shows.
        selection = select_footprints(layer, _with_margin(cloud, margin), None, keep_inactive)
    except InputError as error:
        surroundings = _with_margin(cloud, MAX_NEARBY_BUILDING_DISTANCE)
        try:
            select_footprints(layer, surroundings, None, keep_inactive)
        except InputError:
            raise error from None
        log.warning(
            "no footprint of %s lies on %s, so no point is building", layer.path, cloud.name
        )
        return

    catalogue = selection.footprints
    for tile in quadtree(catalogue.keys, FEATURE_CHUNK):
        for footprint in catalogue.take(tile.places):
            geometry = footprint.geometry
            if geometry is not None and is_buildable(np.array([geometry.bounds]))[0]:
                for part in clean_outline(geometry):
                    yield outline_sides(part), part.bounds


def model_triangles(
    model: CityModel, cloud: HeightSource, margin: float, outlines: list[BoundedArray] | None
) -> Iterator[BoundedArray]:
    """Yield the triangles of each building within `margin` metres of the cloud.

    If `outlines` is a list, the sides of each part of those buildings are appended to it, so that
    the model is read only once.
    """
    crs = crs_from_reference(model.crs)
    path = model.paths[0]
    if crs and cloud.crs and not same_crs(crs, cloud.crs):
        raise InputError(
            f"{path}: is in {describe_crs(crs)}, the cloud in {describe_crs(cloud.crs)}; "
            "reproject the model"
        )

    surroundings = expand_bounds(cloud.bounds, MAX_NEARBY_BUILDING_DISTANCE)
    extent: Bounds | None = None
    is_nearby = False
    for building in read_buildings(model, None if crs else output_crs_name(cloud.crs)):
        triangles = encode(building)
        if triangles is None:
            continue
        # Each corner is taken as a box without an area.
        corners = triangles[..., :2].reshape(-1, 2)
        bounds = enclosing_bounds(np.hstack([corners, corners]))
        extent = enclosing_bounds([extent or bounds, bounds])
        is_nearby = is_nearby or overlap(bounds, surroundings)
        if not overlap(bounds, expand_bounds(cloud.bounds, margin)):
            continue
        if outlines is not None:
            unit = building.units.xy
            for part in building.outline:
                outlines.append((outline_sides(part) * unit, scale_bounds(part.bounds, unit)))
        yield triangles, bounds

    if extent is None:
        raise InputError(f"{path}: has no buildings with roofs; give a model at LoD1 or higher")
    if not is_nearby:
        description = describe_extent(scale_bounds(extent, 1 / cloud.units.xy), crs or cloud.crs)
        raise no_overlap_error(path, description, cloud)


def terrain_from_dsm(dsm: HeightSource | None, cloud: HeightSource, folder: str) -> HeightSource:
    """Find the terrain in the part of a DSM around the cloud, and keep it in a scratch file."""
    whole = dsm.canvas if dsm else None
    if whole is None:
        raise InputError(
            "the ground is not looked for in a Grid; give a dtm too, "
            "or the dsm as (array, transform)"
        )
    canvas = whole.cut(whole.covering(expand_bounds(cloud.bounds, GROUND_SEARCH_MARGIN)))
    path = os.path.join(folder, "ground.tif")
    options = {"COMPRESS": "NONE"}
    with writing_raster(path, "GTiff", options, canvas, ["ground"], unit=unit_name(1.0)) as writer:
        for block, z in filtered_blocks(canvas, land_blocks):
            writer.write(block, z)
    return open_terrain(path, cloud)


def _with_margin(cloud: HeightSource, margin: float) -> HeightSource:
    """Return the cloud with its bounds grown by `margin` metres."""
    assert isinstance(cloud.data, CloudFiles)
    files = [file._replace(bounds=expand_bounds(file.bounds, margin)) for file in cloud.data.files]
    return replace(cloud, data=replace(cloud.data, files=files))

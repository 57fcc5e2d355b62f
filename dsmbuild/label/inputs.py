"""Open what `label` compares a cloud with, and bring it into the cloud's CRS, in metres."""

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
from dsmbuild.io.vectors.footprints import FEATURE_CHUNK, VectorLayer
from dsmbuild.io.vectors.geoparquet import ParquetLayer
from dsmbuild.io.vectors.selection import InMemoryFootprints, is_buildable, select_footprints
from dsmbuild.model import Bounds, Floats, Footprint, enclosing, grown, overlap, scaled
from dsmbuild.outline import clean_outline, sides_of
from dsmbuild.stages.filter_files import filtered_blocks
from dsmbuild.tiling.tiles import quadtree

NEARBY = 3000.0  # m: footprints this close to a cloud without any are of the right place
GROUND_RIM = 250.0  # m of a DSM around the cloud in which the ground is looked for

Placed = tuple[Floats, Bounds]

log = logging.getLogger(__name__)


def open_cloud(path: str) -> HeightSource:
    if os.path.isdir(path) or not is_las(path):
        raise InputError(
            f"{path}: is no LAS or LAZ file; name one, and label the files of a folder one by one"
        )
    return open_heights(path)


def open_raster(raster: HeightsLike, option: str) -> HeightSource:
    if (source := open_heights(raster)).is_cloud:
        raise InputError(
            f"{source.name}: {option} must be a raster; make one with dsmbuild rasterize"
        )
    return source


def settled(
    cloud: HeightSource, others: list[tuple[CRS | None, str]], crs: str | None, z_unit: str | None
) -> HeightSource:
    """A cloud without a CRS takes the first that the `others` have."""
    its_crs, name = next((other for other in others if other[0]), others[0])
    cloud = resolve_crs(cloud, its_crs, name, crs)[0]
    if cloud.crs:
        require_true_lengths(cloud.crs, cloud.bounds, cloud.name)
    return convert_to_metres(cloud, z_unit)


def outlines_of(
    layer: VectorLayer | ParquetLayer | InMemoryFootprints,
    cloud: HeightSource,
    margin: float,
    crs: str | None,
    keep_inactive: bool,
) -> Iterator[Placed]:
    """The sides of each part of the footprints within `margin` of the cloud. `crs` is for a layer without one."""
    layer = replace(layer, crs=layer.crs or parse_crs(crs, "--crs") or cloud.crs)
    try:
        catalogue = select_footprints(
            layer, _widened(cloud, margin), None, keep_inactive
        ).footprints
    except InputError as error:
        try:
            select_footprints(layer, _widened(cloud, NEARBY), None, keep_inactive)
        except InputError:
            raise error from None
        log.warning(
            "no footprint of %s lies on %s, so no point is building", layer.path, cloud.name
        )
        return
    for tile in quadtree(catalogue.keys, FEATURE_CHUNK):
        yield from _sides(catalogue.take(tile.places))


def model_parts(
    model: CityModel, cloud: HeightSource, margin: float
) -> Iterator[tuple[Placed, list[Placed]]]:
    """The triangles and the outlines of each building within `margin` of the cloud."""
    crs, path, around, is_reached = (
        crs_from_reference(model.crs),
        model.paths[0],
        list[Bounds](),
        False,
    )
    if crs and cloud.crs and not same_crs(crs, cloud.crs):
        raise InputError(
            f"{path}: is in {describe_crs(crs)}, the cloud in {describe_crs(cloud.crs)}; reproject the model"
        )
    for building in read_buildings(model, None if crs else output_crs_name(cloud.crs)):
        if (triangles := encode(building)) is not None:
            bounds = enclosing(np.tile(triangles[..., :2].reshape(-1, 2), 2))
            around, is_reached = (
                [enclosing([*around, bounds])],
                is_reached or overlap(bounds, grown(cloud.bounds, NEARBY)),
            )
            if overlap(bounds, grown(cloud.bounds, margin)):
                unit = building.units.xy
                yield (
                    (triangles, bounds),
                    [
                        (sides_of(part) * unit, scaled(part.bounds, unit))
                        for part in building.outline
                    ],
                )
    if not around:
        raise InputError(f"{path}: has no buildings with roofs; give a model at LoD1 or higher")
    if not is_reached:
        raise no_overlap_error(
            path, describe_extent(scaled(around[0], 1 / cloud.units.xy), crs or cloud.crs), cloud
        )


def ground_of(dsm: HeightSource | None, cloud: HeightSource, folder: str) -> HeightSource:
    """Find the terrain in the part of a DSM around the cloud, and keep it in a scratch file."""
    whole, path = dsm.canvas if dsm else None, os.path.join(folder, "ground.tif")
    if whole is None:
        raise InputError(
            "the ground is not looked for in a Grid; give a dtm too, or the dsm as (array, transform)"
        )
    canvas = whole.cut(whole.covering(grown(cloud.bounds, GROUND_RIM)))
    with writing_raster(
        path, "GTiff", {"COMPRESS": "NONE"}, canvas, ["ground"], unit=unit_name(1.0)
    ) as sheet:
        for block, z in filtered_blocks(canvas, land_blocks):
            sheet.write(block, z)
    return open_terrain(path, cloud)


def _widened(cloud: HeightSource, margin: float) -> HeightSource:
    """A street scan may end just short of the footprints whose facades it shows."""
    assert isinstance(cloud.data, CloudFiles)
    files = [file._replace(bounds=grown(file.bounds, margin)) for file in cloud.data.files]
    return replace(cloud, data=replace(cloud.data, files=files))


def _sides(footprints: list[Footprint]) -> Iterator[Placed]:
    for geometry in (each.geometry for each in footprints if each.geometry is not None):
        if is_buildable(np.array([geometry.bounds]))[0]:
            yield from ((sides_of(part), part.bounds) for part in clean_outline(geometry))

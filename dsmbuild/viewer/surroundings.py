"""Gather what the view shows around a model: its terrain, its photo and its place on the Earth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyproj import CRS, Transformer
from pyproj.enums import TransformDirection

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.io.crs import (
    bounds_centre,
    crs_from_reference,
    horizontal_crs,
    horizontal_unit,
    parse_crs,
)
from dsmbuild.io.heights.opening import convert_to_metres, open_heights, resolve_crs
from dsmbuild.io.heights.source import HeightSource, describe_extent, no_overlap_error
from dsmbuild.io.models.cityjson_read import CityModel
from dsmbuild.io.rasters.ortho import open_orthophoto
from dsmbuild.model import Bounds, enclosing_bounds, expand_bounds, overlap, scale_bounds
from dsmbuild.viewer.photo import DrawnPhoto, read_photo
from dsmbuild.viewer.scene_mesh import bounding_box
from dsmbuild.viewer.terrain import DrawnTerrain, read_terrain

#: The terrain reaches this many metres beyond the buildings, which holds most of their shadows.
SURROUNDINGS_MARGIN = 40.0
#: True north is found by a step of this many degrees along the meridian, which is about 10 m.
MERIDIAN_STEP_DEGREES = 1e-4


class EarthPlace(NamedTuple):
    """Where a model lies, which decides where the sun stands.

    Attributes
    ----------
    latitude, longitude : float
        The degrees north and east.
    north : float
        The direction of true north on the map, in degrees clockwise from its y axis. It is the
        grid convergence with the opposite sign.
    """

    latitude: float
    longitude: float
    north: float


class Surroundings(NamedTuple):
    """What is known around a model. Each part is None if it is not."""

    terrain: DrawnTerrain | None = None
    photo: DrawnPhoto | None = None
    place: EarthPlace | None = None


def read_surroundings(
    model: CityModel,
    name: str,
    buildings: list[Building],
    *,
    dsm: Sequence[str] = (),
    ortho: str | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
) -> Surroundings:
    """Read the terrain and the photo around a model, and find its place on the Earth.

    Parameters
    ----------
    model : CityModel
        The model's files.
    name : str
        What messages call the model.
    buildings : list of Building
        Its buildings and landforms.
    dsm : sequence of str
        The files or folders of a surface model, in any CRS.
    ortho : str, optional
        The file or folder of an orthophoto, in any CRS.
    crs : str, optional
        The CRS of an input that has none.
    z_unit : str, optional
        The unit of the surface model's heights.

    Returns
    -------
    Surroundings

    Raises
    ------
    InputError
        If the surface model or the photo cannot be read, or does not overlap the model.
    """
    declared_crs = crs_from_reference(model.crs)
    model_crs = declared_crs or parse_crs(crs, "--crs")
    # A model without a CRS is read as metres, whichever CRS is then found for it.
    xy_unit = model.units(declared_crs).xy
    bounds = _model_bounds(buildings)
    if bounds is None:
        if dsm or ortho:
            raise InputError(f"{name}: has no geometry to place; leave out --dsm and --ortho")
        return Surroundings()
    shown = expand_bounds(bounds, SURROUNDINGS_MARGIN)

    heights = None
    if dsm:
        heights, model_crs = _open_dsm(dsm, name, declared_crs, crs, z_unit)
    if model_crs and not math.isclose(horizontal_unit(model_crs), xy_unit):
        raise InputError(
            f"{name}: has no CRS, so it is read as metres, which {model_crs.name} is not; "
            "write its CRS into it with dsmbuild convert --crs"
        )
    map_bounds = scale_bounds(bounds, 1 / xy_unit)

    terrain = None
    if heights:
        if not overlap(bounds, heights.bounds):
            raise no_overlap_error(name, describe_extent(map_bounds, model_crs), heights)
        terrain = read_terrain(heights, shown, buildings)
    photo = None
    if ortho:
        orthophoto = open_orthophoto(ortho, model_crs)
        orthophoto.require_overlap(map_bounds)
        photo = read_photo(orthophoto, shown, xy_unit, buildings)
    return Surroundings(terrain, photo, place_on_earth(model_crs, *bounds_centre(map_bounds)))


def place_on_earth(crs: CRS | None, x: float, y: float) -> EarthPlace | None:
    """Return where a point of the map lies, or None if its CRS does not tell.

    Examples
    --------
    Berlin lies west of the middle of its UTM zone, so true north is to the right of the y axis.

    >>> [round(degrees, 2) for degrees in place_on_earth(CRS("EPSG:32633"), 397620, 5819751)]
    [52.52, 13.49, 1.2]
    """
    if crs is None or not horizontal_crs(crs).is_projected:
        return None
    try:
        to_degrees = Transformer.from_crs(horizontal_crs(crs), "EPSG:4326", always_xy=True)
    except RuntimeError:
        # PROJ knows no way to the Earth from the map of another planet.
        return None
    longitude, latitude = to_degrees.transform(x, y)
    latitudes = [latitude - MERIDIAN_STEP_DEGREES, latitude + MERIDIAN_STEP_DEGREES]
    xs, ys = to_degrees.transform([longitude] * 2, latitudes, direction=TransformDirection.INVERSE)
    if not np.isfinite([xs, ys]).all():
        return None
    north = math.degrees(math.atan2(xs[1] - xs[0], ys[1] - ys[0]))
    return EarthPlace(round(latitude, 4), round(longitude, 4), round(north, 3))


def _model_bounds(buildings: list[Building]) -> Bounds | None:
    """Return the bounds of all geometry in metres, or None if there is none."""
    boxes = [box[:, :2].ravel() for box in map(bounding_box, buildings) if box is not None]
    return enclosing_bounds(np.array(boxes)) if boxes else None


def _open_dsm(
    paths: Sequence[str], name: str, declared_crs: CRS | None, crs: str | None, z_unit: str | None
) -> tuple[HeightSource, CRS | None]:
    """Return a surface model in metres and in the CRS of the model, and that CRS."""
    heights = open_heights(list(paths))
    if heights.is_cloud:
        raise InputError(
            f"{heights.name}: --dsm takes a raster; make one from a cloud with dsmbuild rasterize"
        )
    heights, model_crs = resolve_crs(heights, declared_crs, name, crs)
    return convert_to_metres(heights, z_unit, to_crs=model_crs), model_crs

"""Coordinate reference systems: parse, compare, reproject and name them."""

import contextlib
import functools
import re
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError, ProjError

from dsmbuild.errors import InputError
from dsmbuild.io.paths import is_cloud, shell_quoted
from dsmbuild.io.units import exact
from dsmbuild.model import Bounds

RD_NEW, RD_NEW_NAP = 28992, 7415
NEAR = 2.0  # degrees by which a projection gets used beyond its area
MAX_DISTORTION = 0.01  # of a map metre against a true one


def parse_crs(text: Any, source: str) -> CRS | None:
    """None for no CRS, and for the local ones that stand in for "unknown"."""
    if not text:
        return None
    try:
        crs = CRS.from_user_input(text)
    except CRSError as error:
        raise InputError(
            f"{source}: '{text}' is no known CRS; give one such as EPSG:28992"
        ) from error
    return None if crs.is_engineering or crs.name.startswith("Undefined") else crs


def parse_target_crs(text: Any) -> CRS | None:
    """Return the CRS that ``--to-crs`` names, if it is given."""
    crs = parse_crs(text, "--to-crs")
    if text and crs is None:
        raise InputError(
            f"--to-crs: '{text}' has no place on the Earth; give a CRS such as EPSG:32631"
        )
    return crs


def crs_from_reference(reference: object) -> CRS | None:
    """The CRS of an OGC address or URN, if it has a known EPSG code. A second code is that of the heights."""
    codes = re.findall(r"EPSG(?:/[\d.]+/|:[\d.]*:|\.xml#|\W+)(\d+)", str(reference), re.IGNORECASE)
    for count in range(len(codes[:2]), 0, -1):
        with contextlib.suppress(CRSError):
            return CRS(f"EPSG:{'+'.join(codes[:count])}")
    return None


def is_in_area_of_use(crs: CRS, x: float, y: float) -> bool:
    """Whether an easting and a northing lie in or near the area that a projection is meant for."""
    flat = horizontal_crs(crs)
    lon, lat = Transformer.from_crs(flat, "EPSG:4326", always_xy=True).transform(x, y)
    west, south, east, north = flat.area_of_use.bounds if flat.area_of_use else (-180, -90, 180, 90)
    return bool(west - NEAR <= lon <= east + NEAR and south - NEAR <= lat <= north + NEAR)


def credible(crs: CRS | None, bounds: Bounds) -> CRS | None:
    """None if the CRS is in degrees and the coordinates cannot be. GDAL and laspy both assume degrees at times."""
    is_beyond = (
        max(abs(bounds[0]), abs(bounds[2])) > 360 or max(abs(bounds[1]), abs(bounds[3])) > 180
    )
    return None if crs and crs.is_geographic and is_beyond else crs


def horizontal_unit(crs: CRS | None) -> float:
    """In metres."""
    return (
        exact(horizontal_crs(crs).axis_info[0].unit_conversion_factor)
        if crs and horizontal_crs(crs).is_projected
        else 1.0
    )


def local_unit(wkt: str | None) -> float | None:
    """That of a local CRS, in metres, unless it is the metre, which GDAL also gives where it does not know."""
    axes = CRS.from_wkt(wkt).axis_info if wkt else []
    return (
        axes[0].unit_conversion_factor
        if axes and 0.1 < axes[0].unit_conversion_factor < 1
        else None
    )


def vertical_unit(crs: CRS | None) -> float | None:
    """In metres, if the CRS has a vertical axis."""
    return (
        next(
            (
                exact(axis.unit_conversion_factor)
                for axis in crs.axis_info
                if axis.direction == "up"
            ),
            None,
        )
        if crs
        else None
    )


def horizontal_crs(crs: CRS) -> CRS:
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


@functools.lru_cache(maxsize=64)
def same_crs(one: CRS, other: CRS) -> bool:
    one, other = horizontal_crs(one), horizontal_crs(other)
    return one.equals(other, ignore_axis_order=True) or (one.to_epsg() or -1) == other.to_epsg()


def describe_crs(crs: CRS | None) -> str:
    if crs is None:
        return "no CRS"
    return f"EPSG:{code}" if (code := crs.to_epsg()) else crs.name


def output_crs_name(crs: CRS | None, z_unit: float | None = None) -> str | None:
    """As `Building.crs` has it. RD New data has NAP heights, which makes it EPSG:7415 if those are metres.

    A CRS that gives heights another unit than `z_unit` is named by its horizontal part.
    """
    if crs is None:
        return None
    crs = horizontal_crs(crs) if z_unit and vertical_unit(crs) not in (None, z_unit) else crs
    code = crs.to_epsg() or horizontal_crs(crs).to_epsg()
    return (
        f"EPSG:{RD_NEW_NAP if code == RD_NEW and z_unit in (None, 1) else code}"
        if code
        else crs.to_wkt()
    )


def require_true_lengths(crs: CRS, bounds: Bounds, path: str) -> None:
    """Refuse heights in degrees, or in a projection that stretches lengths, such as Web Mercator."""
    if problem := distortion_of(crs, bounds):
        remedy = reprojecting(
            path, describe_crs(utm) if (utm := utm_zone(crs, bounds)) else "EPSG:..."
        )
        raise InputError(
            f"{path}: its CRS ({describe_crs(crs)}) {problem}; reproject it first: {remedy}"
        )


def distortion_of(crs: CRS, bounds: Bounds) -> str | None:
    """Return why a CRS does not give true lengths within some bounds, or None if it does."""
    flat = horizontal_crs(crs)
    if not flat.is_projected:
        return "is in degrees" if flat.is_geographic else "is no map projection"
    try:
        to_degrees = Transformer.from_crs(flat, "EPSG:4326", always_xy=True)
        scales = _scales(to_degrees, *_middle(bounds), horizontal_unit(flat))
    except (ProjError, CRSError):
        return None
    scale = max(scales, key=lambda each: abs(each - 1))
    return (
        f"stretches lengths by {scale:.2f} here"
        if MAX_DISTORTION < abs(scale - 1) < np.inf
        else None
    )


def utm_zone(crs: CRS, bounds: Bounds) -> CRS | None:
    """Return the UTM zone on WGS 84 of the middle of some bounds, if that is a place on a map of the Earth."""
    flat = horizontal_crs(crs)
    with contextlib.suppress(ProjError, CRSError):
        lon, lat = Transformer.from_crs(flat, "EPSG:4326", always_xy=True).transform(
            *_middle(bounds)
        )
        if abs(lon) <= 360 and abs(lat) <= 90 and not flat.is_geocentric:
            return CRS.from_epsg((32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6))
    return None


def vertical(crs: CRS) -> CRS | None:
    """Return the part of a compound CRS that gives the heights."""
    return crs.sub_crs_list[1] if crs.is_compound and len(crs.sub_crs_list) > 1 else None


def vertical_crs_name(crs: CRS | None) -> str | None:
    """Return that part as `Building.vertical_crs` has it."""
    part = vertical(crs) if crs else None
    return part.to_wkt() if part else None


def _middle(bounds: Bounds) -> tuple[float, float]:
    return (bounds[0] + bounds[2]) / 2, (bounds[1] + bounds[3]) / 2


def _scales(to_degrees: Transformer, x: float, y: float, unit: float) -> tuple[float, ...]:
    """Return the map's metres in a true one, along each axis at a place. `unit` is the map's, in metres."""
    step = 100 / unit
    lons, lats = to_degrees.transform([x, x + step, x], [y, y, y + step])
    lengths = Geod(ellps="WGS84").inv([lons[0]] * 2, [lats[0]] * 2, lons[1:], lats[1:])[2]
    return tuple(100 / length if length > 0 else 1.0 for length in lengths)


def reprojecting(path: str, target: str) -> str:
    """The command that brings a raster or a cloud into another CRS."""
    if is_cloud(path):
        return f"pdal translate {shell_quoted(path)} projected.laz reprojection --filters.reprojection.out_srs={target}"
    options = "-r bilinear -ot Float32 -dstnodata -9999"
    return f"gdalwarp -t_srs {shell_quoted(target)} {options} {shell_quoted(path)} projected.tif"


def reproject(geometries: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    transformer = Transformer.from_crs(
        horizontal_crs(source), horizontal_crs(target), always_xy=True
    )
    return shapely.transform(
        geometries, lambda xy: np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))
    )


def reproject_bounds(bounds: Bounds, source: CRS, target: CRS) -> Bounds:
    return Transformer.from_crs(
        horizontal_crs(source), horizontal_crs(target), always_xy=True
    ).transform_bounds(*bounds)

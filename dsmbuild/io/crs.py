"""Coordinate reference systems: parse, compare, reproject and name them."""

from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from dsmbuild.errors import InputError
from dsmbuild.model import Bounds

RD_NEW, RD_NEW_NAP = 28992, 7415
MAX_DISTORTION = 0.01  # of a map metre against a true one


def parse_crs(text: Any, source: str) -> CRS | None:
    """None for no CRS, and for the local ones that stand in for "unknown"."""
    if not text:
        return None
    try:
        crs = CRS.from_user_input(text)
    except CRSError as error:
        raise InputError(f"{source}: '{text}' is no known CRS; give one such as EPSG:28992") from error
    return None if crs.is_engineering or crs.name.startswith("Undefined") else crs


def horizontal(crs: CRS) -> CRS:
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def same_crs(one: CRS, other: CRS) -> bool:
    one, other = horizontal(one), horizontal(other)
    return one.equals(other, ignore_axis_order=True) or (one.to_epsg() or -1) == other.to_epsg()


def describe(crs: CRS | None) -> str:
    if crs is None:
        return "no CRS"
    return f"EPSG:{code}" if (code := crs.to_epsg()) else crs.name


def output_name(crs: CRS | None) -> str | None:
    """As `Building.crs` has it. RD New data has NAP heights, which makes it EPSG:7415."""
    if crs is None:
        return None
    code = crs.to_epsg() or horizontal(crs).to_epsg()
    return f"EPSG:{RD_NEW_NAP if code == RD_NEW else code}" if code else crs.to_wkt()


def require_metres(crs: CRS, bounds: Bounds, path: str) -> None:
    """Refuse heights on a grid whose units are not true metres."""
    from pyproj import Proj

    flat = horizontal(crs)
    x, y = (bounds[0] + bounds[2]) / 2, (bounds[1] + bounds[3]) / 2
    try:
        lon, lat = Transformer.from_crs(flat, flat.geodetic_crs, always_xy=True).transform(x, y)
        scale = Proj(flat).get_factors(lon, lat).meridional_scale if flat.is_projected else 1.0
    except (ProjError, CRSError):
        lon = lat = scale = np.nan
    if any(axis.unit_conversion_factor != 1 for axis in crs.axis_info):
        problem = f"is in {next(a.unit_name for a in crs.axis_info if a.unit_conversion_factor != 1)} units"
    elif np.isfinite(scale) and abs(scale - 1) > MAX_DISTORTION:
        problem = f"stretches distances by {scale:.2f} here"
    else:
        return
    utm = (
        f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}" if np.isfinite(lon + lat) else "EPSG:..."
    )
    raise InputError(
        f"{path}: its CRS ({describe(crs)}) {problem}, and dsmbuild works in metres, heights included. "
        f"Reproject it first; for a raster: gdalwarp -t_srs {utm} -r near IN.tif OUT.tif"
    )


def reproject(geometries: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    transformer = Transformer.from_crs(horizontal(source), horizontal(target), always_xy=True)
    return shapely.transform(geometries, lambda xy: np.column_stack(transformer.transform(xy[:, 0], xy[:, 1])))


def reproject_bounds(bounds: Bounds, source: CRS, target: CRS) -> Bounds:
    return Transformer.from_crs(horizontal(source), horizontal(target), always_xy=True).transform_bounds(*bounds)

"""Parse, compare and name coordinate reference systems, and reproject geometries between them."""

import contextlib
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError, ProjError

from dsmbuild.errors import InputError
from dsmbuild.io.paths import is_cloud, shell_quoted
from dsmbuild.io.units import exact_unit
from dsmbuild.model import Bounds, Floats

#: The EPSG code of the Dutch grid, RD New.
EPSG_RD_NEW = 28992
#: The EPSG code of RD New with NAP heights.
EPSG_RD_NEW_NAP = 7415
#: The EPSG code of UTM zone 1 north on WGS 84. The other zones follow it, eastwards.
EPSG_FIRST_UTM_NORTH = 32601
#: The EPSG code of UTM zone 1 south on WGS 84.
EPSG_FIRST_UTM_SOUTH = 32701
#: A UTM zone spans this many degrees of longitude.
UTM_ZONE_DEGREES = 6
#: In practice, a projection is used up to this many degrees beyond its official area.
AREA_OF_USE_MARGIN_DEGREES = 2.0
#: A metre on the map may differ from a true metre by this share.
MAX_MAP_DISTORTION = 0.01
#: The scale of a map is measured over this many metres.
MAP_SCALE_BASELINE = 100
#: The unit of a local CRS is believed only if it is longer than this many metres.
MIN_LOCAL_CRS_UNIT = 0.1
#: This matches the code in each of the forms of an OGC address or URN.
EPSG_REFERENCE = re.compile(r"EPSG(?:/[\d.]+/|:[\d.]*:|\.xml#|\W+)(\d+)", re.IGNORECASE)


def parse_crs(text: Any, source: str) -> CRS | None:
    """Return the CRS that a text names. An error names the `source` of the text.

    The result is None for no text, and for the local systems that stand in for "unknown".
    """
    if not text:
        return None
    try:
        crs = CRS.from_user_input(text)
    except CRSError as error:
        raise InputError(
            f"{source}: '{text}' is no known CRS; give one such as EPSG:28992"
        ) from error
    if crs.is_engineering or crs.name.startswith("Undefined"):
        return None
    return crs


def parse_target_crs(text: Any) -> CRS | None:
    """Return the CRS that ``--to-crs`` names, if it is given."""
    crs = parse_crs(text, "--to-crs")
    if text and crs is None:
        raise InputError(
            f"--to-crs: '{text}' has no place on the Earth; give a CRS such as EPSG:32631"
        )
    return crs


def crs_from_reference(reference: object) -> CRS | None:
    """Return the CRS of an OGC address or URN, or None if that has no known EPSG code.

    A second code is the vertical CRS. It is left out if it does not combine with the first.
    """
    codes = EPSG_REFERENCE.findall(str(reference))
    if len(codes) >= 2:
        with contextlib.suppress(CRSError):
            return CRS(f"EPSG:{codes[0]}+{codes[1]}")
    if codes:
        with contextlib.suppress(CRSError):
            return CRS(f"EPSG:{codes[0]}")
    return None


def is_in_area_of_use(crs: CRS, x: float, y: float) -> bool:
    """Return whether an easting and a northing lie in or near the area of a projection."""
    horizontal = horizontal_crs(crs)
    lon, lat = _transformer_to_degrees(horizontal).transform(x, y)
    area = horizontal.area_of_use
    west, south, east, north = area.bounds if area else (-180, -90, 180, 90)
    margin = AREA_OF_USE_MARGIN_DEGREES
    return bool(west - margin <= lon <= east + margin and south - margin <= lat <= north + margin)


def plausible_crs(crs: CRS | None, bounds: Bounds) -> CRS | None:
    """Return a file's CRS, or None if that is in degrees and the file's bounds cannot be.

    GDAL and laspy both assume degrees at times.
    """
    left, bottom, right, top = bounds
    exceeds_degrees = max(abs(left), abs(right)) > 360 or max(abs(bottom), abs(top)) > 180
    if crs and crs.is_geographic and exceeds_degrees:
        return None
    return crs


def horizontal_unit(crs: CRS | None) -> float:
    """Return the unit of x and y in metres, which is 1 for anything but a projection."""
    if not crs:
        return 1.0
    horizontal = horizontal_crs(crs)
    if not horizontal.is_projected:
        return 1.0
    return exact_unit(horizontal.axis_info[0].unit_conversion_factor)


def local_crs_unit(wkt: str | None) -> float | None:
    """Return the unit of a local CRS in metres, if it is a foot or the like.

    A metre gives None, because GDAL also reports metres where it does not know the unit.
    """
    axes = CRS.from_wkt(wkt).axis_info if wkt else []
    if not axes:
        return None
    unit = axes[0].unit_conversion_factor
    return unit if MIN_LOCAL_CRS_UNIT < unit < 1 else None


def vertical_unit(crs: CRS | None) -> float | None:
    """Return the unit of z in metres, or None if the CRS has no vertical axis."""
    if not crs:
        return None
    for axis in crs.axis_info:
        if axis.direction == "up":
            return exact_unit(axis.unit_conversion_factor)
    return None


def horizontal_crs(crs: CRS) -> CRS:
    """Return a CRS without its vertical part, and without a datum shift that is bound to it."""
    if crs.is_compound:
        crs = crs.sub_crs_list[0]
    if crs.is_bound and crs.source_crs:
        return crs.source_crs
    return crs


def vertical_part(crs: CRS) -> CRS | None:
    """Return the part of a compound CRS that gives the heights."""
    if crs.is_compound and len(crs.sub_crs_list) > 1:
        return crs.sub_crs_list[1]
    return None


@functools.lru_cache(maxsize=64)
def same_crs(one: CRS, other: CRS) -> bool:
    """Return whether two systems have the same horizontal coordinates."""
    first = horizontal_crs(one)
    second = horizontal_crs(other)
    if first.equals(second, ignore_axis_order=True):
        return True
    code = first.to_epsg()
    return code is not None and code == second.to_epsg()


def common_crs(paths_and_systems: Sequence[tuple[str, CRS | None]]) -> CRS | None:
    """Return the first CRS that some files declare, and refuse a file that declares another."""
    declared = [(path, crs) for path, crs in paths_and_systems if crs]
    if not declared:
        return None
    _, common = declared[0]
    for path, crs in declared:
        if not same_crs(common, crs):
            common_name = describe_crs(common)
            raise InputError(
                f"{path}: is in {describe_crs(crs)}, the others in {common_name}; "
                f"reproject it first: {_reprojection_command(path, common_name)}"
            )
    return common


def describe_crs(crs: CRS | None) -> str:
    """Return the EPSG code of a CRS, or else its name, for a message."""
    if crs is None:
        return "no CRS"
    code = crs.to_epsg()
    return f"EPSG:{code}" if code else crs.name


def output_crs_name(crs: CRS | None, z_unit: float | None = None) -> str | None:
    """Return the text for `Building.crs`: an EPSG code where there is one, and else WKT.

    A CRS whose heights have another unit than `z_unit` is named by its horizontal part. Data in
    RD New has NAP heights, which makes it EPSG:7415 if those are metres.
    """
    if crs is None:
        return None
    if z_unit and vertical_unit(crs) not in (None, z_unit):
        crs = horizontal_crs(crs)
    code = crs.to_epsg() or horizontal_crs(crs).to_epsg()
    if not code:
        return crs.to_wkt()
    if code == EPSG_RD_NEW and z_unit in (None, 1):
        code = EPSG_RD_NEW_NAP
    return f"EPSG:{code}"


def vertical_crs_name(crs: CRS | None) -> str | None:
    """Return the text for `Building.vertical_crs`: the WKT of the vertical part, if any."""
    part = vertical_part(crs) if crs else None
    return part.to_wkt() if part else None


def require_true_lengths(crs: CRS, bounds: Bounds, path: str) -> None:
    """Refuse heights in degrees, or in a projection that stretches lengths, like Web Mercator."""
    problem = describe_distortion(crs, bounds)
    if problem is None:
        return
    zone = utm_zone(crs, bounds)
    command = _reprojection_command(path, describe_crs(zone) if zone else "EPSG:...")
    raise InputError(
        f"{path}: its CRS ({describe_crs(crs)}) {problem}; reproject it first: {command}"
    )


def describe_distortion(crs: CRS, bounds: Bounds) -> str | None:
    """Return why a CRS does not give true lengths within some bounds, or None if it does."""
    horizontal = horizontal_crs(crs)
    if not horizontal.is_projected:
        return "is in degrees" if horizontal.is_geographic else "is no map projection"
    x, y = bounds_centre(bounds)
    try:
        scales = _map_scales(horizontal, x, y)
    except (ProjError, CRSError):
        return None
    worst_scale = max(scales, key=lambda scale: abs(scale - 1))
    if MAX_MAP_DISTORTION < abs(worst_scale - 1) < np.inf:
        return f"stretches lengths by {worst_scale:.2f} here"
    return None


def utm_zone(crs: CRS, bounds: Bounds) -> CRS | None:
    """Return the UTM zone on WGS 84 of the centre of some bounds, if that is a place on a map."""
    horizontal = horizontal_crs(crs)
    x, y = bounds_centre(bounds)
    with contextlib.suppress(ProjError, CRSError):
        lon, lat = _transformer_to_degrees(horizontal).transform(x, y)
        if abs(lon) <= 360 and abs(lat) <= 90 and not horizontal.is_geocentric:
            first_code = EPSG_FIRST_UTM_NORTH if lat >= 0 else EPSG_FIRST_UTM_SOUTH
            zones_to_the_west = int((lon + 180) % 360 // UTM_ZONE_DEGREES)
            return CRS.from_epsg(first_code + zones_to_the_west)
    return None


def bounds_centre(bounds: Bounds) -> tuple[float, float]:
    """Return the x and y of the centre of some bounds."""
    left, bottom, right, top = bounds
    return (left + right) / 2, (bottom + top) / 2


def reproject(geometries: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    """Return an array of shapely geometries in another CRS."""
    transformer = _horizontal_transformer(source, target)

    def transform(xy: Floats) -> Floats:
        return np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))

    return shapely.transform(geometries, transform)


def reproject_bounds(bounds: Bounds, source: CRS, target: CRS) -> Bounds:
    """Return the bounds in the target CRS that enclose some bounds in the source CRS."""
    return _horizontal_transformer(source, target).transform_bounds(*bounds)


def _horizontal_transformer(source: CRS, target: CRS) -> Transformer:
    return Transformer.from_crs(horizontal_crs(source), horizontal_crs(target), always_xy=True)


def _transformer_to_degrees(crs: CRS) -> Transformer:
    return Transformer.from_crs(crs, "EPSG:4326", always_xy=True)


def _map_scales(projection: CRS, x: float, y: float) -> list[float]:
    """Return the length on the map of a true metre at some place, along x and along y."""
    to_degrees = _transformer_to_degrees(projection)
    step = MAP_SCALE_BASELINE / horizontal_unit(projection)
    lon, lat = to_degrees.transform(x, y)
    scales = []
    for end_x, end_y in ((x + step, y), (x, y + step)):
        end_lon, end_lat = to_degrees.transform(end_x, end_y)
        _, _, true_length = Geod(ellps="WGS84").inv(lon, lat, end_lon, end_lat)
        scales.append(MAP_SCALE_BASELINE / true_length if true_length > 0 else 1.0)
    return scales


def _reprojection_command(path: str, target: str) -> str:
    """Return the shell command that brings a raster or a cloud into another CRS."""
    if is_cloud(path):
        option = f"--filters.reprojection.out_srs={target}"
        return f"pdal translate {shell_quoted(path)} projected.laz reprojection {option}"
    options = "-r bilinear -ot Float32 -dstnodata -9999"
    return f"gdalwarp -t_srs {shell_quoted(target)} {options} {shell_quoted(path)} projected.tif"

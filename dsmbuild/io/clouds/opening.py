"""Open cloud files: find their extent, CRS and units, and refuse those that are damaged."""

import contextlib
import logging
import os
from dataclasses import replace

import laspy
import numpy as np
from laspy.vlrs.known import GeoKeyDirectoryVlr
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.clouds.loose import has_single_precision, read_loose_chunks
from dsmbuild.io.clouds.read import LAS_CHUNK_POINTS, CloudFile, CloudFiles, open_las
from dsmbuild.io.crs import common_crs, horizontal_unit, parse_crs, plausible_crs, vertical_unit
from dsmbuild.io.paths import is_las, open_all
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.io.units import Z_UNITS, units_differ
from dsmbuild.model import Bounds, contains, enclosing_bounds, expand_bounds, scale_bounds

#: The GeoTIFF key for the unit of x and y. laspy passes over this key and the next two.
GEOKEY_LINEAR_UNITS = 3076
#: The GeoTIFF key for the vertical CRS.
GEOKEY_VERTICAL_CRS = 4096
#: The GeoTIFF key for the unit of z.
GEOKEY_VERTICAL_UNITS = 4099
#: The size in metres of a unit, by its EPSG code.
UNITS_BY_EPSG_CODE = {9001: Z_UNITS["m"], 9002: Z_UNITS["ft"], 9003: Z_UNITS["us-ft"]}
#: The code of the oldest LAZ compressor, which writes no chunk table.
LAZ_UNCHUNKED_COMPRESSOR = 1
#: The extent in a header is checked against this many points at each end of the file.
EXTENT_CHECK_POINTS = 100
#: Those points may lie this far outside the header's extent, in the file's units.
MAX_HEADER_EXTENT_ERROR = 1
#: A header is wrong if the file has room for more than this many points beyond its count.
MAX_UNCOUNTED_POINTS = 1000
#: Coordinates that are rounded more coarsely than this many metres are worth a notice.
MAX_COORDINATE_ROUNDING = 0.05
#: A loose point that lies this many metres from most others is left out, as 0, 0, 0 often does.
MIN_STRAY_POINT_DISTANCE = 100_000.0

log = logging.getLogger(__name__)


def open_clouds(paths: list[str]) -> CloudFiles:
    """Open cloud files in their own units, and leave out those without points.

    Of a LAS or LAZ file, only the header and a few points are read.
    """
    opened = [(file, crs) for file, crs in open_all(paths, _inspect_cloud) if file.points]
    if not opened:
        raise InputError(f"{paths[0]}: has no points; give a cloud that has")
    return CloudFiles(
        files=[file for file, _ in opened],
        crs=common_crs([(file.path, crs) for file, crs in opened]),
    )


def clouds_in_metres(clouds: CloudFiles, xy_unit: float) -> CloudFiles:
    """Return the clouds with x and y converted from a unit of `xy_unit` metres."""
    files = [
        file._replace(bounds=scale_bounds(file.bounds, xy_unit), xy_unit=xy_unit)
        for file in clouds.files
    ]
    return replace(clouds, files=files)


def reproject_clouds(clouds: CloudFiles, reprojection: Reprojection) -> CloudFiles:
    """Return the clouds as they lie in the CRS of the run, in the units of that CRS."""
    files = [
        file._replace(bounds=reprojection.bounds(file.bounds), reprojection=reprojection)
        for file in clouds.files
    ]
    return replace(clouds, files=files)


def _inspect_cloud(path: str) -> tuple[CloudFile, CRS | None]:
    """Return the description and the CRS of a cloud file in any format."""
    if not os.path.exists(path) and (path.startswith("/vsi") or "://" in path):
        raise InputError(f"{path}: a point cloud must be a local file; download or unzip it first")
    if is_las(path):
        return _inspect_las(path)
    return _inspect_loose_points(path), None


def _inspect_las(path: str) -> tuple[CloudFile, CRS | None]:
    """Return the description and the CRS of a LAS or LAZ file."""
    # The parallel backend would decompress a whole chunk to give a few points.
    with open_las(path, laspy.LazBackend.Lazrs) as reader:
        header = reader.header
        _require_complete(path, header)
        bounds = _true_bounds(path, reader)

    crs = None
    # An unreadable CRS counts as none.
    with contextlib.suppress(RuntimeError, InputError):
        crs = plausible_crs(parse_crs(header.parse_crs(), path), bounds)

    # Some files are in feet, but have the code of a CRS in metres, or no code.
    geokeys = _read_geokeys(header)
    xy_unit = UNITS_BY_EPSG_CODE.get(geokeys.get(GEOKEY_LINEAR_UNITS, 0), 1.0)
    local_unit = None
    if xy_unit != 1 and units_differ(horizontal_unit(crs), xy_unit):
        crs = None
        local_unit = xy_unit

    file = CloudFile(
        path=path,
        bounds=bounds,
        points=header.point_count,
        z_unit=vertical_unit(crs) or _geokey_z_unit(geokeys),
        local_unit=local_unit,
    )
    return file, crs


def _inspect_loose_points(path: str) -> CloudFile:
    """Read all points of a PLY or a text file, since it has no header with their extent."""
    count = 0
    chunk_bounds = []
    centre = None
    for xyz, _ in read_loose_chunks(path):
        if not len(xyz):
            continue
        xy = xyz[:, :2]
        if centre is None:
            centre = np.median(xy, axis=0)
        xy = xy[(np.abs(xy - centre) < MIN_STRAY_POINT_DISTANCE).all(axis=1)]
        if len(xy):
            chunk_bounds.append(np.concatenate([xy.min(axis=0), xy.max(axis=0)]))
            count += len(xy)
    bounds = enclosing_bounds(chunk_bounds) if chunk_bounds else (0.0, 0.0, 0.0, 0.0)

    float32_rounding = float(np.spacing(np.float32(np.abs(bounds).max())))
    if float32_rounding > MAX_COORDINATE_ROUNDING and has_single_precision(path):
        log.warning(
            "%s stores its coordinates as 32-bit floats, which rounds them to %.2g m; "
            "export it as doubles or as LAZ",
            path,
            float32_rounding,
        )
    return CloudFile(path, bounds, count)


def _true_bounds(path: str, reader: laspy.LasReader) -> Bounds:
    """Return the extent in a file's header, or that of all its points if the header is wrong."""
    header = reader.header
    left, bottom, _ = header.mins.tolist()
    right, top, _ = header.maxs.tolist()
    declared = (left, bottom, right, top)
    if not header.point_count:
        return declared
    if contains(expand_bounds(declared, MAX_HEADER_EXTENT_ERROR), _sample_bounds(reader)):
        return declared
    log.warning(
        "%s has points beyond the extent in its header: reading it all to find the true one", path
    )
    with open_las(path) as full_reader:
        return enclosing_bounds(
            [_chunk_bounds(chunk) for chunk in full_reader.chunk_iterator(LAS_CHUNK_POINTS)]
        )


def _sample_bounds(reader: laspy.LasReader) -> Bounds:
    """Return the bounds of the first points, and of the last where those cost nothing to reach."""
    boxes = [_chunk_bounds(reader.read_points(EXTENT_CHECK_POINTS))]
    if not reader.header.are_points_compressed:
        reader.seek(max(reader.header.point_count - EXTENT_CHECK_POINTS, 0))
        boxes.append(_chunk_bounds(reader.read_points(EXTENT_CHECK_POINTS)))
    return enclosing_bounds(boxes)


def _chunk_bounds(points: laspy.ScaleAwarePointRecord) -> Bounds:
    x, y = np.asarray(points.x), np.asarray(points.y)
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _require_complete(path: str, header: laspy.LasHeader) -> None:
    """Refuse a file that is shorter than its header says, or has many more points."""
    file_size = os.path.getsize(path)
    record_size = header.point_format.size
    points_start = header.offset_to_point_data
    has_compressed_points = header.are_points_compressed and header.point_count > 0
    if has_compressed_points:
        points_end = _min_laz_size(path, header)
    else:
        points_end = points_start + header.point_count * record_size
    if file_size < max(points_end, points_start):
        raise InputError(
            f"{path}: cannot be read as a LAS or LAZ file, since it is cut short; download it again"
        )

    if has_compressed_points:
        return
    next_section = (
        header.start_of_waveform_data_packet_record or header.start_of_first_evlr or file_size
    )
    if next_section > points_end + MAX_UNCOUNTED_POINTS * record_size:
        raise InputError(
            f"{path}: has more points than its header counts; mend it with lasinfo -repair"
        )


def _min_laz_size(path: str, header: laspy.LasHeader) -> int:
    """Return the bytes that a LAZ file must have to reach into the table after its points."""
    compressors = [vlr.record_data[0] for vlr in header.vlrs.get("LasZipVlr")]
    if LAZ_UNCHUNKED_COMPRESSOR in compressors:
        return header.offset_to_point_data
    # The points begin with the offset of the chunk table, whose own header has 8 bytes.
    with open(path, "rb") as file:
        file.seek(header.offset_to_point_data)
        table_offset = int.from_bytes(file.read(8), "little", signed=True)
    return table_offset + 8


def _read_geokeys(header: laspy.LasHeader) -> dict[int, int]:
    """Return the value of each GeoTIFF key in a header."""
    geokeys = {}
    for vlr in header.vlrs:
        if isinstance(vlr, GeoKeyDirectoryVlr):
            for key in vlr.geo_keys:
                geokeys[key.id] = key.value_offset
    return geokeys


def _geokey_z_unit(geokeys: dict[int, int]) -> float | None:
    """Return the unit of z in the GeoTIFF keys, which is how LAS before 1.4 gives it."""
    if unit := UNITS_BY_EPSG_CODE.get(geokeys.get(GEOKEY_VERTICAL_UNITS, 0)):
        return unit
    if GEOKEY_VERTICAL_CRS in geokeys:
        with contextlib.suppress(RuntimeError):
            return vertical_unit(CRS.from_epsg(geokeys[GEOKEY_VERTICAL_CRS]))
    return None

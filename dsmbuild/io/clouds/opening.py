"""Open cloud files: find their extent, CRS and units, and refuse those that are not whole."""

import contextlib
import logging
import os
from dataclasses import replace

import laspy
import numpy as np
from laspy.vlrs.known import GeoKeyDirectoryVlr
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.clouds.loose import has_single_precision, loose_chunks
from dsmbuild.io.clouds.read import CHUNK, CloudFile, CloudFiles, opened
from dsmbuild.io.crs import (
    credible,
    describe_crs,
    horizontal_unit,
    parse_crs,
    reprojecting,
    same_crs,
    vertical_unit,
)
from dsmbuild.io.paths import is_las, open_each
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.io.units import Z_UNITS
from dsmbuild.model import Bounds, contains, enclosing, grown, scaled

LINEAR_UNITS, VERTICAL_CRS, VERTICAL_UNITS = (
    3076,
    4096,
    4099,
)  # GeoTIFF keys, which laspy passes over
EPSG_UNITS = {9001: Z_UNITS["m"], 9002: Z_UNITS["ft"], 9003: Z_UNITS["us-ft"]}
UNCHUNKED = 1  # the oldest LAZ compressor, which has no chunk table
#: Coordinates that are rounded more coarsely than this many metres are worth a notice.
COARSEST_ROUNDING = 0.05
#: A loose point that is further than this many metres from most others is left out, as 0, 0, 0 often is.
STRAY_DISTANCE = 100_000.0

log = logging.getLogger(__name__)


def open_clouds(paths: list[str]) -> CloudFiles:
    """In the files' own units. Of a LAS file, only the header and the first few points are read."""
    found = [(file, crs) for file, crs in open_each(paths, _open) if file.points]
    if not found:
        raise InputError(f"{paths[0]}: has no points; give a cloud that has")
    crs = next((crs for _, crs in found if crs), None)
    for file, its_crs in found:
        if crs and its_crs and not same_crs(crs, its_crs):
            raise InputError(
                f"{file.path}: is in {describe_crs(its_crs)}, the others in {describe_crs(crs)}; "
                f"reproject it first: {reprojecting(file.path, describe_crs(crs))}"
            )
    return CloudFiles([file for file, _ in found], crs)


def clouds_in_metres(clouds: CloudFiles, xy_unit: float) -> CloudFiles:
    return replace(
        clouds,
        files=[f._replace(bounds=scaled(f.bounds, xy_unit), xy_unit=xy_unit) for f in clouds.files],
    )


def reprojected_clouds(clouds: CloudFiles, reprojection: Reprojection) -> CloudFiles:
    """Return the clouds as they lie on the run's map, in its units."""
    files = [
        file._replace(bounds=reprojection.bounds(file.bounds), reprojection=reprojection)
        for file in clouds.files
    ]
    return replace(clouds, files=files)


def _open(path: str) -> tuple[CloudFile, CRS | None]:
    if not os.path.exists(path) and (path.startswith("/vsi") or "://" in path):
        raise InputError(f"{path}: a point cloud must be a local file; download or unzip it first")
    if not is_las(path):
        return _open_loose(path), None
    with opened(
        path, laspy.LazBackend.Lazrs
    ) as reader:  # the parallel one would decompress a whole chunk
        header = reader.header
        _require_whole(path, header)
        bounds = (*header.mins[:2].tolist(), *header.maxs[:2].tolist())
        if header.point_count and not contains(grown(bounds, 1), _sampled_extent(reader)):
            log.warning(
                "%s has points beyond the extent in its header: reading it all to find the true one",
                path,
            )
            with opened(path) as again:
                bounds = enclosing([_extent(chunk) for chunk in again.chunk_iterator(CHUNK)])
    crs = None
    with contextlib.suppress(RuntimeError, InputError):  # an unreadable CRS counts as none
        crs = credible(parse_crs(header.parse_crs(), path), bounds)
    keys, local = _keys(header), None
    if (unit := EPSG_UNITS.get(keys.get(LINEAR_UNITS, 0), 1.0)) != 1 and abs(
        horizontal_unit(crs) - unit
    ) > 1e-3:
        crs, local = None, unit  # feet with the code of a CRS in metres, or with none
    return CloudFile(
        path, bounds, header.point_count, vertical_unit(crs) or _keyed_unit(keys), local
    ), crs


def _open_loose(path: str) -> CloudFile:
    """Read all points of a PLY or a text file, since it has no header with their extent."""
    count = 0
    boxes = []
    middle = None
    for xyz, _ in loose_chunks(path):
        if len(xyz):
            middle = np.median(xyz[:, :2], axis=0) if middle is None else middle
            xy = xyz[(np.abs(xyz[:, :2] - middle) < STRAY_DISTANCE).all(axis=1), :2]
            boxes += [enclosing(np.tile(xy, 2))] if len(xy) else []
            count += len(xy)
    bounds = enclosing(boxes or [(0, 0, 0, 0)])
    rounding = float(np.spacing(np.float32(np.abs(bounds).max())))
    if rounding > COARSEST_ROUNDING and has_single_precision(path):
        log.warning(
            "%s stores its coordinates as 32-bit floats, which rounds them to %.2g m; export it as doubles or as LAZ",
            path,
            rounding,
        )
    return CloudFile(path, bounds, count)


def _sampled_extent(reader: laspy.LasReader) -> Bounds:
    """Of the first points and, where they cost nothing to reach, the last."""
    boxes = [_extent(reader.read_points(100))]
    if not reader.header.are_points_compressed:
        reader.seek(max(reader.header.point_count - 100, 0))
        boxes.append(_extent(reader.read_points(100)))
    return enclosing(boxes)


def _extent(points: laspy.ScaleAwarePointRecord) -> Bounds:
    x, y = np.asarray(points.x), np.asarray(points.y)
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _require_whole(path: str, header: laspy.LasHeader) -> None:
    size, start, record = (
        os.path.getsize(path),
        header.offset_to_point_data,
        header.point_format.size,
    )
    end = start + header.point_count * record
    if header.are_points_compressed and header.point_count:
        with open(
            path, "rb"
        ) as file:  # the points begin with the place of the table that follows them
            file.seek(start)
            end = int.from_bytes(file.read(8), "little", signed=True) + 8
        if any(vlr.record_data[0] == UNCHUNKED for vlr in header.vlrs.get("LasZipVlr")):
            end = start
    if size < max(end, start):
        raise InputError(
            f"{path}: cannot be read as a LAS or LAZ file, since it is cut short; download it again"
        )
    following = header.start_of_waveform_data_packet_record or header.start_of_first_evlr or size
    if (
        not (header.are_points_compressed and header.point_count)
        and following > end + 1000 * record
    ):
        raise InputError(
            f"{path}: has more points than its header counts; mend it with lasinfo -repair"
        )


def _keys(header: laspy.LasHeader) -> dict[int, int]:
    directories = [vlr for vlr in header.vlrs if isinstance(vlr, GeoKeyDirectoryVlr)]
    return {key.id: key.value_offset for directory in directories for key in directory.geo_keys}


def _keyed_unit(keys: dict[int, int]) -> float | None:
    """The unit of z in the GeoTIFF keys, which is how LAS before 1.4 gives it."""
    if unit := EPSG_UNITS.get(keys.get(VERTICAL_UNITS, 0)):
        return unit
    with contextlib.suppress(RuntimeError):
        return vertical_unit(CRS.from_epsg(keys[VERTICAL_CRS])) if VERTICAL_CRS in keys else None
    return None

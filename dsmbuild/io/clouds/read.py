"""Read the points of cloud files in chunks, in metres and in the CRS of the run."""

import contextlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import laspy
import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.clouds.classes import DROPPED_POINT_CODE, LasClasses
from dsmbuild.io.clouds.loose import read_loose_chunks
from dsmbuild.io.clouds.records import LAS_POSITION_FIELDS, PointRecords
from dsmbuild.io.paths import is_las, unreadable_error
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import (
    RESOLUTION,
    Bounds,
    Floats,
    Ints,
    Mask,
    bounds_area,
    enclosing_bounds,
    overlap,
)

#: This many points are read from a LAS or LAZ file at a time.
LAS_CHUNK_POINTS = 1_000_000
#: The record of a point with its class.
CLASSIFIED_RECORD = np.dtype([*LAS_POSITION_FIELDS, ("classification", "u1")])
#: What reading a damaged file can raise. The `RuntimeError` comes from lazrs.
LAS_READ_ERRORS = (laspy.LaspyException, OSError, RuntimeError, ValueError, struct.error)


class CloudFile(NamedTuple):
    """What is known of one cloud file before its points are read.

    Attributes
    ----------
    path : str
        The file.
    bounds : Bounds
        Its extent, to which `reprojection` and `xy_unit` are already applied.
    points : int
        Its number of points.
    z_unit : float or None
        The unit of its heights in metres, if that is known.
    local_unit : float or None
        The unit of x and y in metres, if it has no CRS but says that those are not metres.
    xy_unit : float
        The size in metres of the unit from which x and y are converted.
    reprojection : Reprojection or None
        The change from its own CRS to the CRS of the run.
    """

    path: str
    bounds: Bounds
    points: int
    z_unit: float | None = None
    local_unit: float | None = None
    xy_unit: float = 1.0
    reprojection: Reprojection | None = None

    @property
    def xyz_units(self) -> Floats:
        """The factors (3,) that convert x, y and z to metres."""
        return np.array([self.xy_unit, self.xy_unit, self.z_unit or 1.0])

    @property
    def local_origin(self) -> Floats:
        """A position (3,) in whole metres in the middle of the bounds, at height 0."""
        left, bottom, right, top = self.bounds
        return np.array([(left + right) // 2, (bottom + top) // 2, 0.0])


@dataclass(frozen=True)
class CloudFiles:
    """One or more files as one cloud.

    Attributes
    ----------
    files : list of CloudFile
        The files that have points.
    crs : CRS or None
        The CRS that the files declare.
    classes : LasClasses
        The meaning of their class codes.
    reported_classes : set of int
        The missing classes of which the user has already been told.
    """

    files: list[CloudFile]
    crs: CRS | None
    classes: LasClasses = field(default_factory=LasClasses)
    reported_classes: set[int] = field(default_factory=set, compare=False)

    @property
    def bounds(self) -> Bounds:
        return enclosing_bounds([file.bounds for file in self.files])

    @property
    def density(self) -> float:
        """The points per m² in the densest file, by its header."""
        return max(file.points / max(bounds_area(file.bounds), 1.0) for file in self.files)

    def chunks(self, bounds: Bounds, table: Ints) -> Iterator[Floats]:
        """Yield the coordinates (n, 3) of the points that `read_points` finds in all files."""
        for file in self.files:
            if overlap(file.bounds, bounds):
                for points in read_points(file, bounds, table):
                    yield points.xyz


def read_points(file: CloudFile, bounds: Bounds, table: Ints) -> Iterator[PointRecords]:
    """Yield a file's points within some bounds, a chunk at a time, as `CLASSIFIED_RECORD`.

    The lookup `table` (256,) gives each point a standard class, or drops it. Points that are
    flagged as withheld are dropped too.
    """
    for points, is_unusable in _read_chunks(file):
        classes = table[points.records["classification"]]
        points.records["classification"] = classes
        is_wanted = (classes != DROPPED_POINT_CODE) & ~is_unusable & points.within(bounds)
        yield points.select(is_wanted)


def _read_chunks(file: CloudFile) -> Iterator[tuple[PointRecords, Mask]]:
    """Yield all points with their own classes, and which of them are withheld or out of range."""
    if not is_las(file.path):
        for xyz, classes in read_loose_chunks(file.path):
            yield _quantise(xyz, classes, file)
        return
    for chunk in read_las_chunks(file.path):
        classes = np.asarray(chunk.classification)
        is_withheld = np.asarray(chunk.withheld) != 0
        if file.reprojection:
            xyz = np.column_stack([chunk.x, chunk.y, chunk.z])
            points, is_out_of_range = _quantise(xyz, classes, file)
            yield points, is_withheld | is_out_of_range
        else:
            points = copy_positions(chunk, file, CLASSIFIED_RECORD)
            points.records["classification"] = classes
            yield points, is_withheld


def copy_positions(
    chunk: laspy.ScaleAwarePointRecord, file: CloudFile, dtype: np.dtype
) -> PointRecords:
    """Return new records with the positions of a chunk in metres. Other fields are left unset."""
    records = np.empty(len(chunk), dtype)
    for name in "XYZ":
        records[name] = chunk[name]
    return PointRecords(records, chunk.scales * file.xyz_units, chunk.offsets * file.xyz_units)


def _quantise(xyz: Floats, classes: Ints, file: CloudFile) -> tuple[PointRecords, Mask]:
    """Return points as whole millimetres in the run's CRS, and which of them overflow 32 bits."""
    x, y, z = xyz.T
    if file.reprojection:
        x, y = file.reprojection.forward(x, y)
    metres = np.column_stack([x, y, z]) * file.xyz_units
    millimetres = np.rint((metres - file.local_origin) / RESOLUTION)
    is_out_of_range = ~(np.abs(millimetres) < 2**31).all(axis=1)
    millimetres[is_out_of_range] = 0

    records = np.empty(len(xyz), CLASSIFIED_RECORD)
    for axis, name in enumerate("XYZ"):
        records[name] = millimetres[:, axis]
    records["classification"] = classes
    points = PointRecords(records, scales=np.full(3, RESOLUTION), offsets=file.local_origin)
    return points, is_out_of_range


def read_las_chunks(path: str) -> Iterator[laspy.ScaleAwarePointRecord]:
    """Yield all points of a LAS or LAZ file with all their fields, a chunk at a time."""
    with open_las(path) as reader:
        missing = reader.header.point_count
        for chunk in reader.chunk_iterator(LAS_CHUNK_POINTS):
            missing -= len(chunk)
            yield chunk
    if missing:
        raise InputError(f"{path}: is cut short by {missing:,} points; download it again")


@contextlib.contextmanager
def open_las(path: str, backend: laspy.LazBackend | None = None) -> Iterator[laspy.LasReader]:
    """Open a LAS or LAZ file, and turn a failure to read it into an `InputError`."""
    try:
        with laspy.open(path, laz_backend=backend) as reader:
            yield reader
    except LAS_READ_ERRORS as error:
        raise unreadable_error(path, "a LAS or LAZ point cloud", error) from error

"""The points of cloud files, read in chunks."""

import contextlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import laspy
import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.clouds.classes import DROPPED, LasClasses
from dsmbuild.io.clouds.loose import loose_chunks
from dsmbuild.io.paths import is_las, unreadable_error
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import RESOLUTION, Bounds, Floats, Ints, Mask, area_of, enclosing, overlap

CHUNK = 1_000_000  # points
RECORD = np.dtype([("X", "<i4"), ("Y", "<i4"), ("Z", "<i4"), ("classification", "u1")])


class CloudFile(NamedTuple):
    path: str
    bounds: Bounds
    points: int
    z_unit: float | None = None  # in m, if it is known
    local_unit: float | None = (
        None  # of x and y, if it has no CRS but says that those are not metres
    )
    xy_unit: float = 1.0  # in m. The bounds are converted already.
    reprojection: Reprojection | None = None  # to the CRS that the bounds are in

    @property
    def centre(self) -> tuple[float, float]:
        """A whole metre in the middle of its bounds."""
        left, bottom, right, top = self.bounds
        return (left + right) // 2, (bottom + top) // 2


@dataclass(frozen=True)
class CloudFiles:
    """The files that have points."""

    files: list[CloudFile]
    crs: CRS | None
    classes: LasClasses = field(default_factory=LasClasses)
    missed_classes: set[int] = field(
        default_factory=set, compare=False
    )  # that a notice has been given of

    @property
    def bounds(self) -> Bounds:
        return enclosing([file.bounds for file in self.files])

    @property
    def density(self) -> float:
        """Points per m² in the densest file, by its header."""
        return max(file.points / max(area_of(file.bounds), 1.0) for file in self.files)

    def chunks(self, bounds: Bounds, table: Ints) -> Iterator[Floats]:
        """The x, y and z of `read_points` in all files."""
        for file in self.files:
            for points in read_points(file, bounds, table) if overlap(file.bounds, bounds) else ():
                yield points.xyz


class Points(NamedTuple):
    """As a LAS file has them: integers, and what makes those coordinates."""

    records: np.ndarray  # of RECORD
    scales: Floats
    offsets: Floats

    def axis(self, k: int) -> Floats:
        return self.records["XYZ"[k]] * self.scales[k] + self.offsets[k]

    @property
    def xyz(self) -> Floats:
        return np.column_stack([self.axis(k) for k in range(3)])

    def within(self, bounds: Bounds) -> Mask:
        x, y = self.axis(0), self.axis(1)
        return (x >= bounds[0]) & (x <= bounds[2]) & (y >= bounds[1]) & (y <= bounds[3])

    def take(self, which: np.ndarray) -> "Points":
        whole = self.records.view(
            f"V{RECORD.itemsize}"
        )  # numpy copies this faster than field by field
        return self._replace(records=whole[which].view(RECORD))

    def sample(self, share: float) -> "Points":
        """About this share, scattered evenly. Whether a point is among them depends on nothing but its position."""
        x, y = (self.records[name].astype(np.uint32) for name in "XY")
        mixed = (x * np.uint32(0x9E3779B1) + y) * np.uint32(0x85EBCA6B)
        return self.take(mixed < share * 2.0**32)


def read_points(file: CloudFile, bounds: Bounds, table: Ints) -> Iterator[Points]:
    """The points within `bounds` that are not withheld, a chunk at a time, with the classes that `table` gives them."""
    for points, is_withheld in _points_of(file):
        classes = table.take(points.records["classification"])
        points.records["classification"] = classes
        yield points.take((classes != DROPPED) & ~is_withheld & points.within(bounds))


def _points_of(file: CloudFile) -> Iterator[tuple[Points, Mask]]:
    """Yield the points on the run's map with their own classes, and which of them are withheld."""
    if not is_las(file.path):
        for xyz, classes in loose_chunks(file.path):
            yield _quantised(xyz, classes, file)
        return
    units = np.array([file.xy_unit, file.xy_unit, file.z_unit or 1.0])
    for chunk in whole_chunks(file.path):
        classes = np.asarray(chunk.classification)
        is_withheld = np.asarray(chunk.withheld) != 0
        if file.reprojection:
            points, is_lost = _quantised(
                np.column_stack([chunk.x, chunk.y, chunk.z]), classes, file
            )
            yield points, is_withheld | is_lost
            continue
        points = Points(np.empty(len(chunk), RECORD), chunk.scales * units, chunk.offsets * units)
        for name in "XYZ":
            points.records[name] = chunk[name]
        points.records["classification"] = classes
        yield points, is_withheld


def _quantised(xyz: Floats, classes: Ints, file: CloudFile) -> tuple[Points, Mask]:
    """Return some of a file's points as whole millimetres, and which are too far away for that."""
    x, y, z = xyz.T
    if file.reprojection:
        x, y = file.reprojection.forward(x, y)
    metres = np.column_stack([x * file.xy_unit, y * file.xy_unit, z * (file.z_unit or 1.0)])
    offsets = np.array([*file.centre, 0.0])
    steps = np.rint((metres - offsets) / RESOLUTION)
    is_lost = ~(np.abs(steps) < 2**31).all(axis=1)
    steps[is_lost] = 0
    records = np.empty(len(steps), RECORD)
    for axis, name in enumerate("XYZ"):
        records[name] = steps[:, axis]
    records["classification"] = classes
    return Points(records, np.full(3, RESOLUTION), offsets), is_lost


def whole_chunks(path: str) -> Iterator[laspy.ScaleAwarePointRecord]:
    """All points, with all their fields."""
    with opened(path) as reader:
        missing = reader.header.point_count
        for chunk in reader.chunk_iterator(CHUNK):
            missing -= len(chunk)
            yield chunk
    if missing:
        raise InputError(f"{path}: is cut short by {missing:,} points; download it again")


def read_spans(path: str, spans: Ints, record: np.dtype) -> Iterator[np.ndarray]:
    """From a scratch file. `spans` (n, 2) are the first record and the number of them."""
    try:
        with open(path, "rb") as file:
            for first, count in spans.tolist():
                file.seek(first * record.itemsize)
                yield np.frombuffer(file.read(count * record.itemsize), record)
    except OSError as error:
        raise InputError(
            f"{path}: this scratch file cannot be read ({error.strerror}); "
            "on a cluster, set TMPDIR to a folder that all workers share"
        ) from error


@contextlib.contextmanager
def opened(path: str, backend: laspy.LazBackend | None = None) -> Iterator[laspy.LasReader]:
    try:
        with laspy.open(path, laz_backend=backend) as reader:
            yield reader
    except (
        laspy.LaspyException,
        OSError,
        RuntimeError,
        ValueError,
        struct.error,
    ) as error:  # lazrs: RuntimeError
        raise unreadable_error(path, "a LAS or LAZ point cloud", error) from error

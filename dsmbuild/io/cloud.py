"""LAS and LAZ point clouds, read in chunks."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import laspy
import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe, same_crs
from dsmbuild.io.paths import unreadable
from dsmbuild.model import NOISE_CLASSES, Bounds, Floats, Mask, enclosing, overlap

CHUNK = 1_000_000  # points
RECORD = np.dtype([("X", "<i4"), ("Y", "<i4"), ("Z", "<i4"), ("classification", "u1")])


@dataclass(frozen=True)
class Clouds:
    """The files that have points, with the extent in their header."""

    files: list[tuple[str, Bounds]]
    crs: CRS | None
    density: float  # points per m² in the densest file

    @property
    def bounds(self) -> Bounds:
        return enclosing([bounds for _, bounds in self.files])

    def chunks(self, bounds: Bounds, classes: tuple[int, ...] | None = None) -> Iterator[Floats]:
        """The x, y and z of `read_points` in all files."""
        for path in (path for path, its_bounds in self.files if overlap(its_bounds, bounds)):
            for points in read_points(path, bounds, classes):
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
        whole = self.records.view(f"V{RECORD.itemsize}")  # numpy copies this faster than field by field
        return self._replace(records=whole[which].view(RECORD))

    def sample(self, share: float) -> "Points":
        """About this share, scattered evenly. Whether a point is among them depends on nothing but its position."""
        x, y = (self.records[name].astype(np.uint32) for name in "XY")
        mixed = (x * np.uint32(0x9E3779B1) + y) * np.uint32(0x85EBCA6B)
        return self.take(mixed < share * 2.0**32)


def read_points(path: str, bounds: Bounds, classes: tuple[int, ...] | None = None) -> Iterator[Points]:
    """The points within `bounds`, a chunk at a time: those of `classes`, or else all but noise. None is withheld."""
    wanted = np.isin(np.arange(256), classes or NOISE_CLASSES, invert=not classes)
    with _opened(path) as reader:
        missing = reader.header.point_count
        for chunk in reader.chunk_iterator(CHUNK):
            points = Points(np.empty(len(chunk), RECORD), reader.header.scales, reader.header.offsets)
            for name in ("X", "Y", "Z", "classification"):
                points.records[name] = chunk[name]
            missing -= len(chunk)
            usable = wanted[points.records["classification"]] & (np.asarray(chunk.withheld) == 0)
            yield points.take(usable & points.within(bounds))
        if missing:
            raise InputError(f"{path}: is cut short by {missing:,} points; download it again")


def open_clouds(paths: list[str]) -> Clouds:
    """Read the headers only."""
    files, crs, density = [], None, 0.0
    for path in paths:
        with _opened(path) as reader:
            header = reader.header
            if header.point_count:
                files.append((path, enclosing([(*header.mins[:2], *header.maxs[:2])])))
                density = max(density, header.point_count / max(np.prod(header.maxs[:2] - header.mins[:2]), 1.0))
            its_crs = None
            with contextlib.suppress(RuntimeError):  # an unreadable CRS counts as none
                its_crs = header.parse_crs()
        if crs and its_crs and not same_crs(crs, its_crs):
            raise InputError(f"{path}: is in {describe(its_crs)}, the others in {describe(crs)}; reproject it first")
        crs = crs or its_crs
    if not files:
        raise InputError(f"{paths[0]}: has no points; give a cloud that has")
    return Clouds(files, crs, density)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[laspy.LasReader]:
    try:
        with laspy.open(path) as reader:
            yield reader
    except (laspy.LaspyException, OSError, RuntimeError, ValueError) as error:  # lazrs raises RuntimeError
        raise unreadable(path, "a LAS or LAZ point cloud", error) from error

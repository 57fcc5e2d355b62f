"""LAS and LAZ point clouds, read in chunks."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import laspy
import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe, same_crs
from dsmbuild.io.paths import unreadable
from dsmbuild.model import NOISE_CLASSES, Bounds, Cloud, Floats, Ints, enclosing, overlap

CHUNK = 1_000_000  # points


@dataclass(frozen=True)
class Clouds:
    """The files that have points, with the extent in their header."""

    files: list[tuple[str, Bounds]]
    crs: CRS | None

    @property
    def bounds(self) -> Bounds:
        return enclosing([bounds for _, bounds in self.files])

    def chunks(self, bounds: Bounds, classes: tuple[int, ...] | None = None) -> Iterator[tuple[Floats, Ints]]:
        """Points (n, 3) within `bounds` and their classes: those asked for, or else all but noise. None is withheld."""
        left, bottom, right, top = bounds
        for path in (path for path, its_bounds in self.files if overlap(its_bounds, bounds)):
            with _opened(path) as reader:
                missing = reader.header.point_count
                for points in reader.chunk_iterator(CHUNK):
                    x, y, kind = np.asarray(points.x), np.asarray(points.y), np.asarray(points.classification)
                    keep = (x >= left) & (x <= right) & (y >= bottom) & (y <= top) & (np.asarray(points.withheld) == 0)
                    keep &= np.isin(kind, classes) if classes else ~np.isin(kind, NOISE_CLASSES)
                    missing -= len(points)
                    yield np.column_stack([x[keep], y[keep], np.asarray(points.z)[keep]]), kind[keep]
                if missing:
                    raise InputError(f"{path}: is cut short by {missing:,} points; download it again")

    def read(self, bounds: Bounds) -> Cloud:
        chunks = [(np.zeros((0, 3)), np.zeros(0, np.uint8)), *self.chunks(bounds)]
        return Cloud.of(*map(np.concatenate, zip(*chunks)))


def open_clouds(paths: list[str]) -> Clouds:
    """Read the headers only."""
    files, crs = [], None
    for path in paths:
        with _opened(path) as reader:
            header = reader.header
            if header.point_count:
                files.append((path, enclosing([(*header.mins[:2], *header.maxs[:2])])))
            its_crs = None
            with contextlib.suppress(RuntimeError):  # an unreadable CRS counts as none
                its_crs = header.parse_crs()
        if crs and its_crs and not same_crs(crs, its_crs):
            raise InputError(f"{path}: is in {describe(its_crs)}, the others in {describe(crs)}; reproject it first")
        crs = crs or its_crs
    if not files:
        raise InputError(f"{paths[0]}: has no points; give a cloud that has")
    return Clouds(files, crs)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[laspy.LasReader]:
    try:
        with laspy.open(path) as reader:
            yield reader
    except (laspy.LaspyException, OSError, RuntimeError, ValueError) as error:  # lazrs raises RuntimeError
        raise unreadable(path, "a LAS or LAZ point cloud", error) from error

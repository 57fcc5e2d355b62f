"""Make a cloud readable by window.

A LAZ file cannot be read by window. So each file is decompressed once, when it is first needed,
into a scratch file in which the points are grouped by square block. Any process can then read just
the blocks that it needs.
"""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsmbuild.io.clouds.classes import LAS_CODE_COUNT
from dsmbuild.io.clouds.read import CLASSIFIED_RECORD, CloudFile, CloudFiles, read_points
from dsmbuild.io.clouds.records import PointRecords, read_spans, sort_by_block
from dsmbuild.io.output import reporting_write_errors
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    MAX_EARTH_ELEVATION,
    MIN_EARTH_ELEVATION,
    Bounds,
    Cloud,
    Floats,
    Ints,
    expand_bounds,
    overlap,
)

#: The width of a block in metres. It is a whole number of a `Cloud`'s squares, so that the points
#: of a square stay in the order of the file.
SCRATCH_BLOCK_WIDTH = 16 * Cloud.SQUARE
#: It takes more than this many points to tell that a class is missing from a file.
MIN_POINTS_FOR_CLASS_NOTICE = 1000
#: The end of the notice for each class that may be missing.
MISSING_CLASS_NOTICES = {
    BUILDING_CLASS: (
        "building class, so roofs are made from all points; --building-classes gives its code"
    ),
    GROUND_CLASS: (
        "ground class; --ground-classes gives its code, "
        "and --dtm the ground where a command needs it"
    ),
}

log = logging.getLogger(__name__)


class ScratchFileIndex(NamedTuple):
    """Where the runs of points lie in one scratch file.

    Attributes
    ----------
    path : str
        The scratch file, which holds `CLASSIFIED_RECORD`.
    scales, offsets : (3,) array
        The scale and the offset of x, y and z, in metres.
    blocks : (n, 2) int array
        The column and the row of each run's block.
    spans : (n, 2) int array
        The index of each run's first record, and its number of records.
    """

    path: str
    scales: Floats
    offsets: Floats
    blocks: Ints
    spans: Ints

    @property
    def point_count(self) -> int:
        _, counts = self.spans.T
        return int(counts.sum())

    def around(self, bounds: Bounds) -> "ScratchFileIndex":
        """Return the index of just the blocks that touch some bounds."""
        lower_left, upper_right = np.floor(np.reshape(bounds, (2, 2)) / SCRATCH_BLOCK_WIDTH)
        touches = ((self.blocks >= lower_left) & (self.blocks <= upper_right)).all(axis=1)
        return self._replace(blocks=self.blocks[touches], spans=self.spans[touches])

    def read(self, bounds: Bounds) -> Iterator[PointRecords]:
        """Yield at least the points of the squares that cover some bounds, a run at a time."""
        reach = expand_bounds(bounds, Cloud.SQUARE)
        for records in read_spans(self.path, self.around(bounds).spans, CLASSIFIED_RECORD):
            points = PointRecords(records, self.scales, self.offsets)
            yield points.select(points.within(reach))


@dataclass(frozen=True)
class ScratchPoints:
    """The points of an area in their scratch files. It is small enough to send to a worker."""

    files: list[ScratchFileIndex]

    def max_point_count(self, bounds: Bounds) -> int:
        """Return an upper bound on the points that `read` finds, without reading any."""
        return sum(file.around(bounds).point_count for file in self.files)

    def read(self, bounds: Bounds, max_points: int) -> Cloud:
        """Return at least the points of the squares that cover some bounds.

        If there are more than `max_points`, they are thinned to about that many.
        """
        runs = self._read_runs(bounds)
        if self.max_point_count(bounds) > max_points:
            # The points are read twice, so that they are never all in memory.
            count = sum(len(points.records) for points in self._read_runs(bounds))
            share = max_points / max(count, 1)
            runs = (points.sample(share) for points in runs)
        xyz: list[Floats] = [np.zeros((0, 3))]
        classes = [np.zeros(0, np.uint8)]
        for points in runs:
            xyz.append(points.xyz)
            classes.append(points.records["classification"])
        return Cloud.of(np.concatenate(xyz), np.concatenate(classes))

    def _read_runs(self, bounds: Bounds) -> Iterator[PointRecords]:
        for file in self.files:
            yield from file.read(bounds)


class CloudScratch:
    """A temporary folder with a scratch file for each cloud file that has been needed.

    Parameters
    ----------
    clouds : CloudFiles
        The cloud files, in metres.
    bounds : Bounds
        The area in which points will be read. Points elsewhere are not kept.
    """

    def __init__(self, clouds: CloudFiles, bounds: Bounds) -> None:
        self._clouds = clouds
        self._bounds = expand_bounds(bounds, Cloud.SQUARE)
        self._indexes: dict[int, ScratchFileIndex] = {}
        with reporting_write_errors(tempfile.gettempdir()):
            self._folder = tempfile.TemporaryDirectory(
                prefix="dsmbuild-", ignore_cleanup_errors=True
            )

    def around(self, bounds: Bounds) -> ScratchPoints:
        """Return where the points around some bounds are, and write any missing scratch files."""
        reach = expand_bounds(bounds, Cloud.SQUARE)
        indexes = []
        for number, file in enumerate(self._clouds.files):
            if not overlap(file.bounds, reach):
                continue
            if number not in self._indexes:
                path = os.path.join(self._folder.name, str(number))
                self._indexes[number] = self._write_scratch_file(file, path)
            indexes.append(self._indexes[number].around(bounds))
        return ScratchPoints(indexes)

    def drop(self, number: int) -> None:
        """Remove the scratch file of the cloud file with this index, if it has one."""
        if number not in self._indexes:
            return
        index = self._indexes.pop(number)
        # On Windows, a virus scanner may have the file open.
        with contextlib.suppress(PermissionError):
            os.remove(index.path)

    def close(self) -> None:
        """Remove all scratch files."""
        self._folder.cleanup()

    def _write_scratch_file(self, source: CloudFile, path: str) -> ScratchFileIndex:
        """Decompress a cloud file into a scratch file, and return the index of its runs."""
        blocks = []
        spans = []
        written = 0
        class_counts = np.zeros(LAS_CODE_COUNT, np.int64)
        with reporting_write_errors(f"{path} (a scratch file in TMPDIR)"), open(path, "wb") as out:
            for points in read_points(source, self._bounds, self._clouds.classes.table()):
                runs = sort_by_block(_drop_impossible_heights(points), SCRATCH_BLOCK_WIDTH)
                records = runs.points.records
                out.write(records.data)
                blocks.append(runs.blocks)
                spans.append(np.column_stack([written + runs.starts, runs.counts]))
                written += len(records)
                class_counts += np.bincount(records["classification"], minlength=LAS_CODE_COUNT)
        if written > MIN_POINTS_FOR_CLASS_NOTICE:
            self._report_missing_classes(source.path, class_counts)
        # All chunks of a file have the same scales and offsets.
        return ScratchFileIndex(
            path=path,
            scales=points.scales,
            offsets=points.offsets,
            blocks=np.concatenate(blocks),
            spans=np.concatenate(spans),
        )

    def _report_missing_classes(self, path: str, class_counts: Ints) -> None:
        """Tell the user, once for each class, that a file has no buildings or no ground."""
        for code, notice in MISSING_CLASS_NOTICES.items():
            if not class_counts[code] and code not in self._clouds.reported_classes:
                log.warning("%s has no points of the %s", path, notice)
                self._clouds.reported_classes.add(code)


def _drop_impossible_heights(points: PointRecords) -> PointRecords:
    """Return the points whose z can be a height on Earth."""
    z = points.z
    is_possible = (z > MIN_EARTH_ELEVATION) & (z < MAX_EARTH_ELEVATION)
    return points if is_possible.all() else points.select(is_possible)

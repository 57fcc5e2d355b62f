"""A cloud that can be read by window.

A LAZ file cannot be. So each is decompressed once, when it is first needed, into a scratch file in
which the points are grouped by square block. Any process can then read just the blocks that it needs.
"""

import contextlib
import logging
import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsmbuild.io.clouds.read import RECORD, CloudFile, CloudFiles, Points, read_points, read_spans
from dsmbuild.io.output import reporting_write_errors
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    HIGHEST,
    LOWEST,
    Bounds,
    Cloud,
    Floats,
    Ints,
    grown,
    overlap,
)

BLOCK = 16 * Cloud.SQUARE  # m; a square's points so stay in the order of the file
ENOUGH = 1000  # points to tell that a class is missing
WITHOUT_CLASS = {
    BUILDING_CLASS: "building class, so roofs are made from all points; --building-classes gives its code",
    GROUND_CLASS: "ground class; --ground-classes gives its code, and --dtm the ground where a command needs it",
}

log = logging.getLogger(__name__)


class _File(NamedTuple):
    path: str
    scales: Floats
    offsets: Floats
    runs: Ints  # (n, 4) a block's column and row, its first record and the number of them

    def around(self, bounds: Bounds) -> "_File":
        low, high = np.floor(np.reshape(bounds, (2, 2)) / BLOCK)
        return self._replace(
            runs=self.runs[((self.runs[:, :2] >= low) & (self.runs[:, :2] <= high)).all(axis=1)]
        )

    def read(self, bounds: Bounds) -> Iterator[Points]:
        """The points of the squares that cover `bounds`, a run at a time."""
        for records in read_spans(self.path, self.around(bounds).runs[:, 2:], RECORD):
            points = Points(records, self.scales, self.offsets)
            yield points.take(points.within(grown(bounds, Cloud.SQUARE)))


@dataclass(frozen=True)
class ScratchPoints:
    """Where the points of an area are."""

    files: list[_File]

    def at_most(self, bounds: Bounds) -> int:
        """No fewer points than `read` finds."""
        return sum(int(file.around(bounds).runs[:, 3].sum()) for file in self.files)

    def read(self, bounds: Bounds, most: int) -> Cloud:
        """At least the points of the squares that cover `bounds`. If there are over `most`, about that many of them."""
        runs: Iterable[Points] = (points for file in self.files for points in file.read(bounds))
        if self.at_most(bounds) > most:
            count = sum(len(points.records) for file in self.files for points in file.read(bounds))
            runs = (points.sample(most / max(count, 1)) for points in runs)
        parts = list(runs)
        xyz = np.concatenate([np.zeros((0, 3)), *(points.xyz for points in parts)])
        return Cloud.of(
            xyz,
            np.concatenate([np.zeros(0, np.uint8), *(p.records["classification"] for p in parts)]),
        )


class CloudScratch:
    """The scratch files for the points of some clouds within `bounds`."""

    def __init__(self, clouds: CloudFiles, bounds: Bounds) -> None:
        self._clouds, self._bounds = clouds, grown(bounds, Cloud.SQUARE)
        self._files: dict[int, _File] = {}
        with reporting_write_errors(tempfile.gettempdir()):
            self._folder = tempfile.TemporaryDirectory(
                prefix="dsmbuild-", ignore_cleanup_errors=True
            )

    def around(self, bounds: Bounds) -> ScratchPoints:
        near = [
            k
            for k, file in enumerate(self._clouds.files)
            if overlap(file.bounds, grown(bounds, Cloud.SQUARE))
        ]
        for k in near:
            if k not in self._files:
                self._files[k] = self._spill(
                    self._clouds.files[k], os.path.join(self._folder.name, str(k))
                )
        return ScratchPoints([self._files[k].around(bounds) for k in near])

    def drop(self, k: int) -> None:
        """Free the space of the `k`th file."""
        if k in self._files:
            with contextlib.suppress(
                PermissionError
            ):  # On Windows, a virus scanner may have it open.
                os.remove(self._files.pop(k).path)

    def close(self) -> None:
        self._folder.cleanup()

    def _spill(self, source: CloudFile, path: str) -> _File:
        runs, written, classes = [], 0, np.zeros(256, np.int64)
        with reporting_write_errors(f"{path} (a scratch file in TMPDIR)"), open(path, "wb") as out:
            for points in read_points(source, self._bounds, self._clouds.classes.table()):
                if not (earthly := ((z := points.axis(2)) > LOWEST) & (z < HIGHEST)).all():
                    points = points.take(earthly)
                col, row = (np.floor(points.axis(k) / BLOCK).astype(np.int64) for k in (0, 1))
                order = np.argsort(blocks := (row << 32) + col, kind="stable")
                first = np.flatnonzero(np.diff(blocks[order], prepend=blocks[order[:1]] - 1))
                counts = np.diff(first, append=len(order))
                runs.append(
                    np.column_stack([col[order[first]], row[order[first]], written + first, counts])
                )
                out.write(points.take(order).records.data)
                written += len(order)
                classes += np.bincount(points.records["classification"], minlength=256)
        for code, notice in WITHOUT_CLASS.items():
            if written > ENOUGH and not classes[code] and code not in self._clouds.missed_classes:
                log.warning("%s has no points of the %s", source.path, notice)
                self._clouds.missed_classes.add(code)
        return _File(path, points.scales, points.offsets, np.concatenate(runs))

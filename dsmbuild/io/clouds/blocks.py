"""One cloud in scratch files, by square block, with a class for each point that finds its way back to the file's order.

`spill.py` serves windows to `run`, which may drop points and never asks where one came from.
"""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from dsmbuild.io.clouds.read import CloudFile, Points, read_spans, whole_chunks
from dsmbuild.io.output import reporting_write_errors
from dsmbuild.model import Bounds, Floats, Ints

CLOUD_BLOCK_SIZE = 16.0  # m
PATCH = 2.0  # m: the squares in which the density is measured
RECORD = np.dtype(
    [("X", "<i4"), ("Y", "<i4"), ("Z", "<i4"), ("place", "<u4")]
)  # the place is that in its chunk
UNCHANGED = 0  # as a class


@dataclass(frozen=True)
class PointRuns:
    """Where some points are. It is small enough to send to a worker."""

    path: str
    scales: Floats
    offsets: Floats
    spans: Ints  # (n, 2) the first record and the number of them

    def read(self, bounds: Bounds | None = None) -> Floats:
        """Their x, y and z in metres; all, or those within `bounds`."""
        parts = [np.zeros(0, RECORD)]
        for records in read_spans(self.path, self.spans, RECORD):
            points = Points(records, self.scales, self.offsets)
            parts.append(records.compress(points.within(bounds)) if bounds else records)
        return Points(np.concatenate(parts), self.scales, self.offsets).xyz


class CloudBlocks:
    """The points within `bounds`, but for those of the `kept` classes. `folder` takes 17 bytes for each."""

    def __init__(self, file: CloudFile, bounds: Bounds, kept: Collection[int], folder: str) -> None:
        self._points, self._classes = (
            os.path.join(folder, "points"),
            os.path.join(folder, "classes"),
        )
        self._name, self._sizes = (
            f"{folder} (a scratch folder in TMPDIR)",
            list[int](),
        )  # the records of each chunk
        units, found, patches = np.array([file.xy_unit, file.xy_unit, file.z_unit or 1.0]), [], []
        with (
            reporting_write_errors(self._name),
            open(self._points, "wb") as out,
            open(self._classes, "wb") as classes,
        ):
            for chunk in whole_chunks(file.path):
                self._scales, self._offsets = chunk.scales * units, chunk.offsets * units
                points = Points(np.empty(len(chunk), RECORD), self._scales, self._offsets)
                for name in "XYZ":
                    points.records[name] = chunk[name]
                points.records["place"] = np.arange(len(chunk))
                wanted = points.within(bounds) & ~np.isin(
                    np.asarray(chunk.classification), list(kept)
                )
                points = points._replace(records=points.records.compress(wanted))
                order = np.argsort(
                    keys := _keys(*_squares(points, CLOUD_BLOCK_SIZE)), kind="stable"
                )
                first = np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] - 1))
                counts = np.diff(first, append=len(order))
                found.append(
                    np.column_stack([keys[order[first]], sum(self._sizes) + first, counts])
                )
                points = points._replace(records=points.records.take(order))
                patches.append(_patches(points, first))
                out.write(points.records.data)
                self._sizes.append(len(order))
            classes.truncate(sum(self._sizes))
        runs = np.concatenate(found)
        order = np.argsort(runs[:, 0], kind="stable")
        self._spans = runs[order, 1:]
        self._keys, first = np.unique(runs[order, 0], return_index=True)
        self._first = np.append(first, len(order))
        self.counts: Ints = np.add.reduceat(self._spans[:, 1], first)
        self._patches = np.bitwise_count(
            np.bitwise_or.reduceat(np.concatenate(patches)[order], first)
        )

    @property
    def corners(self) -> Floats:
        """The lower left one (n, 2) of each block that has points."""
        rows = (self._keys + 2**31) >> 32
        return np.column_stack([self._keys - (rows << 32), rows]) * CLOUD_BLOCK_SIZE

    @property
    def density(self) -> float:
        """Points per m², where there are any, in the block of the median point. Their order makes no difference."""
        densities = self.counts / (self._patches * PATCH**2)
        return float(np.quantile(densities, 0.5, weights=self.counts, method="inverted_cdf"))

    def within(self, bounds: Bounds) -> Ints:
        """The blocks that lie in `bounds`, in part or whole."""
        (left, bottom), (right, top) = (
            np.floor(np.divide(bounds[:2], CLOUD_BLOCK_SIZE)),
            np.ceil(np.divide(bounds[2:], CLOUD_BLOCK_SIZE)),
        )
        rows = np.arange(bottom, top).astype(np.int64)
        return _ranges(
            *np.searchsorted(self._keys, [_keys(int(left), rows), _keys(int(right), rows)])
        )

    def runs(self, blocks: Ints) -> PointRuns:
        spans = self._spans[_ranges(self._first[blocks], self._first[blocks + 1])]
        return PointRuns(self._points, self._scales, self._offsets, spans)

    def store(self, runs: PointRuns, classes: Ints) -> None:
        """Of all the points that those `read`."""
        with reporting_write_errors(self._name), open(self._classes, "rb+") as out:
            for first, part in zip(
                runs.spans[:, 0].tolist(), np.split(classes, runs.spans[:-1, 1].cumsum())
            ):
                out.seek(first)
                out.write(part.data)

    def changes(self) -> Iterator[tuple[Ints, Ints]]:
        """For each chunk of the file, the places in it of the points that have a new class, and those classes."""
        with open(self._points, "rb") as points, open(self._classes, "rb") as stored:
            for size in self._sizes:
                places, classes = (
                    np.fromfile(points, RECORD, size)["place"],
                    np.fromfile(stored, np.uint8, size),
                )
                yield places[classes != UNCHANGED], classes[classes != UNCHANGED]


def _squares(points: Points, size: float) -> tuple[Ints, Ints]:
    return np.floor(points.axis(0) / size).astype(np.int64), np.floor(points.axis(1) / size).astype(
        np.int64
    )


def _keys(cols: Ints | int, rows: Ints) -> Ints:
    return (rows << 32) + cols


def _patches(points: Points, first: Ints) -> Ints:
    """For each run, a bit for each of its block's 64 patches that has a point."""
    cols, rows = _squares(points, PATCH)
    return np.bitwise_or.reduceat(
        np.uint64(1) << ((rows & 7) * 8 + (cols & 7)).astype(np.uint64), first
    )


def _ranges(starts: Ints, stops: Ints) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *map(np.arange, starts, stops)])

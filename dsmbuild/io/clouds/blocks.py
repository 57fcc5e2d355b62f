"""Keep one cloud in scratch files by square block, so that its points can be given new classes.

One scratch file holds the points, and a second holds a byte for the new class of each. A point
remembers its index in the chunk that it came from, so that the classes find their way back into the
order of the file. `scratch.py` has no need of that: it serves windows, which may drop points.
"""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from dsmbuild.io.clouds.read import CloudFile, copy_positions, read_las_chunks
from dsmbuild.io.clouds.records import (
    LAS_POSITION_FIELDS,
    BlockSortedPoints,
    PointRecords,
    block_keys,
    read_spans,
    sort_by_block,
)
from dsmbuild.io.output import reporting_write_errors
from dsmbuild.model import Bounds, Floats, Ints

#: The width of a block in metres.
CLOUD_BLOCK_SIZE = 16.0
#: A block is divided into this many patches each way, so that they fill the 64 bits of an integer.
DENSITY_PATCHES_PER_SIDE = 8
#: The width of a patch in metres. The density is measured over the patches that have a point.
DENSITY_PATCH_WIDTH = CLOUD_BLOCK_SIZE / DENSITY_PATCHES_PER_SIDE
#: The record of a point with its index in its chunk.
INDEXED_RECORD = np.dtype([*LAS_POSITION_FIELDS, ("index", "<u4")])
#: As a new class, this code leaves a point's class as it is.
UNCHANGED_CLASS = 0


@dataclass(frozen=True)
class PointRuns:
    """Some runs of points in a scratch file. It is small enough to send to a worker.

    Attributes
    ----------
    path : str
        The scratch file, which holds `INDEXED_RECORD`.
    scales, offsets : (3,) array
        The scale and the offset of x, y and z, in metres.
    spans : (n, 2) int array
        The index of each run's first record, and its number of records.
    """

    path: str
    scales: Floats
    offsets: Floats
    spans: Ints

    def read(self, bounds: Bounds | None = None) -> Floats:
        """Return the coordinates (n, 3) in metres of all points, or of those within some bounds."""
        parts = [np.zeros(0, INDEXED_RECORD)]
        for records in read_spans(self.path, self.spans, INDEXED_RECORD):
            points = PointRecords(records, self.scales, self.offsets)
            if bounds:
                points = points.select(points.within(bounds))
            parts.append(points.records)
        return PointRecords(np.concatenate(parts), self.scales, self.offsets).xyz


class CloudBlocks:
    """The points of a LAS or LAZ file by block, with room for a new class for each.

    Only the blocks that have points are counted. They are numbered by row and then by column.

    Parameters
    ----------
    file : CloudFile
        The file, in metres.
    bounds : Bounds
        The area whose points are taken.
    kept : collection of int
        The classes that stay as they are. Their points are not taken.
    folder : str
        The folder for the scratch files, which take 17 bytes for each point.

    Attributes
    ----------
    corners : (n, 2) array
        The lower left corner of each block.
    counts : (n,) int array
        The number of points in each block.
    """

    def __init__(self, file: CloudFile, bounds: Bounds, kept: Collection[int], folder: str) -> None:
        self._points_path = os.path.join(folder, "points")
        self._classes_path = os.path.join(folder, "classes")
        self._description = f"{folder} (a scratch folder in TMPDIR)"
        self._chunk_sizes: list[int] = []

        blocks = []
        spans = []
        patch_masks = []
        with (
            reporting_write_errors(self._description),
            open(self._points_path, "wb") as points_file,
            open(self._classes_path, "wb") as classes_file,
        ):
            for points in _read_indexed_points(file, bounds, kept):
                # All chunks of a file have the same scales and offsets.
                self._scales = points.scales
                self._offsets = points.offsets
                runs = sort_by_block(points, CLOUD_BLOCK_SIZE)
                points_file.write(runs.points.records.data)
                blocks.append(runs.blocks)
                spans.append(np.column_stack([sum(self._chunk_sizes) + runs.starts, runs.counts]))
                patch_masks.append(_occupied_patches(runs))
                self._chunk_sizes.append(len(points.records))
            # This fills the file with zeros, which is UNCHANGED.
            classes_file.truncate(sum(self._chunk_sizes))
        self._index_runs(np.concatenate(blocks), np.concatenate(spans), np.concatenate(patch_masks))

    def _index_runs(self, blocks: Ints, spans: Ints, patch_masks: Ints) -> None:
        """Gather the runs of all chunks by block. Each argument has a row for each run."""
        cols, rows = blocks.T
        keys = block_keys(cols, rows)
        order = np.argsort(keys, kind="stable")
        self._spans = spans[order]
        self._keys, first_runs = np.unique(keys[order], return_index=True)
        # The runs of block i are _spans[_first_runs[i] : _first_runs[i + 1]].
        self._first_runs = np.append(first_runs, len(order))

        _, run_counts = self._spans.T
        self.corners: Floats = blocks[order[first_runs]] * CLOUD_BLOCK_SIZE
        self.counts: Ints = np.add.reduceat(run_counts, first_runs)
        block_masks = np.bitwise_or.reduceat(patch_masks[order], first_runs)
        self._patch_counts = np.bitwise_count(block_masks)

    @property
    def density(self) -> float:
        """The points per m² in the block of the median point, over the patches that have any.

        It does not depend on the order of the points.
        """
        densities = self.counts / (self._patch_counts * DENSITY_PATCH_WIDTH**2)
        return float(np.quantile(densities, 0.5, weights=self.counts, method="inverted_cdf"))

    def within(self, bounds: Bounds) -> Ints:
        """Return the numbers of the blocks that lie in some bounds, in part or in whole."""
        left, bottom, right, top = np.divide(bounds, CLOUD_BLOCK_SIZE)
        rows = np.arange(np.floor(bottom), np.ceil(top)).astype(np.int64)
        # The blocks of one row have consecutive numbers.
        starts = np.searchsorted(self._keys, block_keys(int(np.floor(left)), rows))
        stops = np.searchsorted(self._keys, block_keys(int(np.ceil(right)), rows))
        return _concatenate_ranges(starts, stops)

    def runs(self, blocks: Ints) -> PointRuns:
        """Return where the points of some blocks are."""
        runs = _concatenate_ranges(self._first_runs[blocks], self._first_runs[blocks + 1])
        return PointRuns(
            path=self._points_path,
            scales=self._scales,
            offsets=self._offsets,
            spans=self._spans[runs],
        )

    def store(self, runs: PointRuns, classes: Ints) -> None:
        """Store the new classes (n,) as bytes, for all the points that `runs.read()` returns."""
        starts, counts = runs.spans.T
        classes_by_run = np.split(classes, counts[:-1].cumsum())
        with reporting_write_errors(self._description), open(self._classes_path, "rb+") as out:
            for start, run_classes in zip(starts.tolist(), classes_by_run):
                out.seek(start)
                out.write(run_classes.data)

    def changes(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield, for each chunk, the indices of the points with a new class and those classes."""
        with (
            open(self._points_path, "rb") as points_file,
            open(self._classes_path, "rb") as classes_file,
        ):
            for size in self._chunk_sizes:
                indices = np.fromfile(points_file, INDEXED_RECORD, size)["index"]
                classes = np.fromfile(classes_file, np.uint8, size)
                is_changed = classes != UNCHANGED_CLASS
                yield indices[is_changed], classes[is_changed]


def _read_indexed_points(
    file: CloudFile, bounds: Bounds, kept: Collection[int]
) -> Iterator[PointRecords]:
    """Yield the points of each chunk that lie within some bounds and are of no kept class."""
    for chunk in read_las_chunks(file.path):
        points = copy_positions(chunk, file, INDEXED_RECORD)
        points.records["index"] = np.arange(len(chunk))
        has_kept_class = np.isin(np.asarray(chunk.classification), list(kept))
        yield points.select(points.within(bounds) & ~has_kept_class)


def _occupied_patches(runs: BlockSortedPoints) -> Ints:
    """Return a 64-bit mask for each run, with a bit for each patch of its block with a point."""
    cols, rows = runs.points.squares(DENSITY_PATCH_WIDTH)
    side = DENSITY_PATCHES_PER_SIDE
    patch_numbers = (rows % side) * side + cols % side
    bits = np.uint64(1) << patch_numbers.astype(np.uint64)
    return np.bitwise_or.reduceat(bits, runs.starts)


def _concatenate_ranges(starts: Ints, stops: Ints) -> Ints:
    """Return the integers from each start up to its stop, as one array."""
    ranges = [np.arange(start, stop) for start, stop in zip(starts, stops)]
    return np.concatenate([np.zeros(0, np.int64), *ranges])

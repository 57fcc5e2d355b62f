"""Hold points compactly as integer records, and group them by square block for a scratch file.

Each chunk of a cloud is sorted by block before it is written. The points of one block in one chunk
then form a run of consecutive records, which can be read back with a single seek.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsmbuild.errors import InputError
from dsmbuild.model import Bounds, Floats, Ints, Mask

#: The fields of a record that hold its position, named as in LAS.
LAS_POSITION_FIELDS = [("X", "<i4"), ("Y", "<i4"), ("Z", "<i4")]
#: Two large odd multipliers, which scramble a position into a 32-bit hash.
POSITION_HASH_MULTIPLIERS = (np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B))


class PointRecords(NamedTuple):
    """Points as a LAS file stores them: a coordinate is an integer times a scale, plus an offset.

    Attributes
    ----------
    records : (n,) structured array
        The `LAS_POSITION_FIELDS` of each point, and any other fields.
    scales, offsets : (3,) array
        The scale and the offset of x, y and z, in metres.
    """

    records: np.ndarray
    scales: Floats
    offsets: Floats

    @property
    def x(self) -> Floats:
        return self.records["X"] * self.scales[0] + self.offsets[0]

    @property
    def y(self) -> Floats:
        return self.records["Y"] * self.scales[1] + self.offsets[1]

    @property
    def z(self) -> Floats:
        return self.records["Z"] * self.scales[2] + self.offsets[2]

    @property
    def xyz(self) -> Floats:
        """The coordinates (n, 3) in metres."""
        return np.column_stack([self.x, self.y, self.z])

    def within(self, bounds: Bounds) -> Mask:
        """Return which points lie within some bounds or on their edge."""
        left, bottom, right, top = bounds
        x, y = self.x, self.y
        return (x >= left) & (x <= right) & (y >= bottom) & (y <= top)

    def squares(self, size: float) -> tuple[Ints, Ints]:
        """Return the column and the row of each point in a grid of squares `size` metres wide."""
        cols = np.floor(self.x / size).astype(np.int64)
        rows = np.floor(self.y / size).astype(np.int64)
        return cols, rows

    def select(self, index: np.ndarray) -> "PointRecords":
        """Return the points that a mask or an array of indices selects."""
        # numpy copies raw bytes much faster than it copies a record field by field.
        dtype = self.records.dtype
        raw = self.records.view(f"V{dtype.itemsize}")
        return self._replace(records=raw[index].view(dtype))

    def sample(self, share: float) -> "PointRecords":
        """Return about a given share of the points, scattered evenly.

        Points are chosen by a hash of their position, so the choice is the same in every window.
        """
        x = self.records["X"].astype(np.uint32)
        y = self.records["Y"].astype(np.uint32)
        inner, outer = POSITION_HASH_MULTIPLIERS
        hashes = (x * inner + y) * outer
        return self.select(hashes < share * 2.0**32)


class BlockSortedPoints(NamedTuple):
    """Points in the order of their blocks, with one run for each block that has any.

    Attributes
    ----------
    points : PointRecords
        The sorted points.
    blocks : (k, 2) int array
        The column and the row of each run's block.
    starts, counts : (k,) int array
        The index of each run's first point, and its number of points.
    """

    points: PointRecords
    blocks: Ints
    starts: Ints
    counts: Ints


def block_keys(cols: Ints | int, rows: Ints) -> Ints:
    """Return one integer for each block, by which blocks sort by row and then by column."""
    return rows * 2**32 + cols


def sort_by_block(points: PointRecords, size: float) -> BlockSortedPoints:
    """Sort points into blocks `size` metres wide. Within a block they keep their order."""
    cols, rows = points.squares(size)
    keys = block_keys(cols, rows)
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    is_start = np.ones(len(keys), bool)
    is_start[1:] = sorted_keys[1:] != sorted_keys[:-1]
    starts = np.flatnonzero(is_start)
    counts = np.diff(starts, append=len(keys))
    first_points = order[starts]
    return BlockSortedPoints(
        points=points.select(order),
        blocks=np.column_stack([cols[first_points], rows[first_points]]),
        starts=starts,
        counts=counts,
    )


def read_spans(path: str, spans: Ints, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Yield runs of records from a scratch file.

    Each row of `spans` (n, 2) is the index of a run's first record, and its number of records.
    """
    try:
        with open(path, "rb") as file:
            for start, count in spans.tolist():
                file.seek(start * dtype.itemsize)
                yield np.frombuffer(file.read(count * dtype.itemsize), dtype)
    except OSError as error:
        raise InputError(
            f"{path}: this scratch file cannot be read ({error.strerror}); "
            "on a cluster, set TMPDIR to a folder that all workers share"
        ) from error

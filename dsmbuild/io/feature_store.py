"""Keep features in a scratch file and find them by position, with only their boxes in memory."""

import pickle
import tempfile
from collections.abc import Iterable
from typing import Generic, TypeVar

import numpy as np
import shapely

from dsmbuild.io.output import reporting_write_errors
from dsmbuild.model import Bounds

Value = TypeVar("Value")


class FeatureStore(Generic[Value]):
    """Values in a scratch file, with a spatial index.

    Parameters
    ----------
    items : iterable of (value, bounds)
        Values that can be pickled, each with its bounds on the map.

    Attributes
    ----------
    boxes : (n, 4) array
        The bounds of each value.
    """

    def __init__(self, items: Iterable[tuple[Value, Bounds]]) -> None:
        with reporting_write_errors(tempfile.gettempdir()):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        # The entries go straight into an array, since a list would take many times the memory.
        entries = np.fromiter(
            ((bounds, self._append(value)) for value, bounds in items),
            dtype=[("bounds", float, 4), ("offset", np.int64)],
        )
        self.boxes = entries["bounds"]
        self._offsets = entries["offset"]
        left, bottom, right, top = self.boxes.T
        self._index = shapely.STRtree(shapely.box(left, bottom, right, top))

    def around(self, bounds: Bounds) -> list[Value]:
        """Return the values whose boxes touch some bounds, in the order in which they came."""
        numbers = np.sort(self._index.query(shapely.box(*bounds)))
        return [self._load(offset) for offset in self._offsets[numbers].tolist()]

    def close(self) -> None:
        """Remove the scratch file."""
        self._file.close()

    def _append(self, value: Value) -> int:
        """Write a value to the file, and return its offset in bytes."""
        with reporting_write_errors(tempfile.gettempdir()):
            offset = self._file.tell()
            pickle.dump(value, self._file)
            self._file.flush()
        return offset

    def _load(self, offset: int) -> Value:
        self._file.seek(offset)
        return pickle.load(self._file)

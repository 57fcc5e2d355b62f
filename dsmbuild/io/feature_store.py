"""Values with a place on the map, in a scratch file, so that only their boxes need memory."""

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
    """Each value comes with its bounds."""

    def __init__(self, items: Iterable[tuple[Value, Bounds]]) -> None:
        with reporting_write_errors(tempfile.gettempdir()):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        rows = np.fromiter(((*bounds, self._put(value)) for value, bounds in items), (float, 5))
        self.boxes, self._starts = rows[:, :4], rows[:, 4].astype(np.int64)
        self._index = shapely.STRtree(shapely.box(*self.boxes.T))

    def around(self, bounds: Bounds) -> list[Value]:
        """Those that touch `bounds`, in the order in which they came."""
        places = np.sort(self._index.query(shapely.box(*bounds)))
        return [self._get(start) for start in self._starts[places].tolist()]

    def close(self) -> None:
        self._file.close()

    def _put(self, value: Value) -> int:
        with reporting_write_errors(tempfile.gettempdir()):
            start = self._file.tell()
            pickle.dump(value, self._file)
            self._file.flush()
        return start

    def _get(self, start: int) -> Value:
        self._file.seek(start)
        return pickle.load(self._file)

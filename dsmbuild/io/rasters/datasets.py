"""Open rasterio datasets with plain error messages, and keep some open between reads."""

import contextlib
import warnings
from collections import OrderedDict
from collections.abc import Iterator

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from dsmbuild.io.paths import unreadable_error

#: At most this many files are kept open between reads.
MAX_OPEN_DATASETS = 16


@contextlib.contextmanager
def open_dataset(path: str) -> Iterator[rasterio.DatasetReader]:
    """Open a raster, and turn a failure to read it into an `InputError`."""
    with _reporting_read_errors(path), rasterio.open(path) as dataset:
        yield dataset


class DatasetCache:
    """The datasets that were used last, kept open. Closing one frees its blocks in GDAL's cache."""

    def __init__(self) -> None:
        self._datasets: OrderedDict[str, rasterio.DatasetReader] = OrderedDict()

    @contextlib.contextmanager
    def open(self, path: str) -> Iterator[rasterio.DatasetReader]:
        """Open a raster as `open_dataset` does, but leave it open afterwards."""
        with _reporting_read_errors(path):
            if path not in self._datasets:
                self._datasets[path] = rasterio.open(path)
            self._datasets.move_to_end(path)
            if len(self._datasets) > MAX_OPEN_DATASETS:
                _, least_recent = self._datasets.popitem(last=False)
                least_recent.close()
            yield self._datasets[path]

    def close(self) -> None:
        """Close all datasets."""
        while self._datasets:
            _, dataset = self._datasets.popitem()
            dataset.close()


@contextlib.contextmanager
def _reporting_read_errors(path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            yield
    except (RasterioError, CPLE_BaseError, UnicodeError) as error:
        raise unreadable_error(path, "a raster", error) from error

"""The cells of rasters, through GDAL."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import rasterio
from pyproj import CRS
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from dsmbuild.io.paths import unreadable_error
from dsmbuild.io.rasters.resample import heights_at
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import HIGHEST, LOWEST, Block, Bounds, Floats, Grid, enclosing, overlap

SENTINELS = (
    -32768,
    -32767,
    -9999,
    -999,
    32767,
    65535,
)  # stand for nodata, also where a scale would make them heights
FLOAT_SENTINELS = (
    -99.0,
    -99.9,
    -99.99,
    999.0,
    999.9,
)  # heights on Earth, but hardly ever exactly these
ALIGNED = 1e-3  # cells: files this close to one grid are on it
BLOCK = 256  # cells along the side of what is resampled at a time
MOST_OPEN_FILES = 16
#: A reprojection is computed at every so many cells, and interpolated in between. That is exact to a millimetre.
LATTICE = 16


class RasterFile(NamedTuple):
    path: str
    bounds: Bounds
    cell: float  # its shorter side
    band: int = 1
    z_unit: float | None = None  # in m, if it is known
    local_unit: float | None = (
        None  # of x and y, if it has no CRS but says that those are not metres
    )
    is_whole: bool = False  # whether its cells are whole numbers without a scale,
    is_scaled_up: bool = False  # and whether those look like centimetres, or finer
    empty_is_zero: bool = False  # whether its empty cells are the ground of a normalised DSM
    reprojection: Reprojection | None = None  # to the CRS that the bounds are in
    cell_shape: tuple[float, float] = (
        1.0,
        1.0,
    )  # a reprojected cell's height and width, as shares of `cell`


@dataclass(frozen=True)
class RasterFiles:
    """One or more files as one surface. Where they overlap, the first with a value wins."""

    files: list[RasterFile]
    frame: Grid  # without cells
    crs: CRS | None
    xy_unit: float = 1.0  # in m. The bounds and the frame are converted already.
    datasets: "OpenDatasets | None" = None

    @property
    def bounds(self) -> Bounds:
        return enclosing([file.bounds for file in self.files])

    @property
    def is_one_grid(self) -> bool:
        """Whether the surface is one file in its own CRS."""
        return len(self.files) == 1 and not self.files[0].reprojection

    def open(self, path: str) -> contextlib.AbstractContextManager[rasterio.DatasetReader]:
        return self.datasets.open(path) if self.datasets else opened(path)

    @contextlib.contextmanager
    def kept_open(self) -> Iterator["RasterFiles"]:
        """Give rasters whose files stay open between reads, so that GDAL decodes a block only once."""
        with contextlib.closing(OpenDatasets()) as datasets:
            yield replace(self, datasets=datasets)

    def read(self, bounds: Bounds) -> Grid:
        grid = self.frame.window(bounds)
        for file in self.files:
            if overlap(file.bounds, bounds):
                with self.open(file.path) as dataset:
                    np.copyto(
                        grid.z,
                        _heights_on(grid, dataset, file, self.xy_unit),
                        where=np.isnan(grid.z),
                    )
        return grid

    def around(self, bounds: Bounds) -> "RasterFiles":
        """Only what it takes to read within `bounds`."""
        return replace(
            self, files=[file for file in self.files if overlap(file.bounds, bounds)], crs=None
        )


@contextlib.contextmanager
def opened(path: str) -> Iterator[rasterio.DatasetReader]:
    with _reading(path), rasterio.open(path) as dataset:
        yield dataset


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            yield
    except (RasterioError, CPLE_BaseError, UnicodeError) as error:
        raise unreadable_error(path, "a raster", error) from error


class OpenDatasets:
    """The files that were read last. Closing one frees its blocks in GDAL's cache."""

    def __init__(self) -> None:
        self._datasets: dict[str, rasterio.DatasetReader] = {}

    @contextlib.contextmanager
    def open(self, path: str) -> Iterator[rasterio.DatasetReader]:
        with _reading(path):
            self._datasets[path] = self._datasets.pop(path, None) or rasterio.open(path)
            if len(self._datasets) > MOST_OPEN_FILES:
                self._datasets.pop(next(iter(self._datasets))).close()
            yield self._datasets[path]

    def close(self) -> None:
        while self._datasets:
            self._datasets.popitem()[1].close()


def _heights_on(
    grid: Grid, dataset: rasterio.DatasetReader, file: RasterFile, xy_unit: float
) -> Floats:
    if file.reprojection:
        return _reprojected_heights(grid, dataset, file, xy_unit)
    to = Affine(*(xy_unit * term for term in dataset.transform[:6]))
    col, row = (grid.x - to.c) / grid.cell, (to.f - grid.y) / grid.cell
    drift = (
        max(abs(to.a - grid.cell), abs(to.e + grid.cell), abs(to.b), abs(to.d))
        * max(dataset.shape)
        / grid.cell
    )
    if max(drift, abs(math.remainder(col, 1)), abs(math.remainder(row, 1))) < ALIGNED:
        return read_cells(
            dataset, file, round(row) + grid.row, round(col) + grid.col, *grid.z.shape
        )
    # Not by GDAL's warper, whose result depends on the window.
    (x, y), back, z = grid.centres(), ~to, np.full(grid.z.shape, np.nan, np.float32)
    size = math.hypot(to.b, to.e), math.hypot(to.a, to.d)
    for top, left in product(range(0, len(y), BLOCK), range(0, len(x), BLOCK)):
        east, north = x[left : left + BLOCK], y[top : top + BLOCK, None]
        cols, rows = (
            back.a * east + back.b * north + back.c,
            back.d * east + back.e * north + back.f,
        )
        z[top : top + BLOCK, left : left + BLOCK] = _resampled(dataset, file, rows, cols, size)
    return z


def _reprojected_heights(
    grid: Grid, dataset: rasterio.DatasetReader, file: RasterFile, xy_unit: float
) -> Floats:
    """Resample a file that is in another CRS. The lattice is fixed on the map, so a window has no say."""
    assert file.reprojection
    back = ~dataset.transform
    size = file.cell * file.cell_shape[0], file.cell * file.cell_shape[1]
    z = np.full(grid.z.shape, np.nan, np.float32)
    whole = Block(grid.row, grid.col, *grid.z.shape)
    for block in whole.split(BLOCK):
        lattice = block.coarser(LATTICE)
        east = grid.x + (LATTICE * (lattice.col + np.arange(lattice.cols + 1)) + 0.5) * grid.cell
        north = grid.y - (LATTICE * (lattice.row + np.arange(lattice.rows + 1)) + 0.5) * grid.cell
        x, y = file.reprojection.inverse(
            *np.meshgrid(east / xy_unit, north / xy_unit), near=dataset.transform.c
        )
        if np.isfinite(x + y).all():
            wanted = block.place_in(lattice.finer(LATTICE))
            rows = _refined(back.d * x + back.e * y + back.f)[wanted]
            cols = _refined(back.a * x + back.b * y + back.c)[wanted]
            z[block.place_in(whole)] = _resampled(dataset, file, rows, cols, size)
    return z


def _refined(values: Floats) -> Floats:
    """Interpolate the values at the corners of a lattice to all the cells between those."""
    shares = np.arange(LATTICE) / LATTICE
    for _axis in range(2):
        between = values[:, :-1, None] + np.diff(values)[:, :, None] * shares
        values = between.reshape(len(values), -1).T
    return values


def _resampled(
    dataset: rasterio.DatasetReader,
    file: RasterFile,
    rows: Floats,
    cols: Floats,
    size: tuple[float, float],
) -> Floats:
    """Return the heights at places that are counted in the file's cells. `size` is a cell's, in metres."""
    row, col = math.floor(rows.min()) - 2, math.floor(cols.min()) - 2
    part = read_cells(
        dataset, file, row, col, math.ceil(rows.max()) + 3 - row, math.ceil(cols.max()) + 3 - col
    )
    return heights_at(part, rows - row, cols - col, size)


def read_cells(
    dataset: rasterio.DatasetReader, file: RasterFile, row: int, col: int, rows: int, cols: int
) -> Floats:
    """Heights in metres, NaN where there is none and beyond the edge."""
    z = np.full((rows, cols), np.nan, np.float32)
    top, bottom, left, right = (
        max(row, 0),
        min(row + rows, dataset.height),
        max(col, 0),
        min(col + cols, dataset.width),
    )
    if top >= bottom or left >= right:
        return z
    window, unit = Window(left, top, right - left, bottom - top), file.z_unit or 1.0
    stored = dataset.read(file.band, window=window)
    empty = np.zeros(stored.shape, bool)
    if MaskFlags.all_valid not in dataset.mask_flag_enums[file.band - 1]:
        empty = dataset.read_masks(file.band, window=window) == 0
    scale, offset = dataset.scales[file.band - 1] * unit, dataset.offsets[file.band - 1] * unit
    with np.errstate(over="ignore", invalid="ignore"):
        heights = stored if (scale, offset) == (1, 0) else stored.astype(float) * scale + offset
        empty |= (heights <= LOWEST) | (heights >= HIGHEST)
    if stored.dtype.kind == "f":
        empty |= np.isin(stored, np.array(FLOAT_SENTINELS, stored.dtype))
    if heights is not stored:
        empty |= np.isin(stored, SENTINELS)
    if (
        dataset.count > 1 and ColorInterp.alpha in dataset.colorinterp
    ):  # GDAL takes only an integer one for a mask
        empty |= dataset.read(dataset.colorinterp.index(ColorInterp.alpha) + 1, window=window) == 0
    within = z[top - row : bottom - row, left - col : right - col]
    if file.empty_is_zero:
        within[:] = 0
    np.copyto(within, heights, "unsafe", ~empty)
    return z

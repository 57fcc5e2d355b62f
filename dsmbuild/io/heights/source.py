"""The heights of a job, once their files are opened and checked."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe_crs
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.paths import absolute_path
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import (
    METRES,
    Block,
    Bounds,
    Grid,
    Ints,
    Mask,
    Units,
    expand_bounds,
    overlap,
    scale_bounds,
)
from dsmbuild.outline import MAX_FOOTPRINT_SPAN
from dsmbuild.zorder import z_keys

if TYPE_CHECKING:
    from dsmbuild.io.clouds.read import CloudFiles
    from dsmbuild.io.clouds.scratch import CloudScratch

#: A batch is at least this many metres wide. A narrower batch would read mostly its margin.
MIN_BATCH_WIDTH = 30.0
#: A batch is at most this many metres wide.
MAX_BATCH_WIDTH = 512.0
#: A batch of a raster holds about this many cells at most, which bounds a worker's memory.
MAX_BATCH_CELLS = 1024**2
#: A batch of a cloud holds about this many points at most.
MAX_BATCH_POINTS = 1_000_000

#: Paths, a `Grid`, an open rasterio dataset, or an array with its transform.
HeightsLike = Any


@dataclass(frozen=True)
class HeightSource:
    """A surface model or a point cloud, in files or in memory.

    Once `convert_to_metres` has converted a source, all its lengths are metres. To read its
    heights, enter `prepared` and ask for a `reader`.

    Attributes
    ----------
    data : RasterFiles, CloudFiles or Grid
        The files, or the heights themselves.
    name : str
        What messages call the source.
    crs : CRS or None
        The CRS in which the job works.
    units : Units
        The units of the map, in which results are written.
    scratch : object
        Keeps alive the temporary file that holds heights from memory.
    original : HeightSource or None
        The source before it was reprojected.
    margin : float
        The metres beyond its bounds that a reader can reach. `prepared` sets this.
    spill : CloudScratch or None
        The scratch files of a point cloud. `prepared` sets this.
    """

    data: "RasterFiles | CloudFiles | Grid"
    name: str
    crs: CRS | None
    units: Units = METRES
    scratch: object = None
    original: "HeightSource | None" = None
    margin: float = 0.0
    spill: "CloudScratch | None" = None

    @property
    def is_cloud(self) -> bool:
        return not isinstance(self.data, RasterFiles | Grid)

    @property
    def cell(self) -> float | None:
        """The cell size of a raster in metres, or None for a point cloud."""
        if isinstance(self.data, Grid):
            return self.data.cell
        if isinstance(self.data, RasterFiles):
            return self.data.frame.cell
        return None

    @property
    def bounds(self) -> Bounds:
        return self.data.bounds

    @property
    def extents(self) -> list[Bounds]:
        """The bounds of each file."""
        if isinstance(self.data, Grid):
            return [self.bounds]
        return [file.bounds for file in self.data.files]

    @property
    def paths(self) -> list[str]:
        if isinstance(self.data, Grid):
            return []
        return [file.path for file in self.data.files]

    @property
    def whereabouts(self) -> str:
        """The extent and the CRS of the files, as text for a message."""
        if self.original:
            return self.original.whereabouts
        return describe_extent(scale_bounds(self.bounds, 1 / self.units.xy), self.crs)

    @property
    def canvas(self) -> OutputGrid | None:
        """The grid of the raster files, or None for other heights."""
        if isinstance(self.data, RasterFiles):
            return OutputGrid.of_rasters(self.data, self.crs, self.units)
        return None

    @property
    def batch_width(self) -> float:
        """The greatest width of a batch, in metres, whose heights fit in a worker's memory."""
        if isinstance(self.data, Grid | RasterFiles):
            assert self.cell
            width = math.sqrt(MAX_BATCH_CELLS) * self.cell
        else:
            width = max(math.sqrt(MAX_BATCH_POINTS / self.data.density), MIN_BATCH_WIDTH)
        return min(width, MAX_BATCH_WIDTH)

    def on_map(self, bbox: Bounds | None) -> Bounds | None:
        """Convert a box from the CRS of the files to the CRS in which the job works."""
        if bbox is None or not (self.original and self.original.crs and self.crs):
            return bbox
        if not overlap(bbox, self.original.bounds):
            raise InputError(f"{self.name}: has no heights in --bbox; it covers {self.whereabouts}")
        return Reprojection.between(self.original.crs, self.crs).bounds(bbox)

    def absolute(self) -> "HeightSource":
        """Return the source with paths that hold in any working directory."""
        if isinstance(self.data, Grid):
            return self
        files: Any = [file._replace(path=absolute_path(file.path)) for file in self.data.files]
        return replace(self, data=replace(self.data, files=files))

    @contextmanager
    def prepared(self, bounds: Bounds, margin: float) -> Iterator["HeightSource"]:
        """Make the heights readable within some bounds and a margin in metres around those.

        A LAZ file cannot be read by window. So the points of a cloud go into scratch files, which
        last until the context ends.
        """
        if isinstance(self.data, Grid | RasterFiles):
            yield replace(self, margin=margin)
            return
        from dsmbuild.io.clouds.scratch import CloudScratch  # laspy is slow to import.

        with closing(CloudScratch(self.data, expand_bounds(bounds, margin))) as spill:
            yield replace(self, margin=margin, spill=spill)

    def reader(self, bounds: Bounds, *, coarsen: bool = True, share: bool = True) -> HeightReader:
        """Return a reader for some bounds and the margin. It is small enough to send to a worker.

        The options are those of `HeightReader`.
        """
        reach = expand_bounds(bounds, self.margin)
        if isinstance(self.data, Grid):
            whole = Block(self.data.row, self.data.col, *self.data.z.shape)
            part: Any = self.data.cells(Block(*self.data.span(reach)).intersection(whole))
        elif isinstance(self.data, RasterFiles):
            part = self.data.around(reach)
        else:
            assert self.spill, "a cloud must be prepared before it is read"
            part = self.spill.around(reach)
        return HeightReader(part, bounds, coarsen=coarsen, share=share)

    def release_before(self, key: int) -> None:
        """Free the scratch files that only footprints before a Z-order key can need."""
        self.release(self._last_keys < key)

    def release(self, is_finished: Mask) -> None:
        """Free the scratch files of the cloud files that a mask selects."""
        if self.spill:
            for number in np.flatnonzero(is_finished).tolist():
                self.spill.drop(number)

    @cached_property
    def _last_keys(self) -> Ints:
        """The highest Z-order key of a footprint that can reach each file."""
        top_right_corners = np.array(self.extents)[:, 2:]
        return z_keys(top_right_corners + self.margin + MAX_FOOTPRINT_SPAN)


def no_overlap_error(name: str, extent: str, heights: HeightSource) -> InputError:
    """Return the error for an input that does not overlap the heights."""
    return InputError(
        f"{name} ({extent}) does not overlap {heights.name} ({heights.whereabouts}); "
        "check that they show one place; state a missing CRS with --crs, "
        "and mend a wrong one with GDAL's -a_srs"
    )


def describe_extent(bounds: Bounds, crs: CRS | None) -> str:
    """Describe some bounds and their CRS for a message."""
    numbers = ",".join(f"{value:.9g}" for value in bounds)
    return f"{numbers} in {describe_crs(crs)}"

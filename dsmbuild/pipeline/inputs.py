"""Open a run's heights, settle its CRS and check that its inputs belong together."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe, parse_crs, require_metres, same_crs
from dsmbuild.io.paths import AnyPath, absolute, height_files, is_cloud
from dsmbuild.io.raster import Rasters, open_rasters
from dsmbuild.model import Bounds, Grid, overlap

if TYPE_CHECKING:
    from dsmbuild.io.cloud import Clouds

HeightsLike = AnyPath | Iterable[AnyPath] | Grid

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """Heights in files or in memory."""

    data: "Rasters | Clouds | Grid"
    name: str
    crs: CRS | None
    bounds: Bounds

    @property
    def is_cloud(self) -> bool:
        return not isinstance(self.data, Rasters | Grid)

    @property
    def extents(self) -> list[Bounds]:
        return [self.bounds] if isinstance(self.data, Grid) else [bounds for _, bounds in self.data.files]

    def absolute(self) -> "Source":
        """With paths that hold in any working directory."""
        if isinstance(self.data, Grid):
            return self
        files = [(absolute(path), bounds) for path, bounds in self.data.files]
        return replace(self, data=replace(self.data, files=files))


def open_heights(heights: HeightsLike) -> Source:
    if isinstance(heights, Grid):
        return Source(heights, "the heights", None, heights.bounds)
    files = height_files(heights)
    if is_cloud(files[0]):
        from dsmbuild.io.cloud import open_clouds  # laspy is slow to import

        data: Rasters | Clouds = open_clouds(files)
    else:
        data = open_rasters(files)
    return Source(data, files[0] + (f" and {len(files) - 1} more" if len(files) > 1 else ""), data.crs, data.bounds)


def open_terrain(dtm: HeightsLike, heights: Source, crs: CRS | None) -> Source:
    terrain = open_heights(dtm)
    if terrain.is_cloud:
        raise InputError(f"{terrain.name}: a DTM must be a raster; make one with dsmbuild rasterize --classes 2")
    if crs and terrain.crs and not same_crs(crs, terrain.crs):
        raise InputError(f"{terrain.name}: is in {describe(terrain.crs)}, the heights in {describe(crs)}; use gdalwarp")
    if not overlap(terrain.bounds, heights.bounds):
        raise apart(terrain.name, terrain.bounds, terrain.crs, heights)
    return terrain


def settle_crs(
    heights: Source, other: CRS | None, other_name: str, stated: str | None
) -> tuple[CRS | None, CRS | None]:
    """The CRS of the heights, in which the work is done, and of the other input. `stated` fills in a missing one."""
    given = parse_crs(stated, "--crs")
    crs, its_crs = heights.crs or given, other or given
    if given and heights.crs and other and not same_crs(given, heights.crs):
        log.warning("--crs is not used, since both inputs have a CRS of their own")
    if crs is None and its_crs is not None:
        if its_crs.is_geographic:
            raise InputError(f"{heights.name}: has no CRS, and that of {other_name} is in degrees; state it with --crs")
        log.warning("%s has no CRS: taking %s from %s", heights.name, describe(its_crs), other_name)
    elif its_crs is None and crs is not None:
        log.warning("%s has no CRS: taking %s from %s", other_name, describe(crs), heights.name)
    elif crs is None:
        log.warning("neither input has a CRS: taking both to be in metres; state one with --crs")
    if working := crs or its_crs:
        require_metres(working, heights.bounds, heights.name)
    return working, its_crs or crs


def apart(name: str, bounds: Bounds, crs: CRS | None, heights: Source) -> InputError:
    return InputError(
        f"{name} ({extent(bounds)} in {describe(crs)}) does not overlap {heights.name} "
        f"({extent(heights.bounds)} in {describe(heights.crs)}); "
        "check that they show one place and that both CRSs are right"
    )


def extent(bounds: Bounds) -> str:
    return ",".join(f"{value:.8g}" for value in bounds)

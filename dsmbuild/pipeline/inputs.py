"""Open a run's inputs, bring them into one CRS and check that they belong together."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import shapely
from pyproj import CRS

from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe, parse_crs, reproject, require_metres, same_crs
from dsmbuild.io.footprints import Layer, read_footprints, unique_ids
from dsmbuild.io.paths import AnyPath, height_files, is_cloud
from dsmbuild.io.raster import Rasters, open_rasters
from dsmbuild.model import Bounds, Cloud, Footprint, Grid, enclosing, overlap

if TYPE_CHECKING:
    from dsmbuild.io.cloud import Clouds

HeightsLike = AnyPath | Iterable[AnyPath] | Grid
FootprintsLike = AnyPath | Iterable[Footprint | shapely.Geometry]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """Heights in files or in memory."""

    data: "Rasters | Clouds | Grid | Cloud"
    name: str
    crs: CRS | None
    bounds: Bounds

    def loaded(self, bounds: Bounds) -> "Source":
        """With a cloud's points within `bounds` in memory, since a LAZ file cannot be read by window."""
        return self if isinstance(self.data, Rasters | Grid | Cloud) else replace(self, data=self.data.read(bounds))

    def cut(self, bounds: Bounds) -> "Source":
        """With no more in memory than `bounds` needs, to send to a worker."""
        return replace(self, data=self.data.window(bounds)) if isinstance(self.data, Grid | Cloud) else self

    def read(self, bounds: Bounds) -> Grid | Cloud:
        return self.data.window(bounds) if isinstance(self.data, Grid | Cloud) else self.data.read(bounds)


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
    if not isinstance(terrain.data, Rasters | Grid):
        raise InputError(f"{terrain.name}: a DTM must be a raster; make one with dsmbuild rasterize --classes 2")
    if crs and terrain.crs and not same_crs(crs, terrain.crs):
        raise InputError(f"{terrain.name}: is in {describe(terrain.crs)}, the heights in {describe(crs)}; use gdalwarp")
    if not overlap(terrain.bounds, heights.bounds):
        raise apart(terrain.name, terrain.bounds, terrain.crs, heights)
    return terrain


def open_footprints(
    footprints: FootprintsLike, layer: str | None, where: str | None, id_field: str | None
) -> tuple[Layer, str]:
    """The footprints, and what to call them in a message."""
    if isinstance(footprints, str | os.PathLike):
        path = os.fspath(footprints)
        return read_footprints(path, layer, where, id_field), path
    given = [item if isinstance(item, Footprint) else Footprint(str(k), item) for k, item in enumerate(footprints)]
    ids = unique_ids([footprint.id for footprint in given], list(range(len(given))))
    return Layer([replace(footprint, id=name) for footprint, name in zip(given, ids)], None), "the footprints"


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


def select(layer: Layer, name: str, heights: Source, crs: CRS | None, bbox: Bounds | None) -> list[Footprint]:
    """The footprints that reach into the heights' extent and `bbox`, in the heights' CRS.

    One without a geometry is nowhere, and so is kept unless there is a `bbox`.
    """
    if not layer.footprints:
        raise InputError(f"{name}: no footprints were selected; check the file and --where")
    geometries = np.array([footprint.geometry for footprint in layer.footprints], object)
    if crs and layer.crs and not same_crs(crs, layer.crs):
        log.warning("reprojecting %s from %s to %s", name, describe(layer.crs), describe(crs))
        geometries = reproject(geometries, layer.crs, crs)
    boxes = shapely.bounds(geometries)
    nowhere = ~np.isfinite(boxes).all(axis=1)
    geometries[nowhere] = None
    covered = np.zeros(len(boxes), bool)
    for _, bounds in getattr(heights.data, "files", [(None, heights.bounds)]):
        covered |= _reaching(boxes, bounds) & ~nowhere
    if not covered.any():
        originals = shapely.bounds([footprint.geometry for footprint in layer.footprints])
        if np.isnan(originals).all():
            raise InputError(f"{name}: no footprint has a geometry; give building outlines")
        raise apart(name, enclosing(originals), layer.crs, replace(heights, crs=crs))
    wanted = np.ones(len(boxes), bool) if bbox is None else _reaching(boxes, bbox) & ~nowhere
    if not (wanted & covered).any():
        raise InputError(
            f"{name}: no footprint on the heights lies in --bbox; the heights cover {_extent(heights.bounds)}"
        )
    if beyond := np.count_nonzero(wanted & ~covered & ~nowhere):
        log.warning("%d footprints lie beyond the heights and are left out", beyond)
    return [replace(layer.footprints[k], geometry=geometries[k]) for k in np.flatnonzero(wanted & (covered | nowhere))]


def apart(name: str, bounds: Bounds, crs: CRS | None, heights: Source) -> InputError:
    return InputError(
        f"{name} ({_extent(bounds)} in {describe(crs)}) does not overlap {heights.name} "
        f"({_extent(heights.bounds)} in {describe(heights.crs)}); "
        "check that they show one place and that both CRSs are right"
    )


def _reaching(boxes: np.ndarray, bounds: Bounds) -> np.ndarray:
    return np.asarray(((boxes[:, :2] < bounds[2:]) & (boxes[:, 2:] > bounds[:2])).all(axis=1))


def _extent(bounds: Bounds) -> str:
    return ",".join(f"{value:.8g}" for value in bounds)

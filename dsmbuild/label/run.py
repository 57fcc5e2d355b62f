"""Label a cloud of any size: sort its points into blocks, label those by tile, and copy the file with the result."""

import logging
import math
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.clouds.blocks import CLOUD_BLOCK_SIZE, UNCHANGED, CloudBlocks, PointRuns
from dsmbuild.io.clouds.read import CloudFile, CloudFiles
from dsmbuild.io.clouds.write import is_compressed, write_classes
from dsmbuild.io.crs import crs_from_reference
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.io.heights.opening import open_terrain
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.io.models.cityjson_read import CityModel, open_model
from dsmbuild.io.output import check_output, reporting_write_errors, staged_file
from dsmbuild.io.paths import AnyPath, with_sidecars
from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.io.vectors.footprints import VectorLayer
from dsmbuild.io.vectors.selection import MAX_COORDINATE, FootprintsLike, open_footprints
from dsmbuild.jit import announce_compiling
from dsmbuild.label.classify import OTHER_CLASS, RIM, Place, classes_of, widest
from dsmbuild.label.inputs import (
    Placed,
    ground_of,
    model_parts,
    open_cloud,
    open_raster,
    outlines_of,
    settled,
)
from dsmbuild.label.surfaces import (
    MODEL_CELL,
    TERRAIN_FILL,
    context,
    found_terrain_surface,
    model_surface,
    roof_surface,
    terrain_surface,
)
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    Bounds,
    Floats,
    Grid,
    Ints,
    contains,
    grown,
    overlap,
    scaled,
)
from dsmbuild.params import LabelParams, Params
from dsmbuild.tiling.executor import Executor, IndivisibleBatch
from dsmbuild.tiling.progress import Progress
from dsmbuild.tiling.tiles import quadtree
from dsmbuild.zorder import z_keys

TILE_POINTS = 1_000_000
TILE_CELLS, WIDEST = (
    1024,
    256.0,
)  # a tile is no wider than this many cells of a raster, or than this in m
LITTLE_GROUND = 0.01  # of the points


log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labelled:
    """The number of points of each kind."""

    ground: int
    building: int
    other: int
    unchanged: int


class LabelSettings(NamedTuple):
    """What all tiles share."""

    params: LabelParams
    density: float  # points/m²
    is_terrain_found: bool
    wanted: Bounds  # the points beyond have a say, but stay as they are


@dataclass(frozen=True)
class LabelTask(IndivisibleBatch):
    """All that a worker needs to label some blocks."""

    bounds: Bounds
    core: PointRuns
    rim: PointRuns
    outlines: list[Floats]
    dtm: RasterFiles | Grid
    dsm: RasterFiles | Grid | None
    triangles: list[Floats]
    job: LabelSettings

    @property
    def name(self) -> str:
        return "the tile at {:.0f}, {:.0f}".format(*self.bounds[:2])

    def __call__(self) -> list[tuple[PointRuns, Ints]]:
        core = self.core.read()
        needs_rim = self.outlines or self.job.is_terrain_found
        points = (
            np.concatenate([core, self.rim.read(grown(self.bounds, RIM))]) if needs_rim else core
        )
        classes = classes_of(points, self._place(), self.job.density, self.job.params)[: len(core)]
        if not contains(box := self.job.wanted, self.bounds):
            classes[((core[:, :2] < box[:2]) | (core[:, :2] > box[2:])).any(axis=1)] = UNCHANGED
        return [(self.core, classes)]

    def _place(self) -> Place:
        roofs = []
        if self.outlines and self.triangles:
            around = grown(self.bounds, _margin(self.job.params, MODEL_CELL))
            roofs.append(model_surface(np.concatenate(self.triangles), around))
        if self.outlines and self.dsm:
            roofs.append(roof_surface(self._window(self.dsm), self.outlines))
        surface = found_terrain_surface if self.job.is_terrain_found else terrain_surface
        return Place(
            self.outlines, surface(self._window(self.dtm)), roofs, self.job.is_terrain_found
        )

    def _window(self, raster: RasterFiles | Grid) -> Grid:
        around = grown(self.bounds, _margin(self.job.params, _cell(raster)))
        return raster.window(around) if isinstance(raster, Grid) else raster.read(around)


def label_cloud(
    cloud: AnyPath,
    output: AnyPath,
    *,
    footprints: FootprintsLike | None = None,
    dsm: HeightsLike | None = None,
    dtm: HeightsLike | None = None,
    model: AnyPath | None = None,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    keep_inactive: bool = False,
    bbox: Bounds | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
    keep_classes: Iterable[int] | None = None,
    params: Params | None = None,
    format: str | None = None,
    overwrite: bool = False,
    jobs: int | None = 1,
    scheduler: str | None = None,
    tile_points: int | None = None,
    isolate: bool = False,
    progress: Progress | None = None,
) -> Labelled:
    """Copy a LAS or LAZ file with the classes 2 (ground), 6 (building) and 1 (other), and count them.

    The options are those of `dsmbuild label`. The footprints and the rasters may be in memory, as for `reconstruct`.
    `progress` is told the share that is done, from 0 to 1.
    """
    _require_enough(footprints, dsm, dtm, model, tile_points)
    path, output, settings = os.fspath(cloud), os.fspath(output), (params or Params()).label
    compress, executor, source = (
        is_compressed(output, format),
        Executor.of(jobs, scheduler, isolate),
        open_cloud(path),
    )
    rasters = [
        open_raster(each, name)
        for each, name in ((dsm, "--dsm"), (dtm, "--dtm"))
        if each is not None
    ]
    outlines = (
        None if footprints is None else open_footprints(footprints, layer, where, None, encoding)
    )
    buildings = None if model is None else open_model(os.fspath(model))
    check_output(output, overwrite, _paths(source, rasters, outlines, buildings))

    others = [(raster.crs, raster.name) for raster in rasters]
    others += [(crs_from_reference(buildings.crs), buildings.paths[0])] if buildings else []
    source = settled(
        source, others + ([(outlines.crs, outlines.path)] if outlines else []), crs, z_unit
    )
    surface, terrain = (
        None if each is None else open_terrain(each, source).absolute() for each in (dsm, dtm)
    )
    wanted, margin = (
        _wanted(source, bbox),
        _margin(settings, _cell(surface.data) if surface else MODEL_CELL),
    )
    with ExitStack() as stack:
        with reporting_write_errors(tempfile.gettempdir()):
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="dsmbuild-", ignore_cleanup_errors=True)
            )
        own: list[Placed] = []
        roofs = stack.enter_context(
            closing(FeatureStore(_triangles(buildings, source, margin, None if outlines else own)))
        )
        found = outlines_of(outlines, source, margin, crs, keep_inactive) if outlines else own
        sides = stack.enter_context(closing(FeatureStore(found)))
        _note_cover(source, wanted, terrain or surface, None if buildings else surface)
        terrain = terrain or ground_of(surface, source, folder)
        blocks = _blocks(source, wanted, list(keep_classes or ()), folder)
        job = LabelSettings(settings, blocks.density, dtm is None, wanted)
        counts = _label(
            blocks,
            _tiles(blocks, sides, roofs, terrain, surface, job, tile_points),
            executor,
            progress,
        )
        with staged_file(output, overwrite) as scratch:
            write_classes(path, scratch, blocks.changes(), compress=compress)
    ground, building, other = counts[[GROUND_CLASS, BUILDING_CLASS, OTHER_CLASS]].tolist()
    if ground < LITTLE_GROUND * (total := ground + building + other):
        log.warning(
            "hardly a point of %s is near the terrain; check that both have one height datum and unit",
            path,
        )
    return Labelled(ground, building, other, _file(source).points - total)


def _require_enough(
    footprints: Any, dsm: Any, dtm: Any, model: Any, tile_points: int | None
) -> None:
    if footprints is None and model is None:
        raise ParameterError("nothing says where the buildings are; give --footprints or --model")
    if dsm is None and model is None:
        raise ParameterError("nothing says how high the roofs are; give --dsm or --model")
    if dsm is None and dtm is None:
        raise ParameterError(
            "nothing says where the ground is; give --dtm, or a --dsm to find it in"
        )
    if tile_points is not None and tile_points < 1:
        raise ParameterError(f"tile_points must be 1 or more, not {tile_points}")


def _paths(
    cloud: HeightSource, rasters: list[HeightSource], outlines: object, model: CityModel | None
) -> list[str]:
    paths = cloud.paths + [
        path for raster in rasters if (canvas := raster.canvas) for path in canvas.paths
    ]
    return (
        paths
        + (with_sidecars(outlines.path) if isinstance(outlines, VectorLayer) else [])
        + (model.paths if model else [])
    )


def _triangles(
    model: CityModel | None, cloud: HeightSource, margin: float, outlines: list[Placed] | None
) -> Iterator[Placed]:
    """Of each building. Its outlines are added to the list, if there is one."""
    for triangles, its_outlines in model_parts(model, cloud, margin) if model else ():
        if outlines is not None:
            outlines += its_outlines
        yield triangles


def _wanted(cloud: HeightSource, bbox: Bounds | None) -> Bounds:
    wanted = scaled(bbox, cloud.units.xy) if bbox else grown((0, 0, 0, 0), MAX_COORDINATE)
    if not overlap(wanted, cloud.bounds):
        raise InputError(
            f"{cloud.name}: covers {cloud.whereabouts}, which --bbox does not overlap; check the box"
        )
    return wanted


def _note_cover(
    cloud: HeightSource, wanted: Bounds, ground: HeightSource | None, roofs: HeightSource | None
) -> None:
    needed = (*np.maximum(cloud.bounds, wanted)[:2], *np.minimum(cloud.bounds, wanted)[2:])
    for raster, result in (
        (ground, "no point is ground"),
        (roofs, "all that is over a footprint is building"),
    ):
        if raster and not contains(grown(raster.bounds, TERRAIN_FILL), needed):
            log.warning("%s covers only part of %s: beyond it, %s", raster.name, cloud.name, result)


def _file(cloud: HeightSource) -> CloudFile:
    assert isinstance(cloud.data, CloudFiles)
    return cloud.data.files[0]


def _blocks(cloud: HeightSource, wanted: Bounds, kept: list[int], folder: str) -> CloudBlocks:
    blocks = CloudBlocks(_file(cloud), grown(wanted, 2 * RIM), kept, folder)
    if not len(blocks.counts):
        raise InputError(f"{cloud.name}: no points were selected; check --bbox and --keep-classes")
    return blocks


def _tiles(
    blocks: CloudBlocks,
    sides: FeatureStore,
    roofs: FeatureStore,
    dtm: HeightSource,
    dsm: HeightSource | None,
    job: LabelSettings,
    most: int | None,
) -> Iterator[LabelTask]:
    cells, corners = [_cell(each.data) for each in (dtm, dsm) if each], blocks.corners
    for core in _groups(
        corners, blocks.counts, most or TILE_POINTS, min(WIDEST, TILE_CELLS * min(cells))
    ):
        bounds = (
            *corners[core].min(axis=0).tolist(),
            *(corners[core].max(axis=0) + CLOUD_BLOCK_SIZE).tolist(),
        )
        rim = np.setdiff1d(blocks.within(grown(bounds, RIM)), core)
        around = grown(bounds, _margin(job.params, max(*cells, MODEL_CELL)))
        rasters = _around(dtm, around), _around(dsm, around) if dsm else None
        runs = blocks.runs(core), blocks.runs(rim)
        yield LabelTask(bounds, *runs, sides.around(around), *rasters, roofs.around(around), job)


def _groups(corners: Floats, counts: Ints, most: int, width: float) -> Iterator[Ints]:
    """The blocks in each square of a quadtree that has no more than `most` points, or only one block."""
    order = (keys := z_keys(corners)).argsort()
    keys = keys[order]
    waiting = quadtree(keys, len(keys), width)
    while waiting:
        places = waiting.pop().places
        if len(places) > 1 and counts[order[places]].sum() > most:
            waiting += quadtree(keys, len(places) - 1, math.inf, places)
        else:
            yield order[places]


def _label(
    blocks: CloudBlocks, tiles: Iterator[LabelTask], executor: Executor, progress: Progress | None
) -> Ints:
    """Store the class of each point, and count them."""
    counts, total = np.zeros(256, np.int64), int(blocks.counts.sum())
    with announce_compiling():
        warm_up()
    with closing(executor.results(lambda _: tiles)) as results:
        for runs, classes in results:
            blocks.store(runs, classes)
            counts += np.bincount(classes, minlength=256)
            if progress:
                progress(int(counts.sum()) / total)
    return counts


def warm_up() -> None:
    """Load the kernels before the workers are forked, or each would compile them for itself."""
    grid, square = (
        Grid(np.zeros((4, 4), np.float32), 0.0, 4.0, 1.0),
        np.array([[0.0, 0], [4, 0], [4, 4], [0, 4]]),
    )
    outlines, points = (
        [np.hstack([square, np.roll(square, -1, axis=0)])],
        np.array([[1.0, 1, 1], [3, 1, 3], [1, 3, 3]]),
    )
    roofs = [model_surface(points[None], grid.bounds), roof_surface(grid, outlines)]
    classes_of(points, Place(outlines, terrain_surface(grid), roofs), 1.0, LabelParams())


def _margin(params: LabelParams, cell: float) -> float:
    """The metres around a tile in which footprints and heights have a say in it."""
    return RIM + widest(params) + context(cell)


def _cell(raster: object) -> float:
    assert isinstance(raster, RasterFiles | Grid)
    return (raster if isinstance(raster, Grid) else raster.frame).cell


def _around(raster: HeightSource, bounds: Bounds) -> RasterFiles | Grid:
    assert isinstance(raster.data, RasterFiles | Grid)
    return (
        raster.data.window(bounds) if isinstance(raster.data, Grid) else raster.data.around(bounds)
    )

"""Group the blocks of a cloud into tiles, and label each tile as a task for a worker.

A task holds a rim of points, footprints and heights around its tile. The rim is wide enough that
the classes do not depend on how the cloud was cut.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsmbuild.io.clouds.blocks import CLOUD_BLOCK_SIZE, UNCHANGED_CLASS, CloudBlocks, PointRuns
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.kernel_modules import LABELLING_KERNELS
from dsmbuild.label.classify import LABEL_TILE_RIM, ReferenceData, classify_points, search_distance
from dsmbuild.label.surfaces import (
    MODEL_SURFACE_CELL,
    found_terrain_surface,
    model_surface,
    roof_surface,
    surface_reach,
    terrain_surface,
)
from dsmbuild.model import Bounds, Floats, Grid, Ints, contains, expand_bounds
from dsmbuild.params import LabelParams
from dsmbuild.tiling.batch import IndivisibleBatch
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Progress
from dsmbuild.tiling.tiles import quadtree
from dsmbuild.zorder import z_keys

#: By default a tile has at most this many points, which bounds the memory of a worker.
MAX_LABEL_TILE_POINTS = 1_000_000
#: A tile is at most this many cells of a raster wide, which bounds the windows that are read.
MAX_LABEL_TILE_CELLS = 1024
#: A tile is at most this many metres wide, however coarse the rasters are.
MAX_LABEL_TILE_WIDTH = 256.0


class LabelSettings(NamedTuple):
    """The settings that all tiles share.

    Attributes
    ----------
    params : LabelParams
        The tolerances of the method.
    density : float
        The points per m² in the whole cloud.
    is_terrain_found : bool
        Whether the terrain was found in a DSM, rather than given as a DTM.
    wanted : Bounds
        The area to label. The points beyond it take part in the growing, but keep their classes.
    """

    params: LabelParams
    density: float
    is_terrain_found: bool
    wanted: Bounds


@dataclass(frozen=True)
class LabelTask(IndivisibleBatch):
    """All that a worker needs to label one tile.

    Attributes
    ----------
    bounds : Bounds
        The tile, in metres.
    core, rim : PointRuns
        The points in the tile's own blocks, and those in the blocks around them.
    outlines : list of (n, 4) arrays
        The sides of each footprint in and around the tile.
    dtm, dsm : RasterFiles or Grid
        The terrain and the surface model. The latter may be None.
    triangles : list of (t, 3, 3) arrays
        The buildings of the 3D model in and around the tile.
    settings : LabelSettings
        The settings of the run.
    """

    bounds: Bounds
    core: PointRuns
    rim: PointRuns
    outlines: list[Floats]
    dtm: RasterFiles | Grid
    dsm: RasterFiles | Grid | None
    triangles: list[Floats]
    settings: LabelSettings

    @property
    def name(self) -> str:
        left, bottom, _, _ = self.bounds
        return f"the tile at {left:.0f}, {bottom:.0f}"

    def __call__(self) -> list[tuple[PointRuns, Ints]]:
        """Return the tile's own points with their classes, as the only result of this batch."""
        settings = self.settings
        core = self.core.read()
        points = core
        # Only region growing and the correction of a found terrain look at other points.
        if self.outlines or settings.is_terrain_found:
            rim = self.rim.read(expand_bounds(self.bounds, LABEL_TILE_RIM))
            points = np.concatenate([core, rim])
        classes = classify_points(points, self._reference(), settings.density, settings.params)
        classes = classes[: len(core)]

        if not contains(settings.wanted, self.bounds):
            left, bottom, right, top = settings.wanted
            x, y = core[:, 0], core[:, 1]
            classes[(x < left) | (x > right) | (y < bottom) | (y > top)] = UNCHANGED_CLASS
        return [(self.core, classes)]

    def _reference(self) -> ReferenceData:
        """Read and prepare the terrain and the roofs around the tile."""
        roofs = []
        if self.outlines and self.triangles:
            around = expand_bounds(
                self.bounds, reference_margin(self.settings.params, MODEL_SURFACE_CELL)
            )
            roofs.append(model_surface(np.concatenate(self.triangles), around))
        if self.outlines and self.dsm is not None:
            roofs.append(roof_surface(self._read_window(self.dsm), self.outlines))

        dtm = self._read_window(self.dtm)
        is_found = self.settings.is_terrain_found
        terrain = found_terrain_surface(dtm) if is_found else terrain_surface(dtm)
        return ReferenceData(self.outlines, terrain, roofs, is_terrain_found=is_found)

    def _read_window(self, raster: RasterFiles | Grid) -> Grid:
        around = expand_bounds(
            self.bounds, reference_margin(self.settings.params, raster_cell(raster))
        )
        return raster.window(around) if isinstance(raster, Grid) else raster.read(around)


def reference_margin(params: LabelParams, cell: float) -> float:
    """Return the metres around a tile within which footprints and heights affect its classes."""
    return LABEL_TILE_RIM + search_distance(params) + surface_reach(cell)


def raster_cell(raster: object) -> float:
    """Return the cell width in metres of a raster in files or in memory."""
    assert isinstance(raster, RasterFiles | Grid)
    return raster.cell if isinstance(raster, Grid) else raster.frame.cell


def plan_tasks(
    blocks: CloudBlocks,
    *,
    outlines: FeatureStore[Floats],
    triangles: FeatureStore[Floats],
    dtm: HeightSource,
    dsm: HeightSource | None,
    settings: LabelSettings,
    max_points: int,
) -> Iterator[LabelTask]:
    """Yield a task for each tile, with the parts of the other inputs that lie around that tile."""
    cells = [raster_cell(raster.data) for raster in (dtm, dsm) if raster is not None]
    max_width = min(MAX_LABEL_TILE_WIDTH, MAX_LABEL_TILE_CELLS * min(cells))
    margin = reference_margin(settings.params, max(*cells, MODEL_SURFACE_CELL))
    corners = blocks.corners
    for core in _group_blocks(corners, blocks.counts, max_points, max_width):
        left, bottom = corners[core].min(axis=0).tolist()
        right, top = (corners[core].max(axis=0) + CLOUD_BLOCK_SIZE).tolist()
        bounds = left, bottom, right, top
        rim = np.setdiff1d(blocks.within(expand_bounds(bounds, LABEL_TILE_RIM)), core)
        around = expand_bounds(bounds, margin)
        yield LabelTask(
            bounds=bounds,
            core=blocks.runs(core),
            rim=blocks.runs(rim),
            outlines=outlines.around(around),
            dtm=_raster_part(dtm, around),
            dsm=None if dsm is None else _raster_part(dsm, around),
            triangles=triangles.around(around),
            settings=settings,
        )


def _group_blocks(
    corners: Floats, counts: Ints, max_points: int, max_width: float
) -> Iterator[Ints]:
    """Yield the indices of the blocks in each tile, given each block's corner and number of points.

    The tiles are squares of a quadtree. A square is split until it is at most `max_width` metres
    wide, and holds either at most `max_points` or a single block.
    """
    keys = z_keys(corners)
    order = keys.argsort()
    keys = keys[order]
    pending = quadtree(keys, len(keys), max_width)
    while pending:
        places = pending.pop().places
        members = order[places]
        if len(members) > 1 and counts[members].sum() > max_points:
            # A limit of one block fewer makes the quadtree split the square once.
            pending += quadtree(keys, len(places) - 1, math.inf, places)
        else:
            yield members


def _raster_part(raster: HeightSource, bounds: Bounds) -> RasterFiles | Grid:
    """Return the cells or the files of a raster that a worker needs to read within `bounds`."""
    if isinstance(raster.data, Grid):
        return raster.data.window(bounds)
    assert isinstance(raster.data, RasterFiles)
    return raster.data.around(bounds)


def run_tasks(
    blocks: CloudBlocks, tasks: Iterator[LabelTask], executor: Executor, progress: Progress | None
) -> Ints:
    """Store the class of each point in its block, and return the number of points by class."""
    counts = np.zeros(256, np.int64)
    total = int(blocks.counts.sum())
    with closing(executor.results(lambda _: tasks, kernels=LABELLING_KERNELS)) as results:
        for runs, classes in results:
            blocks.store(runs, classes)
            counts += np.bincount(classes, minlength=len(counts))
            if progress:
                progress(int(counts.sum()) / total)
    return counts

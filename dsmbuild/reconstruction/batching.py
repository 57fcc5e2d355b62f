"""Divide the footprints of a run into tiles and batches, and hand the batches to the workers."""

import logging
import math
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import shapely

from dsmbuild.alignment.groups import FootprintGroups
from dsmbuild.alignment.neighbourhoods import sample_areas
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.models.formats import OutputFormat
from dsmbuild.io.vectors.boxes import buildable_boxes
from dsmbuild.io.vectors.selection import Selection
from dsmbuild.kernel_modules import reconstruction_kernels
from dsmbuild.model import Bounds, Footprint, bounds_area, enclosing_bounds, expand_bounds
from dsmbuild.reconstruction.batch import BuildingBatch
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.reconstruction.spot_check import SampleArea, SpotCheck
from dsmbuild.survey.observation import GROUND_CONTEXT
from dsmbuild.survey.survey import prepared_for_survey
from dsmbuild.tiling.batch import Batch
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.tile_task import TileTask, TileWriter, WrittenTile
from dsmbuild.tiling.tiles import TILE_SIZE, Tile, quadtree

#: Batches shrink as a run goes on, so that all workers finish together. Each worker is to get this
#: many batches of the buildings that are left.
BATCHES_PER_WORKER = 2
#: The range within which that size is kept, in buildings.
MIN_BATCH_SIZE = 12
MAX_BATCH_SIZE = 600
#: With more m² than this for each building, most of the cells between the buildings are not needed.
SPARSE_AREA_PER_BUILDING = 5_000.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """A run whose inputs are open and checked.

    A tile is what one output file holds. It is built in smaller batches, which balance the workers.
    """

    selection: Selection
    heights: HeightSource
    terrain: HeightSource | None
    run_settings: RunSettings
    tile_size: int | None
    executor: Executor

    @property
    def inputs(self) -> list[str]:
        """The paths of all input files, none of which the output may replace."""
        terrain_paths = self.terrain.paths if self.terrain else []
        return [*self.heights.paths, *terrain_paths, *self.selection.paths]

    @property
    def kernels(self) -> tuple[str, ...]:
        """The modules whose kernels this run calls."""
        return reconstruction_kernels(self.run_settings.method, is_cloud=self.heights.is_cloud)

    def tiles(self) -> list[Tile]:
        """Return the tiles in the order in which they are built."""
        return quadtree(self.selection.footprints.keys, self.tile_size or TILE_SIZE)

    def results(
        self,
        tiles: list[Tile],
        format: OutputFormat | None = None,
        kind: type[BuildingBatch] = BuildingBatch,
        writer: TileWriter | None = None,
    ) -> Generator[Any, None, None]:
        """Yield each building of some tiles in order, encoded if there is a `format`.

        Another `kind` of batch yields its own result for each footprint. With a `writer`, a
        worker may write a tile itself, and one `WrittenTile` then takes the place of its buildings.
        """
        if not tiles:
            return
        settings = replace(self.run_settings, format=format)
        with replace(self, run_settings=settings)._prepared(self.selection.bounds) as run:
            batch_count = math.ceil(_footprint_count(tiles) / MIN_BATCH_SIZE)
            batches = partial(run._batches, tiles, kind, writer)
            results = self.executor.results(
                batches, fewest=batch_count, preload=kind.__module__, kernels=self.kernels
            )
            with closing(results):
                if notice := next(results):
                    log.warning("%s", notice)
                for tile in tiles:
                    first_key = int(self.selection.footprints.keys[tile.places[0]])
                    run.heights.release_before(first_key)
                    first = next(results)
                    yield first
                    if not isinstance(first, WrittenTile):
                        yield from islice(results, len(tile.places) - 1)

    @contextmanager
    def batch_of(self, footprints: list[Footprint]) -> Iterator[BuildingBatch]:
        """Give a batch to run in this process. Of a cloud, only what it needs is unpacked."""
        with self._prepared(self._bounds_around(footprints)) as run:
            yield run._batch(footprints, BuildingBatch)

    @contextmanager
    def _prepared(self, bounds: Bounds) -> Iterator["Run"]:
        """Give the run with its heights ready to be read around some bounds."""
        with ExitStack() as stack:
            heights = stack.enter_context(prepared_for_survey(self.heights, bounds))
            terrain = None
            if self.terrain:
                terrain = stack.enter_context(prepared_for_survey(self.terrain, bounds))
            yield replace(self, heights=heights, terrain=terrain)

    def _batches(
        self,
        tiles: list[Tile],
        kind: type[BuildingBatch],
        writer: TileWriter | None,
        worker_count: int,
    ) -> Iterator[Batch]:
        """Yield the spot check, and then the batches of some tiles in order."""
        yield self._spot_check(tiles)

        remaining = _footprint_count(tiles)
        for tile in tiles:
            batches = self._batches_of_tile(tile, kind, remaining, worker_count)
            # The last tiles are shared out in batches, so that no worker is left with one alone.
            is_fair_share = len(tile.places) <= _fair_share(remaining, worker_count)
            if writer and worker_count > 1 and is_fair_share:
                yield TileTask(tile.name, list(batches), writer)
            else:
                yield from batches
            remaining -= len(tile.places)

    def _batches_of_tile(
        self, tile: Tile, kind: type[BuildingBatch], remaining: int, worker_count: int
    ) -> Iterator[BuildingBatch]:
        """Yield the batches of one tile, when `remaining` buildings are left in the whole run."""
        store = self.selection.footprints
        max_width = min(source.batch_width for source in (self.heights, self.terrain) if source)
        pending = [tile]
        while pending:
            fair_size = _fair_share(remaining, worker_count)
            max_size = min(max(fair_size, MIN_BATCH_SIZE), MAX_BATCH_SIZE)
            first, *later = quadtree(store.keys, max_size, max_width, pending.pop().places)
            pending += reversed(later)
            remaining -= len(first.places)
            yield self._batch(store.take(first.places), kind)

    def _spot_check(self, tiles: list[Tile]) -> SpotCheck:
        store = self.selection.footprints
        areas = [
            SampleArea(area, self.heights.reader(area, share=False), store.sides_around(area))
            for area in sample_areas(store, tiles)
        ]
        return SpotCheck(
            areas=areas,
            heights_name=self.heights.name,
            needs_ground=self.terrain is None and not self.run_settings.floor_field,
            needs_exact_outlines=self.selection.is_given and not self.run_settings.align,
        )

    def _batch(self, footprints: list[Footprint], kind: type[BuildingBatch]) -> BuildingBatch:
        store = self.selection.footprints
        bounds = self._bounds_around(footprints)
        neighbours = Neighbours(store.sides_around(bounds))
        area_per_building = bounds_area(expand_bounds(bounds, GROUND_CONTEXT)) / len(footprints)
        is_dense = area_per_building < SPARSE_AREA_PER_BUILDING
        groups = None
        if self.run_settings.align:
            groups = FootprintGroups.around(footprints, bounds, store)
            bounds = groups.bounds
        return kind(
            footprints=footprints,
            heights=self.heights.reader(bounds, share=is_dense),
            terrain=self.terrain.reader(bounds, share=is_dense) if self.terrain else None,
            neighbours=neighbours,
            run_settings=self.run_settings,
            groups=groups,
        )

    def _bounds_around(self, footprints: list[Footprint]) -> Bounds:
        """Return the bounds of the footprints that need heights, or a point if none does."""
        boxes = buildable_boxes(shapely.bounds([footprint.geometry for footprint in footprints]))
        if len(boxes):
            return enclosing_bounds(boxes)
        left, bottom, _, _ = self.selection.bounds
        return left, bottom, left, bottom


def _footprint_count(tiles: list[Tile]) -> int:
    return sum(len(tile.places) for tile in tiles)


def _fair_share(remaining: int, worker_count: int) -> int:
    """Return the most buildings, of those that are left, that one worker should get at once."""
    if worker_count == 1:
        return remaining
    return remaining // (BATCHES_PER_WORKER * worker_count)

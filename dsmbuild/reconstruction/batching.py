"""A run whose inputs are open and checked: its tiles, and how those get built."""

import contextlib
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import shapely

from dsmbuild.alignment.groups import FootprintGroups
from dsmbuild.alignment.neighbourhoods import sample_areas, warn_of_offset
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.models.formats import OutputFormat
from dsmbuild.io.vectors.selection import Selection, buildable_boxes
from dsmbuild.model import Bounds, Footprint, area_of, enclosing, grown
from dsmbuild.reconstruction.batch import BuildingBatch
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.reconstruction.warmup import warm_up
from dsmbuild.survey.ground_check import require_ground
from dsmbuild.survey.observation import GROUND_CONTEXT
from dsmbuild.survey.survey import prepared_for_survey
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.tiles import TILE_SIZE, Tile, quadtree

BATCH_SIZE = (
    12,
    600,
)  # buildings: the least and the most that a batch is capped at. In between, the cap is
BATCHES_PER_WORKER = (
    2  # what gives each worker this many of what is left, so that all finish together
)
#: With more m² than this for each building, most of the cells between them are not needed.
SPARSE = 5_000.0


@dataclass(frozen=True)
class Run:
    """A tile is what one file holds. It is built in smaller batches, which balance the workers."""

    selection: Selection
    heights: HeightSource
    terrain: HeightSource | None
    run_settings: RunSettings
    tile_size: int | None
    executor: Executor

    @property
    def inputs(self) -> list[str]:
        return [
            *self.heights.paths,
            *(self.terrain.paths if self.terrain else ()),
            *self.selection.paths,
        ]

    def tiles(self) -> list[Tile]:
        return quadtree(self.selection.footprints.keys, self.tile_size or TILE_SIZE)

    def results(
        self,
        tiles: list[Tile],
        format: OutputFormat | None = None,
        kind: type[BuildingBatch] = BuildingBatch,
    ) -> Generator[Any, None, None]:
        """Each building of these tiles in order, encoded if there is a `format`."""
        if not tiles:
            return
        with contextlib.ExitStack() as stack:
            prepared_sources = stack.enter_context(self._supplies(self.selection.bounds))
            batches = partial(
                self._batches,
                tiles,
                prepared_sources,
                replace(self.run_settings, format=format),
                kind,
            )
            fewest = math.ceil(sum(len(tile.places) for tile in tiles) / BATCH_SIZE[0])
            results = stack.enter_context(
                contextlib.closing(
                    self.executor.results(batches, fewest=fewest, preload=BuildingBatch.__module__)
                )
            )
            for tile in tiles:
                prepared_sources[0].release_before(
                    int(self.selection.footprints.keys[tile.places[0]])
                )
                yield from (next(results) for _ in tile.places)

    def _check_sample(self, heights: HeightSource, areas: list[Bounds]) -> None:
        if self.terrain is None and not self.run_settings.floor_field:
            remedy = "give heights with the ground, or else --dtm or --floor-field"
            require_ground(heights, areas, self.heights.name, remedy)
        if not self.run_settings.align and self.selection.is_given:
            warn_of_offset(self.selection.footprints, heights, areas)

    def _batches(
        self,
        tiles: list[Tile],
        prepared_sources: list[HeightSource],
        run_settings: RunSettings,
        kind: type[BuildingBatch],
        workers: int,
    ) -> Iterator[BuildingBatch]:
        # The workers are starting meanwhile, and must not all compile the kernels.
        warm_up(run_settings.method)
        self._check_sample(prepared_sources[0], sample_areas(self.selection.footprints, tiles))
        catalogue, widest = (
            self.selection.footprints,
            min(prepared.batch_width for prepared in prepared_sources),
        )
        left = sum(len(tile.places) for tile in tiles)
        waiting = tiles[::-1]
        while waiting:
            most = min(max(left // (BATCHES_PER_WORKER * workers), BATCH_SIZE[0]), BATCH_SIZE[1])
            part, *later = quadtree(catalogue.keys, most, widest, waiting.pop().places)
            waiting += reversed(later)
            left -= len(part.places)
            yield self._batch(catalogue.take(part.places), prepared_sources, run_settings, kind)

    @contextlib.contextmanager
    def batch_of(self, footprints: list[Footprint]) -> Iterator[BuildingBatch]:
        """To be run in this process. Of a cloud, only what these footprints need is kept."""
        with self._supplies(self._bounds(footprints)) as prepared_sources:
            yield self._batch(footprints, prepared_sources, self.run_settings, BuildingBatch)

    @contextlib.contextmanager
    def _supplies(self, bounds: Bounds) -> Iterator[list[HeightSource]]:
        with contextlib.ExitStack() as stack:
            yield [
                stack.enter_context(prepared_for_survey(each, bounds))
                for each in filter(None, [self.heights, self.terrain])
            ]

    def _bounds(self, footprints: list[Footprint]) -> Bounds:
        boxes = buildable_boxes(shapely.bounds([footprint.geometry for footprint in footprints]))
        return enclosing(boxes if len(boxes) else [self.selection.bounds[:2] * 2])

    def _batch(
        self,
        footprints: list[Footprint],
        sources: list[HeightSource],
        run_settings: RunSettings,
        kind: type[BuildingBatch],
    ) -> BuildingBatch:
        bounds = self._bounds(footprints)
        neighbours = Neighbours(self.selection.footprints.sides_around(bounds))
        share = area_of(grown(bounds, GROUND_CONTEXT)) < SPARSE * len(footprints)
        blocks = None
        if run_settings.align:
            blocks = FootprintGroups.around(footprints, bounds, self.selection.footprints)
            bounds = blocks.bounds
        heights, *terrain = (source.reader(bounds, share=share) for source in sources)
        return kind(
            footprints, heights, terrain[0] if terrain else None, neighbours, run_settings, blocks
        )

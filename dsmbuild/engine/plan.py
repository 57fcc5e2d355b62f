"""A run whose inputs are open and checked: its tiles, and how those get built."""

import contextlib
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import shapely

from dsmbuild.engine.batch import Batch
from dsmbuild.engine.dispatch import Crew
from dsmbuild.engine.ground_check import require_ground
from dsmbuild.engine.inputs import Source
from dsmbuild.engine.offset import notice_offset, sample_areas
from dsmbuild.engine.selection import Selection, buildable
from dsmbuild.engine.supply import Supply, supplying
from dsmbuild.engine.tiles import Tile, quadtree
from dsmbuild.engine.warmup import warm_up
from dsmbuild.io.models.formats import Format
from dsmbuild.model import Bounds, Footprint, enclosing
from dsmbuild.pipeline.building import Recipe

TILE_SIZE = 1000  # buildings
BATCH_SIZE = (12, 600)  # buildings: the least and the most that a batch is capped at. In between, the cap is
BATCHES_PER_WORKER = 2  # what gives each worker this many of what is left, so that all finish together


@dataclass(frozen=True)
class Plan:
    """A tile is what one file holds. It is built in smaller batches, which balance the workers."""

    selection: Selection
    heights: Source
    terrain: Source | None
    recipe: Recipe
    tile_size: int | None
    crew: Crew

    @property
    def inputs(self) -> list[str]:
        return [*self.heights.paths, *(self.terrain.paths if self.terrain else ()), *self.selection.paths]

    def tiles(self) -> list[Tile]:
        return quadtree(self.selection.footprints.keys, self.tile_size or TILE_SIZE)

    def results(
        self, tiles: list[Tile], format: Format | None = None, kind: type[Batch] = Batch
    ) -> Generator[Any, None, None]:
        """Each building of these tiles in order, encoded if there is a `format`."""
        if not tiles:
            return
        with contextlib.ExitStack() as stack:
            supplies = stack.enter_context(self._supplies(self.selection.bounds))
            batches = partial(self._batches, tiles, supplies, replace(self.recipe, format=format), kind)
            fewest = math.ceil(sum(len(tile.places) for tile in tiles) / BATCH_SIZE[0])
            results = stack.enter_context(contextlib.closing(self.crew.results(batches, fewest=fewest)))
            for tile in tiles:
                supplies[0].done_before(int(self.selection.footprints.keys[tile.places[0]]))
                yield from (next(results) for _ in tile.places)

    def _check_sample(self, heights: Supply, areas: list[Bounds]) -> None:
        if self.terrain is None and not self.recipe.floor_field:
            remedy = "give heights with the ground, or else --dtm or --floor-field"
            require_ground(heights, areas, self.heights.name, remedy)
        if not self.recipe.align and self.selection.is_given:
            notice_offset(self.selection.footprints, heights, areas)

    def _batches(
        self, tiles: list[Tile], supplies: list[Supply], recipe: Recipe, kind: type[Batch], workers: int
    ) -> Iterator[Batch]:
        # The workers are starting meanwhile, and must not all compile the kernels.
        warm_up(recipe.method)
        self._check_sample(supplies[0], sample_areas(self.selection.footprints, tiles))
        catalogue, widest = self.selection.footprints, min(supply.widest for supply in supplies)
        left = sum(len(tile.places) for tile in tiles)
        waiting = tiles[::-1]
        while waiting:
            most = min(max(left // (BATCHES_PER_WORKER * workers), BATCH_SIZE[0]), BATCH_SIZE[1])
            part, *later = quadtree(catalogue.keys, most, widest, waiting.pop().places)
            waiting += reversed(later)
            left -= len(part.places)
            yield self._batch(catalogue.take(part.places), supplies, recipe, kind)

    @contextlib.contextmanager
    def batch_of(self, footprints: list[Footprint]) -> Iterator[Batch]:
        """To be run in this process. Of a cloud, only what these footprints need is kept."""
        with self._supplies(self._bounds(footprints)) as supplies:
            yield self._batch(footprints, supplies, self.recipe, Batch)

    @contextlib.contextmanager
    def _supplies(self, bounds: Bounds) -> Iterator[list[Supply]]:
        with contextlib.ExitStack() as stack:
            yield [stack.enter_context(supplying(each, bounds)) for each in filter(None, [self.heights, self.terrain])]

    def _bounds(self, footprints: list[Footprint]) -> Bounds:
        boxes = buildable(shapely.bounds([footprint.geometry for footprint in footprints]))
        return enclosing(boxes if len(boxes) else [self.selection.bounds[:2] * 2])

    def _batch(self, footprints: list[Footprint], supplies: list[Supply], recipe: Recipe, kind: type[Batch]) -> Batch:
        bounds = self._bounds(footprints)
        heights, *terrain = (supply.around(bounds) for supply in supplies)
        sides = self.selection.footprints.sides_around(bounds)
        batch = kind(footprints, bounds, heights, terrain[0] if terrain else None, sides, recipe)
        if not recipe.align:
            return batch
        from dsmbuild.engine.align import Blocks  # scipy.sparse is slow to import

        blocks = Blocks.around(footprints, bounds, self.selection.footprints)
        return replace(batch, heights=supplies[0].around(blocks.bounds), blocks=blocks)

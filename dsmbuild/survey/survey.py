"""A raster or a cloud, with the image stages that its buildings share."""

import copy
import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dsmbuild.filters.gridding import lowest_points
from dsmbuild.filters.ground.terrain import TERRAIN_RIMS, coarse_size, find_terrain
from dsmbuild.filters.layers import ImageLayers
from dsmbuild.filters.reader import array_reader
from dsmbuild.filters.sensor import estimate_sensor
from dsmbuild.filters.squares import FILTER_SQUARE_SIZE, SQUARE_OVERHANG, FilterSquares
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.rasters.resample import coarsening_factor
from dsmbuild.model import Block, Bounds, Cloud, Floats, Grid, Mask, grown
from dsmbuild.params import Params
from dsmbuild.sensor import Sensor

#: A raster is read in parts with this many cells along each side, which are never coarsened.
READ_SIZE = 800
#: The ground of a cloud is found in its lowest points, on cells of this many metres.
CLOUD_CELL = 1.0
#: Those are gridded in tiles with this many cells along each side, and this many tiles are kept.
CLOUD_TILE = 64
KEPT_TILES = 256
#: Points are slow to read, so only the narrowest rim is searched for the terrain.
CLOUD_RIMS = TERRAIN_RIMS[:1]
#: A window of coarsened cells is filtered by itself, with this many metres around it.
COARSENED_RIM = 100.0


#: A building looks for a given ground up to this many metres away.
MAX_GROUND_DISTANCE = 100.0
#: A building's own window, rounded to whole cells, reaches this many metres beyond its footprint.
WINDOW_MARGIN = 25.0


class Heights(Protocol):
    def window(self, bounds: Bounds) -> Grid | Cloud: ...


@dataclass(frozen=True)
class MaskedHeights:
    """Heights without the cells at or below a level."""

    heights: Heights
    level: float

    def window(self, bounds: Bounds) -> Grid | Cloud:
        found = self.heights.window(bounds)
        if isinstance(found, Cloud):
            return found
        return replace(found, z=np.where(found.z > self.level, found.z, np.float32(np.nan)))


def filter_reach(cell: float | None) -> float:
    """Return the metres around a window that its ground depends on. A cloud has no `cell`."""
    rims = TERRAIN_RIMS if cell else CLOUD_RIMS
    cell = cell or CLOUD_CELL
    return (FILTER_SQUARE_SIZE + max(rims[-1], SQUARE_OVERHANG) + 1) * coarse_size(cell) * cell


def survey_margin(source: HeightSource) -> float:
    """Return the metres around some footprints in which a survey may read the heights."""
    cell = source.cell and source.cell * coarsening_factor(source.cell)
    return max(filter_reach(cell), MAX_GROUND_DISTANCE) + WINDOW_MARGIN


def prepared_for_survey(
    source: HeightSource, bounds: Bounds
) -> AbstractContextManager[HeightSource]:
    """Make a source readable for a survey of the footprints within some bounds."""
    return source.prepared(bounds, survey_margin(source))


class Survey:
    """The heights around some footprints, with the filter results that those footprints share.

    Parameters
    ----------
    heights : Heights
        The surface model or the point cloud.
    terrain : Heights, optional
        A terrain model that the user gave.
    planned : sequence of Bounds
        The windows that will be asked for, so that the filters can cover those at once.
    sensor_kind : str
        How the surface model was made, or "auto" to estimate that.
    """

    def __init__(
        self,
        heights: Heights,
        terrain: Heights | None = None,
        *,
        planned: Sequence[Bounds] = (),
        sensor_kind: str = "auto",
    ) -> None:
        self.terrain = terrain
        self.sensor_kind = sensor_kind
        self._heights = heights
        self._planned = planned
        self._above: dict[float, Survey] = {}
        self._tiles: dict[Block, Floats] = {}

    def window(self, bounds: Bounds) -> Grid | Cloud:
        return self._heights.window(bounds)

    def above(self, level: float) -> "Survey":
        """Return the surface without the cells at or below a level."""
        if level not in self._above:
            above = MaskedHeights(self._heights, level)
            self._above[level] = Survey(
                above, self.terrain, planned=self._planned, sensor_kind=self.sensor_kind
            )
        return self._above[level]

    def with_terrain(self, terrain: Heights) -> "Survey":
        """Return the same survey with another terrain model."""
        changed = copy.copy(self)
        changed.terrain = terrain
        return changed

    def ground(self, bounds: Bounds) -> tuple[Grid, Floats, Mask]:
        """Return the heights within some bounds, the coarse terrain there, and the bare cells."""
        if self.is_cloud:
            grid = self._frame.window(bounds)
            grid = replace(grid, z=self.read(grid.block))
        else:
            grid = self.raster(bounds)
        squares = self._squares
        if grid.cell != self._frame.cell:
            around = self.raster(grown(bounds, COARSENED_RIM))
            grid = around.window(bounds)
            squares = FilterSquares(array_reader(around.z, around.block), around.cell)
        return grid, *squares.square_of(grid.block).ground(grid.block)

    def terrain_model(self, bounds: Bounds) -> Grid:
        """Return the ground within some bounds, interpolated under all that stands on it."""
        grid = self._frame.window(bounds)
        terrain = find_terrain(self.read, grid.block, grid.cell, rims=self._rims)
        return replace(grid, z=terrain.model(self.read, grid.block))

    def layers(self, window: Grid, params: Params) -> ImageLayers | None:
        """Return the image layers of one of a raster's windows, unless that was coarsened."""
        if window.cell != self._frame.cell:
            return None
        return self._squares.square_of(window.block).layers(window.block, params)

    def sensor(self, window: Grid) -> Sensor:
        """Return the sensor that is estimated around one of a raster's windows."""
        if window.cell != self._frame.cell:
            return estimate_sensor(window.z, window.cell, kind=self.sensor_kind)
        return self._squares.square_of(window.block).sensor(self.sensor_kind)

    def read(self, block: Block) -> Floats:
        """Return a raster's cells, or a cloud's lowest points, counted from the map's origin."""
        if self.is_cloud:
            tiles = block.coarser(CLOUD_TILE).finer(CLOUD_TILE)
            z = np.empty(tiles.shape, np.float32)
            for tile in tiles.split(CLOUD_TILE):
                z[tile.place_in(tiles)] = self._lowest_points(tile)
            return z[block.place_in(tiles)]
        z = np.empty(block.shape, np.float32)
        for part in block.split(READ_SIZE):
            z[part.place_in(block)] = self.raster(self._frame.bounds_of(part)).z
        return z

    def raster(self, bounds: Bounds) -> Grid:
        """Return the window of a surface that is known to be a raster."""
        window = self.window(bounds)
        assert isinstance(window, Grid)
        return window

    def _lowest_points(self, tile: Block) -> Floats:
        if tile not in self._tiles:
            if len(self._tiles) == KEPT_TILES:
                del self._tiles[next(iter(self._tiles))]
            bounds = self._frame.bounds_of(tile)
            cloud = self.window(bounds)
            assert isinstance(cloud, Cloud)
            self._tiles[tile] = lowest_points(cloud.xyz, self._frame.window(bounds)).z
        return self._tiles[tile]

    @functools.cached_property
    def _any_window(self) -> Grid | Cloud:
        return self.window((0, 0, 1, 1))

    @property
    def is_cloud(self) -> bool:
        return isinstance(self._any_window, Cloud)

    @property
    def _rims(self) -> Sequence[int]:
        return CLOUD_RIMS if self.is_cloud else TERRAIN_RIMS

    @functools.cached_property
    def _frame(self) -> Grid:
        """A grid on the lines of the cells that the image stages work on."""
        window = self._any_window
        return window if isinstance(window, Grid) else Grid.empty((0, 0, 1, 1), CLOUD_CELL)

    @functools.cached_property
    def _squares(self) -> FilterSquares:
        frame = self._frame
        planned = [frame.block_of(bounds) for bounds in self._planned]
        return FilterSquares(self.read, frame.cell, planned, self._rims)

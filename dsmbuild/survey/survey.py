"""The heights around some footprints, with the image filters that those footprints share."""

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
from dsmbuild.model import Block, Bounds, Cloud, Floats, Grid, Mask, expand_bounds
from dsmbuild.params import Params
from dsmbuild.sensor import Sensor

#: The filters read a raster in parts of this many cells a side, which the reader never coarsens.
FILTER_READ_SIZE = 800
#: The ground of a cloud is found in its lowest points, on cells of this many metres.
CLOUD_GROUND_CELL = 1.0
#: The lowest points are gridded in tiles of this many cells a side, and this many tiles are kept.
CLOUD_TILE_SIZE = 64
KEPT_CLOUD_TILES = 256
#: Points are slow to read, so only the narrowest rim is searched for their terrain.
CLOUD_TERRAIN_RIMS = TERRAIN_RIMS[:1]
#: A window of coarsened cells is filtered by itself, with this many metres around it.
COARSENED_WINDOW_RIM = 100.0
#: A building looks for a DTM's cells or a cloud's ground class up to this many metres away.
MAX_GROUND_DISTANCE = 100.0
#: A building's own window, rounded to whole cells, reaches this many metres beyond its footprint.
MAX_WINDOW_MARGIN = 25.0


class Heights(Protocol):
    """Anything that gives the cells or the points that cover some bounds."""

    def window(self, bounds: Bounds) -> Grid | Cloud: ...


@dataclass(frozen=True)
class MaskedHeights:
    """Heights in which the cells at or below a level are empty. A cloud keeps all its points."""

    heights: Heights
    level: float

    def window(self, bounds: Bounds) -> Grid | Cloud:
        window = self.heights.window(bounds)
        if isinstance(window, Cloud):
            return window
        return replace(window, z=np.where(window.z > self.level, window.z, np.float32(np.nan)))


def survey_margin(source: HeightSource) -> float:
    """Return the metres around some footprints in which a survey may read the heights."""
    if source.cell:
        cell = source.cell * coarsening_factor(source.cell)
        rim = TERRAIN_RIMS[-1]
    else:
        cell = CLOUD_GROUND_CELL
        rim = CLOUD_TERRAIN_RIMS[-1]
    coarse_cells = FILTER_SQUARE_SIZE + max(rim, SQUARE_OVERHANG) + 1
    filter_reach = coarse_cells * coarse_size(cell) * cell
    return max(filter_reach, MAX_GROUND_DISTANCE) + MAX_WINDOW_MARGIN


def prepared_for_survey(
    source: HeightSource, bounds: Bounds
) -> AbstractContextManager[HeightSource]:
    """Make a source readable for a survey of the footprints within some bounds."""
    return source.prepared(bounds, survey_margin(source))


class Survey:
    """The heights around some footprints, with the filter results that those footprints share.

    The filters run once for each square that is fixed on the map. So a building gets the same
    ground, edges and sensor, whichever other footprints are in its batch.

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
        self._masked_surveys: dict[float, Survey] = {}
        self._cloud_tiles: dict[Block, Floats] = {}

    @property
    def is_cloud(self) -> bool:
        return isinstance(self._any_window, Cloud)

    def window(self, bounds: Bounds) -> Grid | Cloud:
        """Return the cells or the points that cover some bounds."""
        return self._heights.window(bounds)

    def raster(self, bounds: Bounds) -> Grid:
        """Return a window of heights that are known to be a raster."""
        window = self.window(bounds)
        assert isinstance(window, Grid)
        return window

    def above(self, level: float) -> "Survey":
        """Return the survey without the cells at or below a level."""
        if level not in self._masked_surveys:
            masked = MaskedHeights(self._heights, level)
            self._masked_surveys[level] = Survey(
                masked, self.terrain, planned=self._planned, sensor_kind=self.sensor_kind
            )
        return self._masked_surveys[level]

    def with_terrain(self, terrain: Heights) -> "Survey":
        """Return the same survey with another terrain model."""
        changed = copy.copy(self)
        changed.terrain = terrain
        return changed

    def ground(self, bounds: Bounds) -> tuple[Grid, Floats, Mask]:
        """Run the ground filter, and return the heights, the coarse terrain and the bare cells."""
        if self.is_cloud:
            empty = self._frame.window(bounds)
            grid = empty.with_heights(np.ascontiguousarray(self.read(empty.block)))
        else:
            grid = self.raster(bounds)
        squares = self._squares
        if self._is_coarsened(grid):
            around = self.raster(expand_bounds(bounds, COARSENED_WINDOW_RIM))
            grid = around.window(bounds)
            squares = FilterSquares(array_reader(around.z, around.block), around.cell)
        terrain, is_bare = squares.square_of(grid.block).ground(grid.block)
        return grid, terrain, is_bare

    def terrain_model(self, bounds: Bounds) -> Grid:
        """Return the ground within some bounds, interpolated under all that stands on it."""
        grid = self._frame.window(bounds)
        terrain = find_terrain(self.read, grid.block, grid.cell, rims=self._terrain_rims)
        return replace(grid, z=terrain.model(self.read, grid.block))

    def layers(self, window: Grid, params: Params) -> ImageLayers | None:
        """Return the smoothed heights and the jump edges of a window, unless it was coarsened."""
        if self._is_coarsened(window):
            return None
        return self._squares.square_of(window.block).layers(window.block, params)

    def sensor(self, window: Grid) -> Sensor:
        """Return the sensor that is estimated around a window."""
        if self._is_coarsened(window):
            return estimate_sensor(window.z, window.cell, kind=self.sensor_kind)
        return self._squares.square_of(window.block).sensor(self.sensor_kind)

    def read(self, block: Block) -> Floats:
        """Return a raster's cells or a cloud's lowest points, in a block of the map's cells."""
        if self.is_cloud:
            whole_tiles = block.coarser(CLOUD_TILE_SIZE).finer(CLOUD_TILE_SIZE)
            z = np.empty(whole_tiles.shape, np.float32)
            for tile in whole_tiles.split(CLOUD_TILE_SIZE):
                z[tile.place_in(whole_tiles)] = self._lowest_points(tile)
            return z[block.place_in(whole_tiles)]
        if max(block.shape) <= FILTER_READ_SIZE and min(block.shape) > 0:
            return self.raster(self._frame.bounds_of(block)).z
        z = np.empty(block.shape, np.float32)
        for part in block.split(FILTER_READ_SIZE):
            z[part.place_in(block)] = self.raster(self._frame.bounds_of(part)).z
        return z

    def _is_coarsened(self, window: Grid) -> bool:
        """Return whether the reader made a window's cells coarser because it is so large."""
        return window.cell != self._frame.cell

    def _lowest_points(self, tile: Block) -> Floats:
        if tile not in self._cloud_tiles:
            if len(self._cloud_tiles) == KEPT_CLOUD_TILES:
                oldest = next(iter(self._cloud_tiles))
                del self._cloud_tiles[oldest]
            bounds = self._frame.bounds_of(tile)
            cloud = self.window(bounds)
            assert isinstance(cloud, Cloud)
            self._cloud_tiles[tile] = lowest_points(cloud.xyz, self._frame.window(bounds)).z
        return self._cloud_tiles[tile]

    @property
    def _terrain_rims(self) -> Sequence[int]:
        return CLOUD_TERRAIN_RIMS if self.is_cloud else TERRAIN_RIMS

    @functools.cached_property
    def _any_window(self) -> Grid | Cloud:
        """A tiny window, which shows the kind of the heights and the lines of their cells."""
        return self.window((0, 0, 1, 1))

    @functools.cached_property
    def _frame(self) -> Grid:
        """A grid on the lines of the cells that the filters work on."""
        if isinstance(self._any_window, Grid):
            return self._any_window
        return Grid.empty((0, 0, 1, 1), CLOUD_GROUND_CELL)

    @functools.cached_property
    def _squares(self) -> FilterSquares:
        planned = [self._frame.block_of(bounds) for bounds in self._planned]
        return FilterSquares(self.read, self._frame.cell, planned, self._terrain_rims)

"""The second pass over a landscape: build the buildings, lift the squares and join their pieces.

The buildings come first, since the ground under each must meet its floor. The squares are then
lifted in order. The triangles of an object wait in memory until the last of its squares is done.

In this module the `places` of a `Tile` of the landscape are indices of the map's squares.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import shapely

from dsmbuild.building import Building
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.vectors.selection import InMemoryFootprints, select_footprints
from dsmbuild.kernel_modules import LANDSCAPE_KERNELS
from dsmbuild.landform import LandClass
from dsmbuild.landscape.first_pass import FirstPass
from dsmbuild.landscape.heights import influence_radius
from dsmbuild.landscape.landforms import make_landform
from dsmbuild.landscape.map_index import MapIndex
from dsmbuild.landscape.objects import MM_PER_METRE, MapObject
from dsmbuild.landscape.squares import MAP_SQUARE_METRES, square_corners
from dsmbuild.landscape.tasks import (
    SecondPassResult,
    SecondPassTask,
    SquareReader,
)
from dsmbuild.model import RESOLUTION, Bounds, Footprint, Ints, expand_bounds, overlap, scale_bounds
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.one_building import skipped_building
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Advance
from dsmbuild.tiling.tiles import Tile, quadtree
from dsmbuild.zorder import z_keys


@dataclass
class SecondPass:
    """Makes the objects of any tiles of a landscape whose first pass is done.

    Attributes
    ----------
    map_index : MapIndex
        The map.
    first_pass : FirstPass
        The pieces and the water levels.
    heights, terrain : HeightSource
        The heights and the DTM, if there is one, from which the buildings are built.
    reader_around : callable
        Returns the reader of the heights around a square.
    run_settings : RunSettings
        The parameters, the levels of detail of the buildings, and the CRS of the output.
    executor : Executor
        Runs the tasks.
    """

    map_index: MapIndex
    first_pass: FirstPass
    heights: HeightSource
    terrain: HeightSource | None
    reader_around: Callable[[Bounds], SquareReader]
    run_settings: RunSettings
    executor: Executor

    def __post_init__(self) -> None:
        """Count each object in its first square, and collect the footprints of the buildings."""
        self._object_counts = [0] * len(self.map_index.squares)
        self._footprints: list[Footprint] = []
        self._building_numbers: dict[str, int] = {}
        squares_by_object = self.first_pass.squares_by_object
        for square_index, square in enumerate(self.map_index.squares):
            for map_object in self.map_index.around(square):
                # An object without pieces is reported in the first square that its box touches.
                own_squares = squares_by_object.setdefault(map_object.number, [square_index])
                if own_squares[0] != square_index:
                    continue
                self._object_counts[square_index] += 1
                if map_object.kind == LandClass.BUILDING and not map_object.polygon.is_empty:
                    self._footprints.append(self._footprint(map_object))
                    self._building_numbers[map_object.id] = map_object.number

    def tiles(self, max_objects: int) -> list[Tile]:
        """Group the squares into tiles of at most this many objects, or else of one square."""
        # The quadtree counts keys, so each square's key is repeated for each of its objects.
        counts = np.maximum(self._object_counts, 1)
        corners = np.array(self.map_index.squares)[:, :2] / MM_PER_METRE
        keys = z_keys(corners).repeat(counts)
        square_indices = np.arange(len(counts)).repeat(counts)

        tiles = []
        for tile in quadtree(keys, max_objects):
            # To the quadtree a square is one point, so it may give a tile too small a width.
            prefix, _, width = tile.name.rpartition("_")
            name = f"{prefix}_{max(int(width), MAP_SQUARE_METRES)}"
            first = square_indices[tile.places[0]]
            last = square_indices[tile.places[-1]]
            tiles.append(Tile(name, range(first, last + 1)))
        return tiles

    def objects(
        self, tiles: list[Tile], advance: Advance
    ) -> Generator[Iterator[Building], None, None]:
        """Yield an iterator over the objects of each tile. Each must be read to its end in turn.

        `advance` is called for each square that is done.
        """
        if not tiles:
            return
        squares = [self.map_index.squares[i] for tile in tiles for i in tile.places]
        floors: dict[int, float] = {}
        with closing(FeatureStore(self._build_buildings(squares, floors))) as buildings:
            tasks = (self._task(square, floors) for square in squares)
            results = self.executor.results(lambda _: tasks, kernels=LANDSCAPE_KERNELS)
            with closing(results):
                for tile in tiles:
                    yield self._join_tile(tile, results, buildings, advance)

    def _footprint(self, building: MapObject) -> Footprint:
        """Return a building of the map as a footprint in the units of the heights' CRS."""
        metres_per_unit = self.heights.units.xy
        polygon = shapely.transform(
            building.polygon, lambda xy: xy / MM_PER_METRE / metres_per_unit
        )
        return Footprint(building.id, polygon, building.attributes)

    def _any_footprint_has_heights(self) -> bool:
        """Return whether any footprint reaches into the heights, and does not just touch them."""
        extents = [expand_bounds(extent, -RESOLUTION) for extent in self.heights.extents]
        for footprint in self._footprints:
            box = scale_bounds(shapely.bounds(footprint.geometry), self.heights.units.xy)
            if any(overlap(box, extent) for extent in extents):
                return True
        return False

    def _build_buildings(
        self, squares: list[Bounds], floors: dict[int, float]
    ) -> Iterator[tuple[Building, Bounds]]:
        """Build the buildings that touch some squares, and yield each with its box.

        The height of each floor in millimetres is put into `floors`, by the building's number.
        """
        if not self._any_footprint_has_heights():
            return
        selection = select_footprints(
            InMemoryFootprints(self._footprints), self.heights, None, keep_inactive=True
        )
        run = Run(
            selection=selection,
            heights=self.heights,
            terrain=self.terrain,
            run_settings=self.run_settings,
            tile_size=None,
            executor=self.executor,
        )

        # A run of buildings has tiles of its own, whose places are those of its footprints.
        wanted_corners = {square[:2] for square in squares}
        tiles = [
            tile
            for tile in run.tiles()
            if _touch_any_square(selection.footprints.take(tile.places), wanted_corners)
        ]
        footprints = chain.from_iterable(selection.footprints.take(tile.places) for tile in tiles)
        with closing(run.results(tiles)) as buildings:
            for footprint, building in zip(footprints, buildings):
                if building.solids:
                    floors[self._building_numbers[building.id]] = building.floor * MM_PER_METRE
                yield building, _footprint_box(footprint)

    def _task(self, square: Bounds, floors: dict[int, float]) -> SecondPassTask:
        """Return the task that lifts one square, with all that it needs from around it."""
        reader = self.reader_around(square)
        params = self.run_settings.params.landscape
        pieces = self.first_pass.pieces_around(
            expand_bounds(square, influence_radius(params, reader.cell))
        )
        kinds = {piece.owner: self.map_index.kinds[piece.owner] for piece in pieces}
        fixed_heights = {}
        for owner in kinds:
            if owner in floors:
                fixed_heights[owner] = floors[owner]
            elif owner in self.first_pass.water_levels:
                fixed_heights[owner] = self.first_pass.water_levels[owner]
        return SecondPassTask(
            square=square,
            reader=reader,
            params=params,
            pieces=pieces,
            kinds=kinds,
            fixed_heights=fixed_heights,
            sparse_ground=self.first_pass.sparse_ground_around(square),
        )

    def _join_tile(
        self,
        tile: Tile,
        results: Iterator[SecondPassResult],
        buildings: FeatureStore[Building],
        advance: Advance,
    ) -> Iterator[Building]:
        """Take the results of a tile's squares, and yield its objects.

        A building is yielded in its first square, and a landform in its last square in the tile.
        """
        holes = self.first_pass.holes
        waiting_triangles: dict[int, list[Ints]] = defaultdict(list)
        owners_with_points: set[int] = set()
        for square_index, result in zip(tile.places, results):
            for owner, own_triangles in result.triangles.items():
                waiting_triangles[owner].append(own_triangles)
            owners_with_points |= result.owners_with_points

            square = self.map_index.squares[square_index]
            buildings_by_id = {building.id: building for building in buildings.around(square)}
            map_objects = self.map_index.around(square)
            map_objects += [holes[owner] for owner in sorted(result.triangles) if owner in holes]
            for map_object in map_objects:
                number = map_object.number
                own_squares = self.first_pass.squares_by_object[number]
                is_building = map_object.kind == LandClass.BUILDING
                if is_building and square_index == own_squares[0]:
                    yield buildings_by_id.get(map_object.id) or self._skip_building(map_object)

                squares_in_tile = [i for i in own_squares if i in tile.places]
                if square_index != max(squares_in_tile, default=None):
                    continue
                triangles = waiting_triangles.pop(number, [])
                if triangles or not is_building:
                    landform = make_landform(
                        map_object,
                        triangles,
                        self.map_index,
                        doubt=self._doubt(map_object, number in owners_with_points),
                        tile_name=None if squares_in_tile == own_squares else tile.name,
                        crs=self.run_settings.crs,
                    )
                    yield landform.in_units(self.run_settings.units)
                owners_with_points.discard(number)
            advance(1)

    def _skip_building(self, map_object: MapObject) -> Building:
        """Return the output for a building that was not built."""
        reason = self.map_index.skip_reasons.get(map_object.number, "it lies beyond the heights")
        building = skipped_building(Footprint(map_object.id, None, map_object.attributes), reason)
        return replace(building, crs=self.run_settings.crs).in_units(self.run_settings.units)

    def _doubt(self, map_object: MapObject, has_points: bool) -> str | None:
        """Return the reason why a lifted object counts as simplified, or None if it does not."""
        if map_object.number in self.first_pass.holes:
            return "it fills a hole in the map"
        # These two take their heights from what stands or lies on them.
        if map_object.kind in (LandClass.BUILDING, LandClass.BRIDGE):
            return None
        if map_object.kind == LandClass.WATER:
            has_points = map_object.number not in self.first_pass.unmeasured_water
        return None if has_points else "it has no points, and takes its height from those around it"


def _footprint_box(footprint: Footprint) -> Bounds:
    """Return the box in millimetres of a footprint in metres, with a millimetre for rounding."""
    return expand_bounds(scale_bounds(shapely.bounds(footprint.geometry), MM_PER_METRE), 1)


def _touch_any_square(footprints: list[Footprint], corners: set[tuple[float, float]]) -> bool:
    """Return whether any footprint touches a square that has one of these lower left corners."""
    return any(
        corners.intersection(square_corners(_footprint_box(footprint))) for footprint in footprints
    )

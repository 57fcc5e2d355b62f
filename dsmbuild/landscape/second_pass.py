"""The second pass over a landscape's squares: build the buildings, lift the pieces, and join those into objects."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from dsmbuild.building import Building
from dsmbuild.io.feature_store import FeatureStore
from dsmbuild.io.heights.source import HeightSource
from dsmbuild.io.vectors.selection import InMemoryFootprints, select_footprints
from dsmbuild.landform import LandClass, Landform
from dsmbuild.landscape.first_pass import Groundwork
from dsmbuild.landscape.heights import reach
from dsmbuild.landscape.map_index import SQUARE, Atlas, corners_in
from dsmbuild.landscape.objects import MM, MapObject, loose_faces
from dsmbuild.landscape.tasks import Lifting, Sight, warm_up_landscape
from dsmbuild.model import Bounds, Footprint, Ints, Status, grown, overlap, scaled
from dsmbuild.reconstruction.attributes import source_attributes
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.one_building import skipped_building
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.progress import Advance
from dsmbuild.tiling.tiles import Tile, quadtree
from dsmbuild.zorder import z_keys

LOD = "1"


@dataclass
class Works:
    """A surveyed landscape. A tile's `places` are those of its squares in the atlas."""

    atlas: Atlas
    groundwork: Groundwork
    heights: HeightSource
    terrain: HeightSource | None
    sight: Callable[[Bounds], Sight]
    run_settings: RunSettings
    executor: Executor

    def __post_init__(self) -> None:
        self._homes: list[list[int]] = [
            [] for _ in self.atlas.squares
        ]  # the objects whose first square it is
        self._buildings, self._numbers = list[Footprint](), dict[str, int]()
        for place, square in enumerate(self.atlas.squares):
            for each in self.atlas.around(square):
                if self.groundwork.places.setdefault(each.number, [place])[0] == place:
                    self._homes[place].append(each.number)
                    if each.kind == LandClass.BUILDING and not each.polygon.is_empty:
                        outline = shapely.transform(
                            each.polygon, lambda xy: xy / MM / self.heights.units.xy
                        )
                        self._buildings.append(Footprint(each.id, outline, each.attributes))
                        self._numbers[each.id] = each.number

    def tiles(self, most: int) -> list[Tile]:
        """Of at most this many objects, or else of one square."""
        counts = [max(len(numbers), 1) for numbers in self._homes]
        keys, places = (
            z_keys(np.array(self.atlas.squares)[:, :2] / MM),
            np.arange(len(counts)).repeat(counts),
        )
        tiles = ((name.rpartition("_"), its) for name, its in quadtree(keys.repeat(counts), most))
        return [
            Tile(f"{corner}_{max(int(width), SQUARE)}", range(places[its[0]], places[its[-1]] + 1))
            for (corner, _, width), its in tiles
        ]

    def objects(
        self, tiles: list[Tile], advance: Advance
    ) -> Generator[Iterator[Building], None, None]:
        """Those of each tile, to be read to their end before the next."""
        if not tiles:
            return
        places, floors = [place for tile in tiles for place in tile.places], dict[int, float]()
        with ExitStack() as stack:
            built = stack.enter_context(closing(FeatureStore(self._built(places, floors))))
            warm_up_landscape()
            batches = (self._lifting(self.atlas.squares[place], floors) for place in places)
            results = stack.enter_context(closing(self.executor.results(lambda _: batches)))
            for tile in tiles:
                yield self._joined(tile, results, built, advance)

    def _built(
        self, places: list[int], floors: dict[int, float]
    ) -> Iterator[tuple[Building, Bounds]]:
        """The buildings that touch these squares, each with its bounds. Their `floors` are noted."""
        unit, wanted = self.heights.units.xy, {self.atlas.squares[place][:2] for place in places}
        extents = [grown(extent, -1e-3) for extent in self.heights.extents]
        boxes = [scaled(shapely.bounds(each.geometry), unit) for each in self._buildings]
        if not any(overlap(box, extent) for box in boxes for extent in extents):
            return
        selection = select_footprints(
            InMemoryFootprints(self._buildings), self.heights, None, keep_inactive=True
        )
        plan = Run(selection, self.heights, self.terrain, self.run_settings, None, self.executor)

        def box_of(footprint: Footprint) -> Bounds:
            return grown(scaled(shapely.bounds(footprint.geometry), MM), 1)

        def is_wanted(tile: Tile) -> bool:
            return any(
                wanted.intersection(corners_in(box_of(each)))
                for each in selection.footprints.take(tile.places)
            )

        with closing(plan.results(tiles := list(filter(is_wanted, plan.tiles())))) as buildings:
            for footprint, each in zip(
                (f for t in tiles for f in selection.footprints.take(t.places)), buildings
            ):
                if each.solids:
                    floors[self._numbers[each.id]] = each.floor * MM
                yield each, box_of(footprint)

    def _lifting(self, square: Bounds, floors: dict[int, float]) -> Lifting:
        sight, params, groundwork = (
            self.sight(square),
            self.run_settings.params.landscape,
            self.groundwork,
        )
        pieces = groundwork.pieces_around(grown(square, reach(params, sight.cell)))
        kinds = {piece.owner: self.atlas.kinds[piece.owner] for piece in pieces}
        levels = {
            owner: known[owner]
            for known in (groundwork.levels, floors)
            for owner in kinds
            if owner in known
        }
        return Lifting(
            square, sight, params, pieces, kinds, levels, groundwork.landmarks_for(square)
        )

    def _joined(
        self, tile: Tile, results: Iterator[Any], built: FeatureStore[Building], advance: Advance
    ) -> Iterator[Building]:
        """An object waits until the last of its squares in the tile is done."""
        waiting: dict[int, list[Ints]] = defaultdict(list)
        seen: set[int] = set()
        for place, (lifted, has_points) in zip(tile.places, results):
            square, places, seen = (
                self.atlas.squares[place],
                self.groundwork.places,
                seen | has_points,
            )
            for number, triangles in lifted.items():
                waiting[number].append(triangles)
            buildings, holes = (
                {each.id: each for each in built.around(square)},
                self.groundwork.holes,
            )
            for each in (
                *self.atlas.around(square),
                *(holes[k] for k in sorted(lifted.keys() & holes.keys())),
            ):
                its, is_building = places[each.number], each.kind == LandClass.BUILDING
                if is_building and its[0] == place:
                    why = self.atlas.flaws.get(each.number, "it lies beyond the heights")
                    skipped = replace(
                        skipped_building(Footprint(each.id, None, each.attributes), why),
                        crs=self.run_settings.crs,
                    )
                    yield buildings.get(each.id) or skipped.in_units(self.run_settings.units)
                if place == max((k for k in its if k in tile.places), default=None):
                    triangles = waiting.pop(each.number, [])
                    if triangles or not is_building:
                        suffix = (
                            ""
                            if its[0] in tile.places and its[-1] in tile.places
                            else f"-{tile.name}"
                        )
                        yield self._landform(each, triangles, each.number in seen, suffix)
                    seen.discard(each.number)
            advance(1)

    def _landform(
        self, source: MapObject, triangles: list[Ints], is_seen: bool, suffix: str
    ) -> Building:
        """The `suffix` is for the id of one that goes on in other tiles."""
        is_site = source.kind == LandClass.BUILDING
        own = (
            {"building": source.id}
            if is_site
            else _making_way(source_attributes(source.attributes))
        )
        name = self.atlas.derived(f"{source.id}-ground") if is_site else source.id
        attributes = {"class": str(source.kind), **own, **({"part_of": name} if suffix else {})}
        name = self.atlas.derived(name + suffix) if suffix else name
        landform = Landform(
            name, Status.OK, None, attributes, crs=self.run_settings.crs, kind=source.kind
        )
        if not triangles:
            reason = self.atlas.flaws.get(
                source.number, "other polygons cover it, or it is under a millimetre wide"
            )
            return replace(landform, status=Status.SKIPPED, reason=reason).in_units(
                self.run_settings.units
            )
        if doubt := self._doubt(source, is_seen):
            landform = replace(landform, status=Status.SIMPLIFIED, reason=doubt)
        solid = loose_faces(np.concatenate(triangles))
        outline = shapely.box(*solid.xyz[:, :2].min(axis=0), *solid.xyz[:, :2].max(axis=0))
        return replace(landform, outline=[outline], solids={LOD: [solid]}).in_units(
            self.run_settings.units
        )

    def _doubt(self, source: MapObject, is_seen: bool) -> str | None:
        if source.number in self.groundwork.holes:
            return "it fills a hole in the map"
        if source.kind == LandClass.WATER:
            is_seen = source.number not in self.groundwork.unseen
        is_seen |= source.kind in (
            LandClass.BUILDING,
            LandClass.BRIDGE,
        )  # these have their heights from what is on them
        return None if is_seen else "it has no points, and takes its height from those around it"


def _making_way(attributes: dict[str, Any]) -> dict[str, Any]:
    """For the attributes that only a landscape has, as `carried_over` does for a building's."""

    def free(name: str) -> str:
        return free(f"source_{name}") if name in attributes else name

    return {
        free(name) if name in ("class", "part_of") else name: value
        for name, value in attributes.items()
    }

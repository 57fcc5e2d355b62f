"""A whole run: open the inputs, and build every tile."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import shapely

from dsmbuild.errors import InputError, ParameterError
from dsmbuild.io.crs import output_name
from dsmbuild.model import LODS, Bounds, Building, Footprint, Grid, enclosing, grown
from dsmbuild.params import Params
from dsmbuild.pipeline.building import build
from dsmbuild.pipeline.inputs import (
    FootprintsLike,
    HeightsLike,
    Source,
    open_footprints,
    open_heights,
    open_terrain,
    select,
    settle_crs,
)
from dsmbuild.pipeline.survey import MAX_SPAN, REACH, Survey
from dsmbuild.pipeline.tiles import all_cores, map_in_order, quadtree_tiles
from dsmbuild.pipeline.warmup import warm_up
from dsmbuild.raster.resample import coarsened

MARGIN = REACH + 10  # m: a window is rounded outwards to whole cells


@dataclass(frozen=True)
class Tile:
    """All that a worker needs. Files it reads itself; what is in memory comes along."""

    footprints: list[Footprint]
    bounds: Bounds
    heights: Source
    terrain: Source | None
    lods: tuple[str, ...]
    params: Params
    block_if: str | None
    crs: str | None


class Buildings(Iterator[Building]):
    """The buildings of a run, made as they are asked for. `total` says how many there will be."""

    def __init__(self, buildings: Iterator[Building], total: int) -> None:
        self._buildings, self.total = buildings, total

    def __next__(self) -> Building:
        return next(self._buildings)


def reconstruct(
    heights: HeightsLike,
    footprints: FootprintsLike,
    *,
    lod: str | Iterable[str] = "2.2",
    dtm: HeightsLike | None = None,
    layer: str | None = None,
    where: str | None = None,
    bbox: Bounds | None = None,
    crs: str | None = None,
    id_field: str | None = None,
    block_if: str | None = None,
    params: Params | None = None,
    jobs: int | None = 1,
) -> Buildings:
    """A building for each footprint that reaches into the heights' extent, neighbours close together.

    `heights` is one or more rasters, LAS/LAZ files or folders, or a `Grid`. `footprints` is a vector
    file, or `Footprint`s or shapely polygons in the heights' CRS. The options are those of
    `dsmbuild run`; `jobs=None` takes all cores. Bad input raises `InputError` from this call.
    """
    lods, params = parse_lods(lod), params or Params()
    source = open_heights(heights)
    outlines, name = open_footprints(footprints, layer, where, id_field)
    working, its_crs = settle_crs(source, outlines.crs, name, crs)
    chosen = select(replace(outlines, crs=its_crs), name, source, working, bbox)
    if block_if and not any(block_if.partition("=")[0] in footprint.attributes for footprint in chosen):
        fields = ", ".join(chosen[0].attributes)
        raise InputError(f"{name}: has no field '{block_if.partition('=')[0]}'; choose one of {fields} for --block-if")
    terrain = None if dtm is None else open_terrain(dtm, source, working)

    boxes = shapely.bounds([footprint.geometry for footprint in chosen])
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    boxes[~(np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T) <= MAX_SPAN)] = np.nan  # these are skipped, and need no heights

    def around(members: np.ndarray) -> Bounds:
        return (0, 0, 1, 1) if np.isnan(boxes[members]).all() else grown(enclosing(boxes[members]), MARGIN)

    def tiles(groups: list[np.ndarray]) -> Iterator[Tile]:
        surface, crs_name = source.loaded(around(np.arange(len(chosen)))), output_name(working)
        warm_up()
        for members in groups:
            bounds, its_footprints = around(members), [chosen[k] for k in members]
            its_terrain = terrain and terrain.cut(bounds)
            yield Tile(its_footprints, bounds, surface.cut(bounds), its_terrain, lods, params, block_if, crs_name)

    groups = quadtree_tiles(centres)
    built = map_in_order(build_tile, tiles(groups), min(jobs or all_cores(), len(groups)))
    return Buildings(chain.from_iterable(built), len(chosen))


def build_tile(tile: Tile) -> list[Building]:
    heights, terrain = tile.heights.read(tile.bounds), tile.terrain and tile.terrain.read(tile.bounds)
    survey = Survey(
        coarsened(heights) if isinstance(heights, Grid) else heights,
        coarsened(terrain) if isinstance(terrain, Grid) else None,
    )
    return [
        replace(build(footprint, survey, tile.lods, tile.params, tile.block_if), crs=tile.crs)
        for footprint in tile.footprints
    ]


def parse_lods(lod: str | Iterable[str]) -> tuple[str, ...]:
    """From "all", a comma list or a sequence."""
    asked = {
        str(item).strip().lower() for item in (lod if isinstance(lod, list | tuple | set) else str(lod).split(","))
    }
    if not asked or not asked <= {*LODS, "all"}:
        raise ParameterError(f"'{lod}' is no level of detail; choose from {', '.join(LODS)}, or all")
    return tuple(known for known in LODS if known in asked or "all" in asked)

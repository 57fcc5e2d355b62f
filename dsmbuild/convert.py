"""Write buildings that are made already: our own in memory, or anyone's in a file."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import shapely

from dsmbuild.building import Building, matching_lods
from dsmbuild.errors import InputError
from dsmbuild.io.crs import describe_crs, parse_crs, same_crs
from dsmbuild.io.fields import json_value
from dsmbuild.io.heights.opening import open_canvas
from dsmbuild.io.heights.source import HeightsLike, HeightSource, describe_extent, no_overlap_error
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.io.models.formats import TILES_3D
from dsmbuild.io.models.read import read_buildings
from dsmbuild.io.models.target import check_target
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.table import Columns
from dsmbuild.io.units import unit_name
from dsmbuild.model import METRES, Bounds, enclosing, overlap, scaled
from dsmbuild.tiling.store import Summary, store_file, store_tiles, writer_settings
from dsmbuild.tiling.tiles import TILE_SIZE, quadtree
from dsmbuild.zorder import z_keys

log = logging.getLogger(__name__)


def write(
    buildings: Building | Iterable[Building],
    path: AnyPath,
    *,
    format: str | None = None,
    overwrite: bool = False,
    creation_options: Mapping[str, str] | None = None,
    dsm: HeightsLike | None = None,
    z_unit: str | None = None,
    tile_size: int | None = None,
    inputs: Iterable[AnyPath] = (),
) -> Summary:
    """Store buildings in any output format. A file appears only once it is whole.

    `path` may also be a folder, for a file per tile of at most `tile_size` buildings, or "-" for standard output.
    `dsm` gives a GeoTIFF its grid and its residual. Its heights are in `z_unit`, else as it declares, else in the
    buildings' unit. Neither it nor any of the files in `inputs` is ever replaced.
    """
    rest: Iterator[Building] = _distinct(
        _alike([buildings] if isinstance(buildings, Building) else buildings)
    )
    first = [building] if (building := next(rest, None)) else []
    crs, units = (first[0].crs, first[0].units) if first else (None, METRES)
    canvas = None if dsm is None else _canvas(dsm, crs, z_unit, units.z)
    kept = [os.fspath(each) for each in inputs] + (canvas.paths if canvas else [])
    target, rest = check_target(os.fspath(path), format, overwrite, None, kept), chain(first, rest)
    if (canvas or z_unit) and not (canvas and target.format.takes_dsm):
        log.warning(
            "%s is not used: only a GeoTIFF is compared with a --dsm",
            "--dsm" if canvas else "--z-unit",
        )
    settings = writer_settings(
        target, crs, creation_options, lambda: canvas, first[0].vertical_crs if first else None
    )
    encoded = map(target.format.encode, _reaching(rest, settings.dsm) if settings.dsm else rest)
    if not target.is_folder:
        return store_file(encoded, target, settings)
    held = list(encoded)
    if target.format == TILES_3D:
        columns = Columns()
        for triangles in filter(None, (each.data for each in held)):
            columns.add(triangles.properties)
        settings = settings._replace(columns=columns.are_numbers)
    boxes = np.array(
        [np.multiply(each.bounds or [np.nan] * 4, each.units.xy) for each in held]
    ).reshape(-1, 4)
    order = (keys := z_keys((boxes[:, :2] + boxes[:, 2:]) / 2)).argsort(kind="stable")
    return store_tiles(
        (held[k] for k in order),
        quadtree(keys[order], tile_size or TILE_SIZE),
        crs,
        target,
        settings,
    )


def read(model: AnyPath, *, crs: str | None = None) -> Iterator[Building]:
    """The buildings of anyone's CityJSON, CityJSONSeq or CityGML 1.0 or 2.0, or of a folder of those.

    They are rounded to millimetres. `crs` is for a model that has none.
    """
    return read_buildings(open_model(os.fspath(model)), crs)


def select_lods(buildings: Iterable[Building], lods: list[str]) -> Iterator[Building]:
    """With no other solids. The outline is LoD0, and always stays."""
    found: set[str] = set()
    for building in buildings:
        found |= building.solids.keys()
        kept = {lod for wanted in lods for lod in matching_lods(wanted, building.solids)}
        solids = {lod: its for lod, its in building.solids.items() if lod in kept}
        yield replace(building, solids=solids, elevation=building.floor)
    if found and not any(matching_lods(wanted, {"0", *found}) for wanted in lods):
        choices = f"{', '.join(sorted(found))} with --lod, or 0 for the outlines"
        raise InputError(f"the model has no LoD {' or '.join(lods)}; choose from {choices}")


def _alike(buildings: Iterable[Building]) -> Iterator[Building]:
    """A file has one CRS and one unit of height. A building without a CRS takes that of the first."""
    first = None
    for building in buildings:
        if not isinstance(building, Building):
            raise InputError(
                f"a {type(building).__name__} is no building; give those of reconstruct or read"
            )
        first = first or building
        building = building if building.crs else replace(building, crs=first.crs)
        if (building.crs, building.units) != (first.crs, first.units):
            its, ours = (parse_crs(each.crs, f"building {each.id!r}") for each in (building, first))
            if not (its and ours and same_crs(its, ours) and building.units == first.units):
                raise InputError(
                    f"building {building.id!r} is in {describe_crs(its)} with heights in {unit_name(building.units.z)}, "
                    f"the others in {describe_crs(ours)} with heights in {unit_name(first.units.z)}; write them apart"
                )
        yield building


def _distinct(buildings: Iterable[Building]) -> Iterator[Building]:
    """With values that any format can hold. An id that is taken, also by a part, gets the building's number."""
    taken, renamed = set[str](), 0
    for number, building in enumerate(buildings):
        name, count = json_value(building.id), len(building.by_part)
        suffixes = ["", *(f"-part{k + 1}" for k in range(count if count > 1 else 0))]
        while any(name + suffix in taken for suffix in suffixes):
            name = f"{name}-{number}"
        taken.update(name + suffix for suffix in suffixes)
        renamed += name != json_value(building.id)
        yield replace(
            building,
            id=name,
            reason=json_value(building.reason),
            attributes=json_value(building.attributes),
        )
    if renamed:
        log.warning("%d buildings have an id that is taken, and get their number appended", renamed)


def _reaching(buildings: Iterable[Building], dsm: OutputGrid) -> Iterator[Building]:
    """Raises after the last if none of them lies on the DSM."""
    assert dsm.rasters
    heights = HeightSource(
        dsm.rasters, "the DSM" if dsm.owner else dsm.paths[0], dsm.crs, dsm.units
    )
    covered, around, is_reached = scaled(heights.bounds, 1 / dsm.units.xy), list[Bounds](), False
    for building in buildings:
        if building.outline and not is_reached:
            box = enclosing(shapely.bounds(building.outline))
            around, is_reached = [enclosing([*around, box])], overlap(box, covered)
        yield building
    if around and not is_reached:
        raise no_overlap_error("the model", describe_extent(around[0], dsm.crs), heights)


def _canvas(dsm: HeightsLike, crs: str | None, z_unit: str | None, usual: float) -> OutputGrid:
    return open_canvas(dsm, crs, z_unit, usual, to_crs=parse_crs(crs, "the model"))

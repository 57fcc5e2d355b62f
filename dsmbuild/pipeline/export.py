"""Write buildings that are made already: our own in memory, or anyone's in a file."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.io.canvas import Canvas
from dsmbuild.io.cityjson_read import open_model
from dsmbuild.io.crs import describe, parse_crs, same_crs
from dsmbuild.io.model_read import read_buildings
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.target import check_target
from dsmbuild.pipeline.inputs import HeightsLike, open_canvas
from dsmbuild.pipeline.plan import TILE_SIZE
from dsmbuild.pipeline.store import Summary, settings_for, store_file, store_tiles
from dsmbuild.pipeline.tiles import quadtree, z_keys


def write(
    buildings: Iterable[Building],
    path: AnyPath,
    *,
    format: str | None = None,
    overwrite: bool = False,
    creation_options: Mapping[str, str] | None = None,
    dsm: HeightsLike | None = None,
    tile_size: int | None = None,
) -> Summary:
    """Store buildings in any output format. A file appears only once it is whole.

    `path` may also be a folder, for a file per tile of at most `tile_size` buildings, or "-" for standard output.
    `dsm` gives a GeoTIFF its grid and its residual.
    """
    target, rest = check_target(os.fspath(path), format, overwrite, False), iter(buildings)
    first = [building] if (building := next(rest, None)) else []
    crs = first[0].crs if first else None
    settings = settings_for(target, crs, creation_options, lambda: None if dsm is None else _canvas(dsm, crs))
    encoded = map(target.format.encode, chain(first, rest))
    if not target.is_folder:
        return store_file(encoded, target, settings)
    held = list(encoded)
    boxes = np.array([np.multiply(each.bounds or [np.nan] * 4, each.units.xy) for each in held]).reshape(-1, 4)
    order = (keys := z_keys((boxes[:, :2] + boxes[:, 2:]) / 2)).argsort(kind="stable")
    return store_tiles((held[k] for k in order), quadtree(keys[order], tile_size or TILE_SIZE), crs, target, settings)


def read(model: AnyPath, *, crs: str | None = None) -> Iterator[Building]:
    """The buildings of anyone's CityJSON, CityJSONSeq or CityGML 1.0 or 2.0, or of a folder of those.

    They are rounded to millimetres. `crs` is for a model that has none.
    """
    return read_buildings(open_model(os.fspath(model)), crs)


def at_lods(buildings: Iterable[Building], lods: list[str]) -> Iterator[Building]:
    """With no other solids. "2" stands for 2.2 and the like too."""
    found: set[str] = set()
    for building in buildings:
        found |= building.solids.keys()
        yield replace(building, solids={lod: its for lod, its in building.solids.items() if {lod, lod[:1]} & {*lods}})
    if found and not {*found, *(lod[:1] for lod in found)} & {*lods}:
        raise InputError(f"the model has no LoD {' or '.join(lods)}; choose from {', '.join(sorted(found))} with --lod")


def _canvas(dsm: HeightsLike, crs: str | None) -> Canvas:
    canvas, ours = open_canvas(dsm, crs), parse_crs(crs, "the model")
    if ours and canvas.crs and not same_crs(ours, canvas.crs):
        raise InputError(f"the DSM is in {describe(canvas.crs)}, the model in {describe(ours)}; warp it with gdalwarp")
    return canvas

"""Read the buildings of any 3D model, and write finished buildings in any output format."""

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
from dsmbuild.io.models.formats import TILES_3D, EncodedBuilding, WriterSettings
from dsmbuild.io.models.read import read_buildings
from dsmbuild.io.models.target import OutputTarget, check_target
from dsmbuild.io.paths import AnyPath
from dsmbuild.io.rasters.ortho import Orthophoto
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.io.table import ColumnTypes
from dsmbuild.io.units import unit_name
from dsmbuild.model import METRES, Bounds, enclosing_bounds, overlap, scale_bounds
from dsmbuild.tiling.store import store_file, store_tiles, writer_settings
from dsmbuild.tiling.tally import Summary
from dsmbuild.tiling.texturing import OrthoLike, open_ortho, textured_target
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
    ortho: OrthoLike | None = None,
) -> Summary:
    """Store buildings in any output format.

    A file appears only once it is whole. A building whose id is taken gets its number appended.

    Parameters
    ----------
    buildings : Building or iterable of Building
        Buildings from `reconstruct` or `read`, all in one CRS and one unit of height.
    path : path
        The file to write, a folder for a file per tile, or "-" for standard output.
    format : str, optional
        One of "CityJSON", "CityJSONSeq", "CityGML", "GPKG", "GLB", "OBJ", "PLY", "STL", "3DTiles",
        "GTiff", "COG" and "CSV". By default it follows from the extension.
    overwrite : bool, default False
        Replace the output if it exists.
    creation_options : mapping of str to str, optional
        The creation options of the format, as for ``--co``.
    dsm : path, dataset or (array, transform), optional
        A surface model that gives a GeoTIFF its grid, and against which its residual is taken. It
        is never replaced. Other formats do not use it.
    z_unit : str, optional
        The unit of the heights in `dsm`, such as "m" or "ft". By default it is as the file
        declares, or else that of the buildings.
    tile_size : int, optional
        The most buildings in each file of a folder, which is 1000 by default.
    inputs : iterable of paths, optional
        Files that must never be replaced, even with `overwrite`.
    ortho : path or list of paths, optional
        An orthophoto to drape over the roofs: rasters in any CRS, or folders of those. GLB,
        3D Tiles, OBJ, CityJSON, CityJSONSeq and CityGML can hold it.

    Returns
    -------
    Summary
        The number of buildings that were written, in all and by status.

    Raises
    ------
    InputError
        If an item is no building, the buildings differ in CRS or unit, or none lies on the `dsm`
        or on the `ortho`.
    OutputError
        If the output cannot be written, or exists and `overwrite` is not set.

    Examples
    --------
    >>> import dsmbuild
    >>> buildings = dsmbuild.reconstruct("sample_dsm/area.tif", "sample_dsm/footprints.gpkg")
    >>> towers = [building for building in buildings if building.attributes["kind"] == "tower"]
    >>> dsmbuild.write(towers, "tower.glb").buildings
    1
    """
    if isinstance(buildings, Building):
        buildings = [buildings]
    stream = _with_unique_ids(_in_one_crs(buildings))
    # The first building gives the output its CRS and its units.
    first = next(stream, None)
    if first is not None:
        stream = chain([first], stream)
    crs = first.crs if first else None
    vertical_crs = first.vertical_crs if first else None
    units = first.units if first else METRES

    canvas = None
    protected = [os.fspath(input_path) for input_path in inputs]
    if dsm is not None:
        canvas = open_canvas(dsm, crs, z_unit, units.z, to_crs=parse_crs(crs, "the model"))
        protected += canvas.paths
    target = check_target(os.fspath(path), format, overwrite, None, protected)
    if canvas and not target.format.takes_dsm:
        log.warning("--dsm is not used: only a GeoTIFF is compared with a --dsm")
    elif z_unit and not canvas:
        log.warning("--z-unit is not used: only a GeoTIFF is compared with a --dsm")
    target, photo = textured_target(target, open_ortho(ortho, crs))

    settings = writer_settings(target, crs, creation_options, lambda: canvas, vertical_crs, photo)
    if photo:
        stream = _requiring_photo(stream, photo)
    if settings.dsm:
        stream = _requiring_overlap(stream, settings.dsm)
    encoded = map(target.format.encode, stream)
    if target.is_folder:
        return _store_in_tiles(list(encoded), crs, target, settings, tile_size or TILE_SIZE)
    return store_file(encoded, target, settings)


def read(model: AnyPath, *, crs: str | None = None) -> Iterator[Building]:
    """Read the buildings of a 3D model from any producer.

    Parameters
    ----------
    model : path
        A CityJSON, CityJSONSeq or CityGML 1.0 or 2.0 file, or a folder of those.
    crs : str, optional
        The CRS of a model that has none, such as "EPSG:28992".

    Returns
    -------
    iterator of Building
        The buildings, with their coordinates rounded to millimetres. Other city objects are left
        out.

    Raises
    ------
    InputError
        If the model cannot be read. A fault deep in a file is raised during the iteration.

    Examples
    --------
    >>> import dsmbuild
    >>> buildings = dsmbuild.reconstruct(
    ...     "sample_dsm/area.tif", "sample_dsm/footprints.gpkg", where="kind = 'hip'"
    ... )
    >>> summary = dsmbuild.write(buildings, "hips.city.json")
    >>> sorted(building.id for building in dsmbuild.read("hips.city.json"))
    ['hip-1', 'hip-2']
    """
    return read_buildings(open_model(os.fspath(model)), crs)


def select_lods(buildings: Iterable[Building], lods: list[str]) -> Iterator[Building]:
    """Yield the buildings with only the solids at these LoDs. The outline is LoD0, and stays."""
    found: set[str] = set()
    for building in buildings:
        found |= building.solids.keys()
        kept: set[str] = set()
        for wanted in lods:
            kept.update(matching_lods(wanted, building.solids))
        solids = {lod: parts for lod, parts in building.solids.items() if lod in kept}
        yield replace(building, solids=solids, elevation=building.floor)
    if found and not any(matching_lods(wanted, {"0", *found}) for wanted in lods):
        choices = f"{', '.join(sorted(found))} with --lod, or 0 for the outlines"
        raise InputError(f"the model has no LoD {' or '.join(lods)}; choose from {choices}")


def _store_in_tiles(
    buildings: list[EncodedBuilding],
    crs: str | None,
    target: OutputTarget,
    settings: WriterSettings,
    tile_size: int,
) -> Summary:
    """Sort the buildings into the tiles of a quadtree, and write a file for each tile."""
    if target.format == TILES_3D:
        # All tiles of a tileset must agree on the attributes and their types.
        columns = ColumnTypes()
        for building in buildings:
            if building.data:
                columns.add(building.data.properties)
        settings = settings._replace(columns=columns.are_numbers)

    boxes = np.full((len(buildings), 4), np.nan)
    for i, building in enumerate(buildings):
        if building.bounds:
            boxes[i] = scale_bounds(building.bounds, building.units.xy)
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    keys = z_keys(centres)
    order = keys.argsort(kind="stable")
    tiles = quadtree(keys[order], tile_size)
    return store_tiles((buildings[i] for i in order), tiles, crs, target, settings)


def _in_one_crs(buildings: Iterable[Building]) -> Iterator[Building]:
    """Yield the buildings, and refuse one whose CRS or unit of height differs from the first's.

    A building without a CRS takes that of the first.
    """
    first = None
    for building in buildings:
        if not isinstance(building, Building):
            raise InputError(
                f"a {type(building).__name__} is no building; give those of reconstruct or read"
            )
        if first is None:
            first = building
        if not building.crs:
            building = replace(building, crs=first.crs)
        if building.crs != first.crs or building.units != first.units:
            _require_equivalent_crs(building, first)
        yield building


def _require_equivalent_crs(building: Building, first: Building) -> None:
    """Raise an `InputError` unless two buildings have the same units, and one CRS by any name."""
    crs = parse_crs(building.crs, f"building {building.id!r}")
    first_crs = parse_crs(first.crs, f"building {first.id!r}")
    if crs and first_crs and same_crs(crs, first_crs) and building.units == first.units:
        return
    raise InputError(
        f"building {building.id!r} is in {describe_crs(crs)} "
        f"with heights in {unit_name(building.units.z)}, "
        f"the others in {describe_crs(first_crs)} with heights in {unit_name(first.units.z)}; "
        "write them apart"
    )


def _with_unique_ids(buildings: Iterable[Building]) -> Iterator[Building]:
    """Yield the buildings with unique ids, and with values that any format can hold.

    An id that is taken, by a building or by a part of one, gets the building's number appended.
    """
    taken: set[str] = set()
    renamed = 0
    for number, building in enumerate(buildings):
        suffixes = [""]
        part_count = len(building.by_part)
        if part_count > 1:
            suffixes += [f"-part{part}" for part in range(1, part_count + 1)]

        given_id = json_value(building.id)
        unique_id = given_id
        while any(unique_id + suffix in taken for suffix in suffixes):
            unique_id = f"{unique_id}-{number}"
        taken.update(unique_id + suffix for suffix in suffixes)
        if unique_id != given_id:
            renamed += 1
        yield replace(
            building,
            id=unique_id,
            reason=json_value(building.reason),
            attributes=json_value(building.attributes),
        )
    if renamed:
        log.warning("%d buildings have an id that is taken, and get their number appended", renamed)


def _requiring_overlap(buildings: Iterable[Building], dsm: OutputGrid) -> Iterator[Building]:
    """Yield the buildings, and raise an `InputError` after the last if none lies on the DSM."""
    assert dsm.rasters
    name = "the DSM" if dsm.owner else dsm.paths[0]
    heights = HeightSource(dsm.rasters, name, dsm.crs, dsm.units)
    covered = scale_bounds(heights.bounds, 1 / dsm.units.xy)
    extent: Bounds | None = None
    has_overlap = False
    for building in buildings:
        if building.outline and not has_overlap:
            bounds = enclosing_bounds(shapely.bounds(building.outline))
            extent = enclosing_bounds([extent or bounds, bounds])
            has_overlap = overlap(bounds, covered)
        yield building
    if extent and not has_overlap:
        raise no_overlap_error("the model", describe_extent(extent, dsm.crs), heights)


def _requiring_photo(buildings: Iterable[Building], photo: Orthophoto) -> Iterator[Building]:
    """Yield the buildings, and raise an `InputError` after the last if the photo misses all."""
    extent: Bounds | None = None
    for building in buildings:
        if building.outline:
            bounds = enclosing_bounds(shapely.bounds(building.outline))
            extent = enclosing_bounds([extent or bounds, bounds])
        yield building
    if extent:
        photo.require_overlap(extent)

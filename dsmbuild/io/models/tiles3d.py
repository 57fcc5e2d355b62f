"""Write 3D Tiles 1.1: a binary glTF per tile, and a quadtree over the tiles as the tileset.

3D Tiles lie on the globe, so the vertices are converted to geocentric coordinates. That needs
heights above the ellipsoid, where a map has them above the geoid. The difference comes from
``--co GEOID``, or else from PROJ's grid of the geoid if it has one, and is otherwise taken as 0.
"""

import contextlib
import functools
import logging
import math
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS
from pyproj.transformer import TransformerGroup

from dsmbuild.building import Building
from dsmbuild.errors import OutputError
from dsmbuild.io import table
from dsmbuild.io.crs import horizontal_crs, vertical_unit
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models import mesh
from dsmbuild.io.models.formats import TILESET, CoordinateFrame, WriterSettings
from dsmbuild.io.models.gltf import write_feature_glb
from dsmbuild.io.models.textured.glb import write_textured_tile
from dsmbuild.io.output import staged_file
from dsmbuild.model import Floats

#: WGS 84 as longitude, latitude and height above the ellipsoid.
WGS84_GEODETIC = "EPSG:4979"
#: WGS 84 as x, y and z in metres from the centre of the earth.
WGS84_GEOCENTRIC = "EPSG:4978"
#: The geometric error, in metres, of leaving out a tile's buildings. At 1080p a viewer then shows
#: them from about 3 km.
TILE_GEOMETRIC_ERROR = 50.0
#: A node's geometric error is this many times that of its children, so it loads from further away.
GEOMETRIC_ERROR_GROWTH = 1.5
#: This is added to the x and y in a tile's name, so that they are positive and split by their bits.
QUADTREE_OFFSET = 2**30

log = logging.getLogger(__name__)


def encode(building: Building) -> mesh.EncodedMesh | None:
    """Return the triangles of a building with its row of the table, or None without a solid."""
    triangles = mesh.encode(building)
    if triangles is None:
        return None
    return triangles._replace(properties=table.encode(building))


def check(crs: str | None, settings: WriterSettings) -> None:
    """Refuse a model without a CRS, and warn if the height of the geoid is not known."""
    if crs is None:
        raise OutputError(
            "3D Tiles need a CRS to find their place on the globe; state one with --crs"
        )
    if _stated_geoid(settings) is None and not _geoid_transformer(_full_crs(crs, settings)):
        log.warning(
            "PROJ has no geoid for this CRS, so heights are taken as above the ellipsoid; give the "
            "geoid's height here with --co GEOID=metres, which is about 43 in the Netherlands"
        )


def write_tile(
    buildings: Iterable[mesh.EncodedMesh | None], frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Write one tile, and return what the tileset needs to know about it.

    Returns
    -------
    dict
        The `region` that the tile covers: west, south, east and north in radians, and the lowest
        and the highest height in metres. The geocentric `centre` that its vertices are relative to.
    """
    meshes = list(mesh.with_solids(buildings))
    corners = np.concatenate([building.xyz[building.faces.ravel()] for building in meshes])
    lon, lat, height = _to_geodetic(corners, frame)
    to_geocentric = Transformer.from_crs(WGS84_GEODETIC, WGS84_GEOCENTRIC, always_xy=True)
    geocentric = np.column_stack(to_geocentric.transform(lon, lat, height))
    if not np.isfinite(geocentric).all():
        raise OutputError(
            f"the buildings have no place on the globe in {frame.crs}; check that this is their CRS"
        )

    centre = geocentric.mean(axis=0).round()
    local_corners = ((geocentric - centre) @ mesh.Z_UP_TO_Y_UP).reshape(-1, 3, 3)
    notes = {}
    if frame.settings.ortho:
        notes = write_textured_tile(meshes, local_corners, frame, path)
    else:
        triangle_counts = [len(building.faces) for building in meshes]
        write_feature_glb(
            corners=local_corners,
            is_roof=np.concatenate([building.is_roof for building in meshes]),
            features=np.arange(len(meshes)).repeat(triangle_counts),
            rows=[building.properties for building in meshes],
            columns=frame.settings.columns,
            path=path,
        )
    angles = np.radians([lon.min(), lat.min(), lon.max(), lat.max()]).tolist()
    region = [*angles, float(height.min()), float(height.max())]
    return {"region": region, "centre": centre.tolist()} | notes


def write_index(
    folder: str, tiles: list[dict[str, Any]], crs: str, settings: WriterSettings
) -> None:
    """Write the tileset, from the journal's record of each tile."""
    tiles = [tile for tile in tiles if tile["file"]]
    if not tiles:
        raise OutputError(
            "no building has a solid, so there is no tileset to write; "
            "CityJSON output gives the reasons"
        )
    geoid = _stated_geoid(settings)
    if geoid is None and _geoid_transformer(_full_crs(crs, settings)):
        heights = "converted to the ellipsoid by PROJ"
    else:
        heights = f"raised by {geoid or 0:g} m for the geoid"
    root = _quadtree_node(tiles)
    tileset = {
        "asset": {"version": "1.1", "extras": {"crs": crs, "heights": heights}},
        "geometricError": 2 * root["geometricError"],
        "root": root | {"refine": "ADD"},
    }
    with (
        staged_file(os.path.join(folder, TILESET), overwrite=True, token="tile") as scratch,
        open(scratch, "w", encoding="utf-8") as out,
    ):
        out.write(dumps(tileset, separators=(",", ":")))


def _quadtree_node(tiles: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the smallest square of the quadtree that holds these tiles, with all its children."""
    if len(tiles) == 1:
        children = [_content_node(tiles[0])]
    else:
        children = [_quadtree_node(quadrant) for quadrant in _split_into_quadrants(tiles)]
    regions = np.array([child["boundingVolume"]["region"] for child in children])
    west, south, _, _, bottom, _ = regions.min(axis=0).tolist()
    _, _, east, north, _, top = regions.max(axis=0).tolist()
    child_error = max(child["geometricError"] for child in children)
    return {
        "boundingVolume": {"region": [west, south, east, north, bottom, top]},
        "geometricError": max(TILE_GEOMETRIC_ERROR, GEOMETRIC_ERROR_GROWTH * child_error),
        "children": children,
    }


def _content_node(tile: dict[str, Any]) -> dict[str, Any]:
    """Return the leaf of the quadtree that names a tile's file and moves it to its centre."""
    # The matrix is listed column by column, so its last row here is the translation.
    rotation = np.eye(4)[:3].ravel().tolist()
    return {
        "boundingVolume": {"region": tile["region"]},
        "transform": [*rotation, *tile["centre"], 1],
        "geometricError": 0,
        "content": {"uri": tile["file"]},
    }


def _split_into_quadrants(tiles: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """Group tiles by the quadrant that they lie in, of the smallest square that holds them all.

    A tile's name has the x and y of its corner after "tile_". The highest bit in which any of
    these corners differ is the level of that square, and that bit of x and of y gives the quadrant.
    """
    corners = np.array([tile["tile"].split("_")[1:3] for tile in tiles], np.int64)
    corners += QUADTREE_OFFSET
    differing_bits = int(np.bitwise_or.reduce(corners ^ corners[0], axis=None))
    level = differing_bits.bit_length() - 1
    is_east, is_north = ((corners >> level) & 1).T
    groups: dict[int, list[dict[str, Any]]] = {}
    for tile, quadrant in zip(tiles, (is_east + 2 * is_north).tolist()):
        groups.setdefault(quadrant, []).append(tile)
    return [groups[quadrant] for quadrant in sorted(groups)]


def _to_geodetic(xyz: Floats, frame: CoordinateFrame) -> tuple[Floats, Floats, Floats]:
    """Return the longitude and latitude in degrees, and the metres above the ellipsoid."""
    assert frame.crs
    x, y, z = xyz.T
    metres = z * frame.units.z
    geoid = _stated_geoid(frame.settings)
    crs = _full_crs(frame.crs, frame.settings)
    if geoid is None and (transformer := _geoid_transformer(crs)):
        crs_z_unit = vertical_unit(CRS(crs)) or 1
        return transformer.transform(x, y, metres / crs_z_unit)
    to_degrees = Transformer.from_crs(horizontal_crs(CRS(frame.crs)), "EPSG:4326", always_xy=True)
    lon, lat = to_degrees.transform(x, y)
    return lon, lat, metres + (geoid or 0.0)


def _stated_geoid(settings: WriterSettings) -> float | None:
    """Return the geoid's height above the ellipsoid in metres, if ``--co GEOID`` gives it."""
    text = settings.options.get("GEOID")
    if text is None:
        return None
    with contextlib.suppress(ValueError):
        height = float(text)
        if math.isfinite(height):
            return height
    raise OutputError(
        f"--co GEOID={text} is no number; give the geoid's height above the ellipsoid in metres"
    )


def _full_crs(crs: str, settings: WriterSettings) -> str:
    """Return the CRS with its vertical part, which its name lacks if the pair has no EPSG code."""
    if settings.vertical_crs is None:
        return crs
    components = [horizontal_crs(CRS(crs)), CRS(settings.vertical_crs)]
    return CompoundCRS("map and heights", components).to_wkt()


@functools.cache
def _geoid_transformer(crs: str) -> Transformer | None:
    """Return the transformer to heights above the ellipsoid, if PROJ has the geoid's grid.

    Without the grid, PROJ's "ballpark" transformer would silently leave the heights as they are.
    """
    if not CRS(crs).is_compound:
        return None
    # PROJ warns of every grid that is missing.
    with warnings.catch_warnings(action="ignore"):
        group = TransformerGroup(crs, WGS84_GEODETIC, always_xy=True, allow_ballpark=False)
    return group.transformers[0] if group.transformers else None

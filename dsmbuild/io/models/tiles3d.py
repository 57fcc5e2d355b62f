"""Write 3D Tiles 1.1: a glTF per tile, and the quadtree as a tileset."""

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
from dsmbuild.io.models.gltf import feature_glb
from dsmbuild.io.output import staged_file

GEODETIC, GEOCENTRIC = "EPSG:4979", "EPSG:4978"
MISSED = 50.0  # m: the geometric error of leaving out a tile's buildings, which at 1080p shows them from about 3 km

log = logging.getLogger(__name__)


def encode(building: Building) -> mesh.Triangles | None:
    triangles = mesh.encode(building)
    return triangles and triangles._replace(properties=table.encode(building))


def check(crs: str | None, settings: WriterSettings) -> None:
    if crs is None:
        raise OutputError(
            "3D Tiles need a CRS to find their place on the globe; state one with --crs"
        )
    if _geoid(settings) is None and not _with_heights(_whole_crs(crs, settings)):
        log.warning(
            "PROJ has no geoid for this CRS, so heights are taken as above the ellipsoid; "
            "give the geoid's height here with --co GEOID=metres, which is about 43 in the Netherlands"
        )


def write_tile(
    buildings: Iterable[mesh.Triangles | None], frame: CoordinateFrame, path: str
) -> dict[str, Any]:
    """Returns the region that it covers, and the centre on the globe that its vertices are relative to."""
    found, geoid = list(mesh.present(buildings)), _geoid(frame.settings)
    x, y, z = np.concatenate([each.xyz[each.faces.ravel()] for each in found]).T
    assert frame.crs
    crs = _whole_crs(frame.crs, frame.settings)
    if geoid is None and (transformer := _with_heights(crs)):
        lon, lat, height = transformer.transform(
            x, y, z * frame.units.z / (vertical_unit(CRS(crs)) or 1)
        )
    else:
        lon, lat = Transformer.from_crs(
            horizontal_crs(CRS(frame.crs)), "EPSG:4326", always_xy=True
        ).transform(x, y)
        height = z * frame.units.z + (geoid or 0.0)
    points = np.column_stack(
        Transformer.from_crs(GEODETIC, GEOCENTRIC, always_xy=True).transform(lon, lat, height)
    )
    if not np.isfinite(points).all():
        raise OutputError(
            f"the buildings have no place on the globe in {frame.crs}; check that this is their CRS"
        )
    centre, is_roof = points.mean(axis=0).round(), np.concatenate([each.is_roof for each in found])
    features = np.arange(len(found)).repeat([len(each.faces) for each in found])
    corners = ((points - centre) @ mesh.Y_UP).reshape(-1, 3, 3)
    with open(path, "wb") as out:
        out.write(
            feature_glb(
                corners,
                is_roof,
                features,
                [each.properties for each in found],
                frame.settings.columns,
            )
        )
    angles = np.radians([lon.min(), lat.min(), lon.max(), lat.max()]).tolist()
    return {
        "region": [*angles, float(height.min()), float(height.max())],
        "centre": centre.tolist(),
    }


def write_index(
    folder: str, tiles: list[dict[str, Any]], crs: str, settings: WriterSettings
) -> None:
    if not (tiles := [tile for tile in tiles if tile["file"]]):
        raise OutputError(
            "no building has a solid, so there is no tileset to write; CityJSON output gives the reasons"
        )
    if (geoid := _geoid(settings)) is None and _with_heights(_whole_crs(crs, settings)):
        heights = "converted to the ellipsoid by PROJ"
    else:
        heights = f"raised by {geoid or 0:g} m for the geoid"
    root = _node(tiles)
    asset = {"version": "1.1", "extras": {"crs": crs, "heights": heights}}
    tileset = {
        "asset": asset,
        "geometricError": 2 * root["geometricError"],
        "root": root | {"refine": "ADD"},
    }
    with (
        staged_file(os.path.join(folder, TILESET), True, "tile") as scratch,
        open(scratch, "w", encoding="utf-8") as out,
    ):
        out.write(dumps(tileset, separators=(",", ":")))


def _node(tiles: list[dict[str, Any]]) -> dict[str, Any]:
    """The smallest square of the quadtree that holds these tiles, with its quadrants as children."""
    children: list[dict[str, Any]]
    if len(tiles) == 1:
        (tile,) = tiles
        place = {
            "boundingVolume": {"region": tile["region"]},
            "transform": [*np.eye(4)[:3].flat, *tile["centre"], 1],
        }
        children = [place | {"geometricError": 0, "content": {"uri": tile["file"]}}]
    else:
        corners = np.array([tile["tile"].split("_")[1:3] for tile in tiles], np.int64) + 2**30
        level = int(np.bitwise_or.reduce(corners ^ corners[0], axis=None)).bit_length() - 1
        quadrants = ((corners >> level) & 1) @ (1, 2)
        groups = (
            [tile for tile, its in zip(tiles, quadrants) if its == quadrant]
            for quadrant in np.unique(quadrants)
        )
        children = [_node(group) for group in groups]
    regions = np.array([child["boundingVolume"]["region"] for child in children])
    region = np.where([1, 1, 0, 0, 1, 0], regions.min(axis=0), regions.max(axis=0)).tolist()
    error = max(MISSED, *(1.5 * child["geometricError"] for child in children))
    return {"boundingVolume": {"region": region}, "geometricError": error, "children": children}


def _geoid(settings: WriterSettings) -> float | None:
    if (text := settings.options.get("GEOID")) is None:
        return None
    try:
        if math.isfinite(height := float(text)):
            return height
    except ValueError:
        pass
    raise OutputError(
        f"--co GEOID={text} is no number; give the geoid's height above the ellipsoid in metres"
    )


def _whole_crs(crs: str, settings: WriterSettings) -> str:
    """Return the CRS with its vertical part, which its name lacks if the two have no code together."""
    if settings.vertical_crs is None:
        return crs
    return CompoundCRS(
        "map and heights", [horizontal_crs(CRS(crs)), CRS(settings.vertical_crs)]
    ).to_wkt()


@functools.cache
def _with_heights(crs: str) -> Transformer | None:
    """To heights above the ellipsoid, if PROJ has the geoid's grid. Without it PROJ would leave them as they are."""
    if not CRS(crs).is_compound:
        return None
    with warnings.catch_warnings(action="ignore"):  # about missing grids
        group = TransformerGroup(crs, GEODETIC, always_xy=True, allow_ballpark=False)
    return next(iter(group.transformers), None)

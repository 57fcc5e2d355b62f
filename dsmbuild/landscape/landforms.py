"""Make the `Landform` of a lifted object: its id, attributes, status and geometry."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from dsmbuild.landform import LandClass, Landform
from dsmbuild.landscape.map_index import MapIndex
from dsmbuild.landscape.objects import MapObject
from dsmbuild.model import Ints, Solid, Status
from dsmbuild.reconstruction.attributes import source_attributes

#: The level of detail under which a landform's triangles are written.
LANDFORM_LOD = "1"
#: The attributes that only the objects of a landscape are given.
LANDFORM_ATTRIBUTES = ("class", "part_of")


def make_landform(
    map_object: MapObject,
    triangles: list[Ints],
    map_index: MapIndex,
    *,
    doubt: str | None,
    tile_name: str | None,
    crs: str | None,
) -> Landform:
    """Make the output for one object of the map. For a building, that is the ground under it.

    Parameters
    ----------
    map_object : MapObject
        The object.
    triangles : list of (t, 3, 3) arrays
        Its triangles in each square, in whole millimetres. Without any it is skipped.
    map_index : MapIndex
        The map, which knows the ids that are taken and why an object has no polygon.
    doubt : str or None
        The reason, if there is one, why the object counts as simplified.
    tile_name : str or None
        The tile, if the object goes on in other tiles. It is then a part with an id of its own.
    crs : str or None
        The name of the CRS.

    Returns
    -------
    Landform
        The object in metres.
    """
    name = map_object.id
    attributes: dict[str, Any] = {"class": str(map_object.kind)}
    if map_object.kind == LandClass.BUILDING:
        name = map_index.ids.derive(f"{name}-ground")
        attributes["building"] = map_object.id
    else:
        attributes |= _rename_reserved(source_attributes(map_object.attributes))
    if tile_name:
        attributes["part_of"] = name
        name = map_index.ids.derive(f"{name}-{tile_name}")
    landform = Landform(name, Status.OK, attributes=attributes, crs=crs, kind=map_object.kind)

    if not triangles:
        reason = map_index.skip_reasons.get(
            map_object.number, "other polygons cover it, or it is under a millimetre wide"
        )
        return replace(landform, status=Status.SKIPPED, reason=reason)
    if doubt:
        landform = replace(landform, status=Status.SIMPLIFIED, reason=doubt)
    surface = _open_surface(np.concatenate(triangles))
    xy = surface.xyz[:, :2]
    box = shapely.box(*xy.min(axis=0), *xy.max(axis=0))
    return replace(landform, outline=[box], solids={LANDFORM_LOD: [surface]})


def _open_surface(triangles: Ints) -> Solid:
    """Return (t, 3, 3) triangles as a `Solid` that is not closed, with their vertices shared."""
    vertices, indices = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    # Each face is a list of rings, of which a triangle has one.
    faces = indices.reshape(-1, 1, 3).tolist()
    return Solid(vertices, faces, [None] * len(faces), closed=False)


def _rename_reserved(attributes: dict[str, Any]) -> dict[str, Any]:
    """Prefix ``source_`` to the attributes of the map that clash with `LANDFORM_ATTRIBUTES`."""
    renamed = {}
    for name, value in attributes.items():
        if name in LANDFORM_ATTRIBUTES:
            while name in attributes:
                name = f"source_{name}"
        renamed[name] = value
    return renamed

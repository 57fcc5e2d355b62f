"""Write CityJSON 2.0 and CityJSONSeq, one building at a time."""

import functools
import os
import shutil
import tempfile
from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.building import Building, SolidsByLod
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.output import text_output
from dsmbuild.landform import LandClass, Landform
from dsmbuild.model import RESOLUTION, ROOF, Face, Ints, Solid, Units
from dsmbuild.solid.measure import orientations

CITY_TYPES = {
    LandClass.WATER: "WaterBody",
    LandClass.ROAD: "Road",
    LandClass.BRIDGE: "Bridge",
    **dict.fromkeys((LandClass.TERRAIN, LandClass.BUILDING), "LandUse"),
    **dict.fromkeys((LandClass.VEGETATION, LandClass.FOREST), "PlantCover"),
    **dict.fromkeys((LandClass.WALL, LandClass.STRUCTURE), "OtherConstruction"),
}

_dumps = partial(
    dumps, separators=(",", ":"), ensure_ascii=False, allow_nan=False, check_circular=False
)


class Feature(NamedTuple):
    """One building and its parts, as far as they can be written without knowing their place in the file."""

    id: str  # as JSON
    objects: str  # the members of "CityObjects", with %d for each vertex number
    numbers: Ints  # those numbers, from 0
    vertices: Ints  # (n, 3) millimetres on the map


def write_cityjsonseq(features: Iterable[Feature], frame: CoordinateFrame, path: str) -> None:
    origin = _origin(frame)
    with text_output(path) as out:
        out.write(_header(frame) + ',"CityObjects":{},"vertices":[]}\n')
        for feature in features:
            members = f'"CityObjects":{{{_objects(feature, 0)}}},"vertices":[{_vertices(feature, origin)}]'
            out.write(f'{{"type":"CityJSONFeature","id":{feature.id},{members}}}\n')


def write_cityjson(features: Iterable[Feature], frame: CoordinateFrame, path: str) -> None:
    with (
        open(path, "w", encoding="utf-8", newline="\n") as out,
        tempfile.TemporaryFile("w+", encoding="ascii", dir=os.path.dirname(path)) as spool,
    ):
        out.write(_header(frame) + ',"CityObjects":{')
        count, origin = 0, _origin(frame)
        for k, feature in enumerate(features):
            out.write("," * bool(k) + _objects(feature, count))
            spool.write("," * bool(count and len(feature.vertices)) + _vertices(feature, origin))
            count += len(feature.vertices)
        out.write('},"vertices":[')
        spool.seek(0)
        shutil.copyfileobj(spool, out)
        out.write("]}\n")


def _origin(frame: CoordinateFrame) -> Ints:
    """In millimetres, like the vertices."""
    return np.rint(np.divide(frame.origin, frame.units.resolution)).astype(np.int64)


def _header(frame: CoordinateFrame) -> str:
    """Without its closing brace."""
    scale, crs = frame.units.resolution, frame.crs
    translate = [round(value, 7) for value in (_origin(frame) * scale).tolist()]
    header = {
        "type": "CityJSON",
        "version": "2.0",
        "transform": {"scale": scale, "translate": translate},
    }
    if crs and crs.startswith("EPSG:"):
        header["metadata"] = {
            "referenceSystem": f"https://www.opengis.net/def/crs/EPSG/0/{crs[5:]}"
        }
    return _dumps(header)[:-1]


def _objects(feature: Feature, first: int) -> str:
    return feature.objects % tuple((feature.numbers + first).tolist())


def _vertices(feature: Feature, origin: Ints) -> str:
    relative = feature.vertices - origin
    return ("[%d,%d,%d]," * len(relative))[:-1] % tuple(relative.ravel().tolist())


def encode(building: Building) -> Feature:
    places: dict[tuple[int, ...], int] = {}
    numbers: list[int] = []

    def boundaries(vertices: Ints, faces: list[Face]) -> str:
        own = [places.setdefault(vertex, len(places)) for vertex in zip(*vertices.T.tolist())]
        numbers.extend(map(own.__getitem__, chain.from_iterable(chain.from_iterable(faces))))
        return (
            "[[["
            + "]],[[".join(["],[".join(map(_slots, map(len, face))) for face in faces])
            + "]]]"
        )

    def solids(part: SolidsByLod) -> list[str]:
        found = []
        for lod, solid in part.items():
            faces, semantics = (
                boundaries(solid.vertices, solid.faces),
                _semantics(building.in_metres(solid)),
            )
            kind, faces = ("Solid", f"[{faces}]") if solid.closed else ("MultiSurface", faces)
            typed = f',"semantics":{_literal(semantics)}' if semantics["surfaces"] else ""
            found.append(f'{{"type":"{kind}","lod":{_literal(lod)},"boundaries":{faces}{typed}}}')
        return found

    geometry, parts, family, children = [], building.by_part, "", []
    kind = CITY_TYPES[building.kind] if isinstance(building, Landform) else "Building"
    if building.outline and kind == "Building":
        surfaces = boundaries(*_outline_at(building.outline, building.floor, building.units))
        geometry.append(f'{{"type":"MultiSurface","lod":"0","boundaries":{surfaces}}}')
    if len(parts) == 1:
        geometry += solids(parts[0])
    elif parts:
        names = [_literal(f"{building.id}-part{k + 1}") for k in range(len(parts))]
        family, start = (
            f',"children":[{",".join(names)}]',
            f'"type":"BuildingPart","parents":[{_literal(building.id)}]',
        )
        children = [
            f'{name}:{{{start},"geometry":[{",".join(solids(part))}]}}'
            for name, part in zip(names, parts)
        ]

    members = (
        f'"attributes":{_literal(building.properties)},"geometry":[{",".join(geometry)}]{family}'
    )
    objects = ",".join([f'{_literal(building.id)}:{{"type":"{kind}",{members}}}', *children])
    vertices = np.fromiter(chain.from_iterable(places), np.int64).reshape(-1, 3)
    return Feature(_json(building.id), objects, np.array(numbers, np.int64), vertices)


@functools.lru_cache(maxsize=256)
def _slots(count: int) -> str:
    return ",".join(["%d"] * count)


def _json(value: Any) -> str:
    text = _dumps(value)
    for separator in (
        "" if text.isascii() else "\x85\u2028\u2029"
    ):  # legal JSON, but some readers end a line there
        text = text.replace(separator, f"\\u{ord(separator):04x}")
    return text


def _literal(value: Any) -> str:
    """As JSON that stays as it is when the vertex numbers are filled in."""
    return _json(value).replace("%", "%%")


def _outline_at(polygons: list[shapely.Polygon], z: float, units: Units) -> tuple[Ints, list[Face]]:
    """`z` is in metres."""
    corners: list[list[float]] = []
    faces: list[Face] = []
    for polygon in shapely.orient_polygons(polygons):
        faces.append([])
        for ring in (
            shapely.get_rings(polygon) if shapely.get_num_interior_rings(polygon) else [polygon]
        ):
            first = len(corners)
            corners += [[x, y, z] for x, y in shapely.get_coordinates(ring)[:-1].tolist()]
            faces[-1].append(list(range(first, len(corners))))
    return np.rint(np.divide(corners, (*units.resolution[:2], RESOLUTION))).astype(np.int64), faces


def _semantics(solid: Solid) -> dict[str, Any]:
    surfaces: list[dict[str, Any]] = []
    shared: dict[str | None, int | None] = {None: None}
    values = []
    for kind, figures in zip(solid.surfaces, orientations(solid)):
        if kind == ROOF or kind not in shared:
            shared[kind] = len(surfaces)
            surfaces.append({"type": kind, **figures} if kind == ROOF else {"type": kind})
        values.append(shared[kind])
    return {"surfaces": surfaces, "values": [values] if solid.closed else values}

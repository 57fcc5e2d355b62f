"""Write CityJSON 2.0 and CityJSONSeq, one building at a time."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, TextIO

import numpy as np
import shapely

from dsmbuild.model import RESOLUTION, ROOF, Building, Ints, Solid
from dsmbuild.solid.measure import measure_faces

Json = dict[str, Any]
_dumps = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False, check_circular=False).encode


def write_cityjsonseq(buildings: Iterable[Building], path: str) -> None:
    header, origin, buildings = _begin(buildings)
    with open(path, "w", encoding="utf-8", newline="\n") as out:
        _write_line(out, header | {"CityObjects": {}, "vertices": []})
        for building in buildings:
            objects, vertices = _city_objects(building, origin, 0)
            _write_line(
                out, {"type": "CityJSONFeature", "id": building.id, "CityObjects": objects, "vertices": vertices}
            )


def write_cityjson(buildings: Iterable[Building], path: str) -> None:
    header, origin, buildings = _begin(buildings)
    with open(path, "w", encoding="utf-8", newline="\n") as out, tempfile.TemporaryFile("w+") as spool:
        out.write(_dumps(header)[:-1] + ',"CityObjects":{')
        count = 0
        for k, building in enumerate(buildings):
            objects, vertices = _city_objects(building, origin, count)
            out.write("," * bool(k) + _dumps(objects)[1:-1])
            spool.write("," * bool(count and vertices) + _dumps(vertices)[1:-1])
            count += len(vertices)
        out.write('},"vertices":[')
        spool.seek(0)
        shutil.copyfileobj(spool, out)
        out.write("]}\n")


def _write_line(out: TextIO, document: Json) -> None:
    line = _dumps(document)
    for separator in "\x85\u2028\u2029":  # legal in a JSON string, but some readers end a line there
        line = line.replace(separator, f"\\u{ord(separator):04x}")
    out.write(line + "\n")


def _begin(buildings: Iterable[Building]) -> tuple[Json, Ints, Iterator[Building]]:
    """The header, its origin in grid units, and all the buildings still to come."""
    corner, crs, buildings = local_origin(buildings)
    header: Json = {"type": "CityJSON", "version": "2.0", "transform": {"scale": [RESOLUTION] * 3, "translate": corner}}
    if crs and crs.startswith("EPSG:"):
        header["metadata"] = {"referenceSystem": f"https://www.opengis.net/def/crs/EPSG/0/{crs[5:]}"}
    return header, np.round(np.array(corner) / RESOLUTION).astype(np.int64), buildings


def local_origin(buildings: Iterable[Building]) -> tuple[list[float], str | None, Iterator[Building]]:
    """A round position near the first building with an outline, the CRS, and all the buildings still to come."""
    rest, seen = iter(buildings), []
    for building in rest:
        seen.append(building)
        if building.outline:
            left, bottom = building.outline[0].bounds[:2]
            return [left // 100 * 100, bottom // 100 * 100, 0.0], building.crs, chain(seen, rest)
    return [0.0, 0.0, 0.0], seen[0].crs if seen else None, iter(seen)


def _city_objects(building: Building, origin: Ints, first: int) -> tuple[Json, list[tuple[int, ...]]]:
    """The building and its parts, and their vertices, which are numbered from `first`."""
    places: dict[tuple[int, ...], int] = {}

    def number(vertices: Ints) -> list[int]:
        return [places.setdefault(tuple(vertex), first + len(places)) for vertex in (vertices - origin).tolist()]

    status = {"status": str(building.status)} | ({"reason": building.reason} if building.reason else {})
    parent: Json = {"type": "Building", "attributes": building.attributes | status, "geometry": []}
    if building.outline:
        z = building.attributes.get("h_ground") or 0.0
        surfaces = [[number(ring) for ring in _rings_at(polygon, z)] for polygon in building.outline]
        parent["geometry"].append({"type": "MultiSurface", "lod": "0", "boundaries": surfaces})
    objects = {building.id: parent}
    parts = list(zip(*building.solids.values()))
    for k, solids in enumerate(parts, 1):
        geometry = [_solid(solid, lod, number(solid.vertices)) for lod, solid in zip(building.solids, solids)]
        if len(parts) == 1:
            parent["geometry"] += geometry
        else:
            parent.setdefault("children", []).append(name := f"{building.id}-part{k}")
            objects[name] = {"type": "BuildingPart", "parents": [building.id], "geometry": geometry}
    return objects, list(places)


def _rings_at(polygon: shapely.Polygon, z: float) -> list[Ints]:
    rings = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(shapely.orient_polygons(polygon))]
    return [np.round(np.column_stack([xy, np.full(len(xy), z)]) / RESOLUTION).astype(np.int64) for xy in rings]


def _solid(solid: Solid, lod: str, numbers: list[int]) -> Json:
    surfaces: list[Json] = []
    measures, shared, values = measure_faces(solid), {}, []
    for kind, slope, azimuth in zip(solid.surfaces, measures.slope.tolist(), measures.azimuth.tolist()):
        if kind == ROOF or kind not in shared:
            shared[kind] = len(surfaces)
            surfaces.append({"type": kind})
        if kind == ROOF:  # a level roof faces no direction
            surfaces[-1] |= {"slope": round(slope, 1), "azimuth": round(azimuth, 1) % 360 if slope >= 0.05 else None}
        values.append(shared[kind])
    shell = [[[numbers[vertex] for vertex in ring] for ring in face] for face in solid.faces]
    return {"type": "Solid", "lod": lod, "boundaries": [shell], "semantics": {"surfaces": surfaces, "values": [values]}}

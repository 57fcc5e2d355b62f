"""Write CityJSON 2.0 and CityJSONSeq, one building at a time.

A CityJSON file has one list of vertices for all buildings, so a building's vertex indices depend on
its place in the file. A worker does not know that place. It therefore encodes a building as a
*template*: JSON text with "%d" for each vertex index. The writer only has to fill in the indices.
"""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.building import Building, SolidsByLod
from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.output import text_output
from dsmbuild.landform import LandClass, Landform
from dsmbuild.model import RESOLUTION, ROOF, Face, Ints, Solid
from dsmbuild.solid.measure import orientations

#: The type of city object for each class of a landscape.
CITY_TYPES = {
    LandClass.WATER: "WaterBody",
    LandClass.ROAD: "Road",
    LandClass.BRIDGE: "Bridge",
    LandClass.TERRAIN: "LandUse",
    LandClass.BUILDING: "LandUse",
    LandClass.VEGETATION: "PlantCover",
    LandClass.FOREST: "PlantCover",
    LandClass.WALL: "OtherConstruction",
    LandClass.STRUCTURE: "OtherConstruction",
}
#: These characters are legal in JSON, but some readers end a line at them, so they are escaped.
UNICODE_LINE_BREAKS = "\x85\u2028\u2029"


class FeatureTemplate(NamedTuple):
    """A building and its parts, as far as they can be written without their place in the file.

    Attributes
    ----------
    id : str
        The building's id as JSON.
    objects : str
        Its members of "CityObjects" as JSON, with "%d" for each vertex index.
    indices : (m,) int array
        The value of each "%d", as an index into `vertices`.
    vertices : (n, 3) int array
        The positions on the map, in millimetres.
    """

    id: str
    objects: str
    indices: Ints
    vertices: Ints

    def objects_json(self, first_vertex: int) -> str:
        """Return the city objects, given the index of their first vertex in the file."""
        return self.objects % tuple((self.indices + first_vertex).tolist())

    def vertices_json(self, origin: Ints) -> str:
        """Return the vertices relative to an origin, without brackets around the list."""
        template = ",".join(["[%d,%d,%d]"] * len(self.vertices))
        return template % tuple((self.vertices - origin).ravel().tolist())


class _FeatureVertices:
    """The distinct vertices of one building, and the indices that its template will need."""

    def __init__(self) -> None:
        self._index_by_vertex: dict[tuple[int, ...], int] = {}
        self._indices: list[int] = []

    def add_faces(self, vertices: Ints, faces: list[Face]) -> str:
        """Return the template of a list of faces. Templates must be used in the order of making."""
        known = self._index_by_vertex
        new_index = []
        for x, y, z in vertices.tolist():
            new_index.append(known.setdefault((x, y, z), len(known)))
        self._indices += [new_index[vertex] for face in faces for ring in face for vertex in ring]
        face_templates = []
        for face in faces:
            ring_templates = []
            for ring in face:
                ring_templates.append(("%d," * len(ring))[:-1])
            face_templates.append("],[".join(ring_templates))
        return "[[[" + "]],[[".join(face_templates) + "]]]"

    @property
    def indices(self) -> Ints:
        return np.array(self._indices, np.int64)

    @property
    def positions(self) -> Ints:
        return np.fromiter(chain.from_iterable(self._index_by_vertex), np.int64).reshape(-1, 3)


def encode(building: Building, extras: Iterator[dict[str, Any]] | None = None) -> FeatureTemplate:
    """Return a building as a city object, with a `BuildingPart` for each part if it has several.

    `extras` yields further members for the geometry of each solid, part by part and LoD by LoD.
    """
    extras = extras or iter(())
    vertices = _FeatureVertices()
    kind = CITY_TYPES[building.kind] if isinstance(building, Landform) else "Building"
    name = _to_template(building.id)
    parts = building.by_part

    geometries = []
    if building.outline and kind == "Building":
        geometries.append(_outline_geometry(building, vertices))
    children = {}
    if len(parts) == 1:
        geometries += _part_geometries(building, parts[0], vertices, extras)
    else:
        for number, part in enumerate(parts, 1):
            child_name = _to_template(f"{building.id}-part{number}")
            children[child_name] = _json_object(
                type='"BuildingPart"',
                parents=_json_array([name]),
                geometry=_json_array(_part_geometries(building, part, vertices, extras)),
            )

    members = {
        "type": f'"{kind}"',
        "attributes": _to_template(building.properties),
        "geometry": _json_array(geometries),
    }
    if children:
        members["children"] = _json_array(children.keys())
    objects = {name: _json_object(**members)} | children
    return FeatureTemplate(
        id=to_json(building.id),
        objects=",".join(f"{key}:{text}" for key, text in objects.items()),
        indices=vertices.indices,
        vertices=vertices.positions,
    )


def write_cityjsonseq(
    features: Iterable[FeatureTemplate], frame: CoordinateFrame, path: str
) -> None:
    """Write a header line and then a line per building. `path` may be standard output."""
    with text_output(path) as out:
        out.write(header_line(frame) + "\n")
        for feature in features:
            out.write(feature_line(feature, frame) + "\n")


def header_line(frame: CoordinateFrame) -> str:
    """Return the first line of CityJSONSeq."""
    return to_json(_header(frame) | {"CityObjects": {}, "vertices": []})


def feature_line(feature: FeatureTemplate, frame: CoordinateFrame) -> str:
    """Return the line of CityJSONSeq for one building."""
    return _json_object(
        type='"CityJSONFeature"',
        id=feature.id,
        CityObjects="{" + feature.objects_json(first_vertex=0) + "}",
        vertices="[" + feature.vertices_json(_origin_in_millimetres(frame)) + "]",
    )


def write_cityjson(features: Iterable[FeatureTemplate], frame: CoordinateFrame, path: str) -> None:
    """Write one document."""
    with open(path, "w", encoding="utf-8", newline="\n") as out:
        write_open_document(features, frame, out, os.path.dirname(path))
        out.write("}\n")


def write_open_document(
    features: Iterable[FeatureTemplate], frame: CoordinateFrame, out: IO[str], scratch_folder: str
) -> None:
    """Write a document without its closing brace, so that more members can follow.

    The vertices come last, and wait in a scratch file until then.
    """
    origin = _origin_in_millimetres(frame)
    with tempfile.TemporaryFile("w+", encoding="ascii", dir=scratch_folder) as spool:
        out.write(to_json(_header(frame)).removesuffix("}"))
        out.write(',"CityObjects":{')
        vertex_count = 0
        for number, feature in enumerate(features):
            if number > 0:
                out.write(",")
            out.write(feature.objects_json(first_vertex=vertex_count))
            if vertex_count > 0 and len(feature.vertices) > 0:
                spool.write(",")
            spool.write(feature.vertices_json(origin))
            vertex_count += len(feature.vertices)
        out.write('},"vertices":[')
        spool.seek(0)
        shutil.copyfileobj(spool, out)
        out.write("]")


def _origin_in_millimetres(frame: CoordinateFrame) -> Ints:
    return np.rint(np.divide(frame.origin, frame.units.resolution)).astype(np.int64)


def _header(frame: CoordinateFrame) -> dict[str, Any]:
    """Return the members of a document that come before its city objects."""
    scale = frame.units.resolution
    origin = _origin_in_millimetres(frame) * scale
    translate = [round(value, 7) for value in origin.tolist()]
    header = {
        "type": "CityJSON",
        "version": "2.0",
        "transform": {"scale": scale, "translate": translate},
    }
    if frame.crs and frame.crs.startswith("EPSG:"):
        code = frame.crs.removeprefix("EPSG:")
        header["metadata"] = {"referenceSystem": f"https://www.opengis.net/def/crs/EPSG/0/{code}"}
    return header


def _outline_geometry(building: Building, vertices: _FeatureVertices) -> str:
    """Return the template of LoD0: the outline at the height of the floor."""
    rings = []
    faces: list[Face] = []
    count = 0
    for polygon in building.outline:
        oriented = shapely.orient_polygons(polygon)
        # Taking a polygon apart is slow, and one without holes has the coordinates of its ring.
        has_holes = shapely.get_num_interior_rings(oriented) > 0
        face = []
        for ring in shapely.get_rings(oriented) if has_holes else [oriented]:
            xy = shapely.get_coordinates(ring)[:-1]
            rings.append(xy)
            face.append(list(range(count, count + len(xy))))
            count += len(xy)
        faces.append(face)

    # The outline is in map units, but the floor is in metres.
    step, _, _ = building.units.resolution
    millimetres = np.empty((count, 3), np.int64)
    millimetres[:, :2] = np.rint(np.concatenate(rings) / step)
    millimetres[:, 2] = round(building.floor / RESOLUTION)
    boundaries = vertices.add_faces(millimetres, faces)
    return _json_object(type='"MultiSurface"', lod='"0"', boundaries=boundaries)


def _part_geometries(
    building: Building,
    part: SolidsByLod,
    vertices: _FeatureVertices,
    extras: Iterator[dict[str, Any]],
) -> list[str]:
    """Return the template of each LoD of one part."""
    geometries = []
    for lod, solid in part.items():
        faces = vertices.add_faces(solid.vertices, solid.faces)
        members = {
            "type": '"Solid"' if solid.closed else '"MultiSurface"',
            "lod": _to_template(lod),
            "boundaries": _json_array([faces]) if solid.closed else faces,
        }
        semantics = _semantics(building.in_metres(solid))
        if semantics["surfaces"]:
            members["semantics"] = _to_template(semantics)
        members |= {key: _to_template(value) for key, value in next(extras, {}).items()}
        geometries.append(_json_object(**members))
    return geometries


def _semantics(solid: Solid) -> dict[str, Any]:
    """Return the semantic surfaces of a solid, and the one that each face belongs to.

    Each roof face has a surface of its own, with its slope and azimuth. The other faces share one
    surface per type.
    """
    surfaces: list[dict[str, Any]] = []
    surface_by_kind: dict[str, int] = {}
    values: list[int | None] = []
    roofs = [face for face, kind in zip(solid.faces, solid.surfaces) if kind == ROOF]
    angles = iter(orientations(solid, roofs))
    for kind in solid.surfaces:
        if kind is None:
            values.append(None)
        elif kind == ROOF:
            values.append(len(surfaces))
            surfaces.append({"type": kind, **next(angles)})
        else:
            if kind not in surface_by_kind:
                surface_by_kind[kind] = len(surfaces)
                surfaces.append({"type": kind})
            values.append(surface_by_kind[kind])
    return {"surfaces": surfaces, "values": [values] if solid.closed else values}


def to_json(value: Any) -> str:
    """Return a value as compact JSON on one line."""
    text = dumps(
        value, separators=(",", ":"), ensure_ascii=False, allow_nan=False, check_circular=False
    )
    if not text.isascii():
        for line_break in UNICODE_LINE_BREAKS:
            text = text.replace(line_break, f"\\u{ord(line_break):04x}")
    return text


def _to_template(value: Any) -> str:
    """Return a value as JSON that comes out unchanged when the vertex indices are filled in."""
    return to_json(value).replace("%", "%%")


def _json_object(**members: str) -> str:
    """Return a JSON object whose values are JSON text already."""
    return "{" + ",".join([f'"{key}":{text}' for key, text in members.items()]) + "}"


def _json_array(items: Iterable[str]) -> str:
    """Return a JSON array whose items are JSON text already."""
    return "[" + ",".join(items) + "]"

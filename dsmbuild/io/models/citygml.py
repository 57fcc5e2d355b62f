"""Write CityGML 2.0, one building at a time.

Each building is encoded as a string of XML. The envelope around all buildings has to come before
them in the file, so they wait in a scratch file until it is known.
"""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import shapely

from dsmbuild.building import Building, SolidsByLod
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.table import as_text
from dsmbuild.io.units import unit_name
from dsmbuild.model import GROUND, METRES, ROOF, WALL, Floats, Solid
from dsmbuild.solid.measure import orientations

#: The XML namespaces of the file, by their prefixes.
CITYGML_NAMESPACES = {
    "core": "http://www.opengis.net/citygml/2.0",
    "bldg": "http://www.opengis.net/citygml/building/2.0",
    "gen": "http://www.opengis.net/citygml/generics/2.0",
    "gml": "http://www.opengis.net/gml",
    "xlink": "http://www.w3.org/1999/xlink",
    "xsi": "http://www.w3.org/2001/XMLSchema-instance",
}
#: Pairs of a namespace and the address of its schema.
SCHEMA_LOCATIONS = (
    f"{CITYGML_NAMESPACES['bldg']} http://schemas.opengis.net/citygml/building/2.0/building.xsd "
    f"{CITYGML_NAMESPACES['gen']} http://schemas.opengis.net/citygml/generics/2.0/generics.xsd"
)
#: The namespace of textures and materials, which only a textured file declares.
APPEARANCE_NAMESPACE = "http://www.opengis.net/citygml/appearance/2.0"
#: The address of its schema.
APPEARANCE_SCHEMA = "http://schemas.opengis.net/citygml/appearance/2.0/appearance.xsd"
#: The types of surface that CityGML has an element for.
BOUNDARY_SURFACES = (
    ROOF,
    WALL,
    GROUND,
    "ClosureSurface",
    "OuterCeilingSurface",
    "OuterFloorSurface",
)
#: The LoDs at which a building can have a solid. CityGML has no finer steps such as 2.2.
CITYGML_LODS = ("1", "2", "3", "4")
#: The address of SIG 3D's code list of roof types.
ROOF_TYPE_CODE_LIST = (
    "http://www.sig3d.org/codelists/standard/building/2.0/_AbstractBuilding_roofType.xml"
)
#: The code of each `roof_shape` in that list.
ROOF_TYPE_CODES = {
    "flat": "1000",
    "shed": "1010",
    "gable": "1030",
    "hip": "1040",
    "mansard": "1060",
    "pyramid": "1070",
    "cross": "1130",
    "complex": "1130",
}
#: The XML attribute that each of CityGML's own elements needs beside its value.
STANDARD_ELEMENT_QUALIFIERS = {
    "roofType": f'codeSpace="{ROOF_TYPE_CODE_LIST}"',
    "measuredHeight": 'uom="m"',
}
#: The order of the coordinates, whatever order the CRS has.
GML_AXIS_LABELS = "easting northing height"
#: The characters that no XML file may hold, even when escaped.
ILLEGAL_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class EncodedMember(NamedTuple):
    """One building as XML.

    Attributes
    ----------
    xml : str
        The `bldg:Building` element.
    box : (2, 3) array or None
        The lowest and the highest x, y and z in map units, if the building has any geometry.
    """

    xml: str
    box: Floats | None


def encode(building: Building, appearance: str = "") -> EncodedMember:
    """Return a building as XML, with a `BuildingPart` for each part if it has several.

    `appearance` is an `app:appearance` element. With one, all faces and rings get an id for it to
    refer to, which follows from `solids_by_id` and `member_id`.
    """
    building_id = gml_id(building.id)
    digits = 3 if building.units == METRES else 6
    floor = building.floor / building.units.z
    outlines = [_rings_at(polygon, floor) for polygon in shapely.orient_polygons(building.outline)]
    parts = [_by_whole_lod(part) for part in building.by_part]

    xml = xml_element("gml:name", _escape_text(building.id))
    xml += _generic_attributes(building.properties)
    xml += appearance
    xml += _standard_elements(building.attributes)
    if outlines:
        members = [_surface_member(rings, digits) for rings in outlines]
        xml += xml_element("bldg:lod0FootPrint", _multi_surface(members))
    for part_id, part in zip(_part_ids(building), parts):
        geometry = _part_geometry(building, part, part_id, digits, names_all=bool(appearance))
        if len(parts) == 1:
            xml += geometry
        else:
            building_part = xml_element("bldg:BuildingPart", geometry, part_id)
            xml += xml_element("bldg:consistsOfBuildingPart", building_part)
    return EncodedMember(
        xml_element("bldg:Building", xml, building_id), _box_around(outlines, parts)
    )


def write_citygml(members: Iterable[EncodedMember], frame: CoordinateFrame, path: str) -> None:
    """Write a `CityModel` with its envelope and a member for each building."""
    folder = os.path.dirname(path)
    with (
        open(path, "w", encoding="utf-8", newline="\n") as out,
        tempfile.TemporaryFile("w+", encoding="utf-8", newline="\n", dir=folder) as spool,
    ):
        low = np.full(3, np.inf)
        high = np.full(3, -np.inf)
        for xml, box in members:
            spool.write(xml_element("core:cityObjectMember", xml) + "\n")
            if box is not None:
                low = np.minimum(low, box[0])
                high = np.maximum(high, box[1])

        out.write('<?xml version="1.0" encoding="UTF-8"?>\n')
        out.write(_root_tag(is_textured=frame.settings.ortho is not None) + "\n")
        if np.isfinite(low).all():
            out.write(xml_element("gml:boundedBy", _envelope(low, high, frame)) + "\n")
        spool.seek(0)
        shutil.copyfileobj(spool, out)
        out.write("</core:CityModel>\n")


def solids_by_id(building: Building) -> dict[str, Solid]:
    """Return the solids that are written, each by the text that its faces' ids start with."""
    return {
        _solid_id(part_id, lod): solid
        for part_id, part in zip(_part_ids(building), building.by_part)
        for lod, solid in _by_whole_lod(part).items()
    }


def member_id(parent_id: str, number: int) -> str:
    """Return the id of a face of a solid, or of a ring of a face."""
    return f"{parent_id}.{number}"


def gml_id(name: str) -> str:
    """Return a legal `gml:id` that is different for every name.

    An illegal character is escaped as "_x0020_" or the like. So is an underscore before an "x",
    which keeps "_x" free for these escapes and for the suffixes of the ids of parts and faces.
    """
    legal = re.sub(r"_(?=x)|[^A-Za-z0-9_.-]", lambda match: f"_x{ord(match[0]):04X}_", name)
    return legal if re.match("[A-Za-z]", legal) else f"_{legal}"


def standard_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return CityGML's own `roofType` and `measuredHeight`, which repeat two of our attributes."""
    values: dict[str, Any] = {}
    shape = str(attributes.get("roof_shape"))
    if shape in ROOF_TYPE_CODES:
        values["roofType"] = ROOF_TYPE_CODES[shape]
    height = attributes.get("h_measured")
    if isinstance(height, float):
        values["measuredHeight"] = height
    return values


def _root_tag(is_textured: bool) -> str:
    """Return the opening tag of the `CityModel`."""
    namespaces = dict(CITYGML_NAMESPACES)
    locations = SCHEMA_LOCATIONS
    if is_textured:
        namespaces["app"] = APPEARANCE_NAMESPACE
        locations += f" {APPEARANCE_NAMESPACE} {APPEARANCE_SCHEMA}"
    declarations = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in namespaces.items())
    return f'<core:CityModel {declarations} xsi:schemaLocation="{locations}">'


def _part_ids(building: Building) -> list[str]:
    """Return the id of each part. The only part of a building has the building's own."""
    building_id = gml_id(building.id)
    count = len(building.by_part)
    if count == 1:
        return [building_id]
    return [f"{building_id}_xpart{number}" for number in range(1, count + 1)]


def _solid_id(part_id: str, lod: str) -> str:
    return f"{part_id}_xlod{lod}"


def _envelope(low: Floats, high: Floats, frame: CoordinateFrame) -> str:
    """Return the envelope. It also states the unit of height, which a CRS's code seldom does."""
    attributes = ""
    if frame.crs and frame.crs.startswith("EPSG:"):
        code = frame.crs.removeprefix("EPSG:")
        attributes = f'srsName="urn:ogc:def:crs:EPSG::{code}" '
    units = " ".join(unit_name(unit).replace(" ", "_") for unit in frame.units.xyz)
    attributes += f'srsDimension="3" axisLabels="{GML_AXIS_LABELS}" uomLabels="{units}"'
    lower = xml_element("gml:lowerCorner", format_numbers(low, digits=6))
    upper = xml_element("gml:upperCorner", format_numbers(high, digits=6))
    return f"<gml:Envelope {attributes}>{lower}{upper}</gml:Envelope>"


def _by_whole_lod(part: SolidsByLod) -> SolidsByLod:
    """Return one solid per whole LoD. Of LoD1.2 and LoD1.3, the finer one becomes LoD1."""
    return {lod[0]: part[lod] for lod in sorted(part) if lod[:1] in CITYGML_LODS}


def _rings_at(polygon: shapely.Polygon, z: float) -> list[Floats]:
    """Return the rings of a polygon at a height, each (n, 3) and without its closing vertex."""
    rings = shapely.get_rings(polygon)
    return [np.array([(x, y, z) for x, y in ring.coords[:-1]]) for ring in rings]


def _box_around(outlines: list[list[Floats]], parts: list[SolidsByLod]) -> Floats | None:
    """Return the lowest and the highest x, y and z as a (2, 3) array."""
    points = [rings[0] for rings in outlines]
    for part in parts:
        points += [solid.xyz for solid in part.values()]
    if not points:
        return None
    xyz = np.concatenate(points)
    return np.array([xyz.min(axis=0), xyz.max(axis=0)])


def _part_geometry(
    building: Building, part: SolidsByLod, part_id: str, digits: int, *, names_all: bool
) -> str:
    """Return the solids and typed surfaces of one part, in the order that the schema demands."""
    solids = dict.fromkeys(CITYGML_LODS, "")
    typed_surfaces = ""
    for lod, solid in part.items():
        solids[lod], surfaces = _solid_geometry(building, solid, lod, part_id, digits, names_all)
        typed_surfaces += surfaces
    return solids["1"] + solids["2"] + typed_surfaces + solids["3"] + solids["4"]


def _solid_geometry(
    building: Building, solid: Solid, lod: str, part_id: str, digits: int, names_all: bool
) -> tuple[str, str]:
    """Return the element of one solid, and the `boundedBy` elements of its typed faces.

    A typed face is written once, in its `boundedBy`, and a closed solid refers to it there. LoD1
    has no typed faces. With `names_all`, the other faces and all rings get an id too.
    """
    xyz = solid.xyz
    face_angles = orientations(building.in_metres(solid))
    members = []
    typed_surfaces = ""
    for number, (face, kind, angles) in enumerate(zip(solid.faces, solid.surfaces, face_angles)):
        rings = [xyz[ring] for ring in face]
        face_id = member_id(_solid_id(part_id, lod), number)
        if lod == "1" or kind not in BOUNDARY_SURFACES:
            members.append(_surface_member(rings, digits, face_id if names_all else "", names_all))
            continue
        surface = _multi_surface([_surface_member(rings, digits, face_id, names_all)])
        content = _generic_attributes(angles) if kind == ROOF else ""
        content += xml_element(f"bldg:lod{lod}MultiSurface", surface)
        typed_surfaces += xml_element("bldg:boundedBy", xml_element(f"bldg:{kind}", content))
        if solid.closed:
            members.append(f'<gml:surfaceMember xlink:href="#{face_id}"/>')

    geometry = ""
    if solid.closed:
        shell = xml_element("gml:exterior", xml_element("gml:CompositeSurface", "".join(members)))
        geometry = xml_element(f"bldg:lod{lod}Solid", xml_element("gml:Solid", shell))
    elif members:
        geometry = xml_element(f"bldg:lod{lod}MultiSurface", _multi_surface(members))
    return geometry, typed_surfaces


def _surface_member(
    rings: list[Floats], digits: int, polygon_id: str = "", names_rings: bool = False
) -> str:
    """Return a polygon from its outer ring and its holes, each an (n, 3) array."""
    xml = ""
    for number, ring in enumerate(rings):
        coordinates = format_numbers(np.vstack([ring, ring[:1]]), digits)
        positions = f'<gml:posList srsDimension="3">{coordinates}</gml:posList>'
        side = "gml:exterior" if number == 0 else "gml:interior"
        ring_id = member_id(polygon_id, number) if names_rings else None
        xml += xml_element(side, xml_element("gml:LinearRing", positions, ring_id))
    return xml_element("gml:surfaceMember", xml_element("gml:Polygon", xml, polygon_id))


def _multi_surface(members: list[str]) -> str:
    return xml_element("gml:MultiSurface", "".join(members))


def _standard_elements(attributes: dict[str, Any]) -> str:
    return "".join(
        f"<bldg:{name} {STANDARD_ELEMENT_QUALIFIERS[name]}>{value}</bldg:{name}>"
        for name, value in standard_attributes(attributes).items()
    )


def _generic_attributes(attributes: dict[str, Any]) -> str:
    """Return an element for each attribute that has a value. All but numbers become text."""
    xml = ""
    for name, value in attributes.items():
        if value is None:
            continue
        if type(value) is int:
            tag = "gen:intAttribute"
        elif isinstance(value, float):
            tag = "gen:doubleAttribute"
        else:
            tag = "gen:stringAttribute"
        quoted_name = quoteattr(ILLEGAL_IN_XML.sub("\ufffd", name))
        content = xml_element("gen:value", _escape_text(as_text(value)))
        xml += f"<{tag} name={quoted_name}>{content}</{tag}>"
    return xml


def xml_element(tag: str, content: str, element_id: str | None = None) -> str:
    """Return an element whose content is XML already."""
    if element_id:
        return f'<{tag} gml:id="{element_id}">{content}</{tag}>'
    return f"<{tag}>{content}</{tag}>"


def _escape_text(text: str) -> str:
    return escape(ILLEGAL_IN_XML.sub("\ufffd", text), {"\r": "&#13;"})


def format_numbers(values: Floats, digits: int) -> str:
    """Return the values of an array with spaces between them."""
    return " ".join(f"{value:.{digits}f}" for value in values.ravel().tolist())

"""Write CityGML 2.0, one building at a time."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import shapely

from dsmbuild.building import Building
from dsmbuild.io.models.formats import CoordinateFrame
from dsmbuild.io.table import as_text
from dsmbuild.io.units import unit_name
from dsmbuild.model import GROUND, METRES, ROOF, WALL, Floats, Solid
from dsmbuild.solid.measure import orientations

NAMESPACES = {
    "core": "http://www.opengis.net/citygml/2.0",
    "bldg": "http://www.opengis.net/citygml/building/2.0",
    "gen": "http://www.opengis.net/citygml/generics/2.0",
    "gml": "http://www.opengis.net/gml",
    "xlink": "http://www.w3.org/1999/xlink",
    "xsi": "http://www.w3.org/2001/XMLSchema-instance",
}
SCHEMAS = " ".join(
    f"{NAMESPACES[prefix]} http://schemas.opengis.net/citygml/{module}/2.0/{module}.xsd"
    for prefix, module in (("bldg", "building"), ("gen", "generics"))
)
BOUNDARY_SURFACES = (
    ROOF,
    WALL,
    GROUND,
    "ClosureSurface",
    "OuterCeilingSurface",
    "OuterFloorSurface",
)
WHOLE_LODS = ("1", "2", "3", "4")
#: The code of each `roof_shape` in the code list of SIG 3D.
ROOF_TYPE_LIST = (
    "http://www.sig3d.org/codelists/standard/building/2.0/_AbstractBuilding_roofType.xml"
)
ROOF_TYPES = {
    "flat": "1000",
    "shed": "1010",
    "gable": "1030",
    "hip": "1040",
    "mansard": "1060",
    "pyramid": "1070",
    "cross": "1130",
    "complex": "1130",
}
QUALIFIERS = {"roofType": f'codeSpace="{ROOF_TYPE_LIST}"', "measuredHeight": 'uom="m"'}
AXES = "easting northing height"  # whatever order the CRS has
ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # in any XML


class EncodedMember(NamedTuple):
    xml: str
    box: Floats | None  # (2, 3) the lowest and the highest x, y and z


def gml_id(name: str) -> str:
    """A legal id, different for every name. "_x" begins an escape, or one of the suffixes that we add."""
    legal = re.sub(r"_(?=x)|[^A-Za-z0-9_.-]", lambda found: f"_x{ord(found[0]):04X}_", name)
    return legal if re.match("[A-Za-z]", legal) else f"_{legal}"


def write_citygml(members: Iterable[EncodedMember], frame: CoordinateFrame, path: str) -> None:
    with (
        open(path, "w", encoding="utf-8", newline="\n") as out,
        tempfile.TemporaryFile(
            "w+", encoding="utf-8", newline="\n", dir=os.path.dirname(path)
        ) as spool,
    ):
        low, high = np.full(3, np.inf), np.full(3, -np.inf)
        for xml, box in members:
            spool.write(f"<core:cityObjectMember>{xml}</core:cityObjectMember>\n")
            if box is not None:
                low, high = np.minimum(low, box[0]), np.maximum(high, box[1])
        names = " ".join(f'xmlns:{prefix}="{name}"' for prefix, name in NAMESPACES.items())
        out.write(
            f'<?xml version="1.0" encoding="UTF-8"?>\n<core:CityModel {names} xsi:schemaLocation="{SCHEMAS}">\n'
        )
        if np.isfinite(low).all():
            corners = _tag("gml:lowerCorner", _numbers(low, 6)) + _tag(
                "gml:upperCorner", _numbers(high, 6)
            )
            out.write(
                f"<gml:boundedBy><gml:Envelope {_reference(frame)}>{corners}</gml:Envelope></gml:boundedBy>\n"
            )
        spool.seek(0)
        shutil.copyfileobj(spool, out)
        out.write("</core:CityModel>\n")


def _reference(frame: CoordinateFrame) -> str:
    """The envelope's attributes. They give the unit of height, which a CRS's code seldom does."""
    name = (
        f'srsName="urn:ogc:def:crs:EPSG::{frame.crs[5:]}" '
        if frame.crs and frame.crs.startswith("EPSG:")
        else ""
    )
    units = " ".join(unit_name(unit).replace(" ", "_") for unit in frame.units.xyz)
    return f'{name}srsDimension="3" axisLabels="{AXES}" uomLabels="{units}"'


def encode(building: Building) -> EncodedMember:
    """CityGML has one geometry per whole LoD, so of LoD1.2 and 1.3 it gets the latter."""
    name, digits = gml_id(building.id), 3 if building.units == METRES else 6
    rings = [
        _rings_at(polygon, building.floor / building.units.z)
        for polygon in shapely.orient_polygons(building.outline)
    ]
    xml = (
        _tag("gml:name", _text(building.id))
        + _attributes(building.properties)
        + _standard(building.attributes)
    )
    if rings:
        xml += _tag(
            "bldg:lod0FootPrint",
            _surfaces("MultiSurface", (_member(each, digits) for each in rings)),
        )
    parts = [
        {lod[0]: part[lod] for lod in sorted(part) if lod[:1] in WHOLE_LODS}
        for part in building.by_part
    ]
    if len(parts) == 1:
        xml += _geometry(building, parts[0], name, digits)
    for k, part in enumerate(parts * (len(parts) > 1), 1):
        inner = _geometry(building, part, f"{name}_xpart{k}", digits)
        xml += _tag(
            "bldg:consistsOfBuildingPart", _tag("bldg:BuildingPart", inner, f"{name}_xpart{k}")
        )
    points = [each[0] for each in rings] + [solid.xyz for part in parts for solid in part.values()]
    box = (
        np.array([pick(np.concatenate(points), axis=0) for pick in (np.min, np.max)])
        if points
        else None
    )
    return EncodedMember(_tag("bldg:Building", xml, name), box)


def standard_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what CityGML's own elements `roofType` and `measuredHeight` repeat of our attributes."""
    height = attributes.get("h_measured")
    values = {
        "roofType": ROOF_TYPES.get(str(attributes.get("roof_shape"))),
        "measuredHeight": height if isinstance(height, float) else None,
    }
    return {name: value for name, value in values.items() if value is not None}


def _standard(attributes: dict[str, Any]) -> str:
    values = standard_attributes(attributes)
    return "".join(
        f"<bldg:{name} {QUALIFIERS[name]}>{value}</bldg:{name}>" for name, value in values.items()
    )


def _geometry(building: Building, solids: dict[str, Solid], name: str, digits: int) -> str:
    """In the schema's order: LoD1 and LoD2, the typed surfaces, LoD3 and LoD4. A solid refers to its typed faces."""
    shells, bounded = {}, ""
    for lod, solid in solids.items():
        xyz, members = solid.xyz, []
        for k, (face, kind, figures) in enumerate(
            zip(solid.faces, solid.surfaces, orientations(building.in_metres(solid)))
        ):
            rings, face_id = [xyz[ring] for ring in face], f"{name}_xlod{lod}.{k}"
            if lod == "1" or kind not in BOUNDARY_SURFACES:
                members.append(_member(rings, digits))
                continue
            surface = _tag(
                f"bldg:lod{lod}MultiSurface",
                _surfaces("MultiSurface", [_member(rings, digits, face_id)]),
            )
            bounded += _tag(
                "bldg:boundedBy",
                _tag(f"bldg:{kind}", _attributes(figures if kind == ROOF else {}) + surface),
            )
            members += [f'<gml:surfaceMember xlink:href="#{face_id}"/>'] * solid.closed
        if solid.closed:
            shell = _tag("gml:Solid", _tag("gml:exterior", _surfaces("CompositeSurface", members)))
            shells[lod] = _tag(f"bldg:lod{lod}Solid", shell)
        elif members:
            shells[lod] = _tag(f"bldg:lod{lod}MultiSurface", _surfaces("MultiSurface", members))
    return (
        shells.get("1", "")
        + shells.get("2", "")
        + bounded
        + shells.get("3", "")
        + shells.get("4", "")
    )


def _rings_at(polygon: shapely.Polygon, z: float) -> list[Floats]:
    return [
        np.array([(x, y, z) for x, y in ring.coords[:-1]]) for ring in shapely.get_rings(polygon)
    ]


def _member(rings: list[Floats], digits: int, name: str | None = None) -> str:
    def each() -> Iterator[str]:
        for k, ring in enumerate(rings):
            positions = f'<gml:posList srsDimension="3">{_numbers(np.vstack([ring, ring[:1]]), digits)}</gml:posList>'
            yield _tag("gml:interior" if k else "gml:exterior", _tag("gml:LinearRing", positions))

    return _tag("gml:surfaceMember", _tag("gml:Polygon", "".join(each()), name))


def _surfaces(kind: str, members: Iterable[str]) -> str:
    return _tag(f"gml:{kind}", "".join(members))


def _attributes(values: dict[str, Any]) -> str:
    xml = ""
    for name, value in values.items():
        if value is not None:
            kind = (
                "int" if type(value) is int else "double" if isinstance(value, float) else "string"
            )
            label, content = (
                quoteattr(ILLEGAL.sub("\ufffd", name)),
                _tag("gen:value", _text(as_text(value))),
            )
            xml += f"<gen:{kind}Attribute name={label}>{content}</gen:{kind}Attribute>"
    return xml


def _tag(name: str, content: str, identity: str | None = None) -> str:
    return (
        f'<{name} gml:id="{identity}">{content}</{name}>'
        if identity
        else f"<{name}>{content}</{name}>"
    )


def _text(text: str) -> str:
    return escape(ILLEGAL.sub("\ufffd", text), {"\r": "&#13;"})


def _numbers(values: Floats, digits: int) -> str:
    return " ".join(f"{value:.{digits}f}" for value in values.ravel().tolist())

"""The pieces of CityGML that a patch writes: rings, new faces, attributes and envelopes."""

import hashlib
import re
from typing import Any
from xml.etree.ElementTree import Element

from dsmbuild.io.models.citygml import CITYGML_NAMESPACES, standard_attributes
from dsmbuild.io.models.citygml_read import local_tag
from dsmbuild.refine.patching.changes import PatchLosses
from dsmbuild.refine.patching.xml_splice import ByteEdit, XmlSplicer

#: A new element declares its own prefixes, since the file may use others.
GML_PREFIX_DECLARATION = f'xmlns:gml="{CITYGML_NAMESPACES["gml"]}"'
#: A corner of an envelope in three dimensions. The groups are its x and y together, and its z.
ENVELOPE_CORNER_PATTERN = re.compile(
    r"\s*([\d.eE+-]+\s+[\d.eE+-]+\s+)([+-]?\d+\.?\d*)\s*", re.ASCII
)

#: The closed rings of one face, with each position written out as "x y z".
RingTexts = list[list[str]]


def pos_list_xml(prefix: str, ring: list[str]) -> str:
    """Return the content of a LinearRing. `prefix` is that of GML, with its colon."""
    return f'<{prefix}posList srsDimension="3">{" ".join(ring)}</{prefix}posList>'


def rings_xml(prefix: str, rings: RingTexts) -> str:
    """Return the content of a Polygon. `prefix` is that of GML, with its colon."""
    xml = ""
    for index, ring in enumerate(rings):
        side = prefix + ("exterior" if index == 0 else "interior")
        positions = pos_list_xml(prefix, ring)
        xml += f"<{side}><{prefix}LinearRing>{positions}</{prefix}LinearRing></{side}>"
    return xml


def polygon_member_xml(rings: RingTexts) -> str:
    """Return a surface member that holds a polygon."""
    polygon = f"<gml:Polygon>{rings_xml('gml:', rings)}</gml:Polygon>"
    return f"<gml:surfaceMember {GML_PREFIX_DECLARATION}>{polygon}</gml:surfaceMember>"


def linked_member_xml(gml_id: str) -> str:
    """Return a surface member that refers to a polygon elsewhere."""
    xlink = f'xmlns:xlink="{CITYGML_NAMESPACES["xlink"]}"'
    return f'<gml:surfaceMember {GML_PREFIX_DECLARATION} {xlink} xlink:href="#{gml_id}"/>'


def new_polygon_id(owner_id: str, rings: RingTexts) -> str:
    """Return a gml:id for a new face, which is the same in every run."""
    digest = hashlib.sha256(ascii((owner_id, rings)).encode()).hexdigest()
    return f"refined-{digest[:16]}"


def typed_surface_xml(sibling: Element, kind: str, gml_id: str, rings: RingTexts) -> str:
    """Return a boundedBy element with one polygon, in the CityGML version of its sibling."""
    return (
        f'<bldg:boundedBy xmlns:bldg="{_namespace(sibling)}" {GML_PREFIX_DECLARATION}>'
        f"<bldg:{kind}><bldg:lod2MultiSurface><gml:MultiSurface><gml:surfaceMember>"
        f'<gml:Polygon gml:id="{gml_id}">{rings_xml("gml:", rings)}</gml:Polygon>'
        f"</gml:surfaceMember></gml:MultiSurface></bldg:lod2MultiSurface></bldg:{kind}>"
        "</bldg:boundedBy>"
    )


def update_gml_attributes(
    xml: XmlSplicer, owner: Element, values: dict[str, Any], losses: PatchLosses
) -> list[ByteEdit]:
    """Return the edits that give a city object's or a surface's attributes their new values.

    An attribute whose new value is None is removed. Those that may be stale are added to `losses`.
    """
    # A generic attribute has a name and a value element. A standard one is known by its tag.
    attributes = {child.get("name") or local_tag(child): child for child in owner}
    edits = []
    for name, attribute in attributes.items():
        if name not in values or len(attribute) == 0:
            continue
        if values[name] is None:
            edits.append(xml.remove(attribute))
        else:
            edits.append(xml.replace_content(attribute[0], _xml_value(values[name])))

    standard_values = standard_attributes(values)
    for name, value in standard_values.items():
        if name in attributes:
            edits.append(xml.replace_content(attributes[name], str(value)))

    was_level = "slope" in attributes and "azimuth" not in attributes
    if was_level and values.get("azimuth") is not None:
        slope = attributes["slope"]
        azimuth_xml = (
            f'<gen:doubleAttribute xmlns:gen="{_namespace(slope)}" name="azimuth">'
            f"<gen:value>{values['azimuth']}</gen:value></gen:doubleAttribute>"
        )
        edits.append(xml.insert_after(slope, azimuth_xml))
    losses.count_stale(attributes, values | standard_values)
    return edits


def widen_envelope(xml: XmlSplicer, owner: Element, low: float, high: float) -> list[ByteEdit]:
    """Return the edits that make an element's envelope, if it has one, hold these heights."""
    edits = []
    for bounded_by in children_named(owner, "boundedBy"):
        for envelope in children_named(bounded_by, "Envelope"):
            # The lower corner comes first, and the upper corner second.
            for corner, height, outermost in zip(envelope, (low, high), (min, max)):
                match = ENVELOPE_CORNER_PATTERN.fullmatch(corner.text or "")
                if not match:
                    continue
                xy, z = match.groups()
                if outermost(float(z), height) != float(z):
                    edits.append(xml.replace_content(corner, f"{xy}{height}"))
    return edits


def children_named(element: Element, tag: str) -> list[Element]:
    """Return the children that have this tag, in any namespace."""
    return [child for child in element if local_tag(child) == tag]


def descendants_named(element: Element, tag: str) -> list[Element]:
    """Return the elements at any depth that have this tag, in any namespace."""
    return [descendant for descendant in element.iter() if local_tag(descendant) == tag]


def _namespace(element: Element) -> str:
    """Return the URI from a tag of the form "{uri}name"."""
    return element.tag[1:].partition("}")[0]


def _xml_value(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)

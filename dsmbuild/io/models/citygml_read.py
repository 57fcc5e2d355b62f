"""Read CityGML 1.0 and 2.0 as the documents that CityJSONSeq would have.

The file is parsed as a stream, and each topmost city object (a *member*) is dropped from the tree
once it has been translated. XML entities are refused, and nothing is fetched from the network.
"""

import functools
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from dsmbuild.errors import InputError
from dsmbuild.io.crs import crs_from_reference, horizontal_crs, is_in_area_of_use
from dsmbuild.io.models.citygml import gml_id, standard_attributes
from dsmbuild.io.paths import unreadable_error
from dsmbuild.model import Face

GML_ID = "{http://www.opengis.net/gml}id"
XLINK_HREF = "{http://www.w3.org/1999/xlink}href"
CITY_MODEL_TAG = re.compile(r"\{http://www.opengis.net/citygml/[12]\.0\}CityModel")
#: The tag of a geometry. Its groups are the LoD and the form.
GML_GEOMETRY_TAG = re.compile(r"lod(\d)(Solid|MultiSurface|FootPrint|RoofEdge)")
#: The elements that hold the topmost city objects.
GML_MEMBER_TAGS = ("cityObjectMember", "featureMember", "featureMembers")
#: The elements that hold a city object within another.
GML_CHILD_TAGS = ("consistsOfBuildingPart", "outerBuildingInstallation")
#: The type of each kind of attribute that is a number. All others are text.
GML_NUMBER_TYPES = {
    "intAttribute": int,
    "yearOfConstruction": int,
    "yearOfDemolition": int,
    "storeysAboveGround": int,
    "storeysBelowGround": int,
    "doubleAttribute": float,
    "measureAttribute": float,
    "measuredHeight": float,
}
#: A member follows each xlink at most this often, since links to links could multiply without end.
MAX_XLINK_USES = 1000
#: The EPSG codes of the names that the German states (AdV) give their CRSs.
ADV_CRS_CODES = {
    "ETRS89_UTM31": "EPSG:25831",
    "ETRS89_UTM32": "EPSG:25832",
    "ETRS89_UTM33": "EPSG:25833",
    "DE_DHDN_3GK2": "EPSG:31466",
    "DE_DHDN_3GK3": "EPSG:31467",
    "DE_DHDN_3GK4": "EPSG:31468",
    "DE_DHDN_3GK5": "EPSG:31469",
}

#: Elements by the xlink that refers to them, which is "#" and their `gml:id`.
XlinkIndex = dict[str, Element]

log = logging.getLogger(__name__)


def read_citygml(path: str) -> Iterator[dict[str, Any]]:
    """Yield a CityJSON header, and then a feature for each member."""
    reference: dict[str, str] = {}
    try:
        members = city_members(path, reference)
        # A file without an envelope names its CRS only within its members.
        first = list(islice(members, 1))
        header = _cityjson_header(reference)
        yield header

        shared = functools.cache(lambda: shared_index(path))
        swaps_axes = None
        for number, element in enumerate(chain(first, members), 1):
            feature = CityGmlMember(element, f"object-{number}", path, shared).feature
            vertices = feature["vertices"]
            if swaps_axes is None and vertices:
                crs = header["metadata"]["referenceSystem"]
                axis_labels = reference.get("axisLabels", "")
                swaps_axes = _is_northing_first(crs, axis_labels, vertices[0], path)
            if swaps_axes:
                feature["vertices"] = [(x, y, z) for y, x, z in vertices]
            yield feature
    except DefusedXmlException as error:
        raise InputError(
            f"{path}: declares XML entities, which are not read; remove its DOCTYPE"
        ) from error
    except (OSError, ParseError, LookupError, ValueError) as error:
        raise unreadable_error(path, "CityGML", error) from error


def city_members(path: str, reference: dict[str, str], parser: Any = None) -> Iterator[Element]:
    """Yield the topmost city objects of a file.

    `reference` is filled with the XML attributes of the first element that describes the CRS.
    """
    with open(path, "rb") as file:
        events = iterparse(file, ("start", "end"), parser)
        _, root = next(events)
        if not CITY_MODEL_TAG.fullmatch(root.tag):
            raise InputError(
                f"{path}: is XML, but not CityGML 1.0 or 2.0; give a CityModel of those"
            )
        parents = [root]
        for event, element in events:
            if event == "start":
                parents.append(element)
                if not reference and (element.get("srsName") or element.get("uomLabels")):
                    reference.update(element.attrib)
                continue
            parents.pop()
            if parents and local_tag(parents[-1]) in GML_MEMBER_TAGS:
                yield element
                parents[-1].remove(element)


def shared_index(path: str) -> XlinkIndex:
    """Return the elements of the members that other members refer to.

    This takes two more passes over the file, which few files need.
    """
    wanted: set[str | None] = set()
    for member in city_members(path, {}):
        links = {element.get(XLINK_HREF) for element in member.iter()}
        wanted |= links - _xlink_index(member).keys()
    shared: XlinkIndex = {}
    for member in city_members(path, {}):
        index = _xlink_index(member)
        if not wanted.isdisjoint(index):
            shared.update(index)
    return shared


def local_tag(element: Element) -> str:
    """Return an element's tag without its namespace."""
    return element.tag.rpartition("}")[2]


def geometry_forms(owner: Element) -> Iterator[tuple[str, str, Element]]:
    """Yield the LoD, the form (such as "Solid") and the element of each geometry of an object."""
    for child in owner:
        if match := GML_GEOMETRY_TAG.fullmatch(local_tag(child)):
            yield match[1], match[2], child


class CityGmlMember:
    """A topmost city object and its children, translated to a CityJSON feature.

    Parameters
    ----------
    element : Element
        The topmost city object.
    fallback : str
        Its id if it has no `gml:id`.
    path : str
        The file, for messages.
    shared : callable
        Returns the file's `shared_index`. It is called only for an xlink that leaves this member.

    Attributes
    ----------
    feature : dict
        The "CityObjects" and their "vertices", which are in the file's own coordinates.
    elements : dict
        The element of each city object, by its id.
    """

    def __init__(
        self, element: Element, fallback: str, path: str, shared: Callable[[], XlinkIndex]
    ) -> None:
        self._path = path
        self._own_index = _xlink_index(element)
        self._shared_index = shared
        self._xlink_uses: Counter[str] = Counter()
        self._vertex_index: dict[tuple[float, ...], int] = {}
        self._objects: dict[str, Any] = {}
        self.elements: dict[str, Element] = {}

        name = element.get(GML_ID) or fallback
        label = next((child.text or "" for child in element if local_tag(child) == "name"), "")
        if gml_id(label) == name:
            # dsmbuild escapes a building's id for `gml:id`, and keeps the real one as `gml:name`.
            name = label
        self._add_object(element, name, parents=[])
        self.feature: dict[str, Any] = {
            "CityObjects": self._objects,
            "vertices": list(self._vertex_index),
        }

    def polygons(self, element: Element, turned: bool = False) -> Iterator[tuple[Element, bool]]:
        """Yield each polygon within an element or behind its xlinks, and whether it is reversed."""
        if link := element.get(XLINK_HREF):
            element = self._follow(link)
        if local_tag(element) in ("Polygon", "PolygonPatch", "Triangle"):
            yield element, turned
            return
        if element.get("orientation") == "-":
            turned = not turned
        for child in element:
            # Outside a polygon, an interior is a cavity in a solid.
            if local_tag(child) != "interior":
                yield from self.polygons(child, turned)

    def face(self, polygon: Element, turned: bool) -> Face:
        """Return the rings of a polygon as vertex indices, in reverse if it is `turned`."""
        index = self._vertex_index
        face = []
        for ring in _descendants(polygon, "LinearRing"):
            points = _ring_points(ring)
            if turned:
                points.reverse()
            face.append([index.setdefault(point, len(index)) for point in points])
        return face

    def _follow(self, link: str) -> Element:
        """Return the element that an xlink refers to."""
        index = self._own_index if link in self._own_index else self._shared_index()
        if link not in index:
            raise ValueError(f"it refers to {link!r}, which is not in the file")
        self._xlink_uses[link] += 1
        if self._xlink_uses[link] > MAX_XLINK_USES:
            raise ValueError(f"it refers to {link!r} over {MAX_XLINK_USES} times")
        return index[link]

    def _add_object(self, element: Element, name: str, parents: list[str]) -> None:
        """Translate a city object, and then its children."""
        self.elements[name] = element
        self._objects[name] = {
            "type": local_tag(element),
            "parents": parents,
            "attributes": _object_attributes(element, name),
        }
        try:
            self._objects[name]["geometry"] = list(self._geometries(element))
        except (ValueError, RecursionError) as error:
            message = "%s: the geometry of %r is left out, since it is damaged (%s)"
            log.warning(message, self._path, name, error)
        for number, holder in enumerate(element):
            if local_tag(holder) in GML_CHILD_TAGS and len(holder) > 0:
                child = holder[0]
                self._add_object(child, child.get(GML_ID) or f"{name}-{number}", parents=[name])

    def _geometries(self, element: Element) -> Iterator[dict[str, Any]]:
        """Yield the geometries of a city object: at each LoD its solids, or else its surfaces.

        A typed surface, such as a roof, may be shared with those or be a copy of one of their
        faces. The two are therefore matched by the vertices of their outer ring.
        """
        forms = {(lod, form): child for lod, form, child in geometry_forms(element)}
        typed_by_lod = self._typed_faces(element)
        for lod in sorted({lod for lod, _ in forms} | typed_by_lod.keys()):
            typed = typed_by_lod.get(lod, [])
            kind_by_ring = {frozenset(face[0]): kind for face, kind in typed}
            is_solid = (lod, "Solid") in forms
            if is_solid:
                holder = forms[lod, "Solid"]
                solids = _descendants(holder, "Solid") or [holder]
                shells = [self._faces(solid) for solid in solids]
            else:
                loose = self._loose_faces(forms, lod)
                untyped = [face for face in loose if frozenset(face[0]) not in kind_by_ring]
                shells = [untyped + [face for face, _ in typed]]
            for faces in shells:
                kinds = [kind_by_ring.get(frozenset(face[0])) for face in faces]
                yield _cityjson_geometry(lod, faces, kinds, is_solid)

    def _typed_faces(self, element: Element) -> dict[str, list[tuple[Face, str]]]:
        """Return the faces of a city object's boundary surfaces, each with its type, by LoD."""
        surfaces: list[Element] = []
        for child in element:
            if local_tag(child) == "boundedBy":
                surfaces.extend(child)
        typed: dict[str, list[tuple[Face, str]]] = {}
        for surface in surfaces:
            kind = local_tag(surface)
            for lod, _, geometry in geometry_forms(surface):
                typed.setdefault(lod, []).extend((face, kind) for face in self._faces(geometry))
        return typed

    def _loose_faces(self, forms: dict[tuple[str, str], Element], lod: str) -> list[Face]:
        """Return the faces of the best form other than a solid that an object has at a LoD."""
        for form in ("MultiSurface", "FootPrint", "RoofEdge"):
            if (lod, form) in forms:
                return self._faces(forms[lod, form])
        return []

    def _faces(self, element: Element) -> list[Face]:
        """Return each face within an element once, without the rings that are empty."""
        faces = []
        for polygon, turned in dict.fromkeys(self.polygons(element)):
            face = self.face(polygon, turned)
            if face and face[0]:
                faces.append([ring for ring in face if ring])
        return faces


def _xlink_index(member: Element) -> XlinkIndex:
    return {f"#{element.get(GML_ID)}": element for element in member.iter() if element.get(GML_ID)}


def _descendants(ancestor: Element, *tags: str) -> list[Element]:
    return [element for element in ancestor.iter() if local_tag(element) in tags]


def _cityjson_header(reference: dict[str, str]) -> dict[str, Any]:
    """Return a header with the CRS. The member "heightUnit" is dsmbuild's own addition."""
    crs = reference.get("srsName")
    if crs:
        crs = next((code for name, code in ADV_CRS_CODES.items() if name in crs), crs)
    units = reference.get("uomLabels", "").split()
    return {
        "type": "CityJSON",
        "metadata": {"referenceSystem": crs},
        "CityObjects": {},
        "vertices": [],
        "heightUnit": units[2] if len(units) == 3 else None,
    }


def _is_northing_first(
    crs_name: str | None, axis_labels: str, point: tuple[float, ...], path: str
) -> bool:
    """Return whether the first coordinate of the file's points is the northing.

    GML has the CRS's own order of axes, but many files ignore that. Unless the axes are labelled,
    the order is the one that puts a point of the file within the area of the CRS.
    """
    crs = crs_from_reference(crs_name)
    if not crs or not crs.is_projected or horizontal_crs(crs).axis_info[0].direction != "north":
        return False
    if axis_labels.lower().startswith(("e", "n")):
        return axis_labels.lower().startswith("n")
    fits_as_written = is_in_area_of_use(crs, point[0], point[1])
    fits_swapped = is_in_area_of_use(crs, point[1], point[0])
    if fits_as_written == fits_swapped:
        log.warning(
            "%s: its CRS has the northing first, but the first coordinate is taken as the easting",
            path,
        )
    return fits_swapped and not fits_as_written


def _ring_points(ring: Element) -> list[tuple[float, float, float]]:
    """Return the points of a `LinearRing`, without the closing one. A 2D ring lies at height 0."""
    positions = _descendants(ring, "posList", "pos", "coordinates")
    text = " ".join(element.text or "" for element in positions)
    numbers = [float(word) for word in text.replace(",", " ").split()]
    if len(ring) > 0 and ring[-1].get("srsDimension") == "2":
        points = [(x, y, 0.0) for x, y in zip(numbers[::2], numbers[1::2], strict=True)]
    else:
        points = list(zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True))
    if points and points[0] == points[-1]:
        points.pop()
    return points


def _cityjson_geometry(
    lod: str, faces: list[Face], kinds: list[str | None], is_solid: bool
) -> dict[str, Any]:
    """Return a geometry in which each typed face has a semantic surface of its own."""
    values = [number if kind else None for number, kind in enumerate(kinds)]
    return {
        "type": "Solid" if is_solid else "MultiSurface",
        "lod": lod,
        "boundaries": [faces] if is_solid else faces,
        "semantics": {
            "surfaces": [{"type": kind} for kind in kinds],
            "values": [values] if is_solid else values,
        },
    }


def _object_attributes(element: Element, object_id: str) -> dict[str, Any]:
    """Return the attributes of a city object. One that occurs several times becomes a list."""
    occurrences: dict[str, list[Any]] = {}
    for name, value in _attribute_values(element):
        repeats_id = name == "name" and value == object_id.strip()
        if not repeats_id:
            occurrences.setdefault(name, []).append(value)
    attributes = {
        name: values if len(values) > 1 else values[0] for name, values in occurrences.items()
    }
    # The writer repeats two of dsmbuild's attributes in CityGML's own elements.
    for name, value in standard_attributes(attributes).items():
        if attributes.get(name) == value:
            del attributes[name]
    return attributes


def _attribute_values(element: Element, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the generic attributes of an element, and the standard ones that are a plain value."""
    for child in element:
        kind = local_tag(child)
        if kind == "genericAttributeSet":
            yield from _attribute_values(child, f"{prefix}{child.get('name')}.")
        elif len(child) == 0:
            if text := (child.text or "").strip():
                yield prefix + kind, _parse_attribute(text, kind)
        elif kind.endswith("Attribute"):
            yield prefix + child.get("name", kind), _parse_attribute(child[0].text or "", kind)


def _parse_attribute(text: str, kind: str) -> Any:
    """Return a value as the number that its kind calls for, or else as text."""
    try:
        return GML_NUMBER_TYPES.get(kind, str)(text)
    except ValueError:
        return text

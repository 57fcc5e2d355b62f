"""Read CityGML 1.0 and 2.0, a city object at a time, as the documents that CityJSONSeq would have."""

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

GML_ID, XLINK_HREF = "{http://www.opengis.net/gml}id", "{http://www.w3.org/1999/xlink}href"
GEOMETRY = re.compile(r"lod(\d)(Solid|MultiSurface|FootPrint|RoofEdge)")
MEMBERS = ("cityObjectMember", "featureMember", "featureMembers")
NUMBERS = {
    **dict.fromkeys(("intAttribute", "yearOfConstruction", "yearOfDemolition"), int),
    **dict.fromkeys(("storeysAboveGround", "storeysBelowGround"), int),
    **dict.fromkeys(("doubleAttribute", "measureAttribute", "measuredHeight"), float),
}
#: References to references could multiply without end, so one object follows each at most this often.
MOST_REFERENCES = 1000
ADV = {  # the German states' names
    **{f"ETRS89_UTM{zone}": f"EPSG:{25800 + zone}" for zone in (31, 32, 33)},
    **{f"DE_DHDN_3GK{zone}": f"EPSG:{31464 + zone}" for zone in (2, 3, 4, 5)},
}

Polygon = tuple[Element, bool]  # and whether it is turned over
Index = dict[str, Element]  # by the xlink that refers to it

log = logging.getLogger(__name__)


def read_citygml(path: str) -> Iterator[dict[str, Any]]:
    """A header, and then a feature per member. Entities are refused, and nothing is fetched."""
    reference: dict[str, str] = {}
    try:
        objects, is_swapped = city_members(path, reference), None
        first = list(islice(objects, 1))
        yield (header := _header(reference))
        shared = functools.cache(lambda: shared_index(path))
        for count, element in enumerate(chain(first, objects), 1):
            feature = CityGmlMember(element, f"object-{count}", path, shared).feature
            if is_swapped is None and feature["vertices"]:
                crs, labels = header["metadata"]["referenceSystem"], reference.get("axisLabels", "")
                is_swapped = _is_northing_first(crs, labels, feature["vertices"][0], path)
            yield (
                feature | {"vertices": [(x, y, z) for y, x, z in feature["vertices"]]}
                if is_swapped
                else feature
            )
    except DefusedXmlException as error:
        raise InputError(
            f"{path}: declares XML entities, which are not read; remove its DOCTYPE"
        ) from error
    except (OSError, ParseError, LookupError, ValueError) as error:
        raise unreadable_error(path, "CityGML", error) from error


def city_members(path: str, reference: dict[str, str], parser: Any = None) -> Iterator[Element]:
    """The topmost city objects. `reference` gets the attributes of the first element that describes the CRS."""
    with open(path, "rb") as file:
        events = iterparse(file, ("start", "end"), parser)
        parents = [next(events)[1]]
        if not re.fullmatch(r"\{http://www.opengis.net/citygml/[12]\.0\}CityModel", parents[0].tag):
            raise InputError(
                f"{path}: is XML, but not CityGML 1.0 or 2.0; give a CityModel of those"
            )
        for event, element in events:
            if event == "start":
                parents.append(element)
                if not reference and (element.get("srsName") or element.get("uomLabels")):
                    reference |= element.attrib
                continue
            parents.pop()
            if parents and tag_of(parents[-1]) in MEMBERS:
                yield element
                parents[-1].remove(element)


def shared_index(path: str) -> Index:
    """What members refer to in other members. That takes two more passes, which few files need."""
    wanted: set[str | None] = set()
    for element in city_members(path, {}):
        wanted |= {each.get(XLINK_HREF) for each in element.iter()} - _index(element).keys()
    indexes = map(_index, city_members(path, {}))
    return {
        link: each
        for index in indexes
        if not wanted.isdisjoint(index)
        for link, each in index.items()
    }


def _index(element: Element) -> Index:
    return {f"#{each.get(GML_ID)}": each for each in element.iter() if each.get(GML_ID)}


def _header(reference: dict[str, str]) -> dict[str, Any]:
    name, units = reference.get("srsName"), reference.get("uomLabels", "").split()
    metadata = {
        "referenceSystem": next((code for key, code in ADV.items() if key in (name or "")), name)
    }
    header = {"type": "CityJSON", "metadata": metadata, "CityObjects": {}, "vertices": []}
    return header | {"heightUnit": units[2] if len(units) == 3 else None}


def _is_northing_first(name: str | None, labels: str, point: tuple[float, ...], path: str) -> bool:
    """GML has the CRS's own order of axes, but many files ignore that. So it is asked where the point would lie."""
    crs = crs_from_reference(name)
    if not crs or not crs.is_projected or horizontal_crs(crs).axis_info[0].direction != "north":
        return False
    if labels.lower().startswith(("e", "n")):
        return labels.lower().startswith("n")
    as_written, swapped = (
        is_in_area_of_use(crs, point[0], point[1]),
        is_in_area_of_use(crs, point[1], point[0]),
    )
    if as_written == swapped:
        log.warning(
            "%s: its CRS has the northing first, but the first coordinate is taken as the easting",
            path,
        )
    return swapped and not as_written


def tag_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


class CityGmlMember:
    """A topmost city object: as a CityJSON `feature`, and the `elements` of its city objects."""

    def __init__(
        self, element: Element, fallback: str, path: str, shared: Callable[[], Index]
    ) -> None:
        self._own, self._shared = _index(element), shared
        self._places: dict[tuple[float, ...], int] = {}
        self._followed: Counter[str] = Counter()
        self._objects: dict[str, Any] = {}
        self.elements: dict[str, Element] = {}
        self._path, name = path, element.get(GML_ID) or fallback
        label = next((child.text or "" for child in element if tag_of(child) == "name"), "")
        self._add(element, label if gml_id(label) == name else name, [])
        self.feature: dict[str, Any] = {
            "CityObjects": self._objects,
            "vertices": list(self._places),
        }

    def _add(self, element: Element, name: str, parents: list[str]) -> None:
        self.elements[name] = element
        values: dict[str, list[Any]] = {}
        for key, value in _attributes(element):
            if (key, value) != ("name", name.strip()):
                values.setdefault(key, []).append(value)
        attributes = {key: its if len(its) > 1 else its[0] for key, its in values.items()}
        for key, value in standard_attributes(attributes).items():
            if attributes.get(key) == value:  # It only repeats one of ours.
                del attributes[key]
        self._objects[name] = {
            "type": tag_of(element),
            "parents": parents,
            "attributes": attributes,
        }
        try:
            self._objects[name]["geometry"] = list(self._geometries(element))
        except (ValueError, RecursionError) as error:
            log.warning(
                "%s: the geometry of %r is left out, since it is damaged (%s)",
                self._path,
                name,
                error,
            )
        for k, child in enumerate(element):
            if tag_of(child) in ("consistsOfBuildingPart", "outerBuildingInstallation") and len(
                child
            ):
                self._add(child[0], child[0].get(GML_ID) or f"{name}-{k}", [name])

    def _geometries(self, element: Element) -> Iterator[dict[str, Any]]:
        """A LoD's solid if it has one, and else its surfaces. A typed surface may be shared with those, or a copy."""
        own = {(lod, form): child for lod, form, child in geometry_forms(element)}
        typed: dict[str, list[tuple[Face, str]]] = {}
        for surface in (
            each for child in element if tag_of(child) == "boundedBy" for each in child
        ):
            for lod, _, child in geometry_forms(surface):
                typed.setdefault(lod, []).extend(
                    (face, tag_of(surface)) for face in self._faces(child)
                )
        for lod in sorted({lod for lod, _ in own} | typed.keys()):
            kinds = {frozenset(face[0]): kind for face, kind in typed.get(lod, [])}
            if (solid := own.get((lod, "Solid"))) is not None:
                shells = [
                    self._faces(each)
                    for each in [s for s in solid.iter() if tag_of(s) == "Solid"] or [solid]
                ]
            else:
                forms = (
                    own[lod, form]
                    for form in ("MultiSurface", "FootPrint", "RoofEdge")
                    if (lod, form) in own
                )
                loose = [face for each in islice(forms, 1) for face in self._faces(each)]
                untyped = [face for face in loose if frozenset(face[0]) not in kinds]
                shells = [untyped + [face for face, _ in typed.get(lod, [])]]
            for faces in shells:
                yield _geometry(
                    lod, faces, [kinds.get(frozenset(face[0])) for face in faces], solid is not None
                )

    def _faces(self, element: Element) -> list[Face]:
        """Without the rings that are empty."""
        faces = (self.face(*each) for each in dict.fromkeys(self.polygons(element)))
        return [list(filter(None, face)) for face in faces if face and face[0]]

    def polygons(self, element: Element, turned: bool = False) -> Iterator[Polygon]:
        if link := element.get(XLINK_HREF):
            if link not in (index := self._own if link in self._own else self._shared()):
                raise ValueError(f"it refers to {link!r}, which is not in the file")
            self._followed[link] += 1
            if self._followed[link] > MOST_REFERENCES:
                raise ValueError(f"it refers to {link!r} over {MOST_REFERENCES} times")
            element = index[link]
        if tag_of(element) in ("Polygon", "PolygonPatch", "Triangle"):
            yield element, turned
            return
        for child in element:
            if tag_of(child) != "interior":  # a cavity
                yield from self.polygons(child, turned != (element.get("orientation") == "-"))

    def face(self, polygon: Element, turned: bool) -> Face:
        face = []
        for ring in (each for each in polygon.iter() if tag_of(each) == "LinearRing"):
            text = " ".join(
                each.text or ""
                for each in ring.iter()
                if tag_of(each) in ("posList", "pos", "coordinates")
            )
            numbers = list(map(float, text.replace(",", " ").split()))
            is_flat = any(each.get("srsDimension") == "2" for each in ring[-1:])
            points = (
                [(*xy, 0.0) for xy in zip(numbers[::2], numbers[1::2], strict=True)]
                if is_flat
                else None
            )
            points = points or list(zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True))
            points = points[: -1 if points[:1] == points[-1:] else None][:: -1 if turned else 1]
            face.append([self._places.setdefault(point, len(self._places)) for point in points])
        return face


def geometry_forms(owner: Element) -> Iterator[tuple[str, str, Element]]:
    """The LoD and the form of each of its geometries."""
    return (
        (found[1], found[2], child)
        for child in owner
        if (found := GEOMETRY.fullmatch(tag_of(child)))
    )


def _geometry(
    lod: str, faces: list[Face], kinds: list[str | None], is_solid: bool
) -> dict[str, Any]:
    values = [k if kind else None for k, kind in enumerate(kinds)]
    return {
        "type": "Solid" if is_solid else "MultiSurface",
        "lod": lod,
        "boundaries": [faces] if is_solid else faces,
        "semantics": {
            "surfaces": [{"type": kind} for kind in kinds],
            "values": [values] if is_solid else values,
        },
    }


def _attributes(element: Element, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The generic attributes, and the standard ones that are a plain value."""
    for child in element:
        kind = tag_of(child)
        if kind == "genericAttributeSet":
            yield from _attributes(child, f"{prefix}{child.get('name')}.")
            continue
        is_generic = kind.endswith("Attribute") and len(child)
        text = (
            (child[0].text or "")
            if is_generic
            else None
            if len(child)
            else (child.text or "").strip() or None
        )
        if text is not None:
            yield prefix + (child.get("name", kind) if is_generic else kind), _typed(text, kind)


def _typed(text: str, kind: str) -> Any:
    try:
        return NUMBERS.get(kind, str)(text)
    except ValueError:
        return text

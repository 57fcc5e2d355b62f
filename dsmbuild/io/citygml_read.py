"""Read CityGML 1.0 and 2.0, a city object at a time, as the documents that CityJSONSeq would have."""

import logging
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from dsmbuild.errors import InputError
from dsmbuild.io.citygml import gml_id
from dsmbuild.io.paths import unreadable

ID, HREF = "{http://www.opengis.net/gml}id", "{http://www.w3.org/1999/xlink}href"
GEOMETRY = re.compile(r"lod(\d)(Solid|MultiSurface|FootPrint)")
NUMBERS = {
    **dict.fromkeys(("intAttribute", "yearOfConstruction", "yearOfDemolition"), int),
    **dict.fromkeys(("storeysAboveGround", "storeysBelowGround"), int),
    **dict.fromkeys(("doubleAttribute", "measureAttribute", "measuredHeight"), float),
}
ADV = {"ETRS89_UTM32": "EPSG:25832", "ETRS89_UTM33": "EPSG:25833"}  # the German states' names

Polygon = tuple[Element, bool]  # and whether it is turned over

log = logging.getLogger(__name__)


def read_citygml(path: str) -> Iterator[dict[str, Any]]:
    """A header, and then a feature per member. Entities are refused, and nothing is fetched."""
    try:
        with open(path, "rb") as file:
            events, crs, count = iterparse(file, ("start", "end")), None, 0
            _, root = next(events)
            if not re.fullmatch(r"\{http://www.opengis.net/citygml/[12]\.0\}CityModel", root.tag):
                raise InputError(f"{path}: is XML, but not CityGML 1.0 or 2.0; give a CityModel of those")
            for event, element in events:
                crs = crs or element.get("srsName")
                if event == "end" and _name(element) in ("cityObjectMember", "featureMember") and len(element):
                    if not count:
                        yield _header(crs)
                    count += 1
                    yield _Member(element[0], f"object-{count}", path).feature
                    element.clear()
            if not count:
                yield _header(crs)
    except DefusedXmlException as error:
        raise InputError(f"{path}: declares XML entities, which are not read; remove its DOCTYPE") from error
    except (OSError, ParseError, LookupError, ValueError) as error:
        raise unreadable(path, "CityGML", error) from error


def _header(crs: str | None) -> dict[str, Any]:
    first = re.search(r"EPSG(?:/0/|:[\d.]*:|:|\.xml#)(\d+)", crs or "", re.IGNORECASE)  # of a compound, the horizontal
    name = f"EPSG:{first[1]}" if first else next((code for key, code in ADV.items() if key in (crs or "")), None)
    return {"type": "CityJSON", "metadata": {"referenceSystem": name}, "CityObjects": {}, "vertices": []}


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


class _Member:
    def __init__(self, element: Element, fallback: str, path: str) -> None:
        self._by_id = {f"#{each.get(ID)}": each for each in element.iter() if each.get(ID)}
        self._places: dict[tuple[float, ...], int] = {}
        self._objects: dict[str, Any] = {}
        self._path, name = path, element.get(ID) or fallback
        label = next((child.text or "" for child in element if _name(child) == "name"), "")
        self._add(element, label if gml_id(label) == name else name, [])
        self.feature = {"CityObjects": self._objects, "vertices": list(self._places)}

    def _add(self, element: Element, name: str, parents: list[str]) -> None:
        attributes = {key: value for key, value in _attributes(element) if (key, value) != ("name", name.strip())}
        self._objects[name] = {"type": _name(element), "parents": parents, "attributes": attributes}
        try:
            self._objects[name]["geometry"] = list(self._geometries(element))
        except (KeyError, ValueError, RecursionError) as error:
            log.warning("%s: the geometry of %r is left out, since it is damaged (%r)", self._path, name, error)
        for k, child in enumerate(element):
            if _name(child) in ("consistsOfBuildingPart", "outerBuildingInstallation") and len(child):
                self._add(child[0], child[0].get(ID) or f"{name}-{k}", [name])

    def _geometries(self, element: Element) -> Iterator[dict[str, Any]]:
        """A LoD's solid if it has one, and else its surfaces."""
        kinds: dict[Element, str] = {}
        solids, loose = dict[str, list[list[Polygon]]](), dict[str, list[Polygon]]()
        surfaces = [each for child in element if _name(child) == "boundedBy" for each in child]
        for owner in (element, *surfaces):
            for child in owner:
                if not (found := GEOMETRY.fullmatch(_name(child))):
                    continue
                if found[2] == "Solid":
                    shells = [each for each in child.iter() if _name(each) == "Solid"] or [child]
                    solids[found[1]] = [list(self._polygons(each)) for each in shells]
                else:
                    loose.setdefault(found[1], []).extend(polygons := list(self._polygons(child)))
                    kinds |= {polygon: _name(owner) for polygon, _ in polygons if owner is not element}
        for lod in sorted(solids | loose):
            for polygons in solids.get(lod) or [list(dict(loose[lod]).items())]:
                faces, types = [self._face(*each) for each in polygons], [kinds.get(each) for each, _ in polygons]
                values = [k if kind else None for k, kind in enumerate(types)]
                is_solid, semantics = lod in solids, {"surfaces": [{"type": kind} for kind in types]}
                yield {
                    "type": "Solid" if is_solid else "MultiSurface",
                    "lod": lod,
                    "boundaries": [faces] if is_solid else faces,
                    "semantics": semantics | {"values": [values] if is_solid else values},
                }

    def _polygons(self, element: Element, turned: bool = False) -> Iterator[Polygon]:
        element = self._by_id[element.attrib[HREF]] if HREF in element.attrib else element
        if _name(element) in ("Polygon", "PolygonPatch", "Triangle"):
            yield element, turned
            return
        for child in element:
            if _name(child) != "interior":  # a cavity
                yield from self._polygons(child, turned != (element.get("orientation") == "-"))

    def _face(self, polygon: Element, turned: bool) -> list[list[int]]:
        face = []
        for ring in (each for each in polygon.iter() if _name(each) == "LinearRing"):
            text = " ".join(each.text or "" for each in ring.iter() if _name(each) in ("posList", "pos", "coordinates"))
            numbers, is_flat = list(map(float, text.replace(",", " ").split())), ring[-1].get("srsDimension") == "2"
            points = [(*xy, 0.0) for xy in zip(numbers[::2], numbers[1::2], strict=True)] if is_flat else None
            points = points or list(zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True))
            points = points[: -1 if points[:1] == points[-1:] else None][:: -1 if turned else 1]
            face.append([self._places.setdefault(point, len(self._places)) for point in points])
        return face


def _attributes(element: Element, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The generic attributes, and the standard ones that are a plain value."""
    for child in element:
        kind = _name(child)
        if kind == "genericAttributeSet":
            yield from _attributes(child, f"{prefix}{child.get('name')}.")
            continue
        is_generic = kind.endswith("Attribute") and len(child)
        text = (child[0].text or "") if is_generic else None if len(child) else (child.text or "").strip() or None
        if text is not None:
            yield prefix + (child.get("name", kind) if is_generic else kind), _typed(text, kind)


def _typed(text: str, kind: str) -> Any:
    try:
        return NUMBERS.get(kind, str)(text)
    except ValueError:
        return text

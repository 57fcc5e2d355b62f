"""Copy anyone's CityGML with some solids replaced. Every other byte stays as it is."""

import codecs
import functools
import hashlib
import mmap
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from dsmbuild.io.models.citygml import BOUNDARY_SURFACES, NAMESPACES, standard_attributes
from dsmbuild.io.models.citygml_read import (
    GML_ID,
    XLINK_HREF,
    CityGmlMember,
    city_members,
    geometry_forms,
    shared_index,
    tag_of,
)
from dsmbuild.model import WALL, Face
from dsmbuild.refine.patching.changes import CAVITY, DAMAGED, Losses, Patch, Patches, Replacement
from dsmbuild.refine.patching.xml_splice import Edit, Splicer

LOD = "2"
LINK = re.compile(rb"""href\s*=\s*["']#([^"']*)""")
SHARED = "it shares a changed face with another city object or LoD"
UNMATCHED = "its typed surfaces are not the faces of its solid"


class _Refusal(Exception):
    """A building cannot be patched without harm to something else."""


class _Target(NamedTuple):
    """What a material or a texture is put on."""

    name: str  # a gml:id
    is_fitted: bool  # to the surface, unlike a material or an orthophoto
    removal: Edit
    rings: list[
        tuple[str, Edit]
    ]  # the gml:id of each ring that it has coordinates for, and their removal


def patch_citygml(path: str, output: str, patches: Patches, losses: Losses) -> set[str]:
    """A file in UTF-16 becomes UTF-8. Gives the paths of the textures' images."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if b"\0" not in data[:4]:
            return _File(path, data, losses).copy(output, patches)
        order = "" if data[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "-le" if data[0] else "-be"
        text = re.sub(
            r"""\A(<\?xml[^>]*encoding\s*=\s*["'])[^"']*""",
            r"\1UTF-8",
            data[:].decode(f"utf-16{order}"),
        )
    with tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder:
        with open(plain := os.path.join(folder, "model.gml"), "wb") as out:
            out.write(text.encode())
        return patch_citygml(plain, output, patches, losses)


class _File:
    def __init__(self, path: str, data: Any, losses: Losses) -> None:
        self.path, self.losses, self.xml = path, losses, Splicer(data, self._note_appearance)
        self.links = Counter(link.decode(errors="replace") for link in LINK.findall(data))
        self.targets: list[_Target] = []
        self.images = set[str]()

    def copy(self, output: str, patches: Patches) -> set[str]:
        edits, heights = list[Edit](), list[float]()
        altered, gone = dict[str | None, int](), set[str | None]()
        shared = functools.cache(lambda: shared_index(self.path))
        for number, element in enumerate(city_members(self.path, {}, self.xml.parser), 1):
            for patch in patches.get(number, ()):
                building = _Building(
                    self, element, CityGmlMember(element, f"object-{number}", self.path, shared)
                )
                try:
                    building.apply(patch)
                except (_Refusal, LookupError, RecursionError, ValueError) as error:
                    reason = str(error) if isinstance(error, _Refusal) else f"{DAMAGED} ({error})"
                    self.losses.refused[patch.key] = reason
                    continue
                self.losses.add(building.losses)
                edits += building.edits
                heights += patch.heights
                altered |= building.altered
                gone |= building.gone
        if heights and self.xml.root is not None:
            edits += _widening(self.xml, self.xml.root, min(heights), max(heights))
        with open(output, "wb") as out:
            self.xml.write(edits + self._stripping(altered, gone), out)
        return self.images

    def _note_appearance(self, element: Element) -> None:
        if "/appearance/" not in element.tag:
            return
        if tag_of(element) == "imageURI" and element.text:
            self.images.add(element.text)
        elif tag_of(element) == "target":
            name = (element.get("uri") or element.text or "").strip().lstrip("#")
            rings = [
                (ring.lstrip("#"), self.xml.removal(each))
                for each in element.iter()
                if (ring := each.get("ring"))
            ]
            self.targets.append(
                _Target(name, "uri" in element.attrib, self.xml.removal(element), rings)
            )

    def _stripping(self, altered: dict[str | None, int], gone: set[str | None]) -> list[Edit]:
        """Of the appearances that no longer fit. A texture may span many faces, and stays on the others."""
        edits, bare = list[Edit](), set[int]()
        for name, is_fitted, removal, rings in self.targets:
            parts = rings or [(name, removal)] * is_fitted
            lost = [edit for part, edit in parts if part in altered or part in gone]
            edits += [removal] if name in gone or (lost and len(lost) == len(parts)) else lost
            bare |= {altered[part] for part, _ in parts if part in altered}
        self.losses.textures += len(bare)
        return edits


class _Building:
    """The edits for one member, which are made all or not at all."""

    def __init__(self, file: _File, element: Element, member: CityGmlMember) -> None:
        self.file, self.xml, self.member = file, file.xml, member
        self.parents = {child: parent for parent in element.iter() for child in parent}
        self.edits: list[Edit] = []
        self.altered: dict[
            str | None, int
        ] = {}  # gml:ids, and where the changed polygon in or around each starts
        self.gone, self.losses = set[str | None](), Losses()
        self._described: dict[
            Element, dict[str, Any]
        ] = {}  # and the new values of their attributes

    def apply(self, patch: Patch) -> None:
        for each in patch.replacements:
            self._replace(each)
        self._described[self.member.elements[patch.root]] = patch.attributes
        for element, fresh in self._described.items():
            self._refresh(element, fresh)
            self.edits += _widening(self.xml, element, *patch.heights)
        for each in patch.replacements:
            self.losses.count_faces(each.revision)

    def _replace(self, given: Replacement) -> None:
        owner, revision = self.member.elements[given.id], given.revision
        geometries = self.member.feature["CityObjects"][given.id]["geometry"]
        faces = _faces_of(geometries[given.place.geometry])
        bounded = [child for child in owner if tag_of(child) == "boundedBy"]
        bounded = [child for child in bounded if any(_forms(surface) for surface in child)]
        forms = _forms(owner) + [
            form for child in bounded for surface in child for form in _forms(surface)
        ]
        solids = (each for form in forms for each in form.iter() if tag_of(each) == "Solid")
        if any(tag_of(shell) == "interior" for solid in solids for shell in solid):
            raise _Refusal(CAVITY)
        copies: dict[
            frozenset[int], list[Element]
        ] = {}  # a face may be in the solid and again in a typed surface
        for polygon in dict.fromkeys(polygon for form in forms for polygon in self._polygons(form)):
            copies.setdefault(
                frozenset(next(iter(self.member.face(polygon, False)), ())), []
            ).append(polygon)
        polygons = [copies[frozenset(face[0])] for face in faces]

        firsts = {
            source: k
            for k, source in reversed(list(enumerate(revision.sources)))
            if source is not None
        }
        changed = [
            source
            for source in range(len(faces))
            if source not in firsts or not revision.kept[firsts[source]]
        ]
        self._require_own([polygon for source in changed for polygon in polygons[source]], forms)
        known = {
            frozenset(face[0])
            for each in geometries
            if each["lod"] == LOD
            for face in _faces_of(each)
        }
        if any(
            not corners.isdisjoint(faces[source][0])
            for corners in copies.keys() - known
            for source in changed
        ):
            raise _Refusal(UNMATCHED)

        texts = self._positions(given, faces)
        self._described.setdefault(owner, {})
        for source in filter(firsts.__contains__, changed):
            for polygon in polygons[source]:
                is_turned = not _runs_like(self.member.face(polygon, False)[0], faces[source][0])
                self._redraw(
                    polygon, [ring[:: -1 if is_turned else 1] for ring in texts[firsts[source]]]
                )
        self._describe(given, polygons, changed)
        vanished = {polygon for source in revision.vanished for polygon in polygons[source]}
        for element in _forms(owner) + bounded if vanished else ():
            self._prune(element, vanished)
        own = {polygon for its in polygons for polygon in its}
        for k in sorted(set(range(len(texts))).difference(firsts.values())):
            self._add(owner, bounded, own, texts[k], revision.new.surfaces[k], given.id)

    def _describe(
        self, given: Replacement, polygons: list[list[Element]], changed: list[int]
    ) -> None:
        """Note the slope and azimuth of each typed surface that has a changed face."""
        faces: dict[Element, list[int]] = {}
        for k, source in enumerate(given.revision.sources):
            for polygon in () if source is None else polygons[source]:
                for surface in (
                    each for each in self._above(polygon) if tag_of(each) in BOUNDARY_SURFACES
                ):
                    faces.setdefault(surface, []).append(k)
        for surface, its in faces.items():
            if any(given.revision.sources[k] in changed for k in its):
                self._described[surface] = given.figures(its)

    def _require_own(self, polygons: list[Element], forms: list[Element]) -> None:
        inside = {element for form in forms for element in form.iter()}
        links = Counter((element.get(XLINK_HREF) or "").lstrip("#") for element in inside)
        for polygon in polygons:
            names = [each.get(GML_ID) for each in self._above(polygon) if each in inside]
            if polygon not in inside or any(
                self.file.links[name] > links[name] for name in names if name
            ):
                raise _Refusal(SHARED)

    def _positions(self, given: Replacement, faces: list[Face]) -> list[list[list[str]]]:
        """The new faces' closed rings, in the file's order of axes. An old vertex keeps all its digits."""
        old, new, written = given.revision.old, given.revision.new, self.member.feature["vertices"]
        rings = (pair for ours, theirs in zip(old.faces, faces) for pair in zip(ours, theirs))
        known = {
            tuple(old.vertices[v].tolist()): written[k]
            for ours, theirs in rings
            for v, k in zip(ours, theirs)
        }
        (x, y, _), first = old.xyz[old.faces[0][0][0]], written[faces[0][0][0]]
        xyz = new.xyz.round(6)[
            :, [1, 0, 2] if abs(first[0] - y) < abs(first[0] - x) else [0, 1, 2]
        ].tolist()
        texts = [
            " ".join(map(repr, known.get(tuple(key), its)))
            for key, its in zip(new.vertices.tolist(), xyz)
        ]
        return [
            [[texts[vertex] for vertex in ring + ring[:1]] for ring in face] for face in new.faces
        ]

    def _redraw(self, polygon: Element, rings: list[list[str]]) -> None:
        """It keeps its id, and its rings do unless their number changes."""
        names = {each.get(GML_ID) for each in (*self._above(polygon), *polygon.iter())} - {None}
        self.altered |= dict.fromkeys(names, self.xml.removal(polygon).start)
        old = [each for each in polygon.iter() if tag_of(each) == "LinearRing"]
        if len(old) == len(rings):
            self.edits += [
                self.xml.filling(each, _pos_list(self.xml.prefix(each), new))
                for each, new in zip(old, rings)
            ]
        else:
            self.edits.append(self.xml.filling(polygon, _rings(self.xml.prefix(polygon), rings)))

    def _prune(self, element: Element, vanished: set[Element]) -> None:
        if (polygons := set(self._polygons(element))) and polygons <= vanished:
            self.edits.append(self.xml.removal(element))
            self.gone |= {each.get(GML_ID) for each in element.iter()} - {None}
        elif polygons & vanished:
            for child in element:
                self._prune(child, vanished)

    def _add(
        self, owner: Element, bounded: list[Element], own: set[Element], rings: list[list[str]], kind: str | None,
        name: str,
    ) -> None:  # fmt: skip
        """As a typed surface that the solid refers to, if the others are typed."""
        gml, drawn = f'xmlns:gml="{NAMESPACES["gml"]}"', _rings("gml:", rings)
        member = f"<gml:surfaceMember {gml}><gml:Polygon>{drawn}</gml:Polygon></gml:surfaceMember>"
        if bounded:
            identity = "refined-" + hashlib.sha256(ascii((name, rings)).encode()).hexdigest()[:16]
            xml = f'<gml:surfaceMember><gml:Polygon gml:id="{identity}">{drawn}</gml:Polygon></gml:surfaceMember>'
            xml = f"<bldg:lod2MultiSurface><gml:MultiSurface>{xml}</gml:MultiSurface></bldg:lod2MultiSurface>"
            kind, bldg = kind or WALL, f'xmlns:bldg="{bounded[-1].tag[1:].partition("}")[0]}"'
            xml = f"<bldg:boundedBy {bldg} {gml}><bldg:{kind}>{xml}</bldg:{kind}></bldg:boundedBy>"
            self.edits.append(self.xml.after(bounded[-1], xml))
            member = f'<gml:surfaceMember {gml} xmlns:xlink="{NAMESPACES["xlink"]}" xlink:href="#{identity}"/>'
        for form in _forms(owner):
            found = (each for each in form.iter() if tag_of(each) == "surfaceMember")
            if (
                sibling := next(
                    (each for each in found if not own.isdisjoint(self._polygons(each))), None
                )
            ) is not None:
                self.edits.append(self.xml.after(sibling, member))
            elif not own.isdisjoint(self._polygons(form)):
                raise _Refusal("it needs a new wall, and its solid has no list of surface members")

    def _refresh(self, element: Element, fresh: dict[str, Any]) -> None:
        named = {child.get("name") or tag_of(child): child for child in element}
        for name, child in named.items():
            if name in fresh and len(child):
                value = (
                    str(fresh[name]).lower() if isinstance(fresh[name], bool) else str(fresh[name])
                )
                self.edits.append(
                    self.xml.removal(child)
                    if fresh[name] is None
                    else self.xml.filling(child[0], value)
                )
        standard = standard_attributes(fresh)
        self.edits += [
            self.xml.filling(named[name], str(value))
            for name, value in standard.items()
            if name in named
        ]
        if (
            "slope" in named and "azimuth" not in named and fresh.get("azimuth") is not None
        ):  # it was level
            space = f'xmlns:gen="{named["slope"].tag[1:].partition("}")[0]}"'
            xml = f'<gen:doubleAttribute {space} name="azimuth"><gen:value>{fresh["azimuth"]}</gen:value>'
            self.edits.append(self.xml.after(named["slope"], xml + "</gen:doubleAttribute>"))
        self.losses.count_stale(named, fresh | standard)

    def _polygons(self, element: Element) -> Iterator[Element]:
        return (polygon for polygon, _ in self.member.polygons(element))

    def _above(self, element: Element | None) -> Iterator[Element]:
        """Itself, and then its ancestors."""
        while element is not None:
            yield element
            element = self.parents.get(element)


def _forms(owner: Element) -> list[Element]:
    return [child for lod, _, child in geometry_forms(owner) if lod == LOD]


def _faces_of(geometry: dict[str, Any]) -> list[Face]:
    return list(
        geometry["boundaries"][0] if geometry["type"] == "Solid" else geometry["boundaries"]
    )


def _runs_like(ring: list[int], other: list[int]) -> bool:
    edges = set(zip(other, other[1:] + other[:1]))
    return all(edge in edges for edge in zip(ring, ring[1:] + ring[:1]))


def _pos_list(gml: str, ring: list[str]) -> str:
    return f'<{gml}posList srsDimension="3">{" ".join(ring)}</{gml}posList>'


def _rings(gml: str, rings: list[list[str]]) -> str:
    sides = (f"{gml}interior" if k else f"{gml}exterior" for k in range(len(rings)))
    return "".join(
        f"<{side}><{gml}LinearRing>{_pos_list(gml, ring)}</{gml}LinearRing></{side}>"
        for side, ring in zip(sides, rings)
    )


def _widening(xml: Splicer, owner: Element, low: float, high: float) -> Iterator[Edit]:
    """So that its envelope holds these heights."""
    for envelope in (each for child in owner if tag_of(child) == "boundedBy" for each in child):
        for corner, height, pick in zip(
            envelope if tag_of(envelope) == "Envelope" else (), (low, high), (min, max)
        ):
            found = re.fullmatch(
                r"\s*([\d.eE+-]+\s+[\d.eE+-]+\s+)([+-]?\d+\.?\d*)\s*", corner.text or "", re.ASCII
            )
            if found and pick(float(found[2]), height) != float(found[2]):
                yield xml.filling(corner, f"{found[1]}{height}")

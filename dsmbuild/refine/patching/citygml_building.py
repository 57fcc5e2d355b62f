"""Make the edits that replace the solids of one building in CityGML.

A face may be written twice: in the building's own geometry, such as a lod2Solid, and in a typed
surface, such as a RoofSurface. Either may also be a link to the other. So each old face is first
traced to all its polygon elements, and those are then redrawn, removed or joined by new ones.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element

from dsmbuild.io.models.citygml import BOUNDARY_SURFACES
from dsmbuild.io.models.citygml_read import (
    GML_ID,
    XLINK_HREF,
    CityGmlMember,
    geometry_forms,
    local_tag,
)
from dsmbuild.model import WALL, Face
from dsmbuild.refine.patching.changes import BuildingPatch, PatchLosses, SolidReplacement
from dsmbuild.refine.patching.citygml_edits import (
    RingTexts,
    children_named,
    descendants_named,
    linked_member_xml,
    new_polygon_id,
    polygon_member_xml,
    pos_list_xml,
    rings_xml,
    typed_surface_xml,
    update_gml_attributes,
    widen_envelope,
)
from dsmbuild.refine.patching.xml_splice import ByteEdit, XmlSplicer
from dsmbuild.refine.reasons import (
    KEPT_CAVITY,
    KEPT_NO_SURFACE_MEMBERS,
    KEPT_SHARED_FACE,
    KEPT_UNMATCHED_SURFACES,
)
from dsmbuild.refine.revision import Revision, grid_corners

#: The level of detail that is refined. CityGML has only whole ones.
REFINED_CITYGML_LOD = "2"


class PatchRefusal(Exception):
    """A building cannot be patched without harm to something else. The message is the reason."""


class GmlBuildingEditor:
    """Collect the edits for one building, so that they can be made all together or not at all.

    Parameters
    ----------
    xml : XmlSplicer
        The file that the building was parsed from.
    link_counts : Counter of str
        The number of links to each gml:id in the whole file.
    element : Element
        The topmost city object.
    member : CityGmlMember
        That object as the reader sees it.

    Attributes
    ----------
    edits : list of ByteEdit
        The edits to the file.
    altered_ids : dict of str to int
        The gml:ids of the redrawn polygons and of all elements in or around them. Each maps to the
        offset of such a polygon, by which the polygons can be counted.
    removed_ids : set of str
        The gml:ids of the removed elements.
    losses : PatchLosses
        What the edits lose.
    """

    def __init__(
        self, xml: XmlSplicer, link_counts: Counter[str], element: Element, member: CityGmlMember
    ) -> None:
        self.edits: list[ByteEdit] = []
        self.altered_ids: dict[str, int] = {}
        self.removed_ids: set[str] = set()
        self.losses = PatchLosses()
        self._xml = xml
        self._link_counts = link_counts
        self._member = member
        self._parents = {child: parent for parent in element.iter() for child in parent}
        # These are the city objects and surfaces that change, with their attributes' new values.
        self._new_attributes: dict[Element, dict[str, Any]] = {}

    def apply(self, patch: BuildingPatch) -> None:
        """Collect the edits of a patch, or raise `PatchRefusal`."""
        for replacement in patch.replacements:
            self._replace_solid(replacement)
            self.losses.count_faces(replacement.revision)
        self._new_attributes[self._member.elements[patch.root]] = patch.attributes
        low, high = patch.height_range
        for element, values in self._new_attributes.items():
            self.edits += update_gml_attributes(self._xml, element, values, self.losses)
            self.edits += widen_envelope(self._xml, element, low, high)

    def _replace_solid(self, replacement: SolidReplacement) -> None:
        """Redraw the faces of a solid that change, remove those that vanish, and add the new."""
        revision = replacement.revision
        owner = self._member.elements[replacement.id]
        geometries = self._member.feature["CityObjects"][replacement.id]["geometry"]
        old_faces = _geometry_faces(geometries[replacement.place.geometry])
        elements = _all_geometry_elements(owner)
        _require_no_cavity(elements)

        polygons_by_corners = self._polygons_by_corners(elements)
        polygons = [polygons_by_corners[frozenset(face[0])] for face in old_faces]
        successors = _first_successors(revision)
        changed = [
            source
            for source in range(len(old_faces))
            if source not in successors or not revision.is_unchanged[successors[source]]
        ]
        changed_polygons = [polygon for source in changed for polygon in polygons[source]]
        self._require_unshared(changed_polygons, elements)
        changed_faces = [old_faces[source] for source in changed]
        _require_all_matched(polygons_by_corners, geometries, changed_faces)

        new_faces = self._new_face_texts(revision, old_faces)
        for source in changed:
            if source in successors:
                for polygon in polygons[source]:
                    self._redraw(polygon, old_faces[source], new_faces[successors[source]])
        self._new_attributes.setdefault(owner, {})
        self._note_orientations(replacement, polygons, changed)

        vanished = {polygon for source in revision.vanished for polygon in polygons[source]}
        if vanished:
            for element in _geometry_elements(owner) + _typed_boundaries(owner):
                self._remove_vanished(element, vanished)

        all_polygons = {polygon for copies in polygons for polygon in copies}
        for face in sorted(set(range(len(new_faces))).difference(successors.values())):
            kind = revision.new.surfaces[face] or WALL
            self._add_face(replacement.id, new_faces[face], kind, all_polygons)

    def _polygons_by_corners(self, elements: list[Element]) -> dict[frozenset[int], list[Element]]:
        """Group the polygons of some geometry elements by the vertices of their outer ring."""
        polygons = [polygon for element in elements for polygon in self._polygons_in(element)]
        groups: dict[frozenset[int], list[Element]] = {}
        # A polygon comes up once more for each link to it.
        for polygon in dict.fromkeys(polygons):
            rings = self._member.face(polygon, False)
            corners = frozenset(rings[0] if rings else ())
            groups.setdefault(corners, []).append(polygon)
        return groups

    def _require_unshared(self, polygons: list[Element], elements: list[Element]) -> None:
        """Refuse polygons that lie outside some geometry elements, or that others link to."""
        inside = {descendant for element in elements for descendant in element.iter()}
        own_links = Counter((element.get(XLINK_HREF) or "").lstrip("#") for element in inside)
        for polygon in polygons:
            if polygon not in inside:
                raise PatchRefusal(KEPT_SHARED_FACE)
            for gml_id in _gml_ids(inside.intersection(self._self_and_ancestors(polygon))):
                if gml_id and self._link_counts[gml_id] > own_links[gml_id]:
                    raise PatchRefusal(KEPT_SHARED_FACE)

    def _new_face_texts(self, revision: Revision, old_faces: list[Face]) -> list[RingTexts]:
        """Write out the rings of each new face, in the file's order of axes.

        A vertex that has not moved keeps all its digits.
        """
        old = revision.old
        file_vertices = self._member.feature["vertices"]
        file_indices = revision.old_vertex_indices(old_faces)

        # Some files have the northing first, which the first vertex gives away.
        x, y, _ = old.xyz[old.faces[0][0][0]]
        first_number = file_vertices[old_faces[0][0][0]][0]
        is_northing_first = abs(first_number - y) < abs(first_number - x)
        axes = [1, 0, 2] if is_northing_first else [0, 1, 2]
        positions = revision.new.xyz.round(6)[:, axes].tolist()

        texts = []
        for corner, position in zip(grid_corners(revision.new), positions):
            if corner in file_indices:
                position = file_vertices[file_indices[corner]]
            texts.append(" ".join(repr(number) for number in position))
        faces = []
        for face in revision.new.faces:
            faces.append([[texts[vertex] for vertex in _close_ring(ring)] for ring in face])
        return faces

    def _redraw(self, polygon: Element, old_face: Face, rings: RingTexts) -> None:
        """Give a polygon new rings, wound as its old ones were.

        The polygon keeps its id, and so do its rings unless their number changes.
        """
        xml = self._xml
        if not _has_same_winding(self._member.face(polygon, False)[0], old_face[0]):
            rings = [ring[::-1] for ring in rings]
        offset = xml.remove(polygon).start
        for gml_id in _gml_ids([*self._self_and_ancestors(polygon), *polygon.iter()]):
            self.altered_ids[gml_id] = offset

        old_rings = descendants_named(polygon, "LinearRing")
        if len(old_rings) != len(rings):
            self.edits.append(xml.replace_content(polygon, rings_xml(xml.prefix(polygon), rings)))
            return
        for old_ring, ring in zip(old_rings, rings):
            positions = pos_list_xml(xml.prefix(old_ring), ring)
            self.edits.append(xml.replace_content(old_ring, positions))

    def _note_orientations(
        self, replacement: SolidReplacement, polygons: list[list[Element]], changed: list[int]
    ) -> None:
        """Note the new slope and azimuth of each typed surface that has a changed face.

        `polygons` are the elements of each old face, and `changed` are indices of old faces.
        """
        sources = replacement.revision.sources
        faces_by_surface = defaultdict(list)
        for face, source in enumerate(sources):
            if source is None:
                continue
            for polygon in polygons[source]:
                for ancestor in self._self_and_ancestors(polygon):
                    if local_tag(ancestor) in BOUNDARY_SURFACES:
                        faces_by_surface[ancestor].append(face)
        for surface, faces in faces_by_surface.items():
            if any(sources[face] in changed for face in faces):
                self._new_attributes[surface] = replacement.orientation_attributes(faces)

    def _remove_vanished(self, element: Element, vanished: set[Element]) -> None:
        """Remove the outermost elements, in or at this one, that have only vanished polygons."""
        polygons = set(self._polygons_in(element))
        if polygons and polygons <= vanished:
            self.edits.append(self._xml.remove(element))
            self.removed_ids |= _gml_ids(element.iter())
        elif polygons & vanished:
            for child in element:
                self._remove_vanished(child, vanished)

    def _add_face(self, owner_id: str, rings: RingTexts, kind: str, siblings: set[Element]) -> None:
        """Add a face to each of a city object's own geometries that has any of the `siblings`.

        If the object has typed surfaces, the face becomes one too, and the geometries link to it.
        """
        owner = self._member.elements[owner_id]
        boundaries = _typed_boundaries(owner)
        if boundaries:
            gml_id = new_polygon_id(owner_id, rings)
            surface_xml = typed_surface_xml(boundaries[-1], kind, gml_id, rings)
            self.edits.append(self._xml.insert_after(boundaries[-1], surface_xml))
            member_xml = linked_member_xml(gml_id)
        else:
            member_xml = polygon_member_xml(rings)

        def has_sibling(element: Element) -> bool:
            return not siblings.isdisjoint(self._polygons_in(element))

        for geometry in _geometry_elements(owner):
            members = descendants_named(geometry, "surfaceMember")
            neighbour = next(filter(has_sibling, members), None)
            if neighbour is not None:
                self.edits.append(self._xml.insert_after(neighbour, member_xml))
            elif has_sibling(geometry):
                raise PatchRefusal(KEPT_NO_SURFACE_MEMBERS)

    def _polygons_in(self, element: Element) -> Iterator[Element]:
        """Yield the polygons that an element holds or links to."""
        for polygon, _ in self._member.polygons(element):
            yield polygon

    def _self_and_ancestors(self, element: Element | None) -> Iterator[Element]:
        while element is not None:
            yield element
            element = self._parents.get(element)


def _geometry_elements(owner: Element) -> list[Element]:
    """Return the LoD2 geometries of a city object or a typed surface, such as its lod2Solid."""
    return [child for lod, _, child in geometry_forms(owner) if lod == REFINED_CITYGML_LOD]


def _typed_boundaries(owner: Element) -> list[Element]:
    """Return the boundedBy elements of a city object that hold a typed surface at LoD2."""
    return [
        boundary
        for boundary in children_named(owner, "boundedBy")
        if any(_geometry_elements(surface) for surface in boundary)
    ]


def _all_geometry_elements(owner: Element) -> list[Element]:
    """Return the LoD2 geometries of a city object, followed by those of its typed surfaces."""
    elements = _geometry_elements(owner)
    for boundary in _typed_boundaries(owner):
        for surface in boundary:
            elements += _geometry_elements(surface)
    return elements


def _require_no_cavity(elements: list[Element]) -> None:
    """Refuse geometry elements in which a solid has an inner shell."""
    for element in elements:
        for solid in descendants_named(element, "Solid"):
            if children_named(solid, "interior"):
                raise PatchRefusal(KEPT_CAVITY)


def _require_all_matched(
    polygon_corners: Iterable[frozenset[int]],
    geometries: list[dict[str, Any]],
    changed_faces: list[Face],
) -> None:
    """Refuse a polygon that touches a changed face, but is no face of any geometry that was read.

    Such a polygon would stay behind when its vertices move.
    """
    known: set[frozenset[int]] = set()
    for geometry in geometries:
        if geometry["lod"] == REFINED_CITYGML_LOD:
            known.update(frozenset(face[0]) for face in _geometry_faces(geometry))
    changed_vertices = {vertex for face in changed_faces for vertex in face[0]}
    for corners in polygon_corners:
        if corners not in known and corners & changed_vertices:
            raise PatchRefusal(KEPT_UNMATCHED_SURFACES)


def _first_successors(revision: Revision) -> dict[int, int]:
    """Return for each old face that survives the first new face that stands for it."""
    successors: dict[int, int] = {}
    for face, source in enumerate(revision.sources):
        if source is not None:
            successors.setdefault(source, face)
    return successors


def _geometry_faces(geometry: dict[str, Any]) -> list[Face]:
    """Return the faces of a geometry, which the reader gives in the form of CityJSON."""
    boundaries = geometry["boundaries"]
    return list(boundaries[0] if geometry["type"] == "Solid" else boundaries)


def _gml_ids(elements: Iterable[Element]) -> set[str]:
    return {element.attrib[GML_ID] for element in elements if GML_ID in element.attrib}


def _close_ring(ring: list[int]) -> list[int]:
    return ring + ring[:1]


def _has_same_winding(ring: list[int], reference: list[int]) -> bool:
    """Return whether all edges of a ring run as they do in a ring with the same vertices."""
    return set(pairwise(_close_ring(ring))) <= set(pairwise(_close_ring(reference)))

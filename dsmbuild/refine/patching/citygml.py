"""Copy any producer's CityGML with some solids replaced. Every other byte stays as it is.

This module handles the file as a whole: its encoding, its envelope and its appearances.
`citygml_building` makes the edits within one building.
"""

import codecs
import functools
import mmap
import os
import re
import tempfile
from collections import Counter
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from dsmbuild.io.models.citygml_read import CityGmlMember, city_members, local_tag, shared_index
from dsmbuild.refine.patching.changes import BuildingPatch, PatchesByDocument, PatchLosses
from dsmbuild.refine.patching.citygml_building import GmlBuildingEditor, PatchRefusal
from dsmbuild.refine.patching.citygml_edits import widen_envelope
from dsmbuild.refine.patching.xml_splice import ByteEdit, XmlSplicer
from dsmbuild.refine.reasons import KEPT_DAMAGED

#: A link to an element of the same file. The group is that element's gml:id.
LOCAL_XLINK_PATTERN = re.compile(rb"""href\s*=\s*["']#([^"']*)""")
#: The XML declaration up to the end of its encoding's name. The group is all before that name.
DECLARED_ENCODING_PATTERN = re.compile(r"""\A(<\?xml[^>]*encoding\s*=\s*["'])[^"']*""")


class _AppearanceTarget(NamedTuple):
    """An element that puts a material or a texture on some geometry.

    Attributes
    ----------
    gml_id : str
        The id of that geometry.
    is_fitted : bool
        Whether it is a texture that is fitted to the surface, unlike a material or an orthophoto.
    removal : ByteEdit
        The edit that removes the whole element.
    rings : list of (str, ByteEdit)
        The id of each ring that it has texture coordinates for, and the edit that removes those.
    """

    gml_id: str
    is_fitted: bool
    removal: ByteEdit
    rings: list[tuple[str, ByteEdit]]

    def fitted_parts(self) -> list[tuple[str, ByteEdit]]:
        """Return the id and the removal of each part that fits only the geometry as it is."""
        if self.rings:
            return self.rings
        return [(self.gml_id, self.removal)] if self.is_fitted else []


def patch_citygml(
    path: str, output: str, patches: PatchesByDocument, losses: PatchLosses
) -> set[str]:
    """Write a patched copy of a file, add to `losses`, and return the paths of its texture images.

    A file in UTF-16 becomes UTF-8.
    """
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        is_utf16 = b"\0" in data[:4]
        if not is_utf16:
            return _GmlFileEditor(path, data, losses).write_copy(output, patches)
        utf8_data = _utf16_to_utf8(data[:])
    with tempfile.TemporaryDirectory(prefix="dsmbuild-") as folder:
        utf8_path = os.path.join(folder, "model.gml")
        with open(utf8_path, "wb") as out:
            out.write(utf8_data)
        return patch_citygml(utf8_path, output, patches, losses)


def _utf16_to_utf8(data: bytes) -> bytes:
    """Return an XML file in UTF-8, with a declaration that says so."""
    if data[:2] in (codecs.BOM_LE, codecs.BOM_BE):
        encoding = "utf-16"
    elif data[0] == 0:
        encoding = "utf-16-be"
    else:
        encoding = "utf-16-le"
    return DECLARED_ENCODING_PATTERN.sub(r"\1UTF-8", data.decode(encoding)).encode()


class _GmlFileEditor:
    """The edits to one file, whose bytes are `data`."""

    def __init__(self, path: str, data: Any, losses: PatchLosses) -> None:
        self._path = path
        self._losses = losses
        self._xml = XmlSplicer(data, on_end=self._note_appearance)
        links = LOCAL_XLINK_PATTERN.findall(data)
        self._link_counts = Counter(link.decode(errors="replace") for link in links)
        self._targets: list[_AppearanceTarget] = []
        self._images: set[str] = set()
        # These gather what the editors of all patched buildings have under the same names.
        self._edits: list[ByteEdit] = []
        self._altered_ids: dict[str, int] = {}
        self._removed_ids: set[str] = set()
        # The lowest and the highest vertex of each patched building.
        self._heights: list[float] = []

    def write_copy(self, output: str, patches: PatchesByDocument) -> set[str]:
        """Write the patched copy, and return the paths of the texture images."""
        # The index takes another pass over the file, so it is made only if a link needs it.
        find_shared = functools.cache(functools.partial(shared_index, self._path))
        members = city_members(self._path, {}, self._xml.parser)
        for number, element in enumerate(members, start=1):
            for patch in patches.get(number, ()):
                member = CityGmlMember(element, f"object-{number}", self._path, find_shared)
                self._patch_building(element, member, patch)

        if self._heights and self._xml.root is not None:
            low, high = min(self._heights), max(self._heights)
            self._edits += widen_envelope(self._xml, self._xml.root, low, high)
        self._strip_appearances()
        with open(output, "wb") as out:
            self._xml.write(self._edits, out)
        return self._images

    def _patch_building(
        self, element: Element, member: CityGmlMember, patch: BuildingPatch
    ) -> None:
        """Take over all the edits of one building, or none of them and the reason why."""
        building = GmlBuildingEditor(self._xml, self._link_counts, element, member)
        try:
            building.apply(patch)
        except PatchRefusal as refusal:
            self._losses.refused[patch.key] = str(refusal)
        except (LookupError, RecursionError, ValueError) as error:
            self._losses.refused[patch.key] = f"{KEPT_DAMAGED} ({error})"
        else:
            self._losses.add(building.losses)
            self._edits += building.edits
            self._altered_ids |= building.altered_ids
            self._removed_ids |= building.removed_ids
            self._heights += patch.height_range

    def _note_appearance(self, element: Element) -> None:
        """Remember the images and the targets of appearances, which can be anywhere in the file."""
        if "/appearance/" not in element.tag:
            return
        if local_tag(element) == "imageURI" and element.text:
            self._images.add(element.text)
        elif local_tag(element) == "target":
            rings = []
            for coordinates in element.iter():
                if ring := coordinates.get("ring"):
                    rings.append((ring.lstrip("#"), self._xml.remove(coordinates)))
            link = element.get("uri") or element.text or ""
            target = _AppearanceTarget(
                gml_id=link.strip().lstrip("#"),
                is_fitted="uri" in element.attrib,
                removal=self._xml.remove(element),
                rings=rings,
            )
            self._targets.append(target)

    def _strip_appearances(self) -> None:
        """Remove the appearances of faces that are gone, and the textures of faces that changed.

        A texture may span many faces, and then stays on the others.
        """
        outdated_ids = self._removed_ids.union(self._altered_ids)
        bare_polygons = set()
        for target in self._targets:
            parts = target.fitted_parts()
            removals = [removal for gml_id, removal in parts if gml_id in outdated_ids]
            loses_all_parts = 0 < len(removals) == len(parts)
            if loses_all_parts or target.gml_id in self._removed_ids:
                self._edits.append(target.removal)
            else:
                self._edits += removals
            for gml_id, _ in parts:
                if gml_id in self._altered_ids:
                    bare_polygons.add(self._altered_ids[gml_id])
        self._losses.textures += len(bare_polygons)

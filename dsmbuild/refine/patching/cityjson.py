"""Copy any producer's CityJSON or CityJSONSeq with some solids replaced, and all else as it is.

A CityJSON file is one JSON document, and a CityJSONSeq has one on each line. This module handles
the documents and their vertices, and `cityjson_geometry` edits one geometry.
"""

import copy
import json
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, compress
from typing import Any

import numpy as np

from dsmbuild.io.jsontext import dumps
from dsmbuild.io.models.cityjson_read import SHELL_DEPTHS
from dsmbuild.refine.patching.changes import BuildingPatch, PatchesByDocument, PatchLosses
from dsmbuild.refine.patching.cityjson_geometry import (
    NewVertices,
    innermost_lists,
    replace_solid,
    update_attributes,
)
from dsmbuild.refine.reasons import KEPT_DAMAGED

#: The boundaries of these types of geometry are indices into the document's vertices.
INDEXED_GEOMETRY_TYPES = (*SHELL_DEPTHS, "MultiPoint", "MultiLineString", "GeometryInstance")


@dataclass(frozen=True)
class _VerbatimNumber:
    """A number that a float would not give back as it is written, such as 1e999 or 0.10."""

    text: str

    def __float__(self) -> float:
        return float(self.text)


def patch_cityjson(
    path: str, output: str, patches: PatchesByDocument, losses: PatchLosses, *, is_sequence: bool
) -> set[str]:
    """Write a patched copy of a file, add to `losses`, and return the paths of its texture images.

    Only one document is in memory at a time.
    """
    images: set[str] = set()
    has_transform = False
    with (
        open(path, encoding="utf-8-sig") as file,
        # Half a surrogate pair can only be written as the escape that it was.
        open(output, "w", encoding="utf-8", errors="backslashreplace", newline="\n") as out,
    ):
        texts = (line for line in file if line.strip()) if is_sequence else [file.read()]
        for number, text in enumerate(texts):
            try:
                document = json.loads(text, parse_float=_parse_number)
            except (ValueError, RecursionError):
                # A damaged line passes through too.
                out.write(text)
                continue
            images.update(_texture_images(document))

            # The first document has the transform and the extent of the whole file.
            is_first = number == 0
            if is_first:
                has_transform = bool(document.get("transform"))
                for patch in chain.from_iterable(patches.values()):
                    _widen_extent(document.get("metadata"), patch)
            if number in patches:
                _patch_document(document, patches[number], has_transform, losses)
            may_have_changed = number in patches or (is_first and patches)
            out.write(_document_text(document) if may_have_changed else text)
    return images


def _parse_number(text: str) -> float | _VerbatimNumber:
    value = float(text)
    return value if repr(value) == text else _VerbatimNumber(text)


def _document_text(document: dict[str, Any]) -> str:
    """Return a document as one line of JSON, with every number written as it was read."""
    # The json module writes nothing verbatim, so such numbers pass through it as marked strings.
    mark = uuid.uuid4().hex
    text = dumps(
        document,
        ensure_ascii=False,
        separators=(",", ":"),
        default=lambda number: mark + number.text,
    )
    return re.sub(f'"{mark}([^"]*)"', r"\1", text) + "\n"


def _texture_images(document: dict[str, Any]) -> list[str]:
    try:
        return [str(texture["image"]) for texture in document["appearance"]["textures"]]
    except (LookupError, TypeError):
        return []


def _patch_document(
    document: dict[str, Any], patches: list[BuildingPatch], has_transform: bool, losses: PatchLosses
) -> None:
    """Apply some patches, and drop the vertices that only the replaced faces used."""
    used_before = _used_vertices(document)
    for patch in patches:
        _patch_building(document, patch, has_transform, losses)
    _drop_vertices(document, used_before - _used_vertices(document))


def _patch_building(
    document: dict[str, Any], patch: BuildingPatch, has_transform: bool, losses: PatchLosses
) -> None:
    """Apply all of one patch, or leave the document as it is and note the reason."""
    city_objects = document["CityObjects"]
    # The edits are made on copies, and the new vertices are held back, until all have succeeded.
    geometries = {
        replacement.id: copy.deepcopy(city_objects[replacement.id]["geometry"])
        for replacement in patch.replacements
    }
    vertices = NewVertices(first_index=len(document["vertices"]))
    own_losses = PatchLosses()
    try:
        for replacement in patch.replacements:
            geometry = geometries[replacement.id][replacement.place.geometry]
            replace_solid(geometry, replacement, vertices, own_losses)
    except (AttributeError, LookupError, TypeError) as error:
        losses.refused[patch.key] = f"{KEPT_DAMAGED} ({error!r})"
        return

    losses.add(own_losses)
    document["vertices"] += vertices.coordinates(has_transform)
    for object_id, geometry in geometries.items():
        city_objects[object_id]["geometry"] = geometry
    for object_id in sorted({patch.root, *geometries}):
        city_object = city_objects[object_id]
        values = patch.attributes if object_id == patch.root else {}
        update_attributes(city_object.get("attributes") or {}, values, losses)
        _widen_extent(city_object, patch)


def _widen_extent(owner: Any, patch: BuildingPatch) -> None:
    """Make the extent of a city object or of the metadata hold a patch's heights, if it has one."""
    extent = owner.get("geographicalExtent") if isinstance(owner, dict) else None
    if not isinstance(extent, list) or len(extent) != 6:
        return
    if not all(isinstance(value, int | float | _VerbatimNumber) for value in extent):
        return
    low, high = patch.height_range
    min_x, min_y, min_z, max_x, max_y, max_z = extent
    min_z = min(min_z, low, key=float)
    max_z = max(max_z, high, key=float)
    extent[:] = min_x, min_y, min_z, max_x, max_y, max_z


def _index_lists(document: dict[str, Any]) -> Iterator[list[int]]:
    """Yield every list of vertex indices, also those in an address or in an extension."""
    extensions = [value for key, value in document.items() if key.startswith("+")]
    return _index_lists_within([document["CityObjects"], extensions])


def _index_lists_within(value: Any) -> Iterator[list[int]]:
    """Yield the innermost lists of the boundaries of all geometries in any JSON value."""
    if isinstance(value, list):
        for item in value:
            yield from _index_lists_within(item)
    elif isinstance(value, dict):
        if value.get("type") in INDEXED_GEOMETRY_TYPES and "boundaries" in value:
            yield from innermost_lists(value["boundaries"])
        else:
            yield from _index_lists_within(list(value.values()))


def _used_vertices(document: dict[str, Any]) -> set[int]:
    return {index for indices in _index_lists(document) for index in indices}


def _drop_vertices(document: dict[str, Any], unused: set[int]) -> None:
    """Remove some vertices from a document, and renumber the others in all its geometries."""
    is_kept = np.ones(len(document["vertices"]), bool)
    is_kept[list(unused)] = False
    new_indices = dict(enumerate((is_kept.cumsum() - 1).tolist()))
    for indices in _index_lists(document):
        indices[:] = [new_indices.get(index, index) for index in indices]
    document["vertices"] = list(compress(document["vertices"], is_kept))

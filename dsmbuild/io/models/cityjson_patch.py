"""Copy anyone's CityJSON or CityJSONSeq with some solids replaced, and all else as it is."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from dsmbuild.io.models.cityjson_read import DEPTHS, UNSCALED, json_documents, padded
from dsmbuild.io.models.patch import Losses, Patch, Patches, Replacement
from dsmbuild.io.output import text_output


def patch_cityjson(path: str, output: str, patches: Patches, losses: Losses) -> None:
    """A document at a time."""
    with text_output(output) as out:
        for number, document in enumerate(json_documents(path)):
            if not number:
                is_scaled = bool(document.get("transform"))
                for patch in (patch for some in patches.values() for patch in some):
                    _widen(document.get("metadata"), patch)
            if number in patches:
                used = set(_indices(document))
                for patch in patches[number]:
                    _apply(document, patch, is_scaled, losses)
                _drop_vertices(document, used.difference(_indices(document)))
            out.write(json.dumps(document, separators=(",", ":")) + "\n")


def _apply(document: dict[str, Any], patch: Patch, is_scaled: bool, losses: Losses) -> None:
    objects = document["CityObjects"]
    for each in patch.replacements:
        _replace(objects[each.id]["geometry"][each.place.geometry], each, document["vertices"], is_scaled, losses)
    for name in sorted({patch.root, *(each.id for each in patch.replacements)}):
        _refresh(objects[name].get("attributes") or {}, patch.attributes if name == patch.root else {}, losses)
        _widen(objects[name], patch)


def _replace(
    geometry: dict[str, Any], given: Replacement, vertices: list[Any], is_scaled: bool, losses: Losses
) -> None:
    def shell(values: Any) -> list[Any] | None:
        """Of a nested array, the list with an item per face."""
        for step in ((), (0,), (given.place.solid, 0))[DEPTHS[geometry["type"]]]:
            values = padded(values, step + 1)[step]
        return values if isinstance(values, list) else None

    def follow(values: list[Any]) -> list[Any]:
        """Give each new face the item of its source."""
        items = padded(values, len(old.faces))
        values[:] = [None if source is None else items[source] for source in sources]
        return values

    old, new, sources, kept = given.revision.old, given.revision.new, given.revision.sources, given.revision.kept
    faces, corners = shell(geometry["boundaries"]) or [], list(map(tuple, old.vertices.tolist()))
    rings = (pair for ours, theirs in zip(old.faces, faces) for pair in zip(ours, theirs))
    numbers = {corners[vertex]: number for ours, theirs in rings for vertex, number in zip(ours, theirs)}
    corners = list(map(tuple, new.vertices.tolist()))
    for corner in corners:
        if numbers.setdefault(corner, len(vertices)) == len(vertices):
            vertices.append(list(corner) if is_scaled else [round(value * UNSCALED, 6) for value in corner])
    changed = [k for k, is_kept in enumerate(kept) if not is_kept]
    follow(faces)
    for k in changed:
        faces[k] = [[numbers[corners[vertex]] for vertex in ring] for ring in new.faces[k]]
    losses.count_faces(given.revision)

    if values := shell((semantics := geometry.get("semantics") or {}).get("values")):
        _describe(semantics["surfaces"], follow(values), given, changed, losses)
    for theme in (geometry.get("material") or {}).values():
        if values := shell(theme.get("values")):
            usual = dict(zip(old.surfaces, values))  # a new wall looks like the others
            values[:] = [
                usual.get(kind) if k is None else its for k, kind, its in zip(sources, new.surfaces, follow(values))
            ]
    bare = set()
    for theme in (geometry.get("texture") or {}).values():
        if values := shell(theme.get("values")):
            follow(values)
            for k in changed:
                bare |= {k} if any(ring and ring[0] is not None for ring in values[k] or ()) else set()
                values[k] = [[None] for _ in new.faces[k]]
    losses.textures += len(bare)


def _describe(surfaces: list[Any], values: list[Any], given: Replacement, changed: list[int], losses: Losses) -> None:
    """Type the new faces, and give the changed ones their slope and azimuth."""
    for k in changed:
        if given.revision.sources[k] is None and (kind := given.revision.new.surfaces[k]):
            surfaces += [{"type": kind}] * ({"type": kind} not in surfaces)
            values[k] = surfaces.index({"type": kind})
    for surface, k in {values[k]: k for k in changed if values[k] is not None}.items():
        _refresh(surfaces[surface], given.figures(k), losses)


def _refresh(attributes: dict[str, Any], fresh: dict[str, Any], losses: Losses) -> None:
    attributes |= {name: value for name, value in fresh.items() if name in attributes}
    losses.count_stale((name for name, value in attributes.items() if value is not None), fresh)


def _widen(owner: Any, patch: Patch) -> None:
    extent = owner.get("geographicalExtent") if isinstance(owner, dict) else None
    if isinstance(extent, list) and len(extent) == 6 and all(isinstance(value, int | float) for value in extent):
        low, high = patch.heights
        extent[2], extent[5] = min(extent[2], low), max(extent[5], high)


def _index_lists(value: Any, is_inside: bool = False) -> Iterator[list[int]]:
    """The innermost lists of all boundaries, also those of an address or an extension."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if key not in ("semantics", "material", "texture"):
                yield from _index_lists(inner, key == "boundaries" and "type" in value)
    elif isinstance(value, list):
        if is_inside and value and isinstance(value[0], int):
            yield value
        else:
            yield from (found for inner in value for found in _index_lists(inner, is_inside))


def _indices(document: dict[str, Any]) -> Iterator[int]:
    return (index for ring in _index_lists([document["CityObjects"], _extensions(document)]) for index in ring)


def _extensions(document: dict[str, Any]) -> list[Any]:
    return [value for key, value in document.items() if key.startswith("+")]


def _drop_vertices(document: dict[str, Any], unused: set[int]) -> None:
    stays = np.ones(len(document["vertices"]), bool)
    stays[list(unused)] = False
    numbers = dict(enumerate((stays.cumsum() - 1).tolist()))
    rings = {id(ring): ring for ring in _index_lists([document["CityObjects"], _extensions(document)])}
    for ring in rings.values():
        ring[:] = [numbers.get(index, index) for index in ring]
    document["vertices"] = [vertex for vertex, is_used in zip(document["vertices"], stays) if is_used]
